/* SPDX-License-Identifier: GPL-2.0 */
/*
 * A slab cache for the parts of maps, with some set aside for writes that find no
 * memory. A mempool alone would run dry, since these objects do not come back. So
 * a worker replaces what was taken. If it cannot, a second one tries; unlike a write,
 * that may wait for all of reclaim, and call on the OOM killer.
 */
#ifndef BS_STOCK_H
#define BS_STOCK_H

#include <linux/mempool.h>
#include <linux/workqueue.h>

struct bs_stock {
	struct kmem_cache *cache;	/* objects are freed straight to it */
	size_t size;
	mempool_t aside;
	struct workqueue_struct *wq;	/* for refill_work, which writes wait for */
	struct work_struct refill_work;
	struct work_struct last_resort;
};

/* Whatever becomes of this, bs_stock_destroy() can follow it. */
int bs_stock_init(struct bs_stock *stock, const char *name, size_t size);
void bs_stock_destroy(struct bs_stock *stock);
/* __GFP_HIGH gives the right to what is set aside, in place of the kernel's reserves. */
void *bs_stock_zalloc(struct bs_stock *stock, gfp_t gfp);

#endif
