/* SPDX-License-Identifier: GPL-2.0 */
/*
 * A lane bounds the workers that one owner has at a time, so that an owner whose
 * I/O is throttled cannot take them all. Its other errands wait in line.
 */
#ifndef BS_LANE_H
#define BS_LANE_H

#include <linux/spinlock.h>
#include <linux/workqueue.h>

#define BS_LANES	64

/* These are only compared. Errands with the same key go to the same workqueue. */
struct bs_lane_key {
	const void *owner;
	const void *group;
	bool idle;
};

/* Workers. A lane gets one whatever these say. */
struct bs_lane_limits {
	unsigned int each, all;
};

struct bs_lane {
	struct bs_lane_key key;
	struct workqueue_struct *wq;
	unsigned int running;	/* 0 if the lane is free */
	struct list_head waiting;
};

struct bs_lanes {
	spinlock_t lock;	/* innermost, irq-safe; covers the lanes */
	unsigned int running;	/* in all of them */
	struct bs_lane lane[BS_LANES];
};

struct bs_errand {
	struct work_struct work;
	struct list_head node;
	struct bs_lane *lane;	/* or NULL */
};

void bs_lanes_init(struct bs_lanes *lanes);
/* Any context. It gets no lane if it has no owner and is not idle, or if all are taken. */
void bs_errand_queue(struct bs_lanes *lanes, struct bs_errand *errand, struct workqueue_struct *wq,
		     struct bs_lane_key key, struct bs_lane_limits limits);
/* The errand's work calls this last, with the lane that the errand had. */
void bs_lane_leave(struct bs_lanes *lanes, struct bs_lane *lane);

#endif
