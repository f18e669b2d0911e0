# SPDX-License-Identifier: GPL-2.0
# shellcheck shell=bash
# What the demo does in its two guests.

TREE=/usr/include/linux
# shellcheck disable=SC2034
OUTSIDE_TREE=/usr/include/asm-generic

step() {
	printf '\n== %s\n' "$*"
}

show() {
	echo "# $*"
	"$@"
}

# edit DIRECTORY NAME: add a file, change one and remove one, in a way that is NAME's own.
edit() {
	seq -f "$2 %g" 100000 >"$1/$2.txt"
	echo "/* changed by $2 */" >>"$1/errno.h"
	rm "$1/fcntl.h"
}

manifest() {
	(cd "$1" && find . -type f -print0 | LC_ALL=C sort -z | xargs -0 sha256sum)
}

mount_blob() {
	mkdir -p "/mnt/$1"
	show mount "${@:2}" "$(blobctl path "tank/$1")" "/mnt/$1"
}

before_the_cut() {
	local name

	step "Make a store, and on it a thin blob 25 times its size with ext4 and real files"
	show blobctl format /dev/vda --name tank
	show blobctl attach /dev/vda
	show blobctl create tank/base 100G
	show mkfs.ext4 -q -N 65536 -J size=16 "$(blobctl path tank/base)"
	mount_blob base
	show cp -R $TREE/. /mnt/base

	step "Snapshot it while it is mounted; clone the snapshot twice, and the outside image"
	show blobctl snapshot tank/base golden
	show blobctl clone tank/golden vm1
	show blobctl clone tank/golden vm2
	show blobctl clone --external /dev/vdb --format raw tank/outsider

	step "Change different files in each, sync, and cut the power with all four mounted"
	for name in vm1 vm2 outsider; do
		mount_blob $name
	done
	for name in base vm1 vm2 outsider; do
		edit /mnt/$name $name
	done
	show sync
	show guestctl power-cut
}

after_the_cut() {
	local name

	show blobctl attach /dev/vda
	step "Compare every file with a SHA-256 that the host worked out"
	mount_blob golden -o ro
	for name in base vm1 vm2 outsider; do
		mount_blob $name
	done
	for name in golden base vm1 vm2 outsider; do
		manifest /mnt/$name | diff "$BLOBSTORE_EXCHANGE/$name.expected" -
		echo "tank/$name: all $(wc -l <"$BLOBSTORE_EXCHANGE/$name.expected") files match"
		umount /mnt/$name
	done
	step "The lineage, and the space used"
	show blobctl list --tree
	show blobctl stores
	show blobctl detach tank
	show blobctl check /dev/vda
}
