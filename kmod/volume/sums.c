// SPDX-License-Identifier: GPL-2.0
/* Which blobs may have checksums, and telling of a mismatch. */
#include "volume/internal.h"
#include "volume/sums.h"

int bs_sums_check_parent(bool checksum, struct bs_blob *snapshot, struct bs_report *report)
{
	if (!snapshot || checksum == bs_blob_has_sums(snapshot))
		return 0;
	return bs_fail(report, -EOPNOTSUPP,
		       "%s/%s has %schecksums, so it cannot be the parent of a blob %s them",
		       snapshot->pool->name, bs_blob_name(snapshot), checksum ? "no " : "",
		       checksum ? "with" : "without");
}

/* Whether all that the store must commit at once still fits beside deferred writes. */
static bool journal_has_room(struct bs_pool *pool)
{
	u32 headroom = bs_sums_headroom(&pool->sums);

	return headroom >= BS_LEAST_HEADROOM && headroom <= bs_pool_journal_slack(pool);
}

int bs_pool_need_sums(struct bs_pool *pool, struct bs_report *report)
{
	struct bs_change change;
	int err;

	if (pool->sums.table)
		return 0;
	if (bsf_has_sums(&pool->dev.sb))
		return bs_fail(report, -EUCLEAN,
			       "store %s has lost its checksum table; detach it and run blobctl check",
			       pool->name);
	if (!journal_has_room(pool))
		return bs_fail(report, -EOPNOTSUPP,
			       "the journal of store %s is too small for checksums", pool->name);
	err = bs_check_free_clusters(pool, bsf_sums_clusters(&pool->dev.sb), report);
	if (err)
		return err;

	bs_change_begin(&change, pool, BS_NEED_NORMAL, report);
	err = bs_table_create(&pool->sums);
	bs_pool_set_limits(pool);
	if (err == -EMLINK || err == -E2BIG)
		err = bs_fail(report, -ENOSPC,
			      "the free space of store %s is too scattered for a checksum table; delete blobs, or grow it",
			      pool->name);
	else if (err)
		err = bs_device_check_writable(&pool->dev, report) ?:
		      bs_fail_no_space(pool, err, report);
	return bs_change_end(&change, err);
}

/* A damaged blob may have had checksums, whatever it seems to say. */
void bs_pool_prune_sums(struct bs_pool *pool)
{
	struct bs_blob *blob;
	unsigned long page;

	if (!pool->sums.table)
		return;
	xa_for_each(&pool->blobs, page, blob)
		if (bs_blob_has_sums(blob) || blob->damage)
			return;
	bs_table_remove(&pool->sums);
	bs_pool_set_limits(pool);
}

/* If the queue is full the event is lost, as it is for a listener that falls behind. */
void bs_mismatch_report(struct bs_pipeline *pipeline, u64 blob_id, u64 offset)
{
	struct bs_pool *pool = container_of(pipeline, struct bs_pool, pipeline);
	struct bs_mismatch mismatch = { blob_id, offset };

	kfifo_in_spinlocked(&pool->mismatches, &mismatch, 1, &pool->mismatch_lock);
	queue_work(system_unbound_wq, &pool->mismatch_work);
}

static void tell_mismatches(struct work_struct *work)
{
	struct bs_pool *pool = container_of(work, struct bs_pool, mismatch_work);
	struct bs_event event = { .kind = BLOBSTORE_EVENT_CHECKSUM_MISMATCH };
	struct bs_mismatch mismatch;

	if (!bs_query_begin(pool))
		return;
	while (kfifo_out_spinlocked(&pool->mismatches, &mismatch, 1, &pool->mismatch_lock)) {
		event.blob = bs_blob_by_id(pool, mismatch.blob_id);
		event.offset = mismatch.offset;
		if (!event.blob)
			continue;
		pr_err_ratelimited("blobstore: %s/%s fails its checksum at byte %llu\n",
				   event.blob->pool->name, bs_blob_name(event.blob), event.offset);
		bs_query_event(pool, event);
	}
	bs_query_end(pool);
}

void bs_mismatches_init(struct bs_pool *pool)
{
	INIT_KFIFO(pool->mismatches);
	spin_lock_init(&pool->mismatch_lock);
	INIT_WORK(&pool->mismatch_work, tell_mismatches);
}
