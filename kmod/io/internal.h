/* SPDX-License-Identifier: GPL-2.0 */
/* What the stages of the pipeline share. What may not wait returns -EAGAIN instead. */
#ifndef BS_IO_INTERNAL_H
#define BS_IO_INTERNAL_H

#include "device/trace.h"
#include "io/sums.h"

/* A place in a request's data. */
struct bs_cursor {
	struct bio *bio;
	struct bvec_iter iter;
};

static inline void bs_cursor_start(struct bs_cursor *cursor, struct bs_io *io)
{
	cursor->bio = io->bios;
	cursor->iter = io->iter;
}

/* Moves on by up to @bytes within one bio, which is then cursor->bio, and returns that part. */
static inline struct bvec_iter bs_cursor_take(struct bs_cursor *cursor, u32 bytes)
{
	struct bvec_iter part;

	while (!cursor->iter.bi_size) {
		cursor->bio = cursor->bio->bi_next;
		cursor->iter = cursor->bio->bi_iter;
	}
	part = cursor->iter;
	if (bytes < part.bi_size) {
		part.bi_size = bytes;
		bvec_iter_advance(cursor->bio->bi_io_vec, &cursor->iter, bytes);
	} else {
		cursor->iter.bi_size = 0;
	}
	return part;
}

static inline enum req_op bs_io_op(const struct bs_io *io)
{
	return io->opf & REQ_OP_MASK;
}

static inline struct bs_device *bs_io_device(const struct bs_io *io)
{
	return io->blob->dev;
}

static inline void bs_io_leave_barrier(struct bs_io *io)
{
	/* Fully ordered; pairs with take_unflushed(). */
	bs_inflight_put(io->barrier);
	bs_device_note_write(bs_io_device(io));
}

/* Gives up the barrier and the in-flight reference, if it has them. */
static inline void bs_io_leave(struct bs_io *io)
{
	if (io->barrier) {
		if (unlikely(io->overwrite))
			bs_inflight_put(io->overwrite);
		bs_io_leave_barrier(io);
	}
	if (io->in_flight)
		bs_inflight_put(io->in_flight);
	io->barrier = NULL;
	io->in_flight = NULL;
}

/* request.c */

void bs_cursor_skip(struct bs_cursor *cursor, u32 bytes);
void bs_cursor_copy(struct bs_cursor *cursor, void *buf, u32 bytes, bool to_request);
/* Each sends the next @bytes of the request's data. The second goes to io->source. */
void bs_io_send(struct bs_io *io, struct bs_cursor *cursor, sector_t sector, u32 bytes,
		blk_opf_t flags);
void bs_io_send_to_parent(struct bs_io *io, struct bs_cursor *cursor, sector_t sector, u32 bytes);
/* Sends a bio that has its sector and its pages, as @original would go. @end calls bs_io_put(). */
void bs_io_send_bio(struct bs_io *io, struct bio *bio, struct bio *original, bio_end_io_t *end);
/* As bs_io_start(), for a write within one range, whose @iter, @whole and @nowait are set. */
bool bs_io_start_part(struct bs_io *io, bool here);
/* Any context. Each drops one of its count, and the last of both finishes the request. */
void bs_io_put(struct bs_io *io);
void bs_io_put_parent(struct bs_io *io);
/* Any context, once nothing is pending. */
void bs_io_finish(struct bs_io *io);
void bs_io_set_error(struct bs_io *io, int err);
/* Returns -EIO for any error. No freeing of ours helps a full device, but the guest must hear. */
int bs_io_device_error(struct bs_io *io, int err);
/* False if a bio for this device could make the task sleep, even with REQ_NOWAIT. */
bool bs_takes_nowait(struct block_device *bdev, blk_opf_t opf);

/* subblock.c */

struct bs_write;

/* A locked write. read_block() gets what one of its blocks reads as, and may ask for a restart. */
struct bs_subblock_write {
	struct bs_write *write;
	u64 offset;
	u32 bytes;
	int (*read_block)(struct bs_write *write, u32 index, void *buf);
};

bool bs_subblock_is_unaligned(const struct bs_io *io);
/* These two wait for the device. The second writes zeros if @cursor is NULL. */
void bs_subblock_read(struct bs_io *io, struct bs_cursor *cursor, sector_t sector, u32 bytes);
int bs_subblock_write(struct bs_io *io, struct bs_cursor *cursor, struct bs_subblock_write *sw);
/* Around a write of parts of blocks. The first waits for overwrites, so hold nothing. */
void bs_subblock_begin(struct bs_subblock *sub);
void bs_subblock_end(struct bs_subblock *sub);

/* Whether a plain blob's write of these bytes must read the rest of a block. */
static inline bool bs_subblock_merges(const struct bs_io *io, u64 offset, u32 bytes)
{
	return io->blob->small_sectors && (offset | bytes) % BSF_UNIT;
}

/* Within the blob's barrier. False if the overwrite must take a range lock. */
static inline bool bs_subblock_admits(struct bs_io *io)
{
	struct bs_barrier *overwrites = &io->blob->subblock.overwrites;

	/* Those who are turned away must not keep it from draining. */
	if (io->unaligned || READ_ONCE(overwrites->closed))
		return false;
	io->overwrite = bs_barrier_enter(overwrites);
	return io->overwrite;
}

/* gather.c */

void bs_gather_add(struct bs_io *io, struct bs_cursor *cursor, sector_t sector, u32 bytes);
/* Sends what has been added, and frees io->gather, which is not NULL. */
void bs_gather_end(struct bs_io *io);

/* Reads the request's next @bytes from the store: at once if that is all, and else at its end. */
static inline void bs_io_read_piece(struct bs_io *io, struct bs_cursor *cursor, sector_t sector,
				    u32 bytes)
{
	if (unlikely(io->unaligned))
		bs_subblock_read(io, cursor, sector, bytes);
	else if (likely(bytes == io->bytes))
		bs_io_send(io, cursor, sector, bytes, 0);
	else if (bytes)
		bs_gather_add(io, cursor, sector, bytes);
}

/* split.c */

/* The bytes from the request's start to the end of that range of the map. */
static inline u64 bs_io_range_bytes(const struct bs_io *io)
{
	const u32 zone = BSF_ZONE_BLOCKS * BSF_UNIT;
	u64 blocks;

	if (likely(bs_io_device(io)->owns_blocks))
		return zone - io->offset % zone;
	blocks = bs_range_limit(io->blob->pipeline->maps, io->offset >> BSF_UNIT_SHIFT);
	return (blocks << BSF_UNIT_SHIFT) - io->offset % BSF_UNIT;
}

/* For a write that is longer than that. bs_io_complete() will be called. */
void bs_split_start(struct bs_io *io, bool here);
/* Any context. A part is over. */
void bs_split_end(struct bs_io *part);

/* worker.c */

/* Any context. Has a worker call @run in the name of the issuer. */
void bs_io_queue(struct bs_io *io, void (*run)(struct bs_io *io));
/* Charges for deferred blocks. The request holds nothing, and ends only when they are paid for. */
int bs_io_pay_toll(struct bs_io *io, u32 bytes, bool may_wait);

/* read.c */

/*
 * For a read that has its in-flight reference, and whose first look-up gave @extent or @err.
 * False if it has dropped the submitter's count itself, so that the request may be gone.
 */
bool bs_io_read(struct bs_io *io, struct bs_extent *extent, int err, bool may_wait);
int bs_source_read_block(struct bs_source *source, u64 block, void *buf);

/* frames.c. A frame that is damaged gives -EILSEQ. */

/* Reads all of an extent, which starts at @block. The caller keeps its frame from being freed. */
int bs_frame_read(struct bs_pipeline *pipeline, const struct bs_extent *extent, u64 block,
		  void *buf);
/*
 * Fills the request from @offset on, where @extent starts, and goes on through the frames that
 * follow within @left bytes. Returns how many bytes that was, or -EAGAIN.
 */
int bs_io_read_frames(struct bs_io *io, struct bs_cursor *cursor, u64 offset, u32 left,
		      const struct bs_extent *extent, bool may_wait);

/* verify.c */

void bs_check_start(struct bs_io *io);
/* Reads the request's next @bytes, which are at @offset in the blob and begin in @unit. */
int bs_check_send(struct bs_io *io, struct bs_cursor *cursor, u64 offset, u64 unit, u32 bytes,
		  bool may_wait);
/* True if the data is good. If not, a worker will decide, and finish the request. */
bool bs_check_finish(struct bs_io *io);
/*
 * Reads the first block of an extent that is not an external parent's. -EBADMSG if it
 * fails its checksum, and sums.h says when that can be believed; -EILSEQ if its frame does.
 */
int bs_block_read(struct bs_pipeline *pipeline, const struct bs_extent *extent, u64 block,
		  void *buf);
void bs_report_mismatch(struct bs_blob_io *blob, u64 block);

/* write.c: the steps that every write takes, a guest's or a job's. */

/* Not an error: the write has given up what it held, and must start again. */
#define BS_RESTART	1

/* Some blocks of a layer on their way to the device. They fit one range lock. */
struct bs_write {
	struct bs_pipeline *pipeline;
	struct bs_layer *layer;
	struct bs_range *range;
	struct bs_update *update;	/* NULL without checksums */
	u64 block;
	u32 count;
	bool may_wait;
	bool may_defer;		/* the blocks may go through the journal */
};

/* Takes the credit that the checksums need. It waits for commits, so hold nothing. */
int bs_write_reserve(struct bs_write *write);
/*
 * Locks the range, and returns with the credit too. The whole store shares that, so it is
 * given up while waiting for the range; BS_RESTART if it cannot be had back at once.
 */
int bs_write_lock(struct bs_write *write, enum bsf_state intent, unsigned int flags);
/* Says that the blocks go straight to @unit and those after it, which nothing uses. */
int bs_write_aim(struct bs_write *write, u64 unit);
void bs_write_start(struct bs_write *write, struct bs_batch *batch, blk_opf_t flags);

/* @sums counts only with checksums. */
static inline void bs_write_add(struct bs_write *write, struct bs_batch *batch, u64 unit, u32 count,
				void *buf, const u64 *sums)
{
	for (u32 i = 0; write->update && i < count; i++)
		bs_update_set(write->update, unit + i, sums[i]);
	bs_batch_add(batch, unit, count, buf);
}

/*
 * Hands the checksums to the next commit, and gives up the credit. It comes before the
 * map changes, so that no commit exposes a block without its checksum. It can be repeated.
 */
static inline void bs_write_end(struct bs_write *write)
{
	if (write->update)
		bs_update_end(write->update);
}

/* Blocks that are copied and written at once. */
#define BS_BOUNCE_BLOCKS	64U

/* Allocates at least one block for the caller to free, and returns how many. */
u32 bs_bounce_get(struct bs_journal *journal, void **buffers, u32 wanted);

void bs_io_write(struct bs_io *io, bool may_wait);
/* The rest of a write that bs_layer_claim() has placed at @unit, and that may not wait. */
void bs_io_write_placed(struct bs_io *io, u64 unit);

/* Enters the blob's barrier, and takes an in-flight reference. Leave whatever the result. */
static __always_inline int bs_io_enter_write(struct bs_io *io, bool may_wait)
{
	struct bs_blob_io *blob = io->blob;
	struct bs_device *dev = blob->dev;

	io->overwrite = NULL;
	io->barrier = may_wait ? bs_barrier_enter_wait(&blob->barrier) :
		      bs_barrier_enter(&blob->barrier);
	if (unlikely(!io->barrier))
		return -EAGAIN;
	if (unlikely(READ_ONCE(blob->read_only) || !bs_device_is_writable(dev)))
		return -EIO;
	io->in_flight = bs_device_enter(dev);
	return 0;
}

static __always_inline void bs_count_first_write(struct bs_io *io, u64 offset, u32 bytes)
{
	bs_count(bs_io_device(io), BS_FIRST_WRITES, 1);
	trace_blobstore_first_write(bs_io_device(io), io->blob->id, offset, bytes);
}

/*
 * True if @err was a lack of space and another try is due, since what had been freed
 * has come back. The request holds nothing. *last starts out false.
 */
bool bs_io_await_space(struct bs_io *io, int err, bool *last);
/* Writes zeros if @cursor is NULL. The request holds nothing before. */
int bs_write_steps(struct bs_io *io, struct bs_cursor *cursor, u64 offset, u32 bytes,
		   bool may_wait);

/* hashed.c, for plain writes while bs_device.hashing is set */

/*
 * As bs_hashes_guard(), for all of a write that has been placed. Its first @span blocks go to
 * @unit; if there are more, it holds their lock.
 */
u64 bs_hashed_guard(struct bs_write *write, u64 unit, u32 span);
/*
 * For whole blocks that are locked, and lie side by side. False if they are not to be hashed.
 * Otherwise it has sent them, as bs_io_send() would.
 */
bool bs_hashed_send(struct bs_io *io, struct bs_cursor *cursor);

/* zero.c */

/* Discard and write-zeroes, in a worker. */
void bs_io_zero(struct bs_io *io);

#endif
