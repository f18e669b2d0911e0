// SPDX-License-Identifier: GPL-2.0
/*
 * Writes. A request is cut into steps, and each goes through four stages:
 *
 * - Place: enter the blob's barrier, lock the blocks, and choose a route.
 * - Transform: complete the blocks that are written only in part. With checksums, copy
 *   the data, since the guest may change it, and hash the copy.
 * - Submit: write to the device, or hand the blocks to the journal.
 * - Publish: give the checksums to the next commit, mark the blocks in the map, and unlock.
 *
 * Blocks are marked only once their data is on the device or in the journal's hands, so
 * a crash before the next commit leaves them reading as they did.
 *
 * A plain write is one step, which its last bio publishes; see request.c. Every other
 * step waits for its I/O. usual.h is a shortcut through the first stage.
 */
#include "backing/backing.h"
#include "io/internal.h"

/* A crash must never part a block from its checksum, so those blocks are not overwritten. */
enum route {
	ROUTE_OVERWRITE,	/* plain, written blocks: no lock, and nothing to publish */
	ROUTE_IN_PLACE,		/* to their own place; with checksums, only if nothing uses it */
	ROUTE_COW,		/* a full range, to fresh space that replaces its own */
	ROUTE_JOURNAL,		/* deferred, which needs no free space */
};

/* An external parent's copy of a block that a step writes only in part. */
struct parent_block {
	void *data;
	u64 serial;	/* of the parent that it came from, or 0 */
};

/* What only some writes need, kept apart so that the others do not pay for clearing it. */
struct step_extras {
	struct parent_block edges[2];	/* the step's first block, and its last */
	struct bs_update update;
	struct bs_cow *cow;
	u64 unconfirmed;	/* a unit that the step must wait for, or 0 */
	u32 deferred;		/* bytes, in all steps so far */
	bool must_be_short;	/* enough for the journal to take it */
};

struct step {
	struct bs_write write;
	struct bs_io *io;
	struct bs_cursor *cursor;	/* NULL for zeros */
	struct step_extras *extras;	/* NULL for a plain write that may not wait */
	u64 offset;
	u64 unit;		/* where its first block goes */
	u32 span;			/* how many go side by side from there */
	u32 bytes;
	enum route route;
	bool was_written;	/* all of its blocks, so the map need not change */
};

static int write_take_credit(struct bs_write *write, bool may_wait)
{
	struct bs_sums *sums = write->pipeline->sums;
	u32 deferred = write->may_defer ? min(write->count, bs_defer_limit(sums)) : 0;

	return bs_update_begin(write->update, sums, write->count, deferred, may_wait);
}

int bs_write_reserve(struct bs_write *write)
{
	return write->update ? write_take_credit(write, write->may_wait) : 0;
}

int bs_write_lock(struct bs_write *write, enum bsf_state intent, unsigned int flags)
{
	int err = bs_range_trylock(write->range, write->layer, write->block, write->count, intent,
				   flags);

	if (unlikely(err)) {
		bs_write_end(write);
		if (!write->may_wait)
			return -EAGAIN;
		err = bs_range_lock(write->range, write->layer, write->block, write->count, intent,
				    flags);
		if (err)
			return err;
	}
	if (likely(!write->update) || write->update->credit || !write_take_credit(write, false))
		return 0;
	bs_range_keep(write->range);
	bs_range_unlock(write->range);
	return BS_RESTART;
}

int bs_write_aim(struct bs_write *write, u64 unit)
{
	int err;

	if (!write->update)
		return 0;
	err = bs_update_aim(write->update, unit, write->count, true);
	if (!err)
		bs_update_in_place(write->update);
	return err;
}

void bs_write_start(struct bs_write *write, struct bs_batch *batch, blk_opf_t flags)
{
	struct bs_device *dev = write->pipeline->dev;

	bs_batch_start(batch, dev, REQ_OP_WRITE | REQ_SYNC | flags);
}

static enum bs_shortage find_shortage(struct bs_io *io, struct bs_space *space)
{
	u32 blocks = DIV_ROUND_UP(io->offset % BSF_UNIT + io->bytes, BSF_UNIT);
	enum bs_shortage shortage;

	rcu_read_lock();
	shortage = bs_account_shortage(space, &READ_ONCE(io->blob->layer)->account, blocks);
	rcu_read_unlock();
	return shortage;
}

bool bs_io_await_space(struct bs_io *io, int err, bool *last)
{
	struct bs_space *space = io->blob->pipeline->maps->space;
	enum bs_shortage shortage;

	if (err != -ENOSPC && err != -EDQUOT)
		return false;
	shortage = err == -ENOSPC ? find_shortage(io, space) : BS_SHORT_OF_SPACE;
	if (*last && shortage != BS_SHORT_UNTIL_RELEASE)
		return false;
	/* What others free does nothing for a quota, but a commit ends its own discards. */
	*last = !bs_space_reclaim(space, err == -ENOSPC && shortage != BS_SHORT_OF_QUOTA);
	/* Their space is then only on its way back. */
	if (shortage == BS_SHORT_OF_QUOTA && find_shortage(io, space) != BS_SHORT_OF_QUOTA)
		*last = false;
	return true;
}

static bool starts_within_block(const struct step *step)
{
	return step->offset % BSF_UNIT;
}

static bool ends_within_block(const struct step *step)
{
	return (step->offset + step->bytes) % BSF_UNIT;
}

/* Calls @action for each block that the step writes only in part. */
static int visit_edges(struct step *step, int (*action)(struct step *step, u32 index))
{
	u32 last = step->write.count - 1;
	int err = 0;

	if (starts_within_block(step) || (!last && ends_within_block(step)))
		err = action(step, 0);
	if (!err && last && ends_within_block(step))
		err = action(step, last);
	return err;
}

/* Gets the block from the external parent, if that is where it reads from. Nothing is held. */
static int edge_fetch(struct step *step, u32 index)
{
	struct parent_block *edge = &step->extras->edges[!!index];
	struct bs_pipeline *pipeline = step->write.pipeline;
	struct bs_inflight *in_flight = bs_device_enter(pipeline->dev);
	u64 block = step->write.block + index, serial;
	struct bs_source *source;
	struct bs_extent extent;
	int err;

	err = bs_resolve_read(&step->io->blob->layer, block, 1, &extent, true);
	if (err || extent.place != BS_PLACE_EXTERNAL || extent.external->serial == edge->serial) {
		bs_inflight_put(in_flight);
		return err;
	}
	serial = extent.external->serial;
	source = bs_external_begin_read(extent.external);
	bs_inflight_put(in_flight);
	if (!source)
		return -EIO;
	/* Reclaim may be waiting for this write, and a stalled parent would drain a shared pool. */
	for (unsigned int attempt = 0; !edge->data; attempt++)
		edge->data = kmalloc(BSF_UNIT, bs_loan_gfp(pipeline->maps->journal, attempt, true));
	err = bs_source_read_block(source, block, edge->data);
	bs_source_end_read(source);
	edge->serial = err ? 0 : serial;
	return err ? -EIO : 0;
}

/* What a locked block reads as. A damaged one fails, so that it never gets a new checksum. */
static noinline int edge_read(struct step *step, u32 index, void *buf)
{
	struct parent_block *edge = &step->extras->edges[!!index];
	struct bs_pipeline *pipeline = step->write.pipeline;
	u64 block = step->write.block + index;
	struct bs_extent extent;

	if (bs_resolve_read(&step->io->blob->layer, block, 1, &extent, true))
		return -EIO;
	if (extent.place == BS_PLACE_EXTERNAL) {
		/* The blob may have been given this parent since the block was looked for. */
		if (extent.external->serial != edge->serial)
			return BS_RESTART;
		memcpy(buf, edge->data, BSF_UNIT);
	} else {
		int err = bs_block_read(pipeline, &extent, block, buf);

		if (err == -EBADMSG || err == -EILSEQ)
			bs_report_mismatch(step->io->blob, block);
		if (err)
			return -EIO;
	}
	bs_count(pipeline->dev, BS_PADDED_BLOCKS, 1);
	return 0;
}

/* Without checksums: writes what the block reads as to its place, ahead of the guest's part. */
static int edge_pad(struct step *step, u32 index)
{
	struct bs_pipeline *pipeline = step->write.pipeline;
	struct bs_run run;
	void *buf;
	int err;

	bs_layer_lookup_known(step->write.layer, step->write.block + index, 1, &run);
	if (run.state == BSF_WRITTEN)
		return 0;
	buf = mempool_alloc(&pipeline->pads, GFP_NOIO);
	err = edge_read(step, index, buf);
	if (!err)
		err = bs_io_device_error(step->io, bs_device_io(pipeline->dev, REQ_OP_WRITE,
								run.unit, 1, buf));
	mempool_free(buf, &pipeline->pads);
	return err;
}

/* With checksums, a step is a part of one block, or whole blocks that look like one route. */
static int checksummed_shorten(struct step *step)
{
	u32 skip = step->offset % BSF_UNIT, count = min(step->bytes / BSF_UNIT, BS_UPDATE_BLOCKS);
	struct bs_pipeline *pipeline = step->write.pipeline;
	u32 full = bs_range_full(pipeline->maps), limit;
	u64 block = step->offset >> BSF_UNIT_SHIFT;
	bool may_wait = step->write.may_wait;
	struct bs_run run;

	if (skip || !count) {
		step->bytes = min(step->bytes, BSF_UNIT - skip);
		return may_wait ? 0 : -EAGAIN;
	}
	limit = bs_range_limit(pipeline->maps, block);
	count = min(count, limit);
	/* Outside the barrier a snapshot may take the layer, and a delete may then free it. */
	rcu_read_lock();
	if (bs_layer_lookup(READ_ONCE(step->io->blob->layer), block, count, &run, false))
		run = (struct bs_run){ .state = BSF_INHERIT, .count = count };
	rcu_read_unlock();
	if (step->extras->must_be_short || (count < full && run.state == BSF_WRITTEN))
		count = min_t(u32, run.count, bs_defer_limit(pipeline->sums));
	else if (count < full)
		count = run.count;
	/* Only a worker can take more than one step, or wait for the device. */
	if (!may_wait && (run.state != BSF_WRITTEN || count * BSF_UNIT != step->bytes))
		return -EAGAIN;
	step->bytes = count * BSF_UNIT;
	return 0;
}

/*
 * A thick blob was promised its space, and a range that is written in full needs no
 * metadata page. Such a blob has no parent, so what is unwritten is zeros.
 */
static noinline int place_in_full_range(struct step *step)
{
	struct bs_write *write = &step->write, whole = *write;
	struct bs_maps *maps = write->pipeline->maps;
	u32 full = bs_range_full(maps), offset = full - bs_range_limit(maps, write->block);
	struct bs_range *range = write->range;
	u64 first = write->block - offset;
	struct bs_batch batch;
	struct bs_run run;
	int err;

	if (READ_ONCE(write->layer->thin) || bs_layer_inherits(write->layer, write->block))
		return -EDQUOT;
	/* A blob may end within a range that is longer than a cluster. */
	full = min_t(u64, full, write->layer->clusters * maps->dev->cluster_blocks - first);
	err = bs_range_lock(range, write->layer, first, full, BSF_WRITTEN, BS_RANGE_ALLOCATE);
	if (err)
		return err;
	/* A block that was discarded has kept its space, and may be listed. */
	whole.block = first;
	whole.count = full;
	step->extras->unconfirmed = bs_hashed_guard(&whole, 0, 0);
	if (step->extras->unconfirmed)
		return BS_RESTART;
	step->span = 0;
	bs_write_start(write, &batch, 0);
	for (u32 i = 0; i < full; i++) {
		bs_layer_lookup_known(write->layer, first + i, 1, &run);
		if (run.state != BSF_WRITTEN && !WARN_ON_ONCE(!run.unit))
			bs_batch_add_zeros(&batch, bs_unit_sector(run.unit, 0), BSF_UNIT);
	}
	return bs_io_device_error(step->io, bs_batch_wait(&batch));
}

/* Written blocks are locked too if they lie apart, or if others may read and rewrite them. */
static __always_inline int place_plain(struct step *step)
{
	struct bs_write *write = &step->write;
	bool fenced = READ_ONCE(write->layer->fenced);
	struct bs_run run;
	int err = bs_layer_lookup(write->layer, write->block, write->count, &run, write->may_wait);

	if (unlikely(err))
		return err;
	step->was_written = run.state == BSF_WRITTEN && run.count == write->count;
	if (unlikely(step->io->blob->small_sectors) && step->was_written && !fenced)
		fenced = !bs_subblock_admits(step->io);
	/* FUA covers the data, but not the map that leads to it. */
	if (unlikely(step->io->opf & REQ_FUA))
		step->io->to_commit = !step->was_written || !run.durable || fenced;
	if (likely(step->was_written && !fenced)) {
		step->route = ROUTE_OVERWRITE;
		step->unit = run.unit;
		step->span = write->count;
		return 0;
	}
	if (WARN_ON_ONCE(write->count > bs_range_limit(write->pipeline->maps, write->block)))
		return -EIO;
	if (!write->may_wait && (step->offset | step->bytes) % BSF_UNIT)
		return -EAGAIN;
	step->route = ROUTE_IN_PLACE;
	step->was_written = false;
	err = bs_write_lock(write, BSF_WRITTEN, BS_RANGE_ALLOCATE);
	if (unlikely(err))
		return err == -EDQUOT ? place_in_full_range(step) : err;
	step->unit = write->range->unit;
	step->span = write->range->span;
	if (unlikely(run.state == BSF_WRITTEN))
		step->was_written = bs_range_use(write->range) == BS_RANGE_WRITTEN;
	return 0;
}

/* Leaves the blocks that do not lie side by side with the first to the next step. */
static void keep_to_span(struct step *step)
{
	struct bs_range *range = step->write.range;

	bs_range_shorten(range);
	step->write.count = range->count;
	step->bytes = range->count * BSF_UNIT;
}

static int place_checksummed(struct step *step)
{
	struct bs_write *write = &step->write;
	bool full = step->bytes == bs_range_full(write->pipeline->maps) * BSF_UNIT;
	struct bs_sums *sums = write->pipeline->sums;
	struct step_extras *extras = step->extras;
	enum bs_range_use use;
	int err = bs_write_lock(write, BSF_WRITTEN, BS_RANGE_ALLOCATE);

	if (err)
		return err;
	use = bs_range_use(write->range);
	step->was_written = use == BS_RANGE_WRITTEN;
	step->unit = write->range->unit;
	step->io->to_commit = step->io->opf & REQ_FUA;
	if (!write->may_wait && (full || !step->was_written || write->range->span < write->count))
		return -EAGAIN;
	/* A place is also in use while the journal has a block for it. */
	if (use == BS_RANGE_UNUSED && !bs_deferred_within(sums, step->unit, write->range->span)) {
		step->route = ROUTE_IN_PLACE;
	} else {
		extras->cow = full ? bs_cow_begin(write->range, &step->unit) : NULL;
		step->route = extras->cow ? ROUTE_COW : ROUTE_JOURNAL;
	}
	if (!extras->cow && unlikely(write->range->span < write->count))
		keep_to_span(step);
	if (step->route != ROUTE_JOURNAL || write->count <= bs_defer_limit(sums))
		return 0;
	extras->must_be_short = true;
	return BS_RESTART;
}

/* Credit comes first, since it may take a commit. It is not held at a closed barrier. */
static __always_inline int step_place(struct step *step, bool checksummed)
{
	struct bs_write *write = &step->write;
	struct bs_io *io = step->io;
	int err = checksummed ? bs_write_reserve(write) : 0;

	if (unlikely(err))
		return err;
	err = bs_io_enter_write(io, false);
	if (unlikely(err == -EAGAIN) && write->may_wait) {
		bs_write_end(write);
		err = bs_io_enter_write(io, true);
	}
	if (unlikely(err))
		return err;
	write->layer = io->blob->layer;
	return checksummed ? place_checksummed(step) : place_plain(step);
}

/* Fills @buf with the step's next block as it is to be, and hashes it. */
static __always_inline int checksummed_transform(struct step *step, u32 index, void *buf, u64 *sum)
{
	u32 skip = step->offset % BSF_UNIT, bytes = min(step->bytes, BSF_UNIT);

	if (unlikely(bytes < BSF_UNIT)) {
		int err = edge_read(step, index, buf);

		if (err)
			return err;
	}
	if (likely(step->cursor))
		bs_cursor_copy(step->cursor, buf + skip, bytes, false);
	else
		memset(buf + skip, 0, bytes);
	*sum = bsf_block_sum(&step->write.pipeline->dev->sb, step->write.block + index, buf);
	return 0;
}

/* Waits for the first buffer alone, so writers cannot starve each other of memory. */
u32 bs_bounce_get(struct bs_journal *journal, void **buffers, u32 wanted)
{
	u32 count = 0;

	for (unsigned int attempt = 0; !count; attempt++)
		while (count < (attempt ? 1 : wanted) &&
		       (buffers[count] = kmalloc(BSF_UNIT, bs_loan_gfp(journal, attempt, true))))
			count++;
	return count;
}

static noinline int submit_bounced(struct step *step)
{
	blk_opf_t swap = step->io->opf & REQ_SWAP;
	struct bs_write *write = &step->write;
	void *buffers[BS_BOUNCE_BLOCKS];
	struct bs_batch batch;
	u32 nr_buffers, at = 0;
	int err = bs_write_aim(write, step->unit);

	if (err)
		return err;
	nr_buffers = bs_bounce_get(write->pipeline->maps->journal, buffers,
				   min(write->count, BS_BOUNCE_BLOCKS));
	while (at < write->count && !err) {
		int device_err;

		bs_write_start(write, &batch, swap);
		for (u32 i = 0; i < nr_buffers && at < write->count && !err; i++, at++) {
			u64 sum;

			err = checksummed_transform(step, at, buffers[i], &sum);
			if (!err)
				bs_write_add(write, &batch, step->unit + at, 1, buffers[i], &sum);
		}
		device_err = bs_io_device_error(step->io, bs_batch_wait(&batch));
		err = err ?: device_err;
	}
	while (nr_buffers--)
		kfree(buffers[nr_buffers]);
	return err;
}

/* In a worker, this can fail only before it has deferred anything. */
static int submit_deferred(struct step *step)
{
	struct bs_write *write = &step->write;
	struct bs_pipeline *pipeline = write->pipeline;
	int err = bs_update_aim(write->update, step->unit, write->count, write->may_wait);

	if (err)
		return err;
	for (u32 i = 0; i < write->count; i++) {
		struct bs_deferred *block = bs_deferred_alloc(pipeline->sums, write->may_wait);

		if (!block)
			return -EAGAIN;
		block->unit = step->unit + i;
		err = checksummed_transform(step, i, block->data, &block->sum);
		if (!err)
			err = bs_update_defer(write->update, block, write->may_wait);
		if (err) {
			bs_deferred_free(block);
			return err;
		}
		bs_count(pipeline->dev, BS_DEFERRED_BYTES, BSF_UNIT);
		step->extras->deferred += BSF_UNIT;
	}
	return 0;
}

static sector_t step_sector(const struct step *step)
{
	return bs_unit_sector(step->unit, step->offset % BSF_UNIT);
}

/* Where a locked step's data goes from @done bytes on. Returns how much goes there. */
static u32 step_piece(const struct step *step, u32 done, sector_t *sector)
{
	u64 offset = step->offset + done;
	u32 skip = offset % BSF_UNIT, left = step->bytes - done;
	struct bs_run run = { .unit = step->unit, .count = step->span };

	if (done || !step->span)
		bs_layer_lookup_known(step->write.layer, offset >> BSF_UNIT_SHIFT,
				      DIV_ROUND_UP(skip + left, BSF_UNIT), &run);
	*sector = bs_unit_sector(run.unit, skip);
	return min_t(u32, left, run.count * BSF_UNIT - skip);
}

static noinline int submit_zeros(struct step *step)
{
	struct bs_batch batch;
	sector_t sector;

	bs_write_start(&step->write, &batch, 0);
	for (u32 done = 0, bytes; done < step->bytes; done += bytes) {
		bytes = step_piece(step, done, &sector);
		bs_batch_add_zeros(&batch, sector, bytes);
	}
	return bs_io_device_error(step->io, bs_batch_wait(&batch));
}

static noinline void submit_pieces(struct step *step, blk_opf_t flags)
{
	sector_t sector;

	for (u32 done = 0, bytes; done < step->bytes; done += bytes) {
		bytes = step_piece(step, done, &sector);
		bs_io_send(step->io, step->cursor, sector, bytes, flags);
	}
}

static int read_edge_of(struct bs_write *write, u32 index, void *buf)
{
	return edge_read(container_of(write, struct step, write), index, buf);
}

/* Its blocks are locked, so with FUA it joins a commit. */
static noinline int submit_unaligned(struct step *step)
{
	struct bs_subblock_write sw = { &step->write, step->offset, step->bytes, read_edge_of };

	return bs_subblock_write(step->io, step->cursor, &sw);
}

/* Returns as step_submit() does, or 0 if the step is to be submitted in the usual way. */
static noinline int submit_hashed(struct step *step)
{
	struct bs_write *write = &step->write;
	u64 unconfirmed = bs_hashed_guard(write, step->unit, step->span);

	if (unconfirmed && !write->may_wait) {
		bs_range_keep(write->range);
		return -EAGAIN;
	}
	if (unconfirmed) {
		step->extras->unconfirmed = unconfirmed;
		return BS_RESTART;
	}
	if (step->route != ROUTE_IN_PLACE || !step->cursor || step->span != write->count ||
	    (step->offset | step->bytes) % BSF_UNIT || step->io->unaligned)
		return 0;
	return bs_hashed_send(step->io, step->cursor) ? -EINPROGRESS : 0;
}

/* Transforms and submits. -EINPROGRESS if the request's own bios are on their way. */
static __always_inline int step_submit(struct step *step, bool checksummed)
{
	struct bs_io *io = step->io;
	blk_opf_t fua = io->to_commit ? 0 : io->opf & REQ_FUA;

	if (checksummed)
		return step->route == ROUTE_JOURNAL ? submit_deferred(step) : submit_bounced(step);
	if (unlikely(READ_ONCE(step->write.pipeline->dev->hashing))) {
		int err = submit_hashed(step);

		if (err)
			return err;
	}
	if (unlikely(io->unaligned || bs_subblock_merges(io, step->offset, step->bytes)))
		return submit_unaligned(step);
	if (step->route == ROUTE_IN_PLACE && unlikely((step->offset | step->bytes) % BSF_UNIT)) {
		int err = visit_edges(step, edge_pad);

		if (err)
			return err;
	}
	if (unlikely(!step->cursor))
		return submit_zeros(step);
	if (likely(step->span == step->write.count))
		bs_io_send(io, step->cursor, step_sector(step), step->bytes, fua);
	else
		submit_pieces(step, fua);
	return -EINPROGRESS;
}

/* Ends a step that got any way at all, and leaves the request holding nothing. */
static void step_publish(struct step *step, int err)
{
	struct bs_range *range = step->write.range;
	struct step_extras *extras = step->extras;

	bs_write_end(&step->write);
	if (extras && extras->cow) {
		if (err)
			bs_cow_abort(range, extras->cow);
		else
			bs_cow_commit(range, extras->cow);
		extras->cow = NULL;
	}
	if (bs_range_is_locked(range)) {
		if (err == BS_RESTART)
			bs_range_keep(range);
		if (step->was_written)
			bs_range_unlock_clean(range);
		else if (err)
			bs_range_unlock(range);
		else
			bs_range_publish(range, BSF_WRITTEN);
	}
	bs_io_leave(step->io);
}

/* Takes as much of step->bytes as it can through the four stages, and lowers that to it. */
static __always_inline int step_run(struct step *step, bool checksummed)
{
	struct bs_write *write = &step->write;
	int err = checksummed ? checksummed_shorten(step) : 0;

	if (unlikely(err))
		return err;
	write->block = step->offset >> BSF_UNIT_SHIFT;
	write->count = DIV_ROUND_UP(step->offset % BSF_UNIT + step->bytes, BSF_UNIT);
	if (write->may_wait) {
		err = visit_edges(step, edge_fetch);
		if (err)
			return err;
	}

	err = step_place(step, checksummed);
	if (likely(!err)) {
		if (!step->was_written)
			bs_count_first_write(step->io, step->offset, step->bytes);
		err = step_submit(step, checksummed);
		if (likely(err == -EINPROGRESS))
			return 0;
	}
	step_publish(step, err);
	return err;
}

static __always_inline void step_init(struct step *step, struct bs_io *io,
				      struct bs_cursor *cursor, u64 offset, bool may_wait)
{
	*step = (struct step){
		.write = { .pipeline = io->blob->pipeline, .range = &io->range },
		.io = io,
		.cursor = cursor,
		.offset = offset,
	};
	step->write.may_wait = may_wait;
}

noinline int bs_write_steps(struct bs_io *io, struct bs_cursor *cursor, u64 offset, u32 bytes,
			    bool may_wait)
{
	bool checksummed = io->blob->checksummed, last = false;
	bool merges = !checksummed && bs_subblock_merges(io, offset, bytes);
	struct step_extras extras = {};
	struct step step;
	int err = 0;

	step_init(&step, io, cursor, offset, may_wait);
	step.extras = &extras;
	step.write.update = checksummed ? &extras.update : NULL;
	step.write.may_defer = true;
	if (unlikely(merges))
		bs_subblock_begin(&io->blob->subblock);
	while (step.offset < offset + bytes) {
		step.bytes = offset + bytes - step.offset;
		err = step_run(&step, checksummed);
		if (!err) {
			step.offset += step.bytes;
			extras.edges[0].serial = 0;
		} else if (extras.unconfirmed) {
			bs_hashes_await(step.write.pipeline->maps->journal, extras.unconfirmed);
			extras.unconfirmed = 0;
		} else if (err != BS_RESTART && !bs_io_await_space(io, err, &last)) {
			break;
		}
	}
	if (unlikely(merges))
		bs_subblock_end(&io->blob->subblock);
	if (unlikely(extras.edges[0].data || extras.edges[1].data)) {
		kfree(extras.edges[0].data);
		kfree(extras.edges[1].data);
	}
	return err ?: bs_io_pay_toll(io, extras.deferred, may_wait);
}

void bs_io_write(struct bs_io *io, bool may_wait)
{
	struct bs_cursor cursor;
	int err;

	if (WARN_ON_ONCE(!io->bytes)) {
		bs_io_set_error(io, -EIO);
		return;
	}
	bs_cursor_start(&cursor, io);
	if (likely(!may_wait && !io->blob->checksummed)) {
		struct step step;

		/* One step, and whatever would start it again needs a worker. */
		step_init(&step, io, &cursor, io->offset, false);
		step.bytes = io->bytes;
		err = step_run(&step, false);
	} else {
		err = bs_write_steps(io, &cursor, io->offset, io->bytes, may_wait);
	}
	if (unlikely(err))
		bs_io_set_error(io, err);
}

void bs_io_write_placed(struct bs_io *io, u64 unit)
{
	bool locked = bs_range_is_locked(&io->range);
	struct bs_cursor cursor;
	struct step step;
	int err;

	bs_cursor_start(&cursor, io);
	step_init(&step, io, &cursor, io->offset, false);
	step.write.layer = io->blob->layer;
	step.write.block = io->offset >> BSF_UNIT_SHIFT;
	step.write.count = io->bytes >> BSF_UNIT_SHIFT;
	step.bytes = io->bytes;
	step.route = locked ? ROUTE_IN_PLACE : ROUTE_OVERWRITE;
	step.unit = unit;
	step.span = locked ? io->range.span : step.write.count;
	err = step_submit(&step, false);
	if (unlikely(err != -EINPROGRESS)) {
		step_publish(&step, err);
		bs_io_set_error(io, err);
	}
}
