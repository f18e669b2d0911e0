// SPDX-License-Identifier: GPL-2.0
/* Stopping a store's own writes while the host sleeps, and starting them again. */
#include <linux/sched/mm.h>

#include "store/store.h"

static bool has_work_above_journal(struct bs_pool *pool)
{
	return work_busy(&pool->space.release_work) ||
	       work_busy(&pool->lease.work.work) & WORK_BUSY_RUNNING;
}

/* Work that starts after work_busy() has looked sees the flag: they share a lock. */
bool bs_store_try_hold(struct bs_pool *pool)
{
	WRITE_ONCE(pool->dev.sleep.asleep, true);
	return !has_work_above_journal(pool) && bs_journal_try_hold(&pool->journal);
}

/*
 * After hibernation the journal may go on past the end that memory knows, with
 * the maps of the swap that took the image. A checkpoint voids those records. A
 * crash before it ends replays them, which is sound: nothing has been written since.
 */
int bs_store_recognize(struct bs_pool *pool)
{
	unsigned int flags;
	int err;

	if (!READ_ONCE(pool->dev.sleep.held) ||
	    bs_device_poll(&pool->dev) == BLOBSTORE_STORE_FAILED)
		return 0;
	flags = memalloc_noio_save();
	lock_map_acquire(&pool->dev.sleep.wake_map);
	err = bs_lease_renew(&pool->lease);
	mutex_lock(&pool->journal.commit_lock);
	if (!err)
		err = bs_journal_verify_super(&pool->journal);
	if (!err)
		bs_journal_checkpoint(&pool->journal);
	mutex_unlock(&pool->journal.commit_lock);
	lock_map_release(&pool->dev.sleep.wake_map);
	memalloc_noio_restore(flags);
	if (err != -ESTALE)
		return err;
	bs_device_fence(&pool->dev, "it was attached or changed while this host slept");
	return 0;
}

void bs_store_wake(struct bs_pool *pool)
{
	WRITE_ONCE(pool->dev.sleep.asleep, false);
	lock_map_acquire(&pool->dev.sleep.wake_map);
	bs_lease_renew(&pool->lease);
	lock_map_release(&pool->dev.sleep.wake_map);
	WRITE_ONCE(pool->dev.sleep.resting, false);
	bs_journal_unhold(&pool->journal);
	bs_journal_commit_soon(&pool->journal);
}
