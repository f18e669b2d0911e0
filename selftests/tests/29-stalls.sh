#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# kernels: any
# A stalled disk, parent or filesystem holds up no query, no other command and no other program.
# A command that must not wait is simply run: if it does wait, the file times out.
# shellcheck source=selftests/lib/blobs.sh
. "$(dirname "$0")/../lib/blobs.sh"

require_guest
require dmsetup

# new_stallable NAME SIZE: /dev/mapper/NAME over a new disk, which is left in $BENEATH.
new_stallable() {
	BENEATH=$(new_device loop "$2")
	dmsetup create "$1" --noudevsync --table "0 $(blockdev --getsz "$BENEATH") linear $BENEATH 0"
	defer dmsetup remove --noudevsync --retry "$1"
	dmsetup mknodes
}

# stall NAME: until `resume NAME`, or the end of the case.
stall() {
	dmsetup suspend --noudevsync --nolockfs "$1"
	defer resume "$1"
}

resume() {
	dmsetup resume --noudevsync --nolockfs "$1"
}

# A worker of the module is inside this function.
a_worker_is_in() {
	grep -qs "$1" /proc/[0-9]*/stack
}

no_worker_is_in() {
	! a_worker_is_in "$1"
}

awaits_answer() {
	grep -qs netlink_recvmsg "/proc/$1/stack"
}

# start_command ARGUMENT...: a blobctl that is left waiting for the module's answer.
start_command() {
	background blobctl "$@"
	await awaits_answer "$STARTED"
}

kill_command() {
	kill -KILL "$1"
	await process_has_ended "$1"
}

ask_everything() {
	commands stores "list tank" "info tank" "info tank/a" "jobs --all" "external list" \
		"xattr list tank/a" "diff tank/a" "stats --prometheus" >/dev/null
}

# Registering a family takes, for writing, the lock under which every handler runs.
assert_netlink_works() {
	modprobe nbd nbds_max=0
	rmmod nbd
}

says_stalled() {
	[[ $(blobctl "$@" --json) == *"has not answered for"* ]]
}

# tank/a, a clone of /dev/mapper/parent, which holds pattern 7.
new_clone_of_stallable() {
	new_stallable parent 4M
	blobio /dev/mapper/parent write 0 4M 7 flush
	new_tank
	blobctl clone --external /dev/mapper/parent --format raw tank/a
}

stalled_disk() {
	local stuck queued

	new_store other "$(new_device loop 64M)"
	new_stallable disk 64M
	tank_on /dev/mapper/disk
	blobctl create tank/a 4M
	stall disk
	start_command create tank/b 4M
	stuck=$STARTED
	await a_worker_is_in bs_batch_wait
	start_command delete tank/a
	queued=$STARTED
	await a_worker_is_in bs_catalog_lock
	ask_everything
	assert_netlink_works
	commands "create other/c 4M" "snapshot other/c s" "delete other/s" "wait other"

	kill_command "$stuck"
	kill_command "$queued"
	resume disk
	await no_worker_is_in bs_catalog_lock
	# The first had begun, so it ends. The second was still waiting, so it never runs.
	reattach
	assert_list name "a b"
}

attach_of_stalled_disk() {
	new_stallable disk 64M
	tank_on /dev/mapper/disk
	blobctl detach tank
	stall disk
	start_command attach "$TANK"
	await a_worker_is_in bs_path_open
	kill_command "$STARTED"
	resume disk
	await no_worker_is_in bs_request_run
	assert_eq "$(rows stores)" ""
	blobctl attach "$TANK"
}

stalled_job() {
	local job

	new_clone_of_stallable
	mark_log
	start_monitor
	stall parent
	job=$(blobctl flatten tank/a --background)
	# Nobody has asked yet.
	await_event "external-stalled tank .*path=/dev/mapper/parent blobs=1 .*has not answered"
	await logged "store tank has had no answer from its external parent /dev/mapper/parent"
	assert_standing "external-stalled tank .* standing=true"
	assert_metric 'external_state{store="tank",.*,path="/dev/mapper/parent",state="stalled"} 1'
	says_stalled jobs tank || fail "the job is not shown as stalled"
	says_stalled external list tank || fail "the parent is not shown as stalled"
	assert_match "$(blobctl external list tank --json)" '"stalled": ?true'
	says_stalled info tank/a || fail "its clone is not shown as stalled"
	ask_everything
	assert_netlink_works
	commands "snapshot tank/a s" "create tank/b 4M" "snapshot tank/b t"
	io b write 0 1M 1 flush
	commands "delete tank/t" "cancel $job" "wait tank"

	resume parent
	await_event "external-answers tank"
	await logged "store tank gets answers from its external parent /dev/mapper/parent again"
	assert_standing ""
	assert_eq "$(grep -c external-stalled "$EVENTS")" 1
	blobctl flatten tank/a
	io a expect 0 4M 7
}

stalled_parent_is_replaced() {
	local copy

	new_clone_of_stallable
	copy=$(new_device loop 4M)
	blobio "$copy" write 0 4M 7 flush
	stall parent
	blobctl flatten tank/a --background
	await a_worker_is_in bs_source_read
	blobctl external provide tank "$(rows external list tank --output id)" "$copy"
	blobctl wait tank
	assert_fields tank/a parent=-
	io a expect 0 4M 7
}

detach_under_stalled_job() {
	new_clone_of_stallable
	stall parent
	blobctl flatten tank/a --background
	await a_worker_is_in bs_source_read
	blobctl detach tank
	resume parent
	blobctl attach "$TANK"
	blobctl wait tank
	assert_fields tank/a parent=-
	io a expect 0 4M 7
}

stalled_opening() {
	local clone ends

	# blobctl looks at its ends first, so only some of the middle stalls.
	new_stallable middle 4M
	ends=$(new_device loop 4M)
	printf '%s\n' "0 2560 linear $ends 0" "2560 1024 linear /dev/mapper/middle 2560" \
		"3584 4608 linear $ends 3584" >"$WORK/table"
	dmsetup create parent --noudevsync "$WORK/table"
	defer dmsetup remove --noudevsync --retry parent
	dmsetup mknodes
	new_tank
	blobctl create tank/a 4M
	stall middle
	start_command clone --external /dev/mapper/parent --format raw tank/killed
	await a_worker_is_in bs_source_fingerprint
	kill_command "$STARTED"
	start_command clone --external /dev/mapper/parent --format raw tank/late
	clone=$STARTED
	ask_everything
	commands "snapshot tank/a s" "delete tank/s" "wait tank"
	resume middle
	wait "$clone"
	await no_worker_is_in bs_origin_probe
	assert_list name "a late"
}

stalled_at_attach() {
	new_clone_of_stallable
	blobctl create tank/b 4M
	blobctl detach tank
	stall parent
	blobctl attach "$TANK" 2>"$WORK/notes"
	assert_match "$(<"$WORK/notes")" "does not answer"
	assert_fields tank/a state=degraded
	io b write 0 1M 1 flush
	resume parent
	blobctl external provide tank "$(rows external list tank --output id)" /dev/mapper/parent
	io a expect 0 4M 7
}

# XFS tries a failed write of metadata for ever, so its freeze ends only when there is space.
freeze_on_full_store() {
	local device dir snapshot

	require mkfs.xfs
	# The log must stay writable, which it does within the cluster that it has.
	new_store tank "$(new_device virtio 256M)" --format-version 1
	device=$(blobctl create tank/a 512M)
	mkfs.xfs -q "$device"
	dir=$(new_mount "$device")
	blobctl snapshot tank/a old
	mkdir "$dir/first"
	sync -f "$dir"
	blobctl create tank/big "$(field tank free)" --thick
	mkdir "$dir"/{1..8}
	start_command snapshot tank/a new 2>"$WORK/notes"
	snapshot=$STARTED
	await a_worker_is_in xfs_ail_push_all_sync
	ask_everything
	assert_fails 5 "in use" blobctl delete tank/a
	blobctl delete tank/big
	wait "$snapshot"
	assert_match "$(<"$WORK/notes")" "refused writes for lack of space"
	touch "$dir/thawed"
	assert_list name "a new old"
}

# load_table NAME TARGET...
load_table() {
	dmsetup reload "$1" --table "0 $(blockdev --getsz "/dev/mapper/$1") ${*:2}"
	resume "$1"
}

# merge_without_reads VERSION: a snapshot is deleted while the disk fails every read.
merge_without_reads() {
	new_stallable disk 64M
	dmsetup create probe --noudevsync --table "0 8 flakey $BENEATH 0 1 1 1 error_reads" ||
		skip "this kernel's dm-flakey cannot fail reads alone"
	dmsetup remove --noudevsync --retry probe
	tank_on /dev/mapper/disk --format-version "$1"
	blobctl create tank/a 4M
	io a write 0 1M 1
	blobctl snapshot tank/a s
	io a write 0 4k 2 flush
	load_table disk flakey "$BENEATH" 0 0 1000 1 error_reads
	defer load_table disk linear "$BENEATH" 0
	blobctl delete tank/s
}

merge_that_cannot_copy() {
	merge_without_reads 2
	assert_used 16
	load_table disk linear "$BENEATH" 0
	io a expect 0 4k 2 expect 4k 1020k 1
}

failing_merge() {
	mark_log
	merge_without_reads 1
	background blobctl monitor tank
	EVENTS=$OUTPUT
	assert_fails 1 "job [0-9]+ .*error 5" blobctl wait tank
	assert_match "$(rows jobs tank --output state,reason)" "^running:.*error:5"
	assert_eq "$(logged "cannot merge a deleted snapshot of store tank" | wc -l)" 1
	await_event 'job-failing tank/.* kind=delete state=running reason=".*error 5.*"$'
	assert_standing "job-failing tank/.* standing=true"
	assert_metric 'store_jobs{store="tank",state="failing"} 1' \
		'job_trouble{store="tank",number="[0-9]+",kind="delete",.*,state="failing"} 1'

	load_table disk linear "$BENEATH" 0
	assert_used 16
	await_event "job-recovered tank/"
	logged "job [0-9]+ of store tank makes progress again"
	io a expect 0 4k 2 expect 4k 1020k 1
}

# The loop device's worker is frozen at the same moment as the command's.
sleep_during_command() {
	local clone

	[[ -w /sys/power/pm_test ]] || skip "the kernel cannot rehearse a sleep"
	modprobe dm-delay
	new_stallable parent 4M
	load_table parent delay "$BENEATH" 0 60
	new_tank
	start_command clone --external /dev/mapper/parent --format raw tank/a
	clone=$STARTED
	await a_worker_is_in bs_source_fingerprint
	echo 0 >/sys/module/suspend/parameters/pm_test_delay
	echo freezer >/sys/power/pm_test
	echo freeze >/sys/power/state
	echo none >/sys/power/pm_test
	wait "$clone"
	blobctl snapshot tank/a s
}

# A worker opens the path, and must see what the sender sees.
senders_namespace() {
	new_tank
	mkdir "$WORK/private"
	# shellcheck disable=SC2016
	unshare --mount sh -ec 'mount -t tmpfs none "$1"
		head -c 1M /dev/urandom | tee "$1/image" >"$1/../copy"
		blobctl clone --external "$1/image" --format raw tank/a' sh "$WORK/private"
	[[ ! -e $WORK/private/image ]] || fail "the mount was not private"
	cmp "$(field tank/a device)" "$WORK/copy"
}

ktap_test "a stalled disk holds up only its own store's commands, which can be killed" stalled_disk
ktap_test "an attach that waits for a stalled disk can be killed" attach_of_stalled_disk
ktap_test "a job's stalled parent is reported, and the job can be cancelled" stalled_job
ktap_test "a job goes on once its stalled parent is replaced" stalled_parent_is_replaced
ktap_test "a store detaches while its job's parent is stalled" detach_under_stalled_job
ktap_test "opening a stalled parent holds up nobody else" stalled_opening
ktap_test "a store attaches without a parent that is stalled" stalled_at_attach
ktap_test "a delete frees the space that a freeze waits for" freeze_on_full_store
ktap_test "a merge that fails says so, and ends once the disk works" failing_merge
ktap_test "a merge that fails to copy does without, in format 2" merge_that_cannot_copy
ktap_test "a command ends before the host sleeps" sleep_during_command
ktap_test "paths are those of the sender's mount namespace" senders_namespace
ktap_run
