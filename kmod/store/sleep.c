// SPDX-License-Identifier: GPL-2.0
/* Stopping a store's own writes while the host sleeps, and starting them again. */
#include <linux/sched/mm.h>

#include "store/lease.h"
#include "store/sleep.h"

void bs_store_lock_awake(struct bs_store *store)
{
	mutex_lock(&store->commit_lock);
	while (unlikely(READ_ONCE(store->sleep.held))) {
		mutex_unlock(&store->commit_lock);
		wait_event_idle(store->sleep.woken, !READ_ONCE(store->sleep.held));
		mutex_lock(&store->commit_lock);
	}
}

void bs_store_write_back(struct bs_store *store)
{
	if (!bs_store_is_writable(store))
		return;
	bs_txn_begin(store);
	store->capture(store);
	/* Overwrites leave the journal empty, and may be in the cache of a device beneath. */
	if (!bs_txn_empty(store))
		bs_store_flush_or_fail(store);
	bs_txn_end(store);
}

bool bs_store_try_hold(struct bs_store *store)
{
	WRITE_ONCE(store->sleep.asleep, true);
	cancel_delayed_work(&store->commit_work);
	/* Work that starts after work_busy() has looked sees the flag: they share a lock. */
	if (work_busy(&store->flush_work) || work_busy(&store->commit_work.work) ||
	    work_busy(&store->space.release_work) || work_busy(&store->memory.repay_work) ||
	    work_busy(&store->memory.checkpoint_work) ||
	    work_busy(&store->lease.work.work) & WORK_BUSY_RUNNING ||
	    !mutex_trylock(&store->commit_lock))
		return false;
	WRITE_ONCE(store->sleep.held, true);
	mutex_unlock(&store->commit_lock);
	return true;
}

void bs_store_unhold(struct bs_store *store)
{
	WRITE_ONCE(store->sleep.held, false);
	wake_up_all(&store->sleep.woken);
}

/*
 * After hibernation the journal may go on past the end that memory knows, with
 * the maps of the swap that took the image. A checkpoint voids those records. A
 * crash before it ends replays them, which is sound: nothing has been written since.
 */
int bs_store_recognize(struct bs_store *store)
{
	unsigned int flags;
	int err;

	if (!READ_ONCE(store->sleep.held) || bs_store_poll(store) == BLOBSTORE_STORE_FAILED)
		return 0;
	flags = memalloc_noio_save();
	err = bs_lease_renew(store);
	mutex_lock(&store->commit_lock);
	if (!err)
		err = bs_store_verify(store);
	if (!err)
		bs_journal_checkpoint(store);
	mutex_unlock(&store->commit_lock);
	memalloc_noio_restore(flags);
	if (err != -ESTALE)
		return err;
	bs_store_fence(store, "it was attached or changed while this host slept");
	return 0;
}

void bs_store_wake(struct bs_store *store)
{
	WRITE_ONCE(store->sleep.asleep, false);
	bs_lease_renew(store);
	WRITE_ONCE(store->sleep.resting, false);
	bs_store_unhold(store);
	bs_store_commit_soon(store);
}
