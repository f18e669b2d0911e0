/* SPDX-License-Identifier: GPL-2.0 */
/* Allocating a blk-mq disk, and its requests. Include compat.h instead. */
#ifndef BS_COMPAT_QUEUE_H
#define BS_COMPAT_QUEUE_H

#include <linux/blk-mq.h>
#include <linux/blkdev.h>

/* In bytes, unless the name says sectors. */
struct bs_disk_limits {
	unsigned int block_size;
	unsigned int physical_block_size;
	unsigned int io_min;
	unsigned int io_opt;
	unsigned int alignment_offset;
	unsigned int discard_granularity;
	unsigned int max_sectors;
	unsigned int max_zero_sectors;
	unsigned int dma_alignment;
	bool misaligned;
	bool stable_writes;
	bool rotational;
};

#ifdef BS_HAVE_QUEUE_FEATURES		/* from 6.11 */
static inline void bs_features_before(struct queue_limits *lim, const struct bs_disk_limits *want)
{
	lim->features = BLK_FEAT_WRITE_CACHE | BLK_FEAT_FUA;
	if (want->stable_writes)
		lim->features |= BLK_FEAT_STABLE_WRITES;
	if (want->rotational)
		lim->features |= BLK_FEAT_ROTATIONAL;
	if (want->misaligned)
		lim->flags |= BLK_FLAG_MISALIGNED;
}

static inline void bs_features_after(struct request_queue *q, const struct bs_disk_limits *want)
{
}
#else
static inline void bs_features_before(struct queue_limits *lim, const struct bs_disk_limits *want)
{
}

static inline void bs_features_after(struct request_queue *q, const struct bs_disk_limits *want)
{
	blk_queue_write_cache(q, true, true);
	if (want->stable_writes)
		blk_queue_flag_set(QUEUE_FLAG_STABLE_WRITES, q);
	if (!want->rotational)
		blk_queue_flag_set(QUEUE_FLAG_NONROT, q);
	q->limits.misaligned = want->misaligned;
}
#endif

#ifdef BS_HAVE_ALLOC_DISK_LIMITS	/* from 6.9 */
static inline struct gendisk *bs_alloc_limited_disk(struct blk_mq_tag_set *set,
						    struct queue_limits *lim, void *data)
{
	return blk_mq_alloc_disk(set, lim, data);
}
#else
static inline struct gendisk *bs_alloc_limited_disk(struct blk_mq_tag_set *set,
						    struct queue_limits *lim, void *data)
{
	struct gendisk *disk = blk_mq_alloc_disk(set, data);
	struct request_queue *q;

	if (IS_ERR(disk))
		return disk;
	q = disk->queue;
	blk_queue_logical_block_size(q, lim->logical_block_size);
	blk_queue_physical_block_size(q, lim->physical_block_size);
	blk_queue_io_min(q, lim->io_min);
	blk_queue_io_opt(q, lim->io_opt);
	blk_queue_alignment_offset(q, lim->alignment_offset);
	q->limits.discard_granularity = lim->discard_granularity;
	blk_queue_max_hw_sectors(q, lim->max_hw_sectors);
	blk_queue_max_segments(q, lim->max_segments);
	blk_queue_max_segment_size(q, lim->max_segment_size);
	blk_queue_max_discard_sectors(q, lim->max_hw_discard_sectors);
	blk_queue_max_write_zeroes_sectors(q, lim->max_write_zeroes_sectors);
	blk_queue_dma_alignment(q, lim->dma_alignment);
	return disk;
}
#endif

static inline struct gendisk *bs_alloc_disk(struct blk_mq_tag_set *set, void *data,
					    const struct bs_disk_limits *want)
{
	struct queue_limits lim = {
		.logical_block_size = want->block_size,
		.physical_block_size = want->physical_block_size,
		.io_min = want->io_min,
		.io_opt = want->io_opt,
		.alignment_offset = want->alignment_offset,
		.discard_granularity = want->discard_granularity,
		.max_hw_sectors = want->max_sectors,
		.max_segments = USHRT_MAX,
		.max_segment_size = UINT_MAX,
		.max_hw_discard_sectors = want->max_zero_sectors,
		.max_write_zeroes_sectors = want->max_zero_sectors,
		.dma_alignment = want->dma_alignment,
	};
	struct gendisk *disk;

	bs_features_before(&lim, want);
	disk = bs_alloc_limited_disk(set, &lim, data);
	if (!IS_ERR(disk))
		bs_features_after(disk->queue, want);
	return disk;
}

/*
 * The device beneath throttles writeback itself. Doing so here too would have every request
 * write to lines that all CPUs share. Only newer kernels let a driver decline.
 */
#ifdef BS_HAVE_DISABLE_WBT
static inline void bs_decline_throttling(struct request_queue *q)
{
	blk_queue_flag_set(QUEUE_FLAG_DISABLE_WBT_DEF, q);
}
#else
BS_ABSENT(QUEUE_FLAG_DISABLE_WBT_DEF);

static inline void bs_decline_throttling(struct request_queue *q)
{
}
#endif

/* Where the SRCU is the queue's and not the tag set's, lockdep does not follow waits for it. */
static inline void bs_set_dispatch_class(struct blk_mq_tag_set *set, struct lock_class_key *key)
{
#ifdef BS_HAVE_TAG_SET_SRCU
	lockdep_set_class_and_name(set->srcu, key, "blob dispatch");
#else
	BUILD_BUG_ON(!offsetof(struct request_queue, srcu));
#endif
}

/* What ->queue_rqs() is given. */
#ifdef BS_HAVE_RQ_LIST
#define bs_rq_list struct rq_list
#define bs_rq_list_is_empty(list) rq_list_empty(list)
#else
#define bs_rq_list struct request *
#define bs_rq_list_is_empty(list) (!*(list))
#endif

/*
 * Enters a request of ->queue_rqs() in the table that inflight, the timeout and
 * debugfs walk. Before 6.7 that is left to the driver. No header shows the
 * change, and doing it twice is harmless.
 */
static inline void bs_list_request(struct request *rq)
{
	rq->mq_hctx->tags->rqs[rq->tag] = rq;
}

#endif
