// SPDX-License-Identifier: GPL-2.0
/*
 * What each kind of change costs the journal at worst. A caller names what it will
 * change, and only this file turns that into a number of patches.
 */
#include "journal/internal.h"

/* A root is planned with a page to grow into, may gain another, and has its bit of the ids. */
#define ROOT_OVERHEAD	3U
/* Beside a leaf: a new anchor or an old one, and a neighbor that is joined to it. */
#define LEAF_OVERHEAD	2U

struct item_cost {
	u8 once;		/* units that are patched, however many items there are */
	/* The rest are for each item. */
	u8 units;		/* patched in place */
	u8 pages;		/* metadata pages that may also be allocated or freed */
	bool map_page;		/* as many more of those as go with a map page */
	u16 cluster_bits;	/* of the allocation bitmap, which may each lie in another unit */
	bool adjacent_bit;	/* or one such bit, next to that of the item before */
};

static const struct item_cost item_costs[] = {
	[BS_ITEM_SUPERBLOCK]	= { .units = 1 },
	[BS_ITEM_PAGE]		= { .units = 1 },
	[BS_ITEM_ALLOCATED_PAGE] = { .pages = 1 },
	[BS_ITEM_ROOT_PAGE]	= { .once = 1, .pages = 1 },
	[BS_ITEM_MAP_PAGE]	= { .pages = 1, .map_page = true,
				    .cluster_bits = BS_STEP_CLUSTERS },
	[BS_ITEM_RUN]		= { .cluster_bits = 2 },
	[BS_ITEM_RUN_CLUSTER]	= { .adjacent_bit = true },
	[BS_ITEM_GROWTH]	= { .units = 2 },
	[BS_ITEM_GROWN_RUN]	= { .units = 2 },
};

/* A unit of an allocation bitmap is patched once in a commit, however many of its bits change. */
static u32 bitmap_patches(const struct bsf_super *sb, enum bsf_mask bitmap, u32 bits)
{
	u32 banks = bitmap == BSF_MASK_PAGES ? sb->nr_banks : 0;

	return min(bits, bsf_mask_units(sb, bitmap) + banks);
}

static u32 item_patches(const struct bsf_super *sb, enum bs_item item, u32 count)
{
	const struct item_cost *cost = &item_costs[item];
	u32 beside = sb->by_block ? LEAF_OVERHEAD : sb->bitmaps_per_map_page;
	u32 pages = count * (cost->pages + (cost->map_page ? beside : 0));
	u32 patches = cost->once + count * cost->units + pages;

	patches += bitmap_patches(sb, BSF_MASK_PAGES, pages);
	patches += bitmap_patches(sb, BSF_MASK_CLUSTERS, count * cost->cluster_bits);
	if (cost->adjacent_bit)
		patches += bsf_mask_index(count);
	return patches;
}

void bs_reservation_add(struct bs_reservation *room, enum bs_item item, u32 count)
{
	room->patches += item_patches(&room->journal->dev->sb, item, count);
}

void bs_reservation_widen(struct bs_reservation *room, const struct bs_reservation *other)
{
	room->patches = max(room->patches, other->patches);
}

bool bs_reservation_fits(const struct bs_reservation *room)
{
	return bs_journal_has_room(room->journal, room->patches);
}

int bs_reservation_take(const struct bs_reservation *room)
{
	struct bs_journal *journal = room->journal;

	lockdep_assert_held(&journal->commit_lock);
	if (!bs_device_is_writable(journal->dev))
		return -EIO;
	if (bs_reservation_fits(room))
		return 0;
	if (room->patches > bs_journal_capacity(journal))
		return -E2BIG;
	return bs_txn_empty(journal);
}

int bs_txn_reserve(struct bs_journal *journal, enum bs_item item, u32 count)
{
	struct bs_reservation room = bs_reservation(journal);

	bs_reservation_add(&room, item, count);
	return bs_reservation_take(&room);
}

u32 bs_reservation_slack(const struct bs_reservation *room)
{
	u32 capacity = bs_journal_capacity(room->journal);

	return capacity - min(capacity, room->patches);
}

u32 bs_journal_longest_root(const struct bs_journal *journal)
{
	const struct bsf_super *sb = &journal->dev->sb;
	u32 half = bs_journal_capacity(journal) / 2;
	u32 left = half - min(half, item_patches(sb, BS_ITEM_MAP_PAGE, 1) + ROOT_OVERHEAD);

	/* It must still fit when there are banks enough for each page to lie in another. */
	if (sb->by_block)
		return max((left - min(left, LEAF_OVERHEAD)) / 2, BS_LEAST_ROOT_PAGES);
	return max(left - bitmap_patches(sb, BSF_MASK_PAGES, left / 2), BS_LEAST_ROOT_PAGES);
}

u32 bs_journal_growth_cost(const struct bs_journal *journal, const struct bsf_super *grown)
{
	u32 now = item_patches(&journal->dev->sb, BS_ITEM_MAP_PAGE, 1);

	return max(item_patches(grown, BS_ITEM_MAP_PAGE, 1), now) - now;
}
