// SPDX-License-Identifier: GPL-2.0
#include <linux/sched.h>

#include "device/gate.h"

static void init_wait_map(struct lockdep_map *map)
{
	static struct lock_class_key key;

	lockdep_init_map(map, "blobstore gate", &key, 0);
}

void bs_gate_declare_inner_lock(struct mutex *lock)
{
	struct lockdep_map map;

	init_wait_map(&map);
	lock_map_acquire(&map);
	mutex_lock(lock);
	mutex_unlock(lock);
	lock_map_release(&map);
}

int bs_gate_init(struct bs_gate *gate)
{
	int cpu;

	init_waitqueue_head(&gate->wait);
	init_wait_map(&gate->wait_map);
	gate->passes = alloc_percpu(struct bs_pass);
	if (!gate->passes)
		return -ENOMEM;
	for_each_possible_cpu(cpu)
		per_cpu_ptr(gate->passes, cpu)->gate = gate;
	return 0;
}

void bs_gate_destroy(struct bs_gate *gate)
{
	free_percpu(gate->passes);
}

void bs_gate_close(struct bs_gate *gate)
{
	WRITE_ONCE(gate->closed, true);
	/* Whoever enters either sees the flag or is seen by bs_gate_drain(). */
	smp_mb();
}

void bs_gate_drain(struct bs_gate *gate)
{
	int cpu;

	for_each_possible_cpu(cpu) {
		struct bs_pass *pass = per_cpu_ptr(gate->passes, cpu);

		wait_event(gate->wait, !atomic_read_acquire(&pass->count));
	}
}

void bs_gate_open(struct bs_gate *gate)
{
	/* Publishes what changed while the gate was closed. */
	smp_store_release(&gate->closed, false);
	wake_up_all(&gate->wait);
}

struct bs_pass *bs_gate_enter_wait(struct bs_gate *gate)
{
	struct bs_pass *pass;

	lock_map_acquire(&gate->wait_map);
	lock_map_release(&gate->wait_map);
	while (!(pass = bs_gate_enter(gate)))
		wait_event(gate->wait, !READ_ONCE(gate->closed));
	return pass;
}
