/* SPDX-License-Identifier: GPL-2.0 */
/* Checksummed blobs. All the layers of a chain have checksums, or none has. */
#ifndef BS_BLOB_SUMS_H
#define BS_BLOB_SUMS_H

#include "volume/volume.h"

/* sums.c. These two do not need the pool's lock. The first has a mismatch's event raised. */

void bs_mismatch_report(struct bs_pipeline *pipeline, u64 blob_id, u64 offset);
void bs_mismatches_init(struct bs_pool *pool);

/* These need it. */

/* Refuses a parent that differs from its child in having checksums. */
int bs_sums_check_parent(bool checksum, struct bs_blob *snapshot, struct bs_report *report);
/* Gives a native store a checksum table, unless it has one. */
int bs_pool_need_sums(struct bs_pool *pool, struct bs_report *report);
/* Frees the table if no blob needs it. Needs the commit lock too, and commits. */
void bs_pool_prune_sums(struct bs_pool *pool);

#endif
