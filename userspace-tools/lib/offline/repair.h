/* SPDX-License-Identifier: GPL-2.0 */
/* Shared by repair.c and repair_leaves.c. Errors end up in the writer. */
#ifndef OFFLINE_REPAIR_H
#define OFFLINE_REPAIR_H

#include "offline/offline.h"

struct repair {
	struct off_store store;
	struct off_writer w;
	struct bsf_super *sb;
	struct off_log *log;
	/* Of the sound blobs and those mended so far; in format 2, those that are no blob's. */
	void *owned;		/* clusters */
	void *was_used;		/* clusters in use before the repair */
	u32 next_cluster;	/* none before it is free, outside the margins */
	bool changed;

	/* Format 2 alone, between repair_leaves_begin() and repair_leaves_end(). */
	struct bsf_blocks *blocks;	/* of the sound blobs, and of those mended so far */
	void *pages;			/* that cannot be a damaged blob's anchor */
	u64 spare, spare_end;		/* what is left of the cluster that takes copies */
	bool swept;			/* stray leaves were erased */
};

/* repair.c */

/* Takes blocks, and leaves out those past the blob's end. */
void repair_report_loss(struct repair *r, const struct bsf_root *root, u64 first, u64 count);
/* Durably, and with their checksums. */
void repair_copy_blocks(struct repair *r, u64 from, u64 to, u32 count);
/* Returns nr_clusters if there is none. The caller marks it. */
u32 repair_free_cluster(struct repair *r);

/* repair_leaves.c */

void repair_leaves_begin(struct repair *r);
/* Writes the blob's root, and those of its leaves that have to change. */
void repair_leaves(struct repair *r, struct bsf_blob *blob);
void repair_leaves_end(struct repair *r);

#endif
