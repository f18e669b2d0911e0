// SPDX-License-Identifier: GPL-2.0
/*
 * Claims order the changes to one block: a first write, a discard and a job's
 * copy each see what the one before left. A holder waits only for device I/O.
 */
#include "map/map.h"

static enum bs_need claim_need(unsigned int flags)
{
	if (flags & BS_CLAIM_MERGING)
		return BS_NEED_MERGING;
	return flags & BS_CLAIM_FREEING ? BS_NEED_FREEING : BS_NEED_NORMAL;
}

/* The index of the slot, and the claim's place in that. */
static u32 place(struct bs_claim *claim, struct bs_device *dev, u64 block, u32 count)
{
	u64 index = bs_cluster_of(dev, block, &claim->first);

	claim->entry = index % BSF_SLOT_CLUSTERS;
	claim->first += claim->entry * dev->cluster_blocks;
	claim->count = count;
	return index / BSF_SLOT_CLUSTERS;
}

static int prepare(struct bs_claim *claim, struct bs_pool *pool, struct bs_slot *slot,
		   enum bsf_state intent, gfp_t gfp)
{
	bool provide = claim->flags & BS_CLAIM_CLUSTER && !slot->map.cluster[claim->entry];
	bool uniform = bsf_state_get(slot->map.state, claim->entry) == intent ||
		       (intent != BSF_PARTIAL && claim->count == pool->dev.cluster_blocks);
	int err = 0;

	if (bs_slot_is_claimed(slot, claim->first, claim->count))
		return -EBUSY;
	if (provide && !bs_slot_provide(slot, claim->entry))
		return -ENOSPC;
	if (!uniform)
		err = bs_slot_expand(slot, claim->entry, claim_need(claim->flags), gfp);
	if (err && provide)
		bs_cluster_unalloc(&pool->space, bs_slot_withdraw(slot, claim->entry));
	return err;
}

static int enter_slot(struct bs_claim *claim, struct bs_slot *slot, enum bsf_state intent,
		      gfp_t gfp)
{
	int err;

	spin_lock_irq(&slot->lock);
	err = slot->dead ? -ESTALE : prepare(claim, slot->layer->pool, slot, intent, gfp);
	if (!err) {
		claim->slot = slot;
		claim->cluster = slot->map.cluster[claim->entry];
		hlist_add_head(&claim->node, &slot->claims);
	}
	spin_unlock_irq(&slot->lock);
	return err;
}

int bs_claim_try(struct bs_claim *claim, struct bs_layer *layer, u64 block, u32 count,
		 enum bsf_state intent, unsigned int flags, gfp_t gfp)
{
	u32 index = place(claim, &layer->pool->dev, block, count);
	struct bs_slot *slot;
	int err;

	claim->slot = NULL;
	claim->flags = flags;
	claim->wrote = false;
	rcu_read_lock();
	do {
		slot = bs_slot_get(layer, index, claim_need(flags), gfp);
		err = PTR_ERR_OR_ZERO(slot) ?: enter_slot(claim, slot, intent, gfp);
	} while (err == -ESTALE);
	rcu_read_unlock();
	return err;
}

static bool is_claimed(struct bs_layer *layer, u64 block, u32 count)
{
	struct bs_claim range;
	struct bs_slot *slot;
	bool claimed = false;

	rcu_read_lock();
	slot = xa_load(&layer->slots, place(&range, &layer->pool->dev, block, count));
	if (slot) {
		spin_lock_irq(&slot->lock);
		claimed = bs_slot_is_claimed(slot, range.first, count);
		spin_unlock_irq(&slot->lock);
	}
	rcu_read_unlock();
	return claimed;
}

int bs_claim_take(struct bs_claim *claim, struct bs_layer *layer, u64 block, u32 count,
		  enum bsf_state intent, unsigned int flags)
{
	struct bs_pool *pool = layer->pool;
	unsigned int attempt = 0;

	for (;;) {
		int err = bs_claim_try(claim, layer, block, count, intent, flags,
				       bs_patient_gfp(attempt, false));

		if (err == -ENOMEM) {
			attempt++;
		} else if (err == -EBUSY) {
			bs_count(&pool->dev, BS_CLAIM_WAITS, 1);
			wait_event(pool->claim_wait, !is_claimed(layer, block, count));
		} else {
			return err;
		}
	}
}

static void mark(struct bs_claim *claim, u32 offset, u32 count, enum bsf_state state)
{
	bs_slot_mark(claim->slot, claim->entry, claim->first + offset, count, state);
	claim->wrote |= state == BSF_WRITTEN;
}

void bs_claim_mark(struct bs_claim *claim, u32 offset, u32 count, enum bsf_state state)
{
	spin_lock_irq(&claim->slot->lock);
	mark(claim, offset, count, state);
	spin_unlock_irq(&claim->slot->lock);
}

void bs_claim_adopt(struct bs_claim *claim, u32 cluster)
{
	spin_lock_irq(&claim->slot->lock);
	bs_slot_assign(claim->slot, claim->entry, cluster);
	claim->cluster = cluster;
	spin_unlock_irq(&claim->slot->lock);
}

/* BSF_PARTIAL marks nothing. */
void bs_claim_finish(struct bs_claim *claim, enum bsf_state state)
{
	struct bs_slot *slot = claim->slot;
	struct bs_pool *pool = slot->layer->pool;
	unsigned long flags;

	spin_lock_irqsave(&slot->lock, flags);
	if (state != BSF_PARTIAL)
		mark(claim, 0, claim->count, state);
	hlist_del(&claim->node);
	bs_slot_collapse(slot, claim->entry);
	if (!claim->wrote) {
		if (!(claim->flags & BS_CLAIM_KEEP))
			__set_bit(claim->entry, slot->emptied);
		/* The next commit sees whether the cluster, or the slot, is still needed. */
		bs_slot_dirty(slot);
	}
	spin_unlock_irqrestore(&slot->lock, flags);
	claim->slot = NULL;
	/* A waiter queues itself before it takes the slot's lock to look. */
	if (waitqueue_active(&pool->claim_wait))
		wake_up_all(&pool->claim_wait);
}

void bs_claim_release(struct bs_claim *claim)
{
	bs_claim_finish(claim, BSF_PARTIAL);
}
