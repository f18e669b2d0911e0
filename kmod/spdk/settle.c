// SPDX-License-Identifier: GPL-2.0
/*
 * Settling: SPDK knows only holes and whole clusters, and takes a free cluster to
 * hold zeros. No step changes what a blob reads as, so a crash between any two
 * leaves a sound store that settles again. Each cluster is locked whole, which
 * takes no block bitmap: so a full store settles too. A layout that owns blocks
 * has no clusters to fill; align.c makes them, and that does take space.
 */
#include <linux/sched/mm.h>
#include <linux/sizes.h>

#include "spdk/internal.h"

#define STEP_BYTES	SZ_8M
#define STEP_CLUSTERS	256U
#define POLL_NS		(20 * NSEC_PER_MSEC)
/* Up to this much is settled by the detach itself, where no other job can undo it. */
#define INLINE_BYTES	SZ_16M
#define INLINE_CLUSTERS	4U

enum phase { AWAIT_DELETIONS, FILL_CLUSTERS, CLEAR_CLUSTERS, CLEAR_PAGES };

/* A cluster that is neither a hole nor wholly written. */
struct spot {
	struct bs_layer *layer;
	u64 index;
	bool allocated;
};

/* Moves to the first such cluster at or after spot->index. */
static bool seek_in_layer(struct spot *spot)
{
	struct bs_cluster cluster = { .index = spot->index };

	for (; bs_layer_next_cluster(spot->layer, &cluster, U64_MAX); cluster.index++) {
		if (!cluster.number || cluster.state != BSF_WRITTEN) {
			spot->index = cluster.index;
			spot->allocated = cluster.number;
			return true;
		}
		cond_resched();
	}
	return false;
}

/* The same in a store. The cursor is a root's page and an index, and is left after the spot. */
static bool next_spot(struct bs_catalog *catalog, u64 *cursor, struct spot *spot)
{
	struct bs_blob *blob;
	unsigned long page;

	xa_for_each_start(&catalog->blobs, page, blob, upper_32_bits(*cursor)) {
		cond_resched();
		spot->layer = blob->layer;
		spot->index = page == upper_32_bits(*cursor) ? lower_32_bits(*cursor) : 0;
		if (seek_in_layer(spot)) {
			*cursor = ((u64)page << 32) + spot->index + 1;
			return true;
		}
	}
	return false;
}

static u64 first_block(const struct spot *spot)
{
	return spot->index * spot->layer->maps->dev->cluster_blocks;
}

static bool hides_parent(const struct spot *spot)
{
	return bs_layer_inherits(spot->layer, first_block(spot));
}

static int lock_spot(struct bs_range *range, const struct spot *spot, unsigned int flags)
{
	return bs_range_lock(range, spot->layer, first_block(spot),
			     bs_range_full(spot->layer->maps), BSF_WRITTEN, flags | BS_RANGE_KEEP);
}

u64 bs_zeros_unbacked(struct bs_catalog *catalog)
{
	u64 cursor = 0, count = 0;
	struct spot spot;

	while (next_spot(catalog, &cursor, &spot))
		count += !spot.allocated && hides_parent(&spot);
	return count;
}

int bs_zeros_back(struct bs_catalog *catalog, struct bs_report *report)
{
	struct bs_range range;
	struct spot spot;
	u64 cursor = 0;

	while (next_spot(catalog, &cursor, &spot)) {
		int err;

		if (spot.allocated || !hides_parent(&spot))
			continue;
		err = lock_spot(&range, &spot, BS_RANGE_ALLOCATE);
		if (err)
			return bs_fail_no_space(catalog, err, report);
		bs_range_unlock(&range);
	}
	return 0;
}

void bs_zeros_forget(struct bs_layer *layer)
{
	struct spot spot = { .layer = layer };
	struct bs_range range;

	for (; seek_in_layer(&spot); spot.index++) {
		if (!spot.allocated && !hides_parent(&spot) && !lock_spot(&range, &spot, 0)) {
			if (!range.unit)
				bs_range_mark(&range, 0, range.count, BSF_INHERIT);
			bs_range_unlock(&range);
		}
		cond_resched();
	}
}

/* A cluster is filled in one step, so this waits until the parent counts as stalled. */
static int settle_read_parent(struct bs_copier *copier, struct bs_external *external, u64 block,
			      u32 count, void *buf)
{
	struct bs_job *job = container_of(copier, struct bs_job, copier);
	int err;

	job->patience = jiffies + BS_STALL_SECONDS * HZ;
	err = bs_job_fetch(job, external, false, block, count, buf);
	return err == -EINPROGRESS ? -ETIMEDOUT : err;
}

static int fill_cluster(struct bs_job *job, const struct spot *spot, u64 unit,
			struct bs_report *report)
{
	struct bs_device *dev = spot->layer->maps->dev;
	struct bs_blob *blob = spot->layer->owner;
	struct bs_run run;
	int err = 0;

	for (u32 at = 0; !err && at < dev->cluster_blocks; at += run.count) {
		u64 block = first_block(spot) + at;

		bs_layer_lookup_known(spot->layer, block, dev->cluster_blocks - at, &run);
		if (run.state == BSF_WRITTEN)
			continue;
		err = run.state == BSF_INHERIT ? bs_blob_check_readable(blob, report) : 0;
		if (err)
			return err;
		err = bs_copy_unwritten(&job->copier, &blob->io, block, unit + at, &run.count);
	}
	if (err)
		return bs_fail(report, err, BLOBSTORE_CAUSE_CANNOT_SETTLE,
			       "%s/%s: cannot fill a cluster (%pe)", blob->catalog->name,
			       bs_blob_name(blob), ERR_PTR(err));
	return 0;
}

/* Only a discard that raced with a conversion or a new parent leaves a cluster to allocate. */
static int settle_spot(struct bs_job *job, const struct spot *spot, struct bs_report *report)
{
	bool allocate = !spot->allocated && hides_parent(spot);
	unsigned int noio = memalloc_noio_save();
	struct bs_range range;
	int err = lock_spot(&range, spot, allocate ? BS_RANGE_ALLOCATE : 0);

	if (err) {
		err = bs_fail_no_space(spot->layer->owner->catalog, err, report);
		goto out;
	}
	if (range.unit) {
		err = fill_cluster(job, spot, range.unit, report);
		if (!err)
			bs_range_mark(&range, 0, range.count, BSF_WRITTEN);
	} else if (!hides_parent(spot)) {
		bs_range_mark(&range, 0, range.count, BSF_INHERIT);
	}
	bs_range_unlock(&range);
out:
	memalloc_noio_restore(noio);
	return err;
}

static int next_phase(struct bs_job *job)
{
	job->phase++;
	job->cursor = 0;
	return BS_STEP_AGAIN;
}

static void count_settled(struct bs_job *job, u64 bytes)
{
	job->done = min(job->done + bytes, job->total);
	job->moved += bytes;
}

static int fill_some(struct bs_job *job, u32 budget, struct bs_report *report)
{
	struct spot spot;
	u32 done = 0;
	int err = 0;

	for (; !err && done < budget && next_spot(job->catalog, &job->cursor, &spot); done++)
		err = settle_spot(job, &spot, report);
	return err ?: done;
}

static int fill_step(struct bs_job *job, struct bs_report *report)
{
	u32 cluster_size = job->catalog->dev->sb.cluster_size;
	u32 budget = clamp(STEP_BYTES / cluster_size, 1U, STEP_CLUSTERS);
	void *buf = bsf_alloc_units(BS_COPY_BLOCKS);
	struct bs_space *space = job->catalog->space;
	int done;

	if (!buf)
		return -ENOMEM;
	job->copier = (struct bs_copier){ .buffer = buf, .read_parent = settle_read_parent };
	done = space->dev->owns_blocks ? bs_align_some(job, budget, report) :
					 fill_some(job, budget, report);
	bsf_free(buf);
	if (done < 0)
		return done;
	count_settled(job, (u64)done * cluster_size);
	if (done)
		return BS_STEP_AGAIN;
	if (space->dev->owns_blocks) {
		/* What the moves have left is zeroed by its release. A failure shows later. */
		bs_space_sync(space);
		bs_clearing_advance(space, BS_UNCLEARED);
	}
	return next_phase(job);
}

static int clear_step(struct bs_job *job, struct bs_report *report)
{
	struct bs_catalog *catalog = job->catalog;
	bool pages = job->phase == CLEAR_PAGES;
	u32 cursor = job->cursor;
	s64 bytes;

	if (bs_spdk_is_cleared(catalog->space))
		return BS_STEP_DONE;
	bytes = pages ? bs_clear_free_pages(catalog->space, &cursor) :
			bs_clear_free_clusters(catalog->space, &cursor);
	job->cursor = cursor;
	if (bytes > 0) {
		count_settled(job, bytes);
		return BS_STEP_AGAIN;
	}
	if (!bytes && !pages)
		return next_phase(job);
	if (bytes || bs_spdk_mark_cleared(catalog->space))
		return bs_device_check_writable(catalog->dev, report) ?: -EIO;
	return BS_STEP_DONE;
}

/* One that is failing, if there is a choice. */
static struct bs_job *running_job(struct bs_catalog *catalog, enum blobstore_job_kind kind)
{
	struct bs_job *job, *found = NULL;

	bs_edit_begin(catalog);
	list_for_each_entry(job, &catalog->jobs->running, node)
		if (job->kind == kind && (!found || job->error))
			found = job;
	bs_edit_end(catalog);
	return found;
}

static u64 bytes_to_settle(struct bs_catalog *catalog)
{
	u64 cursor = 0, clusters = 0, pages = 0;
	struct spot spot;

	while (next_spot(catalog, &cursor, &spot))
		clusters++;
	if (catalog->dev->owns_blocks)
		clusters += bs_lots_unsettled(catalog);
	if (!bs_spdk_is_cleared(catalog->space)) {
		clusters += bs_space_empty_clusters(catalog->space);
		pages = min_t(u64, bs_space_free_pages(catalog->space), catalog->dev->sb.md_len);
	}
	return clusters * catalog->dev->sb.cluster_size + pages * catalog->dev->sb.page_size;
}

static int settle_step(struct bs_job *job, struct bs_report *report)
{
	struct bs_catalog *catalog = job->catalog;
	int err = bs_device_check_writable(catalog->dev, report);
	struct bs_job *merge;

	if (err || !bs_is_spdk(catalog->dev))
		return err ?: BS_STEP_DONE;
	switch (job->phase) {
	case AWAIT_DELETIONS:
		merge = running_job(job->catalog, BLOBSTORE_JOB_DELETE);
		if (merge && merge->error)
			return bs_fail(report, merge->error, BLOBSTORE_CAUSE_CANNOT_SETTLE,
				       "job %u cannot merge a deleted snapshot, which SPDK would refuse: %.300s",
				       merge->id, merge->reason);
		if (merge) {
			job->due = ktime_get_ns() + POLL_NS;
			return BS_STEP_AGAIN;
		}
		/* Frees the clusters that were emptied. A failure shows at the next step. */
		bs_space_sync(catalog->space);
		err = catalog->dev->owns_blocks ? bs_survey_room(catalog, report) : 0;
		if (err)
			return err;
		job->total = bytes_to_settle(job->catalog);
		return next_phase(job);
	case FILL_CLUSTERS:
		return fill_step(job, report);
	default:
		return clear_step(job, report);
	}
}

/* A limit that hides nothing would start to, were SPDK to grow the blob. */
static int drop_limit(struct bs_blob *blob, struct bs_report *report)
{
	struct bs_layer *layer = blob->layer;
	struct bs_change change;
	int err;

	if (layer->limit < layer->clusters)
		return bs_fail(report, -EOPNOTSUPP, BLOBSTORE_CAUSE_CANNOT_SETTLE,
			       "%s/%s hides data that SPDK would show; flatten it",
			       blob->catalog->name, bs_blob_name(blob));
	bs_change_begin(&change, blob->catalog, BS_NEED_MERGING, report);
	bs_change_plan(&change, blob);
	err = bs_change_reserve(&change);
	if (!err) {
		bs_layer_relink(blob->catalog, layer, layer->parent, layer->external, BSF_NO_LIMIT);
		bs_change_stage(&change, blob);
	}
	return bs_change_end(&change, err);
}

static int settle_roots(struct bs_catalog *catalog, struct bs_report *report)
{
	struct bs_blob *blob;
	unsigned long page;

	xa_for_each(&catalog->blobs, page, blob) {
		int err = 0;

		if (blob->temporary)
			err = bs_fail(report, -EBUSY, BLOBSTORE_CAUSE_STORE_IN_USE,
				      "store %s is in use by an import", catalog->name);
		else if (blob->needs_repair)
			err = bs_fail(report, -EUCLEAN, BLOBSTORE_CAUSE_CANNOT_SETTLE,
				      "store %s cannot settle while %s is damaged; repair it once it is detached",
				      catalog->name, bs_blob_name(blob));
		else if (bs_blob_is_dead(blob))
			err = bs_fail(report, -EBUSY, BLOBSTORE_CAUSE_CANNOT_SETTLE,
				      "store %s has a deleted blob that could not be freed, and SPDK would refuse it",
				      catalog->name);
		else if (blob->layer->limit != BSF_NO_LIMIT)
			err = drop_limit(blob, report);
		if (err)
			return err;
	}
	return 0;
}

int bs_spdk_settle(struct bs_catalog *catalog, struct bs_job **job, struct bs_report *report)
{
	u64 most = max_t(u64, INLINE_BYTES, (u64)INLINE_CLUSTERS * catalog->dev->sb.cluster_size);
	struct bs_job *new;
	int err;

	*job = running_job(catalog, BLOBSTORE_JOB_SETTLE);
	if (*job)
		return 0;
	new = bs_job_new(catalog, BLOBSTORE_JOB_SETTLE, settle_step);
	new->total = bytes_to_settle(catalog);
	if (new->total > most || running_job(catalog, BLOBSTORE_JOB_DELETE)) {
		bs_jobs_retry(catalog);
		bs_job_queue(new, NULL);
		*job = new;
		return 0;
	}
	err = settle_roots(catalog, report) ?: BS_STEP_AGAIN;
	while (err == BS_STEP_AGAIN)
		err = settle_step(new, report);
	bs_fetch_drop(new->fetch);
	kfree(new);
	return err || !catalog->dev->owns_blocks ? err : bs_flip_prepare(catalog, report);
}
