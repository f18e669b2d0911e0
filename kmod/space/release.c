// SPDX-License-Identifier: GPL-2.0
/*
 * Freed clusters on their way back to the allocator. One is reused only after
 * its release has committed and the I/O that may have looked it up has drained.
 */
#include <linux/sched/mm.h>

#include "io/sums.h"

#define BATCH_RUNS	64
#define BATCH_BYTES	(16ULL << 30)

/* Whoever held the commit lock has committed, or else the store is not writable. */
static unsigned int collect(struct bs_store *store, u32 *cursor, struct bsf_run *runs)
{
	u32 budget = max_t(u32, div_u64(BATCH_BYTES, store->sb.cluster_size), 1);
	struct bs_space *space = &store->space;
	unsigned int count = 0;
	u32 end;

	mutex_lock(&store->commit_lock);
	end = store->sb.nr_clusters;
	if (!*cursor) {
		*cursor = space->first_freed;
		space->first_freed = U32_MAX;
	}
	/* A memory image may still map these clusters. The commit on waking comes back here. */
	if (READ_ONCE(store->sleep.asleep)) {
		space->first_freed = min(space->first_freed, *cursor);
		budget = 0;
	}
	while (bs_store_is_writable(store) && count < BATCH_RUNS && budget) {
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
	mutex_unlock(&store->commit_lock);
	return count;
}

/*
 * Block maps hide what a cluster held, so to us a discard is only a hint. SPDK
 * takes a free cluster to hold zeros.
 */
static void clear(struct bs_store *store, const struct bsf_run *run)
{
	sector_t sector = bs_cluster_unit(store, run->start) << BS_UNIT_SECTORS_SHIFT;
	sector_t count = bs_cluster_unit(store, run->count) << BS_UNIT_SECTORS_SHIFT;
	struct block_device *bdev = store->dev.bdev;

	/* It may be another host's by now. */
	if (!bs_store_is_writable(store))
		return;
	if (bs_store_is_spdk(store))
		bs_clusters_zero(store, run);
	else if (bdev_max_discard_sectors(bdev) && !READ_ONCE(store->sleep.asleep))
		blkdev_issue_discard(bdev, sector, count, GFP_NOIO);
}

/*
 * One sweep, so that whoever waits for it is not held for as long as others keep
 * freeing. What is freed behind the cursor has its commit queue the next.
 */
void bs_release_work(struct work_struct *work)
{
	struct bs_store *store = container_of(work, struct bs_store, space.release_work);
	unsigned int flags = memalloc_noio_save();
	struct bsf_run runs[BATCH_RUNS];
	unsigned int count;
	u32 cursor = 0;

	while ((count = collect(store, &cursor, runs))) {
		bs_store_drain(store);
		for (unsigned int i = 0; i < count; i++) {
			/* Or else replay would write old blocks over the next owner's. */
			bs_deferred_settle(store, &runs[i]);
			clear(store, &runs[i]);
			bs_clusters_released(store, &runs[i]);
			cond_resched();
		}
	}
	memalloc_noio_restore(flags);
}
