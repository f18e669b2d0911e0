// SPDX-License-Identifier: GPL-2.0
/*
 * Discard and write-zeroes. Whole blocks are only marked, and the commit that
 * follows frees the clusters left empty. Parts of blocks are written as zeros.
 */
#include "io/io.h"

#define WRITE_MAX	((u32)SZ_1M)

static bool is_discard(struct bs_io *io)
{
	return req_op(bs_io_request(io)) == REQ_OP_DISCARD;
}

static bool is_full(struct bs_io *io, int err)
{
	return err == -ENOSPC || err == -EDQUOT || io->status == BLK_STS_NOSPC;
}

/* Each of these three deals with the start of a range, and shortens *bytes to what it did. */
static int write_zeros(struct bs_io *io, u64 offset, u32 *bytes)
{
	struct bs_device *dev = &io->blob->pool->dev;
	u32 skip = offset % BSF_UNIT, in_cluster, blocks;
	struct bs_extent extent;
	struct bs_batch batch;
	sector_t sector;
	int err;

	bs_cluster_of(dev, offset >> BSF_UNIT_SHIFT, &in_cluster);
	blocks = min(DIV_ROUND_UP(skip + min(*bytes, WRITE_MAX), BSF_UNIT),
		     dev->cluster_blocks - in_cluster);
	bs_resolve(io->blob->layer, NULL, offset >> BSF_UNIT_SHIFT, blocks, &extent);
	*bytes = min_t(u32, *bytes, (extent.count << BSF_UNIT_SHIFT) - skip);
	if (extent.source != BS_SOURCE_STORE && extent.source != BS_SOURCE_EXTERNAL)
		return 0;

	if (bs_blob_has_sums(io->blob)) {
		bs_io_leave(io);
		return bs_checked_write(io, NULL, offset, *bytes, true);
	}
	err = bs_write_prepare(io, offset, *bytes, true, &sector);
	if (err)
		return err;
	bs_batch_start(&batch, dev, REQ_OP_WRITE | REQ_SYNC);
	bs_batch_add_zeros(&batch, sector, *bytes);
	err = bs_batch_wait(&batch);
	if (io->claim.slot)
		bs_claim_finish(&io->claim, err ? BSF_PARTIAL : BSF_WRITTEN);
	return bs_io_device_error(io, err);
}

static int mark_zeros(struct bs_io *io, u64 offset, u32 *bytes)
{
	struct bs_layer *layer = io->blob->layer;
	struct bs_device *dev = &layer->pool->dev;
	u64 block = offset >> BSF_UNIT_SHIFT;
	bool inherits = bs_layer_inherits(layer, block);
	bool need_cluster = bs_layout(dev)->zeros_need_cluster;
	enum bsf_state state = need_cluster && !inherits ? BSF_INHERIT : BSF_ZERO;
	u32 count = *bytes >> BSF_UNIT_SHIFT;
	unsigned int flags = 0;
	struct bs_run run;
	int err;

	bs_layer_lookup(layer, block, count, &run);
	count = min(count, dev->cluster_blocks - run.offset);
	/* Holes over nothing stay holes, so that trimming a huge empty blob costs no metadata. */
	if (!run.cluster && run.count >= count &&
	    (run.state == state || (run.state == BSF_INHERIT && !inherits && is_discard(io)))) {
		*bytes = run.count << BSF_UNIT_SHIFT;
		return 0;
	}
	*bytes = count << BSF_UNIT_SHIFT;
	if (run.cluster || inherits)
		flags |= BS_CLAIM_FREEING;
	if (!is_discard(io) && bs_io_request(io)->cmd_flags & REQ_NOUNMAP)
		flags |= BS_CLAIM_KEEP;
	/* Allocated now, so that handing the store back cannot run out of space. */
	if (need_cluster && inherits)
		flags |= BS_CLAIM_CLUSTER;
	err = bs_claim_take(&io->claim, layer, block, count, state, flags);
	if (!err)
		bs_claim_finish(&io->claim, state);
	return err;
}

static int zero_some(struct bs_io *io, u64 offset, u32 *bytes)
{
	int err = bs_write_enter(io, true);

	if (err)
		return err;
	if (offset % BSF_UNIT || *bytes < BSF_UNIT) {
		*bytes = min_t(u32, *bytes, BSF_UNIT - offset % BSF_UNIT);
		return write_zeros(io, offset, bytes);
	}
	err = mark_zeros(io, offset, bytes);
	/* Written blocks can be zeroed without a page for their map. */
	return err == -EDQUOT ? write_zeros(io, offset, bytes) : err;
}

void bs_io_zero(struct bs_io *io)
{
	struct request *rq = bs_io_request(io);
	u64 offset = blk_rq_pos(rq) << SECTOR_SHIFT;
	u32 left = blk_rq_bytes(rq);
	int err = 0;

	while (left && !err) {
		bool last = false;
		u32 bytes = left;

		do {
			err = zero_some(io, offset, &bytes);
		} while (bs_write_retry(io, err, &last));
		/* A discard promises nothing for part of a block, and must work on a full store. */
		if (err && is_full(io, err) && is_discard(io) && bytes < BSF_UNIT) {
			io->status = BLK_STS_OK;
			err = 0;
		}
		bs_io_leave(io);
		offset += bytes;
		left -= bytes;
		cond_resched();
	}
	bs_count(&io->blob->pool->dev, BS_ZEROED_BYTES, blk_rq_bytes(rq) - left);
	io->to_commit = rq->cmd_flags & REQ_FUA;
	bs_io_set_error(io, err);
}
