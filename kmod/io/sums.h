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
 * the commit lock, under a claim on the block, or in a snapshot.
 */
#ifndef BS_SUMS_H
#define BS_SUMS_H

#include "space/space.h"

/* The most blocks in one update, and the table's pages that they can touch. */
#define BS_UPDATE_BLOCKS	1024U
#define BS_UPDATE_PAGES		(BS_UPDATE_BLOCKS / BSF_UNIT_SUMS + 1)
#define BS_SUMS_READ_BLOCKS	256U
/* With less than this in the journal, a store can have no checksums. */
#define BS_LEAST_HEADROOM	16U

struct bs_sums {
	struct bs_device *dev;
	struct bs_journal *journal;
	struct bs_space *space;
	struct bs_journal_client client;
	struct bs_shrinker shrinker;	/* for the idle pages */

	struct bsf_sums *table;	/* or NULL; changes under the pool's lock and the commit lock */
	struct xarray pages;	/* changes under the lock, and is read under RCU */
	struct xarray deferred;	/* the newest block of each unit; read under RCU */
	wait_queue_head_t wait;	/* for credit, or for a page to be read */

	spinlock_t lock;	/* never taken from an interrupt; covers this group */
	struct list_head idle;	/* pages that can be evicted */
	u32 nr_idle;
	struct list_head dirty;		/* pages */
	struct list_head pending;	/* deferred blocks, the oldest first */
	u32 nr_pending;		/* on those two lists */
	u32 lent;		/* credit that updates hold */

	/* Under the commit lock. */
	struct list_head logged;
	struct list_head logged_pages;
};

/* One unit of the table. Its sums belong to whoever has claimed their blocks. */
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

/* A change to some consecutive blocks, which the caller has claimed. */
struct bs_update {
	struct bs_sums *sums;
	u32 credit;
	u32 nr_pages;
	struct bs_sum_page *pages[BS_UPDATE_PAGES];
	struct list_head deferred;
	u32 nr_deferred;
};

extern unsigned int bs_sum_cache_pages;

/* sums.c. What may not wait returns -EAGAIN where it would have to. */

/* Registers it with the journal. Whatever becomes of this, bs_sums_destroy() can follow it. */
int bs_sums_init(struct bs_sums *sums, struct bs_space *space);
/* Takes the table of a loaded image, and if the store is read-only, the replayed blocks. */
int bs_sums_start(struct bs_sums *sums, struct bsf_image *image);
/* Empties the cache. Nothing may be using it. */
void bs_sums_drop(struct bs_sums *sums);
void bs_sums_destroy(struct bs_sums *sums);
struct bs_sum_page *bs_sum_page_get(struct bs_sums *sums, u64 unit, bool may_wait);
/* Needs sums.lock. */
void bs_sum_page_unpin(struct bs_sums *sums, struct bs_sum_page *page);
/* Frees up to @count unchanged pages, and returns how many. It does not sleep. */
u32 bs_sums_evict(struct bs_sums *sums, u32 count);
/* A part of the table that the holder of a pass may write anything to. Returns its bytes, or 0. */
u32 bs_sums_sink(struct bs_sums *sums, sector_t *sector);
/* Writes the page for @unit again if the device no longer has what the cache does. */
void bs_sums_mend(struct bs_sums *sums, u64 unit, void *scratch);
/* For a unit that has just been found to have no deferred block. */
int bs_sum_get(struct bs_sums *sums, u64 unit, bool may_wait, u64 *sum);
/* Reads up to BS_SUMS_READ_BLOCKS as they are now, with their sums. It verifies nothing. */
int bs_sums_read(struct bs_sums *sums, u64 unit, u32 count, void *buf, u64 *found, blk_opf_t flags);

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
 * for commits, so the caller holds no pass and no claim. End it if it succeeds.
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

/* table.c, under the commit lock. Each of the first two commits. */

u32 bs_sums_headroom(const struct bs_sums *sums);
/* Fails with -ENOSPC for clusters, -EDQUOT for pages, or -EMLINK if free space is too scattered. */
int bs_table_create(struct bs_sums *sums);
/* No blob has checksums any more. */
void bs_table_remove(struct bs_sums *sums);
/* Clusters that the table must gain for the store to become @grown, or -EMLINK. */
int bs_table_shortfall(const struct bs_sums *sums, const struct bsf_super *grown);
/* Gives the table these new clusters, which the allocator has yet to see. */
void bs_table_extend(struct bs_sums *sums, struct bsf_run run);

/* Not under the commit lock. Moves the table out; -ENOSPC or -EMLINK if there is no room. */
int bs_table_leave_margins(struct bs_sums *sums);

#endif
