// SPDX-License-Identifier: GPL-2.0
/* Searching and filling bitmaps. */
#include "kernel.h"

unsigned long sim_find_bit(const void *map, unsigned long size, unsigned long from, bool value)
{
	const unsigned long *words = map;

	for (; from < size; from = round_down(from, 64) + 64) {
		unsigned long rest = (value ? words[from / 64] : ~words[from / 64]) >> from % 64;

		if (rest)
			return min(size, from + __ffs(rest));
	}
	return size;
}

void sim_assign_bits(unsigned long *map, unsigned long from, unsigned long count, bool value)
{
	while (count) {
		unsigned long step = min(count, 64 - from % 64);
		unsigned long mask = GENMASK(from % 64 + step - 1, from % 64);

		map[from / 64] = value ? map[from / 64] | mask : map[from / 64] & ~mask;
		from += step;
		count -= step;
	}
}

unsigned int bitmap_weight(const unsigned long *map, unsigned int size)
{
	unsigned int weight = 0;

	for (; size >= 64; size -= 64)
		weight += hweight64(*map++);
	return size ? weight + hweight64(*map << (64 - size)) : weight;
}
