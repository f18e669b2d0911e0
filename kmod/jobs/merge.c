// SPDX-License-Identifier: GPL-2.0
/*
 * Merging a dead snapshot into its only child, a map page at a time, with no
 * free cluster. Where the child has a cluster, what it inherits is copied into that;
 * where it has none, it adopts the snapshot's. The child reads the same before
 * and after each transaction, so a crash only interrupts the job.
 */
#include "jobs/internal.h"

#define RETRY_NS	(10 * NSEC_PER_MSEC)

/* Copies one piece, or else leaves the cursor at @end. */
static int copy_some(struct bs_job *job, struct bs_layer *child, u64 end)
{
	struct bs_device *dev = job->catalog->dev;
	int err = 0;

	while (job->cursor < end && !job->moved && !err) {
		u32 offset;
		u64 index = bs_cluster_of(dev, job->cursor, &offset);
		u64 next = (index + 1) * dev->cluster_blocks;

		if (bs_layer_has_cluster(child, index))
			err = bs_job_copy(job, child, child->parent->parent, &job->cursor, next,
					  BS_COPY_ZEROS | BS_COPY_NO_ALLOC);
		else
			job->cursor = next;
	}
	/* Moving the other clusters may give back the metadata pages that were missing. */
	if (err == -EDQUOT)
		job->cursor = end;
	return err == -EDQUOT ? 0 : err;
}

static int move_page(struct bs_job *job, struct bs_layer *child, u64 first,
		     struct bs_report *report)
{
	struct bs_merge_result moved;
	struct bs_change change;
	int err;

	bs_change_begin(&change, job->catalog, BS_NEED_MERGING, report);
	bs_change_plan(&change, child->owner);
	bs_change_plan(&change, job->blob);
	bs_reservation_add(&change.room, BS_ITEM_MAP_PAGE, 2);
	err = bs_change_reserve(&change);
	if (err)
		return bs_change_end(&change, err);
	err = bs_merge_page(child, first, &moved);
	job->done += (u64)moved.clusters * job->catalog->dev->sb.cluster_size;
	if (err == -EBUSY || err == -ENOMEM || moved.progress) {
		if (err)
			job->due = ktime_get_ns() + RETRY_NS;
		err = 0;
	}
	return bs_change_end(&change, bs_fail_no_space(job->catalog, err, report));
}

/* The child comes to lie on what the snapshot lay on, and sees no more of that than it did. */
static int finish_merge(struct bs_job *job, struct bs_layer *child, struct bs_report *report)
{
	struct bs_layer *layer = child->parent;
	struct bs_layer beneath = {
		.parent = layer->parent,
		.external = layer->external,
		.limit = min(bs_merge_visible(child), layer->limit),
	};
	struct bs_change change;
	int err;

	bs_change_begin(&change, job->catalog, BS_NEED_MERGING, report);
	bs_change_plan_as(&change, child->owner, &child->owner->root, child, &beneath);
	bs_change_plan(&change, job->blob);
	err = bs_change_reserve(&change);
	if (!err) {
		bs_edit_begin(job->catalog);
		bs_layer_link(child, beneath.parent, beneath.external, beneath.limit);
		bs_layer_link(layer, NULL, NULL, BSF_NO_LIMIT);
		bs_edit_end(job->catalog);
		bs_change_erase(&change, job->blob);
		bs_change_stage(&change, child->owner);
	}
	return bs_change_end(&change, err) ?: BS_STEP_DONE;
}

static int merge_step(struct bs_job *job, struct bs_report *report)
{
	struct bs_layer *layer = job->blob->layer;
	struct bs_layer *child = list_first_entry(&layer->children, struct bs_layer, sibling);
	u64 blocks = job->catalog->dev->cluster_blocks, first, end;
	int err;

	if (!bs_layer_first_page(layer, &first))
		return finish_merge(job, child, report);
	end = min(first + BS_MAP_PAGE_CLUSTERS, bs_merge_visible(child));
	job->cursor = max(job->cursor, first * blocks);
	err = copy_some(job, child, end * blocks);
	if (err || job->cursor < end * blocks)
		return err ?: BS_STEP_AGAIN;
	job->cursor = 0;
	return move_page(job, child, first, report) ?: BS_STEP_AGAIN;
}

static int reap_step(struct bs_job *job, struct bs_report *report)
{
	u32 cluster_size = job->catalog->dev->sb.cluster_size;
	struct bs_blob *blob = job->blob;
	struct bs_change change;
	bool gone;

	if (!job->total)
		job->total = bs_layer_clusters(blob->layer) * cluster_size;
	if (blob->layer->nr_children)
		return merge_step(job, report);

	bs_change_begin(&change, job->catalog, BS_NEED_MERGING, report);
	gone = bs_change_free_some(&change, blob);
	job->done = min(job->total,
			job->done + (u64)BS_FREE_STEP_PAGES * BS_MAP_PAGE_CLUSTERS * cluster_size);
	return bs_change_end(&change, 0) ?: gone ? BS_STEP_DONE : BS_STEP_AGAIN;
}

void bs_reap_start(struct bs_blob *dead)
{
	bs_job_queue(bs_job_new(dead->catalog, BLOBSTORE_JOB_DELETE, reap_step), dead);
}
