#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# Checksummed blobs: what they catch, and how they write.
# shellcheck source=selftests/lib/blobs.sh
. "$(dirname "$0")/../lib/blobs.sh"
# shellcheck source=selftests/lib/watch.sh
. "$SELFTESTS/lib/watch.sh"

CACHE_PAGES=/sys/module/blobstore/parameters/checksum_cache_pages

# put_unit UNIT: replace its start with standard input, behind the module's back.
put_unit() {
	dd of="$(backing_file "$TANK")" bs=4096 seek="$1" conv=notrunc status=none
}

get_unit() {
	dd if="$(backing_file "$TANK")" bs=4096 skip="$1" count=1 status=none
}

# flip OFFSET TAG: change one bit of that block.
flip() {
	local unit

	unit=$(unit_of "$@")
	printf '\1' | put_unit "$unit"
}

fails_io() {
	assert_fails 1 'Input/output error' io "$@"
}

# assert_damage STORE|BLOB ROWS
assert_damage() {
	local status=0 table

	table=$(blobctl scrub "$1" --noheadings --bytes) || status=$?
	assert_eq "$status" 7 "the exit code of scrub"
	assert_eq "$(tr -s ' \n' ' ' <<<"$table")" "$2 " "line ${BASH_LINENO[0]}: damage"
}

flipped_bit() {
	local device

	new_tank 16M
	device=$(blobctl create tank/a 1M --checksum)
	io a write 0 128K 1 flush
	blobctl scrub tank
	flip 8192 1
	start_monitor
	fails_io a expect 8K 4K 1
	await_event 'checksum-mismatch.*tank/a.*8192'
	assert_eq "$(counter checksum_errors)" 1
	assert_eq "$(odd-buffers merged "$device")" ..X.............
	fails_io a expect 9K 512 1
	fails_io a expect 0 128K 1
	fails_io a write 9K 512 2
	assert_damage tank "tank/a 8192 4096"
	io a expect 0 8K 1 expect 12K 116K 1 write 8K 4K 2 expect 8K 4K 2
	reattach
	io a expect 8K 4K 2
	blobctl scrub tank/a
}

lost_and_misdirected() {
	local first second

	new_tank 16M
	blobctl create tank/a 1M --checksum
	io a write 0 32K 1 flush
	first=$(unit_of 0 1)
	get_unit "$first" >"$WORK/old"
	io a write 0 4K 2
	reattach
	put_unit "$first" <"$WORK/old"
	second=$((first + 4))
	get_unit "$second" | put_unit $((second + 1))
	head -c 4096 /dev/zero | put_unit $((second + 2))
	fails_io a expect 0 4K 1
	assert_damage tank/a "tank/a 0 4096 tank/a 20480 8192"
	reattach --read-only
	assert_damage tank "tank/a 0 4096 tank/a 20480 8192"
}

# The block at 128K is alone in its cluster and reads as zeros, which a copy would leave out.
copies_stay_damaged() {
	local name unit rows=()

	new_tank 16M
	blobctl create tank/a 256K --checksum
	io a write 0 128K 1 write 128K 4K 1 flush
	commands 'snapshot tank/a tank/s' 'clone tank/s tank/b' 'clone tank/s tank/c' \
		'clone tank/s tank/d'
	flip 8192 1
	unit=$(unit_of 131072 1)
	head -c 4096 /dev/zero | put_unit "$unit"
	io a write 0 4K 2 @d write 8K 4K 3 discard 128K 4K
	for name in a b c s; do
		rows+=("tank/$name 8192 4096 tank/$name 131072 4096")
	done
	assert_damage tank/s "${rows[*]}"
	commands 'inflate tank/b' 'flatten tank/c' 'delete tank/d tank/s' 'wait tank'
	assert_damage tank "${rows[*]:0:3}"
	io a expect 0 4K 2 expect 12K 116K 1 @b expect 12K 116K 1 @c expect 0 8K 1
}

# The damage lies past what a slow scrub reads before the snapshot.
snapshot_during_scrub() {
	local status=0

	new_tank 16M
	blobctl create tank/a 1M --checksum
	io a write 0 128K 1 flush
	flip 126976 1
	background blobctl scrub tank --rate 32K
	await scrub_has_begun
	blobctl snapshot tank/a tank/s
	wait "$STARTED" || status=$?
	assert_eq "$status" 7 "the exit code of scrub"
}

scrub_has_begun() {
	[[ $(blobctl jobs tank) == *scrub* ]] || process_has_ended "$STARTED"
}

table_is_mended() {
	local offset

	require jq
	new_tank 16M
	blobctl create tank/a 1M --checksum
	io a write 0 64K 1
	reattach
	io a expect 0 64K 1
	offset=$(blobctl dump --json "$(backing_file "$TANK")" |
		jq '.regions[] | select(.kind == "checksum_table").offset')
	head -c $CLUSTER /dev/zero | put_unit $((offset / 4096))
	blobctl scrub tank
	reattach
	io a expect 0 64K 1
}

# three_ways VERSION KIB-USED
three_ways() {
	new_tank 32M --cluster-size 1M --format-version "$1"
	blobctl create tank/a 2M --checksum
	io a write 0 1M 1 write 1028K 4K 1 write 1033K 512 1 write 0 1M 2 flush
	assert_eq "$(counter deferred_bytes)" 0
	assert_used_bytes $(($2 * KIB))
	io a write 4K 4K 3 write 9K 512 3 expect 4K 4K 3 expect 8K 1K 2 expect 9K 512 3
	assert_eq "$(counter deferred_bytes)" 8192
}

# cut_power [ATTACH-OPTION]...: a copy of an attached store is one that has lost power.
cut_power() {
	local copy

	cp "$(backing_file "$TANK")" "$WORK/crashed"
	blobctl detach tank
	copy=$(new_device loop 16M)
	dd if="$WORK/crashed" of="$copy" bs=1M conv=fsync,sparse status=none
	blobctl attach "$copy" "$@"
}

read_only_replay() {
	new_tank 16M
	blobctl create tank/a 1M --checksum
	io a write 0 64K 1 write 4K 8K 2 flush
	cut_power --read-only
	io a expect 0 4K 1 expect 4K 8K 2 expect 5K 512 2
	blobctl scrub tank
}

uncommitted_discard() {
	new_tank 16M
	blobctl create tank/a 1M --checksum
	io a write 0 64K 1 flush discard 4K 4K write 4K 4K 2
	cut_power --read-only
	blobctl scrub tank
}

discarded_deferred_block() {
	new_tank 16M
	blobctl create tank/a 1M --checksum
	io a write 0 64K 1 write 4K 4K 2 discard 4K 4K flush write 4K 4K 3 expect 4K 4K 3
	reattach
	io a expect 4K 4K 3
}

freed_deferred_block() {
	local free

	new_tank 4M
	commands 'create tank/a 1M --checksum' 'create tank/plain 4M'
	free=$(field tank free)
	io a write 0 64K 1 write 4K 4K 2 discard 0 64K
	blobctl wait tank
	io plain write 0 "$free" 3
	reattach
	io plain expect 0 "$free" 3
}

full_store() {
	local i

	new_tank 8M --metadata-pages 32
	commands 'create tank/a 1M --checksum' 'create tank/filler 16M --checksum'
	io a write 0 1M 1
	assert_fails 1 'No space' io filler write 0 16M 1
	for ((i = 0; i < 32; i++)); do echo "create tank/b$i 1M"; done >"$WORK/creates"
	assert_fails 6 'metadata pages' blobctl batch "$WORK/creates"
	io a write 0 1M 2 write 0 1M 3 write 4K 4K 4 write 9K 512 4 flush
	reattach
	io a expect 4K 4K 4 expect 9K 512 4 expect 12K 1012K 3
}

buffers() {
	local device

	new_tank 32M
	device=$(blobctl create tank/a 4M --checksum)
	odd-buffers restless "$device"
	odd-buffers pieces "$device"
	reattach
	blobctl scrub tank
}

set_cache() {
	echo "$1" >$CACHE_PAGES
}

small_cache_and_growth() {
	local before

	defer set_cache "$(<$CACHE_PAGES)"
	set_cache 1
	new_tank 8M --cluster-size 8K
	blobctl create tank/a 16M --checksum
	io a write 0 4M 1
	enlarge "$TANK" 24M
	blobctl grow tank
	io a write 4M 8M 1
	reattach
	io a expect 0 12M 1
	before=$(counter checksum_cache_misses)
	io a expect 0 12M 1
	(($(counter checksum_cache_misses) >= before + 5)) || fail "the cache kept more than a page"
}

lineage_and_space() {
	local clusters device

	new_tank 16M
	clusters=$(field tank data_clusters)
	assert_fails 6 'free data clusters' blobctl create tank/huge 1G --thick --checksum
	assert_fields tank "data_clusters=$clusters"
	commands 'create tank/plain 1M' 'snapshot tank/plain tank/p' \
		'create tank/a 1M --checksum' 'snapshot tank/a tank/s' 'clone tank/s tank/c'
	assert_fields tank "data_clusters=$((clusters - 1))"
	assert_eq "$(field tank/c checksum)" "$(field tank/a checksum)"
	assert_fails 1 'has no checksums' blobctl clone tank/p tank/x --checksum
	assert_fails 1 'has no checksums' blobctl rollback tank/a tank/p
	assert_fails 1 'has checksums' blobctl set-parent tank/plain tank/s
	assert_fails 1 'has no checksums' blobctl scrub tank/plain
	assert_fails 1 'no checksums' blobctl set tank compat=spdk
	commands 'delete tank/a tank/s tank/c' 'wait tank'
	assert_fields tank "data_clusters=$clusters" "free_clusters=$clusters"

	device=$(new_device loop 16M)
	new_store other "$device" --compat spdk --cluster-size 64K
	assert_fails 1 'no checksums' blobctl create other/a 1M --checksum
}

ktap_test "a flipped bit fails one read, until the block is overwritten" flipped_bit
ktap_test "lost and misdirected writes are caught" lost_and_misdirected
ktap_test "damage shows in every blob that sees it, and in every copy" copies_stay_damaged
ktap_test "a snapshot hides nothing from a running scrub" snapshot_during_scrub
ktap_test "a scrub mends the table from the cache" table_is_mended
ktap_test "only small overwrites are deferred" three_ways 2 1032
ktap_test "only small overwrites are deferred in format 1" three_ways 1 2048
ktap_test "a read-only attach sees deferred writes" read_only_replay
ktap_test "a block is not reused before its discard commits" uncommitted_discard
ktap_test "a deferred block does not outlive its discard" discarded_deferred_block
ktap_test "a deferred block does not land on its cluster's next owner" freed_deferred_block
ktap_test "overwrites need neither clusters nor pages" full_store
ktap_test "buffers that change or are scattered raise no alarm" buffers
ktap_test "the table is paged, and grows with the store" small_cache_and_growth
ktap_test "a chain has checksums throughout, and the table goes with the last" lineage_and_space
ktap_run
