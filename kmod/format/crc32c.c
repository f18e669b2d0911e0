// SPDX-License-Identifier: GPL-2.0
/* CRC32C for user space. The kernel has its own. */
#include "format/env.h"

#ifndef __KERNEL__
/*
 * A CRC is linear, so the effect of a byte is the XOR of the effects of its bits. ROW() takes
 * those eight, lowest bit first, and expands to the 256 entries, so that the table is constant.
 */
#define BIT0(sum, a)		(sum), (sum) ^ (a)
#define BIT1(sum, a, b)		BIT0(sum, a), BIT0((sum) ^ (b), a)
#define BIT2(sum, c, ...)	BIT1(sum, __VA_ARGS__), BIT1((sum) ^ (c), __VA_ARGS__)
#define BIT3(sum, d, ...)	BIT2(sum, __VA_ARGS__), BIT2((sum) ^ (d), __VA_ARGS__)
#define BIT4(sum, e, ...)	BIT3(sum, __VA_ARGS__), BIT3((sum) ^ (e), __VA_ARGS__)
#define BIT5(sum, f, ...)	BIT4(sum, __VA_ARGS__), BIT4((sum) ^ (f), __VA_ARGS__)
#define BIT6(sum, g, ...)	BIT5(sum, __VA_ARGS__), BIT5((sum) ^ (g), __VA_ARGS__)
#define ROW(a, b, c, d, e, f, g, h) \
	{ BIT6(0U, g, f, e, d, c, a, b), BIT6(h, g, f, e, d, c, a, b) }

/* Row n is the effect of a byte that has n more bytes after it. The polynomial is 0x82f63b78. */
static const u32 crc_rows[8][256] = {
	ROW(0xf26b8303, 0xe13b70f7, 0xc79a971f, 0x8ad958cf,
	    0x105ec76f, 0x20bd8ede, 0x417b1dbc, 0x82f63b78),
	ROW(0x13a29877, 0x274530ee, 0x4e8a61dc, 0x9d14c3b8,
	    0x3fc5f181, 0x7f8be302, 0xff17c604, 0xfbc3faf9),
	ROW(0xa541927e, 0x4f6f520d, 0x9edea41a, 0x38513ec5,
	    0x70a27d8a, 0xe144fb14, 0xc76580d9, 0x8b277743),
	ROW(0xdd45aab8, 0xbf672381, 0x7b2231f3, 0xf64463e6,
	    0xe964b13d, 0xd725148b, 0xaba65fe7, 0x52a0c93f),
	ROW(0x38116fac, 0x7022df58, 0xe045beb0, 0xc5670b91,
	    0x8f2261d3, 0x1ba8b557, 0x37516aae, 0x6ea2d55c),
	ROW(0xef306b19, 0xdb8ca0c3, 0xb2f53777, 0x6006181f,
	    0xc00c303e, 0x85f4168d, 0x0e045beb, 0x1c08b7d6),
	ROW(0x68032cc8, 0xd0065990, 0xa5e0c5d1, 0x4e2dfd53,
	    0x9c5bfaa6, 0x3d5b83bd, 0x7ab7077a, 0xf56e0ef4),
	ROW(0x493c7d27, 0x9278fa4e, 0x211d826d, 0x423b04da,
	    0x847609b4, 0x0d006599, 0x1a00cb32, 0x34019664),
};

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
