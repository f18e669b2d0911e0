#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# Volumes as blobctl shows them: time, owner, space, holds and the commands on whole sets.
# kernels: any
# shellcheck source=selftests/lib/blobs.sh
. "$(dirname "$0")/../lib/blobs.sh"

require jq

# assert_json FILTER COMMAND...: it is true of the array of what these commands print.
assert_json() {
	printf '%s\n' "${@:2}" | blobctl batch - --json >"$WORK/json"
	jq -es "$1" "$WORK/json" >/dev/null ||
		fail "line ${BASH_LINENO[0]}: not true of $(jq -c . "$WORK/json")"
}

time_and_owner() {
	local from=$EPOCHSECONDS created

	new_tank
	commands "create tank/new 1Mi" "snapshot tank/new z" "snapshot tank/new y" "clone tank/z c" \
		"snapshot tank/c c1" "rename tank/new vm" "rollback tank/vm z" "snapshot tank/vm x" \
		"detach tank" "attach $TANK"
	assert_json ".[0] | all(.created >= $from - 1 and .created <= now)" "list tank"
	assert_list name,kind,volume "c:clone:- c1:snapshot:c vm:thin:- x:snapshot:vm y:snapshot:vm z:snapshot:vm"
	assert_eq "$(rows list tank/y -o name)" "vm z y x"
	assert_eq "$(rows list "$(field tank/c uuid)" -o name,kind)" "c:clone c1:snapshot"
	assert_eq "$(LC_ALL=C blobctl list tank --tree -n -o name)" "\
vm
|-z
| \`-c
|   \`-c1
|-y
\`-x"
	assert_fields tank/vm kind=thin parent=x
	assert_json '.[0].kind == "clone"' "info tank/vm"
	created=$(field tank/x created)
	assert_eq "$(TZ=UTC-2 blobctl list tank/x -n -o created | tail -1)" \
		"$(TZ=UTC-2 date -d "@$created" +%FT%T)"
	assert_fails 3 "tank/new: no such blob" blobctl list tank/new
}

xattrs_come_with_the_blob() {
	new_tank
	assert_json '.[0].xattrs == {role: "a=b", empty: ""} and (.[1] | map(.xattrs.by) == ["cron"]) and
		.[2].xattrs["k\\xff"] == "\\xfe" and .[3].xattrs == {} and
		(.[4] | map(.xattrs) == [.[0].xattrs, .[1].xattrs, {}, .[3].xattrs]) and
		.[4][0].xattrs.role == "a=b" and (.[4] | all(.identity == .uuid))' \
		"create tank/a 1M --xattr role=a=b --xattr empty=" "snapshot tank/a s --xattr by=cron" \
		"clone tank/s c --xattr k\\xff="$'\xfe' "create tank/plain 1M" "list tank"
	assert_match "$(blobctl list tank/s -o xattrs)" "by=cron"
	assert_fails 1 "is reserved" blobctl create tank/b 1M --xattr name=other
	assert_fails 3 "no such blob" blobctl info tank/b
}

holds_and_recursive_deletes() {
	new_tank
	blobio "$(blobctl create tank/vm 1M)" write 0 64k 1
	commands "snapshot tank/vm s1" "snapshot tank/vm s2" "clone tank/s1 c" "snapshot tank/c c1"
	assert_json '.[1].holds | sort == ["audit", "backup"]' "hold tank/s1 audit" "hold tank/s1 backup"
	assert_eq "$(blobctl complete -- release tank/s1 a)" audit
	assert_fails 4 "audit" blobctl hold tank/s1 audit
	assert_fails 1 "blobctl snapshot" blobctl hold tank/vm audit
	assert_fails 3 "lists its holds" blobctl release tank/s2 audit
	blobctl release tank/s1 backup
	assert_fails 5 "audit.*blobctl release" blobctl delete tank/s2 tank/s1
	assert_fails 5 '"code":5' blobctl delete tank/vm --recursive --json
	assert_list name,holds "c:- c1:- s1:audit s2:- vm:-"
	commands "release tank/s1 audit" "delete --recursive tank/s2 tank/vm"
	assert_list name "c c1"
	io c expect 0 64k 1
}

# A later store's hold must be seen before the first store's request is sent.
a_hold_in_another_store() {
	new_tank
	new_store other "$(new_device loop 16M)"
	commands "create tank/a 1M" "create other/b 1M" "snapshot other/b s" "hold other/s keep"
	assert_fails 5 "other/s.*keep" blobctl delete -r tank/a other/b
	assert_json '.[1].blobs == 3 and .[3] == []' "release other/s keep" \
		"delete -r tank/a other/b --dry-run" "delete -r tank/a other/b" "list"
}

space_adds_up() {
	local vm tag

	new_tank
	vm=$(blobctl create tank/vm 4M)
	for tag in 1 2 3; do
		blobio "$vm" write 0 1M $tag
		blobctl snapshot tank/vm s$tag
	done
	# shellcheck disable=SC2016
	assert_json '. as [$one, $set, $before, $deleted, $waited, $after] |
		$set == {freed: ($after.free - $before.free), blobs: 2} and $set.freed >= 2097152 and
		$one.blobs == 1 and $one.freed < $set.freed' "delete tank/s2 --dry-run" \
		"delete tank/s1 tank/s2 --dry-run" "info tank" "delete tank/s1 tank/s2" "wait tank" \
		"info tank"
	assert_match "$(blobctl delete tank/vm -r --dry-run)" "^would delete 2 blobs, and free 1M "
	commands "clone tank/s3 c" "delete tank/s3" "wait tank"
	# shellcheck disable=SC2016
	assert_json '. as [$store, $blobs, $all] | ($blobs | map(.name) == ["c", "vm"]) and
		($all | map(select(.deleted).used) == [$store.deleted_used]) and
		$store.deleted_used >= 1048576 and $store.blobs_used == ($blobs | map(.used) | add) and
		$store.size == $store.free + $store.overhead + ($all | map(.used) | add) and
		$blobs[1].volume_used == $blobs[1].used + $store.deleted_used' \
		"info tank" "list tank" "list tank --deleted"
	assert_eq "$(rows list tank/vm --deleted -o kind)" "thin deleted"
}

several_go_back_together() {
	new_tank
	commands "create tank/a 1M" "create tank/b 1M" "snapshot tank/a a1 b b1"
	io a write 0 4k 1 @b write 0 4k 2
	assert_fails 3 "no such" blobctl rollback tank/a a1 tank/b absent
	assert_fails 5 "open" blobctl rollback tank/a a1 b b1 3<"$(blobctl path tank/b)"
	io a expect 0 4k 1 @b expect 0 4k 2
	assert_json '.[0] | map([.name, .written]) == [["a", 0], ["b", 0]]' "rollback tank/a a1 b b1"
}

limits_are_spelled() {
	new_tank
	blobio "$(blobctl create tank/vm 4M)" write 0 1M 1
	# shellcheck disable=SC2016
	assert_json '.[0].quota == 8388608 and .[0].reservation == 4194304 and
		.[1].reserved == 4194304 - .[0].used and .[1].available == .[1].free - .[1].reserved and
		.[2].quota == null and .[2].reservation == null' \
		"set tank/vm quota=8Mi reservation=4m" "info tank" "set tank/vm quota=none reservation=None"
	assert_match "$(blobctl set tank/vm quota=512k 2>&1)" "takes 1M already, over its quota of 512K"
	assert_fails 6 "blobctl set BLOB" blobctl set tank/vm quota=none reservation=1G
	assert_fails 2 "write none" blobctl set tank/vm quota=0
	assert_fails 2 "not a size" blobctl set tank/vm reservation=lots
	blobctl snapshot tank/vm s
	assert_fails 1 "names its volume" blobctl set tank/s quota=1G
}

the_way_out_fits_the_store() {
	new_tank 64M --format-version 1
	commands "create tank/vm 1M" "snapshot tank/vm s"
	assert_fails 1 "detach tank and run 'blobctl upgrade $TANK'" blobctl hold tank/s tag
	blobctl set tank compat=spdk
	assert_fails 1 "compat=native', detach it and run 'blobctl upgrade" blobctl set tank/vm quota=1G
	commands "set tank compat=native" "detach tank" "upgrade $TANK" "attach $TANK" \
		"set tank compat=spdk"
	assert_fails 1 "compat=native'$" blobctl set tank/vm reservation=1M
	commands "set tank compat=native" "hold tank/s tag"
}

time_and_volume_travel() {
	new_tank
	new_store other "$(new_device loop 16M)"
	cd "$WORK" || exit
	commands "create tank/vm 1M" "snapshot tank/vm mon --xattr by=cron" "snapshot tank/vm tue" \
		"export tank/mon full" "export tank/tue step --since mon" "import full other/z" \
		"import step other/y"
	# shellcheck disable=SC2016
	assert_json 'def facts: {created, volume, volume_uuid, identity};
		. as [$here, $there, $archive] | $here[1].volume == "vm" and
		($here[1:] | map(facts + .xattrs)) == ($there | map(facts + .xattrs)) and
		($archive | facts) == ($here[2] | facts) and $there[0].uuid != $here[1].uuid' \
		"list tank/vm" "list other/vm" "map info step"
	assert_eq "$(LC_ALL=C rows list other --tree -o name,kind)" 'vm:absent |-z:snapshot `-y:snapshot'
	# Another volume of that name is not mixed up with the first.
	commands "rename tank/vm old" "create tank/vm 1M" "snapshot tank/vm wed" "export tank/wed full" \
		"import full other/x"
	assert_fails 1 "several volumes" blobctl list other/vm
	assert_eq "$(rows list other/y -o name)" "z y"
	blobctl list other/y -n -o uuid | xargs blobctl delete
	assert_fails 3 "only imported snapshots" blobctl delete other/vm --recursive
	assert_eq "$(rows list other -o name)" x
}

old_archives_make_one_volume() {
	local name

	new_tank
	for name in full step; do
		zcat "$SELFTESTS/data/archive-v1-$name.blobmap.gz" | blobctl import - tank/$name
	done
	assert_json '.[0] | map([.name, .created, .volume]) == [["full", null, null], ["step", null, null]]' \
		"list tank/step"
}

released_blobs_show_null() {
	local device

	require zstd
	device=$(new_device loop 8M)
	zstd -dc "$SELFTESTS/images/v1-release.img.zst" >"$device"
	defer drop_store old
	commands "attach $device" "wait old"
	assert_json '(.[0] | length == 6 and all([.created, .volume, .quota, .reservation] | all(. == null)) and
		all(.holds == [] and .used >= 0) and .[1].xattrs.owner == "nobody") and
		(.[1][0] | .volume == "disk" and .created > 0) and
		(.[2] | map([.name, .created > 0]) == [["disk", false], ["new", true]])' \
		"list old" "snapshot old/disk new" "list old/disk"
}

silent_commands_speak_json() {
	new_tank
	# shellcheck disable=SC2016
	assert_json '. as [$made, $snapshots, $renamed, $xattr, $parent, $job, $store, $deleted, $waited] |
		$renamed.name == "b" and [$xattr, $deleted, $waited] == [{}, {}, {}] and
		$parent.parent == "s" and $job.state == "done" and $store.type == "t"' \
		"create tank/a 1M" "snapshot tank/a s" "rename tank/a b" "xattr set tank/b k v" \
		"set-parent tank/b s" "flatten tank/b" "set tank type=t" "delete tank/b" "wait tank"
	{ blobctl --json --version && blobctl --help --json && blobctl xattr --help --json; } |
		jq -es '.[0].version and .[1][0].name and .[2][0].name == "xattr get"'
}

habits_from_zfs() {
	new_tank
	commands "create tank/vm 1M" "snapshot tank/vm s" "hold tank/s keep"
	assert_fails 2 "with no @" blobctl snapshot tank/vm@t
	assert_fails 3 "with no @" blobctl delete tank/vm@s
	assert_fails 2 "did you mean --dry-run" blobctl delete -rn tank/vm
	assert_fails 2 "did you mean 'info'" blobctl get quota tank/vm
	assert_fails 2 "snapshot first" blobctl release keep tank/s
	assert_fails 3 "name that first" blobctl set quota=1G tank/vm
	assert_fails 3 "blobctl upgrade $TANK" blobctl upgrade tank
	assert_fails 5 "^blobctl: tank/s is held" blobctl delete tank/vm tank/s
}

ktap_test "time and volume outlast renames, rollbacks and a detach" time_and_owner
ktap_test "xattrs are set with the blob, and listed with it" xattrs_come_with_the_blob
ktap_test "a hold stops a delete, and a recursive one spares clones" holds_and_recursive_deletes
ktap_test "a delete across stores is checked first" a_hold_in_another_store
ktap_test "a dry run is exact, and space adds up" space_adds_up
ktap_test "several blobs roll back, all or none" several_go_back_together
ktap_test "quotas and reservations are set, shown and ended" limits_are_spelled
ktap_test "a store that cannot record something says what helps" the_way_out_fits_the_store
ktap_test "time, volume and identity travel with an archive" time_and_volume_travel
ktap_test "archives that name no volume still share one" old_archives_make_one_volume
ktap_test "the blobs of a released store show null" released_blobs_show_null
ktap_test "commands that are silent otherwise print JSON" silent_commands_speak_json
ktap_test "what is typed as for zfs is answered with the spelling here" habits_from_zfs
ktap_run
