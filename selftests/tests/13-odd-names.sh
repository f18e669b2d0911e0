#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# kernels: any
# Names that look like something else, and text that a locale does not know.
# shellcheck source=selftests/lib/blobs.sh
. "$(dirname "$0")/../lib/blobs.sh"

# The snapshot "first" holds pattern 1. The next holds pattern 2, and has the UUID of "first"
# for its name, which is left in $NAME. The last holds pattern 3 in its second block.
three_snapshots() {
	new_tank
	blobio "$(blobctl create tank/vm 1M)" write 0 4k 1
	blobctl snapshot tank/vm first
	NAME=$(field tank/first uuid)
	io vm write 0 4k 2
	blobctl snapshot tank/vm "$NAME"
	io vm write 4k 4k 3
	blobctl snapshot tank/vm last
}

a_name_wins_over_a_uuid() {
	three_snapshots
	assert_eq "$(rows diff tank/last --since "$NAME")" "4096:4096:no"
	commands "export tank/last $WORK/bare --since $NAME" \
		"export tank/last $WORK/full --since tank/$NAME" "rollback tank/vm $NAME" \
		"create tank/b 1M" "set-parent tank/b $NAME"
	cmp "$WORK/bare" "$WORK/full"
	io vm expect 0 4k 2 @b expect 0 4k 2
	assert_fails 1 "tank/$NAME is a read-only" blobctl snapshot tank/b b1 "$NAME" again
}

a_uuid_works_where_no_name_does() {
	three_snapshots
	# With no store at hand, it is a UUID.
	assert_fields "$NAME" name=first
	commands "snapshot tank/vm $(field tank/vm uuid)" "snapshot $(field tank/vm uuid) newest"
	assert_fields tank/vm parent=newest
	commands "rename tank/$NAME second" "rollback tank/vm $NAME"
	io vm expect 0 4k 1
}

# blobctl gives no blob such a name, but SPDK does.
a_name_wins_over_an_id() {
	local id

	new_tank
	commands "create tank/other 1M" "create tank/placeholder 2M"
	id=$(field tank/other id)
	blobctl detach tank
	patch-metadata "$TANK" placeholder "$id"
	blobctl attach "$TANK"
	assert_fields "tank/$id" size=$((2 * MIB))
	blobctl delete "tank/$id"
	assert_fields "tank/$id" name=other
}

a_name_like_a_device() {
	new_tank
	cd /dev || exit
	blobio "$(blobctl create tank/vm 1M)" write 0 4k 1
	commands "snapshot tank/vm blob0" "rollback tank/vm blob0"
	assert_fields tank/vm parent=blob0
}

a_record_is_removed_by_name_first() {
	local uuid device

	require_guest
	new_tank
	uuid=$(field tank uuid)
	device=$(new_device loop 8M)
	new_store "$uuid" "$device" --cluster-size 64k
	commands "persist add tank" "persist add $uuid" "persist remove $uuid"
	assert_eq "$(rows persist list -o name)" tank
	blobctl persist remove "$uuid"
}

tables_in_any_locale() {
	local locale table

	new_tank
	# U+0378 is in no version of Unicode.
	commands "create tank/vm 1M" "snapshot tank/vm s" \
		"xattr set tank/vm owner 'Ångström lab' odd "$'\xcd\xb8'
	for locale in C POSIX C.UTF-8 xx_XX.UTF-8; do
		table=$(LC_ALL=$locale timeout 60 blobctl xattr list tank/vm | head -c 1000)
		assert_match "$table" 'Ångström lab' "in $locale"
		assert_match "$table" '\\xcd\\xb8' "in $locale"
	done
	assert_match "$(LC_ALL=C blobctl list tank --tree)" '`-s'
	assert_match "$(LC_ALL=C.UTF-8 blobctl list tank --tree)" '└─s'
}

ktap_test "a name in the store wins over another blob's UUID" a_name_wins_over_a_uuid
ktap_test "a UUID works where it is not such a name" a_uuid_works_where_no_name_does
ktap_test "a name wins over another blob's id" a_name_wins_over_an_id
ktap_test "a name may be a device's" a_name_like_a_device
ktap_test "a store's name wins over another's UUID" a_record_is_removed_by_name_first
ktap_test "a table prints any text in any locale" tables_in_any_locale
ktap_run
