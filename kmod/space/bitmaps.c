// SPDX-License-Identifier: GPL-2.0
/*
 * The allocation bitmaps: keeping those on the device in step with those in memory, and
 * lengthening the one of clusters when the store grows. All under the commit lock.
 */
#include "space/internal.h"

#define WRITE_UNITS	64U

/* Has the next commit patch that unit of a bitmap. */
static void dirty_bitmap_unit(struct bs_space *space, enum bsf_mask mask, u32 index)
{
	if (!__test_and_set_bit(index, space->dirty[mask]))
		space->nr_dirty++;
}

/* The banks' units follow those of the pages, and hold the ids too. */
static u32 first_bank_index(const struct bsf_super *sb)
{
	return bsf_mask_units(sb, BSF_MASK_PAGES);
}

void bs_bitmap_change(struct bs_space *space, enum bsf_mask mask, u32 bit, bool set)
{
	const struct bsf_super *sb = &space->dev->sb;

	lockdep_assert_held(&space->journal->commit_lock);
	if (test_bit_le(bit, space->used[mask]) == set)
		return;
	if (set)
		__set_bit_le(bit, space->used[mask]);
	else
		__clear_bit_le(bit, space->used[mask]);
	/* Overflow pages are in no bitmap on disk, and an old store has none of ids. */
	if (bit < bsf_mask_bits(sb, mask) && sb->mask[mask].count)
		dirty_bitmap_unit(space, mask, bsf_mask_index(bit));
	else if (sb->nr_banks && mask != BSF_MASK_CLUSTERS && bit >= bsf_bank_page(sb, 0))
		dirty_bitmap_unit(space, BSF_MASK_PAGES, first_bank_index(sb) +
				  (bit - bsf_bank_page(sb, 0)) / BSF_BANK_PAGES);
}

/* Encodes it in the journal's scratch buffer, and returns where it belongs. */
static u64 encode_bitmap_unit(struct bs_space *space, enum bsf_mask mask, u32 index)
{
	const struct bsf_super *sb = &space->dev->sb;
	u32 units;

	if (mask != BSF_MASK_PAGES || index < first_bank_index(sb)) {
		bsf_mask_encode(sb, mask, space->used[mask], index, space->journal->scratch);
		return bsf_mask_unit(sb, mask, index);
	}
	index -= first_bank_index(sb);
	bsf_bank_mask_encode(sb, index, space->used, space->journal->scratch);
	return bsf_bank_unit(sb, index, &units);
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
		u32 units = bsf_mask_units(sb, mask) + (mask == BSF_MASK_PAGES ? sb->nr_banks : 0);

		for_each_set_bit(index, space->dirty[mask], units) {
			__clear_bit(index, space->dirty[mask]);
			space->nr_dirty--;
			bs_txn_put(space->journal, encode_bitmap_unit(space, mask, index),
				   space->journal->scratch);
		}
	}
	/* The release waits for the commit lock, and so for the end of this commit. */
	if ((space->first_freed != U32_MAX || !list_empty(&space->blocks.freed)) &&
	    bs_device_is_writable(space->dev))
		queue_work(space->journal->wq, &space->release_work);
}

static void space_capture(struct bs_journal_client *client)
{
	struct bs_space *space = space_of(client);

	/* The superblock decides: it changes first when the store goes to SPDK. */
	if (!space->dev->sb.by_block)
		return;
	bs_blocks_sweep(space);
	bs_pages_top_up(space, 0);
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
	.capture	= space_capture,
	.stage		= space_stage,
	.owed = space_owed,
	.fill_super = space_fill_super,
};

/* Writes the units of a bitmap from @first on straight home, past the journal. */
static int write_bitmap_home(struct bs_space *space, const struct bsf_super *sb, enum bsf_mask mask,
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

int bs_banks_write_bitmaps(struct bs_space *space, u32 first)
{
	const struct bsf_super *sb = &space->dev->sb;
	int err = 0;

	for (u32 bank = first; bank < sb->nr_banks && !err; bank++) {
		u64 unit = encode_bitmap_unit(space, BSF_MASK_PAGES, first_bank_index(sb) + bank);

		err = bs_device_io(space->dev, REQ_OP_WRITE | REQ_META, unit, 1,
				   space->journal->scratch);
	}
	return err;
}

int bs_space_write_bitmaps(struct bs_space *space)
{
	lockdep_assert_held(&space->journal->commit_lock);
	for (enum bsf_mask mask = 0; mask < BSF_MASKS; mask++) {
		int err = write_bitmap_home(space, &space->dev->sb, mask, space->used[mask], 0);

		if (err)
			return err;
	}
	return bs_banks_write_bitmaps(space, 0);
}

/* The new units mean nothing until the superblock's patch commits, so they go straight home. */
int bs_growth_prepare(struct bs_growth *growth, struct bs_space *space,
		      const struct bsf_super *grown)
{
	const struct bsf_super *sb = &space->dev->sb;

	lockdep_assert_held(&space->journal->commit_lock);
	*growth = (struct bs_growth){
		.space = space,
		.grown = grown,
		.used = bsf_bits_alloc(grown->nr_clusters),
		.freed = bsf_bits_alloc(grown->nr_clusters),
		.busy = bsf_bits_alloc(grown->nr_clusters),
		.dirty = bsf_bits_alloc(bsf_mask_units(grown, BSF_MASK_CLUSTERS) + 1),
	};
	if (!growth->used || !growth->freed || !growth->busy || !growth->dirty)
		return -ENOMEM;
	if (space->dev->owns_blocks) {
		growth->gappy = bsf_bits_alloc(grown->nr_clusters);
		growth->blocks = bsf_blocks_alloc(grown);
		if (!growth->gappy || !growth->blocks)
			return -ENOMEM;
	}
	memcpy(growth->used, space->used[BSF_MASK_CLUSTERS], bsf_ceil(sb->nr_clusters, 8));
	return write_bitmap_home(space, grown, BSF_MASK_CLUSTERS, growth->used,
				 bsf_mask_units(sb, BSF_MASK_CLUSTERS));
}

/* Leaves the old bitmaps in @growth. */
void bs_growth_stage(struct bs_growth *growth)
{
	struct bs_space *space = growth->space;
	struct bsf_super *sb = &space->dev->sb;
	size_t bytes = bsf_ceil(sb->nr_clusters, 8);

	lockdep_assert_held(&space->journal->commit_lock);
	memcpy(growth->freed, space->freed, bytes);
	swap(growth->freed, space->freed);
	swap(growth->used, space->used[BSF_MASK_CLUSTERS]);
	swap(growth->dirty, space->dirty[BSF_MASK_CLUSTERS]);
	dirty_bitmap_unit(space, BSF_MASK_CLUSTERS, 0);
	dirty_bitmap_unit(space, BSF_MASK_CLUSTERS, bsf_mask_units(sb, BSF_MASK_CLUSTERS) - 1);

	spin_lock_irq(&space->lock);
	bs_grants_recall(space);
	memcpy(growth->busy, space->busy, bytes);
	swap(growth->busy, space->busy);
	if (growth->blocks) {
		memcpy(growth->gappy, space->blocks.gappy, bytes);
		swap(growth->gappy, space->blocks.gappy);
		for (u32 i = 0; i < space->blocks.busy->nr_groups; i++)
			swap(growth->blocks->group[i], space->blocks.busy->group[i]);
		swap(growth->blocks, space->blocks.busy);
	}
	/* The new end of the device may hold anything. */
	WRITE_ONCE(space->margins.clean, false);
	spin_unlock_irq(&space->lock);

	if (bs_layout(space->dev)->free_clusters_hold_zeros)
		sb->state |= BSF_STATE_UNCLEARED;
	sb->size = growth->grown->size;
	sb->mask[BSF_MASK_CLUSTERS] = growth->grown->mask[BSF_MASK_CLUSTERS];
	/* Pairs with bs_device_poll(). */
	smp_store_release(&sb->nr_clusters, growth->grown->nr_clusters);
}

void bs_growth_publish(struct bs_growth *growth, u32 taken)
{
	struct bs_space *space = growth->space;

	spin_lock_irq(&space->lock);
	bs_grants_recall(space);
	for (u32 i = 0; i < taken; i++)
		__set_bit_le(space->nr_clusters + i, space->busy);
	space->free_clusters += growth->grown->nr_clusters - space->nr_clusters - taken;
	space->nr_clusters = growth->grown->nr_clusters;
	WRITE_ONCE(space->blocks.clearing, BS_UNCLEARED);
	bs_margins_place(space);
	spin_unlock_irq(&space->lock);
	bs_space_set_marks(space);
	space->blocks.retry_above = 0;
	bs_pages_top_up(space, 0);
}

void bs_growth_end(struct bs_growth *growth)
{
	bsf_free(growth->used);
	bsf_free(growth->freed);
	bsf_free(growth->busy);
	bsf_free(growth->dirty);
	bsf_free(growth->gappy);
	bsf_blocks_free(growth->blocks);
}
