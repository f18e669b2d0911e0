#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# kernels: any
# Stores that earlier versions wrote must go on reading the same.
# shellcheck source=selftests/lib/ktap.sh
. "$(dirname "$0")/../lib/ktap.sh"
# shellcheck source=selftests/lib/devices.sh
. "$SELFTESTS/lib/devices.sh"

require zstd jq
# name<parent,thin,read_only
blobs=('checked<null,true,false' 'disk<second,true,false' 'first<null,true,true'
	'second<first,true,true' 'small<first,true,false' 'thick<null,false,false')

# The second attach reads what the replay wrote home.
still_reads() {
	local device sum name

	device=$(new_device virtio 8M)
	zstd -dc "$1.img.zst" >"$device"
	assert_match "$(blobctl check "$device")" "will replay [1-9].*clean"
	defer drop_store old
	blobctl attach "$device"
	blobctl detach old
	assert_eq "$(blobctl check "$device")" "$device: clean"

	blobctl attach "$device"
	while read -r sum name; do
		assert_eq "$(dd if="$(blobctl path "old/$name")" bs=1M iflag=direct | md5sum)" \
			"$sum  -" "$name"
	done <"$1.sums"
	assert_eq "$(blobctl list old --json |
		jq -r 'map("\(.name)<\(.parent),\(.thin),\(.read_only)") | sort | join(" ")')" \
		"${blobs[*]}"
	assert_eq "$(blobctl xattr get old/disk owner)" nobody
	blobctl scrub old/checked
}

for sums in "$SELFTESTS"/images/*.sums; do
	ktap_test "the image $(basename "$sums" .sums) reads as it did" still_reads "${sums%.sums}"
done
ktap_run
