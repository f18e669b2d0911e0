// SPDX-License-Identifier: GPL-2.0
/* Staging a blob's root, which lists its map pages, into the running transaction. */
#include "volume/internal.h"

#define PROVISION_CLUSTERS	(64 * BS_MAP_PAGE_CLUSTERS)

struct root_writer {
	struct bsf_root_writer writer;
	struct bs_page_list list;
	struct bs_blob *blob;
};

/* The encoder asks for them in order. */
static bool next_map_page(struct bsf_root_writer *writer, u32 *index, u32 *page)
{
	return bs_page_list_next(&container_of(writer, struct root_writer, writer)->list, index,
				 page);
}

static u32 chain_page(struct bsf_root_writer *writer, u32 sequence)
{
	struct bs_blob *blob = container_of(writer, struct root_writer, writer)->blob;
	struct bs_catalog *catalog = blob->catalog;
	u32 *chain = NULL;

	if (sequence < blob->nr_chain)
		return blob->chain[sequence];
	/* In an SPDK store a flag can lengthen a root; the last pages are kept for such. */
	if (blob->page_credit) {
		blob->page_credit--;
	} else if (!bs_pages_reserve(catalog->space, 1, BS_NEED_MERGING)) {
		bs_device_fail(catalog->dev, -ENOSPC, "extending a blob's metadata");
		return blob->chain[0];
	}
	for (unsigned int attempt = 0; !chain; attempt++)
		chain = kmalloc_array(blob->nr_chain + 1, sizeof(*chain),
				      bs_patient_gfp(attempt, true));
	memcpy(chain, blob->chain, blob->nr_chain * sizeof(*chain));
	bsf_free(blob->chain);
	blob->chain = chain;
	chain[blob->nr_chain] = bs_page_take(catalog->space, false);
	return chain[blob->nr_chain++];
}

static void emit_page(struct bsf_root_writer *writer, u32 page, const void *unit)
{
	struct bs_catalog *catalog = container_of(writer, struct root_writer, writer)
					     ->blob->catalog;

	bs_txn_put(catalog->journal, bsf_page_unit(&catalog->dev->sb, page), unit);
}

static u32 encode_root(struct root_writer *w, const struct bsf_root *from,
		       const struct bs_layer *beneath)
{
	struct bsf_root root = *from;

	root.clusters = w->list.layer->clusters;
	root.thin = w->list.layer->thin;
	root.parent = beneath->parent ? beneath->parent->owner->root.id : BSF_NO_BLOB;
	root.external = beneath->external ? &beneath->external->record : NULL;
	root.limit = beneath->limit;
	if (root.flags & BSF_BLOB_DELETED)
		root.xattrs = NULL;
	w->writer.next_map_page = next_map_page;
	return bsf_root_encode(&w->list.layer->maps->dev->sb, &root, &w->writer);
}

u32 bs_root_pages(const struct bsf_root *root, struct bs_layer *map, const struct bs_layer *beneath)
{
	struct root_writer w = { .list.layer = map };

	return encode_root(&w, root, beneath);
}

u32 bs_root_stage(struct bs_blob *blob)
{
	struct bs_catalog *catalog = blob->catalog;
	struct root_writer w = {
		.writer = { .chain_page = chain_page, .emit = emit_page,
			  .unit = catalog->journal->scratch },
		.list.layer = blob->layer,
		.blob = blob,
	};
	u32 pages, credit;

	lockdep_assert_held(&catalog->journal->commit_lock);
	pages = encode_root(&w, &blob->root, blob->layer);
	while (blob->nr_chain > pages)
		bs_page_free(catalog->space, blob->chain[--blob->nr_chain]);
	credit = blob->page_credit;
	blob->page_credit = 0;
	blob->root_dirty = false;
	blob->run_list = false;
	return credit;
}

void bs_root_refresh(struct bs_blob *blob)
{
	if (blob->root_dirty)
		bs_pages_unreserve(blob->catalog->space, bs_root_stage(blob), false);
}

void bs_layer_make_room(struct bs_layer *layer)
{
	struct bs_catalog *catalog = layer->owner->catalog;
	struct bs_blob *blob = layer->owner;
	u32 pages = blob->nr_chain + blob->page_credit / BS_ROOT_PAGE_ENTRIES + 2;
	struct bs_reservation room = bs_reservation(catalog->journal);
	int err;

	bs_reservation_add(&room, BS_ITEM_MAP_PAGE, 1);
	bs_reservation_add(&room, BS_ITEM_ROOT_PAGE, pages);
	if (bs_reservation_fits(&room))
		return;
	/* A run list holds the whole map, and must stay until every map page is on disk. */
	if (!blob->run_list)
		bs_root_refresh(blob);
	err = bs_reservation_take(&room);
	if (err)
		bs_device_fail(catalog->dev, err, "making room in the journal");
}

static u64 root_id(struct bs_layer *layer)
{
	return layer->owner->root.id;
}

static void root_list_changed(struct bs_layer *layer, u32 credit)
{
	layer->owner->page_credit += credit;
	layer->owner->root_dirty = true;
}

static void root_refresh(struct bs_layer *layer)
{
	bs_root_refresh(layer->owner);
}

static bool root_is_inflating(struct bs_layer *layer)
{
	return layer->owner->root.job == BLOBSTORE_JOB_INFLATE;
}

const struct bs_root_ops bs_root_ops = {
	.id = root_id,
	.make_room = bs_layer_make_room,
	.list_changed = root_list_changed,
	.refresh = root_refresh,
	.is_inflating = root_is_inflating,
};

/* A few map pages at a time, so that no flush waits for more than those. */
int bs_blob_provision(struct bs_blob *blob, u64 first, struct bs_report *report)
{
	struct bs_catalog *catalog = blob->catalog;
	struct bs_layer *layer = blob->layer;
	int err = 0;

	while (first < layer->clusters && !err) {
		u64 end = min(first + PROVISION_CLUSTERS, layer->clusters);

		err = bs_layer_provision(layer, first, end);
		if (err == -ENOSPC || err == -EDQUOT)
			err = bs_space_sync(catalog->space) ?:
			      bs_layer_provision(layer, first, end);
		if (!err && end < layer->clusters)
			err = bs_journal_commit(catalog->journal);
		first = end;
	}
	if (err == -EIO)
		return bs_device_check_writable(catalog->dev, report) ?: err;
	return bs_blob_fail_no_space(blob, err, report);
}

/* What must fit the journal at once, and the limits on blobs that follow from it. */

/* A merge stages two map pages and two roots at once. */
void bs_catalog_set_limits(struct bs_catalog *catalog)
{
	catalog->max_chain = bs_journal_longest_root(catalog->journal);
	/* Half of a chain is for the table. */
	WRITE_ONCE(catalog->maps->max_pages, catalog->max_chain / 2 * BS_ROOT_PAGE_ENTRIES);
}

u32 bs_catalog_journal_slack(struct bs_catalog *catalog)
{
	struct bs_reservation merge = bs_reservation(catalog->journal);
	u32 longest = BS_LEAST_ROOT_PAGES;
	struct bs_blob *blob;
	unsigned long page;

	xa_for_each(&catalog->blobs, page, blob)
		longest = max3(longest, blob->nr_chain,
			       bs_layer_nr_pages(blob->layer) / BS_ROOT_PAGE_ENTRIES * 2);
	for (unsigned int side = 0; side < 2; side++) {
		bs_reservation_add(&merge, BS_ITEM_MAP_PAGE, 1);
		bs_reservation_add(&merge, BS_ITEM_ROOT_PAGE, longest + 2);
	}
	return bs_reservation_slack(&merge);
}
