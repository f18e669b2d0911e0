#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# kernels: any
# timeout: 900
# Persisted stores across a reboot, under the real systemd. The cases build on each other.
# shellcheck source=selftests/lib/ktap.sh
. "$(dirname "$0")/../lib/ktap.sh"
# shellcheck source=selftests/lib/host.sh
. "$SELFTESTS/lib/host.sh"

require jq
state=$WORK/state
mkdir "$state"
head -c 8M /dev/urandom >"$state/parent"
# Serial numbers follow this order, and go on counting for disks that are plugged in.
early=(--disk "1G,file=$state/tank" --disk "256M,file=$state/stranger")
late=(--disk "file=$state/parent" --disk "256M,file=$state/slow")

# boot PREPARE OPTION... -- FUNCTION: only $state and the disks outlive it.
boot() {
	local install="make -C ${TOP@Q} -o man -o build/bin/blobctl install-tools >/dev/null"

	in_guest --systemd --exchange "$state" --prepare "rmmod blobstore; $install; $1" "${@:2}"
}

names() {
	blobctl stores --json | jq -r '[.[].name] | sort | join(" ")'
}

# A filesystem on tank holds the parent of a clone in one store, and the loop file of another,
# which has a mounted blob. Two units leave word of what they find as they stop.
stores_on_a_filesystem() {
	local images="/srv/vm-images/a b" unit service=(systemd-run -p RemainAfterExit=yes
		-p "RequiresMountsFor=$BLOBSTORE_EXCHANGE" -p "WorkingDirectory=$BLOBSTORE_EXCHANGE")

	mkdir -p "$images" /srv/looped
	mkfs.ext4 -q "$(blobctl create tank/images 64M)"
	mount /dev/blobstore/tank/images "$images"
	head -c 1M /dev/urandom >"$images/parent"
	blobctl clone --external "$images/parent" --format raw stranger/vm
	mkdir /srv/loops
	mount -t tmpfs loops /srv/loops
	truncate -s 32M /srv/loops/file
	blobctl format /srv/loops/file --name looped
	blobctl attach "$(losetup --find --show /srv/loops/file)"
	mkfs.ext4 -q "$(blobctl create looped/data 16M)"
	mount /dev/blobstore/looped/data /srv/looped
	"${service[@]}" --unit libvirt-guests \
		-p "ExecStop=sh -c 'sleep 2; blobctl path stranger/vm >seen-by-vm'" true
	# systemd-run takes one level of backslashes out of a list of units.
	unit=$(systemd-escape -p --suffix=mount "$images")
	"${service[@]}" --unit witness -p DefaultDependencies=no -p Conflicts=shutdown.target \
		-p "Before=shutdown.target srv-loops.mount ${unit//\\/\\\\}" \
		-p "ExecStop=sh -c 'blobctl stores -n -o name >stores; cat /proc/mounts >mounts'" true
	assert_match "$(systemctl show -p After --value "$unit")" witness "what outlasts the mount"
}

set_up() {
	udevadm settle
	blobctl format /dev/vda --name tank
	blobctl attach /dev/vda --persist
	blobctl format /dev/vdb --name stranger
	blobctl attach /dev/vdb
	blobctl format /dev/vdd --name slow --compat spdk
	blobctl attach /dev/vdd --persist
	blobctl clone --external /dev/disk/by-id/virtio-disk2 --format raw tank/outsider
	blobctl format "$(blobctl create tank/lower 256M)" --name upper
	blobctl attach /dev/blobstore/tank/lower --persist
	blobctl format "$(blobctl create tank/vm 256M)" --name intruder
	mkfs.ext4 -q "$(blobctl create upper/data 64M)"
	mkdir /srv/data
	mount /dev/blobstore/upper/data /srv/data
	stores_on_a_filesystem
	cp -R /etc/blobstore "$BLOBSTORE_EXCHANGE/"
	echo "left in the page cache" >/srv/data/file
	guestctl shutdown
}

outsider_is() {
	[[ $(blobctl info tank/outsider --json | jq -r .state) == "$1" ]]
}

come_back() {
	# This runs after local-fs.target, so nothing here waits for the mount.
	assert_eq "$(</srv/data/file)" "left in the page cache"
	udevadm settle
	blobctl persist start
	assert_eq "$(names)" "tank upper"
	outsider_is degraded
	guestctl plug "file=$BLOBSTORE_EXCHANGE/parent"
	await outsider_is online
	cmp "$BLOBSTORE_EXCHANGE/parent" "$(blobctl path tank/outsider)"
	guestctl plug "file=$BLOBSTORE_EXCHANGE/slow"
	await blobctl info slow
	assert_eq "$(names)" "slow tank upper"

	# On a disk with another serial number, the same store is taken for a copy.
	blobctl detach slow
	guestctl unplug /dev/vdd
	guestctl plug "file=$BLOBSTORE_EXCHANGE/slow"
	udevadm settle
	blobctl persist start
	assert_eq "$(names)" "tank upper"
	assert_eq "$(systemctl list-units --failed --no-legend 'blobstore*')" ""
	guestctl shutdown
}

assert_detached() {
	local name

	for name; do
		assert_eq "$(blobctl dump "$state/$name" --json | jq .clean)" true "$name is clean"
	done
}

first_boot() {
	boot true "${early[@]}" "${late[@]}" -- set_up
	assert_detached tank stranger slow
}

stopped_in_order() {
	assert_match "$(<"$state/seen-by-vm")" ^/dev/blob "the clone, as the machines stopped"
	assert_eq "$(sort "$state/stores" | xargs)" "slow tank upper" "stores, after the unmount"
	assert_eq "$(sed -n /vm-images/p "$state/mounts")" "" "mounts of the parent's filesystem"
}

restore="cp -R ${state@Q}/blobstore /etc/"
fstab="echo /dev/blobstore/upper/data /srv/data ext4 defaults 0 2 >/etc/fstab"

second_boot() {
	boot "$restore; $fstab" "${early[@]}" -- come_back
	assert_detached tank
}

ktap_test "a shutdown unmounts, then detaches stacked stores cleanly" first_boot
ktap_test "a store stops after its users, and before a filesystem that it needs" stopped_in_order
ktap_test "persisted stores serve fstab; late disks attach and heal; no others" second_boot
ktap_run
