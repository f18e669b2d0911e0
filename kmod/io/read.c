// SPDX-License-Identifier: GPL-2.0
/*
 * Reads: each extent goes to the store, to an external parent or to the stage of frames
 * (frames.c), or is filled with zeros.
 * The store's pieces are collected, and sent once all are known; see gather.c.
 *
 * Freed space is reused only when the in-flight references that might reach it have
 * gone, so none may wait for a parent. A read that needs one therefore has two halves.
 * It sends the store's pieces first, and only notes the parent's. The reference goes
 * when the store's bios end, whatever has become of the parent's.
 */
#include <linux/highmem.h>

#include "backing/backing.h"
#include "io/internal.h"

/* What is left of a read. */
struct read_position {
	struct bs_cursor cursor;
	u64 offset;
	u32 left;
};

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

static __always_inline u32 bytes_within(const struct read_position *at,
					const struct bs_extent *extent)
{
	return min_t(u32, at->left, (extent->count << BSF_UNIT_SHIFT) - at->offset % BSF_UNIT);
}

/* Looks up the next extent. Returns how many of the request's bytes lie in it, or an error. */
static __always_inline int read_resolve(struct bs_io *io, const struct read_position *at,
					struct bs_extent *extent, bool may_wait)
{
	u32 skip = at->offset % BSF_UNIT;
	int err = bs_resolve_read(&io->blob->layer, at->offset >> BSF_UNIT_SHIFT,
				  DIV_ROUND_UP(skip + at->left, BSF_UNIT), extent, may_wait);

	return err ?: bytes_within(at, extent);
}

/* For any extent but a parent's. Returns its @bytes, or more if it has read on; or an error. */
static __always_inline int read_extent(struct bs_io *io, struct read_position *at,
				       const struct bs_extent *extent, u32 bytes, bool may_wait)
{
	if (unlikely(extent->place != BS_PLACE_STORE)) {
		if (extent->place == BS_PLACE_FRAME)
			return bs_io_read_frames(io, &at->cursor, at->offset, at->left, extent,
						 may_wait);
		read_zeros(&at->cursor, bytes);
		return bytes;
	}
	if (unlikely(extent->encoding == BS_ENCODING_CHECKSUMMED))
		return bs_check_send(io, &at->cursor, at->offset, extent->unit, bytes, may_wait) ?:
		       bytes;
	bs_io_read_piece(io, &at->cursor, bs_unit_sector(extent->unit, at->offset % BSF_UNIT),
			 bytes);
	return bytes;
}

static void read_fail(struct bs_io *io, int err, bool may_wait)
{
	bs_io_set_error(io, may_wait ? -EIO : err);
}

/* Every way out of a read's look-ups comes here, while it has its in-flight reference. */
static __always_inline void read_send_pieces(struct bs_io *io)
{
	if (unlikely(io->gather))
		bs_gather_end(io);
}

int bs_source_read_block(struct bs_source *source, u64 block, void *buf)
{
	struct kvec vec = { buf, BSF_UNIT };
	struct iov_iter to;

	iov_iter_kvec(&to, ITER_DEST, &vec, 1, BSF_UNIT);
	return bs_source_read(source, block << BSF_UNIT_SHIFT, &to);
}

static int parent_read_by_copy(struct bs_source *source, struct bs_cursor *cursor, u64 offset,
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

static void parent_read_by_bios(struct bs_io *io, struct bs_cursor *cursor, u64 offset, u32 bytes)
{
	u64 size = io->source->size;
	u32 within = offset < size ? min_t(u64, bytes, size - offset) : 0;

	bs_io_send_to_parent(io, cursor, offset >> SECTOR_SHIFT, within);
	read_zeros(cursor, bytes - within);
}

/* True if the parent is a device that takes the request's bios. */
static bool parent_takes_bios(struct bs_io *io)
{
	struct block_device *disk = io->bios->bi_bdev;
	struct bs_source *source = io->source;

	if (!source->dev.bdev || source->archive)
		return false;
	/* An aligned one is whole blocks, also in memory. */
	if (io->blob->small_sectors && !io->unaligned &&
	    bdev_dma_alignment(source->dev.bdev) < BSF_UNIT)
		return true;
	return source->block_size <= bdev_logical_block_size(disk) &&
	       bdev_dma_alignment(source->dev.bdev) <= bdev_dma_alignment(disk) &&
	       IS_ALIGNED(source->size, bdev_logical_block_size(disk));
}

static bool parent_needs_worker(struct bs_io *io)
{
	return !parent_takes_bios(io) ||
	       (io->nowait && !bs_takes_nowait(io->source->dev.bdev, io->opf));
}

/* The first half. Sets a bit in @noted, by its place in the request, for each parent's block. */
static int read_store_half(struct bs_io *io, struct read_position *at, struct bs_external *external,
			   unsigned long *noted, bool may_wait)
{
	u64 first = io->offset >> BSF_UNIT_SHIFT;

	while (at->left) {
		struct bs_extent extent;
		int bytes = read_resolve(io, at, &extent, may_wait);

		if (bytes < 0)
			return bytes;
		if (extent.place != BS_PLACE_EXTERNAL) {
			bytes = read_extent(io, at, &extent, bytes, may_wait);
			if (bytes < 0)
				return bytes;
		} else if (extent.external == external) {
			bitmap_set(noted, (at->offset >> BSF_UNIT_SHIFT) - first, extent.count);
			bs_cursor_skip(&at->cursor, bytes);
		} else {
			/* The blob has just been given another parent. */
			io->to_worker = true;
			return 0;
		}
		at->offset += bytes;
		at->left -= bytes;
	}
	return 0;
}

static int read_parent_half(struct bs_io *io, const unsigned long *noted)
{
	u64 base = round_down(io->offset, BSF_UNIT), end = io->offset + io->bytes;
	unsigned int blocks = DIV_ROUND_UP((u32)(end - base), BSF_UNIT), first, last;
	bool by_bios = parent_takes_bios(io);
	struct bs_cursor cursor;
	u64 done = io->offset;

	bs_cursor_start(&cursor, io);
	for_each_set_bitrange(first, last, noted, blocks) {
		u64 offset = max(base + first * BSF_UNIT, io->offset);
		int err = 0;

		bs_cursor_skip(&cursor, offset - done);
		done = min(base + last * BSF_UNIT, end);
		if (by_bios)
			parent_read_by_bios(io, &cursor, offset, done - offset);
		else
			err = parent_read_by_copy(io->source, &cursor, offset, done - offset);
		if (err)
			return err;
	}
	return 0;
}

/* Takes over at the first block that is the parent's. Returns as bs_io_read() does. */
static noinline bool read_with_parent(struct bs_io *io, struct read_position *at,
				      struct bs_external *external, bool may_wait)
{
	DECLARE_BITMAP(noted, BS_REQUEST_BLOCKS + 1) = {};
	struct blk_plug *plug = current->plug;
	int err;

	io->source = bs_external_begin_read(external);
	if (!io->source) {
		bs_io_set_error(io, -EIO);
		read_send_pieces(io);
		return true;
	}
	if (!may_wait && parent_needs_worker(io))
		err = -EAGAIN;
	else
		err = read_store_half(io, at, external, noted, may_wait);
	if (err)
		read_fail(io, err, may_wait);
	read_send_pieces(io);
	if (err || READ_ONCE(io->to_worker)) {
		bs_source_end_read(io->source);
		return true;
	}

	io->with_parent = true;
	atomic_set(&io->halves, 2);
	atomic_set(&io->parent_pending, 1);
	bs_io_put(io);
	/*
	 * A driver may sleep while a plug is being emptied, as nbd does until it has
	 * reconnected. So the parent's bios share none with the store's. The plug is ours.
	 */
	if (plug)
		blk_finish_plug(plug);
	if (read_parent_half(io, noted))
		bs_io_set_error(io, -EIO);
	if (plug)
		blk_start_plug(plug);
	bs_io_put_parent(io);
	return false;
}

bool bs_io_read(struct bs_io *io, struct bs_extent *extent, int err, bool may_wait)
{
	struct read_position at = { .offset = io->offset, .left = io->bytes };
	int bytes = err ?: bytes_within(&at, extent);

	io->gather = NULL;
	bs_cursor_start(&at.cursor, io);
	if (unlikely(io->blob->checksummed))
		bs_check_start(io);
	while (likely(bytes >= 0)) {
		if (unlikely(extent->place == BS_PLACE_EXTERNAL))
			return read_with_parent(io, &at, extent->external, may_wait);
		bytes = read_extent(io, &at, extent, bytes, may_wait);
		if (bytes < 0 || bytes == at.left)
			break;
		at.offset += bytes;
		at.left -= bytes;
		bytes = read_resolve(io, &at, extent, may_wait);
	}
	if (unlikely(bytes < 0))
		read_fail(io, bytes, may_wait);
	read_send_pieces(io);
	return true;
}
