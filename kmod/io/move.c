// SPDX-License-Identifier: GPL-2.0
/*
 * Copying the moves of a fold. Their targets are new space, or blocks of a dead snapshot
 * that its only child hides. So nothing reads them yet, and a crash may leave them as it likes.
 * As in any copy, a checksum goes with its block, unverified.
 */
#include "device/trace.h"
#include "io/internal.h"

static_assert(BS_MOVE_BLOCKS <= BS_COPY_BLOCKS);

/* As many moves as the copier's buffer takes. */
struct load {
	struct bs_copier *copier;
	struct bs_blob_io *blob;
	const struct bs_move *first, *end;
	DECLARE_BITMAP(held, BS_COPY_BLOCKS);	/* the moves that still hold */
};

static bool is_held(const struct load *load, const struct bs_move *move)
{
	return test_bit(move - load->first, load->held);
}

static void *load_block(const struct load *load, u32 at)
{
	return load->copier->buffer + (size_t)at * BSF_UNIT;
}

static void make_zeros(struct load *load, const struct bs_move *move, u32 at)
{
	memset(load_block(load, at), 0, (size_t)move->count * BSF_UNIT);
	for (u32 i = 0; load->blob->checksummed && i < move->count; i++)
		load->copier->sums[at + i] = bsf_block_sum(&load->blob->pipeline->dev->sb,
							   move->block + i, load_block(load, at));
}

/* What still holds once the reference is taken cannot be another blob's before it is put. */
static int load_read(struct load *load, struct bs_fold *fold)
{
	struct bs_pipeline *pipeline = load->blob->pipeline;
	struct bs_inflight *in_flight = bs_device_enter(pipeline->dev);
	const struct bs_move *move;
	struct bs_batch batch;
	int err = 0;
	u32 at;

	for (move = load->first; move < load->end; move++)
		__assign_bit(move - load->first, load->held, bs_fold_holds(fold, move->block));
	bs_batch_start(&batch, pipeline->dev, REQ_OP_READ);
	for (move = load->first, at = 0; move < load->end; at += move++->count) {
		if (!is_held(load, move))
			continue;
		if (!move->from)
			make_zeros(load, move, at);
		else if (!load->blob->checksummed)
			bs_batch_add(&batch, move->from, move->count, load_block(load, at));
		else if (!err)
			err = bs_sums_read(pipeline->sums, move->from, move->count,
					   load_block(load, at), load->copier->sums + at, 0);
	}
	err = bs_batch_wait(&batch) ?: err;
	bs_inflight_put(in_flight);
	return err;
}

static int set_sums(struct load *load, const struct bs_move *move, u32 at)
{
	struct bs_pipeline *pipeline = load->blob->pipeline;
	struct bs_update update;
	int err;

	/* Or else a checkpoint would write an old block over the copy. */
	bs_journal_revoke(pipeline->maps->journal, move->to, move->count);
	if (!bs_device_is_writable(pipeline->dev))
		return -EIO;
	bs_update_begin(&update, pipeline->sums, move->count, 0, true);
	err = bs_update_aim(&update, move->to, move->count, true);
	for (u32 i = 0; i < move->count && !err; i++)
		bs_update_set(&update, move->to + i, load->copier->sums[at + i]);
	bs_update_end(&update);
	return err;
}

static int load_write(struct load *load)
{
	struct bs_device *dev = load->blob->pipeline->dev;
	const struct bs_move *move;
	struct bs_batch batch;
	u64 bytes = 0;
	int err = 0;
	u32 at;

	for (move = load->first, at = 0; move < load->end; at += move++->count)
		if (load->blob->checksummed && is_held(load, move) && !err)
			err = set_sums(load, move, at);
	if (err)
		return err;
	bs_batch_start(&batch, dev, REQ_OP_WRITE | REQ_SYNC);
	for (move = load->first, at = 0; move < load->end; at += move++->count) {
		if (!is_held(load, move))
			continue;
		bs_batch_add(&batch, move->to, move->count, load_block(load, at));
		bytes += (u64)move->count * BSF_UNIT;
	}
	load->copier->moved += bytes;
	bs_count(dev, BS_COPIED_BYTES, bytes);
	trace_blobstore_copy(dev, load->blob->id, load->first->block << BSF_UNIT_SHIFT, bytes);
	return bs_batch_wait(&batch);
}

int bs_copy_moves(struct bs_copier *copier, struct bs_blob_io *blob, struct bs_fold *fold)
{
	struct load load = { .copier = copier, .blob = blob, .end = fold->moves };
	const struct bs_move *end = fold->moves + fold->nr_moves;
	int err = 0;

	while (load.end < end && !err) {
		u32 blocks = 0;

		load.first = load.end;
		while (load.end < end && blocks + load.end->count <= BS_COPY_BLOCKS)
			blocks += load.end++->count;
		err = load_read(&load, fold) ?: load_write(&load);
	}
	return err;
}
