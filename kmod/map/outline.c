// SPDX-License-Identifier: GPL-2.0
/*
 * An outline is what the cache keeps of a sparse leaf that it has evicted: which blocks have
 * an extent, in a byte or two for each. A read passes through most layers of a deep chain, and
 * with their outlines it need fetch only the leaf that has its block.
 *
 * A leaf changes only while it is in memory, and loses its outline before that.
 */
#include "map/leaf.h"

/* With more bytes than this, or with less of the leaf inherited, it would save too little. */
#define MOST_BYTES	1024U
#define LEAST_FRACTION	4U

/* Seven bits to a byte, the lowest first. With @to NULL it only counts. */
static u32 put_number(u8 *to, u32 at, u32 number)
{
	for (; number > 0x7f; number >>= 7, at++)
		if (to)
			to[at] = number | 0x80;
	if (to)
		to[at] = number;
	return at + 1;
}

static __always_inline u32 take_number(const u8 **from)
{
	u32 number = 0, shift = 0;

	for (; unlikely(**from & 0x80); shift += 7)
		number |= (*(*from)++ & 0x7f) << shift;
	return number | *(*from)++ << shift;
}

/*
 * Each extent is twice the gap before it, plus one if its length follows, which is otherwise 1.
 * One more stands at the leaf's end. Returns the bytes, and the blocks in gaps at *inherited.
 */
static u32 encode(const struct bs_leaf *leaf, u8 *to, u32 *inherited)
{
	u32 bytes = 0, block = leaf->first;

	*inherited = leaf->end - leaf->first;
	for (const struct bsf_extent *at = leaf->extents; at < leaf->extents + leaf->count; at++) {
		bytes = put_number(to, bytes, (at->start - block) * 2 + (at->count > 1));
		if (at->count > 1)
			bytes = put_number(to, bytes, at->count);
		block = bsf_extent_end(at);
		*inherited -= at->count;
	}
	return put_number(to, bytes, (leaf->end - block) * 2);
}

struct bs_outline *bs_outline_make(const struct bs_leaf *leaf)
{
	struct bs_outline *outline;
	u32 inherited, size = sizeof(*outline) + encode(leaf, NULL, &inherited);

	if (leaf->nr_frames || size > MOST_BYTES ||
	    inherited < (leaf->end - leaf->first) / LEAST_FRACTION)
		return NULL;
	size = roundup_pow_of_two(size);
	outline = kmalloc(size, BS_GFP_TRY);
	if (!outline)
		return NULL;
	outline->page = leaf->page;
	outline->zone = leaf->first / BSF_ZONE_BLOCKS;
	outline->zones = (leaf->end - leaf->first) / BSF_ZONE_BLOCKS;
	outline->size = size;
	outline->referenced = true;
	encode(leaf, outline->extents, &inherited);
	return outline;
}

/* How many blocks from @block on have no extent. */
static u32 inherited_from(struct bs_outline *outline, u32 block)
{
	u32 at = outline->zone * BSF_ZONE_BLOCKS;
	const u8 *from = outline->extents;

	/* In a race it may be another leaf's. */
	if (block - at >= outline->zones * BSF_ZONE_BLOCKS)
		return 0;
	if (unlikely(!READ_ONCE(outline->referenced)))
		WRITE_ONCE(outline->referenced, true);
	do {
		u32 number = take_number(&from);

		at += number / 2;
		if (at > block)
			return at - block;
		at += number % 2 ? take_number(&from) : 1;
	} while (at <= block);
	return 0;
}

u32 bs_outline_ask(struct bs_map_page *page, u32 block)
{
	struct bs_outline *outline;
	struct bs_leaf_index *index;
	unsigned int seq;
	u32 count;

	do {
		seq = read_seqcount_begin(&page->seq);
		index = READ_ONCE(page->leaves);
		outline = READ_ONCE(index->refs[bs_index_find(index, block)].outline);
		count = outline ? inherited_from(outline, block) : 0;
	} while (read_seqcount_retry(&page->seq, seq));
	return count;
}
