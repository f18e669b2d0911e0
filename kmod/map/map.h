/* SPDX-License-Identifier: GPL-2.0 */
/* Maps in memory, as I/O sees them. Nothing here needs the pool's lock. */
#ifndef BS_MAP_H
#define BS_MAP_H

#include "volume/volume.h"

#define BS_SLOT_DIRTY	ULONG_MAX
/* A slot that has no page yet holds one for itself, and one for the root that will list it. */
#define BS_SLOT_RESERVE	2

/* Under its slot's lock, apart from the two page numbers, which are under the commit lock. */
struct bs_chunk {
	struct bsf_chunk map;
	u32 page;	/* BSF_NO_PAGE until it is staged */
	u32 next;	/* as last staged */
	bool spare;	/* what kind of page it has reserved */
	bool dirty;
	struct rcu_head rcu;
};

/* A fresh cluster that is to replace another, and afterwards the one that it replaced. */
struct bs_spare {
	struct bs_spare *next;
	u32 cluster;
};

/*
 * 512 clusters of a layer. It is read under RCU and the sequence count. Only the
 * holder of the commit lock takes a cluster or a chunk from it, or frees it.
 */
struct bs_slot {
	seqcount_spinlock_t seq;
	spinlock_t lock;	/* irq-safe; covers all but the page */
	unsigned long staged;	/* the transaction that has it as it is, or BS_SLOT_DIRTY */
	struct bs_chunk **chunks;	/* sb.slot_chunks of them, or NULL */
	struct hlist_head claims;
	struct bs_layer *layer;
	u32 index;
	u32 page;		/* under the commit lock; BSF_NO_PAGE until it is staged */
	u16 nr_clusters;
	bool dead;		/* no longer in its layer */
	struct list_head dirty_node;	/* under the pool's dirty_lock too */
	DECLARE_BITMAP(fresh, BSF_SLOT_CLUSTERS);	/* clusters that the mask may lack */
	DECLARE_BITMAP(emptied, BSF_SLOT_CLUSTERS);	/* those that may hold nothing */
	DECLARE_BITMAP(holding, BSF_SLOT_CLUSTERS);	/* those with a written block */
	unsigned long zeroed;	/* as @staged, for the last blocks that were marked zero */
	struct bs_spare *retired;	/* freed when it is next staged */
	u32 nr_spares;		/* those, and the ones that are being written */
	struct rcu_head rcu;
	struct bsf_slot map;
};

/* slot.c. What allocates does not sleep. Where a slot is passed, its lock is held. */

struct bs_slot *bs_slot_alloc(struct bs_layer *layer, u32 index, gfp_t gfp);
/* Under RCU. Finds or adds one, which may be dead once it is locked; or -ENOMEM or -EDQUOT. */
struct bs_slot *bs_slot_get(struct bs_layer *layer, u32 index, enum bs_need need, gfp_t gfp);
void bs_slot_dirty(struct bs_slot *slot);
/* With no page and no reservation; NULL without memory. */
struct bs_chunk *bs_chunk_add(struct bs_slot *slot, u32 index, gfp_t gfp);
/* Makes a cluster PARTIAL, with every block as it was. */
int bs_slot_expand(struct bs_slot *slot, u32 entry, enum bs_need need, gfp_t gfp);
/* Undoes that if the blocks are all alike. */
void bs_slot_collapse(struct bs_slot *slot, u32 entry);
/* Blocks count from the slot's start. They make up a cluster, or lie in a PARTIAL one. */
void bs_slot_mark(struct bs_slot *slot, u32 entry, u32 first, u32 count, enum bsf_state state);
void bs_slot_assign(struct bs_slot *slot, u32 entry, u32 cluster);
/* Allocates the entry's cluster; false if the store is full. */
bool bs_slot_provide(struct bs_slot *slot, u32 entry);
/* Takes the entry's cluster away, and returns it. */
u32 bs_slot_withdraw(struct bs_slot *slot, u32 entry);
bool bs_slot_is_claimed(const struct bs_slot *slot, u32 first, u32 count);
/* Adds a slot that no I/O can reach to its layer's counts, or with a @sign of -1 takes it off. */
void bs_slot_count(struct bs_slot *slot, int sign);
/* These are called without the lock. The first makes an entry a hole, under the commit lock. */
void bs_slot_forget(struct bs_slot *slot, u32 entry, bool free);
void bs_chunk_free(struct bs_chunk *chunk);
void bs_slot_free(struct bs_slot *slot);
/* In memory alone. */
void bs_layer_drop_slots(struct bs_layer *layer);

/* How many blocks from @first on, up to @max and the chunk's end, are in the first one's state. */
static inline u32 bs_chunk_run(const struct bs_chunk *chunk, u32 first, u32 max,
			       enum bsf_state *state)
{
	u32 at = first % BSF_CHUNK_BLOCKS, end = min(at + max, BSF_CHUNK_BLOCKS);
	u64 word = READ_ONCE(chunk->map.state[at / 32]) >> (at % 32 * 2);
	u32 start = at;
	u64 pattern;

	*state = word & 3;
	if (max == 1)
		return 1;
	pattern = *state * BSF_STATE_LOW_BITS;
	for (; at < end; at = round_down(at, 32) + 32) {
		word = (READ_ONCE(chunk->map.state[at / 32]) ^ pattern) >> (at % 32 * 2);
		if (word) {
			at += __ffs64(word) / 2;
			break;
		}
	}
	return min(at, end) - start;
}

/* claim.c */

enum bs_claim_flags {
	BS_CLAIM_CLUSTER = 1,	/* allocate the cluster if there is none */
	BS_CLAIM_KEEP = 2,	/* do not free it for being empty */
	BS_CLAIM_FREEING = 4,	/* as enum bs_need */
	BS_CLAIM_MERGING = 8,
};

/*
 * The sole right to change the states of some blocks in one cluster. All that
 * can fail happens when it is taken, so marking is safe from an interrupt.
 */
struct bs_claim {
	struct hlist_node node;
	struct bs_slot *slot;	/* NULL unless it is held */
	u32 first, count;	/* blocks, from the slot's start */
	u32 cluster;		/* or 0 */
	u16 entry;
	u8 flags;
	bool wrote;
};

/*
 * @intent is the state that all the blocks will get, or BSF_PARTIAL if they will
 * differ. Fails with -EBUSY if another claim overlaps, -ENOSPC without a free
 * cluster, -EDQUOT without metadata pages, or -ENOMEM. Does not sleep.
 */
int bs_claim_try(struct bs_claim *claim, struct bs_layer *layer, u64 block, u32 count,
		 enum bsf_state intent, unsigned int flags, gfp_t gfp);
/* Waits for other claims and for memory. */
int bs_claim_take(struct bs_claim *claim, struct bs_layer *layer, u64 block, u32 count,
		  enum bsf_state intent, unsigned int flags);
/* @offset counts blocks from the claim's start. Mark WRITTEN only once the write has completed. */
void bs_claim_mark(struct bs_claim *claim, u32 offset, u32 count, enum bsf_state state);
void bs_claim_adopt(struct bs_claim *claim, u32 cluster);
void bs_claim_release(struct bs_claim *claim);
/* Marks all of it, and releases it. */
void bs_claim_finish(struct bs_claim *claim, enum bsf_state state);

/* Where a claim's first block lies on the device. */
static inline u64 bs_claim_unit(const struct bs_device *dev, const struct bs_claim *claim)
{
	return bs_block_unit(dev, claim->cluster,
			     claim->first - claim->entry * dev->cluster_blocks);
}

/* spare.c. The claim covers a whole cluster. */

/* NULL if there is no cluster to spare. */
struct bs_spare *bs_spare_take(struct bs_claim *claim);
void bs_spare_return(struct bs_claim *claim, struct bs_spare *spare);
/* Call once the spare is written. */
void bs_claim_replace(struct bs_claim *claim, struct bs_spare *spare);
/* Under the slot's lock. Lists the retired clusters, unless @clusters is NULL, and counts them. */
u32 bs_slot_take_retired(struct bs_slot *slot, u32 *clusters);

/* resolve.c */

/* A run of blocks in one layer. Only an INHERIT run goes on past a cluster's end. */
struct bs_run {
	enum bsf_state state;	/* never PARTIAL */
	u32 cluster;		/* or 0 */
	u32 offset;		/* of the first block, in the cluster */
	bool durable;		/* the state has been committed */
	u64 count;
};

enum bs_extent_source {
	BS_SOURCE_STORE,
	BS_SOURCE_EXTERNAL,
	BS_SOURCE_ZEROED,	/* by a discard or the like */
	BS_SOURCE_CUT,		/* zeros, since a layer ends or hides what lies beneath */
	BS_SOURCE_NONE,		/* the chain ends here, or has reached the stop */
};

/* Where a run of blocks reads from. Its holder needs a pass of the store, or the pool's lock. */
struct bs_extent {
	enum bs_extent_source source;
	u64 count;
	union {
		u64 unit;
		struct bs_external *external;
	};
};

/* Under RCU. */
void bs_layer_peek(struct bs_layer *layer, u64 block, u64 max, struct bs_run *run);
void bs_layer_lookup(struct bs_layer *layer, u64 block, u64 max, struct bs_run *run);
/* Goes down the chain as far as @stop, which it does not enter and which may be NULL. */
void bs_resolve(struct bs_layer *layer, struct bs_layer *stop, u64 block, u64 max,
		struct bs_extent *extent);
/* For a guest's read. A deep chain answers from its view, which tells no zeros apart. */
void bs_resolve_read(struct bs_blob *blob, u64 block, u32 max, struct bs_extent *extent);
/* True if a hole at this block could read as anything but zeros. */
bool bs_layer_inherits(struct bs_layer *layer, u64 block);
/* Sleeps. */
int bs_extent_read(struct bs_pool *pool, const struct bs_extent *extent, u64 block, void *buf);

/* view.c */

int bs_view_cache_init(void);
void bs_view_cache_exit(void);
int bs_views_init(struct bs_pool *pool);
void bs_views_destroy(struct bs_pool *pool);
/* Under RCU. What a block of the read-only @layer resolves to; false if that is not known. */
bool bs_view_lookup(struct bs_layer *layer, unsigned int generation, u64 block, u64 max,
		    struct bs_extent *extent);

#endif
