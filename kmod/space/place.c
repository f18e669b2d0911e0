// SPDX-License-Identifier: GPL-2.0
/*
 * Where new blocks go, so that a read of a zone takes few requests:
 *
 * 1. To their own offset in the zone's home, if that is free. A zone gets a home
 *    when it holds nothing, is written whole, or has gained many blocks since the
 *    last snapshot; but only while many clusters are empty.
 * 2. Long writes go to their layer's cursor.
 * 3. Short ones fill a window, of which a zone has four. Windows outlive
 *    snapshots, so the changes of many lie together.
 *
 * What is not filled of a home or a window is free space, and is used last. So all
 * this rests on hints, which may be lost or wrong at no cost but that of reading.
 *
 * The rules are first tried under the layer's grant alone. Opening a cluster and searching
 * for gaps need the allocator's lock, and then the rules start again under that.
 */
#include "space/internal.h"

#define WINDOW_BLOCKS		16U
#define LONG_WRITE		16U	/* blocks */
#define HOME_BLOCKS		64U
/* Homes need this fraction of all clusters to be empty. */
#define ROOMY			8U
/* This fraction is kept empty while there are gaps, for banks and whole zones. */
#define SPARE			64U
/* Gaps that one search looks at before it takes the longest. */
#define GAPS_TRIED		64U
/* Such searches for a frame, and the runs of empty clusters that it looks at. */
#define FRAME_TRIES		16U
#define RUNS_TRIED		1024U

/* One try at placing some blocks, under their layer's grant and perhaps the allocator's lock. */
struct attempt {
	struct bs_space *space;
	const struct bs_placement *placement;
	struct bs_zone_hints *hints;
	gfp_t gfp;
	bool locked;
};

static bool has_empty_clusters(const struct bs_space *space, u32 fraction)
{
	/* Under a grant, an estimate will do. */
	return data_race(space->free_clusters) > space->nr_clusters / fraction;
}

/* Where writes are so sparse that most space is gaps, their maps will need many banks. */
static bool may_open_cluster(const struct bs_space *space)
{
	/* The same. */
	bool sparse = data_race(space->blocks.gaps) >
		      bs_clusters_length(space->dev, space->nr_clusters / 2);

	return has_empty_clusters(space, sparse ? ROOMY : SPARE);
}

static u32 cluster_at(const struct bs_space *space, u64 unit)
{
	u32 offset;

	return bs_cluster_of(space->dev, unit, &offset);
}

static __always_inline bool is_among_gaps(const struct bs_space *space, u64 unit)
{
	u32 cluster = cluster_at(space, unit);
	bool among = cluster < space->nr_clusters && test_bit_le(cluster, space->blocks.gappy);

	/* Under a grant the cluster may be new, and its blocks are looked at next. */
	smp_rmb();
	return among;
}

/* True if @length units from @unit on are free, in a cluster that has been begun. */
static __always_inline bool can_carve(struct bs_space *space, u64 unit, u32 length)
{
	u32 offset;

	bs_cluster_of(space->dev, unit, &offset);
	return offset && offset + length <= space->dev->cluster_blocks &&
	       is_among_gaps(space, unit) && !bsf_blocks_any(space->blocks.busy, unit, length);
}

/* Sets aside @length units of the cluster that *next is in, or else of an empty one. */
static __always_inline u64 carve(struct bs_space *space, u64 *next, u32 length, u64 previous)
{
	u64 unit = *next;

	if (!can_carve(space, unit, length))
		unit = bs_cluster_unit(space->dev,
				       bs_choose_cluster(space, cluster_at(space, previous)));
	*next = unit + length;
	return unit;
}

/* The next gap of @length, or else the longest of some. 0 if there is none. */
static u64 find_gap(struct bs_space *space, u32 length)
{
	struct bs_block_space *blocks = &space->blocks;
	u64 unit = blocks->gap_rotor, best = 0;
	u32 longest = 0, tried = 0, laps = 0;

	length = min(length, space->dev->cluster_blocks);
	while (blocks->gaps && tried < GAPS_TRIED && longest < length && laps < 2) {
		u32 cluster = find_next_bit_le(blocks->gappy, space->nr_clusters,
					       cluster_at(space, unit));
		u64 end = bs_cluster_unit(space->dev, cluster + 1), gap;

		if (cluster >= space->nr_clusters) {
			unit = 0;
			laps++;
			continue;
		}
		gap = max(unit, bs_cluster_unit(space->dev, cluster));
		gap = bsf_blocks_next(blocks->busy, gap, end, false);
		unit = bsf_blocks_next(blocks->busy, gap, min(end, gap + length), true);
		if (unit - gap > longest) {
			longest = unit - gap;
			best = gap;
		}
		tried += gap < end;
	}
	blocks->gap_rotor = unit;
	return best;
}

static __always_inline int take_gaps(const struct attempt *try, u64 unit, u32 count)
{
	return try->locked ? bs_blocks_take(try->space, unit, count, false, try->gfp) :
			     bs_blocks_take_gaps(try->space, unit, count);
}

/* For blocks that have nothing to follow, and would like @length units. */
static __always_inline int take_anywhere(const struct attempt *try, u64 *next, u32 length,
					 u64 *unit)
{
	u32 count = try->placement->count;
	struct bs_space *space = try->space;

	if (!try->locked) {
		if (!may_open_cluster(space) || !can_carve(space, *next, length))
			return -EAGAIN;
		*unit = *next;
		*next += length;
		return bs_blocks_take_gaps(space, *unit, min(count, length));
	}
	*unit = may_open_cluster(space) ? 0 : find_gap(space, length);
	if (*unit)
		return take_gaps(try, *unit, count);
	if (!space->free_clusters)
		return -ENOSPC;
	*unit = carve(space, next, length, 0);
	return bs_blocks_take(space, *unit, min(count, length), true, try->gfp);
}

static __always_inline u64 new_home(struct bs_space *space, struct bs_placer *placer)
{
	placer->last_home = carve(space, &space->blocks.next_home, BSF_ZONE_BLOCKS,
				  placer->last_home);
	return placer->last_home;
}

/*
 * Each of the three rules returns as bs_blocks_alloc() does, 0 if it has no place, or -EAGAIN
 * if it needs the allocator's lock.
 */
static __always_inline int place_at_home(const struct attempt *try, u64 *unit)
{
	const struct bs_placement *placement = try->placement;
	u32 offset = placement->block % BSF_ZONE_BLOCKS, count = placement->count;
	struct bs_placer *placer = placement->placer;
	struct bs_zone_hints *hints = try->hints;
	struct bs_space *space = try->space;
	bool whole = count == BSF_ZONE_BLOCKS;
	u32 home = READ_ONCE(hints->home);

	if (space->dev->cluster_blocks % BSF_ZONE_BLOCKS)
		return 0;
	*unit = (u64)home * WINDOW_BLOCKS + offset;
	if (home && !whole && is_among_gaps(space, *unit)) {
		int taken = take_gaps(try, *unit, count);

		if (taken)
			return taken;
	}
	if (hints->epoch != placer->epoch)
		hints->gained = 0;
	hints->epoch = placer->epoch;
	if (!(whole || placement->zone_is_empty || hints->gained + count >= HOME_BLOCKS) ||
	    !has_empty_clusters(space, whole ? SPARE : ROOMY))
		return 0;
	if (!try->locked)
		return -EAGAIN;
	/* Only a sequential writer gains from having its homes side by side. */
	if (offset || placement->block != placer->next_block)
		placer->last_home = 0;
	*unit = new_home(space, placer) + offset;
	WRITE_ONCE(hints->home, (*unit - offset) / WINDOW_BLOCKS);
	hints->gained = 0;
	return bs_blocks_take(space, *unit, count, true, try->gfp);
}

static __always_inline int place_at_cursor(const struct attempt *try, u64 *unit)
{
	struct bs_placer *placer = try->placement->placer;
	u32 count = try->placement->count, offset;
	struct bs_space *space = try->space;
	bool open = may_open_cluster(space);
	int taken = 0;
	u64 next = 0;

	*unit = placer->cursor;
	bs_cluster_of(space->dev, *unit, &offset);
	/* The gaps of the next cluster are somebody's home, unless gaps are all there is. */
	if (*unit && (offset || !open || !is_among_gaps(space, *unit)))
		taken = try->locked ? bs_blocks_take(space, *unit, count, open, try->gfp) :
				      bs_blocks_take_gaps(space, *unit, count);
	if (!taken)
		taken = take_anywhere(try, &next, BSF_ZONE_BLOCKS, unit);
	if (taken > 0)
		placer->cursor = *unit + taken;
	return taken;
}

static __always_inline int place_in_window(const struct attempt *try, u64 *unit)
{
	const struct bs_placement *placement = try->placement;
	u32 *window = &try->hints->windows[placement->block % BSF_ZONE_BLOCKS * BS_ZONE_WINDOWS /
					   BSF_ZONE_BLOCKS];
	u64 first = (u64)READ_ONCE(*window) * WINDOW_BLOCKS, end = first + WINDOW_BLOCKS;
	struct bs_space *space = try->space;
	int taken = 0;

	if (first && end <= bs_cluster_unit(space->dev, space->nr_clusters) &&
	    is_among_gaps(space, first)) {
		*unit = bsf_blocks_next(space->blocks.busy, first, end, false);
		taken = take_gaps(try, *unit, min_t(u64, placement->count, end - *unit));
	}
	if (taken)
		return taken;
	taken = take_anywhere(try, &placement->placer->next_window, WINDOW_BLOCKS, unit);
	if (taken > 0)
		WRITE_ONCE(*window, *unit / WINDOW_BLOCKS);
	return taken;
}

/* Returns as the rules do. 0 means that a layer with a grant was quicker. */
static __always_inline int place(const struct attempt *try, u64 *unit)
{
	const struct bs_placement *placement = try->placement;
	struct bs_placer *placer = placement->placer;
	int taken;

	if (placement->block != placer->next_block)
		placer->streak = 0;
	taken = place_at_home(try, unit);
	if (!taken) {
		if (placer->streak + placement->count >= LONG_WRITE)
			taken = place_at_cursor(try, unit);
		else
			taken = place_in_window(try, unit);
		try->hints->gained = min(try->hints->gained + max(taken, 0), (int)HOME_BLOCKS);
	}
	if (taken > 0) {
		placer->next_block = placement->block + taken;
		placer->streak = min(placer->streak + taken, (int)LONG_WRITE);
	}
	return taken;
}

/* Under the allocator's lock. Returns as place() does. */
static int place_and_charge(struct bs_space *space, struct bs_placement *placement, u64 *unit,
			    gfp_t gfp)
{
	struct attempt try = { .space = space, .placement = placement, .gfp = gfp, .locked = true };
	struct bs_account *account = placement->account;
	bool ample = bs_grants_make_way(space, account, placement->count);
	u32 lineage = placement->placer->lineage;
	struct bs_zone_hints none = {};
	int taken;

	if (unlikely(!ample)) {
		u64 allowed = bs_account_allowed(space, account, bs_ready_blocks(space));

		placement->count = min_t(u64, placement->count, allowed);
		if (!placement->count)
			return -ENOSPC;
	}
	try.hints = bs_hints_find(space, lineage, placement->block) ?:
		    bs_hints_add(space, lineage, placement->block) ?: &none;
	spin_lock(&account->grant.lock);
	taken = place(&try, unit);
	if (taken > 0 && ample)
		bs_grant_renew(space, account);
	spin_unlock(&account->grant.lock);
	if (taken > 0)
		bs_account_add(space, account, taken);
	if (unlikely(!ample))
		bs_check_low_marks(space);
	return taken;
}

static noinline int alloc_locked(struct bs_space *space, struct bs_placement *placement, u64 *unit,
				 gfp_t gfp)
{
	int taken;

	spin_lock(&space->lock);
	taken = place_and_charge(space, placement, unit, gfp);
	if (unlikely(!taken)) {
		/* Now nobody else can be quicker. */
		bs_grants_recall(space);
		taken = place_and_charge(space, placement, unit, gfp);
	}
	spin_unlock(&space->lock);
	return WARN_ON_ONCE(!taken) ? -ENOSPC : taken;
}

int bs_blocks_alloc(struct bs_space *space, struct bs_placement *placement, u64 *unit, gfp_t gfp)
{
	struct attempt try = { .space = space, .placement = placement };
	struct bs_grant *grant = &placement->account->grant;
	int taken = 0;

	/* It is about to get a home. */
	if (placement->zone_is_empty && has_empty_clusters(space, ROOMY))
		return alloc_locked(space, placement, unit, gfp);
	spin_lock(&grant->lock);
	if (likely(grant->left >= placement->count))
		try.hints = bs_hints_find(space, placement->placer->lineage, placement->block);
	if (likely(try.hints))
		taken = max(place(&try, unit), 0);
	grant->left -= taken;
	spin_unlock(&grant->lock);
	return taken ?: alloc_locked(space, placement, unit, gfp);
}

u64 bs_zone_alloc(struct bs_space *space, struct bs_placer *placer, bool optional, gfp_t gfp)
{
	unsigned long flags;
	int taken = 0;
	u64 unit = 0;

	spin_lock_irqsave(&space->lock, flags);
	bs_grants_recall(space);
	if (has_empty_clusters(space, optional ? ROOMY : SPARE) &&
	    bs_spare_blocks(space) >= BSF_ZONE_BLOCKS) {
		unit = new_home(space, placer);
		taken = bs_blocks_take(space, unit, BSF_ZONE_BLOCKS, true, gfp);
	}
	if (taken > 0 && taken < BSF_ZONE_BLOCKS)
		bs_blocks_put_back(space, unit, taken);
	bs_check_low_marks(space);
	spin_unlock_irqrestore(&space->lock, flags);
	return taken == BSF_ZONE_BLOCKS ? unit : 0;
}

/* All the blocks from @unit on, or none. Returns as bs_frame_alloc() does. */
static int take_whole(struct bs_space *space, u64 unit, u32 count, bool open)
{
	int taken = unit ? bs_blocks_take(space, unit, count, open, BS_GFP_TRY) : 0;

	if (taken > 0 && taken < count)
		bs_blocks_put_back(space, unit, taken);
	return taken < 0 ? taken : taken == count ? 0 : -ENOSPC;
}

/* The start of empty clusters that hold @count blocks, from the allocator's choice on; or 0. */
static u64 find_empty_run(struct bs_space *space, u64 previous, u32 count)
{
	u32 wanted = DIV_ROUND_UP(count, space->dev->cluster_blocks), last = space->nr_clusters, at;

	if (space->free_clusters < wanted)
		return 0;
	at = bs_choose_cluster(space, cluster_at(space, previous));
	for (u32 tried = 0; tried < RUNS_TRIED; tried++) {
		u32 end = find_next_bit_le(space->busy, min_t(u64, (u64)at + wanted, last), at);

		if (end - at == wanted)
			return bs_cluster_unit(space->dev, at);
		at = find_next_zero_bit_le(space->busy, last, end);
		if (at >= last)
			at = find_next_zero_bit_le(space->busy, last, 0);
	}
	return 0;
}

static int place_frame(struct bs_space *space, u64 cursor, u32 count, u64 *unit)
{
	bool open = may_open_cluster(space);
	int err = -ENOSPC;
	u32 offset;

	*unit = cursor;
	bs_cluster_of(space->dev, cursor, &offset);
	if (offset || !open || !is_among_gaps(space, cursor))
		err = take_whole(space, cursor, count, open);
	for (u32 tries = 0; err == -ENOSPC && tries < FRAME_TRIES; tries++) {
		/* Gaps come first once few clusters are empty. */
		bool empty = tries == !open;

		*unit = empty ? find_empty_run(space, cursor, count) : find_gap(space, count);
		err = take_whole(space, *unit, count, empty);
	}
	return err;
}

int bs_frame_alloc(struct bs_space *space, u64 *cursor, u32 count, u64 *unit)
{
	int err = -ENOSPC;

	spin_lock_irq(&space->lock);
	bs_grants_recall(space);
	if (bs_spare_blocks(space) >= count)
		err = place_frame(space, *cursor, count, unit);
	if (!err)
		*cursor = *unit + count;
	bs_check_low_marks(space);
	spin_unlock_irq(&space->lock);
	return err;
}

void bs_placer_init(struct bs_space *space, struct bs_placer *placer,
		    const struct bs_placer *before)
{
	spin_lock_irq(&space->lock);
	if (before) {
		bs_grants_recall(space);
		*placer = *before;
		placer->epoch++;
	} else {
		placer->lineage = ++space->blocks.last_lineage;
	}
	spin_unlock_irq(&space->lock);
}
