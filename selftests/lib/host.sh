# SPDX-License-Identifier: GPL-2.0
# shellcheck shell=bash
# For tests that run on the host and start guests. Source it after ktap.sh.

# guest [OPTION]... COMMAND: selftests/guest/run, with $WORK writable at the same path.
guest() {
	"$SELFTESTS/guest/run" --no-build --exchange "$WORK" --log "$WORK/kernel.log" "$@"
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
		echo 'set -Eeuo pipefail; shopt -s inherit_errexit; ktap_out=2'
		echo "trap 'echo \"guest: exit \$?: \$BASH_COMMAND\" >&2' ERR"
		echo "${*@Q}"
	} >"$WORK/in-guest.sh"
	guest "${options[@]}" bash "$WORK/in-guest.sh"
}
