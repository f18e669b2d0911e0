// SPDX-License-Identifier: GPL-2.0
/* Whole clusters in a layout that owns blocks, for a store that is to become SPDK's. */
#include "space/internal.h"

static u32 busy_blocks(struct bs_space *space, u32 cluster)
{
	u64 unit = bs_cluster_unit(space->dev, cluster), end = unit + space->dev->cluster_blocks;
	u32 count = 0;

	while ((unit = bsf_blocks_next(space->blocks.busy, unit, end, true)) < end) {
		u64 stop = bsf_blocks_next(space->blocks.busy, unit, end, false);

		count += stop - unit;
		unit = stop;
	}
	return count;
}

u32 bs_cluster_busy_blocks(struct bs_space *space, u32 cluster)
{
	u32 count;

	spin_lock_irq(&space->lock);
	bs_grants_recall(space);
	count = busy_blocks(space, cluster);
	spin_unlock_irq(&space->lock);
	return count;
}

bool bs_cluster_take_gaps(struct bs_space *space, u32 cluster, u32 owned, unsigned long *taken)
{
	u64 first = bs_cluster_unit(space->dev, cluster), end = first + space->dev->cluster_blocks;
	u64 unit = first;
	bool alone;

	spin_lock_irq(&space->lock);
	bs_grants_recall(space);
	alone = busy_blocks(space, cluster) == owned;
	while (alone && (unit = bsf_blocks_next(space->blocks.busy, unit, end, false)) < end) {
		/* The cluster is open already, so this needs no memory. */
		int count = bs_blocks_take(space, unit, end - unit, false, BS_GFP_TRY);

		bitmap_set(taken, unit - first, count);
		unit += max(count, 1);
	}
	bs_check_low_marks(space);
	spin_unlock_irq(&space->lock);
	return alone;
}

u32 bs_cluster_take_empty(struct bs_space *space, u32 previous)
{
	int taken = -ENOMEM;
	u32 cluster;

	for (unsigned int attempt = 0; taken == -ENOMEM; attempt++) {
		gfp_t gfp = bs_patient_gfp(attempt, false);

		spin_lock_irq(&space->lock);
		bs_grants_recall(space);
		cluster = space->free_clusters ? bs_choose_cluster(space, previous) : 0;
		taken = cluster ? bs_blocks_take(space, bs_cluster_unit(space->dev, cluster),
						 space->dev->cluster_blocks, true, gfp) : 0;
		bs_check_low_marks(space);
		spin_unlock_irq(&space->lock);
	}
	return cluster;
}

void bs_clearing_advance(struct bs_space *space, enum bs_clearing from)
{
	spin_lock_irq(&space->lock);
	if (space->blocks.clearing == from)
		WRITE_ONCE(space->blocks.clearing, from + 1);
	spin_unlock_irq(&space->lock);
}
