// SPDX-License-Identifier: GPL-2.0
/*
 * A store's two locks.
 *
 * The command lock lets one command, or one step of a job, change the store at a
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

void bs_catalog_init(struct bs_catalog *catalog)
{
	xa_init(&catalog->blobs);
	INIT_LIST_HEAD(&catalog->externals);
	INIT_LIST_HEAD(&catalog->unlisted);
	mutex_init(&catalog->lock);
	mutex_init(&catalog->query_lock);
	sema_init(&catalog->queue, 1);
}

bool bs_sender_gave_up(const struct bs_report *report)
{
	return report && report->sender && READ_ONCE(report->sender->gave_up);
}

static int check_attached(struct bs_catalog *catalog, struct bs_report *report)
{
	if (catalog->detached)
		return bs_fail(report, -ENOENT, BLOBSTORE_CAUSE_NO_STORE,
			       "no store named %s is attached", catalog->name);
	return 0;
}

int bs_catalog_relock(struct bs_catalog *catalog, struct bs_report *report)
{
	/* Workers get no signals. This only says that a stalled disk is no hung task of ours. */
	if (mutex_lock_killable(&catalog->lock))
		mutex_lock(&catalog->lock);
	return bs_sender_gave_up(report) ? -EINTR : check_attached(catalog, report);
}

/*
 * A command that is killed while it waits must not run hours later, nor keep its
 * worker until then. So only the first in the queue waits for the lock itself.
 */
int bs_catalog_lock(struct bs_catalog *catalog, struct bs_report *report)
{
	int err;

	if (mutex_trylock(&catalog->lock)) {
		err = check_attached(catalog, report);
	} else {
		while (down_timeout(&catalog->queue, HZ))
			if (bs_sender_gave_up(report))
				return -EINTR;
		err = bs_catalog_relock(catalog, report);
		up(&catalog->queue);
	}
	if (err)
		bs_catalog_unlock(catalog);
	return err;
}

void bs_catalog_unlock(struct bs_catalog *catalog)
{
	WARN_ON_ONCE(catalog->edits);
	mutex_unlock(&catalog->lock);
}

/* Reclaim could wait for a write, which waits for a commit, which waits for this lock. */
static void lock_queries(struct bs_catalog *catalog)
{
	mutex_lock(&catalog->query_lock);
	catalog->query_noio = memalloc_noio_save();
}

bool bs_query_begin(struct bs_catalog *catalog)
{
	lock_queries(catalog);
	if (!catalog->detached)
		return true;
	bs_query_end(catalog);
	return false;
}

void bs_query_end(struct bs_catalog *catalog)
{
	memalloc_noio_restore(catalog->query_noio);
	mutex_unlock(&catalog->query_lock);
}

void bs_edit_begin(struct bs_catalog *catalog)
{
	lockdep_assert_held(&catalog->lock);
	if (!catalog->edits++)
		lock_queries(catalog);
}

void bs_edit_end(struct bs_catalog *catalog)
{
	if (!--catalog->edits)
		bs_query_end(catalog);
}

void bs_catalog_mark_detached(struct bs_catalog *catalog)
{
	bs_edit_begin(catalog);
	catalog->detached = true;
	bs_edit_end(catalog);
}

void bs_query_event(struct bs_catalog *catalog, struct bs_event event)
{
	lockdep_assert_held(&catalog->query_lock);
	event.catalog = catalog;
	catalog->event(&event);
}

void bs_catalog_event(struct bs_catalog *catalog, struct bs_event event)
{
	bs_edit_begin(catalog);
	bs_query_event(catalog, event);
	bs_edit_end(catalog);
}

void bs_blob_event(struct bs_blob *blob, enum blobstore_event kind)
{
	bs_catalog_event(blob->catalog, (struct bs_event){ .kind = kind, .blob = blob });
}
