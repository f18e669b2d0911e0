// SPDX-License-Identifier: GPL-2.0
/*
 * Verifying reads. Whole blocks go straight to the reader's buffer, and are hashed
 * there. A racing write, or a reader that changes its buffer, can make that fail;
 * so a request that does is read again through a buffer of ours, which decides.
 */
#include <linux/highmem.h>

#include "io/io.h"
#include "volume/sums.h"

/* More than this is not hashed in an interrupt. */
#define INTERRUPT_BYTES	SZ_32K

static struct bs_check *check_of(struct bs_io *io)
{
	return (void *)(io + 1);
}

static u64 first_byte(struct bs_io *io)
{
	return blk_rq_pos(bs_io_request(io)) << SECTOR_SHIFT;
}

static void cursor_skip(struct bs_cursor *cursor, u32 bytes)
{
	while (bytes)
		bytes -= bs_cursor_take(cursor, bytes).bi_size;
}

static u64 hash_block(struct bs_cursor *cursor, u64 seed)
{
	struct xxh64_state state;
	u64 sum = 0;

	for (u32 left = BSF_UNIT; left;) {
		struct bvec_iter part = bs_cursor_take(cursor, left), iter;
		struct bio_vec vec;

		__bio_for_each_segment(vec, cursor->bio, iter, part) {
			void *data = bvec_kmap_local(&vec);

			if (likely(vec.bv_len == BSF_UNIT)) {
				sum = xxh64(data, BSF_UNIT, seed);
			} else {
				if (left == BSF_UNIT)
					xxh64_reset(&state, seed);
				xxh64_update(&state, data, vec.bv_len);
				if (left == vec.bv_len)
					sum = xxh64_digest(&state);
			}
			kunmap_local(data);
			left -= vec.bv_len;
		}
	}
	return sum;
}

/* Each hash is seeded with its block's number, so their total is as good as the list. */
static bool matches(struct bs_io *io)
{
	const struct bsf_super *sb = &io->blob->pool->dev.sb;
	struct bs_check *check = check_of(io);
	u64 at = first_byte(io), first = at >> BSF_UNIT_SHIFT, total = 0;
	struct bs_cursor cursor;
	unsigned int i;

	bs_cursor_start(&cursor, bs_io_request(io));
	for_each_set_bit(i, check->sent, check->blocks) {
		cursor_skip(&cursor, ((first + i) << BSF_UNIT_SHIFT) - at);
		total += hash_block(&cursor, bsf_block_seed(sb, first + i));
		at = (first + i + 1) << BSF_UNIT_SHIFT;
	}
	return total == check->total && !check->doubtful;
}

void bs_check_start(struct bs_io *io)
{
	struct bs_check *check = check_of(io);

	io->to_verify = true;
	check->total = 0;
	check->doubtful = false;
	check->blocks = DIV_ROUND_UP(first_byte(io) % BSF_UNIT + blk_rq_bytes(bs_io_request(io)),
				     BSF_UNIT);
	bitmap_zero(check->sent, check->blocks);
}

static int read_part(struct bs_io *io, struct bs_cursor *cursor, u64 offset, u32 bytes)
{
	struct bs_pool *pool = io->blob->pool;
	void *buf = mempool_alloc(&pool->pads, GFP_NOIO);
	int err = bs_block_read(io->blob, offset >> BSF_UNIT_SHIFT, buf);

	check_of(io)->doubtful |= err == -EBADMSG;
	if (err)
		cursor_skip(cursor, bytes);
	else
		bs_cursor_copy(cursor, buf + offset % BSF_UNIT, bytes, true);
	mempool_free(buf, &pool->pads);
	return err == -EBADMSG ? 0 : err;
}

/* Reads one deferred block or a run of others, and shortens *count to that. */
static int read_blocks(struct bs_io *io, struct bs_cursor *cursor, u64 block, u64 unit, u32 *count,
		       bool may_wait)
{
	u32 index = block - (first_byte(io) >> BSF_UNIT_SHIFT), run;
	struct bs_pool *pool = io->blob->pool;
	struct bs_check *check = check_of(io);
	struct bs_deferred *deferred = NULL;

	for (run = 0; run < *count; run++) {
		u64 sum;
		int err;

		rcu_read_lock();
		deferred = bs_deferred_find(&pool->sums, unit + run);
		if (deferred && !run)
			bs_cursor_copy(cursor, deferred->data, BSF_UNIT, true);
		rcu_read_unlock();
		if (deferred)
			break;
		err = bs_sum_get(&pool->sums, unit + run, may_wait, &sum);
		if (err)
			return err;
		check->total += sum;
		__set_bit(index + run, check->sent);
	}
	bs_io_send(io, cursor, pool->dev.bdev, bs_unit_sector(unit, 0), run * BSF_UNIT, 0);
	*count = run ?: 1;
	return 0;
}

int bs_check_send(struct bs_io *io, struct bs_cursor *cursor, u64 offset, u64 unit, u32 bytes,
		  bool may_wait)
{
	int err = 0;

	if (!may_wait && (offset | bytes) % BSF_UNIT)
		return -EAGAIN;
	while (bytes && !err) {
		u32 step = min_t(u32, bytes, BSF_UNIT - offset % BSF_UNIT), count = 1;

		if (step < BSF_UNIT) {
			err = read_part(io, cursor, offset, step);
		} else {
			count = bytes / BSF_UNIT;
			err = read_blocks(io, cursor, offset >> BSF_UNIT_SHIFT, unit, &count,
					  may_wait);
			step = count * BSF_UNIT;
		}
		unit += count;
		offset += step;
		bytes -= step;
	}
	return err;
}

/* Reads the request's first bio again, and tells of every damaged block in it. */
static blk_status_t reread_bio(struct bs_io *io)
{
	struct request *rq = bs_io_request(io);
	u64 offset = first_byte(io), end = offset + rq->bio->bi_iter.bi_size;
	struct bs_deferred *spare = bs_deferred_alloc(&io->blob->pool->sums, true);
	blk_status_t status = BLK_STS_OK;
	struct bs_cursor cursor;

	bs_cursor_start(&cursor, rq);
	while (offset < end) {
		u32 skip = offset % BSF_UNIT, bytes = min_t(u64, end - offset, BSF_UNIT - skip);
		int err = bs_block_recheck(io->blob, offset >> BSF_UNIT_SHIFT, spare->data);

		if (err == -EBADMSG)
			bs_mismatch_report(io->blob, offset >> BSF_UNIT_SHIFT);
		if (err) {
			status = BLK_STS_IOERR;
			memset(spare->data, 0, BSF_UNIT);
		}
		bs_cursor_copy(&cursor, spare->data + skip, bytes, true);
		offset += bytes;
	}
	bs_deferred_free(spare);
	return status;
}

/* The request may be several reads that were merged, and each gets its own answer. */
static void verify(struct bs_io *io)
{
	struct request *rq = bs_io_request(io);

	if (!matches(io)) {
		bs_count(&io->blob->pool->dev, BS_CHECKSUM_REREADS, 1);
		while (rq->bio->bi_next)
			blk_update_request(rq, reread_bio(io), rq->bio->bi_iter.bi_size);
		io->status = reread_bio(io);
	}
	io->claim.slot = NULL;
	bs_io_finish(io);
}

bool bs_check_finish(struct bs_io *io)
{
	io->to_verify = false;
	if (blk_rq_bytes(bs_io_request(io)) <= INTERRUPT_BYTES && likely(matches(io)))
		return true;
	/* What fails from here on is no reason to start again. */
	io->nowait = 0;
	bs_io_queue(io, false, verify);
	return false;
}
