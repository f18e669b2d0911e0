// SPDX-License-Identifier: GPL-2.0
/*
 * The usual write in a layout that owns blocks. One search finds either its blocks, or the
 * hole in a leaf where their extent belongs. Every other case is left to a look-up and
 * bs_range_lock(), which come to the same result with four searches.
 */
#include "map/spot.h"

/* It only guides placement, so a race does no harm, and limits and frames get no close look. */
bool bs_zone_is_empty(struct bs_layer *layer, u64 block)
{
	for (; layer; layer = READ_ONCE(layer->parent)) {
		const struct bsf_extent *extent;
		struct bs_spot spot;
		u32 end;

		if (!bs_spot_seek(layer, round_down(block, BSF_ZONE_BLOCKS), &spot)) {
			if (spot.page)
				return false;
			continue;
		}
		if (READ_ONCE(spot.leaf->nr_frames))
			return false;
		end = spot.block + BSF_ZONE_BLOCKS;
		extent = bs_spot_extent(&spot, end);
		if (extent)
			return extent->state == BSF_ZERO && !extent->unit &&
			       extent->start <= spot.block && bsf_extent_end(extent) >= end;
	}
	return true;
}

/* For a hole. Its neighbors mostly decide, which spares a walk down the chain. */
static bool hole_is_in_empty_zone(struct bs_layer *layer, u64 block, const struct bs_spot *spot)
{
	u32 first = round_down(spot->block, BSF_ZONE_BLOCKS);
	struct bs_layer *parent = READ_ONCE(layer->parent);

	if (bs_spot_extent(spot, first + BSF_ZONE_BLOCKS) || READ_ONCE(spot->leaf->nr_frames) ||
	    (spot->next && bsf_extent_end(&spot->leaf->extents[spot->next - 1]) > first))
		return false;
	return !parent || bs_zone_is_empty(parent, block);
}

/* Under the page's lock. Eviction leaves the sequence count alone. */
static bool hole_can_be_filled(const struct bs_spot *spot, u32 count)
{
	struct bs_map_page *page = spot->page;

	return bs_spot_holds(spot) && !page->dead && !page->watcher &&
	       page->leaves->refs[spot->ref].leaf == spot->leaf &&
	       bs_leaf_used(spot->leaf) < BSF_LEAF_EXTENTS &&
	       !bs_map_page_has_range(page, spot->block, count);
}

/* Under the page's lock. Gives the range space and an extent; false if nothing has changed. */
static bool fill_hole(struct bs_range *range, struct bs_layer *layer, const struct bs_spot *spot,
		      struct bs_placement *placement)
{
	int count = bs_blocks_alloc(layer->maps->space, placement, &range->unit, BS_GFP_TRY);
	struct bs_map_page *page = spot->page;

	if (unlikely(count < 0))
		return false;
	write_seqcount_begin(&page->seq);
	bs_leaf_open(spot->leaf, spot->next);
	spot->leaf->extents[spot->next] = (struct bsf_extent){
		.start = spot->block,
		.slot = BSF_NO_SLOT,
		.unit = range->unit,
		.count = count,
		.marks = BS_PINNED | BS_TENTATIVE,
	};
	write_seqcount_end(&page->seq);
	range->pinned = true;
	range->entry = spot->next;
	if (unlikely(count < range->count || bs_layer_keeps_space(layer)))
		return !bs_leaf_lock(range, page, BSF_WRITTEN, BS_GFP_TRY);
	range->span = count;
	range->page = page;
	return true;
}

static __always_inline u64 lock_hole(struct bs_range *range, struct bs_layer *layer, u64 block,
				     u32 count, const struct bs_spot *spot)
{
	struct bs_placement placement = {
		.account = &layer->account,
		.placer = &layer->placer,
		.block = block,
		.count = count,
		.zone_is_empty = hole_is_in_empty_zone(layer, block, spot),
	};
	bool locked;

	bs_range_prepare(range, spot->block, count, BS_RANGE_ALLOCATE);
	spin_lock_irq(&spot->page->lock);
	locked = hole_can_be_filled(spot, count) && fill_hole(range, layer, spot, &placement);
	if (likely(locked))
		hlist_add_head(&range->node, &spot->page->ranges);
	spin_unlock_irq(&spot->page->lock);
	return locked ? range->unit : 0;
}

u64 bs_layer_claim(struct bs_layer *layer, u64 block, u32 count, struct bs_range *range)
{
	const struct bsf_extent *extent;
	struct bs_spot spot;
	u64 unit = 0;

	rcu_read_lock();
	if (unlikely(!bs_spot_seek(layer, block, &spot)))
		goto out;
	bs_leaf_touch(spot.leaf);
	extent = bs_spot_extent(&spot, spot.block + count);
	if (!extent)
		unit = lock_hole(range, layer, block, count, &spot);
	else if (extent->start <= spot.block && bsf_extent_end(extent) >= spot.block + count)
		unit = bs_spot_unit(&spot, extent);
out:
	rcu_read_unlock();
	return unit;
}
