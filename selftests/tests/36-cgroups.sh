#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# On the store's device, data has its issuer's cgroup and priority, and shared metadata has none.
# kernels: any
# shellcheck source=selftests/lib/blobs.sh
. "$(dirname "$0")/../lib/blobs.sh"
# shellcheck source=selftests/lib/watch.sh
. "$SELFTESTS/lib/watch.sh"

require_guest

# assert_charges DEVICE READ WRITTEN BLOB STEP...: blobio's steps cost so many bytes there.
assert_charges() {
	local reads writes

	reads=$(charged "$1" rbytes)
	writes=$(charged "$1" wbytes)
	in_cgroup blobio "${@:4}"
	assert_eq "$(($(charged "$1" rbytes) - reads)) $(($(charged "$1" wbytes) - writes))" \
		"$2 $3" "bytes read and written by ${*:5}"
}

# Holds back the cgroup's writes to tank's device.
limit() {
	put "$CGROUP/io.max" "$(device_number "$TANK") wbps=2"
}

# unlimit CGROUP DEVICE
unlimit() {
	put "$1/io.max" "$(device_number "$2") wbps=max"
}

plain() {
	local a inline=/sys/module/blobstore/parameters/inline_submit

	tank_on "$(new_device null_blk 64M)"
	a=$(blobctl create tank/a 4M)
	new_cgroup
	assert_charges "$TANK" 8192 65536 "$a" write 0 64K 1 flush expect 0 8K 1
	blobctl snapshot tank/a tank/old
	assert_charges "$TANK" 4096 4608 "$a" write 512 512 2
	assert_charges "$TANK" 0 1024 "$a" zero 1K 1K
	defer put $inline "$(<$inline)"
	put $inline N
	assert_charges "$TANK" 8192 8192 "$a" write 1M 8K 3 expect 1M 8K 3
}

checksummed() {
	local a

	tank_on "$(new_device null_blk 64M)" --cluster-size 1M
	a=$(blobctl create tank/a 4M --checksum)
	new_cgroup
	assert_charges "$TANK" 0 $((2 * MIB)) "$a" write 0 2M 1 flush
	assert_charges "$TANK" 0 $MIB "$a" write 1M 1M 2 flush
	assert_charges "$TANK" 0 49152 "$a" write 0 48K 3 flush
	assert_eq "$(counter deferred_bytes)" 49152
	assert_charges "$TANK" 4096 0 "$a" expect 1025K 1K 2
	assert_charges "$TANK" 4096 4096 "$a" write 1025K 1K 4
	assert_charges "$TANK" 4096 4096 "$a" zero 1029K 1K
}

# The block is read into the caller's buffer, again by a worker, and a third time for everybody.
reread() {
	local a unit

	new_tank 16M
	a=$(blobctl create tank/a 1M --checksum)
	printf %-4096s needle | dd of="$a" bs=4096 iflag=fullblock oflag=direct conv=fsync
	unit=$(grep -obUa needle "$(backing_file "$TANK")" | cut -d: -f1)
	printf x | dd of="$(backing_file "$TANK")" bs=1 seek="$unit" conv=notrunc
	new_cgroup
	assert_fails 1 'Input/output error' in_cgroup blobio "$a" expect 0 4K 0
	assert_eq "$(charged "$TANK" rbytes)" 8192
}

parents() {
	local parent disk dir a b

	require mkfs.ext4
	parent=$(new_device loop 1M 4096)
	blobio "$parent" write 0 64K 1
	disk=$(new_device loop 8M)
	mkfs.ext4 -q "$disk"
	dir=$(new_mount "$disk")
	touch "$dir/image"
	blobio "$dir/image" write 0 64K 2 flush
	new_tank 16M
	a=$(blobctl clone --external "$parent" tank/a --block-size 512)
	b=$(blobctl clone --external "$dir/image" tank/b)
	dd if="$dir/image" iflag=nocache count=0
	new_cgroup
	assert_charges "$parent" 8192 0 "$a" expect 0 8K 1
	assert_charges "$disk" 65536 0 "$b" expect 0 64K 2
}

# Of the writes that have ended.
sectors_written() {
	local fields

	read -ra fields <"/sys/block/${1##*/}/stat"
	echo "${fields[6]}"
}

# throttled OFFSET: 64 writes are held back, while another checksummed blob works as usual.
throttled() {
	local slow writer

	# A loop device stays. Linux 6.12 leaks the throttle's state with a disk that is removed.
	new_tank
	slow=$(blobctl create tank/slow 4M --checksum)
	blobctl create tank/other 4M --checksum
	io slow write 0 256K 1 flush
	new_cgroup
	limit
	background in_cgroup blobio "$slow" write-nowait "$1" 256K 2
	writer=$STARTED
	defer unlimit "$CGROUP" "$TANK"
	await load_has_begun
	background io other write 0 1M 3 flush write 4K 48K 4 write 65K 1K 4 flush expect 4K 48K 4
	await process_has_ended "$STARTED"
	wait "$STARTED"
	assert_eq "$(sectors_written "$slow")" 512 "sectors written, with the first 256 KiB"
	unlimit "$CGROUP" "$TANK"
	wait "$writer"
	reattach
	io slow expect "$1" 256K 2
	blobctl scrub tank
}

commands_are_not_charged() {
	local a

	new_tank 16M
	a=$(blobctl create tank/a 4M)
	blobio "$a" write 0 64K 1
	new_cgroup
	limit
	background in_cgroup blobctl snapshot tank/a tank/old
	defer unlimit "$CGROUP" "$TANK"
	await process_has_ended "$STARTED"
	wait "$STARTED"
	assert_eq "$(charged "$TANK" wbytes)" 0
}

# The requests that the device has been sent with idle priority, as "flags bytes".
idle_requests() {
	sed -nE 's/.*block_rq_issue: [0-9,]+ ([A-Z]+ [0-9]+) .*/\1/p' "$TRACE" | xargs
}

priorities() {
	local a number

	require ionice
	grep -q ioprio /sys/kernel/tracing/events/block/block_rq_issue/format ||
		skip "the kernel does not trace priorities"
	new_tank 16M
	a=$(blobctl create tank/a 4M --checksum)
	number=$(device_number "$TANK")
	start_trace block/block_rq_issue \
		"dev == $((${number%:*} << 20 | ${number#*:})) && ioprio >= $((3 << 13))"
	ionice -c idle blobctl snapshot tank/a tank/old
	assert_eq "$(idle_requests)" "" "idle requests of a command"
	ionice -c idle blobio "$a" write 0 8K 1 flush expect 1K 1K 1
	blobio "$a" write 64K 8K 1 flush
	assert_eq "$(idle_requests)" "WS 8192 R 4096" "idle requests"
}

ktap_test "writes, padding and zeros are charged, in a worker too" plain
ktap_test "so is each kind of checksummed write" checksummed
ktap_test "so is the second read of a damaged block" reread
ktap_test "so are parents that are read by copy" parents
ktap_test "a limit holds back first writes with checksums, and no other blob" throttled 1M
ktap_test "the same for deferred writes" throttled 0
ktap_test "a command's commit is neither charged nor throttled" commands_are_not_charged
ktap_test "data has its issuer's priority, and the journal has not" priorities
ktap_run
