// SPDX-License-Identifier: GPL-2.0
/*
 * Borrowing an annex from an SPDK store, and giving it back. Each way, the store
 * changes hands with the write of one sector. The masks are rewritten only while
 * it is ours and marked BSF_STATE_SCAN, so a crash leaves either a store that is
 * sound to SPDK, or one that SPDK refuses and that we scan.
 */
#include <linux/sizes.h>
#include <linux/uuid.h>

#include "store/store.h"

struct zeroing {
	struct block_device *bdev;
	u64 unit, count;
	int err;
};

static void write_zeros(void *argument)
{
	struct zeroing *zeroing = argument;

	zeroing->err = blkdev_issue_zeroout(zeroing->bdev, zeroing->unit << BS_UNIT_SECTORS_SHIFT,
					    zeroing->count << BS_UNIT_SECTORS_SHIFT, GFP_NOIO, 0);
}

int bs_store_zero(struct bs_store *store, u64 unit, u64 count)
{
	struct zeroing zeroing = { store->dev.bdev, unit, count };

	/* A command's task would lend these bios its cgroup and priority. */
	if (current->flags & PF_WQ_WORKER)
		write_zeros(&zeroing);
	else
		bs_store_relay(store, write_zeros, &zeroing);
	if (zeroing.err)
		bs_store_fail(store, zeroing.err, "writing zeros");
	return zeroing.err;
}

int bs_clusters_zero(struct bs_store *store, const struct bsf_run *run)
{
	return bs_store_zero(store, bs_cluster_unit(store, run->start),
			     bs_cluster_unit(store, run->count));
}

static int place_annex(struct bs_store *store, struct bsf_image *image, struct bs_report *report)
{
	void *used = image->used[BSF_MASK_CLUSTERS];
	struct bsf_super *sb = &store->sb;
	u32 need, nr_free = sb->nr_clusters - bsf_bits_count(used, sb->nr_clusters);

	if (bsf_annex_place(sb, used, &need))
		return bs_fail(report, -ENOSPC,
			       "the SPDK store on %s is too full to lend a journal: it takes %u free clusters in at most %u runs, and %u are free; attach it with --read-only",
			       store->path, need, BSF_ANNEX_RUNS, nr_free);
	bsf_mark_reserved(sb, used);
	return 0;
}

/* The mask of pages runs on over the spare ones, of which the loader saw none. */
static int add_spare_pages(const struct bsf_super *sb, struct bsf_image *image)
{
	void *used = bsf_bits_alloc(sb->md_len + sb->spare_pages);

	if (!used)
		return -ENOMEM;
	memcpy(used, image->used[BSF_MASK_PAGES], bsf_ceil(sb->md_len, 8));
	swap(used, image->used[BSF_MASK_PAGES]);
	bsf_free(used);
	return 0;
}

int bs_store_borrow(struct bs_store *store, struct bsf_image *image, struct bs_report *report)
{
	struct bsf_super *sb = &store->sb;
	struct bsf_blob *label = bsf_blob_find(image, sb->label);
	int err;

	if (sb->extended) {
		/* A crash forgets the clusters that were being written or cleared. */
		if (bs_store_is_spdk(store) && sb->state & BSF_STATE_OPEN)
			sb->state |= BSF_STATE_UNCLEARED;
		return 0;
	}
	if (!label || !bsf_xattrs_uuid(label->root.xattrs, sb->uuid))
		generate_random_uuid(sb->uuid);
	err = place_annex(store, image, report) ?: add_spare_pages(sb, image);
	if (err)
		return err;

	sb->extended = true;
	sb->label = image->sb.label;
	sb->state = BSF_STATE_SCAN;
	if (!sb->clean || image->masks_stale)
		sb->state |= BSF_STATE_UNCLEARED;
	sb->low_space = div_u64(bs_space_data_clusters(store), 10);
	image->masks_stale = true;
	image->next_seq = 1;
	store->journal.seq = 1;
	err = bs_journal_reset(store);
	return err ? bs_fail(report, err, "cannot write to %s: error %d; try --read-only",
			     store->path, -err) : 0;
}

/* Bytes that take a moment to zero. */
static u32 zeroing_step(struct bs_store *store)
{
	return bdev_write_zeroes_sectors(store->dev.bdev) ? SZ_256M : SZ_8M;
}

s64 bs_clear_free_clusters(struct bs_store *store, u32 *cursor)
{
	u32 most = max(zeroing_step(store) / store->sb.cluster_size, 1U);
	struct bsf_run run = bs_clusters_hold(store, *cursor, most);
	int err = run.count ? bs_clusters_zero(store, &run) : 0;

	bs_clusters_released(store, &run);
	*cursor = run.start + run.count;
	return err ?: (s64)run.count * store->sb.cluster_size;
}

/* Under the commit lock no page is taken, and the freeing of each has committed. */
s64 bs_clear_free_pages(struct bs_store *store, u32 *cursor)
{
	const void *used = store->space.used[BSF_MASK_PAGES];
	const struct bsf_super *sb = &store->sb;
	u32 first, end;
	s64 bytes;
	int err;

	bs_txn_begin(store);
	first = bsf_bit_next(used, *cursor, sb->md_len, false);
	end = min_t(u64, (u64)first + zeroing_step(store) / sb->page_size, sb->md_len);
	*cursor = bsf_bit_next(used, first, end, true);
	bytes = (s64)(*cursor - first) * sb->page_size;
	err = bytes ? bs_store_zero(store, bsf_page_unit(sb, first), bytes >> BSF_UNIT_SHIFT) : 0;
	return bs_txn_end(store) ?: err ?: bytes;
}

/* The commit's flush makes the zeros durable first. */
int bs_store_mark_cleared(struct bs_store *store)
{
	int err;

	bs_txn_begin(store);
	err = bs_txn_reserve(store, 1);
	if (!err) {
		store->sb.state &= ~BSF_STATE_UNCLEARED;
		bs_txn_put_super(store);
	}
	return bs_txn_end(store) ?: err;
}

static int release_annex(struct bs_store *store)
{
	void **used = store->space.used;
	const struct bsf_super *sb = &store->sb;
	int err = 0;

	for (u32 i = 0; !err && i < sb->nr_annex; i++) {
		for (u32 j = 0; j < sb->annex[i].count; j++)
			bsf_bit_clear(used[BSF_MASK_CLUSTERS], sb->annex[i].start + j);
		err = bs_clusters_zero(store, &sb->annex[i]);
	}
	for (enum bsf_mask mask = 0; !err && mask < BSF_MASKS; mask++)
		err = bs_space_write_mask(store, sb, mask, used[mask], 0);
	return err;
}

static int write_plain_super(struct bs_store *store, bool clean)
{
	struct bsf_super *sb = &store->sb;

	sb->extended = false;
	sb->clean = clean;
	bsf_super_encode(sb);
	memcpy(store->scratch, sb->raw, BSF_UNIT);
	return bs_store_io(store, REQ_OP_WRITE | REQ_META | REQ_PREFLUSH | REQ_FUA, 0, 1,
			   store->scratch);
}

int bs_store_give_back(struct bs_store *store)
{
	bool mended = !(store->sb.state & BSF_STATE_SCAN);
	int err;

	bs_txn_begin(store);
	store->sb.state = (store->sb.state & ~BSF_STATE_OPEN) | BSF_STATE_SCAN;
	err = bs_journal_checkpoint(store) ?: release_annex(store) ?:
	      write_plain_super(store, mended);
	if (err)
		bs_store_fail(store, err, "handing the store back to SPDK");
	bs_txn_end(store);
	return err;
}
