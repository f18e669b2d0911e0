// SPDX-License-Identifier: GPL-2.0
/* Reads: each run of blocks goes to the store, to an external parent, or is filled with zeros. */
#include <linux/highmem.h>

#include "backing/backing.h"
#include "io/io.h"

static void read_zeros(struct bs_cursor *cursor, u32 bytes)
{
	while (bytes) {
		struct bvec_iter part = bs_cursor_take(cursor, bytes), iter;
		struct bio_vec vec;

		__bio_for_each_segment(vec, cursor->bio, iter, part)
			memzero_bvec(&vec);
		bytes -= part.bi_size;
	}
}

static int read_by_copy(struct bs_source *source, struct bs_cursor *cursor, u64 offset,
			u32 bytes)
{
	int err = 0;

	while (bytes && !err) {
		struct bvec_iter part = bs_cursor_take(cursor, bytes), iter;
		struct bio_vec *vecs = cursor->bio->bi_io_vec, vec;
		unsigned int count = 0;
		struct iov_iter to;

		for_each_bvec(vec, vecs, iter, part)
			count = iter.bi_idx - part.bi_idx + 1;
		iov_iter_bvec(&to, ITER_DEST, vecs + part.bi_idx, count,
			      part.bi_size + part.bi_bvec_done);
		iov_iter_advance(&to, part.bi_bvec_done);
		err = bs_source_read(source, offset, &to);
		offset += part.bi_size;
		bytes -= part.bi_size;
	}
	return err;
}

/* True if the device takes any bio that the blob does. */
static bool takes_our_bios(struct bs_source *source, struct request_queue *q)
{
	if (!source->dev.bdev || source->archive)
		return false;
	return source->block_size <= queue_logical_block_size(q) &&
	       bdev_dma_alignment(source->dev.bdev) <= queue_dma_alignment(q) &&
	       IS_ALIGNED(source->size, queue_logical_block_size(q));
}

static int read_external(struct bs_io *io, struct bs_external *external, struct bs_cursor *cursor,
			 u64 offset, u32 bytes, bool may_wait)
{
	struct bs_source *source;
	u32 within;

	/* The request keeps the source until it ends. */
	if (!io->source)
		io->source = bs_external_begin_read(external);
	source = io->source;
	if (!source)
		return may_wait ? -EIO : -EAGAIN;
	if (!takes_our_bios(source, bs_io_request(io)->q))
		return may_wait ? read_by_copy(source, cursor, offset, bytes) : -EAGAIN;
	if (io->nowait && !bs_takes_nowait(source->dev.bdev, bs_io_request(io)))
		return -EAGAIN;
	within = offset < source->size ? min_t(u64, bytes, source->size - offset) : 0;
	bs_io_send(io, cursor, source->dev.bdev, offset >> SECTOR_SHIFT, within, 0);
	read_zeros(cursor, bytes - within);
	return 0;
}

void bs_io_read(struct bs_io *io, bool may_wait)
{
	struct bs_device *dev = &io->blob->pool->dev;
	struct request *rq = bs_io_request(io);
	u64 offset = blk_rq_pos(rq) << SECTOR_SHIFT;
	u32 left = blk_rq_bytes(rq);
	struct bs_cursor cursor;
	int err = 0;

	/* Its clusters may hold another blob's data by now. */
	if (unlikely(READ_ONCE(dev->state) == BLOBSTORE_STORE_FAILED)) {
		bs_io_set_error(io, -EIO);
		return;
	}
	io->epoch = bs_device_enter(dev);
	bs_cursor_start(&cursor, rq);
	if (unlikely(bs_blob_has_sums(io->blob)))
		bs_check_start(io);
	while (left && !err) {
		u32 skip = offset % BSF_UNIT, bytes;
		struct bs_extent extent;

		bs_resolve_read(io->blob, offset >> BSF_UNIT_SHIFT,
				DIV_ROUND_UP(skip + left, BSF_UNIT), &extent);
		bytes = min_t(u32, left, (extent.count << BSF_UNIT_SHIFT) - skip);
		if (likely(extent.source == BS_SOURCE_STORE && !io->to_verify))
			bs_io_send(io, &cursor, dev->bdev,
				   bs_unit_sector(extent.unit, skip), bytes, 0);
		else if (extent.source == BS_SOURCE_STORE)
			err = bs_check_send(io, &cursor, offset, extent.unit, bytes, may_wait);
		else if (extent.source == BS_SOURCE_EXTERNAL)
			err = read_external(io, extent.external, &cursor, offset, bytes, may_wait);
		else
			read_zeros(&cursor, bytes);
		offset += bytes;
		left -= bytes;
	}
	if (unlikely(err))
		bs_io_set_error(io, may_wait ? -EIO : err);
}
