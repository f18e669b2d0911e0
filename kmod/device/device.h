/* SPDX-License-Identifier: GPL-2.0 */
/*
 * The block device beneath a store: its exclusive open, its superblock and
 * geometry, synchronous I/O to it, and its state. Every other layer fails the
 * store through this one. docs/architecture.md has the lock order.
 */
#ifndef BS_DEVICE_H
#define BS_DEVICE_H

#include <linux/mutex.h>
#include <linux/workqueue.h>

#include "blobstore.h"
#include "compat.h"
#include "device/barrier.h"
#include "device/report.h"
#include "device/sender.h"
#include "device/shrinker.h"
#include "device/warning.h"
#include "format/leaf.h"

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
	BS_HASHED_COMMITS,
	BS_CONFIRMATIONS,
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
	BS_GATHERED_READS,
	BS_GAP_BYTES,
	BS_GAP_RETRIES,
	BS_MAP_MISSES,
	BS_FRAME_READS,
	BS_FRAME_DECODES,
	BS_COMPRESSED_BYTES,
	BS_INCOMPRESSIBLE_BYTES,
	BS_COUNTERS
};

struct bs_counters {
	u64 value[BS_COUNTERS];
};

/* What a layout can do. The layers above ask for an ability, and never for the layout. */
struct bs_layout {
	enum blobstore_compat compat;	/* its name in the protocol */
	enum bsf_policy policy;		/* and on disk; it decides which names are valid */
	bool owns_blocks;		/* and keeps clusters only as a rule of placement */
	/* It has no mark for zeros: they are a hole, or over a parent's data a cluster. */
	bool zeros_need_cluster;
	bool free_clusters_hold_zeros;
	bool keeps_margins;	/* guests' data stays away from where hosts look for signatures */
	bool one_sector_size;	/* every blob has the store's */
	bool whole_clusters;	/* every blob's size is */
	bool has_identity;	/* every store has a label, and a UUID in its superblock */
	bool has_lease;		/* so it may be a multihost store */
	bool has_limits;	/* quotas, reservations and holds */
	bool compresses;
	bool hashes_commits;	/* replay compares the data that a record lists */
	bool reads_archives;	/* as external parents */
	bool is_borrowed;	/* from another program, which gets it back at detach */
};

/* How far the host's sleep has got; see store/power.c. The flags are read without a lock. */
struct bs_sleep {
	bool resting;		/* jobs take no step */
	bool asleep;		/* nothing is released, and the lease is not renewed */
	bool held;		/* no transaction begins; set under the commit lock */
	wait_queue_head_t woken;
	struct lockdep_map wake_map;	/* held while waking, which those waiters depend on */
};

/* What the lower layers have to tell the store. */
enum bs_news { BS_NEWS_LOW_DATA, BS_NEWS_LOW_METADATA, BS_NEWS_STATE };

/* What bs_device.data_bios allocates. */
struct bs_data_bio {
	struct bs_inflight *inflight;	/* for a bio that outlives its request's reference */
	struct bio bio;
};

struct bs_device {
	/* What every request reads comes first. */
	struct block_device *bdev;
	u32 cluster_blocks;
	int cluster_shift;	/* of cluster_blocks, or -1 if it is no power of two */
	bool owns_blocks;	/* as its layout says; it never changes */
	bool hashing;		/* writes have work to do for hashed commits; the journal sets it */
	bool unflushed;		/* a guest's write has ended since the journal cleared this */
	enum blobstore_store_state state;	/* only worsens; changes under state_lock */
	struct bs_counters __percpu *counters;
	/* I/O enters epochs[epoch]; the index changes under drain_lock. */
	unsigned int epoch;
	struct bs_barrier epochs[2];
	struct mutex drain_lock;	/* see above */

	char *path;
	struct bs_bdev handle;
	struct bsf_device reader;	/* for the format layer */
	bool writable;		/* attached for writing, whatever happened since */
	spinlock_t state_lock;	/* irq-safe */
	char reason[BSF_WHY];	/* under state_lock: why the state is not read-write */
	/* Called in any context, with spinlocks held. */
	void (*notify)(struct bs_device *dev, enum bs_news news);

	struct bsf_super sb;	/* what can change, changes under the commit lock */
	const struct bs_layout *layout;	/* follows sb.policy; read it with bs_layout() */
	struct bs_sleep sleep;

	struct bio_set bios;		/* for shared I/O; see batch.c */
	struct bio_set data_bios;	/* for the rest, which may be throttled */
	struct workqueue_struct *relay_wq;	/* its items wait only for the device */
};

/* device.c */

/* Whatever becomes of this, bs_device_destroy() can follow it. */
int bs_device_init(struct bs_device *dev, const char *path, bool writable,
		   void (*notify)(struct bs_device *dev, enum bs_news news));
/* Opens it exclusively. */
int bs_device_open(struct bs_device *dev, struct bs_report *report);
/* Takes the geometry from @sb, and refuses to write to a store that can only be read. */
int bs_device_set_super(struct bs_device *dev, const struct bsf_super *sb,
			struct bs_report *report);
void bs_device_destroy(struct bs_device *dev);
/* Any context. Turns the store read-only, or failed if its device is gone. */
void bs_device_fail(struct bs_device *dev, int err, const char *what);
/* Fails all I/O from now on, reads too: the maps in memory no longer describe the device. */
__printf(2, 3) void bs_device_fence(struct bs_device *dev, const char *reason, ...);
/* Any context. Notices a device that has gone or shrunk, and returns the state. */
enum blobstore_store_state bs_device_poll(struct bs_device *dev);
void bs_device_reason(struct bs_device *dev, char reason[BSF_WHY]);
/* 0, or -EROFS or -EIO and the reason. */
int bs_device_check_writable(struct bs_device *dev, struct bs_report *report);
/* Waits for all I/O that holds a reference from bs_device_enter(). */
void bs_device_drain(struct bs_device *dev);

static inline bool bs_device_is_writable(const struct bs_device *dev)
{
	return READ_ONCE(dev->state) == BLOBSTORE_STORE_READ_WRITE;
}

/*
 * Takes an in-flight reference. No cluster or external parent that is looked up after
 * this is reused or closed until bs_inflight_put(). Its holder must not wait for a commit.
 */
static inline struct bs_inflight *bs_device_enter(struct bs_device *dev)
{
	struct bs_inflight *inflight;

	do {
		inflight = bs_barrier_enter(&dev->epochs[READ_ONCE(dev->epoch)]);
	} while (unlikely(!inflight));
	return inflight;
}

/* Between the end of a guest's write on the device, and that of its request. */
static inline void bs_device_note_write(struct bs_device *dev)
{
	if (unlikely(!READ_ONCE(dev->unflushed)))
		WRITE_ONCE(dev->unflushed, true);
}

/* layout.c */

const struct bs_layout *bs_layout_find(enum blobstore_compat compat);
/* Changes the superblock in memory and the layout. I/O may see the old one until a drain. */
void bs_device_set_policy(struct bs_device *dev, enum bsf_policy policy);

static inline const struct bs_layout *bs_layout(const struct bs_device *dev)
{
	return READ_ONCE(dev->layout);
}

/*
 * Addresses. A place on the device is a unit, and the layers above pass units to one
 * another. Only these functions turn clusters into units, and units into sectors or bytes.
 */

/* The index of a block's cluster, and its place in that. */
static inline u64 bs_cluster_of(const struct bs_device *dev, u64 block, u32 *offset)
{
	if (unlikely(dev->cluster_shift < 0))
		return div_u64_rem(block, dev->cluster_blocks, offset);
	*offset = block & (dev->cluster_blocks - 1);
	return block >> dev->cluster_shift;
}

/* The units, or blocks, in that many clusters. */
static inline u64 bs_clusters_length(const struct bs_device *dev, u32 count)
{
	return (u64)count * dev->cluster_blocks;
}

static inline u64 bs_cluster_unit(const struct bs_device *dev, u32 cluster)
{
	return bs_clusters_length(dev, cluster);
}

/* Where the block at @offset in a cluster lies. */
static inline u64 bs_block_unit(const struct bs_device *dev, u32 cluster, u32 offset)
{
	return bs_cluster_unit(dev, cluster) + offset;
}

/* The sector that is @skip bytes into a unit. */
static inline sector_t bs_unit_sector(u64 unit, u32 skip)
{
	return (unit << (BSF_UNIT_SHIFT - SECTOR_SHIFT)) + (skip >> SECTOR_SHIFT);
}

static inline u64 bs_unit_byte(u64 unit)
{
	return unit << BSF_UNIT_SHIFT;
}

/* The unit that holds a byte of the device. */
static inline u64 bs_byte_unit(u64 byte)
{
	return byte >> BSF_UNIT_SHIFT;
}

/* counters.c */

const char *bs_counter_name(enum bs_counter counter);
u64 bs_counter_read(struct bs_device *dev, enum bs_counter counter);

static inline void bs_count(struct bs_device *dev, enum bs_counter counter, u64 amount)
{
	this_cpu_add(dev->counters->value[counter], amount);
}

/*
 * batch.c: synchronous I/O to kernel memory, from kmalloc or vmalloc. With REQ_META
 * or REQ_PREFLUSH it is shared: the store's own, whoever calls. Any other has the
 * caller's cgroup and priority, and so must not be done under the commit lock.
 */

struct bs_batch {
	struct bs_device *dev;
	blk_opf_t opf;
	struct bio *bio;	/* still growing */
	atomic_t pending;
	blk_status_t status;
	struct completion done;
	struct blk_plug plug;
};

void bs_batch_start(struct bs_batch *batch, struct bs_device *dev, blk_opf_t opf);
void bs_batch_add(struct bs_batch *batch, u64 unit, u32 count, void *buf);
/* @offset and @bytes are multiples of the device's sector size. */
void bs_batch_add_bytes(struct bs_batch *batch, u64 offset, size_t bytes, void *buf);
/* The same for a write of zeros. */
void bs_batch_add_zeros(struct bs_batch *batch, sector_t sector, u32 bytes);
int bs_batch_wait(struct bs_batch *batch);
int bs_device_io(struct bs_device *dev, blk_opf_t opf, u64 unit, u32 count, void *buf);
int bs_device_flush(struct bs_device *dev);
int bs_device_flush_or_fail(struct bs_device *dev);
/* If either fails, the store turns read-only. */
int bs_device_zero(struct bs_device *dev, u64 unit, u64 count);
int bs_clusters_zero(struct bs_device *dev, const struct bsf_run *run);
/* Only a hint to the device, so it cannot fail. */
void bs_clusters_discard(struct bs_device *dev, const struct bsf_run *run);

/* Memory that writeback waits for */

/* One try, which does not sleep and takes from no reserve. */
#define BS_GFP_TRY	(GFP_NOWAIT | __GFP_NOWARN | __GFP_NOMEMALLOC)

/*
 * The flags for the @attempt'th try; sleeps between tries. They never reach the kernel's
 * emergency reserve, even in a task that is reclaiming and would be given it without asking.
 */
gfp_t bs_patient_gfp(unsigned int attempt, bool can_block);

#endif
