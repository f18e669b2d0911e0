// SPDX-License-Identifier: GPL-2.0
/* A disk's life, and a request's. A request is freed as it ends, so ASan sees any later use. */
#include "kernel.h"

static LIST_HEAD(disks);

/* No lock keeps the size from changing, so now and then its reader is held up for long. */
loff_t bdev_nr_bytes(struct block_device *bdev)
{
	loff_t bytes = bdev_nr_sectors(bdev) << SECTOR_SHIFT;

	if (sim_one_in(32))
		sim_pause(1 + sim_below(20 * NSEC_PER_MSEC));
	return bytes;
}

int blk_mq_alloc_tag_set(struct blk_mq_tag_set *set)
{
	set->tags = kzalloc(sizeof(*set->tags), GFP_KERNEL);
	return set->tags ? 0 : -ENOMEM;
}

static void release_disk(struct device *dev)
{
	struct gendisk *disk = dev_to_disk(dev);

	if (disk->added && disk->fops->free_disk)
		disk->fops->free_disk(disk);
	xa_destroy(&disk->part_tbl);
	kfree(disk);
}

struct gendisk *blk_mq_alloc_disk(struct blk_mq_tag_set *set, struct queue_limits *limits,
				  void *data)
{
	struct gendisk *disk = kzalloc(sizeof(*disk), GFP_KERNEL);

	if (!disk)
		return ERR_PTR(-ENOMEM);
	disk->queue = &disk->own_queue;
	*disk->queue = (struct request_queue){
		.queuedata = data, .tag_set = set, .limits = *limits,
		.hctx.tags = set ? set->tags : NULL,
	};
	INIT_LIST_HEAD(&disk->queue->requests);
	disk->part0 = &disk->whole;
	disk->whole.bd_disk = disk;
	disk->whole.bd_device = (struct device){ .release = release_disk, .users = 1 };
	xa_init(&disk->part_tbl);
	xa_store(&disk->part_tbl, 0, disk->part0, GFP_KERNEL);
	if (set && set->ops->init_hctx)
		set->ops->init_hctx(&disk->queue->hctx, set->driver_data, 0);
	return disk;
}

static struct gendisk *find_disk(dev_t devt)
{
	struct gendisk *disk;

	list_for_each_entry(disk, &disks, node)
		if (disk_devt(disk) == devt)
			return disk;
	return NULL;
}

int device_add_disk(struct device *parent, struct gendisk *disk,
		    const struct attribute_group **groups)
{
	if (sim_no_memory(GFP_KERNEL, SIM_HERE))
		return -ENOMEM;
	disk->whole.bd_dev = MKDEV(disk->major, disk->first_minor);
	sim_assert(!find_disk(disk_devt(disk)), "%s is added twice", disk->disk_name);
	disk->groups = groups;
	disk->added = true;
	disk->live = true;
	list_add_tail(&disk->node, &disks);
	return 0;
}

void del_gendisk(struct gendisk *disk)
{
	struct request_queue *q = disk->queue;

	might_sleep();
	disk->live = false;
	list_del(&disk->node);
	wait_event(q->wait, list_empty(&q->requests) && !q->dispatching);
}

struct gendisk *sim_disk_open(dev_t devt, blk_mode_t mode)
{
	struct gendisk *disk = find_disk(devt);
	int err;

	if (!disk)
		return ERR_PTR(-ENXIO);
	get_device(&disk->whole.bd_device);
	err = disk->fops->open ? disk->fops->open(disk, mode) : 0;
	if (err) {
		put_disk(disk);
		return ERR_PTR(err);
	}
	atomic_inc(&disk->whole.bd_openers);
	return disk;
}

void sim_disk_close(struct gendisk *disk)
{
	atomic_dec(&disk->whole.bd_openers);
	if (disk->fops->release)
		disk->fops->release(disk);
	put_disk(disk);
}

void sim_disk_show(struct gendisk *disk, const char *name, char *page)
{
	for (const struct attribute_group **group = disk->groups; *group; group++) {
		for (struct attribute **attr = (*group)->attrs; *attr; attr++) {
			struct device_attribute *file = (struct device_attribute *)*attr;

			if (!strcmp(file->attr.name, name)) {
				file->show(&disk->whole.bd_device, file, page);
				return;
			}
		}
	}
	sim_fail("%s has no attribute %s", disk->disk_name, name);
}

void blk_mq_quiesce_queue(struct request_queue *q)
{
	q->quiesced++;
	wait_event(q->wait, !q->dispatching);
}

void blk_mq_unquiesce_queue(struct request_queue *q)
{
	q->quiesced--;
	wake_up_all(&q->wait);
}

void blk_mq_tagset_busy_iter(struct blk_mq_tag_set *set, bool (*visit)(struct request *, void *),
			     void *data)
{
	struct gendisk *disk;
	struct request *rq;

	list_for_each_entry(disk, &disks, node) {
		if (disk->queue->tag_set != set)
			continue;
		list_for_each_entry(rq, &disk->queue->requests, node)
			if (!visit(rq, data))
				return;
	}
}

void sim_request_add(struct request **list, struct gendisk *disk, struct bio *bios)
{
	struct request_queue *q = disk->queue;
	struct request *rq = sim_realloc(NULL, sizeof(*rq) + q->tag_set->cmd_size);

	sim_assert(disk->live, "%s was removed while it was open", disk->disk_name);
	*rq = (struct request){
		.q = q, .mq_hctx = &q->hctx, .cmd_flags = bios->bi_opf, .bio = bios,
		.sector = bios->bi_iter.bi_sector,
	};
	/* The last request to have this tag may have left anything. */
	memset(blk_mq_rq_to_pdu(rq), 0xa5, q->tag_set->cmd_size);
	for (struct bio *bio = bios; bio; bio = bio->bi_next)
		rq->bytes += bio->bi_iter.bi_size;
	/* A flush request has no bio, so its issuer's is kept aside. */
	if (req_op(rq) == REQ_OP_FLUSH)
		swap(rq->bio, rq->flush);
	list_add_tail(&rq->node, &q->requests);
	rq->rq_next = *list;
	*list = rq;
}

struct request *rq_list_pop(struct request **list)
{
	struct request *rq = *list;

	if (rq)
		*list = rq->rq_next;
	return rq;
}

void sim_dispatch(struct request *list)
{
	struct request_queue *q = list->q;
	const struct blk_mq_ops *ops = q->tag_set->ops;
	struct blk_mq_queue_data data = { .last = true };
	struct blk_plug plug;

	sim_wait(&q->wait, !q->quiesced);
	q->dispatching++;
	if (sim_one_in(2)) {
		blk_start_plug(&plug);
		if (ops->queue_rqs)
			ops->queue_rqs(&list);
	}
	while ((data.rq = rq_list_pop(&list))) {
		blk_status_t status = ops->queue_rq(&q->hctx, &data);

		if (status)
			blk_mq_end_request(data.rq, status);
	}
	blk_finish_plug(&plug);
	q->dispatching--;
	sim_wake_all(&q->wait);
}

bool blk_update_request(struct request *rq, blk_status_t status, unsigned int bytes)
{
	while (bytes || (rq->bio && !rq->bio->bi_iter.bi_size)) {
		struct bio *bio = rq->bio;

		sim_assert(bytes >= bio->bi_iter.bi_size, "the shim ends only whole bios");
		bytes -= bio->bi_iter.bi_size;
		rq->bytes -= bio->bi_iter.bi_size;
		rq->sector += bio_sectors(bio);
		rq->bio = bio->bi_next;
		bio->bi_status = status;
		bio_endio(bio);
	}
	return rq->bio;
}

void blk_mq_end_request(struct request *rq, blk_status_t status)
{
	sim_preempt();
	blk_update_request(rq, status, rq->bytes);
	if (rq->flush) {
		rq->flush->bi_status = status;
		bio_endio(rq->flush);
	}
	list_del(&rq->node);
	sim_wake_all(&rq->q->wait);
	sim_free(rq);
	sim_preempt();
}

bool blk_mq_add_to_batch(struct request *rq, struct io_comp_batch *batch, int error,
			 void (*complete)(struct io_comp_batch *batch))
{
	if (!batch || error)
		return false;
	batch->complete = complete;
	rq->rq_next = batch->req_list;
	batch->req_list = rq;
	return true;
}

void blk_mq_end_request_batch(struct io_comp_batch *batch)
{
	struct request *rq;

	while ((rq = rq_list_pop(&batch->req_list)))
		blk_mq_end_request(rq, BLK_STS_OK);
}
