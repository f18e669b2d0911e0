// SPDX-License-Identifier: GPL-2.0
/*
 * A view is what one window of a snapshot resolves to, so that a read need not
 * walk a deep chain. Views are a direct-mapped cache under RCU, shared by all
 * clones of the snapshot, and valid for one generation of the pool.
 */
#include <linux/hash.h>
#include <linux/random.h>

#include "map/map.h"

#define WINDOW_BLOCKS	256U
#define VIEWS		16384U

/* No cluster has either number. */
#define VIEW_ZEROS	0
#define VIEW_OPEN	U32_MAX	/* no layer has it: the external parent's, or else zeros */

struct bs_view {
	struct bs_layer *layer;		/* only compared */
	u64 window;
	unsigned int generation;
	struct bs_external *external;
	struct rcu_head rcu;
	u32 cluster[WINDOW_BLOCKS];
};

static struct kmem_cache *view_cache;

int bs_view_cache_init(void)
{
	view_cache = KMEM_CACHE(bs_view, SLAB_RECLAIM_ACCOUNT);
	return view_cache ? 0 : -ENOMEM;
}

void bs_view_cache_exit(void)
{
	kmem_cache_destroy(view_cache);
}

static void view_free_rcu(struct rcu_head *rcu)
{
	kmem_cache_free(view_cache, container_of(rcu, struct bs_view, rcu));
}

/* Puts @view, which may be NULL, in a place of the cache. True if that evicts another. */
static bool install(struct bs_pool *pool, struct bs_view __rcu **place, struct bs_view *view)
{
	struct bs_view *old = unrcu_pointer(xchg(place, RCU_INITIALIZER(view)));

	if (!old != !view)
		atomic_add(view ? 1 : -1, &pool->nr_views);
	if (old)
		call_rcu(&old->rcu, view_free_rcu);
	return old;
}

static struct bs_pool *pool_of(struct shrinker *shrinker)
{
	return container_of(bs_shrinker_of(shrinker), struct bs_pool, view_shrinker);
}

static unsigned long count_views(struct shrinker *shrinker, struct shrink_control *control)
{
	return max(atomic_read(&pool_of(shrinker)->nr_views), 0);
}

/* In turn, since noting which are in use would cost every read a store to shared memory. */
static unsigned long scan_views(struct shrinker *shrinker, struct shrink_control *control)
{
	struct bs_pool *pool = pool_of(shrinker);
	unsigned long freed = 0;

	for (u32 i = 0; i < VIEWS && freed < control->nr_to_scan; i++) {
		u32 at = (u32)atomic_inc_return(&pool->view_hand) % VIEWS;

		if (rcu_access_pointer(pool->views[at]))
			freed += install(pool, &pool->views[at], NULL);
	}
	return freed;
}

int bs_views_init(struct bs_pool *pool)
{
	pool->views = kvcalloc(VIEWS, sizeof(*pool->views), GFP_KERNEL);
	if (!pool->views)
		return -ENOMEM;
	return bs_shrinker_start(&pool->view_shrinker, "views", count_views, scan_views);
}

void bs_views_destroy(struct bs_pool *pool)
{
	bs_shrinker_stop(&pool->view_shrinker);
	for (u32 i = 0; pool->views && i < VIEWS; i++)
		if (rcu_access_pointer(pool->views[i]))
			kmem_cache_free(view_cache, rcu_dereference_protected(pool->views[i], 1));
	kvfree(pool->views);
}

/* Gives the value to those of the blocks that are still open, and returns how many were. */
static u32 settle(struct bs_view *view, u32 at, u32 count, u32 value)
{
	u32 settled = 0;

	for (u32 end = at + count; at < end; at++) {
		if (view->cluster[at] == VIEW_OPEN) {
			view->cluster[at] = value;
			settled++;
		}
	}
	return settled;
}

/* Hides what lies from the layer's cluster @clusters on. */
static u32 cut(struct bs_view *view, struct bs_device *dev, u64 clusters, u32 *end)
{
	u64 first = view->window * WINDOW_BLOCKS, blocks;
	u32 old = *end;

	if (clusters == BSF_NO_LIMIT)
		return 0;
	blocks = clusters * dev->cluster_blocks;
	if (blocks >= first + old)
		return 0;
	*end = blocks > first ? blocks - first : 0;
	return settle(view, *end, old - *end, VIEW_ZEROS);
}

static void fill(struct bs_view *view, struct bs_layer *layer)
{
	struct bs_device *dev = &layer->pool->dev;
	u32 open = WINDOW_BLOCKS, end = WINDOW_BLOCKS;
	struct bs_run run;

	memset32(view->cluster, VIEW_OPEN, WINDOW_BLOCKS);
	for (; layer && open; layer = READ_ONCE(layer->parent)) {
		open -= cut(view, dev, READ_ONCE(layer->clusters), &end);
		for (u32 at = 0; at < end; at += run.count) {
			bs_layer_peek(layer, view->window * WINDOW_BLOCKS + at, end - at, &run);
			if (run.state != BSF_INHERIT)
				open -= settle(view, at, run.count,
					       run.state == BSF_WRITTEN ? run.cluster : VIEW_ZEROS);
		}
		open -= cut(view, dev, READ_ONCE(layer->limit), &end);
		view->external = READ_ONCE(layer->external);
	}
}

static struct bs_view *replace(struct bs_view __rcu **place, struct bs_view *old,
			       struct bs_layer *layer, unsigned int generation, u64 window)
{
	struct bs_view *view;

	bs_count(&layer->pool->dev, BS_VIEW_MISSES, 1);
	/* Reads that range wider than the cache would else pay for a view each. */
	if (old && old->generation == generation && get_random_u8() >= 32)
		return NULL;
	view = kmem_cache_alloc(view_cache, BS_GFP_TRY);
	if (!view)
		return NULL;
	view->layer = layer;
	view->window = window;
	view->generation = generation;
	fill(view, layer);
	install(layer->pool, place, view);
	return view;
}

bool bs_view_lookup(struct bs_layer *layer, unsigned int generation, u64 block, u64 max,
		    struct bs_extent *extent)
{
	struct bs_device *dev = &layer->pool->dev;
	u32 at = block % WINDOW_BLOCKS, count = 1, offset, cluster;
	u64 window = block / WINDOW_BLOCKS;
	struct bs_view __rcu **place = &layer->pool->views[(hash_ptr(layer, 32) + window) % VIEWS];
	struct bs_view *view = rcu_dereference(*place);

	if (!view || view->layer != layer || view->window != window ||
	    view->generation != generation)
		view = replace(place, view, layer, generation, window);
	if (!view)
		return false;

	cluster = view->cluster[at];
	while (count < max && at + count < WINDOW_BLOCKS && view->cluster[at + count] == cluster)
		count++;
	extent->count = count;
	if (cluster == VIEW_OPEN && view->external) {
		extent->source = BS_SOURCE_EXTERNAL;
		extent->external = view->external;
	} else if (cluster == VIEW_OPEN || cluster == VIEW_ZEROS) {
		extent->source = BS_SOURCE_NONE;
	} else {
		bs_cluster_of(dev, block, &offset);
		extent->source = BS_SOURCE_STORE;
		extent->unit = bs_block_unit(dev, cluster, offset);
	}
	return true;
}
