// SPDX-License-Identifier: GPL-2.0
/*
 * Grants, which let first writes to different blobs go without the allocator's lock.
 *
 * A grant permits a layer to take some blocks from clusters that are open already, under a
 * lock of its own. It sets no block aside. What it takes is marked busy at once, but is
 * booked only when the grant is renewed or recalled. Until then the count of gaps is too high,
 * and the account's too low. Two rules make that safe:
 *
 * - There are grants only while all could be used up without reaching a quota, a promise or
 *   the low mark.
 * - Whoever needs exact counts, changes a limit or an account, frees blocks or hints, or
 *   replaces a bitmap, first recalls them all. So under a grant, bits are only ever set.
 *
 * Nothing of a grant is on disk.
 */
#include "space/internal.h"

#define GRANT_BLOCKS	256U

void bs_account_init(struct bs_account *account)
{
	spin_lock_init(&account->grant.lock);
}

/* Under both locks. Books what has been used, and leaves it @size blocks. */
static void resize_grant(struct bs_space *space, struct bs_account *account, u32 size)
{
	struct bs_grant *grant = &account->grant;
	u32 used = grant->size - grant->left;

	if (used) {
		space->blocks.gaps -= used;
		bs_account_add(space, account, used);
	}
	if (size && !grant->size)
		list_add(&grant->node, &space->blocks.grants);
	else if (grant->size && !size)
		list_del(&grant->node);
	space->blocks.granted += (s64)size - grant->size;
	if (account->share)
		account->share->granted += (s64)size - grant->size;
	grant->size = size;
	grant->left = size;
}

void bs_grants_recall(struct bs_space *space)
{
	struct bs_account *account, *next;

	lockdep_assert_held(&space->lock);
	list_for_each_entry_safe(account, next, &space->blocks.grants, grant.node) {
		spin_lock(&account->grant.lock);
		resize_grant(space, account, 0);
		spin_unlock(&account->grant.lock);
	}
}

static bool store_has_room(const struct bs_space *space, u64 wanted)
{
	u64 kept = space->promised + bs_clusters_length(space->dev, space->low_clusters);

	return space->blocks.granted + wanted + kept <= bs_ready_blocks(space);
}

/* The end of a reservation counts too, since the right to its metadata pages ends with it. */
static bool share_has_room(const struct bs_account *account, u64 wanted)
{
	const struct bs_share *share = account->share;

	return !share || (share->granted + wanted <= bs_quota_room(account) &&
			  (!share->promised || share->granted + wanted < share->promised));
}

bool bs_grants_make_way(struct bs_space *space, const struct bs_account *account, u32 count)
{
	bool in_store = store_has_room(space, GRANT_BLOCKS + count);

	if (likely(in_store && share_has_room(account, GRANT_BLOCKS + count)))
		return true;
	/* A volume that is near its own limit need not trouble the others each time. */
	if (!in_store || account->share->granted)
		bs_grants_recall(space);
	return false;
}

void bs_grant_renew(struct bs_space *space, struct bs_account *account)
{
	lockdep_assert_held(&account->grant.lock);
	resize_grant(space, account, GRANT_BLOCKS);
}
