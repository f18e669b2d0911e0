// SPDX-License-Identifier: GPL-2.0
/* Range locks in a layout that owns clusters. A lock lies within one entry. */
#include "map/cluster.h"

static void range_find_unit(struct bs_range *range, struct bs_device *dev)
{
	u32 offset = range->first - range->entry * dev->cluster_blocks;
	u32 cluster = range->page->map.cluster[range->entry];

	range->unit = cluster ? bs_block_unit(dev, cluster, offset) : 0;
}

int bs_entry_lock(struct bs_range *range, struct bs_map_page *page, enum bsf_state intent,
		  gfp_t gfp)
{
	struct bs_maps *maps = bs_map_page_maps(page);
	bool provide = range->flags & BS_RANGE_ALLOCATE && !page->map.cluster[range->entry];
	bool uniform = bs_entry_state(page, range->entry) == intent ||
		       (intent != BSF_PARTIAL && range->count == bs_range_full(maps));
	int err = 0;

	if (provide && !bs_entry_provide(page, range->entry))
		return -ENOSPC;
	if (!uniform)
		err = bs_entry_expand(page, range->entry, bs_range_need(range->flags), gfp);
	if (err && provide)
		bs_cluster_unalloc(maps->space, bs_entry_withdraw(page, range->entry));
	if (err)
		return err;
	range->page = page;
	range->span = range->count;
	range_find_unit(range, maps->dev);
	return 0;
}

static void range_mark_locked(struct bs_range *range, u32 offset, u32 count, enum bsf_state state)
{
	bs_entry_mark(range->page, range->entry, range->first + offset, count, state);
	range->wrote |= state == BSF_WRITTEN;
}

void bs_range_mark(struct bs_range *range, u32 offset, u32 count, enum bsf_state state)
{
	spin_lock_irq(&range->page->lock);
	range_mark_locked(range, offset, count, state);
	spin_unlock_irq(&range->page->lock);
}

void bs_range_assign(struct bs_range *range, u32 cluster)
{
	spin_lock_irq(&range->page->lock);
	bs_entry_assign(range->page, range->entry, cluster);
	range_find_unit(range, bs_map_page_maps(range->page)->dev);
	spin_unlock_irq(&range->page->lock);
}

void bs_entry_unlock(struct bs_range *range, enum bsf_state state)
{
	struct bs_map_page *page = range->page;

	if (state != BSF_PARTIAL)
		range_mark_locked(range, 0, range->count, state);
	bs_entry_collapse(page, range->entry);
	if (range->wrote)
		return;
	if (!(range->flags & BS_RANGE_KEEP))
		__set_bit(range->entry, page->emptied);
	/* The next commit sees whether the cluster, or the page, is still needed. */
	bs_map_page_dirty(page);
}

struct bs_cow *bs_entry_cow_begin(struct bs_range *range, gfp_t gfp)
{
	struct bs_map_page *page = range->page;
	struct bs_maps *maps = bs_map_page_maps(page);
	struct bs_cow *cow = kzalloc(struct_size(cow, runs, 1), gfp);
	u32 previous = range->entry ? page->map.cluster[range->entry - 1] : 0;
	u32 cluster = cow ? bs_cluster_alloc(maps->space, previous) : 0;

	if (!cluster) {
		kfree(cow);
		return NULL;
	}
	cow->runs[0].unit = bs_cluster_unit(maps->dev, cluster);
	return cow;
}

u32 bs_cow_cluster(const struct bs_maps *maps, const struct bs_cow *cow)
{
	u32 offset;

	return bs_cluster_of(maps->dev, cow->runs[0].unit, &offset);
}

void bs_entry_cow_commit(struct bs_range *range, struct bs_cow *cow)
{
	struct bs_maps *maps = bs_map_page_maps(range->page);
	u64 old = range->unit;

	bs_entry_assign(range->page, range->entry, bs_cow_cluster(maps, cow));
	range_find_unit(range, maps->dev);
	cow->runs[0].unit = old;
}
