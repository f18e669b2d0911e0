// SPDX-License-Identifier: GPL-2.0
/*
 * Freed space on its way back to the allocator. It is reused only after its
 * release has committed and the I/O that may have looked it up has drained.
 */
#include <linux/sched/mm.h>

#include "space/internal.h"

#define BATCH_RUNS	64
#define BATCH_BYTES	(16ULL << 30)

/*
 * Takes the next runs out of space->freed. Their release has committed: whoever freed them
 * held the commit lock until it had, or else the store is no longer writable.
 */
static unsigned int collect_freed_runs(struct bs_space *space, u32 *cursor, struct bsf_run *runs)
{
	u32 budget = max_t(u32, div_u64(BATCH_BYTES, space->dev->sb.cluster_size), 1);
	unsigned int count = 0;
	u32 end;

	mutex_lock(&space->journal->commit_lock);
	end = space->dev->sb.nr_clusters;
	if (!*cursor) {
		*cursor = space->first_freed;
		space->first_freed = U32_MAX;
	}
	/* A memory image may still map these clusters. The commit on waking comes back here. */
	if (READ_ONCE(space->dev->sleep.asleep)) {
		space->first_freed = min(space->first_freed, *cursor);
		budget = 0;
	}
	while (bs_device_is_writable(space->dev) && count < BATCH_RUNS && budget) {
		u32 at = find_next_bit_le(space->freed, end, *cursor);

		if (at >= end)
			break;
		runs[count].start = at;
		for (; at < end && budget && __test_and_clear_bit_le(at, space->freed); at++)
			budget--;
		runs[count].count = at - runs[count].start;
		*cursor = at;
		count++;
	}
	mutex_unlock(&space->journal->commit_lock);
	return count;
}

/*
 * Block bitmaps hide what a cluster held, so a discard is only a hint, unless the
 * layout takes a free cluster to hold zeros.
 */
static void clear_clusters(struct bs_device *dev, const struct bsf_run *run)
{
	/* It may be another host's by now. */
	if (!bs_device_is_writable(dev))
		return;
	if (bs_layout(dev)->free_clusters_hold_zeros)
		bs_clusters_zero(dev, run);
	else if (!READ_ONCE(dev->sleep.asleep))
		bs_clusters_discard(dev, run);
}

static void release_emptied(struct bs_space *space, struct bsf_run *run)
{
	if (run->count) {
		clear_clusters(space->dev, run);
		bs_clusters_released(space, run);
	}
	run->count = 0;
}

/* Only clusters that are left empty are discarded, and those that are adjacent at once. */
static void release_page_of_runs(struct bs_space *space, const struct bs_freed_page *page)
{
	struct bsf_run emptied = {};

	for (const struct bs_freed *run = page->runs; run < page->runs + page->count; run++) {
		struct bsf_run more;

		bs_journal_revoke(space->journal, run->unit, run->count);
		if (!bs_device_is_writable(space->dev))
			break;
		more = bs_blocks_released(space, run->unit, run->count);
		if (!more.count)
			continue;
		if (more.start != emptied.start + emptied.count ||
		    (u64)emptied.count * space->dev->sb.cluster_size >= BATCH_BYTES) {
			release_emptied(space, &emptied);
			emptied.start = more.start;
		}
		emptied.count += more.count;
	}
	release_emptied(space, &emptied);
	wake_up_all(&space->released);
}

/* As for clusters: what is on the list has committed, and a memory image may still map it. */
static void release_blocks(struct bs_space *space)
{
	struct bs_freed_page *page, *next;
	LIST_HEAD(pages);

	mutex_lock(&space->journal->commit_lock);
	if (!READ_ONCE(space->dev->sleep.asleep) && bs_device_is_writable(space->dev))
		list_splice_init(&space->blocks.freed, &pages);
	mutex_unlock(&space->journal->commit_lock);
	if (list_empty(&pages))
		return;
	bs_device_drain(space->dev);
	list_for_each_entry_safe(page, next, &pages, node) {
		release_page_of_runs(space, page);
		kfree(page);
		cond_resched();
	}
}

/*
 * It sweeps the store once, so that waiting for it ends even while others keep freeing.
 * A cluster that is freed behind the cursor is left to the next sweep, which its commit queues.
 */
void bs_release_work(struct work_struct *work)
{
	struct bs_space *space = container_of(work, struct bs_space, release_work);
	unsigned int flags = memalloc_noio_save();
	struct bsf_run runs[BATCH_RUNS];
	unsigned int count;
	u32 cursor = 0;

	lock_map_acquire(&space->release_map);
	if (space->dev->owns_blocks)
		release_blocks(space);
	while ((count = collect_freed_runs(space, &cursor, runs))) {
		bs_device_drain(space->dev);
		for (unsigned int i = 0; i < count; i++) {
			/* Or else replay would write old blocks over the next owner's. */
			bs_journal_revoke(space->journal,
					  bs_cluster_unit(space->dev, runs[i].start),
					  bs_clusters_length(space->dev, runs[i].count));
			clear_clusters(space->dev, &runs[i]);
			/* If either failed, a write that is still under way must not get these. */
			if (!bs_device_is_writable(space->dev))
				break;
			bs_clusters_released(space, &runs[i]);
			cond_resched();
		}
	}
	lock_map_release(&space->release_map);
	memalloc_noio_restore(flags);
}

int bs_space_sync(struct bs_space *space)
{
	int err;

	if (!space->dev->writable)
		return 0;
	err = bs_journal_commit(space->journal);
	flush_work(&space->release_work);
	return err;
}

static bool is_releasing(struct bs_space *space)
{
	bool releasing;

	spin_lock_irq(&space->lock);
	releasing = space->releasing || space->blocks.releasing;
	spin_unlock_irq(&space->lock);
	return releasing;
}

bool bs_space_reclaim(struct bs_space *space, bool data)
{
	unsigned int releases = READ_ONCE(space->releases);
	u32 banks = READ_ONCE(space->dev->sb.nr_banks);

	if (bs_journal_commit(space->journal))
		return false;
	if (!data)
		return READ_ONCE(space->dev->sb.nr_banks) != banks;
	if (READ_ONCE(space->dev->sleep.asleep))
		return false;
	lock_map_acquire(&space->release_map);
	lock_map_release(&space->release_map);
	wait_event(space->released,
		   READ_ONCE(space->releases) != releases || !is_releasing(space) ||
		   !bs_device_is_writable(space->dev));
	return is_releasing(space);
}

void bs_space_abort_waits(struct bs_space *space)
{
	wake_up_all(&space->released);
}
