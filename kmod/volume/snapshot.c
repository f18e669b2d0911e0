// SPDX-License-Identifier: GPL-2.0
/* Taking snapshots: each takes its blob's layer, and the blob gets an empty one on top. */
#include "jobs/jobs.h"
#include "volume/internal.h"

static int check_pair(struct bs_snapshot_pair *pairs, unsigned int index, struct bs_report *report)
{
	struct bs_blob *blob = pairs[index].blob;

	for (unsigned int i = 0; i < index; i++) {
		if (pairs[i].blob == blob)
			return bs_fail(report, -EINVAL, "%s/%s is named twice",
				       blob->pool->name, bs_blob_name(blob));
		if (!strcmp(pairs[i].name, pairs[index].name))
			return bs_fail(report, -EEXIST, "two snapshots cannot both be named %s",
				       pairs[i].name);
	}
	if (blob->temporary)
		return bs_fail(report, -EPERM, "a temporary blob cannot have snapshots");
	return bs_blob_check_writable(blob, report) ?: bs_blob_check_readable(blob, report) ?:
	       bs_blob_check_depth(blob, report) ?:
	       bs_name_check_new(blob->pool, pairs[index].name, report);
}

static int prepare(struct bs_snapshot_pair *pair)
{
	struct bs_blob *blob = pair->blob, *snapshot = bs_blob_alloc(blob->pool);

	pair->snapshot = snapshot;
	if (!snapshot)
		return -ENOMEM;
	snapshot->layer->clusters = blob->layer->clusters;
	snapshot->root.read_only = true;
	snapshot->root.block_size = blob->root.block_size;
	snapshot->root.clear_method = blob->root.clear_method;
	snapshot->root.flags = blob->root.flags & BSF_BLOB_CHECKSUM;
	if (blob->root.job == BLOBSTORE_JOB_DECOUPLE) {
		snapshot->root.job = blob->root.job;
		snapshot->root.job_rate = blob->root.job_rate;
	}
	return bs_blob_christen(snapshot, pair->name);
}

static void plan(struct bs_change *change, struct bs_snapshot_pair *pair)
{
	struct bs_blob *blob = pair->blob, *snapshot = pair->snapshot;
	const struct bs_layer beneath = { .parent = blob->layer, .limit = BSF_NO_LIMIT };

	bs_change_plan_as(change, snapshot, &snapshot->root, blob->layer, blob->layer);
	bs_change_plan_as(change, blob, &blob->root, snapshot->layer, &beneath);
}

static void hand_over(struct bs_change *change, struct bs_snapshot_pair *pair)
{
	struct bs_blob *blob = pair->blob, *snapshot = pair->snapshot;
	struct bs_layer *layer = blob->layer;

	if (!layer->thin)
		bs_note(change->report,
			"%s/%s was thick and is now thin: its clusters went to the snapshot, so writes need free space",
			blob->pool->name, bs_blob_name(blob));
	if (blob->job && blob->root.job && !snapshot->root.job) {
		/* The job starts again on the new layer, and may have left holes in this one. */
		blob->job->cursor = 0;
		layer->thin |= blob->root.job == BLOBSTORE_JOB_INFLATE;
	}
	bs_layer_link(snapshot->layer, layer, NULL, BSF_NO_LIMIT);
	bs_blobs_swap_layers(blob, snapshot);
	bs_change_add(change, snapshot);
	/* The parent that a decouple drops is now the snapshot's. */
	if (snapshot->root.job) {
		blob->root.job = BLOBSTORE_JOB_NONE;
		blob->root.job_rate = 0;
		if (blob->job)
			bs_job_assign(blob->job, snapshot);
	}
}

/*
 * Writes wait from the closing of the gates to the swap, and reads not at all.
 * The roots commit after that, but before any map of the new layers, since
 * those need the commit lock. The commit's preflush covers the snapshots' data.
 */
static int take(struct bs_snapshot_pair *pairs, unsigned int count, bool *taken,
		struct bs_report *report)
{
	struct bs_pool *pool = pairs[0].blob->pool;
	struct bs_change change;
	unsigned int i;
	int err;

	/* Keeps the bulk of the staging out of the pause. */
	bs_journal_commit(&pool->journal);
	for (i = 0; i < count; i++)
		bs_gate_close(&pairs[i].blob->gate);
	for (i = 0; i < count; i++)
		bs_gate_drain(&pairs[i].blob->gate);
	/* Only now, so that a write held up by an external parent holds up no flush. */
	bs_change_begin(&change, pool, BS_NEED_NORMAL, report);
	for (i = 0; i < count; i++)
		plan(&change, &pairs[i]);
	err = bs_change_reserve(&change);
	*taken = !err;
	for (i = 0; i < count && !err; i++)
		hand_over(&change, &pairs[i]);
	for (i = 0; i < count; i++)
		bs_gate_open(&pairs[i].blob->gate);
	for (i = 0; i < count && !err; i++) {
		bs_change_stage(&change, pairs[i].snapshot);
		bs_change_stage(&change, pairs[i].blob);
	}
	return bs_change_end(&change, err);
}

static int take_frozen(struct bs_snapshot_pair *pairs, unsigned int count, bool *taken,
		       struct bs_report *report)
{
	const struct bs_device_ops *devices = pairs[0].blob->pool->devices;
	unsigned int frozen;
	int err = 0;

	for (frozen = 0; frozen < count; frozen++) {
		err = devices->freeze(pairs[frozen].blob, report);
		if (err) {
			bs_fail(report, err, "cannot write back and freeze %s/%s: error %d",
				pairs[frozen].blob->pool->name, bs_blob_name(pairs[frozen].blob),
				-err);
			break;
		}
	}
	err = err ?: take(pairs, count, taken, report);
	while (frozen--)
		devices->thaw(pairs[frozen].blob);
	return err;
}

int bs_blobs_snapshot(struct bs_snapshot_pair *pairs, unsigned int count, struct bs_report *report)
{
	bool taken = false;
	int err = 0, result;

	for (unsigned int i = 0; i < count; i++) {
		pairs[i].snapshot = NULL;
		err = err ?: check_pair(pairs, i, report) ?: prepare(&pairs[i]);
	}
	err = err ?: take_frozen(pairs, count, &taken, report);
	result = err;
	for (unsigned int i = 0; i < count; i++) {
		if (!taken) {
			bs_blob_free(pairs[i].snapshot);
			continue;
		}
		result = bs_blob_announce(pairs[i].snapshot, BLOBSTORE_EVENT_BLOB_ADDED, err,
					  report) ?: result;
		if (!err)
			bs_blob_event(pairs[i].blob, BLOBSTORE_EVENT_BLOB_CHANGED);
	}
	return result;
}
