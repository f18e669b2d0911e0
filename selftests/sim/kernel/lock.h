/* SPDX-License-Identifier: GPL-2.0 */
/* Spinlocks, mutexes, read-write semaphores and sequence counts. */
#ifndef SIM_LOCK_H
#define SIM_LOCK_H

/* Locks that are initialised in one place are one class, which that place names. */
struct lockdep_map {
	const char *name;
	struct task_struct *owner;
	unsigned int readers;
	wait_queue_head_t wait;
};

enum {
	SIM_SPIN = 0x1,
	SIM_TRY = 0x2,
	SIM_KILLABLE = 0x4,
	SIM_SHARED = 0x8,
	SIM_NESTED = 0x10,
};

/* 0, -EBUSY with SIM_TRY, or -EINTR with SIM_KILLABLE. */
int sim_lock(struct lockdep_map *lock, unsigned int how, const char *where);
void sim_unlock(struct lockdep_map *lock, unsigned int how);
bool sim_holds(const struct lockdep_map *lock);
/* Fails the run if taking @lock now could deadlock, in this schedule or in another. */
void sim_check_order(const struct lockdep_map *lock, unsigned int how, const char *where);

#define SIM_LOCK_INIT(text)	{ .map.name = text " (" __FILE__ ":" __stringify(__LINE__) ")" }
#define SIM_INIT(lock)		((void)(*(lock) = (typeof(*(lock)))SIM_LOCK_INIT(#lock)))
#define SIM_LOCK(lock, how)	sim_lock(&(lock)->map, how, SIM_HERE)

typedef struct spinlock {
	struct lockdep_map map;
} spinlock_t;

#define DEFINE_SPINLOCK(name)		spinlock_t name = SIM_LOCK_INIT(#name)
#define spin_lock_init			SIM_INIT
#define spin_lock(lock)			((void)SIM_LOCK(lock, SIM_SPIN))
#define spin_lock_nested(lock, depth)	((void)SIM_LOCK(lock, SIM_SPIN | SIM_NESTED))
#define spin_trylock(lock)		(!SIM_LOCK(lock, SIM_SPIN | SIM_TRY))
#define spin_unlock(lock)		sim_unlock(&(lock)->map, SIM_SPIN)
#define spin_lock_irqsave(lock, flags)	(local_irq_save(flags), spin_lock(lock))
#define spin_unlock_irqrestore(lock, flags) (spin_unlock(lock), local_irq_restore(flags))
/* Unlocking would turn interrupts on for a caller that needs them off. */
#define spin_lock_irq(lock) \
	(WARN_ON(current->irqs_off || current->in_interrupt), local_irq_disable(), spin_lock(lock))
#define spin_unlock_irq(lock)		(spin_unlock(lock), local_irq_enable())

struct mutex {
	struct lockdep_map map;
};

#define SINGLE_DEPTH_NESTING		1
#define DEFINE_MUTEX(name)		struct mutex name = SIM_LOCK_INIT(#name)
#define mutex_init			SIM_INIT
#define mutex_destroy(lock)		((void)WARN_ON((lock)->map.owner))
#define mutex_lock(lock)		((void)SIM_LOCK(lock, 0))
#define mutex_lock_nested(lock, depth)	((void)SIM_LOCK(lock, (depth) ? SIM_NESTED : 0))
#define mutex_lock_killable(lock)	SIM_LOCK(lock, SIM_KILLABLE)
#define mutex_lock_interruptible	mutex_lock_killable
#define mutex_lock_killable_nested(lock, depth) \
	SIM_LOCK(lock, SIM_KILLABLE | ((depth) ? SIM_NESTED : 0))
#define mutex_trylock(lock)		(!SIM_LOCK(lock, SIM_TRY))
#define mutex_unlock(lock)		sim_unlock(&(lock)->map, 0)
#define mutex_is_locked(lock)		(!!(lock)->map.owner)

struct rw_semaphore {
	struct lockdep_map map;
};

#define DECLARE_RWSEM(name)		struct rw_semaphore name = SIM_LOCK_INIT(#name)
#define init_rwsem			SIM_INIT
#define down_write			mutex_lock
#define down_write_killable		mutex_lock_killable
#define down_write_trylock		mutex_trylock
#define up_write			mutex_unlock
#define down_read(lock)			((void)SIM_LOCK(lock, SIM_SHARED))
#define down_read_killable(lock)	SIM_LOCK(lock, SIM_SHARED | SIM_KILLABLE)
#define down_read_trylock(lock)		(!SIM_LOCK(lock, SIM_SHARED | SIM_TRY))
#define up_read(lock)			sim_unlock(&(lock)->map, SIM_SHARED)

/* Keys serve only locks of the block layer, which the shim does not have. */
struct lock_class_key {
	char unused;
};

#define lockdep_register_key(key)			((void)(key))
#define lockdep_unregister_key(key)			((void)(key))
#define lockdep_set_class_and_name(lock, key, name)	((void)(key))
#define lockdep_init_map(map, text, key, depth) \
	((void)(key), *(map) = (struct lockdep_map){ .name = (text) })
#define lock_map_acquire(map)		((void)sim_lock(map, SIM_SHARED, SIM_HERE))
#define lock_map_release(map)		sim_unlock(map, SIM_SHARED)
#define might_lock(lock)		(might_sleep(), sim_check_order(&(lock)->map, 0, SIM_HERE))
#define lockdep_is_held(lock)		sim_holds(&(lock)->map)
#define lockdep_assert_held(lock) \
	sim_assert(lockdep_is_held(lock), "%s is not held at %s", #lock, SIM_HERE)
#define lockdep_assert_not_held(lock)	((void)WARN_ON(lockdep_is_held(lock)))
#define lockdep_assert_held_write(lock)	((void)WARN_ON((lock)->map.owner != current))

typedef struct {
	unsigned int sequence;
	spinlock_t *lock;	/* that its writers hold, or NULL */
	wait_queue_head_t wait;
} seqcount_t, seqcount_spinlock_t;

unsigned int read_seqcount_begin(const seqcount_t *count);
void write_seqcount_begin(seqcount_t *count);
void write_seqcount_end(seqcount_t *count);

#define seqcount_spinlock_init(count, writers)	(*(count) = (seqcount_t){ .lock = (writers) })
#define seqcount_init(count)			seqcount_spinlock_init(count, NULL)
#define read_seqcount_retry(count, start)	(READ_ONCE((count)->sequence) != (start))

#endif
