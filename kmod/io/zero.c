// SPDX-License-Identifier: GPL-2.0
/*
 * Discard and write-zeroes. Whole blocks are only marked, and the commit that follows
 * frees the space that is left empty. Parts of blocks are written as zeros.
 */
#include <linux/sched/mm.h>

#include "io/internal.h"

#define ZERO_WRITE_MAX	((u32)SZ_1M)

static bool is_discard(struct bs_io *io)
{
	return bs_io_op(io) == REQ_OP_DISCARD;
}

/* Each of these three deals with the start of a range, and shortens *bytes to what it did. */
static int zero_by_writing(struct bs_io *io, u64 offset, u32 *bytes)
{
	u64 block = offset >> BSF_UNIT_SHIFT;
	u32 skip = offset % BSF_UNIT, count;
	struct bs_extent extent;

	count = min(DIV_ROUND_UP(skip + min(*bytes, ZERO_WRITE_MAX), BSF_UNIT),
		    bs_range_limit(io->blob->pipeline->maps, block));
	/*
	 * Blocks that read as zeros are left alone. But a first write that is under way
	 * will expose whatever is in their place, and an overwrite that raced with their
	 * discard may have put its data there.
	 */
	bs_range_await(io->blob->layer, block, count);
	if (bs_resolve(io->blob->layer, NULL, block, count, &extent))
		return -EIO;
	*bytes = min_t(u32, *bytes, (extent.count << BSF_UNIT_SHIFT) - skip);
	bs_io_leave(io);
	return bs_extent_has_data(&extent) ? bs_write_steps(io, NULL, offset, *bytes, true) : 0;
}

/*
 * How many of the blocks can be left as they are, since they have no space and already read
 * as zeros: none, or up to the end of a full range or of the request. So trimming what holds
 * no data costs no metadata. Write-zeroes is marked even so, for a parent that comes later.
 */
static s64 blocks_to_skip(struct bs_io *io, u64 block, u32 count, const struct bs_run *run,
			  enum bsf_state state)
{
	struct bs_layer *layer = io->blob->layer;
	u32 limit = bs_range_limit(layer->maps, block), skip = 0;
	struct bs_extent extent;

	if (run->unit || (run->state != state && (run->state != BSF_INHERIT || !is_discard(io))))
		return 0;
	if (run->state == state)
		skip = run->count;
	for (; skip < min_t(u64, run->count, limit); skip += extent.count) {
		if (bs_resolve(layer, NULL, block + skip, run->count - skip, &extent))
			return -EIO;
		if (bs_extent_has_data(&extent))
			break;
	}
	if (skip == count)
		return skip;
	return skip < limit ? 0 : skip - (skip - limit) % bs_range_full(layer->maps);
}

static int zero_by_marking(struct bs_io *io, u64 offset, u32 *bytes)
{
	struct bs_layer *layer = io->blob->layer;
	u64 block = offset >> BSF_UNIT_SHIFT;
	bool inherits = bs_layer_inherits(layer, block);
	bool need_space = bs_layout(bs_io_device(io))->zeros_need_cluster;
	enum bsf_state state = need_space && !inherits ? BSF_INHERIT : BSF_ZERO;
	u32 count = *bytes >> BSF_UNIT_SHIFT;
	unsigned int flags = 0;
	struct bs_run run;
	s64 skip;
	int err;

	skip = bs_layer_lookup(layer, block, count, &run, true) ?:
	       blocks_to_skip(io, block, count, &run, state);
	if (skip < 0)
		return skip;
	count = skip ?: min(count, bs_range_limit(layer->maps, block));
	*bytes = count << BSF_UNIT_SHIFT;
	if (skip)
		return 0;
	if (run.unit || run.frame || inherits || run.count < count)
		flags |= BS_RANGE_FREEING;
	if (!is_discard(io) && io->opf & REQ_NOUNMAP)
		flags |= BS_RANGE_KEEP;
	/* Allocated now, so that handing the store back cannot run out of space. */
	if (need_space && inherits)
		flags |= BS_RANGE_ALLOCATE;
	err = bs_range_lock(&io->range, layer, block, count, state, flags);
	if (!err)
		bs_range_publish(&io->range, state);
	return err;
}

static int zero_some(struct bs_io *io, u64 offset, u32 *bytes)
{
	int err = bs_io_enter_write(io, true);

	if (err)
		return err;
	if (offset % BSF_UNIT || *bytes < BSF_UNIT) {
		*bytes = min_t(u32, *bytes, BSF_UNIT - offset % BSF_UNIT);
		return zero_by_writing(io, offset, bytes);
	}
	err = zero_by_marking(io, offset, bytes);
	/* Written blocks can be zeroed without a page for their map. */
	return err == -EDQUOT ? zero_by_writing(io, offset, bytes) : err;
}

void bs_io_zero(struct bs_io *io)
{
	u64 offset = io->offset;
	u32 left = io->bytes;
	int err = 0;

	while (left && !err) {
		bool last = false, full;
		u32 bytes = left;

		do {
			err = zero_some(io, offset, &bytes);
			bs_io_leave(io);
		} while (bs_io_await_space(io, err, &last));
		full = err == -ENOSPC || err == -EDQUOT || (err && io->status == BLK_STS_NOSPC);
		/* A discard promises nothing for part of a block, and must work on a full store. */
		if (full && is_discard(io) && bytes < BSF_UNIT) {
			io->status = BLK_STS_OK;
			err = 0;
		}
		offset += bytes;
		left -= bytes;
		cond_resched();
	}
	bs_count(bs_io_device(io), BS_ZEROED_BYTES, io->bytes - left);
	io->to_commit = io->opf & REQ_FUA;
	bs_io_set_error(io, err);
}

int bs_zero_bytes(struct bs_blob_io *blob, u64 offset, u32 bytes, blk_opf_t flags)
{
	struct bs_io *io = kzalloc(sizeof(*io), GFP_KERNEL);
	blk_status_t status;
	unsigned int noio;

	if (!io)
		return -ENOMEM;
	io->blob = blob;
	io->offset = offset;
	io->bytes = bytes;
	io->opf = REQ_OP_WRITE_ZEROES | flags;
	bs_range_init(&io->range);
	noio = memalloc_noio_save();
	bs_io_zero(io);
	memalloc_noio_restore(noio);
	status = io->status;
	kfree(io);
	if (status == BLK_STS_NOSPC)
		return -ENOSPC;
	return status ? -EIO : 0;
}
