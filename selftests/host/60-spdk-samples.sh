#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# kernels: any
# Stores that SPDK made. A guest uses them; the host compares, since it hashes faster.
# shellcheck source=selftests/lib/ktap.sh
. "$(dirname "$0")/../lib/ktap.sh"
# shellcheck source=selftests/lib/host.sh
. "$SELFTESTS/lib/host.sh"
# shellcheck source=selftests/lib/spdk.sh
. "$SELFTESTS/lib/spdk.sh"

SAMPLES=(basic tree esnap crashed wide raw crash-snapshot crash-delete)
PARENT_ID=7c1f4a52-93b0-4e6d-8a27-5d0e61c3b9f8
[[ -d $SHARED/spdk ]] || skip "$SHARED/spdk is absent"

# unpack SAMPLE [NAME]
unpack() {
	zstd -qd --sparse "$SHARED/spdk/$1.img.zst" -o "$WORK/${2:-$1}.img"
	chmod u+w "$WORK/${2:-$1}.img"
}

# In the guest. The parent is on the first disk, and the images are on those that follow.
visit_disks() {
	local parent=$1 visit=$2 letters=({b..z}) index=0 name

	for name in "${@:3}"; do
		echo "image $name"
		"$visit" "$name" "/dev/vd${letters[index++]}" --name pool --external "$parent=/dev/vda"
		blobctl detach pool
		blobctl check "/dev/vd${letters[index - 1]}"
	done
}

# with_images FUNCTION NAME...: call it in a guest with each name and arguments for attach.
with_images() {
	local disks=(--disk "file=$WORK/esnap.parent.img,readonly=on") name sector

	unpack esnap.parent
	for name in "${@:2}"; do
		sector=$(od -An -tu4 -j88 -N4 "$WORK/$name.img")
		disks+=(--disk "file=$WORK/$name.img,sector=$((sector ? sector : 4096))")
	done
	in_guest --cpus 1 "${disks[@]}" -- visit_disks "$PARENT_ID" "$@"
}

with_samples() {
	local name

	for name in "${SAMPLES[@]}"; do
		unpack "$name"
	done
	with_images "$1" "${SAMPLES[@]}"
}

look() {
	blobctl attach "${@:2}" --read-only --json >"$WORK/$1.info"
	copy_blobs pool "$WORK/$1"
}

reading() {
	local facts='{uuid, cluster_size, block_size, data_clusters, free_clusters}' name

	with_samples look
	for name in "${SAMPLES[@]}"; do
		assert_volumes "$WORK/$name" "$SHARED/spdk/$name.json"
		diff -u <(jq "$facts" "$SHARED/spdk/$name.json") <(jq "$facts" "$WORK/$name.info")
		zstd -dc "$SHARED/spdk/$name.img.zst" | cmp - "$WORK/$name.img"
	done
}

borrow() {
	blobctl attach "${@:2}"
}

returning() {
	local name

	with_samples borrow
	for name in "${SAMPLES[@]}"; do
		spdk_image "$WORK/$name.img" settled
		"$SPDK_CHECK" "$WORK/$name.img" "$PARENT_ID=$WORK/esnap.parent.img" |
			diff -u "$SHARED/spdk/$name.json" -
	done
}

# Leaves partial clusters over parents and over nothing, in snapshots and in their clones.
change() {
	local name device size

	blobctl attach "${@:2}"
	blobctl create pool/new 4M >/dev/null
	blobctl list pool --json >"$WORK/list"
	while read -r name device size; do
		scribble "$device" $((size / 2 - 4096)) 12288
		blkdiscard --force --offset 4096 --length 8192 "$device" 2>/dev/null
	done < <(jq -r '.[] | select(.size > 0 and (.read_only | not)) |
		"\(.name) \(.device) \(.size)"' "$WORK/list")
	name=$(jq -r 'map(select(.read_only | not)) | max_by(.clusters).name' "$WORK/list")
	blobctl snapshot "pool/$name" first
	scribble "$(blobctl path "pool/$name")" 8192 4096
	blobctl snapshot "pool/$name" second
	scribble "$(blobctl clone pool/second branch)" 16384 4096
	blobctl delete pool/first
	blobctl wait pool
	copy_blobs pool "$WORK/$1"
}

writing() {
	local name

	soaking || SAMPLES=(basic esnap raw crash-snapshot)
	with_samples change
	for name in "${SAMPLES[@]}"; do
		[[ $name != raw ]] || name_by_id "$WORK/$name"
		assert_handed_back "$WORK/$name.img" "$WORK/$name" "$PARENT_ID=$WORK/esnap.parent.img"
	done
	# Those of a blob that was written to, and so had its root rewritten.
	diff -u <(jq '.volumes[1].xattrs' "$SHARED/spdk/raw.json") \
		<(jq '.volumes[1].xattrs' "$WORK/raw/.report")
}

# Outside an lvstore, SPDK knows a blob only by its id.
name_by_id() {
	local name id

	while read -r name id; do
		mv "$1/$name" "$1/$id"
	done < <(jq -r '.[] | select(.name != .id) | .name + " " + .id' "$1/.list")
	jq '(map({(.name): .id}) | add) as $ids |
		map(.name = .id | .uuid = null | .parent = $ids[.parent // ""])' "$1/.list" >"$WORK/list"
	mv "$WORK/list" "$1/.list"
}

# new_image NAME FORMAT-OPTION...
new_image() {
	truncate -s 48M "$WORK/$1.img"
	blobctl format "$WORK/$1.img" --name "$1" --compat spdk "${@:2}"
}

other_kinds() {
	local name kinds=(version-2 leaky large-pages odd-clusters)

	unpack tree version-2
	spdk_image "$WORK/version-2.img" set version=2 id_mask=0 id_mask_length=0 size=0 \
		block_size=0 page_size=0
	unpack basic leaky
	spdk_image "$WORK/leaky.img" leak 63
	new_image large-pages --metadata-page-size 16K --cluster-size 64K
	new_image odd-clusters --cluster-size 64K
	spdk_image "$WORK/odd-clusters.img" set cluster_size=$((96 << 10)) clean=0
	with_images change "${kinds[@]}"
	for name in "${kinds[@]}"; do
		assert_handed_back "$WORK/$name.img" "$WORK/$name"
	done
	assert_eq $(($(od -An -tu4 -j8 -N4 "$WORK/version-2.img"))) 2 version
}

fill_around_the_unknown() {
	blobctl attach /dev/vda
	assert_match "$(blobctl list store --json | jq -r '.[] | select(.state != "online") | .reason')" \
		'^[^'$'\n'']*unknown flag[^'$'\n'']*$'
	assert_fails 1 'No space' dd if=/dev/zero of="$(blobctl create store/all 64M)" bs=1M oflag=direct
	blobctl delete store/all
	blobctl detach store
}

# Clearing the flag again must give the store that SPDK made.
unknown_flag() {
	unpack basic
	spdk_image "$WORK/basic.img" flag 1 0x40
	in_guest --cpus 1 --disk "file=$WORK/basic.img" -- fill_around_the_unknown
	assert_fails 1 'unknown flag' "$SPDK_CHECK" "$WORK/basic.img"
	spdk_image "$WORK/basic.img" flag 1 0x40
	"$SPDK_CHECK" "$WORK/basic.img" | diff -u "$SHARED/spdk/basic.json" -
}

ktap_test "each sample reads as SPDK reports it, and --read-only changes no byte" reading
ktap_test "each sample comes back from an attach clean, with the same report" returning
ktap_test "samples come back with what was written to them" writing
ktap_test "old versions, leaked bits, large pages and odd cluster sizes" other_kinds
ktap_test "a blob with an unknown flag is listed and preserved" unknown_flag
ktap_run
