// SPDX-License-Identifier: GPL-2.0
/* What is done to whole layers in a layout that owns clusters. */
#include "map/cluster.h"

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
	found = !layer->maps->dev->owns_blocks && find_cluster(layer, cluster, end);
	rcu_read_unlock();
	return found;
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
int bs_clusters_provision(struct bs_layer *layer, u64 first, u64 end)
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

int bs_layer_load_page(struct bs_layer *layer, const struct bsf_place *at,
		       const struct bsf_map_page *map, bool on_disk)
{
	struct bs_map_page *page = bs_cluster_ops.alloc(layer, at->map_page, GFP_KERNEL);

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

void bs_clusters_trim(struct bs_map_page *page)
{
	spin_lock_irq(&page->lock);
	bitmap_fill(page->emptied, BS_MAP_PAGE_CLUSTERS);
	bs_map_page_dirty(page);
	spin_unlock_irq(&page->lock);
}
