// SPDX-License-Identifier: GPL-2.0
/* Reserving clusters ahead of writes. Nothing is written to them: their blocks stay unmarked. */
#include "map/map.h"
#include "volume/internal.h"

int bs_check_free_clusters(struct bs_pool *pool, u64 needed, struct bs_report *report)
{
	u64 free;

	if (bs_space_sync(&pool->space))
		return bs_device_check_writable(&pool->dev, report) ?: -EIO;
	free = bs_space_free_clusters(&pool->space);
	if (needed <= free)
		return 0;
	return bs_fail(report, -ENOSPC,
		       "store %s has %llu free data clusters, and this needs %llu; delete or trim blobs, or grow it",
		       pool->name, free, needed);
}

/* Advances *first as far as the end of its slot; not at all if that slot has just gone. */
static int provision_slot(struct bs_slot *slot, u64 *first, u64 end)
{
	int err = 0;

	end = min(end, (u64)(slot->index + 1) * BSF_SLOT_CLUSTERS);
	spin_lock_irq(&slot->lock);
	for (; *first < end && !slot->dead && !err; ++*first) {
		u32 entry = *first % BSF_SLOT_CLUSTERS;

		if (!slot->map.cluster[entry] && !bs_slot_provide(slot, entry))
			err = -ENOSPC;
	}
	spin_unlock_irq(&slot->lock);
	return err;
}

int bs_layer_provision(struct bs_layer *layer, u64 first, u64 end)
{
	unsigned int attempt = 0;
	int err = 0;

	while (first < end && (!err || err == -ENOMEM)) {
		gfp_t gfp = bs_patient_gfp(attempt, false);
		struct bs_slot *slot;

		rcu_read_lock();
		slot = bs_slot_get(layer, first / BSF_SLOT_CLUSTERS, BS_NEED_NORMAL, gfp);
		err = PTR_ERR_OR_ZERO(slot) ?: provision_slot(slot, &first, end);
		rcu_read_unlock();
		attempt = err ? attempt + 1 : 0;
		cond_resched();
	}
	return err;
}

void bs_layer_unprovision(struct bs_layer *layer, u64 first)
{
	struct bs_slot *slot;
	unsigned long index;

	xa_for_each_start(&layer->slots, index, slot, first / BSF_SLOT_CLUSTERS) {
		u32 entry = index == first / BSF_SLOT_CLUSTERS ? first % BSF_SLOT_CLUSTERS : 0;

		for (; entry < BSF_SLOT_CLUSTERS; entry++)
			bs_slot_forget(slot, entry, true);
		cond_resched();
	}
}

/* The slots may take several transactions. After a crash among them, the job finishes the work. */
void bs_blob_stage_thick(struct bs_blob *blob)
{
	bs_pool_capture(blob->pool);
	bs_layer_make_room(blob->layer);
	blob->root.job = BLOBSTORE_JOB_NONE;
	blob->root_dirty = true;
	bs_root_refresh(blob);
}
