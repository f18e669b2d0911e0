#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# Usage: run_kselftest.sh [tests/NN-name.sh]...
# Run those tests, or all, on this machine. Exits with 1 if any failed.
set -uo pipefail

cd "$(dirname "$0")" || exit
(($#)) || set -- tests/[0-9]*.sh
limit=$(sed -n 's/^timeout=//p' settings)
number=0
result=0

echo "KTAP version 1"
echo "1..$#"
for test; do
	name="$((++number)) selftests: blobstore: ${test##*/}"
	timeout "$limit" bash "$test" 2>&1 </dev/null | sed -u 's/^/  /'
	status=$?
	case $status in
	0) echo "ok $name" ;;
	4) echo "ok $name # SKIP" ;;
	124) echo "not ok $name # TIMEOUT $limit seconds" ;;
	*) echo "not ok $name # exit=$status" ;;
	esac
	((status == 0 || status == 4)) || result=1
done
exit $result
