// SPDX-License-Identifier: GPL-2.0
/* Which blobs may have checksums, and when a store has a table for them. */
#include "volume/internal.h"

int bs_sums_check_parent(bool checksum, struct bs_blob *snapshot, struct bs_report *report)
{
	if (!snapshot || checksum == bs_blob_has_sums(snapshot))
		return 0;
	return bs_fail(report, -EOPNOTSUPP, BLOBSTORE_CAUSE_CHECKSUMS,
		       "%s/%s has %schecksums, so it cannot be the parent of a blob %s them",
		       snapshot->catalog->name, bs_blob_name(snapshot), checksum ? "no " : "",
		       checksum ? "with" : "without");
}

/* Whether all that the store must commit at once still fits beside deferred writes. */
static bool journal_has_room(struct bs_catalog *catalog)
{
	u32 headroom = bs_sums_headroom(catalog->sums);

	return headroom >= BS_LEAST_HEADROOM && headroom <= bs_catalog_journal_slack(catalog);
}

int bs_catalog_need_sums(struct bs_catalog *catalog, struct bs_report *report)
{
	struct bs_change change;
	int err;

	if (catalog->sums->table)
		return 0;
	if (bsf_has_sums(&catalog->dev->sb))
		return bs_fail(report, -EUCLEAN, BLOBSTORE_CAUSE_NEEDS_REPAIR,
			       "store %s has lost its checksum table", catalog->name);
	if (!journal_has_room(catalog))
		return bs_fail(report, -EOPNOTSUPP, BLOBSTORE_CAUSE_JOURNAL_TOO_SMALL,
			       "the journal of store %s is too small for checksums", catalog->name);
	err = bs_check_free_clusters(catalog, NULL, bsf_sums_clusters(&catalog->dev->sb), report);
	if (err)
		return err;

	bs_change_begin(&change, catalog, BS_NEED_NORMAL, report);
	err = bs_table_create(catalog->sums);
	bs_catalog_set_limits(catalog);
	if (err == -EMLINK || err == -E2BIG)
		err = bs_fail(report, -ENOSPC, BLOBSTORE_CAUSE_NO_DATA_SPACE,
			      "the free space of store %s is too scattered for a checksum table; delete blobs, or grow it",
			      catalog->name);
	else if (err)
		err = bs_device_check_writable(catalog->dev, report) ?:
		      bs_fail_no_space(catalog, err, report);
	return bs_change_end(&change, err);
}

/* A damaged blob may have had checksums, whatever it seems to say. */
void bs_catalog_prune_sums(struct bs_catalog *catalog)
{
	struct bs_blob *blob;
	unsigned long page;

	if (!catalog->sums->table)
		return;
	xa_for_each(&catalog->blobs, page, blob)
		if (bs_blob_has_sums(blob) || blob->damage)
			return;
	bs_table_remove(catalog->sums);
	bs_catalog_set_limits(catalog);
}
