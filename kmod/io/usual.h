/* SPDX-License-Identifier: GPL-2.0 */
/*
 * The usual request, for request.c alone: its data is in one bio, and goes to one place in the
 * store as it is. Each function finds that place with the least work, and otherwise hands the
 * request on to its general path.
 */
#ifndef BS_IO_USUAL_H
#define BS_IO_USUAL_H

#include "io/internal.h"

static __always_inline bool bs_io_is_one_bio(const struct bs_io *io)
{
	return io->bytes == io->bios->bi_iter.bi_size && !io->whole;
}

/*
 * Returns the unit to read from. With 0 the read has been dealt with, and *ours is false if it
 * has dropped the submitter's count, so that the request may be gone.
 */
static __always_inline u64 bs_usual_read(struct bs_io *io, bool may_wait, bool *ours)
{
	u32 count = DIV_ROUND_UP((u32)(io->offset % BSF_UNIT) + io->bytes, BSF_UNIT);
	struct bs_device *dev = bs_io_device(io);
	struct bs_extent extent;
	int err;

	/* Its space may hold another blob's data by now. */
	if (unlikely(READ_ONCE(dev->state) == BLOBSTORE_STORE_FAILED)) {
		bs_io_set_error(io, -EIO);
		return 0;
	}
	/* The block layer lets it through, but a driver may take an empty bio for a huge one. */
	if (unlikely(!io->bytes))
		return 0;
	io->in_flight = bs_device_enter(dev);
	err = bs_resolve_read(&io->blob->layer, io->offset >> BSF_UNIT_SHIFT, count, &extent,
			      may_wait);
	if (likely(!err && extent.place == BS_PLACE_STORE && extent.count == count &&
		   extent.encoding == BS_ENCODING_PLAIN && !io->unaligned && bs_io_is_one_bio(io)))
		return extent.unit;
	*ours = bs_io_read(io, &extent, err, may_wait);
	return 0;
}

/* Returns the unit to write to, or 0 if the write has been dealt with. */
static __always_inline u64 bs_usual_write(struct bs_io *io, bool may_wait)
{
	struct bs_blob_io *blob = io->blob;
	struct bs_device *dev = bs_io_device(io);
	u32 count = io->bytes >> BSF_UNIT_SHIFT;
	u64 unit = 0;

	if (likely(!may_wait && dev->owns_blocks && !blob->checksummed && !blob->small_sectors &&
		   !(io->opf & REQ_FUA) && !((io->offset | io->bytes) % BSF_UNIT) && count &&
		   bs_io_is_one_bio(io) && !bs_io_enter_write(io, false) &&
		   !READ_ONCE(blob->layer->fenced)))
		unit = bs_layer_claim(blob->layer, io->offset >> BSF_UNIT_SHIFT, count, &io->range);
	if (unlikely(!unit)) {
		bs_io_leave(io);
		bs_io_write(io, may_wait);
		return 0;
	}
	if (bs_range_is_locked(&io->range)) {
		bs_count_first_write(io, io->offset, io->bytes);
		if (likely(io->range.span == count && !READ_ONCE(dev->hashing)))
			return unit;
	} else if (!READ_ONCE(dev->hashing) ||
		   !bs_hashes_guard(blob->pipeline->maps->journal, unit, count)) {
		return unit;
	}
	bs_io_write_placed(io, unit);
	return 0;
}

#endif
