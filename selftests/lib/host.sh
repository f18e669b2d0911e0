# SPDX-License-Identifier: GPL-2.0
# shellcheck shell=bash
# For tests that run on the host and start guests. Source it after ktap.sh.

# guest [OPTION]... COMMAND: selftests/guest/run, with $WORK writable at the same path.
# As in run-tests, it has one CPU unless it asks for more, or this is a soak.
guest() {
	local options=(--no-build --exchange "$WORK" --log "$WORK/kernel.log")

	soaking || options+=(--cpus 1)
	"$SELFTESTS/guest/run" "${options[@]}" "$@"
}

# in_guest [OPTION]... -- FUNCTION [ARGUMENT]...: run a function of this file in a guest.
# It has this file's other functions, $WORK, $TOP and the assertions, but not defer.
in_guest() {
	local options=()

	while [[ $1 != -- ]]; do
		options+=("$1")
		shift
	done
	shift
	{
		declare -p WORK TOP SELFTESTS KSFT_SKIP
		declare -f
		echo "ktap_out=2; ktap_watch /run/lost; ${*@Q}; ktap_check_lost"
	} >"$WORK/in-guest.sh"
	guest "${options[@]}" bash "$WORK/in-guest.sh"
}
