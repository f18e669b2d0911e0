// SPDX-License-Identifier: GPL-2.0
#include "io/lane.h"

void bs_lanes_init(struct bs_lanes *lanes)
{
	spin_lock_init(&lanes->lock);
	for (unsigned int i = 0; i < BS_LANES; i++)
		INIT_LIST_HEAD(&lanes->lane[i].waiting);
}

/* The key's lane, or else a free one, or else NULL. */
static struct bs_lane *find_lane(struct bs_lanes *lanes, struct bs_lane_key key)
{
	struct bs_lane *free = NULL;

	for (struct bs_lane *lane = lanes->lane; lane < lanes->lane + BS_LANES; lane++) {
		if (lane->key.owner == key.owner && lane->key.group == key.group &&
		    lane->key.idle == key.idle)
			return lane;
		if (!free && !lane->running)
			free = lane;
	}
	return free;
}

/* False if the errand must wait in line. */
static bool enter_lane(struct bs_lanes *lanes, struct bs_errand *errand,
		       struct workqueue_struct *wq, struct bs_lane_key key,
		       struct bs_lane_limits limits)
{
	struct bs_lane *lane = find_lane(lanes, key);

	errand->lane = lane;
	if (!lane)
		return true;
	/* A lane always has one, which starts those that wait in it. */
	if (lane->running && (lane->running >= limits.each || lanes->running >= limits.all)) {
		list_add_tail(&errand->node, &lane->waiting);
		return false;
	}
	lane->key = key;
	lane->wq = wq;
	lane->running++;
	lanes->running++;
	return true;
}

void bs_errand_queue(struct bs_lanes *lanes, struct bs_errand *errand, struct workqueue_struct *wq,
		     struct bs_lane_key key, struct bs_lane_limits limits)
{
	unsigned long flags;
	bool now = true;

	errand->lane = NULL;
	if (key.owner || key.idle) {
		spin_lock_irqsave(&lanes->lock, flags);
		now = enter_lane(lanes, errand, wq, key, limits);
		spin_unlock_irqrestore(&lanes->lock, flags);
	}
	if (now)
		queue_work(wq, &errand->work);
}

void bs_lane_leave(struct bs_lanes *lanes, struct bs_lane *lane)
{
	struct bs_errand *next;

	if (!lane)
		return;
	spin_lock_irq(&lanes->lock);
	next = list_first_entry_or_null(&lane->waiting, struct bs_errand, node);
	if (next) {
		list_del(&next->node);
	} else {
		lane->running--;
		lanes->running--;
	}
	spin_unlock_irq(&lanes->lock);
	if (next)
		queue_work(lane->wq, &next->work);
}
