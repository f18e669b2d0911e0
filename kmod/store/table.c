// SPDX-License-Identifier: GPL-2.0
/*
 * The clusters of the checksum table. It has room for every unit of the store, so
 * no write needs space for a checksum. It is never cleared: a sum counts only
 * while its block is written.
 */
#include "store/sums.h"

#define MAX_HEADROOM	1024U
/* The other runs are left for the store to grow by. */
#define FIRST_RUNS	(BSF_SUMS_RUNS / 2)

u32 bs_sums_headroom(const struct bs_store *store)
{
	return min(store->sb.journal_units / 8, MAX_HEADROOM);
}

static u32 table_cost(const struct bs_store *store, const struct bsf_sums *table)
{
	u32 mask_units = 2 * table->nr_runs + bsf_mask_index(table->clusters);

	return 1 + BSF_SUMS_COPIES + bs_space_cost(store, mask_units, BSF_SUMS_COPIES);
}

static void apply_to_all(struct bs_store *store, const struct bsf_sums *table,
			 void (*action)(struct bs_store *store, u32 cluster))
{
	for (u32 i = 0; i < table->nr_runs; i++) {
		for (u32 at = 0; at < table->run[i].count; at++) {
			action(store, table->run[i].start + at);
			cond_resched();
		}
	}
}

/* Passes over runs that are too short for the table to fit in FIRST_RUNS of them. */
static int gather(struct bs_store *store, struct bsf_sums *table)
{
	u32 wanted = bsf_sums_clusters(&store->sb), end = store->sb.nr_clusters, at = 0;

	if (bs_space_free_clusters(store) < wanted)
		return -ENOSPC;
	while (table->clusters < wanted) {
		u32 left = wanted - table->clusters, count;
		u32 least = DIV_ROUND_UP(left, FIRST_RUNS - table->nr_runs);

		at = find_next_zero_bit_le(store->space.busy, end, at);
		if (at >= end)
			return -EMLINK;
		count = find_next_bit_le(store->space.busy, at + min(left, end - at), at) - at;
		if (count >= least && bs_clusters_take(store, at, count)) {
			table->run[table->nr_runs++] = (struct bsf_run){ at, count };
			table->clusters += count;
		}
		at += count;
		cond_resched();
	}
	return 0;
}

static void stage_directory(struct bs_store *store)
{
	for (u32 i = 0; i < BSF_SUMS_COPIES; i++) {
		u32 page = store->sb.sums_page[i];

		bsf_sums_encode(&store->sb, store->sums.table, page, store->journal.seq,
				store->scratch);
		bs_txn_put(store, bsf_page_unit(&store->sb, page), store->scratch);
	}
}

int bs_table_create(struct bs_store *store)
{
	struct bsf_sums *table = bsf_alloc(sizeof(*table));
	int err;

	if (!table)
		return -ENOMEM;
	err = gather(store, table) ?: bs_txn_reserve(store, table_cost(store, table));
	if (!err && !bs_pages_reserve(store, BSF_SUMS_COPIES, BS_NEED_NORMAL))
		err = -EDQUOT;
	if (err) {
		apply_to_all(store, table, bs_cluster_unalloc);
		bsf_free(table);
		return err;
	}

	apply_to_all(store, table, bs_cluster_record);
	for (u32 i = 0; i < BSF_SUMS_COPIES; i++)
		store->sb.sums_page[i] = bs_page_take(store, false);
	store->sb.incompat |= BSF_INCOMPAT_CHECKSUM;
	store->sums.table = table;
	store->journal.headroom = bs_sums_headroom(store);
	stage_directory(store);
	bs_txn_put_super(store);
	bs_space_set_marks(store);
	return bs_txn_commit(store);
}

/* The journal is emptied first, since without the feature it may not patch data. */
void bs_table_remove(struct bs_store *store)
{
	struct bsf_sums *table = store->sums.table;

	if (bs_txn_empty(store) || bs_txn_reserve(store, table_cost(store, table)))
		return;
	bs_sums_drop(store);
	apply_to_all(store, table, bs_cluster_free);
	for (u32 i = 0; i < BSF_SUMS_COPIES; i++) {
		bs_page_free(store, store->sb.sums_page[i]);
		store->sb.sums_page[i] = 0;
	}
	store->sb.incompat &= ~BSF_INCOMPAT_CHECKSUM;
	store->sums.table = NULL;
	store->journal.headroom = 0;
	bsf_free(table);
	bs_txn_put_super(store);
	bs_space_set_marks(store);
	bs_txn_commit(store);
}

int bs_table_shortfall(const struct bs_store *store, const struct bsf_super *grown)
{
	const struct bsf_sums *table = store->sums.table;
	u32 count = table ? bsf_sums_clusters(grown) - table->clusters : 0;

	return count && table->nr_runs == BSF_SUMS_RUNS ? -EMLINK : count;
}

/* Look-ups take no lock: none reaches the new run before the new clusters are handed out. */
void bs_table_extend(struct bs_store *store, struct bsf_run run)
{
	struct bsf_sums *table = store->sums.table;

	if (!run.count)
		return;
	table->run[table->nr_runs++] = run;
	table->clusters += run.count;
	for (u32 at = 0; at < run.count; at++) {
		bs_cluster_record(store, run.start + at);
		spin_lock_irq(&store->space.lock);
		__set_bit_le(run.start + at, store->space.busy);
		spin_unlock_irq(&store->space.lock);
	}
	stage_directory(store);
}
