// SPDX-License-Identifier: GPL-2.0
/*
 * Moving a parent's entries to its only child. The child reads the same throughout:
 * it gets an entry first, then the generation moves on, and only then does the parent
 * lose it. Both map pages commit together, since a cluster has one owner.
 */
#include "map/internal.h"

/* The next run before @end that the child takes from its parent; false if there is none. */
static bool next_inherited(struct bs_layer *child, u64 *block, u64 end, struct bs_run *run)
{
	for (; *block < end; *block += run->count) {
		bs_layer_lookup(child, *block, end - *block, run);
		if (run->state != BSF_INHERIT)
			continue;
		bs_layer_lookup(child->parent, *block, run->count, run);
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
		if (bs_layer_has_cluster(child, index) ||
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
u64 bs_merge_gain(struct bs_layer *child)
{
	struct bs_layer *parent = child->parent;
	unsigned long plain = bs_merge_visible(child) / BS_MAP_PAGE_CLUSTERS;
	s64 gain = atomic64_read(&parent->owned) - atomic64_read(&parent->holding);

	if (bs_layout(child->maps->dev)->zeros_need_cluster)
		plain = 0;
	gain += pages_gain(child, child, 0, plain) + pages_gain(child, parent, plain, ULONG_MAX);
	return max_t(s64, gain, 0);
}

/* Returns whether the child took the cluster; -EBUSY if a write has to finish, or got one first. */
static int adopt_entry(struct bs_layer *child, struct bs_map_page *from, u32 entry)
{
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
		bs_range_unlock(&range);
		return -EBUSY;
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

int bs_merge_page(struct bs_layer *child, u64 first, struct bs_merge_result *result)
{
	unsigned long index = first / BS_MAP_PAGE_CLUSTERS, entry;
	DECLARE_BITMAP(adopted, BS_MAP_PAGE_CLUSTERS) = {};
	DECLARE_BITMAP(done, BS_MAP_PAGE_CLUSTERS) = {};
	struct bs_maps *maps = child->maps;
	struct bs_map_page *from, *to;
	int err = 0;

	lockdep_assert_held(&maps->journal->commit_lock);
	*result = (struct bs_merge_result){};
	from = xa_load(&child->parent->pages, index);
	if (!from)
		return 0;
	for (entry = 0; entry < BS_MAP_PAGE_CLUSTERS; entry++) {
		int took;

		if (bs_entry_is_hole(from, entry))
			continue;
		took = adopt_entry(child, from, entry);
		if (took < 0)
			err = took;
		__assign_bit(entry, done, took >= 0);
		__assign_bit(entry, adopted, took > 0);
	}
	result->progress = !bitmap_empty(done, BS_MAP_PAGE_CLUSTERS);
	bs_layer_new_version(child);
	bs_maps_next_generation(maps);
	result->clusters = from->nr_clusters;
	for_each_set_bit(entry, done, BS_MAP_PAGE_CLUSTERS)
		bs_entry_forget(from, entry, !test_bit(entry, adopted));
	result->clusters -= from->nr_clusters;

	bs_map_page_stage(from);
	to = xa_load(&child->pages, index);
	if (to)
		bs_map_page_stage(to);
	maps->roots->refresh(child->parent);
	maps->roots->refresh(child);
	return err;
}
