/* SPDX-License-Identifier: GPL-2.0 */
/* Handing over a store whose layout owns blocks. The caller holds the command lock. */
#ifndef BS_SPDK_INTERNAL_H
#define BS_SPDK_INTERNAL_H

#include "jobs/jobs.h"
#include "spdk/spdk.h"

/* survey.c */

/* One cluster's worth of a layer, which SPDK cannot have as a hole. */
struct bs_lot {
	struct bs_layer *layer;
	u64 index;
	u32 home;	/* the cluster that has each of its owned blocks at its own offset, or 0 */
	u32 owned;	/* blocks */
	bool whole;	/* all are written there, as SPDK needs them */
};

static inline u64 bs_lot_block(const struct bs_lot *lot)
{
	return lot->index * lot->layer->maps->dev->cluster_blocks;
}

/* Moves to the first one from lot->index on, and before @end. Returns 1, 0 if none, or -EIO. */
int bs_lot_seek(struct bs_lot *lot, u64 end);
/* The same for one that is not whole. */
int bs_lot_seek_unsettled(struct bs_lot *lot, u64 end);
/* How many such the store has, as far as its maps can be read. */
u64 bs_lots_unsettled(struct bs_catalog *catalog);
/* Refuses a store that lacks the room for making them whole, or for freeing its anchors. */
int bs_survey_room(struct bs_catalog *catalog, struct bs_report *report);
int bs_fail_unreadable_map(struct bs_blob *blob, struct bs_report *report);

/* align.c */

/*
 * Makes up to @budget lots whole, from job->cursor on, with job->copier. Returns how many
 * it has dealt with, 0 at the end, or an error.
 */
int bs_align_some(struct bs_job *job, u32 budget, struct bs_report *report);

/* flip.c */

/* With every lot whole, and no I/O. */
int bs_flip_prepare(struct bs_catalog *catalog, struct bs_report *report);

#endif
