// SPDX-License-Identifier: GPL-2.0
/*
 * Making lots whole. One that is alone in its home is filled there, and any other is copied
 * to an empty cluster. Writes to the blob wait at its barrier, and reads go on. The map is
 * switched only to blocks that hold what it read as, so a crash may keep any of the switches.
 */
#include <linux/sched/mm.h>

#include "spdk/internal.h"

struct aligner {
	struct bs_copier *copier;
	struct bs_report *report;
	struct bs_lot lot;
	u32 target;
	/* The target's blocks that no map has yet. */
	DECLARE_BITMAP(taken, BSF_MAX_WRITABLE_CLUSTER / BSF_UNIT);
};

static int take_target(struct aligner *aligner)
{
	struct bs_lot *lot = &aligner->lot;
	struct bs_space *space = lot->layer->maps->space;

	if (lot->home && bs_cluster_take_gaps(space, lot->home, lot->owned, aligner->taken)) {
		aligner->target = lot->home;
		return 0;
	}
	aligner->target = bs_cluster_take_empty(space, aligner->target);
	/* Earlier moves may have emptied some. */
	if (!aligner->target && !bs_space_sync(space))
		aligner->target = bs_cluster_take_empty(space, 0);
	if (!aligner->target)
		return -ENOSPC;
	bitmap_set(aligner->taken, 0, space->dev->cluster_blocks);
	return 0;
}

static int fill_target(struct aligner *aligner)
{
	struct bs_layer *layer = aligner->lot.layer;
	struct bs_device *dev = layer->maps->dev;
	struct bs_blob *blob = layer->owner;
	struct bs_run run;
	int err = 0;

	for (u32 at = 0; !err && at < dev->cluster_blocks; at += run.count) {
		u64 block = bs_lot_block(&aligner->lot) + at;
		u64 unit = bs_block_unit(dev, aligner->target, at);

		if (bs_layer_lookup(layer, block, dev->cluster_blocks - at, &run, true))
			return bs_fail_unreadable_map(blob, aligner->report);
		if (run.state == BSF_WRITTEN && run.unit == unit)
			continue;
		err = run.state == BSF_INHERIT ? bs_blob_check_readable(blob, aligner->report) : 0;
		if (err)
			return err;
		err = bs_copy_unwritten(aligner->copier, &blob->io, block, unit, &run.count);
	}
	if (err)
		return bs_fail(aligner->report, err, BLOBSTORE_CAUSE_CANNOT_SETTLE,
			       "%s/%s: cannot fill a cluster (%pe)", blob->catalog->name,
			       bs_blob_name(blob), ERR_PTR(err));
	return 0;
}

static int switch_to_target(struct aligner *aligner)
{
	struct bs_layer *layer = aligner->lot.layer;
	struct bs_device *dev = layer->maps->dev;
	u32 count;

	for (u32 at = 0; at < dev->cluster_blocks; at += count) {
		u64 block = bs_lot_block(&aligner->lot) + at;
		u64 unit = bs_block_unit(dev, aligner->target, at);
		int err;

		count = min(dev->cluster_blocks - at, bs_range_limit(layer->maps, block));
		err = bs_layer_switch(layer, block, count, unit);
		/* A commit joins leaves, and adds pages. */
		if (err == -EDQUOT && !bs_space_sync(layer->maps->space))
			err = bs_layer_switch(layer, block, count, unit);
		if (err == -EIO)
			return bs_fail_unreadable_map(layer->owner, aligner->report);
		if (err)
			return bs_fail_no_space(layer->owner->catalog, err, aligner->report);
		bitmap_clear(aligner->taken, at, count);
	}
	return 0;
}

static int align_lot(struct aligner *aligner)
{
	struct bs_catalog *catalog = aligner->lot.layer->owner->catalog;
	struct bs_device *dev = catalog->dev;
	unsigned int at, end;
	int err = take_target(aligner);

	if (err)
		return bs_device_check_writable(dev, aligner->report) ?:
		       bs_fail_no_space(catalog, err, aligner->report);
	err = fill_target(aligner) ?: switch_to_target(aligner);
	for_each_set_bitrange(at, end, aligner->taken, dev->cluster_blocks)
		bs_blocks_unalloc(catalog->space, bs_block_unit(dev, aligner->target, at),
				  end - at);
	return err;
}

/* Within one map page, so that writes wait for no long search. */
static int align_in_page(struct aligner *aligner, u32 budget)
{
	struct bs_lot *lot = &aligner->lot;
	struct bs_blob *blob = lot->layer->owner;
	u64 end = round_down(lot->index, BS_MAP_PAGE_CLUSTERS) + BS_MAP_PAGE_CLUSTERS;
	/* Reclaim must not wait for a write that is held at the barrier. */
	unsigned int noio = memalloc_noio_save();
	int err = 0, done = 0;

	bs_barrier_close(&blob->io.barrier);
	bs_barrier_drain(&blob->io.barrier);
	/* This frees what has been discarded. Afterwards nobody else changes the map. */
	if (bs_journal_commit(blob->catalog->journal))
		err = bs_device_check_writable(blob->catalog->dev, aligner->report) ?: -EIO;
	for (; !err && done < budget; lot->index++, done++) {
		int found = bs_lot_seek_unsettled(lot, end);

		if (!found)
			break;
		err = found < 0 ? bs_fail_unreadable_map(blob, aligner->report) :
				  align_lot(aligner);
	}
	bs_barrier_open(&blob->io.barrier);
	memalloc_noio_restore(noio);
	/* A guest may have settled the one that was found. */
	return err ?: max(done, 1);
}

/* The cursor is a root's page and an index. What has been deleted meanwhile is left to its job. */
static int align_next(struct aligner *aligner, struct bs_job *job, u32 budget)
{
	u32 first_page = upper_32_bits(job->cursor);
	struct bs_lot *lot = &aligner->lot;
	struct bs_blob *blob;
	unsigned long page;

	xa_for_each_start(&job->catalog->blobs, page, blob, first_page) {
		int result;

		lot->layer = blob->layer;
		lot->index = page == first_page ? lower_32_bits(job->cursor) : 0;
		result = bs_blob_is_dead(blob) ? 0 : bs_lot_seek_unsettled(lot, U64_MAX);
		if (result < 0)
			return bs_fail_unreadable_map(blob, aligner->report);
		if (!result)
			continue;
		result = align_in_page(aligner, budget);
		job->cursor = ((u64)page << 32) + lot->index;
		return result;
	}
	return 0;
}

int bs_align_some(struct bs_job *job, u32 budget, struct bs_report *report)
{
	struct aligner *aligner = kzalloc(sizeof(*aligner), GFP_KERNEL);
	int result;

	if (!aligner)
		return -ENOMEM;
	aligner->copier = &job->copier;
	aligner->report = report;
	result = align_next(aligner, job, budget);
	kfree(aligner);
	return result;
}
