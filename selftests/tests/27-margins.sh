#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# kernels: any
# Guests' data stays out of the places where the host looks for signatures.
# shellcheck source=selftests/lib/blobs.sh
. "$(dirname "$0")/../lib/blobs.sh"
# shellcheck source=selftests/lib/rig.sh
. "$SELFTESTS/lib/rig.sh"

require strace mdadm blkid wipefs zstd
IMAGES=$SELFTESTS/images/margins
# What guests write here, and wrote in the images, is known by four of its letters.
GUEST_DATA=$WORK/guest-data
tr '\0' G </dev/zero | head -c 32M >"$GUEST_DATA" || true

# probes_see_guest DEVICE: whether any byte that the host's tools read came from a guest.
probes_see_guest() {
	local tool seen=1

	blockdev --flushbufs "$1"
	for tool in "blkid -p" wipefs "mdadm --examine"; do
		# shellcheck disable=SC2086
		strace -o "$WORK/trace" -P "$1" -e trace=read,pread64 -s 1048576 $tool "$1" || true
		grep -q SPDKBLOB "$WORK/trace" || fail "no read by $tool was traced"
		! grep -q GGGG "$WORK/trace" || seen=0
	done
	return $seen
}

assert_unseen() {
	! probes_see_guest "$TANK" || fail "line ${BASH_LINENO[0]}: a guest's data is probed"
}

# fill NAME [CREATE-OPTION]...: a new blob takes every free cluster, and is written whole.
fill() {
	local bytes device

	bytes=$(($(field tank free_clusters) * $(field tank cluster_size)))
	device=$(blobctl create "tank/$1" $bytes "${@:2}")
	dd if="$GUEST_DATA" of="$device" bs=1M count=$bytes iflag=count_bytes oflag=direct conv=fsync
	assert_fields tank free_clusters=0
}

assert_filled() {
	cmp -n "$(field "tank/$1" size)" "$(blobctl path "tank/$1")" "$GUEST_DATA"
}

# soil FILE|DEVICE OFFSET LENGTH: what an earlier owner has left.
soil() {
	dd if="$GUEST_DATA" of="$1" bs=1M seek="$2" count="$3" iflag=count_bytes oflag=seek_bytes \
		conv=notrunc,fsync
}

# full_store KIND SIZE [FORMAT-OPTION]...
full_store() {
	local device

	device=$(new_device "$1" "$2")
	soil "$device" 0 "$(blockdev --getsize64 "$device")"
	tank_on "$device" "${@:3}"
	assert_unseen
	fill guest
	assert_unseen
	reattach
	assert_filled guest
}

format_clears() {
	TANK=$(new_device loop 16M)
	soil "$TANK" 0 16M
	blobctl format "$TANK" --name tank --cluster-size 64k
	assert_unseen
}

# Each blob takes a page for its root, and the first 64 pages cover both places.
probed_pages() {
	local unit

	new_tank
	printf 'create tank/b%d 1M\n' {1..64} | blobctl batch - >/dev/null
	blobctl detach tank
	for unit in 16 64; do
		cmp -n 4k -i $((unit * 4))k:0 "$TANK" /dev/zero
		assert_fails 1 differ cmp -n 4k -i $((unit * 4 + 4))k:0 "$TANK" /dev/zero
	done
}

# Newer versions of mdadm search that far for a DDF header. Clusters are handed out in order.
long_tail() {
	local file

	new_tank 4G --cluster-size 1M
	file=$(backing_file "$TANK")
	blobctl create tank/ballast "$(($(field tank free_clusters) - 2))M" --thick
	fill guest
	cmp -n 2M -i 4062M:0 "$file" "$GUEST_DATA"
	cmp -n 32M -i 4064M:0 "$file" /dev/zero
}

growing() {
	local before ceiling

	new_tank 8M --max-size 8M
	fill first
	before=$(field tank data_clusters)
	soil "$(backing_file "$TANK")" 8M $((4 * MIB + 1536))
	losetup --set-capacity "$TANK"
	probes_see_guest "$TANK"
	blobctl grow tank
	assert_unseen
	assert_fields tank data_clusters=$((before + 64)) free_clusters=64
	fill second
	assert_unseen

	ceiling=$(field tank max_size)
	soil "$(backing_file "$TANK")" $((ceiling - 2 * MIB)) $((3 * MIB + 512))
	losetup --set-capacity "$TANK"
	blobctl grow tank
	assert_unseen
	reattach
	assert_filled first
	assert_filled second
}

# The table gains the first new cluster, which here lies in the new margin.
growing_a_table() {
	new_tank 32M
	blobctl create tank/a 1M --checksum
	io a write 0 1M 1
	enlarge "$TANK" $((32 * MIB + 256 * KIB))
	assert_eq "$(blobctl grow tank 2>&1)" ""
	fill guest --checksum
	reattach
	assert_filled guest
	io a expect 0 1M 1
	assert_unseen
}

# This store's journal covers the second ZFS label. Small overwrites pass through it.
deferred_blocks() {
	local device

	new_tank 8M --metadata-pages 56
	device=$(blobctl create tank/a 512k --checksum)
	for _ in 1 2 3 4 5; do
		dd if="$GUEST_DATA" of="$device" bs=32k count=16 oflag=direct conv=fsync
	done
	dd if="$TANK" bs=64k skip=4 count=16 iflag=direct of="$WORK/journal"
	grep -q GGGG "$WORK/journal"
	assert_unseen
	reattach
	assert_filled a
}

converting() {
	local native

	new_tank 16M --format-version 1
	native=$(field tank data_clusters)
	blobctl set tank compat=spdk
	(($(field tank free_clusters) > native)) || fail "an SPDK store keeps margins"
	blobctl create tank/ballast 4M --thick
	fill guest
	probes_see_guest "$TANK"
	assert_match "$(blobctl set tank compat=native 2>&1)" "no room to move"
	blobctl delete tank/ballast
	await has_data_clusters "$native"
	assert_filled guest
	blobctl detach tank
	assert_unseen
}

has_data_clusters() {
	[[ $(field tank data_clusters) == "$1" ]]
}

# The blobs lie at the tail, and are written and verified while they move.
moving_under_load() {
	local native device

	device=$(new_device null_blk 16M)
	tank_on "$device" --format-version 1
	native=$(field tank data_clusters)
	blobctl set tank compat=spdk
	blobctl create tank/ballast $((($(field tank free_clusters) - 16) * CLUSTER)) --thick
	device=$(blobctl create tank/a 1M --thick)
	blobctl set tank compat=native
	start_load "$device" hammer 0 1M 100
	blobctl delete tank/ballast
	await has_data_clusters "$native"
	stop_loads
	assert_used 16
}

# load_image NAME: one that was written without margins. It is attached as tank.
load_image() {
	TANK=$(new_device virtio 8M)
	zstd -dc "$IMAGES/$1.img.zst" >"$TANK"
	assert_eq "$(blkid -p -s TYPE -o value "$TANK")" linux_raid_member
	probes_see_guest "$TANK"
	defer blobctl check "$TANK"
	defer drop_store tank
}

assert_contents() {
	local sum name

	while read -r sum name; do
		assert_eq "$(dd if="$(blobctl path "tank/$name")" bs=1M iflag=direct | md5sum)" \
			"$sum  -" "$name"
	done <"$IMAGES/contents"
}

# 108 clusters follow the journal area. The margins take 27, and the checksum table one.
assert_moved() {
	assert_fields tank data_clusters=80 free_clusters=42
	assert_contents
	blobctl detach tank
	assert_unseen
	assert_fails 2 '^$' blkid -p "$TANK"
}

old_store() {
	load_image roomy
	blobctl attach "$TANK" --name tank --read-only
	blobctl detach tank
	zstd -dc "$IMAGES/roomy.img.zst" | cmp - "$TANK"
	assert_no_match "$(blobctl attach "$TANK" --name tank 2>&1)" signatures
	assert_moved
}

old_full_store() {
	local device

	load_image full
	assert_match "$(blobctl attach "$TANK" --name tank 2>&1)" "27 clusters.*no room to move"
	assert_contents
	blobctl resize tank/ballast 4096k --shrink
	blobctl detach tank
	assert_match "$(blobctl attach "$TANK" --name tank 2>&1)" "22 clusters.*no room to move"
	device=$(blobctl path tank/checked)
	# These stay deferred while their cluster moves.
	dd if="$device" of="$WORK/blocks" bs=4k skip=6 count=8 iflag=direct
	dd if="$WORK/blocks" of="$device" bs=4k seek=6 oflag=direct
	blobctl delete tank/ballast
	await has_data_clusters 80
	assert_moved
}

power_cuts() {
	need_modules loop dm-log-writes
	zstd -d "$IMAGES/roomy.img.zst" -o "$WORK/image"
	rig margins "$WORK/image" --count "$(scale 1 20)"
}

# The module cannot hide a device from libblkid's scan, so the guide recommends these two ways.
labels() {
	local device

	new_tank
	device=$(blobctl create tank/guest 8M)
	mkfs.ext4 -q -L "guest$$" "$device"
	export BLKID_FILE=$WORK/cache BLKID_CONF=$WORK/blkid.conf
	echo EVALUATE=udev,scan >"$BLKID_CONF"
	assert_eq "$(findfs "LABEL=guest$$")" "$device"
	echo EVALUATE=udev >"$BLKID_CONF"
	assert_fails 1 "unable to resolve" findfs "LABEL=guest$$"
	assert_fails 1 "can't find" mount "LABEL=guest$$" "$WORK"
	assert_match "$(blkid)" "guest$$"
	blobctl set tank/guest hidden=on
	assert_no_match "$(blkid || (($? == 2)))" "guest$$" "what blkid finds"
}

ktap_test "nothing probed is a guest's: 4K clusters" full_store loop 6M --cluster-size 4k
ktap_test "nor with 1M clusters on an odd size" full_store virtio $((25 * MIB - 512)) \
	--cluster-size 1M
ktap_test "format clears the margins" format_clears
ktap_test "the pages where a block map could pass for UFS are passed over" probed_pages
ktap_test "a large store keeps its last 32 MiB free" long_tail
ktap_test "grow moves the margin and clears it, past the ceiling too" growing
ktap_test "a small grow keeps the checksum table out of the margin" growing_a_table
ktap_test "deferred blocks pass the margins by" deferred_blocks
ktap_test "only a native store has margins" converting
ktap_test "data moves under load" moving_under_load
ktap_test "a writable attach empties an old store's margins" old_store
ktap_test "a full one attaches, says so, and moves once there is room" old_full_store
ktap_test "power cuts during the move lose nothing" power_cuts
ktap_test "blkid.conf and hidden=on keep guests' labels from the host" labels
ktap_run
