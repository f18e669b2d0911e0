// SPDX-License-Identifier: GPL-2.0
/*
 * Staging maps into the running transaction. A map page goes in whole, with its block
 * bitmaps, its bits of the allocation bitmaps and the root that lists it. Between map
 * pages a transaction may end, since each stands for writes that nobody has been
 * promised yet.
 */
#include "map/internal.h"

struct captured_bitmap {
	struct bs_block_bitmap *bitmap;
	u32 index;
	bool needed;
	bool changed;
	struct bsf_block_bitmap map;	/* only if changed */
};

/* A map page as it was at one instant. */
struct bs_capture {
	struct bsf_map_page map;
	DECLARE_BITMAP(fresh, BS_MAP_PAGE_CLUSTERS);
	u32 dropped[BS_STEP_CLUSTERS];	/* retired or emptied */
	u32 nr_dropped;
	u32 nr_bitmaps;
	struct captured_bitmap bitmaps[];
};

int bs_capture_init(struct bs_maps *maps)
{
	maps->capture = kvmalloc(struct_size(maps->capture, bitmaps,
					     maps->dev->sb.bitmaps_per_map_page),
				 GFP_KERNEL);
	return maps->capture ? 0 : -ENOMEM;
}

static bool may_free_cluster(struct bs_map_page *page, u32 entry)
{
	struct bs_layer *layer = page->layer;
	struct bs_maps *maps = layer->maps;

	if (!layer->thin || test_bit(entry, page->holding) || maps->roots->is_inflating(layer))
		return false;
	if (!bs_layout(maps->dev)->zeros_need_cluster || bs_entry_state(page, entry) == BSF_INHERIT)
		return true;
	return !bs_layer_inherits(layer, bs_entry_index(page, entry) * maps->dev->cluster_blocks);
}

static void drop_emptied(struct bs_capture *capture, struct bs_map_page *page, u32 blocks)
{
	unsigned long entry;

	capture->nr_dropped = bs_map_page_take_retired(page, capture->dropped);
	for_each_set_bit(entry, page->emptied, BS_MAP_PAGE_CLUSTERS) {
		if (bs_map_page_has_range(page, entry * blocks, blocks))
			continue;
		__clear_bit(entry, page->emptied);
		if (page->map.cluster[entry] && may_free_cluster(page, entry))
			capture->dropped[capture->nr_dropped++] = bs_entry_withdraw(page, entry);
	}
}

static bool bitmap_is_needed(const struct bs_map_page *page, u32 index, u32 blocks)
{
	u32 last = min(((index + 1) * BSF_BITMAP_BLOCKS - 1) / blocks, BS_MAP_PAGE_CLUSTERS - 1);

	for (u32 entry = index * BSF_BITMAP_BLOCKS / blocks; entry <= last; entry++)
		if (bs_entry_state(page, entry) == BSF_PARTIAL)
			return true;
	return false;
}

/* From the last to the first, since each names the location of the next. */
static void capture_bitmaps(struct bs_capture *capture, struct bs_map_page *page)
{
	struct bs_device *dev = bs_map_page_maps(page)->dev;
	struct bs_block_bitmap *next = NULL;

	capture->nr_bitmaps = 0;
	for (u32 index = dev->sb.bitmaps_per_map_page; page->bitmaps && index--;) {
		struct captured_bitmap *copy = &capture->bitmaps[capture->nr_bitmaps];
		struct bs_block_bitmap *bitmap = page->bitmaps[index];

		if (!bitmap)
			continue;
		capture->nr_bitmaps++;
		copy->bitmap = bitmap;
		copy->index = index;
		copy->needed = bitmap_is_needed(page, index, dev->cluster_blocks);
		if (!copy->needed) {
			WRITE_ONCE(page->bitmaps[index], NULL);
			continue;
		}
		copy->changed = bitmap->dirty ||
				bitmap->next != (next ? next->location : BSF_NO_PAGE) ||
				(next && next->location == BSF_NO_PAGE);
		if (copy->changed)
			copy->map = bitmap->map;
		bitmap->dirty = false;
		next = bitmap;
	}
}

static void capture_page(struct bs_capture *capture, struct bs_map_page *page)
{
	struct bs_layer *layer = page->layer;
	struct bs_maps *maps = layer->maps;

	spin_lock_irq(&page->lock);
	drop_emptied(capture, page, maps->dev->cluster_blocks);
	capture_bitmaps(capture, page);
	capture->map = page->map;
	bitmap_copy(capture->fresh, page->fresh, BS_MAP_PAGE_CLUSTERS);
	bitmap_zero(page->fresh, BS_MAP_PAGE_CLUSTERS);

	spin_lock(&maps->dirty_lock);
	list_del_init(&page->dirty_node);
	spin_unlock(&maps->dirty_lock);
	WRITE_ONCE(page->staged, maps->journal->seq);
	if (page->zeroed == BS_UNSTAGED)
		WRITE_ONCE(page->zeroed, page->staged);

	page->dead = !page->nr_clusters && hlist_empty(&page->ranges) &&
		     !memchr_inv(page->map.state, 0, sizeof(page->map.state));
	if (page->dead) {
		xa_lock(&layer->pages);
		__xa_erase(&layer->pages, page->index);
		layer->nr_pages--;
		xa_unlock(&layer->pages);
	}
	spin_unlock_irq(&page->lock);
}

/* The metadata page has been encoded in the journal's scratch buffer. */
static void stage_scratch(struct bs_maps *maps, u32 location)
{
	bs_txn_put(maps->journal, bsf_page_unit(&maps->dev->sb, location), maps->journal->scratch);
}

/* Leaves the first one's location in at->next. */
static void stage_bitmaps(struct bs_capture *capture, struct bs_maps *maps, struct bsf_place *at)
{
	at->next = BSF_NO_PAGE;
	for (u32 i = 0; i < capture->nr_bitmaps; i++) {
		struct captured_bitmap *copy = &capture->bitmaps[i];
		struct bs_block_bitmap *bitmap = copy->bitmap;

		if (!copy->needed) {
			if (bitmap->location == BSF_NO_PAGE)
				bs_pages_unreserve(maps->space, 1, bitmap->overflow);
			else
				bs_page_free(maps->space, bitmap->location);
			bs_bitmap_free(bitmap);
			continue;
		}
		if (bitmap->location == BSF_NO_PAGE)
			bitmap->location = bs_page_take(maps->space, bitmap->overflow);
		if (copy->changed) {
			at->page = bitmap->location;
			at->bitmap = copy->index;
			bitmap->next = at->next;
			bsf_block_bitmap_encode(&maps->dev->sb, at, &copy->map,
						maps->journal->scratch);
			stage_scratch(maps, bitmap->location);
		}
		at->next = bitmap->location;
	}
}

void bs_map_page_stage(struct bs_map_page *page)
{
	struct bs_layer *layer = page->layer;
	struct bs_maps *maps = layer->maps;
	struct bs_capture *capture = maps->capture;
	struct bsf_place at = { .map_page = page->index, .seq = maps->journal->seq };
	unsigned long entry;

	lockdep_assert_held(&maps->journal->commit_lock);
	capture_page(capture, page);
	for_each_set_bit(entry, capture->fresh, BS_MAP_PAGE_CLUSTERS)
		bs_cluster_record(maps->space, capture->map.cluster[entry]);
	for (u32 i = 0; i < capture->nr_dropped; i++)
		bs_cluster_free(maps->space, capture->dropped[i]);
	stage_bitmaps(capture, maps, &at);

	if (page->dead) {
		if (page->location == BSF_NO_PAGE) {
			bs_pages_unreserve(maps->space, BS_MAP_PAGE_RESERVE, false);
		} else {
			bs_page_free(maps->space, page->location);
			maps->roots->list_changed(layer, 0);
		}
		bs_map_page_free(page);
		return;
	}
	if (page->location == BSF_NO_PAGE) {
		page->location = bs_page_take(maps->space, false);
		maps->roots->list_changed(layer, BS_MAP_PAGE_RESERVE - 1);
	}
	at.page = page->location;
	bsf_map_page_encode(&maps->dev->sb, &at, maps->roots->id(layer), layer->clusters,
			    &capture->map, maps->journal->scratch);
	stage_scratch(maps, page->location);
}

/* A map page on disk has as many entries as the size leaves it, so it commits with the root. */
void bs_layer_stage_end(struct bs_layer *layer, u64 clusters)
{
	struct bs_map_page *page = xa_load(&layer->pages, clusters / BS_MAP_PAGE_CLUSTERS);

	if (page && clusters % BS_MAP_PAGE_CLUSTERS)
		bs_map_page_stage(page);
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
		maps->roots->make_room(layer);
		bs_map_page_stage(page);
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
