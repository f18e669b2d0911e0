/* SPDX-License-Identifier: GPL-2.0 */
/*
 * Maps: where each block of a layer is, and what it reads as if the layer has none.
 *
 * A look-up takes no lock. Whoever changes the state of blocks holds a range lock
 * on them, and the change reaches the disk with the next commit. Commands and jobs
 * change whole layers under the commit lock.
 *
 * A map is kept in map pages, each for BS_MAP_PAGE_CLUSTERS clusters of the layer.
 * Their size is public because it is the unit of work that fits one transaction.
 */
#ifndef BS_MAP_H
#define BS_MAP_H

#include <linux/seqlock.h>
#include <linux/xarray.h>

#include "space/space.h"

#define BS_MAP_PAGE_CLUSTERS	BSF_MAP_PAGE_CLUSTERS

struct bs_blob;
struct bs_capture;
struct bs_cow;
struct bs_external;
struct bs_layer;
struct bs_map_page;
struct bs_window;

/* How a map reaches the root that lists its pages. All are called under the commit lock. */
struct bs_root_ops {
	/* The blob's id, which every map page on disk carries. */
	u64 (*id)(struct bs_layer *layer);
	/* Makes room in the journal for one map page and the root, or else fails the store. */
	void (*make_room)(struct bs_layer *layer);
	/* The list has changed. The root gets @credit reserved metadata pages to grow by. */
	void (*list_changed)(struct bs_layer *layer, u32 credit);
	/* Stages the root if its list has changed. */
	void (*refresh)(struct bs_layer *layer);
	/* True if a thin layer is to keep its empty clusters. Must not sleep. */
	bool (*is_inflating)(struct bs_layer *layer);
};

/* What the layers of one store share. */
struct bs_maps {
	struct bs_device *dev;
	struct bs_journal *journal;
	struct bs_space *space;
	const struct bs_root_ops *roots;
	struct bs_journal_client client;

	/*
	 * Covers the links between layers. It also moves on after something was
	 * added to a layer and before that is taken from an ancestor, so a walk
	 * down a chain that saw no change missed nothing. Under the commit lock,
	 * with interrupts off: a reader may hold a map page's lock, which completions
	 * take. It is not tied to that mutex, or PREEMPT_RT would have readers sleep on it.
	 */
	seqcount_t generation;
	u32 max_pages;		/* in a layer, so that its root fits the journal */
	u64 last_version;	/* under the command lock */
	wait_queue_head_t range_wait;

	/* The look-up cache. */
	struct bs_window __rcu **windows;
	atomic_t nr_windows;
	atomic_t shrinker_hand;
	struct bs_shrinker shrinker;

	spinlock_t dirty_lock;	/* irq-safe; inside a map page's lock */
	struct list_head dirty_layers;
	struct bs_capture *capture;	/* under the commit lock */
};

/* What must be done to stored blocks on their way to and from the device. */
enum bs_encoding { BS_ENCODING_PLAIN, BS_ENCODING_CHECKSUMMED };

/*
 * A map and what lies beneath it. A snapshot hands a blob's layer to a new blob,
 * so it costs the same whatever the map's size. Fields change under both the
 * command lock and the commit lock; I/O reads the first group under RCU.
 */
struct bs_layer {
	struct xarray pages;		/* private to map/ */
	struct bs_maps *maps;
	struct bs_layer *parent;
	struct bs_external *external;	/* never beside a parent */
	u64 clusters;			/* size */
	u64 limit;			/* holes from this cluster on are zeros */
	enum bs_encoding encoding;	/* the same throughout a chain */
	/* Two hints, which may lag behind a change further down the chain. */
	u32 depth;			/* ancestors */
	bool outside;			/* the chain ends in an external parent */

	bool thin;
	struct bs_blob *owner;		/* for bs_root_ops; map/ never looks into it */
	struct list_head children;
	struct list_head sibling;
	u32 nr_children;
	u64 version;		/* under the command lock: new whenever a job adds to it */

	/* The rest is private to map/. */
	u32 nr_pages;		/* under the xarray's lock */
	u32 last_cluster;	/* a hint for the allocator; unlocked */
	atomic64_t owned;	/* clusters; these three change under a map page's lock */
	atomic64_t holding;	/* those with a written block */
	atomic64_t written;	/* blocks */
	struct list_head dirty_pages;	/* under dirty_lock */
	struct list_head dirty_node;	/* the same */
	struct rcu_head rcu;
};

int bs_map_module_init(void);
void bs_map_module_exit(void);

/* Registers them with the journal. Their staging changes @space, which must register later. */
void bs_maps_init(struct bs_maps *maps, struct bs_journal *journal, struct bs_space *space,
		  const struct bs_root_ops *roots);
/* Once the superblock has been read. Destroy them whatever the result. */
int bs_maps_start(struct bs_maps *maps);
void bs_maps_destroy(struct bs_maps *maps);

/* Look-ups. None of them sleeps. */

enum bs_place {
	BS_PLACE_STORE,
	BS_PLACE_EXTERNAL,
	BS_PLACE_ZEROED,	/* by a discard or the like */
	BS_PLACE_CUT,		/* zeros, since a layer ends or hides what lies beneath */
	BS_PLACE_NONE,		/* zeros: the chain ends here, or has reached the stop */
};

/*
 * Where some consecutive blocks read from. The unit or the external parent stays
 * valid while the holder has an in-flight reference, or the command lock.
 */
struct bs_extent {
	enum bs_place place;
	enum bs_encoding encoding;	/* means something only in the store */
	u64 count;
	union {
		u64 unit;
		struct bs_external *external;
	};
};

/* What one layer alone says of some consecutive blocks. */
struct bs_run {
	enum bsf_state state;	/* never BSF_PARTIAL */
	bool durable;		/* the state has been committed */
	u64 unit;		/* of the first block, or 0 if the layer has no space for it */
	u64 count;		/* only an inherited run is longer than one range lock can be */
};

/* Goes down the chain as far as @stop, which it does not enter and which may be NULL. */
void bs_resolve(struct bs_layer *layer, struct bs_layer *stop, u64 block, u64 max,
		struct bs_extent *extent);
/*
 * For a guest's read, during which a snapshot may replace *top. A deep chain
 * answers from the look-up cache, which reports all zeros as BS_PLACE_NONE.
 */
void bs_resolve_read(struct bs_layer *const *top, u64 block, u32 max, struct bs_extent *extent);
void bs_layer_lookup(struct bs_layer *layer, u64 block, u64 max, struct bs_run *run);
/* True if a hole at this block could read as anything but zeros. */
bool bs_layer_inherits(struct bs_layer *layer, u64 block);

static inline bool bs_extent_has_data(const struct bs_extent *extent)
{
	return extent->place == BS_PLACE_STORE || extent->place == BS_PLACE_EXTERNAL;
}

/* Range locks. */

enum bs_range_flags {
	BS_RANGE_ALLOCATE = 1,	/* give the blocks space if they have none */
	BS_RANGE_KEEP = 2,	/* do not free that space for being empty */
	BS_RANGE_FREEING = 4,	/* as enum bs_need */
	BS_RANGE_MERGING = 8,
};

/*
 * The sole right to change the states of some blocks. All that can fail happens
 * when it is taken, so the change can be published from an interrupt.
 */
struct bs_range {
	u64 unit;		/* of the first block, or 0 if the layer has no space for it */
	u32 count;

	/* The rest is private to map/. */
	u32 first;		/* counted from the start of the map page */
	struct bs_map_page *page;	/* NULL unless the lock is held */
	struct hlist_node node;
	u16 entry;
	u8 flags;
	bool wrote;
};

/* The blocks of a full range. Those start at the multiples of this, and no lock spans two. */
static inline u32 bs_range_full(const struct bs_maps *maps)
{
	return maps->dev->cluster_blocks;
}

/* The most blocks that a range lock from @block on can cover. */
static inline u32 bs_range_limit(const struct bs_maps *maps, u64 block)
{
	u32 offset;

	bs_cluster_of(maps->dev, block, &offset);
	return bs_range_full(maps) - offset;
}

/*
 * @intent is the state that all the blocks will get, or BSF_PARTIAL if they will
 * differ. Fails with -EBUSY if another lock overlaps, -ENOSPC without data space,
 * -EDQUOT without metadata pages, or -ENOMEM. Does not sleep.
 */
int bs_range_trylock(struct bs_range *range, struct bs_layer *layer, u64 block, u32 count,
		     enum bsf_state intent, unsigned int flags);
/* The same, but it waits for other locks and for memory. Not under the commit lock. */
int bs_range_lock(struct bs_range *range, struct bs_layer *layer, u64 block, u32 count,
		  enum bsf_state intent, unsigned int flags);
/* Waits for a moment at which none of these blocks is locked. Not under the commit lock. */
void bs_range_await(struct bs_layer *layer, u64 block, u32 count);
/* Changes some of the blocks; to BSF_WRITTEN only once their write has completed. */
void bs_range_mark(struct bs_range *range, u32 offset, u32 count, enum bsf_state state);
/* Any context. Marks all the blocks, and unlocks. */
void bs_range_publish(struct bs_range *range, enum bsf_state state);
/* Any context. If nothing was marked written, the next commit frees space that is empty. */
void bs_range_unlock(struct bs_range *range);
/* For a range that was all written when it was locked: gives the next commit nothing to do. */
void bs_range_unlock_clean(struct bs_range *range);

static inline void bs_range_init(struct bs_range *range)
{
	range->page = NULL;
}

static inline bool bs_range_is_locked(const struct bs_range *range)
{
	return range->page;
}

/* As if it had been locked with BS_RANGE_KEEP. */
static inline void bs_range_keep(struct bs_range *range)
{
	range->flags |= BS_RANGE_KEEP;
}

enum bs_range_use {
	BS_RANGE_UNUSED,	/* no map, in memory or committed, calls a block written */
	BS_RANGE_WRITTEN,	/* all of them are */
	BS_RANGE_MIXED,
};

enum bs_range_use bs_range_use(struct bs_range *range);

/* Copy-on-write: fresh space at *unit for a full range, or NULL if the store cannot spare it. */
struct bs_cow *bs_cow_begin(struct bs_range *range, u64 *unit);
void bs_cow_abort(struct bs_range *range, struct bs_cow *cow);
/* Call once it is written. The old space is freed by the commit that stops using it. */
void bs_cow_commit(struct bs_range *range, struct bs_cow *cow);

/* Layers. The caller holds the command lock. */

/* Empty and thin, with nothing beneath. */
struct bs_layer *bs_layer_alloc(struct bs_maps *maps, struct bs_blob *owner);
/* These two in memory alone. */
void bs_layer_clear(struct bs_layer *layer);
void bs_layer_free(struct bs_layer *layer);
/* Needs the commit lock as well, if something lay beneath the layer before. */
void bs_layer_set_parent(struct bs_layer *layer, struct bs_layer *parent,
			 struct bs_external *external, u64 limit);
unsigned int bs_layer_depth(const struct bs_layer *layer);
/* Works out depth and outside again. */
void bs_layer_refresh_hints(struct bs_layer *layer);

static inline void bs_layer_new_version(struct bs_layer *layer)
{
	layer->version = ++layer->maps->last_version;
}

/* These three need no lock. */
static inline u64 bs_layer_clusters(const struct bs_layer *layer)
{
	return atomic64_read(&layer->owned);
}

static inline u64 bs_layer_written_blocks(const struct bs_layer *layer)
{
	return atomic64_read(&layer->written);
}

static inline u32 bs_layer_nr_pages(const struct bs_layer *layer)
{
	return READ_ONCE(layer->nr_pages);
}

/* One cluster's worth of a layer. */
struct bs_cluster {
	u64 index;		/* in the layer */
	u32 number;		/* on the device, or 0 */
	enum bsf_state state;	/* BSF_PARTIAL if its blocks differ */
};

/* Moves to the first from cluster->index on, and before @end, that is more than a hole. */
bool bs_layer_next_cluster(struct bs_layer *layer, struct bs_cluster *cluster, u64 end);
bool bs_layer_has_cluster(struct bs_layer *layer, u64 index);
/* The cluster that the first map page starts at; false if there is no such page. */
bool bs_layer_first_page(struct bs_layer *layer, u64 *first);

/* Gives a cluster to every index from @first to @end that has none. Fails as a range lock does. */
int bs_layer_provision(struct bs_layer *layer, u64 first, u64 end);
/* Under the commit lock too. Has the next commit free the clusters that hold nothing. */
void bs_layer_trim(struct bs_layer *layer);

/* Loading. A map page comes before its block bitmaps. One from a run list is not on disk yet. */
int bs_layer_load_page(struct bs_layer *layer, const struct bsf_place *at,
		       const struct bsf_map_page *map, bool on_disk);
int bs_layer_load_bitmap(struct bs_layer *layer, const struct bsf_place *at,
			 const struct bsf_block_bitmap *map);
void bs_layer_load_done(struct bs_layer *layer);
/* Metadata pages to reserve before bs_layer_rewrite(), which takes them over. */
u32 bs_layer_rewrite_pages(struct bs_layer *layer);
/* Under the commit lock. Has the next commit write every map page. */
void bs_layer_rewrite(struct bs_layer *layer);

/* The rest need the commit lock, and room in the transaction unless they say otherwise. */

/* Stages every changed map page, making room as it goes. Needs only the commit lock. */
void bs_maps_stage(struct bs_maps *maps);
/* Stages the map page that a size of @clusters would end within, if there is one. */
void bs_layer_stage_end(struct bs_layer *layer, u64 clusters);
/* Frees the clusters from index @first on. */
void bs_layer_unprovision(struct bs_layer *layer, u64 first);
/* Frees up to @budget map pages and their clusters, making room. True once none is left. */
bool bs_layer_free_some(struct bs_layer *layer, unsigned int budget);
/*
 * Replaces the clusters of the map page that starts at @first by their @copies,
 * where those are not 0, and frees them. No write may be under way. Makes room.
 */
void bs_layer_relocate(struct bs_layer *layer, u64 first, const u32 *copies);

/*
 * Passes the map pages that lie wholly past @clusters to the empty layer @tail.
 * After a successful beginning both list them, so that roots can be planned. No
 * I/O may reach the layer, and its pages must have been staged.
 */
int bs_layer_split_begin(struct bs_layer *layer, struct bs_layer *tail, u64 clusters);
/* Also after a beginning that failed. */
void bs_layer_split_abort(struct bs_layer *tail);
void bs_layer_split_commit(struct bs_layer *layer, struct bs_layer *tail);

/* Lists where a layer's map pages are on disk, for its root. Zero all but the layer to start. */
struct bs_page_list {
	struct bs_layer *layer;
	struct bs_map_page *batch[32];	/* a search for each page would cost far more */
	unsigned int taken, count;
};

/* The next one, from *index on; false at the end. */
bool bs_page_list_next(struct bs_page_list *list, u32 *index, u32 *location);

/* Merging a parent into its only child. */

/* The child cannot see its parent's clusters from this one on. */
static inline u64 bs_merge_visible(const struct bs_layer *child)
{
	return min3(child->clusters, child->limit, child->parent->clusters);
}

/* Clusters that the merge would free. Does not need the commit lock. */
u64 bs_merge_gain(struct bs_layer *child);

struct bs_merge_result {
	u32 clusters;	/* that the parent no longer has */
	bool progress;
};

/*
 * Empties the parent's map page that starts at @first, and stages both pages and
 * both roots. The child takes over the clusters where it has none, and must have
 * copied what it inherits elsewhere. What cannot move yet stays, and its error is
 * returned: -EBUSY if a write got in the way, or else that of a range lock.
 */
int bs_merge_page(struct bs_layer *child, u64 first, struct bs_merge_result *result);

#endif
