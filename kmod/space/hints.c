// SPDX-License-Identifier: GPL-2.0
/*
 * The cache of where each zone's home and windows are; see place.c. Its pages are added under
 * the allocator's lock, are also looked up under grants, and are freed once those are recalled.
 */
#include "space/internal.h"

#define PAGE_ZONES	128U
#define MAX_HINT_PAGES	4096U
#define LINEAGE_STRIDE	633U	/* buckets; odd, so that lineages spread over all */

struct hint_page {
	struct hlist_node node;
	struct list_head age_node;
	u64 index;
	u32 lineage;
	bool referenced;	/* since it last came up for eviction; unlocked */
	struct bs_zone_hints zones[PAGE_ZONES];
};

static struct hlist_head *bucket_of(struct bs_space *space, u32 lineage, u64 index)
{
	return &space->blocks.hints[(lineage * LINEAGE_STRIDE + (u32)index) % BS_HINT_BUCKETS];
}

/* Grants have been recalled, so no page is referenced meanwhile. */
static void forget_one_page(struct bs_block_space *blocks)
{
	struct hint_page *page;

	for (;;) {
		page = list_first_entry(&blocks->hints_by_age, struct hint_page, age_node);
		if (!page->referenced)
			break;
		page->referenced = false;
		list_move_tail(&page->age_node, &blocks->hints_by_age);
	}
	hlist_del(&page->node);
	list_del(&page->age_node);
	blocks->nr_hints--;
	kfree(page);
}

struct bs_zone_hints *bs_hints_find(struct bs_space *space, u32 lineage, u64 block)
{
	u64 zone = block / BSF_ZONE_BLOCKS, index = zone / PAGE_ZONES;
	struct hint_page *page;

	hlist_for_each_entry_rcu(page, bucket_of(space, lineage, index), node, true) {
		if (page->index != index || page->lineage != lineage)
			continue;
		if (!READ_ONCE(page->referenced))
			WRITE_ONCE(page->referenced, true);
		return &page->zones[zone % PAGE_ZONES];
	}
	return NULL;
}

struct bs_zone_hints *bs_hints_add(struct bs_space *space, u32 lineage, u64 block)
{
	struct bs_block_space *blocks = &space->blocks;
	u64 zone = block / BSF_ZONE_BLOCKS;
	struct hint_page *page;

	if (blocks->nr_hints == MAX_HINT_PAGES) {
		bs_grants_recall(space);
		forget_one_page(blocks);
	}
	page = kzalloc(sizeof(*page), BS_GFP_TRY);
	if (!page)
		return NULL;
	page->index = zone / PAGE_ZONES;
	page->lineage = lineage;
	hlist_add_head_rcu(&page->node, bucket_of(space, lineage, page->index));
	list_add_tail(&page->age_node, &blocks->hints_by_age);
	blocks->nr_hints++;
	return &page->zones[zone % PAGE_ZONES];
}

static struct bs_space *space_of(struct shrinker *shrinker)
{
	return container_of(bs_shrinker_of(shrinker), struct bs_space, blocks.shrinker);
}

static unsigned long count_hints(struct shrinker *shrinker, struct shrink_control *control)
{
	/* An estimate will do. */
	return data_race(space_of(shrinker)->blocks.nr_hints);
}

static unsigned long scan_hints(struct shrinker *shrinker, struct shrink_control *control)
{
	struct bs_space *space = space_of(shrinker);
	unsigned long freed = 0;

	spin_lock_irq(&space->lock);
	bs_grants_recall(space);
	for (; space->blocks.nr_hints && freed < control->nr_to_scan; freed++)
		forget_one_page(&space->blocks);
	spin_unlock_irq(&space->lock);
	return freed;
}

int bs_hints_start(struct bs_space *space)
{
	return bs_shrinker_start(&space->blocks.shrinker, "placement", count_hints, scan_hints);
}

void bs_hints_destroy(struct bs_space *space)
{
	bs_shrinker_stop(&space->blocks.shrinker);
	while (space->blocks.nr_hints)
		forget_one_page(&space->blocks);
}
