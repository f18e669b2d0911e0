// SPDX-License-Identifier: GPL-2.0
/*
 * Staging maps and roots into the running transaction. A slot goes in whole,
 * with its chunks, its bits of the masks and the root that lists it. Between
 * slots a transaction may end, since each stands for writes that nobody has
 * been promised yet.
 */
#include "backing/backing.h"
#include "map/map.h"
#include "volume/internal.h"

struct chunk_copy {
	struct bs_chunk *chunk;
	u32 index;
	bool needed;
	bool changed;
	struct bsf_chunk map;	/* only if changed */
};

/* A slot as it was at one instant. */
struct bs_capture {
	struct bsf_slot map;
	DECLARE_BITMAP(fresh, BSF_SLOT_CLUSTERS);
	u32 dropped[BS_STEP_CLUSTERS];	/* retired or emptied */
	u32 nr_dropped;
	u32 nr_chunks;
	struct chunk_copy chunks[];
};

int bs_capture_init(struct bs_pool *pool)
{
	struct bs_device *dev = &pool->dev;

	bs_pool_set_limits(pool);
	pool->capture = kvmalloc(struct_size(pool->capture, chunks, dev->sb.slot_chunks),
				 GFP_KERNEL);
	return pool->capture ? 0 : -ENOMEM;
}

void bs_capture_destroy(struct bs_pool *pool)
{
	kvfree(pool->capture);
}

static bool may_drop(struct bs_slot *slot, u32 entry)
{
	struct bs_layer *layer = slot->layer;
	struct bs_device *dev = &layer->pool->dev;
	u64 index = (u64)slot->index * BSF_SLOT_CLUSTERS + entry;

	if (!layer->thin || layer->owner->root.job == BLOBSTORE_JOB_INFLATE ||
	    test_bit(entry, slot->holding))
		return false;
	/* Some layouts can hide a parent's data only behind a cluster. */
	return !bs_layout(dev)->zeros_need_cluster ||
	       bsf_state_get(slot->map.state, entry) == BSF_INHERIT ||
	       !bs_layer_inherits(layer, index * dev->cluster_blocks);
}

static void drop_emptied(struct bs_capture *capture, struct bs_slot *slot, u32 blocks)
{
	unsigned long entry;

	capture->nr_dropped = bs_slot_take_retired(slot, capture->dropped);
	for_each_set_bit(entry, slot->emptied, BSF_SLOT_CLUSTERS) {
		if (bs_slot_is_claimed(slot, entry * blocks, blocks))
			continue;
		__clear_bit(entry, slot->emptied);
		if (slot->map.cluster[entry] && may_drop(slot, entry))
			capture->dropped[capture->nr_dropped++] = bs_slot_withdraw(slot, entry);
	}
}

static bool chunk_is_needed(const struct bs_slot *slot, u32 index, u32 blocks)
{
	u32 last = min(((index + 1) * BSF_CHUNK_BLOCKS - 1) / blocks, BSF_SLOT_CLUSTERS - 1);

	for (u32 entry = index * BSF_CHUNK_BLOCKS / blocks; entry <= last; entry++)
		if (bsf_state_get(slot->map.state, entry) == BSF_PARTIAL)
			return true;
	return false;
}

/* From the last to the first, since each names the page of the next. */
static void copy_chunks(struct bs_capture *capture, struct bs_slot *slot, struct bs_device *dev)
{
	struct bs_chunk *next = NULL;

	capture->nr_chunks = 0;
	for (u32 index = dev->sb.slot_chunks; slot->chunks && index--;) {
		struct chunk_copy *copy = &capture->chunks[capture->nr_chunks];
		struct bs_chunk *chunk = slot->chunks[index];

		if (!chunk)
			continue;
		capture->nr_chunks++;
		copy->chunk = chunk;
		copy->index = index;
		copy->needed = chunk_is_needed(slot, index, dev->cluster_blocks);
		if (!copy->needed) {
			WRITE_ONCE(slot->chunks[index], NULL);
			continue;
		}
		copy->changed = chunk->dirty || chunk->next != (next ? next->page : BSF_NO_PAGE) ||
				(next && next->page == BSF_NO_PAGE);
		if (copy->changed)
			copy->map = chunk->map;
		chunk->dirty = false;
		next = chunk;
	}
}

static void copy_slot(struct bs_capture *capture, struct bs_layer *layer, struct bs_slot *slot)
{
	struct bs_pool *pool = layer->pool;

	spin_lock_irq(&slot->lock);
	drop_emptied(capture, slot, pool->dev.cluster_blocks);
	copy_chunks(capture, slot, &pool->dev);
	capture->map = slot->map;
	bitmap_copy(capture->fresh, slot->fresh, BSF_SLOT_CLUSTERS);
	bitmap_zero(slot->fresh, BSF_SLOT_CLUSTERS);

	spin_lock(&pool->dirty_lock);
	list_del_init(&slot->dirty_node);
	spin_unlock(&pool->dirty_lock);
	WRITE_ONCE(slot->staged, pool->journal.seq);
	if (slot->zeroed == BS_SLOT_DIRTY)
		WRITE_ONCE(slot->zeroed, slot->staged);

	slot->dead = !slot->nr_clusters && hlist_empty(&slot->claims) &&
		     !memchr_inv(slot->map.state, 0, sizeof(slot->map.state));
	if (slot->dead) {
		xa_lock(&layer->slots);
		__xa_erase(&layer->slots, slot->index);
		layer->nr_slots--;
		xa_unlock(&layer->slots);
	}
	spin_unlock_irq(&slot->lock);
}

static void stage_page(struct bs_pool *pool, u32 page, const void *unit)
{
	bs_txn_put(&pool->journal, bsf_page_unit(&pool->dev.sb, page), unit);
}

/* Leaves the first one's page in at->next. */
static void stage_chunks(struct bs_capture *capture, struct bs_pool *pool, struct bsf_place *at)
{
	at->next = BSF_NO_PAGE;
	for (u32 i = 0; i < capture->nr_chunks; i++) {
		struct chunk_copy *copy = &capture->chunks[i];
		struct bs_chunk *chunk = copy->chunk;

		if (!copy->needed) {
			if (chunk->page == BSF_NO_PAGE)
				bs_pages_unreserve(&pool->space, 1, chunk->spare);
			else
				bs_page_free(&pool->space, chunk->page);
			bs_chunk_free(chunk);
			continue;
		}
		if (chunk->page == BSF_NO_PAGE)
			chunk->page = bs_page_take(&pool->space, chunk->spare);
		if (copy->changed) {
			at->page = chunk->page;
			at->chunk = copy->index;
			chunk->next = at->next;
			bsf_chunk_encode(&pool->dev.sb, at, &copy->map, pool->journal.scratch);
			stage_page(pool, chunk->page, pool->journal.scratch);
		}
		at->next = chunk->page;
	}
}

void bs_slot_stage(struct bs_layer *layer, struct bs_slot *slot)
{
	struct bs_capture *capture = layer->pool->capture;
	struct bs_pool *pool = layer->pool;
	struct bsf_place at = { .slot = slot->index, .seq = pool->journal.seq };
	struct bs_blob *blob = layer->owner;
	unsigned long entry;

	lockdep_assert_held(&pool->journal.commit_lock);
	copy_slot(capture, layer, slot);
	for_each_set_bit(entry, capture->fresh, BSF_SLOT_CLUSTERS)
		bs_cluster_record(&pool->space, capture->map.cluster[entry]);
	for (u32 i = 0; i < capture->nr_dropped; i++)
		bs_cluster_free(&pool->space, capture->dropped[i]);
	stage_chunks(capture, pool, &at);

	if (slot->dead) {
		if (slot->page == BSF_NO_PAGE) {
			bs_pages_unreserve(&pool->space, BS_SLOT_RESERVE, false);
		} else {
			bs_page_free(&pool->space, slot->page);
			blob->root_dirty = true;
		}
		bs_slot_free(slot);
		return;
	}
	if (slot->page == BSF_NO_PAGE) {
		slot->page = bs_page_take(&pool->space, false);
		blob->page_credit++;
		blob->root_dirty = true;
	}
	at.page = slot->page;
	bsf_slot_encode(&pool->dev.sb, &at, blob->root.id, layer->clusters, &capture->map,
			pool->journal.scratch);
	stage_page(pool, slot->page, pool->journal.scratch);
}

struct root_writer {
	struct bsf_root_writer writer;
	struct bs_layer *map;
	struct bs_blob *blob;
	struct bs_slot *batch[32];	/* the next slots; a search for each would cost far more */
	unsigned int taken, count;
};

/* The encoder asks for them in order. */
static bool next_slot(struct bsf_root_writer *writer, u32 *index, u32 *page)
{
	struct root_writer *w = container_of(writer, struct root_writer, writer);

	for (;; ++*index) {
		struct bs_slot *slot;

		if (w->taken == w->count) {
			w->taken = 0;
			w->count = xa_extract(&w->map->slots, (void **)w->batch, *index, ULONG_MAX,
					      ARRAY_SIZE(w->batch), XA_PRESENT);
			if (!w->count)
				return false;
		}
		slot = w->batch[w->taken++];
		*index = slot->index;
		*page = slot->page;
		if (*page != BSF_NO_PAGE)
			return true;
	}
}

static u32 chain_page(struct bsf_root_writer *writer, u32 sequence)
{
	struct bs_blob *blob = container_of(writer, struct root_writer, writer)->blob;
	struct bs_pool *pool = blob->pool;
	u32 *chain = NULL;

	if (sequence < blob->nr_chain)
		return blob->chain[sequence];
	/* In an SPDK store a flag can lengthen a root; the last pages are kept for such. */
	if (blob->page_credit) {
		blob->page_credit--;
	} else if (!bs_pages_reserve(&pool->space, 1, BS_NEED_MERGING)) {
		bs_device_fail(&pool->dev, -ENOSPC, "extending a blob's metadata");
		return blob->chain[0];
	}
	for (unsigned int attempt = 0; !chain; attempt++)
		chain = kmalloc_array(blob->nr_chain + 1, sizeof(*chain),
				      bs_patient_gfp(attempt, true));
	memcpy(chain, blob->chain, blob->nr_chain * sizeof(*chain));
	bsf_free(blob->chain);
	blob->chain = chain;
	chain[blob->nr_chain] = bs_page_take(&pool->space, false);
	return chain[blob->nr_chain++];
}

static void emit_page(struct bsf_root_writer *writer, u32 page, const void *unit)
{
	stage_page(container_of(writer, struct root_writer, writer)->map->pool, page, unit);
}

static u32 encode_root(struct root_writer *w, const struct bsf_root *from,
		       const struct bs_layer *beneath)
{
	struct bsf_root root = *from;

	root.clusters = w->map->clusters;
	root.thin = w->map->thin;
	root.parent = beneath->parent ? beneath->parent->owner->root.id : BSF_NO_BLOB;
	root.external = beneath->external ? &beneath->external->record : NULL;
	root.limit = beneath->limit;
	if (root.flags & BSF_BLOB_DELETED)
		root.xattrs = NULL;
	w->writer.next_slot = next_slot;
	return bsf_root_encode(&w->map->pool->dev.sb, &root, &w->writer);
}

u32 bs_root_pages(const struct bsf_root *root, struct bs_layer *map, const struct bs_layer *beneath)
{
	struct root_writer w = { .map = map };

	return encode_root(&w, root, beneath);
}

u32 bs_root_stage(struct bs_blob *blob)
{
	struct bs_pool *pool = blob->pool;
	struct root_writer w = {
		.writer = { .chain_page = chain_page, .emit = emit_page,
			  .unit = pool->journal.scratch },
		.map = blob->layer,
		.blob = blob,
	};
	u32 pages, credit;

	lockdep_assert_held(&pool->journal.commit_lock);
	pages = encode_root(&w, &blob->root, blob->layer);
	while (blob->nr_chain > pages)
		bs_page_free(&pool->space, blob->chain[--blob->nr_chain]);
	credit = blob->page_credit;
	blob->page_credit = 0;
	blob->root_dirty = false;
	blob->run_list = false;
	return credit;
}

void bs_root_refresh(struct bs_blob *blob)
{
	if (blob->root_dirty)
		bs_pages_unreserve(&blob->pool->space, bs_root_stage(blob), false);
}

void bs_layer_make_room(struct bs_layer *layer)
{
	struct bs_pool *pool = layer->pool;
	struct bs_blob *blob = layer->owner;
	u32 pages = blob->nr_chain + blob->page_credit / BS_PAGE_SLOTS + 2;
	struct bs_reservation room = bs_reservation(&pool->journal);
	int err;

	bs_reservation_add(&room, BS_ITEM_MAP_PAGE, 1);
	bs_reservation_add(&room, BS_ITEM_ROOT_PAGE, pages);
	if (bs_reservation_fits(&room))
		return;
	/* A run list holds the whole map, and must stay until every slot has its page. */
	if (!blob->run_list)
		bs_root_refresh(blob);
	err = bs_reservation_take(&room);
	if (err)
		bs_device_fail(&pool->dev, err, "making room in the journal");
}

static void stage_layer(struct bs_layer *layer)
{
	struct bs_pool *pool = layer->pool;
	struct bs_slot *slot;
	LIST_HEAD(slots);

	spin_lock_irq(&pool->dirty_lock);
	list_del_init(&layer->dirty_node);
	list_splice_init(&layer->dirty_slots, &slots);
	spin_unlock_irq(&pool->dirty_lock);

	/* These are dirty already, so nobody else touches the list. */
	while ((slot = list_first_entry_or_null(&slots, struct bs_slot, dirty_node))) {
		bs_layer_make_room(layer);
		bs_slot_stage(layer, slot);
		cond_resched();
	}
	bs_root_refresh(layer->owner);
}

void bs_pool_capture(struct bs_pool *pool)
{
	struct bs_layer *layer;
	LIST_HEAD(layers);

	if (!bs_device_is_writable(&pool->dev))
		return;
	spin_lock_irq(&pool->dirty_lock);
	list_splice_init(&pool->dirty_layers, &layers);
	spin_unlock_irq(&pool->dirty_lock);
	while ((layer = list_first_entry_or_null(&layers, struct bs_layer, dirty_node)))
		stage_layer(layer);
}
