// SPDX-License-Identifier: GPL-2.0
/*
 * Writes. One over written blocks goes in place and changes nothing else. Any
 * other claims its blocks, and marks them when its data is on the device; so a
 * crash before the next commit leaves them reading as they did.
 */
#include "device/trace.h"
#include "io/io.h"

int bs_write_enter(struct bs_io *io, bool may_wait)
{
	struct bs_blob *blob = io->blob;
	struct bs_device *dev = &blob->pool->dev;

	io->gate = may_wait ? bs_gate_enter_wait(&blob->gate) : bs_gate_enter(&blob->gate);
	if (unlikely(!io->gate))
		return -EAGAIN;
	if (unlikely(READ_ONCE(blob->root.read_only) || !bs_device_is_writable(dev)))
		return -EIO;
	io->epoch = bs_device_enter(dev);
	return 0;
}

bool bs_write_retry(struct bs_io *io, int err, bool *last)
{
	if (likely(err != -ENOSPC && err != -EDQUOT) || *last)
		return false;
	bs_io_leave(io);
	*last = !bs_space_reclaim(&io->blob->pool->space, err == -ENOSPC);
	return true;
}

/* Writes a block's present content to its place, for a write that covers only part of it. */
static int pad(struct bs_io *io, u64 block, u64 unit)
{
	struct bs_layer *layer = io->blob->layer;
	struct bs_pool *pool = layer->pool;
	struct bs_extent extent;
	struct bs_run run;
	void *buf;
	int err;

	bs_layer_lookup(layer, block, 1, &run);
	if (run.state == BSF_WRITTEN)
		return 0;
	bs_count(&pool->dev, BS_PADDED_BLOCKS, 1);
	buf = mempool_alloc(&pool->pads, GFP_NOIO);
	bs_resolve(layer, NULL, block, 1, &extent);
	err = bs_extent_read(pool, &extent, block, buf) ?:
	      bs_device_io(&pool->dev, REQ_OP_WRITE, unit, 1, buf);
	mempool_free(buf, &pool->pads);
	return bs_io_device_error(io, err);
}

/*
 * A thick blob was promised its space, and a cluster that is written whole needs
 * no metadata page. Such a blob has no parent, so what is unwritten is zeros.
 */
static int claim_cluster(struct bs_io *io, u64 block, u64 *unit)
{
	struct bs_layer *layer = io->blob->layer;
	struct bs_device *dev = &layer->pool->dev;
	u32 blocks = dev->cluster_blocks, offset;
	struct bs_batch batch;
	struct bs_run run;
	u64 start;
	int err;

	bs_cluster_of(dev, block, &offset);
	block -= offset;
	err = bs_claim_take(&io->claim, layer, block, blocks, BSF_WRITTEN, BS_CLAIM_CLUSTER);
	if (err)
		return err;
	start = bs_claim_unit(dev, &io->claim);
	*unit = start + offset;
	bs_batch_start(&batch, dev, REQ_OP_WRITE | REQ_SYNC);
	for (u32 i = 0; i < blocks; i++) {
		bs_layer_lookup(layer, block + i, 1, &run);
		if (run.state != BSF_WRITTEN)
			bs_batch_add(&batch, start + i, 1, page_address(ZERO_PAGE(0)));
	}
	err = bs_io_device_error(io, bs_batch_wait(&batch));
	if (err)
		bs_claim_release(&io->claim);
	return err;
}

static int claim_blocks(struct bs_io *io, u64 offset, u32 bytes, bool may_wait, u64 *unit)
{
	u32 count = DIV_ROUND_UP(offset % BSF_UNIT + bytes, BSF_UNIT);
	bool head = offset % BSF_UNIT, tail = (offset + bytes) % BSF_UNIT;
	struct bs_layer *layer = io->blob->layer;
	struct bs_device *dev = &layer->pool->dev;
	u64 block = offset >> BSF_UNIT_SHIFT;
	int err;

	if (may_wait)
		err = bs_claim_take(&io->claim, layer, block, count, BSF_WRITTEN, BS_CLAIM_CLUSTER);
	else if (head || tail || bs_claim_try(&io->claim, layer, block, count, BSF_WRITTEN,
					      BS_CLAIM_CLUSTER, BS_GFP_TRY))
		err = -EAGAIN;
	else
		err = 0;
	if (unlikely(err == -EDQUOT) && !READ_ONCE(layer->thin) && !bs_layer_inherits(layer, block))
		return claim_cluster(io, block, unit);
	if (err)
		return err;

	bs_count(dev, BS_FIRST_WRITES, 1);
	trace_blobstore_first_write(dev, io->blob->root.id, offset, bytes);
	*unit = bs_claim_unit(dev, &io->claim);
	if (head)
		err = pad(io, block, *unit);
	if (!err && tail && !(head && count == 1))
		err = pad(io, block + count - 1, *unit + count - 1);
	if (err)
		bs_claim_release(&io->claim);
	return err;
}

/* Sets to_commit if a FUA write needs more than its own data to be durable. */
int bs_write_prepare(struct bs_io *io, u64 offset, u32 bytes, bool may_wait, sector_t *sector)
{
	u32 skip = offset % BSF_UNIT, count = DIV_ROUND_UP(skip + bytes, BSF_UNIT);
	struct bs_device *dev = &io->blob->pool->dev;
	struct bs_run run;
	u64 unit = 0;
	int err = 0;

	bs_layer_lookup(io->blob->layer, offset >> BSF_UNIT_SHIFT, count, &run);
	/* The queue's limits keep a write within a cluster. */
	if (WARN_ON_ONCE(!count || run.offset + count > dev->cluster_blocks))
		return -EIO;
	if (likely(run.state == BSF_WRITTEN && run.count == count)) {
		unit = bs_block_unit(dev, run.cluster, run.offset);
	} else {
		run.durable = false;
		err = claim_blocks(io, offset, bytes, may_wait, &unit);
	}
	if (bs_io_request(io)->cmd_flags & REQ_FUA && !run.durable)
		io->to_commit = true;
	*sector = bs_unit_sector(unit, skip);
	return err;
}

void bs_io_write(struct bs_io *io, bool may_wait)
{
	struct request *rq = bs_io_request(io);
	u64 offset = blk_rq_pos(rq) << SECTOR_SHIFT;
	struct bs_cursor cursor;
	bool last = false;
	sector_t sector;
	int err;

	bs_cursor_start(&cursor, rq);
	if (unlikely(bs_blob_has_sums(io->blob))) {
		io->to_commit = rq->cmd_flags & REQ_FUA;
		err = bs_checked_write(io, &cursor, offset, blk_rq_bytes(rq), may_wait);
		bs_io_set_error(io, err);
		return;
	}
	do {
		err = bs_write_enter(io, may_wait) ?:
		      bs_write_prepare(io, offset, blk_rq_bytes(rq), may_wait, &sector);
	} while (bs_write_retry(io, err, &last));
	if (unlikely(err)) {
		bs_io_set_error(io, err);
		return;
	}
	bs_io_send(io, &cursor, io->blob->pool->dev.bdev, sector, blk_rq_bytes(rq),
		   io->to_commit ? 0 : rq->cmd_flags & REQ_FUA);
}
