#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# kernels: any
# The model, races and power cuts, with checksums. A false alarm fails a read, and so the case.
# timeout: 900
# shellcheck source=selftests/lib/ktap.sh
. "$(dirname "$0")/../lib/ktap.sh"
# shellcheck source=selftests/lib/devices.sh
. "$SELFTESTS/lib/devices.sh"
# shellcheck source=selftests/lib/rig.sh
. "$SELFTESTS/lib/rig.sh"

need_modules loop dm-log-writes

model() {
	rig model --checksum --ops "$(scale "$1" $((10 * $1)))" "${@:2}"
}

race() {
	local device

	device=$(new_device null_blk 64M)
	new_store race "$device" --cluster-size 16K
	rig race race --checksum --count "$(scale 8 100)"
	blobctl detach race
	blobctl check "$device"
}

ktap_test "model: small clusters" model 600 --cluster-size 16K --blobs 12
ktap_test "model: clusters too large to defer at once" \
	model 300 --sector-size 4096 --cluster-size 256K
ktap_test "a full store" rig full --checksum --ops "$(scale 150 2000)" --cluster-size 16K
ktap_test "writes, discards and snapshots collide" race
ktap_test "power cuts" \
	rig power-cut --checksum --count "$(scale 50 1000)" --blobs 5 --cluster-size 16K
ktap_run
