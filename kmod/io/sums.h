/* SPDX-License-Identifier: GPL-2.0 */
/*
 * Checksums of data, by their place on the device, and deferred writes.
 *
 * Every commit carries all the updates that have finished. So a checksum commits
 * no later than the map that exposes its block, and with its deferred block.
 * A writer needs no commit lock for an update: it holds credit for room in the
 * journal, which is kept free at all times.
 *
 * A written block changes on the device only at a checkpoint, or after a commit
 * that says it is no longer written. So a mismatch is real if it is seen under
 * the commit lock, under a range lock on the block, or in a snapshot.
 */
#ifndef BS_SUMS_H
#define BS_SUMS_H

#include "io/io.h"

/* The most blocks in one update, and the table's pages that they can touch. */
#define BS_UPDATE_BLOCKS	1024U
#define BS_UPDATE_PAGES		(BS_UPDATE_BLOCKS / BSF_UNIT_SUMS + 1)

/* One unit of the table. Its sums belong to whoever has locked their blocks. */
struct bs_sum_page {
	__le64 *sums;
	u64 index;
	bool referenced;	/* unlocked */
	int status;		/* -EINPROGRESS while it is being read */
	/* Under sums.lock. Being dirty takes one pin, and being logged another. */
	u32 pins;
	struct list_head idle_node;
	struct list_head dirty_node;
	/* Under the commit lock. */
	struct list_head logged_node;
	struct bs_sum_page *next_staged;
	struct rcu_head rcu;
};

/* A block that is newer than its place on the device. It never changes. */
struct bs_deferred {
	struct list_head node;
	u64 unit;
	u64 sum;
	__le64 *home;		/* of the sum; NULL if it was replayed, and the table has it */
	void *data;
	struct rcu_head rcu;
};

/* A change to some consecutive blocks, which the caller has locked. */
struct bs_update {
	struct bs_sums *sums;
	u32 credit;
	u32 nr_pages;
	struct bs_sum_page *pages[BS_UPDATE_PAGES];
	struct list_head deferred;
	u32 nr_deferred;
};

/* sums.c. What may not wait returns -EAGAIN where it would have to. */

/* Empties the cache. Nothing may be using it. */
void bs_sums_drop(struct bs_sums *sums);
struct bs_sum_page *bs_sum_page_get(struct bs_sums *sums, u64 unit, bool may_wait);
/* Needs sums.lock. */
void bs_sum_page_unpin(struct bs_sums *sums, struct bs_sum_page *page);
/* Frees up to @count unchanged pages, and returns how many. It does not sleep. */
u32 bs_sums_evict(struct bs_sums *sums, u32 count);
/* A part of the table that may be overwritten under an in-flight reference; its bytes, or 0. */
u32 bs_sums_sink(struct bs_sums *sums, sector_t *sector);
/* For a unit that has just been found to have no deferred block. */
int bs_sum_get(struct bs_sums *sums, u64 unit, bool may_wait, u64 *sum);

/* defer.c */

/* NULL only if it may not wait. */
struct bs_deferred *bs_deferred_alloc(struct bs_sums *sums, bool may_wait);
void bs_deferred_free(struct bs_deferred *block);
bool bs_deferred_within(struct bs_sums *sums, u64 unit, u64 count);

/* Under RCU. */
static inline struct bs_deferred *bs_deferred_find(struct bs_sums *sums, u64 unit)
{
	return xa_load(&sums->deferred, unit);
}

/* The most blocks that one update may defer. */
static inline u32 bs_defer_limit(const struct bs_sums *sums)
{
	return min(sums->journal->headroom / 4, 64U);
}

/*
 * Takes credit to change @count blocks, and to defer @deferred of them. It waits
 * for commits, so the caller holds no in-flight reference and no range lock.
 * End it if it succeeds.
 */
int bs_update_begin(struct bs_update *update, struct bs_sums *sums, u32 count, u32 deferred,
		    bool may_wait);
/* Says which units will change; only once. */
int bs_update_aim(struct bs_update *update, u64 unit, u32 count, bool may_wait);
/* Gives back the credit for deferring. */
void bs_update_in_place(struct bs_update *update);
/* For a unit that no committed map calls written, and that has no deferred block. */
void bs_update_set(struct bs_update *update, u64 unit, u64 sum);
/* Reads see the block at once. It is taken over, unless the result is -EAGAIN. */
int bs_update_defer(struct bs_update *update, struct bs_deferred *block, bool may_wait);
/* Call before marking the blocks. It does nothing to one that is zeroed, or has ended. */
void bs_update_end(struct bs_update *update);

extern const struct bs_journal_ops bs_sums_journal_ops;

#endif
