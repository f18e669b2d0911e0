#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# Commits that take one flush, or share it. 51-power-cut.sh and the simulator cut the power under them.
# shellcheck source=selftests/lib/blobs.sh
. "$(dirname "$0")/../lib/blobs.sh"

PARAMETERS=/sys/module/blobstore/parameters

counter() {
	blobctl stats tank | awk -v name="$1" '$2 == name { print $3 }'
}

# synced_writes DEVICE-KIND [FORMAT-OPTION]...: 16 first writes, each with its flush.
synced_writes() {
	local steps=(flush) i

	TANK=$(new_device "$1" 256M)
	defer blobctl check "$TANK"
	new_store tank "$TANK" "${@:2}"
	blobctl create tank/a 1G
	for ((i = 1; i <= 16; i++)); do
		steps+=(write $((i * MIB)) 8k "$i" flush)
	done
	io a "${steps[@]}"
}

set_parameter() {
	defer tee "$PARAMETERS/$1" <<<"$(<"$PARAMETERS/$1")"
	echo "$2" >"$PARAMETERS/$1"
}

takes_one_flush() {
	# A timed commit would be an ordinary one.
	set_parameter commit_interval_ms 600000
	synced_writes virtio
	assert_eq "$(counter hashed_commits)" 16
	io a write $((16 * MIB)) 4k 99 flush
	reattach
	io a expect $MIB 8k 1 expect $((16 * MIB)) 4k 99 expect $((16 * MIB + 4096)) 4k 16
}

confirmations_exceed() {
	local now

	now=$(counter confirmations)
	((now > $1))
}

damage_undoes_nothing_once_idle() {
	local unit before report

	set_parameter commit_interval_ms 600000
	synced_writes loop
	# Its commit leaves nothing to confirm.
	blobctl create tank/b 1G
	before=$(counter confirmations)
	io a write 0 8k 77 flush
	await confirmations_exceed "$before"
	unit=$(unit_of 0 77)
	cp --sparse=always "$(backing_file "$TANK")" "$WORK/crashed"
	dd if=/dev/zero of="$WORK/crashed" bs=4k seek="$unit" count=1 conv=notrunc status=none
	report=$(blobctl check "$WORK/crashed" 2>&1)
	assert_match "$report" "was not detached"
	assert_no_match "$report" "is undone"
}

takes_two() {
	synced_writes "$@"
	assert_eq "$(counter hashed_commits)" 0
}

can_be_turned_off() {
	set_parameter hashed_commits 0
	takes_two loop
}

device_flushes() {
	awk '{ print $16 }' "/sys/class/block/${TANK##*/}/stat"
}

flushes_only_what_is_written() {
	local before

	set_parameter commit_interval_ms 600000
	synced_writes virtio "$@"
	# Its commit leaves nothing to confirm.
	blobctl create tank/b 1G
	before=$(device_flushes)
	io a flush flush expect $MIB 8k 1 flush @b flush
	assert_eq "$(device_flushes)" "$before"
	# A whole block, a part of one, and another blob's flush in between.
	io a write $MIB 4k 2 flush flush write $MIB 512 3 flush write $MIB 4k 4 @b flush @a flush
	assert_eq "$(device_flushes)" $((before + 3))
}

# Whether they wait for each other depends on the clock, so only the result is checked.
crowd_is_durable() {
	local device job=(--ioengine=psync --direct=1 --rw=randwrite --size=16M --io_size=256k
		--offset_increment=16M --numjobs=16 --thread --verify=crc32c --verify_state_save=0)

	set_parameter commit_interval_ms 600000
	synced_writes loop
	device=$(blobctl create tank/b 256M)
	fio --name=crowd --filename="$device" "${job[@]}" --fdatasync=1 --end_fsync=1 --do_verify=0
	cp --sparse=always "$(backing_file "$TANK")" "$WORK/crashed"
	blobctl detach tank
	cp --sparse=always "$WORK/crashed" "$(backing_file "$TANK")"
	blobctl attach "$TANK"
	fio --name=crowd --filename="$(blobctl path tank/b)" "${job[@]}" --verify_only
	assert_fields tank/b written=$((16 * 256 * KIB))
}

ktap_test "a small first write and its flush are a hashed commit" takes_one_flush
ktap_test "an idle store confirms its last commit" damage_undoes_nothing_once_idle
ktap_test "not in format 1" takes_two loop --format-version 1
ktap_test "not without a write cache" takes_two brd
ktap_test "not if the parameter is off" can_be_turned_off
for version in 2 1; do
	ktap_test "format $version flushes the disk only after a write" \
		flushes_only_what_is_written --format-version $version
done
ktap_test "what 16 threads have synced is there after a crash" crowd_is_durable
ktap_run
