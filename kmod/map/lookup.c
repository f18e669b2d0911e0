// SPDX-License-Identifier: GPL-2.0
/*
 * Finding where a block's data is, without a lock.
 *
 * A walk asks each layer of the chain in turn. So that a read of a deep chain need not,
 * the look-up cache holds windows: what a MiB of a snapshot resolves to. The cache is
 * direct-mapped and under RCU. A window serves all clones of its snapshot, and is valid
 * for one generation.
 */
#include <linux/hash.h>
#include <linux/random.h>

#include "backing/backing.h"
#include "map/cluster.h"
#include "map/spot.h"

/* A walk past this many layers costs more than asking the cache. */
#define DEEP		6
#define DEEP_IN_LEAVES	1
#define WINDOW_BLOCKS	256U
#define WINDOWS		16384U

/* No block has any of these units. */
#define WINDOW_UNKNOWN	1	/* a leaf was not in memory */
#define WINDOW_ZEROS	0
#define WINDOW_FRAME	BIT_ULL(62)	/* beside its handle */
#define WINDOW_OPEN	U64_MAX	/* no layer has it: the external parent's, or else zeros */

struct bs_window {
	struct bs_layer *layer;		/* only compared */
	u64 index;
	unsigned int generation;
	struct bs_external *external;
	struct rcu_head rcu;
	u64 unit[WINDOW_BLOCKS];
};

static struct kmem_cache *window_cache;

static __always_inline void ask_entry(struct bs_device *dev, struct bs_map_page *page, u32 entry,
				      u32 offset, u64 max, struct bs_answer *answer)
{
	u32 at = entry * dev->cluster_blocks + offset;
	u32 cluster = READ_ONCE(page->map.cluster[entry]);
	struct bs_block_bitmap **bitmaps, *bitmap;

	answer->unit = cluster ? bs_block_unit(dev, cluster, offset) : 0;
	answer->state = bs_entry_state(page, entry);
	answer->count = min_t(u64, max, dev->cluster_blocks - offset);
	answer->staged = READ_ONCE(page->staged);
	if (answer->state != BSF_PARTIAL)
		return;
	/* Either is NULL only in a race, and then the caller retries. */
	bitmaps = READ_ONCE(page->bitmaps);
	bitmap = bitmaps ? READ_ONCE(bitmaps[at / BSF_BITMAP_BLOCKS]) : NULL;
	if (bitmap)
		answer->count = bs_bitmap_run(bitmap, at, answer->count, &answer->state);
}

static noinline bool ask_outline(struct bs_map_page *page, u32 block, u64 max,
				 struct bs_answer *answer)
{
	*answer = (struct bs_answer){
		.state = BSF_INHERIT,
		.count = min_t(u64, max, bs_outline_ask(page, block)),
	};
	return answer->count;
}

/*
 * Under RCU. False if the leaf is not in memory, which is noted unless @paging is NULL. Whoever
 * is only @passing on to the parent can be answered by the leaf's outline.
 */
static __always_inline bool ask_layer(struct bs_device *dev, struct bs_layer *layer, u64 block,
				      u64 max, struct bs_answer *answer, struct bs_paging *paging,
				      bool passing)
{
	u32 offset, entry;
	u64 index = bs_cluster_of(dev, block, &offset);
	struct bs_map_page *page = bs_map_page_find(layer, index / BS_MAP_PAGE_CLUSTERS);
	unsigned int seq;

	entry = index % BS_MAP_PAGE_CLUSTERS;
	answer->frame = 0;
	if (!page) {
		answer->state = BSF_INHERIT;
		answer->unit = 0;
		answer->count =
			min(max, bs_clusters_length(dev, BS_MAP_PAGE_CLUSTERS - entry) - offset);
		answer->staged = BS_UNSTAGED;
		return true;
	}
	if (dev->owns_blocks) {
		offset += entry * dev->cluster_blocks;
		if (likely(bs_leaves_ask(page, offset, max, answer)))
			return true;
		if (passing && ask_outline(page, offset, max, answer))
			return true;
		if (paging)
			bs_paging_note(paging, layer->maps, page, offset);
		return false;
	}
	do {
		seq = read_seqcount_begin(&page->seq);
		ask_entry(dev, page, entry, offset, max, answer);
	} while (read_seqcount_retry(&page->seq, seq));
	return true;
}

static __always_inline int lookup_cached(struct bs_layer *layer, u64 block, u64 max,
					 struct bs_run *run, struct bs_paging *paging)
{
	struct bs_maps *maps = layer->maps;
	struct bs_answer answer;
	bool known;

	rcu_read_lock();
	known = ask_layer(maps->dev, layer, block, max, &answer, paging, false);
	rcu_read_unlock();
	if (unlikely(!known))
		return -EAGAIN;
	run->state = answer.state;
	run->durable = answer.staged <= READ_ONCE(maps->journal->durable);
	run->unit = answer.unit;
	run->frame = answer.frame;
	run->count = answer.count;
	return 0;
}

static noinline int lookup_paged(struct bs_layer *layer, u64 block, u64 max, struct bs_run *run)
{
	struct bs_paging paging = {};
	int err = 0;

	while (!err && lookup_cached(layer, block, max, run, &paging))
		err = bs_paging_load(&paging);
	bs_paging_end(&paging);
	return err;
}

int bs_layer_lookup(struct bs_layer *layer, u64 block, u64 max, struct bs_run *run, bool may_wait)
{
	int err = lookup_cached(layer, block, max, run, NULL);

	return unlikely(err) && may_wait ? lookup_paged(layer, block, max, run) : err;
}

void bs_layer_lookup_known(struct bs_layer *layer, u64 block, u64 max, struct bs_run *run)
{
	if (WARN_ON_ONCE(bs_layer_lookup(layer, block, max, run, false))) {
		bs_device_fail(layer->maps->dev, -EIO, "looking up locked blocks");
		*run = (struct bs_run){ .state = BSF_INHERIT, .count = max };
	}
}

static void reach_external(struct bs_external *external, u64 block, struct bs_extent *extent)
{
	struct bs_source *source = external ? rcu_dereference(external->readable) : NULL;
	u64 end;

	extent->external = external;
	extent->place = external ? BS_PLACE_EXTERNAL : BS_PLACE_NONE;
	/* A read of a missing parent must fail. */
	if (!source)
		return;
	if (source->archive) {
		u64 length;

		if (!bs_archive_map(source->archive, block << BSF_UNIT_SHIFT, &length))
			extent->place = BS_PLACE_NONE;
		extent->count = min(extent->count, length >> BSF_UNIT_SHIFT);
		return;
	}
	end = (source->size + BSF_UNIT - 1) >> BSF_UNIT_SHIFT;
	if (block < end)
		extent->count = min(extent->count, end - block);
	else
		extent->place = BS_PLACE_NONE;
}

/* For blocks that the layer inherits. Returns as descend() does. */
static __always_inline struct bs_layer *pass_through(struct bs_device *dev, struct bs_layer *layer,
						     struct bs_layer *stop, u64 block,
						     struct bs_extent *extent)
{
	struct bs_layer *parent = READ_ONCE(layer->parent);
	u64 end = READ_ONCE(layer->limit);

	if (parent)
		end = min(end, READ_ONCE(parent->clusters));
	if (end != BSF_NO_LIMIT) {
		end *= dev->cluster_blocks;
		if (block >= end) {
			extent->place = BS_PLACE_CUT;
			return NULL;
		}
		extent->count = min(extent->count, end - block);
	}
	if (parent && parent != stop)
		return parent;
	reach_external(parent ? NULL : READ_ONCE(layer->external), block, extent);
	return NULL;
}

/*
 * Fills in the extent and returns NULL, or else shortens it and returns the layer to
 * ask next. If a leaf is not in memory, it returns NULL and sets *missed.
 */
static __always_inline struct bs_layer *descend(struct bs_device *dev, struct bs_layer *layer,
						struct bs_layer *stop, u64 block,
						struct bs_extent *extent, bool *missed,
						struct bs_paging *paging)
{
	struct bs_answer answer;

	if (unlikely(!ask_layer(dev, layer, block, extent->count, &answer, paging, true))) {
		*missed = true;
		return NULL;
	}
	extent->count = answer.count;
	if (answer.state != BSF_INHERIT) {
		extent->place = answer.state == BSF_WRITTEN ? BS_PLACE_STORE : BS_PLACE_ZEROED;
		extent->unit = answer.unit;
		return NULL;
	}
	if (unlikely(answer.frame)) {
		extent->place = BS_PLACE_FRAME;
		extent->frame = answer.frame;
		return NULL;
	}
	return pass_through(dev, layer, stop, block, extent);
}

int bs_resolve_cached(struct bs_layer *top, struct bs_layer *stop, u64 block, u64 max,
		      struct bs_extent *extent, struct bs_paging *paging)
{
	struct bs_maps *maps = top->maps;
	unsigned int generation;
	bool missed = false;

	extent->encoding = top->encoding;
	rcu_read_lock();
	do {
		generation = read_seqcount_begin(&maps->generation);
		extent->count = max;
		for (struct bs_layer *layer = top; layer;)
			layer = descend(maps->dev, layer, stop, block, extent, &missed, paging);
	} while (!missed && read_seqcount_retry(&maps->generation, generation));
	rcu_read_unlock();
	return missed ? -EAGAIN : 0;
}

int bs_resolve(struct bs_layer *top, struct bs_layer *stop, u64 block, u64 max,
	       struct bs_extent *extent)
{
	struct bs_paging paging = {};
	int err = 0;

	while (!err && bs_resolve_cached(top, stop, block, max, extent, &paging))
		err = bs_paging_load(&paging);
	bs_paging_end(&paging);
	return err;
}

bool bs_layer_inherits(struct bs_layer *layer, u64 block)
{
	struct bs_maps *maps = layer->maps;
	unsigned int generation;
	struct bs_layer *parent;
	bool inherits;
	u32 offset;
	u64 index = bs_cluster_of(maps->dev, block, &offset);

	rcu_read_lock();
	do {
		generation = read_seqcount_begin(&maps->generation);
		parent = READ_ONCE(layer->parent);
		if (index >= READ_ONCE(layer->limit))
			inherits = false;
		else if (parent)
			inherits = index < READ_ONCE(parent->clusters);
		else
			inherits = READ_ONCE(layer->external);
	} while (read_seqcount_retry(&maps->generation, generation));
	rcu_read_unlock();
	return inherits;
}

void bs_maps_next_generation(struct bs_maps *maps)
{
	lockdep_assert_held(&maps->journal->commit_lock);
	local_irq_disable();
	write_seqcount_begin(&maps->generation);
	write_seqcount_end(&maps->generation);
	local_irq_enable();
}

static void window_free_rcu(struct rcu_head *rcu)
{
	kmem_cache_free(window_cache, container_of(rcu, struct bs_window, rcu));
}

/* Puts @window, which may be NULL, in a bucket of the cache. True if that evicts another. */
static bool window_install(struct bs_maps *maps, struct bs_window __rcu **bucket,
			   struct bs_window *window)
{
	struct bs_window *old = unrcu_pointer(xchg(bucket, RCU_INITIALIZER(window)));

	if (!old != !window)
		atomic_add(window ? 1 : -1, &maps->nr_windows);
	if (old)
		call_rcu(&old->rcu, window_free_rcu);
	return old;
}

/* True if it is a unit, so that the next block's is one more. */
static bool window_has_unit(u64 entry)
{
	return entry > WINDOW_UNKNOWN && entry < WINDOW_FRAME;
}

/* Places those of the blocks that are still open, and returns how many were. */
static u32 window_decide(struct bs_window *window, u32 at, u32 count, u64 unit)
{
	u32 decided = 0;

	for (u32 i = 0; i < count; i++) {
		if (window->unit[at + i] == WINDOW_OPEN) {
			window->unit[at + i] = window_has_unit(unit) ? unit + i : unit;
			decided++;
		}
	}
	return decided;
}

/* Hides what lies from the layer's cluster @clusters on, and lowers *end to it. */
static u32 window_cut(struct bs_window *window, struct bs_device *dev, u64 clusters, u32 *end)
{
	u64 first = window->index * WINDOW_BLOCKS, blocks;
	u32 old = *end;

	if (clusters == BSF_NO_LIMIT)
		return 0;
	blocks = clusters * dev->cluster_blocks;
	if (blocks >= first + old)
		return 0;
	*end = blocks > first ? blocks - first : 0;
	return window_decide(window, *end, old - *end, WINDOW_ZEROS);
}

static void window_fill(struct bs_window *window, struct bs_layer *layer)
{
	u32 open = WINDOW_BLOCKS, end = WINDOW_BLOCKS;
	struct bs_device *dev = layer->maps->dev;
	u64 first = window->index * WINDOW_BLOCKS;
	struct bs_answer answer;

	memset(window->unit, 0xff, sizeof(window->unit));
	for (; layer && open; layer = READ_ONCE(layer->parent)) {
		open -= window_cut(window, dev, READ_ONCE(layer->clusters), &end);
		for (u32 at = 0; at < end; at += answer.count) {
			if (!ask_layer(dev, layer, first + at, end - at, &answer, NULL, false)) {
				window_decide(window, 0, WINDOW_BLOCKS, WINDOW_UNKNOWN);
				return;
			}
			if (answer.state == BSF_WRITTEN)
				open -= window_decide(window, at, answer.count, answer.unit);
			else if (answer.state != BSF_INHERIT)
				open -= window_decide(window, at, answer.count, WINDOW_ZEROS);
			else if (answer.frame)
				open -= window_decide(window, at, answer.count,
						      answer.frame | WINDOW_FRAME);
		}
		open -= window_cut(window, dev, READ_ONCE(layer->limit), &end);
		window->external = READ_ONCE(layer->external);
	}
}

static noinline struct bs_window *window_replace(struct bs_window __rcu **bucket,
						 struct bs_window *old, struct bs_layer *layer,
						 unsigned int generation, u64 index)
{
	struct bs_window *window;

	bs_count(layer->maps->dev, BS_VIEW_MISSES, 1);
	/* Reads that range wider than the cache would otherwise pay for a window each. */
	if (old && old->generation == generation && get_random_u8() >= 32)
		return NULL;
	window = kmem_cache_alloc(window_cache, BS_GFP_TRY);
	if (!window)
		return NULL;
	window->layer = layer;
	window->index = index;
	window->generation = generation;
	window_fill(window, layer);
	window_install(layer->maps, bucket, window);
	return window;
}

/* Under RCU. What a block of the read-only @layer resolves to; false if that is not known. */
static noinline bool window_lookup(struct bs_layer *layer, unsigned int generation, u64 block,
				   struct bs_extent *extent)
{
	u32 at = block % WINDOW_BLOCKS, count = 1, step;
	struct bs_maps *maps = layer->maps;
	u64 index = block / WINDOW_BLOCKS, unit;
	struct bs_window __rcu **bucket = &maps->windows[(hash_ptr(layer, 32) + index) % WINDOWS];
	struct bs_window *window = rcu_dereference(*bucket);

	if (!window || window->layer != layer || window->index != index ||
	    window->generation != generation || window->unit[at] == WINDOW_UNKNOWN)
		window = window_replace(bucket, window, layer, generation, index);
	if (!window || window->unit[at] == WINDOW_UNKNOWN)
		return false;

	unit = window->unit[at];
	step = window_has_unit(unit);
	while (count < extent->count && at + count < WINDOW_BLOCKS &&
	       window->unit[at + count] == unit + count * step)
		count++;
	extent->count = count;
	if (step) {
		extent->place = BS_PLACE_STORE;
		extent->unit = unit;
	} else if (unit == WINDOW_OPEN && window->external) {
		extent->place = BS_PLACE_EXTERNAL;
		extent->external = window->external;
	} else if (unit != WINDOW_OPEN && unit != WINDOW_ZEROS) {
		extent->place = BS_PLACE_FRAME;
		extent->frame = unit & ~WINDOW_FRAME;
	} else {
		extent->place = BS_PLACE_NONE;
	}
	return true;
}

/* Outside the barrier a snapshot may take the layer, and a delete may then free it. */
static noinline int resolve_read_paged(struct bs_layer *const *top, u64 block, u32 max,
				       struct bs_extent *extent)
{
	struct bs_paging paging = {};
	int err;

	do {
		struct bs_layer *layer;

		rcu_read_lock();
		do {
			layer = READ_ONCE(*top);
			err = bs_resolve_cached(layer, NULL, block, max, extent, &paging);
		} while (!err && layer != READ_ONCE(*top));
		rcu_read_unlock();
	} while (err && !(err = bs_paging_load(&paging)));
	bs_paging_end(&paging);
	return err;
}

/*
 * Under RCU. Resolves from @layer down, or from beneath it if it is known to inherit the whole
 * extent. False if a leaf is not in memory.
 */
static noinline bool resolve_chain(struct bs_layer *layer, bool inherits, unsigned int generation,
				   u64 block, struct bs_extent *extent)
{
	struct bs_device *dev = layer->maps->dev;
	bool missed = false;

	layer = inherits ? pass_through(dev, layer, NULL, block, extent) :
			   descend(dev, layer, NULL, block, extent, &missed, NULL);
	if (layer && READ_ONCE(layer->depth) >= (dev->owns_blocks ? DEEP_IN_LEAVES : DEEP) &&
	    window_lookup(layer, generation, block, extent))
		return true;
	while (layer)
		layer = descend(dev, layer, NULL, block, extent, &missed, NULL);
	return !missed;
}

/* The same, for any blocks. One search mostly finds the first of them written, or a hole. */
static __always_inline bool resolve_read(struct bs_layer *layer, unsigned int generation, u64 block,
					 u32 max, struct bs_extent *extent)
{
	const struct bsf_extent *found;
	struct bs_spot spot;

	if (likely(layer->maps->dev->owns_blocks && bs_spot_seek(layer, block, &spot))) {
		bs_leaf_touch(spot.leaf);
		found = bs_spot_extent(&spot, U32_MAX);
		if (found && found->start <= spot.block) {
			extent->place = BS_PLACE_STORE;
			extent->count = min(max, bsf_extent_end(found) - spot.block);
			extent->unit = bs_spot_unit(&spot, found);
			if (likely(extent->unit))
				return true;
		} else {
			u32 end = found ? found->start : READ_ONCE(spot.leaf->end);

			extent->count = min(max, end - spot.block);
			if (likely(!READ_ONCE(spot.leaf->nr_frames) && bs_spot_holds(&spot)))
				return resolve_chain(layer, true, generation, block, extent);
		}
	}
	extent->count = max;
	return resolve_chain(layer, false, generation, block, extent);
}

int bs_resolve_read(struct bs_layer *const *top, u64 block, u32 max, struct bs_extent *extent,
		    bool may_wait)
{
	unsigned int generation;
	struct bs_layer *layer;
	struct bs_maps *maps;
	bool known;

	rcu_read_lock();
	layer = READ_ONCE(*top);
	extent->encoding = READ_ONCE(layer->encoding);
	maps = layer->maps;
	do {
		generation = read_seqcount_begin(&maps->generation);
		known = resolve_read(READ_ONCE(*top), generation, block, max, extent);
	} while (unlikely(read_seqcount_retry(&maps->generation, generation)));
	rcu_read_unlock();
	if (likely(known))
		return 0;
	return may_wait ? resolve_read_paged(top, block, max, extent) : -EAGAIN;
}

static struct bs_maps *maps_of(struct shrinker *shrinker)
{
	return container_of(bs_shrinker_of(shrinker), struct bs_maps, shrinker);
}

static unsigned long count_windows(struct shrinker *shrinker, struct shrink_control *control)
{
	return max(atomic_read(&maps_of(shrinker)->nr_windows), 0);
}

/* In turn, since noting which are in use would cost every read a store to shared memory. */
static unsigned long scan_windows(struct shrinker *shrinker, struct shrink_control *control)
{
	struct bs_maps *maps = maps_of(shrinker);
	unsigned long freed = 0;

	for (u32 i = 0; i < WINDOWS && freed < control->nr_to_scan; i++) {
		u32 at = (u32)atomic_inc_return(&maps->shrinker_hand) % WINDOWS;

		if (rcu_access_pointer(maps->windows[at]))
			freed += window_install(maps, &maps->windows[at], NULL);
	}
	return freed;
}

int bs_windows_init(struct bs_maps *maps)
{
	maps->windows = kvcalloc(WINDOWS, sizeof(*maps->windows), GFP_KERNEL);
	if (!maps->windows)
		return -ENOMEM;
	return bs_shrinker_start(&maps->shrinker, "lookups", count_windows, scan_windows);
}

void bs_windows_destroy(struct bs_maps *maps)
{
	bs_shrinker_stop(&maps->shrinker);
	for (u32 i = 0; maps->windows && i < WINDOWS; i++) {
		struct bs_window *window = rcu_dereference_protected(maps->windows[i], true);

		if (window)
			kmem_cache_free(window_cache, window);
	}
	kvfree(maps->windows);
}

int bs_window_cache_init(void)
{
	window_cache = KMEM_CACHE(bs_window, SLAB_RECLAIM_ACCOUNT);
	return window_cache ? 0 : -ENOMEM;
}

void bs_window_cache_exit(void)
{
	kmem_cache_destroy(window_cache);
}
