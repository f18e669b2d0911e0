// SPDX-License-Identifier: GPL-2.0
/*
 * Deleting blobs. One transaction marks them dead. A dead blob with no child is then
 * freed, one with a single child is merged into it, and one with more stays. Each later
 * transaction leaves a valid dead blob with less in it, so attach can go on after a crash.
 */
#include "volume/internal.h"

struct bs_blob *bs_tombstone_alloc(struct bs_catalog *catalog)
{
	struct bs_blob *tomb = bs_blob_alloc(catalog);

	if (tomb)
		tomb->root.flags = BSF_BLOB_DELETED;
	return tomb;
}

int bs_change_free_some(struct bs_change *change, struct bs_blob *blob)
{
	struct bs_layer *layer = blob->layer, *parent = layer->parent;
	int gone;

	bs_layer_make_room(layer);
	bs_layer_relink(blob->catalog, layer, NULL, NULL, BSF_NO_LIMIT);
	blob->root_dirty = true;
	bs_layer_reap(parent);
	gone = bs_layer_free_some(layer, BS_FREE_STEP_PAGES);
	if (gone > 0)
		bs_change_erase(change, blob);
	else
		bs_root_refresh(blob);
	return gone;
}

static bool is_reapable(const struct bs_blob *blob)
{
	return bs_blob_is_dead(blob) && !blob->job && !blob->has_damaged_child &&
	       blob->layer->nr_children <= 1;
}

void bs_layer_reap(struct bs_layer *layer)
{
	if (layer && is_reapable(layer->owner))
		layer->owner->catalog->job_ops->reap(layer->owner);
}

void bs_change_reap(struct bs_change *change, struct bs_blob *blob)
{
	if (!is_reapable(blob) || blob->layer->nr_children ||
	    bs_change_free_some(change, blob) <= 0)
		bs_layer_reap(blob->layer);
}

static void mark_dead(struct bs_blob *blob)
{
	bs_blob_unlist(blob);
	blob->root.flags |= BSF_BLOB_DELETED;
	blob->root.job = BLOBSTORE_JOB_NONE;
	blob->root.job_rate = 0;
	blob->temporary = 0;
}

static void stage_dead(struct bs_change *change, struct bs_blob *blob)
{
	struct bs_catalog *catalog = blob->catalog;

	bs_change_stage(change, blob);
	if (catalog->dev->sb.super_blob == blob->root.id) {
		catalog->dev->sb.super_blob = BSF_NO_BLOB;
		bs_txn_put_super(catalog->journal);
	}
}

/* The blobs have no devices. */
static int reap_deleted(struct bs_blob **blobs, unsigned int count, struct bs_report *report)
{
	struct bs_catalog *catalog = blobs[0]->catalog;
	struct bs_change change;
	int err;

	bs_change_begin(&change, catalog, BS_NEED_MERGING, report);
	for (unsigned int i = 0; i < count; i++)
		bs_change_reap(&change, blobs[i]);
	err = bs_change_end(&change, 0);
	bs_externals_prune(catalog);
	return err;
}

bool bs_blob_is_among(const struct bs_blob *blob, struct bs_blob **blobs, unsigned int count)
{
	while (count && blobs[count - 1] != blob)
		count--;
	return count;
}

static unsigned int drop_repeats(struct bs_blob **blobs, unsigned int count)
{
	unsigned int kept = 0;

	for (unsigned int i = 0; i < count; i++)
		if (!bs_blob_is_among(blobs[i], blobs, kept))
			blobs[kept++] = blobs[i];
	return kept;
}

static void sync_devices(struct bs_blob **blobs, unsigned int count)
{
	struct bs_catalog *catalog = blobs[0]->catalog;

	if (count > 1)
		catalog->devices->sync_all(catalog);
	else
		catalog->devices->sync(blobs[0]);
}

int bs_blobs_delete(struct bs_blob **blobs, unsigned int count, struct bs_report *report)
{
	DECLARE_BITMAP(listed, BLOBSTORE_ITEMS_MAX);
	struct bs_change change;
	unsigned int i;
	int err;

	count = drop_repeats(blobs, count);
	err = blobs[0]->catalog->job_ops->check_delete(blobs, count, report) ?:
	      bs_rules_check(blobs[0]->catalog, check_delete, blobs, count, report);
	for (i = 0; i < count && !err; i++)
		err = bs_blob_check_changeable(blobs[i], report) ?: bs_blob_seal(blobs[i], report);
	if (!err) {
		bs_change_begin(&change, blobs[0]->catalog, BS_NEED_MERGING, report);
		bs_reservation_add(&change.room, BS_ITEM_SUPERBLOCK, 1);
		for (i = 0; i < count; i++)
			bs_change_plan(&change, blobs[i]);
		err = bs_change_reserve(&change);
		bs_edit_begin(change.catalog);
		for (i = 0; i < count && !err; i++) {
			__assign_bit(i, listed, bs_blob_is_listed(blobs[i]));
			mark_dead(blobs[i]);
		}
		bs_edit_end(change.catalog);
		for (i = 0; i < count && !err; i++)
			stage_dead(&change, blobs[i]);
		err = bs_change_end(&change, err);
	}
	sync_devices(blobs, count);
	if (err)
		return err;

	for (i = 0; i < count; i++) {
		if (blobs[i]->job)
			blobs[i]->catalog->job_ops->cancel(blobs[i]->job);
		if (test_bit(i, listed))
			bs_blob_event(blobs[i], BLOBSTORE_EVENT_BLOB_REMOVED);
	}
	return reap_deleted(blobs, count, report);
}

/* On the device it is dead already. */
void bs_blob_abandon(struct bs_blob *blob)
{
	struct bs_catalog *catalog = blob->catalog;

	bs_edit_begin(catalog);
	blob->temporary = 0;
	bs_edit_end(catalog);
	catalog->devices->sync(blob);
	if (bs_device_is_writable(catalog->dev))
		reap_deleted(&blob, 1, NULL);
}
