# SPDX-License-Identifier: GPL-2.0
# shellcheck shell=bash
# Watching the module from outside: counters, trace events and cgroups. Source it after blobs.sh.

# counter NAME: one of tank's.
counter() {
	[[ $(blobctl stats --prometheus) =~ blobstore_$1[a-z_]*\{[^}]*tank[^}]*\}\ ([0-9]+) ]] ||
		fail "no counter $1"
	echo "${BASH_REMATCH[1]}"
}

counter_exceeds() {
	(($(counter "$1") > $2))
}

# start_trace SYSTEM/EVENT FILTER: until the case ends, the events can be read from $TRACE.
start_trace() {
	local dir=/sys/kernel/tracing/instances/blobstore$BASHPID

	mkdir "$dir"
	defer rmdir "$dir"
	echo "$2" >"$dir/events/$1/filter"
	echo 1 >"$dir/events/$1/enable"
	# shellcheck disable=SC2034
	TRACE=$dir/trace
}

# device_number DEVICE: as MAJOR:MINOR.
device_number() {
	echo "$(<"/sys/class/block/${1##*/}/dev")"
}

# new_cgroup: one with the io controller, in $CGROUP. This changes the root cgroup for good.
new_cgroup() {
	local root=/sys/fs/cgroup

	require_guest
	[[ -e $root/cgroup.procs ]] || mount -t cgroup2 cgroup2 $root
	echo +io >$root/cgroup.subtree_control
	CGROUP=$(mktemp -d -p $root)
	defer await rmdir "$CGROUP"
}

# in_cgroup PROGRAM ARGUMENT...
in_cgroup() {
	(echo 0 >"$CGROUP/cgroup.procs" && exec "$@")
}

# charged DEVICE rbytes|wbytes: what io.stat has for $CGROUP.
charged() {
	local pattern

	pattern=$'\n'"$(device_number "$1") [^"$'\n'"]*$2=([0-9]+)"
	if [[ $'\n'$(<"$CGROUP/io.stat") =~ $pattern ]]; then
		echo "${BASH_REMATCH[1]}"
	else
		echo 0
	fi
}

# put FILE TEXT: for defer, which takes no redirection.
put() {
	echo "$2" >"$1"
}
