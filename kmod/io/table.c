// SPDX-License-Identifier: GPL-2.0
/*
 * The clusters of the checksum table. It has room for every unit of the store, so
 * no write needs space for a checksum. It is never cleared: a sum counts only
 * while its block is written.
 */
#include "io/sums.h"

#define MAX_HEADROOM	1024U
/* The other runs are left for the store to grow by. */
#define FIRST_RUNS	(BSF_SUMS_RUNS / 2)
#define COPY_UNITS	64U
/* A part of the table that leaves a margin is split into runs of at least this fraction. */
#define MOVED_RUNS	8U

u32 bs_sums_headroom(const struct bs_store *store)
{
	/* Deferred blocks must not pass through a margin. */
	if (store->space.margins.journal_exposed)
		return 0;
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

/* Allocates up to @most of the first free run from @at on that has at least @least clusters. */
static struct bsf_run take_run(struct bs_store *store, u32 at, u32 least, u32 most)
{
	u32 end = store->sb.nr_clusters;

	while ((at = find_next_zero_bit_le(store->space.busy, end, at)) < end) {
		u32 count = find_next_bit_le(store->space.busy, at + min(most, end - at), at) - at;

		if (count >= least && bs_clusters_take(store, at, count))
			return (struct bsf_run){ at, count };
		at += count;
		cond_resched();
	}
	return (struct bsf_run){};
}

/* Passes over runs that are too short for the table to fit in FIRST_RUNS of them. */
static int gather(struct bs_store *store, struct bsf_sums *table)
{
	u32 wanted = bsf_sums_clusters(&store->sb), at = 0;

	if (bs_space_free_clusters(store) < wanted)
		return -ENOSPC;
	while (table->clusters < wanted) {
		u32 left = wanted - table->clusters;
		u32 least = DIV_ROUND_UP(left, FIRST_RUNS - table->nr_runs);
		struct bsf_run run = take_run(store, at, least, left);

		if (!run.count)
			return -EMLINK;
		table->run[table->nr_runs++] = run;
		table->clusters += run.count;
		at = run.start + run.count;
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

/* The first clusters of the table that lie in a margin, and the index of their run. */
static struct bsf_run find_stranded(struct bs_store *store, u32 *index)
{
	const struct bs_margins *margins = &store->space.margins;
	const struct bsf_sums *table = store->sums.table;

	for (*index = 0; table && *index < table->nr_runs; ++*index) {
		const struct bsf_run *run = &table->run[*index];

		for (u32 i = 0; i < margins->nr_runs; i++) {
			const struct bsf_run *margin = &margins->runs[i];
			u32 first = max(run->start, margin->start);
			u32 end = min(run->start + run->count, margin->start + margin->count);

			if (first < end)
				return (struct bsf_run){ first, end - first };
		}
	}
	return (struct bsf_run){};
}

static int copy_units(struct bs_store *store, u64 from, u64 to, u64 count)
{
	void *buf = bsf_alloc_units(COPY_UNITS);
	int err = buf ? 0 : -ENOMEM;

	for (u64 at = 0; at < count && !err; at += COPY_UNITS) {
		u32 step = min_t(u64, count - at, COPY_UNITS);

		err = bs_store_io(store, REQ_OP_READ | REQ_META, from + at, step, buf) ?:
		      bs_store_io(store, REQ_OP_WRITE | REQ_META, to + at, step, buf);
	}
	bsf_free(buf);
	return err;
}

static void append_run(struct bsf_sums *table, u32 first, u32 end)
{
	if (first < end)
		table->run[table->nr_runs++] = (struct bsf_run){ first, end - first };
}

/* Makes @moved like @table, but with @to in place of as many clusters of run @index from @from. */
static void splice(struct bsf_sums *moved, const struct bsf_sums *table, u32 index, u32 from,
		   struct bsf_run to)
{
	moved->clusters = table->clusters;
	for (u32 i = 0; i < table->nr_runs; i++) {
		u32 first = table->run[i].start, end = first + table->run[i].count;

		if (i == index) {
			append_run(moved, first, from);
			append_run(moved, to.start, to.start + to.count);
			first = from + to.count;
		}
		append_run(moved, first, end);
	}
}

/*
 * With the journal empty and the commit lock held, the table's pages are at home
 * and stay as they are. The commit's flush makes their copies durable before the
 * directory names them. Leaves the old directory in *spare if it was replaced.
 */
static int move_part(struct bs_store *store, u32 index, struct bsf_run from,
		     struct bsf_sums **spare)
{
	struct bsf_sums *table = store->sums.table;
	struct bsf_run to;
	int err = bs_txn_empty(store);

	if (err)
		return err;
	if (table->nr_runs + 2 > BSF_SUMS_RUNS)
		return -EMLINK;
	to = take_run(store, 0, DIV_ROUND_UP(from.count, MOVED_RUNS), from.count);
	if (!to.count)
		return READ_ONCE(store->space.free_clusters) ? -EMLINK : -ENOSPC;
	err = bs_txn_reserve(store, BSF_SUMS_COPIES + bs_space_cost(store, 4, 0)) ?:
	      copy_units(store, bs_cluster_unit(store, from.start),
			 bs_cluster_unit(store, to.start), bs_cluster_unit(store, to.count));
	for (u32 at = 0; at < to.count; at++) {
		if (err) {
			bs_cluster_unalloc(store, to.start + at);
		} else {
			bs_cluster_record(store, to.start + at);
			bs_cluster_free(store, from.start + at);
		}
	}
	if (err)
		return err;
	splice(*spare, table, index, from.start, to);
	/* Look-ups take no lock. */
	smp_store_release(&store->sums.table, *spare);
	*spare = table;
	stage_directory(store);
	return 0;
}

/* Its clusters may still hold what a guest wrote there, and guests choose what is hashed. */
int bs_table_leave_margins(struct bs_store *store)
{
	for (;;) {
		struct bsf_sums *spare;
		u32 index;
		struct bsf_run from = find_stranded(store, &index);
		int err;

		if (!from.count)
			return 0;
		spare = bsf_alloc(sizeof(*spare));
		if (!spare)
			return -ENOMEM;
		bs_txn_begin(store);
		err = move_part(store, index, from, &spare);
		err = bs_txn_end(store) ?: err;
		/* A request may still be reading the old directory. */
		bs_store_drain(store);
		bsf_free(spare);
		if (err)
			return err;
	}
}
