// SPDX-License-Identifier: GPL-2.0
/* What must fit the journal at once, and the limits on blobs that follow from it. */
#include "volume/internal.h"

/* A merge stages two slots and two roots at once. */
void bs_pool_set_limits(struct bs_pool *pool)
{
	pool->max_chain = bs_journal_longest_root(&pool->journal);
	/* Half of a chain is for the table. */
	WRITE_ONCE(pool->maps.max_pages, pool->max_chain / 2 * BS_PAGE_SLOTS);
}

u32 bs_pool_journal_slack(struct bs_pool *pool)
{
	struct bs_reservation merge = bs_reservation(&pool->journal);
	u32 longest = BS_LEAST_ROOT_PAGES;
	struct bs_blob *blob;
	unsigned long page;

	xa_for_each(&pool->blobs, page, blob)
		longest = max3(longest, blob->nr_chain,
			       bs_layer_nr_pages(blob->layer) / BS_PAGE_SLOTS * 2);
	for (unsigned int side = 0; side < 2; side++) {
		bs_reservation_add(&merge, BS_ITEM_MAP_PAGE, 1);
		bs_reservation_add(&merge, BS_ITEM_ROOT_PAGE, longest + 2);
	}
	return bs_reservation_slack(&merge);
}

int bs_check_free_clusters(struct bs_pool *pool, u64 needed, struct bs_report *report)
{
	u64 free;

	if (bs_space_sync(&pool->space))
		return bs_device_check_writable(&pool->dev, report) ?: -EIO;
	free = bs_space_free_clusters(&pool->space);
	if (needed <= free)
		return 0;
	return bs_fail(report, -ENOSPC,
		       "store %s has %llu free data clusters, and this needs %llu; delete or trim blobs, or grow it",
		       pool->name, free, needed);
}
