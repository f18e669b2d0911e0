// SPDX-License-Identifier: GPL-2.0
/*
 * Borrowing a journal area from an SPDK store, and giving it back. Each way, the store
 * changes hands with the write of one sector. The bitmaps are rewritten only while
 * it is ours and marked BSF_STATE_SCAN, so a crash leaves either a store that is
 * sound to SPDK, or one that SPDK refuses and that we scan.
 */
#include <linux/sizes.h>
#include <linux/uuid.h>

#include "spdk/spdk.h"

static int place_journal_area(struct bs_space *space, struct bsf_image *image,
			      struct bs_report *report)
{
	void *used = image->used[BSF_MASK_CLUSTERS];
	struct bsf_super *sb = &space->dev->sb;
	u32 need, nr_free = sb->nr_clusters - bsf_bits_count(used, sb->nr_clusters);

	if (bsf_journal_area_place(sb, used, &need))
		return bs_fail(report, -ENOSPC, BLOBSTORE_CAUSE_ONLY_READABLE,
			       "the SPDK store on %s is too full to lend a journal: it takes %u free clusters in at most %u runs, and %u are free",
			       space->dev->path, need, BSF_JOURNAL_AREA_RUNS, nr_free);
	bsf_mark_reserved(sb, used);
	return 0;
}

/* The bitmap of pages runs on over the overflow pages, of which the loader saw none. */
static int add_overflow_pages(const struct bsf_super *sb, struct bsf_image *image)
{
	void *used = bsf_bits_alloc(sb->md_len + sb->spare_pages);

	if (!used)
		return -ENOMEM;
	memcpy(used, image->used[BSF_MASK_PAGES], bsf_ceil(sb->md_len, 8));
	swap(used, image->used[BSF_MASK_PAGES]);
	bsf_free(used);
	return 0;
}

int bs_spdk_borrow(struct bs_space *space, struct bsf_image *image, struct bs_report *report)
{
	struct bsf_super *sb = &space->dev->sb;
	struct bsf_blob *label = bsf_blob_find(image, sb->label);
	int err;

	if (sb->extended) {
		/* A crash forgets the clusters that were being written or cleared. */
		if (bs_is_spdk(space->dev) && sb->state & BSF_STATE_OPEN)
			sb->state |= BSF_STATE_UNCLEARED;
		return 0;
	}
	if (!label || !bsf_xattrs_uuid(label->root.xattrs, sb->uuid))
		generate_random_uuid(sb->uuid);
	err = place_journal_area(space, image, report);
	if (err)
		return err;
	err = add_overflow_pages(sb, image);
	if (err)
		return err;

	sb->extended = true;
	sb->label = image->sb.label;
	sb->state = BSF_STATE_SCAN;
	if (!sb->clean || image->masks_stale)
		sb->state |= BSF_STATE_UNCLEARED;
	sb->low_space = div_u64(bs_space_data_clusters(space), 10);
	image->masks_stale = true;
	image->next_seq = 1;
	bs_journal_start(space->journal, 1);
	err = bs_journal_reset(space->journal);
	if (err)
		return bs_fail(report, err, BLOBSTORE_CAUSE_ONLY_READABLE,
			       "cannot write to %s: error %d", space->dev->path, -err);
	return 0;
}

/* The bytes that one step of a job zeroes. */
static u32 zeroing_step(struct bs_space *space)
{
	return bdev_write_zeroes_sectors(space->dev->bdev) ? SZ_256M : SZ_8M;
}

s64 bs_clear_free_clusters(struct bs_space *space, u32 *cursor)
{
	u32 most = max(zeroing_step(space) / space->dev->sb.cluster_size, 1U);
	struct bsf_run run = bs_clusters_hold(space, *cursor, most);
	int err = run.count ? bs_clusters_zero(space->dev, &run) : 0;

	bs_clusters_released(space, &run);
	*cursor = run.start + run.count;
	return err ?: (s64)run.count * space->dev->sb.cluster_size;
}

/* Under the commit lock no page is taken, and the freeing of each has committed. */
s64 bs_clear_free_pages(struct bs_space *space, u32 *cursor)
{
	const void *used = space->used[BSF_MASK_PAGES];
	const struct bsf_super *sb = &space->dev->sb;
	u32 first, end;
	int err = 0;
	s64 bytes;

	bs_txn_begin(space->journal);
	first = bsf_bit_next(used, *cursor, sb->md_len, false);
	end = min_t(u64, (u64)first + zeroing_step(space) / sb->page_size, sb->md_len);
	*cursor = bsf_bit_next(used, first, end, true);
	bytes = (s64)(*cursor - first) * sb->page_size;
	if (bytes)
		err = bs_device_zero(space->dev, bsf_page_unit(sb, first), bytes >> BSF_UNIT_SHIFT);
	err = bs_txn_end(space->journal) ?: err;
	return err ?: bytes;
}

/* Format 2 knows that only in memory, since a write that fails gives its blocks back at once. */
bool bs_spdk_is_cleared(struct bs_space *space)
{
	if (space->dev->owns_blocks)
		return bs_blocks_are_cleared(space);
	return !(space->dev->sb.state & BSF_STATE_UNCLEARED);
}

/* The commit's flush makes the zeros durable first. */
int bs_spdk_mark_cleared(struct bs_space *space)
{
	int err;

	if (space->dev->owns_blocks) {
		bs_clearing_advance(space, BS_CLEARING);
		return 0;
	}
	bs_txn_begin(space->journal);
	err = bs_txn_reserve(space->journal, BS_ITEM_SUPERBLOCK, 1);
	if (!err) {
		space->dev->sb.state &= ~BSF_STATE_UNCLEARED;
		bs_txn_put_super(space->journal);
	}
	return bs_txn_end(space->journal) ?: err;
}

static int free_journal_area(struct bs_space *space)
{
	void **used = space->used;
	const struct bsf_super *sb = &space->dev->sb;
	int err = 0;

	for (u32 i = 0; !err && i < sb->nr_journal_area; i++) {
		for (u32 j = 0; j < sb->journal_area[i].count; j++)
			bsf_bit_clear(used[BSF_MASK_CLUSTERS], sb->journal_area[i].start + j);
		err = bs_clusters_zero(space->dev, &sb->journal_area[i]);
	}
	return err ?: bs_space_write_bitmaps(space);
}

static int write_plain_super(struct bs_space *space, bool clean)
{
	struct bsf_super *sb = &space->dev->sb;

	sb->extended = false;
	sb->clean = clean;
	bsf_super_encode(sb);
	memcpy(space->journal->scratch, sb->raw, BSF_UNIT);
	return bs_device_io(space->dev, REQ_OP_WRITE | REQ_META | REQ_PREFLUSH | REQ_FUA, 0, 1,
			    space->journal->scratch);
}

int bs_spdk_give_back(struct bs_space *space, bool clean)
{
	int err;

	bs_txn_begin(space->journal);
	space->dev->sb.state = (space->dev->sb.state & ~BSF_STATE_OPEN) | BSF_STATE_SCAN;
	err = bs_journal_checkpoint(space->journal);
	if (!err)
		err = free_journal_area(space);
	if (!err)
		err = write_plain_super(space, clean);
	if (err)
		bs_device_fail(space->dev, err, "handing the store back to SPDK");
	bs_txn_end(space->journal);
	return err;
}
