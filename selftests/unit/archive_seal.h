/* SPDX-License-Identifier: GPL-2.0 */
/* Recomputes an archive's inner hashes, so that a change reaches the checks behind them. */
#ifndef ARCHIVE_SEAL_H
#define ARCHIVE_SEAL_H

#include "blobmap/blobmap.h"
#include "format/archive.h"

static inline void archive_seal(u8 *file, size_t size)
{
	struct blobmap map;
	const void *value;
	size_t length;
	u64 seed;

	if (blobmap_parse(&map, file, size) || blobmap_get(&map, 0, &value, &length) || length < 16)
		return;
	seed = XXH64(value + 16, length - 16, 0);
	put_unaligned_le64(seed, (u8 *)value + 8);
	for (u64 key = 1; key < map.count - 1; key += 2)
		if (!blobmap_get(&map, key, &value, &length) && length == BSA_PAGE)
			put_unaligned_le64(XXH64(value + 8, length - 8, seed + key / 2),
					   (u8 *)value);
}

#endif
