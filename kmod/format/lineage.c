// SPDX-License-Identifier: GPL-2.0
/* Links blobs to their parents, once SPDK's unfinished snapshot operations are settled. */
#include "blobstore.h"
#include "format/internal.h"

static void keep_snapshot(struct bsf_loader *loader, struct bsf_blob *snapshot)
{
	bsf_markers_remove(&snapshot->root.xattrs);
	snapshot->root.read_only = true;
	snapshot->rewrite = true;
	bsf_report(loader, true, snapshot->root.id,
		   "SPDK was interrupted while making or deleting this snapshot; it is kept");
}

/*
 * SPDK marks a snapshot with the id of the volume that it is being split from or
 * merged into. Whether that volume names it as its parent tells which of the two
 * owns the clusters that both list. A marker that names nothing must go, since
 * the id would be reused.
 */
static int settle_marker(struct bsf_loader *loader, struct bsf_blob *snapshot)
{
	struct bsf_xattr *marker = bsf_marker_find(snapshot->root.xattrs);
	struct bsf_blob *volume;

	if (!marker || snapshot->damage)
		return 0;
	if (marker->value_len != sizeof(__le64))
		return bsf_damage(loader, snapshot, "its snapshot marker is malformed");
	volume = bsf_blob_find(loader->image, get_unaligned_le64(bsf_xattr_value(marker)));
	if (!volume || volume->root.parent == snapshot->root.id) {
		keep_snapshot(loader, snapshot);
		return 0;
	}
	if (volume->damage || bsf_marker_find(volume->root.xattrs))
		return bsf_damage(loader, snapshot,
				  "it has an unfinished snapshot operation with the unusable blob %#llx",
				  volume->root.id);
	snapshot->dropped = true;
	bsf_report(loader, true, snapshot->root.id,
		   "SPDK was interrupted while making or deleting this snapshot; it is dropped");
	return 0;
}

static int link_parent(struct bsf_loader *loader, struct bsf_blob *blob)
{
	struct bsf_blob *parent;

	bsf_found(blob)->unsettled = bsf_marker_find(blob->root.xattrs);
	if (blob->dropped || blob->root.parent == BSF_NO_BLOB)
		return 0;
	parent = bsf_blob_find(loader->image, blob->root.parent);
	if (!parent || parent->dropped)
		return bsf_damage(loader, blob, "its parent %#llx does not exist",
				  blob->root.parent);
	if (!parent->root.read_only && !parent->damage)
		return bsf_damage(loader, blob, "its parent %#llx is not read-only",
				  blob->root.parent);
	parent->root.read_only = true;
	blob->parent = parent;
	return 0;
}

static int break_cycle(struct bsf_loader *loader, struct bsf_blob *blob)
{
	while (blob->parent) {
		struct bsf_blob *parent = blob->parent;
		int err = bsf_damage(loader, blob, "it is its own ancestor");

		if (err)
			return err;
		blob->parent = NULL;
		bsf_found(blob)->depth = 1;
		blob = parent;
	}
	return 0;
}

/* Climbs to the first ancestor of known depth, so that all blobs together take linear time. */
static int set_depths(struct bsf_loader *loader, struct bsf_blob *blob)
{
	struct bsf_blob *at;
	u32 depth = 0;
	int err = 0;

	for (at = blob; at && !bsf_found(at)->depth && !bsf_found(at)->visiting; at = at->parent)
		bsf_found(at)->visiting = true;
	if (at && !bsf_found(at)->depth)
		err = break_cycle(loader, at);
	if (err)
		return err;

	for (at = blob; at && !bsf_found(at)->depth; at = at->parent)
		depth++;
	depth += at ? bsf_found(at)->depth : 0;
	for (at = blob; !err && at && !bsf_found(at)->depth; at = at->parent) {
		bsf_found(at)->depth = depth--;
		if (depth <= BLOBSTORE_CHAIN_MAX)
			continue;
		at->unsupported = true;
		err = bsf_damage(loader, at, "it has more than %d ancestors", BLOBSTORE_CHAIN_MAX);
	}
	return err;
}

static int apply_to_all(struct bsf_loader *loader,
			int (*step)(struct bsf_loader *loader, struct bsf_blob *blob))
{
	int err = 0;

	for (u32 i = 0; !err && i < loader->image->nr_blobs; i++) {
		err = step(loader, loader->image->blobs[i]);
		cond_resched();
	}
	return err;
}

int bsf_lineage_link(struct bsf_loader *loader)
{
	return apply_to_all(loader, settle_marker) ?: apply_to_all(loader, link_parent) ?:
	       apply_to_all(loader, set_depths);
}
