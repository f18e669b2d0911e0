// SPDX-License-Identifier: GPL-2.0
/* The entries of a map page and their block bitmaps, in memory. */
#include "map/cluster.h"

struct bs_block_bitmap *bs_bitmap_add(struct bs_map_page *page, u32 index, gfp_t gfp)
{
	struct bs_block_bitmap *bitmap;

	if (!page->bitmaps) {
		u32 count = bs_map_page_maps(page)->dev->sb.bitmaps_per_map_page;
		struct bs_block_bitmap **bitmaps = kcalloc(count, sizeof(*bitmaps), gfp);

		if (!bitmaps)
			return NULL;
		/* A lookup that races with this follows the pointer before it retries. */
		smp_store_release(&page->bitmaps, bitmaps);
	}
	bitmap = bs_stock_zalloc(BS_STOCK_BITMAP, gfp);
	if (bitmap) {
		bitmap->location = BSF_NO_PAGE;
		WRITE_ONCE(page->bitmaps[index], bitmap);
	}
	return bitmap;
}

static int need_bitmap(struct bs_map_page *page, u32 index, enum bs_need need, gfp_t gfp)
{
	struct bs_maps *maps = bs_map_page_maps(page);
	struct bs_block_bitmap *bitmap;
	bool overflow;

	if (page->bitmaps && page->bitmaps[index])
		return 0;
	overflow = bs_overflow_page_reserve(maps->space);
	if (!overflow && !bs_pages_reserve(maps->space, 1, need))
		return -EDQUOT;
	bitmap = bs_bitmap_add(page, index, gfp);
	if (!bitmap) {
		bs_pages_unreserve(maps->space, 1, overflow);
		return -ENOMEM;
	}
	bitmap->overflow = overflow;
	bs_map_page_dirty(page);
	return 0;
}

/* The bits of @count states from @index on, as far as they lie in its word. */
static u64 word_mask(u32 index, u32 count)
{
	return (count < 32 ? BIT_ULL(count * 2) - 1 : ~0ULL) << (index % 32 * 2);
}

static void set_in_word(u64 *word, u32 index, u32 count, enum bsf_state state)
{
	u64 mask = word_mask(index, count);

	WRITE_ONCE(*word, (*word & ~mask) | (state * BSF_STATE_LOW_BITS & mask));
}

static void set_blocks(struct bs_map_page *page, u32 at, u32 count, enum bsf_state state)
{
	for (u32 end = at + count; at < end; at = round_down(at, 32) + 32) {
		struct bs_block_bitmap *bitmap = page->bitmaps[at / BSF_BITMAP_BLOCKS];

		set_in_word(&bitmap->map.state[at % BSF_BITMAP_BLOCKS / 32], at, end - at, state);
		bitmap->dirty = true;
	}
}

static void set_entry(struct bs_map_page *page, u32 entry, enum bsf_state state)
{
	set_in_word(&page->map.state[entry / 32], entry, 1, state);
}

static void change_begin(struct bs_map_page *page)
{
	write_seqcount_begin(&page->seq);
	bs_map_page_dirty(page);
}

int bs_entry_expand(struct bs_map_page *page, u32 entry, enum bs_need need, gfp_t gfp)
{
	u32 blocks = bs_map_page_maps(page)->dev->cluster_blocks, first = entry * blocks;
	enum bsf_state state = bs_entry_state(page, entry);

	if (state == BSF_PARTIAL)
		return 0;
	for (u32 i = first / BSF_BITMAP_BLOCKS; i <= (first + blocks - 1) / BSF_BITMAP_BLOCKS;
	     i++) {
		int err = need_bitmap(page, i, need, gfp);

		if (err)
			return err;
	}
	change_begin(page);
	set_blocks(page, first, blocks, state);
	set_entry(page, entry, BSF_PARTIAL);
	write_seqcount_end(&page->seq);
	return 0;
}

void bs_entry_collapse(struct bs_map_page *page, u32 entry)
{
	u32 blocks = bs_map_page_maps(page)->dev->cluster_blocks;
	u32 at = entry * blocks, end = at + blocks;
	enum bsf_state all = BSF_PARTIAL, state;

	if (bs_entry_state(page, entry) != BSF_PARTIAL)
		return;
	do {
		at += bs_bitmap_run(page->bitmaps[at / BSF_BITMAP_BLOCKS], at, end - at, &state);
		if ((all != BSF_PARTIAL && state != all) || (at < end && at % BSF_BITMAP_BLOCKS))
			return;
		all = state;
	} while (at < end);
	if (bs_map_page_has_range(page, end - blocks, blocks))
		return;
	change_begin(page);
	set_entry(page, entry, all);
	write_seqcount_end(&page->seq);
}

/* Among blocks of one cluster. */
static u32 count_written(const struct bs_map_page *page, u32 entry, u32 at, u32 count)
{
	enum bsf_state state = bs_entry_state(page, entry);
	u32 written = 0;

	if (state != BSF_PARTIAL)
		return state == BSF_WRITTEN ? count : 0;
	for (u32 end = at + count; at < end; at = round_down(at, 32) + 32) {
		const u64 *words = page->bitmaps[at / BSF_BITMAP_BLOCKS]->map.state;

		written += hweight64(words[at % BSF_BITMAP_BLOCKS / 32] & BSF_STATE_LOW_BITS &
				     word_mask(at, end - at));
	}
	return written;
}

static u32 cluster_written(const struct bs_map_page *page, u32 entry)
{
	u32 blocks = bs_map_page_maps(page)->dev->cluster_blocks;

	return count_written(page, entry, entry * blocks, blocks);
}

static void count_clusters(struct bs_map_page *page, int sign)
{
	struct bs_layer *layer = page->layer;
	s64 blocks = 0;

	for (u32 entry = 0; entry < BS_MAP_PAGE_CLUSTERS; entry++) {
		u32 written = page->map.cluster[entry] ? cluster_written(page, entry) : 0;

		__assign_bit(entry, page->holding, written);
		blocks += written;
	}
	atomic64_add(sign * (s64)bs_clusters_length(layer->maps->dev, page->nr_clusters),
		     &layer->owned);
	atomic64_add(sign * (int)bitmap_weight(page->holding, BS_MAP_PAGE_CLUSTERS),
		     &layer->holding);
	atomic64_add(sign * blocks, &layer->written);
}

static void count_change(struct bs_map_page *page, u32 entry, int blocks)
{
	bool holding = blocks > 0 || cluster_written(page, entry);

	atomic64_add(blocks, &page->layer->written);
	if (holding != test_bit(entry, page->holding)) {
		__change_bit(entry, page->holding);
		atomic64_add(holding ? 1 : -1, &page->layer->holding);
	}
}

void bs_entry_mark(struct bs_map_page *page, u32 entry, u32 first, u32 count, enum bsf_state state)
{
	enum bsf_state now = bs_entry_state(page, entry);
	bool whole = count == bs_map_page_maps(page)->dev->cluster_blocks;
	int gained;

	if (now == state || WARN_ON_ONCE(!whole && now != BSF_PARTIAL))
		return;
	gained = (state == BSF_WRITTEN ? count : 0) - count_written(page, entry, first, count);
	if (state == BSF_ZERO)
		WRITE_ONCE(page->zeroed, BS_UNSTAGED);
	change_begin(page);
	if (whole)
		set_entry(page, entry, state);
	else
		set_blocks(page, first, count, state);
	write_seqcount_end(&page->seq);
	if (gained)
		count_change(page, entry, gained);
}

void bs_entry_assign(struct bs_map_page *page, u32 entry, u32 cluster)
{
	if (!page->map.cluster[entry]) {
		page->nr_clusters++;
		atomic64_add(bs_map_page_maps(page)->dev->cluster_blocks, &page->layer->owned);
	}
	change_begin(page);
	WRITE_ONCE(page->map.cluster[entry], cluster);
	write_seqcount_end(&page->seq);
	__set_bit(entry, page->fresh);
}

bool bs_entry_provide(struct bs_map_page *page, u32 entry)
{
	struct bs_layer *layer = page->layer;
	u32 previous = entry ? page->map.cluster[entry - 1] : READ_ONCE(layer->last_cluster);
	u32 cluster = bs_cluster_alloc(layer->maps->space, previous);

	if (!cluster)
		return false;
	if (entry == BS_MAP_PAGE_CLUSTERS - 1)
		WRITE_ONCE(layer->last_cluster, cluster);
	bs_entry_assign(page, entry, cluster);
	return true;
}

u32 bs_entry_withdraw(struct bs_map_page *page, u32 entry)
{
	u32 cluster = page->map.cluster[entry];

	if (!cluster)
		return 0;
	change_begin(page);
	WRITE_ONCE(page->map.cluster[entry], 0);
	write_seqcount_end(&page->seq);
	__clear_bit(entry, page->fresh);
	page->nr_clusters--;
	atomic64_sub(bs_map_page_maps(page)->dev->cluster_blocks, &page->layer->owned);
	return cluster;
}

void bs_entry_forget(struct bs_map_page *page, u32 entry, bool free)
{
	struct bs_maps *maps = bs_map_page_maps(page);
	u32 blocks = maps->dev->cluster_blocks, cluster;

	lockdep_assert_held(&maps->journal->commit_lock);
	if (bs_entry_is_hole(page, entry))
		return;
	spin_lock_irq(&page->lock);
	bs_entry_mark(page, entry, entry * blocks, blocks, BSF_INHERIT);
	cluster = bs_entry_withdraw(page, entry);
	spin_unlock_irq(&page->lock);
	if (cluster && free)
		bs_cluster_free(maps->space, cluster);
}

static void block_bitmap_free_rcu(struct rcu_head *rcu)
{
	bs_stock_free(BS_STOCK_BITMAP, container_of(rcu, struct bs_block_bitmap, rcu));
}

void bs_bitmap_free(struct bs_block_bitmap *bitmap)
{
	call_rcu(&bitmap->rcu, block_bitmap_free_rcu);
}

static void map_page_free_rcu(struct rcu_head *rcu)
{
	struct bs_map_page *page = container_of(rcu, struct bs_map_page, rcu);

	kfree(page->bitmaps);
	bs_stock_free(BS_STOCK_CLUSTER_PAGE, page);
}

static struct bs_map_page *alloc_page_of_clusters(struct bs_layer *layer, u32 index, gfp_t gfp)
{
	struct bs_map_page *page = bs_stock_zalloc(BS_STOCK_CLUSTER_PAGE, gfp);

	if (page)
		bs_map_page_init(page, layer, index);
	return page;
}

static void free_page_of_clusters(struct bs_maps *maps, struct bs_map_page *page)
{
	for (u32 i = 0; page->bitmaps && i < maps->dev->sb.bitmaps_per_map_page; i++)
		if (page->bitmaps[i])
			bs_bitmap_free(page->bitmaps[i]);
	call_rcu(&page->rcu, map_page_free_rcu);
}

static bool holds_data_in_all(struct bs_map_page *page)
{
	return page->nr_clusters == bitmap_weight(page->holding, BS_MAP_PAGE_CLUSTERS);
}

const struct bs_map_ops bs_cluster_ops = {
	.start		= bs_clusters_start,
	.alloc		= alloc_page_of_clusters,
	.free		= free_page_of_clusters,
	.count		= count_clusters,
	.stage		= bs_clusters_stage,
	.stage_end	= bs_clusters_stage_end,
	.empty		= bs_clusters_empty,
	.trim		= bs_clusters_trim,
	.is_trim	= holds_data_in_all,
	.provision	= bs_clusters_provision,
	.gain		= bs_clusters_gain,
	.plan		= bs_clusters_plan,
	.merge		= bs_clusters_merge,
};
