#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# guest: --cpus 2 --append preempt=full
# What a blob's queue says of itself, and the two ways in which it submits requests.
# shellcheck source=selftests/lib/blobs.sh
. "$(dirname "$0")/../lib/blobs.sh"

INLINE_SUBMIT=/sys/module/blobstore/parameters/inline_submit

worker_requests() {
	[[ $(blobctl stats tank) =~ worker_requests\ +([0-9]+) ]] || fail "no such counter"
	echo "${BASH_REMATCH[1]}"
}

require_full_preemption() {
	local mode=/sys/kernel/debug/sched/preempt

	[[ $(uname -v) == *' PREEMPT '* ]] || grep -qF '(full)' $mode ||
		skip "the kernel is not fully preemptible"
}

# The scheduler looks at the plug of a task that it has preempted, also while ours is in place.
preemption() {
	local device reads handed_over

	require_full_preemption
	device=$(new_device "$1" 64M)
	tank_on "$device"
	device=$(blobctl create tank/a 1M)
	reads=$(preempted-reads "$device" "$2")
	handed_over=$(worker_requests)
	((2 * handed_over < reads)) || fail "most of $reads reads went through a worker"
}

path_is_shown() {
	local device before

	require_guest
	new_tank
	device=$(blobctl create tank/a 1M)
	blobio "$device" write 0 4k 1
	before=$(worker_requests)
	assert_match "$(blobctl info tank --json)" '"inline_submit": *true'
	blobio "$device" expect 0 4k 1
	assert_eq "$(worker_requests)" "$before"
	defer sh -c "echo 1 >$INLINE_SUBMIT"
	echo 0 >$INLINE_SUBMIT
	assert_fields tank inline_submit=no
	blobio "$device" expect 0 4k 1
	assert_eq "$(worker_requests)" $((before + 1))
}

# new_mapping NAME TABLE: print the device.
new_mapping() {
	dmsetup create --noudevsync "$1" --table "$2"
	defer dmsetup remove --noudevsync --retry "$1"
	echo "/dev/$(dmsetup info -c --noheadings -o blkdevname "$1")"
}

# new_stripes DISKS CHUNK-KIB: RAID 0 over parts of one loop device.
new_stripes() {
	local disk i table="0 $(($1 * 32768)) striped $1 $(($2 * 2))"

	modprobe -q dm-mod || skip "the kernel has no device mapper"
	disk=$(new_device loop $(($1 * 16))M)
	for ((i = 0; i < $1; i++)); do
		table+=" $disk $((i * 32768))"
	done
	new_mapping "stripes$BASHPID" "$table"
}

# assert_topology DEVICE CLUSTER "PHYSICAL MINIMUM OPTIMAL ALIGNMENT" [CREATE-OPTION]...
assert_topology() {
	local device

	new_store tank "$1" --cluster-size "$2" --force
	device=$(blobctl create tank/a 4M "${@:4}")
	assert_eq "$(blockdev --getpbsz --getiomin --getioopt --getalignoff "$device" | xargs)" "$3" \
		"limits with clusters of $2"
	blobio "$device" write 4k 1M 1 expect 4k 1M 1
	blobctl detach tank
}

raid_limits() {
	local device

	require dmsetup
	device=$(new_stripes 2 64)
	assert_topology "$device" 1M "4096 65536 131072 0"
	assert_topology "$device" 64k "4096 65536 0 0"
	assert_topology "$device" 16k "4096 16384 0 0"
	device=$(new_stripes 3 64)
	assert_topology "$device" 1M "4096 65536 0 0"
}

# partition_limits START-SECTOR ARGUMENT...: on a disk with blocks of 16K and stripes of 2 x 64K.
partition_limits() {
	addpart "$DISK" 1 "$1" 65536
	assert_topology "${DISK}1" "${@:2}"
	await delpart "$DISK" 1
}

scsi_disk_exists() {
	DISK=$(echo /sys/bus/pseudo/drivers/scsi_debug/adapter0/host*/target*/*/block/*)
	DISK=/dev/${DISK##*/}
	[[ -b $DISK ]] && blockdev --getsz "$DISK"
}

alignment_limits() {
	require_guest
	modprobe -q sd_mod || skip "the kernel has no SCSI disks"
	modprobe -q scsi_debug dev_size_mb=40 delay=0 physblk_exp=5 opt_xferlen_exp=7 opt_blks=256 ||
		skip "the kernel has no scsi_debug"
	defer await rmmod scsi_debug
	await scsi_disk_exists
	partition_limits 2048 1M "16384 65536 131072 0"
	partition_limits 2048 8k "8192 8192 0 0"
	partition_limits 128 1M "16384 65536 0 0"
	partition_limits 64 1M "16384 32768 0 0"
	partition_limits 255 1M "16384 65536 131072 512"
	partition_limits 255 1M "16384 16384 0 -1" --block-size 4096
}

reads_in_flight() {
	local reads

	read -r reads _ <"/sys/block/${1##*/}/inflight"
	((reads == $2))
}

# A suspended mapping holds the requests for as long as it takes to count them.
batches_are_in_flight() {
	local device name=held$BASHPID

	require dmsetup fio
	modprobe -q dm-mod || skip "the kernel has no device mapper"
	device=$(new_device loop 64M)
	device=$(new_mapping "$name" "0 131072 linear $device 0")
	tank_on "$device"
	device=$(blobctl create tank/a 1M)
	blobio "$device" write 0 1M 1 flush
	dmsetup suspend --noudevsync --nolockfs "$name"
	background fio --name=batch --thread --filename="$device" --ioengine=libaio --direct=1 \
		--rw=randread --io_size=32k --iodepth=8 --iodepth_batch_submit=8
	defer dmsetup resume --noudevsync "$name"
	await reads_in_flight "$device" 8
	dmsetup resume --noudevsync "$name"
	wait "$STARTED"
}

has_queues() {
	local queues=("/sys/block/${1##*/}"/mq/*)

	((${#queues[@]} == $2))
}

a_queue_for_each_cpu() {
	local device

	(($(nproc) > 1)) || skip "needs two CPUs"
	new_tank
	device=$(blobctl create tank/a 1M)
	[[ -d /sys/block/${device##*/}/mq/1 ]] || fail "one hardware queue for several CPUs"
}

writable_snapshots_get_queues() {
	local device idle busy queues

	(($(nproc) > 1)) || skip "needs two CPUs"
	new_tank
	device=$(blobctl create tank/a 1M)
	queues=("/sys/block/${device##*/}"/mq/*)
	blobio "$device" write 0 1M 1
	commands "snapshot tank/a idle" "create tank/b 1M" "snapshot tank/b busy" "delete tank/a tank/b"
	blobctl wait tank
	idle=$(blobctl path tank/idle)
	busy=$(blobctl path tank/busy)
	has_queues "$idle" 1
	blobctl set tank/idle read-only=off
	has_queues "$idle" ${#queues[@]}
	blobio "$idle" write 0 4k 2 expect 0 4k 2 expect 4k 4k 1
	exec 3<"$busy"
	blobctl set tank/busy read-only=off
	blobio "$busy" write 0 1M 3 expect 0 1M 3
	await has_queues "$busy" ${#queues[@]}
}

ktap_test "preempted batches of reads, over a RAM disk" preemption brd "$(scale 1500 100000)"
ktap_test "preempted batches of reads, over null_blk" preemption null_blk "$(scale 500 20000)"
ktap_test "info shows the path that requests take" path_is_shown
ktap_test "a RAID's chunk and stripe reach the guest where clusters keep them" raid_limits
ktap_test "so do a disk's physical block and a partition's alignment" alignment_limits
ktap_test "inflight counts batched requests" batches_are_in_flight
ktap_test "several CPUs have several hardware queues" a_queue_for_each_cpu
ktap_test "a snapshot that becomes writable gets a queue for each CPU" writable_snapshots_get_queues
ktap_run
