#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# kernels: any
# The model and power cuts, with checksums. A false alarm fails a read, and so the case.
# timeout: 900
# shellcheck source=selftests/lib/ktap.sh
. "$(dirname "$0")/../lib/ktap.sh"
# shellcheck source=selftests/lib/devices.sh
. "$SELFTESTS/lib/devices.sh"
# shellcheck source=selftests/lib/rig.sh
. "$SELFTESTS/lib/rig.sh"

need_modules loop dm-log-writes

model() {
	rig model --checksum --ops "$(scale 300 "$1")" "${@:2}"
}

ktap_test "model: small clusters" model 6000 --cluster-size 16K --blobs 12
ktap_test "model: clusters too large to defer at once" \
	model 3000 --sector-size 4096 --cluster-size 256K --format-version 1
ktap_test "a full store" rig full --checksum --ops "$(scale 150 2000)" --cluster-size 16K
ktap_test "power cuts" \
	rig power-cut --checksum --count "$(scale 50 1000)" --blobs 5 --cluster-size 16K
ktap_run
