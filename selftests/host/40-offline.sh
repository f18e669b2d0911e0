#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# kernels: any
# format, check, upgrade and dump on image files, without the module.
# shellcheck source=selftests/lib/ktap.sh
. "$(dirname "$0")/../lib/ktap.sh"

require jq
spdk=$SHARED

new_image() {
	truncate -s "$1" "$WORK/image"
	echo "$WORK/image"
}

# field IMAGE FILTER
field() {
	blobctl dump "$1" --json | jq -r "$2"
}

options_reach_the_disk() {
	local image

	image=$(new_image 256M)
	blobctl format "$image" --name tank --cluster-size 64k --block-size 4096 --type mine \
		--metadata-pages 100 --metadata-page-size 16k --max-size 1T
	assert_eq "$(field "$image" '[.name, .compat, .type, .cluster_size, .block_size,
		.metadata_pages, .free_metadata_pages, .metadata_page_size,
		.max_size >= 1099511627776, .free_clusters == .data_clusters] | join(" ")')" \
		"tank native mine 65536 4096 100 99 16384 true true"
	assert_eq "$(blobctl check "$image")" "$image: clean"
	assert_match "$(blobctl dump "$image")" "cluster_size: 65536.*kind=journal"
}

bad_options_change_nothing() {
	local image format

	image=$(new_image 64M)
	format=(blobctl format "$image" --name tank)
	assert_fails 2 "needs a name" blobctl format "$image"
	assert_fails 2 "only letters" "${format[@]}" --name a/b
	assert_fails 2 "63 characters" "${format[@]}" --compat spdk --name "$(printf %064d 0)"
	assert_fails 2 "power of two" "${format[@]}" --cluster-size 3M
	assert_fails 2 "cannot be 0" "${format[@]}" --cluster-size 0
	assert_fails 2 "smaller than a meta" "${format[@]}" --cluster-size 4k --metadata-page-size 8k
	assert_fails 2 "native or spdk" "${format[@]}" --compat zfs
	assert_fails 2 "version is 1 or 2" "${format[@]}" --format-version 3
	assert_fails 2 "not format 2" "${format[@]}" --format-version 2 --compat spdk
	assert_fails 2 "16 bytes" "${format[@]}" --type 12345678901234567
	assert_fails 2 "smaller than the device" "${format[@]}" --max-size 1M
	assert_fails 2 "2\^32" "${format[@]}" --cluster-size 4k --max-size 16T
	assert_fails 6 "too small" "${format[@]}" --cluster-size 64M
	assert_fails 6 "too small" "${format[@]}" --metadata-pages 100000
	assert_eq "$(stat -c %b "$image")" 0 "blocks written"

	mkfifo "$WORK/fifo"
	assert_fails 1 "neither a block device" blobctl check "$WORK/fifo"
	assert_fails 3 "No such file" blobctl format "$WORK/absent" --name tank
	assert_fails 7 "no blobstore signature" blobctl check "$image" --repair
	assert_fails 7 "no blobstore signature" blobctl dump "$image"
}

signatures_need_force() {
	local image

	require mkfs.btrfs blkid
	image=$(new_image 256M)
	# Its signature lies beyond all that a new store writes.
	mkfs.btrfs -q "$image"
	assert_fails 4 "btrfs.*--force" blobctl format "$image" --name tank
	blobctl format "$image" --name tank --force --format-version 1
	assert_fails 2 '^$' blkid -p "$image"
	assert_fails 4 "a blobstore" blobctl format "$image" --name tank
	dd if=/dev/zero of="$image" bs=4k count=1 conv=notrunc
	assert_fails 4 "a blobstore" blobctl format "$image" --name tank
}

a_huge_store_is_cheap() {
	local image=$WORK/image

	truncate -s 16383G "$image" || skip "the filesystem cannot hold a 16 TiB file"
	ulimit -v $((128 << 10))
	blobctl format "$image" --name huge
	blobctl check "$image"
	(($(stat -c %b "$image") < 2048)) || fail "more than 1 MiB was written"
}

spdk_accepts_a_new_store() {
	local options

	[[ -x $spdk/tools/spdk-check ]] || skip "$spdk is absent"
	for options in "" "--cluster-size 64k --metadata-page-size 16k --block-size 4096"; do
		head -c 16M /dev/urandom >"$WORK/image"
		# shellcheck disable=SC2086
		blobctl format "$WORK/image" --name lvs --compat spdk --force $options
		assert_eq "$("$spdk/tools/spdk-check" "$WORK/image" |
			jq -c '[.name, .free_clusters == .data_clusters, .volumes]')" '["lvs",true,[]]'
		cmp -n 12M -i 4M:0 "$WORK/image" /dev/zero
	done
}

a_repair_finishes_spdk_recovery() {
	local name image=$WORK/image

	[[ -x $spdk/tools/spdk-check ]] || skip "$spdk is absent"
	for name in crashed crash-snapshot crash-delete; do
		zstd -dc "$spdk/spdk/$name.img.zst" >"$image"
		assert_match "$(blobctl check "$image")" "did not unload.*clean"
		blobctl check "$image" --repair
		assert_eq "$(field "$image" .clean)" true
		"$spdk/tools/spdk-check" "$image" | diff - "$spdk/spdk/$name.json"
	done
}

spdk_accepts_every_repair() {
	local name kinds image

	[[ -x $spdk/tools/spdk-check ]] || skip "$spdk is absent"
	image=$(new_image 6M)
	# spdk-check holds a list entry for each cluster of each blob.
	ulimit -v $((512 << 10))
	while read -r name kinds _; do
		[[ $kinds == both ]] || continue
		bad-store spdk "$name" "$image"
		blobctl check "$image" --repair
		# Only the metadata is of interest: hashing the volumes would take long.
		python3 -c 'import runpy, sys; runpy.run_path(sys.argv[1])["Store"](sys.argv[2])' \
			"$spdk/tools/spdk-check" "$image"
	done < <(bad-store list)
}

check_names_and_mends() {
	local image before

	image=$(new_image 6M)
	bad-store native extents-flipped "$image"
	before=$(cksum <"$image")
	assert_fails 7 "fault: blob 0x100000001 \(base\): extent page [0-9]+ has a bad checksum.*\(leaf\)" \
		blobctl check "$image"
	assert_eq "$({ blobctl check "$image" --json || (($? == 7)); } |
		jq -c '[.clean, .faults, .findings[0].name, .error.code]')" '[false,1,"base",7]'
	assert_match "$(field "$image" '.blobs[1].damage')" "bad checksum"
	assert_eq "$(cksum <"$image")" "$before" "the image after check and dump"

	assert_match "$(blobctl check "$image" --repair)" \
		"lost: .*base.*bytes 0 to 67108863 .*repaired, with losses"
	before=$(cksum <"$image")
	assert_eq "$(blobctl check "$image" --repair)" "$image: clean"
	assert_eq "$(cksum <"$image")" "$before" "a clean image after --repair"
}

dump_locates_data() {
	local image offset

	image=$(new_image 6M)
	bad-store native none "$image"
	assert_eq "$(field "$image" '.blobs[] | select(.name == "middle") |
		[.parent, .clusters, .written, .extents[].state] | join(" ")')" \
		"base 2 8192 partial zero partial"
	offset=$(field "$image" '.blobs[] | select(.name == "thick") | .extents[0].offset')
	cmp -n 512K -i "$offset:0" "$image" <(tr '\0' D </dev/zero)
}

the_version_can_be_chosen() {
	local image version

	image=$(new_image 64M)
	for version in 1 2; do
		assert_eq "$(blobctl format "$image" --name tank -f --format-version $version --json |
			jq .format_version)" $version
		assert_eq "$(field "$image" '[.format_version, .free_clusters == .data_clusters] |
			join(" ")')" "$version true"
		assert_eq "$(blobctl check "$image")" "$image: clean"
	done
}

format_2_looks_used() {
	local image

	require blkid wipefs mkfs.xfs
	image=$(new_image 320M)
	blobctl format "$image" --name tank --format-version 2
	assert_eq "$(blkid -p -o value "$image" -s TYPE -s LABEL -s UUID -s USAGE | sort | xargs)" \
		"blobstore_member jbd other"
	assert_fails 1 "existing filesystem" mkfs.xfs "$image"
	assert_fails 4 "holds a blobstore" blobctl format "$image" --name tank

	# The mark outlives the first sector, and is not taken for another owner's.
	dd if=/dev/zero of="$image" bs=512 count=1 conv=notrunc
	assert_fails 4 "holds a blobstore" blobctl format "$image" --name tank
	assert_match "$(blobctl check "$image" --repair)" "superblock is restored"

	# A real journal is.
	cp --sparse=always "$image" "$WORK/other"
	mke2fs -qF -O journal_dev -b 4096 -E nodiscard "$WORK/other" 1024
	assert_fails 4 "type jbd|type ext" blobctl format "$WORK/other" --name tank
}

wipefs_gives_the_disk_up() {
	local image

	require blkid wipefs
	image=$(new_image 6M)
	bad-store leaves none "$image"
	wipefs --all "$image"
	assert_fails 2 '^$' blkid -p "$image"
	assert_fails 7 "erased, as by wipefs" blobctl check "$image"
	assert_eq "$(blobctl check "$image" --repair --json | jq -c '[.clean, .losses]')" '[true,0]'
	assert_eq "$(blkid -p -s TYPE -o value "$image")" jbd

	wipefs --all "$image"
	blobctl format "$image" --name tank --cluster-size 64k
	assert_eq "$(field "$image" '.blobs | length')" 1
}

an_upgrade_frees_space_and_moves_nothing() {
	local image before free facts='[.blobs[] | [.name, .parent, .written, .external]]'

	require blkid
	image=$(new_image 6M)
	bad-store scattered none "$image"
	before=$(field "$image" "$facts")
	free=$(field "$image" .free)
	assert_eq "$(blobctl upgrade "$image" --json | jq -c '[.format_version, .upgraded, .freed]')" \
		'[2,true,540672]'
	assert_eq "$(blobctl check "$image")" "$image: clean"
	assert_eq "$(field "$image" "$facts")" "$before"
	assert_eq "$(field "$image" .free)" $((free + 540672 - 131072)) "free, less a bank"
	assert_eq "$(field "$image" '[.regions[].kind | select(startswith("bank"))] | join(" ")')" \
		"bank_directory bank_directory bank_mask bank"
	assert_eq "$(field "$image" '.blobs[] | select(.name == "thick") |
		[.used, .extents[].state] | join(" ")')" \
		"524288 written inherit written zero inherit zero"
	cmp -n 136K -i "$(field "$image" '.blobs[] | select(.name == "thick") |
		.extents[0].offset'):0" "$image" <(tr '\0' D </dev/zero)
	assert_eq "$(blkid -p -s TYPE -o value "$image")" jbd
	assert_eq "$(blobctl upgrade "$image")" "$image: already in format 2"
}

# refused CODE REGEX
refused() {
	local before

	before=$(cksum <"$WORK/image")
	assert_fails "$1" "$2" blobctl upgrade "$WORK/image"
	assert_eq "$(cksum <"$WORK/image")" "$before" "the image"
}

an_upgrade_says_why_not() {
	local image

	image=$(new_image 6M)
	refused 7 "no blobstore signature"
	bad-store scattered extents-flipped "$image"
	refused 7 "damaged.*blobctl check"
	bad-store spdk none "$image"
	refused 1 "compat=native"
	bad-store native none "$image"
	refused 1 "margins.*attach"
	bad-store scattered none "$image"
	mkswap "$image"
	refused 4 "type swap"
}

a_lost_leaf_is_named_by_its_range() {
	local image range

	image=$(new_image 6M)
	bad-store leaves none "$image"
	range=$(field "$image" '.blobs[] | select(.name == "middle") |
		[.pages[] | select(.kind == "leaf")][2] | "\(.start) to \(.start + .length - 1)"')
	bad-store leaves leaf-flipped "$image"
	assert_fails 7 "middle.*leaf.*damaged or missing" blobctl check "$image"
	assert_match "$(blobctl check "$image" --repair)" "lost: .*middle.*bytes $range now read"
	assert_eq "$(blobctl check "$image")" "$image: clean"
}

ktap_test "format's options reach the disk" options_reach_the_disk
ktap_test "bad options are refused, and change nothing" bad_options_change_nothing
ktap_test "a signature needs --force, which erases it" signatures_need_force
ktap_test "a 16 TiB store takes little space and memory" a_huge_store_is_cheap
ktap_test "SPDK's rules hold for a new store" spdk_accepts_a_new_store
ktap_test "a repair finishes SPDK's recovery" a_repair_finishes_spdk_recovery
ktap_test "SPDK's rules hold after every repair" spdk_accepts_every_repair
ktap_test "check names a fault, and writes only with --repair" check_names_and_mends
ktap_test "dump locates a blob's data" dump_locates_data
ktap_test "format makes either version" the_version_can_be_chosen
ktap_test "libblkid sees that a disk of format 2 is in use" format_2_looks_used
ktap_test "wipefs gives the disk up, and a repair takes it back" wipefs_gives_the_disk_up
ktap_test "an upgrade frees space and moves nothing" an_upgrade_frees_space_and_moves_nothing
ktap_test "an upgrade says why it refuses, and writes nothing" an_upgrade_says_why_not
ktap_test "a repair names the range of a lost leaf" a_lost_leaf_is_named_by_its_range
ktap_run
