// SPDX-License-Identifier: GPL-2.0
/* Turning a map of leaves into one of clusters: moving blocks, and freeing anchors. */
#include "map/leaf.h"

int bs_layer_switch(struct bs_layer *layer, u64 block, u32 count, u64 unit)
{
	struct bs_maps *maps = layer->maps;
	struct bs_cow *cow = kzalloc(struct_size(cow, runs, count), GFP_NOIO);
	struct bs_range range;
	int err;

	if (!cow)
		return -ENOMEM;
	err = bs_range_lock(&range, layer, block, count, BSF_PARTIAL, BS_RANGE_KEEP);
	if (err) {
		kfree(cow);
		return err;
	}
	cow->runs[0].unit = unit;
	spin_lock_irq(&range.page->lock);
	range.page->nr_cows++;
	spin_unlock_irq(&range.page->lock);

	/* No commit may free the old space while the look-up cache still has it. */
	bs_txn_begin(maps->journal);
	bs_cow_commit(&range, cow);
	bs_maps_next_generation(maps);
	bs_range_unlock(&range);
	bs_txn_end(maps->journal);
	bs_layer_new_version(layer);
	return 0;
}

/* Under the commit lock. Sets *block to the start of the leaf that lies in the anchor, if any. */
static bool find_anchored(struct bs_map_page *page, u32 *block)
{
	bool found = false;

	spin_lock_irq(&page->lock);
	for (u32 i = 0; i < page->leaves->count && !found && !page->dead; i++) {
		const struct bs_leaf_ref *ref = &page->leaves->refs[i];

		found = (ref->leaf ? ref->leaf->location : ref->location) == page->location;
		*block = ref->zone * BSF_ZONE_BLOCKS;
	}
	spin_unlock_irq(&page->lock);
	return found;
}

u32 bs_layer_anchored_leaves(struct bs_layer *layer)
{
	struct bs_map_page *page;
	unsigned long index;
	u32 count = 0, block;

	lockdep_assert_held(&layer->maps->journal->commit_lock);
	xa_for_each(&layer->pages, index, page) {
		count += find_anchored(page, &block);
		cond_resched();
	}
	return count;
}

/* The page is pinned. One transaction has both the leaf's new place and the zeroed anchor. */
static int vacate_anchor(struct bs_map_page *page, u32 block)
{
	struct bs_maps *maps = bs_map_page_maps(page);
	struct bs_leaf *leaf;

	maps->roots->make_room(page->layer);
	leaf = bs_leaf_lock_alone(page, block);
	if (IS_ERR_OR_NULL(leaf))
		return PTR_ERR_OR_ZERO(leaf);
	__acquire(&page->lock);
	spin_unlock_irq(&page->lock);
	if (!bs_pages_reserve(maps->space, 1, BS_NEED_NORMAL))
		return -EDQUOT;
	memset(maps->journal->scratch, 0, BSF_UNIT);
	bs_maps_put_scratch(maps, page->location);
	leaf->location = bs_page_take(maps->space, false);
	spin_lock_irq(&page->lock);
	bs_leaf_stage_and_unlock(page, leaf);
	return 0;
}

int bs_layer_vacate_anchors(struct bs_layer *layer)
{
	struct bs_maps *maps = layer->maps;
	struct bs_map_page *page;
	unsigned long index;
	int err = 0;
	u32 block;

	lockdep_assert_held(&maps->journal->commit_lock);
	xa_for_each(&layer->pages, index, page) {
		refcount_inc(&page->users);
		while (!err && find_anchored(page, &block))
			err = bs_device_is_writable(maps->dev) ? vacate_anchor(page, block) : -EIO;
		bs_leaves_unpin(page);
		if (err)
			break;
		cond_resched();
	}
	maps->roots->refresh(layer);
	return err;
}
