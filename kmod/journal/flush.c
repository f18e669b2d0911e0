// SPDX-License-Identifier: GPL-2.0
/* When the changes that I/O makes get committed: on a flush, or after a while. */
#include "store/store.h"

unsigned int bs_commit_interval_ms = 5000;

int bs_store_commit(struct bs_store *store)
{
	bs_txn_begin(store);
	store->capture(store);
	return bs_txn_end(store);
}

int bs_store_sync(struct bs_store *store)
{
	int err;

	if (!store->writable)
		return 0;
	err = bs_store_commit(store);
	flush_work(&store->space.release_work);
	return err;
}

bool bs_store_reclaim(struct bs_store *store, bool clusters)
{
	struct bs_space *space = &store->space;

	if (bs_store_commit(store) || !clusters || READ_ONCE(store->sleep.asleep))
		return false;
	wait_event(space->released, READ_ONCE(space->free_clusters) ||
		   !READ_ONCE(space->releasing) || !bs_store_is_writable(store));
	return READ_ONCE(space->releasing);
}

static int make_durable(struct bs_store *store)
{
	bool flushed;
	u64 seq;
	int err;

	/* Writes past the end of a device that has shrunk were lost, even if they completed. */
	bs_store_poll(store);
	bs_txn_begin(store);
	seq = store->journal.seq;
	store->capture(store);
	err = bs_txn_commit(store);
	flushed = store->journal.seq != seq;
	bs_txn_end(store);
	if (err || flushed)
		return err;

	bs_store_flush_or_fail(store);
	return bs_store_is_writable(store) ? 0 : -EIO;
}

/* Those who asked while the last commit ran share the next. */
static void serve_flushes(struct work_struct *work)
{
	struct bs_store *store = container_of(work, struct bs_store, flush_work);
	struct llist_node *waiting = llist_del_all(&store->flushes);
	struct bs_flush *flush, *next;
	int err;

	if (!waiting)
		return;
	err = make_durable(store);
	llist_for_each_entry_safe(flush, next, llist_reverse_order(waiting), node)
		flush->done(flush, err);
}

void bs_store_flush(struct bs_store *store, struct bs_flush *flush)
{
	if (llist_add(&flush->node, &store->flushes))
		queue_work(store->wq, &store->flush_work);
}

static void commit_work(struct work_struct *work)
{
	bs_store_commit(container_of(to_delayed_work(work), struct bs_store, commit_work));
}

void bs_store_commit_later(struct bs_store *store)
{
	queue_delayed_work(store->wq, &store->commit_work,
			   msecs_to_jiffies(READ_ONCE(bs_commit_interval_ms)));
}

void bs_store_commit_soon(struct bs_store *store)
{
	mod_delayed_work(store->wq, &store->commit_work, 0);
}

void bs_flush_init(struct bs_store *store)
{
	init_llist_head(&store->flushes);
	INIT_WORK(&store->flush_work, serve_flushes);
	INIT_DELAYED_WORK(&store->commit_work, commit_work);
}
