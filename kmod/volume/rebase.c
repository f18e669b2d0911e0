// SPDX-License-Identifier: GPL-2.0
/* Putting a blob on another parent: with an empty map (rollback), or with its own. */
#include "volume/internal.h"

/* The old map passes to a tombstone in the same transaction. */
static int roll_back(struct bs_blob *blob, struct bs_blob *snapshot, struct bs_report *report)
{
	const struct bs_layer beneath = { .parent = snapshot->layer, .limit = BSF_NO_LIMIT };
	struct bs_blob *tomb = bs_tombstone_alloc(blob->catalog);
	struct bs_layer *parent = blob->layer->parent;
	struct bs_change change;
	int err;

	if (!tomb)
		return -ENOMEM;
	tomb->layer->clusters = snapshot->layer->clusters;
	bs_change_begin(&change, blob->catalog, BS_NEED_FREEING, report);
	bs_change_plan_as(&change, tomb, &tomb->root, blob->layer, tomb->layer);
	bs_change_plan_as(&change, blob, &blob->root, tomb->layer, &beneath);
	err = bs_change_reserve(&change);
	if (err) {
		bs_blob_free(tomb);
		return bs_change_end(&change, err);
	}

	if (!blob->layer->thin)
		bs_note(report, "%s/%s was thick and is now thin", blob->catalog->name,
			bs_blob_name(blob));
	bs_edit_begin(blob->catalog);
	bs_layer_link(tomb->layer, snapshot->layer, NULL, BSF_NO_LIMIT);
	bs_blobs_swap_layers(blob, tomb);
	bs_layer_link(tomb->layer, NULL, NULL, BSF_NO_LIMIT);
	bs_edit_end(blob->catalog);
	bs_change_add(&change, tomb);
	bs_change_stage(&change, tomb);
	bs_change_stage(&change, blob);
	bs_change_reap(&change, tomb);
	bs_layer_reap(parent);
	return bs_change_end(&change, 0);
}

int bs_blob_rollback(struct bs_blob *blob, struct bs_blob *snapshot, struct bs_report *report)
{
	int err;

	err = bs_blob_check_writable(blob, report);
	if (!err)
		err = bs_blob_check_idle(blob, report);
	if (!err)
		err = bs_blob_check_parent(snapshot, report);
	if (!err)
		err = bs_sums_check_parent(bs_blob_has_sums(blob), snapshot, report);
	if (!err)
		err = bs_blob_seal(blob, report);
	if (err)
		return err;
	err = roll_back(blob, snapshot, report);
	blob->catalog->devices->invalidate(blob);
	bs_externals_prune(blob->catalog);
	return bs_blob_announce(blob, BLOBSTORE_EVENT_BLOB_CHANGED, err, report);
}

static int check_rebase(struct bs_blob *blob, struct bs_report *report)
{
	struct bs_layer *parent = blob->layer->parent;

	if (!blob->layer->thin)
		return bs_fail(report, -EPERM, BLOBSTORE_CAUSE_THICK,
			       "%s/%s is thick, and so cannot have a parent; flatten it first",
			       blob->catalog->name, bs_blob_name(blob));
	/* A merge moves that one's data into the blob, so the result would depend on timing. */
	if (parent && bs_blob_is_dead(parent->owner))
		return bs_fail(report, -EBUSY, BLOBSTORE_CAUSE_JOB_RUNNING,
			       "%s/%s still reads from a deleted snapshot; wait for the merge, or decouple it",
			       blob->catalog->name, bs_blob_name(blob));
	return 0;
}

/* The barrier keeps a write from padding its block with the old parent's data after the change. */
static int rebase_blob(struct bs_blob *blob, struct bs_layer *beneath, struct bs_report *report)
{
	struct bs_layer *former = blob->layer->parent;
	struct bs_change change;
	int err;

	/* What lies past its end must not appear when it grows. */
	if (bs_limit_matters(blob->catalog, beneath->parent, beneath->external,
			     blob->layer->clusters))
		beneath->limit = blob->layer->clusters;
	if (blob->catalog->rules->before_new_parent)
		blob->catalog->rules->before_new_parent(blob->layer);
	bs_barrier_close(&blob->io.barrier);
	bs_barrier_drain(&blob->io.barrier);
	bs_change_begin(&change, blob->catalog, BS_NEED_NORMAL, report);
	bs_change_plan_as(&change, blob, &blob->root, blob->layer, beneath);
	err = bs_change_reserve(&change);
	if (!err) {
		bs_layer_relink(blob->catalog, blob->layer, beneath->parent, beneath->external,
				beneath->limit);
		bs_change_stage(&change, blob);
	}
	bs_barrier_open(&blob->io.barrier);
	err = bs_change_end(&change, err);
	/* The former parent may now be made writable, so no read of it may be left. */
	if (former && former != blob->layer->parent)
		bs_device_drain(blob->catalog->dev);
	return err;
}

/* An external parent may itself read from the blob. It would then have the blob open. */
int bs_blob_set_parent(struct bs_blob *blob, const struct bs_origin *origin,
		       struct bs_report *report)
{
	struct bs_catalog *catalog = blob->catalog;
	struct bs_layer beneath;
	int err;

	err = bs_blob_check_writable(blob, report);
	if (!err)
		err = bs_blob_check_idle(blob, report);
	if (!err)
		err = check_rebase(blob, report);
	if (!err)
		err = bs_origin_open(catalog, origin, &beneath, report);
	if (!err && beneath.external)
		err = bs_blob_seal(blob, report);
	if (!err)
		err = bs_rules_check(catalog, check_external, catalog, bs_blob_name(blob),
				     blob->layer->clusters, beneath.external, report);
	if (!err)
		err = bs_sums_check_parent(bs_blob_has_sums(blob), origin->snapshot, report);
	if (!err)
		err = rebase_blob(blob, &beneath, report);
	bs_externals_prune(catalog);
	if (!err)
		catalog->devices->invalidate(blob);
	return bs_blob_announce(blob, BLOBSTORE_EVENT_BLOB_CHANGED, err, report);
}
