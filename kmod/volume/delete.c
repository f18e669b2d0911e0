// SPDX-License-Identifier: GPL-2.0
/*
 * Deleting blobs. One transaction makes them dead; reap.c frees or merges what
 * they own, and goes on doing so after a crash.
 */
#include "backing/backing.h"
#include "jobs/jobs.h"
#include "volume/internal.h"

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
	struct bs_pool *pool = blob->pool;

	bs_change_stage(change, blob);
	if (pool->dev.sb.super_blob == blob->root.id) {
		pool->dev.sb.super_blob = BSF_NO_BLOB;
		bs_txn_put_super(&pool->journal);
	}
}

/* The blobs have no devices. */
static int reap(struct bs_blob **blobs, unsigned int count, struct bs_report *report)
{
	struct bs_pool *pool = blobs[0]->pool;
	struct bs_change change;
	int err;

	bs_change_begin(&change, pool, BS_NEED_MERGING, report);
	for (unsigned int i = 0; i < count; i++)
		bs_change_reap(&change, blobs[i]);
	err = bs_change_end(&change, 0);
	bs_externals_prune(pool);
	return err;
}

static bool is_among(struct bs_blob *blob, struct bs_blob **blobs, unsigned int count)
{
	while (count && blobs[count - 1] != blob)
		count--;
	return count;
}

static unsigned int drop_repeats(struct bs_blob **blobs, unsigned int count)
{
	unsigned int kept = 0;

	for (unsigned int i = 0; i < count; i++)
		if (!is_among(blobs[i], blobs, kept))
			blobs[kept++] = blobs[i];
	return kept;
}

/*
 * A decouple drops the nearest named ancestor, and without that would drop the
 * next. One that a snapshot has taken over serves the snapshot's clones.
 */
static int check_decouples(struct bs_blob **blobs, unsigned int count, struct bs_report *report)
{
	struct bs_pool *pool = blobs[0]->pool;
	struct bs_job *job;
	int err = 0;

	bs_edit_begin(pool);
	list_for_each_entry(job, &pool->jobs, node) {
		if (err || job->kind != BLOBSTORE_JOB_DECOUPLE)
			continue;
		if (is_among(job->blob, blobs, count) ? job->blob->layer->nr_children :
		    is_among(bs_blob_parent(job->blob), blobs, count))
			err = bs_blob_check_idle(job->blob, report);
	}
	bs_edit_end(pool);
	return err;
}

static void sync_devices(struct bs_blob **blobs, unsigned int count)
{
	struct bs_pool *pool = blobs[0]->pool;

	if (count > 1)
		pool->devices->sync_all(pool);
	else
		pool->devices->sync(blobs[0]);
}

int bs_blobs_delete(struct bs_blob **blobs, unsigned int count, struct bs_report *report)
{
	DECLARE_BITMAP(listed, BLOBSTORE_ITEMS_MAX);
	struct bs_change change;
	unsigned int i;
	int err;

	count = drop_repeats(blobs, count);
	err = check_decouples(blobs, count, report) ?:
	      bs_rules_check(blobs[0]->pool, check_delete, blobs, count, report);
	for (i = 0; i < count && !err; i++)
		err = bs_blob_check_changeable(blobs[i], report) ?: bs_blob_seal(blobs[i], report);
	if (!err) {
		bs_change_begin(&change, blobs[0]->pool, BS_NEED_MERGING, report);
		bs_reservation_add(&change.room, BS_ITEM_SUPERBLOCK, 1);
		for (i = 0; i < count; i++)
			bs_change_plan(&change, blobs[i]);
		err = bs_change_reserve(&change);
		bs_edit_begin(change.pool);
		for (i = 0; i < count && !err; i++) {
			__assign_bit(i, listed, bs_blob_is_listed(blobs[i]));
			mark_dead(blobs[i]);
		}
		bs_edit_end(change.pool);
		for (i = 0; i < count && !err; i++)
			stage_dead(&change, blobs[i]);
		err = bs_change_end(&change, err);
	}
	sync_devices(blobs, count);
	if (err)
		return err;

	for (i = 0; i < count; i++) {
		if (blobs[i]->job)
			bs_job_end(blobs[i]->job, BLOBSTORE_JOB_CANCELLED);
		if (test_bit(i, listed))
			bs_blob_event(blobs[i], BLOBSTORE_EVENT_BLOB_REMOVED);
	}
	return reap(blobs, count, report);
}

/* On the device it is dead already. */
void bs_blob_abandon(struct bs_blob *blob)
{
	struct bs_pool *pool = blob->pool;

	bs_edit_begin(pool);
	blob->temporary = 0;
	bs_edit_end(pool);
	pool->devices->sync(blob);
	if (bs_device_is_writable(&pool->dev))
		reap(&blob, 1, NULL);
}
