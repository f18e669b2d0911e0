// SPDX-License-Identifier: GPL-2.0
/* The ranges of a blob that hold data, or that changed since an ancestor. */
#include "volume/internal.h"

int bs_blob_diff_check(struct bs_blob *blob, struct bs_blob *since, struct bs_report *report)
{
	struct bs_layer *layer = blob->layer;

	while (since && layer && layer != since->layer)
		layer = layer->parent;
	if (!layer)
		return bs_fail(report, -ENOLINK, "%s/%s is not an ancestor of %s/%s",
			       since->pool->name, bs_blob_name(since), blob->pool->name,
			       bs_blob_name(blob));
	return bs_blob_check_readable(blob, report);
}

/* BSF_INHERIT for a run that is not to be listed. */
static enum bsf_state classify(struct bs_blob *blob, struct bs_blob *since, u64 block, u64 *count)
{
	u32 blocks = blob->pool->dev.cluster_blocks;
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
		enum bsf_state state = classify(blob, since, block, &count);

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
