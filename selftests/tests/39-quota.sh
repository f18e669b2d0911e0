#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# Quotas and reservations, against neighbors that take all they can.
# kernels: any
# shellcheck source=selftests/lib/blobs.sh
. "$(dirname "$0")/../lib/blobs.sh"

FULL="No space left"

# default_tank DRIVER SIZE
default_tank() {
	TANK=$(new_device "$1" "$2")
	defer blobctl check "$TANK"
	new_store tank "$TANK"
}

# scatter NAME VERB STRIDE COUNT TAG: one block in each stride.
scatter() {
	seq -f "$2 %.0f 4k $5" 0 "$3" $((($4 - 1) * $3)) |
		xargs -n 4000 blobio "$(blobctl path "tank/$1")"
}

# hog: the blob of that name takes every block that it can get.
hog() {
	assert_fails 1 "$FULL" io hog write 0 128M 9
	assert_fails 123 "$FULL" scatter hog write 4096 32768 9
}

quota_stops_one_volume() {
	default_tank virtio 64M
	commands "create tank/a 1G" "create tank/b 1G" "set tank/a quota=6M"
	io a write 0 4M 1
	blobctl snapshot tank/a s
	io a write 0 2M 2
	assert_fails 1 "$FULL" io a write 2M 4k 2
	assert_fields tank/a volume_used=$((6 * MIB))
	io a write 0 2M 3 @b write 0 8M 1
	reattach
	assert_fails 1 "$FULL" io a write 2M 4k 2

	io a discard 0 4k write 2M 4k 4
	assert_fails 6 "quota" blobctl inflate tank/a
	commands "delete tank/s" "wait tank"
	assert_fields tank/a volume_used=$((4 * MIB - 4 * KIB))
	io a write 8M 2M 5 write 0 4k 5
	assert_fails 1 "$FULL" io a write 16M 4k 5
	blobctl set tank/a quota=none
	io a write 16M 4M 5 expect 3M 1M 1 expect 1M 1M 3
}

reservation_outlasts_snapshots() {
	default_tank virtio 48M
	commands "create tank/a 8M" "set tank/a reservation=8M" "create tank/hog 1G"
	io a write 0 8M 1
	blobctl snapshot tank/a s
	hog
	assert_fields tank free=$((8 * MIB)) reserved=$((8 * MIB))
	assert_fails 6 "reservations" blobctl create tank/thick 1M --thick
	assert_fails 6 "reservation" blobctl set tank/hog reservation=1G
	reattach
	assert_fails 1 "$FULL" io hog write 512M 4k 9
	io a write 0 4M 2
	assert_fails 6 "reservation of tank/a" blobctl snapshot tank/a t
	assert_fields tank reserved=$((4 * MIB))

	io a write 4M 4M 2 discard 0 1M flush
	assert_fails 1 "$FULL" io hog write 512M 4k 9
	io a write 0 1M 3
	blobctl rollback tank/a s
	assert_fails 1 "$FULL" io hog write 512M 4k 9
	io a write 0 8M 4 expect 0 8M 4 @s expect 0 8M 1
	io hog discard 0 8M flush
	blobctl snapshot tank/a t
	io a write 0 8M 5
}

# A block in each map page takes a metadata page each, and the gaps then leave no cluster for more.
reservation_keeps_metadata() {
	default_tank loop 24M
	commands "create tank/a 8G" "set tank/a reservation=8M" "create tank/hog 4T"
	assert_fails 123 "$FULL" scatter hog write $((512 * MIB)) 8192 9
	scatter a write $((4 * MIB)) 2048 1
	assert_fields tank/a used=$((8 * MIB))
}

# The first volume's writes take more pages than are held back for freeing space.
rollback_works_beside_a_reservation() {
	default_tank loop 24M
	commands "create tank/a 32G" "set tank/a reservation=1M" "create tank/hog 4T" \
		"snapshot tank/hog empty"
	assert_fails 123 "$FULL" scatter hog write $((512 * MIB)) 8192 9
	scatter a write $((512 * MIB)) 64 1
	commands "rollback tank/hog empty" "wait tank"
	assert_fields tank/hog used=0
}

# The old map has far fewer pages to give back than the new one takes.
used_reservation_keeps_metadata() {
	default_tank loop 24M
	commands "create tank/a 32G" "snapshot tank/a empty" "set tank/a reservation=1M" \
		"create tank/hog 4T"
	io a write 0 1M 1
	assert_fails 123 "$FULL" scatter hog write $((512 * MIB)) 8192 9
	blobctl rollback tank/a empty
	assert_fails 6 "metadata pages for the reservation" blobctl resize tank/a 1T
	scatter a write $((512 * MIB)) 64 2
}

# Nobody could lower that reservation, and the space that it has used stays taken.
damaged_blob_reserves_nothing() {
	local page

	default_tank loop 48M
	commands "create tank/a 32M" "set tank/a reservation=32M" "create tank/b 1G"
	io a write 0 32M 1
	blobctl detach tank
	page=$(blobctl dump "$TANK" --json |
		jq '.blobs[] | select(.name == "a") | .pages[-1].offset / 4096')
	dd if="$TANK" of="$WORK/page" bs=4k skip="$page" count=1 iflag=direct
	dd if=/dev/urandom of="$TANK" bs=4k seek="$page" count=1 oflag=direct
	blobctl attach "$TANK"
	assert_fields tank/a state=damaged
	assert_fields tank reserved=0
	io b write 0 1M 2
	blobctl detach tank
	dd if="$WORK/page" of="$TANK" bs=4k seek="$page" oflag=direct
}

limits_without_a_volume_are_ignored() {
	local root

	default_tank loop 24M
	commands "create tank/a 1M" "set tank/a reservation=1M" "detach tank"
	root=$(blobctl dump "$TANK" --json | jq '.blobs[] | select(.name == "a") | .pages[0].offset')
	# Clears the UUID, and mends the record's hash.
	python3 - "$TANK" "$root" <<-'EOF'
		import ctypes, os, sys
		fd, root = os.open(sys.argv[1], os.O_RDWR | os.O_SYNC), int(sys.argv[2])
		page = os.pread(fd, 4096, root)
		at = page.index(b"blobstore.volume") + 16
		rest = page[at + 8:at + 16] + bytes(16) + page[at + 32:at + 52]
		xxh64 = ctypes.CDLL("libxxhash.so.0").XXH64
		xxh64.argtypes = ctypes.c_char_p, ctypes.c_size_t, ctypes.c_uint64
		xxh64.restype = ctypes.c_uint64
		seed = int.from_bytes(page[:8], "little")
		os.pwrite(fd, xxh64(rest, len(rest), seed).to_bytes(8, "little") + rest, root + at)
	EOF
	patch-metadata "$TANK" blobstore.volume blobstore.volume
	blobctl check "$TANK"
	commands "attach $TANK" "snapshot tank/a s"
	assert_fields tank reserved=0
}

thick_snapshot_keeps_only_data() {
	default_tank loop 48M
	commands "create tank/a 8M --thick" "set tank/a reservation=8M"
	io a write 0 1M 1
	blobctl snapshot tank/a s
	assert_fields tank/s used=$MIB
	assert_fields tank reserved=$((8 * MIB))
	assert_fails 6 "its quota leaves" blobctl set tank/a quota=8M
	blobctl set tank/a quota=9M
	io a write 0 4k 2
	assert_fails 6 "its quota leaves" blobctl snapshot tank/a t
}

ktap_test "past its quota a volume gets ENOSPC, and nobody else" quota_stops_one_volume
ktap_test "reserved space stays writable through snapshots" reservation_outlasts_snapshots
ktap_test "so it does when a neighbor takes the metadata pages" reservation_keeps_metadata
ktap_test "a rollback works when only reserved pages are free" rollback_works_beside_a_reservation
ktap_test "a used reservation keeps its metadata pages" used_reservation_keeps_metadata
ktap_test "a damaged blob reserves nothing" damaged_blob_reserves_nothing
ktap_test "limits in a record that names no volume are ignored" limits_without_a_volume_are_ignored
ktap_test "the snapshot of a thick blob keeps only its data" thick_snapshot_keeps_only_data
ktap_run
