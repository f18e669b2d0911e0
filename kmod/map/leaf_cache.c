// SPDX-License-Identifier: GPL-2.0
/*
 * Leaves are a cache: one whose last change has been checkpointed can be evicted, and
 * read again from its home. Its outline then stays, and counts toward the same limit.
 *
 * No leaf of a pinned map page is evicted. So a leaf that is missing both before a read
 * and after it has not changed in between, and a look-up that pins each page where it
 * misses is sure to end.
 */
#include "map/leaf.h"

/* Leaves that are looked at for each one that is to go, since some cannot. */
#define TURNS	8U
/* Leaves that the shrinker evicts, and so outlines, at once with interrupts off. */
#define SCANNED	16UL
/* Outlines take at most so many times the memory that leaves do. */
#define OUTLINE_SHARE	3U

unsigned int bs_map_cache_pages = 65536;

struct bs_pin {
	struct bs_pin *next;
	struct bs_map_page *page;
};

static void leaf_free_rcu(struct rcu_head *rcu)
{
	bs_stock_free(BS_STOCK_LEAF, container_of(rcu, struct bs_leaf, rcu));
}

void bs_leaf_free(struct bs_leaf *leaf)
{
	call_rcu(&leaf->rcu, leaf_free_rcu);
}

/* Under the cache's lock and the map page's. */
static void drop_outline(struct bs_leaf_cache *cache, struct bs_leaf_ref *ref)
{
	struct bs_outline *outline = ref->outline;

	WRITE_ONCE(ref->outline, NULL);
	list_del(&outline->cache_node);
	WRITE_ONCE(cache->nr_outlines, cache->nr_outlines - 1);
	cache->outline_bytes -= outline->size;
	kfree_rcu(outline, rcu);
}

void bs_leaf_cache_drop_outline(struct bs_maps *maps, struct bs_leaf_ref *ref)
{
	if (!ref->outline)
		return;
	spin_lock(&maps->cache.lock);
	drop_outline(&maps->cache, ref);
	spin_unlock(&maps->cache.lock);
}

static struct bs_leaf_ref *ref_at(struct bs_map_page *page, u32 block)
{
	return &page->leaves->refs[bs_index_find(page->leaves, block)];
}

/*
 * Under the cache's lock. Looks at the oldest outline, and drops it unless it has been used
 * since its last turn and all of them fit in @room bytes. True if it has.
 */
static bool age_outline(struct bs_leaf_cache *cache, u64 room, struct bs_map_page *held)
{
	struct bs_outline *oldest = list_first_entry(&cache->outlines, typeof(*oldest), cache_node);
	bool goes = !READ_ONCE(oldest->referenced) || cache->outline_bytes > room;
	struct bs_map_page *page = oldest->page;
	u32 block = oldest->zone * BSF_ZONE_BLOCKS;

	WRITE_ONCE(oldest->referenced, false);
	if (goes && page == held) {
		drop_outline(cache, ref_at(page, block));
	} else if (goes && spin_trylock(&page->lock)) {
		drop_outline(cache, ref_at(page, block));
		spin_unlock(&page->lock);
	} else {
		list_move_tail(&oldest->cache_node, &cache->outlines);
		return false;
	}
	return true;
}

static void keep_outline(struct bs_leaf_cache *cache, struct bs_leaf_ref *ref)
{
	struct bs_outline *outline = bs_outline_make(ref->leaf);

	if (!outline)
		return;
	list_add_tail(&outline->cache_node, &cache->outlines);
	WRITE_ONCE(cache->nr_outlines, cache->nr_outlines + 1);
	cache->outline_bytes += outline->size;
	/* Publishes it. */
	smp_store_release(&ref->outline, outline);
}

/* A map page's lock comes before the cache's, so it is only tried. The caller may have @held's. */
static bool try_evict(struct bs_maps *maps, struct bs_leaf *leaf, struct bs_map_page *held)
{
	unsigned long at_home = READ_ONCE(maps->journal->at_home);
	struct bs_map_page *page = leaf->page;
	struct bs_leaf_ref *ref;
	bool idle;

	if (READ_ONCE(leaf->staged) > at_home || page == held || !spin_trylock(&page->lock))
		return false;
	idle = leaf->staged <= at_home && refcount_read(&page->users) == 1 &&
	       !bs_map_page_has_range(page, leaf->first, leaf->end - leaf->first);
	if (idle) {
		ref = ref_at(page, leaf->first);
		keep_outline(&maps->cache, ref);
		ref->location = leaf->location;
		ref->stamp = leaf->stamp;
		WRITE_ONCE(ref->leaf, NULL);
	}
	spin_unlock(&page->lock);
	return idle;
}

/* Under the cache's lock. A leaf that has been used since it was last looked at gets a turn. */
static u32 evict(struct bs_maps *maps, u32 wanted, struct bs_map_page *held)
{
	struct bs_leaf_cache *cache = &maps->cache;
	u32 evicted = 0;

	for (u32 turns = min(wanted * TURNS, 2 * cache->count); turns && cache->count &&
	     evicted < wanted; turns--) {
		struct bs_leaf *leaf = list_first_entry(&cache->leaves, struct bs_leaf, cache_node);
		bool referenced = READ_ONCE(leaf->referenced);

		WRITE_ONCE(leaf->referenced, false);
		if (referenced || !try_evict(maps, leaf, held)) {
			list_move_tail(&leaf->cache_node, &cache->leaves);
			continue;
		}
		list_del(&leaf->cache_node);
		WRITE_ONCE(cache->count, cache->count - 1);
		bs_leaf_free(leaf);
		evicted++;
	}
	return evicted;
}

/* Under the cache's lock. Makes room for @more, if it can. */
static void evict_excess(struct bs_maps *maps, u32 more, struct bs_map_page *held)
{
	struct bs_leaf_cache *cache = &maps->cache;
	u32 limit = READ_ONCE(bs_map_cache_pages);
	u32 count = cache->count + DIV_ROUND_UP(cache->outline_bytes, BSF_UNIT) + more;
	u64 room = (u64)limit * (BSF_UNIT / (OUTLINE_SHARE + 1) * OUTLINE_SHARE);

	if (count <= limit)
		return;
	/* One outline is looked at for each leaf, so those that nobody uses give way. */
	count = evict(maps, min(count - limit, TURNS), held);
	for (u32 i = 0; cache->nr_outlines &&
	     (i < count || (cache->outline_bytes > room && i < 2 * TURNS)); i++)
		age_outline(cache, room, held);
}

void bs_leaf_cache_add(struct bs_maps *maps, struct bs_leaf *leaf)
{
	struct bs_leaf_cache *cache = &maps->cache;

	spin_lock(&cache->lock);
	evict_excess(maps, 1, leaf->page);
	list_add_tail(&leaf->cache_node, &cache->leaves);
	WRITE_ONCE(cache->count, cache->count + 1);
	spin_unlock(&cache->lock);
}

void bs_leaf_cache_remove(struct bs_maps *maps, struct bs_leaf *leaf)
{
	struct bs_leaf_cache *cache = &maps->cache;

	if (leaf->staged == BS_UNSTAGED)
		atomic_dec(&cache->dirty);
	spin_lock(&cache->lock);
	list_del(&leaf->cache_node);
	WRITE_ONCE(cache->count, cache->count - 1);
	spin_unlock(&cache->lock);
}

struct bs_map_page *bs_leaves_pin(struct bs_layer *layer, u32 index)
{
	struct bs_map_page *page;

	rcu_read_lock();
	page = xa_load(&layer->pages, index);
	if (page && !refcount_inc_not_zero(&page->users))
		page = NULL;
	rcu_read_unlock();
	return page;
}

static void page_free_rcu(struct rcu_head *rcu)
{
	struct bs_map_page *page = container_of(rcu, struct bs_map_page, rcu);

	kvfree(page->leaves);
	bs_stock_free(BS_STOCK_LEAF_PAGE, page);
}

void bs_leaves_unpin(struct bs_map_page *page)
{
	if (refcount_dec_and_test(&page->users))
		call_rcu(&page->rcu, page_free_rcu);
}

/* Under the page's lock. False if there is nothing to read. */
static bool find_missing(struct bs_maps *maps, struct bs_map_page *page, u32 block,
			 struct bsf_leaf_place *at)
{
	struct bs_leaf_index *index = page->leaves;
	u32 i = bs_index_find(index, block);

	if (page->dead || index->refs[i].leaf)
		return false;
	*at = (struct bsf_leaf_place){
		.page = index->refs[i].location,
		.anchor = page->location,
		.map_page = page->index,
		.first = index->refs[i].zone * BSF_ZONE_BLOCKS,
		.end = bs_map_page_blocks(maps),
	};
	if (i + 1 < index->count)
		at->end = index->refs[i + 1].zone * BSF_ZONE_BLOCKS;
	return true;
}

/* Returns NULL, or what is wrong. */
static const char *read_leaf(struct bs_maps *maps, const struct bsf_leaf_place *at,
			     struct bs_leaf *leaf)
{
	const struct bsf_super *sb = &maps->dev->sb;
	const char *why = "cannot be read";
	void *unit = NULL;

	for (unsigned int attempt = 0; !unit; attempt++)
		unit = kmalloc(BSF_UNIT, bs_loan_gfp(maps->journal, attempt, true));
	bs_count(maps->dev, BS_MAP_MISSES, 1);
	if (!bs_device_io(maps->dev, REQ_OP_READ | REQ_META, bsf_page_unit(sb, at->page), 1, unit))
		why = bsf_leaf_decode(sb, unit, at, leaf->extents, &leaf->count, &leaf->nr_frames);
	leaf->stamp = why ? 0 : bsf_leaf_stamp(unit);
	kfree(unit);
	leaf->first = at->first;
	leaf->end = at->end;
	leaf->location = at->page;
	return why;
}

int bs_leaves_load(struct bs_maps *maps, struct bs_map_page *page, u32 block)
{
	struct bs_leaf *leaf = NULL;
	struct bsf_leaf_place at;
	struct bs_leaf_ref *ref;
	const char *why;
	bool missing;

	spin_lock_irq(&page->lock);
	missing = find_missing(maps, page, block, &at);
	spin_unlock_irq(&page->lock);
	if (!missing)
		return 0;
	for (unsigned int attempt = 0; !leaf; attempt++)
		leaf = bs_leaf_alloc(bs_patient_gfp(attempt, true));
	leaf->page = page;
	why = read_leaf(maps, &at, leaf);
	spin_lock_irq(&page->lock);
	missing = find_missing(maps, page, block, &at);
	ref = ref_at(page, block);
	if (!why && leaf->stamp != ref->stamp)
		why = "is out of date: the device has lost a write";
	if (missing && !why) {
		bs_leaf_cache_drop_outline(maps, ref);
		/* Publishes its extents. */
		smp_store_release(&ref->leaf, leaf);
		bs_leaf_cache_add(maps, leaf);
		leaf = NULL;
	}
	spin_unlock_irq(&page->lock);
	if (leaf)
		bs_stock_free(BS_STOCK_LEAF, leaf);
	if (!missing || !why)
		return 0;
	pr_err_ratelimited("blobstore: metadata page %u on %pg %s\n", at.page, maps->dev->bdev,
			   why);
	return -EIO;
}

void bs_paging_note(struct bs_paging *paging, struct bs_maps *maps, struct bs_map_page *page,
		    u32 block)
{
	if (!paging->maps)
		atomic_inc(&maps->cache.pins);
	paging->maps = maps;
	if (paging->page)
		bs_leaves_unpin(paging->page);
	paging->page = refcount_inc_not_zero(&page->users) ? page : NULL;
	paging->block = block;
}

/* Without memory for keeping the pin, the look-up is only likely to end. */
int bs_paging_load(struct bs_paging *paging)
{
	struct bs_pin *pin;
	int err;

	cond_resched();
	if (!paging->page)
		return 0;
	err = bs_leaves_load(paging->maps, paging->page, paging->block);
	pin = kmalloc(sizeof(*pin), BS_GFP_TRY);
	if (pin) {
		*pin = (struct bs_pin){ paging->earlier, paging->page };
		paging->earlier = pin;
		paging->page = NULL;
	}
	return err;
}

int bs_paging_fetch(struct bs_paging *paging, struct bs_layer *layer, u64 block)
{
	struct bs_map_page *page;
	u32 offset;

	rcu_read_lock();
	page = xa_load(&layer->pages, bs_map_page_of(layer->maps->dev, block, &offset));
	if (page)
		bs_paging_note(paging, layer->maps, page, offset);
	rcu_read_unlock();
	return bs_paging_load(paging);
}

void bs_paging_end(struct bs_paging *paging)
{
	struct bs_maps *maps = paging->maps;
	struct bs_pin *pin;

	if (likely(!maps))
		return;
	if (paging->page)
		bs_leaves_unpin(paging->page);
	while ((pin = paging->earlier)) {
		paging->earlier = pin->next;
		bs_leaves_unpin(pin->page);
		kfree(pin);
	}
	*paging = (struct bs_paging){};
	/* What it has loaded could not push out the other leaves of the same map page. */
	spin_lock_irq(&maps->cache.lock);
	evict_excess(maps, 0, NULL);
	spin_unlock_irq(&maps->cache.lock);
	/* The decrement is fully ordered, so a waiter is either seen or sees it. */
	if (atomic_dec_and_test(&maps->cache.pins) && waitqueue_active(&maps->range_wait))
		wake_up_all(&maps->range_wait);
}

static struct bs_maps *maps_of(struct shrinker *shrinker)
{
	return container_of(bs_shrinker_of(shrinker), struct bs_maps, cache.shrinker);
}

static unsigned long count_clean_leaves(struct shrinker *shrinker, struct shrink_control *control)
{
	struct bs_leaf_cache *cache = &maps_of(shrinker)->cache;

	return max((int)READ_ONCE(cache->count) - atomic_read(&cache->dirty), 0) +
	       READ_ONCE(cache->nr_outlines);
}

static u32 shrink_cache(struct bs_maps *maps, u32 wanted)
{
	struct bs_leaf_cache *cache = &maps->cache;
	u32 evicted;
	u64 room;

	spin_lock_irq(&cache->lock);
	evicted = evict(maps, wanted, NULL);
	room = (u64)cache->count * BSF_UNIT * OUTLINE_SHARE;
	for (u32 i = 0; i < 2 * wanted && cache->outline_bytes > room; i++)
		evicted += age_outline(cache, room, NULL);
	spin_unlock_irq(&cache->lock);
	return evicted;
}

static unsigned long scan_leaves(struct shrinker *shrinker, struct shrink_control *control)
{
	unsigned long evicted = 0;

	for (unsigned long done = 0; done < control->nr_to_scan; done += SCANNED)
		evicted += shrink_cache(maps_of(shrinker),
					min(control->nr_to_scan - done, SCANNED));
	return evicted;
}

void bs_leaf_cache_init(struct bs_leaf_cache *cache)
{
	spin_lock_init(&cache->lock);
	INIT_LIST_HEAD(&cache->leaves);
	INIT_LIST_HEAD(&cache->outlines);
	INIT_LIST_HEAD(&cache->tallies);
	INIT_WORK(&cache->tally_work, bs_tally_work);
}

int bs_leaf_cache_start(struct bs_maps *maps)
{
	return bs_shrinker_start(&maps->cache.shrinker, "maps", count_clean_leaves, scan_leaves);
}

void bs_maps_quiesce(struct bs_maps *maps)
{
	bs_tallies_cancel(&maps->cache);
	wait_event(maps->range_wait, !atomic_read(&maps->cache.pins));
}

/* The layers are gone, and their leaves with them. */
void bs_leaf_cache_destroy(struct bs_maps *maps)
{
	bs_shrinker_stop(&maps->cache.shrinker);
}
