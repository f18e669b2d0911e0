/* SPDX-License-Identifier: GPL-2.0 */
/*
 * A barrier gives an in-flight reference to each I/O that enters it, and can be closed
 * and drained. Unlike a percpu_ref it drains without a grace period, which keeps a
 * snapshot's pause as short as the writes in flight.
 */
#ifndef BS_BARRIER_H
#define BS_BARRIER_H

#include <linux/atomic.h>
#include <linux/lockdep.h>
#include <linux/mutex.h>
#include <linux/percpu.h>
#include <linux/wait.h>

/* One CPU's count. A reference goes back to the count that gave it, from any context. */
struct bs_inflight {
	atomic_t count;
	struct bs_barrier *barrier;
};

struct bs_barrier {
	struct bs_inflight __percpu *counts;
	bool closed;		/* those who close and open exclude each other */
	wait_queue_head_t wait;
	struct lockdep_map wait_map;	/* stands for waiting until it opens */
};

int bs_barrier_init(struct bs_barrier *barrier);
void bs_barrier_destroy(struct bs_barrier *barrier);
void bs_barrier_close(struct bs_barrier *barrier);
void bs_barrier_drain(struct bs_barrier *barrier);
void bs_barrier_open(struct bs_barrier *barrier);
struct bs_inflight *bs_barrier_enter_wait(struct bs_barrier *barrier);
/*
 * Tells lockdep that @lock may be taken while a barrier is closed, so that it reports whoever
 * waits at one with that lock held. A closed barrier cannot count as a held lock: a snapshot
 * closes more of them at once than lockdep can track.
 */
void bs_barrier_declare_inner_lock(struct mutex *lock);

/* The reference does not keep the barrier's memory alive; something else must. */
static inline void bs_inflight_put(struct bs_inflight *inflight)
{
	if (atomic_dec_and_test(&inflight->count) && unlikely(READ_ONCE(inflight->barrier->closed)))
		wake_up_all(&inflight->barrier->wait);
}

/* NULL if the barrier is closed. */
static inline struct bs_inflight *bs_barrier_enter(struct bs_barrier *barrier)
{
	struct bs_inflight *inflight = raw_cpu_ptr(barrier->counts);

	/* Fully ordered, and pairs with the smp_mb() in bs_barrier_close(). */
	atomic_inc_return(&inflight->count);
	/* Pairs with bs_barrier_open(). */
	if (likely(!smp_load_acquire(&barrier->closed)))
		return inflight;
	bs_inflight_put(inflight);
	return NULL;
}

#endif
