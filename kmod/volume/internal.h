/* SPDX-License-Identifier: GPL-2.0 */
/* What the files of the blob layer share. The caller holds the pool's lock. */
#ifndef BS_BLOB_INTERNAL_H
#define BS_BLOB_INTERNAL_H

#include "volume/volume.h"

/* registry.c */

/* Gives the pool a name, and on the first call a place among the pools. */
int bs_pool_register(struct bs_pool *pool, const char *name, struct bs_report *report);
void bs_pool_unregister(struct bs_pool *pool);

/* lock.c */

void bs_pool_init_locks(struct bs_pool *pool);
/* From now on no command and no query finds it. */
void bs_pool_mark_detached(struct bs_pool *pool);
void bs_pool_event(struct bs_pool *pool, struct bs_event event);
void bs_blob_event(struct bs_blob *blob, enum blobstore_event kind);

/* external.c */

/* The parent for a probed origin: one that the pool has, or a new one. The caller counts users. */
struct bs_external *bs_external_open(struct bs_pool *pool, const struct bs_origin *origin,
				     struct bs_report *report);

/* snapshot.c */

/* Writes back what caches and filesystems hold for it. It lets go of the lock meanwhile. */
int bs_blob_write_back(struct bs_blob *blob, struct bs_report *report);

/* create.c */

/* Checks the origin, and opens it if it is external. Fills in the links of @beneath. */
int bs_origin_open(struct bs_pool *pool, const struct bs_origin *origin, struct bs_layer *beneath,
		   struct bs_report *report);

/* load.c */

int bs_pool_load(struct bs_pool *pool, struct bsf_image *image, struct bs_report *report);
/* Writes what loading found to be out of date. */
int bs_pool_mend(struct bs_pool *pool, struct bsf_image *image, struct bs_report *report);
/* Restarts the jobs that a detach or a crash cut short. */
void bs_pool_resume(struct bs_pool *pool);

/* blob.c */

/* With an empty, thin layer; it is in no table yet. */
struct bs_blob *bs_blob_alloc(struct bs_pool *pool);
/* In memory alone; takes NULL. Unless the whole pool goes, it has no links and no device. */
void bs_blob_free(struct bs_blob *blob);
/* Call within one edit, around a change to its root. The second passes that on to I/O. */
void bs_blob_unlist(struct bs_blob *blob);
void bs_blob_list(struct bs_blob *blob);
/* Gives a new blob a name, unless that is NULL, and a UUID. */
int bs_blob_christen(struct bs_blob *blob, const char *name);
struct bsf_xattr *bs_name_xattr(const char *name);
int bs_name_check_new(struct bs_pool *pool, const char *name, struct bs_report *report);
/* The store is writable, and the blob is not damaged. */
int bs_blob_check_changeable(struct bs_blob *blob, struct bs_report *report);
/* That, and it is no snapshot. */
int bs_blob_check_writable(struct bs_blob *blob, struct bs_report *report);
/* Its chain may get one longer. */
int bs_blob_check_depth(struct bs_blob *blob, struct bs_report *report);
/* Neither damaged nor degraded. */
int bs_blob_check_readable(struct bs_blob *blob, struct bs_report *report);
/* It may get one more child. */
int bs_blob_check_parent(struct bs_blob *snapshot, struct bs_report *report);
int bs_blob_check_idle(struct bs_blob *blob, struct bs_report *report);
int bs_blob_seal(struct bs_blob *blob, struct bs_report *report);
/* Syncs the device, which unseals it, and unless @err raises the event. Returns the first error. */
int bs_blob_announce(struct bs_blob *blob, enum blobstore_event kind, int err,
		     struct bs_report *report);
int bs_size_to_clusters(struct bs_pool *pool, u64 size, u64 *clusters, struct bs_report *report);
/* False if the limit hides nothing of what lies beneath. */
bool bs_limit_matters(struct bs_pool *pool, struct bs_layer *parent, struct bs_external *external,
		      u64 limit);
/* Works out every layer's depth and outside again, after a change further down its chain. */
void bs_pool_refresh_hints(struct bs_pool *pool);
/* These need the commit lock as well, once the blob has a root. */
void bs_layer_relink(struct bs_pool *pool, struct bs_layer *layer, struct bs_layer *parent,
		     struct bs_external *external, u64 limit);
/* The same before the pool can be queried. */
void bs_layer_link(struct bs_layer *layer, struct bs_layer *parent, struct bs_external *external,
		   u64 limit);
void bs_blobs_swap_layers(struct bs_blob *a, struct bs_blob *b);

static inline bool bs_blob_is_dead(const struct bs_blob *blob)
{
	return (blob->root.flags & BSF_BLOB_DELETED) && !blob->temporary;
}

static inline u32 bs_blob_page(const struct bs_blob *blob)
{
	return blob->root.id - BSF_ID_BASE;
}

/*
 * change.c. A command goes: begin; plan each root that it will touch; reserve;
 * change memory; stage the roots; end. Up to the reservation it may fail, and
 * then ends all the same.
 */
struct bs_change {
	struct bs_pool *pool;
	struct bs_report *report;
	enum bs_need need;
	u32 pages;	/* that the chains will grow by */
	struct bs_reservation room;
	u32 reserved;	/* pages that no chain has taken yet */
	bool too_long;	/* a chain would outgrow the journal */
	bool prune_sums;	/* the checksum table may have lost its last user */
};

/* Takes the commit lock, and stages what I/O has changed so far. */
void bs_change_begin(struct bs_change *change, struct bs_pool *pool, enum bs_need need,
		     struct bs_report *report);
/* @blob's root will be like @root, with the slots and size of @map, on @beneath. */
void bs_change_plan_as(struct bs_change *change, struct bs_blob *blob, const struct bsf_root *root,
		       struct bs_layer *map, const struct bs_layer *beneath);
/* The same for a root that will be no longer than it is in memory now. */
void bs_change_plan(struct bs_change *change, struct bs_blob *blob);
int bs_change_reserve(struct bs_change *change);
/* Gives a planned new blob its id and its place in the pool. */
void bs_change_add(struct bs_change *change, struct bs_blob *blob);
void bs_change_stage(struct bs_change *change, struct bs_blob *blob);
/* Frees the root of a blob that has no slots and no links left, and the blob. */
void bs_change_erase(struct bs_change *change, struct bs_blob *blob);
/* Commits and unlocks. Returns @err, or else the commit's. */
int bs_change_end(struct bs_change *change, int err);
/* A whole command: gives the blob @root, whose xattrs it owns from then on, even if it fails. */
int bs_blob_update(struct bs_blob *blob, const struct bsf_root *root, struct bs_report *report);
/* Explains -ENOSPC and -EDQUOT from a claim, as -ENOSPC. Other errors pass through. */
int bs_fail_no_space(struct bs_pool *pool, int err, struct bs_report *report);

/* limits.c */

/* Slots that a page of a root surely lists: one, with the holes before it, takes 16 bytes. */
#define BS_PAGE_SLOTS	250

/* Derives the longest chain and map from the journal's capacity. */
void bs_pool_set_limits(struct bs_pool *pool);
/* Patches that are left beside a merge of the largest blobs. */
u32 bs_pool_journal_slack(struct bs_pool *pool);
/* Commits, so that freed clusters count; then -ENOSPC if fewer than @needed are free. */
int bs_check_free_clusters(struct bs_pool *pool, u64 needed, struct bs_report *report);

/* root.c: these need the commit lock, and not the pool's. */

extern const struct bs_root_ops bs_root_ops;

/* Makes room for one map page of the layer and its root, or else fails the store. */
void bs_layer_make_room(struct bs_layer *layer);
u32 bs_root_pages(const struct bsf_root *root, struct bs_layer *map,
		  const struct bs_layer *beneath);
/* Returns the pages of its credit that it did not need, still reserved. */
u32 bs_root_stage(struct bs_blob *blob);
/* Stages it if its table has changed. */
void bs_root_refresh(struct bs_blob *blob);
/* Call once the root is staged with the job of inflating, which this ends. */
void bs_blob_stage_thick(struct bs_blob *blob);

/* fill.c */

/* Starts the job that a loaded root names. */
void bs_fill_resume(struct bs_blob *blob);
/* Takes the job out of the root, when it has failed or is cancelled. */
int bs_fill_abandon(struct bs_blob *blob, struct bs_report *report);

/* xattr.c */

/* A copy of a blob's xattrs with these changes, and the name unless that is NULL. */
int bs_xattrs_edit(struct bs_blob *blob, const char *name, const struct bs_xattr_change *changes,
		   unsigned int count, struct bsf_xattr **result, struct bs_report *report);

/* reap.c */

/* Starts a job for a dead blob that can be freed or merged. Takes NULL. */
void bs_layer_reap(struct bs_layer *layer);
/* Frees a dead, childless blob within a change if it is small, or else starts its job. */
void bs_change_reap(struct bs_change *change, struct bs_blob *blob);
/* A dead blob for a map to be handed to. */
struct bs_blob *bs_tombstone_alloc(struct bs_pool *pool);

/* merge.c */

/* For the job of a dead blob that has one child. */
int bs_merge_step(struct bs_job *job, struct bs_report *report);

#endif
