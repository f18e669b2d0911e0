// SPDX-License-Identifier: GPL-2.0
/* Synchronous I/O to kernel memory. Adjacent pieces share a bio, and bios run in parallel. */
#include <linux/sched/mm.h>
#include <linux/vmalloc.h>

#include "store/store.h"

static void batch_put(struct bs_batch *batch)
{
	if (atomic_dec_and_test(&batch->pending))
		complete(&batch->done);
}

static void batch_end_io(struct bio *bio)
{
	struct bs_batch *batch = bio->bi_private;

	if (bio->bi_status)
		WRITE_ONCE(batch->status, bio->bi_status);
	bio_put(bio);
	batch_put(batch);
}

static void batch_submit(struct bs_batch *batch)
{
	if (!batch->bio)
		return;
	atomic_inc(&batch->pending);
	submit_bio(batch->bio);
	batch->bio = NULL;
}

/* Submits before it allocates, as the bio set's reserve demands. */
static void batch_next(struct bs_batch *batch, u64 offset, unsigned short pages)
{
	batch_submit(batch);
	batch->bio = bio_alloc_bioset(batch->bdev, pages, batch->opf, GFP_NOIO,
				      &batch->store->bios);
	batch->bio->bi_iter.bi_sector = offset >> SECTOR_SHIFT;
	batch->bio->bi_private = batch;
	batch->bio->bi_end_io = batch_end_io;
}

void bs_batch_start(struct bs_batch *batch, struct bs_store *store, struct block_device *bdev,
		    blk_opf_t opf)
{
	batch->store = store;
	batch->bdev = bdev;
	batch->opf = opf;
	batch->bio = NULL;
	batch->status = BLK_STS_OK;
	atomic_set(&batch->pending, 1);
	init_completion(&batch->done);
	blk_start_plug(&batch->plug);
}

void bs_batch_add(struct bs_batch *batch, u64 offset, size_t bytes, void *buf)
{
	while (bytes) {
		struct page *page = is_vmalloc_addr(buf) ? vmalloc_to_page(buf) : virt_to_page(buf);
		unsigned int step = min_t(size_t, bytes, PAGE_SIZE - offset_in_page(buf));
		bool follows = batch->bio && bio_end_sector(batch->bio) == offset >> SECTOR_SHIFT;

		if (!follows || !bio_add_page(batch->bio, page, step, offset_in_page(buf))) {
			/* A run that has filled one bio is likely to go on. */
			batch_next(batch, offset,
				   bio_max_segs(bytes / PAGE_SIZE + (follows ? 64 : 2)));
			__bio_add_page(batch->bio, page, step, offset_in_page(buf));
		}
		offset += step;
		buf += step;
		bytes -= step;
	}
}

int bs_batch_wait(struct bs_batch *batch)
{
	batch_submit(batch);
	blk_finish_plug(&batch->plug);
	batch_put(batch);
	/* A slow device is not a hung task of ours. */
	while (!wait_for_completion_io_timeout(&batch->done, 10 * HZ))
		;
	return blk_status_to_errno(batch->status);
}

int bs_store_io(struct bs_store *store, blk_opf_t opf, u64 unit, u32 count, void *buf)
{
	struct bs_batch batch;

	if (opf & REQ_PREFLUSH)
		bs_count(store, BS_DEVICE_FLUSHES, 1);
	bs_batch_start(&batch, store, store->dev.bdev, opf | REQ_SYNC);
	if (count)
		bs_batch_add(&batch, unit << BSF_UNIT_SHIFT, (size_t)count << BSF_UNIT_SHIFT, buf);
	else
		batch_next(&batch, 0, 0);
	return bs_batch_wait(&batch);
}

int bs_store_flush_device(struct bs_store *store)
{
	return bs_store_io(store, REQ_OP_WRITE | REQ_PREFLUSH, 0, 0, NULL);
}

/*
 * Maps grow for good, so no mempool can back them. Reclaim may be waiting for
 * the very write that needs the memory; so after one ordinary try, this takes
 * from the emergency reserve, as swapping does.
 */
gfp_t bs_patient_gfp(unsigned int attempt, bool can_block)
{
	gfp_t gfp = __GFP_NOWARN | (can_block ? GFP_NOIO | __GFP_NORETRY : GFP_NOWAIT);

	if (attempt > 1)
		memalloc_retry_wait(GFP_NOIO);
	return attempt ? gfp | __GFP_HIGH | __GFP_MEMALLOC : gfp;
}
