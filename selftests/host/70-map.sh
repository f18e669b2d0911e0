#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# blobctl map, which needs neither root nor the module.
# kernels: any
# shellcheck source=selftests/lib/ktap.sh
. "$(dirname "$0")/../lib/ktap.sh"

SAMPLES=$SHARED/blobmap

# Takes the Go library's file apart, checks the values, and packs them again.
sample_is_reproduced() {
	local file=$SAMPLES/$1.blobmap facts=$SAMPLES/$1.json first count key sum i inputs=()

	[[ -e $file ]] || skip "$SAMPLES is absent"
	first=$(jq -r .first_key "$facts")
	count=$(jq -r .count "$facts")
	blobctl map verify "$file"
	assert_eq "$(blobctl map info "$file" --json | jq .count)" "$count"
	for ((i = 0; i < count; i++)); do
		printf -v key %u $((first + i))
		blobctl map get "$file" "$key" >"$WORK/$key"
		inputs+=("$WORK/$key")
	done
	jq -r '.sha256 | to_entries[] | "\(.key) \(.value)"' "$facts" | while read -r key sum; do
		assert_eq "$(sha256sum <"$WORK/$key")" "$sum  -" "value $key"
	done
	blobctl map pack "$WORK/again" --first-key "$first" "${inputs[@]}"
	cmp "$file" "$WORK/again"
}

keys_reach_the_top() {
	local top=18446744073709551615

	cd "$WORK"
	echo last >value
	blobctl map pack map --first-key 18446744073709551614 /dev/null value
	assert_eq "$(blobctl map get map $top)" last
	assert_eq "$(blobctl map get map 18446744073709551614 | wc -c)" 0
	assert_match "$(blobctl map info map --json)" "\"last_key\": ?$top"
	assert_fails 3 "no key 0" blobctl map get map 0
	assert_fails 2 key blobctl map get map 18446744073709551616
	assert_fails 2 "2\^64" blobctl map pack map --first-key $top value value
}

pipes_work_at_both_ends() {
	cd "$WORK"
	head -c 3000000 /dev/urandom >big
	echo small >small
	blobctl map pack files big small big
	cp big copy
	blobctl map pack - <(cat big) small - <copy | cmp - files
}

a_failed_pack_keeps_the_old_file() {
	cd "$WORK"
	echo old >value
	blobctl map pack map value
	assert_fails 3 missing blobctl map pack map value missing
	assert_fails 2 "not a file" blobctl map pack map .
	assert_fails 6 "No space" blobctl map pack /dev/full value
	assert_eq "$(blobctl map get map 0)" old
	assert_eq "$(echo *)" "map value"
}

is_refused() {
	assert_fails 7 "$2" blobctl map verify "$1"
	assert_fails 7 "$2" blobctl map info "$1"
	assert_fails 7 "$2" blobctl map get "$1" 0
}

bad_files_get_their_cause() {
	cd "$WORK"
	echo some value >value
	blobctl map pack map value value
	: >empty
	is_refused empty "too short"
	head -c -1 map >short
	is_refused short truncated
	cat map value >long
	is_refused long longer
	is_refused "$BASH" "not a blobmap"
	sed s/some/sane/ map >changed
	is_refused changed hash
	assert_eq "$(blobctl map get changed 0 --no-verify)" "sane value"
	assert_fails 3 nowhere blobctl map verify nowhere
}

values_lie_past_4_gib() {
	cd "$WORK"
	truncate -s 4097M hole
	echo beyond >value
	blobctl map pack - hole value | dd of=map bs=1M conv=sparse iflag=fullblock status=none
	assert_eq "$(blobctl map get map 1)" beyond
	assert_eq "$(blobctl map info map --no-verify --json | jq .data_size)" $(((4097 << 20) + 7))
}

for sample in one mixed many; do
	ktap_test "the Go library's '$sample' is reproduced" sample_is_reproduced $sample
done
ktap_test "keys reach 2^64 - 1" keys_reach_the_top
ktap_test "pipes work at both ends" pipes_work_at_both_ends
ktap_test "a failed pack keeps the old file" a_failed_pack_keeps_the_old_file
ktap_test "bad files get exit code 7 and their cause" bad_files_get_their_cause
ktap_test "values lie past 4 GiB" values_lie_past_4_gib
ktap_run
