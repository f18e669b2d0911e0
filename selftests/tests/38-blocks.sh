#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# What space and merges cost: format 2 at the default geometry, and merges in every layout.
# shellcheck source=selftests/lib/blobs.sh
. "$(dirname "$0")/../lib/blobs.sh"

PARAMETERS=/sys/module/blobstore/parameters

# default_tank SIZE [FORMAT-OPTION]...
default_tank() {
	TANK=$(new_device loop "$1")
	defer blobctl check "$TANK"
	new_store tank "$TANK" "${@:2}"
}

counter() {
	blobctl stats tank | awk -v name="$1" '$2 == name { print $3 }'
}

# steps VERB FIRST STRIDE COUNT TAG: one block in each stride, for blobio.
steps() {
	seq -f "$1 %.0f 4k $5" "$2" "$3" $(($2 + ($4 - 1) * $3))
}

# scatter NAME VERB FIRST STRIDE COUNT TAG
scatter() {
	steps "${@:2}" | xargs -n 4000 blobio "$(blobctl path "tank/$1")"
}

cache_limit() {
	defer tee $PARAMETERS/map_cache_pages <<<"$(<$PARAMETERS/map_cache_pages)"
	echo "$1" >$PARAMETERS/map_cache_pages
}

space_follows_data() {
	default_tank 256M
	assert_fields tank format_version=2
	blobctl create tank/a 8G
	scatter a write 0 $((8 * MIB)) 1024 1
	blobctl snapshot tank/a s
	scatter a write 4096 $((8 * MIB)) 1024 2
	assert_fields tank used=$((8 * MIB))
	reattach
	assert_fields tank used=$((8 * MIB))
	assert_list name,written,reclaimable "a:$((4 * MIB)):$((4 * MIB)) s:$((4 * MIB)):0"
	scatter a expect 0 $((8 * MIB)) 1024 1
	scatter a expect 4096 $((8 * MIB)) 1024 2
}

# Every other block, so that no two extents join, and no cluster is left empty.
fills_and_empties() {
	local capacity

	default_tank 24M
	capacity=$(field tank free)
	blobctl create tank/a 1G
	scatter a write 0 8192 1024 1
	blobctl snapshot tank/a s
	scatter a write 0 16384 512 2
	assert_fails 123 "No space left" scatter a write $((8 * MIB)) 8192 8192 3
	(($(field tank/a written) + $(field tank/s written) == capacity))

	scatter a write 0 16384 512 4
	scatter a discard 8192 65536 128 ""
	commands "delete tank/s" "wait tank"
	scatter a write 4096 8192 640 5
	assert_fails 1 "No space left" io a write 1000M 4k 5
	reattach
	scatter a expect 0 16384 512 4
	scatter a expect 8192 65536 128 0
	scatter a expect 24576 65536 128 1
	scatter a expect 4096 8192 640 5
}

metadata_grows() {
	local pages

	default_tank 64M --metadata-pages 32
	pages=$(field tank metadata_pages)
	blobctl create tank/a 1T
	scatter a write 0 $((1024 * MIB)) 768 1
	(($(field tank metadata_pages) > 768 && pages < 768))
	pages=$(field tank metadata_pages)
	enlarge "$TANK" 2G
	blobctl grow tank
	(($(field tank metadata_pages) > pages + 2048))
	reattach
	scatter a expect 0 $((1024 * MIB)) 768 1
}

# With a cache of two leaves, for reads, first writes, overwrites, diff, a merge and a delete.
leaves_are_paged() {
	default_tank 256M
	blobctl create tank/a 64M "$@"
	scatter a write 0 8192 4096 1
	blobctl snapshot tank/a s
	scatter a write 0 16384 2048 2
	cache_limit 2
	reattach
	scatter a expect 8192 16384 2048 1
	scatter a write 0 32768 1024 3
	scatter a write 4096 32768 1024 4
	assert_eq "$(blobctl diff tank/s --noheadings | wc -l)" 4096
	await reclaims $((8 * MIB))
	(($(counter map_cache_misses) > 32))
	commands "delete tank/s" "wait tank"
	scatter a expect 0 32768 1024 3
	scatter a expect 16384 32768 1024 2
	scatter a expect 8192 16384 2048 1
	reattach
	commands "delete tank/a" "wait tank"
	assert_fields tank used=0
}

# Each of 24 snapshots has every 24th block, in one leaf. The cache holds a third of those.
passes_by_outlines() {
	local s before

	default_tank 64M
	blobctl create tank/a 12M
	for s in {0..23}; do
		scatter a write $((s * 4096)) $((24 * 4096)) 128 $((s + 1))
		blobctl snapshot tank/a "s$s"
	done
	cache_limit 8
	reattach
	for s in {0..23}; do
		scatter a expect $((s * 4096)) $((24 * 4096)) 128 $((s + 1))
	done
	before=$(counter map_cache_misses)
	for s in {0..23}; do
		io a expect $((s * 4096)) 4k $((s + 1))
	done
	(($(counter map_cache_misses) - before <= 24))
	# The merges read some leaves again, and change them.
	commands "delete $(echo tank/s{0..11})" "wait tank"
	for s in {0..23}; do
		scatter a expect $((s * 4096)) $((24 * 4096)) 128 $((s + 1))
	done
}

# The counts are exact at once, though most of these writes do not take the allocator's lock.
counts_follow_parallel_writers() {
	local name pid pids=()

	default_tank 256M
	for name in a b c d; do
		blobctl create "tank/$name" 64M
		io "$name" write 0 4M 1
		blobctl snapshot "tank/$name" "old-$name"
	done
	for name in a b c d; do
		scatter "$name" write 0 12288 300 2 &
		pids+=($!)
	done
	for pid in "${pids[@]}"; do
		wait "$pid"
	done
	assert_fields tank used=$((4 * (4 * MIB + 300 * 4096)))
	reattach
	for name in a b c d; do
		scatter "$name" expect 0 12288 300 2
		scatter "$name" expect 4096 12288 300 1
	done
}

reclaims() {
	[[ $(field tank/s reclaimable) == "$1" ]]
}

# The leaves are overwritten behind the store's back, and then put right.
unreadable_leaf() {
	local file first

	default_tank 64M
	commands "create tank/a 64M" "create tank/b 1M"
	scatter a write 0 8192 2048 1
	cache_limit 0
	reattach
	file=$(backing_file "$TANK")
	first=$(LC_ALL=C grep -obUa -m 1 BSLEAF02 "$file" | sed -n '1s/:.*//p')
	dd if="$file" of="$WORK/leaf" bs=4k skip=$((first / 4096)) count=1
	dd if=/dev/zero of="$file" bs=4k seek=$((first / 4096)) count=1 conv=notrunc
	assert_fails 1 "Input/output error" io a expect 0 4k 1
	assert_fails 1 "Input/output error" io a write 4k 4k 2
	assert_fails 1 "cannot be read" blobctl diff tank/a
	io b write 0 4k 3 flush
	dd if="$WORK/leaf" of="$file" bs=4k seek=$((first / 4096)) conv=notrunc
	io a expect 0 4k 1 write 4k 4k 2
}

merge_copies_changes() {
	local s

	default_tank 512M "$@"
	blobctl create tank/a 1G
	io a write 0 16M 1
	for s in {1..8}; do
		blobctl snapshot tank/a "s$s"
		scatter a write $((s * 4096)) $MIB 16 2
	done
	commands "delete $(echo tank/s{1..8})" "wait tank"
	(($(counter copied_bytes) <= 8 * 16 * 4096))
	assert_fields tank used=$((16 * MIB))
	for s in {0..15}; do
		io a expect "${s}M" 4k 1 expect $((s * MIB + 4096)) 32k 2 \
			expect $((s * MIB + 36 * KIB)) 988k 1
	done
}

# The snapshot has 2,000 map pages, and the blob has changed one.
merge_journals_changes() {
	local before

	default_tank 512M --cluster-size 64K --metadata-pages 8192 "$@"
	blobctl create tank/a 64G
	scatter a write 0 $((32 * MIB)) 2000 1
	blobctl snapshot tank/a s
	io a write 4k 4k 2 flush
	before=$(counter journal_bytes)
	commands "delete tank/s" "wait tank"
	(($(counter journal_bytes) - before < 256 * KIB))
	reattach
	scatter a expect 0 $((32 * MIB)) 2000 1
	io a expect 4k 4k 2
}

# The blob's leaf must be split to take the snapshot's zone, into halves that could be joined.
merge_splits_a_small_leaf() {
	default_tank 64M
	blobctl create tank/a 16M
	scatter a write 0 8192 128 1
	blobctl snapshot tank/a s
	scatter a write $MIB 8192 98 2
	scatter a write $((2 * MIB)) 8192 98 3
	commands "delete tank/s" "wait tank --timeout 300"
	scatter a expect 0 8192 128 1
	scatter a expect $((2 * MIB)) 8192 98 3
}

trim_of_nothing() {
	local free

	default_tank 256M "$@"
	blobctl create tank/a 256G
	io a write 100G 4k 1
	blobctl snapshot tank/a s
	free=$(field tank free_metadata_pages)
	io a discard 0 256G flush expect 100G 4k 0
	((free - $(field tank free_metadata_pages) <= 1))
	blobctl snapshot tank/a t
	assert_eq "$(blobctl diff tank/t --since s --json | jq -r '.. | .offset? // empty')" \
		$((100 << 30))
}

# Overwrites race with the folds of their blocks.
merges_under_load() {
	local device round

	tank_on "$(new_device null_blk 128M)" "$@"
	device=$(blobctl create tank/a 8M)
	blobio "$device" write 0 8M 1
	start_load "$device" hammer 0 4M 100
	start_load "$device" hammer 4M 3M 200
	for round in {1..12}; do
		commands "snapshot tank/a s$round" "delete tank/s$round" "wait tank"
	done
	stop_loads
	blobio "$device" expect 7M 1M 1
	assert_list name,parent a:-
}

ktap_test "scattered writes take the space of their data" space_follows_data
ktap_test "a store fills to its last block, and then still frees" fills_and_empties
ktap_test "metadata grows on demand and with the store" metadata_grows
ktap_test "maps are paged in when they are needed" leaves_are_paged
ktap_test "so are those of a checksummed blob" leaves_are_paged --checksum
ktap_test "a read fetches only the leaf that has its block" passes_by_outlines
ktap_test "parallel first writes are counted exactly" counts_follow_parallel_writers
ktap_test "a merge keeps apart the leaves that it has split" merge_splits_a_small_leaf
ktap_test "a leaf that cannot be read fails only what needs it" unreadable_leaf
for layout in --format-version=2 --format-version=1 --compat=spdk; do
	ktap_test "merges copy what changed, with $layout" merge_copies_changes $layout
	ktap_test "and journal no more than that, with $layout" merge_journals_changes $layout
	ktap_test "a trim costs only where there is data, with $layout" trim_of_nothing $layout
done
for version in 2 1; do
	ktap_test "guests write while format $version merges" merges_under_load \
		--format-version $version
done
ktap_run
