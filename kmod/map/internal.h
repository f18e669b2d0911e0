/* SPDX-License-Identifier: GPL-2.0 */
/*
 * What both kinds of map share. A map page has either entries for clusters (cluster.h) or
 * leaves of extents (leaf.h). What requests need is chosen by a branch, and the rest
 * through struct bs_map_ops.
 */
#ifndef BS_MAP_INTERNAL_H
#define BS_MAP_INTERNAL_H

#include "map/map.h"

/* In place of a transaction's sequence number: none has the change yet. */
#define BS_UNSTAGED	ULONG_MAX
/* A map page that is not on disk yet reserves a page for itself, and one for the root's list. */
#define BS_MAP_PAGE_RESERVE	2

struct bs_block_bitmap;
struct bs_leaf_index;

/* Fresh space that is to replace a full range's, and afterwards the runs that it replaced. */
struct bs_cow {
	struct bs_cow *next;
	u32 first;		/* the range's, in its map page */
	u32 nr_runs;
	struct {
		u64 unit;
		u32 count;
	} runs[];
};

/* What one map page says of some consecutive blocks. */
struct bs_answer {
	enum bsf_state state;
	u64 unit;		/* or 0 */
	u64 frame;		/* or 0 */
	u64 count;
	unsigned long staged;
};

/* What merging a map page into its child's would free, for as long as neither changes. */
struct bs_tally {
	u32 blocks;
	u32 version, child_version, visible;
	bool queued;
};

/*
 * It is read under RCU and the sequence count. Only the holder of the commit lock
 * takes space or metadata pages from it, or frees it.
 */
struct bs_map_page {
	seqcount_spinlock_t seq;
	spinlock_t lock;	/* irq-safe; covers all but the location */
	unsigned long staged;	/* the transaction that has it as it is, or BS_UNSTAGED */
	struct hlist_head ranges;	/* that are locked */
	struct bs_layer *layer;
	u32 index;
	u32 location;		/* under the commit lock; BSF_NO_PAGE until it is staged */
	struct list_head dirty_node;	/* under dirty_lock too */
	struct bs_fold *watcher;	/* hears of each range lock, and keeps it from dying */
	struct bs_cow *retired;	/* freed when it is next staged */
	u16 nr_cows;		/* those, and the ones that are being written */
	bool dead;		/* no longer in its layer */
	struct rcu_head rcu;

	/* Only as much is allocated as its kind needs. */
	union {
		struct {
			struct bs_leaf_index *leaves;
			refcount_t users;	/* its layer and the pins; see leaf_cache.c */
			u32 owned, written;	/* blocks */
			u32 frame_units, framed;	/* what of each of those is frames' */
			u32 version;		/* changes with any of them, and is never 0 */
			struct bs_tally tally;
		};
		struct {
			/* sb.bitmaps_per_map_page of them, or NULL */
			struct bs_block_bitmap **bitmaps;
			/* As @staged, for the last blocks that were marked zero. */
			unsigned long zeroed;
			u16 nr_clusters;
			/* Not yet in the allocation bitmap. */
			DECLARE_BITMAP(fresh, BS_MAP_PAGE_CLUSTERS);
			/* Clusters that may hold nothing, and those with a written block. */
			DECLARE_BITMAP(emptied, BS_MAP_PAGE_CLUSTERS);
			DECLARE_BITMAP(holding, BS_MAP_PAGE_CLUSTERS);
			struct bsf_map_page map;
		};
	};
};

/* Unless it says otherwise, each is called under the commit lock and without the page's. */
struct bs_map_ops {
	int (*start)(struct bs_maps *maps);
	/* Under RCU, and without a lock. Returns an empty page, or NULL. */
	struct bs_map_page *(*alloc)(struct bs_layer *layer, u32 index, gfp_t gfp);
	/* In memory alone, with what it has reserved beyond BS_MAP_PAGE_RESERVE. */
	void (*free)(struct bs_maps *maps, struct bs_map_page *page);
	/* Adds a page that stands still to its layer's counts, or with -1 takes it off. */
	void (*count)(struct bs_map_page *page, int sign);
	/* Stages what has changed, making room. Frees the page if nothing is left in it. */
	void (*stage)(struct bs_map_page *page);
	/* See bs_layer_stage_end() and bs_layer_clear_tail(). Either may be NULL. */
	void (*stage_end)(struct bs_map_page *page, u32 clusters);
	int (*clear_tail)(struct bs_map_page *page, u32 clusters);
	/* Frees as much of it as one metadata page maps, and stages that in the room there is. */
	int (*empty)(struct bs_map_page *page);
	/* Has the next commit free the space that holds nothing. */
	void (*trim)(struct bs_map_page *page);
	/* True if it has no such space. */
	bool (*is_trim)(struct bs_map_page *page);
	/* These three without the commit lock. The last plans the full range at @block. */
	int (*provision)(struct bs_layer *layer, u64 first, u64 end);
	u64 (*gain)(struct bs_layer *child);
	int (*plan)(struct bs_fold *fold, u64 block);
	/* As bs_fold_merge(), but the roots are the caller's. */
	int (*merge)(struct bs_fold *fold, struct bs_map_page *from);
};

static inline struct bs_maps *bs_map_page_maps(const struct bs_map_page *page)
{
	return page->layer->maps;
}

static inline u32 bs_map_page_blocks(const struct bs_maps *maps)
{
	return maps->dev->cluster_blocks * BS_MAP_PAGE_CLUSTERS;
}

/* The block of the layer that it starts at. */
static inline u64 bs_map_page_start(const struct bs_maps *maps, u32 index)
{
	return (u64)index * bs_map_page_blocks(maps);
}

/* The index of a block's map page, and its place in that. */
static inline u32 bs_map_page_of(const struct bs_device *dev, u64 block, u32 *offset)
{
	u64 index = bs_cluster_of(dev, block, offset);

	*offset += index % BS_MAP_PAGE_CLUSTERS * dev->cluster_blocks;
	return index / BS_MAP_PAGE_CLUSTERS;
}

/* As xa_load(), for a caller that is under RCU already. */
static __always_inline struct bs_map_page *bs_map_page_find(struct bs_layer *layer, u32 index)
{
	XA_STATE(xas, &layer->pages, index);
	void *entry;

	do {
		entry = xas_load(&xas);
	} while (xas_retry(&xas, entry));
	return entry;
}

/* Whether space is to stay with the layer even if nothing is written to it. */
static inline bool bs_layer_keeps_space(struct bs_layer *layer)
{
	return !READ_ONCE(layer->thin) || layer->maps->roots->is_inflating(layer);
}

/* For a range that is about to be locked. Its @first block counts from the map page's start. */
static inline void bs_range_prepare(struct bs_range *range, u32 first, u32 count,
				    unsigned int flags)
{
	range->page = NULL;
	range->first = first;
	range->count = count;
	range->flags = flags;
	range->wrote = false;
	range->pinned = false;
	range->hashed = false;
}

static inline enum bs_need bs_range_need(unsigned int flags)
{
	if (flags & BS_RANGE_MERGING)
		return BS_NEED_MERGING;
	return flags & BS_RANGE_FREEING ? BS_NEED_FREEING : BS_NEED_NORMAL;
}

/* For blocks that a layer gains or loses other than by taking them from the allocator. */
static inline void bs_layer_charge(struct bs_layer *layer, s64 blocks)
{
	bs_account_charge(layer->maps->space, &layer->account, blocks);
}

static inline void bs_layer_charge_frames(struct bs_layer *layer, s64 blocks)
{
	bs_account_move_frames(layer->maps->space, NULL, &layer->account, blocks);
}

/* stock.c */

enum bs_stock { BS_STOCK_CLUSTER_PAGE, BS_STOCK_BITMAP, BS_STOCK_LEAF_PAGE, BS_STOCK_LEAF };

/* __GFP_HIGH gives the right to what is set aside, in place of the kernel's reserves. */
void *bs_stock_zalloc(enum bs_stock kind, gfp_t gfp);
void bs_stock_free(enum bs_stock kind, void *object);

/* page.c. These are called without the map page's lock. */

void bs_map_page_init(struct bs_map_page *page, struct bs_layer *layer, u32 index);
/* Under RCU. Finds or adds one, which may be dead once it is locked; or -ENOMEM or -EDQUOT. */
struct bs_map_page *bs_map_page_get(struct bs_layer *layer, u32 index, enum bs_need need,
				    gfp_t gfp);
void bs_map_page_free(struct bs_map_page *page);
/* Under the commit lock. Frees a dead page, on disk too. */
void bs_map_page_bury(struct bs_map_page *page);
/* Under the commit lock. Gives it a metadata page, unless it has one. */
void bs_map_page_place(struct bs_map_page *page);
/* The last one before @limit, or NULL. It stays while the caller has the commit lock. */
struct bs_map_page *bs_layer_last_page(struct bs_layer *layer, u32 limit, u32 *index);

/* These need it. */

void bs_map_page_dirty(struct bs_map_page *page);
/* Makes it count for another layer. The lock is not needed while no I/O can reach it. */
void bs_map_page_pass(struct bs_map_page *page, struct bs_layer *to);
/* It is about to be staged, and a change after this makes it dirty again. */
void bs_map_page_clean(struct bs_map_page *page);
/* For one that holds nothing. Takes it out of its layer, unless it is in use. */
void bs_map_page_try_kill(struct bs_map_page *page);
/* Blocks count from the page's start. */
bool bs_map_page_has_range(const struct bs_map_page *page, u32 first, u32 count);
/* Unlinks what copy-on-write has replaced in the blocks from @first to before @end. */
struct bs_cow *bs_map_page_take_retired(struct bs_map_page *page, u32 first, u32 end);

/* range.c */

int bs_range_try(struct bs_range *range, struct bs_layer *layer, u64 block, u32 count,
		 enum bsf_state intent, unsigned int flags, gfp_t gfp);

/* lookup.c */

int bs_window_cache_init(void);
void bs_window_cache_exit(void);
int bs_windows_init(struct bs_maps *maps);
void bs_windows_destroy(struct bs_maps *maps);
/* Makes the walks that are under way start again, and outdates the look-up cache. */
void bs_maps_next_generation(struct bs_maps *maps);

/* merge.c */

/* The fold's number for the full range at @block. */
static inline u32 bs_fold_range(const struct bs_fold *fold, u64 block)
{
	return (u32)(block - fold->first) / bs_range_full(fold->child->maps);
}

/* Under the watched page's lock. */
void bs_fold_touch(struct bs_fold *fold, u64 block);
/* Adds as many moves as these blocks need. False, with none added, if there is no room. */
bool bs_fold_add(struct bs_fold *fold, struct bs_move move, u32 count);

/* The metadata page has been encoded in the journal's scratch buffer. */
static inline void bs_maps_put_scratch(struct bs_maps *maps, u32 location)
{
	bs_txn_put(maps->journal, bsf_page_unit(&maps->dev->sb, location), maps->journal->scratch);
}

#endif
