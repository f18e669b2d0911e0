#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# kernels: newest
# A probe of the kernel's headers that stops matching must not go unnoticed.
# shellcheck source=selftests/lib/ktap.sh
. "$(dirname "$0")/../lib/ktap.sh"

unset MAKEFLAGS MAKELEVEL MFLAGS
export LC_ALL=C
kernel=$("$TOP/scripts/kernel" "${BLOBSTORE_KERNEL:-newest}")
include=$(echo "$kernel"/root/usr/src/*-common/include)

# A module of one file, which sees all that depends on a probe.
new_module() {
	cp -R "$TOP"/{Kbuild,VERSION,kmod,uapi} "$WORK/"
	printf '#include "%s"\n' compat.h compat/plug.h format/env.h net/genetlink.h >"$WORK/kmod/all.c"
}

# compile [MAKE-ARGUMENT]...
compile() {
	rm -f "$WORK/kmod/all.o"
	make -s -C "$kernel/build" M="$WORK" "$@" kmod/all.o
}

a_miss_fails_the_build() {
	local option missed=0

	new_module
	compile WERROR=-Werror
	for option in $(sh "$TOP/kmod/probe.sh" "$include"); do
		grep -q "^${option#-D} " "$TOP/kmod/probes" || continue
		echo "without $option"
		grep -v "^${option#-D} " "$TOP/kmod/probes" >"$WORK/kmod/probes"
		assert_fails 2 'error: ' compile WERROR=
		missed=$((missed + 1))
	done
	((missed)) || skip "no probe matches on this kernel"
}

# knows_plug SED-SCRIPT: whether the plug is known after that edit of the headers.
knows_plug() {
	local options

	mkdir -p "$WORK/include/linux"
	cp "$include"/linux/{blk*,sched}.h "$WORK/include/linux/"
	sed -i "$1" "$WORK"/include/linux/*.h
	options=$(sh "$TOP/kmod/probe.sh" "$WORK/include")
	if [[ $options == *KNOWN_PLUG* ]]; then echo yes; else echo no; fi
}

a_changed_plug_is_unknown() {
	assert_eq "$(knows_plug '')" yes
	assert_eq "$(knows_plug 's/^struct blk_plug {/struct moved {/')" no "out of sight"
	assert_eq "$(knows_plug 's/bool has_elevator;/& bool fresh;/')" no "a new member"
	assert_eq "$(knows_plug 's/bool has_elevator;/& u8 fresh : 1;/')" no "a new bit"
	assert_eq "$(knows_plug 's/rq_count;/renamed;/')" no "a renamed member"
	assert_eq "$(knows_plug '/^#define PF_KTHREAD/a #define PF_FRESH 1 /* has a plug */')" no "a flag"
}

# loses MACRO: the build warns of the slow path, which is an error unless DKMS is building.
loses() {
	local output

	[[ $(sh "$TOP/kmod/probe.sh" "$include") == *"$1"* ]] || skip "this kernel has no $1"
	new_module
	sed -i "s/echo -D$1/:/" "$WORK/kmod/probe.sh"
	echo 'static_assert(!BS_PLUG_KNOWN);' >>"$WORK/kmod/all.c"
	output=$(compile WERROR= 2>&1)
	assert_match "$output" 'warning: .*slower path'
	assert_fails 2 'error: .*slower path' compile WERROR=-Werror
}

ktap_test "each probe that misses fails the build" a_miss_fails_the_build
ktap_test "a plug that has moved or changed is not taken for known" a_changed_plug_is_unknown
ktap_test "an unknown plug turns inline submission off, with a warning" loses BS_HAVE_KNOWN_PLUG
ktap_test "so does a task flag whose cached time is not found" loses BS_HAVE_PLUG_TIME
ktap_run
