#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# kernels: any
# Damaged and forged metadata, attached. The cases are in selftests/unit/*damage.c.
# shellcheck source=selftests/lib/ktap.sh
. "$(dirname "$0")/../lib/ktap.sh"
# shellcheck source=selftests/lib/devices.sh
. "$SELFTESTS/lib/devices.sh"

device=$(new_device virtio 6M)

attach() {
	blobctl attach "$device" --name s --no-external "$@"
	defer drop_store s
}

# A letter for each blob in the order of their ids: online, degraded (-) or damaged (X).
states() {
	blobctl list s -n -o id,state | sort | sed -n 1,6p | while read -r _ state; do
		case $state in
		online) printf o ;;
		degraded) printf - ;;
		damaged) printf X ;;
		esac
	done
}

# The first three blobs are a chain, and the last lacks its external parent.
expected_states() {
	local victims=$(($1 | ($1 & 1) << 1 | ($1 & 1) << 2 | ($1 & 2) << 1)) good=ooooo- i

	for ((i = 0; i < 6; i++)); do
		if ((victims >> i & 1)); then printf X; else printf %s "${good:i:1}"; fi
	done
}

# holds BLOB CLUSTER LETTER
holds() {
	cmp -n 128K -i $(($2 << 17)):0 "$(blobctl path "s/$1")" "$ktap_root/$3"
}

for letter in A D; do
	head -c 128K /dev/zero | tr '\0' $letter >"$ktap_root/$letter"
done

# contained KIND DAMAGE VICTIMS
contained() {
	bad-store "$1" "$2" "$device"
	if [[ $1 == spdk ]]; then attach --read-only; else attach; fi
	assert_eq "$(states)" "$(expected_states "$3")"
	if (($3 & 8)); then holds base 0 A; else holds thick 0 D; fi
	blobctl detach s
}

# space_is_not_reused KIND PAGE-KIND
# The bad page is put back after the store has been filled: nothing of its blob was reused.
space_is_not_reused() {
	local page new

	bad-store "$1" none "$device"
	page=$(blobctl dump "$device" --json |
		jq ".blobs[1].pages | map(select(.kind == \"$2\"))[0].offset / 4096")
	dd if="$device" of="$WORK/page" bs=4k skip="$page" count=1 iflag=direct
	dd if=/dev/urandom of="$device" bs=4k seek="$page" count=1 oflag=direct
	attach
	assert_eq "$(states)" XXXoo-
	assert_match "$(blobctl info s/0x100000001)" "page [0-9]+"
	assert_fails 7 "damaged" blobctl clone s/middle copy
	new=$(blobctl create s/new 64M)
	assert_fails 1 "No space" dd if=/dev/zero of="$new" bs=1M oflag=direct
	blobctl detach s
	assert_fails 7 "0x100000001" blobctl check "$device"

	dd if="$WORK/page" of="$device" bs=4k seek="$page" oflag=direct
	blobctl check "$device"
	attach
	holds leaf 0 A
	holds leaf 1099 A
}

the_superblock_is_restored() {
	local before

	bad-store native super-zeroed "$device"
	before=$(cksum <"$device")
	attach --read-only
	holds leaf 0 A
	blobctl detach s
	assert_eq "$(cksum <"$device")" "$before" "the device after a read-only attach"
	attach
	assert_fails 5 "in use" blobctl check "$device"
	assert_fails 5 "in use" blobctl format "$device" --name other --force
	blobctl detach s
	assert_eq "$(blobctl check "$device")" "$device: clean"
}

descendants_return_after_a_repair() {
	bad-store native extents-flipped "$device"
	blobctl check "$device" --repair
	attach
	assert_eq "$(states)" ooooo-
	holds leaf 1099 A
	cmp -n 128K "$(blobctl path s/leaf)" /dev/zero
}

# Any error will do, but not a kernel fault or a hang, and a sound store must stay sound.
mutated() {
	local seed sound path attached=0 count

	count=$(scale 32 400)
	for ((seed = 0; seed < count; seed++)); do
		echo "seed $seed"
		bad-store mutate $seed "$device"
		sound=true
		blobctl check "$device" >/dev/null || sound=false
		blobctl attach "$device" --name s --no-external ||
			blobctl attach "$device" --name s --no-external --read-only || continue
		attached=$((attached + 1))
		for path in $(blobctl list s -n -o device); do
			[[ $path == - ]] || read -r -n 1 <"$path" || :
		done
		# Any refusal is right for some damage, but a crash is not.
		blobctl batch - <<-EOF || (($? < 128))
			create s/new 1M --thick
			snapshot s/leaf snap
			delete s/middle
			wait s
		EOF
		blobctl detach s || blobctl detach s --force
		! $sound || blobctl check "$device"
	done
	note "$attached of $count attached"
	((attached > count / 3)) || fail "too few mutations get past the superblock"
}

usual='^(root-flipped|chunk-flipped|masks-zeroed|parent-cycle|cluster-shared|size-absurd)$'
while read -r name kinds victims; do
	soaking || [[ $name =~ $usual ]] || continue
	ktap_test "native, $name: only its blobs are lost" contained native "$name" "$victims"
	[[ $kinds == native ]] ||
		ktap_test "spdk, $name: only its blobs are lost" contained spdk "$name" "$victims"
done < <(bad-store list)
ktap_test "the space of a blob with a bad root is not reused" space_is_not_reused native root
ktap_test "the space of a blob with a bad extent page is not reused" \
	space_is_not_reused native extents
usual='^(leaf-flipped|root-flipped|bank-mask-zeroed|blocks-shared|anchor-shared)$'
while read -r name _ victims; do
	soaking || [[ $name =~ $usual ]] || continue
	ktap_test "format 2, $name: only its blobs are lost" contained leaves "$name" "$victims"
done < <(bad-store list-leaves)
ktap_test "format 2: nor is that of one with a bad root" space_is_not_reused leaves root
ktap_test "format 2: nor is that of one with a bad leaf" space_is_not_reused leaves leaf
ktap_test "a destroyed superblock is restored from its copy" the_superblock_is_restored
ktap_test "descendants come back after a repair" descendants_return_after_a_repair
ktap_test "mutated stores with right checksums do no harm" mutated
ktap_run
