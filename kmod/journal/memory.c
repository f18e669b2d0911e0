// SPDX-License-Identifier: GPL-2.0
/*
 * Memory that writeback waits for, and giving memory back.
 *
 * Reclaim may be waiting for the very write that needs the memory. What a
 * checkpoint frees again may then be borrowed from the kernel's emergency
 * reserve, and borrowing asks for that checkpoint. What stays never is: not even
 * when the task is reclaiming, and would be given the reserve without asking.
 */
#include <linux/sched/mm.h>

#include "io/sums.h"

/* Fewer blocks than this are not worth a checkpoint to the shrinker. */
#define LEAST_HELD	256U

gfp_t bs_patient_gfp(unsigned int attempt, bool can_block)
{
	gfp_t gfp = can_block ? BS_GFP_TRY | GFP_NOIO | __GFP_NORETRY : BS_GFP_TRY;

	if (attempt > 1)
		memalloc_retry_wait(GFP_NOIO);
	return attempt ? gfp | __GFP_HIGH : gfp;
}

gfp_t bs_loan_gfp(struct bs_store *store, unsigned int attempt, bool can_block)
{
	if (!attempt)
		return bs_patient_gfp(0, can_block);
	if (bs_store_is_writable(store))
		queue_work(store->wq, &store->memory.repay_work);
	return (bs_patient_gfp(attempt, can_block) & ~__GFP_NOMEMALLOC) | __GFP_MEMALLOC;
}

static void empty_journal(struct bs_store *store)
{
	/* Hibernation reclaims a great deal, and could not undo a checkpoint on waking. */
	if (READ_ONCE(store->sleep.asleep))
		return;
	bs_txn_begin(store);
	bs_txn_empty(store);
	bs_txn_end(store);
}

static void repay(struct work_struct *work)
{
	struct bs_store *store = container_of(work, struct bs_store, memory.repay_work);

	empty_journal(store);
	bs_sums_evict(store, U32_MAX);
}

static void checkpoint(struct work_struct *work)
{
	empty_journal(container_of(work, struct bs_store, memory.checkpoint_work));
}

static struct bs_store *store_of_journal(struct shrinker *shrinker)
{
	return container_of(bs_shrinker_of(shrinker), struct bs_store, memory.journal);
}

static unsigned long count_journal(struct shrinker *shrinker, struct shrink_control *control)
{
	struct bs_store *store = store_of_journal(shrinker);
	/* An estimate will do, and reclaim must not wait for the commit lock. */
	u32 held = data_race(store->journal.nr_images + store->journal.nr_logged);

	return held >= LEAST_HELD && bs_store_is_writable(store) ? held : 0;
}

/* Reclaim cannot wait for the checkpoint, so nothing is freed yet. */
static unsigned long scan_journal(struct shrinker *shrinker, struct shrink_control *control)
{
	struct bs_store *store = store_of_journal(shrinker);

	queue_work(store->wq, &store->memory.checkpoint_work);
	return 0;
}

static struct bs_store *store_of_sums(struct shrinker *shrinker)
{
	return container_of(bs_shrinker_of(shrinker), struct bs_store, memory.sums);
}

static unsigned long count_sums(struct shrinker *shrinker, struct shrink_control *control)
{
	/* An estimate will do. */
	return data_race(store_of_sums(shrinker)->sums.nr_idle);
}

static unsigned long scan_sums(struct shrinker *shrinker, struct shrink_control *control)
{
	return bs_sums_evict(store_of_sums(shrinker), control->nr_to_scan);
}

int bs_memory_init(struct bs_store *store)
{
	struct bs_memory *memory = &store->memory;

	INIT_WORK(&memory->repay_work, repay);
	INIT_WORK(&memory->checkpoint_work, checkpoint);
	return bs_shrinker_start(&memory->journal, "journal", count_journal, scan_journal) ?:
	       bs_shrinker_start(&memory->sums, "checksums", count_sums, scan_sums);
}

void bs_memory_stop(struct bs_store *store)
{
	bs_shrinker_stop(&store->memory.journal);
	bs_shrinker_stop(&store->memory.sums);
}
