// SPDX-License-Identifier: GPL-2.0
#include <linux/slab.h>

#include "blob/stock.h"
#include "store/store.h"

#define SET_ASIDE	64

/* If it fails, the next write that finds no memory queues it again. */
static void refill(struct work_struct *work)
{
	struct bs_stock *stock = container_of(work, struct bs_stock, refill_work);

	while (READ_ONCE(stock->aside.curr_nr) < SET_ASIDE) {
		void *object = kmem_cache_alloc(stock->cache,
						GFP_KERNEL | __GFP_NOMEMALLOC | __GFP_NOWARN);

		if (!object)
			return;
		mempool_free(object, &stock->aside);
	}
}

int bs_stock_init(struct bs_stock *stock, const char *name, size_t size)
{
	INIT_WORK(&stock->refill_work, refill);
	stock->size = size;
	stock->cache = kmem_cache_create(name, size, 0, 0, NULL);
	if (!stock->cache)
		return -ENOMEM;
	return mempool_init_slab_pool(&stock->aside, SET_ASIDE, stock->cache);
}

void bs_stock_destroy(struct bs_stock *stock)
{
	if (!stock->cache)
		return;
	cancel_work_sync(&stock->refill_work);
	mempool_exit(&stock->aside);
	kmem_cache_destroy(stock->cache);
}

void *bs_stock_zalloc(struct bs_stock *stock, gfp_t gfp)
{
	void *object = kmem_cache_zalloc(stock->cache, gfp & ~__GFP_HIGH);

	if (object || !(gfp & __GFP_HIGH))
		return object;
	object = mempool_alloc(&stock->aside, BS_GFP_TRY);
	queue_work(system_long_wq, &stock->refill_work);
	if (object)
		memset(object, 0, stock->size);
	return object;
}
