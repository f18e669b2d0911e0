/* SPDX-License-Identifier: GPL-2.0 */
/* Types, annotations, arithmetic, error pointers and assertions. */
#ifndef SIM_BASE_H
#define SIM_BASE_H

/* Not stdio.h, stdlib.h or unistd.h: the module has functions called remove() and sync(). */
#include <endian.h>
#include <errno.h>
#include <limits.h>
#include <linux/types.h>
#include <stdarg.h>
#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>
#include <string.h>
#include <sys/types.h>

typedef __u8 u8;
typedef __u16 u16;
typedef __u32 u32;
typedef __u64 u64;
typedef __s8 s8;
typedef __s16 s16;
typedef __s32 s32;
typedef __s64 s64;
typedef u64 sector_t;
typedef s64 ktime_t;
typedef unsigned int gfp_t;
#define dev_t u32
#define loff_t s64

#define __init
#define __exit
#define __rcu
#define __percpu
#define __user
#define __force
#define __ro_after_init
#define __read_mostly
#define __acquire(lock)	((void)0)
#define __release(lock)	((void)0)
#define __acquires(lock)
#define __releases(lock)
#define __must_hold(lock)
#define __counted_by(member)
#define ____cacheline_aligned
#define ____cacheline_aligned_in_smp
#define __cold
#define noinline_for_stack
#define __packed		__attribute__((__packed__))
#define __aligned(bytes)	__attribute__((__aligned__(bytes)))
#define __printf(text, first)	__attribute__((__format__(printf, text, first)))
#define __must_check		__attribute__((__warn_unused_result__))
#define __maybe_unused		__attribute__((__unused__))
#define __noreturn		__attribute__((__noreturn__))
#define noinline		__attribute__((__noinline__))
#define fallthrough		__attribute__((__fallthrough__))
#define likely(x)		__builtin_expect(!!(x), 1)
#define unlikely(x)		__builtin_expect(!!(x), 0)
#define barrier()		__atomic_signal_fence(__ATOMIC_SEQ_CST)
#define data_race(x)		(x)

#define SIM_QUOTE(x)		#x
#define __stringify(x)		SIM_QUOTE(x)
#define SIM_HERE		(__FILE__ ":" __stringify(__LINE__))

/* Ends the run with a report. */
__noreturn __printf(1, 2) void sim_fail(const char *text, ...);
/* Adds a line to the trace, whose end is shown after a failure. */
__printf(1, 2) void sim_trace(const char *text, ...);
/* The one source of chance. */
u64 sim_random(void);

static inline u64 sim_below(u64 bound)
{
	return (__uint128_t)sim_random() * bound >> 64;
}

/* Never if @n is 0. */
static inline bool sim_one_in(u32 n)
{
	return n && !sim_below(n);
}

#define sim_assert(holds, ...)	(likely(holds) ? (void)0 : sim_fail(__VA_ARGS__))
#define WARN_ON(x)		({ sim_assert(!(x), "warning at %s: %s", SIM_HERE, #x); false; })
#define WARN_ON_ONCE(x)		WARN_ON(x)
#define WARN(x, ...)		WARN_ON(x)
#define WARN_ONCE(x, ...)	WARN_ON(x)
#define BUILD_BUG_ON(x)		((void)WARN_ON(x))
#undef static_assert
#define static_assert(x, ...)	_Static_assert(x, #x)

#define U8_MAX		0xffU
#define U16_MAX		0xffffU
#define U32_MAX		0xffffffffU
#define U64_MAX		(~0ULL)
#define S32_MAX		INT_MAX
#define S64_MAX		LLONG_MAX

enum {
	SZ_512 = 1 << 9, SZ_1K = 1 << 10, SZ_2K = 1 << 11, SZ_4K = 1 << 12, SZ_8K = 1 << 13,
	SZ_16K = 1 << 14, SZ_32K = 1 << 15, SZ_64K = 1 << 16, SZ_128K = 1 << 17, SZ_256K = 1 << 18,
	SZ_512K = 1 << 19, SZ_1M = 1 << 20, SZ_2M = 1 << 21, SZ_4M = 1 << 22, SZ_8M = 1 << 23,
	SZ_16M = 1 << 24, SZ_32M = 1 << 25, SZ_64M = 1 << 26, SZ_128M = 1 << 27, SZ_256M = 1 << 28,
	SZ_512M = 1 << 29, SZ_1G = 1 << 30,
};

#define SZ_2G		0x80000000U

#define ARRAY_SIZE(array)		(sizeof(array) / sizeof(*(array)))
#define sizeof_field(type, member)	sizeof(((type *)0)->member)
#define offsetofend(type, member)	(offsetof(type, member) + sizeof_field(type, member))
#define container_of(at, type, member)	((type *)((uintptr_t)(at) - offsetof(type, member)))
#define struct_size(at, member, count)	(sizeof(*(at)) + sizeof(*(at)->member) * (count))
#define array_size(a, b)		((size_t)(a) * (b))
#define check_add_overflow		__builtin_add_overflow
#define check_mul_overflow		__builtin_mul_overflow

#define SIM_PICK_AS(a, op, b, x, y)	({ __auto_type x = (a); __auto_type y = (b); \
					   x op y ? x : y; })
#define SIM_PICK_NO(a, op, b, n)	SIM_PICK_AS(a, op, b, left_##n, right_##n)
#define SIM_PICK(a, op, b, n)		SIM_PICK_NO(a, op, b, n)
#define min(a, b)			SIM_PICK((a) + 0, <, (b) + 0, __COUNTER__)
#define max(a, b)			SIM_PICK((a) + 0, >, (b) + 0, __COUNTER__)
#define min_t(type, a, b)		min((type)(a), (type)(b))
#define max_t(type, a, b)		max((type)(a), (type)(b))
#define min3(a, b, c)			min(min(a, b), c)
#define max3(a, b, c)			max(max(a, b), c)
#define clamp(x, low, high)		min(max(x, low), high)
#define clamp_t(type, x, low, high)	min_t(type, max_t(type, x, low), high)
#define min_not_zero(a, b)		({ __auto_type one = (a); __auto_type two = (b); \
					   one && two ? min(one, two) : one + two; })
#define swap(a, b)			({ typeof(a) swapped = (a); (a) = (b); (b) = swapped; })
#define abs(x)				({ __auto_type whole = (x); whole < 0 ? -whole : whole; })

#define DIV_ROUND_UP(n, d)	(((n) + (d) - 1) / (d))
#define DIV_ROUND_UP_ULL(n, d)	DIV_ROUND_UP((u64)(n), (u32)(d))
#define DIV64_U64_ROUND_UP(n, d) DIV_ROUND_UP((u64)(n), (u64)(d))
#define round_down(x, unit)	((x) & ~((typeof(x))(unit) - 1))
#define round_up(x, unit)	((((x) - 1) | ((typeof(x))(unit) - 1)) + 1)
#define roundup(x, unit)	(DIV_ROUND_UP(x, unit) * (unit))
#define rounddown(x, unit)	((x) / (unit) * (unit))
#define ALIGN(x, unit)		round_up(x, unit)
#define ALIGN_DOWN(x, unit)	round_down(x, unit)
#define IS_ALIGNED(x, unit)	(round_down(x, unit) == (x))
#define div_u64(n, d)		((u64)(n) / (u32)(d))
#define div64_u64(n, d)		((u64)(n) / (u64)(d))
#define do_div(n, d)		({ u32 rest = (n) % (u32)(d); (n) /= (u32)(d); rest; })
#define mul_u64_u32_shr(a, b, shift) ((u64)((__uint128_t)(a) * (u32)(b) >> (shift)))
#define lower_32_bits(x)	((u32)(x))
#define upper_32_bits(x)	((u32)((u64)(x) >> 32))

static inline u64 div_u64_rem(u64 dividend, u32 divisor, u32 *rest)
{
	*rest = dividend % divisor;
	return dividend / divisor;
}

#define ERESTARTSYS		512
#define ENOTSUPP		524
#define ERR_PTR(err)		((void *)(long)(err))
#define PTR_ERR(pointer)	((long)(pointer))
#define ERR_CAST(pointer)	((void *)(pointer))

static inline bool IS_ERR(const void *pointer)
{
	return (unsigned long)pointer >= -4095UL;
}

static inline bool IS_ERR_OR_NULL(const void *pointer)
{
	return !pointer || IS_ERR(pointer);
}

static inline int PTR_ERR_OR_ZERO(const void *pointer)
{
	return IS_ERR(pointer) ? PTR_ERR(pointer) : 0;
}

#endif
