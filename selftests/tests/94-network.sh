#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# kernels: any
# Blobs served and cloned over the guest's own loopback.
# shellcheck source=selftests/lib/ktap.sh
. "$(dirname "$0")/../lib/ktap.sh"
# shellcheck source=selftests/lib/devices.sh
. "$SELFTESTS/lib/devices.sh"

require_guest
require fio jq
new_store here "$(new_device virtio 256M)"
new_store there "$(new_device virtio 256M)"
megabytes=$(scale 16 64)
image=$WORK/image
head -c "${megabytes}M" /dev/urandom >"$image"
NQN=nqn.2014-08.org.example:blob

# Print a blob of the far store that holds the image.
new_source() {
	local device

	device=$(blobctl create there/source "${megabytes}M")
	defer await blobctl delete there/source
	dd if="$image" of="$device" bs=1M oflag=direct status=none
	echo "$device"
}

# serve_nvme DEVICE: export it as docs/vms.md does, connect, and print the client's device.
serve_nvme() {
	local target=/sys/kernel/config/nvmet subsystem port

	require nvme
	modprobe -a nvmet-tcp nvme-tcp
	[[ -d $target ]] || mount -t configfs configfs /sys/kernel/config
	subsystem=$target/subsystems/$NQN
	port=$target/ports/1
	mkdir "$subsystem" "$subsystem/namespaces/1" "$port"
	defer rmdir "$port" "$subsystem/namespaces/1" "$subsystem"
	echo 1 >"$subsystem/attr_allow_any_host"
	echo -n "$1" >"$subsystem/namespaces/1/device_path"
	echo 1 >"$subsystem/namespaces/1/enable"
	echo tcp >"$port/addr_trtype"
	echo ipv4 >"$port/addr_adrfam"
	echo 127.0.0.1 >"$port/addr_traddr"
	echo 4420 >"$port/addr_trsvcid"
	ln -s "$subsystem" "$port/subsystems/"
	defer rm -f "$port/subsystems/$NQN"
	nvme connect -t tcp -a 127.0.0.1 -s 4420 -n $NQN --keep-alive-tmo 120 >&2
	defer hang_up_nvme
	await compgen -G '/dev/nvme*n1'
}

hang_up_nvme() {
	nvme disconnect -n $NQN
}

serve_nbd() {
	require qemu-nbd nbd-client
	modprobe nbd
	qemu-nbd --fork --bind 127.0.0.1 --export-name disk --format raw --read-only "$1" >&2
	nbd-client 127.0.0.1 /dev/nbd0 -N disk >&2
	defer hang_up_nbd
	echo /dev/nbd0
}

hang_up_nbd() {
	[[ ! -e /sys/block/nbd0/pid ]] || nbd-client -d /dev/nbd0
}

nvme_target_serves_a_blob() {
	local source remote

	source=$(new_source)
	remote=$(serve_nvme "$source")
	cmp "$image" "$remote"
	blkdiscard -f --length 4M "$remote"
	dd if="$image" of="$remote" bs=64K count=3 seek=1 oflag=direct conv=fsync status=none
	blobctl snapshot there/source served
	defer blobctl delete there/served
	cmp -n 64K "$source" /dev/zero
	cmp -n 192K -i 64K:0 "$(blobctl path there/served)" "$image"
	blobctl wait there
	assert_eq "$(blobctl info there/served --json | jq .clusters)" $((megabytes - 3))
}

# The writer repeats one seeded pass until told to stop, so a file can be given the same.
scribble() {
	fio --name=scribble --filename="$1" --size="${megabytes}M" --io_size=2M --rw=randwrite \
		--bsrange=512-32k --blockalign=512 --norandommap --randseed=7 \
		--buffer_pattern=0xb10b "${@:2}"
}

moves_while_in_use() {
	local source remote device writer

	source=$(new_source)
	remote=$("serve_$1" "$source")
	device=$(blobctl clone --external "$remote" --format raw "here/$1")
	defer blobctl delete "here/$1"
	while true; do
		scribble "$device" --direct=1 --ioengine=libaio --iodepth=8 --rate=1M
		[[ ! -e $WORK/flat ]] || break
	done >/dev/null &
	writer=$!
	defer touch "$WORK/flat"
	await has_clusters "here/$1"
	blobctl flatten "here/$1" --rate 8M
	touch "$WORK/flat"
	wait $writer
	assert_eq "$(blobctl info "here/$1" --json | jq .external)" null
	"hang_up_$1"
	cp "$image" "$WORK/expected"
	scribble "$WORK/expected"
	cmp "$WORK/expected" "$device"
	cmp "$image" "$source"
}

has_clusters() {
	blobctl info "$1" --json | jq -e '.clusters > 0'
}

ktap_test "the NVMe/TCP target serves a blob, discards included" nvme_target_serves_a_blob
ktap_test "a clone of a remote NVMe disk is flattened under load" moves_while_in_use nvme
ktap_test "a clone of an NBD disk is flattened under load" moves_while_in_use nbd
ktap_run
