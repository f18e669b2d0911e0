// SPDX-License-Identifier: GPL-2.0
/* Keeping the masks on the device in step with those in memory. All under the commit lock. */
#include "io/sums.h"

#define WRITE_UNITS	64U

void bs_mask_touch(struct bs_space *space, enum bsf_mask mask, u32 index)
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
		bs_mask_touch(space, mask, bsf_mask_index(bit));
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
	u32 end = bsf_mask_units(sb, mask);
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
