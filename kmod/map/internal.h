/* SPDX-License-Identifier: GPL-2.0 */
/*
 * A map page has an entry for each of its clusters: where the cluster is, and its state.
 * An entry whose blocks differ is BSF_PARTIAL, and their states are in block bitmaps.
 */
#ifndef BS_MAP_INTERNAL_H
#define BS_MAP_INTERNAL_H

#include "map/map.h"

/* In place of a transaction's sequence number: none has the change yet. */
#define BS_UNSTAGED	ULONG_MAX
/* A map page that is not on disk yet reserves a page for itself, and one for the root's list. */
#define BS_MAP_PAGE_RESERVE	2

/* Under its map page's lock, apart from the two locations, which are under the commit lock. */
struct bs_block_bitmap {
	struct bsf_block_bitmap map;
	u32 location;	/* BSF_NO_PAGE until it is staged */
	u32 next;	/* the location of the next, as last staged */
	bool overflow;	/* what kind of page it has reserved */
	bool dirty;
	struct rcu_head rcu;
};

/* A fresh cluster that is to replace another, and afterwards the one that it replaced. */
struct bs_cow {
	struct bs_cow *next;
	u32 cluster;
};

/*
 * It is read under RCU and the sequence count. Only the holder of the commit lock
 * takes a cluster or a block bitmap from it, or frees it.
 */
struct bs_map_page {
	seqcount_spinlock_t seq;
	spinlock_t lock;	/* irq-safe; covers all but the location */
	unsigned long staged;	/* the transaction that has it as it is, or BS_UNSTAGED */
	struct bs_block_bitmap **bitmaps;	/* sb.bitmaps_per_map_page of them, or NULL */
	struct hlist_head ranges;	/* that are locked */
	struct bs_layer *layer;
	u32 index;
	u32 location;		/* under the commit lock; BSF_NO_PAGE until it is staged */
	u16 nr_clusters;
	bool dead;		/* no longer in its layer */
	struct list_head dirty_node;	/* under dirty_lock too */
	DECLARE_BITMAP(fresh, BS_MAP_PAGE_CLUSTERS);	/* not yet in the allocation bitmap */
	DECLARE_BITMAP(emptied, BS_MAP_PAGE_CLUSTERS);	/* clusters that may hold nothing */
	DECLARE_BITMAP(holding, BS_MAP_PAGE_CLUSTERS);	/* those with a written block */
	unsigned long zeroed;	/* as @staged, for the last blocks that were marked zero */
	struct bs_cow *retired;	/* freed when it is next staged */
	u32 nr_cows;		/* those, and the ones that are being written */
	struct rcu_head rcu;
	struct bsf_map_page map;
};

static inline struct bs_maps *bs_map_page_maps(const struct bs_map_page *page)
{
	return page->layer->maps;
}

static inline enum bsf_state bs_entry_state(const struct bs_map_page *page, u32 entry)
{
	return bsf_state_get(page->map.state, entry);
}

static inline bool bs_entry_is_hole(const struct bs_map_page *page, u32 entry)
{
	return !READ_ONCE(page->map.cluster[entry]) && bs_entry_state(page, entry) == BSF_INHERIT;
}

/* The index of the entry's cluster in its layer. */
static inline u64 bs_entry_index(const struct bs_map_page *page, u32 entry)
{
	return (u64)page->index * BS_MAP_PAGE_CLUSTERS + entry;
}

/* How many blocks from @first on, up to @max and the bitmap's end, share the first one's state. */
static inline u32 bs_bitmap_run(const struct bs_block_bitmap *bitmap, u32 first, u32 max,
				enum bsf_state *state)
{
	u32 at = first % BSF_BITMAP_BLOCKS, end = min(at + max, BSF_BITMAP_BLOCKS);
	u64 word = READ_ONCE(bitmap->map.state[at / 32]) >> (at % 32 * 2);
	u32 start = at;
	u64 pattern;

	*state = word & 3;
	if (max == 1)
		return 1;
	pattern = *state * BSF_STATE_LOW_BITS;
	for (; at < end; at = round_down(at, 32) + 32) {
		word = (READ_ONCE(bitmap->map.state[at / 32]) ^ pattern) >> (at % 32 * 2);
		if (word) {
			at += __ffs64(word) / 2;
			break;
		}
	}
	return min(at, end) - start;
}

/* page.c. These are called without the map page's lock. */

struct bs_map_page *bs_map_page_alloc(struct bs_layer *layer, u32 index, gfp_t gfp);
/* Under RCU. Finds or adds one, which may be dead once it is locked; or -ENOMEM or -EDQUOT. */
struct bs_map_page *bs_map_page_get(struct bs_layer *layer, u32 index, enum bs_need need,
				    gfp_t gfp);
/* Adds a page that no I/O can reach to its layer's counts, or with a @sign of -1 takes it off. */
void bs_map_page_count(struct bs_map_page *page, int sign);
void bs_map_page_free(struct bs_map_page *page);
/* Makes an entry a hole, under the commit lock. */
void bs_entry_forget(struct bs_map_page *page, u32 entry, bool free);
void bs_bitmap_free(struct bs_block_bitmap *bitmap);

/* These need it, unless the page is being loaded. */

void bs_map_page_dirty(struct bs_map_page *page);
/* Blocks count from the page's start. */
bool bs_map_page_has_range(const struct bs_map_page *page, u32 first, u32 count);
/* Lists the clusters that copy-on-write has replaced, unless @clusters is NULL, and counts them. */
u32 bs_map_page_take_retired(struct bs_map_page *page, u32 *clusters);
/* With no location and no reservation; NULL without memory. */
struct bs_block_bitmap *bs_bitmap_add(struct bs_map_page *page, u32 index, gfp_t gfp);
/* Makes an entry BSF_PARTIAL, with every block as it was. */
int bs_entry_expand(struct bs_map_page *page, u32 entry, enum bs_need need, gfp_t gfp);
/* Undoes that if the blocks are all alike. */
void bs_entry_collapse(struct bs_map_page *page, u32 entry);
/* Blocks count from the page's start. They make up the entry, or else it is BSF_PARTIAL. */
void bs_entry_mark(struct bs_map_page *page, u32 entry, u32 first, u32 count,
		   enum bsf_state state);
void bs_entry_assign(struct bs_map_page *page, u32 entry, u32 cluster);
/* Allocates the entry's cluster; false if the store is full. */
bool bs_entry_provide(struct bs_map_page *page, u32 entry);
/* Takes the entry's cluster away, and returns it. */
u32 bs_entry_withdraw(struct bs_map_page *page, u32 entry);

/* range.c */

int bs_range_try(struct bs_range *range, struct bs_layer *layer, u64 block, u32 count,
		 enum bsf_state intent, unsigned int flags, gfp_t gfp);
/* Gives a full range this cluster. */
void bs_range_assign(struct bs_range *range, u32 cluster);

/* lookup.c */

int bs_window_cache_init(void);
void bs_window_cache_exit(void);
int bs_windows_init(struct bs_maps *maps);
void bs_windows_destroy(struct bs_maps *maps);
/* Makes the walks that are under way start again, and outdates the look-up cache. */
void bs_maps_next_generation(struct bs_maps *maps);

/* stage.c */

int bs_capture_init(struct bs_maps *maps);
/* Frees the page if nothing is left in it. The root is the caller's to refresh. */
void bs_map_page_stage(struct bs_map_page *page);

#endif
