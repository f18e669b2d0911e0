// SPDX-License-Identifier: GPL-2.0
/*
 * Merging a dead snapshot into its only child, a slot at a time, with no free
 * cluster. Where the child has a cluster, what it inherits is copied into that;
 * where it has none, it adopts the snapshot's. The child reads the same before
 * and after each transaction, so a crash only interrupts the job.
 */
#include "jobs/jobs.h"
#include "map/map.h"
#include "volume/internal.h"

#define RETRY_NS	(10 * NSEC_PER_MSEC)

/* Clusters from here on, the child cannot see. */
static u64 visible_clusters(const struct bs_layer *child)
{
	return min3(child->clusters, child->limit, child->parent->clusters);
}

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
	u32 blocks = child->pool->dev.cluster_blocks;
	enum bsf_state state = BSF_INHERIT;
	u64 block = index * blocks;
	struct bs_run run;

	if (index >= visible_clusters(child))
		return BSF_INHERIT;
	for (; state != BSF_WRITTEN && next_inherited(child, &block, (index + 1) * blocks, &run);
	     block += run.count)
		state = run.state;
	return state;
}

static bool has_cluster(struct bs_layer *layer, u64 index)
{
	struct bs_run run;

	bs_layer_lookup(layer, index * layer->pool->dev.cluster_blocks, 1, &run);
	return run.cluster;
}

static bool needs_cluster(struct bs_layer *child, enum bsf_state taken)
{
	return taken == BSF_WRITTEN ||
	       (taken == BSF_ZERO && bs_layout(&child->pool->dev)->zeros_need_cluster);
}

/* What a slot of the parent frees beyond its clusters that hold no data. */
static int slot_gain(struct bs_layer *child, struct bs_slot *slot)
{
	u64 first = (u64)slot->index * BSF_SLOT_CLUSTERS;
	int gain = 0;

	for (u32 entry = 0; entry < BSF_SLOT_CLUSTERS; entry++)
		if (READ_ONCE(slot->map.cluster[entry]))
			gain += (has_cluster(child, first + entry) ||
				 !needs_cluster(child, taken_from(child, first + entry))) -
				!test_bit(entry, slot->holding);
	return gain;
}

/* Of the parent's slots from @first to before @end, at the indices that @guide has too. */
static s64 slots_gain(struct bs_layer *child, struct bs_layer *guide, unsigned long first,
		      unsigned long end)
{
	s64 gain = 0;

	for (unsigned long index = first; index < end; index++) {
		struct bs_slot *slot = NULL;

		rcu_read_lock();
		if (xa_find(&guide->slots, &index, end - 1, XA_PRESENT))
			slot = xa_load(&child->parent->slots, index);
		else
			index = end - 1;
		if (slot)
			gain += slot_gain(child, slot);
		rcu_read_unlock();
		cond_resched();
	}
	return gain;
}

/* Where the child has no slot and sees all of its parent's, it adopts just what holds data. */
u64 bs_merge_gain(struct bs_layer *child)
{
	struct bs_layer *parent = child->parent;
	unsigned long plain = visible_clusters(child) / BSF_SLOT_CLUSTERS;
	s64 gain = atomic64_read(&parent->owned) - atomic64_read(&parent->holding);

	if (bs_layout(&child->pool->dev)->zeros_need_cluster)
		plain = 0;
	gain += slots_gain(child, child, 0, plain) + slots_gain(child, parent, plain, ULONG_MAX);
	return max_t(s64, gain, 0);
}

/* Copies one piece, or else leaves the cursor at @end. */
static int copy_some(struct bs_job *job, struct bs_layer *child, u64 end)
{
	struct bs_device *dev = &job->pool->dev;
	int err = 0;

	while (job->cursor < end && !job->moved && !err) {
		u32 offset;
		u64 index = bs_cluster_of(dev, job->cursor, &offset);
		u64 next = (index + 1) * dev->cluster_blocks;

		if (has_cluster(child, index))
			err = bs_layer_pull(job, child, child->parent->parent, &job->cursor, next,
					    BS_PULL_ZEROS | BS_PULL_NO_ALLOC);
		else
			job->cursor = next;
	}
	/* The pages that the slot's other clusters give back may be what was missing. */
	if (err == -EDQUOT)
		job->cursor = end;
	return err == -EDQUOT ? 0 : err;
}

/* Returns whether the child took the cluster; -EBUSY if a write has to finish, or got one first. */
static int adopt(struct bs_layer *child, struct bs_slot *from, u32 entry)
{
	u32 blocks = child->pool->dev.cluster_blocks, cluster = from->map.cluster[entry];
	u64 index = (u64)from->index * BSF_SLOT_CLUSTERS + entry, first = index * blocks;
	enum bsf_state taken = taken_from(child, index);
	struct bs_claim claim;
	struct bs_run run;
	int result;

	if (taken == BSF_INHERIT)
		return 0;
	result = bs_claim_try(&claim, child, first, blocks, bsf_state_get(from->map.state, entry),
			      BS_CLAIM_MERGING | BS_CLAIM_KEEP, GFP_NOWAIT | __GFP_NOWARN);
	if (result)
		return result;
	taken = taken_from(child, index);
	if (taken == BSF_WRITTEN && claim.cluster) {
		bs_claim_release(&claim);
		return -EBUSY;
	}
	result = cluster && !claim.cluster && needs_cluster(child, taken);
	if (result)
		bs_claim_adopt(&claim, cluster);
	for (u64 block = first; next_inherited(child, &block, first + blocks, &run);
	     block += run.count)
		bs_claim_mark(&claim, block - first, run.count, run.state);
	bs_claim_release(&claim);
	return result;
}

/* Both slots commit together, since a cluster has one owner. Returns the last entry's error. */
static int move_entries(struct bs_job *job, struct bs_layer *child, struct bs_slot *from,
			bool *progress)
{
	DECLARE_BITMAP(adopted, BSF_SLOT_CLUSTERS) = {};
	DECLARE_BITMAP(done, BSF_SLOT_CLUSTERS) = {};
	u32 index = from->index, clusters = from->nr_clusters;
	unsigned long entry;
	struct bs_slot *to;
	int err = 0;

	for (entry = 0; entry < BSF_SLOT_CLUSTERS; entry++) {
		int result;

		if (!from->map.cluster[entry] &&
		    bsf_state_get(from->map.state, entry) == BSF_INHERIT)
			continue;
		result = adopt(child, from, entry);
		if (result < 0)
			err = result;
		__assign_bit(entry, done, result >= 0);
		__assign_bit(entry, adopted, result > 0);
	}
	*progress = !bitmap_empty(done, BSF_SLOT_CLUSTERS);
	child->version = ++job->pool->last_version;
	bs_pool_next_generation(job->pool);
	for_each_set_bit(entry, done, BSF_SLOT_CLUSTERS)
		bs_slot_forget(from, entry, !test_bit(entry, adopted));
	job->done += (u64)(clusters - from->nr_clusters) * job->pool->dev.sb.cluster_size;

	bs_slot_stage(child->parent, from);
	to = xa_load(&child->slots, index);
	if (to)
		bs_slot_stage(child, to);
	bs_root_refresh(child->parent->owner);
	bs_root_refresh(child->owner);
	return err;
}

static int move_slot(struct bs_job *job, struct bs_layer *child, unsigned long index,
		     struct bs_report *report)
{
	struct bs_change change;
	bool progress = false;
	struct bs_slot *from;
	int err;

	bs_change_begin(&change, job->pool, BS_NEED_MERGING, report);
	bs_change_plan(&change, child->owner);
	bs_change_plan(&change, job->blob);
	bs_reservation_add(&change.room, BS_ITEM_MAP_PAGE, 2);
	err = bs_change_reserve(&change);
	if (err)
		return bs_change_end(&change, err);
	from = xa_load(&child->parent->slots, index);
	if (from)
		err = move_entries(job, child, from, &progress);
	if (err == -EBUSY || err == -ENOMEM || progress) {
		if (err)
			job->due = ktime_get_ns() + RETRY_NS;
		err = 0;
	}
	return bs_change_end(&change, bs_fail_no_space(job->pool, err, report));
}

/* The child comes to lie on what the snapshot lay on, and sees no more of that than it did. */
static int finish(struct bs_job *job, struct bs_layer *child, struct bs_report *report)
{
	struct bs_layer *layer = child->parent;
	struct bs_layer beneath = {
		.parent = layer->parent,
		.external = layer->external,
		.limit = min(visible_clusters(child), layer->limit),
	};
	struct bs_change change;
	int err;

	bs_change_begin(&change, job->pool, BS_NEED_MERGING, report);
	bs_change_plan_as(&change, child->owner, &child->owner->root, child, &beneath);
	bs_change_plan(&change, job->blob);
	err = bs_change_reserve(&change);
	if (!err) {
		bs_edit_begin(job->pool);
		bs_layer_link(child, beneath.parent, beneath.external, beneath.limit);
		bs_layer_link(layer, NULL, NULL, BSF_NO_LIMIT);
		bs_edit_end(job->pool);
		bs_change_erase(&change, job->blob);
		bs_change_stage(&change, child->owner);
	}
	return bs_change_end(&change, err) ?: BS_STEP_DONE;
}

int bs_merge_step(struct bs_job *job, struct bs_report *report)
{
	struct bs_layer *layer = job->blob->layer;
	struct bs_layer *child = list_first_entry(&layer->children, struct bs_layer, sibling);
	u64 blocks = job->pool->dev.cluster_blocks, first, end;
	unsigned long index = 0;
	int err;

	if (!xa_find(&layer->slots, &index, ULONG_MAX, XA_PRESENT))
		return finish(job, child, report);
	first = (u64)index * BSF_SLOT_CLUSTERS;
	end = min(first + BSF_SLOT_CLUSTERS, visible_clusters(child));
	job->cursor = max(job->cursor, first * blocks);
	err = copy_some(job, child, end * blocks);
	if (err || job->cursor < end * blocks)
		return err ?: BS_STEP_AGAIN;
	job->cursor = 0;
	return move_slot(job, child, index, report) ?: BS_STEP_AGAIN;
}
