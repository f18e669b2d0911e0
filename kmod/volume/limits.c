// SPDX-License-Identifier: GPL-2.0
/* What must fit the journal at once, and the limits on blobs that follow from it. */
#include "volume/internal.h"

#define LEAST_CHAIN	4U

u32 bs_slot_cost(struct bs_space *space)
{
	u32 pages = 1 + space->dev->sb.slot_chunks;

	return pages + bs_space_cost(space, BS_STEP_CLUSTERS, pages);
}

u32 bs_root_cost(struct bs_space *space, u32 pages)
{
	return pages + bs_space_cost(space, 0, pages) + 1;
}

/* A merge stages two slots and two roots at once. */
void bs_pool_set_limits(struct bs_pool *pool)
{
	u32 half = bs_txn_capacity(&pool->journal) / 2;
	u32 room = half - min(half, bs_slot_cost(&pool->space) + 3);

	pool->max_chain = max(room - bs_space_cost(&pool->space, 0, room / 2), LEAST_CHAIN);
	/* Half of a chain is for the table. */
	WRITE_ONCE(pool->max_slots, pool->max_chain / 2 * BS_PAGE_SLOTS);
}

u32 bs_pool_journal_slack(struct bs_pool *pool)
{
	u32 capacity = bs_txn_capacity(&pool->journal), longest = LEAST_CHAIN;
	struct bs_blob *blob;
	unsigned long page;

	xa_for_each(&pool->blobs, page, blob)
		longest = max3(longest, blob->nr_chain,
			       READ_ONCE(blob->layer->nr_slots) / BS_PAGE_SLOTS * 2);
	return capacity - min(capacity,
			      2 * (bs_slot_cost(&pool->space) +
				   bs_root_cost(&pool->space, longest + 2)));
}
