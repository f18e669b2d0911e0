#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# What reads return: copy-on-write, old data, discards and resizing.
# shellcheck source=selftests/lib/blobs.sh
. "$(dirname "$0")/../lib/blobs.sh"

# Sectors read and written by a device so far.
traffic() {
	local stat

	read -ra stat <"/sys/block/${1##*/}/stat"
	echo $((stat[2] + stat[6]))
}

# copies_by_the_block VERSION CLUSTERS
copies_by_the_block() {
	local device before steps=() i

	device=$(new_device virtio 256M)
	tank_on "$device" --cluster-size 1M --format-version "$1"
	blobctl create tank/a 16M
	io a write 0 16M 1
	blobctl snapshot tank/a s
	for ((i = 0; i < 256; i++)); do
		steps+=(write $((i * 37 % 256 * 64))k 4k 2)
	done
	before=$(traffic "$TANK")
	io a "${steps[@]}" flush
	((($(traffic "$TANK") - before) * 512 <= MIB * 3 / 2)) || fail "moved over 1.5 bytes a byte"
	assert_fields tank/a clusters="$2" written=$MIB
	io a expect 0 4k 2 expect 4k 60k 1 expect 64k 4k 2 write 5k 512 3 \
		expect 4k 1k 1 expect 5k 512 3 expect 5632 2560 1 @s expect 0 16M 1
	assert_fields tank/a written=$((MIB + 4096))
}

sectors_of_one_block() {
	local device

	device=$(new_device "$1" 64M)
	tank_on "$device"
	commands "create tank/a 1M" "create tank/fresh 1M"
	io a write 0 1M 1
	blobctl snapshot tank/a s
	# From the second sector on, so that the first and last blocks are partly inherited.
	io a sectors 512 256k 2 expect 0 512 1 expect 512 256k 2 expect 262656 3584 1 \
		@fresh sectors 512 256k 3 expect 0 512 0 expect 512 256k 3 expect 262656 3584 0 \
		@s expect 0 1M 1
}

# Writes of every shape, and zeros in all that lies between them.
sparse_steps() {
	echo "$1 512 512 $2 $1 68k 4k $2 $1 131584 7k $2 $1 255k 66k $2"
	[[ $1 == write ]] || echo "expect 0 512 0 expect 1k 67k 0 expect 72k 57856 0" \
		"expect 138752 122368 0 expect 321k 703k 0"
}

# shellcheck disable=SC2046
old_data_never_shows() {
	local device blob

	device=$(new_device null_blk 16M)
	blobio "$device" write 0 16M 99
	# Where the device cannot discard, nothing wipes the old data by chance.
	echo 0 >"/sys/block/${device##*/}/queue/discard_max_bytes"
	tank_on "$device" --force
	blobio "$device" expect 9M 5M 99
	commands "create tank/thin 1M" "create tank/thick 1M --thick" "create tank/grown 64k --thick" \
		"resize tank/grown 1M" "create tank/inflated 1M" "inflate tank/inflated" \
		"create tank/base 1M" "snapshot tank/base s" "clone tank/s clone"
	for blob in thin thick grown inflated clone; do
		io $blob expect 0 1M 0 $(sparse_steps write 1) $(sparse_steps expect 1)
	done
	commands "inflate tank/clone" "snapshot tank/thin t" "delete tank/t" "wait tank"
	reattach
	for blob in thin thick grown inflated clone; do
		io $blob $(sparse_steps expect 1)
	done

	commands "delete tank/thin tank/thick tank/grown tank/inflated tank/clone" "wait tank"
	take_free_space all
	io all expect 0 "$(field tank/all size)" 0
}

# discard_and_zero STEP CLUSTERS: zero by that step, which leaves so many of four.
discard_and_zero() {
	local after=(expect 0 512 1 expect 512 1k 0 expect 1536 59904 1 expect 60k 72k 0
		expect 132k 60k 1 expect 192k 64k 0)

	new_tank
	blobctl create tank/a 256k
	io a write 0 256k 1
	commands "snapshot tank/a s" "create tank/b 256k"
	io b write 0 256k 1 "$1" 512 1k "$1" 60k 72k "$1" 192k 32k "$1" 224k 32k "${after[@]}" flush \
		@a "$1" 512 1k "$1" 60k 72k "$1" 192k 64k "${after[@]}" flush
	assert_fields tank/b clusters="$2" written=$((120 * KIB))
	reattach
	io a "${after[@]}" write 66k 512 2 expect 64k 2k 0 expect 68096 62976 0 \
		@b "${after[@]}" @s expect 0 256k 1
}

allocated_below() {
	(($(stat -c '%b * %B' "$1") < $2))
}

trimming_frees_space() {
	local device dir full

	new_tank 128M
	device=$(blobctl create tank/a 64M)
	mkfs.ext4 -q -b 4096 -O ^has_journal "$device"
	dir=$(new_mount "$device")
	dd if=/dev/zero of="$dir/file" bs=1M count=24 conv=fsync status=none
	full=$(field tank used)
	assert_fails 1 '^$' allocated_below "$(backing_file "$TANK")" $((24 * MIB))
	rm "$dir/file"
	sync -f "$dir"
	fstrim "$dir"
	blobctl wait tank
	(($(field tank used) <= full - 23 * MIB)) || fail "fstrim freed too little"
	await allocated_below "$(backing_file "$TANK")" $((8 * MIB))
}

growing_online() {
	local device dir

	new_tank 128M
	device=$(blobctl create tank/a 16M)
	mkfs.ext4 -q -b 4096 "$device"
	dir=$(new_mount "$device")
	echo kept >"$dir/file"
	blobctl resize tank/a +48M
	assert_eq "$(blockdev --getsize64 "$device")" $((64 * MIB))
	resize2fs "$device"
	fallocate -l 32M "$dir/large"
	assert_eq "$(<"$dir/file")" kept
	umount "$dir"
	e2fsck -fn "$device"
}

regrown_range_is_zeros() {
	new_tank
	commands "create tank/a 1M" "create tank/thick 1M --thick"
	io a write 0 1M 1 @thick write 0 1M 1
	blobctl snapshot tank/a s
	io a write 500k 100k 2
	assert_fails 1 "--shrink" blobctl resize tank/a 512k
	assert_fails 1 "read-only|snapshot" blobctl resize tank/s 2M
	commands "resize tank/a 512k --shrink" "resize tank/thick 128k --shrink"
	assert_used $((16 + 1 + 2))
	commands "resize tank/a 2M" "resize tank/thick 2M"
	io a expect 0 500k 1 expect 500k 12k 2 expect 512k 1536k 0 write 700k 512 3 \
		@thick expect 0 128k 1 expect 128k 1920k 0
	assert_fields tank/thick clusters=32
	commands "snapshot tank/a t" "clone tank/t c" "delete tank/s" "wait tank"
	reattach
	io c expect 0 500k 1 expect 512k 188k 0 expect 700k 512 3 expect 717312 1M 0
}

# accounts_are_exact VERSION CLUSTERS-OF-S2 KIB-USED
accounts_are_exact() {
	local blob before reclaimable

	new_tank 64M --format-version "$1"
	blobctl create tank/a 4M
	io a write 0 256k 1 write 1M 8k 1
	blobctl snapshot tank/a s1
	io a write 0 64k 2 write 64k 4k 2 discard 128k 64k write 2M 512 2
	commands "snapshot tank/a s2" "clone tank/s2 c"
	io a write 0 4k 3 write 3M 128k 3 flush @c write 64k 64k 4 flush
	assert_list name,clusters,written \
		"a:3:$((132 * KIB)) c:1:$((64 * KIB)) s1:5:$((264 * KIB)) s2:$2:$((72 * KIB))"
	assert_used_bytes $(($3 * KIB))
	for blob in s1 s2 c a; do
		before=$(field tank used)
		reclaimable=$(field tank/$blob reclaimable)
		commands "delete tank/$blob" "wait tank"
		assert_eq "$reclaimable" $((before - $(field tank used))) "reclaimable of $blob"
	done
	assert_used 0
}

ktap_test "a first write moves a block, not a cluster" copies_by_the_block 2 1
ktap_test "in format 1 too" copies_by_the_block 1 16
ktap_test "concurrent sectors of one block, on loop" sectors_of_one_block loop
ktap_test "concurrent sectors of one block, on null_blk" sectors_of_one_block null_blk
ktap_test "no blob shows what the device held before" old_data_never_shows
ktap_test "discard reads as zeros and frees clusters" discard_and_zero discard 2
ktap_test "so does write-zeroes" discard_and_zero punch 2
ktap_test "write-zeroes keeps the space when told to" discard_and_zero zero 4
ktap_test "fstrim lowers usage, and the file under the store shrinks" trimming_frees_space
ktap_test "resize2fs follows an online resize" growing_online
ktap_test "a range that was cut off and regrown reads as zeros" regrown_range_is_zeros
ktap_test "written and reclaimable are exact" accounts_are_exact 2 2 532
ktap_test "and are in format 1" accounts_are_exact 1 3 768
ktap_run
