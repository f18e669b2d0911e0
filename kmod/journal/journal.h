/* SPDX-License-Identifier: GPL-2.0 */
/*
 * The journal: transactions that patch units of the device, and the flushes that
 * wait for them. It does not know what the units hold. The layers that keep
 * metadata register as its clients, and it calls them at fixed points.
 *
 * A transaction cannot be abandoned, so check first and change afterwards. An I/O
 * error turns the store read-only, after which patches are dropped and commits fail.
 */
#ifndef BS_JOURNAL_H
#define BS_JOURNAL_H

#include <linux/llist.h>
#include <linux/xarray.h>

#include "device/device.h"
#include "format/ondisk.h"

struct bs_journal_client;

/*
 * Any of these may be NULL. Each is called for the clients in the order in which they
 * registered, under the commit lock unless it says otherwise.
 */
struct bs_journal_ops {
	/*
	 * Stages what I/O has changed, for a flush, a timed commit or a command. It reserves
	 * its own room, and so may commit.
	 */
	void (*capture)(struct bs_journal_client *client);
	/* Adds the last patches to every commit, within what owed() said and the headroom. */
	void (*stage)(struct bs_journal_client *client);
	/* How many patches stage() would add now, apart from those in the headroom. */
	u32 (*owed)(struct bs_journal_client *client);
	/* Brings the client's fields of the superblock up to date, before that is encoded. */
	void (*fill_super)(struct bs_journal_client *client, struct bsf_super *sb);
	/* Adds the blocks that it gave to bs_txn_log() to the writes of a checkpoint. */
	void (*write_home)(struct bs_journal_client *client, struct bs_batch *batch);
	/* The checkpoint is durable, and the journal is empty. */
	void (*checkpointed)(struct bs_journal_client *client);
	/* Without the lock. True if it has logged one of these units, or is about to. */
	bool (*has_logged)(struct bs_journal_client *client, u64 unit, u64 count);
	/* Without the lock. Memory was borrowed, so it frees what it can. */
	void (*shed_memory)(struct bs_journal_client *client);
};

struct bs_journal_client {
	const struct bs_journal_ops *ops;
	struct list_head node;
};

struct bs_flush {
	struct llist_node node;
	void (*done)(struct bs_flush *flush, int err);
};

/* See flush.c. */
struct bs_flushes {
	struct llist_head waiting;
	struct work_struct work;
	/* Only that work uses the rest. */
	u64 ended;		/* the last that had work to do, in ns */
	u32 us;			/* how long one takes */
	u32 crowded;		/* commits that are yet to wait for others */
	bool overlapped;	/* small first writes came while the last was served */
};

/* The blocks that hashed commits list; see hashed.c. */
struct bs_hashes {
	bool spoilt;		/* the running transaction needs a preflush; set without the lock */
	atomic_t begun, writing;	/* writes that will add some: ever, and in flight */
	spinlock_t lock;	/* innermost, irq-safe; covers the rest */
	bool wanted;		/* first writes are to hash their blocks; read without the lock */
	u32 rest;		/* flushes until they are wanted again */
	/*
	 * The first @sealed are in records: the last commit's, and that of one under way. Those
	 * change under the commit lock too. The others are the running transaction's.
	 */
	u32 sealed, count;
	struct bsf_hashed blocks[3 * BSF_HASHED_BLOCKS];
	u8 filter[512];		/* counts them by their units; read without the lock */
};

struct bs_journal {
	struct bs_device *dev;
	unsigned long durable;	/* the last sequence that committed; read without the lock */
	unsigned long at_home;		/* the same for the last that was checkpointed */
	struct list_head clients;	/* complete before the first transaction */

	/* Covers this group. A transaction holds it from first change to commit, in NOIO scope. */
	struct mutex commit_lock;
	unsigned int noio_flags;
	void *scratch;		/* a unit, for whoever holds the lock */
	struct xarray images;	/* by unit: what it holds, until a checkpoint takes it home */
	u32 nr_images;
	u32 nr_logged;		/* patches since the checkpoint whose image a client keeps */
	u32 headroom;		/* patches that every commit has room for, without reserving */
	u32 position;		/* journal units used, the running transaction's included */
	u64 seq;		/* of the running transaction */
	u32 targets;		/* units that it has patched */
	void *records;		/* its records that are not yet written; the last is open */
	u32 nr_records;
	DECLARE_BITMAP(skipped, BSF_MAX_JOURNAL_UNITS);	/* positions that get empty records */
	u32 nr_skipped;
	bool exposed;		/* it has units in a margin, and is too small to skip them */

	/* For commits, releases and the lease. It is unbound, so they run side by side. */
	struct workqueue_struct *wq;
	struct bs_flushes flushes;
	struct delayed_work commit_work;
	struct delayed_work confirm_work;
	struct bs_shrinker shrinker;	/* for the images and the logged blocks */
	struct work_struct checkpoint_work;
	struct work_struct repay_work;

	struct bs_hashes hashes;
};

extern unsigned int bs_commit_interval_ms;
extern bool bs_hashed_commits;

/* journal.c */

/* Whatever becomes of this, bs_journal_quiesce() and bs_journal_destroy() can follow it. */
int bs_journal_init(struct bs_journal *journal, struct bs_device *dev);
void bs_journal_register(struct bs_journal *journal, struct bs_journal_client *client,
			 const struct bs_journal_ops *ops);
/* @seq is that of the first transaction. */
void bs_journal_start(struct bs_journal *journal, u64 seq);
/* Stops the shrinker and the timed commit, and waits for the work that is queued. */
void bs_journal_quiesce(struct bs_journal *journal);
void bs_journal_destroy(struct bs_journal *journal);
/* Has it skip its units in the margins, if they are at most @slack, and erases them. */
int bs_journal_avoid_margins(struct bs_journal *journal, u32 slack);

/* Takes the commit lock, once the host's sleep allows it. */
void bs_txn_begin(struct bs_journal *journal);
/* Commits and unlocks. */
int bs_txn_end(struct bs_journal *journal);

/* The rest of journal.c needs the commit lock. */

void bs_txn_put(struct bs_journal *journal, u64 unit, const void *data);
void bs_txn_put_super(struct bs_journal *journal);
/* For a block that its client keeps until the checkpoint, and then writes home. */
void bs_txn_log(struct bs_journal *journal, u64 unit, const void *data);
/* Commits and keeps the lock. */
int bs_txn_commit(struct bs_journal *journal);
/* Commits and checkpoints, and keeps the lock. */
int bs_txn_empty(struct bs_journal *journal);
/* Writes the replayed units of @image home. The journal keeps them until it is reset. */
int bs_journal_write_replayed(struct bs_journal *journal, const struct bsf_image *image);
/* Writes both superblocks with a new nonce, which empties the journal. Attach needs no lock. */
int bs_journal_reset(struct bs_journal *journal);
int bs_journal_checkpoint(struct bs_journal *journal);
/* -ESTALE if somebody else has attached, repaired or formatted the store. */
int bs_journal_verify_super(struct bs_journal *journal);

/* reserve.c. Room is reserved before anything is changed, by naming what will be. */

/* Clusters whose bits the staging of one map page may change. */
#define BS_STEP_CLUSTERS	(2U * BSF_MAP_PAGE_CLUSTERS)
/* bs_journal_longest_root() is never less. */
#define BS_LEAST_ROOT_PAGES	4U

/* Each includes its patches to the allocation bitmaps. */
enum bs_item {
	BS_ITEM_SUPERBLOCK,
	BS_ITEM_PAGE,		/* a metadata page that is rewritten where it is */
	BS_ITEM_ALLOCATED_PAGE,	/* one that is also allocated or freed */
	BS_ITEM_ROOT_PAGE,	/* add the pages of one root together, and each root apart */
	BS_ITEM_MAP_PAGE,	/* or one of its leaves, and the clusters it gains or loses */
	BS_ITEM_RUN,		/* of clusters that are allocated or freed */
	BS_ITEM_RUN_CLUSTER,	/* a cluster in those runs */
	BS_ITEM_GROWTH,		/* the header and the old end of the clusters' bitmap */
	BS_ITEM_GROWN_RUN,	/* a run among the clusters that the growth adds */
};

/* The changes that are to commit together. */
struct bs_reservation {
	struct bs_journal *journal;
	u32 patches;	/* private to reserve.c */
};

static inline struct bs_reservation bs_reservation(struct bs_journal *journal)
{
	return (struct bs_reservation){ .journal = journal };
}

void bs_reservation_add(struct bs_reservation *room, enum bs_item item, u32 count);
/* Makes @room enough for either its own changes or those of @other. */
void bs_reservation_widen(struct bs_reservation *room, const struct bs_reservation *other);
/* Under the commit lock. True if bs_reservation_take() would not have to commit. */
bool bs_reservation_fits(const struct bs_reservation *room);
/*
 * Under the commit lock. Makes the room, by committing the patches so far if need
 * be: so they must be consistent. -E2BIG if the journal is too small.
 */
int bs_reservation_take(const struct bs_reservation *room);
/* The same for one kind of item. */
int bs_txn_reserve(struct bs_journal *journal, enum bs_item item, u32 count);
/* The patches that an empty journal has left beside these changes. */
u32 bs_reservation_slack(const struct bs_reservation *room);
/* The most pages that two roots may each have, and still commit together with two map pages. */
u32 bs_journal_longest_root(const struct bs_journal *journal);
/* How many more patches a map page would cost in the store that @grown describes. */
u32 bs_journal_growth_cost(const struct bs_journal *journal, const struct bsf_super *grown);

/* flush.c. Any context. Calls back once all that had completed is durable. */
void bs_journal_flush(struct bs_journal *journal, struct bs_flush *flush);

/* commit.c. None of these is called under the commit lock, unless it is for any context. */

/* Any context. */
void bs_journal_commit_later(struct bs_journal *journal);
void bs_journal_commit_soon(struct bs_journal *journal);
/* Commits what I/O has changed so far, and for good: replay will not compare its data. */
int bs_journal_commit(struct bs_journal *journal);
/* Makes every completed write durable, and empties the journal. */
void bs_journal_write_back(struct bs_journal *journal);
/* Sees to it that no replay will write to these units, or else fails the store. */
void bs_journal_revoke(struct bs_journal *journal, u64 unit, u64 count);
/*
 * Keeps transactions from beginning, for a store that is asleep. Waits for nothing:
 * false means that the journal's own work has yet to end.
 */
bool bs_journal_try_hold(struct bs_journal *journal);
/* Lets transactions through again. The store stays asleep. */
void bs_journal_unhold(struct bs_journal *journal);

/* hashed.c. Any context, unless it says otherwise. */

/*
 * Gives the running transaction a preflush. Call it once a write has ended, and before a map
 * comes to depend on that write; and for whatever else a hashed commit could not take.
 */
static inline void bs_txn_spoil(struct bs_journal *journal)
{
	if (!READ_ONCE(journal->hashes.spoilt))
		WRITE_ONCE(journal->hashes.spoilt, true);
}

/* Only a hint. */
static inline bool bs_hashes_are_wanted(const struct bs_journal *journal)
{
	return READ_ONCE(journal->hashes.wanted);
}

/* In place of bs_txn_spoil(), for units that nothing else is writing to. */
void bs_hashes_add(struct bs_journal *journal, u64 unit, const u64 *values, u32 count);
/*
 * Call it before writing to a blob's units, if bs_device.hashing is set after their look-up.
 * Returns 0 if they may be written, or else a unit to wait for.
 */
u64 bs_hashes_guard(struct bs_journal *journal, u64 unit, u32 count);
/* That wait, which may be for a commit. It also ends if the store turns read-only. */
void bs_hashes_await(struct bs_journal *journal, u64 unit);

/* As bs_patient_gfp(), and under any lock, for what a checkpoint or the write's end frees. */
gfp_t bs_loan_gfp(struct bs_journal *journal, unsigned int attempt, bool can_block);

#endif
