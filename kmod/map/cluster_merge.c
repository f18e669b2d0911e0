// SPDX-License-Identifier: GPL-2.0
/*
 * Moving a parent's entries to its only child. The child reads the same throughout:
 * it gets an entry first, then the generation moves on, and only then does the parent
 * lose it. Both map pages commit together, since a cluster has one owner.
 *
 * Where both have a cluster, the one that holds less of the result is copied into the other.
 */
#include "map/cluster.h"

static bool has_cluster(struct bs_layer *layer, u64 index)
{
	struct bs_run run;

	bs_layer_lookup_known(layer, index * layer->maps->dev->cluster_blocks, 1, &run);
	return run.unit;
}

/* The next run before @end that the child takes from its parent; false if there is none. */
static bool next_inherited(struct bs_layer *child, u64 *block, u64 end, struct bs_run *run)
{
	for (; *block < end; *block += run->count) {
		bs_layer_lookup_known(child, *block, end - *block, run);
		if (run->state != BSF_INHERIT)
			continue;
		bs_layer_lookup_known(child->parent, *block, run->count, run);
		if (run->state != BSF_INHERIT)
			return true;
	}
	return false;
}

/* What the child takes from a cluster of its parent: INHERIT for nothing, ZERO, or WRITTEN. */
static enum bsf_state taken_from(struct bs_layer *child, u64 index)
{
	u32 blocks = child->maps->dev->cluster_blocks;
	enum bsf_state state = BSF_INHERIT;
	u64 block = index * blocks;
	struct bs_run run;

	if (index >= bs_merge_visible(child))
		return BSF_INHERIT;
	for (; state != BSF_WRITTEN && next_inherited(child, &block, (index + 1) * blocks, &run);
	     block += run.count)
		state = run.state;
	return state;
}

static bool needs_cluster(struct bs_layer *child, enum bsf_state taken)
{
	return taken == BSF_WRITTEN ||
	       (taken == BSF_ZERO && bs_layout(child->maps->dev)->zeros_need_cluster);
}

/* What a map page of the parent frees beyond its clusters that hold no data. */
static int page_gain(struct bs_layer *child, struct bs_map_page *page)
{
	int gain = 0;

	for (u32 entry = 0; entry < BS_MAP_PAGE_CLUSTERS; entry++) {
		u64 index = bs_entry_index(page, entry);

		if (!READ_ONCE(page->map.cluster[entry]))
			continue;
		if (has_cluster(child, index) ||
		    !needs_cluster(child, taken_from(child, index)))
			gain++;
		if (!test_bit(entry, page->holding))
			gain--;
	}
	return gain;
}

/* Of the parent's map pages from @first to before @end, at the indices that @guide has too. */
static s64 pages_gain(struct bs_layer *child, struct bs_layer *guide, unsigned long first,
		      unsigned long end)
{
	s64 gain = 0;

	for (unsigned long index = first; index < end; index++) {
		struct bs_map_page *page = NULL;

		rcu_read_lock();
		if (xa_find(&guide->pages, &index, end - 1, XA_PRESENT))
			page = xa_load(&child->parent->pages, index);
		else
			index = end - 1;
		if (page)
			gain += page_gain(child, page);
		rcu_read_unlock();
		cond_resched();
	}
	return gain;
}

/* Where the child has no map page and sees all of its parent's, it adopts just what holds data. */
u64 bs_clusters_gain(struct bs_layer *child)
{
	struct bs_layer *parent = child->parent;
	unsigned long plain = bs_merge_visible(child) / BS_MAP_PAGE_CLUSTERS;
	s64 gain = bs_layer_clusters(parent) - atomic64_read(&parent->holding);

	if (bs_layout(child->maps->dev)->zeros_need_cluster)
		plain = 0;
	gain += pages_gain(child, child, 0, plain) + pages_gain(child, parent, plain, ULONG_MAX);
	return max_t(s64, gain, 0) * child->maps->dev->cluster_blocks;
}

/* Adds a move for each written run of the child's cluster. False if they do not fit. */
static bool fold_cluster(struct bs_fold *fold, u64 first, u64 unit)
{
	u32 blocks = fold->child->maps->dev->cluster_blocks, nr_moves = fold->nr_moves;
	struct bs_run run;

	for (u32 at = 0; at < blocks; at += run.count) {
		bs_layer_lookup_known(fold->child, first + at, blocks - at, &run);
		if (run.state == BSF_WRITTEN &&
		    !bs_fold_add(fold, (struct bs_move){ first + at, run.unit, unit + at },
				 run.count)) {
			fold->nr_moves = nr_moves;
			return false;
		}
	}
	return true;
}

int bs_clusters_plan(struct bs_fold *fold, u64 first)
{
	struct bs_layer *child = fold->child;
	u32 blocks = child->maps->dev->cluster_blocks, own = 0, inherited = 0, offset;
	bool takes = false;
	struct bs_run run;

	if (!has_cluster(child, bs_cluster_of(child->maps->dev, first, &offset)))
		return 0;
	for (u64 at = first; next_inherited(child, &at, first + blocks, &run); at += run.count) {
		inherited += run.state == BSF_WRITTEN ? run.count : 0;
		takes = true;
	}
	for (u32 at = 0; at < blocks && takes; at += run.count) {
		bs_layer_lookup_known(child, first + at, blocks - at, &run);
		own += run.state == BSF_WRITTEN ? run.count : 0;
	}
	bs_layer_lookup_known(child->parent, first, 1, &run);
	if (own < inherited && bs_fold_holds(fold, first) && fold_cluster(fold, first, run.unit)) {
		__set_bit(bs_fold_range(fold, first), fold->folded);
		fold->copies += own;
	} else if (takes) {
		__set_bit(bs_fold_range(fold, first), fold->upward);
		fold->copies += inherited;
	}
	return 0;
}

/* The parent's cluster has all that the child has written in its own. */
static bool is_folded(struct bs_fold *fold, u64 first)
{
	return bs_fold_holds(fold, first) && test_bit(bs_fold_range(fold, first), fold->folded);
}

/* Returns whether the child took the cluster; -EBUSY if a write has to finish, or got one first. */
static int adopt_entry(struct bs_fold *fold, struct bs_map_page *from, u32 entry)
{
	struct bs_layer *child = fold->child;
	u32 blocks = child->maps->dev->cluster_blocks, cluster = from->map.cluster[entry];
	u64 index = bs_entry_index(from, entry), first = index * blocks;
	enum bsf_state taken = taken_from(child, index);
	struct bs_range range;
	struct bs_run run;
	int result;

	if (taken == BSF_INHERIT)
		return 0;
	result = bs_range_try(&range, child, first, blocks, bs_entry_state(from, entry),
			      BS_RANGE_MERGING | BS_RANGE_KEEP, GFP_NOWAIT | __GFP_NOWARN);
	if (result)
		return result;
	taken = taken_from(child, index);
	if (taken == BSF_WRITTEN && range.unit) {
		if (!is_folded(fold, first)) {
			bs_range_unlock(&range);
			return -EBUSY;
		}
		bs_cluster_free(child->maps->space, range.page->map.cluster[entry]);
		range.unit = 0;
	}
	result = cluster && !range.unit && needs_cluster(child, taken);
	if (result)
		bs_range_assign(&range, cluster);
	for (u64 block = first; next_inherited(child, &block, first + blocks, &run);
	     block += run.count)
		bs_range_mark(&range, block - first, run.count, run.state);
	bs_range_unlock(&range);
	return result;
}

int bs_clusters_merge(struct bs_fold *fold, struct bs_map_page *from)
{
	DECLARE_BITMAP(adopted, BS_MAP_PAGE_CLUSTERS) = {};
	DECLARE_BITMAP(done, BS_MAP_PAGE_CLUSTERS) = {};
	struct bs_layer *child = fold->child;
	struct bs_maps *maps = child->maps;
	u32 end = (u32)(fold->end - bs_map_page_start(maps, from->index)) / bs_range_full(maps);
	struct bs_map_page *to;
	unsigned long entry;
	int err = 0;

	for (entry = 0; entry < end; entry++) {
		int took;

		if (bs_entry_is_hole(from, entry))
			continue;
		took = adopt_entry(fold, from, entry);
		if (took < 0)
			err = took;
		__assign_bit(entry, done, took >= 0);
		__assign_bit(entry, adopted, took > 0);
	}
	bs_maps_next_generation(maps);
	for_each_set_bit(entry, done, BS_MAP_PAGE_CLUSTERS)
		bs_entry_forget(from, entry, !test_bit(entry, adopted));
	to = xa_load(&child->pages, from->index);
	bs_map_page_stage(from);
	if (to)
		bs_map_page_stage(to);
	/* Moving those may have given back the metadata pages that the others lacked. */
	return err == -EDQUOT && !bitmap_empty(done, BS_MAP_PAGE_CLUSTERS) ? -EBUSY : err;
}
