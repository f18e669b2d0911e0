/* SPDX-License-Identifier: GPL-2.0 */
/* The one search of a layer that the usual request needs, in a layout that owns blocks. */
#ifndef BS_MAP_SPOT_H
#define BS_MAP_SPOT_H

#include "map/leaf.h"

/* What a search has found. It holds for as long as the page's sequence count stays the same. */
struct bs_spot {
	struct bs_map_page *page;
	struct bs_leaf *leaf;
	unsigned int seq;
	u32 ref;	/* the leaf's place in the index */
	u32 block;	/* counted from the start of the map page */
	u32 next;	/* the first extent that ends after it */
};

/* Under RCU. False if the map page does not exist, or the leaf is not in memory. */
static __always_inline bool bs_spot_seek(struct bs_layer *layer, u64 block, struct bs_spot *spot)
{
	struct bs_leaf_index *index;

	spot->page = bs_map_page_find(layer, bs_map_page_of(layer->maps->dev, block, &spot->block));
	if (unlikely(!spot->page))
		return false;
	spot->seq = read_seqcount_begin(&spot->page->seq);
	index = READ_ONCE(spot->page->leaves);
	spot->ref = bs_index_find(index, spot->block);
	spot->leaf = READ_ONCE(index->refs[spot->ref].leaf);
	if (unlikely(!spot->leaf))
		return false;
	spot->next = bs_extents_find(spot->leaf->extents, READ_ONCE(spot->leaf->count),
				     spot->block);
	return true;
}

/* NULL if no extent starts before @end, and ends after the block that was sought. */
static __always_inline const struct bsf_extent *bs_spot_extent(const struct bs_spot *spot,
							       u32 end)
{
	const struct bsf_extent *extent = &spot->leaf->extents[spot->next];

	return spot->next < READ_ONCE(spot->leaf->count) && extent->start < end ? extent : NULL;
}

/* Until this has been true, all that was read of the leaf may be nonsense. */
static __always_inline bool bs_spot_holds(const struct bs_spot *spot)
{
	return !read_seqcount_retry(&spot->page->seq, spot->seq);
}

/* For the extent that has the block. Its unit, if it is written and the search holds; or 0. */
static __always_inline u64 bs_spot_unit(const struct bs_spot *spot, const struct bsf_extent *extent)
{
	u64 unit = (u64)extent->unit + (spot->block - extent->start);

	return extent->state == BSF_WRITTEN && bs_spot_holds(spot) ? unit : 0;
}

#endif
