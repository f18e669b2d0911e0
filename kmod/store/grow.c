// SPDX-License-Identifier: GPL-2.0
/* Growing a store into the rest of its device. */
#include "store/store.h"

static int reserve_for_growth(struct bs_journal *journal, u32 table_clusters)
{
	struct bs_reservation room = bs_reservation(journal);

	bs_reservation_add(&room, BS_ITEM_SUPERBLOCK, 1);
	bs_reservation_add(&room, BS_ITEM_GROWTH, 1);
	if (table_clusters) {
		bs_reservation_add(&room, BS_ITEM_PAGE, BSF_SUMS_COPIES);
		bs_reservation_add(&room, BS_ITEM_GROWN_RUN, 1);
		bs_reservation_add(&room, BS_ITEM_RUN_CLUSTER, table_clusters);
	}
	return bs_reservation_take(&room);
}

/* The new clusters are handed out only after the superblock that has them has committed. */
static int commit_growth(struct bs_pool *pool, const struct bsf_super *grown)
{
	int table_clusters = bs_table_shortfall(&pool->sums, grown);
	u32 first_new = pool->dev.sb.nr_clusters;
	struct bs_growth growth;
	int err;

	if (table_clusters < 0)
		return table_clusters;
	err = bs_txn_commit(&pool->journal);
	if (err)
		return err;
	err = reserve_for_growth(&pool->journal, table_clusters);
	if (err)
		return err;

	err = bs_growth_prepare(&growth, &pool->space, grown);
	if (!err) {
		bs_growth_stage(&growth);
		bs_table_extend(&pool->sums, (struct bsf_run){ first_new, table_clusters });
		bs_txn_put_super(&pool->journal);
		err = bs_txn_commit(&pool->journal);
		bs_growth_publish(&growth, table_clusters);
	}
	bs_growth_end(&growth);
	return err;
}

int bs_store_grow(struct bs_pool *pool, u32 slack, struct bs_report *report)
{
	u64 size = bdev_nr_bytes(pool->dev.bdev);
	struct bsf_super *grown;
	int err = 0;

	grown = kmalloc(sizeof(*grown), GFP_KERNEL);
	if (!grown)
		return -ENOMEM;
	bs_txn_begin(&pool->journal);
	*grown = pool->dev.sb;
	bsf_super_grow(grown, size);
	if (div_u64(size, grown->cluster_size) > grown->nr_clusters)
		bs_note(report,
			"the store has reached its ceiling of %llu bytes; the rest of %s stays unused",
			(u64)grown->max_clusters * grown->cluster_size, pool->dev.path);
	if (bs_journal_growth_cost(&pool->journal, grown) > slack)
		err = -EFBIG;
	else if (grown->nr_clusters > pool->dev.sb.nr_clusters)
		err = commit_growth(pool, grown);
	bs_txn_end(&pool->journal);
	kfree(grown);
	if (err == -EFBIG)
		return bs_fail(report, err,
			       "the journal on %s is too small for a store of that size; enlarge the device by less",
			       pool->dev.path);
	if (err == -EMLINK)
		return bs_fail(report, err, "the checksum table on %s has been extended too often",
			       pool->dev.path);
	if (err && err != -ENOMEM)
		return bs_device_check_writable(&pool->dev, report) ?:
		       bs_fail(report, err, "cannot write to %s: error %d", pool->dev.path, -err);
	return err;
}
