// SPDX-License-Identifier: GPL-2.0
/* Growing a store into the rest of its device. */
#include "store/store.h"

struct cluster_maps {
	void *used, *freed, *busy;
	unsigned long *dirty;
};

/* Leaves the old bitmaps in @maps. */
static void adopt(struct bs_pool *pool, const struct bsf_super *grown, struct cluster_maps *maps)
{
	size_t bytes = bsf_ceil(pool->dev.sb.nr_clusters, 8);
	struct bs_space *space = &pool->space;

	memcpy(maps->freed, space->freed, bytes);
	swap(maps->freed, space->freed);
	swap(maps->used, space->used[BSF_MASK_CLUSTERS]);
	swap(maps->dirty, space->dirty[BSF_MASK_CLUSTERS]);

	spin_lock_irq(&space->lock);
	memcpy(maps->busy, space->busy, bytes);
	swap(maps->busy, space->busy);
	/* The new end of the device may hold anything. */
	WRITE_ONCE(space->margins.clean, false);
	spin_unlock_irq(&space->lock);

	pool->dev.sb.size = grown->size;
	pool->dev.sb.mask[BSF_MASK_CLUSTERS] = grown->mask[BSF_MASK_CLUSTERS];
	pool->dev.sb.nr_clusters = grown->nr_clusters;
}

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

/*
 * The mask's new units mean nothing until the superblock's patch commits, so
 * they go straight home. The new clusters are handed out only after that.
 */
static int grow(struct bs_pool *pool, const struct bsf_super *grown)
{
	u32 old_units = bsf_mask_units(&pool->dev.sb, BSF_MASK_CLUSTERS);
	u32 old_clusters = pool->dev.sb.nr_clusters;
	struct bs_space *space = &pool->space;
	struct cluster_maps maps = {
		.used = bsf_bits_alloc(grown->nr_clusters),
		.freed = bsf_bits_alloc(grown->nr_clusters),
		.busy = bsf_bits_alloc(grown->nr_clusters),
		.dirty = bsf_bits_alloc(bsf_mask_units(grown, BSF_MASK_CLUSTERS) + 1),
	};
	int table = bs_table_shortfall(&pool->sums, grown), err = table < 0 ? table : -ENOMEM;

	if (table < 0 || !maps.used || !maps.freed || !maps.busy || !maps.dirty)
		goto out;
	memcpy(maps.used, space->used[BSF_MASK_CLUSTERS], bsf_ceil(old_clusters, 8));
	err = bs_txn_commit(&pool->journal) ?:
	      reserve_for_growth(&pool->journal, table) ?:
	      bs_space_write_mask(&pool->space, grown, BSF_MASK_CLUSTERS, maps.used, old_units);
	if (err)
		goto out;

	adopt(pool, grown, &maps);
	bs_table_extend(&pool->sums, (struct bsf_run){ old_clusters, table });
	bs_mask_touch(space, BSF_MASK_CLUSTERS, 0);
	bs_mask_touch(space, BSF_MASK_CLUSTERS, old_units - 1);
	bs_txn_put_super(&pool->journal);
	err = bs_txn_commit(&pool->journal);

	spin_lock_irq(&space->lock);
	space->nr_clusters = grown->nr_clusters;
	space->free_clusters += grown->nr_clusters - old_clusters - table;
	bs_margins_place(&pool->space);
	spin_unlock_irq(&space->lock);
	bs_space_set_marks(&pool->space);
out:
	bsf_free(maps.used);
	bsf_free(maps.freed);
	bsf_free(maps.busy);
	bsf_free(maps.dirty);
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
		err = grow(pool, grown);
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
