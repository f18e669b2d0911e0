#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# Random I/O and commands, compared with a model.
# guest: --cpus 2
# shellcheck source=selftests/lib/ktap.sh
. "$(dirname "$0")/../lib/ktap.sh"
# shellcheck source=selftests/lib/devices.sh
. "$SELFTESTS/lib/devices.sh"
# shellcheck source=selftests/lib/rig.sh
. "$SELFTESTS/lib/rig.sh"

need_modules loop

model() {
	rig model --ops "$(scale 400 "$1")" "${@:2}"
}

# Blobs that are long enough to have several block map pages.
large_model() {
	soaking || skip "only in a soak"
	rig model --ops 3000 --cluster-size 1M --blob-size 40M --blobs 5 --format-version 1
}

# race KIND SECTOR [OPTION]...
race() {
	local device

	device=$(new_device "$1" 64M "$2")
	new_store race "$device" --cluster-size 16K --block-size "$2"
	rig race race --count "$(scale 10 150)" "${@:3}"
	blobctl detach race
	blobctl check "$device"
}

ktap_test "model: 512-byte sectors" model 15000 --cluster-size 32K --blobs 16
ktap_test "model: format 1" model 5000 --cluster-size 32K --blobs 16 --format-version 1
ktap_test "model: 4096-byte sectors" model 5000 --sector-size 4096 --cluster-size 256K
ktap_test "model: several zones" model 4000 --cluster-size 4K --blob-size 2200K --blobs 6
ktap_test "model: several extent pages of format 1" \
	model 4000 --cluster-size 4K --blob-size 2200K --blobs 6 --format-version 1
ktap_test "model: several block map pages" large_model
ktap_test "a full store refuses only what needs space" \
	rig full --ops "$(scale 300 3000)" --cluster-size 16K
ktap_test "so does one of format 1" \
	rig full --ops "$(scale 300 3000)" --cluster-size 16K --format-version 1
ktap_test "32 processes share a store" \
	rig parallel --count 32 --ops "$(scale 16 100)" --cluster-size 16K --blobs 4
ktap_test "writes, discards and snapshots collide on a shallow queue" race null_blk 512
ktap_test "writes, discards and snapshots collide on 4096-byte sectors" race virtio 4096
ktap_test "they collide in a checksummed blob" race null_blk 512 --checksum
ktap_run
