/* SPDX-License-Identifier: GPL-2.0 */
/* Shared variables. Each access is a place of preemption; memory is sequentially consistent. */
#ifndef SIM_ATOMIC_H
#define SIM_ATOMIC_H

/* Not a comma: the compiler would move its left side to the front of a larger expression. */
#define READ_ONCE(x)		({ sim_preempt(); *(const volatile typeof(x) *)&(x); })
#define WRITE_ONCE(x, value)	({ typeof(x) stored = (value); sim_preempt(); (x) = stored; })
#define smp_load_acquire(at)		READ_ONCE(*(at))
#define smp_store_release(at, value)	WRITE_ONCE(*(at), value)
#define smp_mb()			sim_preempt()
#define smp_rmb()			sim_preempt()
#define smp_wmb()			sim_preempt()
#define smp_mb__before_atomic()		sim_preempt()
#define smp_mb__after_atomic()		sim_preempt()

/* Sets *at to @result, in which "was" is its old value and "with" is @operand. Returns "was". */
#define SIM_UPDATE(at, operand, result) ({	\
	__auto_type place = (at);		\
	typeof(*place) with = (operand), was;	\
						\
	sim_preempt();				\
	was = *place;				\
	*place = (result);			\
	was;					\
})
#define xchg(at, value)			SIM_UPDATE(at, value, with)
#define cmpxchg(at, old, value)		SIM_UPDATE(at, value, was == (old) ? with : was)

#define set_bit(bit, map)		(sim_preempt(), __set_bit(bit, map))
#define clear_bit(bit, map)		(sim_preempt(), __clear_bit(bit, map))
#define set_bit_le			set_bit
#define clear_bit_le			clear_bit
#define test_and_set_bit		set_bit
#define test_and_clear_bit		clear_bit

typedef struct {
	int counter;
} atomic_t, refcount_t;

typedef struct {
	s64 counter;
} atomic64_t, atomic_long_t;

#define ATOMIC_INIT(value)		{ value }
#define atomic_read(a)			READ_ONCE((a)->counter)
#define atomic_read_acquire		atomic_read
#define atomic_set(a, value)		WRITE_ONCE((a)->counter, value)
#define atomic_xchg(a, value)		xchg(&(a)->counter, value)
#define atomic_cmpxchg(a, old, value)	cmpxchg(&(a)->counter, old, value)
#define atomic_add_return(n, a)		({ s64 added = (n); sim_preempt(); (a)->counter += added; })
#define atomic_sub_return(n, a)		atomic_add_return(-(s64)(n), a)
#define atomic_inc_return(a)		atomic_add_return(1, a)
#define atomic_dec_return(a)		atomic_add_return(-1, a)
#define atomic_add			atomic_add_return
#define atomic_sub			atomic_sub_return
#define atomic_inc			atomic_inc_return
#define atomic_dec			atomic_dec_return
#define atomic_dec_and_test(a)		(!atomic_dec_return(a))
#define atomic_sub_and_test(n, a)	(!atomic_sub_return(n, a))
#define atomic_inc_not_zero(a)		(!!SIM_UPDATE(&(a)->counter, 1, was ? was + with : 0))
#define atomic64_read			atomic_read
#define atomic64_set			atomic_set
#define atomic64_add			atomic_add
#define atomic64_sub			atomic_sub
#define atomic64_inc			atomic_inc
#define atomic64_dec			atomic_dec
#define atomic64_add_return		atomic_add_return
#define atomic64_inc_return		atomic_inc_return

#define refcount_set			atomic_set
#define refcount_read			atomic_read
#define refcount_inc_not_zero		atomic_inc_not_zero
#define refcount_inc(count)		((void)WARN_ON(atomic_inc_return(count) <= 1))
#define refcount_dec_and_test(count) \
	({ int remaining = atomic_dec_return(count); WARN_ON(remaining < 0); !remaining; })

struct kref {
	refcount_t refcount;
};

#define kref_init(ref)			refcount_set(&(ref)->refcount, 1)
#define kref_read(ref)			refcount_read(&(ref)->refcount)
#define kref_get(ref)			refcount_inc(&(ref)->refcount)
#define kref_get_unless_zero(ref)	refcount_inc_not_zero(&(ref)->refcount)

static inline int kref_put(struct kref *ref, void (*release)(struct kref *ref))
{
	if (!refcount_dec_and_test(&ref->refcount))
		return 0;
	release(ref);
	return 1;
}

#endif
