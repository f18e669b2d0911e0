#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# The rig itself: a failure in a guest or in a case must reach the verdict.
# shellcheck disable=SC2016
# shellcheck source=selftests/lib/ktap.sh
. "$(dirname "$0")/../lib/ktap.sh"
# shellcheck source=selftests/lib/host.sh
. "$SELFTESTS/lib/host.sh"

write_and_cut() {
	guestctl resize /dev/vda 2M
	echo kept | dd of=/dev/vda bs=1M seek=1 conv=fsync status=none
	guestctl power-cut
}

power_cut_keeps_the_disk() {
	assert_fails 137 '^$' in_guest --cpus 1 --disk "1M,file=$WORK/disk" -- write_and_cut
	assert_eq "$(tr -d '\0' <"$WORK/disk")" kept
}

kernel_warning_fails() {
	assert_fails 125 planted guest --cpus 1 'echo "<4>WARNING: planted" >/dev/kmsg'
}

# Each change of this setting rewrites the scheduler, which the other CPU keeps running.
rewrite_running_code() {
	local round

	assert_eq "$(nproc)" 2 CPUs
	taskset -c 1 bash -c 'exec 3<> <(:); while :; do read -rt 0.0005 -u 3; done' >/dev/null 2>&1 &
	taskset -pc 0 $$
	for ((round = 0; round < 400; round++)); do
		echo $((round % 2)) >/proc/sys/kernel/sched_schedstats
	done
	kill $!
	echo "$(</sys/module/retranslate/parameters/stale) stale breakpoints"
}

stale_breakpoints_pass() {
	[[ ${BLOBSTORE_KERNEL-} != debug ]] || skip "the debug kernel has no such setting"
	in_guest --no-module --cpus 2 -- rewrite_running_code
}

real_breakpoint_fails() {
	assert_fails 125 'int3.*hit_breakpoint' \
		guest --no-module --cpus 1 'echo 1 >/sys/module/retranslate/parameters/breakpoint'
}

# verdict CODE REGEX SCRIPT: what a test file with that body reports.
verdict() {
	BLOBSTORE_CASE='' assert_fails "$1" "$2" bash -c ". '$SELFTESTS/lib/ktap.sh'; $3; ktap_run"
}

# Each line has an @ in it, which hides it from the linter in this file.
loose_checks_are_found() {
	local line

	while read -r line; do
		echo "${line//@/}" >"$WORK/test.sh"
		assert_fails 1 'test.sh:1: ' "$TOP/scripts/lint-assertions" "$WORK/test.sh"
	done <<-'EOF'
		assert_fails@ any text false
		assert_fails@ 1 "" false
		assert_fails@ 1 . false
		if false; then@ fail "it worked"; fi
		blobctl@ list || true
		[@[ -z $(false) ]] || fail "it spoke"
		[@[ $(false) != *text* ]] || fail "it spoke"
	EOF
}

# One that names the folder itself would not be tried without it.
samples_have_one_name() {
	assert_eq "$(grep -rIh '\.\./share[d]' "$SELFTESTS" | sed '/BLOBSTORE_SHARE[D]/d')" ""
}

ktap_test "a power cut keeps what the disk was given" power_cut_keeps_the_disk
ktap_test "a warning in the kernel's log fails the run" kernel_warning_fails
ktap_test "the kernel can rewrite code that another CPU runs" stale_breakpoints_pass
ktap_test "a real breakpoint in the kernel fails the run" real_breakpoint_fails
ktap_test "a failed command ends its case only" verdict 1 $'not ok 1 a\nok 2 b' \
	'f() { false | true; true; }; ktap_test a f; ktap_test b true'
ktap_test "a failed substitution fails the assertion that it feeds" verdict 1 'not ok 1 a' \
	'f() { assert_eq "$(false)" ""; }; ktap_test a f'
ktap_test "one that feeds a command fails the case" verdict 1 $'not ok 1 a\n.*not ok 2 b' \
	'f() { cat <(false); }; g() { : "$(fail x)"; }; ktap_test a f; ktap_test b g'
ktap_test "a failure's cause comes before its long output" verdict 1 '# cause: failed: why.*# 950' \
	'f() { seq 1000; fail why; }; ktap_test a f'
ktap_test "the linter finds checks that pass on any error" loose_checks_are_found
ktap_test "a failed clean-up fails its case" verdict 1 'not ok 1 a' 'ktap_test a defer false'
ktap_test "a stray exit code 4 is no skip" verdict 1 'not ok 1 a' 'ktap_test a exit 4'
ktap_test "a skip has its reason and exit code" verdict 4 'ok 1 a # SKIP why' 'ktap_test a skip why'
ktap_test "tests find the samples through one variable" samples_have_one_name
ktap_run
