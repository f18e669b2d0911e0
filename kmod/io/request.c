// SPDX-License-Identifier: GPL-2.0
/* A request's life: starting it, sending its bios, and ending it. */
#include <linux/highmem.h>

#include "backing/backing.h"
#include "io/usual.h"

/* The hints that lower bios keep. A preflush has been served, and the rest would make them fail. */
#define KEPT_FLAGS	(REQ_SYNC | REQ_META | REQ_PRIO | REQ_IDLE | REQ_BACKGROUND | REQ_SWAP)

static void request_run_in_worker(struct bs_io *io);

int bs_pipeline_init(struct bs_pipeline *pipeline, struct bs_maps *maps, struct bs_sums *sums,
		     void (*mismatch)(struct bs_pipeline *pipeline, u64 blob_id, u64 offset))
{
	pipeline->dev = maps->dev;
	pipeline->maps = maps;
	pipeline->sums = sums;
	pipeline->mismatch = mismatch;
	spin_lock_init(&pipeline->lane_lock);
	for (unsigned int i = 0; i < BS_LANES; i++)
		INIT_LIST_HEAD(&pipeline->lanes[i].waiting);
	pipeline->wq = alloc_workqueue("blobstore-io", WQ_UNBOUND | WQ_MEM_RECLAIM, WQ_MAX_ACTIVE);
	pipeline->outside_wq = alloc_workqueue("blobstore-ext", WQ_UNBOUND | WQ_MEM_RECLAIM,
					       WQ_MAX_ACTIVE);
	if (!pipeline->wq || !pipeline->outside_wq || bioset_init(&pipeline->clones, 16, 0, 0) ||
	    bioset_init(&pipeline->parent_clones, 16, 0, 0) ||
	    mempool_init_kmalloc_pool(&pipeline->pads, 2, BSF_UNIT))
		return -ENOMEM;
	return bsf_has_frames(&pipeline->dev->sb) ? bs_frames_start(&pipeline->frames) : 0;
}

void bs_pipeline_stop(struct bs_pipeline *pipeline)
{
	if (pipeline->outside_wq)
		destroy_workqueue(pipeline->outside_wq);
	if (pipeline->wq)
		destroy_workqueue(pipeline->wq);
}

void bs_pipeline_destroy(struct bs_pipeline *pipeline)
{
	bs_frames_destroy(&pipeline->frames);
	mempool_exit(&pipeline->pads);
	bioset_exit(&pipeline->parent_clones);
	bioset_exit(&pipeline->clones);
}

void bs_cursor_skip(struct bs_cursor *cursor, u32 bytes)
{
	while (bytes)
		bytes -= bs_cursor_take(cursor, bytes).bi_size;
}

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

static __always_inline void request_end(struct bs_io *io)
{
	if (unlikely(io->whole))
		bs_split_end(io);
	else
		bs_io_complete(io);
}

static void request_flushed(struct bs_flush *flush, int err)
{
	struct bs_io *io = container_of(flush, struct bs_io, flush);

	io->status = err ? BLK_STS_IOERR : BLK_STS_OK;
	request_end(io);
}

static void request_to_worker(struct bs_io *io)
{
	struct bs_device *dev = bs_io_device(io);

	bs_count(dev, BS_WORKER_REQUESTS, 1);
	trace_blobstore_worker(dev, io->blob->id, io->offset, io->bytes);
	bs_io_queue(io, request_run_in_worker);
}

/* False if it gets another try. */
static bool request_failed(struct bs_io *io)
{
	struct bs_device *dev = bs_io_device(io);

	/* Whatever the error: not every driver says BLK_STS_AGAIN when it would block. */
	if (io->nowait) {
		io->charged = io->status == BLK_STS_AGAIN;
		request_to_worker(io);
		return false;
	}
	bs_count(dev, io->status == BLK_STS_NOSPC ? BS_NO_SPACE_ERRORS : BS_IO_ERRORS, 1);
	bs_device_poll(dev);
	return true;
}

/* The store's bios have ended, or the parent's. True if both have. */
static bool request_half_done(struct bs_io *io)
{
	if (!atomic_dec_and_test(&io->halves))
		return false;
	io->with_parent = false;
	return true;
}

/*
 * Any context, once the store's bios have ended. True if the request is over; if not, it
 * belongs to somebody else now. A write is published before it leaves the barrier, so
 * that a snapshot sees it.
 */
static __always_inline bool request_wind_up(struct bs_io *io)
{
	if (bs_range_is_locked(&io->range)) {
		if (likely(!io->status)) {
			bs_range_publish(&io->range, BSF_WRITTEN);
		} else {
			/* The second try must find the space, which may have been reserved. */
			if (io->nowait)
				bs_range_keep(&io->range);
			bs_range_unlock(&io->range);
		}
	}
	bs_io_leave(io);
	if (unlikely(io->with_parent) && !request_half_done(io))
		return false;
	if (unlikely(io->status))
		return request_failed(io);
	if (unlikely(io->to_worker)) {
		request_to_worker(io);
		return false;
	}
	if (unlikely(io->to_verify))
		return bs_check_finish(io);
	if (io->to_commit) {
		io->flush.done = request_flushed;
		bs_journal_flush(io->blob->pipeline->maps->journal, &io->flush);
		return false;
	}
	return true;
}

void bs_io_finish(struct bs_io *io)
{
	if (request_wind_up(io))
		request_end(io);
}

void bs_io_put(struct bs_io *io)
{
	if (atomic_dec_and_test(&io->pending))
		bs_io_finish(io);
}

void bs_io_put_parent(struct bs_io *io)
{
	if (!atomic_dec_and_test(&io->parent_pending))
		return;
	bs_source_end_read(io->source);
	if (request_half_done(io))
		bs_io_finish(io);
}

static __always_inline struct bs_io *clone_end(struct bio *bio)
{
	struct bs_io *io = bio->bi_private;

	if (unlikely(bio->bi_status))
		WRITE_ONCE(io->status, bio->bi_status);
	if (bio == &io->bio)
		bio_uninit(bio);
	else
		bio_put(bio);
	return io;
}

static void store_bio_end(struct bio *bio)
{
	struct bs_io *io = clone_end(bio);

	if (atomic_dec_and_test(&io->pending))
		bs_io_finish(io);
}

static void parent_bio_end(struct bio *bio)
{
	bs_io_put_parent(clone_end(bio));
}

/* The device is set afterwards, which saves looking up the cgroup twice. */
static __always_inline struct bio *clone_bio(struct bs_io *io, struct bio *original, bool to_parent)
{
	if (io->bio_used) {
		struct bs_pipeline *pipeline = io->blob->pipeline;

		return bio_alloc_clone(NULL, original, io->nowait ? BS_GFP_TRY : GFP_NOIO,
				       to_parent ? &pipeline->parent_clones : &pipeline->clones);
	}
	io->bio_used = true;
	return bio_init_clone(NULL, &io->bio, original, GFP_NOIO) ? NULL : &io->bio;
}

static __always_inline blk_opf_t lower_opf(const struct bs_io *io)
{
	return (io->opf & (REQ_OP_MASK | KEPT_FLAGS)) | io->nowait;
}

static __always_inline void submit_lower(struct bs_io *io, struct bio *bio, struct bio *original,
					 bool to_parent)
{
	bio->bi_bdev = to_parent ? io->source->dev.bdev : bs_io_device(io)->bdev;
	bio_clone_blkg_association(bio, original);
	bio->bi_private = io;
	if (unlikely(io->charged)) {
		bio_set_flag(bio, BIO_BPS_THROTTLED);
		bio_set_flag(bio, BIO_CGROUP_ACCT);
	}
	submit_bio_noacct(bio);
}

static __always_inline void send_clones(struct bs_io *io, struct bs_cursor *cursor, sector_t sector,
					u32 bytes, blk_opf_t flags, bool to_parent)
{
	blk_opf_t opf = lower_opf(io) | flags;

	while (bytes) {
		struct bvec_iter part = bs_cursor_take(cursor, bytes);
		struct bio *bio = clone_bio(io, cursor->bio, to_parent);

		part.bi_sector = sector;
		sector += part.bi_size >> SECTOR_SHIFT;
		bytes -= part.bi_size;
		if (unlikely(!bio)) {
			WRITE_ONCE(io->status, BLK_STS_RESOURCE);
			continue;
		}
		bio->bi_opf = opf;
		bio->bi_iter = part;
		bio->bi_end_io = to_parent ? parent_bio_end : store_bio_end;
		atomic_inc(to_parent ? &io->parent_pending : &io->pending);
		submit_lower(io, bio, cursor->bio, to_parent);
	}
}

void bs_io_send(struct bs_io *io, struct bs_cursor *cursor, sector_t sector, u32 bytes,
		blk_opf_t flags)
{
	send_clones(io, cursor, sector, bytes, flags, false);
}

void bs_io_send_to_parent(struct bs_io *io, struct bs_cursor *cursor, sector_t sector, u32 bytes)
{
	send_clones(io, cursor, sector, bytes, 0, true);
}

void bs_io_send_bio(struct bs_io *io, struct bio *bio, struct bio *original, bio_end_io_t *end)
{
	bio->bi_opf = lower_opf(io);
	bio->bi_ioprio = original->bi_ioprio;
	bio->bi_end_io = end;
	atomic_inc(&io->pending);
	submit_lower(io, bio, original, false);
}

/* What request_wind_up() comes to, for a request that send_whole() has sent with success. */
static __always_inline void usual_wind_up(struct bs_io *io, enum req_op op)
{
	if (op == REQ_OP_WRITE) {
		if (bs_range_is_locked(&io->range))
			bs_range_publish(&io->range, BSF_WRITTEN);
		bs_io_leave_barrier(io);
	}
	bs_inflight_put(io->in_flight);
}

static void whole_bio_end(struct bio *bio)
{
	struct bs_io *io = container_of(bio, struct bs_io, bio);

	if (unlikely(bio->bi_status)) {
		store_bio_end(bio);
		return;
	}
	bio_uninit(bio);
	if (atomic_dec_and_test(&io->pending)) {
		usual_wind_up(io, bs_io_op(io));
		bs_io_complete(io);
	}
}

/* Sends all of a request that is one bio, and has sent nothing so far. */
static __always_inline void send_whole(struct bs_io *io, u64 unit)
{
	struct bio *bio = &io->bio;

	if (unlikely(bio_init_clone(NULL, bio, io->bios, GFP_NOIO))) {
		io->status = BLK_STS_RESOURCE;
		return;
	}
	bio->bi_opf = lower_opf(io);
	bio->bi_iter.bi_sector = bs_unit_sector(unit, io->offset % BSF_UNIT);
	bio->bi_end_io = whole_bio_end;
	atomic_set(&io->pending, 2);
	submit_lower(io, bio, io->bios, false);
}

/* One try, which for a discard or zeroing may wait. True if the request is over. */
static __always_inline bool request_run(struct bs_io *io, enum req_op op, bool may_wait)
{
	bool ours = true;
	u64 unit = 0;

	atomic_set(&io->pending, 1);
	io->status = BLK_STS_OK;
	io->bio_used = false;
	io->to_worker = false;
	io->to_commit = false;
	io->to_verify = false;
	io->with_parent = false;
	io->in_flight = NULL;
	io->barrier = NULL;
	bs_range_init(&io->range);

	switch (op) {
	case REQ_OP_READ:
		unit = bs_usual_read(io, may_wait, &ours);
		if (unlikely(!ours))
			return false;
		break;
	case REQ_OP_WRITE:
		unit = bs_usual_write(io, may_wait);
		break;
	case REQ_OP_FLUSH:
		io->to_commit = bs_io_device(io)->writable;
		break;
	case REQ_OP_DISCARD:
	case REQ_OP_WRITE_ZEROES:
		bs_io_zero(io);
		break;
	default:
		io->status = BLK_STS_NOTSUPP;
	}
	if (likely(unit))
		send_whole(io, unit);
	if (!atomic_dec_and_test(&io->pending))
		return false;
	if (unit && likely(!io->status)) {
		usual_wind_up(io, op);
		return true;
	}
	return request_wind_up(io);
}

static void request_run_in_worker(struct bs_io *io)
{
	struct blk_plug plug;

	io->nowait = 0;
	blk_start_plug(&plug);
	if (request_run(io, bs_io_op(io), true))
		request_end(io);
	blk_finish_plug(&plug);
}

/* Two kinds of throttling sleep whatever the flag says. Only iocost has allocations timed. */
bool bs_takes_nowait(struct block_device *bdev, blk_opf_t opf)
{
	const blk_opf_t direct = REQ_SYNC | REQ_IDLE;
	struct request_queue *q = bdev_get_queue(bdev);

	if (!bdev_nowait(bdev) || blk_queue_rq_alloc_time(q))
		return false;
	if ((opf & REQ_OP_MASK) != REQ_OP_WRITE)
		return true;
	/*
	 * In some kernels an md mirror reports success when one leg has refused such a
	 * write, and any stacked device may lie on one.
	 */
	if (!queue_is_mq(q))
		return false;
	/* Writeback throttling leaves direct writes alone. */
	return (opf & direct) == direct || !q->rq_qos;
}

static __always_inline bool request_start(struct bs_io *io, enum req_op op, bool here)
{
	io->charged = false;
	io->no_gaps = false;
	if (likely(here))
		return request_run(io, op, false);
	request_to_worker(io);
	return false;
}

static __always_inline bool start_write(struct bs_io *io, bool here)
{
	struct bs_device *dev = bs_io_device(io);

	bs_count(dev, BS_WRITES, 1);
	bs_count(dev, BS_WRITE_BYTES, io->bytes);
	return request_start(io, REQ_OP_WRITE, here);
}

bool bs_io_start_part(struct bs_io *io, bool here)
{
	return start_write(io, here);
}

bool bs_io_start(struct bs_io *io, bool here, bool nowait)
{
	struct bs_device *dev = bs_io_device(io);

	io->nowait = 0;
	io->whole = NULL;
	io->unaligned = unlikely(io->blob->small_sectors) && bs_subblock_is_unaligned(io);
	here = here && !io->unaligned;
	if (unlikely(nowait)) {
		io->nowait = REQ_NOWAIT;
		here = here && bs_takes_nowait(dev->bdev, io->opf);
	}
	switch (bs_io_op(io)) {
	case REQ_OP_READ:
		io->iter = io->bios->bi_iter;
		bs_count(dev, BS_READS, 1);
		bs_count(dev, BS_READ_BYTES, io->bytes);
		return request_start(io, REQ_OP_READ, here);
	case REQ_OP_WRITE:
		io->iter = io->bios->bi_iter;
		if (likely(io->bytes <= bs_io_range_bytes(io)))
			return start_write(io, here);
		bs_split_start(io, here);
		return false;
	case REQ_OP_FLUSH:
		bs_count(dev, BS_FLUSHES, 1);
		return request_start(io, REQ_OP_FLUSH, true);
	default:
		return request_start(io, bs_io_op(io), false);
	}
}
