// SPDX-License-Identifier: GPL-2.0
/* Hashes and sorting, mostly by way of user space's libraries. */
#define XXH_STATIC_LINKING_ONLY
#include <stdlib.h>
#include <xxhash.h>

#include "kernel.h"

static_assert(sizeof(struct xxh64_state) >= sizeof(XXH64_state_t));

u64 xxh64(const void *data, size_t length, u64 seed)
{
	return XXH64(data, length, seed);
}

void xxh64_reset(struct xxh64_state *state, u64 seed)
{
	XXH64_reset((XXH64_state_t *)state, seed);
}

int xxh64_update(struct xxh64_state *state, const void *data, size_t length)
{
	return XXH64_update((XXH64_state_t *)state, data, length) == XXH_OK ? 0 : -EINVAL;
}

u64 xxh64_digest(const struct xxh64_state *state)
{
	return XXH64_digest((const XXH64_state_t *)state);
}

#ifdef __x86_64__
__attribute__((target("sse4.2"), no_sanitize("address", "undefined")))
#endif
u32 crc32c(u32 crc, const void *data, size_t length)
{
#ifdef __x86_64__
	for (; length >= 8 && __builtin_cpu_supports("sse4.2"); length -= 8, data += 8)
		crc = __builtin_ia32_crc32di(crc, get_unaligned_le64(data));
#endif
	for (const u8 *byte = data; length--; byte++) {
		crc ^= *byte;
		for (int bit = 0; bit < 8; bit++)
			crc = crc & 1 ? crc >> 1 ^ 0x82f63b78 : crc >> 1;
	}
	return crc;
}

void get_random_bytes(void *to, size_t size)
{
	for (u8 *byte = to; size--; byte++)
		*byte = sim_random();
}

unsigned long gcd(unsigned long a, unsigned long b)
{
	return b ? gcd(b, a % b) : a;
}

void sort(void *base, size_t count, size_t size, int (*compare)(const void *, const void *),
	  void (*exchange)(void *, void *, int))
{
	sim_assert(!exchange, "the shim takes no function that swaps");
	if (count)
		qsort(base, count, size, compare);
}
