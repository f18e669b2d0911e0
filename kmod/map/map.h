/* SPDX-License-Identifier: GPL-2.0 */
/*
 * Maps: where each block of a layer is, and what it reads as if the layer has none.
 *
 * A look-up takes no lock. Whoever changes the state of blocks holds a range lock
 * on them, and the change reaches the disk with the next commit. Commands and jobs
 * change whole layers under the commit lock.
 *
 * A map is kept in map pages, each for BS_MAP_PAGE_CLUSTERS clusters of the layer.
 * Their size is public because a root lists them, and jobs take one at a time.
 *
 * A layout that owns blocks keeps only part of its maps in memory. So a look-up
 * may have to read the device, and may fail.
 */
#ifndef BS_MAP_H
#define BS_MAP_H

#include <linux/seqlock.h>
#include <linux/xarray.h>

#include "space/space.h"

#define BS_MAP_PAGE_CLUSTERS	BSF_MAP_PAGE_CLUSTERS

struct bs_blob;

struct bs_cow;
struct bs_external;
struct bs_fold;
struct bs_layer;
struct bs_map_ops;
struct bs_map_page;
struct bs_pin;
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

extern unsigned int bs_map_cache_pages;

/* The leaves of one store that are in memory. */
struct bs_leaf_cache {
	spinlock_t lock;		/* irq-safe; inside a map page's lock; covers this group */
	struct list_head leaves;	/* the next to be evicted first */
	u32 count;
	struct list_head outlines;	/* of leaves that were evicted, in the same order */
	u32 nr_outlines;
	unsigned long outline_bytes;
	struct list_head tallies;	/* what queries have found missing */

	atomic_t dirty;			/* leaves that await a commit */
	atomic_t pins;			/* held without a lock that keeps the store attached */
	struct work_struct tally_work;
	struct bs_shrinker shrinker;
};

/* What the layers of one store share. */
struct bs_maps {
	struct bs_device *dev;
	struct bs_journal *journal;
	struct bs_space *space;
	const struct bs_root_ops *roots;
	const struct bs_map_ops *ops;
	struct bs_journal_client client;
	u32 range_blocks;	/* see bs_range_full() */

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
	void *capture;		/* under the commit lock: a page that is being staged */

	struct bs_leaf_cache cache;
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
	bool fenced;			/* a merge may move its blocks: overwrites must lock them */
	/* Two hints, which may lag behind a change further down the chain. */
	u32 depth;			/* ancestors */
	bool outside;			/* the chain ends in an external parent */

	bool thin;
	struct bs_blob *owner;		/* for bs_root_ops; map/ never looks into it */
	struct list_head children;
	struct list_head sibling;
	u32 nr_children;
	u64 version;		/* under the command lock: new whenever a job adds to it */
	struct bs_account account;	/* if it owns blocks: those, and what writes have taken */

	/* The rest is private to map/. */
	u32 nr_pages;		/* under the xarray's lock */
	u32 last_cluster;		/* a hint for the allocator of clusters; unlocked */
	struct bs_placer placer;	/* and for that of blocks */
	atomic64_t owned;		/* blocks; these three change under a map page's lock */
	atomic64_t holding;		/* clusters with a written block, if it owns clusters */
	atomic64_t written;	/* blocks */
	atomic64_t frame_units, framed;	/* what of owned and of written is frames' */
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
/* Once no query and no request can start. Waits for the leaves that are still being read. */
void bs_maps_quiesce(struct bs_maps *maps);
void bs_maps_destroy(struct bs_maps *maps);

/*
 * Look-ups. They sleep only to read a leaf, and fail with -EIO if they cannot; those
 * that may not wait return -EAGAIN instead. Locked blocks of a layer are always known.
 */

enum bs_place {
	BS_PLACE_STORE,
	BS_PLACE_FRAME,		/* in the store, compressed */
	BS_PLACE_EXTERNAL,
	BS_PLACE_ZEROED,	/* by a discard or the like */
	BS_PLACE_CUT,		/* zeros, since a layer ends or hides what lies beneath */
	BS_PLACE_NONE,		/* zeros: the chain ends here, or has reached the stop */
};

/* All that a reader must know of a frame, in one word that is never 0. */
static inline u64 bs_frame_handle(const struct bsf_frame_ref *frame)
{
	return (u64)frame->unit | (u64)frame->units << 40 | (u64)frame->tag << 44;
}

static inline u64 bs_handle_unit(u64 frame)
{
	return frame & (BIT_ULL(40) - 1);
}

static inline u32 bs_handle_units(u64 frame)
{
	return frame >> 40 & 0xf;
}

static inline u8 bs_handle_tag(u64 frame)
{
	return frame >> 44;
}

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
		u64 frame;
		struct bs_external *external;
	};
};

/* What one layer alone says of some consecutive blocks. */
struct bs_run {
	enum bsf_state state;	/* never BSF_PARTIAL */
	bool durable;		/* the state has been committed */
	u64 unit;		/* of the first block, or 0 if the layer has no space for it */
	u64 frame;		/* the layer's own that serves them while they inherit, or 0 */
	u64 count;
};

/* The leaves that one look-up has missed. They stay in memory until its end. Zero it to start. */
struct bs_paging {
	struct bs_maps *maps;
	struct bs_map_page *page;	/* the last, and the block in it */
	u32 block;
	struct bs_pin *earlier;
};

/* Needs no lock: until the paging ends, the store cannot be detached. */
int bs_paging_load(struct bs_paging *paging);
void bs_paging_end(struct bs_paging *paging);

/* Goes down the chain as far as @stop, which it does not enter and which may be NULL. */
int __must_check bs_resolve(struct bs_layer *layer, struct bs_layer *stop, u64 block, u64 max,
			    struct bs_extent *extent);
/* The same from memory alone. With -EAGAIN it notes what to load, unless @paging is NULL. */
int __must_check bs_resolve_cached(struct bs_layer *layer, struct bs_layer *stop, u64 block,
				   u64 max, struct bs_extent *extent, struct bs_paging *paging);
/*
 * For a guest's read, during which a snapshot may replace *top. A deep chain
 * answers from the look-up cache, which reports all zeros as BS_PLACE_NONE.
 */
int __must_check bs_resolve_read(struct bs_layer *const *top, u64 block, u32 max,
				 struct bs_extent *extent, bool may_wait);
int __must_check bs_layer_lookup(struct bs_layer *layer, u64 block, u64 max, struct bs_run *run,
				 bool may_wait);
/* For blocks that are locked, or for any in a layout that owns clusters. */
void bs_layer_lookup_known(struct bs_layer *layer, u64 block, u64 max, struct bs_run *run);
/* True if a hole at this block could read as anything but zeros. */
bool bs_layer_inherits(struct bs_layer *layer, u64 block);

static inline bool bs_extent_has_data(const struct bs_extent *extent)
{
	return extent->place == BS_PLACE_STORE || extent->place == BS_PLACE_FRAME ||
	       extent->place == BS_PLACE_EXTERNAL;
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
	u32 span;	/* blocks that lie side by side from there; look up the others */

	/* The rest is private to map/. */
	u32 first;		/* counted from the start of the map page */
	struct bs_map_page *page;	/* NULL unless the lock is held */
	struct hlist_node node;
	u16 entry;		/* of its cluster; among leaves, a guess at its extent's place */
	u8 flags;
	bool wrote : 1;
	bool pinned : 1;
	bool hashed : 1;
};

/* The blocks of a full range. Those start at the multiples of this, and no lock spans two. */
static inline u32 bs_range_full(const struct bs_maps *maps)
{
	return maps->range_blocks;
}

/* The most blocks that a range lock from @block on can cover. */
static inline u32 bs_range_limit(const struct bs_maps *maps, u64 block)
{
	u32 offset = block % BSF_ZONE_BLOCKS;

	if (!maps->dev->owns_blocks)
		bs_cluster_of(maps->dev, block, &offset);
	return bs_range_full(maps) - offset;
}

/*
 * @intent is the state that all the blocks will get, or BSF_PARTIAL if they will
 * differ. Fails with -EBUSY if another lock overlaps, -ENOSPC without data space,
 * -EDQUOT without metadata pages, -ENOMEM, or -EAGAIN if a leaf must be read. Does not sleep.
 */
int bs_range_trylock(struct bs_range *range, struct bs_layer *layer, u64 block, u32 count,
		     enum bsf_state intent, unsigned int flags);
/* The same, but it waits, and may fail with -EIO. Not under the commit lock. */
int bs_range_lock(struct bs_range *range, struct bs_layer *layer, u64 block, u32 count,
		  enum bsf_state intent, unsigned int flags);
/*
 * A shortcut for a write within one full range, in a layout that owns blocks. Returns the unit
 * of blocks that are written and lie side by side. Or, if the layer has nothing for any of
 * them, it locks them as bs_range_trylock() would for writing, and returns the range's unit.
 * 0 means that nothing has changed, for whatever reason.
 */
u64 bs_layer_claim(struct bs_layer *layer, u64 block, u32 count, struct bs_range *range);
/* Waits for a moment at which none of these blocks is locked. Not under the commit lock. */
void bs_range_await(struct bs_layer *layer, u64 block, u32 count);
/* Gives up the blocks past the range's span. */
void bs_range_shorten(struct bs_range *range);

/* False if all the blocks of a range must get the same state, and at once. */
static inline bool bs_range_takes_marks(const struct bs_maps *maps)
{
	return !maps->dev->owns_blocks;
}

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

/*
 * In a layout that owns blocks. True if no overwrite can be on its way to the range's space.
 * One may be even after a discard, since overwrites take no lock.
 */
bool bs_range_is_pristine(struct bs_range *range);

/* The journal will have the hashes of its blocks before they are published. */
static inline void bs_range_set_hashed(struct bs_range *range)
{
	range->hashed = true;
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
/* @layer is the empty one that a snapshot puts on top of @before. */
void bs_layer_succeed(struct bs_layer *layer, struct bs_layer *before);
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

/* These need no lock. */
static inline u64 bs_layer_owned_blocks(const struct bs_layer *layer)
{
	return atomic64_read(&layer->owned);
}

/* Those of them that hold frames, and the blocks that these serve. */
static inline u64 bs_layer_frame_units(const struct bs_layer *layer)
{
	return atomic64_read(&layer->frame_units);
}

static inline u64 bs_layer_framed_blocks(const struct bs_layer *layer)
{
	return atomic64_read(&layer->framed);
}

/* Those that can be written to in place. The counts may be read in the middle of a change. */
static inline u64 bs_layer_plain_blocks(const struct bs_layer *layer)
{
	return max_t(s64, bs_layer_owned_blocks(layer) - bs_layer_frame_units(layer), 0);
}

/* All that it owns in clusters, rounded up. */
static inline u64 bs_layer_clusters(const struct bs_layer *layer)
{
	return bsf_ceil(bs_layer_owned_blocks(layer), layer->maps->dev->cluster_blocks);
}

/* Clusters that it lacks for being thick, rounded up. */
static inline u64 bs_layer_shortfall(const struct bs_layer *layer)
{
	u64 whole = div_u64(bs_layer_plain_blocks(layer), layer->maps->dev->cluster_blocks);

	return layer->clusters - min(layer->clusters, whole);
}

static inline u64 bs_layer_written_blocks(const struct bs_layer *layer)
{
	return atomic64_read(&layer->written);
}

static inline u32 bs_layer_nr_pages(const struct bs_layer *layer)
{
	return READ_ONCE(layer->nr_pages);
}

/* One cluster's worth of a layer, in a layout that owns clusters. Any other shows none. */
struct bs_cluster {
	u64 index;		/* in the layer */
	u32 number;		/* on the device, or 0 */
	enum bsf_state state;	/* BSF_PARTIAL if its blocks differ */
};

/* Moves to the first from cluster->index on, and before @end, that is more than a hole. */
bool bs_layer_next_cluster(struct bs_layer *layer, struct bs_cluster *cluster, u64 end);
/* Gives space to all of the clusters from @first to @end. It is like bs_range_lock(). */
int bs_layer_provision(struct bs_layer *layer, u64 first, u64 end);
/* Not under the commit lock. Frees the space that holds nothing; a crash may leave some. */
void bs_layer_trim(struct bs_layer *layer);

/* Loading. A map page comes before its block bitmaps. One from a run list is not on disk yet. */
int bs_layer_load_page(struct bs_layer *layer, const struct bsf_place *at,
		       const struct bsf_map_page *map, bool on_disk);
int bs_layer_load_bitmap(struct bs_layer *layer, const struct bsf_place *at,
			 const struct bsf_block_bitmap *map);
/* In place of those two, for a layout that owns blocks. */
int bs_layer_load_leaves(struct bs_layer *layer, struct bsf_image *image, u32 index, u32 anchor,
			 const struct bsf_leaf_info *leaves, u32 count);
void bs_layer_load_done(struct bs_layer *layer);
/* Metadata pages to reserve before bs_layer_rewrite(), which takes them over. */
u32 bs_layer_rewrite_pages(struct bs_layer *layer);
/* Under the commit lock. Has the next commit write all that loading found untidy. */
void bs_layer_rewrite(struct bs_layer *layer);

/* The rest need the commit lock, and room in the transaction unless they say otherwise. */

/* Stages every changed map page, making room as it goes. Needs only the commit lock. */
void bs_maps_stage(struct bs_maps *maps);
/*
 * The size has changed from or to @clusters. Stages what must commit with it: the map page
 * that ends there, without what lies past the size, if one transaction can take that.
 */
void bs_layer_stage_end(struct bs_layer *layer, u64 clusters);
/* Frees whatever else still lies past the size, making room. Call it before growing, too. */
int bs_layer_clear_tail(struct bs_layer *layer);
/* Frees some of the map and its space, making room. Returns 1 once none is left, 0, or -EIO. */
int bs_layer_free_some(struct bs_layer *layer, unsigned int budget);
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

/* Turning a layout that owns blocks into one of clusters. */

/*
 * Under the command lock alone, and with no write under way. Maps blocks of one full range to
 * @unit on, which hold what they read as, and frees whatever other space they had. Errors are
 * those of bs_range_lock().
 */
int bs_layer_switch(struct bs_layer *layer, u64 block, u32 count, u64 unit);
/* Under the commit lock, with the maps staged. Counts the anchors that hold a leaf. */
u32 bs_layer_anchored_leaves(struct bs_layer *layer);
/* The same, and with no I/O. Moves those leaves out, making room; or -EDQUOT or -EIO. */
int bs_layer_vacate_anchors(struct bs_layer *layer);

/* Compressing a layer that no write can reach, in a layout that owns blocks. */

/* What one layer has of sixteen aligned blocks. */
struct bs_group {
	u16 written, zero;	/* masks: by its extents */
	u16 framed;		/* and by its frames, of the other blocks */
	u16 nr_frames;
	struct bsf_frame_ref frames[BSF_GROUP_FRAMES];
};

int bs_layer_group(struct bs_layer *layer, u64 block, struct bs_group *group);
/* The blocks that a new frame may serve. They include all of group->framed, or are none. */
u16 bs_group_packable(const struct bs_layer *layer, const struct bs_group *group);
/*
 * Under the commit lock, and in room for one map page, the root and each frame's clusters. Maps
 * the written frames of the zone at @block, in order, and frees what served their blocks before.
 * Returns 0, or 1 if it has used up the room and is to be called again; or an error of a split.
 */
int bs_layer_pack(struct bs_layer *layer, u64 block, const struct bsf_frame_ref *frames, u32 count);

/* The group of a frame that starts at this block of its layer. */
static inline u32 bs_group_of(const struct bs_maps *maps, u64 block)
{
	u32 offset;

	div_u64_rem(block, maps->dev->cluster_blocks * BS_MAP_PAGE_CLUSTERS, &offset);
	return offset / BSF_FRAME_BLOCKS;
}

/* Merging a parent into its only child. */

/* The child cannot see its parent's clusters from this one on. */
static inline u64 bs_merge_visible(const struct bs_layer *child)
{
	return min3(child->clusters, child->limit, child->parent->clusters);
}

/*
 * Blocks that the merge would free. It needs only the query lock, and reads nothing: where
 * leaves are not in memory it estimates, and has them counted for the next time.
 */
u64 bs_merge_gain(struct bs_layer *child);

/*
 * Adds to *freed the blocks that merging all ancestors of @heir short of @stop would free.
 * It needs the command lock alone, and reads the leaves in which the layers overlap.
 */
int bs_merge_forecast(struct bs_layer *heir, struct bs_layer *stop, u64 *freed);

/* Passes up to @most map pages whole from the parent to the child. The roots must follow. */
u32 bs_merge_hand_over(struct bs_layer *child, u32 most);
/* Whether the parent's last map page is such a one. Does not need the commit lock. */
bool bs_merge_can_hand_over(struct bs_layer *child);

/* Blocks that are to be copied on the device, and then mapped at their new place. */
struct bs_move {
	u64 block;
	u64 from;		/* 0 for zeros */
	u64 to;
	u16 count;		/* at most BS_MOVE_BLOCKS, and within one full range */
	bool allocated;		/* @to is new space; otherwise it is the parent's, and hidden */
};

#define BS_MOVE_BLOCKS	256U
#define BS_FOLD_MOVES	2048U
#define BS_FOLD_RANGES	512U

/*
 * One step of a merge: a span of one map page of the parent. Small changes of the child
 * are folded into the parent's space, which the child then takes over. Nothing is locked
 * meanwhile. A guest's write only leaves a mark, and its range is then merged as it is.
 */
struct bs_fold {
	struct bs_layer *child;
	u32 index;				/* of the map page */
	u64 first, end;				/* blocks; the first starts a full range */
	u32 nr_moves;
	struct bs_move moves[BS_FOLD_MOVES];	/* in the order of their blocks */
	/* Full ranges into which the child must copy what it inherits, before they can merge. */
	DECLARE_BITMAP(upward, BS_FOLD_RANGES);

	/* The rest is private to map/. */
	struct bs_map_page *watched;		/* the child's, or NULL */
	DECLARE_BITMAP(touched, BS_FOLD_RANGES);	/* under its lock */
	DECLARE_BITMAP(folded, BS_FOLD_RANGES);	/* clusters that the child is to exchange */

	u32 copies;				/* blocks, in either direction */
	u32 lookups;
	struct bs_move pieces[BSF_ZONE_BLOCKS];	/* what one zone will read from */
};

/*
 * Plans a step in a zeroed @fold, without the commit lock, and folds nothing before @hot.
 * The parent must have a map page; the last before @limit is taken, or else its very last.
 * End the fold whatever the result.
 *
 * Before any move is copied, the child must be fenced and its writes drained, and a commit
 * must follow this: until then a crash could show the parent's hidden blocks again.
 */
int bs_fold_plan(struct bs_fold *fold, struct bs_layer *child, u32 limit, u64 hot);
/* False if the child has been written there since the plan. Its space may be gone too. */
bool bs_fold_holds(struct bs_fold *fold, u64 block);
/*
 * Empties some of the span, in room for two map pages and both roots. Returns 1 if there is
 * more to do, and 0 once it is empty. What cannot move yet stays, and its error is returned:
 * -EBUSY if a write got in the way, or else that of a range lock.
 */
int bs_fold_merge(struct bs_fold *fold);
void bs_fold_end(struct bs_fold *fold);

#endif
