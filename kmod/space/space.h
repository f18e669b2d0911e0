/* SPDX-License-Identifier: GPL-2.0 */
/*
 * Free clusters, blocks and metadata pages, the allocation bitmaps that record
 * them, and the margins.
 */
#ifndef BS_SPACE_H
#define BS_SPACE_H

#include "format/margins.h"
#include "journal/journal.h"

/* How far into the last free metadata pages a reservation may reach. */
enum bs_need {
	BS_NEED_NORMAL,
	BS_NEED_FREEING,	/* a discard, or a map on its way to being freed */
	BS_NEED_MERGING,	/* pages that come back within the step */
};

/*
 * Keeping guests' data out of the margins (format/margins.h). A margin's cluster
 * that has no owner is fenced: free in the bitmap, but busy to the allocator. One
 * that has an owner is stranded. Earlier versions and SPDK leave those; each is
 * fenced once it has been released.
 */
struct bs_margins {
	/* Under the allocator's lock. The first three change under the command lock too. */
	struct bsf_run runs[BSF_MARGINS];
	u32 nr_runs;
	u32 nr_clusters;	/* in the runs, less the journal area */
	u32 nr_fenced;
	DECLARE_BITMAP(fenced, BSF_MARGIN_CLUSTERS);	/* by place in the runs */
	bool unerased;		/* a fenced cluster may still hold data */
	bool clean;		/* none is stranded or unerased; the superblock follows it */

	/* Under the command lock: another try at moving needs more free clusters than this. */
	u32 retry_above;
};

/* Where the new blocks of one layer go. Under its grant's lock, unless all have been recalled. */
struct bs_placer {
	u32 lineage;		/* the same in a blob's layer and its snapshots' */
	u16 epoch;		/* counts those snapshots */
	u16 streak;		/* blocks that were placed one after another, up to next_block */
	u64 next_block;
	u64 cursor;		/* the unit for the next long write */
	u64 last_home;
	u64 next_window;
};

/* Blocks that a layer may take without the allocator's lock; see grant.c. */
struct bs_grant {
	spinlock_t lock;	/* inside the allocator's; taken with interrupts off */
	u32 left;		/* under that */
	u32 size;		/* under both */
	struct list_head node;	/* under the allocator's lock, while it has a size */
};

/* The blocks that one layer has, or has taken for a write. Under the allocator's lock. */
struct bs_account {
	struct bs_share *share;		/* or NULL */
	u64 blocks;
	u64 frames;	/* those of them that hold frames, which use up no reservation */
	struct bs_grant grant;
};

/* Blocks, and 0 for no limit. */
struct bs_limits {
	u64 quota;			/* for all the accounts together */
	u64 reservation;		/* for the head */
	u32 map_pages;			/* that the head can have */
	const struct bs_account *head;	/* NULL stands for one that is empty */
};

/* Accounts that have limits in common. Under the allocator's lock. Zero it to start. */
struct bs_share {
	struct bs_limits limits;
	u64 used;
	u64 promised;
	u64 granted;	/* to its accounts */
};

enum bs_shortage {
	BS_SHORT_OF_SPACE,
	BS_SHORT_OF_QUOTA,	/* nothing that others free would help */
	BS_SHORT_UNTIL_RELEASE,	/* it has a promise, and blocks are on their way back */
};

/* Blocks of one zone that need space. */
struct bs_placement {
	struct bs_account *account;
	struct bs_placer *placer;
	u64 block;
	u32 count;
	bool zone_is_empty;	/* in the whole chain */
};

#define BS_HINT_BUCKETS	1024
#define BS_REGIONS	4096

/* How far the zeroing of all free space has got, since something last left data there. */
enum bs_clearing { BS_UNCLEARED, BS_CLEARING, BS_CLEARED };

/* What a layout that owns blocks adds to the allocator. */
struct bs_block_space {
	/* Under the commit lock. */
	struct list_head freed;		/* runs that await release */
	u32 retry_above;		/* free clusters, for another try at a large bank */

	/*
	 * Under the allocator's lock. A cluster is busy while any of its blocks is. Grants also
	 * let blocks be taken, with atomic changes to the two bitmaps, and hints be used.
	 */
	struct bsf_blocks *busy;
	void *gappy;			/* clusters that have both busy and free blocks */
	u64 gaps;			/* those free blocks */
	u64 releasing;			/* blocks that are freed, but still busy */
	void *spare_group;		/* for that bitmap, when there is no memory; or NULL */
	DECLARE_BITMAP(vacated, BS_REGIONS);	/* where clusters' bits may be stale */
	u32 region_shift;
	u64 gap_rotor, next_home;	/* units */
	struct list_head grants;
	u64 granted;			/* the sum of their sizes */
	enum bs_clearing clearing;
	u32 last_lineage;
	struct hlist_head hints[BS_HINT_BUCKETS];
	struct list_head hints_by_age;
	u32 nr_hints;

	struct bs_shrinker shrinker;	/* for the hints */
};

struct bs_space {
	struct bs_device *dev;
	struct bs_journal *journal;
	struct bs_journal_client client;

	/* Under the commit lock: the allocation bitmaps as the running transaction leaves them. */
	void *used[BSF_MASKS];
	unsigned long *dirty[BSF_MASKS];	/* their units that it has yet to patch */
	u32 nr_dirty;
	void *freed;		/* clusters that await release */
	u32 first_freed;	/* none is before it, unless a sweep is on its way there */
	u32 first_page[2];	/* no free page is before it: ordinary, overflow */
	u32 withheld;		/* clusters that hold a table of the store's own, and not data */

	spinlock_t lock;	/* irq-safe, and only a grant's lies inside; covers all below */
	void *busy;		/* clusters that cannot be allocated */
	u32 nr_clusters;
	u32 rotor;
	u32 free_clusters;
	u32 releasing;			/* freed, but still busy */
	unsigned int releases;		/* counts the times that space came back */
	u32 free_pages[2];	/* neither used nor reserved: ordinary, overflow */
	u64 promised, promised_pages;	/* of the free ones, to reservations */
	u32 low_clusters, low_pages;
	bool is_low[2];		/* data, metadata */
	struct bs_margins margins;

	struct bs_block_space blocks;

	struct work_struct release_work;
	wait_queue_head_t released;
	struct lockdep_map release_map;	/* held by that work, which those waiters depend on */
};

/* space.c */

/* Registers it with the journal. bs_space_destroy() can follow at any time. */
void bs_space_init(struct bs_space *space, struct bs_journal *journal);
/* Takes the allocation bitmaps of a loaded image. */
int bs_space_start(struct bs_space *space, struct bsf_image *image);
void bs_space_destroy(struct bs_space *space);
u64 bs_space_data_clusters(const struct bs_space *space);
u64 bs_space_free_blocks(struct bs_space *space);
/* The free space, divided by the size of a cluster. */
u64 bs_space_free_clusters(struct bs_space *space);
/* Clusters that hold nothing at all. */
u64 bs_space_empty_clusters(struct bs_space *space);
u64 bs_space_free_pages(struct bs_space *space);
/* Data or metadata is below its mark, or nearly used up if there is no mark. */
bool bs_space_is_short(struct bs_space *space);
/* Free data, or metadata, is below its mark. It is never older than the news of a crossing. */
bool bs_space_is_low(struct bs_space *space, bool metadata);

/* Any context. Follows @previous if that is not 0; returns 0 if none is free. */
u32 bs_cluster_alloc(struct bs_space *space, u32 previous);
/* Any context. For a cluster that no transaction and no I/O has seen. */
void bs_cluster_unalloc(struct bs_space *space, u32 cluster);
/* Keeps the next free run from the allocator, as if it had just been freed. */
struct bsf_run bs_clusters_hold(struct bs_space *space, u32 from, u32 most);
void bs_clusters_released(struct bs_space *space, const struct bsf_run *run);
/*
 * Any context. Pages are counted here, and chosen when they are first staged. Overflow
 * pages lie in the journal area of a borrowed store, and hold only block bitmaps.
 */
bool bs_pages_reserve(struct bs_space *space, u32 count, enum bs_need need);
/* For a map, which may take the pages that are kept for reservations if it has one. */
bool bs_map_pages_reserve(struct bs_space *space, const struct bs_account *account, u32 count,
			  enum bs_need need);
bool bs_overflow_page_reserve(struct bs_space *space);
void bs_pages_unreserve(struct bs_space *space, u32 count, bool overflow);

/* The rest need the commit lock. */

/* Allocates up to @most of the first free run from @at on that has at least @least clusters. */
struct bsf_run bs_clusters_alloc_run(struct bs_space *space, u32 at, u32 least, u32 most);
void bs_cluster_record(struct bs_space *space, u32 cluster);
void bs_cluster_free(struct bs_space *space, u32 cluster);
u32 bs_page_take(struct bs_space *space, bool overflow);
void bs_page_free(struct bs_space *space, u32 page);
/* Call after changing sb.low_space. */
void bs_space_set_marks(struct bs_space *space);

/* place.c and blocks.c, for a layout that owns blocks. @gfp must not allow sleeping. */

/* A new lineage, or with @before the layer that a snapshot gives that one's blob. */
void bs_placer_init(struct bs_space *space, struct bs_placer *placer,
		    const struct bs_placer *before);
/*
 * Under a map page's lock. Allocates the first of the blocks, and charges them. Returns how
 * many, or -ENOSPC or -ENOMEM.
 */
int bs_blocks_alloc(struct bs_space *space, struct bs_placement *placement, u64 *unit, gfp_t gfp);
/*
 * A whole zone in one piece, or 0 if the store cannot spare one. @optional asks for much room.
 * It is to replace other space, so nobody is charged.
 */
u64 bs_zone_alloc(struct bs_space *space, struct bs_placer *placer, bool optional, gfp_t gfp);
/* The same for a frame, in one piece and at *cursor if it can be. Returns 0, -ENOSPC or -ENOMEM. */
int bs_frame_alloc(struct bs_space *space, u64 *cursor, u32 count, u64 *unit);
/* Any context. For blocks that no transaction has seen, and that no I/O can reach. */
void bs_blocks_unalloc(struct bs_space *space, u64 unit, u32 count);
/* The same for blocks that were charged. */
void bs_blocks_refund(struct bs_space *space, struct bs_account *account, u64 unit, u32 count);
/* After -ENOMEM, and without any lock. This @gfp may allow sleeping. */
void bs_blocks_restock(struct bs_space *space, gfp_t gfp);
/* These two need the commit lock. */
void bs_blocks_record(struct bs_space *space, u64 unit, u32 count);
void bs_blocks_free(struct bs_space *space, u64 unit, u32 count);

/* share.c and grant.c. In any other layout accounts stay empty, and shares have no limits. */

/* For one that is zeroed. Before it is freed, bs_account_blocks() must have found it empty. */
void bs_account_init(struct bs_account *account);
u64 bs_account_blocks(struct bs_space *space, const struct bs_account *account);
/* Any context. For a change that the allocator does not see; before the space is freed. */
void bs_account_charge(struct bs_space *space, struct bs_account *account, s64 blocks);
void bs_account_move(struct bs_space *space, struct bs_account *from, struct bs_account *to,
		     s64 blocks);
/* The same two for the blocks of frames; @from may be NULL. */
void bs_account_move_frames(struct bs_space *space, struct bs_account *from, struct bs_account *to,
			    s64 blocks);
/* @share may be NULL. The limits of the old one must not name the account for long. */
void bs_account_join(struct bs_space *space, struct bs_account *account, struct bs_share *share);
/* The blocks that it may yet take, and whether its quota is what limits those. Takes NULL. */
u64 bs_account_room(struct bs_space *space, const struct bs_account *account, bool *by_quota);
/* For a request of so many blocks that has been refused. */
enum bs_shortage bs_account_shortage(struct bs_space *space, const struct bs_account *account,
				     u32 blocks);
/* With @must_fit it changes nothing if the store lacks the blocks (-ENOSPC) or pages (-EDQUOT). */
int bs_share_set(struct bs_space *space, struct bs_share *share, struct bs_limits limits,
		 bool must_fit);
/* The most metadata pages that are kept for such a reservation. */
u32 bs_limits_pages(const struct bs_limits *limits);
u64 bs_space_promised(struct bs_space *space);
/* Whether the blocks and the pages that are promised are free. */
bool bs_space_covers_promises(struct bs_space *space);

/* whole.c, for a layout that owns blocks */

u32 bs_cluster_busy_blocks(struct bs_space *space, u32 cluster);
/* If just @owned blocks of it are busy, and some are, allocates the others and marks those. */
bool bs_cluster_take_gaps(struct bs_space *space, u32 cluster, u32 owned, unsigned long *taken);
/* Allocates all the blocks of one, after @previous if it can. May sleep; 0 if none is empty. */
u32 bs_cluster_take_empty(struct bs_space *space, u32 previous);
/* Moves on to the next stage, if it is at @from. */
void bs_clearing_advance(struct bs_space *space, enum bs_clearing from);

static inline bool bs_blocks_are_cleared(struct bs_space *space)
{
	return READ_ONCE(space->blocks.clearing) == BS_CLEARED;
}

/* banks.c */

/*
 * Under the commit lock, with the patches so far consistent. If the layout can, it adds
 * metadata pages until it has enough for the free space, and for @extra at once.
 */
void bs_pages_top_up(struct bs_space *space, u32 extra);
/* Only the pages that are held back are left. */
bool bs_pages_are_scarce(struct bs_space *space);

/* bitmaps.c, under the commit lock */

void bs_bitmap_change(struct bs_space *space, enum bsf_mask mask, u32 bit, bool set);
/* Writes all of them straight home, past the journal. */
int bs_space_write_bitmaps(struct bs_space *space);

/* The longer bitmaps of a store that grows. */
struct bs_growth {
	struct bs_space *space;
	const struct bsf_super *grown;
	void *used, *freed, *busy;
	unsigned long *dirty;
	void *gappy;
	struct bsf_blocks *blocks;
};

/* Call with nothing uncommitted. It changes nothing yet; end the growth whatever the result. */
int bs_growth_prepare(struct bs_growth *growth, struct bs_space *space,
		      const struct bsf_super *grown);
/* Gives the bitmaps and the superblock in memory their new size. The caller stages the latter. */
void bs_growth_stage(struct bs_growth *growth);
/* After the commit, lets the allocator have the new clusters, but for the first @taken. */
void bs_growth_publish(struct bs_growth *growth, u32 taken);
void bs_growth_end(struct bs_growth *growth);

/* release.c. Not under the commit lock. */

/* Commits, and waits until what was freed can be allocated. */
int bs_space_sync(struct bs_space *space);
/*
 * Commits, and if it is @data that was short, waits until some of it can be.
 * True if another try may fail and still not be the last.
 */
bool bs_space_reclaim(struct bs_space *space, bool data);
/* Any context. The store takes no more writes, so nothing more will be released. */
void bs_space_abort_waits(struct bs_space *space);

/* margins.c */

/* Under the commit lock. Changes the store's layout, and with it where the margins are. */
void bs_space_set_policy(struct bs_space *space, enum bsf_policy policy);

/* The rest need the command lock, and take the others. */

bool bs_margins_contain(const struct bs_margins *margins, u32 cluster);
u32 bs_margins_stranded(struct bs_space *space);
/* Zeroes whatever the fenced clusters and the store's last, partial cluster hold in a margin. */
int bs_margins_erase(struct bs_space *space);
/* Zeroes the part of the device's tail margin that lies beyond the store. */
int bs_margins_erase_beyond(struct bs_space *space);

#endif
