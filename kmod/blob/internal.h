/* SPDX-License-Identifier: GPL-2.0 */
/* What the files of the blob layer share. The caller holds the pool's lock. */
#ifndef BS_BLOB_INTERNAL_H
#define BS_BLOB_INTERNAL_H

#include "blob/blob.h"

struct bs_slot;

/* Prints STORE/NAME. */
#define BS_BLOB_FMT		"%s/%s"
#define BS_BLOB_ARG(blob)	(blob)->pool->name, bs_blob_name(blob)

/* registry.c */

/* Gives the pool a name, and on the first call a place among the pools. */
int bs_pool_register(struct bs_pool *pool, const char *name, struct bs_report *report);
void bs_pool_unregister(struct bs_pool *pool);
void bs_pool_event(struct bs_pool *pool, struct bs_event event);
void bs_blob_event(struct bs_blob *blob, enum blobstore_event kind);

/* attach.c, without the lock: frees all but the pool itself. */
void bs_pool_destroy(struct bs_pool *pool);

/* load.c */

int bs_pool_load(struct bs_pool *pool, struct bsf_image *image, struct bs_report *report);
/* Writes what loading found to be out of date. */
int bs_pool_mend(struct bs_pool *pool, struct bsf_image *image, struct bs_report *report);

/* blob.c */

/* With an empty, thin layer; it is in no table yet. */
struct bs_blob *bs_blob_alloc(struct bs_pool *pool);
/* In memory alone. It must have no children and no device. */
void bs_blob_free(struct bs_blob *blob);
/* Call around a change to its xattrs or to whether it is listed. */
void bs_blob_unlist(struct bs_blob *blob);
void bs_blob_list(struct bs_blob *blob);
/* Gives a new blob a name, unless that is NULL, and a UUID. */
int bs_blob_christen(struct bs_blob *blob, const char *name);
struct bsf_xattr *bs_name_xattr(const char *name);
int bs_name_check_new(struct bs_pool *pool, const char *name, struct bs_report *report);
/* The store is writable, and the blob is not damaged. */
int bs_blob_check_changeable(struct bs_blob *blob, struct bs_report *report);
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
unsigned int bs_layer_depth(const struct bs_layer *layer);
/* These two need the commit lock as well, once the blob has a root. */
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
	u32 targets;
	u32 reserved;	/* pages that no chain has taken yet */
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
/* Frees the root of a blob that has no slots left, and the blob. */
void bs_change_erase(struct bs_change *change, struct bs_blob *blob);
/* Commits and unlocks. Returns @err, or else the commit's. */
int bs_change_end(struct bs_change *change, int err);
int bs_fail_no_space(struct bs_pool *pool, int err, struct bs_report *report);

/* persist.c: all but the first two need the commit lock, and not the pool's. */

int bs_capture_init(struct bs_pool *pool);
void bs_capture_destroy(struct bs_pool *pool);
/* Stages every dirty slot, over several transactions if need be. */
void bs_pool_capture(struct bs_store *store);
/* Patches at worst. */
u32 bs_slot_cost(struct bs_store *store);
u32 bs_root_cost(struct bs_store *store, u32 pages);
void bs_slot_stage(struct bs_layer *layer, struct bs_slot *slot);
u32 bs_root_pages(const struct bsf_root *root, struct bs_layer *map,
		  const struct bs_layer *beneath);
void bs_root_stage(struct bs_blob *blob);

/* fill.c */

/* Gives a cluster to every index from @first to @end, in memory, or else to none. */
int bs_layer_provision(struct bs_layer *layer, u64 first, u64 end, struct bs_report *report);
void bs_layer_unprovision(struct bs_layer *layer, u64 first);
/* Stages those clusters; a crash on the way leaves the rest to the blob's job. */
void bs_blob_stage_thick(struct bs_change *change, struct bs_blob *blob);
int bs_fill_step(struct bs_job *job, struct bs_report *report);
int bs_fill_check(struct bs_blob *blob, enum blobstore_job_kind kind, struct bs_report *report);

/* reap.c */

/* Starts a job for a dead blob that can be freed or merged. Takes NULL. */
void bs_layer_reap(struct bs_layer *layer);
/* Frees a dead, childless blob within a change if it is small, or else starts its job. */
void bs_change_reap(struct bs_change *change, struct bs_blob *blob);

/* merge.c */

int bs_merge_step(struct bs_job *job, struct bs_report *report);
/* Clusters that merging the parent of @child into it would free. */
u64 bs_merge_gain(struct bs_layer *child);

#endif
