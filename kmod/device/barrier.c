// SPDX-License-Identifier: GPL-2.0
#include <linux/sched.h>

#include "device/barrier.h"

static void init_wait_map(struct lockdep_map *map)
{
	static struct lock_class_key key;

	lockdep_init_map(map, "blobstore barrier", &key, 0);
}

void bs_barrier_declare_inner_lock(struct mutex *lock)
{
	struct lockdep_map map;

	init_wait_map(&map);
	lock_map_acquire(&map);
	mutex_lock(lock);
	mutex_unlock(lock);
	lock_map_release(&map);
}

int bs_barrier_init(struct bs_barrier *barrier)
{
	int cpu;

	init_waitqueue_head(&barrier->wait);
	init_wait_map(&barrier->wait_map);
	barrier->counts = alloc_percpu(struct bs_inflight);
	if (!barrier->counts)
		return -ENOMEM;
	for_each_possible_cpu(cpu)
		per_cpu_ptr(barrier->counts, cpu)->barrier = barrier;
	return 0;
}

void bs_barrier_destroy(struct bs_barrier *barrier)
{
	free_percpu(barrier->counts);
}

void bs_barrier_close(struct bs_barrier *barrier)
{
	WRITE_ONCE(barrier->closed, true);
	/* Whoever enters either sees the flag or is seen by bs_barrier_drain(). */
	smp_mb();
}

void bs_barrier_drain(struct bs_barrier *barrier)
{
	int cpu;

	for_each_possible_cpu(cpu) {
		struct bs_inflight *inflight = per_cpu_ptr(barrier->counts, cpu);

		wait_event(barrier->wait, !atomic_read_acquire(&inflight->count));
	}
}

void bs_barrier_open(struct bs_barrier *barrier)
{
	/* Publishes what changed while the barrier was closed. */
	smp_store_release(&barrier->closed, false);
	wake_up_all(&barrier->wait);
}

struct bs_inflight *bs_barrier_enter_wait(struct bs_barrier *barrier)
{
	struct bs_inflight *inflight;

	lock_map_acquire(&barrier->wait_map);
	lock_map_release(&barrier->wait_map);
	while (!(inflight = bs_barrier_enter(barrier)))
		wait_event(barrier->wait, !READ_ONCE(barrier->closed));
	return inflight;
}
