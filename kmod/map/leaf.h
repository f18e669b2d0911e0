/* SPDX-License-Identifier: GPL-2.0 */
/*
 * The map pages of a layout that owns blocks. Each has an index of its leaves, which is
 * always in memory, and a leaf has up to BSF_LEAF_EXTENTS extents and frames in order.
 *
 * All of it is under the map page's lock, and is read under RCU and its sequence count.
 */
#ifndef BS_MAP_LEAF_H
#define BS_MAP_LEAF_H

#include "map/internal.h"

/* An extent's marks. */
enum {
	/* A range lock is going to change it, so it keeps its ends. */
	BS_PINNED = 1,
	/* Its space goes back unless it is written. No transaction has seen that. */
	BS_TENTATIVE = 2,
	/* Its clusters may not be in the allocation bitmap yet. */
	BS_FRESH = 4,
	/* Its space holds nothing, and is freed when the leaf is next staged. */
	BS_DOOMED = 8,
};

/* Beside enum bs_range_flags: no layer of the chain has data in the range's zone. */
#define BS_RANGE_EMPTY_ZONE	0x80

struct bs_leaf {
	u32 first, end;		/* blocks of the map page */
	u32 count;
	u32 nr_frames;		/* until it is staged, extents may hide blocks of their masks */
	u16 stamp;		/* as it was last staged or read; see bsf_leaf_stamp() */
	bool referenced;	/* since the cache last looked at it; unlocked */
	u32 location;		/* under the commit lock; BSF_NO_PAGE until it is staged */
	unsigned long staged;	/* the transaction that has it as it is, or BS_UNSTAGED */
	unsigned long zeroed;	/* the same for the last blocks that were marked zero */
	struct bs_map_page *page;
	struct list_head cache_node;	/* under the cache's lock */
	struct rcu_head rcu;
	struct bsf_extent extents[BSF_LEAF_EXTENTS];
};

/* Of a leaf that is not in memory; see outline.c. Only @referenced changes, without a lock. */
struct bs_outline {
	union {
		struct list_head cache_node;	/* under the cache's lock */
		struct rcu_head rcu;
	};
	struct bs_map_page *page;
	u16 zone, zones;	/* the leaf's first, and how many it has */
	u16 size;		/* of its allocation */
	bool referenced;
	u8 extents[];
};

struct bs_leaf_ref {
	u16 zone;		/* the leaf's first */
	u16 stamp;		/* these two only while the leaf is not in memory */
	u32 location;
	struct bs_leaf *leaf;	/* or NULL */
	struct bs_outline *outline;	/* or NULL, and never beside a leaf */
};

struct bs_leaf_index {
	u32 count, room;
	struct rcu_head rcu;
	struct bs_leaf_ref refs[];
};

/*
 * The two searches. A first step leaves a power of two of candidates, so that each further one
 * only halves a stride in bytes.
 */

/* Which of the leaves has this block. */
static __always_inline u32 bs_index_find(const struct bs_leaf_index *index, u32 block)
{
	u32 count = READ_ONCE(index->count), zone = block / BSF_ZONE_BLOCKS;
	const struct bs_leaf_ref *low = index->refs, *probe;
	size_t stride;

	if (count <= 1)
		return 0;
	stride = BIT(__fls(count - 1));
	if (READ_ONCE(low[count - stride].zone) <= zone)
		low += count - stride;
	for (stride *= sizeof(*low); (stride /= 2) >= sizeof(*low);) {
		probe = (const void *)low + stride;
		if (READ_ONCE(probe->zone) <= zone)
			low = probe;
	}
	return low - index->refs;
}

/* The first of @count extents that ends after @block, or else @count. */
static __always_inline u32 bs_extents_find(const struct bsf_extent *extents, u32 count, u32 block)
{
	const struct bsf_extent *low = extents, *probe;
	size_t stride;

	if (count <= 1)
		return count && bsf_extent_end(low) <= block;
	stride = BIT(__fls(count - 1));
	if (low[count - stride].start <= block)
		low += count - stride;
	for (stride *= sizeof(*low); (stride /= 2) >= sizeof(*low);) {
		probe = (const void *)low + stride;
		if (probe->start <= block)
			low = probe;
	}
	return low - extents + (bsf_extent_end(low) <= block);
}

static inline void bs_leaf_touch(struct bs_leaf *leaf)
{
	if (unlikely(!READ_ONCE(leaf->referenced)))
		WRITE_ONCE(leaf->referenced, true);
}

static inline u32 bs_leaf_find(const struct bs_leaf *leaf, u32 block)
{
	return bs_extents_find(leaf->extents, leaf->count, block);
}

/* Places in its array that are taken. */
static inline u32 bs_leaf_used(const struct bs_leaf *leaf)
{
	return leaf->count + leaf->nr_frames;
}

static inline struct bsf_frame_ref *bs_leaf_frames(const struct bs_leaf *leaf)
{
	return bsf_leaf_frames(leaf->extents, leaf->nr_frames);
}

/* Where its first extent or frame starts. It is not empty. */
static inline u32 bs_leaf_start(const struct bs_leaf *leaf)
{
	return min(leaf->count ? (u32)leaf->extents->start : U32_MAX,
		   leaf->nr_frames ? bsf_frame_start(bs_leaf_frames(leaf)) : U32_MAX);
}

/* For blocks that the extents inherit. Returns their frame or 0, and lowers *count to those. */
u64 bs_leaf_ask_frames(const struct bs_leaf *leaf, u32 block, u64 *count);

/* NULL if it is not in memory. */
static inline struct bs_leaf *bs_leaf_at(const struct bs_map_page *page, u32 block)
{
	return page->leaves->refs[bs_index_find(page->leaves, block)].leaf;
}

/* What is read in a race may be nonsense, but lies within the leaf. */
static __always_inline void bs_leaf_ask(const struct bs_leaf *leaf, u32 block,
					struct bs_answer *answer)
{
	u32 count = READ_ONCE(leaf->count), i = bs_extents_find(leaf->extents, count, block);
	const struct bsf_extent *extent = &leaf->extents[i];

	answer->staged = READ_ONCE(leaf->staged);
	if (i == count || extent->start > block) {
		answer->state = BSF_INHERIT;
		answer->unit = 0;
		answer->count = (i == count ? READ_ONCE(leaf->end) : extent->start) - block;
	} else {
		answer->state = extent->state;
		answer->unit = extent->unit ? (u64)extent->unit + (block - extent->start) : 0;
		answer->count = bsf_extent_end(extent) - block;
	}
	answer->frame = 0;
	if (answer->state == BSF_INHERIT && unlikely(READ_ONCE(leaf->nr_frames))) {
		u64 length = answer->count;

		answer->frame = bs_leaf_ask_frames(leaf, block, &length);
		answer->count = length;
	}
}

/* Under RCU. False if the leaf is not in memory. */
static __always_inline bool bs_leaves_ask(struct bs_map_page *page, u32 block, u64 max,
					  struct bs_answer *answer)
{
	struct bs_leaf_index *index;
	struct bs_leaf *leaf;
	unsigned int seq;

	do {
		seq = read_seqcount_begin(&page->seq);
		index = READ_ONCE(page->leaves);
		leaf = READ_ONCE(index->refs[bs_index_find(index, block)].leaf);
		if (likely(leaf))
			bs_leaf_ask(leaf, block, answer);
	} while (read_seqcount_retry(&page->seq, seq));
	if (unlikely(!leaf))
		return false;
	bs_leaf_touch(leaf);
	answer->count = min(answer->count, max);
	return true;
}

/* leaf.c */

extern const struct bs_map_ops bs_leaf_ops;

/* Of no page yet, empty, and as if it had just been read. */
struct bs_leaf *bs_leaf_alloc(gfp_t gfp);
/* Without any lock, after -ENOMEM: a long index may need memory that only a sleeper gets. */
void bs_leaves_widen_index(struct bs_layer *layer, u64 block);

/* The rest of leaf.c needs the map page's lock. */

/* Has it staged with its map page, which the caller makes dirty. */
void bs_leaf_dirty(struct bs_maps *maps, struct bs_leaf *leaf);
void bs_leaves_account(struct bs_map_page *page, int owned, int written);
/* Splits the leaf that has @block: there if that is at its end, and else near its middle. */
int bs_leaf_split(struct bs_map_page *page, u32 block, enum bs_need need, gfp_t gfp);

/* These are called within a write of the sequence count. */

/* Appends the leaf that follows ref @i, and returns that. It is in no cache any more. */
struct bs_leaf *bs_leaf_join(struct bs_map_page *page, u32 i);
/* Makes room for one extent at @i. False if the leaf is full. */
bool bs_leaf_open(struct bs_leaf *leaf, u32 i);
/* Cuts extent @i in two at @block. False if the leaf is full. */
bool bs_leaf_cut(struct bs_leaf *leaf, u32 i, u32 block);
/* Drops and joins what it can among the extents from @first to before @end, and their neighbors. */
void bs_leaf_tidy(struct bs_leaf *leaf, u32 first, u32 end);
/* Appends to the @count in @extents as that would, and returns the new count. */
u32 bs_extents_append(struct bsf_extent *extents, u32 count, const struct bsf_extent *extent);
/*
 * Takes these extents off the page's counts, or with a @sign of 1 adds them. Returns the
 * change in owned blocks, which is for the caller to charge.
 */
int bs_extents_account(struct bs_map_page *page, const struct bsf_extent *extents, u32 count,
		       int sign);

/* Gives it these extents and frames. Returns the change in plain blocks; charge both kinds. */
int bs_leaf_replace(struct bs_leaf *leaf, const struct bsf_extent *extents, u32 count,
		    const struct bsf_frame_ref *frames, u32 nr_frames);

/* leaf_frames.c, under the map page's lock */

/* The first of @count frames whose group ends after @block, or else @count. */
u32 bs_frames_find(const struct bsf_frame_ref *frames, u32 count, u32 block);
/* As bs_extents_account(). The change in page->frame_units is for the caller to charge. */
void bs_frames_account(struct bs_map_page *page, const struct bsf_frame_ref *frames, u32 count,
		       int sign);
void bs_leaf_group(const struct bs_leaf *leaf, u32 block, struct bs_group *group);
/* These three within a write of the sequence count. The first two go with a split and a join. */
void bs_frames_move_tail(struct bs_leaf *left, struct bs_leaf *right);
void bs_frames_join(struct bs_leaf *left, const struct bs_leaf *right);
/* Takes from the masks what extents hide, and all from @end on. Frees the frames that are spent. */
void bs_frames_prune(struct bs_leaf *leaf, u32 end);

/* outline.c */

/* Under the map page's lock. NULL if it is not worth having, or without memory. */
struct bs_outline *bs_outline_make(const struct bs_leaf *leaf);
/* Under RCU. How many blocks from @block on an outline shows to be inherited; it may be none. */
u32 bs_outline_ask(struct bs_map_page *page, u32 block);

/* leaf_cache.c */

void bs_leaf_cache_init(struct bs_leaf_cache *cache);
int bs_leaf_cache_start(struct bs_maps *maps);
void bs_leaf_cache_destroy(struct bs_maps *maps);
/* These three under the map page's lock. */
void bs_leaf_cache_add(struct bs_maps *maps, struct bs_leaf *leaf);
void bs_leaf_cache_remove(struct bs_maps *maps, struct bs_leaf *leaf);
void bs_leaf_cache_drop_outline(struct bs_maps *maps, struct bs_leaf_ref *ref);

void bs_leaf_free(struct bs_leaf *leaf);

/* A pin keeps a map page's memory, and its leaves in the cache. NULL if there is no such page. */
struct bs_map_page *bs_leaves_pin(struct bs_layer *layer, u32 index);
void bs_leaves_unpin(struct bs_map_page *page);
/* For a pinned page. Afterwards the leaf with that block is in memory, or the page is dead. */
int bs_leaves_load(struct bs_maps *maps, struct bs_map_page *page, u32 block);
/* Under RCU. */
void bs_paging_note(struct bs_paging *paging, struct bs_maps *maps, struct bs_map_page *page,
		    u32 block);
/* Loads the leaf of one layer that has this block. */
int bs_paging_fetch(struct bs_paging *paging, struct bs_layer *layer, u64 block);

/* leaf_range.c. As those of cluster_range.c, apart from the last two. */

int bs_leaf_lock(struct bs_range *range, struct bs_map_page *page, enum bsf_state intent,
		 gfp_t gfp);
void bs_leaf_unlock(struct bs_range *range, enum bsf_state state);
struct bs_cow *bs_leaf_cow_begin(struct bs_range *range, gfp_t gfp);
void bs_leaf_cow_commit(struct bs_range *range, struct bs_cow *cow);
unsigned long bs_leaf_zeroed(struct bs_range *range);
int bs_leaves_provision(struct bs_layer *layer, u64 first, u64 end);

/* leaf_claim.c. Under RCU. True if the chain has no space in the zone of this block. */
bool bs_zone_is_empty(struct bs_layer *layer, u64 block);

/* leaf_stage.c, under the commit lock */

/* A merge goes a zone past what fits, and then back. */
#define BS_CAPTURE_EXTENTS	(BSF_LEAF_EXTENTS + BSF_ZONE_BLOCKS)
#define BS_MERGE_FREED		(2 * BSF_LEAF_EXTENTS)
#define BS_CAPTURE_FREED	(BS_MERGE_FREED + 2 * (BSF_ZONE_BLOCKS + BSF_ZONE_FRAMES) + \
				 2 * BSF_LEAF_EXTENTS)

/* A leaf as it was at one instant, and what is to commit with it. */
struct bs_leaf_capture {
	struct bs_leaf *leaf, *head, *joined;
	struct bsf_leaf_place at;
	struct bs_cow *retired;
	/* A merge has split leaves of this page to make room, so they stay apart. Only compared. */
	const struct bs_map_page *spread;
	u32 count;
	struct bsf_extent extents[BS_CAPTURE_EXTENTS];
	/* A merge or a pack lists its frames here. Staging has them among the extents. */
	u32 nr_frames;
	struct bsf_frame_ref frames[BSF_LEAF_EXTENTS + BSF_ZONE_FRAMES];
	u32 nr_freed;
	struct bsf_extent freed[BS_CAPTURE_FREED];	/* only their space counts */
};

static inline void bs_capture_free_frame(struct bs_leaf_capture *capture,
					 const struct bsf_frame_ref *frame)
{
	capture->freed[capture->nr_freed++] =
		(struct bsf_extent){ .unit = frame->unit, .count = frame->units };
}

int bs_leaves_start(struct bs_maps *maps);
/*
 * For a pinned page. Takes its lock and returns the leaf with that block, if that can be
 * staged alone. If not, it returns NULL, having staged the page and so used up the room;
 * or an error if the leaf cannot be read. Callers tell sparse of the lock, with __acquire().
 */
struct bs_leaf *bs_leaf_lock_alone(struct bs_map_page *page, u32 block);
/* Then captures it, gives up the lock, and stages it. The page may be freed. */
void bs_leaf_stage_and_unlock(struct bs_map_page *page, struct bs_leaf *leaf)
	__releases(&page->lock);
/* As bs_leaf_lock_alone(), for the first leaf. If that is empty, the next is joined to it. */
struct bs_leaf *bs_leaf_lock_front(struct bs_map_page *page);
void bs_leaves_stage(struct bs_map_page *page);
int bs_leaves_empty(struct bs_map_page *page);
int bs_leaves_clear_tail(struct bs_map_page *page, u32 clusters);
void bs_leaves_trim(struct bs_map_page *page);

/* leaf_tally.c and leaf_merge.c */

u64 bs_leaves_gain(struct bs_layer *child);
void bs_tally_work(struct work_struct *work);
void bs_tallies_cancel(struct bs_leaf_cache *cache);
int bs_leaves_plan(struct bs_fold *fold, u64 block);
int bs_leaves_merge(struct bs_fold *fold, struct bs_map_page *from);

#endif
