// SPDX-License-Identifier: GPL-2.0
/*
 * The journal: a redo log of patches to units. The image of each patched unit
 * stays in memory, to be compared with the next patch and to be written home
 * at the checkpoint.
 */
#include <linux/random.h>
#include <linux/sched/mm.h>

#include "device/trace.h"
#include "io/sums.h"
#include "store/sleep.h"

#define RECORD_BUFFER	32U	/* units */
/* A checkpoint is due at this many images, which bounds their memory. */
#define IMAGES_WANTED	4096U
#define LOGGED_WANTED	8192U

int bs_journal_init(struct bs_store *store)
{
	struct bs_journal *journal = &store->journal;

	xa_init(&journal->images);
	journal->records = bsf_alloc_units(RECORD_BUFFER);
	return journal->records ? 0 : -ENOMEM;
}

static void drop_images(struct bs_journal *journal)
{
	unsigned long unit;
	void *image;

	xa_for_each(&journal->images, unit, image)
		kfree(image);
	xa_destroy(&journal->images);
	journal->nr_images = 0;
	journal->nr_logged = 0;
}

void bs_journal_destroy(struct bs_store *store)
{
	drop_images(&store->journal);
	bsf_free(store->journal.records);
}

static int fail(struct bs_store *store, int err, const char *what)
{
	if (err)
		bs_store_fail(store, err, what);
	return err;
}

static void encode_super(struct bs_store *store)
{
	store->sb.margins_clean = READ_ONCE(store->space.margins.clean);
	bsf_super_encode(&store->sb);
}

/*
 * The preflush puts the home pages on the medium before the records go void.
 * Only one sector of a superblock changes, so neither write can tear. A crash
 * between the two leaves the copy behind, with records that are all still there.
 */
int bs_journal_reset(struct bs_store *store)
{
	const blk_opf_t opf = REQ_OP_WRITE | REQ_META | REQ_FUA;
	struct bsf_super *sb = &store->sb;
	int err;

	sb->journal_seq = store->journal.seq;
	sb->journal_nonce = get_random_u64();
	encode_super(store);
	memcpy(store->scratch, sb->raw, BSF_UNIT);
	err = bs_store_io(store, opf | REQ_PREFLUSH, 0, 1, store->scratch) ?:
	      bs_store_io(store, opf, bsf_annex_unit(sb, 0), 1, store->scratch);
	store->journal.position = 0;
	return fail(store, err, "writing the superblock");
}

/* Call with nothing uncommitted. A crash leaves home pages torn, and replay rebuilds them whole. */
int bs_journal_checkpoint(struct bs_store *store)
{
	struct bs_journal *journal = &store->journal;
	const char *what = journal->nr_logged ? "writing deferred blocks" : "writing metadata";
	u64 start = ktime_get_ns();
	struct bs_batch batch;
	unsigned long unit;
	void *image;
	int err;

	if (!bs_store_is_writable(store))
		return -EIO;
	bs_batch_start(&batch, store, store->dev.bdev, REQ_OP_WRITE | REQ_META | REQ_SYNC);
	xa_for_each_start(&journal->images, unit, image, 1)
		bs_batch_add(&batch, (u64)unit << BSF_UNIT_SHIFT, BSF_UNIT, image);
	bs_deferred_write_home(store, &batch);
	err = fail(store, bs_batch_wait(&batch), what) ?: bs_journal_reset(store);
	if (err)
		return err;
	bs_count(store, BS_CHECKPOINTS, 1);
	bs_count(store, BS_CHECKPOINT_BYTES,
		 (u64)(journal->nr_images + journal->nr_logged + 2) * BSF_UNIT);
	trace_blobstore_checkpoint(store, journal->nr_images, ktime_get_ns() - start);
	drop_images(journal);
	bs_updates_retire(store);
	return 0;
}

static void *open_record(struct bs_journal *journal)
{
	return journal->records + (size_t)journal->nr_records * BSF_UNIT;
}

/* The buffer is written before it would cross a gap in the annex, so it is one bio. */
static bool buffer_is_full(struct bs_store *store)
{
	struct bs_journal *journal = &store->journal;

	return journal->nr_records == RECORD_BUFFER ||
	       bsf_annex_unit(&store->sb, journal->position + 1) !=
	       bsf_annex_unit(&store->sb, journal->position) + 1;
}

/*
 * The last record commits. Its preflush makes the earlier records durable, and
 * the data that the transaction exposes: a block is marked written only after
 * its write has completed.
 */
static void close_record(struct bs_store *store, bool last)
{
	struct bs_journal *journal = &store->journal;
	blk_opf_t opf = REQ_OP_WRITE | REQ_META | (last ? REQ_PREFLUSH | REQ_FUA : 0);
	u32 count, first;

	bsf_journal_seal(&store->sb, open_record(journal), journal->position, journal->seq, last);
	journal->position++;
	count = ++journal->nr_records;
	if (!last && journal->position >= bsf_journal_room(&store->sb))
		fail(store, -E2BIG, "fitting a transaction into the journal");
	else if (!last && !buffer_is_full(store))
		return;

	first = journal->position - count;
	if (bs_store_is_writable(store))
		fail(store, bs_store_io(store, opf, bsf_annex_unit(&store->sb, 1 + first), count,
					journal->records), "writing the journal");
	bs_count(store, BS_JOURNAL_BYTES, count * BSF_UNIT);
	for (u32 i = 0; i < count; i++)
		bsf_journal_reuse(journal->records + i * BSF_UNIT);
	journal->nr_records = 0;
}

/* Positions in a margin get empty records, so that no guest's data passes through them. */
static void *usable_record(struct bs_store *store)
{
	const struct bs_margins *margins = &store->space.margins;

	while (unlikely(margins->nr_skipped) && bs_store_is_writable(store) &&
	       test_bit(store->journal.position, margins->skipped))
		close_record(store, false);
	return open_record(&store->journal);
}

static void *new_image(struct bs_store *store, u64 unit)
{
	struct bs_journal *journal = &store->journal;
	void *image = NULL;

	for (unsigned int attempt = 0;; attempt++) {
		gfp_t gfp = bs_loan_gfp(store, attempt, true);

		image = image ?: kmalloc(BSF_UNIT, gfp);
		if (image && !xa_insert(&journal->images, unit, image, gfp))
			break;
	}
	journal->nr_images++;
	return image;
}

void bs_txn_put(struct bs_store *store, u64 unit, const void *data)
{
	struct bs_journal *journal = &store->journal;
	void *old = xa_load(&journal->images, unit);
	u32 offset = 0;

	lockdep_assert_held(&store->commit_lock);
	if (!bs_store_is_writable(store) || (old && !memcmp(old, data, BSF_UNIT)))
		return;
	while (!bsf_journal_put(usable_record(store), unit, old, data, &offset)) {
		close_record(store, false);
		if (!bs_store_is_writable(store))
			return;
	}
	memcpy(old ?: new_image(store, unit), data, BSF_UNIT);
	journal->targets++;
}

void bs_txn_log(struct bs_store *store, u64 unit, const void *data)
{
	struct bs_journal *journal = &store->journal;
	u32 offset = 0;

	lockdep_assert_held(&store->commit_lock);
	while (bs_store_is_writable(store) &&
	       !bsf_journal_put_whole(usable_record(store), unit, data, &offset))
		close_record(store, false);
	journal->nr_logged++;
	journal->targets++;
}

void bs_txn_put_super(struct bs_store *store)
{
	encode_super(store);
	bs_txn_put(store, 0, store->sb.raw);
}

u32 bs_txn_capacity(const struct bs_store *store)
{
	u32 units = bsf_journal_room(&store->sb) - store->space.margins.nr_skipped, all;

	/* The inverse of bsf_journal_cost(). */
	all = min(BSF_JOURNAL_MAX_TARGETS, units - min(units, units / 32 + 2));
	return all - min(all, store->journal.headroom);
}

bool bs_txn_fits(const struct bs_store *store, u32 targets)
{
	const struct bs_journal *journal = &store->journal;
	u32 end = bsf_journal_room(&store->sb) -
		  bs_margins_skips_from(&store->space.margins, journal->position);

	if (targets > BSF_JOURNAL_MAX_TARGETS)
		return false;
	targets += store->space.nr_dirty + journal->headroom;
	return journal->position + bsf_journal_cost(targets) <= end &&
	       journal->nr_images + journal->nr_logged + targets <= BSF_JOURNAL_MAX_TARGETS &&
	       journal->nr_images < IMAGES_WANTED && journal->nr_logged < LOGGED_WANTED;
}

int bs_txn_reserve(struct bs_store *store, u32 targets)
{
	if (!bs_store_is_writable(store))
		return -EIO;
	if (bs_txn_fits(store, targets))
		return 0;
	if (targets > bs_txn_capacity(store))
		return -E2BIG;
	return bs_txn_empty(store);
}

int bs_txn_empty(struct bs_store *store)
{
	return bs_txn_commit(store) ?: store->journal.position ? bs_journal_checkpoint(store) : 0;
}

int bs_txn_commit(struct bs_store *store)
{
	struct bs_journal *journal = &store->journal;
	u32 position = journal->position;
	u64 start, took;

	bs_space_stage(store);
	if (journal->headroom)
		bs_updates_stage(store);
	if (!bs_store_is_writable(store))
		return -EIO;
	/* The release waits for the lock, and so for the end of this commit. */
	if (store->space.first_freed != U32_MAX)
		queue_work(store->wq, &store->space.release_work);
	if (!journal->targets)
		return 0;
	start = ktime_get_ns();
	close_record(store, true);
	if (!bs_store_is_writable(store))
		return -EIO;
	took = ktime_get_ns() - start;
	trace_blobstore_commit(store, journal->position - position, took);
	bs_count(store, BS_COMMITS, 1);
	bs_count(store, BS_COMMIT_MICROSECONDS, div_u64(took, NSEC_PER_USEC));
	WRITE_ONCE(journal->durable, journal->seq);
	journal->seq++;
	journal->targets = 0;
	/* The next commit cannot ask for room. This one is durable whatever becomes of that. */
	if (journal->headroom && !bs_txn_fits(store, 0))
		bs_journal_checkpoint(store);
	return 0;
}

void bs_txn_begin(struct bs_store *store)
{
	bs_store_lock_awake(store);
	store->noio_flags = memalloc_noio_save();
}

int bs_txn_end(struct bs_store *store)
{
	int err = bs_txn_commit(store);

	memalloc_noio_restore(store->noio_flags);
	mutex_unlock(&store->commit_lock);
	return err;
}
