/* SPDX-License-Identifier: GPL-2.0 */
/*
 * The I/O pipeline: what happens to a guest's request between the disk that received it
 * and the devices beneath, and to the blocks that a job copies. It knows requests only as
 * bios and flags, and blobs only by their struct bs_blob_io.
 *
 * Whatever waits for an external parent holds nothing that others need: no barrier, no
 * in-flight reference, no range lock and no credit for the journal.
 */
#ifndef BS_IO_H
#define BS_IO_H

#include <linux/mempool.h>

#include "frames/frames.h"
#include "map/map.h"

struct bs_gather;
struct bs_source;

/* Checksums of data, by their place on the device; sums.h explains how they commit. */

#define BS_SUMS_READ_BLOCKS	256U
/* With less than this in the journal, a store can have no checksums. */
#define BS_LEAST_HEADROOM	16U

struct bs_sums {
	struct bs_device *dev;
	struct bs_journal *journal;
	struct bs_space *space;
	struct bs_journal_client client;
	struct bs_shrinker shrinker;	/* for the idle pages */

	struct bsf_directory *table;	/* or NULL; changes under the command and commit locks */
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

extern unsigned int bs_sum_cache_pages;

/* Registers it with the journal. Whatever becomes of this, bs_sums_destroy() can follow it. */
int bs_sums_init(struct bs_sums *sums, struct bs_space *space);
/* Takes the table of a loaded image, and if the store is read-only, the replayed blocks. */
int bs_sums_start(struct bs_sums *sums, struct bsf_image *image);
void bs_sums_destroy(struct bs_sums *sums);
/* Writes the page for @unit again if the device no longer has what the cache does. */
void bs_sums_mend(struct bs_sums *sums, u64 unit, void *scratch);
/* Reads up to BS_SUMS_READ_BLOCKS as they are now, with their sums. It verifies nothing. */
int bs_sums_read(struct bs_sums *sums, u64 unit, u32 count, void *buf, u64 *found, blk_opf_t flags);

/* The table, under the commit lock. Creating and removing it commit. */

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

/* The pipeline of one store. */

#define BS_LANES	64

/* These are only compared. Requests with the same key go to the same workqueue. */
struct bs_lane_key {
	const void *cgroup;
	const void *blob;
	bool idle;
};

/* Bounds the workers that one issuer has at a time; see worker.c. */
struct bs_lane {
	struct bs_lane_key key;
	struct workqueue_struct *wq;
	unsigned int running;	/* 0 if the lane is free */
	struct list_head waiting;
};

/* Each store has reserves of its own, since one may lie on a blob of another. */
struct bs_pipeline {
	struct bs_device *dev;
	struct bs_maps *maps;
	struct bs_sums *sums;
	/* A guest's I/O has met a block that fails its checksum. Must not sleep. */
	void (*mismatch)(struct bs_pipeline *pipeline, u64 blob_id, u64 offset);

	struct bs_frames frames;	/* by their first unit; started before the store has any */
	struct bio_set clones;
	struct bio_set parent_clones;
	mempool_t pads;		/* a block each, never held while waiting for a parent */
	struct workqueue_struct *wq;	/* an item waits only for those that are running */
	struct workqueue_struct *outside_wq;	/* the same, for blobs that a parent may stall */

	spinlock_t lane_lock;	/* innermost, irq-safe; covers the rest */
	unsigned int nr_running;	/* in all lanes */
	struct bs_lane lanes[BS_LANES];
};

/* Whatever becomes of this, the two that follow can be called. */
int bs_pipeline_init(struct bs_pipeline *pipeline, struct bs_maps *maps, struct bs_sums *sums,
		     void (*mismatch)(struct bs_pipeline *pipeline, u64 blob_id, u64 offset));
/* Waits for the workers. No request may start any more. */
void bs_pipeline_stop(struct bs_pipeline *pipeline);
void bs_pipeline_destroy(struct bs_pipeline *pipeline);

/* For a blob whose sectors are smaller than the device's; see subblock.c. */
struct bs_subblock {
	u32 device_sector;
	spinlock_t lock;	/* covers @writers, and closing and opening the barrier */
	unsigned int writers;	/* of parts of blocks */
	struct bs_barrier overwrites;	/* set up only if the device has large sectors */
};

/* Whatever becomes of this, bs_subblock_destroy() can follow it. */
int bs_subblock_init(struct bs_subblock *sub, struct bs_device *dev);
void bs_subblock_destroy(struct bs_subblock *sub);

/* What I/O knows of a blob. Its owner keeps it up to date. */
struct bs_blob_io {
	struct bs_layer *layer;	/* changes only while the barrier is closed and drained */
	struct bs_pipeline *pipeline;
	struct bs_device *dev;	/* the pipeline's, one step nearer */
	bool read_only;		/* becomes true only then, too */
	bool checksummed;	/* does not change while the blob has a disk */
	bool small_sectors;	/* smaller than the device's; does not change either */
	u64 id;			/* for tracepoints and mismatches */
	struct bs_barrier barrier;	/* entered by all that changes the map, apart from jobs */
	struct bs_subblock subblock;
};

/* Requests. */

#define BS_REQUEST_BLOCKS	(SZ_4M / BSF_UNIT)

/* The widest gap on the device that one bio of a read spans. */
extern unsigned int bs_read_gap_kb;

/*
 * A request is first tried by the task that issued it, which never waits for I/O;
 * what cannot be done so is left to a worker. It holds no barrier, in-flight reference
 * or range lock while it is queued for a worker or a commit.
 *
 * If that task must not sleep, the first try sends its bios with REQ_NOWAIT. Should
 * any of them fail, a worker does the whole request again without; so the issuer
 * never sees BLK_STS_AGAIN for a write that is partly done.
 */
struct bs_io {
	/* The submitter fills these in. */
	struct bs_blob_io *blob;
	struct bio *bios;	/* linked by bi_next; NULL for a flush */
	u64 offset;
	u32 bytes;
	blk_opf_t opf;

	blk_status_t status;	/* the result */

	/* The rest is private to io/. */
	struct bvec_iter iter;	/* where in the first bio the data starts */
	/* A write is cut into parts that each lie within one full range of the map. */
	struct bs_io *whole;	/* NULL unless it is one of several */
	u32 later;		/* of the whole: the bytes that no part has taken yet, */
	atomic_t parts;		/* the parts that are running, */
	blk_status_t parts_status;	/* and the error of any that has ended */
	bool unaligned;		/* the device cannot take its bios; see subblock.c */
	bool bio_used;
	bool to_worker;		/* once nothing is pending, start again there */
	bool to_commit;		/* or end only after a commit */
	bool to_verify;		/* or have its checksums verified */
	bool doubtful;		/* with that: a part has failed already */
	bool with_parent;	/* or first wait for an external parent */
	bool charged;		/* a bio has passed its cgroup's limits, and was then refused */
	bool no_gaps;		/* a read with gaps has failed */
	blk_opf_t nowait;	/* REQ_NOWAIT or 0, for this try */
	atomic_t pending;	/* bios to the store, and one for whoever is submitting them */
	struct bs_inflight *in_flight;
	struct bs_inflight *barrier;
	struct bs_inflight *overwrite;	/* only with @barrier */
	union {
		/* While it runs. */
		struct {
			struct bs_range range;
			struct bs_gather *gather;	/* a read's unsent pieces, or NULL */
			struct bs_source *source;
			atomic_t parent_pending;	/* as @pending */
			atomic_t halves;	/* of those two counts, how many are not yet 0 */
		};
		/* While it waits for a worker. */
		struct {
			struct work_struct work;
			struct list_head lane_node;
			struct bs_lane *lane;	/* or NULL */
			void (*in_worker)(struct bs_io *io);
		};
		struct bs_flush flush;
	};
	struct bio bio;		/* the first, and mostly the only one */
};

/* The bytes to allocate for each struct bs_io of this blob. */
size_t bs_io_size(const struct bs_blob_io *blob);
/*
 * Starts a request in this task if @here and it can, without sleeping if @nowait, and
 * else in a worker. True if it is over already; otherwise bs_io_complete() will be called.
 */
bool bs_io_start(struct bs_io *io, bool here, bool nowait);

/*
 * The submitter of requests defines these two. They are bound at link time, since every
 * request would pay for a call through a pointer.
 */

/* Any context. */
void bs_io_complete(struct bs_io *io);
/* Ends the first of several bios ahead of the others. */
void bs_io_complete_bio(struct bs_io *io, blk_status_t status);

/*
 * Write-zeroes on behalf of a command, which holds no lock. It may reach past the disk's end,
 * to that of the layer. Durable after the next commit. Fails with -ENOSPC, -EIO or -ENOMEM.
 */
int bs_zero_bytes(struct bs_blob_io *blob, u64 offset, u32 bytes, blk_opf_t flags);

/*
 * Reads one block of a blob, and returns -EBADMSG only if it really is
 * damaged. The caller holds no in-flight reference, range lock or commit lock.
 */
int bs_block_verify(struct bs_blob_io *blob, u64 block, void *buf);

/*
 * Reads the frame that serves @block from the device, into BSF_FRAME_BYTES at @buf. Returns
 * -EILSEQ if it is damaged. The caller keeps it from being freed.
 */
int bs_frame_scrub(struct bs_pipeline *pipeline, u64 frame, u64 block, void *buf);

/* Copies. The caller holds the command lock, which keeps the blob's ancestors as they are. */

#define BS_COPY_BLOCKS	256U

struct bs_copier {
	void *buffer;		/* BS_COPY_BLOCKS */
	u64 *sums;		/* one for each of them; only for a blob with checksums */
	u64 moved;		/* bs_copy_inherited() adds the bytes that it read */
	/* Any error ends the copy and is passed on; after -EINPROGRESS it can be repeated. */
	int (*read_parent)(struct bs_copier *copier, struct bs_external *external, u64 block,
			   u32 count, void *buf);
};

enum bs_copy_flags {
	BS_COPY_EXTERNAL = 1,	/* from an external parent too */
	BS_COPY_ZEROS = 2,	/* something will remain beneath, so zeros must be marked */
	BS_COPY_NO_ALLOC = 4,	/* only into space that the layer has */
	BS_COPY_UNPACK = 8,	/* from the layer's own frames too */
};

/*
 * Copies what the blob inherits from the ancestors above @stop, for one piece from
 * *block on, and advances *block. Errors are those of a range lock, or of I/O.
 */
int bs_copy_inherited(struct bs_copier *copier, struct bs_blob_io *blob, struct bs_layer *stop,
		      u64 *block, u64 end, unsigned int flags);
/*
 * For a blob without checksums, under a range lock. Writes what some unwritten blocks
 * from @block on read as to @unit, and lowers *count to those.
 */
int bs_copy_unwritten(struct bs_copier *copier, struct bs_blob_io *blob, u64 block, u64 unit,
		      u64 *count);
/*
 * Copies the written ones among @count blocks from @block on to the same offsets from
 * @unit, which nothing uses yet. The blob's barrier is closed and drained.
 */
int bs_copy_written(struct bs_copier *copier, struct bs_blob_io *blob, u64 block, u32 count,
		    u64 unit);

/* Copies those of a fold's moves that still hold; bs_fold_plan() says what must come first. */
int bs_copy_moves(struct bs_copier *copier, struct bs_blob_io *blob, struct bs_fold *fold);

/* Compressing. The caller holds the command lock, and no write reaches the blob. */

#define BS_ZONE_GROUPS	(BSF_ZONE_BLOCKS / BSF_FRAME_BLOCKS)

/* Zero it to start. */
struct bs_packer {
	struct bs_encoder *encoders[BSF_ALGORITHMS];	/* made when they are first needed */
	u64 cursor;		/* the unit for the next frame */
	u8 stored[BSF_FRAME_BYTES];
};

/* One zone's new frames. They are on the device, and nothing maps them yet. */
struct bs_pack {
	/* The caller fills these in. */
	u64 block;
	enum bsf_algorithm algorithm;
	bool only_mixed;	/* leave out the groups that have no frame */

	u32 damaged;		/* blocks that stay as they are, for want of a sound read */
	u32 nr_frames;
	struct bsf_frame_ref frames[BS_ZONE_GROUPS];
};

/* After -ENOSPC it has the frames that did fit, and after another error none. */
int bs_pack_zone(struct bs_packer *packer, struct bs_copier *copier, struct bs_blob_io *blob,
		 struct bs_pack *pack);
/* For frames that will not be mapped after all. */
void bs_pack_undo(struct bs_pipeline *pipeline, struct bs_pack *pack);
void bs_packer_destroy(struct bs_packer *packer);

#endif
