// SPDX-License-Identifier: GPL-2.0
/*
 * Where blk-mq hands requests over, and the one place that touches the plug.
 *
 * Submitting on the issuing CPU saves a thread hop. But blk-mq may be draining
 * the task's plug as it calls us, and lower requests that joined that plug would
 * corrupt it. So the plug is set aside, and ours takes its place. So is the list
 * of bios that submit_bio() keeps: on it ours would wait behind the rest of a
 * split bio, which may itself wait for the tag that our request holds.
 */
#include <linux/sched/task_stack.h>

#include "blk/blk.h"
#include "compat.h"
#include "compat/plug.h"

bool bs_inline_submit = BS_PLUG_KNOWN;

bool bs_submits_inline(void)
{
	return BS_PLUG_KNOWN && READ_ONCE(bs_inline_submit);
}

void bs_submit_announce(void)
{
	if (!BS_PLUG_KNOWN)
		pr_warn("blobstore: inline submission is off, and I/O slower: this kernel's struct blk_plug is not one that this release knows\n");
}

static __always_inline bool may_submit_here(const struct request_queue *q)
{
	struct blk_plug *plug = current->plug;

	if (!bs_submits_inline())
		return false;
	/* Stores can be stacked to any depth. */
	if (abs((long)&plug - (long)end_of_stack(current)) < THREAD_SIZE / 2)
		return false;
	/* This may be kblockd, which the lower device needs in order to give us a tag. */
	if (!plug)
		return current->bio_list || !(current->flags & PF_WQ_WORKER);
	/* A plug that is set aside is not flushed when we sleep, and may hold those tags. */
	return bs_plug_is_for(plug, q);
}

void bs_io_complete(struct bs_io *io)
{
	blk_mq_end_request(blk_mq_rq_from_pdu(io), io->status);
}

void bs_io_complete_bio(struct bs_io *io, blk_status_t status)
{
	struct request *rq = blk_mq_rq_from_pdu(io);

	blk_update_request(rq, status, rq->bio->bi_iter.bi_size);
}

/* If the request is over at once, it may be left in @done for the caller; that may be NULL. */
static __always_inline void start_request(struct request *rq, bool here, struct io_comp_batch *done)
{
	/* Under a scheduler, a task that must not sleep may be given anybody's requests. */
	bool nowait = rq->cmd_flags & REQ_NOWAIT || rq->q->elevator;
	struct bs_io *io = blk_mq_rq_to_pdu(rq);

	io->blob = rq->q->queuedata;
	io->bios = rq->bio;
	io->offset = (u64)blk_rq_pos(rq) << SECTOR_SHIFT;
	io->bytes = blk_rq_bytes(rq);
	io->opf = rq->cmd_flags;
	blk_mq_start_request(rq);
	if (!bs_io_start(io, here, nowait))
		return;
	if (io->status || !done || !blk_mq_add_to_batch(rq, done, 0, blk_mq_end_request_batch))
		blk_mq_end_request(rq, io->status);
}

/* Starts @rq and then the rest of @list, which may be NULL. */
static __always_inline void start_requests(struct request *rq, bs_rq_list *list)
{
	struct blk_plug *outer = current->plug, plug;
	struct bio_list *bios = current->bio_list;
	bool here = may_submit_here(rq->q);
	DEFINE_IO_COMP_BATCH(done);

	if (here) {
		current->bio_list = NULL;
		bs_plug_enter(&plug);
	}
	do {
		if (list)
			bs_list_request(rq);
		start_request(rq, here, list ? &done : NULL);
	} while (list && (rq = rq_list_pop(list)));
	if (done.complete)
		done.complete(&done);
	if (here) {
		bs_plug_leave(&plug, outer);
		current->bio_list = bios;
	}
}

static blk_status_t bs_queue_rq(struct blk_mq_hw_ctx *hctx, const struct blk_mq_queue_data *data)
{
	start_requests(data->rq, NULL);
	return BLK_STS_OK;
}

static void bs_queue_rqs(bs_rq_list *list)
{
	struct request *rq = rq_list_pop(list);

	if (!rq)
		return;
	/* A batch of one would cost more than it saves. */
	if (bs_rq_list_is_empty(list)) {
		bs_list_request(rq);
		start_requests(rq, NULL);
	} else {
		start_requests(rq, list);
	}
}

/*
 * A FUA write may end under the lower device's flush lock, and then takes ours.
 * That device may be a blob of another store, so each store has a class of its own.
 */
static int bs_init_hctx(struct blk_mq_hw_ctx *hctx, void *flush_key, unsigned int index)
{
	blk_mq_hctx_set_fq_lock_class(hctx, flush_key);
	return 0;
}

/* With no timeout handler the timer re-arms: only the lower device can give up on our bios. */
const struct blk_mq_ops bs_mq_ops = {
	.queue_rq = bs_queue_rq,
	.queue_rqs = bs_queue_rqs,
	.init_hctx = bs_init_hctx,
};
