// SPDX-License-Identifier: GPL-2.0
/*
 * Replacing a whole cluster by a fresh one. The slot keeps the old one until it
 * is staged, so the release commits with the map that no longer needs it.
 */
#include "map/map.h"

/* Free clusters that are left for the writes which cannot do without. */
#define MARGIN		64ULL
/* A commit is asked for when a slot holds back so many. */
#define RETIRED_WANTED	64U

static bool can_spare(struct bs_space *space)
{
	u32 margin = min(MARGIN, bs_space_data_clusters(space) / 8);

	return READ_ONCE(space->free_clusters) > margin;
}

struct bs_spare *bs_spare_take(struct bs_claim *claim)
{
	struct bs_slot *slot = claim->slot;
	struct bs_pool *pool = slot->layer->pool;
	struct bs_spare *spare = kzalloc(sizeof(*spare), bs_patient_gfp(0, true));
	bool hurry;

	if (!spare)
		return NULL;
	spin_lock_irq(&slot->lock);
	/* BS_ITEM_MAP_PAGE allows for that many. */
	if (slot->nr_spares < BSF_SLOT_CLUSTERS && can_spare(&pool->space))
		spare->cluster = bs_cluster_alloc(&pool->space, claim->entry ?
						  slot->map.cluster[claim->entry - 1] : 0);
	slot->nr_spares += !!spare->cluster;
	hurry = slot->retired && (!spare->cluster || slot->nr_spares >= RETIRED_WANTED);
	spin_unlock_irq(&slot->lock);
	if (hurry)
		bs_journal_commit_soon(&pool->journal);
	if (spare->cluster)
		return spare;
	kfree(spare);
	return NULL;
}

void bs_spare_return(struct bs_claim *claim, struct bs_spare *spare)
{
	spin_lock_irq(&claim->slot->lock);
	claim->slot->nr_spares--;
	spin_unlock_irq(&claim->slot->lock);
	bs_cluster_unalloc(&claim->slot->layer->pool->space, spare->cluster);
	kfree(spare);
}

void bs_claim_replace(struct bs_claim *claim, struct bs_spare *spare)
{
	struct bs_slot *slot = claim->slot;

	spin_lock_irq(&slot->lock);
	swap(claim->cluster, spare->cluster);
	bs_slot_assign(slot, claim->entry, claim->cluster);
	spare->next = slot->retired;
	slot->retired = spare;
	spin_unlock_irq(&slot->lock);
}

u32 bs_slot_take_retired(struct bs_slot *slot, u32 *clusters)
{
	struct bs_spare *spare;
	u32 count = 0;

	while ((spare = slot->retired)) {
		slot->retired = spare->next;
		if (clusters)
			clusters[count++] = spare->cluster;
		slot->nr_spares--;
		kfree(spare);
	}
	return count;
}
