// SPDX-License-Identifier: GPL-2.0
/* Memory for maps. */
#include <linux/mempool.h>
#include <linux/slab.h>

#include "map/cluster.h"
#include "map/leaf.h"

#define SET_ASIDE	64

/*
 * A slab cache with some objects set aside for writes that find no memory. A mempool
 * alone would run dry, since these objects do not come back. So a worker replaces
 * what was taken. If it cannot, a second one tries; unlike a write, that may wait for
 * all of reclaim, and call on the OOM killer.
 */
struct stock {
	struct kmem_cache *cache;	/* objects are freed straight to it */
	size_t size;
	mempool_t aside;

	struct work_struct refill_work;
	struct work_struct last_resort;
};

static const struct {
	const char *name;
	size_t size;
} kinds[] = {
	[BS_STOCK_CLUSTER_PAGE]	= { "bs_map_page", sizeof(struct bs_map_page) },
	[BS_STOCK_BITMAP]	= { "bs_block_bitmap", sizeof(struct bs_block_bitmap) },
	[BS_STOCK_LEAF_PAGE]	= { "bs_leaf_page", offsetofend(struct bs_map_page, tally) },
	[BS_STOCK_LEAF]		= { "bs_leaf", sizeof(struct bs_leaf) },
};

static struct stock stocks[ARRAY_SIZE(kinds)];
static struct workqueue_struct *refill_wq;	/* writes wait for its items */

static bool stock_refill(struct stock *stock, gfp_t gfp)
{
	gfp |= __GFP_NOMEMALLOC | __GFP_NOWARN;
	while (READ_ONCE(stock->aside.curr_nr) < SET_ASIDE) {
		void *object = kmem_cache_alloc(stock->cache, gfp);

		if (!object)
			return false;
		mempool_free(object, &stock->aside);
	}
	return true;
}

/* This may wait for the writes that wait for it, so it is only ever a second try. */
static void stock_refill_by_any_means(struct work_struct *work)
{
	stock_refill(container_of(work, struct stock, last_resort), GFP_KERNEL);
}

/* If it fails, the next write that finds no memory queues it again. */
static void stock_refill_without_io(struct work_struct *work)
{
	struct stock *stock = container_of(work, struct stock, refill_work);

	if (!stock_refill(stock, GFP_NOIO | __GFP_NORETRY))
		queue_work(system_unbound_wq, &stock->last_resort);
}

/* Whatever becomes of this, stock_destroy() can follow it. */
static int stock_init(struct stock *stock, const char *name, size_t size)
{
	INIT_WORK(&stock->refill_work, stock_refill_without_io);
	INIT_WORK(&stock->last_resort, stock_refill_by_any_means);
	stock->size = size;
	stock->cache = kmem_cache_create(name, size, __alignof__(u64), 0, NULL);
	if (!stock->cache)
		return -ENOMEM;
	return mempool_init_slab_pool(&stock->aside, SET_ASIDE, stock->cache);
}

static void stock_destroy(struct stock *stock)
{
	if (!stock->cache)
		return;
	cancel_work_sync(&stock->last_resort);
	mempool_exit(&stock->aside);
	kmem_cache_destroy(stock->cache);
}

void *bs_stock_zalloc(enum bs_stock kind, gfp_t gfp)
{
	struct stock *stock = &stocks[kind];
	void *object = kmem_cache_zalloc(stock->cache, gfp & ~__GFP_HIGH);

	if (object || !(gfp & __GFP_HIGH))
		return object;
	object = mempool_alloc(&stock->aside, BS_GFP_TRY);
	queue_work(refill_wq, &stock->refill_work);
	if (object)
		memset(object, 0, stock->size);
	return object;
}

void bs_stock_free(enum bs_stock kind, void *object)
{
	kmem_cache_free(stocks[kind].cache, object);
}

int bs_map_module_init(void)
{
	int err;

	refill_wq = alloc_workqueue("blobstore-stock", WQ_UNBOUND | WQ_MEM_RECLAIM, 0);
	if (!refill_wq)
		return -ENOMEM;
	err = bs_window_cache_init();
	for (size_t i = 0; i < ARRAY_SIZE(kinds) && !err; i++)
		err = stock_init(&stocks[i], kinds[i].name, kinds[i].size);
	if (err)
		bs_map_module_exit();
	return err;
}

void bs_map_module_exit(void)
{
	rcu_barrier();
	bs_window_cache_exit();
	destroy_workqueue(refill_wq);
	for (size_t i = 0; i < ARRAY_SIZE(kinds); i++)
		stock_destroy(&stocks[i]);
}
