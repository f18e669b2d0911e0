// SPDX-License-Identifier: GPL-2.0
/* Keeping the masks on the device in step with those in memory. All under the commit lock. */
#include "store/sums.h"

#define WRITE_UNITS	64U

static void touch(struct bs_space *space, enum bsf_mask mask, u32 index)
{
	if (!__test_and_set_bit(index, space->dirty[mask]))
		space->nr_dirty++;
}

void bs_mask_change(struct bs_store *store, enum bsf_mask mask, u32 bit, bool set)
{
	struct bs_space *space = &store->space;

	lockdep_assert_held(&store->commit_lock);
	if (test_bit_le(bit, space->used[mask]) == set)
		return;
	if (set)
		__set_bit_le(bit, space->used[mask]);
	else
		__clear_bit_le(bit, space->used[mask]);
	/* Spare pages are in no mask, and an old store has no mask of ids. */
	if (bit < bsf_mask_bits(&store->sb, mask) && store->sb.mask[mask].count)
		touch(space, mask, bsf_mask_index(bit));
}

u32 bs_space_cost(const struct bs_store *store, u32 clusters, u32 pages)
{
	return min(clusters, bsf_mask_units(&store->sb, BSF_MASK_CLUSTERS)) +
	       min(pages, bsf_mask_units(&store->sb, BSF_MASK_PAGES));
}

void bs_space_stage(struct bs_store *store)
{
	struct bs_space *space = &store->space;
	const struct bsf_super *sb = &store->sb;
	unsigned long index;

	for (enum bsf_mask mask = 0; mask < BSF_MASKS && space->nr_dirty; mask++) {
		for_each_set_bit(index, space->dirty[mask], bsf_mask_units(sb, mask)) {
			__clear_bit(index, space->dirty[mask]);
			space->nr_dirty--;
			bsf_mask_encode(sb, mask, space->used[mask], index, store->scratch);
			bs_txn_put(store, bsf_mask_unit(sb, mask, index), store->scratch);
		}
	}
}

int bs_space_write_mask(struct bs_store *store, const struct bsf_super *sb, enum bsf_mask mask,
			const void *bits, u32 first)
{
	u32 end = sb->mask[mask].count ? bsf_mask_units(sb, mask) : 0;
	void *units = bsf_alloc_units(WRITE_UNITS);
	int err = units ? 0 : -ENOMEM;

	for (; first < end && !err; first += WRITE_UNITS) {
		u32 count = min(end - first, WRITE_UNITS);

		for (u32 i = 0; i < count; i++)
			bsf_mask_encode(sb, mask, bits, first + i, units + i * BSF_UNIT);
		err = bs_store_io(store, REQ_OP_WRITE | REQ_META, bsf_mask_unit(sb, mask, first),
				  count, units);
	}
	bsf_free(units);
	return err;
}

struct cluster_maps {
	void *used, *freed, *busy;
	unsigned long *dirty;
};

/* Leaves the old bitmaps in @maps. */
static void adopt(struct bs_store *store, const struct bsf_super *grown, struct cluster_maps *maps)
{
	size_t bytes = bsf_ceil(store->sb.nr_clusters, 8);
	struct bs_space *space = &store->space;

	memcpy(maps->freed, space->freed, bytes);
	swap(maps->freed, space->freed);
	swap(maps->used, space->used[BSF_MASK_CLUSTERS]);
	swap(maps->dirty, space->dirty[BSF_MASK_CLUSTERS]);

	spin_lock_irq(&space->lock);
	memcpy(maps->busy, space->busy, bytes);
	swap(maps->busy, space->busy);
	spin_unlock_irq(&space->lock);

	store->sb.size = grown->size;
	store->sb.mask[BSF_MASK_CLUSTERS] = grown->mask[BSF_MASK_CLUSTERS];
	store->sb.nr_clusters = grown->nr_clusters;
}

/*
 * The mask's new units mean nothing until the superblock's patch commits, so
 * they go straight home. The new clusters are handed out only after that.
 */
int bs_space_grow(struct bs_store *store, const struct bsf_super *grown)
{
	u32 old_units = bsf_mask_units(&store->sb, BSF_MASK_CLUSTERS);
	u32 old_clusters = store->sb.nr_clusters;
	struct bs_space *space = &store->space;
	struct cluster_maps maps = {
		.used = bsf_bits_alloc(grown->nr_clusters),
		.freed = bsf_bits_alloc(grown->nr_clusters),
		.busy = bsf_bits_alloc(grown->nr_clusters),
		.dirty = bsf_bits_alloc(bsf_mask_units(grown, BSF_MASK_CLUSTERS) + 1),
	};
	int table = bs_table_shortfall(store, grown), err = table < 0 ? table : -ENOMEM;

	if (table < 0 || !maps.used || !maps.freed || !maps.busy || !maps.dirty)
		goto out;
	memcpy(maps.used, space->used[BSF_MASK_CLUSTERS], bsf_ceil(old_clusters, 8));
	err = bs_txn_commit(store) ?:
	      bs_txn_reserve(store, table ? 5 + BSF_SUMS_COPIES + bsf_mask_index(table) : 3) ?:
	      bs_space_write_mask(store, grown, BSF_MASK_CLUSTERS, maps.used, old_units);
	if (err)
		goto out;

	adopt(store, grown, &maps);
	bs_table_extend(store, (struct bsf_run){ old_clusters, table });
	touch(space, BSF_MASK_CLUSTERS, 0);
	touch(space, BSF_MASK_CLUSTERS, old_units - 1);
	bs_txn_put_super(store);
	err = bs_txn_commit(store);

	spin_lock_irq(&space->lock);
	space->nr_clusters = grown->nr_clusters;
	space->free_clusters += grown->nr_clusters - old_clusters - table;
	spin_unlock_irq(&space->lock);
	bs_space_set_marks(store);
out:
	bsf_free(maps.used);
	bsf_free(maps.freed);
	bsf_free(maps.busy);
	bsf_free(maps.dirty);
	return err;
}
