#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# kernels: any
# Handing a store of format 2 to SPDK, and what becomes of one that lacks the room.
# shellcheck source=selftests/lib/ktap.sh
. "$(dirname "$0")/../lib/ktap.sh"
# shellcheck source=selftests/lib/devices.sh
. "$SELFTESTS/lib/devices.sh"
# shellcheck source=selftests/lib/spdk.sh
. "$SELFTESTS/lib/spdk.sh"

# start SIZE [FORMAT-OPTION]...: the store "pool" on $disk.
start() {
	disk=$(new_device loop "$1")
	new_store pool "$disk" --format-version 2 "${@:2}"
}

store_field() {
	blobctl info pool --json | jq -r ".$1"
}

# sprinkle BLOB SIZE: random data in the second block of every 64 KiB.
sprinkle() {
	fio --name sprinkle --filename "$(blobctl path "pool/$1")" --direct 1 --bs 4k \
		--refill_buffers --rw write:60k --offset 4k --size "$2" --io_size $(($2 / 16)) >/dev/null
}

# hand_over [BLOB=CLUSTERS]...: SPDK finds the same blobs, and these with so many clusters.
hand_over() {
	local pair

	copy_blobs pool "$WORK/copy"
	blobctl detach pool
	blobctl check "$disk"
	assert_fails 2 '^$' blkid -p "$disk"
	assert_handed_back "$disk" "$WORK/copy"
	for pair; do
		assert_eq "$(jq --arg name "${pair%=*}" '.volumes[] | select(.name == $name).clusters' \
			"$WORK/copy/.report")" "${pair#*=}" "clusters of ${pair%=*}"
	done
}

# So few pages that the store has a bank, and so much free space that a job does the work.
scattered_blocks() {
	local device

	disk=$(new_device loop 24M)
	head -c 24M /dev/zero | tr '\0' x | dd of="$disk" bs=1M iflag=fullblock oflag=direct status=none
	new_store pool "$disk" --format-version 2 --cluster-size 64K --metadata-pages 32 --force
	device=$(blobctl create pool/a 2M)
	scribble "$device" 4096 $((1 << 20))
	blobctl snapshot pool/a base
	sprinkle a $((2 << 20))
	blobctl clone pool/base b
	blkdiscard --offset 60K --length 200K "$(blobctl path pool/b)"
	scribble "$(blobctl create pool/thick 256K --thick)" 70144 512
	(($(store_field metadata_pages) > 32)) || fail "the store has no bank"

	blobctl set pool compat=spdk
	assert_eq "$(store_field format_version)" 2
	assert_match "$(blkid -p "$disk")" blobstore_member
	scribble "$device" 512 512
	hand_over base=17 a=32 b=5 thick=4
	blobctl attach "$disk"
	assert_eq "$(store_field format_version)" 1
	cmp "$(blobctl path pool/a)" "$WORK/copy/a"
}

# Each of these has its cluster to itself, and no cluster is empty.
fills_in_place() {
	local device

	start 32M
	device=$(blobctl create pool/a 16M)
	for mib in 0 1 2 3 5; do scribble "$device" $(((mib << 20) + 8192)) 4096; done
	sync "$device"
	blobctl create pool/thick "$(($(store_field data_clusters) - 5))M" --thick
	blobctl set pool compat=spdk
	hand_over a=5
}

refuses_without_room() {
	start 16M --cluster-size 64K
	scribble "$(blobctl create pool/a 16M)" 0 65536
	blobctl create pool/sparse 16M
	sprinkle sparse $((16 << 20))
	assert_fails 6 'too little room for SPDK: moving 256 .* takes [0-9]+ empty ones, and it has' \
		blobctl set pool compat=spdk
	assert_eq "$(store_field compat)" native
	blobctl resize pool/sparse 4M --shrink
	blobctl wait pool
	blobctl set pool compat=spdk
	hand_over a=1 sparse=64
}

outgrows_its_room() {
	start 16M --cluster-size 64K
	blobctl set pool compat=spdk
	blobctl create pool/sparse 16M
	sprinkle sparse $((16 << 20))
	cp "$(blobctl path pool/sparse)" "$WORK/before"
	assert_fails 6 'too little room for SPDK' blobctl detach pool
	assert_match "$(blobctl detach pool --force 2>&1)" 'SPDK will refuse it'
	blobctl check "$disk"
	blobctl attach "$disk"
	blobctl set pool compat=native
	blobctl detach pool
	assert_match "$(blkid -p "$disk")" blobstore_member
	blobctl attach "$disk"
	assert_eq "$(store_field compat)" native
	cmp "$(blobctl path pool/sparse)" "$WORK/before"
}

refuses_roots_in_banks() {
	start 16M --cluster-size 64K --metadata-pages 32
	printf 'create pool/%s 64K\n' b{1..32} | blobctl batch - >/dev/null
	assert_fails 1 'pool/b[0-9]+: SPDK can use only the 32 metadata pages' \
		blobctl set pool compat=spdk
	blobctl delete pool/b{3..32}
	blobctl wait pool
	blobctl set pool compat=spdk
	hand_over
}

zeros_hide_a_new_parent() {
	local device

	start 16M --cluster-size 64K
	scribble "$(blobctl create pool/a 1M)" 0 $((1 << 20))
	blobctl snapshot pool/a old
	device=$(blobctl path pool/a)
	scribble "$device" 0 $((1 << 20))
	blobctl snapshot pool/a new
	blobctl set pool compat=spdk
	blkdiscard --offset 64K --length 128K "$device"
	blobctl set-parent pool/a pool/old
	cmp -i 64K:0 -n 128K "$device" /dev/zero
	hand_over a=2
}

ktap_test "scattered blocks become whole clusters, and all else becomes zeros" scattered_blocks
ktap_test "blocks that have a cluster to themselves stay in it" fills_in_place
ktap_test "a conversion that would not fit is refused, with the figures" refuses_without_room
ktap_test "a store that no longer fits is detached by force, and set back" outgrows_its_room
ktap_test "a blob whose root lies in a bank is refused" refuses_roots_in_banks
ktap_test "zeros stay over a new parent" zeros_hide_a_new_parent
ktap_run
