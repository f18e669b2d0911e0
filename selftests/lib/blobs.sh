# SPDX-License-Identifier: GPL-2.0
# shellcheck shell=bash
# For functional tests: a store named tank, and short ways to look at it.
# It brings ktap.sh and devices.sh with it.
# shellcheck source=selftests/lib/ktap.sh
. "${BASH_SOURCE[0]%/*}/ktap.sh"
# shellcheck source=selftests/lib/devices.sh
. "$SELFTESTS/lib/devices.sh"

KIB=1024
MIB=$((1024 * KIB))
CLUSTER=$((64 * KIB))
export MIB
# What blobio says of a write to a read-only device. Which one depends on the kernel and the call.
# shellcheck disable=SC2034
READ_ONLY='Operation not permitted|Read-only file system|Bad file descriptor|Input/output error'

# tank_on DEVICE [FORMAT-OPTION]...: a store with small clusters, whose device is
# left in $TANK. When the case ends it is detached, and must pass the check.
tank_on() {
	TANK=$1
	defer blobctl check "$TANK"
	new_store tank "$TANK" --cluster-size $CLUSTER "${@:2}"
}

# new_tank [SIZE [FORMAT-OPTION]...]: the same on a new loop device.
# shellcheck disable=SC2120
new_tank() {
	local device

	device=$(new_device loop "${1:-64M}")
	tank_on "$device" "${@:2}"
}

# shellcheck disable=SC2120
reattach() {
	blobctl detach tank
	blobctl attach "$TANK" "$@"
}

# commands LINE...: run them in one process.
commands() {
	printf '%s\n' "$@" | blobctl batch -
}

# backing_file LOOP-DEVICE
backing_file() {
	echo "$(<"/sys/block/${1##*/}/loop/backing_file")"
}

# unit_of OFFSET TAG: the unit of the store's device that holds this block of blobio's.
unit_of() {
	local word=$(($2 << 40 ^ $1)) pattern='' i found

	for ((i = 0; i < 8; i++)); do
		printf -v pattern '%s\\x%02x' "$pattern" $((word >> 8 * i & 255))
	done
	found=$(LC_ALL=C grep -obUaP "$pattern" "$(backing_file "$TANK")" | cut -d: -f1)
	for i in $found; do
		((i % 4096)) || { echo $((i / 4096)) && return; }
	done
	fail "the block at $1 with tag $2 is not on the device"
}

# enlarge LOOP-DEVICE SIZE
enlarge() {
	truncate -s "$2" "$(backing_file "$1")"
	losetup --set-capacity "$1"
}

# io NAME STEP...: blobio on a blob of tank. A word @NAME goes on with another blob.
io() {
	local word name device steps=() listing
	local -A devices

	listing=$(blobctl list tank --noheadings --output name,device)
	while read -r name device; do
		devices[$name]=$device
	done <<<"$listing"
	for word in "${@:2}"; do
		if [[ $word == @* ]]; then
			steps+=(on "${devices[${word#@}]}")
		else
			steps+=("$word")
		fi
	done
	blobio "${devices[$1]}" "${steps[@]}"
}

# field STORE|BLOB KEY: one value of `info`, with sizes in bytes.
field() {
	local info

	info=$'\n'$(blobctl info --bytes "$1")
	[[ $info =~ $'\n'$2:\ +([^$'\n']*) ]] || fail "$1 has no field $2"
	echo "${BASH_REMATCH[1]}"
}

# assert_fields STORE|BLOB KEY=VALUE...
assert_fields() {
	local info pair

	info=$'\n'$(blobctl info --bytes "$1")
	for pair in "${@:2}"; do
		[[ $info =~ $'\n'${pair%%=*}:\ +([^$'\n']*) ]] || fail "$1 has no field ${pair%%=*}"
		assert_eq "${BASH_REMATCH[1]}" "${pair#*=}" "line ${BASH_LINENO[0]}: ${pair%%=*} of $1"
	done
}

# rows COMMAND...: a table of blobctl on one line, as "a:b c:d".
rows() {
	local table words joined=()

	table=$(blobctl "$@" --noheadings)
	while read -ra words; do
		((${#words[@]} == 0)) || joined+=("$(IFS=: && echo "${words[*]}")")
	done <<<"$table"
	echo "${joined[*]}"
}

# assert_list COLUMNS ROWS: tank's blobs, as `rows` prints them.
assert_list() {
	assert_eq "$(rows list tank --bytes --output "$1")" "$2" "line ${BASH_LINENO[0]}: $1"
}

# assert_used CLUSTERS: once every job has ended, tank has allocated just so many, rounded up.
assert_used() {
	blobctl wait tank
	assert_eq "$((($(field tank used) + CLUSTER - 1) / CLUSTER))" "$1" \
		"line ${BASH_LINENO[0]}: clusters in use"
}

# assert_used_bytes BYTES: the same, exactly.
assert_used_bytes() {
	blobctl wait tank
	assert_eq "$(field tank used)" "$1" "line ${BASH_LINENO[0]}: bytes in use"
}

# take_free_space NAME [BYTES-LEFT]: a new blob of tank takes every free block, or all but some.
take_free_space() {
	local cluster free

	cluster=$(field tank cluster_size)
	free=$(($(field tank free) - ${2:-0}))
	blobctl create "tank/$1" $((free / cluster * cluster)) --thick
	((free % cluster)) || return 0
	blobctl create "tank/$1-tail" "$cluster"
	io "$1-tail" write 0 $((free % cluster)) 1 flush
}

# background COMMAND...: start it, with its process id in $STARTED and its
# standard output in $OUTPUT. It does not outlive the case.
background() {
	OUTPUT=$(mktemp -p "$WORK")
	"$@" >"$OUTPUT" &
	STARTED=$!
	defer end_process $STARTED
}

end_process() {
	! kill "$1" 2>/dev/null || await process_has_ended "$1"
}

process_has_ended() {
	local stat

	! { read -r stat <"/proc/$1/stat"; } 2>/dev/null || [[ $stat == *") Z "* ]]
}

# start_load DEVICE STEP...: a step of blobio that runs until stop_loads.
start_load() {
	background blobio "$@"
	LOADS+=("$STARTED")
	await load_has_begun
}

load_has_begun() {
	[[ -s $OUTPUT ]] || { process_has_ended "$STARTED" && fail "the load ended at once"; }
}

# Fails if one of them saw an error or wrong data.
stop_loads() {
	local load

	kill "${LOADS[@]}"
	for load in "${LOADS[@]}"; do
		wait "$load"
	done
	LOADS=()
}

# start_monitor [OPTION]...: from its return, tank's events go to $EVENTS.
# shellcheck disable=SC2120
start_monitor() {
	background blobctl monitor tank "$@"
	EVENTS=$OUTPUT
	await monitor_hears
}

monitor_hears() {
	blobctl set tank "type=probe$RANDOM" && [[ -s $EVENTS ]]
}

# assert_standing REGEX: what a monitor that starts now says first of tank, without the times.
assert_standing() {
	assert_match "$(blobctl monitor tank --once | cut -d' ' -f2-)" "^$1\$" \
		"line ${BASH_LINENO[0]}: standing trouble"
}

# assert_metric SAMPLE...: each is a regex for a whole line, without "blobstore_".
assert_metric() {
	local metrics sample

	metrics=$(blobctl metrics tank)
	for sample; do
		grep -Eqx "blobstore_${sample//\{/\\\{}" <<<"$metrics" || fail "no metric $sample"
	done
}

# mark_log: from here on, `logged REGEX` looks in the kernel's log, and prints what it finds.
mark_log() {
	LOG_MARK="mark $BASHPID $RANDOM"
	echo "$LOG_MARK" >/dev/kmsg
}

logged() {
	dmesg --notime | sed -n "/^$LOG_MARK\$/,\$s/^blobstore: //p" | grep -E -- "$1"
}

# await_event REGEX
await_event() {
	await grep -Eq -- "$1" "$EVENTS"
}
