# SPDX-License-Identifier: GPL-2.0
# shellcheck shell=bash
# For tests of SPDK's stores. Source it after ktap.sh.

# Stores that SPDK made and an independent reader of its format lie beside the checkout.
SPDK_CHECK=$SHARED/tools/spdk-check

require_spdk_check() {
	[[ -x $SPDK_CHECK ]] || skip "$SPDK_CHECK is absent"
}

# spdk_image IMAGE COMMAND [ARGUMENT]...: see selftests/lib/spdk-image.
spdk_image() {
	"$SELFTESTS/lib/spdk-image" "$@"
}

# scribble DEVICE OFFSET BYTES: write random sectors.
scribble() {
	dd if=/dev/urandom of="$1" seek="$2" bs="$3" count=1 iflag=fullblock \
		oflag=direct,seek_bytes conv=notrunc status=none
}

# copy_blobs STORE DIRECTORY: keep its listing, and the content of each blob that has a device.
copy_blobs() {
	local name device

	mkdir "$2"
	blobctl list "$1" --json >"$2/.list"
	blobctl info "$1" --json >"$2/.store"
	while read -r name device; do
		dd if="$device" of="$2/$name" bs=1M iflag=direct conv=sparse status=none
	done < <(jq -r '.[] | select(.device) | .name + " " + .device' "$2/.list")
}

# assert_volumes DIRECTORY REPORT: what copy_blobs kept is what SPDK's JSON says.
assert_volumes() {
	local facts='map({name, uuid, size, thin, read_only, parent, external, clusters}) | sort_by(.name)'
	local version

	# Format 2 counts the blocks that a blob owns, and not the clusters that they come to take.
	version=$(jq .format_version "$1/.store")
	if ((version == 2)); then
		facts+=' | map(del(.clusters))'
	fi
	diff -u <(jq ".volumes | $facts" "$2") <(jq "$facts" "$1/.list")
	jq -r '.volumes[] | .sha256 + "  " + .name' "$2" | (cd "$1" && sha256sum --quiet --check)
}

# assert_handed_back IMAGE DIRECTORY [UUID=PARENT]...: SPDK would find what copy_blobs kept.
assert_handed_back() {
	spdk_image "$1" settled
	require_spdk_check
	"$SPDK_CHECK" "$1" "${@:3}" >"$2/.report"
	assert_volumes "$2" "$2/.report"
}
