// SPDX-License-Identifier: GPL-2.0
/*
 * Moving stranded clusters out of the margins (space/space.h), a map page at a time.
 * Writes to the page's blob wait at its barrier, and reads go on. The copies are
 * written first; then one transaction maps them and frees the old clusters, so a
 * crash leaves each blob with one or the other. Erasing follows their release.
 */
#include <linux/sched/mm.h>

#include "jobs/internal.h"

struct mover {
	struct bs_catalog *catalog;
	struct bs_copier copier;
	u64 sums[BS_COPY_BLOCKS];
	u32 copies[BS_MAP_PAGE_CLUSTERS];	/* for the present map page; 0 for none */
	bool full;
	int err;			/* of the last cluster that could not be copied */
};

/* Moves to the first stranded cluster from cluster->index on, and before @end. */
static bool find_stranded(struct bs_blob *blob, struct bs_cluster *cluster, u64 end)
{
	const struct bs_margins *margins = &blob->catalog->space->margins;

	for (; bs_layer_next_cluster(blob->layer, cluster, end); cluster->index++) {
		if (cluster->number && bs_margins_contain(margins, cluster->number))
			return true;
		cond_resched();
	}
	return false;
}

/* Fills in mover->copies. A cluster that cannot be copied stays, and holds up no other. */
static void copy_stranded(struct mover *mover, struct bs_blob *blob, u64 first)
{
	struct bs_cluster cluster = { .index = first };
	struct bs_space *space = mover->catalog->space;
	struct bs_device *dev = mover->catalog->dev;
	u32 copy = 0;

	memset(mover->copies, 0, sizeof(mover->copies));
	for (; find_stranded(blob, &cluster, first + BS_MAP_PAGE_CLUSTERS); cluster.index++) {
		int err;

		copy = bs_cluster_alloc(space, copy);
		if (!copy) {
			mover->full = true;
			return;
		}
		err = bs_copy_written(&mover->copier, &blob->io,
				      cluster.index * dev->cluster_blocks, dev->cluster_blocks,
				      bs_cluster_unit(dev, copy));
		if (err) {
			mover->err = err;
			bs_cluster_unalloc(space, copy);
		} else {
			mover->copies[cluster.index - first] = copy;
		}
	}
}

/* Once the barrier is drained and the map committed, nobody else changes the map page. */
static void move_page(struct mover *mover, struct bs_blob *blob, u64 first)
{
	struct bs_journal *journal = mover->catalog->journal;
	/* Reclaim must not wait for a write that is held at the barrier. */
	unsigned int noio = memalloc_noio_save();

	bs_barrier_close(&blob->io.barrier);
	bs_barrier_drain(&blob->io.barrier);
	if (!bs_journal_commit(journal)) {
		copy_stranded(mover, blob, first);
		/* The commit's flush makes the copies durable first, and it carries their sums. */
		bs_txn_begin(journal);
		bs_layer_relocate(blob->layer, first, mover->copies);
		bs_txn_end(journal);
	}
	bs_barrier_open(&blob->io.barrier);
	memalloc_noio_restore(noio);
}

static void move_blobs(struct mover *mover)
{
	struct bs_blob *blob;
	unsigned long page;

	xa_for_each(&mover->catalog->blobs, page, blob) {
		struct bs_cluster cluster = {};

		while (find_stranded(blob, &cluster, U64_MAX)) {
			u64 first = round_down(cluster.index, BS_MAP_PAGE_CLUSTERS);

			move_page(mover, blob, first);
			if (mover->full || !bs_device_is_writable(mover->catalog->dev))
				return;
			cluster.index = first + BS_MAP_PAGE_CLUSTERS;
		}
	}
}

/* What is stranded after a result of 0 belongs to a damaged blob, or to none. */
static int move_all(struct bs_catalog *catalog)
{
	struct mover *mover = kzalloc(sizeof(*mover), GFP_KERNEL);
	void *buffer = bsf_alloc_units(BS_COPY_BLOCKS);
	int err = -ENOMEM;

	if (mover && buffer) {
		mover->catalog = catalog;
		mover->copier.buffer = buffer;
		mover->copier.sums = mover->sums;
		move_blobs(mover);
		err = mover->full ? -ENOSPC : bs_table_leave_margins(catalog->sums) ?: mover->err;
	}
	bsf_free(buffer);
	kfree(mover);
	return bs_space_sync(catalog->space) ?: err;
}

static void note_stranded(struct bs_catalog *catalog, int err, struct bs_report *report)
{
	u32 count = bs_margins_stranded(catalog->space);
	const char *way_out;

	if (!count)
		return;
	if (err == -ENOSPC || err == -EMLINK)
		way_out = "there is no room to move them, so delete or trim blobs, or grow it";
	else if (err)
		way_out = "moving them failed, and the next attach tries again";
	else
		way_out = "no sound blob owns them, so detach it and check it";
	bs_note(report,
		"store %s has %u clusters of data where blkid and mdadm look for signatures; %s",
		catalog->name, count, way_out);
}

static void move_and_erase(struct bs_catalog *catalog, bool move, struct bs_report *report)
{
	struct bs_space *space = catalog->space;
	int err;

	if (move && bs_margins_stranded(catalog->space)) {
		err = move_all(catalog);
		space->margins.retry_above = 0;
		if (err != -ENOSPC && err != -ENOMEM)
			space->margins.retry_above = READ_ONCE(space->free_clusters);
		note_stranded(catalog, err, report);
	}
	if (!bs_device_is_writable(catalog->dev))
		return;
	err = bs_margins_erase(catalog->space);
	if (err)
		bs_note(report, "cannot erase old signatures on %s: error %d; attach tries again",
			catalog->dev->path, -err);
}

void bs_jobs_guard_margins(struct bs_catalog *catalog, struct bs_report *report)
{
	int err = bs_journal_avoid_margins(catalog->journal, bs_catalog_journal_slack(catalog));

	bs_catalog_set_limits(catalog);
	if (err)
		bs_note(report, "cannot erase old journal records on %s: error %d",
			catalog->dev->path, -err);
	if (catalog->journal->exposed && catalog->sums->table)
		bs_note(report,
			"writes to the checksummed blobs of store %s pass through places where blkid looks for signatures; move them to a larger store",
			catalog->name);
	move_and_erase(catalog, true, report);
}

bool bs_jobs_margins_pending(struct bs_catalog *catalog)
{
	struct bs_margins *margins = &catalog->space->margins;
	bool pending;

	spin_lock_irq(&catalog->space->lock);
	pending = bs_margins_stranded(catalog->space) || margins->unerased;
	spin_unlock_irq(&catalog->space->lock);
	return pending && bs_device_is_writable(catalog->dev);
}

void bs_jobs_tend_margins(struct bs_catalog *catalog)
{
	struct bs_space *space = catalog->space;

	if (bs_jobs_margins_pending(catalog))
		move_and_erase(catalog,
			       READ_ONCE(space->free_clusters) > space->margins.retry_above, NULL);
}

void bs_jobs_finish_margins(struct bs_catalog *catalog)
{
	if (bs_jobs_margins_pending(catalog) && !bs_space_sync(catalog->space))
		bs_jobs_tend_margins(catalog);
}
