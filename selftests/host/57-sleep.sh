#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# kernels: any
# timeout: 900
# Hibernation, suspend, and a reboot that stops no service first.
# shellcheck source=selftests/lib/ktap.sh
. "$(dirname "$0")/../lib/ktap.sh"
# shellcheck source=selftests/lib/host.sh
. "$SELFTESTS/lib/host.sh"

# The guest's shared folders do not survive a sleep. So it goes on in a root of its
# own, reports through the kernel's log, and powers off by itself.
without_shares() {
	local root=/run/alone program

	mkdir -p $root/{bin,dev,proc,sys,run,mnt}
	for program in bash blobctl blobio hybrid-sleep; do
		program=$(command -v $program)
		cp "$program" $root/bin
		ldd "$program" | grep -o '/[^ ]*' | xargs cp -L --parents -t $root
	done
	cp "$(command -v busybox)" $root/bin
	chroot $root /bin/busybox --install -s /bin
	cp /run/guest/control $root/run
	for program in dev proc sys; do mount --bind /$program $root/$program; done
	{
		declare -f
		echo 'PATH=/bin; ktap_out=2; ktap_watch /run/lost'
		echo "trap 'echo \"verdict \$?\"; poweroff -fn' EXIT"
		echo "${*@Q}; ktap_check_lost"
	} >$root/run/script
	# Else the kernel drops the pages of programs that it can no longer read again.
	echo $((1 << 30)) >/sys/power/image_size
	echo 5 >/proc/sys/kernel/printk
	exec chroot $root /bin/bash /run/script </dev/null &>/dev/kmsg
}

# ask REQUEST: as guestctl does. It prints nothing if the port did not survive the sleep.
ask() {
	# shellcheck disable=SC2016
	timeout 90 bash -c 'exec 3<>"$(</run/control)"; echo "$1" >&3; read -r reply <&3; echo "$reply"' \
		bash "$1" || true
}

# sleeping_guest OPTION... -- FUNCTION: prints the exit code, or why the guest ended.
sleeping_guest() {
	local status=0 size=(--memory 768 --timeout 400)

	[[ ${BLOBSTORE_KERNEL-} != debug ]] || size=(--memory 1500 --timeout 1200)
	in_guest --cpus 1 "${size[@]}" --append hibernate=nocompress \
		--disk "256M,file=$WORK/a" --disk "1G,file=$WORK/b" --disk "2G,file=$WORK/swap" \
		"$@" 2>"$WORK/said" >&2 || status=$?
	cat "$WORK/said" >&2
	tail -n 60 "$WORK/kernel.log" >&2
	if grep -q 'reported a fault' "$WORK/said"; then
		echo fault
	elif ((status == 125)); then
		grep -om1 -E 'verdict [0-9]+|Power down|Restarting system' "$WORK/kernel.log"
	else
		echo $status
	fi
}

# Store slow lies on a disk that takes 20 ms, so that a merge outlasts the way into sleep.
prepare_stores() {
	modprobe -a dm-delay loop ext4
	dmsetup create slow --noudevsync --table "0 $(blockdev --getsz /dev/vda) delay /dev/vda 0 20"
	dmsetup mknodes
	blobctl format /dev/mapper/slow --name slow
	blobctl format /dev/vdb --name other
	blobctl attach /dev/mapper/slow
	blobctl attach /dev/vdb
	blobctl create slow/vm 64M
	blobctl create other/vm 8M
	mkswap -q /dev/vdc
} >/dev/null

# Each cluster of the snapshot has to be copied around one block of the blob.
start_merge() {
	local mib steps=() vm

	vm=$(blobctl path slow/vm)
	blobio "$vm" write 0 64M "$1" flush
	blobctl snapshot slow/vm s >/dev/null
	for ((mib = 0; mib < 64; mib++)); do steps+=(write "${mib}M" 4k 99); done
	blobio "$vm" "${steps[@]}" flush
	blobctl delete slow/s
}

verify_merge() {
	local mib steps=()

	blobctl wait slow
	for ((mib = 0; mib < 64; mib++)); do
		steps+=(expect "${mib}M" 4k 99 expect "$((mib * 1024 + 4))k" 1020k "$1")
	done
	blobio "$(blobctl path slow/vm)" "${steps[@]}"
	blobctl detach slow
	blobctl check /dev/mapper/slow
	blobctl attach /dev/mapper/slow
	blobio "$(blobctl path slow/vm)" "${steps[@]}"
}

hibernate_to() {
	echo "$1" >/sys/power/resume
	echo "$2" >/sys/power/disk
	echo disk >/sys/power/state
}

# The guest's own count goes back to that of the image, and QEMU's does not.
forgotten_writes() {
	local stats counters

	stats=$(ask 'qmp {"execute": "query-blockstats"}')
	[[ $stats ]] || return 0
	stats=${stats%%\"qdev\": \"/machine/peripheral/disk0/*}
	[[ ${stats##*\"wr_bytes\": } =~ ^[0-9]+ ]]
	read -ra counters </sys/block/vda/stat
	echo $((BASH_REMATCH[0] - counters[6] * 512))
}

merge_across_hibernation() {
	local before after

	swapon /dev/vdc
	before=$(forgotten_writes)
	start_merge 1
	hibernate_to "$(</sys/block/vdc/dev)" test_resume
	verify_merge 1
	after=$(forgotten_writes)
	# On the newest kernel the port does not answer after a resume.
	if [[ $after || $BLOBSTORE_KERNEL != newest ]]; then
		assert_eq "$after" "$before" "bytes written after the image was taken"
	fi
	swapoff /dev/vdc
}

merge_across_suspend() {
	start_merge 2
	echo 1 >/sys/module/suspend/parameters/pm_test_delay
	echo devices >/sys/power/pm_test
	echo freeze >/sys/power/state
	echo none >/sys/power/pm_test
	verify_merge 2
}

checkpoints() {
	blobctl stats other | awk '$2 == "checkpoints" { print $3 }'
}

# Checking a store ends in a checkpoint.
hybrid_sleep() {
	local before vm

	vm=$(blobctl path other/vm)
	blobio "$vm" write 0 1M 1
	before=$(checkpoints)
	hybrid-sleep
	blobio "$vm" expect 0 1M 1
	assert_eq $(($(checkpoints) - before)) 2 "checkpoints, on the way in and on the way out"
}

# Saving the image allocates clusters and commits, and memory then forgets that it did.
image_on_a_thin_blob() {
	local swap vm

	swap=$(blobctl create other/swap 950M)
	vm=$(blobctl path other/vm)
	blobctl set other multihost=on
	mkswap "$swap"
	swapon "$swap"
	blobio "$vm" write 0 1M 3
	hibernate_to "$(<"/sys/block/${swap##*/}/dev")" test_resume
	blobio "$vm" write 1M 7M 4 flush
	swapoff "$swap"
	blobctl set other multihost=off
	blobctl detach other
	blobctl check /dev/vdb
	blobctl attach /dev/vdb
	blobio "$(blobctl path other/vm)" expect 0 1M 3 expect 1M 7M 4
}

# The second boot writes to store other before it resumes.
power_off_and_resume() {
	local vm

	vm=$(blobctl path other/vm)
	swapon /dev/vdc
	start_merge 5
	hibernate_to "$(</sys/block/vdc/dev)" shutdown
	verify_merge 5
	assert_fails 1 'Input/output error' blobio "$vm" expect 0 1M 3
	assert_fails 1 'Input/output error' blobio "$vm" write 0 1M 7
	assert_match "$(blobctl info other)" "state: +failed.*changed while this host slept"
	blobctl detach other
	blobctl attach /dev/vdb
	blobio "$(blobctl path other/new)" expect 0 8M 6
}

all_sleeps() {
	merge_across_hibernation
	merge_across_suspend
	# The debug kernel has no /dev/snapshot.
	[[ $(uname -r) == *-debug ]] || hybrid_sleep
	image_on_a_thin_blob
	power_off_and_resume
}

first_boot() {
	prepare_stores
	without_shares all_sleeps
}

second_boot() {
	blobctl attach /dev/vdb
	blobctl delete other/vm
	blobctl wait other
	blobio "$(blobctl create other/new 8M)" write 0 8M 6
	blobctl detach other
	cat /sys/block/vdc/dev >/sys/power/resume
	fail "the image was not resumed"
}

sleep_states() {
	local ended

	ended=$(sleeping_guest -- first_boot)
	assert_eq "$ended" "Power down" "how the first boot ended"
	ended=$(sleeping_guest -- second_boot)
	assert_eq "$ended" "verdict 0" "how the second boot ended"
}

# sync(2) writes a device's cache back, but sends it no flush.
write_and_reboot() {
	local inner

	echo 3600000 >/sys/module/blobstore/parameters/commit_interval_ms
	blobctl format /dev/vdb --name outer
	blobctl attach /dev/vdb
	inner=$(blobctl create outer/inner 64M)
	blobctl format "$inner" --name inner
	blobctl attach "$inner"
	blobctl create outer/vm 8M
	blobctl create inner/vm 8M
	blobio "$(blobctl path outer/vm)" write 0 8M 1 on "$(blobctl path inner/vm)" write 0 8M 2
	sync
	busybox reboot -f
}

read_after_reboot() {
	blobctl attach /dev/vdb
	blobctl attach "$(blobctl path outer/inner)"
	blobio "$(blobctl path outer/vm)" expect 0 8M 1 on "$(blobctl path inner/vm)" expect 0 8M 2
}

forced_reboot() {
	local ended

	ended=$(sleeping_guest -- write_and_reboot)
	assert_eq "$ended" "Restarting system" "how the first boot ended"
	ended=$(sleeping_guest -- read_after_reboot)
	assert_eq "$ended" 0 "how the second boot ended"
}

ktap_test "stores survive hibernation and suspend, and notice another boot" sleep_states
ktap_test "reboot -f keeps what sync wrote, in a store on a store too" forced_reboot
ktap_run
