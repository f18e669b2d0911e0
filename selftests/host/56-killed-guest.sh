#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# kernels: any
# ext4 and XFS on blobs, with the guest killed while they are written and snapshotted.
# shellcheck source=selftests/lib/ktap.sh
. "$(dirname "$0")/../lib/ktap.sh"
# shellcheck source=selftests/lib/host.sh
. "$SELFTESTS/lib/host.sh"

require mkfs.ext4 mkfs.xfs

content() {
	seq -f "$1 %g" "$((${1##*-} * 977 % 9000 + 1))"
}

mount_blob() {
	mkdir -p "/run/$1"
	mount -t "$1" "$(blobctl path "tank/$1")" "/run/$1"
}

make_filesystems() {
	blobctl format /dev/vda --name tank --cluster-size 64K
	blobctl attach /dev/vda
	mkfs.ext4 -q -E lazy_journal_init=1 "$(blobctl create tank/ext4 64M)"
	mkfs.xfs -q "$(blobctl create tank/xfs 300M)"
} >&2

# A file is listed, outside the guest, once its fsync has returned.
write_files() {
	local i

	for ((i = 0; ; i++)); do
		content "$2-$i" >"/run/$1/$2-$i"
		content "$2-$i" >"/run/$1/unsynced-$((i % 3))"
		sync "/run/$1/$2-$i" "/run/$1"
		echo "$2-$i" >>"$WORK/$1"
	done
}

has_written() {
	grep -qsx "$1" "$WORK/ext4" && grep -qsx "$1" "$WORK/xfs"
}

write_until_killed() {
	local fs

	for fs in ext4 xfs; do
		mount_blob $fs
		write_files $fs "$1" &
	done
	await has_written "$1-3"
	blobctl snapshot tank/ext4 "ext4-$1" tank/xfs "xfs-$1" >&2
	await has_written "$1-$((6 + RANDOM % 4))"
	blobctl delete "tank/ext4-$1" "tank/xfs-$1"
	guestctl power-cut
}

verify() {
	local fs name

	blobctl check /dev/vda
	blobctl attach /dev/vda
	for fs in ext4 xfs; do
		mount_blob $fs
		while read -r name; do content "$name"; done <"$WORK/$fs" >/run/expected
		(cd "/run/$fs" && xargs cat) <"$WORK/$fs" | cmp - /run/expected
		umount "/run/$fs"
	done
	e2fsck -fn "$(blobctl path tank/ext4)"
	xfs_repair -n "$(blobctl path tank/xfs)"
} >&2

life() {
	if (($1 == 1)); then make_filesystems; else verify; fi
	write_until_killed "$1"
}

killed_guest() {
	local disk=(--disk "1G,file=$WORK/disk") kills round status

	kills=$(scale 1 10)
	for ((round = 1; round <= kills; round++)); do
		status=0
		in_guest "${disk[@]}" -- life $round || status=$?
		assert_eq $status 137 "the guest's exit code"
	done
	in_guest "${disk[@]}" -- verify
	note "$kills kills; $(cat "$WORK/ext4" "$WORK/xfs" | wc -l) synced files verified"
}

ktap_test "synced files survive, and both filesystems check clean" killed_guest
ktap_run
