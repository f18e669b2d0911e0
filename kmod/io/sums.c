// SPDX-License-Identifier: GPL-2.0
/*
 * The cache of the checksum table. A page that has changed stays until the
 * checkpoint takes it home, so any other can be read from there.
 */
#include "io/sums.h"

unsigned int bs_sum_cache_pages = 8192;

static struct bs_sums *sums_of_shrinker(struct shrinker *shrinker)
{
	return container_of(bs_shrinker_of(shrinker), struct bs_sums, shrinker);
}

static unsigned long count_idle_pages(struct shrinker *shrinker, struct shrink_control *control)
{
	/* An estimate will do. */
	return data_race(sums_of_shrinker(shrinker)->nr_idle);
}

static unsigned long scan_idle_pages(struct shrinker *shrinker, struct shrink_control *control)
{
	return bs_sums_evict(sums_of_shrinker(shrinker), control->nr_to_scan);
}

int bs_sums_init(struct bs_sums *sums, struct bs_space *space)
{
	sums->dev = space->dev;
	sums->journal = space->journal;
	sums->space = space;
	spin_lock_init(&sums->lock);
	init_waitqueue_head(&sums->wait);
	xa_init(&sums->pages);
	xa_init(&sums->deferred);
	INIT_LIST_HEAD(&sums->idle);
	INIT_LIST_HEAD(&sums->dirty);
	INIT_LIST_HEAD(&sums->pending);
	INIT_LIST_HEAD(&sums->logged);
	INIT_LIST_HEAD(&sums->logged_pages);
	bs_journal_register(sums->journal, &sums->client, &bs_sums_journal_ops);
	return bs_shrinker_start(&sums->shrinker, "checksums", count_idle_pages, scan_idle_pages);
}

static int keep_replayed(struct bs_sums *sums, struct bsf_patched *patched)
{
	struct bs_deferred *block = bs_deferred_alloc(sums, true);

	block->unit = patched->unit;
	block->home = NULL;
	memcpy(block->data, patched->data, BSF_UNIT);
	list_add_tail(&block->node, &sums->logged);
	return xa_insert(&sums->deferred, block->unit, block, GFP_KERNEL);
}

int bs_sums_start(struct bs_sums *sums, struct bsf_image *image)
{
	int err = 0;

	swap(sums->table, image->sums);
	if (!sums->table)
		return 0;
	sums->journal->headroom = max(bs_sums_headroom(sums), BS_LEAST_HEADROOM);
	sums->space->withheld = bsf_sums_clusters(&sums->dev->sb);
	for (u32 i = 0; i < image->nr_patched && !sums->dev->writable && !err; i++)
		if (image->patched[i].unit >= bs_cluster_unit(sums->dev,
							      sums->dev->sb.first_cluster))
			err = keep_replayed(sums, &image->patched[i]);
	return err;
}

static void sum_page_free(struct bs_sum_page *page)
{
	kfree(page->sums);
	kfree(page);
}

static void sum_page_free_rcu(struct rcu_head *rcu)
{
	sum_page_free(container_of(rcu, struct bs_sum_page, rcu));
}

void bs_sums_drop(struct bs_sums *sums)
{
	struct bs_sum_page *page;
	unsigned long index;

	/* Now the shrinker finds nothing. */
	spin_lock(&sums->lock);
	INIT_LIST_HEAD(&sums->idle);
	sums->nr_idle = 0;
	spin_unlock(&sums->lock);
	xa_for_each(&sums->pages, index, page)
		sum_page_free(page);
	xa_destroy(&sums->pages);
}

void bs_sums_destroy(struct bs_sums *sums)
{
	struct bs_deferred *block, *next;

	bs_shrinker_stop(&sums->shrinker);
	list_splice(&sums->pending, &sums->logged);
	list_for_each_entry_safe(block, next, &sums->logged, node)
		bs_deferred_free(block);
	xa_destroy(&sums->deferred);
	bs_sums_drop(sums);
	bsf_free(sums->table);
}

/* A page that has been read since it was last looked at gets another turn. */
static void evict_down_to(struct bs_sums *sums, u32 limit)
{
	u32 turns = sums->nr_idle;

	lockdep_assert_held(&sums->lock);
	while (sums->nr_idle > limit) {
		struct bs_sum_page *page = list_first_entry(&sums->idle, typeof(*page), idle_node);

		if (READ_ONCE(page->referenced) && turns) {
			WRITE_ONCE(page->referenced, false);
			list_move_tail(&page->idle_node, &sums->idle);
			turns--;
			continue;
		}
		list_del(&page->idle_node);
		sums->nr_idle--;
		xa_erase(&sums->pages, page->index);
		call_rcu(&page->rcu, sum_page_free_rcu);
	}
}

void bs_sum_page_unpin(struct bs_sums *sums, struct bs_sum_page *page)
{
	lockdep_assert_held(&sums->lock);
	if (--page->pins)
		return;
	if (page->status) {
		call_rcu(&page->rcu, sum_page_free_rcu);
		return;
	}
	list_add_tail(&page->idle_node, &sums->idle);
	sums->nr_idle++;
	evict_down_to(sums, READ_ONCE(bs_sum_cache_pages));
}

u32 bs_sums_evict(struct bs_sums *sums, u32 count)
{
	spin_lock(&sums->lock);
	count = min(count, sums->nr_idle);
	evict_down_to(sums, sums->nr_idle - count);
	spin_unlock(&sums->lock);
	return count;
}

static void sum_page_put(struct bs_sums *sums, struct bs_sum_page *page)
{
	spin_lock(&sums->lock);
	bs_sum_page_unpin(sums, page);
	spin_unlock(&sums->lock);
}

static struct bs_sum_page *sum_page_find(struct bs_sums *sums, u64 index)
{
	struct bs_sum_page *page;

	spin_lock(&sums->lock);
	page = xa_load(&sums->pages, index);
	if (page && !page->pins++) {
		list_del(&page->idle_node);
		sums->nr_idle--;
	}
	spin_unlock(&sums->lock);
	return page;
}

/* NULL without memory, or if another task was first. */
static struct bs_sum_page *sum_page_add(struct bs_sums *sums, u64 index, unsigned int attempt)
{
	gfp_t gfp = bs_loan_gfp(sums->journal, attempt, true);
	struct bs_sum_page *page = kzalloc(sizeof(*page), gfp);
	int err = -ENOMEM;

	if (!page)
		return NULL;
	page->sums = kmalloc(BSF_UNIT, gfp);
	page->index = index;
	page->status = -EINPROGRESS;
	page->pins = 1;
	INIT_LIST_HEAD(&page->dirty_node);
	INIT_LIST_HEAD(&page->logged_node);
	if (page->sums) {
		spin_lock(&sums->lock);
		err = xa_insert(&sums->pages, index, page, gfp & ~__GFP_DIRECT_RECLAIM);
		spin_unlock(&sums->lock);
	}
	if (!err)
		return page;
	sum_page_free(page);
	return NULL;
}

/* A page that cannot be read leaves the cache at once, so that the next request tries again. */
static void sum_page_read(struct bs_sums *sums, struct bs_sum_page *page)
{
	u64 unit = bsf_sums_unit(&sums->dev->sb, sums->table, page->index * BSF_UNIT_SUMS);
	struct bs_deferred *replayed = sums->dev->writable ? NULL : bs_deferred_find(sums, unit);
	int err = 0;

	bs_count(sums->dev, BS_CHECKSUM_MISSES, 1);
	if (replayed)
		memcpy(page->sums, replayed->data, BSF_UNIT);
	else
		err = bs_device_io(sums->dev, REQ_OP_READ | REQ_META, unit, 1, page->sums);
	spin_lock(&sums->lock);
	if (err)
		xa_erase(&sums->pages, page->index);
	/* Publishes the sums. */
	smp_store_release(&page->status, err ? -EIO : 0);
	spin_unlock(&sums->lock);
	wake_up_all(&sums->wait);
}

static int sum_page_status(const struct bs_sum_page *page)
{
	/* Pairs with sum_page_read(). */
	return smp_load_acquire(&page->status);
}

struct bs_sum_page *bs_sum_page_get(struct bs_sums *sums, u64 unit, bool may_wait)
{
	u64 index = unit / BSF_UNIT_SUMS;
	struct bs_sum_page *page;

	for (unsigned int attempt = 0; !(page = sum_page_find(sums, index)); attempt++) {
		if (!may_wait)
			return ERR_PTR(-EAGAIN);
		page = sum_page_add(sums, index, attempt);
		if (page) {
			sum_page_read(sums, page);
			break;
		}
	}
	if (may_wait)
		wait_event(sums->wait, sum_page_status(page) != -EINPROGRESS);
	if (!sum_page_status(page))
		return page;
	sum_page_put(sums, page);
	return ERR_PTR(may_wait ? -EIO : -EAGAIN);
}

static u64 sum_page_look_up(struct bs_sum_page *page, u64 unit)
{
	if (!READ_ONCE(page->referenced))
		WRITE_ONCE(page->referenced, true);
	return le64_to_cpu(READ_ONCE(page->sums[unit % BSF_UNIT_SUMS]));
}

int bs_sum_get(struct bs_sums *sums, u64 unit, bool may_wait, u64 *sum)
{
	struct bs_sum_page *page;
	bool cached;

	/* A deferred block's sum reaches its page before the block goes. */
	smp_rmb();
	rcu_read_lock();
	page = xa_load(&sums->pages, unit / BSF_UNIT_SUMS);
	cached = page && !sum_page_status(page);
	if (cached)
		*sum = sum_page_look_up(page, unit);
	rcu_read_unlock();
	if (likely(cached))
		return 0;

	page = bs_sum_page_get(sums, unit, may_wait);
	if (IS_ERR(page))
		return PTR_ERR(page);
	*sum = sum_page_look_up(page, unit);
	sum_page_put(sums, page);
	return 0;
}

/* A page that is in use may differ from the device anyway, and writing one again does no harm. */
void bs_sums_mend(struct bs_sums *sums, u64 unit, void *scratch)
{
	struct bs_sum_page *page = bs_sum_page_get(sums, unit, false);
	struct bs_update update;

	if (IS_ERR(page))
		return;
	if (bs_device_is_writable(sums->dev) && READ_ONCE(page->pins) == 1 &&
	    (bs_device_io(sums->dev, REQ_OP_READ | REQ_META,
			  bsf_sums_unit(&sums->dev->sb, sums->table, unit), 1, scratch) ||
	     memcmp(scratch, page->sums, BSF_UNIT))) {
		bs_update_begin(&update, sums, 1, 0, true);
		bs_update_aim(&update, unit, 1, true);
		bs_update_end(&update);
	}
	sum_page_put(sums, page);
}

/* The table starts with the sums of the superblock and the other metadata, which have none. */
u32 bs_sums_sink(struct bs_sums *sums, sector_t *sector)
{
	const struct bsf_run *run = &READ_ONCE(sums->table)->run[0];
	u64 bytes = min(bs_cluster_unit(sums->dev, sums->dev->sb.first_cluster) * sizeof(__le64),
			bs_clusters_length(sums->dev, run->count) * BSF_UNIT);

	*sector = bs_unit_sector(bs_cluster_unit(sums->dev, run->start), 0);
	if (bytes >= BSF_UNIT)
		return round_down(min_t(u64, bytes, SZ_1G), BSF_UNIT);
	/* A write to part of a physical block could harm the rest, if the power failed. */
	return round_down(bytes, bdev_physical_block_size(sums->dev->bdev));
}

/* Deferred blocks are looked for first: a checkpoint may be writing their places. */
int bs_sums_read(struct bs_sums *sums, u64 unit, u32 count, void *buf, u64 *found, blk_opf_t flags)
{
	DECLARE_BITMAP(at_home, BS_SUMS_READ_BLOCKS) = {};
	struct bs_batch batch;
	unsigned int at, end;
	int err = 0;

	for (at = 0; at < count && !err; at++) {
		struct bs_deferred *block;
		bool has_sum;

		rcu_read_lock();
		block = bs_deferred_find(sums, unit + at);
		has_sum = block && block->home;
		if (has_sum)
			found[at] = block->sum;
		if (block)
			memcpy(buf + at * BSF_UNIT, block->data, BSF_UNIT);
		else
			__set_bit(at, at_home);
		rcu_read_unlock();
		if (!has_sum)
			err = bs_sum_get(sums, unit + at, true, &found[at]);
	}
	if (err)
		return err;
	bs_batch_start(&batch, sums->dev, REQ_OP_READ | flags);
	for_each_set_bitrange(at, end, at_home, count)
		bs_batch_add(&batch, unit + at, end - at, buf + at * BSF_UNIT);
	return bs_batch_wait(&batch);
}
