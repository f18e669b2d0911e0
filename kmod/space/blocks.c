// SPDX-License-Identifier: GPL-2.0
/*
 * Which blocks are free, in a layout that owns them one by one. That is known
 * only in memory: attach works it out from the maps.
 *
 * The bitmap of clusters on disk still has a bit for each cluster that a map has
 * a block in, so that the blocks of a leaf that cannot be read are not reused.
 * The bit is set with the map, and cleared by some commit after the last release.
 */
#include "space/internal.h"

#define FREED_RUNS	((BSF_UNIT - sizeof(struct bs_freed_page)) / sizeof(struct bs_freed))
/* Clusters that a sweep looks at together, at the least: one unit of their bitmap. */
#define REGION_SHIFT	15U
/* Clusters that it clears at once. They lie in at most two units. */
#define SWEPT_RUN	4096U

static bool cluster_has(const struct bs_space *space, u32 cluster, bool busy)
{
	u64 unit = bs_cluster_unit(space->dev, cluster), end = unit + space->dev->cluster_blocks;

	return bsf_blocks_next(space->blocks.busy, unit, end, busy) < end;
}

static u32 first_group(const struct bs_space *space, u32 cluster)
{
	return bs_cluster_unit(space->dev, cluster) / BSF_GROUP_BLOCKS;
}

static u32 last_group(const struct bs_space *space, u32 cluster)
{
	return (bs_cluster_unit(space->dev, cluster + 1) - 1) / BSF_GROUP_BLOCKS;
}

static __always_inline int add_groups(struct bs_space *space, u32 cluster, gfp_t gfp)
{
	void **groups = space->blocks.busy->group;
	u32 last = last_group(space, cluster);

	for (u32 i = first_group(space, cluster); i <= last; i++) {
		if (likely(groups[i]))
			continue;
		groups[i] = kzalloc(BSF_UNIT, gfp);
		if (!groups[i])
			swap(groups[i], space->blocks.spare_group);
		if (!groups[i])
			return -ENOMEM;
	}
	return 0;
}

/* A group stays while any cluster that reaches into it has a busy block. */
static void drop_groups(struct bs_space *space, u32 cluster)
{
	void **groups = space->blocks.busy->group;
	struct bs_device *dev = space->dev;

	for (u32 i = first_group(space, cluster); i <= last_group(space, cluster); i++) {
		u64 unit = (u64)i * BSF_GROUP_BLOCKS;
		u32 offset, first = bs_cluster_of(dev, unit, &offset);
		u32 end = min_t(u64, bs_cluster_of(dev, unit + BSF_GROUP_BLOCKS - 1, &offset) + 1,
				space->nr_clusters);

		/* Whatever allocated it, one unit is never vmalloc memory. */
		if (!bsf_blocks_any(space->blocks.busy, bs_cluster_unit(dev, first),
				    bs_clusters_length(dev, end - first))) {
			kfree(groups[i]);
			groups[i] = NULL;
		}
	}
}

static int open_cluster(struct bs_space *space, u32 cluster, gfp_t gfp)
{
	if (add_groups(space, cluster, gfp))
		return -ENOMEM;
	__set_bit_le(cluster, space->busy);
	/* Whoever sees the bit also sees the groups; pairs with bs_blocks_take_gaps(). */
	smp_mb__before_atomic();
	set_bit_le(cluster, space->blocks.gappy);
	space->free_clusters--;
	space->blocks.gaps += space->dev->cluster_blocks;
	bs_count(space->dev, BS_ALLOCATED_CLUSTERS, 1);
	return 0;
}

/* Takes free blocks from the start of these, which lie in a cluster that has gaps. */
static __always_inline u32 take_within(struct bs_space *space, u32 cluster, u64 unit, u32 max)
{
	bool may_be_full = space->dev->cluster_blocks % 32;
	u32 taken = 0;

	while (taken < max) {
		u32 at = (unit + taken) % BSF_GROUP_BLOCKS, bits, count;
		u32 *word = (u32 *)space->blocks.busy->group[(unit + taken) / BSF_GROUP_BLOCKS] +
			    at / 32;
		u32 old = READ_ONCE(*word);

		bits = le32_to_cpu((__force __le32)old);
		count = min(max - taken, bits >> at % 32 ? (u32)__ffs(bits >> at % 32) :
							   32 - at % 32);
		if (!count)
			break;
		bits |= U32_MAX >> (32 - count) << at % 32;
		if (cmpxchg(word, old, (__force u32)cpu_to_le32(bits)) != old)
			continue;
		taken += count;
		may_be_full |= bits == U32_MAX;
	}
	/* The exchange is fully ordered: of two that fill the cluster, one sees the other. */
	if (unlikely(may_be_full) && !cluster_has(space, cluster, false))
		clear_bit_le(cluster, space->blocks.gappy);
	return taken;
}

u32 bs_blocks_take_gaps(struct bs_space *space, u64 unit, u32 max)
{
	u32 offset;
	u64 cluster = bs_cluster_of(space->dev, unit, &offset);

	if (cluster >= space->nr_clusters || !test_bit_le(cluster, space->blocks.gappy))
		return 0;
	/* Pairs with open_cluster(). */
	smp_rmb();
	return take_within(space, cluster, unit, min(max, space->dev->cluster_blocks - offset));
}

/* With @open it goes on into empty clusters, and otherwise into those that have gaps. */
int bs_blocks_take(struct bs_space *space, u64 unit, u32 max, bool open, gfp_t gfp)
{
	struct bs_block_space *blocks = &space->blocks;
	u32 taken = 0, offset, count;

	lockdep_assert_held(&space->lock);
	do {
		u64 at = unit + taken, cluster = bs_cluster_of(space->dev, at, &offset);

		if (cluster >= space->nr_clusters)
			break;
		if (open && !test_bit_le(cluster, space->busy)) {
			if (open_cluster(space, cluster, gfp))
				return taken ?: -ENOMEM;
		} else if (!test_bit_le(cluster, blocks->gappy) || (open && taken)) {
			break;
		}
		count = take_within(space, cluster, at,
				    min(max - taken, space->dev->cluster_blocks - offset));
		blocks->gaps -= count;
		taken += count;
	} while (taken < max && offset + count == space->dev->cluster_blocks);
	return taken;
}

/* Returns the clusters that this leaves empty. They stay busy, and count as nothing. */
static struct bsf_run clear_blocks(struct bs_space *space, u64 unit, u32 count)
{
	struct bs_block_space *blocks = &space->blocks;
	u32 size = space->dev->cluster_blocks;
	struct bsf_run emptied = {};

	bs_grants_recall(space);
	while (count) {
		u32 offset, cluster = bs_cluster_of(space->dev, unit, &offset);
		u32 step = min(count, size - offset);

		bsf_blocks_assign(blocks->busy, unit, step, false);
		blocks->gaps += step;
		unit += step;
		count -= step;
		if (step < size && cluster_has(space, cluster, true)) {
			__set_bit_le(cluster, blocks->gappy);
			continue;
		}
		__clear_bit_le(cluster, blocks->gappy);
		blocks->gaps -= size;
		if (!emptied.count++)
			emptied.start = cluster;
		if (!count || last_group(space, cluster + 1) != first_group(space, cluster))
			drop_groups(space, cluster);
	}
	bs_count(space->dev, BS_FREED_CLUSTERS, emptied.count);
	return emptied;
}

void bs_blocks_put_back(struct bs_space *space, u64 unit, u32 count)
{
	struct bsf_run emptied = clear_blocks(space, unit, count);

	lockdep_assert_held(&space->lock);
	/* A write that failed may have reached them. */
	if (emptied.count)
		WRITE_ONCE(space->blocks.clearing, BS_UNCLEARED);
	for (u32 i = 0; i < emptied.count; i++)
		bs_put_cluster_back(space, emptied.start + i);
}

void bs_blocks_unalloc(struct bs_space *space, u64 unit, u32 count)
{
	unsigned long flags;

	spin_lock_irqsave(&space->lock, flags);
	bs_blocks_put_back(space, unit, count);
	bs_check_low_marks(space);
	spin_unlock_irqrestore(&space->lock, flags);
}

void bs_blocks_refund(struct bs_space *space, struct bs_account *account, u64 unit, u32 count)
{
	unsigned long flags;

	spin_lock_irqsave(&space->lock, flags);
	bs_grants_recall(space);
	bs_account_add(space, account, -(s64)count);
	bs_blocks_put_back(space, unit, count);
	bs_check_low_marks(space);
	spin_unlock_irqrestore(&space->lock, flags);
}

/* The run is no longer than an extent, which bounds the time with interrupts off. */
struct bsf_run bs_blocks_released(struct bs_space *space, u64 unit, u32 count)
{
	struct bsf_run emptied = {};

	spin_lock_irq(&space->lock);
	if (bsf_blocks_next(space->blocks.busy, unit, unit + count, false) < unit + count)
		bs_device_fail(space->dev, -EUCLEAN, "freeing blocks that a map had twice");
	else
		emptied = clear_blocks(space, unit, count);
	space->blocks.releasing -= count;
	space->releasing += emptied.count;
	space->releases++;
	spin_unlock_irq(&space->lock);
	return emptied;
}

void bs_blocks_record(struct bs_space *space, u64 unit, u32 count)
{
	u32 offset, last = bs_cluster_of(space->dev, unit + count - 1, &offset);

	for (u32 cluster = bs_cluster_of(space->dev, unit, &offset); cluster <= last; cluster++)
		bs_cluster_record(space, cluster);
}

static struct bs_freed *add_freed_run(struct bs_space *space)
{
	struct list_head *list = &space->blocks.freed;
	struct bs_freed_page *page = NULL;

	if (!list_empty(list))
		page = list_last_entry(list, struct bs_freed_page, node);
	if (!page || page->count == FREED_RUNS) {
		page = NULL;
		for (unsigned int attempt = 0; !page; attempt++)
			page = kmalloc(BSF_UNIT, bs_loan_gfp(space->journal, attempt, true));
		page->count = 0;
		list_add_tail(&page->node, list);
	}
	return &page->runs[page->count++];
}

void bs_blocks_free(struct bs_space *space, u64 unit, u32 count)
{
	struct list_head *list = &space->blocks.freed;
	struct bs_freed *last = NULL;

	lockdep_assert_held(&space->journal->commit_lock);
	/* Replay must not compare blocks that may have been reused. */
	bs_txn_spoil(space->journal);
	if (!list_empty(list)) {
		struct bs_freed_page *page = list_last_entry(list, struct bs_freed_page, node);

		last = &page->runs[page->count - 1];
	}
	if (last && last->unit + last->count == unit && last->count + count <= BSF_EXTENT_BLOCKS)
		last->count += count;
	else
		*add_freed_run(space) = (struct bs_freed){ .unit = unit, .count = count };
	spin_lock_irq(&space->lock);
	space->blocks.releasing += count;
	bs_check_low_marks(space);
	spin_unlock_irq(&space->lock);
}

void bs_blocks_vacated(struct bs_space *space, u32 cluster)
{
	__set_bit(cluster >> space->blocks.region_shift, space->blocks.vacated);
}

/* The run's ends mark its units of the bitmap as changed, so the rest can go by the byte. */
static void unrecord_run(struct bs_space *space, u32 first, u32 end)
{
	u8 *bits = space->used[BSF_MASK_CLUSTERS];

	do {
		bs_bitmap_change(space, BSF_MASK_CLUSTERS, first++, false);
	} while (first < end && first % 8);
	if (first == end)
		return;
	do {
		bs_bitmap_change(space, BSF_MASK_CLUSTERS, --end, false);
	} while (end % 8);
	memset(bits + first / 8, 0, (end - first) / 8);
}

/*
 * The allocator's bitmap is read without its lock. If a cluster is taken meanwhile,
 * its bit is set again when its map is staged, which needs the commit lock.
 */
static void sweep_region(struct bs_space *space, u32 region)
{
	u32 shift = space->blocks.region_shift, at = region << shift;
	u32 end = min_t(u64, (u64)(region + 1) << shift, space->dev->sb.nr_clusters);

	while ((at = find_next_bit_le(space->used[BSF_MASK_CLUSTERS], end, at)) < end) {
		u32 free = find_next_zero_bit_le(space->busy, end, at), stop;

		if (free > at) {
			at = free;
			continue;
		}
		if (bs_txn_reserve(space->journal, BS_ITEM_RUN, 1))
			return;
		stop = find_next_bit_le(space->busy, min_t(u64, (u64)at + SWEPT_RUN, end), at + 1);
		stop = find_next_zero_bit_le(space->used[BSF_MASK_CLUSTERS], stop, at + 1);
		unrecord_run(space, at, stop);
		at = stop;
	}
}

void bs_blocks_sweep(struct bs_space *space)
{
	struct bs_block_space *blocks = &space->blocks;

	for (u32 region = 0; region < BS_REGIONS; region++) {
		spin_lock_irq(&space->lock);
		region = find_next_bit(blocks->vacated, BS_REGIONS, region);
		if (region < BS_REGIONS)
			__clear_bit(region, blocks->vacated);
		spin_unlock_irq(&space->lock);
		if (region < BS_REGIONS)
			sweep_region(space, region);
		cond_resched();
	}
}

void bs_blocks_restock(struct bs_space *space, gfp_t gfp)
{
	void *group = READ_ONCE(space->blocks.spare_group) ? NULL : kzalloc(BSF_UNIT, gfp);

	if (!group)
		return;
	spin_lock_irq(&space->lock);
	swap(group, space->blocks.spare_group);
	spin_unlock_irq(&space->lock);
	kfree(group);
}

int bs_blocks_start(struct bs_space *space, struct bsf_image *image)
{
	struct bs_block_space *blocks = &space->blocks;
	struct bs_device *dev = space->dev;
	u64 unit = 0, end = bs_cluster_unit(dev, space->nr_clusters);

	swap(blocks->busy, image->blocks);
	blocks->region_shift = max_t(u32, fls(dev->sb.max_clusters / BS_REGIONS), REGION_SHIFT);
	bs_blocks_restock(space, GFP_KERNEL);
	blocks->gappy = bsf_bits_alloc(space->nr_clusters);
	if (!blocks->gappy)
		return -ENOMEM;
	while ((unit = bsf_blocks_next(blocks->busy, unit, end, true)) < end) {
		u32 offset, cluster = bs_cluster_of(dev, unit, &offset);
		u64 stop = bs_cluster_unit(dev, cluster + 1);

		if (add_groups(space, cluster, GFP_KERNEL))
			return -ENOMEM;
		unit -= offset;
		while ((unit = bsf_blocks_next(blocks->busy, unit, stop, false)) < stop) {
			u64 gap = bsf_blocks_next(blocks->busy, unit, stop, true) - unit;

			__set_bit_le(cluster, blocks->gappy);
			blocks->gaps += gap;
			unit += gap;
		}
		cond_resched();
	}
	return 0;
}

void bs_blocks_destroy(struct bs_space *space)
{
	struct bs_freed_page *page, *next;

	list_for_each_entry_safe(page, next, &space->blocks.freed, node)
		kfree(page);
	bsf_blocks_free(space->blocks.busy);
	bsf_free(space->blocks.gappy);
	kfree(space->blocks.spare_group);
}
