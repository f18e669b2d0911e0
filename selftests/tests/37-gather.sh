#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# Blocks that are adjacent or near on the device are read in one request.
# shellcheck source=selftests/lib/blobs.sh
. "$(dirname "$0")/../lib/blobs.sh"
# shellcheck source=selftests/lib/watch.sh
. "$SELFTESTS/lib/watch.sh"

require_guest

GAP=/sys/module/blobstore/parameters/read_gap_kb

# A store on a device that merges nothing by itself.
counted_tank() {
	tank_on "$(new_device virtio 64M)" "$@"
	put "/sys/block/${TANK##*/}/queue/nomerges" 2
}

# new_blob [OPTION]...: tank/a, in $BLOB. The file $MODEL holds what it should.
new_blob() {
	BLOB=$(blobctl create tank/a 4M "$@")
	MODEL=$WORK/model
	truncate -s 4M "$MODEL"
}

# both STEP...: on the blob and its model.
both() {
	blobio "$BLOB" "$@" flush on "$MODEL" "$@"
}

# Leaves every second block of the first 256 KiB as a gap that still holds its old data.
make_sieve() {
	local at steps=()

	for ((at = 4 * KIB; at < 256 * KIB; at += 8 * KIB)); do
		steps+=(punch "$at" 4K)
	done
	both write 0 256K 1
	both "${steps[@]}"
}

device_reads() {
	local reads _

	read -r reads _ <"/sys/block/${TANK##*/}/stat"
	echo "$reads"
}

# check_read OFFSET LENGTH: in one system call. The device's requests are left in $REQUESTS.
check_read() {
	local before

	before=$(device_reads)
	dd if="$BLOB" of="$WORK/found" bs="$2" skip="$1" count=1 iflag=direct,skip_bytes status=none
	REQUESTS=$(($(device_reads) - before))
	dd if="$MODEL" bs="$2" skip="$1" count=1 iflag=skip_bytes status=none | cmp - "$WORK/found"
}

# assert_requests OFFSET LENGTH COUNT
assert_requests() {
	check_read "$1" "$2"
	assert_eq "$REQUESTS" "$3" "requests for $2 at $1"
}

across_edges() {
	counted_tank --cluster-size "$1"
	# This takes the space that the margins break up.
	blobio "$(blobctl create tank/first 8M)" write 0 8M 1
	new_blob
	both write 0 2M 1
	assert_requests 0 512K 1
	assert_requests 1020K 8K 1
	assert_requests $((900 * KIB + 512)) 300K 1
	assert_eq "$(counter gap_bytes)" 0
}

out_of_order() {
	counted_tank
	new_blob "$@"
	both write 192K 64K 1 write 64K 64K 2 write 0 64K 3 write 128K 64K 4
	# The first read of a checksummed blob may fetch a page of the table.
	check_read 0 256K
	assert_requests 0 256K 1
	assert_requests 60K 136K 1
}

widest_gap() {
	counted_tank
	new_blob
	both write 0 512K 1
	both punch 32K 64K punch 288K 68K
	assert_requests 0 128K 1
	assert_eq "$(counter gathered_reads) $(counter gap_bytes)" "1 $((64 * KIB))"
	assert_requests 256K 128K 2
	defer put $GAP "$(<$GAP)"
	put $GAP 0
	assert_requests 0 128K 2
	assert_eq "$(counter gap_bytes)" $((64 * KIB))
}

two_layers() {
	local at steps=()

	counted_tank
	new_blob "$@"
	both write 0 256K 1
	blobctl snapshot tank/a tank/old
	for ((at = 0; at < 256 * KIB; at += 8 * KIB)); do
		steps+=(write "$at" 4K 2)
	done
	both "${steps[@]}"
	check_read 0 256K
	check_read 0 256K
	((REQUESTS <= 2)) || fail "$REQUESTS requests for the blocks of two layers"
	check_read 512 255K
	assert_eq "$(counter checksum_rereads)" 0
}

external_parent() {
	local parent

	counted_tank
	parent=$(new_device virtio 4M)
	MODEL=$WORK/model
	truncate -s 4M "$MODEL"
	blobio "$parent" write 0 1M 1 on "$MODEL" write 0 1M 1
	BLOB=$(blobctl clone --external "$parent" tank/a)
	both write 0 4K 2 write 16K 8K 3 write 60K 8K 4 write 100K 4K 5
	assert_requests 0 128K 1
	assert_requests 8K 120K 1
}

# No bio is so large that the device must split it, and none ends in a gap.
small_requests() {
	counted_tank
	new_blob
	make_sieve
	put "/sys/block/${TANK##*/}/queue/max_sectors_kb" 32
	assert_requests 0 256K 8
	assert_eq "$(counter gathered_reads) $(counter gap_bytes)" "8 $((8 * 12 * KIB))"
}

# odd_buffers NULL_BLK-SETTING [OPTION]...
odd_buffers() {
	local gathered

	tank_on "$(NULL_BLK=$1 new_device null_blk 64M)"
	new_blob "${@:2}"
	make_sieve
	both write 448K 64K 2 write 320K 64K 3 write 384K 64K 4 write 256K 64K 5
	odd-buffers ragged "$BLOB" | cmp - <(head -c 512K "$MODEL")
	check_read 512 500K
	check_read 0 512K
	gathered=$(counter gathered_reads)
	check_read 0 256K
	assert_eq $(($(counter gathered_reads) - gathered)) "$REQUESTS" "gathered bios"
	# With this buffer every piece would break a virtual boundary.
	gathered=$(counter gathered_reads)
	odd-buffers shifted "$BLOB" | cmp - <(head -c 256K "$MODEL")
	assert_eq $(($(counter gathered_reads) == gathered)) "${1#*=}" "whether the pieces went alone"
}

bad_sector() {
	local loop bad

	require dmsetup
	modprobe -q dm-mod || skip "the kernel has no device mapper"
	loop=$(new_device loop 64M)
	dmsetup create --noudevsync lower --table "0 131072 linear $loop 0"
	defer dmsetup remove --noudevsync lower
	tank_on "/dev/$(dmsetup info -c --noheadings -o blkdevname lower)"
	new_blob "$@"
	both write 0 256K 1
	blobctl snapshot tank/a tank/old
	both punch 8K 4K
	bad=$(($(TANK=$loop unit_of 8192 1) * 8))
	printf '%s\n' "0 $bad linear $loop 0" "$bad 1 error" \
		"$((bad + 1)) $((131071 - bad)) linear $loop $((bad + 1))" | dmsetup load lower
	dmsetup resume --noudevsync lower
	check_read 0 64K
	assert_eq "$(counter gap_retries) $(counter io_errors)" "1 0"
	io a expect-nowait 64K 128K 1
	assert_fails 1 'Input/output error' io old expect 0 64K 1
}

# Gaps that shared memory would fail the checksums of the blob beneath.
verified_beneath() {
	new_store base "$(new_device loop 128M)"
	tank_on "$(blobctl create base/disk 64M --checksum)"
	new_blob
	make_sieve
	assert_requests 0 256K 1
	assert_match "$(blobctl stats base)" 'checksum_rereads +0'
}

gaps_are_charged() {
	counted_tank
	new_blob
	make_sieve
	new_cgroup
	in_cgroup dd if="$BLOB" of=/dev/null bs=256K count=1 iflag=direct status=none
	assert_eq "$(charged "$TANK" rbytes)" $((252 * KIB))
}

in_memory() {
	tank_on "$(new_device brd 64M)"
	new_blob
	make_sieve
	check_read 0 256K
	assert_eq "$(counter gap_bytes)" 0
}

writes_across_edges() {
	local before

	[[ $(</sys/module/blobstore/parameters/inline_submit) == Y ]] || skip "inline_submit is off"
	counted_tank
	new_blob
	both write 60K 200K 1 write 32K 512K 2
	before=$(counter worker_requests)
	# Linux 6.1 hands over a synchronous write from kblockd. These are of 12 KiB each.
	blobio "$BLOB" write-nowait 0 768K 3 on "$MODEL" write 0 768K 3
	assert_eq "$(counter worker_requests)" "$before" "writes that went to a worker"
	both write $((1020 * KIB + 512)) 130K 4
	check_read 0 2M
}

ktap_test "across the edges of small clusters" across_edges 16K
ktap_test "across the edges of large clusters" across_edges 1M
ktap_test "clusters that are out of order" out_of_order
ktap_test "the same with checksums" out_of_order --checksum
ktap_test "a gap of 64 KiB is spanned, and no wider one" widest_gap
ktap_test "interleaved blocks of two layers" two_layers
ktap_test "two layers with checksums" two_layers --checksum
ktap_test "the store's blocks among an external parent's" external_parent
ktap_test "a device that takes small requests" small_requests
ktap_test "odd buffers" odd_buffers virt_boundary=0
ktap_test "odd buffers over a virtual boundary" odd_buffers virt_boundary=1
ktap_test "odd buffers with checksums" odd_buffers virt_boundary=0 --checksum
ktap_test "a bad sector in a gap fails only its owner" bad_sector
ktap_test "a bad sector in a gap, with checksums" bad_sector --checksum
ktap_test "a device that verifies what it reads" verified_beneath
ktap_test "gaps are charged to the issuer" gaps_are_charged
ktap_test "a RAM disk reads no gaps" in_memory
ktap_test "a write across clusters stays inline" writes_across_edges
ktap_run
