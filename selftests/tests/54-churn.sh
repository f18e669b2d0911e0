#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# The machine changes under I/O.
# guest: --cpus 3
# shellcheck source=selftests/lib/ktap.sh
. "$(dirname "$0")/../lib/ktap.sh"
# shellcheck source=selftests/lib/devices.sh
. "$SELFTESTS/lib/devices.sh"
# shellcheck source=selftests/lib/rig.sh
. "$SELFTESTS/lib/rig.sh"

require_guest
need_modules loop

under_io() {
	local device

	device=$(new_device null_blk 64M)
	new_store churn "$device" --cluster-size 16K
	racing churn "$1" "$device"
	blobctl detach churn
	blobctl check "$device"
}

hotplug_cpus() {
	local cpus=(/sys/devices/system/cpu/cpu[1-9]*/online) round state cpu

	[[ -e ${cpus[0]} ]] || skip "no CPU can be taken offline"
	for ((round = $(scale 2 25); round; round--)); do
		for state in 0 1; do
			for cpu in "${cpus[@]}"; do
				echo $state >"$cpu"
				sleep 0.1
			done
		done
	done
}

switch_schedulers() {
	local round scheduler queue

	queue=$(blobctl path churn/race)
	modprobe -q -a bfq kyber-iosched || true
	for ((round = $(scale 1 25); round; round--)); do
		for scheduler in mq-deadline bfq kyber none; do
			echo $scheduler >"/sys/block/${queue##*/}/queue/scheduler"
			echo $scheduler >"/sys/block/${1##*/}/queue/scheduler"
			sleep 0.2
		done
	done
}

ktap_test "CPUs go offline and come back" under_io hotplug_cpus
ktap_test "I/O schedulers are switched" under_io switch_schedulers
ktap_test "detach races with open, and the module is reloaded" \
	rig reload "$BLOBSTORE_MODULE" --count "$(scale 10 100)"
ktap_run
