#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# kernels: any
# Two guests that reach one disk, with multihost=on.
# shellcheck source=selftests/lib/ktap.sh
. "$(dirname "$0")/../lib/ktap.sh"
# shellcheck source=selftests/lib/host.sh
. "$SELFTESTS/lib/host.sh"

# Each guest has a folder of its own, and sees the other's through the one above.
host() {
	local shared=$WORK

	mkdir "$shared/$1"
	WORK=$shared/$1 in_guest --cpus 1 --memory 512 --exchange "$shared" \
		--disk "file=$shared/disk,shared=on" -- as_host "$1" "$shared"
}

as_host() {
	echo "$1" >/proc/sys/kernel/hostname
	"run_$1" "$2"
}

await_file() {
	until [[ -e $1 ]]; do sleep 0.2; done
}

run_first() {
	blobctl format /dev/vda --name tank
	blobctl attach /dev/vda
	blobctl set tank multihost=on
	blobio "$(blobctl create tank/vm 8M)" write 0 4M 1 flush
	touch "$1/attached"
	await_file "$1/refused"
	blobio "$(blobctl path tank/vm)" expect 0 4M 1 write 4M 4M 2 flush
	guestctl power-cut
}

run_second() {
	local said

	await_file "$1/attached"
	assert_fails 5 'in use on host first' blobctl attach /dev/vda
	assert_fails 5 'in use on host first' blobctl check --repair /dev/vda
	assert_fails 5 'in use on host first' blobctl upgrade /dev/vda
	assert_fails 5 'in use on host first' blobctl format /dev/vda --name mine --force
	said=$(blobctl attach /dev/vda --read-only 2>&1)
	assert_match "$said" 'host first may be writing'
	blobctl detach tank
	touch "$1/refused"

	await_file "$1/dead"
	said=$(blobctl attach /dev/vda 2>&1)
	assert_match "$said" 'host first has not let go'
	blobio "$(blobctl path tank/vm)" expect 0 4M 1 expect 4M 4M 2 write 0 1M 3
	blobctl detach tank
	blobctl check /dev/vda
}

two_hosts() {
	local first second=0

	truncate -s 256M "$WORK/disk"
	# Whatever becomes of one guest, the other does not wait for it.
	{
		host first && first=0 || first=$?
		echo $first >"$WORK/first.status"
		touch "$WORK/attached" "$WORK/dead"
	} &
	host second || second=$?
	touch "$WORK/refused"
	wait $!
	assert_eq "$(<"$WORK/first.status"):$second" 137:0 "the guests' exit codes"
}

ktap_test "a second host is refused while the first lives, and takes over when it is dead" two_hosts
ktap_run
