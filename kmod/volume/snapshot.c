// SPDX-License-Identifier: GPL-2.0
/* Taking snapshots: each takes its blob's layer, and the blob gets an empty one on top. */
#include "volume/internal.h"

static int check_pair(struct bs_snapshot_pair *pairs, unsigned int index, struct bs_report *report)
{
	struct bs_blob *blob = pairs[index].blob;

	for (unsigned int i = 0; i < index; i++) {
		if (pairs[i].blob == blob)
			return bs_fail(report, -EINVAL, BLOBSTORE_CAUSE_BAD_REQUEST,
				       "%s/%s is named twice", blob->catalog->name,
				       bs_blob_name(blob));
		if (!strcmp(pairs[i].name, pairs[index].name))
			return bs_fail(report, -EEXIST, BLOBSTORE_CAUSE_BLOB_EXISTS,
				       "two snapshots cannot both be named %s", pairs[i].name);
	}
	if (blob->temporary)
		return bs_fail(report, -EPERM, BLOBSTORE_CAUSE_TEMPORARY,
			       "a temporary blob cannot have snapshots");
	return bs_blob_check_writable(blob, report) ?: bs_blob_check_readable(blob, report) ?:
	       bs_blob_check_depth(blob, report) ?:
	       bs_name_check_new(blob->catalog, pairs[index].name, report);
}

/* The root that the blob will have: one that another program made gets a volume now. */
static struct bsf_root root_after(const struct bs_snapshot_pair *pair)
{
	struct bsf_root root = pair->blob->root;

	memcpy(root.volume.uuid, pair->snapshot->root.volume.uuid, sizeof(root.volume.uuid));
	root.volume.flags = BSF_VOLUME_HEAD;
	return root;
}

static int prepare_snapshot(struct bs_snapshot_pair *pair, const struct bs_xattr_list *xattrs,
			    struct bs_report *report)
{
	struct bs_blob *blob = pair->blob, *snapshot = bs_blob_alloc(blob->catalog);
	struct bsf_root head = blob->root;

	pair->snapshot = snapshot;
	if (!snapshot)
		return -ENOMEM;
	snapshot->layer->clusters = blob->layer->clusters;
	snapshot->root.read_only = true;
	snapshot->root.block_size = blob->root.block_size;
	snapshot->root.clear_method = blob->root.clear_method;
	snapshot->root.flags = blob->root.flags & (BSF_BLOB_CHECKSUM | BSF_BLOB_ALGORITHM);
	bs_root_set_slack(&snapshot->root, blob->root.slack, bs_slack_is_stale(blob));
	if (blob->root.job == BLOBSTORE_JOB_DECOUPLE) {
		snapshot->root.job = blob->root.job;
		snapshot->root.job_rate = blob->root.job_rate;
	} else if (bsf_root_algorithm(&blob->root)) {
		snapshot->root.job = BLOBSTORE_JOB_COMPRESS;
	}
	bs_root_start_volume(&head);
	memcpy(snapshot->root.volume.uuid, head.volume.uuid, sizeof(head.volume.uuid));
	return bs_blob_christen(snapshot, pair->name, xattrs, report);
}

static void plan_snapshot(struct bs_change *change, struct bs_snapshot_pair *pair)
{
	struct bs_blob *blob = pair->blob, *snapshot = pair->snapshot;
	const struct bs_layer beneath = { .parent = blob->layer, .limit = BSF_NO_LIMIT };
	struct bsf_root root = root_after(pair);

	bs_change_plan_as(change, snapshot, &snapshot->root, blob->layer, blob->layer);
	bs_change_plan_as(change, blob, &root, snapshot->layer, &beneath);
}

static void hand_over(struct bs_change *change, struct bs_snapshot_pair *pair)
{
	struct bs_blob *blob = pair->blob, *snapshot = pair->snapshot;
	bool takes_job = snapshot->root.job == BLOBSTORE_JOB_DECOUPLE;
	struct bs_layer *layer = blob->layer;

	if (!layer->thin && !blob->root.volume.reservation)
		bs_note(change->report,
			"%s/%s was thick and is now thin: it has given up its space with the snapshot, so writes need free space%s",
			blob->catalog->name, bs_blob_name(blob),
			bs_layout(blob->catalog->dev)->has_limits ?
			"; a reservation outlasts snapshots" : "");
	/* Nothing will be written to the rest of its space, and a reservation needs that. */
	pair->trim = !layer->thin && bs_layout(blob->catalog->dev)->has_limits;
	layer->thin |= pair->trim;
	blob->root = root_after(pair);
	if (blob->job && blob->root.job && !takes_job) {
		/* The job starts again on the new layer, and may have left holes in this one. */
		blob->catalog->job_ops->restart(blob->job);
		layer->thin |= blob->root.job == BLOBSTORE_JOB_INFLATE;
	}
	bs_layer_succeed(snapshot->layer, layer);
	bs_layer_link(snapshot->layer, layer, NULL, BSF_NO_LIMIT);
	bs_blobs_swap_layers(blob, snapshot);
	bs_change_add(change, snapshot);
	/* The parent that a decouple drops is now the snapshot's. */
	if (takes_job) {
		blob->root.job = BLOBSTORE_JOB_NONE;
		blob->root.job_rate = 0;
		if (blob->job)
			blob->catalog->job_ops->assign(blob->job, snapshot);
	}
}

/*
 * Writes wait from the closing of the barriers to the swap, and reads not at all.
 * The roots commit after that, but before any map of the new layers, since
 * those need the commit lock. The commit's preflush covers the snapshots' data.
 */
static int take_snapshots(struct bs_snapshot_pair *pairs, unsigned int count, bool *taken,
			  struct bs_report *report)
{
	struct bs_catalog *catalog = pairs[0].blob->catalog;
	struct bs_change change;
	unsigned int i;
	int err = 0;
	u64 now;

	/* Keeps the bulk of the staging out of the pause. */
	bs_journal_commit(catalog->journal);
	for (i = 0; i < count; i++)
		bs_barrier_close(&pairs[i].blob->io.barrier);
	for (i = 0; i < count; i++)
		bs_barrier_drain(&pairs[i].blob->io.barrier);
	/* Only now, so that a write that is slow to end holds up no flush. */
	bs_change_begin(&change, catalog, BS_NEED_NORMAL, report);
	now = ktime_get_real_ns();
	for (i = 0; i < count && !err; i++) {
		pairs[i].snapshot->root.volume.created = now;
		plan_snapshot(&change, &pairs[i]);
		err = bs_reservation_renew(pairs[i].blob, report);
	}
	err = err ?: bs_change_reserve(&change);
	*taken = !err;
	bs_edit_begin(catalog);
	for (i = 0; i < count; i++) {
		if (err)
			bs_limits_settle(pairs[i].blob);
		else
			hand_over(&change, &pairs[i]);
	}
	bs_edit_end(catalog);
	for (i = 0; i < count; i++)
		bs_barrier_open(&pairs[i].blob->io.barrier);
	for (i = 0; i < count && !err; i++) {
		bs_change_stage(&change, pairs[i].snapshot);
		bs_change_stage(&change, pairs[i].blob);
	}
	return bs_change_end(&change, err);
}

/*
 * A freeze may take for ever, as on a full store, so it is done without the lock.
 * The pins keep the blobs from being deleted, and the store from being detached.
 */
static int freeze_pairs(struct bs_snapshot_pair *pairs, unsigned int count,
			struct bs_report *report)
{
	struct bs_catalog *catalog = pairs[0].blob->catalog;
	bool any_open = false;
	int err = 0, lock_err;
	u64 refused;
	unsigned int i;

	for (i = 0; i < count; i++) {
		pairs[i].freeze = err ? NULL :
					catalog->devices->prepare_freeze(pairs[i].blob, report);
		if (IS_ERR(pairs[i].freeze)) {
			err = PTR_ERR(pairs[i].freeze);
			pairs[i].freeze = NULL;
		}
		any_open |= !!pairs[i].freeze;
		pairs[i].blob->pins++;
	}
	if (err || !any_open)
		return err;

	refused = bs_counter_read(catalog->dev, BS_NO_SPACE_ERRORS);
	bs_catalog_unlock(catalog);
	for (i = 0; i < count && !err; i++)
		if (pairs[i].freeze)
			err = catalog->devices->freeze(pairs[i].freeze);
	lock_err = bs_catalog_relock(catalog, report);
	refused = bs_counter_read(catalog->dev, BS_NO_SPACE_ERRORS) - refused;
	if (err && refused)
		return bs_fail(report, -ENOSPC, BLOBSTORE_CAUSE_NO_DATA_SPACE,
			       "cannot write back and freeze %s/%s, since the store or a quota is full; delete or trim blobs, or make room",
			       catalog->name, bs_blob_name(pairs[i - 1].blob));
	if (refused)
		bs_note(report,
			"store %s refused writes for lack of space during the write-back; a filesystem that did not try them again has lost them",
			catalog->name);
	if (err)
		return bs_fail(report, err, BLOBSTORE_CAUSE_IO_ERROR,
			       "cannot write back and freeze %s/%s: error %d", catalog->name,
			       bs_blob_name(pairs[i - 1].blob), -err);
	return lock_err;
}

/* Follows freeze_pairs(), whatever its result. A thaw writes, and may wait as a freeze does. */
static void thaw_pairs(struct bs_snapshot_pair *pairs, unsigned int count, bool taken)
{
	struct bs_catalog *catalog = pairs[0].blob->catalog;
	bool any_open = false;
	unsigned int i;

	for (i = 0; i < count; i++) {
		any_open |= !!pairs[i].freeze;
		if (taken)
			pairs[i].snapshot->pins++;
	}
	if (any_open) {
		bs_catalog_unlock(catalog);
		for (i = count; i--;)
			if (pairs[i].freeze)
				catalog->devices->thaw(pairs[i].freeze);
		bs_catalog_relock(catalog, NULL);
	}
	for (i = 0; i < count; i++) {
		pairs[i].blob->pins--;
		if (taken)
			pairs[i].snapshot->pins--;
	}
}

int bs_blob_write_back(struct bs_blob *blob, struct bs_report *report)
{
	struct bs_snapshot_pair pair = { .blob = blob };
	int err = freeze_pairs(&pair, 1, report);

	thaw_pairs(&pair, 1, false);
	return err;
}

static int check_pairs(struct bs_snapshot_pair *pairs, unsigned int count, struct bs_report *report)
{
	int err = 0;

	for (unsigned int i = 0; i < count && !err; i++)
		err = check_pair(pairs, i, report);
	return err;
}

static int take_frozen(struct bs_snapshot_pair *pairs, unsigned int count,
		       const struct bs_xattr_list *xattrs, bool *taken, struct bs_report *report)
{
	int err = freeze_pairs(pairs, count, report);

	/* Other commands may have run meanwhile. */
	if (!err)
		err = check_pairs(pairs, count, report);
	for (unsigned int i = 0; i < count && !err; i++)
		err = prepare_snapshot(&pairs[i], xattrs, report);
	if (!err)
		err = take_snapshots(pairs, count, taken, report);
	thaw_pairs(pairs, count, *taken);
	return err;
}

int bs_blobs_snapshot(struct bs_snapshot_pair *pairs, unsigned int count,
		      const struct bs_xattr_list *xattrs, struct bs_report *report)
{
	bool taken = false;
	int result, err = check_pairs(pairs, count, report);

	if (err)
		return err;
	err = take_frozen(pairs, count, xattrs, &taken, report);
	result = err;
	for (unsigned int i = 0; i < count; i++) {
		if (!taken) {
			bs_blob_free(pairs[i].snapshot);
			continue;
		}
		if (pairs[i].trim)
			bs_layer_trim(pairs[i].snapshot->layer);
		if (!err && !pairs[i].snapshot->job)
			pairs[i].blob->catalog->job_ops->resume(pairs[i].snapshot);
		result = bs_blob_announce(pairs[i].snapshot, BLOBSTORE_EVENT_BLOB_ADDED, err,
					  report) ?: result;
		if (!err)
			bs_blob_event(pairs[i].blob, BLOBSTORE_EVENT_BLOB_CHANGED);
	}
	return result;
}
