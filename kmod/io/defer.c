// SPDX-License-Identifier: GPL-2.0
/*
 * Updates on their way to the device: pending until the next commit, then logged
 * until the next checkpoint. A deferred block's sum enters the table only as the
 * block is logged, so no commit has one without the other.
 */
#include <linux/list_sort.h>

#include "io/sums.h"

struct bs_deferred *bs_deferred_alloc(struct bs_sums *sums, bool may_wait)
{
	for (unsigned int attempt = 0; may_wait || !attempt; attempt++) {
		gfp_t gfp = bs_loan_gfp(sums->journal, attempt, may_wait);
		struct bs_deferred *block = kmalloc(sizeof(*block), gfp);

		if (!block)
			continue;
		block->data = kmalloc(BSF_UNIT, gfp);
		if (block->data)
			return block;
		kfree(block);
	}
	return NULL;
}

void bs_deferred_free(struct bs_deferred *block)
{
	kfree(block->data);
	kfree(block);
}

static void deferred_free_rcu(struct rcu_head *rcu)
{
	bs_deferred_free(container_of(rcu, struct bs_deferred, rcu));
}

bool bs_deferred_within(struct bs_sums *sums, u64 unit, u64 count)
{
	unsigned long index = unit;

	return xa_find(&sums->deferred, &index, unit + count - 1, XA_PRESENT);
}

static bool sums_take_credit(struct bs_sums *sums, u32 credit)
{
	bool enough;

	spin_lock(&sums->lock);
	enough = sums->lent + sums->nr_pending + credit <= sums->journal->headroom;
	if (enough)
		sums->lent += credit;
	else if (sums->nr_pending)
		bs_journal_commit_soon(sums->journal);
	spin_unlock(&sums->lock);
	return enough;
}

int bs_update_begin(struct bs_update *update, struct bs_sums *sums, u32 count, u32 deferred,
		    bool may_wait)
{
	update->sums = sums;
	update->credit = deferred + DIV_ROUND_UP(count - 1, BSF_UNIT_SUMS) + 1;
	update->nr_pages = 0;
	update->nr_deferred = 0;
	INIT_LIST_HEAD(&update->deferred);
	/* Credit comes back with a commit. */
	if (may_wait)
		might_lock(&sums->journal->commit_lock);
	if (likely(sums_take_credit(sums, update->credit)))
		return 0;
	if (!may_wait) {
		update->credit = 0;
		return -EAGAIN;
	}
	wait_event(sums->wait, sums_take_credit(sums, update->credit));
	return 0;
}

int bs_update_aim(struct bs_update *update, u64 unit, u32 count, bool may_wait)
{
	for (u64 at = round_down(unit, BSF_UNIT_SUMS); at < unit + count; at += BSF_UNIT_SUMS) {
		struct bs_sum_page *page = bs_sum_page_get(update->sums, at, may_wait);

		if (IS_ERR(page))
			return PTR_ERR(page);
		update->pages[update->nr_pages++] = page;
	}
	return 0;
}

static void unlock_and_wake(struct bs_sums *sums)
	__releases(&sums->lock)
{
	spin_unlock(&sums->lock);
	/* A waiter queues itself before it takes the lock to look. */
	if (waitqueue_active(&sums->wait))
		wake_up_all(&sums->wait);
}

void bs_update_in_place(struct bs_update *update)
{
	struct bs_sums *sums = update->sums;

	spin_lock(&sums->lock);
	sums->lent -= update->credit - update->nr_pages;
	update->credit = update->nr_pages;
	unlock_and_wake(sums);
}

static __le64 *update_sum_home(struct bs_update *update, u64 unit)
{
	struct bs_sum_page *page = update->pages[unit / BSF_UNIT_SUMS - update->pages[0]->index];

	return &page->sums[unit % BSF_UNIT_SUMS];
}

void bs_update_set(struct bs_update *update, u64 unit, u64 sum)
{
	WRITE_ONCE(*update_sum_home(update, unit), cpu_to_le64(sum));
}

/* The block that this one supersedes stays on its list. */
int bs_update_defer(struct bs_update *update, struct bs_deferred *block, bool may_wait)
{
	unsigned int attempt = 0;

	block->home = update_sum_home(update, block->unit);
	while (xa_is_err(xa_store(&update->sums->deferred, block->unit, block,
				  bs_loan_gfp(update->sums->journal, attempt++, may_wait))))
		if (!may_wait)
			return -EAGAIN;
	list_add_tail(&block->node, &update->deferred);
	update->nr_deferred++;
	return 0;
}

void bs_update_end(struct bs_update *update)
{
	struct bs_sums *sums = update->sums;
	u32 before, half;

	if (!update->credit)
		return;
	half = sums->journal->headroom / 2;
	spin_lock(&sums->lock);
	before = sums->nr_pending;
	for (u32 i = 0; i < update->nr_pages; i++) {
		struct bs_sum_page *page = update->pages[i];

		if (list_empty(&page->dirty_node)) {
			list_add_tail(&page->dirty_node, &sums->dirty);
			sums->nr_pending++;
		} else {
			bs_sum_page_unpin(sums, page);
		}
	}
	list_splice_tail(&update->deferred, &sums->pending);
	sums->nr_pending += update->nr_deferred;
	sums->lent -= update->credit;
	update->credit = 0;
	if (before < half && sums->nr_pending >= half)
		bs_journal_commit_soon(sums->journal);
	else if (!before && sums->nr_pending)
		bs_journal_commit_later(sums->journal);
	unlock_and_wake(sums);
}

static struct bs_sums *sums_of(struct bs_journal_client *client)
{
	return container_of(client, struct bs_sums, client);
}

/* Returns the dirty pages, which are logged from now on. */
static struct bs_sum_page *take_pending_updates(struct bs_sums *sums, struct list_head *blocks)
{
	struct bs_sum_page *page, *next, *staged = NULL;

	spin_lock(&sums->lock);
	list_splice_init(&sums->pending, blocks);
	list_for_each_entry_safe(page, next, &sums->dirty, dirty_node) {
		list_del_init(&page->dirty_node);
		if (list_empty(&page->logged_node))
			list_add_tail(&page->logged_node, &sums->logged_pages);
		else
			bs_sum_page_unpin(sums, page);
		page->next_staged = staged;
		staged = page;
	}
	sums->nr_pending = 0;
	unlock_and_wake(sums);
	return staged;
}

/*
 * A page may be copied while an update sets a sum in it. That sum means nothing
 * yet, and the update will make the page dirty again. If the store has failed,
 * nothing is written, and reads go on finding it all in memory.
 */
static void stage_updates(struct bs_journal_client *client)
{
	struct bs_sums *sums = sums_of(client);
	struct bs_deferred *block;
	struct bs_sum_page *page;
	LIST_HEAD(blocks);

	lockdep_assert_held(&sums->journal->commit_lock);
	if (!sums->table)
		return;
	page = take_pending_updates(sums, &blocks);
	list_for_each_entry(block, &blocks, node) {
		bs_txn_log(sums->journal, block->unit, block->data);
		WRITE_ONCE(*block->home, cpu_to_le64(block->sum));
		cond_resched();
	}
	list_splice_tail(&blocks, &sums->logged);
	for (; page; page = page->next_staged) {
		u64 unit = bsf_sums_unit(&sums->dev->sb, sums->table, page->index * BSF_UNIT_SUMS);

		memcpy(sums->journal->scratch, page->sums, BSF_UNIT);
		bs_txn_put(sums->journal, unit, sums->journal->scratch);
	}
}

static int compare_units(void *unused, const struct list_head *a, const struct list_head *b)
{
	return list_entry(a, struct bs_deferred, node)->unit >
	       list_entry(b, struct bs_deferred, node)->unit;
}

/* The sort is stable, so of a unit's blocks the newest comes last. */
static void write_deferred_home(struct bs_journal_client *client, struct bs_batch *batch)
{
	struct list_head *logged = &sums_of(client)->logged;
	struct bs_deferred *block;

	list_sort(NULL, logged, compare_units);
	list_for_each_entry(block, logged, node)
		if (list_is_last(&block->node, logged) ||
		    list_next_entry(block, node)->unit != block->unit)
			bs_batch_add(batch, block->unit, 1, block->data);
}

/* Only once the journal is empty: until then, replay would undo a write in their place. */
static void retire_updates(struct bs_journal_client *client)
{
	struct bs_sums *sums = sums_of(client);
	struct bs_sum_page *page, *next_page;
	struct bs_deferred *block, *next;

	list_for_each_entry_safe(block, next, &sums->logged, node) {
		xa_cmpxchg(&sums->deferred, block->unit, block, NULL, 0);
		call_rcu(&block->rcu, deferred_free_rcu);
		cond_resched();
	}
	INIT_LIST_HEAD(&sums->logged);
	spin_lock(&sums->lock);
	list_for_each_entry_safe(page, next_page, &sums->logged_pages, logged_node) {
		list_del_init(&page->logged_node);
		bs_sum_page_unpin(sums, page);
	}
	spin_unlock(&sums->lock);
}

static bool has_deferred_block(struct bs_journal_client *client, u64 unit, u64 count)
{
	return bs_deferred_within(sums_of(client), unit, count);
}

static void evict_idle_pages(struct bs_journal_client *client)
{
	bs_sums_evict(sums_of(client), U32_MAX);
}

const struct bs_journal_ops bs_sums_journal_ops = {
	.stage = stage_updates,
	.write_home = write_deferred_home,
	.checkpointed = retire_updates,
	.has_logged = has_deferred_block,
	.shed_memory = evict_idle_pages,
};
