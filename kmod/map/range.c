// SPDX-License-Identifier: GPL-2.0
/*
 * Range locks order the changes to one block: a first write, a discard and a job's
 * copy each see what the one before left. A lock lies within one full range of a map
 * page, and is on that page's list while it is held.
 */
#include "map/cluster.h"
#include "map/leaf.h"

/* Free clusters that copy-on-write leaves for the writes which cannot do without. */
#define COW_MARGIN	64ULL
/* A commit is asked for when a map page holds back so many replaced clusters. */
#define RETIRED_WANTED	64U

/* -ESTALE if the page has left its layer. */
static int range_insert(struct bs_range *range, struct bs_maps *maps, struct bs_map_page *page,
			enum bsf_state intent, gfp_t gfp)
{
	int err;

	spin_lock_irq(&page->lock);
	if (page->dead)
		err = -ESTALE;
	else if (bs_map_page_has_range(page, range->first, range->count))
		err = -EBUSY;
	else if (maps->dev->owns_blocks)
		err = bs_leaf_lock(range, page, intent, gfp);
	else
		err = bs_entry_lock(range, page, intent, gfp);
	if (!err) {
		hlist_add_head(&range->node, &page->ranges);
		if (unlikely(page->watcher) && !(range->flags & BS_RANGE_MERGING))
			bs_fold_touch(page->watcher,
				      bs_map_page_start(maps, page->index) + range->first);
	}
	spin_unlock_irq(&page->lock);
	return err;
}

int bs_range_try(struct bs_range *range, struct bs_layer *layer, u64 block, u32 count,
		 enum bsf_state intent, unsigned int flags, gfp_t gfp)
{
	struct bs_maps *maps = layer->maps;
	u32 first, index = bs_map_page_of(maps->dev, block, &first);
	struct bs_map_page *page;
	int err;

	bs_range_prepare(range, first, count, flags);
	range->entry = bs_cluster_of(maps->dev, first, &first);
	rcu_read_lock();
	if (maps->dev->owns_blocks && flags & BS_RANGE_ALLOCATE && count < BSF_ZONE_BLOCKS &&
	    bs_zone_is_empty(layer, block))
		range->flags |= BS_RANGE_EMPTY_ZONE;
	do {
		page = bs_map_page_get(layer, index, bs_range_need(flags), gfp);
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
	bool busy = false;
	u32 first;

	rcu_read_lock();
	page = xa_load(&layer->pages, bs_map_page_of(layer->maps->dev, block, &first));
	if (page) {
		spin_lock_irq(&page->lock);
		busy = bs_map_page_has_range(page, first, count);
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
	struct bs_paging paging = {};
	unsigned int attempt = 0;
	int err;

	/*
	 * A range is often unlocked by an interrupt, so lockdep cannot follow its holder.
	 * That may be waiting for memory which only a checkpoint frees.
	 */
	might_lock(&maps->journal->commit_lock);
	for (;;) {
		err = bs_range_try(range, layer, block, count, intent, flags,
				   bs_patient_gfp(attempt, false));
		if (err == -ENOMEM) {
			if (!attempt++ || !maps->dev->owns_blocks)
				continue;
			bs_blocks_restock(maps->space, bs_patient_gfp(1, true));
			bs_leaves_widen_index(layer, block);
		} else if (err == -EBUSY) {
			bs_count(maps->dev, BS_CLAIM_WAITS, 1);
			wait_event(maps->range_wait, !range_is_busy(layer, block, count));
		} else if (err == -EAGAIN) {
			err = bs_paging_fetch(&paging, layer, block);
			if (err)
				break;
		} else {
			break;
		}
	}
	bs_paging_end(&paging);
	return err;
}

static void wake_range_waiters(struct bs_maps *maps)
{
	/* A waiter queues itself before it takes the page's lock to look. */
	if (waitqueue_active(&maps->range_wait))
		wake_up_all(&maps->range_wait);
}

/* Only a map of extents has a range in several places. */
void bs_range_shorten(struct bs_range *range)
{
	struct bs_map_page *page = range->page;
	struct bs_range tail = *range;

	tail.first += range->span;
	tail.count -= range->span;
	tail.flags |= BS_RANGE_KEEP;
	spin_lock_irq(&page->lock);
	range->count = range->span;
	bs_leaf_unlock(&tail, BSF_PARTIAL);
	spin_unlock_irq(&page->lock);
	wake_range_waiters(bs_map_page_maps(page));
}

/* BSF_PARTIAL marks nothing. */
void bs_range_publish(struct bs_range *range, enum bsf_state state)
{
	struct bs_map_page *page = range->page;
	struct bs_maps *maps = bs_map_page_maps(page);
	unsigned long flags;

	if (state == BSF_WRITTEN && !range->hashed)
		bs_txn_spoil(maps->journal);
	spin_lock_irqsave(&page->lock, flags);
	hlist_del(&range->node);
	if (maps->dev->owns_blocks)
		bs_leaf_unlock(range, state);
	else
		bs_entry_unlock(range, state);
	spin_unlock_irqrestore(&page->lock, flags);
	range->page = NULL;
	wake_range_waiters(maps);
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
	u64 block = bs_map_page_start(maps, page->index) + range->first;
	unsigned int states = 0;
	unsigned long zeroed;
	struct bs_run run;

	for (u32 at = 0; at < range->count; at += run.count) {
		bs_layer_lookup_known(page->layer, block + at, range->count - at, &run);
		states |= BIT(run.state);
	}
	if (states & BIT(BSF_WRITTEN))
		return states == BIT(BSF_WRITTEN) ? BS_RANGE_WRITTEN : BS_RANGE_MIXED;
	/* Until a discard has committed, a crash would bring its blocks back. */
	if (!(states & BIT(BSF_ZERO)))
		return BS_RANGE_UNUSED;
	zeroed = maps->dev->owns_blocks ? bs_leaf_zeroed(range) : READ_ONCE(page->zeroed);
	return zeroed > READ_ONCE(maps->journal->durable) ? BS_RANGE_MIXED : BS_RANGE_UNUSED;
}

static bool cow_is_affordable(struct bs_space *space)
{
	u32 margin = min(COW_MARGIN, bs_space_data_clusters(space) / 8);

	return READ_ONCE(space->free_clusters) > margin;
}

struct bs_cow *bs_cow_begin(struct bs_range *range, u64 *unit)
{
	struct bs_map_page *page = range->page;
	struct bs_maps *maps = bs_map_page_maps(page);
	struct bs_cow *cow = NULL;
	bool hurry;

	spin_lock_irq(&page->lock);
	/* BS_ITEM_MAP_PAGE allows for that many. */
	if (page->nr_cows < BS_MAP_PAGE_CLUSTERS && cow_is_affordable(maps->space))
		cow = maps->dev->owns_blocks ? bs_leaf_cow_begin(range, BS_GFP_TRY) :
					       bs_entry_cow_begin(range, BS_GFP_TRY);
	page->nr_cows += !!cow;
	hurry = page->retired && (!cow || page->nr_cows >= RETIRED_WANTED);
	spin_unlock_irq(&page->lock);
	if (hurry)
		bs_journal_commit_soon(maps->journal);
	if (cow)
		*unit = cow->runs[0].unit;
	return cow;
}

void bs_cow_abort(struct bs_range *range, struct bs_cow *cow)
{
	struct bs_map_page *page = range->page;
	struct bs_maps *maps = bs_map_page_maps(page);

	spin_lock_irq(&page->lock);
	page->nr_cows--;
	spin_unlock_irq(&page->lock);
	if (maps->dev->owns_blocks)
		bs_blocks_unalloc(maps->space, cow->runs[0].unit, BSF_ZONE_BLOCKS);
	else
		bs_cluster_unalloc(maps->space, bs_cow_cluster(maps, cow));
	kfree(cow);
}

void bs_cow_commit(struct bs_range *range, struct bs_cow *cow)
{
	struct bs_map_page *page = range->page;

	bs_txn_spoil(bs_map_page_maps(page)->journal);
	spin_lock_irq(&page->lock);
	if (bs_map_page_maps(page)->dev->owns_blocks)
		bs_leaf_cow_commit(range, cow);
	else
		bs_entry_cow_commit(range, cow);
	cow->first = range->first;
	cow->next = page->retired;
	page->retired = cow;
	spin_unlock_irq(&page->lock);
}
