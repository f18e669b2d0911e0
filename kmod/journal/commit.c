// SPDX-License-Identifier: GPL-2.0
/*
 * When the journal commits and checkpoints without a command or a flush: after a
 * while, when memory is short, and before the host sleeps.
 */
#include "journal/internal.h"

/* Fewer blocks than this are not worth a checkpoint to the shrinker. */
#define LEAST_HELD	256U
/* After this long without another, a hashed commit is confirmed. */
#define CONFIRM_MS	1000U

unsigned int bs_commit_interval_ms = 5000;

int bs_journal_commit(struct bs_journal *journal)
{
	bs_txn_begin(journal);
	bs_journal_call(journal, capture);
	if (!bs_txn_commit(journal))
		bs_txn_confirm(journal);
	return bs_txn_end(journal);
}

static void timed_commit_work(struct work_struct *work)
{
	bs_journal_commit(container_of(to_delayed_work(work), struct bs_journal, commit_work));
}

void bs_journal_commit_later(struct bs_journal *journal)
{
	queue_delayed_work(journal->wq, &journal->commit_work,
			   msecs_to_jiffies(READ_ONCE(bs_commit_interval_ms)));
}

void bs_journal_commit_soon(struct bs_journal *journal)
{
	mod_delayed_work(journal->wq, &journal->commit_work, 0);
}

static void confirm_work(struct work_struct *work)
{
	struct bs_journal *journal = container_of(to_delayed_work(work), struct bs_journal,
						  confirm_work);

	bs_txn_begin(journal);
	bs_txn_confirm(journal);
	bs_txn_end(journal);
}

void bs_journal_confirm_later(struct bs_journal *journal)
{
	mod_delayed_work(journal->wq, &journal->confirm_work, msecs_to_jiffies(CONFIRM_MS));
}

void bs_journal_write_back(struct bs_journal *journal)
{
	if (!bs_device_is_writable(journal->dev))
		return;
	bs_txn_begin(journal);
	bs_journal_call(journal, capture);
	/* Overwrites leave the journal empty, and may be in the cache of a device beneath. */
	if (!bs_txn_empty(journal))
		bs_device_flush_or_fail(journal->dev);
	bs_txn_end(journal);
}

static void empty_journal(struct bs_journal *journal)
{
	bs_txn_begin(journal);
	bs_txn_empty(journal);
	bs_txn_end(journal);
}

void bs_journal_revoke(struct bs_journal *journal, u64 unit, u64 count)
{
	struct bs_journal_client *client;

	list_for_each_entry(client, &journal->clients, node)
		if (client->ops->has_logged && client->ops->has_logged(client, unit, count))
			empty_journal(journal);
}

/*
 * Reclaim may be waiting for the very write that needs the memory. What a checkpoint
 * frees again may then be borrowed from the kernel's emergency reserve, and borrowing
 * asks for that checkpoint.
 */
gfp_t bs_loan_gfp(struct bs_journal *journal, unsigned int attempt, bool can_block)
{
	if (!attempt)
		return bs_patient_gfp(0, can_block);
	if (bs_device_is_writable(journal->dev))
		queue_work(journal->wq, &journal->repay_work);
	return (bs_patient_gfp(attempt, can_block) & ~__GFP_NOMEMALLOC) | __GFP_MEMALLOC;
}

static void checkpoint_for_memory(struct bs_journal *journal)
{
	/* Hibernation reclaims a great deal, and could not undo a checkpoint on waking. */
	if (!READ_ONCE(journal->dev->sleep.asleep))
		empty_journal(journal);
}

static void repay_work(struct work_struct *work)
{
	struct bs_journal *journal = container_of(work, struct bs_journal, repay_work);

	checkpoint_for_memory(journal);
	bs_journal_call(journal, shed_memory);
}

static void checkpoint_work(struct work_struct *work)
{
	checkpoint_for_memory(container_of(work, struct bs_journal, checkpoint_work));
}

static struct bs_journal *journal_of(struct shrinker *shrinker)
{
	return container_of(bs_shrinker_of(shrinker), struct bs_journal, shrinker);
}

static unsigned long count_held_blocks(struct shrinker *shrinker, struct shrink_control *control)
{
	struct bs_journal *journal = journal_of(shrinker);
	/* An estimate will do, and reclaim must not wait for the commit lock. */
	u32 held = data_race(journal->nr_images + journal->nr_logged);

	return held >= LEAST_HELD && bs_device_is_writable(journal->dev) ? held : 0;
}

/* Reclaim cannot wait for the checkpoint, so nothing is freed yet. */
static unsigned long scan_held_blocks(struct shrinker *shrinker, struct shrink_control *control)
{
	struct bs_journal *journal = journal_of(shrinker);

	queue_work(journal->wq, &journal->checkpoint_work);
	return 0;
}

int bs_journal_init_workers(struct bs_journal *journal)
{
	init_llist_head(&journal->flushes.waiting);
	INIT_WORK(&journal->flushes.work, bs_journal_serve_flushes);
	INIT_DELAYED_WORK(&journal->commit_work, timed_commit_work);
	INIT_DELAYED_WORK(&journal->confirm_work, confirm_work);
	INIT_WORK(&journal->repay_work, repay_work);
	INIT_WORK(&journal->checkpoint_work, checkpoint_work);
	journal->wq = alloc_workqueue("blobstore-commit", WQ_UNBOUND | WQ_MEM_RECLAIM | WQ_HIGHPRI,
				      0);
	if (!journal->wq)
		return -ENOMEM;
	return bs_shrinker_start(&journal->shrinker, "journal", count_held_blocks,
				 scan_held_blocks);
}

void bs_journal_quiesce(struct bs_journal *journal)
{
	bs_shrinker_stop(&journal->shrinker);
	cancel_delayed_work_sync(&journal->commit_work);
	cancel_delayed_work_sync(&journal->confirm_work);
	if (journal->wq)
		drain_workqueue(journal->wq);
}

/*
 * After hibernation the journal and the blocks may be newer than memory knows. So nothing is
 * left to confirm, and no hash from before is used.
 */
bool bs_journal_try_hold(struct bs_journal *journal)
{
	bool held = false;

	cancel_delayed_work(&journal->commit_work);
	if (work_busy(&journal->flushes.work) || work_busy(&journal->commit_work.work) ||
	    work_busy(&journal->repay_work) || work_busy(&journal->checkpoint_work) ||
	    !mutex_trylock(&journal->commit_lock))
		return false;
	if (journal->hashes.sealed && bs_device_is_writable(journal->dev)) {
		mod_delayed_work(journal->wq, &journal->confirm_work, 0);
	} else {
		cancel_delayed_work(&journal->confirm_work);
		held = !work_busy(&journal->confirm_work.work);
	}
	if (held) {
		bs_txn_spoil(journal);
		WRITE_ONCE(journal->dev->sleep.held, true);
	}
	mutex_unlock(&journal->commit_lock);
	return held;
}

void bs_journal_unhold(struct bs_journal *journal)
{
	WRITE_ONCE(journal->dev->sleep.held, false);
	wake_up_all(&journal->dev->sleep.woken);
}
