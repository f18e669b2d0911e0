// SPDX-License-Identifier: GPL-2.0
/*
 * Fencing the margins, and erasing them. Unless the superblock says that they are
 * clean, an attach reads them, and thereby also finishes an erasure that a crash
 * cut short. If it does say so, whatever they hold is not ours to erase.
 */
#include "store/store.h"

#define ERASE_UNITS	64U

/* The cluster's bit in margins->fenced, or -1. */
static int place_of(const struct bs_margins *margins, u32 cluster)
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
	return place_of(margins, cluster) >= 0;
}

bool bs_margins_fence(struct bs_margins *margins, u32 cluster)
{
	int place = place_of(margins, cluster);

	if (likely(place < 0))
		return false;
	__set_bit(place, margins->fenced);
	margins->nr_fenced++;
	margins->unerased = true;
	return true;
}

static void unfence(struct bs_space *space, u32 cluster)
{
	if (!__test_and_clear_bit(place_of(&space->margins, cluster), space->margins.fenced))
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

static void apply_to_all(struct bs_space *space, void (*action)(struct bs_space *, u32 cluster))
{
	for (u32 i = 0; i < space->margins.nr_runs; i++)
		for (u32 at = 0; at < space->margins.runs[i].count; at++)
			action(space, space->margins.runs[i].start + at);
}

void bs_margins_place(struct bs_store *store)
{
	struct bs_margins *margins = &store->space.margins;

	lockdep_assert_held(&store->space.lock);
	apply_to_all(&store->space, unfence);
	margins->nr_runs = bsf_margin_runs(&store->sb, margins->runs);
	margins->nr_clusters = bsf_margin_clusters(&store->sb, NULL);
	apply_to_all(&store->space, fence_if_free);
	margins->unerased = store->sb.policy == BSF_POLICY_NATIVE;
	WRITE_ONCE(margins->clean, false);
}

void bs_margins_start(struct bs_store *store)
{
	struct bs_margins *margins = &store->space.margins;

	spin_lock_irq(&store->space.lock);
	bs_margins_place(store);
	if (margins->unerased && store->sb.margins_clean && !bs_margins_stranded(store)) {
		margins->unerased = false;
		margins->clean = true;
	}
	spin_unlock_irq(&store->space.lock);
}

u32 bs_margins_stranded(struct bs_store *store)
{
	struct bs_margins *margins = &store->space.margins;

	return margins->nr_clusters - READ_ONCE(margins->nr_fenced);
}

/* The pool's lock keeps a fenced cluster fenced. */
static bool has_no_owner(struct bs_store *store, u64 unit)
{
	struct bs_margins *margins = &store->space.margins;
	u32 offset;
	u64 cluster = bs_cluster_of(store, unit, &offset);
	int place;

	if (cluster >= store->sb.nr_clusters)
		return true;
	place = place_of(margins, cluster);
	return place >= 0 && test_bit(place, margins->fenced);
}

/* What cannot be read is overwritten unseen. Sets *wrote if it wrote anything. */
static int erase_piece(struct bs_store *store, u64 offset, u32 bytes, void *buf, bool *wrote)
{
	struct bs_batch batch;
	bool unreadable;

	bs_batch_start(&batch, store, store->dev.bdev, REQ_OP_READ);
	bs_batch_add(&batch, offset, bytes, buf);
	unreadable = bs_batch_wait(&batch);

	bs_batch_start(&batch, store, store->dev.bdev, REQ_OP_WRITE | REQ_SYNC);
	for (u32 at = 0; at < bytes; at += BSF_UNIT) {
		u32 length = min(bytes - at, BSF_UNIT);

		if (!has_no_owner(store, (offset + at) >> BSF_UNIT_SHIFT) ||
		    (!unreadable && !memchr_inv(buf + at, 0, length)))
			continue;
		bs_batch_add(&batch, offset + at, length, page_address(ZERO_PAGE(0)));
		*wrote = true;
	}
	return bs_batch_wait(&batch);
}

/* From a unit up to a byte. */
static int erase(struct bs_store *store, u64 first, u64 end)
{
	const u32 step = ERASE_UNITS * BSF_UNIT;
	void *buf = bsf_alloc_units(ERASE_UNITS);
	int err = buf ? 0 : -ENOMEM;
	bool wrote = false;

	end = round_down(end, bdev_logical_block_size(store->dev.bdev));
	for (u64 at = first << BSF_UNIT_SHIFT; at < end && !err; at += step)
		err = erase_piece(store, at, min_t(u64, end - at, step), buf, &wrote);
	bsf_free(buf);
	if (err || !wrote)
		return err;
	/* udev may have read the old bytes into the device's cache. */
	invalidate_bdev(store->dev.bdev);
	return bs_store_flush_or_fail(store);
}

int bs_margins_erase(struct bs_store *store)
{
	u64 data = bs_cluster_unit(store, store->sb.first_cluster);
	struct bs_space *space = &store->space;
	bool unerased;
	int err = 0;

	spin_lock_irq(&space->lock);
	unerased = space->margins.unerased;
	space->margins.unerased = false;
	spin_unlock_irq(&space->lock);

	for (u32 i = 0; unerased && i < BSF_MARGINS && !err; i++) {
		struct bsf_span margin = bsf_margin(store->sb.size, i);

		err = erase(store, max(margin.first, data),
			    min(margin.end << BSF_UNIT_SHIFT, store->sb.size));
	}
	spin_lock_irq(&space->lock);
	if (unerased && !err && !space->margins.unerased && !bs_margins_stranded(store))
		WRITE_ONCE(space->margins.clean, true);
	spin_unlock_irq(&space->lock);
	return err;
}

int bs_margins_erase_beyond(struct bs_store *store)
{
	u64 size = bdev_nr_bytes(store->dev.bdev);

	if (bs_store_is_spdk(store) || size <= store->sb.size)
		return 0;
	return erase(store, max(bsf_margin(size, BSF_TAIL_MARGIN).first,
				store->sb.size >> BSF_UNIT_SHIFT), size);
}

static u64 journal_unit(struct bs_store *store, u32 position)
{
	return bsf_annex_unit(&store->sb, 1 + position);
}

/* Only in an empty journal. A unit that holds no record is left as it is. */
static int erase_records(struct bs_store *store)
{
	struct bsf_disk_record *record = store->scratch;
	bool wrote = false;
	u32 position;

	for_each_set_bit(position, store->space.margins.skipped, store->sb.journal_units) {
		u64 unit = journal_unit(store, position);
		int err = bs_store_io(store, REQ_OP_READ | REQ_META, unit, 1, record);

		if (err)
			return err;
		if (memcmp(record->magic, BSF_RECORD_MAGIC, sizeof(record->magic)) ||
		    !record->length)
			continue;
		memset(record, 0, BSF_UNIT);
		err = bs_store_io(store, REQ_OP_WRITE | REQ_META, unit, 1, record);
		if (err)
			return err;
		wrote = true;
	}
	return wrote ? bs_store_flush_or_fail(store) : 0;
}

static bool journal_in_margin(struct bs_store *store, u32 position)
{
	return bsf_units_in_margin(&store->sb, journal_unit(store, position), 1);
}

/* Deferred blocks are guests' data too. Only a journal near either end has any such units. */
int bs_margins_guard_journal(struct bs_store *store, u32 slack)
{
	struct bs_margins *margins = &store->space.margins;
	u32 units = bsf_journal_room(&store->sb), count = 0;
	int err;

	bs_txn_begin(store);
	for (u32 at = 0; at < units; at++)
		count += journal_in_margin(store, at);
	err = count ? bs_txn_empty(store) : 0;
	if (!err) {
		for (u32 at = 0; at < units; at++)
			__assign_bit(at, margins->skipped, count && journal_in_margin(store, at));
		margins->journal_exposed = count > slack + margins->nr_skipped;
		margins->nr_skipped = margins->journal_exposed ? 0 : count;
		err = erase_records(store);
	}
	return bs_txn_end(store) ?: err;
}
