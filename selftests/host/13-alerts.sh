#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# kernels: any
# The Prometheus alert rules. 18-warnings.sh compares them with what blobctl prints.
# shellcheck source=selftests/lib/ktap.sh
. "$(dirname "$0")/../lib/ktap.sh"

require promtool
RULES=$TOP/userspace-tools/system/prometheus/blobstore.rules.yml
CASES=$SELFTESTS/data/alerts.yml

each_is_tested_and_documented() {
	local alert

	while read -r alert; do
		grep -q "alertname: $alert\$" "$CASES" || fail "$alert has no test"
		grep -qF "\`$alert\`" "$TOP/docs/monitoring.md" || fail "$alert is not documented"
	done < <(grep -oP 'alert: \K\w+' "$RULES")
}

ktap_test "the rules are well formed" promtool check rules --lint-fatal "$RULES"
ktap_test "they fire when they should, and only then" promtool test rules "$CASES"
ktap_test "each is tested and documented" each_is_tested_and_documented
ktap_run
