// SPDX-License-Identifier: GPL-2.0
/*
 * Guests' flushes. All that arrive during a commit share the next one.
 *
 * That alone shares little among the threads of one guest, since blk-mq gives a queue one flush
 * at a time and holds the others back unseen. So while flushes come in a crowd, one waits until
 * the small first writes have ebbed. Its commit then covers those of the flushes that were held
 * back too, and these find nothing left to do. That wait is the whole store's, and lasts for a
 * few commits after the crowd has gone. A store's only writer never waits.
 */
#include <linux/delay.h>

#include "journal/internal.h"

/* A wait is made of naps of half a flush. One that is shorter than the least is no use. */
#define LEAST_NAP_US	10U
#define LONGEST_NAP_US	500U
#define MOST_NAPS	8U
#define LONGEST_WAIT_US	2000U
/* Commits for which a crowd is remembered. */
#define CROWD_COMMITS	4U

static bool take_unflushed(struct bs_device *dev)
{
	bool unflushed = READ_ONCE(dev->unflushed);

	if (unflushed)
		WRITE_ONCE(dev->unflushed, false);
	/* A write that still finds it set has ended before the coming flush begins. */
	smp_mb();
	return unflushed;
}

/* A moving average, which one stall cannot raise by much. */
static void note_duration(struct bs_flushes *flushes, u64 start)
{
	flushes->ended = ktime_get_ns();
	flushes->us = (7 * flushes->us + min_t(u64, div_u64(flushes->ended - start, NSEC_PER_USEC),
					       2 * LONGEST_WAIT_US)) / 8;
}

/* A commit flushes the device, so a separate flush is needed only if there was none. */
static int commit_or_flush(struct bs_journal *journal)
{
	u64 seq, start;
	bool unflushed;
	int err;

	/* Writes past the end of a device that has shrunk were lost, even if they completed. */
	bs_device_poll(journal->dev);
	bs_txn_begin(journal);
	seq = journal->seq;
	unflushed = take_unflushed(journal->dev);
	bs_journal_call(journal, capture);
	bs_hashes_note_flush(journal);
	start = ktime_get_ns();
	err = bs_txn_commit_captured(journal);
	/*
	 * Under the lock: if this fails the cache may be lost, and a commit or a checkpoint
	 * beside it would take its own preflush as proof that its writes were durable.
	 */
	if (!err && journal->seq == seq && unflushed) {
		bs_device_flush_or_fail(journal->dev);
		err = bs_device_is_writable(journal->dev) ? 0 : -EIO;
	}
	if (unflushed)
		note_duration(&journal->flushes, start);
	bs_txn_end(journal);
	return err;
}

/* Whether a small first write is in flight, or has begun since their count was @begun. */
static bool others_have_written(struct bs_journal *journal, u32 begun)
{
	return atomic_read(&journal->hashes.begun) != begun ||
	       atomic_read(&journal->hashes.writing);
}

static void wait_for_crowd(struct bs_journal *journal, u32 nap)
{
	for (u32 naps = min(MOST_NAPS, LONGEST_WAIT_US / nap); naps; naps--) {
		u32 begun = atomic_read(&journal->hashes.begun);

		usleep_range(nap, nap + nap / 4);
		if (!others_have_written(journal, begun))
			break;
	}
}

void bs_journal_serve_flushes(struct work_struct *work)
{
	struct bs_journal *journal = container_of(work, struct bs_journal, flushes.work);
	struct bs_flushes *flushes = &journal->flushes;
	u32 nap = min(flushes->us / 2, LONGEST_NAP_US), begun;
	struct bs_flush *flush, *next;
	struct llist_node *waiting;
	int err;

	if (llist_empty(&flushes->waiting))
		return;
	/* A crowd writes during a commit, and has the next flush ready when that ends. */
	if (flushes->overlapped && ktime_get_ns() - flushes->ended < nap * NSEC_PER_USEC)
		flushes->crowded = CROWD_COMMITS;
	begun = atomic_read(&journal->hashes.begun);
	if (flushes->crowded && READ_ONCE(journal->dev->unflushed) && nap >= LEAST_NAP_US) {
		flushes->crowded--;
		wait_for_crowd(journal, nap);
	}
	waiting = llist_del_all(&flushes->waiting);
	err = commit_or_flush(journal);
	flushes->overlapped = others_have_written(journal, begun);
	llist_for_each_entry_safe(flush, next, llist_reverse_order(waiting), node)
		flush->done(flush, err);
}

void bs_journal_flush(struct bs_journal *journal, struct bs_flush *flush)
{
	if (llist_add(&flush->node, &journal->flushes.waiting))
		queue_work(journal->wq, &journal->flushes.work);
}
