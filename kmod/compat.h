/* SPDX-License-Identifier: GPL-2.0 */
/* All that differs between kernels. The BS_HAVE_ macros come from kmod/probes. */
#ifndef BS_COMPAT_H
#define BS_COMPAT_H

#include <linux/blk-mq.h>
#include <linux/blkdev.h>
#include <linux/file.h>
#include <linux/version.h>

/* An open block device, claimed for @holder. */
struct bs_bdev {
	struct block_device *bdev;
#ifdef BS_HAVE_BDEV_FILE
	struct file *file;
#else
	fmode_t mode;
#endif
};

static inline int bs_bdev_open(struct bs_bdev *dev, dev_t devt, bool write, void *holder)
{
#ifdef BS_HAVE_BDEV_FILE
	blk_mode_t mode = BLK_OPEN_READ | (write ? BLK_OPEN_WRITE : 0);
	struct file *file = bdev_file_open_by_dev(devt, mode, holder, NULL);

	if (IS_ERR(file))
		return PTR_ERR(file);
	dev->file = file;
	dev->bdev = file_bdev(file);
#else
	fmode_t mode = FMODE_READ | FMODE_EXCL | (write ? FMODE_WRITE : 0);
	struct block_device *bdev = blkdev_get_by_dev(devt, mode, holder);

	if (IS_ERR(bdev))
		return PTR_ERR(bdev);
	dev->mode = mode;
	dev->bdev = bdev;
#endif
	return 0;
}

static inline void bs_bdev_close(struct bs_bdev *dev)
{
#ifdef BS_HAVE_BDEV_FILE
	bdev_fput(dev->file);
#else
	blkdev_put(dev->bdev, dev->mode);
#endif
	dev->bdev = NULL;
}

#ifndef BS_HAVE_BDEV_FREEZE
#define bdev_freeze freeze_bdev
#define bdev_thaw thaw_bdev
#endif

/* True if its holder is a filesystem that bdev_freeze() reaches. */
static inline bool bs_bdev_can_freeze(struct block_device *bdev)
{
#ifdef BS_HAVE_BLK_MODE
	return READ_ONCE(bdev->bd_holder_ops);
#else
	return READ_ONCE(bdev->bd_super);
#endif
}

#ifdef BS_HAVE_GENL_INFO_DUMP
#define bs_dump_attrs(cb) (genl_info_dump(cb)->attrs)
#else
#define bs_dump_attrs(cb) (genl_dumpit_info(cb)->attrs)
#endif

/* Of ->open() and ->release(). */
#ifdef BS_HAVE_BLK_MODE
#define BS_OPEN_PARAMETERS	struct gendisk *gendisk, blk_mode_t mode
#define BS_OPENED_DISK		gendisk
#define BS_RELEASE_PARAMETERS	struct gendisk *gendisk
#else
#define BS_OPEN_PARAMETERS	struct block_device *bdev, fmode_t mode
#define BS_OPENED_DISK		(bdev->bd_disk)
#define BS_RELEASE_PARAMETERS	struct gendisk *gendisk, fmode_t mode
#endif

struct bs_disk_limits {
	unsigned int block_size;
	unsigned int physical_block_size;
	unsigned int chunk_sectors;
	unsigned int max_sectors;
	unsigned int max_zero_sectors;
	unsigned int dma_alignment;
	bool stable_writes;
	bool rotational;
};

static inline struct gendisk *bs_alloc_disk(struct blk_mq_tag_set *set, void *data,
					    const struct bs_disk_limits *want)
{
#ifdef BS_HAVE_QUEUE_FEATURES
	struct queue_limits lim = {
		.logical_block_size = want->block_size,
		.physical_block_size = want->physical_block_size,
		.io_min = want->physical_block_size,
		.discard_granularity = want->physical_block_size,
		.chunk_sectors = want->chunk_sectors,
		.max_hw_sectors = want->max_sectors,
		.max_segments = USHRT_MAX,
		.max_segment_size = UINT_MAX,
		.max_hw_discard_sectors = want->max_zero_sectors,
		.max_write_zeroes_sectors = want->max_zero_sectors,
		.dma_alignment = want->dma_alignment,
		.features = BLK_FEAT_WRITE_CACHE | BLK_FEAT_FUA,
	};

	if (want->stable_writes)
		lim.features |= BLK_FEAT_STABLE_WRITES;
	if (want->rotational)
		lim.features |= BLK_FEAT_ROTATIONAL;
	return blk_mq_alloc_disk(set, &lim, data);
#else
	struct gendisk *disk = blk_mq_alloc_disk(set, data);
	struct request_queue *q;

	if (IS_ERR(disk))
		return disk;
	q = disk->queue;
	blk_queue_logical_block_size(q, want->block_size);
	blk_queue_physical_block_size(q, want->physical_block_size);
	blk_queue_io_min(q, want->physical_block_size);
	q->limits.discard_granularity = want->physical_block_size;
	blk_queue_chunk_sectors(q, want->chunk_sectors);
	blk_queue_max_hw_sectors(q, want->max_sectors);
	blk_queue_max_segments(q, USHRT_MAX);
	blk_queue_max_segment_size(q, UINT_MAX);
	blk_queue_max_discard_sectors(q, want->max_zero_sectors);
	blk_queue_max_write_zeroes_sectors(q, want->max_zero_sectors);
	blk_queue_dma_alignment(q, want->dma_alignment);
	blk_queue_write_cache(q, true, true);
	if (want->stable_writes)
		blk_queue_flag_set(QUEUE_FLAG_STABLE_WRITES, q);
	if (!want->rotational)
		blk_queue_flag_set(QUEUE_FLAG_NONROT, q);
	return disk;
#endif
}

/* Where the SRCU is the queue's and not the tag set's, lockdep does not follow waits for it. */
static inline void bs_set_dispatch_class(struct blk_mq_tag_set *set, struct lock_class_key *key)
{
#ifdef BS_HAVE_TAG_SET_SRCU
	lockdep_set_class_and_name(set->srcu, key, "blob dispatch");
#endif
}

/* What ->queue_rqs() is given, and the requests that a plug holds. */
#ifdef BS_HAVE_RQ_LIST
#define bs_rq_list struct rq_list
#define bs_plug_first(plug) ((plug)->mq_list.head)
#define bs_plug_first_cached(plug) ((plug)->cached_rqs.head)
#else
#define bs_rq_list struct request *
#define bs_plug_first(plug) ((plug)->mq_list)
#define bs_plug_first_cached(plug) ((plug)->cached_rq)
#endif

/* Forgets the time that the task's plug has cached: the scheduler would follow it. */
static inline void bs_plug_forget_time(void)
{
#ifdef BS_HAVE_PLUG_TIME
	if (current->plug)
		current->plug->cur_ktime = 0;
	current->flags &= ~PF_BLOCK_TS;
#endif
}

/*
 * No probe can tell what else a kernel ties to current->plug, so setting it
 * aside is the default only up to the last series that has been stressed.
 */
#define BS_PLUG_KNOWN (KERNEL_VERSION(6, 13, 0) > LINUX_VERSION_CODE)

#endif
