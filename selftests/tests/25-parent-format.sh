#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# kernels: any
# What an external parent is taken for, and what happens when somebody changes it.
# shellcheck source=selftests/lib/blobs.sh
. "$(dirname "$0")/../lib/blobs.sh"

ID=6f1c0a52-93d7-4b0e-8a11-5c2e7d40b9f3

# Makes tank, and in $WORK "archive", which holds pattern 5, and "disk", which begins with that.
tank_and_archive() {
	cd "$WORK" || exit
	new_tank
	blobio "$(blobctl create tank/inner 256k)" write 0 256k 5 flush
	commands "snapshot tank/inner s" "export tank/s archive" "delete tank/inner tank/s"
	cp archive disk
	truncate -s 1M disk
}

# device_of FILE: print a device that holds a copy.
device_of() {
	local device

	device=$(new_device loop 1M)
	dd if="$1" of="$device" bs=1M conv=fsync status=none
	echo "$device"
}

# shows BLOB FILE
shows() {
	cmp "$(blobctl path "tank/$1")" "$2"
}

# quietly WORD...: blobctl succeeds, with nothing on standard error.
quietly() {
	local said

	said=$(blobctl "$@" 2>&1 >/dev/null) || fail "$said"
	assert_eq "$said" ""
}

raw_stays_raw() {
	local parent=$WORK/disk twin

	tank_and_archive
	[[ $1 == file ]] || parent=$(device_of disk)
	twin=$(device_of disk)
	quietly clone --external "$parent" --format raw --id $ID tank/a
	# The store knows this parent by now.
	quietly clone --external "$parent" tank/b
	commands "create tank/c 1M" "set-parent tank/c --external $twin --format raw"
	reattach
	assert_list name,state "a:online b:online c:online"
	assert_eq "$(field tank/b external)" $ID
	shows b disk
	shows c disk
	reattach --no-external --external "$ID=$twin"
	shows a disk
	assert_fails 1 "is raw, not archive" blobctl external provide tank $ID "$twin" --format archive
	quietly external provide tank $ID "$parent"
	quietly external provide tank $ID "$parent" --force
	shows a disk
}

archive_on_a_device() {
	local device

	tank_and_archive
	device=$(device_of disk)
	assert_match "$(blobctl clone --external "$device" tank/a 2>&1)" \
		"taken for an archive.*name its format"
	io a expect 0 256k 5
	commands "clone --external $device --format raw tank/whole" "delete tank/a" "wait tank"
	quietly clone --external "$device" --format archive --id $ID tank/b
	quietly clone --external archive tank/c
	blobctl detach tank
	assert_fails 1 "is archive, not raw" blobctl attach "$TANK" --external "$ID=$device" --format raw
	quietly attach "$TANK" --external "$ID=$device" --format archive
	io b expect 0 256k 5
	shows whole disk
	assert_fails 7 "follow.*--format raw" blobctl clone --external disk tank/d
	assert_fails 1 "not an archive" blobctl clone --external "$(device_of /dev/null)" \
		--format archive tank/d
}

force_changes_the_format_only_if_named() {
	tank_and_archive
	truncate -s 256k zeros
	blobctl clone --external zeros --format raw --id $ID tank/a
	assert_fails 1 "looks like an archive.*--format archive" \
		blobctl external provide tank $ID archive --force
	blobctl external provide tank $ID archive --force --format archive
	reattach
	io a expect 0 256k 5
	assert_fails 1 "not an archive" blobctl external provide tank $ID zeros --force
}

# SPDK records a parent's id alone. Ours is made the same by renaming the xattr with the rest.
unrecorded_parents_are_raw() {
	local device

	tank_and_archive
	device=$(device_of disk)
	qemu-img create -qf qcow2 image 1M
	commands "clone --external $device --format raw --id $ID tank/a" "detach tank"
	patch-metadata "$TANK" blobstore.parent otherware.parent
	blobctl attach "$TANK"
	assert_eq "$(rows external list tank -o state,path)" "missing:-"
	assert_fails 1 "looks like qcow2" blobctl external provide tank $ID image
	assert_fails 1 "looks like an archive" blobctl external provide tank $ID disk
	assert_match "$(blobctl external provide tank $ID "$device" 2>&1)" "read as a raw disk"
	shows a disk
}

other_images_are_refused() {
	local kind

	require qemu-img gzip xz zstd tar
	cd "$WORK" || exit
	new_tank
	blobctl create tank/a 1M
	for kind in qcow2 vmdk vdi vhdx vpc "vpc -o subformat=fixed"; do
		# shellcheck disable=SC2086
		qemu-img create -qf $kind image 1M
		assert_fails 1 "qemu-img convert -f ${kind%% *} .*--format raw" \
			blobctl clone --external image tank/b
	done
	for kind in gzip xz zstd; do
		$kind -1 <<<text >packed
		assert_fails 1 "$kind -dc" blobctl set-parent tank/a --external packed
	done
	tar -cf bundle packed
	assert_fails 1 "looks like tar" blobctl clone --external bundle tank/b
	assert_list name,external a:-

	# A guest can write such a header.
	qemu-img create -qf qcow2 disk 1M
	truncate -s 1M disk
	quietly clone --external disk --format raw tank/b
	assert_match "$(blobctl clone --external "$(device_of disk)" tank/c 2>&1)" "qcow2.*as a raw disk"
	reattach
	shows b disk
	shows c disk
}

a_file_cannot_change_under_its_clones() {
	cd "$WORK" || exit
	new_tank
	: >parent
	blobio parent write 0 1M 1 flush
	blobctl clone --external parent --format raw tank/a
	assert_fails 1 "busy" dd if=/dev/zero of=parent count=1 conv=notrunc
	assert_fails 1 "busy" truncate -s 512k parent
	mv parent moved
	truncate -s 1M parent
	io a expect 0 1M 1
	reattach
	assert_match "$(rows external list tank -o reason)" fingerprint
	mv moved parent
	truncate -s 2M parent
	reattach
	assert_match "$(rows external list tank -o reason)" "has:2097152:bytes"
	truncate -s 1M parent
	reattach
	io a expect 0 1M 1
}

a_device_that_is_resized() {
	local parent

	parent=$(new_device loop 1M)
	blobio "$parent" write 0 1M 1 flush
	new_tank
	blobctl clone --external "$parent" --format raw --id $ID --size 2M tank/a
	enlarge "$parent" 2M
	blobio "$parent" write 1M 1M 2 flush
	io a expect 0 1M 1 expect 1M 1M 0
	reattach
	io a expect 0 1M 1 expect 1M 1M 0

	enlarge "$parent" 512k
	assert_match "$(rows external list tank -o state,reason)" "^missing:.*shrunk"
	assert_fails 1 "Input/output" io a expect 768k 4k 1
	reattach
	assert_fields tank/a state=degraded
	# Its size comes back, but its data does not.
	enlarge "$parent" 2M
	assert_fails 1 "fingerprint" blobctl external provide tank $ID "$parent"
}

ktap_test "a device that begins with an archive stays raw" raw_stays_raw device
ktap_test "so does a file" raw_stays_raw file
ktap_test "a device is taken for an archive by name, or with a warning" archive_on_a_device
ktap_test "--force changes a format only if it is named" force_changes_the_format_only_if_named
ktap_test "a parent with no recorded format is raw" unrecorded_parents_are_raw
ktap_test "other images are refused, unless they are called raw" other_images_are_refused
ktap_test "a file cannot change under its clones" a_file_cannot_change_under_its_clones
ktap_test "a device may grow, and is missing once it has shrunk" a_device_that_is_resized
ktap_run
