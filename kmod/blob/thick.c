// SPDX-License-Identifier: GPL-2.0
/* Reserving clusters ahead of writes. Nothing is written to them: their blocks stay unmarked. */
#include "blob/internal.h"
#include "blob/map.h"

int bs_check_free_clusters(struct bs_pool *pool, u64 needed, struct bs_report *report)
{
	u64 free;

	if (bs_store_sync(&pool->store))
		return bs_store_check_writable(&pool->store, report) ?: -EIO;
	free = bs_space_free_clusters(&pool->store);
	if (needed <= free)
		return 0;
	return bs_fail(report, -ENOSPC,
		       "store %s has %llu free data clusters, and this needs %llu; delete or trim blobs, or grow it",
		       pool->name, free, needed);
}

int bs_layer_provision(struct bs_layer *layer, u64 first, u64 end)
{
	unsigned int attempt = 0;

	while (first < end) {
		u64 stop = min(end, round_down(first, BSF_SLOT_CLUSTERS) + BSF_SLOT_CLUSTERS);
		struct bs_slot *slot = bs_slot_lock(layer, first / BSF_SLOT_CLUSTERS,
						    BS_NEED_NORMAL, bs_patient_gfp(attempt, false));

		if (slot == ERR_PTR(-ENOMEM)) {
			attempt++;
			continue;
		}
		if (IS_ERR(slot))
			return PTR_ERR(slot);
		while (first < stop && (slot->map.cluster[first % BSF_SLOT_CLUSTERS] ||
					bs_slot_provide(slot, first % BSF_SLOT_CLUSTERS)))
			first++;
		spin_unlock_irq(&slot->lock);
		if (first < stop)
			return -ENOSPC;
		attempt = 0;
		cond_resched();
	}
	return 0;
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
	bs_pool_capture(&blob->pool->store);
	bs_layer_make_room(blob->layer);
	blob->root.job = BLOBSTORE_JOB_NONE;
	blob->root_dirty = true;
	bs_root_refresh(blob);
}
