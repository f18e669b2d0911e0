// SPDX-License-Identifier: GPL-2.0
/*
 * Moving stranded clusters out of the margins (space/space.h), a slot at a time.
 * Writes to the slot's blob wait at its gate, and reads go on. The copies are
 * written first; then one transaction maps them and frees the old clusters, so a
 * crash leaves each blob with one or the other. Erasing follows their release.
 */
#include <linux/sched/mm.h>

#include "io/sums.h"
#include "jobs/jobs.h"
#include "jobs/margins.h"
#include "map/map.h"
#include "volume/internal.h"

#define COPY_BLOCKS	64U

struct mover {
	struct bs_pool *pool;
	void *buffer;
	u64 sums[COPY_BLOCKS];
	u32 copies[BSF_SLOT_CLUSTERS];	/* by entry of the present slot; 0 for none */
	bool full;
	int err;			/* of the last cluster that could not be copied */
};

/* A checksum goes with its block unverified, so a damaged block stays damaged. */
static int copy_checked(struct mover *mover, u64 from, u64 to, u32 count)
{
	struct bs_pool *pool = mover->pool;
	struct bs_update update;
	int err = bs_sums_read(&pool->sums, from, count, mover->buffer, mover->sums, 0);

	if (!err)
		err = bs_device_io(&pool->dev, REQ_OP_WRITE, to, count, mover->buffer);
	if (err)
		return err;
	bs_update_begin(&update, &pool->sums, count, 0, true);
	err = bs_update_aim(&update, to, count, true);
	for (u32 i = 0; !err && i < count; i++)
		bs_update_set(&update, to + i, mover->sums[i]);
	bs_update_end(&update);
	return err;
}

static int copy_plain(struct mover *mover, u64 from, u64 to, u32 count)
{
	struct bs_device *dev = &mover->pool->dev;

	return bs_device_io(dev, REQ_OP_READ, from, count, mover->buffer) ?:
	       bs_device_io(dev, REQ_OP_WRITE, to, count, mover->buffer);
}

/* Only the written blocks. */
static int copy_cluster(struct mover *mover, struct bs_slot *slot, u32 entry, u32 copy)
{
	struct bs_device *dev = &mover->pool->dev;
	u32 blocks = dev->cluster_blocks;
	u64 first = ((u64)slot->index * BSF_SLOT_CLUSTERS + entry) * blocks;
	u64 from = bs_cluster_unit(dev, slot->map.cluster[entry]);
	u64 to = bs_cluster_unit(dev, copy);
	struct bs_run run;
	int err = 0;

	for (u32 at = 0; at < blocks && !err; at += run.count) {
		bs_layer_lookup(slot->layer, first + at, min(blocks - at, COPY_BLOCKS), &run);
		if (run.state != BSF_WRITTEN)
			continue;
		if (bs_blob_has_sums(slot->layer->owner))
			err = copy_checked(mover, from + at, to + at, run.count);
		else
			err = copy_plain(mover, from + at, to + at, run.count);
		bs_count(dev, BS_COPIED_BYTES, run.count << BSF_UNIT_SHIFT);
	}
	return err;
}

static bool is_stranded(struct bs_slot *slot, u32 entry)
{
	u32 cluster = READ_ONCE(slot->map.cluster[entry]);

	return cluster && bs_margins_contain(&slot->layer->pool->space.margins, cluster);
}

/* Fills in mover->copies. A cluster that cannot be copied stays, and holds up no other. */
static void copy_slot(struct mover *mover, struct bs_slot *slot)
{
	struct bs_space *space = &mover->pool->space;
	u32 copy = 0;

	memset(mover->copies, 0, sizeof(mover->copies));
	for (u32 entry = 0; entry < BSF_SLOT_CLUSTERS; entry++) {
		int err;

		if (!is_stranded(slot, entry))
			continue;
		copy = bs_cluster_alloc(space, copy);
		if (!copy) {
			mover->full = true;
			return;
		}
		err = copy_cluster(mover, slot, entry, copy);
		if (err) {
			mover->err = err;
			bs_cluster_unalloc(space, copy);
		} else {
			mover->copies[entry] = copy;
		}
	}
}

/* The commit's flush makes the copies durable first, and it carries their checksums. */
static void switch_slot(struct mover *mover, struct bs_slot *slot)
{
	struct bs_pool *pool = mover->pool;
	struct bs_layer *layer = slot->layer;

	bs_txn_begin(&pool->journal);
	bs_layer_make_room(layer);
	for (u32 entry = 0; entry < BSF_SLOT_CLUSTERS; entry++) {
		u32 old = slot->map.cluster[entry];

		if (!mover->copies[entry])
			continue;
		spin_lock_irq(&slot->lock);
		bs_slot_assign(slot, entry, mover->copies[entry]);
		spin_unlock_irq(&slot->lock);
		bs_cluster_free(&pool->space, old);
	}
	bs_pool_next_generation(mover->pool);
	bs_slot_stage(layer, slot);
	bs_root_refresh(layer->owner);
	bs_txn_end(&pool->journal);
}

/* Once the gate is drained and the map committed, nobody else changes or frees the slot. */
static void move_slot(struct mover *mover, struct bs_blob *blob, unsigned long index)
{
	/* Reclaim must not wait for a write that is held at the gate. */
	unsigned int noio = memalloc_noio_save();
	struct bs_slot *slot = NULL;

	bs_gate_close(&blob->gate);
	bs_gate_drain(&blob->gate);
	if (!bs_journal_commit(&mover->pool->journal))
		slot = xa_load(&blob->layer->slots, index);
	if (slot) {
		copy_slot(mover, slot);
		switch_slot(mover, slot);
	}
	bs_gate_open(&blob->gate);
	memalloc_noio_restore(noio);
}

/* Advances *index to the next slot that has a stranded cluster; false if there is none. */
static bool find_stranded(struct bs_layer *layer, unsigned long *index)
{
	for (;; ++*index) {
		struct bs_slot *slot;
		bool found = false;

		rcu_read_lock();
		slot = xa_find(&layer->slots, index, ULONG_MAX, XA_PRESENT);
		for (u32 entry = 0; slot && !found && entry < BSF_SLOT_CLUSTERS; entry++)
			found = is_stranded(slot, entry);
		rcu_read_unlock();
		if (found || !slot)
			return found;
		cond_resched();
	}
}

static void move_blobs(struct mover *mover)
{
	struct bs_blob *blob;
	unsigned long page;

	xa_for_each(&mover->pool->blobs, page, blob) {
		for (unsigned long index = 0; find_stranded(blob->layer, &index); index++) {
			move_slot(mover, blob, index);
			if (mover->full || !bs_device_is_writable(&mover->pool->dev))
				return;
		}
	}
}

/* What is stranded after a result of 0 belongs to a damaged blob, or to none. */
static int move_all(struct bs_pool *pool)
{
	struct mover *mover = kzalloc(sizeof(*mover), GFP_KERNEL);
	void *buffer = bsf_alloc_units(COPY_BLOCKS);
	int err = -ENOMEM;

	if (mover && buffer) {
		mover->pool = pool;
		mover->buffer = buffer;
		move_blobs(mover);
		err = mover->full ? -ENOSPC : bs_table_leave_margins(&pool->sums) ?: mover->err;
	}
	bsf_free(buffer);
	kfree(mover);
	return bs_space_sync(&pool->space) ?: err;
}

static void note_stranded(struct bs_pool *pool, int err, struct bs_report *report)
{
	u32 count = bs_margins_stranded(&pool->space);
	const char *way_out;

	if (!count)
		return;
	if (err == -ENOSPC || err == -EMLINK)
		way_out = "there is no room to move them, so delete or trim blobs, or grow it";
	else if (err)
		way_out = "moving them failed, and the next attach tries again";
	else
		way_out = "no sound blob owns them, so detach it and run blobctl check";
	bs_note(report,
		"store %s has %u clusters of data where blkid and mdadm look for signatures; %s",
		pool->name, count, way_out);
}

static void move_and_erase(struct bs_pool *pool, bool move, struct bs_report *report)
{
	struct bs_space *space = &pool->space;
	int err;

	if (move && bs_margins_stranded(&pool->space)) {
		err = move_all(pool);
		space->margins.retry_above = 0;
		if (err != -ENOSPC && err != -ENOMEM)
			space->margins.retry_above = READ_ONCE(space->free_clusters);
		note_stranded(pool, err, report);
	}
	if (!bs_device_is_writable(&pool->dev))
		return;
	err = bs_margins_erase(&pool->space);
	if (err)
		bs_note(report, "cannot erase old signatures on %s: error %d; attach tries again",
			pool->dev.path, -err);
}

void bs_pool_guard_margins(struct bs_pool *pool, struct bs_report *report)
{
	int err = bs_journal_avoid_margins(&pool->journal, bs_pool_journal_slack(pool));

	bs_pool_set_limits(pool);
	if (err)
		bs_note(report, "cannot erase old journal records on %s: error %d", pool->dev.path,
			-err);
	if (pool->journal.exposed && pool->sums.table)
		bs_note(report,
			"writes to the checksummed blobs of store %s pass through places where blkid looks for signatures; move them to a larger store",
			pool->name);
	move_and_erase(pool, true, report);
	if (pool->attached)
		bs_jobs_watch_margins(pool);
}

bool bs_pool_margins_pending(struct bs_pool *pool)
{
	struct bs_margins *margins = &pool->space.margins;
	bool pending;

	spin_lock_irq(&pool->space.lock);
	pending = bs_margins_stranded(&pool->space) || margins->unerased;
	spin_unlock_irq(&pool->space.lock);
	return pending && bs_device_is_writable(&pool->dev);
}

void bs_pool_tend_margins(struct bs_pool *pool)
{
	struct bs_space *space = &pool->space;

	if (bs_pool_margins_pending(pool))
		move_and_erase(pool, READ_ONCE(space->free_clusters) > space->margins.retry_above,
			       NULL);
}

void bs_pool_finish_margins(struct bs_pool *pool)
{
	if (bs_pool_margins_pending(pool) && !bs_space_sync(&pool->space))
		bs_pool_tend_margins(pool);
}
