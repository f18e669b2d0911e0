#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# fio verifies every kind of blob, through every engine, while snapshots are taken.
# guest: --cpus 2
# timeout: 900
# shellcheck source=selftests/lib/blobs.sh
. "$(dirname "$0")/../lib/blobs.sh"

KINDS=(thin thick clone external)
ENGINES=("libaio direct=1" "io_uring direct=1" "psync direct=0 end_fsync=1")
REGION=$(scale 2 8)

# Each engine has a region of each blob. Sizes run from one sector to 1 MiB.
fio_jobs() {
	local kind device i settings

	printf '%s\n' "[global]" thread rw=randwrite "size=${REGION}M" iodepth=16 \
		iodepth_batch_submit=4 "bssplit=$1/35:4k/30:12k/15:68k/15:1M/5" "blockalign=$1" \
		verify=crc32c verify_backlog=32 verify_fatal=1 verify_state_save=0 \
		serialize_overlap=1 "loops=$(scale 1 2)" fsync=64
	for kind in "${KINDS[@]}"; do
		device=$(blobctl path "tank/$kind")
		for i in "${!ENGINES[@]}"; do
			read -ra settings <<<"ioengine=${ENGINES[i]}"
			printf '%s\n' "[$kind-$i]" "filename=$device" "offset=$((i * REGION))M" \
				"${settings[@]}"
		done
	done
}

# Keeps two rounds of snapshots, so that older ones merge under the load too.
snapshot_round() {
	local kind pairs=() old=()

	for kind in "${KINDS[@]}"; do
		pairs+=("tank/$kind $kind-$1")
		old+=("tank/$kind-$(($1 - 2))")
	done
	commands "snapshot ${pairs[*]}" "$( (($1 < 2)) || echo "delete ${old[*]}")"
}

# Merges yield to fio, so deletes can outrun them until the store is full.
await_room() {
	local free

	free=$(field tank free_clusters)
	((2 * free > $1)) || blobctl wait tank
}

# Snapshots wait for the first writes, which must find the thick blob still thick.
fio_has_written() {
	(($(field tank/thick written))) || process_has_ended "$STARTED"
}

run_matrix() {
	local size=$((${#ENGINES[@]} * REGION))M parent clusters rounds=0

	clusters=$(field tank data_clusters)
	parent=$(new_device loop "$size")
	blobio "$parent" write 0 "$size" 1
	commands "create tank/thin $size" "create tank/thick $size --thick" "create tank/clone $size" \
		"clone --external $parent tank/external"
	io clone write 0 "$size" 2
	blobctl snapshot tank/clone base
	fio_jobs "$(field tank block_size)" >"$WORK/jobs.fio"

	# A fast machine needs several runs for as many snapshots to fall within one.
	while ((rounds < 3)); do
		background fio "$WORK/jobs.fio"
		await fio_has_written
		until process_has_ended "$STARTED"; do
			snapshot_round $((rounds++))
			((rounds < 3)) || { sleep 0.5 && await_room "$clusters"; }
		done
		wait "$STARTED" || fail "fio: $(grep -E 'err=|verify' "$OUTPUT")"
	done
	io base expect 0 "$size" 2 on "$parent" expect 0 "$size" 1
}

# on_device KIND SECTOR CLUSTER
on_device() {
	local device

	require fio
	device=$(new_device "$1" $((REGION * 96))M "$2")
	tank_on "$device" --cluster-size "$3"
	run_matrix
}

on_a_blob() {
	local device

	require fio
	device=$(new_device null_blk $((REGION * 128))M)
	defer blobctl check "$device"
	new_store lower "$device"
	device=$(blobctl create lower/disk $((REGION * 96))M)
	tank_on "$device"
	blobctl snapshot lower/disk formatted
	assert_fails 5 "disk" blobctl detach lower
	run_matrix
}

# Each bio is split into more requests than there are tags, while the queue is being frozen.
few_tags() {
	local depth=/sys/module/blobstore/parameters/queue_depth device scheduler

	require fio
	require_guest
	defer sh -c "echo $(cat $depth) >$depth"
	echo 4 >$depth
	device=$(new_device null_blk 128M)
	tank_on "$device" --cluster-size 64k
	device=$(blobctl create tank/a 32M)
	background fio --name=split --thread --filename="$device" --rw=write --bs=1M --direct=1 \
		--numjobs=8 --size=2M --offset_increment=2M --loops=2 --verify=crc32c \
		--verify_fatal=1 --verify_state_save=0
	until process_has_ended "$STARTED"; do
		for scheduler in mq-deadline none; do
			echo $scheduler >"/sys/block/${device##*/}/queue/scheduler"
		done
	done
	wait "$STARTED"
}

ktap_test "split bios do not wait for their own tags" few_tags
ktap_test "over virtio-blk" on_device virtio 512 1M
ktap_test "over a loop device with 4096-byte sectors" on_device loop 4096 64k
ktap_test "over a shallow null_blk" on_device null_blk 512 64k
ktap_test "over another store's blob" on_a_blob
ktap_run
