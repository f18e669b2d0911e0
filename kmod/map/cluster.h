/* SPDX-License-Identifier: GPL-2.0 */
/*
 * The map pages of a layout that owns clusters. Each has an entry for each of its clusters:
 * where the cluster is, and its state. An entry whose blocks differ is BSF_PARTIAL, and
 * their states are in block bitmaps.
 */
#ifndef BS_MAP_CLUSTER_H
#define BS_MAP_CLUSTER_H

#include "map/internal.h"

/* Under its map page's lock, apart from the two locations, which are under the commit lock. */
struct bs_block_bitmap {
	struct bsf_block_bitmap map;
	u32 location;	/* BSF_NO_PAGE until it is staged */
	u32 next;	/* the location of the next, as last staged */
	bool overflow;	/* what kind of page it has reserved */
	bool dirty;
	struct rcu_head rcu;
};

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

/* cluster.c */

extern const struct bs_map_ops bs_cluster_ops;

/* Makes an entry a hole, under the commit lock and without the map page's. */
void bs_entry_forget(struct bs_map_page *page, u32 entry, bool free);
void bs_bitmap_free(struct bs_block_bitmap *bitmap);

/* These need the map page's lock, unless it is being loaded. */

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

/* cluster_range.c, under that lock too */

/* Gets the cluster and the block bitmaps that publishing will need. */
int bs_entry_lock(struct bs_range *range, struct bs_map_page *page, enum bsf_state intent,
		  gfp_t gfp);
/* The range has left the page's list. BSF_PARTIAL marks nothing. */
void bs_entry_unlock(struct bs_range *range, enum bsf_state state);
struct bs_cow *bs_entry_cow_begin(struct bs_range *range, gfp_t gfp);
void bs_entry_cow_commit(struct bs_range *range, struct bs_cow *cow);
u32 bs_cow_cluster(const struct bs_maps *maps, const struct bs_cow *cow);
/* Gives a full range this cluster. It takes the map page's lock itself. */
void bs_range_assign(struct bs_range *range, u32 cluster);

/* The operations, in cluster_layer.c, cluster_stage.c and cluster_merge.c */

int bs_clusters_provision(struct bs_layer *layer, u64 first, u64 end);
int bs_clusters_empty(struct bs_map_page *page);
void bs_clusters_trim(struct bs_map_page *page);
int bs_clusters_start(struct bs_maps *maps);
/* In room that has been made. Frees the page if nothing is left in it. */
void bs_map_page_stage(struct bs_map_page *page);
void bs_clusters_stage(struct bs_map_page *page);
void bs_clusters_stage_end(struct bs_map_page *page, u32 entries);
u64 bs_clusters_gain(struct bs_layer *child);
int bs_clusters_plan(struct bs_fold *fold, u64 block);
int bs_clusters_merge(struct bs_fold *fold, struct bs_map_page *from);

#endif
