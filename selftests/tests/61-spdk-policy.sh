#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# kernels: any
# The spdk policy: what it refuses, settling, and converting to it and from it.
# shellcheck source=selftests/lib/ktap.sh
. "$(dirname "$0")/../lib/ktap.sh"
# shellcheck source=selftests/lib/devices.sh
. "$SELFTESTS/lib/devices.sh"
# shellcheck source=selftests/lib/spdk.sh
. "$SELFTESTS/lib/spdk.sh"

PARENT_ID=0b5e9d1c-52f7-4c1a-9e0d-6a3f8c7b2d41
LONG_NAME=$(printf 'n%.0s' {1..64})

# start COMPAT [FORMAT-OPTION]...: the store "pool" on $disk.
start() {
	disk=$(new_device loop 16M)
	new_store pool "$disk" --compat "$1" --cluster-size 64K "${@:2}"
}

# Runs the lines of standard input, which may not print anything of interest.
setup() {
	blobctl batch - >/dev/null
}

store_field() {
	blobctl info pool --json | jq -r ".$1"
}

# filled NAME BYTES: a new blob of random data.
filled() {
	scribble "$(blobctl create "pool/$1" "$2")" 0 "$2"
}

hand_back() {
	blobctl wait pool
	copy_blobs pool "$WORK/copy"
	blobctl detach pool
	blobctl check "$disk"
	assert_handed_back "$disk" "$WORK/copy" "$@"
}

refused() {
	assert_fails 1 "$1" blobctl "${@:2}"
}

refuses_settings() {
	start spdk
	blobctl create pool/a 1M
	assert_fails 2 '63 characters' blobctl create "pool/$LONG_NAME" 1M
	assert_fails 2 '63 characters' blobctl snapshot pool/a "$LONG_NAME"
	assert_fails 2 '63 characters' blobctl rename pool "$LONG_NAME"
	refused 'checksums' create pool/b 1M --checksum
	refused 'SPDK.*sector size' create pool/b 1M --block-size 4096
	refused 'SPDK.*hidden' set pool/a hidden=1
	refused 'SPDK.*partitions' set pool/a partitions=1
	refused 'SPDK.*super blob' set pool super-blob=a
	refused 'SPDK.*super blob' set pool super-blob=none
	assert_eq "$(blobctl list pool --json | jq -c 'map(.name)')" '["a"]'
}

refuses_lineages() {
	start spdk
	filled a $((1 << 20))
	setup <<-EOF
		snapshot pool/a large
		clone pool/large b
		resize pool/b 512K --shrink
	EOF
	refused 'SPDK.*several clones' delete pool/large
	refused 'SPDK.*zeros' resize pool/b 1M
	setup <<-EOF
		snapshot pool/b small
		resize pool/b 1M
	EOF
	refused 'SPDK.*zeros' delete pool/small
	refused 'SPDK.*zeros' decouple pool/b
	# Each refusal names a way out.
	setup <<-EOF
		flatten pool/b
		delete pool/small pool/large
		resize pool/b 2M
	EOF
	hand_back
}

refuses_external_parents() {
	local wide

	wide=$(new_device loop 1M 4096)
	start spdk
	head -c 1M /dev/urandom >"$WORK/parent"
	head -c 100K /dev/urandom >"$WORK/ragged"
	refused 'SPDK.*whole clusters' clone --external "$WORK/ragged" pool/a
	refused 'SPDK.*sector' clone --external "$wide" pool/a
	refused 'SPDK.*past the end' clone --external "$WORK/parent" pool/a --size 2M
	scribble "$(blobctl clone --external "$WORK/parent" pool/a --id "${PARENT_ID^^}")" 512 512
	blobctl create pool/large 2M
	refused 'SPDK.*past the end' resize pool/a 2M
	refused 'SPDK.*past the end' set-parent pool/large --external "$WORK/parent"

	assert_match "$(blobctl detach pool --force 2>&1)" 'SPDK will refuse it'
	blobctl attach "$disk" --no-external
	refused "$PARENT_ID" detach pool
	refused 'not the external parent' external provide pool "$PARENT_ID" "$WORK/ragged"
	refused 'SPDK.*whole clusters' external provide pool "$PARENT_ID" "$WORK/ragged" --force
	blobctl external provide pool "$PARENT_ID" "$WORK/parent"
	hand_back "$PARENT_ID=$WORK/parent"
}

# Every cluster is partial, and none is free.
settles_when_full() {
	local device

	start spdk
	filled a $((1 << 20))
	blobctl snapshot pool/a base
	blobctl resize pool/a 32M
	device=$(blobctl path pool/a)
	blkdiscard --offset 0 --length 128K "$device"
	assert_fails 1 'No space' fio --name fill --filename "$device" --direct 1 --bs 4k \
		--rw write:60k --offset 4k --size 30M
	assert_eq "$(store_field free_clusters)" 0
	hand_back
}

# Without its free clusters, it is a store that SPDK has filled.
too_full_to_lend() {
	local free

	disk=$(new_device loop 16M)
	blobctl format "$disk" --name pool --compat spdk --cluster-size 64K
	blobctl attach "$disk" --read-only
	defer drop_store pool
	free=$(store_field free_clusters)
	blobctl detach pool
	spdk_image "$disk" set clean=0 size=$(((256 - free + 1) << 16))
	cp "$disk" "$WORK/before"
	assert_fails 6 'too full to lend a journal.*--read-only' blobctl attach "$disk"
	blobctl attach "$disk" --read-only
	assert_eq "$(store_field free_clusters)" 1
	cmp "$disk" "$WORK/before"
}

survives_a_crash() {
	local crashed device

	crashed=$(new_device loop 16M)
	start spdk
	filled a $((1 << 20))
	blobctl snapshot pool/a base
	device=$(blobctl path pool/a)
	scribble "$device" 512 512
	sync "$device"
	blobctl create pool/lost 1M
	# Clusters that no record names yet.
	scribble "$(blobctl path pool/lost)" 0 $((1 << 20))
	dd if="$disk" of="$crashed" bs=1M iflag=direct oflag=direct status=none
	blobctl detach pool
	disk=$crashed
	assert_fails 1 'not a clean SPDK store' spdk_image "$disk" settled
	blobctl attach "$disk"
	hand_back
}

# Handing it back would wipe the block maps that repair needs.
keeps_a_damaged_store() {
	local start

	start spdk
	scribble "$(blobctl create pool/a 1M)" 0 4096
	blobctl detach pool --force
	start=$(od -An -tu4 -j48 -N4 "$disk")
	scribble "$disk" $(((start + 2) * 4096)) 512
	blobctl attach "$disk"
	assert_fails 7 'cannot settle while a is damaged' blobctl detach pool
	blobctl detach pool --force
}

lists_what_is_in_the_way() {
	local output

	start native --format-version "$1"
	head -c 100K /dev/urandom >"$WORK/ragged"
	setup <<-EOF
		create pool/$LONG_NAME 1M
		create pool/summed 1M --checksum
		create pool/wide 1M --block-size 4096
		clone --external $WORK/ragged pool/outside
	EOF
	output=$(blobctl set pool compat=spdk 2>&1) && fail "converted"
	assert_match "$output" '63 characters'
	assert_match "$output" 'summed.*checksums'
	assert_match "$output" 'wide.*sector size'
	assert_match "$output" 'outside.*whole clusters'
	assert_eq "$(store_field compat)" native
	setup <<-EOF
		delete pool/$LONG_NAME pool/summed pool/wide pool/outside
		wait pool
		set pool compat=spdk
	EOF
	filled a 65536
	hand_back
}

# The device held other data and other roots, and the clone has zeros that own no cluster.
converts_to_spdk() {
	local device

	start spdk
	filled old $((8 << 20))
	for name in b c d e f g h; do echo "create pool/old-$name 64K"; done | setup
	blobctl detach pool
	new_store pool "$disk" --force --cluster-size 64K --format-version "$1"
	filled a $((1 << 20))
	blobctl snapshot pool/a base
	device=$(blobctl path pool/a)
	blkdiscard --offset 60K --length 136K "$device"
	scribble "$device" 524800 512
	blobctl create pool/thick 256K --thick
	cp "$device" "$WORK/before"
	blobctl set pool compat=spdk
	cmp "$device" "$WORK/before"
	hand_back
}

converts_to_native() {
	start spdk
	filled a $((1 << 20))
	setup <<-EOF
		snapshot pool/a base
		clone pool/base b
		resize pool/b 512K --shrink
		detach pool
		attach $disk
	EOF
	scribble "$(blobctl path pool/a)" 512 512
	cp "$(blobctl path pool/a)" "$WORK/before"
	setup <<-EOF
		set pool compat=native
		resize pool/b 1M
		delete pool/base
		rename pool/a $LONG_NAME
		detach pool
	EOF
	blobctl check "$disk"
	assert_fails 1 'not a clean SPDK store' spdk_image "$disk" settled
	blobctl attach "$disk"
	assert_eq "$(store_field compat)" native
	cmp "$(blobctl path "pool/$LONG_NAME")" "$WORK/before"
	cmp -i 512K:0 -n 512K "$(blobctl path pool/b)" /dev/zero
}

ktap_test "names and settings that SPDK lacks are refused" refuses_settings
ktap_test "lineages that SPDK would misread are refused" refuses_lineages
ktap_test "external parents that SPDK cannot use are refused" refuses_external_parents
ktap_test "a full store settles" settles_when_full
ktap_test "a store too full to lend a journal offers read-only" too_full_to_lend
ktap_test "after a crash the store is ours, and settles with its free space cleared" survives_a_crash
ktap_test "a blob that was damaged while borrowed keeps the store from settling" keeps_a_damaged_store
for format in 1 2; do
	ktap_test "a refused conversion of format $format lists what is in the way" \
		lists_what_is_in_the_way $format
	ktap_test "a native store of format $format converts to SPDK's" converts_to_spdk $format
done
ktap_test "an SPDK store converts to a native one" converts_to_native
ktap_run
