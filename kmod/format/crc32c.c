// SPDX-License-Identifier: GPL-2.0
/* CRC32C for user space. The kernel has its own. */
#include "format/env.h"

#ifndef __KERNEL__
#define CRC32C_POLYNOMIAL 0x82f63b78U

/* Row n is the effect of a byte that has n more bytes after it. */
static u32 crc_rows[8][256];

static void __attribute__((constructor)) fill_crc_rows(void)
{
	for (u32 byte = 0; byte < 256; byte++) {
		u32 crc = byte;

		for (int bit = 1; bit <= 64; bit++) {
			crc = crc >> 1 ^ (crc & 1 ? CRC32C_POLYNOMIAL : 0);
			if (bit % 8 == 0)
				crc_rows[bit / 8 - 1][byte] = crc;
		}
	}
}

u32 bsf_crc32c(u32 crc, const void *data, size_t length)
{
	const u8 *at = data;

	for (; length >= 8; length -= 8, at += 8) {
		u64 word = get_unaligned_le64(at) ^ crc;

		crc = 0;
#pragma GCC unroll 8
		for (int byte = 0; byte < 8; byte++)
			crc ^= crc_rows[7 - byte][word >> 8 * byte & 0xff];
	}
	while (length--)
		crc = crc_rows[0][(crc ^ *at++) & 0xff] ^ crc >> 8;
	return crc;
}
#endif
