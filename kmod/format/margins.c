// SPDX-License-Identifier: GPL-2.0
/* Where a store's margins lie. docs/format.md says who looks where. */
#include "format/internal.h"
#include "format/margins.h"

#define MIB_UNITS	256U
/* Promise RAID metadata is the furthest from the end, at 3087 sectors. */
#define SHORT_TAIL	(1544ULL << 10)
/* mdadm can search this much for a DDF header. Small stores cannot spare it. */
#define LONG_TAIL	((u64)BSF_LONG_TAIL_UNITS * BSF_UNIT)
#define LONG_TAIL_FROM	(4ULL << 30)

static const struct bsf_span head_margins[BSF_TAIL_MARGIN] = {
	{ 0, BSF_HEAD_MARGIN_UNITS },
	{ MIB_UNITS, MIB_UNITS + 1 },
	{ 2 * MIB_UNITS, 2 * MIB_UNITS + 1 },
	{ 4 * MIB_UNITS, 4 * MIB_UNITS + 1 },
};

/* Just below LONG_TAIL_FROM, the start stands still while the tail lengthens. */
static u64 tail_start(u64 size)
{
	if (size >= LONG_TAIL_FROM)
		return size - LONG_TAIL;
	return min_t(u64, size - min_t(u64, size, SHORT_TAIL), LONG_TAIL_FROM - LONG_TAIL);
}

struct bsf_span bsf_margin(u64 size, u32 index)
{
	u64 tail = tail_start(size) >> BSF_UNIT_SHIFT;

	if (index == BSF_TAIL_MARGIN)
		return (struct bsf_span){ tail, bsf_ceil(size, BSF_UNIT) };
	return (struct bsf_span){
		min_t(u64, head_margins[index].first, tail),
		min_t(u64, head_margins[index].end, tail),
	};
}

bool bsf_units_in_margin(const struct bsf_super *sb, u64 first, u64 count)
{
	for (u32 i = 0; i < BSF_MARGINS && !bsf_in_spdk_form(sb); i++) {
		struct bsf_span margin = bsf_margin(sb->size, i);

		if (max_t(u64, first, margin.first) < min_t(u64, first + count, margin.end))
			return true;
	}
	return false;
}

u32 bsf_margin_runs(const struct bsf_super *sb, struct bsf_run runs[BSF_MARGINS])
{
	u32 count = 0, listed = sb->first_cluster;

	for (u32 i = 0; i < BSF_MARGINS && !bsf_in_spdk_form(sb); i++) {
		struct bsf_span margin = bsf_margin(sb->size, i);
		u64 first = max_t(u64, div_u64(margin.first, sb->cluster_blocks), listed);
		u64 end = min_t(u64, bsf_ceil(margin.end, sb->cluster_blocks), sb->nr_clusters);

		if (margin.first == margin.end || first >= end)
			continue;
		runs[count++] = (struct bsf_run){ first, end - first };
		listed = end;
	}
	return count;
}

u32 bsf_margin_clusters(const struct bsf_super *sb, const void *used)
{
	struct bsf_run runs[BSF_MARGINS];
	u32 nr_runs = bsf_margin_runs(sb, runs), count = 0;
	u64 index;

	for (u32 i = 0; i < nr_runs; i++)
		for (u32 at = runs[i].start; at < runs[i].start + runs[i].count; at++)
			count += !bsf_journal_area_index(sb, (u64)at * sb->cluster_blocks,
							 &index) &&
				 !(used && bsf_bit(used, at));
	return count;
}

u32 bsf_data_clusters(const struct bsf_super *sb)
{
	return sb->nr_clusters - sb->first_cluster - sb->journal_area_clusters -
	       bsf_margin_clusters(sb, NULL);
}
