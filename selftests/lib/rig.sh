# SPDX-License-Identifier: GPL-2.0
# shellcheck shell=bash
# For tests that run blobrig. Source it after devices.sh.

# rig COMMAND [OPTION]...: run it, and show its counts. BLOBSTORE_SEED chooses another run.
rig() {
	local output status=0

	output=$(blobrig --seed "${BLOBSTORE_SEED:-1}" "$@" 2>&1) || status=$?
	((status == 0)) || fail "blobrig $*"$'\n'"$output"
	note "$output"
}

# need_modules MODULE...
need_modules() {
	modprobe -q -a "$@" || skip "the kernel lacks one of: $*"
}

# racing STORE COMMAND...: run the command while verified I/O and snapshots go on.
racing() {
	local racer status=0

	start_race "$1"
	"${@:2}"
	kill "$racer" || fail "the I/O ended early: $(<"$WORK/race")"
	wait "$racer" || status=$?
	((status == 0)) || fail "$(<"$WORK/race")"
	note "$(<"$WORK/race")"
}

# start_race STORE: return once the I/O has begun, with its process id in $racer.
start_race() {
	blobrig race "$1" --seed "${BLOBSTORE_SEED:-1}" --count 1M >"$WORK/race" 2>&1 &
	racer=$!
	defer stop_race "$racer"
	await race_has_begun "$1"
}

race_has_begun() {
	kill -0 "$racer" || fail "$(<"$WORK/race")"
	[[ $(blobctl list "$1") =~ race[0-9] ]]
}

stop_race() {
	kill -KILL "$1" 2>/dev/null || return 0
	await test ! -e "/proc/$1/fd/0"
}
