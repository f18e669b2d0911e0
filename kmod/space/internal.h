/* SPDX-License-Identifier: GPL-2.0 */
#ifndef BS_SPACE_INTERNAL_H
#define BS_SPACE_INTERNAL_H

#include "space/space.h"

extern const struct bs_journal_ops bs_space_journal_ops;

void bs_release_work(struct work_struct *work);

/* space.c. All but the last are for the holder of the allocator's lock. */

void bs_check_low_marks(struct bs_space *space);
/* A free cluster, of which there is one; next to @previous if it can be. */
u32 bs_choose_cluster(struct bs_space *space, u32 previous);
void bs_put_cluster_back(struct bs_space *space, u32 cluster);
/* Blocks that are free, or on their way there. */
u64 bs_free_blocks(const struct bs_space *space);

/* Those that can be allocated now. */
static inline u64 bs_ready_blocks(const struct bs_space *space)
{
	return bs_clusters_length(space->dev, space->free_clusters) + space->blocks.gaps;
}

/* Those of them that are promised to nobody. */
u64 bs_spare_blocks(const struct bs_space *space);
/* What a reservation of pages must leave. @account may be NULL. */
u64 bs_pages_to_leave(const struct bs_space *space, const struct bs_account *account,
		      enum bs_need need);
u32 bs_pages_held_back(const struct bs_space *space, enum bs_need need);

/* share.c, under the allocator's lock. The last three take NULL for an account. */

void bs_account_add(struct bs_space *space, struct bs_account *account, s64 blocks);
u64 bs_account_promised(const struct bs_account *account);

static inline u64 bs_quota_room(const struct bs_account *account)
{
	const struct bs_share *share = account ? account->share : NULL;

	if (!share || !share->limits.quota)
		return U64_MAX;
	return share->limits.quota - min(share->limits.quota, share->used);
}

/* How many of @free blocks it may take. */
u64 bs_account_allowed(const struct bs_space *space, const struct bs_account *account, u64 free);

/* grant.c, under the allocator's lock */

/* Makes the counts exact, and keeps everybody else off the bitmaps, placers and hints. */
void bs_grants_recall(struct bs_space *space);
/*
 * True if the account can have @count blocks and a new grant, beside all grants there are. If
 * not, it recalls them unless bs_account_allowed() is right for those blocks as it is.
 */
bool bs_grants_make_way(struct bs_space *space, const struct bs_account *account, u32 count);
/* Then, under the grant's lock too. */
void bs_grant_renew(struct bs_space *space, struct bs_account *account);

/* bitmaps.c */

/* Writes the bitmaps of the banks from @first on straight home, past the journal. */
int bs_banks_write_bitmaps(struct bs_space *space, u32 first);

/* blocks.c */

/* A run that awaits release. */
struct bs_freed {
	u64 unit : 40;
	u64 count : 24;
};

struct bs_freed_page {
	struct list_head node;
	u32 count;
	struct bs_freed runs[];
};

int bs_blocks_start(struct bs_space *space, struct bsf_image *image);
void bs_blocks_destroy(struct bs_space *space);
/*
 * Under the allocator's lock. Takes up to @max free blocks from @unit on, and with
 * @open from empty clusters too. Returns how many, or -ENOMEM.
 */
int bs_blocks_take(struct bs_space *space, u64 unit, u32 max, bool open, gfp_t gfp);
/* Under a grant, which has them left. The same without @open, and nothing is counted. */
u32 bs_blocks_take_gaps(struct bs_space *space, u64 unit, u32 max);
/* Under the allocator's lock. The undoing of bs_blocks_take(). */
void bs_blocks_put_back(struct bs_space *space, u64 unit, u32 count);
/* Returns the clusters that are empty now. They are held until bs_clusters_released(). */
struct bsf_run bs_blocks_released(struct bs_space *space, u64 unit, u32 count);
/* Under the allocator's lock, for a cluster that has become free. */
void bs_blocks_vacated(struct bs_space *space, u32 cluster);
/* Under the commit lock. Takes the clusters that have been emptied out of their bitmap. */
void bs_blocks_sweep(struct bs_space *space);

/* hints.c */

#define BS_ZONE_WINDOWS	4U

/*
 * Places are in units of a window, and 0 for none. Past 256 TiB they are merely wrong. So they
 * may be if two layers of a lineage change them at once, each under its own grant.
 */
struct bs_zone_hints {
	u32 home;
	u32 windows[BS_ZONE_WINDOWS];
	u16 epoch;
	u16 gained;	/* blocks in that epoch, outside the home */
};

/* Under the allocator's lock, or a grant that has blocks left. NULL if there are none yet. */
struct bs_zone_hints *bs_hints_find(struct bs_space *space, u32 lineage, u64 block);
/* Then, under the allocator's lock alone. NULL without memory. */
struct bs_zone_hints *bs_hints_add(struct bs_space *space, u32 lineage, u64 block);
int bs_hints_start(struct bs_space *space);
void bs_hints_destroy(struct bs_space *space);

/* banks.c */

/* Under the allocator's lock. True if bs_pages_top_up() would try. */
bool bs_pages_are_wanted(const struct bs_space *space, u32 extra);
/* Marks the numbers from @first on that are no pages as used, in memory alone. */
void bs_pages_close_gaps(struct bs_space *space, u32 first);

/* margins.c */

/* Under the allocator's lock. Derives the margins afresh from the store's size and layout. */
void bs_margins_place(struct bs_space *space);
/* At attach, once the allocator knows what is in use. */
void bs_margins_start(struct bs_space *space);
/* Under the allocator's lock, for a busy cluster that has lost its owner. False if in no margin. */
bool bs_margins_fence(struct bs_margins *margins, u32 cluster);

#endif
