// SPDX-License-Identifier: GPL-2.0
/* Whole layers: making, linking, loading, provisioning, splitting and freeing them. */
#include "map/internal.h"

static void capture_maps(struct bs_journal_client *client)
{
	bs_maps_stage(container_of(client, struct bs_maps, client));
}

static const struct bs_journal_ops maps_journal_ops = {
	.capture = capture_maps,
};

void bs_maps_init(struct bs_maps *maps, struct bs_journal *journal, struct bs_space *space,
		  const struct bs_root_ops *roots)
{
	maps->dev = journal->dev;
	maps->journal = journal;
	maps->space = space;
	maps->roots = roots;
	seqcount_init(&maps->generation);
	init_waitqueue_head(&maps->range_wait);
	spin_lock_init(&maps->dirty_lock);
	INIT_LIST_HEAD(&maps->dirty_layers);
	bs_journal_register(journal, &maps->client, &maps_journal_ops);
}

int bs_maps_start(struct bs_maps *maps)
{
	int err = bs_windows_init(maps);

	if (err || !maps->dev->writable)
		return err;
	return bs_capture_init(maps);
}

void bs_maps_destroy(struct bs_maps *maps)
{
	bs_windows_destroy(maps);
	kvfree(maps->capture);
}

struct bs_layer *bs_layer_alloc(struct bs_maps *maps, struct bs_blob *owner)
{
	struct bs_layer *layer = kzalloc(sizeof(*layer), GFP_KERNEL);

	if (!layer)
		return NULL;
	xa_init_flags(&layer->pages, XA_FLAGS_LOCK_IRQ);
	INIT_LIST_HEAD(&layer->children);
	INIT_LIST_HEAD(&layer->sibling);
	INIT_LIST_HEAD(&layer->dirty_pages);
	INIT_LIST_HEAD(&layer->dirty_node);
	layer->maps = maps;
	layer->limit = BSF_NO_LIMIT;
	layer->thin = true;
	layer->owner = owner;
	bs_layer_new_version(layer);
	return layer;
}

void bs_layer_clear(struct bs_layer *layer)
{
	struct bs_maps *maps = layer->maps;
	struct bs_map_page *page;
	unsigned long index;

	spin_lock_irq(&maps->dirty_lock);
	list_del_init(&layer->dirty_node);
	INIT_LIST_HEAD(&layer->dirty_pages);
	spin_unlock_irq(&maps->dirty_lock);
	xa_for_each(&layer->pages, index, page) {
		if (page->location == BSF_NO_PAGE && page->staged == BS_UNSTAGED)
			bs_pages_unreserve(maps->space, BS_MAP_PAGE_RESERVE, false);
		bs_map_page_free(page);
		cond_resched();
	}
	xa_destroy(&layer->pages);
	layer->nr_pages = 0;
	atomic64_set(&layer->owned, 0);
	atomic64_set(&layer->holding, 0);
	atomic64_set(&layer->written, 0);
}

void bs_layer_free(struct bs_layer *layer)
{
	bs_layer_clear(layer);
	/* A read may still be walking through it. */
	kfree_rcu(layer, rcu);
}

void bs_layer_set_parent(struct bs_layer *layer, struct bs_layer *parent,
			 struct bs_external *external, u64 limit)
{
	/* Giving a layer its first backing is one store, and outdates nothing in the cache. */
	bool replaces = layer->parent || layer->external;
	struct bs_maps *maps = layer->maps;

	if (layer->parent)
		layer->parent->nr_children--;
	list_del_init(&layer->sibling);
	if (parent) {
		list_add_tail(&layer->sibling, &parent->children);
		parent->nr_children++;
	}

	if (replaces)
		lockdep_assert_held(&maps->journal->commit_lock);
	/* Only stores: under PREEMPT_RT even a spinlock would sleep here. */
	local_irq_disable();
	if (replaces)
		write_seqcount_begin(&maps->generation);
	WRITE_ONCE(layer->limit, limit);
	WRITE_ONCE(layer->depth, parent ? parent->depth + 1 : 0);
	WRITE_ONCE(layer->outside, parent ? parent->outside : !!external);
	/* A read follows these at once. */
	smp_store_release(&layer->external, external);
	/* The same. */
	smp_store_release(&layer->parent, parent);
	if (replaces)
		write_seqcount_end(&maps->generation);
	local_irq_enable();
}

unsigned int bs_layer_depth(const struct bs_layer *layer)
{
	unsigned int depth = 0;

	while ((layer = layer->parent))
		depth++;
	return depth;
}

void bs_layer_refresh_hints(struct bs_layer *layer)
{
	const struct bs_layer *last = layer;
	unsigned int depth = 0;

	for (; last->parent; last = last->parent)
		depth++;
	WRITE_ONCE(layer->depth, depth);
	WRITE_ONCE(layer->outside, !!last->external);
}

/* Under RCU, as guests write. */
static bool find_cluster(struct bs_layer *layer, struct bs_cluster *cluster, u64 end)
{
	struct bs_map_page *page;
	unsigned long index;

	xa_for_each_start(&layer->pages, index, page, cluster->index / BS_MAP_PAGE_CLUSTERS) {
		u64 first = bs_entry_index(page, 0);

		for (u32 entry = max(cluster->index, first) - first; entry < BS_MAP_PAGE_CLUSTERS;
		     entry++) {
			if (first + entry >= end)
				return false;
			cluster->index = first + entry;
			cluster->number = READ_ONCE(page->map.cluster[entry]);
			cluster->state = bs_entry_state(page, entry);
			if (cluster->number || cluster->state != BSF_INHERIT)
				return true;
		}
	}
	return false;
}

bool bs_layer_next_cluster(struct bs_layer *layer, struct bs_cluster *cluster, u64 end)
{
	bool found;

	rcu_read_lock();
	found = find_cluster(layer, cluster, end);
	rcu_read_unlock();
	return found;
}

bool bs_layer_has_cluster(struct bs_layer *layer, u64 index)
{
	struct bs_run run;

	bs_layer_lookup(layer, index * layer->maps->dev->cluster_blocks, 1, &run);
	return run.unit;
}

bool bs_layer_first_page(struct bs_layer *layer, u64 *first)
{
	unsigned long index = 0;

	if (!xa_find(&layer->pages, &index, ULONG_MAX, XA_PRESENT))
		return false;
	*first = (u64)index * BS_MAP_PAGE_CLUSTERS;
	return true;
}

/* Advances *first as far as the end of the page; not at all if the page has just gone. */
static int provision_page(struct bs_map_page *page, u64 *first, u64 end)
{
	int err = 0;

	end = min(end, bs_entry_index(page, BS_MAP_PAGE_CLUSTERS));
	spin_lock_irq(&page->lock);
	for (; *first < end && !page->dead && !err; ++*first) {
		u32 entry = *first % BS_MAP_PAGE_CLUSTERS;

		if (!page->map.cluster[entry] && !bs_entry_provide(page, entry))
			err = -ENOSPC;
	}
	spin_unlock_irq(&page->lock);
	return err;
}

/* Nothing is written to the clusters: their blocks stay unmarked. */
int bs_layer_provision(struct bs_layer *layer, u64 first, u64 end)
{
	unsigned int attempt = 0;
	int err = 0;

	while (first < end && (!err || err == -ENOMEM)) {
		gfp_t gfp = bs_patient_gfp(attempt, false);
		struct bs_map_page *page;

		rcu_read_lock();
		page = bs_map_page_get(layer, first / BS_MAP_PAGE_CLUSTERS, BS_NEED_NORMAL, gfp);
		err = IS_ERR(page) ? PTR_ERR(page) : provision_page(page, &first, end);
		rcu_read_unlock();
		attempt = err ? attempt + 1 : 0;
		cond_resched();
	}
	return err;
}

static void free_entries(struct bs_map_page *page, u32 entry)
{
	for (; entry < BS_MAP_PAGE_CLUSTERS; entry++)
		bs_entry_forget(page, entry, true);
}

void bs_layer_unprovision(struct bs_layer *layer, u64 first)
{
	struct bs_map_page *page;
	unsigned long index;

	xa_for_each_start(&layer->pages, index, page, first / BS_MAP_PAGE_CLUSTERS) {
		free_entries(page, first - min(first, bs_entry_index(page, 0)));
		cond_resched();
	}
}

bool bs_layer_free_some(struct bs_layer *layer, unsigned int budget)
{
	struct bs_maps *maps = layer->maps;
	struct bs_map_page *page;
	unsigned long index;

	xa_for_each(&layer->pages, index, page) {
		if (!budget-- || !bs_device_is_writable(maps->dev))
			return false;
		maps->roots->make_room(layer);
		free_entries(page, 0);
		bs_map_page_stage(page);
	}
	return true;
}

/* The commit lock keeps the pages from being freed. */
static void dirty_all_pages(struct bs_layer *layer, bool emptied)
{
	struct bs_map_page *page;
	unsigned long index;

	lockdep_assert_held(&layer->maps->journal->commit_lock);
	xa_for_each(&layer->pages, index, page) {
		spin_lock_irq(&page->lock);
		if (emptied)
			bitmap_fill(page->emptied, BS_MAP_PAGE_CLUSTERS);
		bs_map_page_dirty(page);
		spin_unlock_irq(&page->lock);
	}
}

void bs_layer_trim(struct bs_layer *layer)
{
	dirty_all_pages(layer, true);
}

void bs_layer_relocate(struct bs_layer *layer, u64 first, const u32 *copies)
{
	struct bs_maps *maps = layer->maps;
	struct bs_map_page *page;

	maps->roots->make_room(layer);
	page = xa_load(&layer->pages, first / BS_MAP_PAGE_CLUSTERS);
	if (!page)
		return;
	for (u32 entry = 0; entry < BS_MAP_PAGE_CLUSTERS; entry++) {
		u32 old = page->map.cluster[entry];

		if (!copies[entry])
			continue;
		spin_lock_irq(&page->lock);
		bs_entry_assign(page, entry, copies[entry]);
		spin_unlock_irq(&page->lock);
		bs_cluster_free(maps->space, old);
	}
	bs_maps_next_generation(maps);
	bs_map_page_stage(page);
	maps->roots->refresh(layer);
}

int bs_layer_split_begin(struct bs_layer *layer, struct bs_layer *tail, u64 clusters)
{
	struct bs_map_page *page;
	unsigned long index;

	xa_for_each_start(&layer->pages, index, page, bsf_ceil(clusters, BS_MAP_PAGE_CLUSTERS))
		if (xa_insert_irq(&tail->pages, index, page, GFP_KERNEL))
			return -ENOMEM;
	return 0;
}

void bs_layer_split_abort(struct bs_layer *tail)
{
	xa_destroy(&tail->pages);
}

void bs_layer_split_commit(struct bs_layer *layer, struct bs_layer *tail)
{
	struct bs_map_page *page;
	unsigned long index;

	xa_for_each(&tail->pages, index, page) {
		xa_erase_irq(&layer->pages, index);
		layer->nr_pages--;
		bs_map_page_count(page, -1);
		page->layer = tail;
		bs_map_page_count(page, 1);
		tail->nr_pages++;
	}
}

int bs_layer_load_page(struct bs_layer *layer, const struct bsf_place *at,
		       const struct bsf_map_page *map, bool on_disk)
{
	struct bs_map_page *page = bs_map_page_alloc(layer, at->map_page, GFP_KERNEL);

	if (!page)
		return -ENOMEM;
	page->map = *map;
	page->location = on_disk ? at->page : BSF_NO_PAGE;
	for (u32 entry = 0; entry < BS_MAP_PAGE_CLUSTERS; entry++)
		page->nr_clusters += !!map->cluster[entry];
	if (xa_insert_irq(&layer->pages, at->map_page, page, GFP_KERNEL)) {
		bs_map_page_free(page);
		return -ENOMEM;
	}
	layer->nr_pages++;
	return 0;
}

int bs_layer_load_bitmap(struct bs_layer *layer, const struct bsf_place *at,
			 const struct bsf_block_bitmap *map)
{
	struct bs_map_page *page = xa_load(&layer->pages, at->map_page);
	struct bs_block_bitmap *bitmap = bs_bitmap_add(page, at->bitmap, GFP_KERNEL | __GFP_NOWARN);

	if (!bitmap)
		return -ENOMEM;
	bitmap->map = *map;
	bitmap->location = at->page;
	bitmap->next = at->next;
	return 0;
}

void bs_layer_load_done(struct bs_layer *layer)
{
	struct bs_map_page *page;
	unsigned long index;

	xa_for_each(&layer->pages, index, page) {
		bs_map_page_count(page, 1);
		cond_resched();
	}
}

u32 bs_layer_rewrite_pages(struct bs_layer *layer)
{
	struct bs_map_page *page;
	unsigned long index;
	u32 pages = 0;

	xa_for_each(&layer->pages, index, page)
		if (page->location == BSF_NO_PAGE)
			pages += BS_MAP_PAGE_RESERVE;
	return pages;
}

void bs_layer_rewrite(struct bs_layer *layer)
{
	dirty_all_pages(layer, false);
}
