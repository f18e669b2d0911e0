// SPDX-License-Identifier: GPL-2.0
/* Placing the windows: at both ends of the span, across the edges of map pages, and anywhere. */
#include "content.h"

struct window *windows;
u32 nr_windows, nr_indexes;

static int compare(const void *a, const void *b)
{
	u64 one = ((const struct window *)a)->sector, other = ((const struct window *)b)->sector;

	return (one > other) - (one < other);
}

static void try_at(u64 sector, u32 count)
{
	if (sector > setting.profile->span / SECTOR_SIZE - count)
		return;
	for (u32 i = 0; i < nr_windows; i++)
		if (windows[i].sector < sector + count && sector < windows[i].sector + count)
			return;
	windows[nr_windows++] = (struct window){ sector, count };
}

void windows_place(void)
{
	const struct profile *profile = setting.profile;
	u32 count = profile->window_size / SECTOR_SIZE, half = round_down(count / 2, BLOCK_SECTORS);
	u64 span = profile->span / SECTOR_SIZE, cluster = profile->cluster_size / SECTOR_SIZE;
	/* A block map has 8,192 blocks, and an extent page 512 clusters. */
	const u64 edges[] = { half, span - count + half, 8192 * BLOCK_SECTORS, 512 * cluster,
			      cluster };

	windows = arena_alloc(profile->windows * sizeof(*windows));
	for (u32 i = 0; i < ARRAY_SIZE(edges) && nr_windows < profile->windows; i++)
		try_at(edges[i] - half, count);
	while (nr_windows < profile->windows)
		try_at(round_down(sim_below(span >> sim_below(3)), BLOCK_SECTORS), count);
	sort(windows, nr_windows, sizeof(*windows), compare, NULL);
	for (u32 i = 0; i < nr_windows; i++, nr_indexes += count)
		windows[i].index = nr_indexes;
}
