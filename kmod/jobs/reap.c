// SPDX-License-Identifier: GPL-2.0
/*
 * What becomes of a dead blob: with no child it is freed, with one it is merged,
 * and with more it stays. Each transaction leaves a valid dead blob with less in it.
 */
#include "jobs/jobs.h"
#include "volume/internal.h"

#define PAGES_PER_STEP	64

struct bs_blob *bs_tombstone_alloc(struct bs_pool *pool)
{
	struct bs_blob *tomb = bs_blob_alloc(pool);

	if (tomb)
		tomb->root.flags = BSF_BLOB_DELETED;
	return tomb;
}

/* True once the blob is gone. */
static bool free_some(struct bs_change *change, struct bs_blob *blob)
{
	struct bs_layer *layer = blob->layer, *parent = layer->parent;

	bs_layer_make_room(layer);
	bs_layer_relink(blob->pool, layer, NULL, NULL, BSF_NO_LIMIT);
	blob->root_dirty = true;
	bs_layer_reap(parent);
	if (!bs_layer_free_some(layer, PAGES_PER_STEP)) {
		bs_root_refresh(blob);
		return false;
	}
	bs_change_erase(change, blob);
	return true;
}

static int reap_step(struct bs_job *job, struct bs_report *report)
{
	u32 cluster_size = job->pool->dev.sb.cluster_size;
	struct bs_blob *blob = job->blob;
	struct bs_change change;
	bool gone;

	if (!job->total)
		job->total = bs_layer_clusters(blob->layer) * cluster_size;
	if (blob->layer->nr_children)
		return bs_merge_step(job, report);

	bs_change_begin(&change, job->pool, BS_NEED_MERGING, report);
	gone = free_some(&change, blob);
	job->done = min(job->total,
			job->done + (u64)PAGES_PER_STEP * BS_MAP_PAGE_CLUSTERS * cluster_size);
	return bs_change_end(&change, 0) ?: gone ? BS_STEP_DONE : BS_STEP_AGAIN;
}

static bool is_reapable(const struct bs_blob *blob)
{
	return bs_blob_is_dead(blob) && !blob->job && !blob->has_damaged_child &&
	       blob->layer->nr_children <= 1;
}

void bs_layer_reap(struct bs_layer *layer)
{
	if (layer && is_reapable(layer->owner))
		bs_job_queue(bs_job_new(layer->owner->pool, BLOBSTORE_JOB_DELETE, reap_step),
			     layer->owner);
}

void bs_change_reap(struct bs_change *change, struct bs_blob *blob)
{
	if (!is_reapable(blob) || blob->layer->nr_children || !free_some(change, blob))
		bs_layer_reap(blob->layer);
}
