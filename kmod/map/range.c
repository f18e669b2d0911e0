// SPDX-License-Identifier: GPL-2.0
/*
 * Range locks order the changes to one block: a first write, a discard and a job's
 * copy each see what the one before left. A lock lies within one entry of a map page,
 * and is on that page's list while it is held.
 */
#include "map/internal.h"

/* Free clusters that copy-on-write leaves for the writes which cannot do without. */
#define COW_MARGIN	64ULL
/* A commit is asked for when a map page holds back so many replaced clusters. */
#define RETIRED_WANTED	64U

static enum bs_need range_need(unsigned int flags)
{
	if (flags & BS_RANGE_MERGING)
		return BS_NEED_MERGING;
	return flags & BS_RANGE_FREEING ? BS_NEED_FREEING : BS_NEED_NORMAL;
}

/* Works out where the range lies in its map page, and returns the index of that. */
static u32 range_locate(struct bs_range *range, struct bs_device *dev, u64 block, u32 count)
{
	u64 index = bs_cluster_of(dev, block, &range->first);

	range->entry = index % BS_MAP_PAGE_CLUSTERS;
	range->first += range->entry * dev->cluster_blocks;
	range->count = count;
	return index / BS_MAP_PAGE_CLUSTERS;
}

static void range_find_unit(struct bs_range *range, struct bs_device *dev)
{
	u32 offset = range->first - range->entry * dev->cluster_blocks;
	u32 cluster = range->page->map.cluster[range->entry];

	range->unit = cluster ? bs_block_unit(dev, cluster, offset) : 0;
}

/* Gets the cluster and the block bitmaps that publishing will need. */
static int range_prepare(struct bs_range *range, struct bs_maps *maps, struct bs_map_page *page,
			 enum bsf_state intent, gfp_t gfp)
{
	bool provide = range->flags & BS_RANGE_ALLOCATE && !page->map.cluster[range->entry];
	bool uniform = bs_entry_state(page, range->entry) == intent ||
		       (intent != BSF_PARTIAL && range->count == bs_range_full(maps));
	int err = 0;

	if (bs_map_page_has_range(page, range->first, range->count))
		return -EBUSY;
	if (provide && !bs_entry_provide(page, range->entry))
		return -ENOSPC;
	if (!uniform)
		err = bs_entry_expand(page, range->entry, range_need(range->flags), gfp);
	if (err && provide)
		bs_cluster_unalloc(maps->space, bs_entry_withdraw(page, range->entry));
	return err;
}

/* -ESTALE if the page has left its layer. */
static int range_insert(struct bs_range *range, struct bs_maps *maps, struct bs_map_page *page,
			enum bsf_state intent, gfp_t gfp)
{
	int err;

	spin_lock_irq(&page->lock);
	err = page->dead ? -ESTALE : range_prepare(range, maps, page, intent, gfp);
	if (!err) {
		range->page = page;
		range_find_unit(range, maps->dev);
		hlist_add_head(&range->node, &page->ranges);
	}
	spin_unlock_irq(&page->lock);
	return err;
}

int bs_range_try(struct bs_range *range, struct bs_layer *layer, u64 block, u32 count,
		 enum bsf_state intent, unsigned int flags, gfp_t gfp)
{
	struct bs_maps *maps = layer->maps;
	u32 index = range_locate(range, maps->dev, block, count);
	struct bs_map_page *page;
	int err;

	range->page = NULL;
	range->flags = flags;
	range->wrote = false;
	rcu_read_lock();
	do {
		page = bs_map_page_get(layer, index, range_need(flags), gfp);
		err = IS_ERR(page) ? PTR_ERR(page) : range_insert(range, maps, page, intent, gfp);
	} while (err == -ESTALE);
	rcu_read_unlock();
	return err;
}

int bs_range_trylock(struct bs_range *range, struct bs_layer *layer, u64 block, u32 count,
		     enum bsf_state intent, unsigned int flags)
{
	return bs_range_try(range, layer, block, count, intent, flags, BS_GFP_TRY);
}

static bool range_is_busy(struct bs_layer *layer, u64 block, u32 count)
{
	struct bs_map_page *page;
	struct bs_range range;
	bool busy = false;

	rcu_read_lock();
	page = xa_load(&layer->pages, range_locate(&range, layer->maps->dev, block, count));
	if (page) {
		spin_lock_irq(&page->lock);
		busy = bs_map_page_has_range(page, range.first, count);
		spin_unlock_irq(&page->lock);
	}
	rcu_read_unlock();
	return busy;
}

void bs_range_await(struct bs_layer *layer, u64 block, u32 count)
{
	might_lock(&layer->maps->journal->commit_lock);
	wait_event(layer->maps->range_wait, !range_is_busy(layer, block, count));
}

int bs_range_lock(struct bs_range *range, struct bs_layer *layer, u64 block, u32 count,
		  enum bsf_state intent, unsigned int flags)
{
	struct bs_maps *maps = layer->maps;
	unsigned int attempt = 0;

	/*
	 * A range is often unlocked by an interrupt, so lockdep cannot follow its holder.
	 * That may be waiting for memory which only a checkpoint frees.
	 */
	might_lock(&maps->journal->commit_lock);
	for (;;) {
		int err = bs_range_try(range, layer, block, count, intent, flags,
				       bs_patient_gfp(attempt, false));

		if (err == -ENOMEM) {
			attempt++;
		} else if (err == -EBUSY) {
			bs_count(maps->dev, BS_CLAIM_WAITS, 1);
			wait_event(maps->range_wait, !range_is_busy(layer, block, count));
		} else {
			return err;
		}
	}
}

static void range_mark_locked(struct bs_range *range, u32 offset, u32 count, enum bsf_state state)
{
	bs_entry_mark(range->page, range->entry, range->first + offset, count, state);
	range->wrote |= state == BSF_WRITTEN;
}

void bs_range_mark(struct bs_range *range, u32 offset, u32 count, enum bsf_state state)
{
	spin_lock_irq(&range->page->lock);
	range_mark_locked(range, offset, count, state);
	spin_unlock_irq(&range->page->lock);
}

void bs_range_assign(struct bs_range *range, u32 cluster)
{
	spin_lock_irq(&range->page->lock);
	bs_entry_assign(range->page, range->entry, cluster);
	range_find_unit(range, bs_map_page_maps(range->page)->dev);
	spin_unlock_irq(&range->page->lock);
}

/* BSF_PARTIAL marks nothing. */
void bs_range_publish(struct bs_range *range, enum bsf_state state)
{
	struct bs_map_page *page = range->page;
	struct bs_maps *maps = bs_map_page_maps(page);
	unsigned long flags;

	spin_lock_irqsave(&page->lock, flags);
	if (state != BSF_PARTIAL)
		range_mark_locked(range, 0, range->count, state);
	hlist_del(&range->node);
	bs_entry_collapse(page, range->entry);
	if (!range->wrote) {
		if (!(range->flags & BS_RANGE_KEEP))
			__set_bit(range->entry, page->emptied);
		/* The next commit sees whether the cluster, or the page, is still needed. */
		bs_map_page_dirty(page);
	}
	spin_unlock_irqrestore(&page->lock, flags);
	range->page = NULL;
	/* A waiter queues itself before it takes the page's lock to look. */
	if (waitqueue_active(&maps->range_wait))
		wake_up_all(&maps->range_wait);
}

void bs_range_unlock(struct bs_range *range)
{
	bs_range_publish(range, BSF_PARTIAL);
}

void bs_range_unlock_clean(struct bs_range *range)
{
	range->wrote = true;
	bs_range_unlock(range);
}

enum bs_range_use bs_range_use(struct bs_range *range)
{
	struct bs_map_page *page = range->page;
	struct bs_maps *maps = bs_map_page_maps(page);
	u64 block = bs_entry_index(page, 0) * maps->dev->cluster_blocks + range->first;
	unsigned int states = 0;
	struct bs_run run;

	for (u32 at = 0; at < range->count; at += run.count) {
		bs_layer_lookup(page->layer, block + at, range->count - at, &run);
		states |= BIT(run.state);
	}
	if (states & BIT(BSF_WRITTEN))
		return states == BIT(BSF_WRITTEN) ? BS_RANGE_WRITTEN : BS_RANGE_MIXED;
	/* Until a discard has committed, a crash would bring its blocks back. */
	if (states & BIT(BSF_ZERO) && READ_ONCE(page->zeroed) > READ_ONCE(maps->journal->durable))
		return BS_RANGE_MIXED;
	return BS_RANGE_UNUSED;
}

static bool cow_is_affordable(struct bs_space *space)
{
	u32 margin = min(COW_MARGIN, bs_space_data_clusters(space) / 8);

	return READ_ONCE(space->free_clusters) > margin;
}

struct bs_cow *bs_cow_begin(struct bs_range *range, u64 *unit)
{
	struct bs_cow *cow = kzalloc(sizeof(*cow), bs_patient_gfp(0, true));
	struct bs_map_page *page = range->page;
	struct bs_maps *maps = bs_map_page_maps(page);
	u32 previous;
	bool hurry;

	if (!cow)
		return NULL;
	spin_lock_irq(&page->lock);
	previous = range->entry ? page->map.cluster[range->entry - 1] : 0;
	/* BS_ITEM_MAP_PAGE allows for that many. */
	if (page->nr_cows < BS_MAP_PAGE_CLUSTERS && cow_is_affordable(maps->space))
		cow->cluster = bs_cluster_alloc(maps->space, previous);
	page->nr_cows += !!cow->cluster;
	hurry = page->retired && (!cow->cluster || page->nr_cows >= RETIRED_WANTED);
	spin_unlock_irq(&page->lock);
	if (hurry)
		bs_journal_commit_soon(maps->journal);
	if (!cow->cluster) {
		kfree(cow);
		return NULL;
	}
	*unit = bs_cluster_unit(maps->dev, cow->cluster);
	return cow;
}

void bs_cow_abort(struct bs_range *range, struct bs_cow *cow)
{
	struct bs_map_page *page = range->page;

	spin_lock_irq(&page->lock);
	page->nr_cows--;
	spin_unlock_irq(&page->lock);
	bs_cluster_unalloc(bs_map_page_maps(page)->space, cow->cluster);
	kfree(cow);
}

void bs_cow_commit(struct bs_range *range, struct bs_cow *cow)
{
	struct bs_map_page *page = range->page;
	u32 fresh = cow->cluster;

	spin_lock_irq(&page->lock);
	cow->cluster = page->map.cluster[range->entry];
	bs_entry_assign(page, range->entry, fresh);
	range_find_unit(range, bs_map_page_maps(page)->dev);
	cow->next = page->retired;
	page->retired = cow;
	spin_unlock_irq(&page->lock);
}
