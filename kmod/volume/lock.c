// SPDX-License-Identifier: GPL-2.0
/*
 * A pool's two locks.
 *
 * The command lock lets one command, or one step of a job, change the pool at a
 * time. Its holder may wait for the store's own device, which every other command
 * would need too. It never waits for an external parent or a filesystem: the lock
 * is let go first.
 *
 * The query lock covers what queries read: names, links, xattrs, devices, parents
 * and jobs. Nobody waits for I/O under it, so queries answer whatever is stuck. A
 * command takes it, with bs_edit_begin(), only for the moment of each change. So a
 * query may see a change whose commit is still under way.
 *
 * The order is: command lock, commit lock, query lock.
 */
#include <linux/sched/mm.h>

#include "volume/internal.h"

void bs_pool_init_locks(struct bs_pool *pool)
{
	mutex_init(&pool->lock);
	mutex_init(&pool->query_lock);
	sema_init(&pool->queue, 1);
}

static bool sender_gave_up(const struct bs_report *report)
{
	return report && report->sender && READ_ONCE(report->sender->gave_up);
}

static int check_attached(struct bs_pool *pool, struct bs_report *report)
{
	if (pool->detached)
		return bs_fail(report, -ENOENT, "no store named %s is attached", pool->name);
	return 0;
}

int bs_pool_relock(struct bs_pool *pool, struct bs_report *report)
{
	/* Workers get no signals. This only says that a stalled disk is no hung task of ours. */
	if (mutex_lock_killable(&pool->lock))
		mutex_lock(&pool->lock);
	return sender_gave_up(report) ? -EINTR : check_attached(pool, report);
}

/*
 * A command that is killed while it waits must not run hours later, nor keep its
 * worker until then. So only the first in the queue waits for the lock itself.
 */
int bs_pool_lock(struct bs_pool *pool, struct bs_report *report)
{
	int err;

	if (mutex_trylock(&pool->lock)) {
		err = check_attached(pool, report);
	} else {
		while (down_timeout(&pool->queue, HZ))
			if (sender_gave_up(report))
				return -EINTR;
		err = bs_pool_relock(pool, report);
		up(&pool->queue);
	}
	if (err)
		bs_pool_unlock(pool);
	return err;
}

void bs_pool_unlock(struct bs_pool *pool)
{
	WARN_ON_ONCE(pool->edits);
	mutex_unlock(&pool->lock);
}

/* Reclaim could wait for a write, which waits for a commit, which waits for this lock. */
static void lock_queries(struct bs_pool *pool)
{
	mutex_lock(&pool->query_lock);
	pool->query_noio = memalloc_noio_save();
}

bool bs_query_begin(struct bs_pool *pool)
{
	lock_queries(pool);
	if (!pool->detached)
		return true;
	bs_query_end(pool);
	return false;
}

void bs_query_end(struct bs_pool *pool)
{
	memalloc_noio_restore(pool->query_noio);
	mutex_unlock(&pool->query_lock);
}

void bs_edit_begin(struct bs_pool *pool)
{
	lockdep_assert_held(&pool->lock);
	if (!pool->edits++)
		lock_queries(pool);
}

void bs_edit_end(struct bs_pool *pool)
{
	if (!--pool->edits)
		bs_query_end(pool);
}

void bs_pool_mark_detached(struct bs_pool *pool)
{
	bs_edit_begin(pool);
	pool->detached = true;
	bs_edit_end(pool);
}

void bs_query_event(struct bs_pool *pool, struct bs_event event)
{
	lockdep_assert_held(&pool->query_lock);
	event.pool = pool;
	pool->event(&event);
}

void bs_pool_event(struct bs_pool *pool, struct bs_event event)
{
	bs_edit_begin(pool);
	bs_query_event(pool, event);
	bs_edit_end(pool);
}

void bs_blob_event(struct bs_blob *blob, enum blobstore_event kind)
{
	bs_pool_event(blob->pool, (struct bs_event){ .kind = kind, .blob = blob });
}
