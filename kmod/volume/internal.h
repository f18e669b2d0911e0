/* SPDX-License-Identifier: GPL-2.0 */
/* What only the files of this folder share. The caller holds the command lock. */
#ifndef BS_VOLUME_INTERNAL_H
#define BS_VOLUME_INTERNAL_H

#include "volume/volume.h"

/* sums.c */

/* Refuses a parent that differs from its child in having checksums. */
int bs_sums_check_parent(bool checksum, struct bs_blob *snapshot, struct bs_report *report);
/* Gives a native store a checksum table, unless it has one. */
int bs_catalog_need_sums(struct bs_catalog *catalog, struct bs_report *report);
/* Frees the table if no blob needs it. Needs the commit lock too, and commits. */
void bs_catalog_prune_sums(struct bs_catalog *catalog);

/* external.c */

/* The parent for a probed origin: one that the store has, or a new one. The caller counts users. */
struct bs_external *bs_external_open(struct bs_catalog *catalog, const struct bs_origin *origin,
				     struct bs_report *report);

/* snapshot.c */

/* Writes back what caches and filesystems hold for it. It lets go of the lock meanwhile. */
int bs_blob_write_back(struct bs_blob *blob, struct bs_report *report);

/* create.c */

/* Checks the origin, and opens it if it is external. Fills in the links of @beneath. */
int bs_origin_open(struct bs_catalog *catalog, const struct bs_origin *origin,
		   struct bs_layer *beneath, struct bs_report *report);

/* blob.c, change.c, root.c */

/* Gives a new blob a name, unless that is NULL, and a UUID. */
int bs_blob_christen(struct bs_blob *blob, const char *name);
struct bsf_xattr *bs_name_xattr(const char *name);
int bs_name_check_new(struct bs_catalog *catalog, const char *name, struct bs_report *report);
/* Syncs the device, which unseals it, and unless @err raises the event. Returns the first error. */
int bs_blob_announce(struct bs_blob *blob, enum blobstore_event kind, int err,
		     struct bs_report *report);
/* Its chain may get one longer. */
int bs_blob_check_depth(struct bs_blob *blob, struct bs_report *report);
/* It may get one more child. */
int bs_blob_check_parent(struct bs_blob *snapshot, struct bs_report *report);
int bs_size_to_clusters(struct bs_catalog *catalog, u64 size, u64 *clusters,
			struct bs_report *report);
/* False if the limit hides nothing of what lies beneath. */
bool bs_limit_matters(struct bs_catalog *catalog, struct bs_layer *parent,
		      struct bs_external *external, u64 limit);
/* Gives a planned new blob its id and its place in the store. */
void bs_change_add(struct bs_change *change, struct bs_blob *blob);
u32 bs_root_pages(const struct bsf_root *root, struct bs_layer *map,
		  const struct bs_layer *beneath);
/* Returns the pages of its credit that it did not need, still reserved. */
u32 bs_root_stage(struct bs_blob *blob);
/*
 * Gives space to a thick blob's clusters from @first on, in transactions of its own. Its root
 * must allow for holes meanwhile. After a failure it keeps what it has got.
 */
int bs_blob_provision(struct bs_blob *blob, u64 first, struct bs_report *report);
/* A dead blob for a map to be handed to. */
struct bs_blob *bs_tombstone_alloc(struct bs_catalog *catalog);
/* Frees a dead, childless blob within a change if it is small, or else starts its job. */
void bs_change_reap(struct bs_change *change, struct bs_blob *blob);

#endif
