// SPDX-License-Identifier: GPL-2.0
/*
 * Turning a settled store of format 2 into a borrowed one of format 1. No root changes: the
 * anchor that it names for a map page becomes the extent page. Format 2 ignores an anchor
 * that holds no leaf, and format 1 ignores leaves. So once both maps are on the device, one
 * sector of the superblock chooses between them. It also says that the bitmaps are not to be
 * trusted and that free space may hold anything, which is so until the store is given back.
 */
#include "spdk/internal.h"

struct flip {
	struct bs_catalog *catalog;
	struct bs_report *report;
	void *pages, *clusters;		/* the bitmaps of format 1 */
	struct bsf_map_page map;
};

int bs_flip_prepare(struct bs_catalog *catalog, struct bs_report *report)
{
	struct bs_change change;
	struct bs_blob *blob;
	unsigned long page;
	int err = 0;

	bs_change_begin(&change, catalog, BS_NEED_NORMAL, report);
	xa_for_each(&catalog->blobs, page, blob) {
		bs_pages_top_up(catalog->space, bs_layer_anchored_leaves(blob->layer));
		err = bs_layer_vacate_anchors(blob->layer);
		if (err == -EIO)
			err = bs_device_check_writable(catalog->dev, report) ?:
			      bs_fail_unreadable_map(blob, report);
		else if (err)
			err = bs_fail_no_space(catalog, err, report);
		if (err)
			break;
	}
	return bs_change_end(&change, err);
}

static int fail_unsettled(struct flip *flip)
{
	return bs_fail(flip->report, -EBUSY, BLOBSTORE_CAUSE_CANNOT_SETTLE,
		       "store %s is detached, but changed before it was fit for SPDK; attach and detach it again",
		       flip->catalog->name);
}

static int fail_io(struct flip *flip)
{
	return bs_fail(flip->report, -EIO, BLOBSTORE_CAUSE_IO_ERROR,
		       "store %s is detached, but its device failed before it was fit for SPDK; attach and detach it again",
		       flip->catalog->name);
}

static int keep_page(struct flip *flip, u32 page)
{
	if (page >= flip->catalog->dev->sb.md_len)
		return fail_unsettled(flip);
	bsf_bit_set(flip->pages, page);
	return 0;
}

static int write_extent_page(struct flip *flip, struct bs_blob *blob, u32 index, u32 anchor)
{
	struct bsf_place at = { .page = anchor, .map_page = index, .next = BSF_NO_PAGE };
	u64 first = (u64)index * BS_MAP_PAGE_CLUSTERS;
	struct bs_lot lot = { .layer = blob->layer, .index = first };
	struct bs_device *dev = flip->catalog->dev;
	void *unit = flip->catalog->journal->scratch;
	int found;

	memset(&flip->map, 0, sizeof(flip->map));
	for (; (found = bs_lot_seek(&lot, first + BS_MAP_PAGE_CLUSTERS)) > 0; lot.index++) {
		if (!lot.whole)
			return fail_unsettled(flip);
		bsf_map_page_set(&flip->map, lot.index - first, lot.home);
		bsf_bit_set(flip->clusters, lot.home);
	}
	if (found)
		return fail_io(flip);
	bsf_map_page_encode(&dev->sb, &at, blob->root.id, blob->layer->clusters, &flip->map, unit);
	if (bs_device_io(dev, REQ_OP_WRITE | REQ_META, bsf_page_unit(&dev->sb, anchor), 1, unit))
		return fail_io(flip);
	return 0;
}

static int write_blob(struct flip *flip, struct bs_blob *blob)
{
	u64 end = bsf_ceil(blob->layer->clusters, BS_MAP_PAGE_CLUSTERS);
	struct bs_page_list list = { .layer = blob->layer };
	int err = bs_layer_anchored_leaves(blob->layer) ? fail_unsettled(flip) : 0;
	u32 anchor;

	for (u32 i = 0; !err && i < blob->nr_chain; i++)
		err = keep_page(flip, blob->chain[i]);
	for (u32 index = 0; !err && bs_page_list_next(&list, &index, &anchor) && index < end;
	     index++)
		err = keep_page(flip, anchor) ?: write_extent_page(flip, blob, index, anchor);
	return err;
}

/* A root that was lost may own such blocks, and they would be zeroed. */
static int check_no_strays(struct flip *flip)
{
	struct bs_space *space = flip->catalog->space;
	u32 end = space->dev->sb.nr_clusters;

	for (u32 at = 0; (at = bsf_bit_next(flip->clusters, at, end, false)) < end; at++) {
		if (bsf_bit(space->busy, at) && bs_cluster_busy_blocks(space, at))
			return bs_fail(flip->report, -EUCLEAN, BLOBSTORE_CAUSE_CANNOT_SETTLE,
				       "store %s is detached, but not fit for SPDK: cluster %u has blocks that no blob owns; repair it, and attach and detach it again",
				       flip->catalog->name, at);
		cond_resched();
	}
	return 0;
}

static int write_maps(struct flip *flip)
{
	struct bs_space *space = flip->catalog->space;
	struct bs_blob *blob;
	unsigned long page;

	if (!bs_blocks_are_cleared(space))
		return fail_unsettled(flip);
	bsf_mark_reserved(&space->dev->sb, flip->clusters);
	xa_for_each(&flip->catalog->blobs, page, blob) {
		int err = write_blob(flip, blob);

		if (err)
			return err;
		cond_resched();
	}
	return check_no_strays(flip);
}

/* The next run from @at on that is set in @before, and clear in @after. */
static struct bsf_run next_freed(const void *before, const void *after, u32 at, u32 end)
{
	while ((at = bsf_bit_next(before, at, end, true)) < end && bsf_bit(after, at))
		at = bsf_bit_next(after, at, end, false);
	end = bsf_bit_next(before, at, end, false);
	return (struct bsf_run){ at, bsf_bit_next(after, at, end, true) - at };
}

/* The leaves and the directory; the banks, and the margins, which were never free. */
static int zero_freed(struct flip *flip)
{
	struct bs_space *space = flip->catalog->space;
	const struct bsf_super *sb = &space->dev->sb;
	struct bsf_run run = {};
	int err = 0;

	while (!err && (run = next_freed(space->used[BSF_MASK_PAGES], flip->pages,
					 run.start + run.count, sb->md_len)).count)
		err = bs_device_zero(space->dev, bsf_page_unit(sb, run.start),
				     (u64)run.count * (sb->page_size / BSF_UNIT));
	run = (struct bsf_run){};
	while (!err && (run = next_freed(space->busy, flip->clusters, run.start + run.count,
					 sb->nr_clusters)).count)
		err = bs_clusters_zero(space->dev, &run);
	return err;
}

/* The preflush makes the extent pages and the zeros of all free pages durable first. */
static int flip_store(struct flip *flip)
{
	struct bs_space *space = flip->catalog->space;
	struct bsf_super *sb = &space->dev->sb;
	int err = write_maps(flip);

	if (err)
		return err;
	sb->by_block = false;
	sb->nr_banks = 0;
	sb->salt = 0;
	memset(sb->banks_page, 0, sizeof(sb->banks_page));
	sb->state |= BSF_STATE_SCAN | BSF_STATE_UNCLEARED;
	if (bs_journal_checkpoint(space->journal) || zero_freed(flip))
		return fail_io(flip);
	swap(space->used[BSF_MASK_PAGES], flip->pages);
	swap(space->used[BSF_MASK_CLUSTERS], flip->clusters);
	return 0;
}

int bs_spdk_flip(struct bs_catalog *catalog, struct bs_report *report)
{
	const struct bsf_super *sb = &catalog->dev->sb;
	struct flip *flip = kzalloc(sizeof(*flip), GFP_KERNEL | __GFP_NOFAIL);
	int err = -ENOMEM;

	flip->catalog = catalog;
	flip->report = report;
	flip->pages = bsf_bits_alloc(sb->md_len + sb->spare_pages);
	flip->clusters = bsf_bits_alloc(sb->nr_clusters);
	if (flip->pages && flip->clusters) {
		bs_journal_quiesce(catalog->journal);
		bs_txn_begin(catalog->journal);
		err = flip_store(flip);
		bs_txn_end(catalog->journal);
	} else {
		bs_fail(report, err, BLOBSTORE_CAUSE_CANNOT_SETTLE,
			"store %s is detached, but memory ran out before it was fit for SPDK; attach and detach it again",
			catalog->name);
	}
	bsf_free(flip->pages);
	bsf_free(flip->clusters);
	kfree(flip);
	return err;
}
