#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# The simulator's life-cycle program, on lives whose figures can be worked out by hand.
# kernels: any
# shellcheck source=selftests/lib/ktap.sh
. "$(dirname "$0")/../lib/ktap.sh"

program=build/sim/check/lifecycle

lifecycle() {
	make -s -C "$TOP" "$program" >&2
	"$TOP/$program" "$@"
}

# replay OPTION... <TRACE
replay() {
	lifecycle --format-version 1 "$@" trace - >"$WORK/figures"
}

# has NAME REGEX
has() {
	assert_match "$(awk -v name="$1" '$1 == name { print $2 }' "$WORK/figures")" "^$2\$" "$1"
}

# The first snapshot goes, and with it the only copy of the second MiB that was there before.
counts_what_is_kept() {
	printf '%s\n' 'W 0 1024' 'W 0 256' 'S 0 0' 'W 256 256' 'S 0 0' 'W 512 256' 'D 768 256' \
		'W 2048 256' 'D 2048 256' >"$WORK/trace"
	replay --keep 2 <"$WORK/trace"
	has written_mib 8.000
	has kept_mib 6.000
	has space '1\.0..'
	replay --keep 1 <"$WORK/trace"
	has kept_mib 5.000
	has space '1\.0..'
}

counts_waste() {
	printf '%s\n' 'W 0 64' 'W 25600 64' | replay
	has space '4\...*'
	has requests_per_mib 4.000
}

lives() {
	lifecycle --size 8M --snapshots 10 --store 1G "$1" >"$WORK/figures"
	has written_mib "$2"
}

refuses() {
	assert_fails 2 "$2" replay <<<"$1"
}

ktap_test "a block is kept for as long as a snapshot holds it" counts_what_is_kept
ktap_test "clusters that are a quarter full take four times their data" counts_waste
ktap_test "random writes are read back" lives random 9.562
ktap_test "so are those of clones" lives clones 11.188
ktap_test "and of volumes whose snapshots rotate" lives ageing 70.250
ktap_test "a line of another kind is refused" refuses 'R 0 1' 'line 1 .* is not W, D or S'
ktap_test "so is a write past the volume" refuses 'W 524288 1' 'past the volume'
ktap_test "and a trace without writes" refuses 'S 0 0' 'no writes'
ktap_run
