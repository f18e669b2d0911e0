#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# What a host does to a store's disk: second paths, copies, leases and changes of size.
# shellcheck source=selftests/lib/blobs.sh
. "$(dirname "$0")/../lib/blobs.sh"

require jq sfdisk mkfs.ext4

# path_to DEVICE|FILE [LOSETUP-OPTION]...: print another device over the same bytes.
path_to() {
	local device

	[[ -d /sys/module/loop ]] || modprobe loop
	device=$(losetup --find --show "${@:2}" "$1")
	defer losetup --detach "$device"
	echo "$device"
}

# copy_of DEVICE: print a device with what that one holds now.
copy_of() {
	local file

	file=$(mktemp -p "$WORK")
	dd if="$1" of="$file" bs=1M iflag=direct conv=sparse status=none
	path_to "$file"
}

assert_no_writer() {
	local same="same disk as .*store tank is attached"

	assert_fails 5 "$same" blobctl format "$1" --name other --force
	assert_fails 5 "$same" blobctl check --repair "$1"
	assert_fails 5 "$same" blobctl upgrade "$1"
	assert_fails 5 "$same" blobctl export --raw tank/s "$1"
}

filled_tank() {
	tank_on "$@"
	blobctl create tank/vm 1M
	io vm write 0 1M 1
	blobctl snapshot tank/vm s
}

second_path() {
	local disk direct cached

	disk=$(new_device virtio 32M)
	direct=$(path_to "$disk" --direct-io=on)
	cached=$(path_to "$disk")
	filled_tank "$direct" "$@"
	for path in "$disk" "$cached"; do
		assert_fails 5 'same disk as' blobctl attach "$path"
		assert_fails 5 'same disk as' blobctl attach "$path" --name second
		assert_no_writer "$path"
	done
	assert_fails 5 'same disk as' blobctl attach "$disk" --name second --read-only
	assert_fails 5 'same disk as' blobctl attach "$disk" --name second --new-uuid
	assert_fails 5 'same disk as' blobctl check "$disk"
	assert_fails 5 'same disk as' blobctl clone --external "$cached" --format raw tank/self
	reattach --read-only
	assert_fails 5 'same disk as' blobctl attach "$disk" --name second
	assert_no_writer "$disk"
	reattach
	io vm expect 0 1M 1
}

# The loop device reads through the disk's page cache, which the store's writes pass by.
path_with_stale_cache() {
	local disk cached

	disk=$(new_device virtio 32M)
	dmsetup create over --noudevsync --table "0 65536 linear $disk 0"
	defer dmsetup remove over --noudevsync
	dmsetup mknodes over
	cached=$(path_to "$disk")
	filled_tank /dev/mapper/over
	cat "$cached" >/dev/null
	assert_fails 5 'same disk as' blobctl attach "$cached" --name second
	reattach
	io vm expect 0 1M 1
}

image_file() {
	filled_tank "$(new_device loop 32M)"
	assert_no_writer "$(backing_file "$TANK")"
	reattach
	io vm expect 0 1M 1
}

simultaneous_attaches() {
	local disk path pids=() pid won=0

	disk=$(new_device virtio 32M)
	blobctl format "$disk" --name tank
	for path in "$disk" "$(path_to "$disk" --direct-io=on)" "$(path_to "$disk" --direct-io=on)"; do
		defer drop_store "${path##*/}"
		blobctl attach "$path" --name "${path##*/}" &
		pids+=($!)
	done
	for pid in "${pids[@]}"; do
		if wait "$pid"; then won=$((won + 1)); fi
	done
	assert_eq $won 1 "attaches that succeeded"
}

uuids() {
	blobctl info "$1" --json | jq -r .uuid
	blobctl list "$1" --noheadings --output uuid
}

# The copy is taken while the store is attached, so that even the superblocks are the same.
true_copy() {
	local copy said before

	filled_tank "$(new_device virtio 32M)" "$@"
	blobctl export tank/s "$WORK/full"
	copy=$(copy_of "$TANK")
	defer drop_store copy
	assert_fails 4 'already exists.*--name' blobctl attach "$copy"
	said=$(blobctl attach "$copy" --name copy 2>&1)
	assert_match "$said" 'UUIDs clash.*--new-uuid'
	assert_fields copy shared_uuid=yes
	assert_fields tank shared_uuid=no
	assert_fails 4 'is a copy.*--new-uuid' blobctl persist add copy
	blobio "$(blobctl path copy/vm)" write 0 4k 2 flush
	blobctl detach copy
	blobctl check --repair "$copy"

	said=$(blobctl attach "$copy" --name copy --new-uuid 2>&1)
	assert_eq "$said" "" "what attach said"
	before=$(uuids copy)
	assert_eq "$({ echo "$before" && uuids tank; } | sort -u | wc -l)" 6 "distinct UUIDs"
	blobctl detach copy
	blobctl check "$copy"
	blobctl attach "$copy"
	assert_fields copy shared_uuid=no
	assert_eq "$(uuids copy)" "$before" "the UUIDs after another attach"
	blobio "$(blobctl path copy/vm)" expect 0 4k 2 expect 4k 1020k 1

	# An increment of the original's snapshot finds its base in the copy.
	io vm expect 0 1M 1 write 0 64k 3
	blobctl snapshot tank/vm t
	blobctl export tank/t "$WORK/step" --since s
	blobctl import "$WORK/step" copy/t
	blobio "$(blobctl path copy/t)" expect 0 64k 3 expect 64k 960k 1
}

# The byte offset of the lease, which is the journal's last unit but one.
lease_offset() {
	blobctl dump "$1" --json |
		jq '[.regions[] | select(.kind == "journal")] | last | .offset + .length - 8192'
}

has_failed() {
	[[ $(field tank state) == failed ]]
}

lease() {
	local disk said offset

	disk=$(new_device virtio 32M)
	blobctl format "$disk" --name tank
	offset=$(lease_offset "$disk")
	blobctl attach "$disk"
	defer drop_store tank
	blobio "$(blobctl create tank/vm 1M)" write 0 1M 1
	blobctl set tank multihost=on
	assert_fails 1 'SPDK takes no lease' blobctl set tank compat=spdk
	blobctl detach tank
	said=$(blobctl attach "$disk" 2>&1)
	assert_eq "$said" "" "what an attach after a detach said"
	assert_fields tank multihost=yes

	# The holder may be between its read and its write, and cover this up.
	await lose_lease "$disk" "$offset"
	assert_match "$(field tank reason)" 'lease was overwritten'
	assert_fails 1 'Input/output error' io vm expect 0 4k 1
	assert_fails 1 'Input/output error' io vm write 0 4k 2
	blobctl detach tank
	blobctl attach "$disk" --read-only
	io vm expect 0 1M 1
}

lose_lease() {
	blobio "$1" write "$2" 4k 9 && has_failed
}

shrinking_device() {
	local file

	filled_tank "$(new_device loop 32M)"
	file=$(backing_file "$TANK")
	cp --sparse=always "$file" "$WORK/whole"
	enlarge "$TANK" 24M
	assert_fields tank state=read-only
	assert_match "$(field tank reason)" 'device has shrunk'
	assert_fails 1 'Input/output error' io vm write 0 4k 2
	io vm expect 0 1M 1
	blobctl detach tank
	assert_fails 7 'larger than its device' blobctl attach "$TANK"
	enlarge "$TANK" 32M
	blobctl attach "$TANK"
	io vm expect 0 1M 1 write 0 4k 2
}

# As for a mounted filesystem, the flag binds those who open the device afterwards.
write_protected_device() {
	filled_tank "$(new_device virtio 32M)"
	blockdev --setro "$TANK"
	io vm write 0 4k 2 flush
	blobctl detach tank
	assert_fails 1 'write-protected.*--read-only' blobctl attach "$TANK"
	blobctl attach "$TANK" --read-only
	io vm expect 0 4k 2 expect 4k 1020k 1
}

filesystems_on_partitions() {
	local device part dir said

	new_tank 128M
	device=$(blobctl create tank/vm 32M)
	printf ',12M\n,\n' | sfdisk -q --no-reread --no-tell-kernel "$device"
	blobctl set tank/vm partitions=on
	device=$(blobctl path tank/vm)
	for part in 1 2; do
		mkfs.ext4 -q "${device}p$part"
		dir=$(new_mount "${device}p$part" -o commit=300)
		seq $part 20000 >"$dir/file"
	done
	said=$(blobctl snapshot tank/vm s 2>&1 >/dev/null)
	assert_eq "$said" "" "what snapshot said"
	echo thawed >"$dir/after"
	blobctl set tank/s partitions=on
	for part in 1 2; do
		dir=$(new_mount "$(blobctl path tank/s)p$part" -o ro)
		seq $part 20000 | cmp - "$dir/file"
	done
}

stacked_device_is_named() {
	local device said

	new_tank
	device=$(blobctl create tank/vm 1M)
	dmsetup create over --noudevsync --table "0 2048 linear $device 0"
	defer dmsetup remove over --noudevsync
	said=$(blobctl snapshot tank/vm s 2>&1)
	assert_match "$said" 'tank/vm is held by something that cannot be frozen'
}

ktap_test "no writer takes a second path to an attached disk" second_path
ktap_test "nor to an SPDK store" second_path --compat spdk
ktap_test "nor one with a stale cache" path_with_stale_cache
ktap_test "nor the file beneath a loop device" image_file
ktap_test "of three attaches at once, one succeeds" simultaneous_attaches
ktap_test "a copy attaches, and --new-uuid makes it independent" true_copy
ktap_test "so does a copy of an SPDK store" true_copy --compat spdk
ktap_test "a lease passes on at detach, and losing it stops all I/O" lease
ktap_test "a device that shrinks turns the store read-only" shrinking_device
ktap_test "a device that is marked read-only loses nothing" write_protected_device
ktap_test "a snapshot freezes the filesystems on partitions" filesystems_on_partitions
ktap_test "a snapshot says what it cannot freeze" stacked_device_is_named
ktap_run
