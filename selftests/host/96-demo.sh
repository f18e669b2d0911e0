#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# kernels: any
# shellcheck source=selftests/lib/ktap.sh
. "$(dirname "$0")/../lib/ktap.sh"

demo_checks_every_blob() {
	"$SELFTESTS/demo/run" | tee "$WORK/output"
	assert_eq "$(grep -c 'all [1-9][0-9]* files match' "$WORK/output")" 5
}

ktap_test "the demo finds every file after its power cut" demo_checks_every_blob
ktap_run
