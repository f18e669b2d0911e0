// SPDX-License-Identifier: GPL-2.0
/* Taking and releasing locks. A task that would spin waits instead. */
#include "kernel.h"

static bool is_free(const struct lockdep_map *lock, unsigned int how)
{
	return !lock->owner && (how & SIM_SHARED || !lock->readers);
}

int sim_lock(struct lockdep_map *lock, unsigned int how, const char *where)
{
	sim_assert(lock->name, "a lock is taken before it is initialised, at %s", where);
	if (how & (SIM_SPIN | SIM_TRY))
		sim_preempt();
	else
		sim_might_sleep(where);
	if (!(how & SIM_TRY))
		sim_check_order(lock, how, where);
	if (!is_free(lock, how)) {
		if (how & SIM_TRY)
			return -EBUSY;
		if (sim_wait_at(where, &lock->wait, is_free(lock, how), how & SIM_KILLABLE, 0))
			return -EINTR;
	}
	if (how & SIM_SHARED)
		lock->readers++;
	else
		lock->owner = current;
	sim_assert(current->nr_held < SIM_HELD_LOCKS, "too many locks are held at %s", where);
	current->held[current->nr_held++] = lock;
	current->atomic += how & SIM_SPIN;
	return 0;
}

static int place_of(const struct lockdep_map *lock)
{
	int place = current->nr_held - 1;

	while (place >= 0 && current->held[place] != lock)
		place--;
	return place;
}

bool sim_holds(const struct lockdep_map *lock)
{
	return place_of(lock) >= 0;
}

void sim_unlock(struct lockdep_map *lock, unsigned int how)
{
	int place = place_of(lock);

	sim_assert(place >= 0, "%s releases %s, which it does not hold", current->name, lock->name);
	current->held[place] = current->held[--current->nr_held];
	current->atomic -= how & SIM_SPIN;
	if (how & SIM_SHARED)
		lock->readers--;
	else
		lock->owner = NULL;
	sim_wake_all(&lock->wait);
	sim_preempt();
}

unsigned int read_seqcount_begin(const seqcount_t *count)
{
	unsigned int start;

	sim_preempt();
	if (count->sequence % 2)
		sim_wait((wait_queue_head_t *)&count->wait, count->sequence % 2 == 0);
	start = count->sequence;
	sim_preempt();
	return start;
}

void write_seqcount_begin(seqcount_t *count)
{
	if (count->lock)
		lockdep_assert_held(count->lock);
	sim_assert(count->sequence++ % 2 == 0, "a sequence count has two writers");
	sim_assert(current->atomic || current->irqs_off,
		   "a sequence count's writer is preemptible");
	sim_preempt();
}

void write_seqcount_end(seqcount_t *count)
{
	sim_preempt();
	count->sequence++;
	sim_wake_all(&count->wait);
}
