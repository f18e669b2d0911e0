// SPDX-License-Identifier: GPL-2.0
/*
 * The clusters of the checksum table. It has room for every unit of the store, so
 * no write needs space for a checksum. It is never cleared: a sum counts only
 * while its block is written.
 */
#include "io/sums.h"

#define MAX_HEADROOM	1024U
/* The other runs are left for the store to grow by. */
#define FIRST_RUNS	(BSF_DIRECTORY_RUNS / 2)
#define COPY_UNITS	64U
/* A part of the table that leaves a margin is split into runs of at least this fraction. */
#define MOVED_RUNS	8U

u32 bs_sums_headroom(const struct bs_sums *sums)
{
	/* Deferred blocks must not pass through a margin. */
	if (sums->journal->exposed)
		return 0;
	return min(sums->dev->sb.journal_units / 8, MAX_HEADROOM);
}

/* For creating or removing it. */
static int reserve_for_table(struct bs_sums *sums, const struct bsf_directory *table)
{
	struct bs_reservation room = bs_reservation(sums->journal);

	bs_reservation_add(&room, BS_ITEM_SUPERBLOCK, 1);
	bs_reservation_add(&room, BS_ITEM_ALLOCATED_PAGE, BSF_DIRECTORY_COPIES);
	bs_reservation_add(&room, BS_ITEM_RUN, table->nr_runs);
	bs_reservation_add(&room, BS_ITEM_RUN_CLUSTER, table->clusters);
	return bs_reservation_take(&room);
}

static void apply_to_all(struct bs_sums *sums, const struct bsf_directory *table,
			 void (*action)(struct bs_space *space, u32 cluster))
{
	for (u32 i = 0; i < table->nr_runs; i++) {
		for (u32 at = 0; at < table->run[i].count; at++) {
			action(sums->space, table->run[i].start + at);
			cond_resched();
		}
	}
}

/* Passes over runs that are too short for the table to fit in FIRST_RUNS of them. */
static int table_allocate(struct bs_sums *sums, struct bsf_directory *table)
{
	u32 wanted = bsf_sums_clusters(&sums->dev->sb), at = 0;

	if (bs_space_free_clusters(sums->space) < wanted)
		return -ENOSPC;
	while (table->clusters < wanted) {
		u32 left = wanted - table->clusters;
		u32 least = DIV_ROUND_UP(left, FIRST_RUNS - table->nr_runs);
		struct bsf_run run = bs_clusters_alloc_run(sums->space, at, least, left);

		if (!run.count)
			return -EMLINK;
		table->run[table->nr_runs++] = run;
		table->clusters += run.count;
		at = run.start + run.count;
	}
	return 0;
}

static void stage_directory(struct bs_sums *sums)
{
	for (u32 i = 0; i < BSF_DIRECTORY_COPIES; i++) {
		u32 page = sums->dev->sb.sums_page[i];

		bsf_sums_encode(&sums->dev->sb, sums->table, page, sums->journal->seq,
				sums->journal->scratch);
		bs_txn_put(sums->journal, bsf_page_unit(&sums->dev->sb, page),
			   sums->journal->scratch);
	}
}

int bs_table_create(struct bs_sums *sums)
{
	struct bsf_directory *table = bsf_alloc(sizeof(*table));
	int err;

	if (!table)
		return -ENOMEM;
	err = table_allocate(sums, table);
	if (!err)
		err = reserve_for_table(sums, table);
	if (!err && !bs_pages_reserve(sums->space, BSF_DIRECTORY_COPIES, BS_NEED_NORMAL))
		err = -EDQUOT;
	if (err) {
		apply_to_all(sums, table, bs_cluster_unalloc);
		bsf_free(table);
		return err;
	}

	apply_to_all(sums, table, bs_cluster_record);
	for (u32 i = 0; i < BSF_DIRECTORY_COPIES; i++)
		sums->dev->sb.sums_page[i] = bs_page_take(sums->space, false);
	sums->dev->sb.incompat |= BSF_INCOMPAT_CHECKSUM;
	sums->table = table;
	sums->journal->headroom = bs_sums_headroom(sums);
	sums->space->withheld = table->clusters;
	stage_directory(sums);
	bs_txn_put_super(sums->journal);
	bs_space_set_marks(sums->space);
	return bs_txn_commit(sums->journal);
}

/* The journal is emptied first, since without the feature it may not patch data. */
void bs_table_remove(struct bs_sums *sums)
{
	struct bsf_directory *table = sums->table;

	if (bs_txn_empty(sums->journal) || reserve_for_table(sums, table))
		return;
	bs_sums_drop(sums);
	apply_to_all(sums, table, bs_cluster_free);
	for (u32 i = 0; i < BSF_DIRECTORY_COPIES; i++) {
		bs_page_free(sums->space, sums->dev->sb.sums_page[i]);
		sums->dev->sb.sums_page[i] = 0;
	}
	sums->dev->sb.incompat &= ~BSF_INCOMPAT_CHECKSUM;
	sums->table = NULL;
	sums->journal->headroom = 0;
	sums->space->withheld = 0;
	bsf_free(table);
	bs_txn_put_super(sums->journal);
	bs_space_set_marks(sums->space);
	bs_txn_commit(sums->journal);
}

int bs_table_shortfall(const struct bs_sums *sums, const struct bsf_super *grown)
{
	const struct bsf_directory *table = sums->table;
	u32 count = table ? bsf_sums_clusters(grown) - table->clusters : 0;

	return count && table->nr_runs == BSF_DIRECTORY_RUNS ? -EMLINK : count;
}

/* Look-ups take no lock: none reaches the new run before the new clusters are handed out. */
void bs_table_extend(struct bs_sums *sums, struct bsf_run run)
{
	struct bsf_directory *table = sums->table;

	if (!run.count)
		return;
	table->run[table->nr_runs++] = run;
	table->clusters += run.count;
	sums->space->withheld = table->clusters;
	for (u32 at = 0; at < run.count; at++)
		bs_cluster_record(sums->space, run.start + at);
	stage_directory(sums);
}

/* The first clusters of the table that lie in a margin, and the index of their run. */
static struct bsf_run find_stranded(struct bs_sums *sums, u32 *index)
{
	const struct bs_margins *margins = &sums->space->margins;
	const struct bsf_directory *table = sums->table;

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

static int copy_units(struct bs_sums *sums, u64 from, u64 to, u64 count)
{
	void *buf = bsf_alloc_units(COPY_UNITS);
	int err = buf ? 0 : -ENOMEM;

	for (u64 at = 0; at < count && !err; at += COPY_UNITS) {
		u32 step = min_t(u64, count - at, COPY_UNITS);

		err = bs_device_io(sums->dev, REQ_OP_READ | REQ_META, from + at, step, buf);
		if (!err)
			err = bs_device_io(sums->dev, REQ_OP_WRITE | REQ_META, to + at, step, buf);
	}
	bsf_free(buf);
	return err;
}

static void append_run(struct bsf_directory *table, u32 first, u32 end)
{
	if (first < end)
		table->run[table->nr_runs++] = (struct bsf_run){ first, end - first };
}

/* Makes @moved like @table, but with @to in place of as many clusters of run @index from @from. */
static void table_splice(struct bsf_directory *moved, const struct bsf_directory *table, u32 index,
			 u32 from, struct bsf_run to)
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
 * directory names them. Leaves the old directory in *other if it was replaced.
 */
static int move_part(struct bs_sums *sums, u32 index, struct bsf_run from,
		     struct bsf_directory **other)
{
	struct bs_reservation room = bs_reservation(sums->journal);
	struct bsf_directory *table = sums->table;
	struct bsf_run to;
	int err = bs_txn_empty(sums->journal);

	if (err)
		return err;
	if (table->nr_runs + 2 > BSF_DIRECTORY_RUNS)
		return -EMLINK;
	to = bs_clusters_alloc_run(sums->space, 0, DIV_ROUND_UP(from.count, MOVED_RUNS),
				   from.count);
	if (!to.count)
		return READ_ONCE(sums->space->free_clusters) ? -EMLINK : -ENOSPC;
	bs_reservation_add(&room, BS_ITEM_PAGE, BSF_DIRECTORY_COPIES);
	bs_reservation_add(&room, BS_ITEM_RUN, 2);
	err = bs_reservation_take(&room);
	if (!err)
		err = copy_units(sums, bs_cluster_unit(sums->dev, from.start),
				 bs_cluster_unit(sums->dev, to.start),
				 bs_clusters_length(sums->dev, to.count));
	for (u32 at = 0; at < to.count; at++) {
		if (err) {
			bs_cluster_unalloc(sums->space, to.start + at);
		} else {
			bs_cluster_record(sums->space, to.start + at);
			bs_cluster_free(sums->space, from.start + at);
		}
	}
	if (err)
		return err;
	table_splice(*other, table, index, from.start, to);
	/* Look-ups take no lock. */
	smp_store_release(&sums->table, *other);
	*other = table;
	stage_directory(sums);
	return 0;
}

/* Its clusters may still hold what a guest wrote there, and guests choose what is hashed. */
int bs_table_leave_margins(struct bs_sums *sums)
{
	for (;;) {
		struct bsf_directory *other;
		u32 index;
		struct bsf_run from = find_stranded(sums, &index);
		int err;

		if (!from.count)
			return 0;
		other = bsf_alloc(sizeof(*other));
		if (!other)
			return -ENOMEM;
		bs_txn_begin(sums->journal);
		err = move_part(sums, index, from, &other);
		err = bs_txn_end(sums->journal) ?: err;
		/* A request may still be reading the old directory. */
		bs_device_drain(sums->dev);
		bsf_free(other);
		if (err)
			return err;
	}
}
