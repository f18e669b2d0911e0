// SPDX-License-Identifier: GPL-2.0
#include <linux/slab.h>

#include "device/device.h"
#include "map/stock.h"

#define SET_ASIDE	64

static bool refill(struct bs_stock *stock, gfp_t gfp)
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
static void refill_by_any_means(struct work_struct *work)
{
	refill(container_of(work, struct bs_stock, last_resort), GFP_KERNEL);
}

/* If it fails, the next write that finds no memory queues it again. */
static void refill_without_io(struct work_struct *work)
{
	struct bs_stock *stock = container_of(work, struct bs_stock, refill_work);

	if (!refill(stock, GFP_NOIO | __GFP_NORETRY))
		queue_work(system_unbound_wq, &stock->last_resort);
}

int bs_stock_init(struct bs_stock *stock, const char *name, size_t size)
{
	INIT_WORK(&stock->refill_work, refill_without_io);
	INIT_WORK(&stock->last_resort, refill_by_any_means);
	stock->size = size;
	stock->cache = kmem_cache_create(name, size, 0, 0, NULL);
	if (!stock->cache)
		return -ENOMEM;
	stock->wq = alloc_workqueue("blobstore-stock", WQ_UNBOUND | WQ_MEM_RECLAIM, 0);
	if (!stock->wq)
		return -ENOMEM;
	return mempool_init_slab_pool(&stock->aside, SET_ASIDE, stock->cache);
}

void bs_stock_destroy(struct bs_stock *stock)
{
	if (!stock->cache)
		return;
	if (stock->wq)
		destroy_workqueue(stock->wq);
	cancel_work_sync(&stock->last_resort);
	mempool_exit(&stock->aside);
	kmem_cache_destroy(stock->cache);
}

void *bs_stock_zalloc(struct bs_stock *stock, gfp_t gfp)
{
	void *object = kmem_cache_zalloc(stock->cache, gfp & ~__GFP_HIGH);

	if (object || !(gfp & __GFP_HIGH))
		return object;
	object = mempool_alloc(&stock->aside, BS_GFP_TRY);
	queue_work(stock->wq, &stock->refill_work);
	if (object)
		memset(object, 0, stock->size);
	return object;
}
