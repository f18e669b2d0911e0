// SPDX-License-Identifier: GPL-2.0
/*
 * Fencing the margins, and erasing them. Unless the superblock says that they are
 * clean, an attach reads them, and thereby also finishes an erasure that a crash
 * cut short. If it does say so, whatever they hold is not ours to erase.
 */
#include "space/internal.h"

#define ERASE_UNITS	64U

/* The cluster's bit in margins->fenced, or -1. */
static int margin_bit_of(const struct bs_margins *margins, u32 cluster)
{
	u32 before = 0;

	for (u32 i = 0; i < margins->nr_runs; i++) {
		const struct bsf_run *run = &margins->runs[i];

		if (cluster >= run->start && cluster - run->start < run->count)
			return before + cluster - run->start;
		before += run->count;
	}
	return -1;
}

bool bs_margins_contain(const struct bs_margins *margins, u32 cluster)
{
	return margin_bit_of(margins, cluster) >= 0;
}

bool bs_margins_fence(struct bs_margins *margins, u32 cluster)
{
	int place = margin_bit_of(margins, cluster);

	if (likely(place < 0))
		return false;
	__set_bit(place, margins->fenced);
	margins->nr_fenced++;
	margins->unerased = true;
	return true;
}

static void unfence_cluster(struct bs_space *space, u32 cluster)
{
	if (!__test_and_clear_bit(margin_bit_of(&space->margins, cluster), space->margins.fenced))
		return;
	__clear_bit_le(cluster, space->busy);
	space->margins.nr_fenced--;
	space->free_clusters++;
}

static void fence_if_free(struct bs_space *space, u32 cluster)
{
	if (__test_and_set_bit_le(cluster, space->busy))
		return;
	space->free_clusters--;
	bs_margins_fence(&space->margins, cluster);
}

static void apply_to_margins(struct bs_space *space, void (*action)(struct bs_space *, u32 cluster))
{
	for (u32 i = 0; i < space->margins.nr_runs; i++)
		for (u32 at = 0; at < space->margins.runs[i].count; at++)
			action(space, space->margins.runs[i].start + at);
}

void bs_margins_place(struct bs_space *space)
{
	struct bs_margins *margins = &space->margins;

	lockdep_assert_held(&space->lock);
	apply_to_margins(space, unfence_cluster);
	margins->nr_runs = bsf_margin_runs(&space->dev->sb, margins->runs);
	margins->nr_clusters = bsf_margin_clusters(&space->dev->sb, NULL);
	apply_to_margins(space, fence_if_free);
	margins->unerased = bs_layout(space->dev)->keeps_margins;
	WRITE_ONCE(margins->clean, false);
}

void bs_space_set_policy(struct bs_space *space, enum bsf_policy policy)
{
	lockdep_assert_held(&space->journal->commit_lock);
	if (space->dev->sb.policy == policy)
		return;
	spin_lock_irq(&space->lock);
	bs_grants_recall(space);
	bs_device_set_policy(space->dev, policy);
	WRITE_ONCE(space->blocks.clearing, BS_UNCLEARED);
	bs_margins_place(space);
	spin_unlock_irq(&space->lock);
	bs_space_set_marks(space);
}

void bs_margins_start(struct bs_space *space)
{
	struct bs_margins *margins = &space->margins;

	spin_lock_irq(&space->lock);
	bs_margins_place(space);
	if (margins->unerased && space->dev->sb.margins_clean && !bs_margins_stranded(space)) {
		margins->unerased = false;
		margins->clean = true;
	}
	spin_unlock_irq(&space->lock);
}

u32 bs_margins_stranded(struct bs_space *space)
{
	struct bs_margins *margins = &space->margins;

	return margins->nr_clusters - READ_ONCE(margins->nr_fenced);
}

/* The command lock keeps a fenced cluster fenced. */
static bool unit_has_no_owner(struct bs_space *space, u64 unit)
{
	struct bs_margins *margins = &space->margins;
	u32 offset;
	u64 cluster = bs_cluster_of(space->dev, unit, &offset);
	int place;

	if (cluster >= space->dev->sb.nr_clusters)
		return true;
	place = margin_bit_of(margins, cluster);
	return place >= 0 && test_bit(place, margins->fenced);
}

/* Zeroes the units that are not zeros already, or cannot be read. Sets *wrote if any was. */
static int erase_piece(struct bs_space *space, u64 offset, u32 bytes, void *buf, bool *wrote)
{
	struct bs_batch batch;
	bool unreadable;

	bs_batch_start(&batch, space->dev, REQ_OP_READ);
	bs_batch_add_bytes(&batch, offset, bytes, buf);
	unreadable = bs_batch_wait(&batch);

	bs_batch_start(&batch, space->dev, REQ_OP_WRITE | REQ_SYNC);
	for (u32 at = 0; at < bytes; at += BSF_UNIT) {
		u32 length = min(bytes - at, BSF_UNIT);

		if (!unit_has_no_owner(space, bs_byte_unit(offset + at)) ||
		    (!unreadable && !memchr_inv(buf + at, 0, length)))
			continue;
		bs_batch_add_bytes(&batch, offset + at, length, page_address(ZERO_PAGE(0)));
		*wrote = true;
	}
	return bs_batch_wait(&batch);
}

/* @first is a unit, and @end a byte: a device need not end with a whole unit. */
static int erase_range(struct bs_space *space, u64 first, u64 end)
{
	const u32 step = ERASE_UNITS * BSF_UNIT;
	void *buf = bsf_alloc_units(ERASE_UNITS);
	int err = buf ? 0 : -ENOMEM;
	bool wrote = false;

	end = round_down(end, bdev_logical_block_size(space->dev->bdev));
	for (u64 at = bs_unit_byte(first); at < end && !err; at += step)
		err = erase_piece(space, at, min_t(u64, end - at, step), buf, &wrote);
	bsf_free(buf);
	if (err || !wrote)
		return err;
	/* udev may have read the old bytes into the device's cache. */
	invalidate_bdev(space->dev->bdev);
	/* No flush runs beside a commit, whose preflush would not tell that this one had failed. */
	bs_txn_begin(space->journal);
	err = bs_device_flush_or_fail(space->dev);
	bs_txn_end(space->journal);
	return err;
}

int bs_margins_erase(struct bs_space *space)
{
	u64 data = bs_cluster_unit(space->dev, space->dev->sb.first_cluster);
	bool unerased;
	int err = 0;

	spin_lock_irq(&space->lock);
	unerased = space->margins.unerased;
	space->margins.unerased = false;
	spin_unlock_irq(&space->lock);

	for (u32 i = 0; unerased && i < BSF_MARGINS && !err; i++) {
		struct bsf_span margin = bsf_margin(space->dev->sb.size, i);

		err = erase_range(space, max(margin.first, data),
				  min(bs_unit_byte(margin.end), space->dev->sb.size));
	}
	spin_lock_irq(&space->lock);
	if (unerased && !err && !space->margins.unerased && !bs_margins_stranded(space))
		WRITE_ONCE(space->margins.clean, true);
	spin_unlock_irq(&space->lock);
	return err;
}

int bs_margins_erase_beyond(struct bs_space *space)
{
	u64 size = bdev_nr_bytes(space->dev->bdev);

	if (!bs_layout(space->dev)->keeps_margins || size <= space->dev->sb.size)
		return 0;
	return erase_range(space, max(bsf_margin(size, BSF_TAIL_MARGIN).first,
				      bs_byte_unit(space->dev->sb.size)), size);
}
