// SPDX-License-Identifier: GPL-2.0
/*
 * Free clusters and metadata pages. I/O takes clusters, and counts pages, under
 * a spinlock. The allocation bitmaps learn of them only as the maps that own them
 * are staged, so that after a crash each has an owner. If the write that a cluster
 * was taken for fails, the cluster may stay with its blob for a later write.
 */
#include <linux/sizes.h>

#include "space/internal.h"

/* Room left after a sequential writer that had to jump, in clusters. */
#define STRIDE	64

u64 bs_free_blocks(const struct bs_space *space)
{
	return bs_clusters_length(space->dev, space->free_clusters + space->releasing) +
	       space->blocks.gaps + space->blocks.releasing;
}

u64 bs_spare_blocks(const struct bs_space *space)
{
	u64 ready = bs_ready_blocks(space);

	return ready - min(ready, space->promised);
}

/* Notifies the store once each time that free data or metadata falls below its mark. */
void bs_check_low_marks(struct bs_space *space)
{
	u64 blocks = bs_clusters_length(space->dev, space->low_clusters) + space->promised;
	u64 pages = space->low_pages + space->promised_pages;
	bool low[2] = {
		space->low_clusters && bs_free_blocks(space) < blocks,
		space->low_pages && space->free_pages[0] < pages,
	};

	lockdep_assert_held(&space->lock);
	if (low[0] && !space->is_low[0])
		space->dev->notify(space->dev, BS_NEWS_LOW_DATA);
	if (low[1] && !space->is_low[1])
		space->dev->notify(space->dev, BS_NEWS_LOW_METADATA);
	space->is_low[0] = low[0];
	/* Reserved pages come and go with each commit, so "low" ends only well above the mark. */
	if (low[1] || space->free_pages[0] >= pages + space->low_pages / 8 + 2)
		space->is_low[1] = low[1];
}

/* Pages that a reservation must leave, so that a full store can still be emptied. */
u32 bs_pages_held_back(const struct bs_space *space, enum bs_need need)
{
	u32 eighth = space->dev->sb.md_len / 8;
	u32 merging = min(space->dev->sb.bitmaps_per_map_page + 4, eighth);
	u32 freeing = min(clamp(space->dev->sb.md_len / 64, 4U, 256U), eighth);

	switch (need) {
	case BS_NEED_NORMAL:
		return merging + freeing;
	case BS_NEED_FREEING:
		return merging;
	default:
		return 0;
	}
}

u64 bs_pages_to_leave(const struct bs_space *space, const struct bs_account *account,
		      enum bs_need need)
{
	/* A rollback or a shrink only borrows its pages, until its tombstone is freed. */
	bool entitled = need == BS_NEED_MERGING || (need == BS_NEED_FREEING && !account) ||
			(need == BS_NEED_NORMAL && bs_account_promised(account));

	return bs_pages_held_back(space, need) + (entitled ? 0 : space->promised_pages);
}

void bs_space_set_marks(struct bs_space *space)
{
	u32 held = bs_pages_held_back(space, BS_NEED_NORMAL);
	u64 clusters = max(bs_space_data_clusters(space), 1ULL);
	u32 mark = min_t(u64, space->dev->sb.low_space, clusters);

	spin_lock_irq(&space->lock);
	bs_grants_recall(space);
	space->low_clusters = space->dev->sb.low_space;
	space->low_pages = 0;
	if (mark)
		space->low_pages = held + 1 + div64_u64((u64)(space->dev->sb.md_len - held) * mark,
							clusters);
	bs_check_low_marks(space);
	spin_unlock_irq(&space->lock);
}

u64 bs_space_data_clusters(const struct bs_space *space)
{
	const struct bsf_super *sb = &space->dev->sb;

	/* A stranded cluster counts for as long as it has an owner. */
	return sb->nr_clusters - sb->first_cluster - sb->journal_area_clusters - space->withheld -
	       READ_ONCE(sb->banks.clusters) - READ_ONCE(space->margins.nr_fenced);
}

u64 bs_space_free_blocks(struct bs_space *space)
{
	u64 blocks;

	spin_lock_irq(&space->lock);
	bs_grants_recall(space);
	blocks = bs_free_blocks(space);
	spin_unlock_irq(&space->lock);
	return blocks;
}

u64 bs_space_free_clusters(struct bs_space *space)
{
	return div_u64(bs_space_free_blocks(space), space->dev->cluster_blocks);
}

u64 bs_space_empty_clusters(struct bs_space *space)
{
	u64 count;

	spin_lock_irq(&space->lock);
	count = space->free_clusters + space->releasing;
	spin_unlock_irq(&space->lock);
	return count;
}

bool bs_space_is_short(struct bs_space *space)
{
	u64 promised = div_u64(bs_space_promised(space), space->dev->cluster_blocks);

	return READ_ONCE(space->is_low[0]) || READ_ONCE(space->is_low[1]) ||
	       bs_space_free_clusters(space) <= bs_space_data_clusters(space) / 32 + promised ||
	       bs_pages_are_scarce(space);
}

bool bs_space_is_low(struct bs_space *space, bool metadata)
{
	bool low;

	spin_lock_irq(&space->lock);
	low = space->is_low[metadata];
	spin_unlock_irq(&space->lock);
	return low;
}

u64 bs_space_free_pages(struct bs_space *space)
{
	return READ_ONCE(space->free_pages[0]);
}

u32 bs_choose_cluster(struct bs_space *space, u32 previous)
{
	u32 end = space->nr_clusters, cluster;

	if (previous && previous + 1 < end && !test_bit_le(previous + 1, space->busy))
		return previous + 1;
	cluster = find_next_zero_bit_le(space->busy, end, space->rotor);
	if (cluster >= end)
		cluster = find_next_zero_bit_le(space->busy, end, 0);
	space->rotor = min_t(u64, (u64)cluster + (previous ? STRIDE : 1), end);
	return cluster;
}

u32 bs_cluster_alloc(struct bs_space *space, u32 previous)
{
	unsigned long flags;
	u32 cluster = 0;

	spin_lock_irqsave(&space->lock, flags);
	if (space->free_clusters) {
		cluster = bs_choose_cluster(space, previous);
		__set_bit_le(cluster, space->busy);
		space->free_clusters--;
		bs_check_low_marks(space);
		bs_count(space->dev, BS_ALLOCATED_CLUSTERS, 1);
	}
	spin_unlock_irqrestore(&space->lock, flags);
	return cluster;
}

void bs_put_cluster_back(struct bs_space *space, u32 cluster)
{
	if (bs_margins_fence(&space->margins, cluster))
		return;
	__clear_bit_le(cluster, space->busy);
	space->free_clusters++;
	if (space->dev->owns_blocks)
		bs_blocks_vacated(space, cluster);
}

void bs_cluster_unalloc(struct bs_space *space, u32 cluster)
{
	unsigned long flags;

	spin_lock_irqsave(&space->lock, flags);
	bs_put_cluster_back(space, cluster);
	bs_check_low_marks(space);
	spin_unlock_irqrestore(&space->lock, flags);
	bs_count(space->dev, BS_FREED_CLUSTERS, 1);
}

struct bsf_run bs_clusters_hold(struct bs_space *space, u32 from, u32 most)
{
	struct bsf_run run = {};

	spin_lock_irq(&space->lock);
	bs_grants_recall(space);
	run.start = find_next_zero_bit_le(space->busy, space->nr_clusters, from);
	while (run.count < most && run.start + run.count < space->nr_clusters &&
	       !__test_and_set_bit_le(run.start + run.count, space->busy))
		run.count++;
	space->free_clusters -= run.count;
	space->releasing += run.count;
	spin_unlock_irq(&space->lock);
	return run;
}

/* Allocates just these, if they are all free and leave what is promised. */
static bool take_clusters(struct bs_space *space, u32 first, u32 count)
{
	bool free;

	spin_lock_irq(&space->lock);
	bs_grants_recall(space);
	free = find_next_bit_le(space->busy, first + count, first) == first + count &&
	       bs_clusters_length(space->dev, count) <= bs_spare_blocks(space);
	for (u32 i = 0; free && i < count; i++)
		__set_bit_le(first + i, space->busy);
	space->free_clusters -= free ? count : 0;
	spin_unlock_irq(&space->lock);
	bs_count(space->dev, BS_ALLOCATED_CLUSTERS, free ? count : 0);
	return free;
}

/* The search takes no lock, since it may be long; only what it has found is checked again. */
struct bsf_run bs_clusters_alloc_run(struct bs_space *space, u32 at, u32 least, u32 most)
{
	u32 end = space->dev->sb.nr_clusters;

	lockdep_assert_held(&space->journal->commit_lock);
	spin_lock_irq(&space->lock);
	bs_grants_recall(space);
	most = min_t(u64, most, div_u64(bs_spare_blocks(space), space->dev->cluster_blocks));
	spin_unlock_irq(&space->lock);
	if (!most || most < least)
		return (struct bsf_run){};
	while ((at = find_next_zero_bit_le(space->busy, end, at)) < end) {
		u32 count = find_next_bit_le(space->busy, at + min(most, end - at), at) - at;

		if (count >= least && take_clusters(space, at, count))
			return (struct bsf_run){ at, count };
		at += count;
		cond_resched();
	}
	return (struct bsf_run){};
}

void bs_clusters_released(struct bs_space *space, const struct bsf_run *run)
{
	spin_lock_irq(&space->lock);
	for (u32 i = 0; i < run->count; i++)
		bs_put_cluster_back(space, run->start + i);
	space->releasing -= run->count;
	space->releases++;
	bs_check_low_marks(space);
	spin_unlock_irq(&space->lock);
	wake_up_all(&space->released);
}

static bool reserve_pages(struct bs_space *space, bool overflow, u32 count,
			  const struct bs_account *account, enum bs_need need)
{
	unsigned long flags;
	bool enough;

	spin_lock_irqsave(&space->lock, flags);
	enough = space->free_pages[overflow] >=
		 count + (overflow ? 0 : bs_pages_to_leave(space, account, need));
	if (enough) {
		space->free_pages[overflow] -= count;
		bs_check_low_marks(space);
	}
	if (unlikely(bs_pages_are_wanted(space, 0)))
		bs_journal_commit_soon(space->journal);
	spin_unlock_irqrestore(&space->lock, flags);
	return enough;
}

bool bs_pages_reserve(struct bs_space *space, u32 count, enum bs_need need)
{
	return !count || reserve_pages(space, false, count, NULL, need);
}

bool bs_map_pages_reserve(struct bs_space *space, const struct bs_account *account, u32 count,
			  enum bs_need need)
{
	return reserve_pages(space, false, count, account, need);
}

bool bs_overflow_page_reserve(struct bs_space *space)
{
	return space->dev->sb.spare_pages && reserve_pages(space, true, 1, NULL, BS_NEED_NORMAL);
}

void bs_pages_unreserve(struct bs_space *space, u32 count, bool overflow)
{
	unsigned long flags;

	if (!count)
		return;
	spin_lock_irqsave(&space->lock, flags);
	space->free_pages[overflow] += count;
	bs_check_low_marks(space);
	spin_unlock_irqrestore(&space->lock, flags);
}

void bs_cluster_record(struct bs_space *space, u32 cluster)
{
	bs_bitmap_change(space, BSF_MASK_CLUSTERS, cluster, true);
}

void bs_cluster_free(struct bs_space *space, u32 cluster)
{
	unsigned long flags;

	lockdep_assert_held(&space->journal->commit_lock);
	if (WARN_ON_ONCE(__test_and_set_bit_le(cluster, space->freed)))
		return;
	bs_bitmap_change(space, BSF_MASK_CLUSTERS, cluster, false);
	space->first_freed = min(space->first_freed, cluster);
	spin_lock_irqsave(&space->lock, flags);
	space->releasing++;
	bs_check_low_marks(space);
	spin_unlock_irqrestore(&space->lock, flags);
	bs_count(space->dev, BS_FREED_CLUSTERS, 1);
}

/*
 * Guests choose the states in a block bitmap, and those can spell the magic number of
 * UFS, which libblkid takes on trust at 64 and 256 KiB. These pages are taken last.
 */
static bool page_is_probed(const struct bs_space *space, u32 page)
{
	u64 offset = bs_unit_byte(bsf_page_unit(&space->dev->sb, page));

	return bs_layout(space->dev)->keeps_margins && (offset == SZ_64K || offset == SZ_256K);
}

static u32 find_free_page(struct bs_space *space, bool overflow, u32 end)
{
	const void *used = space->used[BSF_MASK_PAGES];
	u32 page = find_next_zero_bit_le(used, end, space->first_page[overflow]);

	while (page < end && page_is_probed(space, page))
		page = find_next_zero_bit_le(used, end, page + 1);
	if (page < end)
		return page;
	return find_next_zero_bit_le(used, end, overflow ? space->dev->sb.md_len : 1);
}

/* Uses up a reservation. Pages change only through the journal, so a freed one is free at once. */
u32 bs_page_take(struct bs_space *space, bool overflow)
{
	const struct bsf_super *sb = &space->dev->sb;
	u32 end = overflow || sb->nr_banks ? bsf_total_pages(sb) : sb->md_len;
	u32 page = find_free_page(space, overflow, end);

	if (WARN_ON_ONCE(page >= end)) {
		bs_device_fail(space->dev, -ENOSPC, "finding a reserved metadata page");
		return end - 1;
	}
	space->first_page[overflow] = page + 1;
	bs_bitmap_change(space, BSF_MASK_PAGES, page, true);
	return page;
}

void bs_page_free(struct bs_space *space, u32 page)
{
	bool overflow = page >= space->dev->sb.md_len && !space->dev->owns_blocks;
	u32 *first = &space->first_page[overflow];

	bs_bitmap_change(space, BSF_MASK_PAGES, page, false);
	/* In an extent table 0 means no page, so once page 0 is free it stays so. */
	if (!page)
		return;
	*first = min(*first, page);
	bs_pages_unreserve(space, 1, overflow);
}

static u32 count_clear_bits(const void *bits, u32 first, u32 end)
{
	if (first >= end)
		return 0;
	return end - first - (bsf_bits_count(bits, end) - bsf_bits_count(bits, first));
}

void bs_space_init(struct bs_space *space, struct bs_journal *journal)
{
	static struct lock_class_key release_key;

	space->dev = journal->dev;
	space->journal = journal;
	space->first_freed = U32_MAX;
	spin_lock_init(&space->lock);
	INIT_LIST_HEAD(&space->blocks.freed);
	INIT_LIST_HEAD(&space->blocks.hints_by_age);
	INIT_LIST_HEAD(&space->blocks.grants);
	INIT_WORK(&space->release_work, bs_release_work);
	init_waitqueue_head(&space->released);
	lockdep_init_map(&space->release_map, "blobstore release", &release_key, 0);
	bs_journal_register(journal, &space->client, &bs_space_journal_ops);
}

int bs_space_start(struct bs_space *space, struct bsf_image *image)
{
	const struct bsf_super *sb = &space->dev->sb;

	for (enum bsf_mask mask = 0; mask < BSF_MASKS; mask++) {
		swap(space->used[mask], image->used[mask]);
		space->dirty[mask] = bsf_bits_alloc(bsf_mask_units(sb, mask) + sb->nr_banks + 1);
		if (!space->dirty[mask])
			return -ENOMEM;
	}
	space->busy = bsf_bits_alloc(sb->nr_clusters);
	space->freed = bsf_bits_alloc(sb->nr_clusters);
	if (!space->busy || !space->freed)
		return -ENOMEM;
	memcpy(space->busy, space->used[BSF_MASK_CLUSTERS], bsf_ceil(sb->nr_clusters, 8));

	space->nr_clusters = sb->nr_clusters;
	space->first_page[0] = 1;
	space->first_page[1] = sb->md_len;
	space->free_clusters = count_clear_bits(space->busy, 0, sb->nr_clusters);
	space->free_pages[0] = count_clear_bits(space->used[BSF_MASK_PAGES], 1, sb->md_len);
	space->free_pages[1] = count_clear_bits(space->used[BSF_MASK_PAGES], sb->md_len,
						bsf_total_pages(&space->dev->sb));
	if (space->dev->owns_blocks) {
		if (bs_blocks_start(space, image) || bs_hints_start(space))
			return -ENOMEM;
		bs_pages_close_gaps(space, sb->md_len);
		space->free_pages[0] = count_clear_bits(space->used[BSF_MASK_PAGES], 1,
							bsf_total_pages(sb));
		space->free_pages[1] = 0;
	}
	bs_margins_start(space);
	bs_space_set_marks(space);
	return 0;
}

void bs_space_destroy(struct bs_space *space)
{
	for (enum bsf_mask mask = 0; mask < BSF_MASKS; mask++) {
		bsf_free(space->used[mask]);
		bsf_free(space->dirty[mask]);
	}
	bs_hints_destroy(space);
	bs_blocks_destroy(space);
	bsf_free(space->busy);
	bsf_free(space->freed);
}
