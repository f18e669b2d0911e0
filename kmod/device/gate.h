/* SPDX-License-Identifier: GPL-2.0 */
/*
 * A gate counts the I/O that has passed it, and can be closed and drained.
 * Unlike a percpu_ref it drains without a grace period, which keeps a
 * snapshot's pause as short as the writes in flight.
 */
#ifndef BS_GATE_H
#define BS_GATE_H

#include <linux/atomic.h>
#include <linux/lockdep.h>
#include <linux/mutex.h>
#include <linux/percpu.h>
#include <linux/wait.h>

/* One CPU's count. A pass is returned to the count that gave it, from any context. */
struct bs_pass {
	atomic_t count;
	struct bs_gate *gate;
};

struct bs_gate {
	struct bs_pass __percpu *passes;
	bool closed;		/* those who close and open exclude each other */
	wait_queue_head_t wait;
	struct lockdep_map wait_map;	/* stands for waiting until it opens */
};

int bs_gate_init(struct bs_gate *gate);
void bs_gate_destroy(struct bs_gate *gate);
void bs_gate_close(struct bs_gate *gate);
void bs_gate_drain(struct bs_gate *gate);
void bs_gate_open(struct bs_gate *gate);
struct bs_pass *bs_gate_enter_wait(struct bs_gate *gate);
/*
 * Tells lockdep that @lock may be taken while a gate is closed, so that it reports whoever
 * waits at one with that lock held. A closed gate cannot count as a held lock: a snapshot
 * closes more of them at once than lockdep can track.
 */
void bs_gate_declare_inner_lock(struct mutex *lock);

/* Something other than the pass must keep the gate alive. */
static inline void bs_gate_leave(struct bs_pass *pass)
{
	if (atomic_dec_and_test(&pass->count) && unlikely(READ_ONCE(pass->gate->closed)))
		wake_up_all(&pass->gate->wait);
}

/* NULL if the gate is closed. */
static inline struct bs_pass *bs_gate_enter(struct bs_gate *gate)
{
	struct bs_pass *pass = raw_cpu_ptr(gate->passes);

	/* Fully ordered, and pairs with the barrier in bs_gate_close(). */
	atomic_inc_return(&pass->count);
	/* Pairs with bs_gate_open(). */
	if (likely(!smp_load_acquire(&gate->closed)))
		return pass;
	bs_gate_leave(pass);
	return NULL;
}

#endif
