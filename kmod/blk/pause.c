// SPDX-License-Identifier: GPL-2.0
/*
 * Pausing disks while the host sleeps. Tasks are frozen by then, but writeback and
 * the kernel's storage targets are not. Their requests wait in blk-mq's queues.
 */
#include "blk/users.h"
#include "store/store.h"

/* Not the command lock: a command may hold that while it waits for a paused disk. */
static DEFINE_MUTEX(pause_lock);
static LIST_HEAD(disks);

static void unpause_disk(struct bs_pause *pause)
{
	lockdep_assert_held(&pause_lock);
	if (pause->paused)
		blk_mq_unquiesce_queue(pause->gendisk->queue);
	pause->paused = false;
}

/* Waits for those who are submitting. One may be stuck beneath us, so nobody waits for this. */
static void await_submitters(struct work_struct *work)
{
	struct request_queue *q = container_of(work, struct bs_pause, grace)->gendisk->queue;

	blk_mq_quiesce_queue(q);
	blk_mq_unquiesce_queue(q);
}

void bs_pause_register(struct bs_pause *pause, struct gendisk *gendisk, struct bs_catalog *catalog)
{
	pause->gendisk = gendisk;
	pause->catalog = catalog;
	INIT_WORK(&pause->grace, await_submitters);
	mutex_lock(&pause_lock);
	list_add_tail(&pause->node, &disks);
	mutex_unlock(&pause_lock);
}

void bs_pause_unregister(struct bs_pause *pause)
{
	mutex_lock(&pause_lock);
	list_del(&pause->node);
	mutex_unlock(&pause_lock);
	cancel_work_sync(&pause->grace);
}

/* Nothing else tells us that a filesystem on this disk holds the swap file. */
void bs_pause_opened(struct bs_pause *pause)
{
	if (!bs_power_saves_image())
		return;
	mutex_lock(&pause_lock);
	pause->takes_image = true;
	unpause_disk(pause);
	mutex_unlock(&pause_lock);
}

void bs_disks_pause(struct bs_catalog *catalog)
{
	struct bs_pause *pause;

	mutex_lock(&pause_lock);
	list_for_each_entry(pause, &disks, node) {
		if (pause->catalog != catalog || pause->paused)
			continue;
		pause->paused = true;
		blk_mq_quiesce_queue_nowait(pause->gendisk->queue);
		if (disk_openers(pause->gendisk))
			queue_work(system_unbound_wq, &pause->grace);
	}
	mutex_unlock(&pause_lock);
}

static bool note_request(struct request *rq, void *busy)
{
	*(bool *)busy |= blk_mq_rq_state(rq) == MQ_RQ_IN_FLIGHT;
	return true;
}

static bool disk_has_requests(struct bs_pause *pause)
{
	bool busy = work_busy(&pause->grace);

	if (!busy && disk_openers(pause->gendisk))
		blk_mq_tagset_busy_iter(pause->gendisk->queue->tag_set, note_request, &busy);
	return busy;
}

bool bs_disks_drained(struct bs_catalog *catalog)
{
	struct bs_pause *pause;
	bool busy = false;

	mutex_lock(&pause_lock);
	list_for_each_entry(pause, &disks, node)
		busy = busy || (pause->catalog == catalog && disk_has_requests(pause));
	mutex_unlock(&pause_lock);
	return !busy;
}

/* Swap may lie on the disk itself, or on whatever is stacked on it. */
static bool may_carry_image(struct bs_pause *pause)
{
	struct gendisk *gendisk = pause->gendisk;

	if (!BS_SEES_PARTITION_OPENS && !(gendisk->flags & GENHD_FL_NO_PART))
		return true;
	return pause->takes_image || bs_disk_has_other_holder(gendisk);
}

void bs_disks_unpause(struct bs_catalog *catalog, bool swap_only)
{
	struct bs_pause *pause;

	mutex_lock(&pause_lock);
	list_for_each_entry(pause, &disks, node) {
		if (pause->catalog != catalog)
			continue;
		if (!swap_only)
			pause->takes_image = false;
		if (!swap_only || may_carry_image(pause))
			unpause_disk(pause);
	}
	mutex_unlock(&pause_lock);
}
