#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# Requests that are malformed, unprivileged or short of memory.
# shellcheck source=selftests/lib/ktap.sh
. "$(dirname "$0")/../lib/ktap.sh"
# shellcheck source=selftests/lib/devices.sh
. "$SELFTESTS/lib/devices.sh"
# shellcheck source=selftests/lib/rig.sh
. "$SELFTESTS/lib/rig.sh"

require_guest
need_modules loop

# Only allocations with the module among their nearest callers count, unless in a soak.
no_memory() {
	local failslab=/sys/kernel/debug/failslab size address

	[[ -e /proc/self/fail-nth && -d $failslab ]] || skip "the kernel has no fault injection"
	echo 0 >$failslab/verbose
	echo N >$failslab/ignore-gfp-wait
	if ! soaking; then
		read -r _ size _ _ _ address _ < <(grep '^blobstore ' /proc/modules)
		echo 6 >$failslab/stacktrace-depth
		echo "$address" >$failslab/require-start
		printf '%#x\n' $((address + size)) >$failslab/require-end
	fi
	rig no-memory --count 200 --cluster-size 16K --blobs 5
}

ktap_test "malformed requests" rig malformed --count "$(scale 1500 30000)"
ktap_test "senders without CAP_SYS_ADMIN" rig unprivileged
ktap_test "each allocation of each command fails" no_memory
ktap_run
