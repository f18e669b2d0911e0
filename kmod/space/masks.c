// SPDX-License-Identifier: GPL-2.0
/* Keeping the masks on the device in step with those in memory. All under the commit lock. */
#include "space/internal.h"

#define WRITE_UNITS	64U

void bs_mask_touch(struct bs_space *space, enum bsf_mask mask, u32 index)
{
	if (!__test_and_set_bit(index, space->dirty[mask]))
		space->nr_dirty++;
}

void bs_mask_change(struct bs_space *space, enum bsf_mask mask, u32 bit, bool set)
{
	lockdep_assert_held(&space->journal->commit_lock);
	if (test_bit_le(bit, space->used[mask]) == set)
		return;
	if (set)
		__set_bit_le(bit, space->used[mask]);
	else
		__clear_bit_le(bit, space->used[mask]);
	/* Spare pages are in no mask, and an old store has no mask of ids. */
	if (bit < bsf_mask_bits(&space->dev->sb, mask) && space->dev->sb.mask[mask].count)
		bs_mask_touch(space, mask, bsf_mask_index(bit));
}

static struct bs_space *space_of(struct bs_journal_client *client)
{
	return container_of(client, struct bs_space, client);
}

static void space_stage(struct bs_journal_client *client)
{
	struct bs_space *space = space_of(client);
	const struct bsf_super *sb = &space->dev->sb;
	unsigned long index;

	for (enum bsf_mask mask = 0; mask < BSF_MASKS && space->nr_dirty; mask++) {
		for_each_set_bit(index, space->dirty[mask], bsf_mask_units(sb, mask)) {
			__clear_bit(index, space->dirty[mask]);
			space->nr_dirty--;
			bsf_mask_encode(sb, mask, space->used[mask], index,
					space->journal->scratch);
			bs_txn_put(space->journal, bsf_mask_unit(sb, mask, index),
				   space->journal->scratch);
		}
	}
	/* The release waits for the commit lock, and so for the end of this commit. */
	if (space->first_freed != U32_MAX && bs_device_is_writable(space->dev))
		queue_work(space->journal->wq, &space->release_work);
}

static u32 space_owed(struct bs_journal_client *client)
{
	return space_of(client)->nr_dirty;
}

static void space_fill_super(struct bs_journal_client *client, struct bsf_super *sb)
{
	sb->margins_clean = READ_ONCE(space_of(client)->margins.clean);
}

const struct bs_journal_ops bs_space_journal_ops = {
	.stage = space_stage,
	.owed = space_owed,
	.fill_super = space_fill_super,
};

int bs_space_write_mask(struct bs_space *space, const struct bsf_super *sb, enum bsf_mask mask,
			const void *bits, u32 first)
{
	u32 end = bsf_mask_units(sb, mask);
	void *units = bsf_alloc_units(WRITE_UNITS);
	int err = units ? 0 : -ENOMEM;

	for (; first < end && !err; first += WRITE_UNITS) {
		u32 count = min(end - first, WRITE_UNITS);

		for (u32 i = 0; i < count; i++)
			bsf_mask_encode(sb, mask, bits, first + i, units + i * BSF_UNIT);
		err = bs_device_io(space->dev, REQ_OP_WRITE | REQ_META,
				   bsf_mask_unit(sb, mask, first), count, units);
	}
	bsf_free(units);
	return err;
}
