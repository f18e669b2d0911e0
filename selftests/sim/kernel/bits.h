/* SPDX-License-Identifier: GPL-2.0 */
/* Bits, bitmaps and byte order, for a 64-bit little-endian host. */
#ifndef SIM_BITS_H
#define SIM_BITS_H

static_assert(sizeof(long) == 8 && BYTE_ORDER == LITTLE_ENDIAN);

#define BITS_PER_BYTE		8
#define BITS_PER_LONG		64
#define BIT(n)			(1UL << (n))
#define BIT_ULL(n)		(1ULL << (n))
#define GENMASK(high, low)	(~0UL >> (63 - (high)) & ~0UL << (low))
#define GENMASK_ULL(high, low)	((u64)GENMASK(high, low))
#define BITS_TO_LONGS(bits)	DIV_ROUND_UP(bits, BITS_PER_LONG)
#define DECLARE_BITMAP(name, bits) unsigned long name[BITS_TO_LONGS(bits)]

#define hweight32(x)		__builtin_popcount(x)
#define hweight64(x)		__builtin_popcountll(x)
#define __ffs(x)		((unsigned long)__builtin_ctzl(x))
#define __fls(x)		((unsigned long)ilog2(x))
#define __ffs64(x)		__ffs(x)
#define ilog2(x)		(63 - __builtin_clzll(x))
#define fls64(x)		((x) ? ilog2(x) + 1 : 0)
#define fls(x)			fls64((u32)(x))
#define is_power_of_2(x)	(hweight64(x) == 1)
#define roundup_pow_of_two(x)	(1UL << fls64((x) - 1))

#define cpu_to_le16(x)		((u16)(x))
#define cpu_to_le32(x)		((u32)(x))
#define cpu_to_le64(x)		((u64)(x))
#define le16_to_cpu(x)		((u16)(x))
#define le32_to_cpu(x)		((u32)(x))
#define le64_to_cpu(x)		((u64)(x))

#define SIM_UNALIGNED(type, at)	(((struct { type value; } __packed __attribute__((may_alias)) *) \
				  (at))->value)
#define get_unaligned_le16(at)		SIM_UNALIGNED(u16, at)
#define get_unaligned_le32(at)		SIM_UNALIGNED(u32, at)
#define get_unaligned_le64(at)		SIM_UNALIGNED(u64, at)
#define put_unaligned_le16(x, at)	(SIM_UNALIGNED(u16, at) = (x))
#define put_unaligned_le32(x, at)	(SIM_UNALIGNED(u32, at) = (x))
#define put_unaligned_le64(x, at)	(SIM_UNALIGNED(u64, at) = (x))

static inline bool test_bit(unsigned long bit, const void *map)
{
	return ((const unsigned long *)map)[bit / 64] >> bit % 64 & 1;
}

/* Returns what it was. */
static inline bool __assign_bit(unsigned long bit, void *map, bool value)
{
	bool old = test_bit(bit, map);

	((unsigned long *)map)[bit / 64] ^= (unsigned long)(old != value) << bit % 64;
	return old;
}

#define __set_bit(bit, map)		__assign_bit(bit, map, true)
#define __clear_bit(bit, map)		__assign_bit(bit, map, false)
#define __change_bit(bit, map)		__assign_bit(bit, map, !test_bit(bit, map))
#define __test_and_set_bit		__set_bit
#define __test_and_clear_bit		__clear_bit
#define test_bit_le			test_bit
#define __set_bit_le			__set_bit
#define __clear_bit_le			__clear_bit
#define __test_and_set_bit_le		__set_bit
#define __test_and_clear_bit_le		__clear_bit

unsigned long sim_find_bit(const void *map, unsigned long size, unsigned long from, bool value);
void sim_assign_bits(unsigned long *map, unsigned long from, unsigned long count, bool value);
unsigned int bitmap_weight(const unsigned long *map, unsigned int size);

#define find_next_bit(map, size, from)		sim_find_bit(map, size, from, true)
#define find_next_zero_bit(map, size, from)	sim_find_bit(map, size, from, false)
#define find_first_bit(map, size)		find_next_bit(map, size, 0)
#define find_first_zero_bit(map, size)		find_next_zero_bit(map, size, 0)
#define find_next_bit_le			find_next_bit
#define find_next_zero_bit_le			find_next_zero_bit
#define bitmap_set(map, from, count)		sim_assign_bits(map, from, count, true)
#define bitmap_clear(map, from, count)		sim_assign_bits(map, from, count, false)
#define bitmap_zero(map, size)			memset(map, 0, BITS_TO_LONGS(size) * 8)
#define bitmap_fill(map, size)			memset(map, 0xff, BITS_TO_LONGS(size) * 8)
#define bitmap_copy(to, from, size)		memcpy(to, from, BITS_TO_LONGS(size) * 8)
#define bitmap_empty(map, size)			(find_first_bit(map, size) == (size))
#define bitmap_full(map, size)			(find_first_zero_bit(map, size) == (size))

#define for_each_set_bit(bit, map, size) \
	for ((bit) = 0; ((bit) = find_next_bit(map, size, bit)) < (size); (bit)++)
#define for_each_set_bitrange(at, end, map, size) \
	for ((at) = 0; (at) = find_next_bit(map, size, at), \
	     (end) = find_next_zero_bit(map, size, at), (at) < (size); (at) = (end))

#endif
