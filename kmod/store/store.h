/* SPDX-License-Identifier: GPL-2.0 */
/*
 * The store layer: a claimed device, its journal and its free space. It knows
 * nothing of blobs. docs/architecture.md has the lock order.
 */
#ifndef BS_STORE_H
#define BS_STORE_H

#include <linux/llist.h>
#include <linux/mutex.h>
#include <linux/workqueue.h>
#include <linux/xarray.h>

#include "blobstore.h"
#include "compat.h"
#include "device/gate.h"
#include "device/report.h"
#include "device/shrinker.h"
#include "format/format.h"
#include "space/margins.h"

#define BS_UNIT_SECTORS_SHIFT	(BSF_UNIT_SHIFT - SECTOR_SHIFT)

enum bs_counter {
	BS_READS,
	BS_READ_BYTES,
	BS_WRITES,
	BS_WRITE_BYTES,
	BS_FIRST_WRITES,
	BS_PADDED_BLOCKS,
	BS_ZEROED_BYTES,
	BS_FLUSHES,
	BS_WORKER_REQUESTS,
	BS_CLAIM_WAITS,
	BS_VIEW_MISSES,
	BS_NO_SPACE_ERRORS,
	BS_IO_ERRORS,
	BS_COMMITS,
	BS_COMMIT_MICROSECONDS,
	BS_JOURNAL_BYTES,
	BS_CHECKPOINTS,
	BS_CHECKPOINT_BYTES,
	BS_DEVICE_FLUSHES,
	BS_ALLOCATED_CLUSTERS,
	BS_FREED_CLUSTERS,
	BS_COPIED_BYTES,
	BS_DEFERRED_BYTES,
	BS_CHECKSUM_MISSES,
	BS_CHECKSUM_ERRORS,
	BS_CHECKSUM_REREADS,
	BS_COUNTERS
};

struct bs_counters {
	u64 value[BS_COUNTERS];
};

/* All under the commit lock. */
struct bs_journal {
	struct xarray images;	/* by unit: what it holds, until a checkpoint takes it home */
	u32 nr_images;
	u32 nr_logged;		/* patches since then that have no image here: deferred blocks */
	u32 headroom;		/* patches that every commit must have room for; see sums.h */
	u32 position;		/* journal units used, the running transaction's included */
	u64 seq;		/* of the running transaction */
	u32 targets;		/* units that it has patched */
	void *records;		/* its records that are not yet written; the last is open */
	u32 nr_records;
	unsigned long durable;	/* the last sequence that committed; read without the lock */
};

/* How far into the last free metadata pages a reservation may reach. */
enum bs_need {
	BS_NEED_NORMAL,
	BS_NEED_FREEING,	/* a discard, or a map on its way to being freed */
	BS_NEED_MERGING,	/* pages that come back within the step */
};

struct bs_space {
	/* Under the commit lock: the masks as the running transaction leaves them. */
	void *used[BSF_MASKS];
	unsigned long *dirty[BSF_MASKS];	/* their units that it has yet to patch */
	u32 nr_dirty;
	void *freed;		/* clusters that await release */
	u32 first_freed;	/* none is before it, unless a sweep is on its way there */
	u32 first_page[2];	/* no free page is before it: ordinary, spare */

	spinlock_t lock;	/* innermost, irq-safe; covers all below */
	void *busy;		/* clusters that cannot be allocated */
	u32 nr_clusters;
	u32 rotor;
	u32 free_clusters;
	u32 releasing;		/* freed, but still busy */
	u32 free_pages[2];	/* neither used nor reserved: ordinary, spare */
	u32 low_clusters, low_pages;
	bool is_low[2];		/* data, metadata */
	struct bs_margins margins;

	struct work_struct release_work;
	wait_queue_head_t released;
};

/* See sums.h. */
struct bs_sums {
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

/* See lease.c. All under its lock. */
struct bs_lease {
	struct bsf_lease state;	/* the token is 0 unless it is held */
	u64 renewed;		/* ktime_get_boottime_ns() when the last good beat began */
	void *unit;
	struct mutex lock;	/* held across a beat; outside the commit lock */
	struct delayed_work work;
};

/* See sleep.c. The flags are read without a lock. */
struct bs_sleep {
	bool resting;		/* jobs take no step */
	bool asleep;		/* nothing is released, and the lease is not renewed */
	bool held;		/* no transaction begins; set under the commit lock */
	wait_queue_head_t woken;
};

/* See memory.c. */
struct bs_memory {
	struct bs_shrinker journal;	/* its images and deferred blocks */
	struct bs_shrinker sums;
	struct work_struct checkpoint_work;
	struct work_struct repay_work;
};

/* Bits of bs_store.news. */
enum bs_news { BS_NEWS_LOW_DATA, BS_NEWS_LOW_METADATA, BS_NEWS_STATE };

struct bs_flush {
	struct llist_node node;
	void (*done)(struct bs_flush *flush, int err);
};

/* What bs_store.data_bios allocates. */
struct bs_data_bio {
	struct bs_pass *pass;	/* for a bio that outlives the pass of its request */
	struct bio bio;
};

struct bs_store {
	struct bs_bdev dev;
	u32 cluster_blocks;
	int cluster_shift;	/* of cluster_blocks, or -1 if it is no power of two */
	enum blobstore_store_state state;	/* only worsens; changes under state_lock */
	struct bs_counters __percpu *counters;
	/* I/O holds a pass through epochs[epoch], which changes under drain_lock. */
	unsigned int epoch;
	struct bs_gate epochs[2];
	struct mutex drain_lock;	/* see above */

	char *path;
	struct bsf_device reader;	/* for the format layer */
	bool writable;		/* attached for writing, whatever happened since */
	spinlock_t state_lock;	/* irq-safe */
	char reason[BSF_WHY];	/* under state_lock: why the state is not read-write */

	/* Held from a transaction's first change to its commit, in NOIO scope. */
	struct mutex commit_lock;
	unsigned int noio_flags;
	struct bsf_super sb;	/* what can change, changes under the commit lock */
	struct bs_journal journal;
	struct bs_space space;
	struct bs_sums sums;
	void *scratch;		/* a unit, under the commit lock */

	struct bs_memory memory;
	struct bio_set bios;		/* for shared I/O; see batch.c */
	struct bio_set data_bios;	/* for the rest, which may be throttled */
	struct workqueue_struct *relay_wq;	/* its items wait only for the device */
	struct workqueue_struct *wq;	/* commits and releases; neither waits for the other */
	struct llist_head flushes;
	struct work_struct flush_work;
	struct delayed_work commit_work;

	/* Set by the layer above. The first stages its changes, under the commit lock. */
	void (*capture)(struct bs_store *store);
	struct work_struct news_work;
	unsigned long news;

	struct bs_lease lease;
	struct bs_sleep sleep;
};

extern unsigned int bs_commit_interval_ms;

/* store.c */

/* Claims the device. Close the store whatever the result. */
int bs_store_open(struct bs_store *store, const char *path, bool writable,
		  struct bs_report *report);
/* Reads the superblock and the journal into @image. @lease is the sender's token, or 0. */
int bs_store_read(struct bs_store *store, u64 lease, struct bsf_image *image,
		  struct bs_report *report);
/* Takes the masks of a loaded image and, if writable, finishes recovery. */
int bs_store_start(struct bs_store *store, struct bsf_image *image, struct bs_report *report);
/* Commits and leaves the journal empty. Nothing may be changed afterwards. */
int bs_store_stop(struct bs_store *store);
/* Stops the shrinkers, the lease and the timed commit, and waits for the work that is queued. */
void bs_store_quiesce(struct bs_store *store);
void bs_store_close(struct bs_store *store);
/* Any context. Turns the store read-only, or failed if its device is gone. */
void bs_store_fail(struct bs_store *store, int err, const char *what);
/* Fails all I/O from now on, reads too: the maps in memory no longer describe the device. */
__printf(2, 3) void bs_store_fence(struct bs_store *store, const char *reason, ...);
/* Under the commit lock. -ESTALE if somebody else has attached, repaired or formatted it. */
int bs_store_verify(struct bs_store *store);
/* Any context. Notices a device that has gone or shrunk, and returns the state. */
enum blobstore_store_state bs_store_poll(struct bs_store *store);
void bs_store_reason(struct bs_store *store, char reason[BSF_WHY]);
/* 0, or -EROFS or -EIO and the reason. */
int bs_store_check_writable(struct bs_store *store, struct bs_report *report);
void bs_store_tell(struct bs_store *store, enum bs_news news);
/* Waits for all I/O that has a pass. */
void bs_store_drain(struct bs_store *store);

/* counters.c */

const char *bs_counter_name(enum bs_counter counter);
u64 bs_counter_read(struct bs_store *store, enum bs_counter counter);

static inline void bs_count(struct bs_store *store, enum bs_counter counter, u64 amount)
{
	this_cpu_add(store->counters->value[counter], amount);
}

static inline bool bs_store_is_writable(const struct bs_store *store)
{
	return READ_ONCE(store->state) == BLOBSTORE_STORE_READ_WRITE;
}

static inline bool bs_store_is_spdk(const struct bs_store *store)
{
	return store->sb.policy == BSF_POLICY_SPDK;
}

/*
 * No cluster or external parent that is looked up after this is reused or
 * closed until the pass is returned. Its holder must not wait for a commit.
 */
static inline struct bs_pass *bs_store_enter(struct bs_store *store)
{
	struct bs_pass *pass;

	do {
		pass = bs_gate_enter(&store->epochs[READ_ONCE(store->epoch)]);
	} while (unlikely(!pass));
	return pass;
}

/* The index of a block's cluster, and its place in that. */
static inline u64 bs_cluster_of(const struct bs_store *store, u64 block, u32 *offset)
{
	if (unlikely(store->cluster_shift < 0))
		return div_u64_rem(block, store->cluster_blocks, offset);
	*offset = block & (store->cluster_blocks - 1);
	return block >> store->cluster_shift;
}

static inline u64 bs_cluster_unit(const struct bs_store *store, u32 cluster)
{
	return (u64)cluster * store->cluster_blocks;
}

/*
 * batch.c: synchronous I/O to kernel memory, from kmalloc or vmalloc. With REQ_META
 * or REQ_PREFLUSH it is shared: the store's own, whoever calls. Any other has the
 * caller's cgroup and priority, and so must not be done under the commit lock.
 */

struct bs_batch {
	struct bs_store *store;
	struct block_device *bdev;
	blk_opf_t opf;
	struct bio *bio;	/* still growing */
	atomic_t pending;
	blk_status_t status;
	struct completion done;
	struct blk_plug plug;
};

int bs_batches_init(struct bs_store *store);
void bs_batches_destroy(struct bs_store *store);
void bs_batch_start(struct bs_batch *batch, struct bs_store *store, struct block_device *bdev,
		    blk_opf_t opf);
void bs_batch_add(struct bs_batch *batch, u64 offset, size_t bytes, void *buf);
int bs_batch_wait(struct bs_batch *batch);
int bs_store_io(struct bs_store *store, blk_opf_t opf, u64 unit, u32 count, void *buf);
int bs_store_flush_device(struct bs_store *store);
int bs_store_flush_or_fail(struct bs_store *store);
/* Calls @run in a worker, which has no cgroup and no priority, and waits for it. */
void bs_store_relay(struct bs_store *store, void (*run)(void *argument), void *argument);

/* memory.c */

/* One try, which does not sleep and takes from no reserve. */
#define BS_GFP_TRY	(GFP_NOWAIT | __GFP_NOWARN | __GFP_NOMEMALLOC)

int bs_memory_init(struct bs_store *store);
/* Stops the shrinkers. Call it before the store's workqueue is drained for the last time. */
void bs_memory_stop(struct bs_store *store);
/* The flags for the @attempt'th try at memory that writeback waits for; sleeps between tries. */
gfp_t bs_patient_gfp(unsigned int attempt, bool can_block);
/* The same for memory that is free again after the next checkpoint. */
gfp_t bs_loan_gfp(struct bs_store *store, unsigned int attempt, bool can_block);

/*
 * journal.c. A transaction cannot be abandoned, so check first and change
 * afterwards. An I/O error turns the store read-only, after which patches are
 * dropped and commits fail.
 */

int bs_journal_init(struct bs_store *store);
void bs_journal_destroy(struct bs_store *store);
/* Writes both superblocks with a new nonce, which empties the journal. */
int bs_journal_reset(struct bs_store *store);
int bs_journal_checkpoint(struct bs_store *store);

void bs_txn_begin(struct bs_store *store);
/* Commits and unlocks. */
int bs_txn_end(struct bs_store *store);
/* Patches that an empty journal takes in one transaction, masks included. */
u32 bs_txn_capacity(const struct bs_store *store);
bool bs_txn_fits(const struct bs_store *store, u32 targets);
/*
 * Makes room for that many patches, by committing those so far if need be: so
 * they must be consistent. -E2BIG if the journal is too small.
 */
int bs_txn_reserve(struct bs_store *store, u32 targets);
void bs_txn_put(struct bs_store *store, u64 unit, const void *data);
void bs_txn_put_super(struct bs_store *store);
/* For a deferred block, which is its own image. */
void bs_txn_log(struct bs_store *store, u64 unit, const void *data);
/* Commits and checkpoints, and keeps the lock. */
int bs_txn_empty(struct bs_store *store);
/* Commits and keeps the lock. */
int bs_txn_commit(struct bs_store *store);

/* flush.c */

void bs_flush_init(struct bs_store *store);
/* Any context. Calls back once all that had completed is durable. */
void bs_store_flush(struct bs_store *store, struct bs_flush *flush);
/* Any context. */
void bs_store_commit_later(struct bs_store *store);
void bs_store_commit_soon(struct bs_store *store);
int bs_store_commit(struct bs_store *store);
/* Commits, and waits until what was freed can be allocated. */
int bs_store_sync(struct bs_store *store);
/* Commits, and waits until some of it can be. True if more clusters are on their way. */
bool bs_store_reclaim(struct bs_store *store, bool clusters);

/* space.c */

int bs_space_init(struct bs_store *store, struct bsf_image *image);
void bs_space_destroy(struct bs_store *store);
u64 bs_space_data_clusters(const struct bs_store *store);
u64 bs_space_free_clusters(struct bs_store *store);
u64 bs_space_free_pages(struct bs_store *store);

/* Any context. Follows @previous if that is not 0; returns 0 if none is free. */
u32 bs_cluster_alloc(struct bs_store *store, u32 previous);
/* Any context. For a cluster that no transaction and no I/O has seen. */
void bs_cluster_unalloc(struct bs_store *store, u32 cluster);
/* Keeps the next free run from the allocator, as if it had just been freed. */
struct bsf_run bs_clusters_hold(struct bs_store *store, u32 from, u32 most);
/* Allocates just these, if they are all free. */
bool bs_clusters_take(struct bs_store *store, u32 first, u32 count);
void bs_clusters_released(struct bs_store *store, const struct bsf_run *run);
/* Any context. Pages are counted here, and chosen when they are first staged. */
bool bs_pages_reserve(struct bs_store *store, u32 count, enum bs_need need);
bool bs_spare_page_reserve(struct bs_store *store);
void bs_pages_unreserve(struct bs_store *store, u32 count, bool spare);

/* The rest need the commit lock. */
void bs_cluster_record(struct bs_store *store, u32 cluster);
void bs_cluster_free(struct bs_store *store, u32 cluster);
u32 bs_page_take(struct bs_store *store, bool spare);
void bs_page_free(struct bs_store *store, u32 page);
/* Call after changing sb.low_space. */
void bs_space_set_marks(struct bs_store *store);

/* masks.c, under the commit lock */

void bs_mask_change(struct bs_store *store, enum bsf_mask mask, u32 bit, bool set);
/* Patches to the masks that changing so many clusters and pages takes at worst. */
u32 bs_space_cost(const struct bs_store *store, u32 clusters, u32 pages);
void bs_space_stage(struct bs_store *store);
/* Writes a mask's units from @first on straight home, past the journal. */
int bs_space_write_mask(struct bs_store *store, const struct bsf_super *sb, enum bsf_mask mask,
			const void *bits, u32 first);
/* Has the next commit write that unit of a mask. */
void bs_mask_touch(struct bs_space *space, enum bsf_mask mask, u32 index);

/* grow.c */

/* Clusters whose bits the staging of one slot may change. */
#define BS_STEP_CLUSTERS	(2U * BSF_SLOT_CLUSTERS)

/* Refuses if the longer mask would add more than @slack patches to such a step. */
int bs_store_grow(struct bs_store *store, u32 slack, struct bs_report *report);

/* borrow.c: SPDK's stores. A failed write turns the store read-only. */

/* Gives a plain store an annex. Call before any store starts for writing. */
int bs_store_borrow(struct bs_store *store, struct bsf_image *image, struct bs_report *report);
/* Makes a settled store a plain one. Nothing may be changed afterwards. */
int bs_store_give_back(struct bs_store *store);
int bs_store_zero(struct bs_store *store, u64 unit, u64 count);
int bs_clusters_zero(struct bs_store *store, const struct bsf_run *run);
/* Each zeroes the next free run from *cursor on. Returns its bytes, 0 at the end, or an error. */
s64 bs_clear_free_clusters(struct bs_store *store, u32 *cursor);
s64 bs_clear_free_pages(struct bs_store *store, u32 *cursor);
int bs_store_mark_cleared(struct bs_store *store);

/* release.c */

void bs_release_work(struct work_struct *work);

#endif
