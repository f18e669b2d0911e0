// SPDX-License-Identifier: GPL-2.0
/* What a blob owns and holds, and what deleting it would free. */
#include "volume/internal.h"

void bs_blob_usage(struct bs_blob *blob, u64 *clusters, u64 *written)
{
	*clusters = bs_layer_clusters(blob->layer);
	*written = bs_layer_written_blocks(blob->layer) << BSF_UNIT_SHIFT;
}

static struct bs_layer *other_child(struct bs_layer *parent, struct bs_layer *child)
{
	struct bs_layer *first = list_first_entry(&parent->children, struct bs_layer, sibling);

	return first == child ? list_next_entry(first, sibling) : first;
}

/* Exact once the merges that are under way have ended. */
u64 bs_blob_reclaimable(struct bs_blob *blob)
{
	struct bs_layer *layer = blob->layer, *parent = layer->parent;
	u64 clusters = 0;

	if (layer->nr_children == 1) {
		clusters = bs_merge_gain(other_child(layer, NULL));
	} else if (!layer->nr_children) {
		clusters = bs_layer_clusters(layer);
		if (parent && bs_blob_is_dead(parent->owner) && parent->nr_children == 2)
			clusters += bs_merge_gain(other_child(parent, layer));
	}
	return blob->has_damaged_child ? 0 : clusters * blob->catalog->dev->sb.cluster_size;
}

/* The ranges of a blob that hold data, or that changed since an ancestor. */

int bs_blob_diff_check(struct bs_blob *blob, struct bs_blob *since, struct bs_report *report)
{
	struct bs_layer *layer = blob->layer;

	while (since && layer && layer != since->layer)
		layer = layer->parent;
	if (!layer)
		return bs_fail(report, -ENOLINK, BLOBSTORE_CAUSE_NOT_ANCESTOR,
			       "%s/%s is not an ancestor of %s/%s", since->catalog->name,
			       bs_blob_name(since), blob->catalog->name, bs_blob_name(blob));
	return bs_blob_check_readable(blob, report);
}

/* BSF_INHERIT for a run that is not to be listed. */
static enum bsf_state classify_run(struct bs_blob *blob, struct bs_blob *since, u64 block,
				   u64 *count)
{
	u32 blocks = blob->catalog->dev->cluster_blocks;
	u64 base_end = since ? since->layer->clusters * blocks : 0;
	struct bs_extent extent;

	bs_resolve(blob->layer, since ? since->layer : NULL, block,
		   blob->layer->clusters * blocks - block, &extent);
	*count = extent.count;
	switch (extent.place) {
	case BS_PLACE_STORE:
	case BS_PLACE_EXTERNAL:
		return BSF_WRITTEN;
	case BS_PLACE_ZEROED:
		return since ? BSF_ZERO : BSF_INHERIT;
	case BS_PLACE_CUT:
		if (block >= base_end)
			return BSF_INHERIT;
		*count = min(*count, base_end - block);
		return BSF_ZERO;
	default:
		return BSF_INHERIT;
	}
}

bool bs_blob_diff_next(struct bs_blob *blob, struct bs_blob *since, u64 offset,
		       struct blobstore_range *range)
{
	u64 end = blob == since ? 0 : bs_blob_size(blob) >> BSF_UNIT_SHIFT, count, block;
	enum bsf_state found = BSF_INHERIT;

	for (block = offset >> BSF_UNIT_SHIFT; block < end; block += count) {
		enum bsf_state state = classify_run(blob, since, block, &count);

		if (found != BSF_INHERIT && state != found)
			break;
		if (found == BSF_INHERIT)
			range->offset = block << BSF_UNIT_SHIFT;
		found = state;
		cond_resched();
	}
	if (found == BSF_INHERIT)
		return false;
	range->length = (block << BSF_UNIT_SHIFT) - range->offset;
	range->flags = found == BSF_ZERO ? BLOBSTORE_RANGE_ZERO : 0;
	return true;
}
