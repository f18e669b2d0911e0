/* SPDX-License-Identifier: GPL-2.0 */
/*
 * Keeping guests' data out of the margins (format/margins.h). A margin's cluster
 * that has no owner is fenced: free in the mask, but busy to the allocator. One
 * that has an owner is stranded. Earlier versions and SPDK leave those; each is
 * fenced once it has been released.
 */
#ifndef BS_STORE_MARGINS_H
#define BS_STORE_MARGINS_H

#include <linux/bitmap.h>

#include "format/margins.h"
#include "format/ondisk.h"

struct bs_store;

struct bs_margins {
	/* Under the allocator's lock. The first three change under the pool's lock too. */
	struct bsf_run runs[BSF_MARGINS];
	u32 nr_runs;
	u32 nr_clusters;	/* in the runs, less the annex */
	u32 nr_fenced;
	DECLARE_BITMAP(fenced, BSF_MARGIN_CLUSTERS);	/* by place in the runs */
	bool unerased;		/* a fenced cluster may still hold data */
	bool clean;		/* none is stranded or unerased; the superblock follows it */

	/* Under the pool's lock: another try at moving needs more free clusters than this. */
	u32 retry_above;

	/* Under the commit lock. The journal fills these positions with empty records. */
	DECLARE_BITMAP(skipped, BSF_MAX_JOURNAL_UNITS);
	u32 nr_skipped;
	bool journal_exposed;	/* it has units in a margin, and is too small to skip them */
};

/* At attach, once the allocator knows what is in use. */
void bs_margins_start(struct bs_store *store);

/* Under the allocator's lock. */

/* Derives the margins afresh from the superblock. Call after its size or policy has changed. */
void bs_margins_place(struct bs_store *store);
/* For a busy cluster that has lost its owner. False if it lies in no margin. */
bool bs_margins_fence(struct bs_margins *margins, u32 cluster);

/* The rest need the pool's lock, and take the others. */

bool bs_margins_contain(const struct bs_margins *margins, u32 cluster);
u32 bs_margins_stranded(struct bs_store *store);
/* Zeroes whatever the fenced clusters and the store's last, partial cluster hold in a margin. */
int bs_margins_erase(struct bs_store *store);
/* Zeroes the part of the device's tail margin that lies beyond the store. */
int bs_margins_erase_beyond(struct bs_store *store);
/* Has the journal skip its units in the margins, if they are at most @slack, and erases them. */
int bs_margins_guard_journal(struct bs_store *store, u32 slack);

/* In table.c. Moves the checksum table out; -ENOSPC or -EMLINK if there is no room. */
int bs_table_leave_margins(struct bs_store *store);

/* Journal units from @position on that will be skipped. */
static inline u32 bs_margins_skips_from(const struct bs_margins *margins, u32 position)
{
	if (likely(!margins->nr_skipped))
		return 0;
	return margins->nr_skipped - bitmap_weight(margins->skipped, position);
}

#endif
