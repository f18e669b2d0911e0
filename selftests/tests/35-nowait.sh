#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# An issuer that asks not to wait never sleeps, and sees no error for it.
# kernels: any
# shellcheck source=selftests/lib/blobs.sh
. "$(dirname "$0")/../lib/blobs.sh"
# shellcheck source=selftests/lib/watch.sh
. "$SELFTESTS/lib/watch.sh"

require_guest

# First writes, overwrites, padded writes, and reads of one run and of many.
every_request() {
	io "$1" write-nowait 0 256K 1 expect-nowait 0 256K 1 write-nowait 0 256K 2 \
		write-nowait 1M 32K 3 expect-nowait 1M 32K 3 expect 0 256K 2 \
		write-nowait 2M 1M 4 write-nowait 2M 1M 5 expect-nowait 2M 1M 5
}

# new_mapped TARGET: a device-mapper device of 64 MiB, in $MAPPED. @ is the device beneath.
new_mapped() {
	local device

	require dmsetup
	modprobe -q "dm-${1/linear*/mod}" || modprobe -q "dm-${1%% *}" || skip "no such target: $1"
	device=$(new_device loop 64M)
	dmsetup create --noudevsync lower --table "0 131072 ${1/@/$device}"
	defer dmsetup remove --noudevsync lower
	MAPPED=/dev/$(dmsetup info -c --noheadings -o blkdevname lower)
}

stays_inline() {
	local before

	[[ $(</sys/module/blobstore/parameters/inline_submit) == Y ]] || skip "inline_submit is off"
	new_tank
	blobctl create tank/a 4M
	io a write 0 256K 1
	before=$(counter worker_requests)
	io a write-nowait 0 256K 2 expect-nowait 0 256K 2
	assert_eq "$(counter worker_requests)" "$before" "requests that went to a worker"
}

# An md mirror anywhere beneath might take one leg's refusal for success.
stacked_device() {
	local before

	[[ $(</sys/module/blobstore/parameters/inline_submit) == Y ]] || skip "inline_submit is off"
	new_mapped "linear @ 0"
	tank_on "$MAPPED"
	blobctl create tank/a 4M
	io a write 0 256K 1
	before=$(counter worker_requests)
	io a expect-nowait 0 256K 1
	assert_eq "$(counter worker_requests)" "$before" "reads that went to a worker"
	before=$((before - $(counter writes)))
	io a write-nowait 0 256K 2 expect 0 256K 2
	assert_eq $(($(counter worker_requests) - $(counter writes))) $before "writes that did not"
}

few_tags() {
	local at steps=()

	tank_on "$(new_device null_blk 64M)"
	commands "create tank/a 4M" "create tank/sums 4M --checksum"
	every_request a
	every_request sums
	# Now each read is of four runs, from two layers.
	blobctl snapshot tank/a tank/old
	for ((at = 2 * MIB; at < 3 * MIB; at += 8 * KIB)); do
		steps+=(write "$at" 4K 5)
	done
	io a "${steps[@]}" expect-nowait 2M 1M 5
	assert_eq "$(counter io_errors)" 0
}

busy_parent() {
	local parent

	parent=$(new_device null_blk 4M)
	blobio "$parent" write 0 1M 1
	new_tank
	blobctl clone --external "$parent" tank/a
	io a expect-nowait 0 1M 1
}

no_support() {
	new_mapped "delay @ 0 0"
	tank_on "$MAPPED"
	blobctl create tank/a 4M
	every_request a
}

# The lower queue counts a bio before it refuses to split it.
must_split() {
	local device

	new_tank
	device=$(blobctl create tank/a 4M)
	echo 4 >"/sys/block/${TANK##*/}/queue/max_sectors_kb"
	defer put "/sys/block/${TANK##*/}/queue/max_sectors_kb" 1280
	new_cgroup
	in_cgroup blobio "$device" write-nowait 0 1M 1 expect-nowait 0 1M 1
	assert_eq "$(charged "$TANK" wbytes) $(charged "$TANK" rbytes)" "$MIB $MIB" "bytes charged"
}

is_blocked() {
	[[ $(<"/proc/$1/stat") == *") D "* ]]
}

is_reading() {
	local reads _

	read -r reads _ <"/sys/block/${1##*/}/inflight"
	((reads))
}

# A change of scheduler freezes the queue, and waits for a read that cannot end.
frozen() {
	local loop device writer

	new_mapped "linear @ 0"
	loop=$(losetup --find --show --direct-io=on "$MAPPED")
	defer losetup --detach "$loop"
	tank_on "$loop"
	device=$(blobctl create tank/a 4M)
	io a write 0 256K 1 flush
	dmsetup suspend --noudevsync --nolockfs lower
	background blobio "$device" expect 0 4K 1
	await is_reading "$loop"
	background put "/sys/block/${loop##*/}/queue/scheduler" mq-deadline
	await is_blocked "$STARTED"
	background blobio "$device" write-nowait 128K 256K 2
	writer=$STARTED
	defer dmsetup resume --noudevsync lower
	await load_has_begun
	dmsetup resume --noudevsync lower
	wait "$writer"
	io a expect 0 128K 1 expect 128K 256K 2
}

# iocost puts an issuer to sleep whatever its flags.
over_budget() {
	local device number

	new_cgroup
	[[ -e $CGROUP/../io.cost.qos ]] || skip "the kernel has no iocost"
	tank_on "$(new_device virtio 64M)"
	device=$(blobctl create tank/a 4M)
	number=$(device_number "$TANK")
	put "$CGROUP/../io.cost.model" "$number wrandiops=100 wseqiops=100"
	put "$CGROUP/../io.cost.qos" "$number enable=1 min=100 max=100"
	in_cgroup blobio "$device" write-nowait 0 256K 1 expect 0 256K 1
}

ktap_test "reads and overwrites stay inline" stays_inline
ktap_test "over a stacked device only reads do" stacked_device
ktap_test "over a device with few tags" few_tags
ktap_test "over an external parent with few tags" busy_parent
ktap_test "over a device that has no NOWAIT" no_support
ktap_test "a request that the device must split is done, and charged once" must_split
ktap_test "over a frozen queue" frozen
ktap_test "in a cgroup that is over its budget" over_budget
ktap_run
