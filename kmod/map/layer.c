// SPDX-License-Identifier: GPL-2.0
/* Whole layers: making, linking, splitting and freeing them. */
#include "map/cluster.h"
#include "map/leaf.h"

#define TRIM_STEP_PAGES	64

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
	bs_leaf_cache_init(&maps->cache);
	bs_journal_register(journal, &maps->client, &maps_journal_ops);
}

int bs_maps_start(struct bs_maps *maps)
{
	bool by_block = maps->dev->owns_blocks;

	maps->ops = by_block ? &bs_leaf_ops : &bs_cluster_ops;
	maps->range_blocks = by_block ? BSF_ZONE_BLOCKS : maps->dev->cluster_blocks;
	return bs_windows_init(maps) ?: maps->ops->start(maps);
}

void bs_maps_destroy(struct bs_maps *maps)
{
	bs_leaf_cache_destroy(maps);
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
	bs_account_init(&layer->account);
	bs_placer_init(maps->space, &layer->placer, NULL);
	bs_layer_new_version(layer);
	return layer;
}

void bs_layer_succeed(struct bs_layer *layer, struct bs_layer *before)
{
	bs_placer_init(layer->maps->space, &layer->placer, &before->placer);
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
	if (maps->dev->owns_blocks)
		bs_layer_charge(layer, -bs_layer_plain_blocks(layer));
	bs_layer_charge_frames(layer, -bs_layer_frame_units(layer));
	WARN_ON_ONCE(bs_account_blocks(maps->space, &layer->account));
	atomic64_set(&layer->owned, 0);
	atomic64_set(&layer->holding, 0);
	atomic64_set(&layer->written, 0);
	atomic64_set(&layer->frame_units, 0);
	atomic64_set(&layer->framed, 0);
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
	WRITE_ONCE(layer->fenced, layer->fenced && parent == layer->parent);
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

int bs_layer_provision(struct bs_layer *layer, u64 first, u64 end)
{
	return layer->maps->ops->provision(layer, first, end);
}

/* From the end, so that the rest of the root stays as it is. */
int bs_layer_free_some(struct bs_layer *layer, unsigned int budget)
{
	struct bs_maps *maps = layer->maps;
	struct bs_map_page *page;
	u32 index;

	while ((page = bs_layer_last_page(layer, U32_MAX, &index))) {
		int err;

		if (!budget-- || !bs_device_is_writable(maps->dev))
			return 0;
		maps->roots->make_room(layer);
		err = maps->ops->empty(page);
		if (err)
			return err;
	}
	return 1;
}

/* A few map pages to a transaction, since their leaves may have to be read. */
void bs_layer_trim(struct bs_layer *layer)
{
	struct bs_maps *maps = layer->maps;
	struct bs_map_page *page;
	unsigned long index = 0;

	do {
		bs_txn_begin(maps->journal);
		for (u32 i = 0; i < TRIM_STEP_PAGES &&
		     (page = xa_find(&layer->pages, &index, ULONG_MAX, XA_PRESENT)); i++, index++)
			if (!maps->ops->is_trim(page))
				maps->ops->trim(page);
		bs_maps_stage(maps);
	} while (!bs_txn_end(maps->journal) && page);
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
		bs_map_page_pass(page, tail);
		tail->nr_pages++;
	}
}

void bs_layer_load_done(struct bs_layer *layer)
{
	struct bs_map_page *page;
	unsigned long index;

	xa_for_each(&layer->pages, index, page) {
		layer->maps->ops->count(page, 1);
		cond_resched();
	}
	if (layer->maps->dev->owns_blocks)
		bs_layer_charge(layer, bs_layer_plain_blocks(layer));
	bs_layer_charge_frames(layer, bs_layer_frame_units(layer));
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
	struct bs_map_page *page;
	unsigned long index;

	lockdep_assert_held(&layer->maps->journal->commit_lock);
	xa_for_each(&layer->pages, index, page) {
		spin_lock_irq(&page->lock);
		bs_map_page_dirty(page);
		spin_unlock_irq(&page->lock);
	}
}
