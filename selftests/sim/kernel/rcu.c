// SPDX-License-Identifier: GPL-2.0
/* Grace periods, and the task that runs their callbacks. */
#include "kernel.h"

static struct srcu_struct rcu;
static struct rcu_head *callbacks, **callbacks_end = &callbacks;
static u64 nr_queued, nr_called;
static wait_queue_head_t called;

int srcu_read_lock(struct srcu_struct *srcu)
{
	sim_preempt();
	srcu->readers[srcu->index]++;
	return srcu->index;
}

void srcu_read_unlock(struct srcu_struct *srcu, int index)
{
	if (!--srcu->readers[index])
		sim_wake_all(&srcu->wait);
	sim_preempt();
}

void synchronize_srcu(struct srcu_struct *srcu)
{
	wait_event(srcu->wait, !srcu->flipping);
	srcu->flipping = true;
	srcu->index ^= 1;
	sim_wait(&srcu->wait, !srcu->readers[srcu->index ^ 1]);
	srcu->flipping = false;
	sim_wake_all(&srcu->wait);
}

void rcu_read_lock(void)
{
	if (!current->rcu_depth++)
		current->rcu_index = srcu_read_lock(&rcu);
}

void rcu_read_unlock(void)
{
	sim_assert(current->rcu_depth, "%s() without its lock", __func__);
	if (!--current->rcu_depth)
		srcu_read_unlock(&rcu, current->rcu_index);
}

void synchronize_rcu(void)
{
	synchronize_srcu(&rcu);
}

static void run_callbacks(void *unused)
{
	while (callbacks) {
		struct rcu_head *head = callbacks, *next;

		callbacks = NULL;
		callbacks_end = &callbacks;
		synchronize_rcu();
		current->in_interrupt = true;
		for (; head; head = next, nr_called++) {
			next = head->next;
			head->func(head);
		}
		current->in_interrupt = false;
		sim_wake_all(&called);
	}
}

void call_rcu(struct rcu_head *head, void (*func)(struct rcu_head *head))
{
	*head = (struct rcu_head){ .func = func };
	*callbacks_end = head;
	callbacks_end = &head->next;
	if (nr_queued++ == nr_called)
		sim_spawn("rcu", run_callbacks, NULL);
	sim_preempt();
}

void rcu_barrier(void)
{
	u64 wanted = nr_queued;

	wait_event(called, nr_called >= wanted);
}

struct delayed_free {
	struct rcu_head head;
	const void *memory;
};

static void free_now(struct rcu_head *head)
{
	struct delayed_free *delayed = container_of(head, struct delayed_free, head);

	kfree(delayed->memory);
	sim_free(delayed);
}

void sim_free_rcu(const void *memory)
{
	struct delayed_free *delayed = sim_zalloc(sizeof(*delayed));

	delayed->memory = memory;
	call_rcu(&delayed->head, free_now);
}
