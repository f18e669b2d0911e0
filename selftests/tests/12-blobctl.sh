#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# blobctl with a store: naming, tables, JSON, metrics, batches and completion.
# kernels: any
# shellcheck source=selftests/lib/blobs.sh
. "$(dirname "$0")/../lib/blobs.sh"

# shellcheck source=userspace-tools/blobctl/completion/blobctl
[[ ! -e $TOP/userspace-tools ]] || . "$TOP/userspace-tools/blobctl/completion/blobctl"

ways_to_name_a_blob() {
	local device ref

	new_tank
	device=$(blobctl create tank/a 1M)
	assert_match "$device" '^/dev/blob[0-9]+$'
	ln -s "$device" "$WORK/link"
	for ref in tank/a "tank/$(field tank/a id)" "$(field tank/a uuid)" "$device" "$WORK/link"; do
		assert_eq "$(blobctl path "$ref")" "$device"
	done
	commands "snapshot $device s" "clone tank/s tank/c"
	assert_list name,parent "a:s c:s s:-"
	assert_fails 3 "$TANK" blobctl path "$TANK"
	assert_fails 3 "0x1000fffff" blobctl path tank/0x1000fffff
	assert_fails 3 "nowhere" blobctl list nowhere
	assert_fails 3 "nowhere" blobctl wait nowhere
	assert_fails 2 "must be in the store tank" blobctl clone tank/s elsewhere/d
	assert_fails 2 "did you mean hidden" blobctl set tank/a hiden=on
	assert_fails 2 "setting of a store" blobctl set tank/a low-space=1M
	assert_fails 2 "neither on nor off" blobctl set tank/a read-only=on hidden=maybe
	assert_fields tank/a read_only=no
}

sizes_are_rounded_aloud() {
	new_tank
	assert_match "$(blobctl create tank/a 100000 2>&1 >/dev/null)" "rounded up to 128K"
	assert_eq "$(blobctl --thick create tank/b 1.5m 2>&1 >/dev/null)" ""
	assert_match "$(blobctl resize tank/a +1 2>&1)" "rounded up to 192K"
	assert_list name,size,thin "a:196608:yes b:1572864:no"
}

tables() {
	new_tank
	truncate -s 1M "$WORK/image"
	commands "create tank/vm10 1536k" "snapshot tank/vm10 golden" "clone tank/golden vm9" \
		"clone --external $WORK/image tank/guest --id image" "create tank/half 30M --thick"
	assert_eq "$(blobctl list tank -o NAME,size,read-only)" "\
NAME   SIZE READ_ONLY
golden 1.5M yes
guest    1M no
half    30M no
vm9    1.5M no
vm10   1.5M no"
	assert_eq "$(LC_ALL=C blobctl list tank --tree -n -o kind,name)" "\
thick    half
thin     vm10
snapshot \`-golden
clone      \`-vm9
parent   $WORK/image
external \`-guest"
	assert_match "$(blobctl list tank -o +uuid)" "^STORE +NAME +DEVICE .* UUID"
	assert_match "$(blobctl stores)" $'\ntank +'"$TANK"' .*\[#####\.\.\.\.\.\] +[45][0-9]%'
	assert_fails 2 "no column 'sise'" blobctl list -o name,sise
	assert_fails 1 "standard output" sh -c 'blobctl list >/dev/full'
}

json_fields() {
	require jq
	new_tank
	blobctl create tank/a 1M
	io a write 0 4k 1
	commands "snapshot tank/a s" "set tank/s hidden=on"
	commands "stores --json" "info tank --json" "list tank --json" "info tank/s --json" \
		"diff tank/a --json" "list tank --tree --json -o name" | jq -es '
		def shape(types): . as $o | types | to_entries | all(.value == ($o[.key] | type));
		. as [$stores, $store, $blobs, $s, $diff, $tree] |
		($stores | map(select(.name == "tank")) == [$store]) and
		($store | shape({uuid: "string", device: "string", compat: "string", state: "string",
			cluster_size: "number", block_size: "number", data_clusters: "number",
			free_clusters: "number", metadata_pages: "number",
			free_metadata_pages: "number", max_size: "number"})) and
		($blobs[0] | shape({uuid: "string", device: "string", block_size: "number"}) and
			(.id | test("^0x[0-9a-f]+$")) and .parent == "s" and .state == "online") and
		$blobs[1] == $s and
		($s | has("device") and has("parent") and has("external") and . == . + {name: "s",
			device: null, state: "hidden", size: 1048576, thin: true, read_only: true,
			checksum: false, parent: null, external: null, clusters: 1, written: 4096,
			reclaimable: 0}) and
		$diff == [{offset: 0, length: 4096, zero: false}] and
		$tree == [{name: "s"}, {name: "a"}]'
}

# What node_exporter accepts: a TYPE before each family, and no series twice.
assert_metrics() {
	local label='[a-z]+="([^"\\]|\\["\\])*"'

	assert_fails 1 '^$' grep -Ev "^# (HELP|TYPE) |^blobstore_[a-z0-9_]+(\{$label(,$label)*\})? [0-9.]+$" "$1"
	awk '$2 == "TYPE" { bad += families[family = $3]++ }
		!/^#/ { sub(/ [0-9.]+$/, ""); bad += series[$0]++ + (index($0 "{", family "{") != 1) }
		END { exit bad }' "$1"
}

metrics() {
	local before after

	new_tank
	blobctl create tank/a 1M
	before=$(blobctl stats tank)
	io a write 0 8k 1 flush
	after=$(blobctl stats tank)
	[[ $after != "$before" ]] || fail "no counter moved"
	blobctl stats --prometheus >"$WORK/metrics"
	assert_metrics "$WORK/metrics"
	grep -Fx "blobstore_store_used_bytes{store=\"tank\"} 8192" "$WORK/metrics"
	grep -Fx 'blobstore_store_state{store="tank",state="failed"} 0' "$WORK/metrics"
	grep -E '^blobstore_blob_written_bytes\{store="tank",blob="a",.*\} 8192' "$WORK/metrics"
	grep -E '^blobstore_.*_total\{store="tank"\} [1-9]' "$WORK/metrics"
}

# shellcheck disable=SC2016
foreign_text_stays_plain() {
	local name=$'a\e[2J"\\\n\xff$(x)' shown='a\x1b[2J"\\x0a\xff$(x)' stand_in=placeholder13

	require jq
	new_tank
	commands "create tank/$stand_in 1M" "xattr set tank/$stand_in --hex \\x1bkey 1b5d303b07c29b" \
		"detach tank"
	patch-metadata "$TANK" $stand_in "$name"
	blobctl attach "$TANK"
	assert_eq "$(blobctl list tank -n -o name)" "$shown"
	assert_eq "$(blobctl xattr get "tank/$shown" '\x1bkey')" '\x1b]0;\x07\xc2\x9b'
	assert_eq "$(blobctl list tank --json | jq -r '.[0].name')" "${name/$'\xff'/\\xff}"
	blobctl stats --prometheus >"$WORK/metrics"
	assert_metrics "$WORK/metrics"
	{
		blobctl info "tank/$name"
		blobctl xattr list "tank/$name"
		blobctl xattr list "tank/$name" --json
		blobctl list tank --tree
		blobctl xattr get "tank/$name" $'\e' || (($? == 3))
		blobctl complete -- info tank/
	} &>"$WORK/all"
	assert_fails 1 '^$' env LC_ALL=C grep -a '[^ -~]' "$WORK/all" "$WORK/metrics"
	blobctl rename "tank/$shown" plain
}

batches() {
	new_tank
	printf '\xef\xbb\xbf# two disks\r\n\r\ncreate tank/a 1M\r\n  blobctl create tank/b 1M # b\r\n%s' \
		'xattr set tank/a role "front end"' >"$WORK/windows"
	blobctl batch "$WORK/windows"
	assert_eq "$(blobctl xattr get tank/a role)" "front end"
	assert_fails 4 "line 3: tank/a" commands "create tank/c 1M" "" "create tank/a 1M" \
		"create tank/d 1M"
	assert_fails 3 "line 1: .*line 2: " blobctl batch - --keep-going <<-EOF
		delete tank/d
		create tank/e
		create tank/f 1M
	EOF
	assert_list name "a b c f"
}

progress_on_a_terminal() {
	require script
	new_tank
	head -c 4M <(yes) >"$WORK/image"
	commands "clone --external $WORK/image tank/shown" "clone --external $WORK/image tank/quiet"
	assert_match "$(script -qec "blobctl flatten tank/shown --rate 1M" /dev/null </dev/null)" \
		'tank/shown \[[#.]{20}\] +[0-9]+% [0-9.]+[BKM]/4M [0-9.]+[KM]/s [0-9]+:[0-9]{2} left'
	assert_eq "$(blobctl flatten tank/quiet --rate 4M 2>&1)" ""
}

# offered LINE: what the shell would offer at its end.
offered() {
	local COMP_LINE=$1 COMP_POINT=${#1} COMPREPLY

	# Outside a real completion compopt fails.
	_blobctl blobctl "${1##*[ :=]}" || (($? == 1))
	echo "${COMPREPLY[*]}"
}

completion() {
	[[ $(type -t _blobctl) ]] || skip "needs the source tree"
	new_tank
	commands "create tank/vm:1 1M" "snapshot tank/vm:1 vm:old"
	assert_eq "$(offered "blobctl detach ta")" tank
	assert_eq "$(offered "blobctl create ta")" tank/
	assert_eq "$(offered "blobctl delete tank/x tank/v")" "tank/vm:1 tank/vm:old"
	assert_eq "$(offered "blobctl info --json tank/vm:o")" old
	assert_eq "$(offered "blobctl rollback tank/vm:1 tank/")" tank/vm:old
	assert_eq "$(offered "blobctl diff --since tank/")" tank/vm:old
	assert_eq "$(offered "blobctl set tank/vm:1 h")" hidden=
	assert_eq "$(offered "blobctl set tank l")" low-space=
}

ktap_test "a blob goes by its name, id, UUID or device" ways_to_name_a_blob
ktap_test "a size is rounded up, and blobctl says so" sizes_are_rounded_aloud
ktap_test "tables, the tree and usage bars" tables
ktap_test "JSON has the promised fields" json_fields
ktap_test "counters, and metrics for Prometheus" metrics
ktap_test "names and xattrs from a disk stay plain text" foreign_text_stays_plain
ktap_test "a batch stops at a bad line and names it" batches
ktap_test "a terminal gets progress, rate and time left; a pipe nothing" progress_on_a_terminal
ktap_test "bash completes stores, blobs and settings" completion
ktap_run
