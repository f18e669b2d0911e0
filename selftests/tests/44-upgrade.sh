#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# kernels: any
# Upgrading a store that the module wrote, and going on with it.
# shellcheck source=selftests/lib/blobs.sh
. "$(dirname "$0")/../lib/blobs.sh"

require jq blkid wipefs

# scatter NAME FIRST STEP COUNT TAG [VERB]: a block every STEP blocks.
scatter() {
	local i steps=()

	for ((i = 0; i < $4; i++)); do
		steps+=("${6:-write}" $((($2 + i * $3) * 4 * KIB)) 4k "$5")
	done
	io "$1" "${steps[@]}"
}

contents() {
	local name

	for name in "$@"; do
		md5sum <"$(blobctl path "tank/$name")"
		blobctl diff "tank/$name"
	done
}

upgrade() {
	blobctl detach tank
	blobctl upgrade "$TANK" --json >"$WORK/result"
	blobctl check "$TANK"
	blobctl attach "$TANK"
	assert_fields tank format_version=2
}

space_comes_back() {
	local before free

	new_tank 64M --format-version 1
	commands "create tank/a 32M --checksum" "create tank/thick 1M --thick"
	scatter a 0 16 400 1
	io thick write 8k 4k 2
	blobctl snapshot tank/a s
	scatter a 1 32 200 3
	io a discard 0 4k
	assert_fails 5 "in use" blobctl upgrade "$TANK"
	before=$(contents a s thick)
	free=$(field tank free)

	upgrade
	assert_eq "$(contents a s thick)" "$before"
	assert_eq "$(jq .freed "$WORK/result")" $((600 * (CLUSTER - 4 * KIB)))
	(($(field tank free) > free + 34 * MIB)) || fail "only $(field tank free) bytes are free"
	assert_fields tank/thick clusters=16
	blobctl scrub tank

	# Most of this has to go into the gaps.
	blobctl create tank/new 44M
	io new write 0 44M 4 @thick write 0 1M 5
	reattach
	io new expect 0 44M 4 @thick expect 0 1M 5
	blobctl delete tank/s
	blobctl wait tank
	scatter a 16 16 399 1 expect
	scatter a 1 32 200 3 expect
}

a_bank_takes_the_leaves() {
	local before

	new_tank 64M --format-version 1 --metadata-pages 48 --cluster-size 1M
	blobctl create tank/a 48M
	python3 -c 'import mmap, os, sys
disk, block = os.open(sys.argv[1], os.O_WRONLY | os.O_DIRECT), mmap.mmap(-1, 4096)
for number in range(0, 12288, 2):
    block[:8] = b"%8d" % number
    os.pwrite(disk, block, number * 4096)' "$(blobctl path tank/a)"
	blobctl snapshot tank/a s
	before=$(contents s)

	blobctl detach tank
	blobctl upgrade "$TANK"
	assert_eq "$(blobctl dump "$TANK" --json | jq '[.regions[].kind] | index("bank") != null')" true
	blobctl attach "$TANK"
	assert_eq "$(contents s)" "$before"
	scatter a 1 2 400 1
	blobctl delete tank/s
	blobctl wait tank
	reattach
	scatter a 1 2 400 1 expect
}

jobs_and_parents_go_on() {
	local before

	new_tank 64M --format-version 1
	head -c 4M /dev/urandom >"$WORK/parent"
	commands "clone --external $WORK/parent --format raw tank/a" "snapshot tank/a s" \
		"clone tank/s b" "clone tank/s c"
	scatter a 3 16 40 1
	commands "snapshot tank/a shared" "clone tank/shared d"
	scatter b 5 16 40 2
	commands "delete tank/shared" "inflate tank/b --background --rate 64k"
	before=$(contents a c d && md5sum <"$(blobctl path tank/b)")

	upgrade
	assert_match "$(blobctl jobs)" inflate
	blobctl cancel "$(blobctl jobs --json | jq '.[] | select(.kind == "inflate") | .job')"
	commands "inflate tank/b" "wait tank"
	assert_fields tank/b thin=no clusters=64
	assert_eq "$(contents a c d && md5sum <"$(blobctl path tank/b)")" "$before"
}

the_disk_looks_used() {
	new_tank 64M --format-version 1
	upgrade
	blobctl create tank/a 1M
	io a write 0 4k 1
	blobctl detach tank
	assert_eq "$(blkid -p -s TYPE -o value "$TANK")" jbd
	wipefs --all "$TANK"
	assert_fails 7 "erased, as by wipefs" blobctl attach "$TANK"
	blobctl check "$TANK" --repair
	blobctl attach "$TANK"
	io a expect 0 4k 1
}

ktap_test "an upgrade keeps the data, and its space can be used" space_comes_back
ktap_test "a bank takes the leaves that have no page" a_bank_takes_the_leaves
ktap_test "jobs, deleted snapshots and external parents go on" jobs_and_parents_go_on
ktap_test "an upgraded disk looks used until it is wiped" the_disk_looks_used
ktap_run
