// SPDX-License-Identifier: GPL-2.0
/* Turning what the format layer has verified into blobs in memory. */
#include "volume/internal.h"

struct loader {
	struct bsf_sink sink;
	struct bs_catalog *catalog;
	struct bsf_image *image;
};

static struct bs_blob *blob_for(struct bs_catalog *catalog, struct bsf_blob *found)
{
	struct bs_blob *blob = found->user;

	if (blob)
		return blob;
	blob = bs_blob_alloc(catalog);
	if (!blob)
		return NULL;
	if (xa_insert(&catalog->blobs, found->root.id - BSF_ID_BASE, blob, GFP_KERNEL)) {
		bs_blob_free(blob);
		return NULL;
	}
	blob->root.id = found->root.id;
	found->user = blob;
	return blob;
}

static int load_page(struct bsf_sink *sink, struct bsf_blob *found, const struct bsf_place *at,
		     const struct bsf_map_page *map)
{
	struct bs_blob *blob = blob_for(container_of(sink, struct loader, sink)->catalog, found);

	if (!blob)
		return -ENOMEM;
	return bs_layer_load_page(blob->layer, at, map, !found->run_list);
}

static int load_bitmap(struct bsf_sink *sink, struct bsf_blob *found, const struct bsf_place *at,
		       const struct bsf_block_bitmap *map)
{
	struct bs_blob *blob = found->user;

	return bs_layer_load_bitmap(blob->layer, at, map);
}

static int load_leaves(struct bsf_sink *sink, struct bsf_blob *found, u32 map_page, u32 anchor,
		       const struct bsf_leaf_info *leaves, u32 count)
{
	struct loader *loader = container_of(sink, struct loader, sink);
	struct bs_blob *blob = blob_for(loader->catalog, found);

	if (!blob)
		return -ENOMEM;
	return bs_layer_load_leaves(blob->layer, loader->image, map_page, anchor, leaves, count);
}

static int take_root(struct bs_catalog *catalog, struct bsf_blob *found)
{
	struct bs_blob *blob = blob_for(catalog, found);

	if (!blob)
		return -ENOMEM;
	blob->root = found->root;
	blob->root.external = NULL;
	found->root.xattrs = NULL;
	swap(blob->chain, found->chain);
	swap(blob->damage, found->damage);
	blob->nr_chain = found->nr_chain;
	blob->run_list = found->run_list;
	blob->layer->clusters = found->root.clusters;
	blob->layer->thin = found->root.thin;
	if (blob->damage) {
		/* Its clusters stay in the mask. Listing it shows that something is there. */
		bs_layer_clear(blob->layer);
		blob->needs_repair = catalog->dev->sb.extended && !found->unsupported;
		blob->root.flags &= ~BSF_BLOB_DELETED;
		blob->root.job = BLOBSTORE_JOB_NONE;
		blob->root.block_size = catalog->dev->sb.block_size;
		blob->layer->clusters = min(found->root.clusters,
					    div_u64(BSF_MAX_BLOB_BYTES,
						    catalog->dev->sb.cluster_size));
	}
	bs_layer_load_done(blob->layer);
	if (blob->root.id == catalog->dev->sb.label) {
		catalog->label = blob;
		blob->root.flags &= ~BSF_BLOB_DELETED;
		blob->root.job = BLOBSTORE_JOB_NONE;
	}
	bs_blob_list(blob);
	return 0;
}

/* A damaged blob's links prove nothing and may form a cycle, so it gets none. */
static int link_blob(struct bs_catalog *catalog, struct bsf_blob *found, bool orphans)
{
	struct bs_blob *blob = found->user;
	struct bs_blob *parent = found->parent ? found->parent->user : NULL;
	struct bs_external *external = NULL;

	if (blob->damage) {
		if (parent)
			parent->has_damaged_child = true;
		return 0;
	}
	/* Any snapshot may be the parent that a lost root named. */
	blob->has_damaged_child |= orphans && blob->root.read_only;
	if (found->root.external) {
		external = bs_external_load(catalog, found->root.external);
		if (!external)
			return -ENOMEM;
	}
	bs_layer_link(blob->layer, parent ? parent->layer : NULL, external, found->root.limit);
	return 0;
}

int bs_catalog_load(struct bs_catalog *catalog, struct bsf_image *image, struct bs_report *report)
{
	struct loader loader = {
		.sink = { .map_page = load_page, .bitmap = load_bitmap, .leaves = load_leaves },
		.catalog = catalog,
		.image = image,
	};
	int err = bsf_load(image, &loader.sink);
	bool orphans = false;
	u32 damaged = 0;

	if (err && err != -ENOMEM)
		return bs_fail(report, err, bs_open_cause(err), "%s: %s", catalog->dev->path,
			       image->why);
	catalog->dev->sb.label = image->sb.label;
	catalog->dev->sb.banks = image->sb.banks;
	catalog->dev->sb.nr_banks = image->sb.nr_banks;
	for (u32 i = 0; !err && i < image->nr_blobs; i++) {
		struct bsf_blob *found = image->blobs[i];

		damaged += found->damage && !found->dropped;
		orphans |= found->damage && !found->dropped && !found->parent &&
			   !found->unsupported;
		if (!found->dropped) {
			err = take_root(catalog, found);
		} else {
			bs_blob_free(found->user);
			found->user = NULL;
		}
	}
	for (u32 i = 0; !err && i < image->nr_blobs; i++)
		if (image->blobs[i]->user)
			err = link_blob(catalog, image->blobs[i], orphans);
	if (!err) {
		bs_catalog_refresh_hints(catalog);
		bs_catalog_load_doomed(catalog);
	}
	if (damaged)
		bs_note(report, "%u of the blobs cannot be used; each gives its reason", damaged);
	if (image->from_copy)
		bs_note(report, "the superblock was damaged, and its copy was used");
	return err;
}

/* Gives a blob an extent table, the map that settling a marker left it with, or tidy leaves. */
static int rewrite_blob(struct bs_blob *blob, struct bs_report *report)
{
	struct bs_layer *layer = blob->layer;
	u32 pages = bs_layer_rewrite_pages(layer);
	struct bs_change change;
	int err;

	bs_change_begin(&change, blob->catalog, BS_NEED_MERGING, report);
	bs_change_plan_as(&change, blob, &blob->root, layer, layer);
	change.pages += pages;
	err = bs_change_reserve(&change);
	if (err)
		return bs_change_end(&change, err);

	blob->page_credit += change.reserved - pages;
	change.reserved = 0;
	blob->root_dirty = true;
	bs_layer_rewrite(layer);
	bs_maps_stage(blob->catalog->maps);
	bs_root_refresh(blob);
	/* If a leaf cannot be read, the tail only keeps its space until the blob grows. */
	bs_layer_clear_tail(layer);
	return bs_change_end(&change, 0);
}

/* First of all: a dropped root whose chain had been reused would load as a damaged blob. */
static int zero_dropped_roots(struct bs_catalog *catalog, struct bsf_image *image)
{
	int err = 0;

	bs_txn_begin(catalog->journal);
	for (u32 i = 0; !err && i < image->nr_blobs; i++) {
		u32 page = image->blobs[i]->root.id - BSF_ID_BASE;

		if (!image->blobs[i]->dropped ||
		    bsf_bit(catalog->space->used[BSF_MASK_PAGES], page))
			continue;
		err = bs_txn_reserve(catalog->journal, BS_ITEM_PAGE, 1);
		memset(catalog->journal->scratch, 0, BSF_UNIT);
		bs_txn_put(catalog->journal, bsf_page_unit(&catalog->dev->sb, page),
			   catalog->journal->scratch);
	}
	return bs_txn_end(catalog->journal) ?: err;
}

/* A crash part of the way leaves markers that settle the same way again. */
int bs_catalog_mend(struct bs_catalog *catalog, struct bsf_image *image, struct bs_report *report)
{
	int err = zero_dropped_roots(catalog, image);
	struct bs_change change;

	for (u32 i = 0; !err && i < image->nr_blobs; i++) {
		struct bsf_blob *found = image->blobs[i];
		struct bs_blob *blob = found->user;

		if (!blob || blob->damage)
			continue;
		if (blob->nr_chain > catalog->max_chain * 3 / 2 + 1)
			return bs_fail(report, -EROFS, BLOBSTORE_CAUSE_ONLY_READABLE,
				       "the metadata of %s/%s is too large for the store's journal",
				       blob->catalog->name, bs_blob_name(blob));
		if (found->run_list || found->rewrite)
			err = rewrite_blob(blob, report);
	}
	err = err ?: bs_catalog_stage_doomed(catalog, report);
	if (err)
		return err;
	bs_catalog_keep_promises(catalog);

	bs_change_begin(&change, catalog, BS_NEED_MERGING, report);
	/* A crash may have come between the table and its first or last blob. */
	change.prune_sums = true;
	if (catalog->dev->sb.state & BSF_STATE_SCAN) {
		err = bs_txn_reserve(catalog->journal, BS_ITEM_SUPERBLOCK, 1);
		catalog->dev->sb.state &= ~BSF_STATE_SCAN;
		bs_txn_put_super(catalog->journal);
	}
	return bs_change_end(&change, 0) ?: err;
}
