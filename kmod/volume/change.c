// SPDX-License-Identifier: GPL-2.0
/*
 * A command's transaction. Its pages and its room in the journal are reserved
 * before memory changes, so what follows cannot fail, and a crash leaves all
 * of its roots or none.
 */
#include "volume/internal.h"

int bs_fail_no_space(struct bs_catalog *catalog, int err, struct bs_report *report)
{
	if (err == -ENOSPC)
		return bs_fail(report, -ENOSPC, BLOBSTORE_CAUSE_NO_DATA_SPACE,
			       "store %s has too few free data clusters; delete or trim blobs, or grow it",
			       catalog->name);
	if (err == -EDQUOT)
		return bs_fail(report, -ENOSPC, BLOBSTORE_CAUSE_NO_METADATA_SPACE,
			       "store %s has no free metadata pages; delete blobs or snapshots%s",
			       catalog->name, catalog->dev->owns_blocks ?
			       ", or grow it: more pages need wholly empty clusters" : "");
	return err;
}

void bs_change_begin(struct bs_change *change, struct bs_catalog *catalog, enum bs_need need,
		     struct bs_report *report)
{
	lockdep_assert_held(&catalog->lock);
	*change = (struct bs_change){ .catalog = catalog, .report = report, .need = need };
	change->room = bs_reservation(catalog->journal);
	bs_txn_begin(catalog->journal);
	bs_maps_stage(catalog->maps);
}

void bs_change_plan_as(struct bs_change *change, struct bs_blob *blob, const struct bsf_root *root,
		       struct bs_layer *map, const struct bs_layer *beneath)
{
	u32 pages = bs_root_pages(root, map, beneath);

	if (pages > blob->nr_chain) {
		change->pages += pages - blob->nr_chain;
		/* A chain that only takes over another's map is no worse than that one. */
		change->too_long |= pages > change->catalog->max_chain &&
				    (map->owner == blob || pages > map->owner->nr_chain + 1);
	}
	bs_reservation_add(&change->room, BS_ITEM_ROOT_PAGE, max(pages, blob->nr_chain) + 1);
}

void bs_change_plan(struct bs_change *change, struct bs_blob *blob)
{
	bs_reservation_add(&change->room, BS_ITEM_ROOT_PAGE, blob->nr_chain + 1);
}

int bs_change_reserve(struct bs_change *change)
{
	struct bs_catalog *catalog = change->catalog;
	int err;

	bs_pages_top_up(catalog->space, change->pages);
	err = change->too_long ? -E2BIG : bs_reservation_take(&change->room);
	if (err == -E2BIG)
		return bs_fail(change->report, -ENOSPC, BLOBSTORE_CAUSE_JOURNAL_TOO_SMALL,
			       "the journal of store %s is too small for so much metadata at once; use fewer blobs or xattrs",
			       catalog->name);
	if (err)
		return bs_device_check_writable(catalog->dev, change->report) ?: err;
	if (!bs_pages_reserve(catalog->space, change->pages, change->need))
		return bs_fail_no_space(catalog, -EDQUOT, change->report);
	change->reserved += change->pages;
	change->pages = 0;
	change->room = bs_reservation(catalog->journal);
	return 0;
}

void bs_change_add(struct bs_change *change, struct bs_blob *blob)
{
	struct bs_catalog *catalog = change->catalog;
	u32 page = bs_page_take(catalog->space, false);
	unsigned int attempt = 0;

	change->reserved--;
	bs_bitmap_change(catalog->space, BSF_MASK_IDS, page, true);
	blob->root.id = BSF_ID_BASE + page;
	blob->chain[0] = page;
	blob->nr_chain = 1;
	bs_edit_begin(catalog);
	while (xa_is_err(xa_store(&catalog->blobs, page, blob, bs_patient_gfp(attempt++, true))))
		;
	bs_blob_list(blob);
	bs_edit_end(catalog);
}

void bs_change_stage(struct bs_change *change, struct bs_blob *blob)
{
	blob->page_credit += change->reserved;
	change->reserved = bs_root_stage(blob);
}

/* The root is zeroed, or else a scan would bring the blob back. */
void bs_change_erase(struct bs_change *change, struct bs_blob *blob)
{
	struct bs_catalog *catalog = change->catalog;

	memset(catalog->journal->scratch, 0, BSF_UNIT);
	bs_txn_put(catalog->journal, bsf_page_unit(&catalog->dev->sb, bs_blob_page(blob)),
		   catalog->journal->scratch);
	bs_bitmap_change(catalog->space, BSF_MASK_IDS, bs_blob_page(blob), false);
	for (u32 i = 0; i < blob->nr_chain; i++)
		bs_page_free(catalog->space, blob->chain[i]);
	change->reserved += blob->page_credit;
	change->prune_sums |= bs_blob_has_sums(blob);
	bs_blob_free(blob);
}

int bs_change_end(struct bs_change *change, int err)
{
	struct bs_catalog *catalog = change->catalog;

	bs_pages_unreserve(catalog->space, change->reserved, false);
	if (change->prune_sums)
		bs_catalog_prune_sums(change->catalog);
	if (bs_txn_end(catalog->journal) && !err)
		return bs_device_check_writable(catalog->dev, change->report) ?: -EIO;
	return err;
}

int bs_blob_update(struct bs_blob *blob, const struct bsf_root *root, struct bs_report *report)
{
	struct bsf_xattr *unused = root->xattrs;
	struct bs_change change;
	int err;

	bs_change_begin(&change, blob->catalog, BS_NEED_NORMAL, report);
	bs_change_plan_as(&change, blob, root, blob->layer, blob->layer);
	err = bs_change_reserve(&change);
	if (!err) {
		unused = blob->root.xattrs;
		bs_edit_begin(blob->catalog);
		bs_blob_unlist(blob);
		blob->root = *root;
		bs_blob_list(blob);
		bs_edit_end(blob->catalog);
		bs_change_stage(&change, blob);
	}
	if (unused != blob->root.xattrs)
		bsf_xattrs_free(unused);
	return bs_change_end(&change, err);
}
