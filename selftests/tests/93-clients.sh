#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# kernels: any
# Filesystems and qemu-img on blobs.
# shellcheck source=selftests/lib/ktap.sh
. "$(dirname "$0")/../lib/ktap.sh"
# shellcheck source=selftests/lib/devices.sh
. "$SELFTESTS/lib/devices.sh"

require jq
backing=$(new_device virtio 2G)
new_store tank "$backing"
data=$WORK/data
head -c 16M /dev/urandom >"$data"

clusters() {
	blobctl wait tank
	blobctl info "tank/$1" --json | jq .clusters
}

# trim_gives_space_back FILESYSTEM
trim_gives_space_back() {
	local device dir full

	require "mkfs.$1"
	device=$(blobctl create "tank/$1" 512M)
	"mkfs.$1" -q "$device"
	dir=$(new_mount "$device" -o nodiscard)
	cp "$data" "$dir/kept"
	cp "$data" "$dir/removed"
	sync -f "$dir"
	full=$(clusters "$1")
	rm "$dir/removed"
	umount "$dir"
	dir=$(new_mount "$device" -o nodiscard)
	fstrim "$dir"
	umount "$dir"
	(($(clusters "$1") <= full - 12)) || fail "$full clusters before, $(clusters "$1") after"
	dir=$(new_mount "$device" -o nodiscard)
	cmp "$data" "$dir/kept"
}

images_convert_both_ways() {
	local device

	require qemu-img
	truncate -s 64M "$WORK/raw"
	dd if="$data" of="$WORK/raw" bs=1M count=4 seek=9 conv=notrunc status=none
	qemu-img convert -O qcow2 "$WORK/raw" "$WORK/in.qcow2"
	device=$(blobctl create tank/image 64M)
	qemu-img convert -n -t none -O raw "$WORK/in.qcow2" "$device"
	# Direct I/O for the blob alone: tmpfs has none on 6.1.
	qemu-img compare --image-opts "driver=qcow2,file.filename=$WORK/in.qcow2" \
		"driver=host_device,filename=$device,cache.direct=on"
	assert_eq "$(clusters image)" 4 "clusters of a sparse image"
	blobctl snapshot tank/image image.0
	dd if="$data" of="$device" bs=512 count=1 seek=1 oflag=direct status=none
	assert_fails 1 'mismatch at offset 512' qemu-img compare -F raw "$WORK/in.qcow2" "$device"
	qemu-img convert -f raw -O qcow2 "$(blobctl path tank/image.0)" "$WORK/out.qcow2"
	qemu-img compare "$WORK/out.qcow2" "$WORK/raw"
}

ktap_test "fstrim on ext4 gives space back" trim_gives_space_back ext4
ktap_test "fstrim on XFS gives space back" trim_gives_space_back xfs
ktap_test "fstrim on btrfs gives space back" trim_gives_space_back btrfs
ktap_test "qemu-img converts to a blob, compares, and converts back" images_convert_both_ways
ktap_run
