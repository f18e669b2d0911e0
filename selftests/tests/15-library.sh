#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# kernels: any
# Programs that use libblobstore.
# shellcheck source=selftests/lib/ktap.sh
. "$(dirname "$0")/../lib/ktap.sh"
# shellcheck source=selftests/lib/archives.sh
. "$SELFTESTS/lib/archives.sh"

the_example_backs_up() {
	local device

	[[ -e $TOP/build/lib/libblobstore.so ]] || skip "needs the checkout"
	require cc
	two_stores
	cc -Wall -Werror -I"$TOP/uapi" -I"$TOP/userspace-tools/lib/include" -o backup \
		"$TOP/userspace-tools/examples/backup.c" -L"$TOP/build/lib" -lblobstore
	export LD_LIBRARY_PATH=$TOP/build/lib
	device=$(blobctl create home/disk 16M)
	scribble "$device" 1 300
	./backup home/disk monday | blobctl import - away/monday
	scribble "$device" 200 5
	./backup home/disk tuesday monday >increment
	(($(stat -c %s increment) < 20 * 4096)) || fail "the increment is not small"
	blobctl import increment away/tuesday
	same_content home/disk away/tuesday
	assert_fails 4 "a name of its own" ./backup home/disk monday
}

with_a_snapshot() {
	two_stores
	sample_snapshot
	library-calls "$1"
}

a_handle_outlasts_a_reload() {
	require_guest
	library-calls reload "insmod $BLOBSTORE_MODULE"
}

ktap_test "the example builds, and backs up a blob" the_example_backs_up
ktap_test "each refusal has its cause" with_a_snapshot causes
ktap_test "events can be polled for" with_a_snapshot events
ktap_test "a cancelled import is freed while its handle lives" with_a_snapshot cancel
ktap_test "an export to a broken pipe fails, and the program goes on" with_a_snapshot pipe
ktap_test "threads work at once, with a handle each" with_a_snapshot threads
ktap_test "a handle outlasts an answer that was lost" with_a_snapshot overflow
ktap_test "a large request needs only CAP_SYS_ADMIN" with_a_snapshot large
ktap_test "no event is missed once a loss has been reported" with_a_snapshot behind
ktap_test "a handle outlasts a reload of the module" a_handle_outlasts_a_reload
ktap_run
