// SPDX-License-Identifier: GPL-2.0
/*
 * Verifies every blob's map, claims its pages and clusters, and feeds the sink.
 *
 * Nothing says which of two owners is right, so both are damaged: the second
 * when it claims, and the first by another walk. A page is read only by the
 * blob that claims it, and a run list is given up at its first bad slot, so
 * the time is linear in the metadata whatever that holds.
 */
#include "format/internal.h"

struct walk {
	struct bsf_loader *loader;
	const struct bsf_super *sb;
	struct bsf_found *found;
	struct bsf_blob *blob;
	struct bsf_place at;
	u32 entries;	/* that the slot had on disk */
	u64 mapped;
	bool recheck;	/* the second walk: only look for what is contested */
	bool stop;
};

/* The functions below return 0 or an error, or this if the slot is damaged. */
#define BAD_SLOT 1

static int bad_page(struct walk *w, const char *kind, u32 page, const char *why)
{
	return bsf_damage(w->loader, w->blob, "%s page %u %s", kind, page, why) ?: BAD_SLOT;
}

/* Returns 0, or 1 if the page or cluster has another owner, or -ENOMEM. */
static int claim(struct walk *w, enum bsf_mask mask, u32 bit)
{
	void **contested = &w->loader->contested[mask], *used = w->loader->image->used[mask];
	u32 bits = mask == BSF_MASK_CLUSTERS ? w->sb->nr_clusters : bsf_total_pages(w->sb);

	if (w->recheck)
		return *contested && bsf_bit(*contested, bit);
	if (!bsf_bit(used, bit)) {
		bsf_bit_set(used, bit);
		return 0;
	}
	*contested = *contested ?: bsf_bits_alloc(bits);
	if (!*contested)
		return -ENOMEM;
	bsf_bit_set(*contested, bit);
	return 1;
}

static int claim_page(struct walk *w, const char *kind, u32 page, u32 limit, const void **unit)
{
	int err;

	if (page >= limit)
		return bad_page(w, kind, page, "does not exist");
	err = claim(w, BSF_MASK_PAGES, page);
	if (err > 0)
		return bad_page(w, kind, page, "has two owners");
	err = err ?: bsf_view(w->loader->image, bsf_page_unit(w->sb, page), unit);
	return bsf_media_error(err) ? bad_page(w, kind, page, "cannot be read") : err;
}

/* The first extent that ends after @index, or NULL. */
static const struct bsf_extent *find_extent(const struct bsf_found *found, u64 index)
{
	u32 low = 0, high = found->nr_extents;

	while (low < high) {
		u32 middle = low + (high - low) / 2;

		if ((u64)found->extents[middle].index + found->extents[middle].count <= index)
			low = middle + 1;
		else
			high = middle;
	}
	return low < found->nr_extents ? &found->extents[low] : NULL;
}

static void slot_from_runs(const struct bsf_found *found, u32 index, struct bsf_slot *slot)
{
	u64 first = (u64)index * BSF_SLOT_CLUSTERS, end = first + BSF_SLOT_CLUSTERS;
	const struct bsf_extent *run = find_extent(found, first);

	memset(slot, 0, sizeof(*slot));
	for (; run && run < found->extents + found->nr_extents && run->index < end; run++)
		for (u64 at = max_t(u64, first, run->index);
		     at < end && at - run->index < run->count; at++)
			bsf_slot_set(slot, at - first, run->value + (at - run->index));
}

/* Leaves loader->parent_slot empty if the parent has no such slot, or a bad one. */
static int read_parent_slot(struct walk *w)
{
	struct bsf_found *parent = bsf_found(w->blob->parent);
	const struct bsf_extent *extent = find_extent(parent, w->at.slot);
	struct bsf_slot *slot = &w->loader->parent_slot;
	struct bsf_place at = w->at;
	const void *unit;
	u32 entries;
	int err;

	if (parent->blob.run_list) {
		slot_from_runs(parent, at.slot, slot);
		return 0;
	}
	memset(slot, 0, sizeof(*slot));
	if (!extent || extent->index != at.slot || extent->value >= w->sb->md_len)
		return 0;
	at.page = extent->value;
	err = bsf_view(w->loader->image, bsf_page_unit(w->sb, at.page), &unit);
	if (err)
		return bsf_media_error(err) ? 0 : err;
	if (bsf_slot_decode(w->sb, unit, &at, slot, &entries))
		memset(slot, 0, sizeof(*slot));
	return 0;
}

static bool claimed_already(struct walk *w, u32 cluster)
{
	return cluster && cluster < w->sb->nr_clusters &&
	       bsf_bit(w->loader->image->used[BSF_MASK_CLUSTERS], cluster);
}

/*
 * SPDK deletes a snapshot by first copying its entries into the child, and a
 * crash then leaves both listing those clusters, even after SPDK's recovery.
 * As holes in the child they read the same.
 */
static int return_to_parent(struct walk *w)
{
	struct bsf_slot *slot = &w->loader->slot, *parent = &w->loader->parent_slot;
	u32 entries = bsf_slot_entries(w->blob->parent->root.clusters, w->at.slot), i = 0;
	int err;

	while (i < entries && !claimed_already(w, slot->cluster[i]))
		i++;
	err = i < entries ? read_parent_slot(w) : 0;
	for (; !err && i < entries; i++) {
		if (slot->cluster[i] != parent->cluster[i] ||
		    bsf_state_get(slot->state, i) != BSF_WRITTEN ||
		    bsf_state_get(parent->state, i) != BSF_WRITTEN)
			continue;
		bsf_slot_set(slot, i, 0);
		if (!w->blob->rewrite)
			bsf_report(w->loader, true, w->blob->root.id,
				   "clusters that SPDK left shared go back to its parent");
		w->blob->rewrite = true;
	}
	return err;
}

/*
 * SPDK resizes an extent page in place before the root commits, and lets a clone
 * adopt the page of a snapshot of another size. The table has the right size,
 * unless a thick blob has lost entries: that shrink can only go forward.
 */
static int fit_entries(struct walk *w)
{
	struct bsf_root *root = &w->blob->root;
	u32 expected = bsf_slot_entries(root->clusters, w->at.slot);

	if (w->entries == expected)
		return 0;
	if (w->sb->policy != BSF_POLICY_SPDK)
		return bad_page(w, "extent", w->at.page, "does not match the blob's size");
	for (u32 i = expected; i < w->entries; i++)
		bsf_slot_set(&w->loader->slot, i, 0);
	if (w->entries < expected && !w->found->holes_allowed)
		root->clusters = (u64)w->at.slot * BSF_SLOT_CLUSTERS + w->entries;
	if (!w->blob->rewrite)
		bsf_report(w->loader, true, root->id,
			   "SPDK left extent page %u with %u entries in place of %u", w->at.page,
			   w->entries, expected);
	w->blob->rewrite = true;
	return 0;
}

static int read_slot(struct walk *w)
{
	const void *unit;
	const char *why;
	int err;

	if (w->blob->run_list) {
		slot_from_runs(w->found, w->at.slot, &w->loader->slot);
		return 0;
	}
	err = claim_page(w, "extent", w->at.page, w->sb->md_len, &unit);
	if (err)
		return err;
	why = bsf_slot_decode(w->sb, unit, &w->at, &w->loader->slot, &w->entries);
	return why ? bad_page(w, "extent", w->at.page, why) : fit_entries(w);
}

/* Claims all that it can, so that a damaged blob's clusters are not reused. */
static int claim_clusters(struct walk *w)
{
	const char *why = NULL;
	u32 culprit = 0;

	for (u32 i = 0; i < BSF_SLOT_CLUSTERS; i++) {
		u32 cluster = w->loader->slot.cluster[i];
		bool inside = cluster >= w->sb->first_cluster && cluster < w->sb->nr_clusters;
		int taken = inside ? claim(w, BSF_MASK_CLUSTERS, cluster) : !!cluster;

		if (taken < 0)
			return taken;
		w->mapped += !!cluster;
		if (taken && !why) {
			why = inside ? "has two owners" : "is not a data cluster";
			culprit = cluster;
		}
	}
	if (!why)
		return 0;
	w->stop = w->blob->run_list;
	return bsf_damage(w->loader, w->blob, "cluster %u %s", culprit, why);
}

static bool delivers(const struct walk *w)
{
	return !w->recheck && (!w->blob->damage || w->loader->image->salvage);
}

static int read_chunk(struct walk *w, struct bsf_place *at, u32 least)
{
	struct bsf_loader *loader = w->loader;
	const void *unit;
	const char *why;
	int err = claim_page(w, "block map", at->page, bsf_total_pages(w->sb), &unit);

	if (err)
		return err;
	why = bsf_chunk_decode(w->sb, unit, at, &loader->chunk);
	if (!why && !bsf_slot_entries(w->blob->root.clusters, at->slot))
		why = "lies past the blob's end";
	if (!why && at->chunk < least)
		why = "is out of order";
	if (!why && bsf_chunks_needed(w->sb, &loader->slot, least, at->chunk))
		why = "comes after one that is missing";
	if (!why && !bsf_chunk_backed(w->sb, &loader->slot, at->chunk, &loader->chunk))
		why = "calls a block of a hole written";
	return why ? bad_page(w, "block map", at->page, why) : 0;
}

static int walk_chunks(struct walk *w)
{
	struct bsf_sink *sink = w->loader->sink;
	struct bsf_place at = w->at;
	u32 least = 0;

	while (at.next != BSF_NO_PAGE) {
		int err;

		at.page = at.next;
		err = read_chunk(w, &at, least);
		if (!err && delivers(w))
			err = sink->chunk(sink, w->blob, &at, &w->loader->chunk);
		if (err)
			return err;
		least = at.chunk + 1;
	}
	if (bsf_chunks_needed(w->sb, &w->loader->slot, least, w->sb->slot_chunks))
		return bad_page(w, "extent", w->at.page, "lacks a block map");
	return 0;
}

static int lose_slots(struct walk *w, u32 slot, u32 count)
{
	struct bsf_sink *sink = w->loader->sink;

	return sink->lost && !w->recheck ? sink->lost(sink, w->blob, slot, count) : 0;
}

static int walk_slot(struct walk *w)
{
	struct bsf_sink *sink = w->loader->sink;
	int err = read_slot(w);

	if (err == BAD_SLOT)
		return lose_slots(w, w->at.slot, 1);
	if (!err && w->sb->policy == BSF_POLICY_SPDK && w->blob->parent)
		err = return_to_parent(w);
	err = err ?: claim_clusters(w);
	if (!err && delivers(w) && bsf_slot_entries(w->blob->root.clusters, w->at.slot))
		err = sink->slot(sink, w->blob, &w->at, &w->loader->slot);
	return err ?: walk_chunks(w);
}

/* Moves to the first slot at or after @index that maps something. */
static bool seek_slot(struct walk *w, u32 index)
{
	u32 scale = w->blob->run_list ? BSF_SLOT_CLUSTERS : 1;
	const struct bsf_extent *extent = find_extent(w->found, (u64)index * scale);

	if (!extent)
		return false;
	w->at = (struct bsf_place){
		.page = w->blob->run_list ? BSF_NO_PAGE : extent->value,
		.slot = max_t(u32, index, extent->index / scale),
		.next = BSF_NO_PAGE,
	};
	return bsf_slot_entries(w->blob->root.clusters, w->at.slot);
}

static int walk_blob(struct bsf_loader *loader, struct bsf_blob *blob, bool recheck)
{
	struct walk w = {
		.loader = loader,
		.sb = &loader->image->sb,
		.found = bsf_found(blob),
		.blob = blob,
		.recheck = recheck,
	};

	for (u32 index = 0; !w.stop && seek_slot(&w, index); index = w.at.slot + 1) {
		int err = walk_slot(&w);

		if (err < 0)
			return err;
		cond_resched();
	}
	if (w.stop && seek_slot(&w, w.at.slot + 1))
		return lose_slots(&w, w.at.slot,
				  bsf_ceil(blob->root.clusters, BSF_SLOT_CLUSTERS) - w.at.slot);
	if (!blob->damage && !w.found->holes_allowed && w.mapped != blob->root.clusters)
		return bsf_damage(loader, blob, "it is thick but has holes");
	return 0;
}

static int compare_depths(const void *left, const void *right)
{
	const struct bsf_found *a = *(void *const *)left, *b = *(void *const *)right;

	if (a->unsettled != b->unsettled)
		return a->unsettled - b->unsettled;
	if (a->depth != b->depth)
		return a->depth < b->depth ? -1 : 1;
	return a->blob.root.id < b->blob.root.id ? -1 : a->blob.root.id > b->blob.root.id;
}

/* Parents go first, for return_to_parent(), and a volume before its unsettled snapshot. */
int bsf_maps_claim(struct bsf_loader *loader)
{
	struct bsf_image *image = loader->image;
	struct bsf_found **order = bsf_alloc(image->nr_blobs * sizeof(*order));
	u32 count = 0;
	int err = 0;

	if (!order)
		return -ENOMEM;
	for (u32 i = 0; i < image->nr_blobs; i++)
		if (!image->blobs[i]->dropped)
			order[count++] = bsf_found(image->blobs[i]);
	bsf_sort(order, count, sizeof(*order), compare_depths);

	for (u32 i = 0; !err && i < count; i++)
		err = walk_blob(loader, &order[i]->blob, false);
	if (loader->contested[BSF_MASK_PAGES] || loader->contested[BSF_MASK_CLUSTERS])
		for (u32 i = 0; !err && i < count; i++)
			if (!order[i]->blob.damage)
				err = walk_blob(loader, &order[i]->blob, true);
	bsf_free(order);
	return err;
}
