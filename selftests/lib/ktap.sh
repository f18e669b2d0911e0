# SPDX-License-Identifier: GPL-2.0
# shellcheck shell=bash
# KTAP for shell tests. A test file registers cases with ktap_test, then calls
# ktap_run. Each case runs in a subshell, where any failed command fails it,
# even one within $(...) or <(...) whose exit code bash would drop.

set -Eeuo pipefail
shopt -s inherit_errexit

KSFT_SKIP=4
SELFTESTS=$(cd "${BASH_SOURCE[0]%/*}/.." && pwd)
TOP=${SELFTESTS%/*}
# Samples that other programs made, if they lie beside the checkout. Cases skip without them.
# shellcheck disable=SC2034
SHARED=${BLOBSTORE_SHARED:-$TOP/../shared}
# Programs come from an installed suite, else from the checkout, else from the system.
PATH=$SELFTESTS/bin:$TOP/build/bin:$PATH:/usr/sbin:/sbin

ktap_root=$(mktemp -d)
ktap_names=()
ktap_commands=()
# Scratch space of the running case, or of the file outside any case.
WORK=$ktap_root

# note TEXT: a diagnostic that is shown even when the case passes.
note() {
	echo "# $*" >&"$ktap_out"
}

fail() {
	echo "failed: $*" >&2
	# This reaches ktap_on_error unless a caller is prepared for the failure.
	ktap_explained=1
	false
	exit 1
}

# skip REASON: end the case, or outside a case the whole file. Works within $(...).
skip() {
	echo "$*" >"$WORK/.skip"
	exit $KSFT_SKIP
}

# defer COMMAND...: run it when the case (or file) ends, last first. Works within
# $(...). A deferred command that fails also fails the case.
defer() {
	echo "${*@Q}" >>"$WORK/.deferred"
}

# require PROGRAM...: skip unless they are all installed.
require() {
	local program

	for program; do
		command -v "$program" >/dev/null || skip "$program is not installed"
	done
}

# require_guest: skip where the case could harm a real machine.
require_guest() {
	[[ ${BLOBSTORE_GUEST-} ]] || skip "runs only in a throwaway guest"
}

soaking() {
	[[ ${BLOBSTORE_SOAK-} == 1 ]]
}

# scale USUAL SOAK: print the one that applies.
scale() {
	if soaking; then echo "$2"; else echo "$1"; fi
}

# assert_eq ACTUAL EXPECTED [WHAT]
assert_eq() {
	ktap_check_lost
	[[ $1 == "$2" ]] || fail "${3:-line ${BASH_LINENO[0]}}: got '$1', expected '$2'"
}

# assert_match TEXT REGEX [WHAT]
assert_match() {
	ktap_check_lost
	[[ $1 =~ $2 ]] || fail "${3:-line ${BASH_LINENO[0]}}: '$1' does not match '$2'"
}

# assert_no_match TEXT REGEX [WHAT]
assert_no_match() {
	ktap_check_lost
	[[ ! $1 =~ $2 ]] || fail "${3:-line ${BASH_LINENO[0]}}: '$1' matches '$2'"
}

# assert_fails CODE[|CODE] REGEX COMMAND...: it exits with such a code and prints a match.
assert_fails() {
	local code=$1 regex=$2 output status=0

	shift 2
	output=$("$@" 2>&1) || status=$?
	((status)) || fail "'$*' succeeded: $output"
	[[ $status =~ ^($code)$ ]] || fail "'$*' exited $status, not $code: $output"
	[[ $output =~ $regex ]] || fail "'$*' said '$output', which does not match '$regex'"
}

# await COMMAND...: poll until it succeeds. The limit only tells a hang from a slow machine.
await() {
	local deadline=$((SECONDS + 180))

	until "$@"; do
		((SECONDS < deadline)) || fail "gave up waiting for: $*"
		sleep 0.2
	done
}

# ktap_test DESCRIPTION COMMAND...: register a case, if it matches BLOBSTORE_CASE.
ktap_test() {
	[[ $1 =~ ${BLOBSTORE_CASE:-.} ]] || return 0
	ktap_names+=("$1")
	shift
	ktap_commands+=("${*@Q}")
}

# ktap_watch FILE: report failed commands, and list in FILE those of substitutions.
ktap_watch() {
	ktap_lost=$1 ktap_level=$BASH_SUBSHELL
	set -Eeuo pipefail
	shopt -s inherit_errexit
	trap 'ktap_on_error $? "${BASH_SOURCE[0]-}:$LINENO" "$BASH_COMMAND"' ERR
}

# A substitution is a subshell that writes to a pipe. Its reader may leave early.
ktap_on_error() {
	local text="${2##*/}: exit $1: $3" sigpipe=141

	if [[ ${ktap_explained-} ]]; then text="see above"; else echo "$text" >&2; fi
	if ((BASH_SUBSHELL > ktap_level && $1 != sigpipe)) && [[ -p /dev/stdout ]]; then
		echo "$text" >>"$ktap_lost"
	fi
}

ktap_check_lost() {
	[[ ! -e ${ktap_lost-} ]] || fail "a substituted command failed: $(<"$ktap_lost")"
}

ktap_run_deferred() {
	local commands=() i status=0

	[[ ! -e $WORK/.deferred ]] || mapfile -t commands <"$WORK/.deferred"
	for ((i = ${#commands[@]} - 1; i >= 0; i--)); do
		(eval "${commands[i]}") && continue
		echo "clean-up failed: ${commands[i]}"
		status=1
	done
	return $status
}

# A case stops at its first failure, so its last lines name that. run-tests repeats them.
ktap_show_cause() {
	tail -n 4 "$WORK/.log" | awk '{ print "# cause: " $0 }'
}

# Run case $1 and leave pass, fail or skip in ktap_result.
ktap_run_case() {
	local WORK=$ktap_root/$1 status

	mkdir "$WORK"
	[[ -z ${BLOBSTORE_GUEST-} ]] || echo "ktap: ${ktap_names[$1]}" >/dev/kmsg
	# Within a condition the subshell would ignore set -e, so its status is read afterwards.
	set +e
	(
		ktap_watch "$WORK/.lost"
		eval "${ktap_commands[$1]}"
		ktap_check_lost
	) >"$WORK/.log" 2>&1 </dev/null
	status=$?
	set -e
	ktap_result=fail
	((status)) || ktap_result=pass
	if ((status == KSFT_SKIP)) && [[ -e $WORK/.skip ]]; then
		ktap_result=skip
		ktap_reason=$(<"$WORK/.skip")
	fi
	[[ $ktap_result != fail ]] || ktap_show_cause
	if ! ktap_run_deferred >>"$WORK/.log" 2>&1 && [[ $ktap_result != fail ]]; then
		ktap_result=fail
		ktap_show_cause
	fi
	if [[ $ktap_result == fail || ${BLOBSTORE_VERBOSE-} ]]; then
		tail -n 100 "$WORK/.log" | awk '{ print "# " $0 }'
	fi
	rm -rf --one-file-system "$WORK" || ktap_result=fail
}

# A file's last command. Returns what kselftest expects: 0, 1 if any case failed, 4 if all skipped.
ktap_run() {
	local ktap_index ktap_result ktap_reason ktap_line ktap_status=$KSFT_SKIP

	((${#ktap_names[@]})) || skip "no case is selected"
	ktap_planned=1
	echo "1..${#ktap_names[@]}"
	for ktap_index in "${!ktap_names[@]}"; do
		ktap_run_case "$ktap_index"
		ktap_line="ok $((ktap_index + 1)) ${ktap_names[ktap_index]}"
		case $ktap_result in
		pass)
			echo "$ktap_line"
			((ktap_status == 1)) || ktap_status=0
			;;
		skip) echo "$ktap_line # SKIP $ktap_reason" ;;
		fail)
			echo "not $ktap_line"
			ktap_status=1
			;;
		esac
	done
	return $ktap_status
}

ktap_exit() {
	local status=$?

	# After a signal, the running case has its own things to undo.
	[[ $WORK == "$ktap_root" ]] || ktap_run_deferred || status=1
	WORK=$ktap_root
	if [[ -z ${ktap_planned-} ]]; then
		if ((status == KSFT_SKIP)) && [[ -e $WORK/.skip ]]; then
			echo "1..0 # SKIP $(<"$WORK/.skip")"
		else
			echo "Bail out! exit $status before any case ran"
			status=1
		fi
	fi
	ktap_run_deferred || status=1
	rm -rf --one-file-system "$ktap_root"
	exit $status
}

exec {ktap_out}>&1
trap ktap_exit EXIT
trap 'exit 1' INT TERM
echo "KTAP version 1"
