// SPDX-License-Identifier: GPL-2.0
/* What a blob owns and holds, and what deleting it would free. */
#include "backing/backing.h"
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
	return blob->has_damaged_child ? 0 : clusters * blob->pool->dev.sb.cluster_size;
}
