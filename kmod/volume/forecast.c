// SPDX-License-Identifier: GPL-2.0
/* What deleting a set of blobs would free, once the merges that it leads to have ended. */
#include "volume/internal.h"

static bool goes(const struct bs_blob *blob, bool with_leaving)
{
	return (bs_blob_is_dead(blob) || (with_leaving && blob->leaving)) &&
	       !blob->has_damaged_child;
}

/* Counts, for each blob, the children that stay or have a descendant that does. */
static void count_heirs(struct bs_catalog *catalog, bool with_leaving)
{
	struct bs_blob *blob;
	unsigned long page;

	xa_for_each(&catalog->blobs, page, blob)
		blob->heirs = 0;
	xa_for_each(&catalog->blobs, page, blob) {
		struct bs_layer *above = goes(blob, with_leaving) ? NULL : blob->layer->parent;

		while (above && !above->owner->heirs++ && goes(above->owner, with_leaving))
			above = above->parent;
	}
}

/* Blocks that go with the dead blobs, or with those and the leaving ones. */
static int forecast(struct bs_catalog *catalog, bool with_leaving, u64 *freed,
		    struct bs_report *report)
{
	struct bs_blob *blob;
	unsigned long page;
	int err = 0;

	*freed = 0;
	count_heirs(catalog, with_leaving);
	xa_for_each(&catalog->blobs, page, blob) {
		struct bs_layer *layer = blob->layer, *stop = layer->parent;

		if (goes(blob, with_leaving) && blob->heirs < 2) {
			*freed += blob->heirs ? 0 : bs_layer_owned_blocks(layer);
			continue;
		}
		while (stop && goes(stop->owner, with_leaving) && stop->owner->heirs == 1)
			stop = stop->parent;
		if (stop != layer->parent)
			err = bs_sender_gave_up(report) ? -EINTR :
							  bs_merge_forecast(layer, stop, freed);
		if (err == -EIO)
			return bs_fail(report, err, BLOBSTORE_CAUSE_IO_ERROR,
				       "the map of %s/%s or of an ancestor cannot be read; the kernel's log names the page",
				       catalog->name, bs_blob_name(blob));
		if (err)
			return err;
	}
	return 0;
}

int bs_catalog_forecast(struct bs_catalog *catalog, u64 *bytes, struct bs_report *report)
{
	u64 anyway, all;
	int err;

	/* A discard gives its space up when it commits. */
	if (bs_device_is_writable(catalog->dev))
		bs_journal_commit(catalog->journal);
	err = forecast(catalog, false, &anyway, report) ?: forecast(catalog, true, &all, report);
	if (!err)
		*bytes = (all - min(all, anyway)) << BSF_UNIT_SHIFT;
	return err;
}
