#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# A guest's request that waits for an external parent holds up nobody else.
# shellcheck source=selftests/lib/blobs.sh
. "$(dirname "$0")/../lib/blobs.sh"

# stallable_clone [CLONE-OPTION]...: tank/a on a parent that holds pattern 1, with its
# device in $CLONE. It has the second block to itself. tank/other lies beside it.
stallable_clone() {
	local device

	require dmsetup
	modprobe -q dm-mod || true
	device=$(new_device loop 1M)
	blobio "$device" write 0 1M 1 flush
	PARENT=stalled$BASHPID
	dmsetup create --noudevsync "$PARENT" --table "0 2048 linear $device 0"
	defer dmsetup remove --noudevsync --retry "$PARENT"
	device=/dev/$(dmsetup info -c --noheadings -o blkdevname $PARENT)
	new_tank 16M
	CLONE=$(blobctl clone --external "$device" tank/a "$@")
	OTHER=$(blobctl create tank/other 8M)
	blobio "$CLONE" write 4k 4k 2 flush
	STALLED=()
}

stall_parent() {
	dmsetup suspend --noudevsync --nolockfs "$PARENT"
}

requests_wait() {
	local reads writes

	read -r reads writes <"/sys/block/${CLONE##*/}/inflight"
	((reads + writes >= $1))
}

# start COMMAND...: in the background. If the case fails, the parent resumes before it is ended.
start() {
	background "$@"
	defer dmsetup resume --noudevsync "$PARENT"
}

# start_stalled STEP...: blobio on the clone, as far as a request that the parent holds up.
start_stalled() {
	start blobio "$CLONE" "$@"
	STALLED+=("$STARTED")
	await requests_wait ${#STALLED[@]}
}

# finishes COMMAND...: it succeeds while the parent is stalled.
finishes() {
	start "$@"
	await process_has_ended "$STARTED"
	wait "$STARTED"
}

# The other blob writes three times what the store holds, so freed space must come back.
others_carry_on() {
	local tag steps=()

	for tag in {1..6}; do
		steps+=(write 0 8M "$tag" flush discard 0 8M flush)
	done
	finishes blobio "$OTHER" "${steps[@]}"
	finishes blobctl snapshot tank/a s
}

resume_parent() {
	local process

	for process in "${STALLED[@]}"; do
		! process_has_ended "$process" || fail "a request did not wait for the parent"
	done
	dmsetup resume --noudevsync "$PARENT"
	for process in "${STALLED[@]}"; do
		wait "$process"
	done
}

# The second read has pieces in the store and in the parent.
stalled_reads() {
	stallable_clone "$@"
	blobio "$CLONE" write 72k 4k 1 write 80k 512 1
	stall_parent
	start_stalled expect 0 4k 1
	start_stalled expect 66048 28k 1
	others_carry_on
	finishes blobio "$CLONE" expect 4k 4k 2 write 4k 4k 3
	resume_parent
}

# They complete after the snapshot, so it must not have them.
stalled_padding() {
	stallable_clone "$@"
	stall_parent
	start_stalled write 512 512 3
	start_stalled write 11776 1k 4
	start_stalled zero 20992 512
	others_carry_on
	finishes blobio "$CLONE" write 32k 4k 5 write 4608 512 6
	resume_parent
	io a expect 0 512 1 expect 512 512 3 expect 1k 3k 1 expect 8k 3584 1 expect 11776 1k 4 \
		expect 12800 8k 1 expect 20992 512 0 expect 21k 3k 1 \
		@s expect 0 4k 1 expect 4k 4k 2 expect 8k 56k 1
}

# What was fetched from the parent is out of date by the time that it arrives.
padding_is_overtaken() {
	stallable_clone "$@"
	stall_parent
	start_stalled write 512 512 3
	start_stalled write 8704 512 3
	finishes blobio "$CLONE" write 0 4k 4 discard 8k 4k
	resume_parent
	io a expect 0 512 4 expect 512 512 3 expect 1k 3k 4 \
		expect 8k 512 0 expect 8704 512 3 expect 9k 3k 0
}

ktap_test "a stalled read lets space be freed and snapshots be taken" stalled_reads
ktap_test "so does one with checksums" stalled_reads --checksum
ktap_test "so does a write of part of a block" stalled_padding
ktap_test "and one with checksums" stalled_padding --checksum
ktap_test "a write overtakes one that waits for the parent" padding_is_overtaken
ktap_test "it does with checksums too" padding_is_overtaken --checksum
ktap_run
