# SPDX-License-Identifier: GPL-2.0
# shellcheck shell=bash
# Shared by the scripts that prepare a machine.

SCRIPTS=$(dirname "$(readlink -f "${BASH_SOURCE[0]}")")
# shellcheck disable=SC2034
TOP=$(dirname "$SCRIPTS")
CACHE=${XDG_CACHE_HOME:-$HOME/.cache}/blobstore
PATH=$PATH:/usr/sbin:/sbin

say() {
	echo "${0##*/}: $*" >&2
}

die() {
	say "$@"
	exit 1
}

# lock NAME: hold the cache's lock of that name until this process exits.
lock() {
	local fd

	mkdir -p "$CACHE/locks"
	exec {fd}>"$CACHE/locks/$1"
	flock -n "$fd" && return
	say "waiting for another process that is preparing $1"
	flock "$fd"
}

as_root() {
	if ((EUID == 0)); then
		"$@"
	elif command -v sudo >/dev/null; then
		sudo "$@"
	else
		die "run this as root, then try again: $*"
	fi
}

apt_update() {
	say "updating the package lists"
	as_root apt-get -qq -o DPkg::Lock::Timeout=600 update >&2 ||
		say "some package lists could not be updated; using what there is"
}
