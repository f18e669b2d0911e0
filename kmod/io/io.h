/* SPDX-License-Identifier: GPL-2.0 */
/* A request on its way through the disk layer. */
#ifndef BS_IO_H
#define BS_IO_H

#include "blk/blk.h"
#include "map/map.h"

/*
 * The PDU of a request. It is first tried by the task that issued it, which
 * never waits for I/O; what cannot be done so is left to a worker. It holds no
 * pass and no claim while it is queued for a worker or a commit.
 *
 * If that task must not sleep, the first try sends its bios with REQ_NOWAIT. Should
 * any of them fail, a worker does the whole request again without; so the issuer
 * never sees BLK_STS_AGAIN for a write that is partly done.
 */
struct bs_io {
	struct bs_blob *blob;
	atomic_t pending;	/* bios, and one for whoever is submitting them */
	blk_opf_t nowait;	/* REQ_NOWAIT or 0, for this try */
	bool charged;		/* a bio has passed its cgroup's limits, and was then refused */
	blk_status_t status;
	bool bio_used;
	bool to_worker;		/* once nothing is pending, start again there */
	bool to_commit;		/* or end only after a commit */
	bool to_verify;		/* or have its checksums verified */
	struct bs_pass *epoch;
	struct bs_pass *gate;
	struct bs_source *source;	/* the external parent that it is reading, or NULL */
	union {
		struct bs_claim claim;
		struct {
			struct bs_errand errand;
			void (*in_worker)(struct bs_io *io);
		};
		struct bs_flush flush;
	};
	struct bio bio;		/* the first, and mostly the only one */
};

#define BS_REQUEST_BLOCKS	(SZ_4M / BSF_UNIT)

/* What a read of a checksummed blob must match. It follows the struct bs_io of such a blob. */
struct bs_check {
	u64 total;	/* of the sums of the blocks that were sent */
	u32 blocks;	/* that the request touches */
	bool doubtful;	/* a part of a block has failed already */
	DECLARE_BITMAP(sent, BS_REQUEST_BLOCKS + 1);
};

/* A place in a request's data. */
struct bs_cursor {
	struct bio *bio;
	struct bvec_iter iter;
};

static inline struct request *bs_io_request(struct bs_io *io)
{
	return blk_mq_rq_from_pdu(io);
}

static inline void bs_cursor_start(struct bs_cursor *cursor, struct request *rq)
{
	cursor->bio = rq->bio;
	cursor->iter = rq->bio->bi_iter;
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

/* io.c */

/*
 * Starts the request, here if @here and it can, and else in a worker. If it is
 * over at once, it may be left in @done for the caller to end; that may be NULL.
 */
void bs_io_start(struct request *rq, bool here, struct io_comp_batch *done);
/* Sends the next @bytes of the request's data to a device. */
void bs_io_send(struct bs_io *io, struct bs_cursor *cursor, struct block_device *bdev,
		sector_t sector, u32 bytes, blk_opf_t flags);
void bs_cursor_copy(struct bs_cursor *cursor, void *buf, u32 bytes, bool to_request);
void bs_io_set_error(struct bs_io *io, int err);
/* Returns -EIO for any error. No freeing of ours helps a full device, but the guest must hear. */
int bs_io_device_error(struct bs_io *io, int err);
void bs_io_leave(struct bs_io *io);
/* Any context, once nothing is pending. */
void bs_io_finish(struct bs_io *io);
/* False if a bio for this device could make the task sleep, even with REQ_NOWAIT. */
bool bs_takes_nowait(struct block_device *bdev, struct request *rq);

/* Any context. Ends one of the pending bios. */
static inline void bs_io_put(struct bs_io *io)
{
	if (atomic_dec_and_test(&io->pending))
		bs_io_finish(io);
}

/* issuer.c */

/* Any context. Has a worker call @run as the issuer; @outside if a parent may stall it. */
void bs_io_queue(struct bs_io *io, bool outside, void (*run)(struct bs_io *io));
/* Charges for deferred blocks. The request holds no pass, and ends only when they are paid for. */
int bs_io_pay_toll(struct bs_io *io, u32 bytes, bool may_wait);

/* read.c, write.c, zero.c */

void bs_io_read(struct bs_io *io, bool may_wait);
void bs_io_write(struct bs_io *io, bool may_wait);
/* In a worker. */
void bs_io_zero(struct bs_io *io);

/* Takes both passes. -EAGAIN if it would have to wait. */
int bs_write_enter(struct bs_io *io, bool may_wait);
/*
 * Makes a range within one cluster ready to be written at *sector, taking the
 * claim if its blocks must be marked afterwards.
 */
int bs_write_prepare(struct bs_io *io, u64 offset, u32 bytes, bool may_wait, sector_t *sector);
/*
 * True if @err was a lack of space, and another try is due: then the passes are
 * given up, and what had been freed has come back. *last starts out false.
 */
bool bs_write_retry(struct bs_io *io, int err, bool *last);

/* checked_read.c, checked_write.c */

void bs_check_start(struct bs_io *io);
/* Reads the request's next @bytes, which are at @offset in the blob and begin in @unit. */
int bs_check_send(struct bs_io *io, struct bs_cursor *cursor, u64 offset, u64 unit, u32 bytes,
		  bool may_wait);
/* True if the data is good. If not, a worker will decide, and finish the request. */
bool bs_check_finish(struct bs_io *io);
/* Writes zeros if @cursor is NULL. The request holds no pass before or after. */
int bs_checked_write(struct bs_io *io, struct bs_cursor *cursor, u64 offset, u32 bytes,
		     bool may_wait);

/* submit.c */

extern const struct blk_mq_ops bs_mq_ops;

#endif
