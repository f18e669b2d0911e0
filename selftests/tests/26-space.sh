#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# kernels: any
# A full store, growing it, and the events that tell of it. Clusters and a fixed count of
# metadata pages are format 1's: 38-blocks.sh fills a store of format 2.
# shellcheck source=selftests/lib/blobs.sh
. "$(dirname "$0")/../lib/blobs.sh"

# fill_data NAME: write a new thin blob until the store has no space left.
fill_data() {
	local at=512

	blobctl create "tank/$1" 1G
	assert_fails 1 "No space left" io "$1" write 0 1G 5
	io "$1" flush
	while (($(field tank free))); do
		io "$1" write $((at += 1))M "$(field tank free)" 5 flush
	done
}

data_runs_out() {
	new_tank 16M --format-version 1
	commands "create tank/a 4M" "create tank/spare 1M"
	io a write 0 1M 1 @spare write 0 128k 1
	blobctl snapshot tank/a s
	io a write 0 4k 2
	fill_data filler

	assert_fails 1 "No space left" io a write 2M 4k 3
	assert_fails 1 "No space left" io a write 512k 512 3
	assert_fails 6 "cluster|data" blobctl create tank/thick 64k --thick
	io a expect 2M 4k 0 expect 4k 1020k 1 write 0 4k 3 write 8k 512 3 discard 128k 64k \
		discard 260k 4k expect 128k 64k 0 expect 260k 4k 0 flush
	reattach
	assert_fields tank state=read-write free_clusters=0

	io filler discard 0 64k flush
	blobctl wait tank
	io a write 2M 4k 4
	assert_fails 1 "No space left" io a write 3M 4k 4
	commands "delete tank/spare" "wait tank"
	io a write 3M 128k 4
	assert_fails 1 "No space left" io a write 3584k 4k 4
	enlarge "$TANK" 32M
	blobctl grow tank
	io a write 3584k 4k 4 expect 0 4k 3 expect 8k 512 3 expect 2M 4k 4 expect 3M 128k 4
}

create_many() {
	local i

	for ((i = 0; i < $1; i++)); do
		echo "create tank/many$i 1G"
	done | blobctl batch - >/dev/null
}

metadata_runs_out() {
	local free

	new_tank 64M --metadata-pages 32 --format-version 1
	free=$(field tank free_metadata_pages)
	blobctl create tank/a 1G
	io a write 0 128k 1
	blobctl snapshot tank/a s
	io a write 0 64k 2 flush
	assert_fails 6 "metadata" create_many 40
	assert_fails 6 "metadata" blobctl snapshot tank/a t
	# Each of these places needs a page of its own for its map.
	assert_fails 1 "No space left" io a write 64M 4k 3 write 128M 4k 3 write 192M 4k 3 \
		write 256M 4k 3 write 320M 4k 3 write 384M 4k 3 write 448M 4k 3 write 512M 4k 3
	io a expect 0 64k 2 expect 64k 64k 1 write 0 4k 4 flush
	reattach
	assert_fields tank state=read-write

	commands "delete tank/s" "wait tank" "delete tank/many0 tank/many1 tank/many2" "wait tank"
	io a expect 0 4k 4 expect 64k 64k 1 write 512M 4k 3
	# shellcheck disable=SC2046
	blobctl delete $(blobctl list tank -n -o uuid)
	assert_used 0
	assert_fields tank free_metadata_pages="$free"
}

thick_without_metadata() {
	local at

	new_tank 512M --metadata-pages 32 --format-version 1
	blobctl create tank/old 8M --thick
	io old write 0 8M 9
	commands "delete tank/old" "wait tank"
	blobctl create tank/thick 200M --thick
	assert_fails 6 "metadata" create_many 40
	for at in {0..192..32}; do
		io thick write $((at * MIB + 8704)) 1k 3
	done
	reattach
	for at in {0..192..32}; do
		io thick expect "${at}M" 8704 0 expect $((at * MIB + 8704)) 1k 3 \
			expect $((at * MIB + 9728)) 1M 0
	done
}

device_is_full() {
	local device

	new_tank 16M
	device=$(blobctl create tank/a 1G)
	new_store upper "$device"
	device=$(blobctl create upper/b 8M)
	fill_data filler
	assert_fails 1 "No space left" blobio "$device" write 0 4k 1
	assert_fails 1 "No space left" blobio "$device" write 4608 512 1
	commands "delete tank/filler" "wait tank"
	blobio "$device" write 4608 512 1 expect 0 4608 0 expect 4608 512 1
}

growing() {
	local device ceiling

	new_tank 16M
	device=$(blobctl create tank/a 1G)
	ceiling=$(field tank max_size)
	((ceiling >= 64 * 16 * MIB))
	assert_match "$(blobctl grow tank 2>&1)" "enlarge the device"
	start_load "$device" hammer 0 2M 100
	enlarge "$TANK" 1G
	assert_eq "$(blobctl grow tank 2>&1)" ""
	assert_fields tank size=$((1024 * MIB))
	blobctl create tank/thick 960M --thick
	io thick write 959M 1M 1
	enlarge "$TANK" $((ceiling + 64 * MIB))
	assert_match "$(blobctl grow tank 2>&1)" "ceiling|limit|most|past|max"
	stop_loads
	reattach
	assert_fields tank size="$ceiling" max_size="$ceiling"
	io thick expect 959M 1M 1
}

# A merge may touch every page of the cluster mask, which grows with the store.
growing_far() {
	new_tank 64M --max-size 1T
	blobctl create tank/a 1G --checksum
	io a write 0 128k 1
	enlarge "$TANK" 1T
	commands "grow tank" "snapshot tank/a s"
	io a write 0 4k 2
	commands "delete tank/s" "wait tank"
	reattach
	assert_fields tank/a clusters=2
	io a expect 0 4k 2 expect 4k 124k 1
}

# count_events NAME: detaches, so that every event is in.
count_events() {
	blobctl detach tank
	await_event store-detached
	grep -c " $1 " "$EVENTS" || true
}

heard_twice() {
	(($(grep -c " $1 " "$EVENTS") == 2))
}

low_data() {
	new_tank 16M
	commands "create tank/a 1G" "set tank low-space=8M"
	reattach
	assert_fields tank low_space=$((8 * MIB))
	mark_log
	start_monitor
	assert_standing ""
	io a write 0 8M 1 flush write 8M 1M 1 flush
	await_event "low-space tank free=[0-9]+ low_space=$((8 * MIB)) available=[0-9]+$"
	assert_standing "low-space tank free=[0-9]+ low_space=$((8 * MIB)) .*standing=true"
	assert_metric 'store_low_data{store="tank"} 1' 'store_low_metadata{store="tank"} 0'
	io a write 9M 1M 1 flush discard 0 10M flush
	await_event "enough-space tank"
	assert_standing ""
	blobctl wait tank
	io a write 0 1M 1 flush write 1M 8M 1 flush discard 0 10M flush
	await heard_twice enough-space
	assert_eq "$(count_events low-space)" 2
	# The second end is held back, since it came within a minute of the first.
	assert_match "$(logged space | xargs)" \
		'^store tank is low on space: [67] MiB are available, and its mark is 8 MiB store tank is no longer low[^:]*: [0-9]+ MiB are available store tank is low[^:]*:[^:]*$'
}

low_metadata() {
	new_tank 64M --metadata-pages 32 --format-version 1
	blobctl set tank low-space=50%
	mark_log
	start_monitor
	create_many 20
	await_event "low-metadata tank"
	assert_standing "low-metadata tank free_metadata_pages=[0-9]+ metadata_pages=32 standing=true"
	assert_metric 'store_low_metadata{store="tank"} 1'
	commands "delete $(echo tank/many{0..19})" "wait tank"
	await_event "enough-metadata tank"
	create_many 20
	assert_eq "$(count_events low-metadata)" 2
	assert_match "$(logged metadata)" "^store tank is low on metadata.*is no longer low on metadata"
}

events() {
	local event

	new_tank
	start_monitor
	commands "create tank/a 1M" "snapshot tank/a s" "resize tank/a 2M" "rename tank/a b" \
		"inflate tank/b" "delete tank/b" "wait tank" "detach tank" "attach $TANK --read-only"
	await_event "store-attached tank state=read-only device=$TANK"
	for event in "blob-added tank/a state=online device=/dev/blob[0-9]+ size=$MIB" \
		"blob-added tank/s" "blob-changed tank/a .*size=$((2 * MIB)) parent=s" \
		"blob-changed tank/b" "job-started tank/b job=[0-9]+ kind=inflate state=running" \
		"job-ended tank/b job=[0-9]+ kind=inflate state=done" "blob-removed tank/b" \
		"store-detached tank"; do
		grep -Eq "^[-0-9]{10}T[0-9:]{8}Z $event" "$EVENTS" || fail "no $event in $(<"$EVENTS")"
	done
}

store_state_event() {
	local device

	require_guest
	device=$(new_device virtio 64M)
	new_store tank "$device"
	start_monitor --json
	guestctl unplug "$device"
	assert_fails 1 "device is gone" blobctl create tank/a 1M
	await_event '"state":"(failed|read-only)","reason":"[^"]+".*"event":"store-changed"'
	jq -es 'all(.store == "tank" and .time)' "$EVENTS"
	assert_standing "store-changed tank state=failed .* standing=true"
}

ktap_test "with no cluster left, only writes that need one fail" data_runs_out
ktap_test "with no metadata page left, the error says so and delete works" metadata_runs_out
ktap_test "a thick blob takes writes with no metadata page left" thick_without_metadata
ktap_test "a full device beneath the store gives ENOSPC too" device_is_full
ktap_test "a store grows online, 64 times and up to its ceiling" growing
ktap_test "a store that has grown 16,384 times still merges" growing_far
ktap_test "low space is announced and logged at each crossing, and its end too" low_data
ktap_test "so is low metadata" low_metadata
ktap_test "monitor reports blobs, jobs and stores" events
ktap_test "monitor reports a store that fails" store_state_event
ktap_run
