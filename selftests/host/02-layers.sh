#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# The check that keeps the module's folders in their order.
# kernels: any
# shellcheck source=selftests/lib/ktap.sh
. "$(dirname "$0")/../lib/ktap.sh"

check_layers=$TOP/scripts/check-layers

# plant FILE LINE: a copy of the module's source, with one more line.
plant() {
	cp -R "$TOP/kmod" "$WORK/"
	mkdir -p "$(dirname "$WORK/kmod/$1")"
	echo "$2" >>"$WORK/kmod/$1"
}

# accepts FILE LINE
accepts() {
	plant "$1" "$2"
	"$check_layers" "$WORK/kmod"
}

# refuses FILE LINE REGEX
refuses() {
	plant "$1" "$2"
	assert_fails 1 "kmod/$1.*$3" "$check_layers" "$WORK/kmod"
}

refuses_an_empty_tree() {
	assert_fails 1 'no source files' "$check_layers" "$WORK"
}

ktap_test "the module's own includes pass" "$check_layers"
ktap_test "a lower folder's public header may be included" \
	accepts space/new.c '#include "device/device.h"'
ktap_test "an include that goes upward fails" \
	refuses journal/new.c '#include "space/space.h"' 'space lies above journal'
ktap_test "so does one of a lower folder's private header" \
	refuses space/new.c '#include "journal/internal.h"' 'private to journal'
ktap_test "a relative path does not hide it" \
	refuses device/new.h '#include "../journal/journal.h"' 'journal lies above device'
ktap_test "nor do angle brackets" \
	refuses format/new.c '# include <device/device.h>' 'device lies above format'
ktap_test "a new folder must be given a place" \
	refuses other/new.c '' 'no place in the order'
ktap_test "a tree without sources does not pass" refuses_an_empty_tree
ktap_run
