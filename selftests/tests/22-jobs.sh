#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# kernels: any
# inflate, decouple and flatten, and the commands that manage jobs.
# shellcheck source=selftests/lib/blobs.sh
. "$(dirname "$0")/../lib/blobs.sh"

# A chain base < top < a of 8M. The first 4M are base's; each of the others has a little.
new_chain() {
	new_tank
	blobctl create tank/a 8M
	io a write 0 4M 1
	blobctl snapshot tank/a base
	io a write 60k 8k 2 discard 128k 64k write 5M 64k 2
	blobctl snapshot tank/a top
	io a write 0 4k 3 discard 256k 64k
}

expect_chain() {
	io "${1:-a}" expect 0 4k 3 expect 4k 56k 1 expect 60k 8k 2 expect 68k 60k 1 expect 128k 64k 0 \
		expect 192k 64k 1 expect 256k 64k 0 expect 320k 3776k 1 expect 4M 1M 0 \
		expect 5M 64k 2 expect 5184k 3008k 0
}

# outcome JOB FIELD=VALUE...
outcome() {
	new_chain
	assert_eq "$(blobctl "$1" tank/a 2>&1)" "" "what it prints into a pipe"
	assert_fields tank/a "${@:2}"
	expect_chain
	commands "delete tank/top" "wait tank"
	reattach
	assert_fields tank/a "${@:2}"
	expect_chain
}

guest_wins() {
	local device

	device=$(new_device null_blk 64M)
	tank_on "$device"
	device=$(blobctl create tank/a 8M)
	blobio "$device" write 0 8M 1
	blobctl snapshot tank/a s
	start_load "$device" hammer 0 4M 100
	start_load "$device" hammer 4M 3M 200
	commands "$1 tank/a --rate 8M" "delete tank/s" "wait tank"
	stop_loads
	blobio "$device" expect 7M 1M 1
	assert_fields tank/a parent=-
}

job_has_begun() {
	[[ $(rows jobs tank --bytes --output "done") == [1-9]* ]]
}

progress_rate_and_cancel() {
	local job

	new_chain
	job=$(blobctl flatten tank/a --rate 16k --background)
	await job_has_begun
	assert_eq "$(rows jobs tank -b -o job,kind,blob,state,rate)" "$job:flatten:a:running:16384"
	assert_fails 5 "job|flatten" blobctl inflate tank/a
	assert_fails 5 "job|flatten" blobctl rollback tank/a base
	expect_chain
	# At this rate the copy takes four minutes; unlimited it would be over.
	assert_match "$(rows jobs tank -b -o progress)" '^[0-9]{1,2}$'
	blobctl cancel "$job"
	assert_eq "$(blobctl jobs tank --json)" "[]"
	assert_eq "$(rows jobs tank --all -o job,state)" "$job:cancelled"
	assert_fails 3 "4000000000" blobctl cancel 4000000000
	reattach
	assert_eq "$(blobctl jobs tank --json)" "[]"
	assert_fields tank/a parent=top
	expect_chain
}

waiter_hears_of_cancel() {
	local status=0

	new_chain
	background blobctl inflate tank/a --rate 16k 2>"$WORK/error"
	await job_has_begun
	blobctl delete tank/a
	wait "$STARTED" || status=$?
	assert_eq $status 1
	assert_match "$(<"$WORK/error")" "inflate was cancelled"
	assert_used_bytes $((4 * MIB + 72 * KIB))
}

# The copy of the device is taken while the job waits for its rate.
resumes() {
	local copy

	copy=$(new_device loop 64M)
	new_chain
	blobctl flatten tank/a --rate 16k --background
	await job_has_begun
	io a flush
	cp --sparse=always "$(backing_file "$TANK")" "$(backing_file "$copy")"
	for TANK in "$TANK" "$copy"; do
		reattach
		assert_match "$(rows jobs tank --all -o kind,blob)" "flatten:a"
		expect_chain
	done
}

snapshot_during_job() {
	new_chain
	commands "flatten tank/a --rate 4M --background" "snapshot tank/a during" "wait tank"
	assert_fields tank/a parent=-
	expect_chain
	expect_chain during
}

snapshot_during_decouple() {
	new_chain
	commands "decouple tank/a --rate 4k --background" "snapshot tank/a during"
	assert_fails 5 "in use by job" blobctl delete tank/top
	assert_fails 5 "in use by job" blobctl delete tank/during
	reattach
	blobctl wait tank
	assert_list name,parent "a:during base:- during:base top:base"
	assert_fields tank/a clusters=0
	expect_chain
	expect_chain during
}

no_room() {
	new_chain
	blobctl wait tank
	take_free_space rest $MIB
	assert_fails 6 "cluster|data" blobctl inflate tank/a
	assert_fails 6 "cluster|data" blobctl flatten tank/a
	assert_fields tank/a parent=top thin=yes
	expect_chain
	commands "delete tank/rest" "wait tank" "flatten tank/a"
	expect_chain
}

wait_gives_up() {
	local job value

	new_chain
	blobctl wait tank --timeout 600
	assert_eq "$(blobctl wait tank --timeout 0 2>&1)" ""
	job=$(blobctl flatten tank/a --rate 4k --background)
	assert_fails 1 "tank: still running after 1 s: job $job \(flatten a\);" \
		blobctl wait tank --timeout 1
	assert_fails 1 "\"code\": *1,.*after 0 s: job $job " blobctl wait tank --timeout 0 --json
	for value in -1 1.5 ""; do
		assert_fails 2 "not a whole number" blobctl wait tank --timeout "$value"
	done

	assert_match "$(blobctl retry "$job" 2>&1)" "job $job is running, and has no failure"
	assert_fails 1 CAP_SYS_ADMIN setpriv --bounding-set -sys_admin blobctl retry "$job"
	blobctl cancel "$job"
	assert_fails 1 "job $job has ended.*repeat the command" blobctl retry "$job"
	assert_fails 3 "job 4000000000: no such job" blobctl retry 4000000000
	assert_fails 2 "not the number of a job" blobctl retry tank
}

# new_mapped SIZE: /dev/mapper/mapped, over the new disk $BENEATH.
new_mapped() {
	require dmsetup
	BENEATH=$(new_device loop "$1")
	dmsetup create mapped --noudevsync --table "0 $(blockdev --getsz "$BENEATH") linear $BENEATH 0"
	defer dmsetup remove --noudevsync --retry mapped
	dmsetup mknodes
}

# remap TARGET...
remap() {
	dmsetup reload mapped --table "0 $(blockdev --getsz /dev/mapper/mapped) $*"
	dmsetup resume --noudevsync --nolockfs mapped
}

is_pausing() {
	grep -qs nanosleep "/proc/$1/stack"
}

wait_hears_of_failure() {
	local job status=0

	new_mapped 4M
	new_tank
	blobctl clone --external /dev/mapper/mapped --format raw tank/a
	dmsetup suspend --noudevsync --nolockfs mapped
	defer remap error
	job=$(blobctl flatten tank/a --background)
	background blobctl wait tank 2>"$WORK/error"
	await is_pausing "$STARTED"
	remap error
	wait "$STARTED" || status=$?
	assert_eq $status 1
	assert_match "$(<"$WORK/error")" "^blobctl: tank/a: job $job failed: "
	assert_fails 1 "job $job has ended" blobctl retry "$job"
	blobctl wait tank
}

job_shows_error() {
	[[ $(rows jobs tank --output reason) == *error* ]]
}

# Only a merge of format 1 cannot do without reading.
merge_is_retried() {
	local job

	new_mapped 64M
	dmsetup create probe --noudevsync --table "0 8 flakey $BENEATH 0 1 1 1 error_reads" ||
		skip "this kernel's dm-flakey cannot fail reads alone"
	dmsetup remove --noudevsync --retry probe
	tank_on /dev/mapper/mapped --format-version 1
	blobctl create tank/a 4M
	io a write 0 1M 1
	blobctl snapshot tank/a s
	io a write 0 4k 2 flush
	remap flakey "$BENEATH" 0 0 1000 1 error_reads
	defer remap linear "$BENEATH" 0
	blobctl delete tank/s
	await job_shows_error
	job=$(rows jobs tank --output job)
	assert_fails 1 "job $job cannot free .*error 5" blobctl wait tank --timeout 0
	job_shows_error || fail "a look has cleared the error"

	# The disk still fails, so only the retry can have cleared it. The event is its return.
	start_monitor
	assert_eq "$(blobctl retry "$job" 2>&1)" ""
	await_event "job-failing tank/.* job=$job .*error 5.*\"$"

	remap linear "$BENEATH" 0
	blobctl retry "$job"
	blobctl wait tank --timeout 600
	assert_match "$(blobctl retry "$job" 2>&1)" "job $job is done"
	io a expect 0 4k 2 expect 4k 1020k 1
}

a_commit_waits() {
	grep -qs bs_batch_wait /proc/[0-9]*/stack
}

timeout_on_stalled_disk() {
	new_mapped 64M
	tank_on /dev/mapper/mapped
	dmsetup suspend --noudevsync --nolockfs mapped
	defer remap linear "$BENEATH" 0
	background blobctl create tank/a 1M
	await a_commit_waits
	blobctl wait tank --timeout 0
	assert_fails 1 "tank: still waiting for its disk" blobctl wait tank --timeout 1
	remap linear "$BENEATH" 0
	wait "$STARTED"
	blobctl wait tank --timeout 600
}

bar_on_a_terminal() {
	require script
	new_chain
	assert_match "$(script -qec "blobctl inflate tank/a --rate 2M" /dev/null)" \
		'tank/a \[#*\.*\] +[0-9]+% .*/s [-0-9:]+ left'
}

ktap_test "inflate leaves a thick blob with no parent" outcome inflate parent=- thin=no clusters=128
ktap_test "decouple drops only the nearest parent" outcome decouple parent=base thin=yes clusters=2
ktap_test "flatten keeps zero ranges thin" outcome flatten parent=- thin=yes clusters=63
for job in inflate decouple flatten; do
	ktap_test "a guest's write wins over $job" guest_wins $job
done
ktap_test "a job shows progress, obeys its rate and is cancelled" progress_rate_and_cancel
ktap_test "deleting a blob cancels its job" waiter_hears_of_cancel
ktap_test "a job resumes after a detach and after a crash" resumes
ktap_test "a snapshot may be taken during a job" snapshot_during_job
ktap_test "a snapshot takes over a decouple" snapshot_during_decouple
ktap_test "a job that runs out of space says so and harms nothing" no_room
ktap_test "wait gives up in time, and retry leaves other jobs alone" wait_gives_up
ktap_test "wait gives up on a stalled disk" timeout_on_stalled_disk
ktap_test "wait fails if a job fails meanwhile" wait_hears_of_failure
ktap_test "retry clears the error of a merge, which goes on" merge_is_retried
ktap_test "a terminal gets a progress bar" bar_on_a_terminal
ktap_run
