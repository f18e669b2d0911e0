// SPDX-License-Identifier: GPL-2.0
/* Map pages and their block bitmaps: making, changing and freeing them in memory. */
#include <linux/mempool.h>
#include <linux/slab.h>

#include "map/internal.h"

#define SET_ASIDE	64

/*
 * A slab cache with some objects set aside for writes that find no memory. A mempool
 * alone would run dry, since these objects do not come back. So a worker replaces
 * what was taken. If it cannot, a second one tries; unlike a write, that may wait for
 * all of reclaim, and call on the OOM killer.
 */
struct stock {
	struct kmem_cache *cache;	/* objects are freed straight to it */
	size_t size;
	mempool_t aside;
	struct workqueue_struct *wq;	/* for refill_work, which writes wait for */
	struct work_struct refill_work;
	struct work_struct last_resort;
};

static struct stock page_stock, bitmap_stock;

static bool stock_refill(struct stock *stock, gfp_t gfp)
{
	gfp |= __GFP_NOMEMALLOC | __GFP_NOWARN;
	while (READ_ONCE(stock->aside.curr_nr) < SET_ASIDE) {
		void *object = kmem_cache_alloc(stock->cache, gfp);

		if (!object)
			return false;
		mempool_free(object, &stock->aside);
	}
	return true;
}

/* This may wait for the writes that wait for it, so it is only ever a second try. */
static void stock_refill_by_any_means(struct work_struct *work)
{
	stock_refill(container_of(work, struct stock, last_resort), GFP_KERNEL);
}

/* If it fails, the next write that finds no memory queues it again. */
static void stock_refill_without_io(struct work_struct *work)
{
	struct stock *stock = container_of(work, struct stock, refill_work);

	if (!stock_refill(stock, GFP_NOIO | __GFP_NORETRY))
		queue_work(system_unbound_wq, &stock->last_resort);
}

/* Whatever becomes of this, stock_destroy() can follow it. */
static int stock_init(struct stock *stock, const char *name, size_t size)
{
	INIT_WORK(&stock->refill_work, stock_refill_without_io);
	INIT_WORK(&stock->last_resort, stock_refill_by_any_means);
	stock->size = size;
	stock->cache = kmem_cache_create(name, size, 0, 0, NULL);
	if (!stock->cache)
		return -ENOMEM;
	stock->wq = alloc_workqueue("blobstore-stock", WQ_UNBOUND | WQ_MEM_RECLAIM, 0);
	if (!stock->wq)
		return -ENOMEM;
	return mempool_init_slab_pool(&stock->aside, SET_ASIDE, stock->cache);
}

static void stock_destroy(struct stock *stock)
{
	if (!stock->cache)
		return;
	if (stock->wq)
		destroy_workqueue(stock->wq);
	cancel_work_sync(&stock->last_resort);
	mempool_exit(&stock->aside);
	kmem_cache_destroy(stock->cache);
}

/* __GFP_HIGH gives the right to what is set aside, in place of the kernel's reserves. */
static void *stock_zalloc(struct stock *stock, gfp_t gfp)
{
	void *object = kmem_cache_zalloc(stock->cache, gfp & ~__GFP_HIGH);

	if (object || !(gfp & __GFP_HIGH))
		return object;
	object = mempool_alloc(&stock->aside, BS_GFP_TRY);
	queue_work(stock->wq, &stock->refill_work);
	if (object)
		memset(object, 0, stock->size);
	return object;
}

int bs_map_module_init(void)
{
	if (!stock_init(&page_stock, "bs_map_page", sizeof(struct bs_map_page)) &&
	    !stock_init(&bitmap_stock, "bs_block_bitmap", sizeof(struct bs_block_bitmap)) &&
	    !bs_window_cache_init())
		return 0;
	bs_map_module_exit();
	return -ENOMEM;
}

void bs_map_module_exit(void)
{
	rcu_barrier();
	bs_window_cache_exit();
	stock_destroy(&bitmap_stock);
	stock_destroy(&page_stock);
}

struct bs_map_page *bs_map_page_alloc(struct bs_layer *layer, u32 index, gfp_t gfp)
{
	struct bs_map_page *page = stock_zalloc(&page_stock, gfp);

	if (!page)
		return NULL;
	spin_lock_init(&page->lock);
	seqcount_spinlock_init(&page->seq, &page->lock);
	INIT_LIST_HEAD(&page->dirty_node);
	page->layer = layer;
	page->index = index;
	page->location = BSF_NO_PAGE;
	return page;
}

/* -EBUSY if another task was first. */
static int map_page_add(struct bs_layer *layer, u32 index, enum bs_need need, gfp_t gfp)
{
	struct bs_maps *maps = layer->maps;
	struct bs_map_page *page;
	int err = -ENOMEM;

	/* The xarray first tries flags of its own, which give a reclaimer the emergency reserve. */
	if (current->flags & PF_MEMALLOC)
		return -ENOMEM;
	if (READ_ONCE(layer->nr_pages) >= maps->max_pages ||
	    !bs_pages_reserve(maps->space, BS_MAP_PAGE_RESERVE, need))
		return -EDQUOT;
	page = bs_map_page_alloc(layer, index, gfp);
	if (page) {
		spin_lock_irq(&page->lock);
		xa_lock(&layer->pages);
		err = __xa_insert(&layer->pages, index, page, gfp);
		layer->nr_pages += !err;
		xa_unlock(&layer->pages);
		/* If nothing comes of it, the next commit frees it. */
		if (!err)
			bs_map_page_dirty(page);
		spin_unlock_irq(&page->lock);
		if (!err)
			return 0;
		kmem_cache_free(page_stock.cache, page);
	}
	bs_pages_unreserve(maps->space, BS_MAP_PAGE_RESERVE, false);
	return err;
}

struct bs_map_page *bs_map_page_get(struct bs_layer *layer, u32 index, enum bs_need need, gfp_t gfp)
{
	struct bs_map_page *page;
	int err;

	do {
		page = xa_load(&layer->pages, index);
		if (likely(page))
			return page;
		err = map_page_add(layer, index, need, gfp);
	} while (!err || err == -EBUSY);
	return ERR_PTR(err);
}

void bs_map_page_dirty(struct bs_map_page *page)
{
	struct bs_layer *layer = page->layer;
	struct bs_maps *maps = layer->maps;

	lockdep_assert_held(&page->lock);
	if (page->staged == BS_UNSTAGED)
		return;
	WRITE_ONCE(page->staged, BS_UNSTAGED);
	spin_lock(&maps->dirty_lock);
	list_add_tail(&page->dirty_node, &layer->dirty_pages);
	if (list_empty(&layer->dirty_node)) {
		list_add_tail(&layer->dirty_node, &maps->dirty_layers);
		bs_journal_commit_later(maps->journal);
	}
	spin_unlock(&maps->dirty_lock);
}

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
	bitmap = stock_zalloc(&bitmap_stock, gfp);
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

void bs_map_page_count(struct bs_map_page *page, int sign)
{
	struct bs_layer *layer = page->layer;
	s64 blocks = 0;

	for (u32 entry = 0; entry < BS_MAP_PAGE_CLUSTERS; entry++) {
		u32 written = page->map.cluster[entry] ? cluster_written(page, entry) : 0;

		__assign_bit(entry, page->holding, written);
		blocks += written;
	}
	atomic64_add(sign * page->nr_clusters, &layer->owned);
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
		atomic64_inc(&page->layer->owned);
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
	atomic64_dec(&page->layer->owned);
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

bool bs_map_page_has_range(const struct bs_map_page *page, u32 first, u32 count)
{
	const struct bs_range *range;

	lockdep_assert_held(&page->lock);
	hlist_for_each_entry(range, &page->ranges, node)
		if (range->first < first + count && first < range->first + range->count)
			return true;
	return false;
}

u32 bs_map_page_take_retired(struct bs_map_page *page, u32 *clusters)
{
	struct bs_cow *cow;
	u32 count = 0;

	while ((cow = page->retired)) {
		page->retired = cow->next;
		if (clusters)
			clusters[count++] = cow->cluster;
		page->nr_cows--;
		kfree(cow);
	}
	return count;
}

static void block_bitmap_free_rcu(struct rcu_head *rcu)
{
	kmem_cache_free(bitmap_stock.cache, container_of(rcu, struct bs_block_bitmap, rcu));
}

void bs_bitmap_free(struct bs_block_bitmap *bitmap)
{
	call_rcu(&bitmap->rcu, block_bitmap_free_rcu);
}

static void map_page_free_rcu(struct rcu_head *rcu)
{
	struct bs_map_page *page = container_of(rcu, struct bs_map_page, rcu);

	kfree(page->bitmaps);
	kmem_cache_free(page_stock.cache, page);
}

void bs_map_page_free(struct bs_map_page *page)
{
	struct bs_maps *maps = bs_map_page_maps(page);

	for (u32 i = 0; page->bitmaps && i < maps->dev->sb.bitmaps_per_map_page; i++)
		if (page->bitmaps[i])
			bs_bitmap_free(page->bitmaps[i]);
	bs_map_page_take_retired(page, NULL);
	call_rcu(&page->rcu, map_page_free_rcu);
}
