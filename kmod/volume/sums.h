/* SPDX-License-Identifier: GPL-2.0 */
/* Checksummed blobs. All the layers of a chain have checksums, or none has. */
#ifndef BS_BLOB_SUMS_H
#define BS_BLOB_SUMS_H

#include "io/sums.h"
#include "map/map.h"

/* sums.c. None of these needs the pool's lock, and a mismatch is -EBADMSG. */

/* Reads a block and verifies it. The caller has a pass of the store; see io/sums.h for doubt. */
int bs_block_read(struct bs_blob *blob, u64 block, void *buf);
/* The same beyond doubt, for a caller with no pass and no claim. */
int bs_block_recheck(struct bs_blob *blob, u64 block, void *buf);
/* Counts a mismatch, and has its event raised. */
void bs_mismatch_report(struct bs_blob *blob, u64 block);
void bs_mismatches_init(struct bs_pool *pool);

/* These need it. */

/* Refuses a parent that differs from its child in having checksums. */
int bs_sums_check_parent(bool checksum, struct bs_blob *snapshot, struct bs_report *report);
/* Gives a native store a checksum table, unless it has one. */
int bs_pool_need_sums(struct bs_pool *pool, struct bs_report *report);
/* Frees the table if no blob needs it. Needs the commit lock too, and commits. */
void bs_pool_prune_sums(struct bs_pool *pool);

#endif
