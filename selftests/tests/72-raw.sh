#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# kernels: any
# Export and import of raw images.
# shellcheck source=selftests/lib/ktap.sh
. "$(dirname "$0")/../lib/ktap.sh"
# shellcheck source=selftests/lib/archives.sh
. "$SELFTESTS/lib/archives.sh"

# Holes, written zeros, and an end that is not on a sector.
odd_image() {
	scribble image 3 300
	dd if=/dev/zero of=image bs=1M seek=4 count=3 conv=notrunc status=none
	scribble image 2500 2
	printf tail >>image
	cp --sparse=always image padded
	truncate -s %512 padded
}

holes_and_zeros_stay_thin() {
	local device

	two_stores
	odd_image
	device=$(blobctl import --raw image home/disk)
	cmp padded "$device"
	assert_eq "$(field home/disk written)" $((303 * 4096))
	assert_eq "$(field home/disk read_only)" false

	dd if=/dev/zero of="$device" bs=1M seek=4 count=2 oflag=direct status=none
	blobctl snapshot home/disk snap
	blobctl export --raw home/snap out
	cmp padded out
	(($(stat -c '%b * %B' out) <= 320 * 4096)) || fail "the exported image is not sparse"
}

pipes_and_devices_work() {
	local device

	two_stores
	odd_image
	device=$(dd if=image bs=70001 status=none | blobctl import --raw - home/disk)
	cmp padded "$device"
	assert_eq "$(field home/disk written)" $((303 * 4096))
	blobctl snapshot home/disk snap
	blobctl export --raw home/snap - | cmp - padded

	# A device is not blank, so the holes must be written.
	device=$(blobctl create away/old "$(stat -c %s padded)" --exact)
	scribble "$device" 1000 1000
	blobctl export --raw home/snap "$device"
	cmp padded "$device"
	blobctl import --raw "$device" home/back
	same_content home/snap home/back
}

a_huge_sparse_image_is_not_read() {
	local device

	two_stores
	scribble image $((1 << 27)) 1
	truncate -s 1T image
	device=$(blobctl import --raw image home/disk)
	assert_eq "$(field home/disk size)" $((1 << 40))
	cmp -i 512G -n 8192 image "$device"
	blobctl snapshot home/disk snap
	blobctl export --raw home/snap out
	assert_eq "$(stat -c %s out)" $((1 << 40))
	cmp -i 512G -n 8192 image out
}

a_long_pipe_grows_its_blob() {
	local device

	two_stores
	scribble last 0 1
	device=$({ dd if=/dev/zero bs=1M count=1025 status=none && cat last; } |
		blobctl import --raw - home/disk)
	assert_eq "$(field home/disk size)" $(((1025 << 20) + 4096))
	cmp -i 0:1025M -n 4096 last "$device"
}

other_formats_are_recognised() {
	local format

	require qemu-img gzip xz zstd
	two_stores
	for format in qcow2 vmdk; do
		qemu-img create -qf $format "a disk" 1M
		assert_fails 1 "qemu-img convert -f $format -O raw 'a disk'.* without --raw" \
			blobctl import --raw "a disk" home/disk
	done
	for format in gzip xz zstd; do
		echo data | $format >packed
		assert_fails 1 "$format -dc packed \| blobctl import --raw - home/disk" \
			blobctl import --raw packed home/disk
	done
	assert_fails 1 empty blobctl import --raw /dev/null home/disk
	blobctl import --raw --force packed home/disk
	blobctl snapshot home/disk snap
	blobctl export home/snap archive
	assert_fails 1 "leave out --raw" blobctl import --raw archive home/other
}

bundles_are_imported_with_a_warning() {
	local name device

	require tar
	two_stores
	echo data >member
	tar -cf tar member
	printf '7z\xbc\xaf\x27\x1c' >7z
	printf WithoutFreeSpace >Parallels
	for name in tar 7z Parallels; do
		device=$(blobctl import --raw $name home/$name 2>said)
		assert_match "$(<said)" "looks like a $name file"
		cmp -n "$(stat -c %s $name)" $name "$device"
	done
}

ktap_test "holes and zeros stay thin" holes_and_zeros_stay_thin
ktap_test "pipes and devices work" pipes_and_devices_work
ktap_test "a huge sparse image is not read" a_huge_sparse_image_is_not_read
ktap_test "a long pipe grows its blob" a_long_pipe_grows_its_blob
ktap_test "other formats are recognised" other_formats_are_recognised
ktap_test "tar, 7z and Parallels files are imported with a warning" \
	bundles_are_imported_with_a_warning
ktap_run
