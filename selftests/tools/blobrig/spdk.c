// SPDX-License-Identifier: GPL-2.0
/* What is special about an SPDK store: the commands that it refuses, and its other reader. */
#include "rig.h"

static bool is_leaving(const struct op *op, int index)
{
	return index == op->blob[0] || (op->nr_blobs > 1 && index == op->blob[1]);
}

/* Whether a blob can have this size on what @above lies on, and see none of it from @limit on. */
static bool fits_on(const struct model *model, const struct blob *above, u32 clusters, u32 limit)
{
	if (above->parent != NONE)
		return limit >= min_t(u32, clusters, model->blobs[above->parent].clusters);
	if (above->external == NONE)
		return true;
	return limit >= clusters &&
	       clusters * cluster_sectors() <= external_sectors(above->external);
}

static bool may_delete(const struct model *model, const struct op *op)
{
	u32 heirs[MAX_BLOBS] = {};

	for (int i = 0; i < MAX_BLOBS; i++) {
		const struct blob *blob = &model->blobs[i], *above = blob;
		u32 limit = blob->clusters;

		if (!blob->used || is_leaving(op, i))
			continue;
		while (above->parent != NONE && is_leaving(op, above->parent)) {
			if (heirs[above->parent]++)
				return false;
			above = &model->blobs[above->parent];
			limit = min_t(u32, limit, above->clusters);
		}
		if (!fits_on(model, above, blob->clusters, limit))
			return false;
	}
	return true;
}

bool spdk_allows(const struct model *model, const struct op *op)
{
	const struct blob *blob = &model->blobs[op->blob[0]];

	switch (op->kind) {
	case OP_DELETE:
	case OP_DELETE_PAIR:
		return may_delete(model, op);
	case OP_GROW:
		return fits_on(model, blob, op->clusters, blob->clusters);
	case OP_SET_EXTERNAL:
		return blob->clusters <= op->clusters;
	case OP_DECOUPLE:
		return blob->parent == NONE ||
		       fits_on(model, &model->blobs[blob->parent], blob->clusters,
			       model->blobs[blob->parent].clusters);
	default:
		return true;
	}
}

void spdk_check(const struct rig *rig)
{
	char parents[EXTERNALS][2 * PATH_SIZE];

	if (!opt.spdk_check)
		return;
	for (int i = 0; i < EXTERNALS; i++)
		snprintf(parents[i], sizeof(*parents), "%s=%s", external_id(i),
			 rig->externals[i]->file);
	run_program((const char *[]){ opt.spdk_check, rig->image, parents[0], parents[1], NULL });
}
