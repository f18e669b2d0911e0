#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# kernels: any
# timeout: 900
# A Linux guest of the guest, running from a clone. QEMU emulates AMD-V for it.
# shellcheck source=selftests/lib/ktap.sh
. "$(dirname "$0")/../lib/ktap.sh"
# shellcheck source=selftests/lib/host.sh
. "$SELFTESTS/lib/host.sh"

libvirt_accepts_the_example() {
	require virt-xml-validate
	{
		echo "<domain type='kvm'><name>vm1</name><memory>1048576</memory>"
		echo "<os><type>hvm</type></os><devices>"
		awk '/^```/ { inside = /xml/; next } inside' "$TOP/docs/vms.md" | grep .
		echo "</devices></domain>"
	} >"$WORK/vm1.xml"
	virt-xml-validate "$WORK/vm1.xml" domain
}

# A root filesystem whose init is a shell on the serial line, and an initramfs that mounts it.
make_golden_image() {
	local kernel root=$WORK/root initramfs=$WORK/initramfs module number=10

	kernel=$("$TOP/scripts/kernel" 6.1)
	mkdir -p {"$root","$initramfs"}/{bin,dev,proc,root}
	cp /bin/busybox "$root/bin/"
	cp /bin/busybox "$initramfs/bin/"
	for module in $(modprobe -d "$kernel/root" -S "$(<"$kernel/release")" -C /dev/null \
		--show-depends -a virtio_pci virtio_blk crc32c_generic ext4 |
		awk '$1 == "insmod" && !/intel/ && !seen[$2]++ { print $2 }'); do
		xz -dcf "$module" >"$initramfs/$number.ko"
		number=$((number + 1))
	done
	cat >"$initramfs/init" <<-'EOF'
		#!/bin/busybox sh
		/bin/busybox mount -t proc proc /proc
		mount -t devtmpfs dev /dev
		for module in /*.ko; do insmod $module; done
		mount -t ext4 /dev/vda /root
		mount -t proc proc /root/proc
		mount --move /dev /root/dev
		echo booted from the blob
		exec switch_root /root /bin/busybox sh -c 'while read -r line; do eval "$line"; done'
	EOF
	chmod +x "$initramfs/init"
	(cd "$initramfs" && find . | busybox cpio -o -H newc) >"$WORK/initrd"
	mkfs.ext4 -q -d "$root" "$WORK/golden" 256M
	ln -s "$kernel/vmlinux" "$WORK/vmlinux"
}

# The functions from here on run in the outer guest.

start_vm() {
	mkfifo /run/{serial,monitor}.{in,out}
	modprobe -q kvm_amd || modprobe -q kvm_intel || skip "the guest cannot use KVM"
	qemu-system-x86_64 -nodefaults -display none -no-reboot -m 256 -accel kvm -machine smm=off \
		-kernel "$WORK/vmlinux" -initrd "$WORK/initrd" \
		-append 'console=ttyS0 quiet panic=-1 no_timer_check mitigations=off cryptomgr.notests' \
		-serial pipe:/run/serial -monitor pipe:/run/monitor \
		-drive "file=$1,format=raw,if=virtio,cache=none,aio=native,discard=unmap,werror=enospc" &
	vm=$!
	cat /run/serial.out >"$WORK/serial" &
	cat /run/monitor.out >/run/monitor &
}

# The guest's own timeout ends these waits, which are too long for await.
until_vm_says() {
	until grep -qs "$1" "$WORK/serial"; do
		kill -0 "$vm" || fail "the VM died: $(<"$WORK/serial")"
		sleep 1
	done
}

until_vm_pauses() {
	until grep -q 'paused (io-error)' /run/monitor; do
		! grep -q 'filled [0-9]' "$WORK/serial" || fail "the VM did not pause"
		echo info status >/run/monitor.in
		sleep 2
	done
}

run_a_vm() {
	local golden disk

	blobctl format /dev/vda --name tank --max-size 1G
	blobctl attach /dev/vda
	golden=$(blobctl create tank/debian 256M)
	qemu-img convert -n -f raw -O raw "$WORK/golden" "$golden"
	blobctl snapshot tank/debian golden
	disk=$(blobctl clone tank/golden vm1)
	start_vm "$disk"
	until_vm_says 'booted from the blob'

	echo 'echo before >/note; sync; echo synced $?' >/run/serial.in
	until_vm_says 'synced 0'
	blobctl snapshot tank/vm1 running
	blobctl create tank/ballast "$(($(blobctl info tank --json | jq .free_clusters) - 2))M" --thick
	echo 'echo after >/note; yes | head -c 8388608 >/big && sync /big; echo filled $?' >/run/serial.in
	until_vm_pauses
	guestctl resize /dev/vda 256M
	blobctl grow tank
	echo cont >/run/monitor.in
	until_vm_says 'filled [0-9]'
	grep -q 'filled 0' "$WORK/serial"
	echo 'sync; reboot -f' >/run/serial.in
	wait "$vm"

	mount "$disk" /mnt
	assert_eq "$(</mnt/note)" after
	head -c 8M <(yes) | cmp - /mnt/big
	mount "$(blobctl clone tank/running restored)" /srv
	assert_eq "$(</srv/note)" before
	[[ ! -e /srv/big ]]
	cmp "$WORK/golden" "$(blobctl path tank/golden)"
}

nested_vm() {
	make_golden_image
	in_guest --nested --timeout 3000 --disk 128M -- run_a_vm
}

ktap_test "libvirt accepts the disk in docs/vms.md" libvirt_accepts_the_example
ktap_test "a VM boots from a clone, is snapshotted, pauses when full and resumes" nested_vm
ktap_run
