// SPDX-License-Identifier: GPL-2.0
/*
 * Copying inherited blocks into a layer, for a job. The data is read first, and
 * then written under a claim to the blocks that are still inherited: so a guest's
 * write always wins, and never waits for a slow parent. The pool's lock keeps
 * the ancestors as they are. A checksum is copied with its block, so a damaged
 * block stays damaged.
 */
#include "device/trace.h"
#include "jobs/jobs.h"
#include "volume/internal.h"
#include "volume/sums.h"

static_assert(BS_JOB_BLOCKS <= BS_SUMS_READ_BLOCKS);

/* Up to BS_JOB_BLOCKS of one cluster. */
struct piece {
	struct bs_job *job;
	struct bs_layer *layer;
	struct bs_layer *stop;
	unsigned int flags;
	u64 first;
	u32 count;
	void *buffer;
	u64 *sums;		/* NULL without checksums */
	struct bs_update update;	/* only with them */
	DECLARE_BITMAP(data, BS_JOB_BLOCKS);
	DECLARE_BITMAP(zeros, BS_JOB_BLOCKS);
};

/* The state that a run is to get, or BSF_INHERIT if it is to be left alone. */
static enum bsf_state wanted(struct piece *piece, u64 block, u64 max, struct bs_extent *extent)
{
	struct bs_run run;

	extent->count = max;
	if (!bs_layer_inherits(piece->layer, block))
		return BSF_INHERIT;
	bs_layer_lookup(piece->layer, block, max, &run);
	extent->count = run.count;
	if (run.state != BSF_INHERIT)
		return BSF_INHERIT;
	bs_resolve(piece->layer, piece->stop, block, run.count, extent);
	switch (extent->source) {
	case BS_SOURCE_STORE:
		return BSF_WRITTEN;
	case BS_SOURCE_EXTERNAL:
		return piece->flags & BS_PULL_EXTERNAL ? BSF_WRITTEN : BSF_INHERIT;
	case BS_SOURCE_ZEROED:
		return piece->flags & BS_PULL_ZEROS ? BSF_ZERO : BSF_INHERIT;
	default:
		return BSF_INHERIT;
	}
}

static void *block_at(struct piece *piece, u32 index)
{
	return piece->buffer + (size_t)index * BSF_UNIT;
}

static u64 hash_at(struct piece *piece, u32 index)
{
	return bsf_block_sum(&piece->layer->pool->dev.sb, piece->first + index,
			     block_at(piece, index));
}

static int read_parent(struct piece *piece, const struct bs_extent *extent, u32 at)
{
	return bs_job_fetch(piece->job, extent->external, false, piece->first + at, extent->count,
			    block_at(piece, at));
}

static int read_with_sums(struct piece *piece, const struct bs_extent *extent, u32 at)
{
	struct bs_pool *pool = piece->layer->pool;
	int err;

	if (extent->source == BS_SOURCE_STORE)
		return bs_sums_read(&pool->sums, extent->unit, extent->count, block_at(piece, at),
				    piece->sums + at, 0);
	err = read_parent(piece, extent, at);
	for (u32 i = at; !err && i < at + extent->count; i++)
		piece->sums[i] = hash_at(piece, i);
	return err;
}

static int gather(struct piece *piece)
{
	struct bs_pool *pool = piece->layer->pool;
	struct bs_extent extent;
	struct bs_batch batch;
	int err = 0;

	bs_batch_start(&batch, &pool->dev, REQ_OP_READ);
	for (u32 at = 0; at < piece->count && !err; at += extent.count) {
		enum bsf_state state = wanted(piece, piece->first + at, piece->count - at, &extent);

		if (state != BSF_INHERIT)
			bitmap_set(state == BSF_ZERO ? piece->zeros : piece->data, at,
				   extent.count);
		if (state != BSF_WRITTEN)
			continue;
		if (piece->sums)
			err = read_with_sums(piece, &extent, at);
		else if (extent.source == BS_SOURCE_STORE)
			bs_batch_add(&batch, extent.unit, extent.count, block_at(piece, at));
		else
			err = read_parent(piece, &extent, at);
	}
	return bs_batch_wait(&batch) ?: err;
}

static bool holds_only_zeros(struct piece *piece)
{
	unsigned int at, end;

	for_each_set_bitrange(at, end, piece->data, piece->count)
		if (memchr_inv(block_at(piece, at), 0, (size_t)(end - at) * BSF_UNIT))
			return false;
	/* Zeros may be what a lost write left. */
	for_each_set_bit(at, piece->data, piece->sums ? piece->count : 0)
		if (hash_at(piece, at) != piece->sums[at])
			return false;
	return true;
}

static int claim_piece(struct piece *piece, struct bs_claim *claim)
{
	unsigned int flags = BS_CLAIM_KEEP;
	enum bsf_state intent = BSF_PARTIAL;

	if (bitmap_full(piece->data, piece->count))
		intent = BSF_WRITTEN;
	else if (bitmap_full(piece->zeros, piece->count))
		intent = BSF_ZERO;
	if (piece->flags & BS_PULL_NO_ALLOC)
		flags |= BS_CLAIM_MERGING;
	else if (!bitmap_empty(piece->data, piece->count) ||
		 bs_layout(&piece->layer->pool->dev)->zeros_need_cluster)
		flags = BS_CLAIM_CLUSTER;
	return bs_claim_take(claim, piece->layer, piece->first, piece->count, intent, flags);
}

/* An inherited block has never been written in this cluster, so its place is unused. */
static int put_sums(struct piece *piece, u64 unit)
{
	unsigned int at;
	int err = 0;

	if (!bitmap_empty(piece->data, piece->count))
		err = bs_update_aim(&piece->update, unit, piece->count, true);
	for_each_set_bit(at, piece->data, err ? 0 : piece->count)
		bs_update_set(&piece->update, unit + at, piece->sums[at]);
	bs_update_end(&piece->update);
	return err;
}

static int scatter(struct piece *piece, struct bs_claim *claim)
{
	struct bs_device *dev = &piece->layer->pool->dev;
	struct bs_batch batch;
	unsigned int at, end;
	struct bs_run run;
	int err;

	for (at = 0; at < piece->count; at += run.count) {
		bs_layer_lookup(piece->layer, piece->first + at, piece->count - at, &run);
		if (run.state != BSF_INHERIT) {
			bitmap_clear(piece->data, at, run.count);
			bitmap_clear(piece->zeros, at, run.count);
		}
	}
	bs_batch_start(&batch, dev, REQ_OP_WRITE | REQ_SYNC);
	for_each_set_bitrange(at, end, piece->data, piece->count)
		bs_batch_add(&batch, bs_claim_unit(dev, claim) + at, end - at, block_at(piece, at));
	err = bs_batch_wait(&batch);
	if (!err && piece->sums)
		err = put_sums(piece, bs_claim_unit(dev, claim));
	if (err)
		return err;
	for_each_set_bitrange(at, end, piece->data, piece->count)
		bs_claim_mark(claim, at, end - at, BSF_WRITTEN);
	for_each_set_bitrange(at, end, piece->zeros, piece->count)
		bs_claim_mark(claim, at, end - at, BSF_ZERO);
	return 0;
}

static int pull(struct bs_job *job, struct piece *piece)
{
	struct bs_pool *pool = job->pool;
	struct bs_claim claim;
	u64 bytes;
	int err = gather(piece);

	if (err)
		return err;
	bytes = (u64)bitmap_weight(piece->data, piece->count) << BSF_UNIT_SHIFT;
	job->moved += bytes;
	if (!(piece->flags & BS_PULL_ZEROS) && holds_only_zeros(piece))
		return 0;
	if (piece->sums)
		bs_update_begin(&piece->update, &pool->sums, piece->count, 0, true);
	err = claim_piece(piece, &claim);
	if (err)
		return err;
	/* A discard may have taken the cluster that a merge counted on; it will adopt instead. */
	if (claim.cluster || !(piece->flags & BS_PULL_NO_ALLOC))
		err = scatter(piece, &claim);
	bs_claim_release(&claim);
	piece->layer->version = ++pool->last_version;
	bs_count(&pool->dev, BS_COPIED_BYTES, bytes);
	trace_blobstore_copy(&pool->dev, piece->layer->owner->root.id,
			     piece->first << BSF_UNIT_SHIFT, bytes);
	return err;
}

int bs_layer_pull(struct bs_job *job, struct bs_layer *layer, struct bs_layer *stop, u64 *block,
		  u64 end, unsigned int flags)
{
	struct piece piece = { job, layer, stop, flags, *block, .buffer = job->pool->job_buffer };
	struct bs_device *dev = &job->pool->dev;
	struct bs_extent extent;
	u32 offset;
	int err;

	if (wanted(&piece, *block, end - *block, &extent) == BSF_INHERIT) {
		*block += extent.count;
		return 0;
	}
	bs_cluster_of(dev, *block, &offset);
	piece.count = min_t(u64, end - *block, min(dev->cluster_blocks - offset, BS_JOB_BLOCKS));
	if (bs_blob_has_sums(layer->owner))
		piece.sums = bs_job_sums(job->pool);
	err = pull(job, &piece);
	bs_update_end(&piece.update);
	if (!err)
		*block += piece.count;
	return err;
}
