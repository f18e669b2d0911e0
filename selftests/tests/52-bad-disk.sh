#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# Disks that fail requests, or vanish.
# shellcheck source=selftests/lib/ktap.sh
. "$(dirname "$0")/../lib/ktap.sh"
# shellcheck source=selftests/lib/devices.sh
. "$SELFTESTS/lib/devices.sh"
# shellcheck source=selftests/lib/rig.sh
. "$SELFTESTS/lib/rig.sh"

need_modules loop

on_nbd() {
	need_modules nbd
	rig "$@" --cluster-size 16K --blobs 5
}

is_not_writable() {
	[[ $(blobctl info "$1" --json) =~ \"state\":\ *\"(failed|read-only)\" ]]
}

store_unplugged() {
	local device racer status=0

	require_guest
	device=$(new_device virtio 64M)
	new_store doomed "$device" --cluster-size 16K
	start_race doomed
	guestctl unplug "$device"
	wait "$racer" || status=$?
	assert_eq $status 1 "the exit code of I/O without a disk"
	assert_match "$(tail -n 1 "$WORK/race")" "Input/output error|Read-only|No such device"
	await is_not_writable doomed
	assert_match "$(blobctl info doomed --json)" '"reason": *"[^"]'
	assert_fails 1 'has failed|read-only' blobctl create doomed/late 1M
	blobctl detach doomed
}

parent_unplugged() {
	local device parent clone reader

	require_guest
	device=$(new_device virtio 64M)
	parent=$(new_device virtio 4M)
	new_store tank "$device" --cluster-size 64K
	clone=$(blobctl clone --external "$parent" tank/clone)
	head -c 64K /dev/urandom >"$WORK/own"
	dd if="$WORK/own" of="$clone" bs=64K oflag=direct
	while dd if="$clone" of=/dev/null bs=64K iflag=direct status=none; do :; done &
	reader=$!
	guestctl unplug "$parent"
	wait "$reader"
	assert_fails 1 "Input/output" dd if="$clone" of=/dev/null bs=4K skip=16 iflag=direct
	dd if="$WORK/own" of="$clone" bs=64K seek=1 oflag=direct conv=fsync
	dd if="$clone" bs=64K count=2 iflag=direct | cmp - <(cat "$WORK/own" "$WORK/own")
	blobctl delete tank/clone
	blobctl detach tank
	blobctl check "$device"
}

ktap_test "the store's disk fails reads, writes and flushes" \
	on_nbd bad-disk --count "$(scale 10 300)"
ktap_test "the same under checksummed blobs" on_nbd bad-disk --checksum --count "$(scale 5 150)"
ktap_test "an external parent fails reads" on_nbd bad-parent --count "$(scale 3 50)" --ops 40
ktap_test "the store's disk is unplugged under load" store_unplugged
ktap_test "an external parent is unplugged under load" parent_unplugged
ktap_run
