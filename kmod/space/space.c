// SPDX-License-Identifier: GPL-2.0
/*
 * Free clusters and metadata pages. I/O takes clusters, and counts pages, under
 * a spinlock. The masks learn of them only as the maps that own them are staged,
 * so that after a crash each has an owner. A cluster may outlive the write that
 * it was taken for; it then waits in its blob for the next.
 */
#include <linux/sizes.h>

#include "store/store.h"

/* Room left after a sequential writer that had to jump, in clusters. */
#define STRIDE	64

/* Tells once for each crossing. */
static void check_marks(struct bs_store *store)
{
	struct bs_space *space = &store->space;
	bool low[2] = {
		space->free_clusters + space->releasing < space->low_clusters,
		space->free_pages[0] < space->low_pages,
	};

	lockdep_assert_held(&space->lock);
	if (low[0] && !space->is_low[0])
		bs_store_tell(store, BS_NEWS_LOW_DATA);
	if (low[1] && !space->is_low[1])
		bs_store_tell(store, BS_NEWS_LOW_METADATA);
	space->is_low[0] = low[0];
	/* Reservations come and go with each commit, so recovery has a margin. */
	if (low[1] || space->free_pages[0] >= space->low_pages + space->low_pages / 8 + 2)
		space->is_low[1] = low[1];
}

/* Pages that a reservation must leave, so that a full store can still be emptied. */
static u32 pages_held_back(const struct bs_store *store, enum bs_need need)
{
	u32 eighth = store->sb.md_len / 8;
	u32 merging = min(store->sb.slot_chunks + 4, eighth);
	u32 freeing = min(clamp(store->sb.md_len / 64, 4U, 256U), eighth);

	switch (need) {
	case BS_NEED_NORMAL:
		return merging + freeing;
	case BS_NEED_FREEING:
		return merging;
	default:
		return 0;
	}
}

void bs_space_set_marks(struct bs_store *store)
{
	u32 held = pages_held_back(store, BS_NEED_NORMAL);
	u64 clusters = max(bs_space_data_clusters(store), 1ULL);
	u32 mark = min_t(u64, store->sb.low_space, clusters);
	struct bs_space *space = &store->space;

	spin_lock_irq(&space->lock);
	space->low_clusters = store->sb.low_space;
	space->low_pages = 0;
	if (mark)
		space->low_pages = held + 1 + div64_u64((u64)(store->sb.md_len - held) * mark,
							clusters);
	check_marks(store);
	spin_unlock_irq(&space->lock);
}

u64 bs_space_data_clusters(const struct bs_store *store)
{
	u32 table = store->journal.headroom ? bsf_sums_clusters(&store->sb) : 0;

	/* A stranded cluster counts for as long as it has an owner. */
	return store->sb.nr_clusters - store->sb.first_cluster - store->sb.annex_clusters - table -
	       READ_ONCE(store->space.margins.nr_fenced);
}

u64 bs_space_free_clusters(struct bs_store *store)
{
	u64 count;

	spin_lock_irq(&store->space.lock);
	count = store->space.free_clusters + store->space.releasing;
	spin_unlock_irq(&store->space.lock);
	return count;
}

u64 bs_space_free_pages(struct bs_store *store)
{
	return READ_ONCE(store->space.free_pages[0]);
}

static u32 choose_cluster(struct bs_space *space, u32 previous)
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

u32 bs_cluster_alloc(struct bs_store *store, u32 previous)
{
	struct bs_space *space = &store->space;
	unsigned long flags;
	u32 cluster = 0;

	spin_lock_irqsave(&space->lock, flags);
	if (space->free_clusters) {
		cluster = choose_cluster(space, previous);
		__set_bit_le(cluster, space->busy);
		space->free_clusters--;
		check_marks(store);
		bs_count(store, BS_ALLOCATED_CLUSTERS, 1);
	}
	spin_unlock_irqrestore(&space->lock, flags);
	return cluster;
}

static void put_back(struct bs_space *space, u32 cluster)
{
	if (bs_margins_fence(&space->margins, cluster))
		return;
	__clear_bit_le(cluster, space->busy);
	space->free_clusters++;
}

void bs_cluster_unalloc(struct bs_store *store, u32 cluster)
{
	struct bs_space *space = &store->space;
	unsigned long flags;

	spin_lock_irqsave(&space->lock, flags);
	put_back(space, cluster);
	check_marks(store);
	spin_unlock_irqrestore(&space->lock, flags);
	bs_count(store, BS_FREED_CLUSTERS, 1);
}

struct bsf_run bs_clusters_hold(struct bs_store *store, u32 from, u32 most)
{
	struct bs_space *space = &store->space;
	struct bsf_run run = {};

	spin_lock_irq(&space->lock);
	run.start = find_next_zero_bit_le(space->busy, space->nr_clusters, from);
	while (run.count < most && run.start + run.count < space->nr_clusters &&
	       !__test_and_set_bit_le(run.start + run.count, space->busy))
		run.count++;
	space->free_clusters -= run.count;
	space->releasing += run.count;
	spin_unlock_irq(&space->lock);
	return run;
}

bool bs_clusters_take(struct bs_store *store, u32 first, u32 count)
{
	struct bs_space *space = &store->space;
	bool free;

	spin_lock_irq(&space->lock);
	free = find_next_bit_le(space->busy, first + count, first) == first + count;
	for (u32 i = 0; free && i < count; i++)
		__set_bit_le(first + i, space->busy);
	space->free_clusters -= free ? count : 0;
	spin_unlock_irq(&space->lock);
	bs_count(store, BS_ALLOCATED_CLUSTERS, free ? count : 0);
	return free;
}

void bs_clusters_released(struct bs_store *store, const struct bsf_run *run)
{
	struct bs_space *space = &store->space;

	spin_lock_irq(&space->lock);
	for (u32 i = 0; i < run->count; i++)
		put_back(space, run->start + i);
	space->releasing -= run->count;
	check_marks(store);
	spin_unlock_irq(&space->lock);
	wake_up_all(&space->released);
}

static bool reserve(struct bs_store *store, bool spare, u32 count, u32 leave)
{
	struct bs_space *space = &store->space;
	unsigned long flags;
	bool enough;

	spin_lock_irqsave(&space->lock, flags);
	enough = space->free_pages[spare] >= (u64)count + leave;
	if (enough) {
		space->free_pages[spare] -= count;
		check_marks(store);
	}
	spin_unlock_irqrestore(&space->lock, flags);
	return enough;
}

bool bs_pages_reserve(struct bs_store *store, u32 count, enum bs_need need)
{
	return !count || reserve(store, false, count, pages_held_back(store, need));
}

bool bs_spare_page_reserve(struct bs_store *store)
{
	return store->sb.spare_pages && reserve(store, true, 1, 0);
}

void bs_pages_unreserve(struct bs_store *store, u32 count, bool spare)
{
	unsigned long flags;

	if (!count)
		return;
	spin_lock_irqsave(&store->space.lock, flags);
	store->space.free_pages[spare] += count;
	check_marks(store);
	spin_unlock_irqrestore(&store->space.lock, flags);
}

void bs_cluster_record(struct bs_store *store, u32 cluster)
{
	bs_mask_change(store, BSF_MASK_CLUSTERS, cluster, true);
}

void bs_cluster_free(struct bs_store *store, u32 cluster)
{
	struct bs_space *space = &store->space;
	unsigned long flags;

	if (WARN_ON_ONCE(__test_and_set_bit_le(cluster, space->freed)))
		return;
	bs_mask_change(store, BSF_MASK_CLUSTERS, cluster, false);
	space->first_freed = min(space->first_freed, cluster);
	spin_lock_irqsave(&space->lock, flags);
	space->releasing++;
	check_marks(store);
	spin_unlock_irqrestore(&space->lock, flags);
	bs_count(store, BS_FREED_CLUSTERS, 1);
}

/*
 * Guests choose the states in a block map, and those can spell the magic number of
 * UFS, which libblkid takes on trust at 64 and 256 KiB. These pages are taken last.
 */
static bool page_is_probed(const struct bs_store *store, u32 page)
{
	u64 offset = bsf_page_unit(&store->sb, page) << BSF_UNIT_SHIFT;

	return !bs_store_is_spdk(store) && (offset == SZ_64K || offset == SZ_256K);
}

static u32 find_free_page(struct bs_store *store, bool spare, u32 end)
{
	const void *used = store->space.used[BSF_MASK_PAGES];
	u32 page = find_next_zero_bit_le(used, end, store->space.first_page[spare]);

	while (page < end && page_is_probed(store, page))
		page = find_next_zero_bit_le(used, end, page + 1);
	if (page < end)
		return page;
	return find_next_zero_bit_le(used, end, spare ? store->sb.md_len : 1);
}

/* Uses up a reservation. Pages change only through the journal, so a freed one is free at once. */
u32 bs_page_take(struct bs_store *store, bool spare)
{
	struct bs_space *space = &store->space;
	u32 end = spare ? bsf_total_pages(&store->sb) : store->sb.md_len;
	u32 page = find_free_page(store, spare, end);

	if (WARN_ON_ONCE(page >= end)) {
		bs_store_fail(store, -ENOSPC, "finding a reserved metadata page");
		return end - 1;
	}
	space->first_page[spare] = page + 1;
	bs_mask_change(store, BSF_MASK_PAGES, page, true);
	return page;
}

void bs_page_free(struct bs_store *store, u32 page)
{
	bool spare = page >= store->sb.md_len;
	u32 *first = &store->space.first_page[spare];

	bs_mask_change(store, BSF_MASK_PAGES, page, false);
	/* In an extent table 0 means no page, so once page 0 is free it stays so. */
	if (!page)
		return;
	*first = min(*first, page);
	bs_pages_unreserve(store, 1, spare);
}

static u32 count_clear(const void *bits, u32 first, u32 end)
{
	return first < end ? end - first - bsf_bits_count(bits, end) + bsf_bits_count(bits, first) :
			     0;
}

int bs_space_init(struct bs_store *store, struct bsf_image *image)
{
	struct bs_space *space = &store->space;
	const struct bsf_super *sb = &store->sb;

	for (enum bsf_mask mask = 0; mask < BSF_MASKS; mask++) {
		swap(space->used[mask], image->used[mask]);
		space->dirty[mask] = bsf_bits_alloc(bsf_mask_units(sb, mask) + 1);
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
	space->free_clusters = count_clear(space->busy, 0, sb->nr_clusters);
	space->free_pages[0] = count_clear(space->used[BSF_MASK_PAGES], 1, sb->md_len);
	space->free_pages[1] = count_clear(space->used[BSF_MASK_PAGES], sb->md_len,
					   bsf_total_pages(&store->sb));
	bs_margins_start(store);
	bs_space_set_marks(store);
	return 0;
}

void bs_space_destroy(struct bs_store *store)
{
	for (enum bsf_mask mask = 0; mask < BSF_MASKS; mask++) {
		bsf_free(store->space.used[mask]);
		bsf_free(store->space.dirty[mask]);
	}
	bsf_free(store->space.busy);
	bsf_free(store->space.freed);
}
