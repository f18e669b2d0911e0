#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# kernels: any
# guest: --cpus 2
# Many processes at once, and requests that overlap.
# shellcheck source=selftests/lib/blobs.sh
. "$(dirname "$0")/../lib/blobs.sh"

# Each has its own lineage from the shared snapshot, and its own tags.
worker() {
	local name=w$1 tag=$(($1 * 10 + 10)) round device clone

	for ((round = $(scale 1 3); round; round--)); do
		device=$(blobctl clone tank/golden "$name")
		blobio "$device" write 4k 68k $tag
		clone=$(commands "snapshot tank/$name $name-s" "clone tank/$name-s $name-c" \
			"create tank/$name-new 1M")
		blobio "$device" write 0 8k $((tag + 1)) on "${clone%$'\n'*}" write 512 512 $((tag + 2)) \
			on "${clone#*$'\n'}" write 4k 4k $tag expect 0 4k 0
		commands "delete tank/$name-s" "delete tank/$name tank/$name-new" "list tank" >/dev/null
		blobio "${clone%$'\n'*}" expect 0 512 1 expect 512 512 $((tag + 2)) expect 1k 3k 1 \
			expect 4k 68k $tag expect 72k 184k 1
		blobctl delete "tank/$name-c"
	done
}

await_workers() {
	local worker failed=0

	for worker; do
		wait "$worker" || failed=$((failed + 1))
	done
	assert_eq $failed 0 "processes that failed"
}

many_processes() {
	local device workers=() i pages

	device=$(new_device virtio 256M)
	tank_on "$device"
	pages=$(field tank free_metadata_pages)
	device=$(blobctl create tank/busy 2M)
	blobio "$device" write 0 2M 1
	blobctl snapshot tank/busy golden
	start_load "$device" hammer 0 2M 1000
	for ((i = $(scale 12 32); i; i--)); do
		worker "$i" &
		workers+=($!)
	done
	await_workers "${workers[@]}"
	stop_loads
	assert_list name "busy golden"
	blobctl delete tank/busy tank/golden
	assert_used 0
	assert_fields tank free_metadata_pages="$pages"
}

one_name_one_winner() {
	local i

	new_tank
	for i in {1..8}; do
		{ blobctl create tank/a 1M >/dev/null && echo 0 || echo $?; } >"$WORK/status$i" &
	done
	wait
	assert_eq "$(sort "$WORK"/status* | xargs)" "0 4 4 4 4 4 4 4"
}

# The store is small, so a cluster that one blob frees soon goes to another.
overlapping_discards() {
	local device workers=() round i

	device=$(new_device "$1" 8M)
	tank_on "$device"
	commands "create tank/b1 512k" "create tank/b2 512k" "create tank/b3 512k" \
		"create tank/still 1M"
	io b3 write 0 512k 3 @still write 0 1M 9
	blobctl snapshot tank/b3 s
	for ((round = $(scale 1 5); round; round--)); do
		workers=()
		for i in 1 2 3; do
			io "b$i" collide 0 512k "$i" &
			workers+=($!)
		done
		await_workers "${workers[@]}"
	done
	io still expect 0 1M 9 @s expect 0 512k 3 @b1 discard 0 512k expect 0 512k 0 \
		@b2 discard 0 512k expect 0 512k 0 @b3 discard 0 512k expect 0 512k 0 flush
	assert_used $((16 + 8))
}

ktap_test "many processes create, snapshot, clone and delete under verified I/O" many_processes
ktap_test "of processes that race for a name, one wins" one_name_one_winner
ktap_test "overlapping discards and writes, on virtio-blk" overlapping_discards virtio
ktap_test "overlapping discards and writes, on null_blk" overlapping_discards null_blk
ktap_run
