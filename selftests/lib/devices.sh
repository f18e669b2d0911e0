# SPDX-License-Identifier: GPL-2.0
# shellcheck shell=bash
# Scratch devices and stores, removed when the case ends. Source it after
# ktap.sh. No device that existed before is touched, so a real machine is safe.

((EUID == 0)) || skip "needs root"
[[ ${BLOBSTORE_GUEST-} || -d /sys/module/blobstore ]] || skip "blobstore.ko is not loaded"

# new_device virtio|loop|null_blk|brd SIZE [SECTOR]: print a device full of zeros.
new_device() {
	"new_$1_device" "$(numfmt --from=iec "${2^^}")" "${3:-512}"
}

# A loop device stands in where there is no QEMU to ask.
new_virtio_device() {
	local device

	if [[ -z ${BLOBSTORE_GUEST-} ]]; then
		new_loop_device "$@"
		return
	fi
	device=$(guestctl plug "$1,sector=$2")
	defer remove_virtio_device "$device" "$(<"/sys/block/${device##*/}/serial")"
	echo "$device"
}

# The case may have unplugged it, and another disk may have its name by now.
remove_virtio_device() {
	local serial=/sys/block/${1##*/}/serial

	[[ ! -e $serial || $(<"$serial") != "$2" ]] || guestctl unplug "$1"
}

new_loop_device() {
	local file device

	[[ -d /sys/module/loop ]] || modprobe loop
	file=$(mktemp -p "$WORK" loop.XXXXXX)
	truncate -s "$1" "$file"
	device=$(losetup --find --show --sector-size "$2" "$file")
	defer losetup --detach "$device"
	echo "$device"
}

# A blk-mq device with eight tags that completes from a timer, so submitters sleep in it.
# $NULL_BLK may hold one more setting.
new_null_blk_device() {
	local configfs=/sys/kernel/config dir setting

	modprobe -q null_blk nr_devices=0 || skip "the kernel has no null_blk"
	[[ -d $configfs/nullb ]] || mount -t configfs configfs $configfs
	dir=$configfs/nullb/shallow$BASHPID
	while [[ -e $dir ]]; do dir+=x; done
	mkdir "$dir"
	defer rmdir "$dir"
	for setting in size=$((($1 + 1048575) >> 20)) blocksize="$2" memory_backed=1 discard=1 \
		irqmode=2 completion_nsec=300000 hw_queue_depth=8 ${NULL_BLK:+"$NULL_BLK"} \
		power=1; do
		echo "${setting#*=}" >"$dir/${setting%=*}"
	done
	if [[ -b /dev/${dir##*/} ]]; then
		echo "/dev/${dir##*/}"
	else
		echo "/dev/nullb$(<"$dir/index")"
	fi
}

# The size is a module parameter, so a case has up to four RAM disks of one size.
new_brd_device() {
	local index=0

	(($2 == 512)) || fail "brd has only 512-byte sectors"
	if [[ -e $WORK/.brd ]]; then
		index=$(($(<"$WORK/.brd") + 1))
	else
		modprobe -q --first-time brd rd_nr=4 rd_size=$(($1 >> 10)) ||
			skip "brd is absent or in use"
		defer await rmmod brd
	fi
	echo $index >"$WORK/.brd"
	assert_eq "$(blockdev --getsize64 /dev/ram$index)" "$1" "size of /dev/ram$index"
	echo /dev/ram$index
}

# new_store NAME DEVICE [FORMAT-OPTION]...: format and attach.
new_store() {
	! blobctl info "$1" &>/dev/null || fail "a store named $1 is attached already"
	blobctl format "$2" --name "$1" "${@:3}" >&2
	blobctl attach "$2" >&2
	defer drop_store "$1"
}

# drop_store NAME: detach it, unless the case has.
drop_store() {
	local output

	output=$(blobctl detach "$1" 2>&1) || (($? == 3)) || fail "$output"
}

# new_mount DEVICE [MOUNT-OPTION]...: mount it and print where.
new_mount() {
	local dir

	dir=$(mktemp -d -p "$WORK" mnt.XXXXXX)
	mount "${@:2}" "$1" "$dir"
	defer drop_mount "$dir"
	echo "$dir"
}

drop_mount() {
	! mountpoint -q "$1" || umount "$1"
}
