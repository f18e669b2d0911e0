#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# kernels: any
# Devices that are not for blobctl to write: those of a new owner, and zoned ones.
# shellcheck source=selftests/lib/blobs.sh
. "$(dirname "$0")/../lib/blobs.sh"

# A detached store in $DISK, whose blob "a" holds pattern 1.
former_store() {
	DISK=$(new_device "${1:-loop}" 8M)
	new_store tank "$DISK" --cluster-size 64k
	blobio "$(blobctl create tank/a 64k)" write 0 64k 1
	blobctl detach tank
}

# put FILE OFFSET: write the standard input there.
put() {
	dd of="$1" seek="$2" oflag=seek_bytes bs=4k conv=notrunc,fsync status=none
}

lose_superblock() {
	head -c 4k /dev/zero | put "$DISK" 0
}

# is_refused TYPE: nothing writes to $DISK, and each refusal names the signature.
is_refused() {
	local before

	before=$(cksum <"$DISK")
	assert_fails 4 "$DISK: holds a signature of type $1 at" blobctl attach "$DISK"
	assert_fails 4 "$DISK: holds a signature of type $1 at" blobctl check "$DISK" --repair
	assert_eq "$(cksum <"$DISK")" "$before"
}

# The way out that the refusal gives leads back to the data.
comes_back() {
	local said

	while ! said=$(blobctl attach "$DISK" 2>&1); do
		[[ $said =~ wipefs\ --backup\ --offset\ (0x[0-9a-f]+) ]] || fail "$said"
		assert_match "$(HOME=$WORK wipefs --backup --offset "${BASH_REMATCH[1]}" "$DISK")" erased
	done
	io a expect 0 64k 1
	blobctl detach tank
	# The label may have reached into a mask.
	assert_match "$(blobctl check "$DISK" --repair)" ": (clean|repaired)$"
}

lvm() {
	pvcreate -ff -y "$DISK"
}

swap() {
	mkswap "$DISK"
}

partitions() {
	sfdisk --no-reread --no-tell-kernel "$DISK" <<<"label: dos"
}

# Version 1.2 lies at 4 KiB, and leaves the superblock as it is.
raid() {
	mdadm --create /dev/md77 --run --metadata=1.2 --level=1 --force --raid-devices=1 \
		--bitmap=none --assume-clean "$DISK"
	mdadm --stop /dev/md77
}

# relabelled FUNCTION PROGRAM TYPE
relabelled() {
	require "$2"
	require_guest
	former_store virtio
	$1
	is_refused "$3"
	assert_fails 4 "signature of type $3" blobctl format "$DISK" --name new
	assert_fails 7 "signature of type $3" blobctl check "$DISK"
	comes_back
}

# With version 1.0, each member of a mirror begins with the store that is on the array.
a_member_of_a_mirror() {
	require mdadm
	require_guest
	DISK=$(new_device loop 8M)
	mdadm --create /dev/md77 --run --metadata=1.0 --level=1 --force --raid-devices=1 \
		--bitmap=none --assume-clean "$DISK"
	blobctl format /dev/md77 --name tank --cluster-size 64k
	mdadm --stop /dev/md77
	is_refused linux_raid_member
}

# A client that looks for no signature is refused by the module.
the_module_refuses_too() {
	former_store
	swap
	assert_fails 1 "holds a signature of type swap" plain-attach "$DISK"
	assert_eq "$(blkid -p -s TYPE -o value "$DISK")" swap
}

# The module does not look at 64 KiB. That is a free metadata page here.
a_label_among_the_metadata() {
	former_store
	printf _BHRfS_M | put "$DISK" $((64 * KIB + 64))
	is_refused btrfs
	comes_back
}

# md 0.90 keeps its superblock in the last 64 KiB.
raid_at_the_end() {
	{ printf '\xfc\x4e\x2b\xa9\0\0\0\0\x5a' && head -c 23 /dev/zero && printf '\1'; } |
		put "$DISK" $((8 * MIB - 64 * KIB))
	assert_eq "$(blkid -p -s TYPE -o value "$DISK")" linux_raid_member
}

a_label_in_a_margin() {
	former_store
	raid_at_the_end
	is_refused linux_raid_member
	plain-attach "$DISK"
	blobctl detach tank
	assert_eq "$(blkid -p -s TYPE -o value "$DISK")" linux_raid_member
	comes_back
}

# Without margins, a guest may have left it there.
a_label_in_free_space() {
	DISK=$(new_device loop 8M)
	new_store tank "$DISK" --cluster-size 64k --compat spdk
	blobctl detach tank --force
	raid_at_the_end
	assert_match "$(blobctl attach "$DISK" 2>&1)" "which a guest may have left"
	blobctl detach tank --force
	lose_superblock
	is_refused linux_raid_member
}

# An SPDK store gives blobs every cluster, so one that is full has a guest's data at the end.
a_guests_label_is_not_an_owners() {
	DISK=$(new_device loop 8M)
	new_store tank "$DISK" --cluster-size 64k --compat spdk
	commands "create tank/a $(field tank free) --thick" "detach tank"
	raid_at_the_end
	assert_eq "$(blobctl attach "$DISK" 2>&1)" ""
	blobctl detach tank
	blobctl check "$DISK" --repair
}

# Guests choose the states in a block map, and which metadata pages are in use.
a_label_that_a_guest_has_spelt() {
	former_store
	printf BSBLKMAP | put "$DISK" $((64 * KIB))
	printf '\x54\x19\x01\0' | put "$DISK" $((64 * KIB + 1372))
	assert_match "$(wipefs --noheadings --output TYPE "$DISK")" ufs
	assert_eq "$(blobctl attach "$DISK" 2>&1)" ""
	blobctl detach tank

	DISK=$(new_device loop 64M)
	blobctl format "$DISK" --name tank
	printf '\xc6\x85\x73\xf6\x4e\x1a\x45\xca\x82\x65\xf5\x7f\x48\xba\x6d\x81' |
		put "$DISK" $((4 * KIB + 24))
	blobctl attach "$DISK"
	blobctl detach tank
}

garbage_is_no_signature() {
	former_store
	head -c 4k /dev/zero | tr '\0' x | put "$DISK" 0
	assert_match "$(blobctl attach "$DISK" 2>&1)" "its copy was used"
	io a expect 0 64k 1
}

at_boot() {
	require_guest
	former_store
	commands "attach $DISK --persist" "detach tank"
	defer blobctl persist remove tank
	swap
	rm -r /run/blobstore
	assert_fails 4 "signature of type swap" blobctl persist start
	assert_eq "$(blkid -p -s TYPE -o value "$DISK")" swap
}

zoned() {
	require_guest
	modprobe -q --first-time null_blk nr_devices=1 zoned=1 zone_size=64 gb=1 ||
		skip "null_blk is absent or in use"
	defer await rmmod null_blk
	assert_fails 1 "/dev/nullb0: a zoned device" blobctl format /dev/nullb0 --name tank --force
}

ktap_test "an LVM label is kept, and named" relabelled lvm pvcreate LVM2_member
ktap_test "so is swap" relabelled swap mkswap swap
ktap_test "so is a partition table" relabelled partitions sfdisk dos
ktap_test "so is a RAID member that spares the superblock" relabelled raid mdadm linux_raid_member
ktap_test "so is a member of the mirror that holds the store" a_member_of_a_mirror
ktap_test "the module refuses whatever its client" the_module_refuses_too
ktap_test "a label among the metadata is refused" a_label_among_the_metadata
ktap_test "so is one at the end of a native store" a_label_in_a_margin
ktap_test "one in free space is refused once the superblock is gone" a_label_in_free_space
ktap_test "one in a blob is not" a_guests_label_is_not_an_owners
ktap_test "nor is one that maps or masks spell" a_label_that_a_guest_has_spelt
ktap_test "garbage over the superblock is no signature" garbage_is_no_signature
ktap_test "a persisted store is refused at boot" at_boot
ktap_test "format says that a device is zoned" zoned
ktap_run
