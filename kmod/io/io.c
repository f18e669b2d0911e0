// SPDX-License-Identifier: GPL-2.0
/* A request's life: starting it, sending its bios, and ending it. */
#include <linux/highmem.h>

#include "device/trace.h"
#include "io/io.h"

/* The hints that lower bios keep. A preflush has been served, and the rest would make them fail. */
#define KEPT_FLAGS	(REQ_SYNC | REQ_META | REQ_PRIO | REQ_IDLE | REQ_BACKGROUND | REQ_SWAP)

static void run_in_worker(struct bs_io *io);

void bs_cursor_copy(struct bs_cursor *cursor, void *buf, u32 bytes, bool to_request)
{
	while (bytes) {
		struct bvec_iter part = bs_cursor_take(cursor, bytes), iter;
		struct bio_vec vec;

		__bio_for_each_segment(vec, cursor->bio, iter, part) {
			if (to_request)
				memcpy_to_bvec(&vec, buf);
			else
				memcpy_from_bvec(buf, &vec);
			buf += vec.bv_len;
		}
		bytes -= part.bi_size;
	}
}

void bs_io_set_error(struct bs_io *io, int err)
{
	if (err == -EAGAIN)
		io->to_worker = true;
	else if (err && !READ_ONCE(io->status))
		WRITE_ONCE(io->status,
			   err == -ENOSPC || err == -EDQUOT ? BLK_STS_NOSPC : BLK_STS_IOERR);
}

int bs_io_device_error(struct bs_io *io, int err)
{
	if (err == -ENOSPC)
		WRITE_ONCE(io->status, BLK_STS_NOSPC);
	return err ? -EIO : 0;
}

void bs_io_leave(struct bs_io *io)
{
	if (io->gate)
		bs_gate_leave(io->gate);
	if (io->epoch)
		bs_gate_leave(io->epoch);
	if (unlikely(io->source))
		bs_source_end_read(io->source);
	io->gate = NULL;
	io->epoch = NULL;
	io->source = NULL;
}

static void io_flushed(struct bs_flush *flush, int err)
{
	blk_mq_end_request(bs_io_request(container_of(flush, struct bs_io, flush)),
			   err ? BLK_STS_IOERR : BLK_STS_OK);
}

static void to_worker(struct bs_io *io)
{
	struct bs_pool *pool = io->blob->pool;
	struct request *rq = bs_io_request(io);
	bool outside;

	rcu_read_lock();
	outside = READ_ONCE(READ_ONCE(io->blob->layer)->outside);
	rcu_read_unlock();
	bs_count(&pool->dev, BS_WORKER_REQUESTS, 1);
	trace_blobstore_worker(&pool->dev, io->blob->root.id, blk_rq_pos(rq) << SECTOR_SHIFT,
			       blk_rq_bytes(rq));
	bs_io_queue(io, outside, run_in_worker);
}

/* Any context. The blocks are marked before the gate is left, so a snapshot sees them. */
static __always_inline void finish(struct bs_io *io, struct io_comp_batch *done)
{
	struct bs_pool *pool = io->blob->pool;

	if (io->claim.slot) {
		/* The second try must find the cluster, which may have been reserved. */
		if (unlikely(io->status) && io->nowait)
			io->claim.flags |= BS_CLAIM_KEEP;
		bs_claim_finish(&io->claim, io->status ? BSF_PARTIAL : BSF_WRITTEN);
	}
	bs_io_leave(io);
	if (unlikely(io->status)) {
		/* Whatever the error: not every driver says BLK_STS_AGAIN when it would block. */
		if (io->nowait) {
			io->charged = io->status == BLK_STS_AGAIN;
			to_worker(io);
			return;
		}
		bs_count(&pool->dev,
			 io->status == BLK_STS_NOSPC ? BS_NO_SPACE_ERRORS : BS_IO_ERRORS, 1);
		bs_device_poll(&pool->dev);
	} else if (unlikely(io->to_worker)) {
		to_worker(io);
		return;
	} else if (unlikely(io->to_verify) && !bs_check_finish(io)) {
		return;
	} else if (io->to_commit) {
		io->flush.done = io_flushed;
		bs_journal_flush(&pool->journal, &io->flush);
		return;
	}
	if (io->status || !done ||
	    !blk_mq_add_to_batch(bs_io_request(io), done, 0, blk_mq_end_request_batch))
		blk_mq_end_request(bs_io_request(io), io->status);
}

void bs_io_finish(struct bs_io *io)
{
	finish(io, NULL);
}

static void io_end_bio(struct bio *bio)
{
	struct bs_io *io = bio->bi_private;

	if (unlikely(bio->bi_status))
		WRITE_ONCE(io->status, bio->bi_status);
	if (bio == &io->bio)
		bio_uninit(bio);
	else
		bio_put(bio);
	bs_io_put(io);
}

/* The device is set afterwards, which saves looking up the cgroup twice. */
static struct bio *clone_bio(struct bs_io *io, struct bio *source)
{
	if (io->bio_used)
		return bio_alloc_clone(NULL, source, io->nowait ? BS_GFP_TRY : GFP_NOIO,
				       &io->blob->pool->clones);
	io->bio_used = true;
	return bio_init_clone(NULL, &io->bio, source, GFP_NOIO) ? NULL : &io->bio;
}

void bs_io_send(struct bs_io *io, struct bs_cursor *cursor, struct block_device *bdev,
		sector_t sector, u32 bytes, blk_opf_t flags)
{
	blk_opf_t opf = (bs_io_request(io)->cmd_flags & (REQ_OP_MASK | KEPT_FLAGS)) | flags |
			io->nowait;

	while (bytes) {
		struct bvec_iter part = bs_cursor_take(cursor, bytes);
		struct bio *bio = clone_bio(io, cursor->bio);

		part.bi_sector = sector;
		sector += part.bi_size >> SECTOR_SHIFT;
		bytes -= part.bi_size;
		if (unlikely(!bio)) {
			WRITE_ONCE(io->status, BLK_STS_RESOURCE);
			continue;
		}
		bio->bi_bdev = bdev;
		bio_clone_blkg_association(bio, cursor->bio);
		bio->bi_opf = opf;
		bio->bi_iter = part;
		bio->bi_private = io;
		bio->bi_end_io = io_end_bio;
		if (unlikely(io->charged)) {
			bio_set_flag(bio, BIO_BPS_THROTTLED);
			bio_set_flag(bio, BIO_CGROUP_ACCT);
		}
		atomic_inc(&io->pending);
		submit_bio_noacct(bio);
	}
}

static void io_run(struct bs_io *io, bool may_wait, struct io_comp_batch *done)
{
	struct bs_device *dev = &io->blob->pool->dev;

	atomic_set(&io->pending, 1);
	io->status = BLK_STS_OK;
	io->bio_used = false;
	io->to_worker = false;
	io->to_commit = false;
	io->to_verify = false;
	io->epoch = NULL;
	io->gate = NULL;
	io->source = NULL;
	io->claim.slot = NULL;

	switch (req_op(bs_io_request(io))) {
	case REQ_OP_READ:
		bs_io_read(io, may_wait);
		break;
	case REQ_OP_WRITE:
		bs_io_write(io, may_wait);
		break;
	case REQ_OP_FLUSH:
		io->to_commit = dev->writable;
		break;
	case REQ_OP_DISCARD:
	case REQ_OP_WRITE_ZEROES:
		if (may_wait)
			bs_io_zero(io);
		else
			io->to_worker = true;
		break;
	default:
		io->status = BLK_STS_NOTSUPP;
	}
	if (atomic_dec_and_test(&io->pending))
		finish(io, done);
}

static void run_in_worker(struct bs_io *io)
{
	struct blk_plug plug;

	io->nowait = 0;
	blk_start_plug(&plug);
	io_run(io, true, NULL);
	blk_finish_plug(&plug);
}

/* Two kinds of throttling sleep whatever the flag says. Only iocost has allocations timed. */
bool bs_takes_nowait(struct block_device *bdev, struct request *rq)
{
	const blk_opf_t direct = REQ_SYNC | REQ_IDLE;
	struct request_queue *q = bdev_get_queue(bdev);

	if (!bdev_nowait(bdev) || blk_queue_rq_alloc_time(q))
		return false;
	if (req_op(rq) != REQ_OP_WRITE)
		return true;
	/*
	 * In some kernels an md mirror reports success when one leg has refused such a
	 * write, and any stacked device may lie on one.
	 */
	if (!queue_is_mq(q))
		return false;
	/* Writeback throttling leaves direct writes alone. */
	return (rq->cmd_flags & direct) == direct || !q->rq_qos;
}

void bs_io_start(struct request *rq, bool here, struct io_comp_batch *done)
{
	struct bs_io *io = blk_mq_rq_to_pdu(rq);
	struct bs_blob *blob = rq->q->queuedata;
	struct bs_device *dev = &blob->pool->dev;

	io->blob = blob;
	io->nowait = 0;
	io->charged = false;
	/* Under a scheduler, a task that must not sleep may be given anybody's requests. */
	if (unlikely(rq->cmd_flags & REQ_NOWAIT || rq->q->elevator)) {
		io->nowait = REQ_NOWAIT;
		here = here && bs_takes_nowait(dev->bdev, rq);
	}
	blk_mq_start_request(rq);
	if (req_op(rq) == REQ_OP_READ) {
		bs_count(dev, BS_READS, 1);
		bs_count(dev, BS_READ_BYTES, blk_rq_bytes(rq));
	} else if (req_op(rq) == REQ_OP_WRITE) {
		bs_count(dev, BS_WRITES, 1);
		bs_count(dev, BS_WRITE_BYTES, blk_rq_bytes(rq));
	} else if (req_op(rq) == REQ_OP_FLUSH) {
		bs_count(dev, BS_FLUSHES, 1);
		here = true;
	}
	if (likely(here))
		io_run(io, false, done);
	else
		to_worker(io);
}
