// SPDX-License-Identifier: GPL-2.0
/*
 * Range locks in a layout that owns blocks. A lock lies within one zone, and so within one
 * leaf. Taking it cuts and adds extents until those that will change cover just its blocks,
 * and gives them space. Publishing then only changes their states, and needs nothing.
 */
#include "map/leaf.h"

#define LEAF_IS_FULL	1

/* Gives space to the start of extent @i, and cuts it there. */
static int provide(struct bs_range *range, struct bs_leaf *leaf, u32 i, gfp_t gfp)
{
	struct bs_layer *layer = leaf->page->layer;
	struct bsf_extent *extent = &leaf->extents[i];
	struct bs_placement placement = {
		.account = &layer->account,
		.placer = &layer->placer,
		.block = bs_map_page_start(layer->maps, leaf->page->index) + extent->start,
		.count = extent->count,
		.zone_is_empty = range->flags & BS_RANGE_EMPTY_ZONE,
	};
	u64 unit;
	int count = bs_blocks_alloc(layer->maps->space, &placement, &unit, gfp);

	if (count < 0)
		return count;
	range->flags &= ~BS_RANGE_EMPTY_ZONE;
	if (count < extent->count && !bs_leaf_cut(leaf, i, extent->start + count)) {
		bs_blocks_refund(layer->maps->space, &layer->account, unit, count);
		return LEAF_IS_FULL;
	}
	extent->unit = unit;
	extent->marks |= BS_TENTATIVE;
	return 0;
}

/* What is already as intended needs no extent of its own. So an overwrite needs no page. */
static bool stays_as_it_is(const struct bsf_extent *extent, enum bsf_state intent)
{
	return extent->state == intent && (intent == BSF_WRITTEN || !extent->unit);
}

/* Returns 0, LEAF_IS_FULL or an error. What it has pinned stays so in any case. */
static int pin_extents(struct bs_range *range, struct bs_leaf *leaf, enum bsf_state intent,
		       gfp_t gfp)
{
	u32 at = range->first, end = at + range->count;

	for (u32 i = bs_leaf_find(leaf, at); at < end; at = bsf_extent_end(&leaf->extents[i++])) {
		struct bsf_extent *extent = &leaf->extents[i];
		int err = 0;

		if (i == leaf->count || extent->start > at) {
			u32 stop = i == leaf->count ? end : min_t(u32, extent->start, end);

			if (!bs_leaf_open(leaf, i))
				return LEAF_IS_FULL;
			*extent = (struct bsf_extent){
				.start = at, .count = stop - at, .slot = BSF_NO_SLOT,
			};
		} else if (stays_as_it_is(extent, intent)) {
			continue;
		} else if (extent->start < at) {
			if (!bs_leaf_cut(leaf, i, at))
				return LEAF_IS_FULL;
			continue;
		} else if (bsf_extent_end(extent) > end && !bs_leaf_cut(leaf, i, end)) {
			return LEAF_IS_FULL;
		}
		if (range->flags & BS_RANGE_ALLOCATE && !extent->unit)
			err = provide(range, leaf, i, gfp);
		extent->marks |= BS_PINNED;
		range->pinned = true;
		if (err)
			return err;
	}
	return 0;
}

static void leaf_changed(struct bs_leaf *leaf, int owned, int written)
{
	bs_leaves_account(leaf->page, owned, written);
	bs_leaf_dirty(bs_map_page_maps(leaf->page), leaf);
	bs_map_page_dirty(leaf->page);
}

/* In a thick layer the space is the layer's from the start, as if it had been provisioned. */
static void reserve_extents(struct bs_range *range, struct bs_leaf *leaf)
{
	for (u32 i = bs_leaf_find(leaf, range->first);
	     i < leaf->count && leaf->extents[i].start < range->first + range->count; i++) {
		struct bsf_extent *extent = &leaf->extents[i];

		if (!(extent->marks & (BS_TENTATIVE | BS_DOOMED)))
			continue;
		leaf_changed(leaf, extent->marks & BS_TENTATIVE ? extent->count : 0, 0);
		extent->marks = BS_PINNED | BS_FRESH;
	}
}

/* Within a write of the sequence count. */
static void unpin_extents(struct bs_range *range, struct bs_leaf *leaf, enum bsf_state state,
			  bool keep)
{
	u32 first = bs_leaf_find(leaf, range->first), i;
	int owned = 0, written = 0;
	bool changed = false;

	for (i = first; i < leaf->count && leaf->extents[i].start < range->first + range->count;
	     i++) {
		struct bsf_extent *extent = &leaf->extents[i];
		u32 marks = extent->marks;

		if (!(marks & BS_PINNED))
			continue;
		if (state != BSF_PARTIAL && state != extent->state) {
			written += state == BSF_WRITTEN ? extent->count :
				   extent->state == BSF_WRITTEN ? -extent->count : 0;
			extent->state = state;
			changed = true;
		}
		if (extent->state == BSF_WRITTEN) {
			owned += marks & BS_TENTATIVE ? extent->count : 0;
			marks = marks & (BS_TENTATIVE | BS_FRESH) ? BS_FRESH : 0;
		} else if (marks & BS_TENTATIVE) {
			bs_blocks_refund(bs_map_page_maps(leaf->page)->space,
					 &leaf->page->layer->account, extent->unit, extent->count);
			extent->unit = 0;
			marks = 0;
		} else if (extent->unit && (!keep || marks & BS_DOOMED)) {
			marks |= BS_DOOMED;
			changed = true;
		}
		extent->marks = marks & ~BS_PINNED;
	}
	bs_leaf_tidy(leaf, first - !!first, i);
	if (changed && state == BSF_ZERO)
		leaf->zeroed = BS_UNSTAGED;
	if (changed)
		leaf_changed(leaf, owned, written);
}

static void find_span(struct bs_range *range, const struct bs_leaf *leaf)
{
	const struct bsf_extent *extent = &leaf->extents[bs_leaf_find(leaf, range->first)];
	u32 end = range->first + range->count;

	range->unit = extent->unit ? (u64)extent->unit + (range->first - extent->start) : 0;
	while (bsf_extent_end(extent) < end && extent->unit &&
	       extent[1].unit == (u64)extent->unit + extent->count)
		extent++;
	range->span = min(bsf_extent_end(extent), end) - range->first;
}

int bs_leaf_lock(struct bs_range *range, struct bs_map_page *page, enum bsf_state intent,
		 gfp_t gfp)
{
	struct bs_leaf *leaf;
	int err;

	do {
		leaf = bs_leaf_at(page, range->first);
		if (!leaf)
			return -EAGAIN;
		write_seqcount_begin(&page->seq);
		err = pin_extents(range, leaf, intent, gfp);
		if (unlikely(err))
			unpin_extents(range, leaf, BSF_PARTIAL, true);
		write_seqcount_end(&page->seq);
	} while (err == LEAF_IS_FULL &&
		 !(err = bs_leaf_split(page, range->first, bs_range_need(range->flags), gfp)));
	if (err)
		return err;
	if (unlikely(bs_layer_keeps_space(page->layer))) {
		range->flags |= BS_RANGE_KEEP;
		reserve_extents(range, leaf);
	}
	find_span(range, leaf);
	range->page = page;
	return 0;
}

/* For the usual first write, whose one extent is still where it was put. False for any other. */
static bool publish_new_extent(struct bs_range *range, struct bs_leaf *leaf)
{
	u32 i = range->entry, end = range->first + range->count;
	struct bsf_extent *extent;

	if (i >= leaf->count)
		return false;
	extent = &leaf->extents[i];
	if (extent->start != range->first || extent->count != range->count ||
	    extent->state != BSF_INHERIT || extent->marks != (BS_PINNED | BS_TENTATIVE))
		return false;
	write_seqcount_begin(&range->page->seq);
	extent->state = BSF_WRITTEN;
	extent->marks = BS_FRESH;
	if ((i && bsf_extent_end(extent - 1) == range->first) ||
	    (i + 1 < leaf->count && extent[1].start == end))
		bs_leaf_tidy(leaf, i - !!i, i + 1);
	leaf_changed(leaf, range->count, range->count);
	write_seqcount_end(&range->page->seq);
	return true;
}

void bs_leaf_unlock(struct bs_range *range, enum bsf_state state)
{
	struct bs_map_page *page = range->page;
	struct bs_leaf *leaf;

	if (!range->pinned)
		return;
	leaf = bs_leaf_at(page, range->first);
	if (likely(state == BSF_WRITTEN) && publish_new_extent(range, leaf))
		return;
	write_seqcount_begin(&page->seq);
	unpin_extents(range, leaf, state, range->flags & BS_RANGE_KEEP);
	write_seqcount_end(&page->seq);
	/* The next commit sees whether the page is still needed. */
	if (unlikely(!bs_leaf_used(leaf)))
		bs_map_page_dirty(page);
}

/* Its space is new, or was reserved and has never been written. */
bool bs_range_is_pristine(struct bs_range *range)
{
	const struct bsf_extent *extent;
	bool pristine = true;
	struct bs_leaf *leaf;

	spin_lock_irq(&range->page->lock);
	leaf = bs_leaf_at(range->page, range->first);
	for (extent = &leaf->extents[bs_leaf_find(leaf, range->first)];
	     extent < leaf->extents + leaf->count && extent->start < range->first + range->count;
	     extent++)
		pristine &= extent->state == BSF_INHERIT || extent->marks & BS_TENTATIVE;
	spin_unlock_irq(&range->page->lock);
	return pristine;
}

unsigned long bs_leaf_zeroed(struct bs_range *range)
{
	unsigned long zeroed;

	spin_lock_irq(&range->page->lock);
	zeroed = bs_leaf_at(range->page, range->first)->zeroed;
	spin_unlock_irq(&range->page->lock);
	return zeroed;
}

struct bs_cow *bs_leaf_cow_begin(struct bs_range *range, gfp_t gfp)
{
	struct bs_map_page *page = range->page;
	struct bs_layer *layer = page->layer;
	struct bs_leaf *leaf;
	struct bs_cow *cow;
	u32 count;

	/* The zone's ends may each take a cut. All of it has space, so nothing else can fail. */
	while (bs_leaf_used(leaf = bs_leaf_at(page, range->first)) + 2 > BSF_LEAF_EXTENTS &&
	       leaf->end - leaf->first > BSF_ZONE_BLOCKS)
		if (bs_leaf_split(page, range->first, BS_NEED_NORMAL, gfp))
			return NULL;
	write_seqcount_begin(&page->seq);
	pin_extents(range, leaf, BSF_PARTIAL, gfp);
	write_seqcount_end(&page->seq);
	count = bs_leaf_find(leaf, range->first + range->count) - bs_leaf_find(leaf, range->first);
	cow = kzalloc(struct_size(cow, runs, count), gfp);
	if (cow)
		cow->runs[0].unit = bs_zone_alloc(layer->maps->space, &layer->placer, false, gfp);
	if (cow && cow->runs[0].unit)
		return cow;
	kfree(cow);
	return NULL;
}

/* A merge may have cut the pinned extents, but only into parts that are still side by side. */
static void retire(struct bs_cow *cow, const struct bsf_extent *extent)
{
	u32 last = cow->nr_runs - 1;

	if (cow->nr_runs && cow->runs[last].unit + cow->runs[last].count == extent->unit) {
		cow->runs[last].count += extent->count;
		return;
	}
	cow->runs[cow->nr_runs].unit = extent->unit;
	cow->runs[cow->nr_runs++].count = extent->count;
}

void bs_leaf_cow_commit(struct bs_range *range, struct bs_cow *cow)
{
	struct bs_map_page *page = range->page;
	struct bs_leaf *leaf = bs_leaf_at(page, range->first);
	u32 first = bs_leaf_find(leaf, range->first);
	u32 end = bs_leaf_find(leaf, range->first + range->count);
	struct bsf_extent *extents = leaf->extents;
	u32 gained = range->count;

	range->unit = cow->runs[0].unit;
	range->span = range->count;
	bs_extents_account(page, extents + first, end - first, -1);
	write_seqcount_begin(&page->seq);
	for (u32 i = first; i < end; i++) {
		if (extents[i].marks & BS_TENTATIVE)
			bs_blocks_unalloc(page->layer->maps->space, extents[i].unit,
					  extents[i].count);
		else if (extents[i].unit &&
			 extents[i].unit != range->unit + (extents[i].start - range->first))
			retire(cow, &extents[i]);
		gained -= extents[i].unit ? extents[i].count : 0;
		extents[i].unit = 0;
		extents[i].state = BSF_INHERIT;
		extents[i].marks = 0;
	}
	extents[first].count = range->count;
	extents[first].unit = range->unit;
	extents[first].state = BSF_WRITTEN;
	extents[first].marks = BS_PINNED | BS_FRESH;
	bs_leaf_tidy(leaf, first, end);
	write_seqcount_end(&page->seq);
	leaf_changed(leaf, range->count, range->count);
	bs_layer_charge(page->layer, gained);
}

/* Nothing is written to the space: its blocks keep their states. */
int bs_leaves_provision(struct bs_layer *layer, u64 first, u64 end)
{
	u64 block = first * layer->maps->dev->cluster_blocks;
	struct bs_range range;

	for (end *= layer->maps->dev->cluster_blocks; block < end; block += range.count) {
		u32 count = min_t(u64, end - block, bs_range_limit(layer->maps, block));
		int err = bs_range_lock(&range, layer, block, count, BSF_WRITTEN,
					BS_RANGE_ALLOCATE);

		if (err)
			return err;
		bs_range_unlock(&range);
		cond_resched();
	}
	return 0;
}
