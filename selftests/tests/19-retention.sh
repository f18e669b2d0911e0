#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# kernels: any
# prune and the schedule, on stores. The calendar and the file have unit tests.
# shellcheck source=selftests/lib/blobs.sh
. "$(dirname "$0")/../lib/blobs.sh"

# It sets the clock.
require_guest
export TZ=UTC0

# at TIME LINE...: run these commands then.
at() {
	date -s "$1" >/dev/null
	commands "${@:2}"
}

# verdicts COMMAND...: the table of a plan on one line, as "keep:a:daily delete:b".
verdicts() {
	blobctl "$@" >"$WORK/plan"
	read_verdicts "$WORK/plan"
}

read_verdicts() {
	local action name reasons all=()

	while read -r action _ name _ reasons; do
		[[ $action != @(take|keep|delete) ]] || all+=("$action:${name%????Z}:${reasons%-}")
	done <"$1"
	echo "${all[*]%:}"
}

rules_keep_and_the_dry_run_is_exact() {
	local used

	new_tank
	at '2030-03-01 10:00' 'create tank/a 1M' 'create tank/b 1M' 'snapshot tank/b b1'
	io a write 0 64K 1
	commands 'snapshot tank/a a1' 'snapshot tank/a a2' 'clone tank/a1 c' 'snapshot tank/c c1'
	io a write 0 64K 2 write 64K 32K 2
	at '2030-03-02 10:00' 'snapshot tank/a a3' 'snapshot tank/a a4'
	io a write 64K 20K 3
	at '2030-03-02 23:30' 'snapshot tank/a a5'
	at '2030-03-03 10:00' 'snapshot tank/a a6' 'rename tank/a z'

	assert_eq "$(TZ=CET-1 verdicts prune tank/z --keep-daily 2 --dry-run)" \
		"delete:a1 delete:a2 delete:a3 keep:a4:daily delete:a5 keep:a6:daily"
	blobctl prune tank/z --keep-daily 2 --keep-last 1 --dry-run --json >"$WORK/json"
	assert_eq "$(jq -c '[.freed, [.deleted[].name], [.kept[].reasons]]' "$WORK/json")" \
		"[$((20 * KIB)),"'["a1","a2","a3","a4"],[["daily"],["last","daily"]]]'
	used=$(field tank used)
	assert_eq "$(verdicts prune tank/z "$(blobctl path tank/z)" --keep-daily 2)" \
		"delete:a1 delete:a2 delete:a3 delete:a4 keep:a5:daily keep:a6:daily"
	assert_used_bytes $((used - 20 * KIB))
	assert_list name "a5 a6 b b1 c c1 z"
	io c expect 0 64K 1 @a5 expect 0 64K 2 expect 64K 20K 3 expect 84K 12K 2
}

some_snapshots_are_spared() {
	local device

	new_tank
	at 2040-01-01 'create tank/a 1M' 'snapshot tank/a n-future'
	at 2030-01-01 'snapshot tank/a n-held' 'hold tank/n-held backup' 'snapshot tank/a n-open' \
		'snapshot tank/a n-old' 'snapshot tank/a n-new' 'snapshot tank/a other'
	device=$(blobctl path tank/n-open)
	assert_fails 3 tank/absent blobctl prune tank/a tank/absent --keep-last 1
	assert_fails 2 'is a snapshot.* name tank/a' blobctl prune tank/n-old --keep-last 1
	assert_eq "$(verdicts prune tank/a --keep-last 1 --prefix n- <"$device")" \
		"keep:n-held:held keep:n-open:open delete:n-old keep:n-new:last keep:n-future:future"
	assert_list name "a n-future n-held n-new n-open other"
}

# prune reads the time zone between listing and deleting. From a pipe, that takes as long as we like.
others_act_meanwhile() {
	local i lines=('create tank/a 1M' 'set tank/a hidden=on')

	new_tank 256M
	for ((i = 1; i <= 262; i++)); do
		lines+=("snapshot tank/a s$i")
	done
	commands "${lines[@]}" 'snapshot tank/a newest'
	mkfifo "$WORK/zone"
	background env TZ="$WORK/zone" blobctl prune tank/a --keep-daily 1 --json
	commands 'hold tank/s257 late' 'rename tank/s259 kept' 'create tank/s259 1M' \
		'delete tank/s261' 3>"$WORK/zone"
	wait "$STARTED"
	assert_eq "$(jq -c '[(.deleted | length), (.kept[] | .name, .reasons[])]' "$OUTPUT")" \
		'[259,"s257","held","s259","changed","s261","changed","newest","daily"]'
	assert_list name "a kept newest s257 s259"
}

# run_at TIME [OPTION]...
run_at() {
	date -s "$1" >/dev/null
	verdicts schedule run "$WORK/conf" "${@:2}"
}

schedule_takes_once_a_period() {
	local first second lookalike=a-auto-20200101T000000Z

	new_tank 64M "$@"
	printf '%s\n' '[vm]' 'volumes = tank/a tank/b' 'take = hourly' 'keep-last = 2' \
		'[other]' 'volumes = tank/c' 'take = daily' 'keep-daily = 1' >"$WORK/conf"
	at '2030-01-01 10:00' 'create tank/a 1M' 'create tank/b 1M' 'create tank/c 1M' \
		"snapshot tank/a $lookalike" 'snapshot tank/c manual'
	blobctl schedule run "$WORK/conf" >/dev/null &
	blobctl schedule run "$WORK/conf" >/dev/null
	wait $!
	assert_eq "$(run_at '2030-01-01 10:58')" ""
	assert_eq "$(run_at '2030-01-01 11:00')" \
		"take:a-auto-20300101T11:last take:b-auto-20300101T11:last"

	first=$(run_at '2031-06-01 09:00' --dry-run)
	assert_eq "$(grep -c '^delete' "$WORK/plan")" 3
	second=$(run_at '2031-06-01 09:00')
	assert_eq "$second" "delete:a-auto-20300101T10 take:a-auto-20310601T09:last \
delete:b-auto-20300101T10 take:b-auto-20310601T09:last \
delete:c-auto-20300101T10 take:c-auto-20310601T09:daily"
	assert_eq "${first//keep:?-auto-20300101T11:last /}" "$second" "the dry run"
	assert_match "$(rows list tank -o name)" \
		"^a $lookalike (a-auto-[^ ]* ){2}b (b-auto-[^ ]* ){2}c c-auto-[^ ]* manual$"
}

schedule_goes_on_after_failures() {
	local before

	new_tank 16M
	printf '[%s]\nvolumes = %s\ntake = daily\nkeep-last = 1\n' away pond/a \
		refused 'tank/a tank/full' partly 'tank/gone tank/b' >"$WORK/conf"
	at 2030-01-01 'create tank/a 1M' 'create tank/b 1M' 'create tank/full 1M' \
		'create tank/gone 1M' 'set tank/full reservation=1M'
	assert_fails 3 'conf: line 2: pond/a: no attached store' blobctl schedule run "$WORK/conf"
	io full write 0 1M 1 flush
	take_free_space filler $((128 * KIB))
	at 2030-01-02 'delete tank/gone'
	assert_fails 3 'line 2: pond/a.*line 6: .*reserv.*line 10: tank/gone' \
		blobctl schedule run "$WORK/conf"
	before=$(rows list tank -o name)
	assert_match "$before" \
		'^a a-auto-20300101[^ ]* b b-auto-20300102[^ ]* .*full-auto-20300101[^ ]* gone-auto[^ ]*$'

	date -s 2030-01-03 >/dev/null
	printf '[last]\nkeep-last = -1\n' >>"$WORK/conf"
	assert_fails 2 'line 14: keep-last' blobctl schedule run "$WORK/conf"
	assert_list name "$before"
}

ktap_test "the rules keep, and a dry run is exact" rules_keep_and_the_dry_run_is_exact
ktap_test "held, open, future and unmatched snapshots stay" some_snapshots_are_spared
ktap_test "a hold or a rename during a long prune spares just that snapshot" others_act_meanwhile
ktap_test "the schedule takes once a period, and prunes only its own" schedule_takes_once_a_period
if soaking; then
	ktap_test "it does so in format 1" schedule_takes_once_a_period --format-version 1
	ktap_test "it does so in SPDK's layout" schedule_takes_once_a_period --compat spdk
fi
ktap_test "the schedule goes on after failures, but not with a bad rule" \
	schedule_goes_on_after_failures
ktap_run
