// SPDX-License-Identifier: GPL-2.0
/* Synchronous I/O to kernel memory. Adjacent pieces share a bio, and bios run in parallel. */
#include <linux/blk-cgroup.h>
#include <linux/ioprio.h>
#include <linux/sched/mm.h>
#include <linux/vmalloc.h>

#include "device/device.h"

struct relay {
	struct work_struct work;
	void (*run)(void *argument);
	void *argument;
};

static void run_relay(struct work_struct *work)
{
	struct relay *relay = container_of(work, struct relay, work);
	unsigned int flags = memalloc_noio_save();

	relay->run(relay->argument);
	memalloc_noio_restore(flags);
}

/* Calls @run in a worker, which has no cgroup and no priority, and waits for it. */
static void call_in_worker(struct bs_device *dev, void (*run)(void *argument), void *argument)
{
	struct relay relay = { .run = run, .argument = argument };

	INIT_WORK_ONSTACK(&relay.work, run_relay);
	queue_work(dev->relay_wq, &relay.work);
	flush_work(&relay.work);
	destroy_work_on_stack(&relay.work);
}

static bool batch_is_shared(const struct bs_batch *batch)
{
	return batch->opf & (REQ_META | REQ_PREFLUSH);
}

static bool task_has_low_priority(void)
{
	int priority = get_current_ioprio();

	if (!ioprio_valid(priority))
		priority = IOPRIO_PRIO_VALUE(task_nice_ioclass(current), task_nice_ioprio(current));
	return priority > IOPRIO_PRIO_VALUE(IOPRIO_CLASS_BE, IOPRIO_BE_NORM);
}

static void submit_relayed(void *bio)
{
	submit_bio(bio);
}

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
	/* The disk may be another host's by now. */
	if (op_is_write(batch->opf) && READ_ONCE(batch->dev->state) == BLOBSTORE_STORE_FAILED)
		bio_io_error(batch->bio);
	/* BFQ goes by the priority of the task that submits, whatever the bio says. */
	else if (batch_is_shared(batch) && task_has_low_priority())
		call_in_worker(batch->dev, submit_relayed, batch->bio);
	else
		submit_bio(batch->bio);
	batch->bio = NULL;
}

/* Submits before it allocates, as the bio set's reserve demands. */
static void batch_new_bio(struct bs_batch *batch, u64 offset, unsigned short pages)
{
	struct bs_device *dev = batch->dev;

	batch_submit(batch);
	batch->bio = bio_alloc_bioset(dev->bdev, pages, batch->opf, GFP_NOIO,
				      batch_is_shared(batch) ? &dev->bios : &dev->data_bios);
	if (batch_is_shared(batch))
		bio_associate_blkg_from_css(batch->bio, blkcg_root_css);
	else
		batch->bio->bi_ioprio = get_current_ioprio();
	batch->bio->bi_iter.bi_sector = offset >> SECTOR_SHIFT;
	batch->bio->bi_private = batch;
	batch->bio->bi_end_io = batch_end_io;
}

void bs_batch_start(struct bs_batch *batch, struct bs_device *dev, blk_opf_t opf)
{
	batch->dev = dev;
	batch->opf = opf;
	batch->bio = NULL;
	batch->status = BLK_STS_OK;
	atomic_set(&batch->pending, 1);
	init_completion(&batch->done);
	blk_start_plug(&batch->plug);
}

void bs_batch_add_bytes(struct bs_batch *batch, u64 offset, size_t bytes, void *buf)
{
	while (bytes) {
		struct page *page = is_vmalloc_addr(buf) ? vmalloc_to_page(buf) : virt_to_page(buf);
		unsigned int step = min_t(size_t, bytes, PAGE_SIZE - offset_in_page(buf));
		bool follows = batch->bio && bio_end_sector(batch->bio) == offset >> SECTOR_SHIFT;

		if (!follows || !bio_add_page(batch->bio, page, step, offset_in_page(buf))) {
			/* A run that has filled one bio is likely to go on. */
			batch_new_bio(batch, offset,
				      bio_max_segs(bytes / PAGE_SIZE + (follows ? 64 : 2)));
			__bio_add_page(batch->bio, page, step, offset_in_page(buf));
		}
		offset += step;
		buf += step;
		bytes -= step;
	}
}

void bs_batch_add(struct bs_batch *batch, u64 unit, u32 count, void *buf)
{
	bs_batch_add_bytes(batch, bs_unit_byte(unit), (size_t)count * BSF_UNIT, buf);
}

void bs_batch_add_zeros(struct bs_batch *batch, sector_t sector, u32 bytes)
{
	for (u32 at = 0; at < bytes; at += BSF_UNIT)
		bs_batch_add_bytes(batch, (sector << SECTOR_SHIFT) + at, min(bytes - at, BSF_UNIT),
				   page_address(ZERO_PAGE(0)));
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

int bs_device_io(struct bs_device *dev, blk_opf_t opf, u64 unit, u32 count, void *buf)
{
	struct bs_batch batch;

	if (opf & REQ_PREFLUSH)
		bs_count(dev, BS_DEVICE_FLUSHES, 1);
	bs_batch_start(&batch, dev, opf | REQ_SYNC);
	if (count)
		bs_batch_add(&batch, unit, count, buf);
	else
		batch_new_bio(&batch, 0, 0);
	return bs_batch_wait(&batch);
}

int bs_device_flush(struct bs_device *dev)
{
	return bs_device_io(dev, REQ_OP_WRITE | REQ_PREFLUSH, 0, 0, NULL);
}

/* After a failed flush nobody knows what the medium holds, so no later one may succeed. */
int bs_device_flush_or_fail(struct bs_device *dev)
{
	int err = bs_device_flush(dev);

	if (err)
		bs_device_fail(dev, err, "flushing the device");
	return err;
}

struct zeroing {
	struct block_device *bdev;
	u64 unit, count;
	int err;
};

static void issue_zeroout(void *argument)
{
	struct zeroing *zeroing = argument;

	zeroing->err = blkdev_issue_zeroout(zeroing->bdev, bs_unit_sector(zeroing->unit, 0),
					    bs_unit_sector(zeroing->count, 0), GFP_NOIO, 0);
}

int bs_device_zero(struct bs_device *dev, u64 unit, u64 count)
{
	struct zeroing zeroing = { dev->bdev, unit, count };

	/* A command's task would lend these bios its cgroup and priority. */
	if (current->flags & PF_WQ_WORKER)
		issue_zeroout(&zeroing);
	else
		call_in_worker(dev, issue_zeroout, &zeroing);
	if (zeroing.err)
		bs_device_fail(dev, zeroing.err, "writing zeros");
	return zeroing.err;
}

int bs_clusters_zero(struct bs_device *dev, const struct bsf_run *run)
{
	return bs_device_zero(dev, bs_cluster_unit(dev, run->start),
			      bs_clusters_length(dev, run->count));
}

void bs_clusters_discard(struct bs_device *dev, const struct bsf_run *run)
{
	sector_t first = bs_unit_sector(bs_cluster_unit(dev, run->start), 0);
	sector_t end = bs_unit_sector(bs_cluster_unit(dev, run->start + run->count), 0);

	if (bdev_max_discard_sectors(dev->bdev))
		blkdev_issue_discard(dev->bdev, first, end - first, GFP_NOIO);
}
