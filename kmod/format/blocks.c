// SPDX-License-Identifier: GPL-2.0
/* The sparse bitmap of the blocks that have an owner. It is never on disk. */
#include "format/internal.h"

struct bsf_blocks *bsf_blocks_alloc(const struct bsf_super *sb)
{
	u32 count = bsf_ceil((u64)sb->nr_clusters * sb->cluster_blocks, BSF_GROUP_BLOCKS);
	struct bsf_blocks *blocks = bsf_alloc(sizeof(*blocks) + count * sizeof(*blocks->group));

	if (blocks)
		blocks->nr_groups = count;
	return blocks;
}

void bsf_blocks_free(struct bsf_blocks *blocks)
{
	for (u32 i = 0; blocks && i < blocks->nr_groups; i++)
		bsf_free(blocks->group[i]);
	bsf_free(blocks);
}

u64 bsf_blocks_next(const struct bsf_blocks *blocks, u64 from, u64 end, bool value)
{
	while (from < end) {
		const u8 *group = blocks->group[from / BSF_GROUP_BLOCKS];
		u32 at = from % BSF_GROUP_BLOCKS;
		u64 word;

		if (!group && !value)
			return from;
		if (!group) {
			from += BSF_GROUP_BLOCKS - at;
			continue;
		}
		word = get_unaligned_le64(group + at / 64 * 8);
		word = (value ? word : ~word) >> at % 64;
		if (word)
			return min_t(u64, from + __ffs64(word), end);
		from += 64 - at % 64;
	}
	return end;
}

void bsf_blocks_assign(struct bsf_blocks *blocks, u64 unit, u32 count, bool value)
{
	while (count) {
		u32 at = unit % BSF_GROUP_BLOCKS, step = min_t(u32, count, 64 - at % 64);
		u8 *place = (u8 *)blocks->group[unit / BSF_GROUP_BLOCKS] + at / 64 * 8;
		u64 bits = U64_MAX >> (64 - step) << at % 64, word = get_unaligned_le64(place);

		put_unaligned_le64(value ? word | bits : word & ~bits, place);
		unit += step;
		count -= step;
	}
}

int bsf_blocks_claim(struct bsf_blocks *blocks, u64 unit, u32 count)
{
	bool taken = bsf_blocks_any(blocks, unit, count);

	for (u64 i = unit / BSF_GROUP_BLOCKS; i <= (unit + count - 1) / BSF_GROUP_BLOCKS; i++) {
		blocks->group[i] = blocks->group[i] ?: bsf_alloc(BSF_UNIT);
		if (!blocks->group[i])
			return -ENOMEM;
	}
	bsf_blocks_assign(blocks, unit, count, true);
	return taken;
}
