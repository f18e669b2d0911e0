// SPDX-License-Identifier: GPL-2.0
/*
 * Staging maps into the running transaction. A transaction may end between map pages,
 * or between leaves, since each stands for writes that nobody has been promised yet.
 */
#include "map/internal.h"

/* The map page that a size of @clusters ends within, or NULL. */
static struct bs_map_page *page_at_end(struct bs_layer *layer, u64 clusters)
{
	if (!(clusters % BS_MAP_PAGE_CLUSTERS))
		return NULL;
	return xa_load(&layer->pages, clusters / BS_MAP_PAGE_CLUSTERS);
}

void bs_layer_stage_end(struct bs_layer *layer, u64 clusters)
{
	struct bs_map_page *page = page_at_end(layer, clusters);
	const struct bs_map_ops *ops = layer->maps->ops;
	u64 within = layer->clusters - round_down(clusters, BS_MAP_PAGE_CLUSTERS);

	if (page && ops->stage_end)
		ops->stage_end(page, min_t(u64, within, BS_MAP_PAGE_CLUSTERS));
}

int bs_layer_clear_tail(struct bs_layer *layer)
{
	struct bs_map_page *page = page_at_end(layer, layer->clusters);
	const struct bs_map_ops *ops = layer->maps->ops;
	int err;

	if (!page || !ops->clear_tail)
		return 0;
	err = ops->clear_tail(page, layer->clusters % BS_MAP_PAGE_CLUSTERS);
	layer->maps->roots->refresh(layer);
	return err;
}

static void stage_layer(struct bs_layer *layer)
{
	struct bs_maps *maps = layer->maps;
	struct bs_map_page *page;
	LIST_HEAD(pages);

	spin_lock_irq(&maps->dirty_lock);
	list_del_init(&layer->dirty_node);
	list_splice_init(&layer->dirty_pages, &pages);
	spin_unlock_irq(&maps->dirty_lock);

	/* These are dirty already, so nobody else touches the list. */
	while ((page = list_first_entry_or_null(&pages, struct bs_map_page, dirty_node))) {
		maps->ops->stage(page);
		cond_resched();
	}
	maps->roots->refresh(layer);
}

void bs_maps_stage(struct bs_maps *maps)
{
	struct bs_layer *layer;
	LIST_HEAD(layers);

	if (!bs_device_is_writable(maps->dev))
		return;
	spin_lock_irq(&maps->dirty_lock);
	list_splice_init(&maps->dirty_layers, &layers);
	spin_unlock_irq(&maps->dirty_lock);
	while ((layer = list_first_entry_or_null(&layers, struct bs_layer, dirty_node)))
		stage_layer(layer);
}

bool bs_page_list_next(struct bs_page_list *list, u32 *index, u32 *location)
{
	for (;; ++*index) {
		struct bs_map_page *page;

		if (list->taken == list->count) {
			list->taken = 0;
			list->count = xa_extract(&list->layer->pages, (void **)list->batch, *index,
						 ULONG_MAX, ARRAY_SIZE(list->batch), XA_PRESENT);
			if (!list->count)
				return false;
		}
		page = list->batch[list->taken++];
		*index = page->index;
		*location = page->location;
		if (*location != BSF_NO_PAGE)
			return true;
	}
}
