// SPDX-License-Identifier: GPL-2.0
/* Finding where a block's data is, without a lock. */
#include "backing/backing.h"
#include "map/map.h"

/* A walk past this many layers costs more than asking a view. */
#define DEEP	6

static __always_inline void peek_slot(struct bs_pool *pool, struct bs_slot *slot, u32 entry,
				      u32 max, struct bs_run *run)
{
	u32 at = entry * pool->dev.cluster_blocks + run->offset;
	struct bs_chunk **chunks, *chunk;

	run->cluster = READ_ONCE(slot->map.cluster[entry]);
	run->state = bsf_state_get(slot->map.state, entry);
	run->durable = READ_ONCE(slot->staged) <= READ_ONCE(pool->journal.durable);
	run->count = max;
	if (run->state != BSF_PARTIAL)
		return;
	/* Either is NULL only in a race, and then the caller retries. */
	chunks = READ_ONCE(slot->chunks);
	chunk = chunks ? READ_ONCE(chunks[at / BSF_CHUNK_BLOCKS]) : NULL;
	if (chunk)
		run->count = bs_chunk_run(chunk, at, max, &run->state);
}

/* As xa_load(), for a caller that is under RCU already. */
static __always_inline struct bs_slot *find_slot(struct bs_layer *layer, u32 index)
{
	XA_STATE(xas, &layer->slots, index);
	void *entry;

	do {
		entry = xas_load(&xas);
	} while (xas_retry(&xas, entry));
	return entry;
}

static __always_inline u64 peek(struct bs_layer *layer, u64 block, u64 max, struct bs_run *run)
{
	struct bs_pool *pool = layer->pool;
	u64 index = bs_cluster_of(&pool->dev, block, &run->offset);
	struct bs_slot *slot = find_slot(layer, index / BSF_SLOT_CLUSTERS);
	u32 entry = index % BSF_SLOT_CLUSTERS;
	unsigned int seq;

	if (!slot) {
		run->state = BSF_INHERIT;
		run->cluster = 0;
		run->durable = false;
		run->count = min(max, bs_clusters_length(&pool->dev, BSF_SLOT_CLUSTERS - entry) -
				 run->offset);
		return index;
	}
	max = min_t(u64, max, pool->dev.cluster_blocks - run->offset);
	do {
		seq = read_seqcount_begin(&slot->seq);
		peek_slot(pool, slot, entry, max, run);
	} while (read_seqcount_retry(&slot->seq, seq));
	return index;
}

void bs_layer_peek(struct bs_layer *layer, u64 block, u64 max, struct bs_run *run)
{
	peek(layer, block, max, run);
}

void bs_layer_lookup(struct bs_layer *layer, u64 block, u64 max, struct bs_run *run)
{
	rcu_read_lock();
	peek(layer, block, max, run);
	rcu_read_unlock();
}

static void reach_external(struct bs_external *external, u64 block, struct bs_extent *extent)
{
	struct bs_source *source = external ? rcu_dereference(external->readable) : NULL;
	u64 end;

	extent->external = external;
	extent->source = external ? BS_SOURCE_EXTERNAL : BS_SOURCE_NONE;
	/* A read of a missing one must fail. */
	if (!source)
		return;
	if (source->archive) {
		u64 length;

		if (!bs_archive_map(source->archive, block << BSF_UNIT_SHIFT, &length))
			extent->source = BS_SOURCE_NONE;
		extent->count = min(extent->count, length >> BSF_UNIT_SHIFT);
		return;
	}
	end = (source->size + BSF_UNIT - 1) >> BSF_UNIT_SHIFT;
	if (block < end)
		extent->count = min(extent->count, end - block);
	else
		extent->source = BS_SOURCE_NONE;
}

/* Fills in the extent and returns NULL, or else shortens it and returns the layer to ask next. */
static __always_inline struct bs_layer *descend(struct bs_layer *layer, struct bs_layer *stop,
						u64 block, struct bs_extent *extent)
{
	struct bs_device *dev = &layer->pool->dev;
	struct bs_layer *parent;
	struct bs_run run;
	u64 index = peek(layer, block, extent->count, &run), end;

	extent->count = run.count;
	if (run.state != BSF_INHERIT) {
		extent->source = run.state == BSF_WRITTEN ? BS_SOURCE_STORE : BS_SOURCE_ZEROED;
		extent->unit = bs_block_unit(dev, run.cluster, run.offset);
		return NULL;
	}

	parent = READ_ONCE(layer->parent);
	end = READ_ONCE(layer->limit);
	if (parent)
		end = min(end, READ_ONCE(parent->clusters));
	if (index >= end) {
		extent->source = BS_SOURCE_CUT;
		return NULL;
	}
	if (end != BSF_NO_LIMIT)
		extent->count = min(run.count, end * dev->cluster_blocks - block);
	if (parent && parent != stop)
		return parent;
	reach_external(parent ? NULL : READ_ONCE(layer->external), block, extent);
	return NULL;
}

void bs_resolve(struct bs_layer *top, struct bs_layer *stop, u64 block, u64 max,
		struct bs_extent *extent)
{
	struct bs_pool *pool = top->pool;
	unsigned int generation;

	rcu_read_lock();
	do {
		generation = read_seqcount_begin(&pool->generation);
		extent->count = max;
		for (struct bs_layer *layer = top; layer;)
			layer = descend(layer, stop, block, extent);
	} while (read_seqcount_retry(&pool->generation, generation));
	rcu_read_unlock();
}

void bs_resolve_read(struct bs_blob *blob, u64 block, u32 max, struct bs_extent *extent)
{
	struct bs_pool *pool = blob->pool;
	unsigned int generation;
	struct bs_layer *layer;

	rcu_read_lock();
	do {
		generation = read_seqcount_begin(&pool->generation);
		extent->count = max;
		layer = descend(READ_ONCE(blob->layer), NULL, block, extent);
		if (layer && READ_ONCE(layer->depth) >= DEEP &&
		    bs_view_lookup(layer, generation, block, extent->count, extent))
			continue;
		while (layer)
			layer = descend(layer, NULL, block, extent);
	} while (read_seqcount_retry(&pool->generation, generation));
	rcu_read_unlock();
}

bool bs_layer_inherits(struct bs_layer *layer, u64 block)
{
	struct bs_pool *pool = layer->pool;
	unsigned int generation;
	struct bs_layer *parent;
	bool inherits;
	u32 offset;
	u64 index = bs_cluster_of(&pool->dev, block, &offset);

	rcu_read_lock();
	do {
		generation = read_seqcount_begin(&pool->generation);
		parent = READ_ONCE(layer->parent);
		inherits = index < READ_ONCE(layer->limit) &&
			   (parent ? index < READ_ONCE(parent->clusters) :
				     !!READ_ONCE(layer->external));
	} while (read_seqcount_retry(&pool->generation, generation));
	rcu_read_unlock();
	return inherits;
}

int bs_extent_read(struct bs_pool *pool, const struct bs_extent *extent, u64 block, void *buf)
{
	struct kvec vec = { buf, extent->count << BSF_UNIT_SHIFT };
	struct iov_iter iter;

	switch (extent->source) {
	case BS_SOURCE_STORE:
		return bs_device_io(&pool->dev, REQ_OP_READ, extent->unit, extent->count, buf);
	case BS_SOURCE_EXTERNAL:
		iov_iter_kvec(&iter, ITER_DEST, &vec, 1, vec.iov_len);
		return bs_external_read(extent->external, block << BSF_UNIT_SHIFT, &iter);
	default:
		memset(buf, 0, vec.iov_len);
		return 0;
	}
}
