// SPDX-License-Identifier: GPL-2.0
/* Leaves and their index in memory: making, editing, splitting and joining them. */
#include <linux/random.h>
#include <linux/sched/mm.h>

#include "map/leaf.h"

/* A commit is asked for at so many dirty leaves, since those cannot be evicted. */
#define DIRTY_WANTED	4096
/* So many leaves are read at attach, and the others when they are needed. */
#define WARM_LEAVES	1024U

struct bs_leaf *bs_leaf_alloc(gfp_t gfp)
{
	return bs_stock_zalloc(BS_STOCK_LEAF, gfp);
}

void bs_leaf_dirty(struct bs_maps *maps, struct bs_leaf *leaf)
{
	if (leaf->staged == BS_UNSTAGED)
		return;
	WRITE_ONCE(leaf->staged, BS_UNSTAGED);
	if (atomic_inc_return(&maps->cache.dirty) == DIRTY_WANTED && maps->dev->writable)
		bs_journal_commit_soon(maps->journal);
}

void bs_leaves_account(struct bs_map_page *page, int owned, int written)
{
	WRITE_ONCE(page->version, page->version + 1 ?: 1);
	if (owned) {
		WRITE_ONCE(page->owned, page->owned + owned);
		atomic64_add(owned, &page->layer->owned);
	}
	if (written) {
		WRITE_ONCE(page->written, page->written + written);
		atomic64_add(written, &page->layer->written);
	}
}

int bs_extents_account(struct bs_map_page *page, const struct bsf_extent *extents, u32 count,
		       int sign)
{
	int owned = 0, written = 0;

	for (const struct bsf_extent *extent = extents; extent < extents + count; extent++) {
		owned += extent->unit && !(extent->marks & BS_TENTATIVE) ? extent->count : 0;
		written += extent->state == BSF_WRITTEN ? extent->count : 0;
	}
	bs_leaves_account(page, sign * owned, sign * written);
	return sign * owned;
}

int bs_leaf_replace(struct bs_leaf *leaf, const struct bsf_extent *extents, u32 count,
		    const struct bsf_frame_ref *frames, u32 nr_frames)
{
	struct bs_map_page *page = leaf->page;
	int change = bs_extents_account(page, leaf->extents, leaf->count, -1);

	change += bs_extents_account(page, extents, count, 1);
	bs_frames_account(page, bs_leaf_frames(leaf), leaf->nr_frames, -1);
	bs_frames_account(page, frames, nr_frames, 1);
	write_seqcount_begin(&page->seq);
	memcpy(leaf->extents, extents, count * sizeof(*extents));
	memcpy(bsf_leaf_frames(leaf->extents, nr_frames), frames, nr_frames * sizeof(*frames));
	WRITE_ONCE(leaf->count, count);
	WRITE_ONCE(leaf->nr_frames, nr_frames);
	write_seqcount_end(&page->seq);
	return change;
}

bool bs_leaf_open(struct bs_leaf *leaf, u32 i)
{
	if (bs_leaf_used(leaf) == BSF_LEAF_EXTENTS)
		return false;
	memmove(leaf->extents + i + 1, leaf->extents + i,
		(leaf->count - i) * sizeof(*leaf->extents));
	WRITE_ONCE(leaf->count, leaf->count + 1);
	return true;
}

bool bs_leaf_cut(struct bs_leaf *leaf, u32 i, u32 block)
{
	struct bsf_extent *extent = &leaf->extents[i];

	if (!bs_leaf_open(leaf, i))
		return false;
	bsf_extent_clip(extent, 0, block);
	bsf_extent_clip(extent + 1, block, U32_MAX);
	extent[1].slot = BSF_NO_SLOT;
	return true;
}

/*
 * Space that is only reserved stays cut at the zones. So a thick blob can always write a
 * whole zone, which takes no new extent.
 */
static bool extent_continues(const struct bsf_extent *left, const struct bsf_extent *right)
{
	if (bsf_extent_end(left) != right->start || left->state != right->state ||
	    (left->marks | right->marks) & BS_PINNED || (left->marks ^ right->marks) & BS_DOOMED ||
	    left->count + right->count > BSF_EXTENT_BLOCKS)
		return false;
	if (!left->unit)
		return !right->unit;
	return (u64)left->unit + left->count == right->unit &&
	       (left->state == BSF_WRITTEN || left->marks & BS_DOOMED ||
		right->start % BSF_ZONE_BLOCKS);
}

u32 bs_extents_append(struct bsf_extent *extents, u32 count, const struct bsf_extent *extent)
{
	if (extent->state == BSF_INHERIT && !extent->unit && !(extent->marks & BS_PINNED))
		return count;
	if (!count || !extent_continues(&extents[count - 1], extent)) {
		extents[count] = *extent;
		return count + 1;
	}
	extents[count - 1].count += extent->count;
	extents[count - 1].marks |= extent->marks;
	return count;
}

void bs_leaf_tidy(struct bs_leaf *leaf, u32 first, u32 end)
{
	u32 kept = first;

	end = min(end + 1, leaf->count);
	for (u32 i = first; i < end; i++)
		kept = bs_extents_append(leaf->extents, kept, &leaf->extents[i]);
	if (kept == end)
		return;
	memmove(leaf->extents + kept, leaf->extents + end,
		(leaf->count - end) * sizeof(*leaf->extents));
	WRITE_ONCE(leaf->count, leaf->count - (end - kept));
}

/* A look-up may follow the pointers before it retries, so those must not tear. */
static void set_ref(struct bs_leaf_ref *ref, struct bs_leaf_ref to)
{
	WRITE_ONCE(ref->zone, to.zone);
	ref->stamp = to.stamp;
	ref->location = to.location;
	WRITE_ONCE(ref->outline, to.outline);
	/* Publishes the leaf. */
	smp_store_release(&ref->leaf, to.leaf);
}

static struct bs_leaf_index *index_alloc(u32 room, gfp_t gfp)
{
	struct bs_leaf_index *index;
	size_t size = struct_size(index, refs, room);

	index = gfp & __GFP_DIRECT_RECLAIM ? kvzalloc(size, gfp) : kzalloc(size, gfp);
	if (index)
		index->room = room;
	return index;
}

/* About twice as much, and all that fits its allocation. */
static u32 wider_room(const struct bs_leaf_index *index)
{
	size_t size = roundup_pow_of_two(struct_size(index, refs, index->room * 3 / 2 + 1));

	return (size - sizeof(*index)) / sizeof(*index->refs);
}

static void index_replace(struct bs_map_page *page, struct bs_leaf_index *wider)
{
	struct bs_leaf_index *old = page->leaves;

	wider->count = old->count;
	memcpy(wider->refs, old->refs, old->count * sizeof(*old->refs));
	/* Both say the same, so a look-up may use either. */
	smp_store_release(&page->leaves, wider);
	kvfree_rcu(old, rcu);
}

void bs_leaves_widen_index(struct bs_layer *layer, u64 block)
{
	u32 offset, room = 0;
	struct bs_map_page *page =
		bs_leaves_pin(layer, bs_map_page_of(layer->maps->dev, block, &offset));
	struct bs_leaf_index *wider = NULL;
	unsigned int flags;

	if (!page)
		return;
	spin_lock_irq(&page->lock);
	if (page->leaves->count == page->leaves->room)
		room = wider_room(page->leaves);
	spin_unlock_irq(&page->lock);
	flags = memalloc_noio_save();
	if (room)
		wider = index_alloc(room, GFP_KERNEL | __GFP_NOWARN | __GFP_NOMEMALLOC);
	memalloc_noio_restore(flags);
	spin_lock_irq(&page->lock);
	if (wider && room > page->leaves->room) {
		index_replace(page, wider);
		wider = NULL;
	}
	spin_unlock_irq(&page->lock);
	kvfree(wider);
	bs_leaves_unpin(page);
}

/* A writer that goes forward leaves full leaves behind. The leaf is not empty. */
static u32 split_point(const struct bs_leaf *leaf, u32 block)
{
	const struct bsf_frame_ref *frames = bs_leaf_frames(leaf);
	bool by_frames = leaf->nr_frames > leaf->count;
	u32 last = by_frames ? bsf_frame_start(&frames[leaf->nr_frames - 1]) :
			       leaf->extents[leaf->count - 1].start;

	if (round_down(last, BSF_ZONE_BLOCKS) > block)
		block = by_frames ? bsf_frame_start(&frames[leaf->nr_frames / 2]) :
				    leaf->extents[leaf->count / 2].start;
	return clamp(round_down(block, BSF_ZONE_BLOCKS), leaf->first + BSF_ZONE_BLOCKS,
		     leaf->end - BSF_ZONE_BLOCKS);
}

static void move_tail(struct bs_leaf *left, struct bs_leaf *right)
{
	u32 i = bs_leaf_find(left, right->first);

	right->count = left->count - i;
	memcpy(right->extents, left->extents + i, right->count * sizeof(*right->extents));
	if (right->count && right->extents->start < right->first) {
		bsf_extent_clip(right->extents, right->first, U32_MAX);
		bsf_extent_clip(&left->extents[i++], 0, right->first);
	}
	bs_frames_move_tail(left, right);
	WRITE_ONCE(left->count, i);
	WRITE_ONCE(left->end, right->first);
}

int bs_leaf_split(struct bs_map_page *page, u32 block, enum bs_need need, gfp_t gfp)
{
	struct bs_maps *maps = bs_map_page_maps(page);
	u32 i = bs_index_find(page->leaves, block);
	struct bs_leaf *left = page->leaves->refs[i].leaf, *right;
	struct bs_leaf_index *index;

	if (WARN_ON_ONCE(left->end - left->first == BSF_ZONE_BLOCKS))
		return -EIO;
	if (page->leaves->count == page->leaves->room) {
		index = index_alloc(wider_room(page->leaves), gfp);
		if (!index)
			return -ENOMEM;
		index_replace(page, index);
	}
	if (!bs_map_pages_reserve(maps->space, &page->layer->account, 1, need))
		return -EDQUOT;
	right = bs_leaf_alloc(gfp);
	if (!right) {
		bs_pages_unreserve(maps->space, 1, false);
		return -ENOMEM;
	}
	right->first = split_point(left, block);
	right->end = left->end;
	right->location = BSF_NO_PAGE;
	right->zeroed = left->zeroed;
	right->page = page;
	bs_leaf_dirty(maps, right);
	bs_leaf_dirty(maps, left);
	bs_map_page_dirty(page);
	index = page->leaves;
	write_seqcount_begin(&page->seq);
	move_tail(left, right);
	for (u32 at = index->count; at > i + 1; at--)
		set_ref(&index->refs[at], index->refs[at - 1]);
	set_ref(&index->refs[i + 1],
		(struct bs_leaf_ref){ .zone = right->first / BSF_ZONE_BLOCKS, .leaf = right });
	WRITE_ONCE(index->count, index->count + 1);
	write_seqcount_end(&page->seq);
	bs_leaf_cache_add(maps, right);
	return 0;
}

struct bs_leaf *bs_leaf_join(struct bs_map_page *page, u32 i)
{
	struct bs_leaf_index *index = page->leaves;
	struct bs_leaf *left = index->refs[i].leaf, *right = index->refs[i + 1].leaf;
	u32 count = left->count;

	bs_frames_join(left, right);
	for (u32 at = 0; at < right->count; at++) {
		struct bsf_extent extent = right->extents[at];

		extent.slot = BSF_NO_SLOT;
		count = bs_extents_append(left->extents, count, &extent);
	}
	WRITE_ONCE(left->count, count);
	WRITE_ONCE(left->end, right->end);
	left->zeroed = max(left->zeroed, right->zeroed);
	bs_leaf_dirty(bs_map_page_maps(page), left);
	WRITE_ONCE(index->count, index->count - 1);
	for (u32 at = i + 1; at < index->count; at++)
		set_ref(&index->refs[at], index->refs[at + 1]);
	set_ref(&index->refs[index->count], (struct bs_leaf_ref){});
	bs_leaf_cache_remove(bs_map_page_maps(page), right);
	return right;
}

/* Its index has this much room, and no leaves yet. */
static struct bs_map_page *page_with_index(u32 room, gfp_t gfp)
{
	struct bs_map_page *page = bs_stock_zalloc(BS_STOCK_LEAF_PAGE, gfp);

	if (!page)
		return NULL;
	page->leaves = index_alloc(room, gfp);
	if (!page->leaves) {
		bs_stock_free(BS_STOCK_LEAF_PAGE, page);
		return NULL;
	}
	refcount_set(&page->users, 1);
	/* So that it is not taken for another page that a tally was made with. */
	page->version = get_random_u32() | 1;
	return page;
}

static struct bs_map_page *alloc_page_of_leaves(struct bs_layer *layer, u32 index, gfp_t gfp)
{
	struct bs_leaf *leaf = bs_leaf_alloc(gfp);
	struct bs_map_page *page = leaf ? page_with_index(1, gfp) : NULL;
	unsigned long flags;

	if (!page) {
		if (leaf)
			bs_stock_free(BS_STOCK_LEAF, leaf);
		return NULL;
	}
	bs_map_page_init(page, layer, index);
	leaf->end = bs_map_page_blocks(layer->maps);
	leaf->location = BSF_NO_PAGE;
	leaf->page = page;
	page->leaves->refs[0].leaf = leaf;
	page->leaves->count = 1;
	spin_lock_irqsave(&page->lock, flags);
	bs_leaf_dirty(layer->maps, leaf);
	bs_leaf_cache_add(layer->maps, leaf);
	spin_unlock_irqrestore(&page->lock, flags);
	return page;
}

/* The first leaf's metadata page is the map page's own. */
static void free_page_of_leaves(struct bs_maps *maps, struct bs_map_page *page)
{
	u32 reserved = 0;

	spin_lock_irq(&page->lock);
	page->dead = true;
	for (u32 i = 0; i < page->leaves->count; i++) {
		struct bs_leaf *leaf = page->leaves->refs[i].leaf;

		bs_leaf_cache_drop_outline(maps, &page->leaves->refs[i]);
		if (!leaf)
			continue;
		reserved += i && leaf->location == BSF_NO_PAGE;
		WRITE_ONCE(page->leaves->refs[i].leaf, NULL);
		bs_leaf_cache_remove(maps, leaf);
		bs_leaf_free(leaf);
	}
	spin_unlock_irq(&page->lock);
	bs_pages_unreserve(maps->space, reserved, false);
	bs_leaves_unpin(page);
}

static void count_leaves(struct bs_map_page *page, int sign)
{
	atomic64_add(sign * (s64)page->owned, &page->layer->owned);
	atomic64_add(sign * (s64)page->written, &page->layer->written);
	atomic64_add(sign * (s64)page->frame_units, &page->layer->frame_units);
	atomic64_add(sign * (s64)page->framed, &page->layer->framed);
}

static bool holds_data_in_all(struct bs_map_page *page)
{
	return READ_ONCE(page->owned) - READ_ONCE(page->frame_units) ==
	       READ_ONCE(page->written) - READ_ONCE(page->framed);
}

/* One that is not as it is at home, or is to be written again, counts as dirty. So it stays. */
static int load_leaf(struct bs_map_page *page, struct bsf_image *image, u32 i,
		     const struct bsf_leaf_info *info)
{
	struct bs_maps *maps = bs_map_page_maps(page);
	bool keep = maps->dev->writable ? info->overlong : bsf_leaf_is_replayed(image, info);
	struct bs_leaf *leaf;
	int err;

	if (!keep && READ_ONCE(maps->cache.count) >= min(WARM_LEAVES, bs_map_cache_pages))
		return 0;
	leaf = bs_leaf_alloc(GFP_KERNEL | __GFP_NOWARN);
	if (!leaf)
		return -ENOMEM;
	err = bsf_leaf_read(image, info, leaf->extents, &leaf->count, &leaf->nr_frames);
	if (err) {
		bs_stock_free(BS_STOCK_LEAF, leaf);
		return keep ? err : 0;
	}
	leaf->first = info->at.first;
	leaf->end = info->at.end;
	leaf->location = info->at.page;
	leaf->stamp = info->stamp;
	leaf->page = page;
	spin_lock_irq(&page->lock);
	page->leaves->refs[i].leaf = leaf;
	if (keep)
		bs_leaf_dirty(maps, leaf);
	bs_leaf_cache_add(maps, leaf);
	spin_unlock_irq(&page->lock);
	return 0;
}

int bs_layer_load_leaves(struct bs_layer *layer, struct bsf_image *image, u32 index, u32 anchor,
			 const struct bsf_leaf_info *leaves, u32 count)
{
	struct bs_map_page *page = page_with_index(count, GFP_KERNEL | __GFP_NOWARN);
	int err = 0;

	if (!page)
		return -ENOMEM;
	bs_map_page_init(page, layer, index);
	page->location = anchor;
	page->leaves->count = count;
	for (u32 i = 0; i < count; i++) {
		page->leaves->refs[i].zone = leaves[i].at.first / BSF_ZONE_BLOCKS;
		page->leaves->refs[i].stamp = leaves[i].stamp;
		page->leaves->refs[i].location = leaves[i].at.page;
		page->owned += leaves[i].owned;
		page->written += leaves[i].written;
		page->frame_units += leaves[i].frame_units;
		page->framed += leaves[i].framed;
	}
	for (u32 i = 0; i < count && !err; i++)
		err = load_leaf(page, image, i, &leaves[i]);
	if (!err && xa_insert_irq(&layer->pages, index, page, GFP_KERNEL))
		err = -ENOMEM;
	if (err)
		bs_map_page_free(page);
	else
		layer->nr_pages++;
	return err;
}

const struct bs_map_ops bs_leaf_ops = {
	.start		= bs_leaves_start,
	.alloc		= alloc_page_of_leaves,
	.free		= free_page_of_leaves,
	.count		= count_leaves,
	.stage		= bs_leaves_stage,
	.clear_tail	= bs_leaves_clear_tail,
	.empty		= bs_leaves_empty,
	.trim		= bs_leaves_trim,
	.is_trim	= holds_data_in_all,
	.provision	= bs_leaves_provision,
	.gain		= bs_leaves_gain,
	.plan		= bs_leaves_plan,
	.merge		= bs_leaves_merge,
};
