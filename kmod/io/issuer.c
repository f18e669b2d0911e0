// SPDX-License-Identifier: GPL-2.0
/*
 * Charging a request's issuer. Clones of its bios carry its cgroup and priority by
 * themselves. This is for the rest: what a worker reads and writes on its behalf,
 * and what the journal will write for it later.
 */
#include <linux/blk-cgroup.h>
#include <linux/ioprio.h>
#include <linux/kthread.h>
#include <linux/sched/mm.h>

#include "io/io.h"
#include "io/sums.h"

#define LANE_WIDTH	32U
/* Half of what a workqueue runs at once. */
#define ALL_LANES_WIDTH	256U
#define TOLL_PAGES	(SZ_256K / PAGE_SIZE)
/* The block layer lets these past a cgroup's limits, since others wait for them. */
#define URGENT_FLAGS	(REQ_META | REQ_SWAP)

/* NULL for the root cgroup, which has no limits and keeps no count. */
static struct cgroup_subsys_state *cgroup_of(struct request *rq)
{
	struct cgroup_subsys_state *css = rq->bio ? bio_blkcg_css(rq->bio) : NULL;

	return css == blkcg_root_css ? NULL : css;
}

static int priority_of(struct request *rq)
{
	return rq->bio ? rq->bio->bi_ioprio : IOPRIO_DEFAULT;
}

/* A worker that is throttled holds up to three units of credit, and must leave most to others. */
static struct bs_lane_limits lane_limits(struct bs_journal *journal)
{
	u32 credit = READ_ONCE(journal->headroom);

	return (struct bs_lane_limits){
		.each = min_not_zero(credit / 8, LANE_WIDTH),
		.all = min_not_zero(credit / 4, ALL_LANES_WIDTH),
	};
}

/* Takes on the issuer's cgroup and priority, which also reach what a filesystem reads for us. */
static void work_for_issuer(struct work_struct *work)
{
	struct bs_io *io = container_of(work, struct bs_io, errand.work);
	struct request *rq = bs_io_request(io);
	struct cgroup_subsys_state *css = cgroup_of(rq);
	struct bs_lanes *lanes = &io->blob->pool->lanes;
	struct bs_lane *lane = io->errand.lane;
	int priority = priority_of(rq);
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
	bs_lane_leave(lanes, lane);
}

void bs_io_queue(struct bs_io *io, bool outside, void (*run)(struct bs_io *io))
{
	struct request *rq = bs_io_request(io);
	struct bs_pool *pool = io->blob->pool;
	struct bs_lane_key key = {
		/* Reclaim waits for swap, and all that is written for it passes the limits. */
		.owner = rq->cmd_flags & REQ_SWAP ? NULL : cgroup_of(rq),
		/* One blob's parent may stall, or be waiting for another blob. */
		.group = outside ? io->blob : NULL,
		/* A scheduler starves these as a limit would. */
		.idle = IOPRIO_PRIO_CLASS(priority_of(rq)) == IOPRIO_CLASS_IDLE,
	};

	io->in_worker = run;
	INIT_WORK(&io->errand.work, work_for_issuer);
	bs_errand_queue(&pool->lanes, &io->errand, outside ? pool->outside_wq : pool->io_wq, key,
			lane_limits(&pool->journal));
}

/* Its data does not matter, so neither does an error. */
static void toll_end(struct bio *bio)
{
	struct bs_io *io = bio->bi_private;

	bs_gate_leave(container_of(bio, struct bs_data_bio, bio)->pass);
	bio_put(bio);
	bs_io_put(io);
}

/*
 * While the task has a list of bios, the block layer checks, throttles and counts
 * a bio, and then puts it on that list. So one that is within the limits goes no
 * further. One that is held back is written when its time comes.
 */
static void submit_toll(struct bio *bio)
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
static u32 send_toll(struct bs_io *io, u32 bytes, bool may_wait)
{
	struct bs_pool *pool = io->blob->pool;
	struct request *rq = bs_io_request(io);
	blk_opf_t opf = REQ_OP_WRITE | REQ_SYNC | REQ_IDLE | (rq->cmd_flags & URGENT_FLAGS);
	u32 wanted = min_t(u32, bytes, TOLL_PAGES * PAGE_SIZE);
	struct bs_pass *pass;
	struct bio *bio;
	sector_t sector;

	bio = bio_alloc_bioset(pool->dev.bdev, DIV_ROUND_UP(wanted, PAGE_SIZE), opf,
			       may_wait ? GFP_NOIO : BS_GFP_TRY, &pool->dev.data_bios);
	if (!bio)
		return 0;
	/* The table may move, and its old place must not be reused before this has landed. */
	pass = bs_device_enter(&pool->dev);
	container_of(bio, struct bs_data_bio, bio)->pass = pass;
	bytes = min(wanted, bs_sums_sink(&pool->sums, &sector));
	if (!bytes) {
		bs_gate_leave(pass);
		bio_put(bio);
		return wanted;
	}
	for (u32 at = 0; at < bytes; at += PAGE_SIZE)
		__bio_add_page(bio, ZERO_PAGE(0), min_t(u32, bytes - at, PAGE_SIZE), 0);
	bio_clone_blkg_association(bio, rq->bio);
	bio->bi_ioprio = priority_of(rq);
	bio->bi_iter.bi_sector = sector;
	bio->bi_private = io;
	bio->bi_end_io = toll_end;
	atomic_inc(&io->pending);
	submit_toll(bio);
	return bytes;
}

/*
 * Deferred blocks reach the device in the journal, which is everybody's and must
 * not be throttled. So their issuer pays a toll: a write of as many zeros to a
 * place that nothing reads. The request waits for that, and holds no credit.
 */
int bs_io_pay_toll(struct bs_io *io, u32 bytes, bool may_wait)
{
	if (!bytes || !cgroup_of(bs_io_request(io)))
		return 0;
	while (bytes) {
		u32 paid = send_toll(io, bytes, may_wait);

		if (!paid)
			return -EAGAIN;
		bytes -= paid;
	}
	return 0;
}
