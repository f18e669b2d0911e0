#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# The scratch devices that the other tests rely on.
# shellcheck source=selftests/lib/ktap.sh
. "$(dirname "$0")/../lib/ktap.sh"
# shellcheck source=selftests/lib/devices.sh
. "$SELFTESTS/lib/devices.sh"

keeps_data() {
	local device

	device=$(new_device "$1" 16M "$2")
	assert_eq "$(blockdev --getsize64 --getss "$device")" $'16777216\n'"$2"
	cmp -n 1M "$device" /dev/zero
	head -c 64K /dev/urandom >"$WORK/data"
	dd if="$WORK/data" of="$device" bs=64K oflag=direct status=none
	dd if="$device" bs=64K count=1 iflag=direct status=none | cmp - "$WORK/data"
}

for kind in virtio:512 virtio:4096 loop:4096 null_blk:512 brd:512; do
	ktap_test "${kind%:*} with ${kind#*:}-byte sectors" keeps_data "${kind%:*}" "${kind#*:}"
done
ktap_run
