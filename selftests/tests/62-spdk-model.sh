#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# kernels: any
# guest: --cpus 1
# The model and the power cuts under the spdk policy. Every plain store goes to spdk-check.
# shellcheck source=selftests/lib/ktap.sh
. "$(dirname "$0")/../lib/ktap.sh"
# shellcheck source=selftests/lib/devices.sh
. "$SELFTESTS/lib/devices.sh"
# shellcheck source=selftests/lib/rig.sh
. "$SELFTESTS/lib/rig.sh"
# shellcheck source=selftests/lib/spdk.sh
. "$SELFTESTS/lib/spdk.sh"

need_modules loop dm-log-writes

spdk_rig() {
	local checker=(--spdk-check "$SPDK_CHECK")

	if [[ ! -x $SPDK_CHECK ]]; then
		note "$SPDK_CHECK is absent: only blobctl check reads the store"
		checker=()
	fi
	rig "$@" --compat spdk --cluster-size 16K "${checker[@]}"
}

ktap_test "model" spdk_rig model --ops "$(scale 400 4000)"
ktap_test "power cuts" spdk_rig power-cut --count "$(scale 50 500)" --blobs 5
ktap_run
