// SPDX-License-Identifier: GPL-2.0
/* Slots and their chunks: making, changing and freeing them in memory. */
#include "map/map.h"
#include "map/stock.h"

static struct bs_stock slot_stock, chunk_stock;

int bs_maps_init(void)
{
	if (!bs_stock_init(&slot_stock, "bs_slot", sizeof(struct bs_slot)) &&
	    !bs_stock_init(&chunk_stock, "bs_chunk", sizeof(struct bs_chunk)) &&
	    !bs_view_cache_init())
		return 0;
	bs_maps_exit();
	return -ENOMEM;
}

void bs_maps_exit(void)
{
	rcu_barrier();
	bs_view_cache_exit();
	bs_stock_destroy(&chunk_stock);
	bs_stock_destroy(&slot_stock);
}

struct bs_slot *bs_slot_alloc(struct bs_layer *layer, u32 index, gfp_t gfp)
{
	struct bs_slot *slot = bs_stock_zalloc(&slot_stock, gfp);

	if (!slot)
		return NULL;
	spin_lock_init(&slot->lock);
	seqcount_spinlock_init(&slot->seq, &slot->lock);
	INIT_LIST_HEAD(&slot->dirty_node);
	slot->layer = layer;
	slot->index = index;
	slot->page = BSF_NO_PAGE;
	return slot;
}

/* -EBUSY if another task was first. */
static int add_slot(struct bs_layer *layer, u32 index, enum bs_need need, gfp_t gfp)
{
	struct bs_space *space = &layer->pool->space;
	struct bs_slot *slot;
	int err = -ENOMEM;

	/* The xarray first tries flags of its own, which give a reclaimer the emergency reserve. */
	if (current->flags & PF_MEMALLOC)
		return -ENOMEM;
	if (READ_ONCE(layer->nr_slots) >= layer->pool->max_slots ||
	    !bs_pages_reserve(space, BS_SLOT_RESERVE, need))
		return -EDQUOT;
	slot = bs_slot_alloc(layer, index, gfp);
	if (slot) {
		spin_lock_irq(&slot->lock);
		xa_lock(&layer->slots);
		err = __xa_insert(&layer->slots, index, slot, gfp);
		layer->nr_slots += !err;
		xa_unlock(&layer->slots);
		/* If nothing comes of it, the next commit frees it. */
		if (!err)
			bs_slot_dirty(slot);
		spin_unlock_irq(&slot->lock);
		if (!err)
			return 0;
		kmem_cache_free(slot_stock.cache, slot);
	}
	bs_pages_unreserve(space, BS_SLOT_RESERVE, false);
	return err;
}

struct bs_slot *bs_slot_get(struct bs_layer *layer, u32 index, enum bs_need need, gfp_t gfp)
{
	struct bs_slot *slot;
	int err;

	do {
		slot = xa_load(&layer->slots, index);
		if (likely(slot))
			return slot;
		err = add_slot(layer, index, need, gfp);
	} while (!err || err == -EBUSY);
	return ERR_PTR(err);
}

void bs_slot_dirty(struct bs_slot *slot)
{
	struct bs_layer *layer = slot->layer;
	struct bs_pool *pool = layer->pool;

	lockdep_assert_held(&slot->lock);
	if (slot->staged == BS_SLOT_DIRTY)
		return;
	WRITE_ONCE(slot->staged, BS_SLOT_DIRTY);
	spin_lock(&pool->dirty_lock);
	list_add_tail(&slot->dirty_node, &layer->dirty_slots);
	if (list_empty(&layer->dirty_node)) {
		list_add_tail(&layer->dirty_node, &pool->dirty_layers);
		bs_journal_commit_later(&pool->journal);
	}
	spin_unlock(&pool->dirty_lock);
}

struct bs_chunk *bs_chunk_add(struct bs_slot *slot, u32 index, gfp_t gfp)
{
	struct bs_chunk *chunk;

	if (!slot->chunks) {
		struct bs_chunk **chunks;

		chunks = kcalloc(slot->layer->pool->dev.sb.slot_chunks, sizeof(*chunks), gfp);
		if (!chunks)
			return NULL;
		/* A lookup that races with this follows the pointer before it retries. */
		smp_store_release(&slot->chunks, chunks);
	}
	chunk = bs_stock_zalloc(&chunk_stock, gfp);
	if (chunk) {
		chunk->page = BSF_NO_PAGE;
		WRITE_ONCE(slot->chunks[index], chunk);
	}
	return chunk;
}

static int need_chunk(struct bs_slot *slot, u32 index, enum bs_need need, gfp_t gfp)
{
	struct bs_space *space = &slot->layer->pool->space;
	struct bs_chunk *chunk;
	bool spare;

	if (slot->chunks && slot->chunks[index])
		return 0;
	spare = bs_spare_page_reserve(space);
	if (!spare && !bs_pages_reserve(space, 1, need))
		return -EDQUOT;
	chunk = bs_chunk_add(slot, index, gfp);
	if (!chunk) {
		bs_pages_unreserve(space, 1, spare);
		return -ENOMEM;
	}
	chunk->spare = spare;
	bs_slot_dirty(slot);
	return 0;
}

/* The bits of @count states from @index on, as far as they lie in its word. */
static u64 word_mask(u32 index, u32 count)
{
	return (count < 32 ? BIT_ULL(count * 2) - 1 : ~0ULL) << (index % 32 * 2);
}

static void set_in_word(u64 *word, u32 index, u32 count, enum bsf_state state)
{
	u64 mask = word_mask(index, count);

	WRITE_ONCE(*word, (*word & ~mask) | (state * BSF_STATE_LOW_BITS & mask));
}

static void set_blocks(struct bs_slot *slot, u32 at, u32 count, enum bsf_state state)
{
	for (u32 end = at + count; at < end; at = round_down(at, 32) + 32) {
		struct bs_chunk *chunk = slot->chunks[at / BSF_CHUNK_BLOCKS];

		set_in_word(&chunk->map.state[at % BSF_CHUNK_BLOCKS / 32], at, end - at, state);
		chunk->dirty = true;
	}
}

static void set_cluster(struct bs_slot *slot, u32 entry, enum bsf_state state)
{
	set_in_word(&slot->map.state[entry / 32], entry, 1, state);
}

static void change_begin(struct bs_slot *slot)
{
	write_seqcount_begin(&slot->seq);
	bs_slot_dirty(slot);
}

int bs_slot_expand(struct bs_slot *slot, u32 entry, enum bs_need need, gfp_t gfp)
{
	u32 blocks = slot->layer->pool->dev.cluster_blocks, first = entry * blocks;
	enum bsf_state state = bsf_state_get(slot->map.state, entry);

	if (state == BSF_PARTIAL)
		return 0;
	for (u32 i = first / BSF_CHUNK_BLOCKS; i <= (first + blocks - 1) / BSF_CHUNK_BLOCKS; i++) {
		int err = need_chunk(slot, i, need, gfp);

		if (err)
			return err;
	}
	change_begin(slot);
	set_blocks(slot, first, blocks, state);
	set_cluster(slot, entry, BSF_PARTIAL);
	write_seqcount_end(&slot->seq);
	return 0;
}

void bs_slot_collapse(struct bs_slot *slot, u32 entry)
{
	u32 blocks = slot->layer->pool->dev.cluster_blocks, at = entry * blocks, end = at + blocks;
	enum bsf_state all = BSF_PARTIAL, state;

	if (bsf_state_get(slot->map.state, entry) != BSF_PARTIAL)
		return;
	do {
		at += bs_chunk_run(slot->chunks[at / BSF_CHUNK_BLOCKS], at, end - at, &state);
		if ((all != BSF_PARTIAL && state != all) || (at < end && at % BSF_CHUNK_BLOCKS))
			return;
		all = state;
	} while (at < end);
	if (bs_slot_is_claimed(slot, end - blocks, blocks))
		return;
	change_begin(slot);
	set_cluster(slot, entry, all);
	write_seqcount_end(&slot->seq);
}

/* Among blocks of one cluster. */
static u32 count_written(const struct bs_slot *slot, u32 entry, u32 at, u32 count)
{
	enum bsf_state state = bsf_state_get(slot->map.state, entry);
	u32 written = 0;

	if (state != BSF_PARTIAL)
		return state == BSF_WRITTEN ? count : 0;
	for (u32 end = at + count; at < end; at = round_down(at, 32) + 32) {
		const u64 *words = slot->chunks[at / BSF_CHUNK_BLOCKS]->map.state;

		written += hweight64(words[at % BSF_CHUNK_BLOCKS / 32] & BSF_STATE_LOW_BITS &
				     word_mask(at, end - at));
	}
	return written;
}

static u32 cluster_written(const struct bs_slot *slot, u32 entry)
{
	u32 blocks = slot->layer->pool->dev.cluster_blocks;

	return count_written(slot, entry, entry * blocks, blocks);
}

void bs_slot_count(struct bs_slot *slot, int sign)
{
	struct bs_layer *layer = slot->layer;
	s64 blocks = 0;

	for (u32 entry = 0; entry < BSF_SLOT_CLUSTERS; entry++) {
		u32 written = slot->map.cluster[entry] ? cluster_written(slot, entry) : 0;

		__assign_bit(entry, slot->holding, written);
		blocks += written;
	}
	atomic64_add(sign * slot->nr_clusters, &layer->owned);
	atomic64_add(sign * (int)bitmap_weight(slot->holding, BSF_SLOT_CLUSTERS), &layer->holding);
	atomic64_add(sign * blocks, &layer->written);
}

static void count_change(struct bs_slot *slot, u32 entry, int blocks)
{
	bool holding = blocks > 0 || cluster_written(slot, entry);

	atomic64_add(blocks, &slot->layer->written);
	if (holding != test_bit(entry, slot->holding)) {
		__change_bit(entry, slot->holding);
		atomic64_add(holding ? 1 : -1, &slot->layer->holding);
	}
}

void bs_slot_mark(struct bs_slot *slot, u32 entry, u32 first, u32 count, enum bsf_state state)
{
	enum bsf_state now = bsf_state_get(slot->map.state, entry);
	bool whole = count == slot->layer->pool->dev.cluster_blocks;
	int gained;

	if (now == state || WARN_ON_ONCE(!whole && now != BSF_PARTIAL))
		return;
	gained = (state == BSF_WRITTEN ? count : 0) - count_written(slot, entry, first, count);
	if (state == BSF_ZERO)
		WRITE_ONCE(slot->zeroed, BS_SLOT_DIRTY);
	change_begin(slot);
	if (whole)
		set_cluster(slot, entry, state);
	else
		set_blocks(slot, first, count, state);
	write_seqcount_end(&slot->seq);
	if (gained)
		count_change(slot, entry, gained);
}

void bs_slot_assign(struct bs_slot *slot, u32 entry, u32 cluster)
{
	if (!slot->map.cluster[entry]) {
		slot->nr_clusters++;
		atomic64_inc(&slot->layer->owned);
	}
	change_begin(slot);
	WRITE_ONCE(slot->map.cluster[entry], cluster);
	write_seqcount_end(&slot->seq);
	__set_bit(entry, slot->fresh);
}

bool bs_slot_provide(struct bs_slot *slot, u32 entry)
{
	struct bs_layer *layer = slot->layer;
	u32 previous = entry ? slot->map.cluster[entry - 1] : READ_ONCE(layer->last_cluster);
	u32 cluster = bs_cluster_alloc(&slot->layer->pool->space, previous);

	if (!cluster)
		return false;
	if (entry == BSF_SLOT_CLUSTERS - 1)
		WRITE_ONCE(layer->last_cluster, cluster);
	bs_slot_assign(slot, entry, cluster);
	return true;
}

u32 bs_slot_withdraw(struct bs_slot *slot, u32 entry)
{
	u32 cluster = slot->map.cluster[entry];

	if (!cluster)
		return 0;
	change_begin(slot);
	WRITE_ONCE(slot->map.cluster[entry], 0);
	write_seqcount_end(&slot->seq);
	__clear_bit(entry, slot->fresh);
	slot->nr_clusters--;
	atomic64_dec(&slot->layer->owned);
	return cluster;
}

void bs_slot_forget(struct bs_slot *slot, u32 entry, bool free)
{
	struct bs_pool *pool = slot->layer->pool;
	u32 cluster;

	lockdep_assert_held(&pool->journal.commit_lock);
	if (!READ_ONCE(slot->map.cluster[entry]) &&
	    bsf_state_get(slot->map.state, entry) == BSF_INHERIT)
		return;
	spin_lock_irq(&slot->lock);
	bs_slot_mark(slot, entry, entry * pool->dev.cluster_blocks, pool->dev.cluster_blocks,
		     BSF_INHERIT);
	cluster = bs_slot_withdraw(slot, entry);
	spin_unlock_irq(&slot->lock);
	if (cluster && free)
		bs_cluster_free(&pool->space, cluster);
}

bool bs_slot_is_claimed(const struct bs_slot *slot, u32 first, u32 count)
{
	const struct bs_claim *claim;

	lockdep_assert_held(&slot->lock);
	hlist_for_each_entry(claim, &slot->claims, node)
		if (claim->first < first + count && first < claim->first + claim->count)
			return true;
	return false;
}

static void chunk_free_rcu(struct rcu_head *rcu)
{
	kmem_cache_free(chunk_stock.cache, container_of(rcu, struct bs_chunk, rcu));
}

void bs_chunk_free(struct bs_chunk *chunk)
{
	call_rcu(&chunk->rcu, chunk_free_rcu);
}

static void slot_free_rcu(struct rcu_head *rcu)
{
	struct bs_slot *slot = container_of(rcu, struct bs_slot, rcu);

	kfree(slot->chunks);
	kmem_cache_free(slot_stock.cache, slot);
}

void bs_slot_free(struct bs_slot *slot)
{
	struct bs_device *dev = &slot->layer->pool->dev;

	for (u32 i = 0; slot->chunks && i < dev->sb.slot_chunks; i++)
		if (slot->chunks[i])
			bs_chunk_free(slot->chunks[i]);
	bs_slot_take_retired(slot, NULL);
	call_rcu(&slot->rcu, slot_free_rcu);
}

void bs_layer_drop_slots(struct bs_layer *layer)
{
	struct bs_pool *pool = layer->pool;
	struct bs_slot *slot;
	unsigned long index;

	spin_lock_irq(&pool->dirty_lock);
	list_del_init(&layer->dirty_node);
	INIT_LIST_HEAD(&layer->dirty_slots);
	spin_unlock_irq(&pool->dirty_lock);
	xa_for_each(&layer->slots, index, slot) {
		if (slot->page == BSF_NO_PAGE && slot->staged == BS_SLOT_DIRTY)
			bs_pages_unreserve(&pool->space, BS_SLOT_RESERVE, false);
		bs_slot_free(slot);
		cond_resched();
	}
	xa_destroy(&layer->slots);
	layer->nr_slots = 0;
	atomic64_set(&layer->owned, 0);
	atomic64_set(&layer->holding, 0);
	atomic64_set(&layer->written, 0);
}
