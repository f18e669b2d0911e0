// SPDX-License-Identifier: GPL-2.0
/*
 * Quotas and reservations, in a layout that owns blocks. They are only counted, in
 * memory, and as blocks are allocated: attach works the counts out from the maps.
 *
 * What a reservation has not used yet is promised. Nobody else gets those blocks, nor the
 * metadata pages that it would take to map them. Space is taken off an account before it
 * counts as free, so a promise grows before the blocks that back it can be taken.
 */
#include "space/internal.h"

/* Blocks that a leaf maps at worst, and pages for the root and for writes in flight. */
#define BLOCKS_PER_PAGE	128U
#define EXTRA_PAGES	8U

/*
 * A few writes may split many leaves that earlier ones have filled, and a rollback or a
 * discard renews the promise at once. So the pages that are kept follow the whole reservation.
 */
static u64 pages_for(const struct bs_limits *limits)
{
	u64 blocks = limits->reservation;

	if (!blocks)
		return 0;
	return min(blocks / BLOCKS_PER_PAGE + limits->map_pages, 2 * blocks) + EXTRA_PAGES;
}

static void update_promise(struct bs_space *space, struct bs_share *share)
{
	const struct bs_limits *limits = &share->limits;
	u64 own = limits->head ? limits->head->blocks - limits->head->frames : 0;
	u64 promised = limits->reservation - min(limits->reservation, own);

	space->promised += promised - share->promised;
	share->promised = promised;
}

/* Returns the former limits. */
static struct bs_limits replace_limits(struct bs_space *space, struct bs_share *share,
				       struct bs_limits limits)
{
	space->promised_pages += pages_for(&limits) - pages_for(&share->limits);
	swap(share->limits, limits);
	update_promise(space, share);
	return limits;
}

void bs_account_add(struct bs_space *space, struct bs_account *account, s64 blocks)
{
	struct bs_share *share = account->share;

	lockdep_assert_held(&space->lock);
	account->blocks += blocks;
	if (!share)
		return;
	share->used += blocks;
	if (unlikely(share->limits.reservation))
		update_promise(space, share);
}

u64 bs_account_promised(const struct bs_account *account)
{
	const struct bs_share *share = account ? account->share : NULL;

	return share && share->limits.head == account ? share->promised : 0;
}

u64 bs_account_allowed(const struct bs_space *space, const struct bs_account *account, u64 free)
{
	u64 own = bs_account_promised(account), others = space->promised - own;

	return max(own, min(bs_quota_room(account), free - min(free, others)));
}

u64 bs_account_room(struct bs_space *space, const struct bs_account *account, bool *by_quota)
{
	u64 room;

	spin_lock_irq(&space->lock);
	bs_grants_recall(space);
	room = bs_account_allowed(space, account, bs_free_blocks(space));
	*by_quota = room >= bs_quota_room(account);
	spin_unlock_irq(&space->lock);
	return room;
}

enum bs_shortage bs_account_shortage(struct bs_space *space, const struct bs_account *account,
				     u32 blocks)
{
	bool releases = bs_device_is_writable(space->dev) && !READ_ONCE(space->dev->sleep.asleep);
	enum bs_shortage shortage = BS_SHORT_OF_SPACE;
	u64 ready, free, room;

	spin_lock_irq(&space->lock);
	bs_grants_recall(space);
	ready = bs_ready_blocks(space);
	free = bs_free_blocks(space);
	room = bs_account_allowed(space, account, free);
	/* The request may need fewer blocks than it has, so all that room must be ready. */
	if (room >= bs_quota_room(account) && room < blocks &&
	    room <= min(ready, bs_account_allowed(space, account, ready)))
		shortage = BS_SHORT_OF_QUOTA;
	else if (releases && ready < free && bs_account_promised(account))
		shortage = BS_SHORT_UNTIL_RELEASE;
	spin_unlock_irq(&space->lock);
	return shortage;
}

u64 bs_account_blocks(struct bs_space *space, const struct bs_account *account)
{
	u64 blocks;

	spin_lock_irq(&space->lock);
	bs_grants_recall(space);
	blocks = account->blocks;
	spin_unlock_irq(&space->lock);
	return blocks;
}

void bs_account_charge(struct bs_space *space, struct bs_account *account, s64 blocks)
{
	unsigned long flags;

	if (!blocks)
		return;
	spin_lock_irqsave(&space->lock, flags);
	bs_grants_recall(space);
	bs_account_add(space, account, blocks);
	spin_unlock_irqrestore(&space->lock, flags);
}

void bs_account_move(struct bs_space *space, struct bs_account *from, struct bs_account *to,
		     s64 blocks)
{
	unsigned long flags;

	spin_lock_irqsave(&space->lock, flags);
	bs_grants_recall(space);
	bs_account_add(space, from, -blocks);
	bs_account_add(space, to, blocks);
	spin_unlock_irqrestore(&space->lock, flags);
}

/* A write to a compressed block needs new space, so frames leave the promise as it is. */
void bs_account_move_frames(struct bs_space *space, struct bs_account *from, struct bs_account *to,
			    s64 blocks)
{
	unsigned long flags;

	if (!blocks)
		return;
	spin_lock_irqsave(&space->lock, flags);
	bs_grants_recall(space);
	if (from) {
		from->frames -= blocks;
		bs_account_add(space, from, -blocks);
	}
	to->frames += blocks;
	bs_account_add(space, to, blocks);
	spin_unlock_irqrestore(&space->lock, flags);
}

void bs_account_join(struct bs_space *space, struct bs_account *account, struct bs_share *share)
{
	spin_lock_irq(&space->lock);
	bs_grants_recall(space);
	if (account->share)
		account->share->used -= account->blocks;
	account->share = share;
	if (share)
		share->used += account->blocks;
	spin_unlock_irq(&space->lock);
}

int bs_share_set(struct bs_space *space, struct bs_share *share, struct bs_limits limits,
		 bool must_fit)
{
	u64 promised, pages;
	int err = 0;

	spin_lock_irq(&space->lock);
	bs_grants_recall(space);
	promised = space->promised;
	pages = space->promised_pages;
	limits = replace_limits(space, share, limits);
	if (must_fit && space->promised > max(promised, bs_free_blocks(space)))
		err = -ENOSPC;
	else if (must_fit && space->promised_pages > pages &&
		 space->free_pages[0] < bs_pages_to_leave(space, NULL, BS_NEED_NORMAL))
		err = -EDQUOT;
	if (err)
		replace_limits(space, share, limits);
	bs_check_low_marks(space);
	spin_unlock_irq(&space->lock);
	return err;
}

u32 bs_limits_pages(const struct bs_limits *limits)
{
	return min_t(u64, pages_for(limits), U32_MAX);
}

bool bs_space_covers_promises(struct bs_space *space)
{
	bool covers;

	spin_lock_irq(&space->lock);
	bs_grants_recall(space);
	covers = space->promised <= bs_free_blocks(space) &&
		 (!space->promised ||
		  space->free_pages[0] >= bs_pages_to_leave(space, NULL, BS_NEED_NORMAL));
	spin_unlock_irq(&space->lock);
	return covers;
}

u64 bs_space_promised(struct bs_space *space)
{
	u64 blocks;

	spin_lock_irq(&space->lock);
	bs_grants_recall(space);
	blocks = space->promised;
	spin_unlock_irq(&space->lock);
	return blocks;
}
