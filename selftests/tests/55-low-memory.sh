#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# Swap and writeback on blobs, with little memory.
# guest: --memory 256
# kernels: 6.1 6.12 newest
# shellcheck source=selftests/lib/ktap.sh
. "$(dirname "$0")/../lib/ktap.sh"
# shellcheck source=selftests/lib/devices.sh
. "$SELFTESTS/lib/devices.sh"
# shellcheck source=selftests/lib/rig.sh
. "$SELFTESTS/lib/rig.sh"

require_guest
require mkswap mkfs.ext4

# Both blobs are thin, and one is a clone, so that reclaim has to allocate and to commit.
swap_and_writeback() {
	local device swap files dir writer

	device=$(new_device virtio 4G)
	new_store tight "$device" --cluster-size 64K
	swap=$(blobctl create tight/swap 1G "$@")
	files=$(blobctl create tight/files 1G "$@")
	mkfs.ext4 -q -E nodiscard,lazy_journal_init=1 "$files"
	blobctl snapshot tight/files tight/empty
	dir=$(new_mount "$files" -o noinit_itable)
	mkswap "$swap"
	swapon --discard "$swap"
	defer swapoff "$swap"
	dd if=/dev/zero of="$dir/file" bs=1M count="$(scale 250 500)" conv=fsync &
	writer=$!
	rig hog --blob-size 230M --count "$(scale 1 3)"
	wait $writer
	assert_match "$(grep pswpin /proc/vmstat)" " [0-9]{5,}$" "pages read from swap"
	note "$(grep pswp /proc/vmstat | xargs)"
}

with_checksums() {
	soaking || skip "only in a soak"
	swap_and_writeback --checksum
}

ktap_test "swap and heavy writeback make progress in 256 MiB" swap_and_writeback
ktap_test "so they do with checksums" with_checksums
ktap_run
