// SPDX-License-Identifier: GPL-2.0
/*
 * Staging a map page of clusters. It goes in whole, with its block bitmaps, its
 * bits of the allocation bitmaps and the root that lists it.
 */
#include "map/cluster.h"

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

int bs_clusters_start(struct bs_maps *maps)
{
	struct bs_capture *capture;

	if (!maps->dev->writable)
		return 0;
	capture = kvmalloc(struct_size(capture, bitmaps, maps->dev->sb.bitmaps_per_map_page),
			   GFP_KERNEL);
	maps->capture = capture;
	return capture ? 0 : -ENOMEM;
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
	struct bs_cow *cow = bs_map_page_take_retired(page, 0, U32_MAX), *next;
	unsigned long entry;

	for (capture->nr_dropped = 0; cow; cow = next) {
		capture->dropped[capture->nr_dropped++] = bs_cow_cluster(page->layer->maps, cow);
		next = cow->next;
		kfree(cow);
	}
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

	bs_map_page_clean(page);
	if (page->zeroed == BS_UNSTAGED)
		WRITE_ONCE(page->zeroed, page->staged);

	if (!page->nr_clusters && !memchr_inv(page->map.state, 0, sizeof(page->map.state)))
		bs_map_page_try_kill(page);
	spin_unlock_irq(&page->lock);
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
			bs_maps_put_scratch(maps, bitmap->location);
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
		bs_map_page_bury(page);
		return;
	}
	bs_map_page_place(page);
	at.page = page->location;
	bsf_map_page_encode(&maps->dev->sb, &at, maps->roots->id(layer), layer->clusters,
			    &capture->map, maps->journal->scratch);
	bs_maps_put_scratch(maps, page->location);
}

void bs_clusters_stage(struct bs_map_page *page)
{
	bs_map_page_maps(page)->roots->make_room(page->layer);
	bs_map_page_stage(page);
}

/* A map page on disk has as many entries as the size leaves it, so it commits with the root. */
void bs_clusters_stage_end(struct bs_map_page *page, u32 entries)
{
	for (u32 entry = entries; entry < BS_MAP_PAGE_CLUSTERS; entry++)
		bs_entry_forget(page, entry, true);
	bs_map_page_stage(page);
}

int bs_clusters_empty(struct bs_map_page *page)
{
	bs_clusters_stage_end(page, 0);
	return 0;
}
