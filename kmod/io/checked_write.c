// SPDX-License-Identifier: GPL-2.0
/*
 * Writes to checksummed blobs. Data is copied before it is hashed, and goes one
 * of three ways, so that a crash never parts a block from its checksum:
 *
 * - In place, if nothing that has committed or is in the journal uses the place.
 * - Else to a fresh cluster, if it makes up a cluster and one can be spared.
 * - Else deferred, through the journal. That needs no free space.
 */
#include "device/trace.h"
#include "io/io.h"
#include "volume/sums.h"

/* Blocks that are copied and written at once. */
#define BOUNCE_BLOCKS	64U
/* Not an error: the write must go another way. */
#define DECLINED	1
/* Nor this: the step has waited for something, and must start again. */
#define RESTART		2

/* Some whole blocks of one cluster, or a part of one block. */
struct step {
	struct bs_io *io;
	struct bs_pool *pool;
	struct bs_cursor *cursor;	/* NULL for zeros */
	u64 offset;
	u32 bytes;
	bool may_wait;
	bool small;	/* it may have to be deferred, so it must be short */
	u32 deferred;	/* bytes, in all steps so far */
	struct bs_update update;
};

static u64 first_block(const struct step *step)
{
	return step->offset >> BSF_UNIT_SHIFT;
}

static u32 nr_blocks(const struct step *step)
{
	return DIV_ROUND_UP(step->bytes, BSF_UNIT);
}

/* Fills @buf with the next block as it is to be. A damaged one is never given a new checksum. */
static int fill(struct step *step, u64 block, void *buf, u64 *sum)
{
	u32 skip = step->offset % BSF_UNIT, bytes = min(step->bytes, BSF_UNIT);

	if (bytes < BSF_UNIT) {
		int err = bs_block_read(step->io->blob, block, buf);

		if (err == -EBADMSG)
			bs_mismatch_report(step->io->blob, block);
		if (err)
			return -EIO;
		bs_count(&step->pool->dev, BS_PADDED_BLOCKS, 1);
	}
	if (step->cursor)
		bs_cursor_copy(step->cursor, buf + skip, bytes, false);
	else
		memset(buf + skip, 0, bytes);
	*sum = bsf_block_sum(&step->pool->dev.sb, block, buf);
	return 0;
}

/* Waits for the first buffer alone, so writers cannot starve each other of memory. */
static u32 get_buffers(struct bs_journal *journal, void **buffers, u32 wanted)
{
	u32 count = 0;

	for (unsigned int attempt = 0; !count; attempt++)
		while (count < (attempt ? 1 : wanted) &&
		       (buffers[count] = kmalloc(BSF_UNIT, bs_loan_gfp(journal, attempt, true))))
			count++;
	return count;
}

static int write_buffers(struct step *step, u64 block, u64 unit, void **buffers, u32 count)
{
	blk_opf_t swap = bs_io_request(step->io)->cmd_flags & REQ_SWAP;
	struct bs_batch batch;

	for (u32 i = 0; i < count; i++) {
		u64 sum;
		int err = fill(step, block + i, buffers[i], &sum);

		if (err)
			return err;
		bs_update_set(&step->update, unit + i, sum);
	}
	bs_batch_start(&batch, &step->pool->dev, REQ_OP_WRITE | REQ_SYNC | swap);
	for (u32 i = 0; i < count; i++)
		bs_batch_add(&batch, unit + i, 1, buffers[i]);
	return bs_io_device_error(step->io, bs_batch_wait(&batch));
}

static int write_direct(struct step *step, u64 unit)
{
	u32 count = nr_blocks(step), nr_buffers;
	void *buffers[BOUNCE_BLOCKS];
	int err = bs_update_aim(&step->update, unit, count, true);

	if (err)
		return err;
	bs_update_in_place(&step->update);
	nr_buffers = get_buffers(&step->pool->journal, buffers, min(count, BOUNCE_BLOCKS));
	for (u32 at = 0; at < count && !err; at += nr_buffers)
		err = write_buffers(step, first_block(step) + at, unit + at, buffers,
				    min(count - at, nr_buffers));
	while (nr_buffers--)
		kfree(buffers[nr_buffers]);
	bs_update_end(&step->update);
	return err;
}

/* In a worker, this can fail only before it has deferred anything. */
static int write_deferred(struct step *step, u64 unit)
{
	int err = bs_update_aim(&step->update, unit, nr_blocks(step), step->may_wait);

	for (u32 i = 0; i < nr_blocks(step) && !err; i++) {
		struct bs_deferred *block = bs_deferred_alloc(&step->pool->sums, step->may_wait);

		if (!block)
			return -EAGAIN;
		block->unit = unit + i;
		err = fill(step, first_block(step) + i, block->data, &block->sum) ?:
		      bs_update_defer(&step->update, block, step->may_wait);
		if (err) {
			bs_deferred_free(block);
			break;
		}
		bs_count(&step->pool->dev, BS_DEFERRED_BYTES, BSF_UNIT);
		step->deferred += BSF_UNIT;
	}
	return err;
}

static int write_big(struct step *step, struct bs_claim *claim)
{
	struct bs_spare *spare = bs_spare_take(claim);
	int err;

	if (!spare)
		return DECLINED;
	err = write_direct(step, bs_cluster_unit(&step->pool->dev, spare->cluster));
	if (err)
		bs_spare_return(claim, spare);
	else
		bs_claim_replace(claim, spare);
	return err;
}

/* Which states the claimed blocks have, a bit for each. */
static unsigned int states_of(struct step *step)
{
	unsigned int states = 0;
	struct bs_run run;

	for (u32 at = 0; at < nr_blocks(step); at += run.count) {
		bs_layer_lookup(step->io->blob->layer, first_block(step) + at, nr_blocks(step) - at,
				&run);
		states |= BIT(run.state);
	}
	return states;
}

/* A block that was discarded is in use until that commits, and while the journal has it. */
static bool place_is_unused(struct step *step, struct bs_claim *claim, unsigned int states)
{
	if (states & BIT(BSF_WRITTEN))
		return false;
	if (states & BIT(BSF_ZERO) &&
	    READ_ONCE(claim->slot->zeroed) > READ_ONCE(step->pool->journal.durable))
		return false;
	return !bs_deferred_within(&step->pool->sums, bs_claim_unit(&step->pool->dev, claim),
				   claim->count);
}

/* If it is declined, the step must be tried again as a small one. Releases the claim. */
static int write_claimed(struct step *step, struct bs_claim *claim)
{
	u64 unit = bs_claim_unit(&step->pool->dev, claim);
	unsigned int states = states_of(step);
	bool overwrite = states == BIT(BSF_WRITTEN);
	int err = DECLINED;

	if (place_is_unused(step, claim, states))
		err = step->may_wait ? write_direct(step, unit) : -EAGAIN;
	else if (step->bytes == step->pool->dev.sb.cluster_size)
		err = step->may_wait ? write_big(step, claim) : -EAGAIN;
	if (err == DECLINED && claim->count <= bs_defer_limit(&step->pool->sums))
		err = step->may_wait || overwrite ? write_deferred(step, unit) : -EAGAIN;
	bs_update_end(&step->update);

	if (!err && !overwrite) {
		bs_count(&step->pool->dev, BS_FIRST_WRITES, 1);
		trace_blobstore_first_write(&step->pool->dev, step->io->blob->root.id, step->offset,
					    step->bytes);
	}
	/* An overwrite leaves the map clean. */
	claim->wrote = overwrite;
	bs_claim_finish(claim, err || overwrite ? BSF_PARTIAL : BSF_WRITTEN);
	return err;
}

/* Shortens the step to blocks that look as if they will all go one way. */
static int choose_length(struct step *step)
{
	u32 skip = step->offset % BSF_UNIT, limit = bs_defer_limit(&step->pool->sums);
	u32 count = min(step->bytes / BSF_UNIT, BS_UPDATE_BLOCKS);
	struct bs_run run;

	if (skip || !count) {
		step->bytes = min(step->bytes, BSF_UNIT - skip);
		return step->may_wait ? 0 : -EAGAIN;
	}
	/* Outside the gate a snapshot may take the layer, and a delete may then free it. */
	rcu_read_lock();
	bs_layer_peek(READ_ONCE(step->io->blob->layer), first_block(step), count, &run);
	rcu_read_unlock();
	if (step->small || run.offset || count < step->pool->dev.cluster_blocks)
		count = step->small || run.state == BSF_WRITTEN ? min_t(u32, run.count, limit) :
								  run.count;
	else
		count = step->pool->dev.cluster_blocks;
	count = min(count, step->pool->dev.cluster_blocks - run.offset);
	if (!step->may_wait && (run.state != BSF_WRITTEN || count * BSF_UNIT != step->bytes))
		return -EAGAIN;
	step->bytes = count * BSF_UNIT;
	return 0;
}

static int take_credit(struct step *step, bool may_wait)
{
	return bs_update_begin(&step->update, &step->pool->sums, nr_blocks(step),
			       min(nr_blocks(step), bs_defer_limit(&step->pool->sums)), may_wait);
}

/*
 * Takes credit, the passes and the claim. Credit is shared by the whole store, so
 * it is not held while waiting for a gate or a claim; and it may take a commit,
 * so the others are not held while waiting for it.
 */
static int enter(struct step *step, struct bs_claim *claim)
{
	struct bs_io *io = step->io;
	int err = take_credit(step, step->may_wait) ?: bs_write_enter(io, false) ?:
		  bs_claim_try(claim, io->blob->layer, first_block(step), nr_blocks(step),
			       BSF_WRITTEN, BS_CLAIM_CLUSTER, BS_GFP_TRY);

	if (!err)
		return 0;
	bs_update_end(&step->update);
	if (!step->may_wait)
		return -EAGAIN;
	bs_io_leave(io);
	err = bs_write_enter(io, true) ?:
	      bs_claim_take(claim, io->blob->layer, first_block(step), nr_blocks(step), BSF_WRITTEN,
			    BS_CLAIM_CLUSTER | BS_CLAIM_KEEP);
	if (err)
		return err;
	if (take_credit(step, false)) {
		bs_claim_release(claim);
		return RESTART;
	}
	claim->flags &= ~BS_CLAIM_KEEP;
	return 0;
}

static int try_step(struct step *step)
{
	struct bs_claim claim;
	int err = choose_length(step) ?: enter(step, &claim) ?: write_claimed(step, &claim);

	bs_io_leave(step->io);
	return err;
}

int bs_checked_write(struct bs_io *io, struct bs_cursor *cursor, u64 offset, u32 bytes,
		     bool may_wait)
{
	struct step step = {
		.io = io,
		.pool = io->blob->pool,
		.cursor = cursor,
		.offset = offset,
		.may_wait = may_wait,
	};
	bool last = false;

	while (step.offset < offset + bytes) {
		int err;

		step.bytes = offset + bytes - step.offset;
		err = try_step(&step);
		if (!err)
			step.offset += step.bytes;
		else if (err == DECLINED)
			step.small = true;
		else if (err != RESTART && !bs_write_retry(io, err, &last))
			return err;
	}
	return bs_io_pay_toll(io, step.deferred, may_wait);
}
