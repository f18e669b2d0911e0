// SPDX-License-Identifier: GPL-2.0
/*
 * Working in the name of a request's issuer. Clones of its bios carry its cgroup and
 * priority by themselves. This is for the rest: what a worker reads and writes on its
 * behalf, and what the journal will write for it later.
 *
 * A worker may be held up for long, by a cgroup's limits, by an idle priority or by an
 * external parent. A lane bounds the workers that each such cause has at a time, so that
 * it cannot take them all. Its other requests wait in line.
 */
#include <linux/blk-cgroup.h>
#include <linux/ioprio.h>
#include <linux/kthread.h>
#include <linux/sched/mm.h>

#include "io/internal.h"

#define LANE_WIDTH	32U
/* Half of what a workqueue runs at once. */
#define ALL_LANES_WIDTH	256U
#define TOLL_PAGES	(SZ_256K / PAGE_SIZE)
/* The block layer lets these past a cgroup's limits, since others wait for them. */
#define URGENT_FLAGS	(REQ_META | REQ_SWAP)

/* NULL for the root cgroup, which has no limits and keeps no count. */
static struct cgroup_subsys_state *cgroup_of(struct bs_io *io)
{
	struct cgroup_subsys_state *css = io->bios ? bio_blkcg_css(io->bios) : NULL;

	return css == blkcg_root_css ? NULL : css;
}

static int priority_of(struct bs_io *io)
{
	return io->bios ? io->bios->bi_ioprio : IOPRIO_DEFAULT;
}

/* The key's lane, or else a free one, or else NULL. */
static struct bs_lane *lane_find(struct bs_pipeline *pipeline, struct bs_lane_key key)
{
	struct bs_lane *free = NULL;

	for (struct bs_lane *lane = pipeline->lanes; lane < pipeline->lanes + BS_LANES; lane++) {
		if (lane->key.cgroup == key.cgroup && lane->key.blob == key.blob &&
		    lane->key.idle == key.idle)
			return lane;
		if (!free && !lane->running)
			free = lane;
	}
	return free;
}

/*
 * A worker that is throttled holds up to three units of credit, and must leave most to
 * others. One that waits for a parent holds none.
 */
static bool lane_is_full(struct bs_pipeline *pipeline, struct bs_lane *lane)
{
	bool throttled = lane->key.cgroup || lane->key.idle;
	u32 credit = throttled ? READ_ONCE(pipeline->maps->journal->headroom) : 0;

	return lane->running >= min_not_zero(credit / 8, LANE_WIDTH) ||
	       pipeline->nr_running >= min_not_zero(credit / 4, ALL_LANES_WIDTH);
}

/* False if the request must wait in line. It gets no lane if all are taken. */
static bool lane_enter(struct bs_pipeline *pipeline, struct bs_io *io, struct workqueue_struct *wq,
		       struct bs_lane_key key)
{
	struct bs_lane *lane = lane_find(pipeline, key);

	lockdep_assert_held(&pipeline->lane_lock);
	io->lane = lane;
	if (!lane)
		return true;
	/* A lane always has one worker, which starts those that wait in it. */
	if (lane->running && lane_is_full(pipeline, lane)) {
		list_add_tail(&io->lane_node, &lane->waiting);
		return false;
	}
	lane->key = key;
	lane->wq = wq;
	lane->running++;
	pipeline->nr_running++;
	return true;
}

static void lane_leave(struct bs_pipeline *pipeline, struct bs_lane *lane)
{
	struct bs_io *next;

	spin_lock_irq(&pipeline->lane_lock);
	next = list_first_entry_or_null(&lane->waiting, struct bs_io, lane_node);
	if (next) {
		list_del(&next->lane_node);
	} else {
		lane->running--;
		pipeline->nr_running--;
	}
	spin_unlock_irq(&pipeline->lane_lock);
	if (next)
		queue_work(lane->wq, &next->work);
}

/* Takes on the issuer's cgroup and priority, which also reach what a filesystem reads for us. */
static void work_for_issuer(struct work_struct *work)
{
	struct bs_io *io = container_of(work, struct bs_io, work);
	struct bs_pipeline *pipeline = io->blob->pipeline;
	struct cgroup_subsys_state *css = cgroup_of(io);
	struct bs_lane *lane = io->lane;
	int priority = priority_of(io);
	bool has_priority = ioprio_valid(priority) && priority != get_current_ioprio();
	unsigned int flags = memalloc_noio_save();

	if (css)
		kthread_associate_blkcg(css);
	if (has_priority)
		set_task_ioprio(current, priority);
	io->in_worker(io);
	if (has_priority)
		set_task_ioprio(current, IOPRIO_DEFAULT);
	if (css)
		kthread_associate_blkcg(NULL);
	memalloc_noio_restore(flags);
	if (lane)
		lane_leave(pipeline, lane);
}

static bool has_external_parent(struct bs_blob_io *blob)
{
	bool outside;

	rcu_read_lock();
	outside = READ_ONCE(READ_ONCE(blob->layer)->outside);
	rcu_read_unlock();
	return outside;
}

void bs_io_queue(struct bs_io *io, void (*run)(struct bs_io *io))
{
	struct bs_pipeline *pipeline = io->blob->pipeline;
	struct bs_lane_key key = {
		/* Reclaim waits for swap, and all that is written for it passes the limits. */
		.cgroup = io->opf & REQ_SWAP ? NULL : cgroup_of(io),
		/* One blob's parent may stall, or be waiting for another blob. */
		.blob = has_external_parent(io->blob) ? io->blob : NULL,
		/* A scheduler starves these as a limit would. */
		.idle = IOPRIO_PRIO_CLASS(priority_of(io)) == IOPRIO_CLASS_IDLE,
	};
	struct workqueue_struct *wq = key.blob ? pipeline->outside_wq : pipeline->wq;
	unsigned long flags;
	bool now = true;

	io->in_worker = run;
	io->lane = NULL;
	INIT_WORK(&io->work, work_for_issuer);
	if (key.cgroup || key.blob || key.idle) {
		spin_lock_irqsave(&pipeline->lane_lock, flags);
		now = lane_enter(pipeline, io, wq, key);
		spin_unlock_irqrestore(&pipeline->lane_lock, flags);
	}
	if (now)
		queue_work(wq, &io->work);
}

/* Its data does not matter, so neither does an error. */
static void toll_end(struct bio *bio)
{
	struct bs_io *io = bio->bi_private;

	bs_inflight_put(container_of(bio, struct bs_data_bio, bio)->inflight);
	bio_put(bio);
	bs_io_put(io);
}

/*
 * While the task has a list of bios, the block layer checks, throttles and counts
 * a bio, and then puts it on that list. So one that is within the limits goes no
 * further. One that is held back is written when its time comes.
 */
static void toll_submit(struct bio *bio)
{
	struct bio_list *outer = current->bio_list;
	struct bio_list passed[2] = {};

	current->bio_list = passed;
	submit_bio_noacct(bio);
	current->bio_list = outer;
	if (bio_list_pop(&passed[0]))
		bio_endio(bio);
}

/* Returns how many of @bytes it stands for, or 0 without memory. */
static u32 toll_send(struct bs_io *io, u32 bytes, bool may_wait)
{
	blk_opf_t opf = REQ_OP_WRITE | REQ_SYNC | REQ_IDLE | (io->opf & URGENT_FLAGS);
	u32 wanted = min_t(u32, bytes, TOLL_PAGES * PAGE_SIZE);
	struct bs_device *dev = bs_io_device(io);
	struct bs_inflight *in_flight;
	struct bio *bio;
	sector_t sector;

	bio = bio_alloc_bioset(dev->bdev, DIV_ROUND_UP(wanted, PAGE_SIZE), opf,
			       may_wait ? GFP_NOIO : BS_GFP_TRY, &dev->data_bios);
	if (!bio)
		return 0;
	/* The table may move, and its old place must not be reused before this has landed. */
	in_flight = bs_device_enter(dev);
	container_of(bio, struct bs_data_bio, bio)->inflight = in_flight;
	bytes = min(wanted, bs_sums_sink(io->blob->pipeline->sums, &sector));
	if (!bytes) {
		bs_inflight_put(in_flight);
		bio_put(bio);
		return wanted;
	}
	for (u32 at = 0; at < bytes; at += PAGE_SIZE)
		__bio_add_page(bio, ZERO_PAGE(0), min_t(u32, bytes - at, PAGE_SIZE), 0);
	bio_clone_blkg_association(bio, io->bios);
	bio->bi_ioprio = priority_of(io);
	bio->bi_iter.bi_sector = sector;
	bio->bi_private = io;
	bio->bi_end_io = toll_end;
	atomic_inc(&io->pending);
	toll_submit(bio);
	return bytes;
}

/*
 * Deferred blocks reach the device in the journal, which is everybody's and must
 * not be throttled. So their issuer pays a toll: a write of as many zeros to a
 * place that nothing reads. The request waits for that, and holds no credit.
 */
int bs_io_pay_toll(struct bs_io *io, u32 bytes, bool may_wait)
{
	if (!bytes || !cgroup_of(io))
		return 0;
	while (bytes) {
		u32 paid = toll_send(io, bytes, may_wait);

		if (!paid)
			return -EAGAIN;
		bytes -= paid;
	}
	return 0;
}
