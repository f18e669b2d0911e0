/* SPDX-License-Identifier: GPL-2.0 */
/*
 * Setting a task's plug aside, for blk/submit.c alone.
 *
 * That is safe only if we know all that the kernel ties to the plug. probe.sh
 * compares the members of struct blk_plug, and the task flags that speak of it,
 * with a list. To add to the list, read what the kernel does with the newcomer
 * while current->plug is NULL or ours, and run selftests/tests/33-submission.sh.
 */
#ifndef BS_COMPAT_PLUG_H
#define BS_COMPAT_PLUG_H

#include <linux/blkdev.h>
#include <linux/sched.h>

/* The cached time and its flag go together; one without the other has been renamed. */
#if defined(BS_HAVE_KNOWN_PLUG) && defined(BS_HAVE_PLUG_TIME) == defined(PF_BLOCK_TS)
#define BS_PLUG_KNOWN true

static inline bool bs_is_foreign(const struct request *rq, const struct request_queue *q)
{
	return rq && rq->q != q;
}

/* Whether all that the plug holds is for @q. */
static inline bool bs_plug_is_for(const struct blk_plug *plug, const struct request_queue *q)
{
#ifdef BS_HAVE_RQ_LIST
	const struct request *first = plug->mq_list.head, *cached = plug->cached_rqs.head;
#else
	const struct request *first = plug->mq_list, *cached = plug->cached_rq;
#endif

	return !plug->multiple_queues && !bs_is_foreign(first, q) && !bs_is_foreign(cached, q) &&
	       list_empty(&plug->cb_list);
}

/* Starts @plug in place of the task's own, if it has one, whose cached time it takes over. */
static inline void bs_plug_enter(struct blk_plug *plug)
{
#ifdef PF_BLOCK_TS
	struct blk_plug *outer = current->plug;

	/* While the flag is set, the scheduler follows current->plug at any preemption. */
	preempt_disable();
	current->plug = NULL;
	blk_start_plug(plug);
	if (outer) {
		plug->cur_ktime = outer->cur_ktime;
		outer->cur_ktime = 0;
	}
	preempt_enable();
#else
	current->plug = NULL;
	blk_start_plug(plug);
#endif
}

/* The end of a plug also clears the flag of its time. */
static inline void bs_plug_leave(struct blk_plug *plug, struct blk_plug *outer)
{
	blk_finish_plug(plug);
	current->plug = outer;
}

#else
#warning "unknown struct blk_plug: blobstore will use its slower path; make WERROR= accepts that"
#define BS_PLUG_KNOWN false

static inline bool bs_plug_is_for(const struct blk_plug *plug, const struct request_queue *q)
{
	return false;
}

static inline void bs_plug_enter(struct blk_plug *plug)
{
}

static inline void bs_plug_leave(struct blk_plug *plug, struct blk_plug *outer)
{
}
#endif

#endif
