// SPDX-License-Identifier: GPL-2.0
/*
 * The journal area: the clusters that hold the superblock's copy, the journal and the
 * spare pages.
 */
#include "format/internal.h"

#define NATIVE_JOURNAL_UNITS	255U	/* at least; with the copy, 1 MiB */
#define BORROWED_JOURNAL_UNITS	64U
#define MIN_SPARE_PAGES		16U
#define MAX_SPARE_PAGES		(1U << 20)

u64 bsf_journal_area_unit(const struct bsf_super *sb, u32 index)
{
	u32 cluster = index / sb->cluster_blocks, run = 0;

	while (run + 1 < sb->nr_journal_area && cluster >= sb->journal_area[run].count)
		cluster -= sb->journal_area[run++].count;
	return ((u64)sb->journal_area[run].start + cluster) * sb->cluster_blocks +
	       index % sb->cluster_blocks;
}

bool bsf_journal_area_index(const struct bsf_super *sb, u64 unit, u64 *index)
{
	*index = 0;
	for (u32 run = 0; run < sb->nr_journal_area; run++) {
		u64 first = (u64)sb->journal_area[run].start * sb->cluster_blocks;
		u64 count = (u64)sb->journal_area[run].count * sb->cluster_blocks;

		if (unit >= first && unit - first < count) {
			*index += unit - first;
			return true;
		}
		*index += count;
	}
	return false;
}

void bsf_mark_reserved(const struct bsf_super *sb, void *used)
{
	for (u32 cluster = 0; cluster < sb->first_cluster; cluster++)
		bsf_bit_set(used, cluster);
	for (u32 run = 0; run < sb->nr_journal_area; run++)
		for (u32 i = 0; i < sb->journal_area[run].count; i++)
			bsf_bit_set(used, sb->journal_area[run].start + i);
}

/* Twice the largest step that cannot be split, however far the store grows. */
static u32 least_journal(const struct bsf_super *sb)
{
	u32 mask_units = bsf_mask_index(sb->max_clusters - 1) + 1;
	u32 step = min_t(u32, mask_units, 1100) + min_t(u32, sb->bitmaps_per_map_page, 1024) + 16;

	return max_t(u32, 2 * step, BORROWED_JOURNAL_UNITS);
}

/* With the page mask, two roots that list every page, records' headers and deferred writes. */
static u32 ample_journal(const struct bsf_super *sb)
{
	u32 page_mask = min_t(u32, sb->bitmaps_per_map_page + 1,
			      bsf_mask_units(sb, BSF_MASK_PAGES));

	return min_t(u32, (least_journal(sb) + 2 * page_mask + sb->md_len / 32) / 4 * 5,
		     BSF_MAX_JOURNAL_UNITS);
}

static bool runs_overlap(const struct bsf_run *a, const struct bsf_run *b)
{
	return a->start < b->start + b->count && b->start < a->start + a->count;
}

const char *bsf_journal_area_derive(struct bsf_super *sb)
{
	u64 units = 1ULL + sb->journal_units + sb->spare_pages;

	sb->journal_area_clusters = 0;
	if (!sb->extended && !sb->nr_journal_area)
		return NULL;
	if (sb->nr_journal_area > BSF_JOURNAL_AREA_RUNS)
		return "the journal area has too many runs";
	for (u32 i = 0; i < sb->nr_journal_area; i++) {
		const struct bsf_run *run = &sb->journal_area[i];

		if (!run->count || run->start < sb->first_cluster ||
		    (u64)run->start + run->count > sb->nr_clusters)
			return "the journal area lies outside the data clusters";
		for (u32 j = 0; j < i; j++)
			if (runs_overlap(run, &sb->journal_area[j]))
				return "the journal area overlaps itself";
		sb->journal_area_clusters += run->count;
	}
	if (sb->journal_units < least_journal(sb) || sb->journal_units > BSF_MAX_JOURNAL_UNITS)
		return "the journal's size is out of range";
	if (sb->spare_pages > MAX_SPARE_PAGES)
		return "the store has too many spare pages";
	if (units > (u64)sb->journal_area_clusters * sb->cluster_blocks)
		return "the journal area is too small for the journal and the spare pages";
	return NULL;
}

/* The free run from @start, cut at @most clusters and where the journal area has a run already. */
static struct bsf_run free_run(const struct bsf_super *sb, const void *used, u32 start, u32 most)
{
	u32 end = min_t(u64, (u64)start + most, sb->nr_clusters);

	for (u32 i = 0; i < sb->nr_journal_area; i++)
		if (sb->journal_area[i].start + sb->journal_area[i].count > start)
			end = min_t(u32, end, max_t(u32, start, sb->journal_area[i].start));
	return (struct bsf_run){ start, bsf_bit_next(used, start, end, true) - start };
}

/* Where a reader that has lost the superblock looks for its copy. */
static struct bsf_run findable_run(const struct bsf_super *sb, const void *used, u32 most)
{
	if (is_power_of_2(sb->cluster_size))
		for (u64 cluster = 1; cluster < sb->nr_clusters; cluster *= 2)
			if (cluster >= sb->first_cluster && !bsf_bit(used, cluster))
				return free_run(sb, used, cluster, most);
	return (struct bsf_run){};
}

static struct bsf_run longest_run(const struct bsf_super *sb, const void *used, u32 most)
{
	struct bsf_run best = {}, run;
	u32 at = sb->first_cluster;

	while (best.count < most) {
		at = bsf_bit_next(used, at, sb->nr_clusters, false);
		if (at == sb->nr_clusters)
			break;
		run = free_run(sb, used, at, most);
		if (run.count > best.count)
			best = run;
		at += run.count ?: 1;
	}
	return best;
}

static void forget_runs(struct bsf_super *sb)
{
	memset(sb->journal_area, 0, sizeof(sb->journal_area));
	sb->nr_journal_area = 0;
}

/* Returns how many of the @wanted clusters it got. */
static u32 gather_runs(struct bsf_super *sb, const void *used, u32 wanted)
{
	struct bsf_run run;
	u32 got = 0;

	forget_runs(sb);
	run = findable_run(sb, used, wanted);
	while (got < wanted && sb->nr_journal_area < BSF_JOURNAL_AREA_RUNS) {
		if (!run.count)
			run = longest_run(sb, used, wanted - got);
		if (!run.count)
			break;
		sb->journal_area[sb->nr_journal_area++] = run;
		got += run.count;
		run.count = 0;
		cond_resched();
	}
	return got;
}

int bsf_journal_area_place(struct bsf_super *sb, const void *used, u32 *need)
{
	bool borrowed = sb->policy == BSF_POLICY_SPDK;
	u32 least = borrowed ? least_journal(sb) :
			       max_t(u32, ample_journal(sb), NATIVE_JOURNAL_UNITS);
	u32 least_spare = borrowed ? MIN_SPARE_PAGES + sb->cluster_blocks / BSF_BITMAP_BLOCKS : 0;
	u32 journal = min_t(u64, sb->size >> (BSF_UNIT_SHIFT + 8), BSF_MAX_JOURNAL_UNITS);
	u32 spare = borrowed ? min_t(u64, 128 + (sb->size >> 22), MAX_SPARE_PAGES) : 0;
	u32 nr_free = sb->nr_clusters - bsf_bits_count(used, sb->nr_clusters);
	u32 wanted, got, units;

	journal = max_t(u32, journal, max_t(u32, ample_journal(sb), NATIVE_JOURNAL_UNITS));
	*need = bsf_ceil(1 + least + least_spare, sb->cluster_blocks);
	wanted = bsf_ceil(1 + journal + spare, sb->cluster_blocks);
	/* A store that is nearly full keeps most of what it has left. */
	wanted = max_t(u32, *need, min_t(u32, wanted, nr_free / 4));

	got = gather_runs(sb, used, wanted);
	if (got < *need) {
		forget_runs(sb);
		return -ENOSPC;
	}

	/* Above their minimums, the two share what there is in proportion. */
	units = got * sb->cluster_blocks - 1;
	spare = div_u64((u64)units * spare, journal + spare);
	spare = min_t(u32, max_t(u32, spare, least_spare), units - least);
	sb->spare_pages = min_t(u32, spare, MAX_SPARE_PAGES);
	sb->journal_units = min_t(u32, units - sb->spare_pages, BSF_MAX_JOURNAL_UNITS);
	return bsf_super_derive(sb) ? -EINVAL : 0;
}
