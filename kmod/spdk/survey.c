// SPDX-License-Identifier: GPL-2.0
/*
 * What a layout that owns blocks has that SPDK needs as whole clusters, and whether there
 * is room to make them so. While guests write, the answers are estimates.
 */
#include "spdk/internal.h"

/* Clusters that may become extents of their own before a leaf is split for them. */
#define LOTS_PER_SPLIT	(BSF_LEAF_EXTENTS / 2)

/* A thick blob lacks SPDK's flag for holes. */
static bool may_have_holes(const struct bs_layer *layer)
{
	const struct bs_blob *blob = layer->owner;

	return layer->thin || blob->damage || blob->root.job == BLOBSTORE_JOB_INFLATE ||
	       blob->root.flags & BSF_BLOB_DELETED;
}

/*
 * Returns 1 if a hole at the lot could show an ancestor's cluster or an external parent, 0, or
 * -EIO. It does not ask what those hold, so that settling an ancestor cannot change the answer.
 */
static int lies_over_cluster(const struct bs_lot *lot)
{
	u32 blocks = lot->layer->maps->dev->cluster_blocks;
	struct bs_layer *layer = lot->layer;
	u64 block = bs_lot_block(lot);
	struct bs_run run;

	while (bs_layer_inherits(layer, block)) {
		layer = layer->parent;
		if (!layer || !may_have_holes(layer))
			return 1;
		for (u32 at = 0; at < blocks; at += run.count) {
			if (bs_layer_lookup(layer, block + at, blocks - at, &run, true))
				return -EIO;
			if (run.unit)
				return 1;
		}
	}
	return 0;
}

/* Fills in the lot. Returns 1 if it cannot be a hole, 0, or -EIO. */
static int examine(struct bs_lot *lot)
{
	struct bs_device *dev = lot->layer->maps->dev;
	bool scattered = false, zeros = false;
	u64 block = bs_lot_block(lot);
	struct bs_run run;
	u32 written = 0;

	lot->home = 0;
	lot->owned = 0;
	for (u32 at = 0; at < dev->cluster_blocks; at += run.count) {
		u32 offset, cluster;

		if (bs_layer_lookup(lot->layer, block + at, dev->cluster_blocks - at, &run, true))
			return -EIO;
		zeros |= run.state == BSF_ZERO;
		if (!run.unit)
			continue;
		cluster = bs_cluster_of(dev, run.unit, &offset);
		scattered |= offset != at || (lot->owned && cluster != lot->home);
		lot->home = scattered ? 0 : cluster;
		lot->owned += run.count;
		written += run.state == BSF_WRITTEN ? run.count : 0;
	}
	lot->whole = lot->home && written == dev->cluster_blocks;
	if (lot->owned || !may_have_holes(lot->layer))
		return 1;
	return zeros ? lies_over_cluster(lot) : 0;
}

int bs_lot_seek(struct bs_lot *lot, u64 end)
{
	struct bs_layer *layer = lot->layer;
	u32 blocks = layer->maps->dev->cluster_blocks;
	struct bs_run run;

	end = min(end, layer->clusters);
	while (lot->index < end) {
		u64 block = bs_lot_block(lot);
		int found;

		cond_resched();
		if (bs_layer_lookup(layer, block, (end - lot->index) * blocks, &run, true))
			return -EIO;
		if (!run.unit && run.count >= blocks && may_have_holes(layer) &&
		    (run.state == BSF_INHERIT || !bs_layer_inherits(layer, block))) {
			lot->index += div_u64(run.count, blocks);
			continue;
		}
		found = examine(lot);
		if (found)
			return found;
		lot->index++;
	}
	return 0;
}

int bs_lot_seek_unsettled(struct bs_lot *lot, u64 end)
{
	int found;

	while ((found = bs_lot_seek(lot, end)) > 0 && lot->whole)
		lot->index++;
	return found;
}

u64 bs_lots_unsettled(struct bs_catalog *catalog)
{
	struct bs_blob *blob;
	unsigned long page;
	u64 count = 0;

	xa_for_each(&catalog->blobs, page, blob) {
		struct bs_lot lot = { .layer = blob->layer };

		for (; bs_lot_seek_unsettled(&lot, U64_MAX) > 0; lot.index++)
			count++;
	}
	return count;
}

int bs_fail_unreadable_map(struct bs_blob *blob, struct bs_report *report)
{
	return bs_fail(report, -EIO, BLOBSTORE_CAUSE_CANNOT_SETTLE,
		       "%s/%s: a map cannot be read; the kernel's log names the page",
		       blob->catalog->name, bs_blob_name(blob));
}

/*
 * A dry run of settling. A lot that moves takes an empty cluster, and a cluster is empty
 * again once the last lot with a block in it has moved. So a first walk counts the blocks
 * that will leave each cluster, and a second takes them off.
 */
struct census {
	u16 *leaving;	/* for each cluster */
	bool second;
	u64 lots;	/* that are not whole */
	u64 moves;
	s64 taken;	/* empty clusters, less those that have come back */
	s64 peak;
};

static void count_run(struct census *census, struct bs_device *dev, u64 unit, u32 count)
{
	while (count) {
		u32 offset, cluster = bs_cluster_of(dev, unit, &offset);
		u32 step = min(count, dev->cluster_blocks - offset);
		u16 *leaving = &census->leaving[cluster];

		if (!census->second) {
			*leaving += step;
		} else if (*leaving) {
			*leaving -= min_t(u32, *leaving, step);
			census->taken -= !*leaving;
		}
		unit += step;
		count -= step;
	}
}

static int count_lot(struct census *census, const struct bs_lot *lot)
{
	struct bs_maps *maps = lot->layer->maps;
	u32 blocks = maps->dev->cluster_blocks;
	struct bs_run run;

	census->lots += census->second;
	if (lot->home && bs_cluster_busy_blocks(maps->space, lot->home) == lot->owned)
		return 0;
	if (census->second) {
		census->moves++;
		census->taken++;
		census->peak = max(census->peak, census->taken);
	}
	for (u32 at = 0; at < blocks; at += run.count) {
		if (bs_layer_lookup(lot->layer, bs_lot_block(lot) + at, blocks - at, &run, true))
			return -EIO;
		if (run.unit)
			count_run(census, maps->dev, run.unit, run.count);
	}
	return 0;
}

static int walk_lots(struct census *census, struct bs_catalog *catalog, struct bs_report *report)
{
	struct bs_blob *blob;
	unsigned long page;

	xa_for_each(&catalog->blobs, page, blob) {
		struct bs_lot lot = { .layer = blob->layer };
		int found;

		for (; (found = bs_lot_seek_unsettled(&lot, U64_MAX)) > 0; lot.index++)
			if (count_lot(census, &lot))
				break;
		if (found)
			return bs_fail_unreadable_map(blob, report);
	}
	return 0;
}

static int take_census(struct census *census, struct bs_catalog *catalog, struct bs_report *report)
{
	int err;

	census->leaving = bsf_alloc(sizeof(u16) * (size_t)catalog->dev->sb.nr_clusters);
	if (!census->leaving)
		return -ENOMEM;
	err = walk_lots(census, catalog, report);
	census->second = true;
	err = err ?: walk_lots(census, catalog, report);
	bsf_free(census->leaving);
	return err;
}

static int check_clusters(const struct census *census, struct bs_catalog *catalog,
			  struct bs_report *report)
{
	u64 empty = bs_space_empty_clusters(catalog->space);

	if (census->peak <= empty)
		return 0;
	return bs_fail(report, -ENOSPC, BLOBSTORE_CAUSE_NO_DATA_SPACE,
		       "store %s has too little room for SPDK: moving %llu clusters' worth of its blobs into whole clusters takes %lld empty ones, and it has %llu; delete blobs or snapshots, or grow it",
		       catalog->name, census->moves, census->peak, empty);
}

/* Under the commit lock. The pages that SPDK would need of this blob, and that lie in banks. */
static u32 banked_pages(struct bs_blob *blob)
{
	struct bs_page_list list = { .layer = blob->layer };
	u32 end = blob->catalog->dev->sb.md_len, count = 0, location;

	for (u32 i = 0; i < blob->nr_chain; i++)
		count += blob->chain[i] >= end;
	for (u32 index = 0; bs_page_list_next(&list, &index, &location); index++)
		count += location >= end;
	return count;
}

static int check_blob(struct bs_blob *blob, struct bs_report *report)
{
	struct bs_catalog *catalog = blob->catalog;
	u32 banked = banked_pages(blob);

	if (blob->damage)
		return bs_fail(report, -EUCLEAN, BLOBSTORE_CAUSE_CANNOT_SETTLE,
			       "store %s cannot settle while %s is damaged; repair it once it is detached",
			       catalog->name, bs_blob_name(blob));
	if (!banked)
		return 0;
	return bs_fail(report, -EOPNOTSUPP, BLOBSTORE_CAUSE_SPDK_MISFIT,
		       "%s/%s: SPDK can use only the %u metadata pages that the store was formatted with, and %u of this blob's lie beyond them; delete it, or copy the blobs to a store with more",
		       catalog->name, bs_blob_name(blob), catalog->dev->sb.md_len, banked);
}

/* Under the commit lock. It may add a bank. */
static int check_pages(const struct census *census, struct bs_catalog *catalog,
		       struct bs_report *report)
{
	u64 needed = div_u64(census->lots, LOTS_PER_SPLIT);
	struct bs_blob *blob;
	unsigned long page;
	u32 pages;

	xa_for_each(&catalog->blobs, page, blob) {
		int err = bs_blob_is_dead(blob) ? 0 : check_blob(blob, report);

		if (err)
			return err;
		needed += bs_layer_anchored_leaves(blob->layer);
	}
	pages = min_t(u64, needed, U32_MAX);
	bs_pages_top_up(catalog->space, pages);
	if (!bs_pages_reserve(catalog->space, pages, BS_NEED_NORMAL))
		return bs_fail(report, -ENOSPC, BLOBSTORE_CAUSE_NO_METADATA_SPACE,
			       "store %s has too little room for SPDK: converting its maps takes %u metadata pages beside those held back, and %llu are free in all; delete blobs or snapshots, or grow it",
			       catalog->name, pages, bs_space_free_pages(catalog->space));
	bs_pages_unreserve(catalog->space, pages, false);
	return 0;
}

int bs_survey_room(struct bs_catalog *catalog, struct bs_report *report)
{
	struct census census = {};
	struct bs_change change;
	int err = take_census(&census, catalog, report) ?: check_clusters(&census, catalog, report);

	if (err)
		return err;
	bs_change_begin(&change, catalog, BS_NEED_NORMAL, report);
	err = bs_change_end(&change, check_pages(&census, catalog, report));
	/* A new bank has taken some. */
	return err ?: check_clusters(&census, catalog, report);
}
