#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# Snapshots and clones: taking, deleting, rolling back, rebasing and comparing.
# shellcheck source=selftests/lib/blobs.sh
. "$(dirname "$0")/../lib/blobs.sh"

snapshots_never_change() {
	local device snapshot

	new_tank
	device=$(blobctl create tank/a 1M --thick)
	blobio "$device" write 0 512k 1
	assert_match "$(blobctl snapshot tank/a s 2>&1)" "thin"
	assert_list name,thin,read_only,parent,clusters "a:yes:no:s:0 s:yes:yes:-:8"
	assert_fields tank/a device="$device"
	snapshot=$(blobctl path tank/s)
	# The driver refuses, whatever the block layer's flag says.
	blockdev --setrw "$snapshot"
	assert_fails 1 "$READ_ONLY" blobio "$snapshot" write 0 4k 2
	assert_fails 1 "$READ_ONLY" blobio "$snapshot" discard 0 64k
	assert_fails 1 "$READ_ONLY" blobio "$snapshot" zero 0 64k
	assert_fails 1 "read-only|snapshot" blobctl snapshot tank/s again

	commands "clone tank/s b" "clone tank/s tank/c --size 2M"
	io a write 0 8k 2 @b write 4k 8k 3 @c write 1M 4k 4 expect 0 512k 1 expect 512k 512k 0
	reattach
	io s expect 0 512k 1 @a expect 0 8k 2 expect 8k 504k 1 @b expect 0 4k 1 expect 4k 8k 3
}

snapshot_while_mounted() {
	local device dir copy

	new_tank
	device=$(blobctl create tank/a 16M)
	mkfs.ext4 -q -b 4096 "$device"
	dir=$(new_mount "$device")
	echo unsynced >"$dir/file"
	blobctl snapshot tank/a s
	echo later >"$dir/file"
	device=$(blobctl path tank/s)
	e2fsck -fn "$device"
	copy=$(new_mount "$device" -o ro,noload)
	assert_eq "$(<"$copy/file")" unsynced
}

count_of() {
	od -An -N8 -tu8 "$(blobctl path "tank/$1")"
}

one_instant() {
	local first second i rounds lead

	rounds=$(scale 4 20)
	new_tank
	first=$(blobctl create tank/a 1M)
	second=$(blobctl create tank/b 1M)
	start_load "$first" alternate "$second"
	for ((i = 0; i < rounds; i++)); do
		blobctl snapshot tank/a "a$i" tank/b "b$i"
	done
	stop_loads
	for ((i = 0; i < rounds; i++)); do
		lead=$(($(count_of "a$i") - $(count_of "b$i")))
		((lead == 0 || lead == 1)) || fail "snapshots $i are $lead writes apart"
	done

	assert_fails 4 "b0" blobctl snapshot tank/a new tank/b b0
	assert_fails 4 "same" blobctl snapshot tank/a same tank/b same
	assert_fails 3 "absent" blobctl snapshot tank/a new tank/absent other
	assert_fields tank blobs=$((2 + 2 * rounds))
}

# merge SIZE: the clone has that size; its snapshot has 1M. No cluster is free.
merge() {
	local contents=(expect 0 4k 1 expect 4k 4k 2 expect 8k 56k 1 expect 64k 64k 2
		expect 128k 64k 0 expect 192k 8k 1 expect 200k 4k 0 expect 204k 52k 1
		expect 256k 4k 0 expect 260k 4k 1 expect 264k 4k 2 expect 268k 244k 0)

	new_tank 16M
	blobctl create tank/a 1M
	io a write 0 256k 1 write 260k 4k 1 write 960k 64k 1
	commands "snapshot tank/a s" "resize tank/a $1 --shrink"
	io a write 4k 4k 2 write 64k 64k 2 discard 128k 64k discard 200k 4k write 264k 4k 2 flush
	blobctl wait tank
	take_free_space rest
	commands "delete tank/s" "wait tank"
	assert_match "$(rows list tank --output name,parent)" "^a:- rest:-( rest-tail:-)?$"
	assert_fields tank/a clusters="$2" size="$1"
	io a "${contents[@]}"
	reattach
	io a "${contents[@]}"
	(($1 < MIB)) || io a expect 960k 64k 1 expect 1M $(($1 - MIB)) 0
	# shellcheck disable=SC2046
	blobctl delete $(blobctl list tank -n -o name | sed -n 's|^rest|tank/&|p')
	assert_used "$2"
}

merges_under_load() {
	local device i

	new_tank
	device=$(blobctl create tank/a 8M)
	blobio "$device" write 0 8M 1
	start_load "$device" hammer 0 4M 100
	for i in 1 2 3; do
		commands "snapshot tank/a s$i" "snapshot tank/a t$i" "delete tank/s$i"
	done
	commands "delete tank/t2" "delete tank/t3 tank/t1" "wait tank"
	stop_loads
	blobio "$device" expect 4M 4M 1
	assert_list name,parent a:-
	assert_used "$(field tank/a clusters)"
}

shared_snapshot() {
	local device

	new_tank
	blobctl create tank/a 1M
	io a write 0 64k 1
	blobctl snapshot tank/a base
	io a write 64k 192k 2
	commands "snapshot tank/a s" "clone tank/s b" "clone tank/s c"
	io a write 64k 64k 3 @b write 128k 4k 4
	device=$(blobctl path tank/s)
	assert_fields tank/s reclaimable=0
	blobctl delete tank/s
	[[ ! -e $device ]]
	assert_used 6
	blobctl create tank/s 1M
	reattach
	assert_list name,parent "a:base b:base base:- c:base s:-"
	io c expect 0 64k 1 expect 64k 192k 2
	blobctl delete tank/c
	assert_used 6
	blobctl delete tank/a
	assert_used 4
	assert_fields tank/b clusters=3 parent=base
	io b expect 0 64k 1 expect 64k 64k 2 expect 128k 4k 4 expect 132k 124k 2
}

rollback_both_ways() {
	local device uuid

	new_tank
	device=$(blobctl create tank/a 1M)
	uuid=$(field tank/a uuid)
	blobio "$device" write 0 128k 1
	commands "snapshot tank/a old" "resize tank/a 2M"
	blobio "$device" write 60k 8k 2 write 1M 4k 2
	blobctl snapshot tank/a new
	blobio "$device" write 0 256k 3
	# Buffered, so that a stale page cache would show.
	cmp -n 4k "$device" "$device"

	blobctl rollback tank/a old
	assert_fields tank/a uuid="$uuid" device="$device" parent=old size=$MIB clusters=0
	cmp "$device" "$(blobctl path tank/old)"
	assert_used_bytes $((140 * KIB))
	blobio "$device" write 0 4k 4
	blobctl rollback "$device" tank/new
	blobio "$device" expect 0 60k 1 expect 60k 8k 2 expect 128k 128k 0 expect 1M 4k 2
	assert_fails 1 "read-only|snapshot" blobctl rollback tank/new old
	assert_fails 1 "read-only|snapshot" blobctl rollback tank/a a
	reattach
	assert_list name,parent,size "a:new:$((2 * MIB)) new:old:$((2 * MIB)) old:-:$MIB"
}

rebasing() {
	local held

	new_tank
	commands "create tank/a 1M" "create tank/b 1M" "create tank/thick 1M --thick"
	io a write 0 1M 1 @b write 0 1M 2
	commands "snapshot tank/a one tank/b two"
	io a write 4k 4k 3 discard 64k 64k
	exec {held}<"$(blobctl path tank/a)"
	blobctl set-parent tank/a two
	exec {held}<&-
	assert_fields tank/a parent=two clusters=1
	assert_fails 1 "thin|thick" blobctl set-parent tank/thick two
	assert_fails 1 "read-only|snapshot" blobctl set-parent tank/a b
	commands "delete tank/one tank/thick"
	assert_used 17
	reattach
	io a expect 0 4k 2 expect 4k 4k 3 expect 8k 56k 2 expect 64k 64k 0 expect 128k 896k 2
}

smaller_than_its_parent() {
	new_tank
	commands "create tank/a 2M" "create tank/b 1M"
	io a write 0 2M 1
	blobctl snapshot tank/a old
	io a discard 1M 1M
	commands "snapshot tank/a erased" "delete tank/a" "set-parent tank/b erased" \
		"delete tank/erased" "wait tank" "resize tank/b 2M"
	io b expect 0 1M 1 expect 1M 1M 0
}

differences() {
	local before

	new_tank
	commands "create tank/a 1G" "create tank/other 1M" "snapshot tank/other stranger"
	assert_eq "$(blobctl diff tank/a --json)" "[]"
	io a write 0 128k 1 write 512M 512 1
	blobctl snapshot tank/a s1
	io a write 60k 8k 2 discard 8k 4k
	blobctl snapshot tank/a s2
	io a write 68k 4k 3 write 1M 64k 3 flush
	before=$(<"/sys/block/${TANK##*/}/stat")
	assert_eq "$(rows diff tank/s1)" "0:131072:no $((512 * MIB)):4096:no"
	assert_eq "$(rows diff tank/s2)" "0:8192:no 12288:118784:no $((512 * MIB)):4096:no"
	assert_eq "$(rows diff tank/s2 --since s1)" "8192:4096:yes 61440:8192:no"
	assert_eq "$(rows diff tank/a --since s2)" "69632:4096:no $MIB:65536:no"
	assert_eq "$(rows diff tank/a --since tank/s1)" "8192:4096:yes 61440:12288:no $MIB:65536:no"
	read -r before _ <<<"$before"
	assert_match "$(<"/sys/block/${TANK##*/}/stat")" "^ *$before " "reads of the device"
	assert_fails 1 "ancestor|descend" blobctl diff tank/a --since stranger
	assert_fails 1 "ancestor|descend" blobctl diff tank/s1 --since s2
}

long_diff() {
	local steps=() i

	new_tank
	blobctl create tank/a 32M
	for ((i = 0; i < 2000; i++)); do
		steps+=(write $((i * 8))k 4k 1)
	done
	blobio "$(blobctl path tank/a)" "${steps[@]}"
	blobctl diff tank/a -n | awk '$1 != (NR - 1) * 8192 || $2 != 4096 { bad = 1 }
		END { exit bad || NR != 2000 }'
}

ktap_test "a snapshot never changes, and its clones go their own ways" snapshots_never_change
ktap_test "a mounted filesystem is frozen for its snapshot" snapshot_while_mounted
ktap_test "several blobs at one instant, all or none" one_instant
ktap_test "a snapshot merges into a smaller clone, with no free space" merge $((512 * KIB)) 4
ktap_test "a snapshot merges into a larger clone, with no free space" merge $((2 * MIB)) 5
ktap_test "snapshots merge while the clone takes I/O" merges_under_load
ktap_test "a deleted snapshot waits until one clone is left" shared_snapshot
ktap_test "rollback goes backward and forward, and loses no snapshot" rollback_both_ways
ktap_test "set-parent rebases without copying" rebasing
ktap_test "growing past a merged parent uncovers nothing" smaller_than_its_parent
ktap_test "diff is exact to the block, and reads nothing" differences
ktap_test "a diff of many messages is whole" long_diff
ktap_run
