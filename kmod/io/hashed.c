// SPDX-License-Identifier: GPL-2.0
/*
 * What plain writes do for hashed commits, which journal/hashed.c explains: small first
 * writes hash their blocks, and no write changes a block that replay may yet compare.
 */
#include "io/internal.h"

/* In one write. Beyond this, the copy costs more than the flush that it saves. */
#define COPIED_BLOCKS	16U

/* A guest may change its buffer in flight, so the device gets the copy that was hashed. */
struct hashed_write {
	struct bio bio;
	u64 unit;
	u32 count;
	u64 hashes[COPIED_BLOCKS];
	void *blocks[COPIED_BLOCKS];
	struct bio_vec vecs[COPIED_BLOCKS];
};

static struct bs_journal *journal_of(const struct bs_io *io)
{
	return io->blob->pipeline->maps->journal;
}

u64 bs_hashed_guard(struct bs_write *write, u64 unit, u32 span)
{
	struct bs_journal *journal = write->pipeline->maps->journal;
	u64 unconfirmed = bs_hashes_guard(journal, unit, span);
	struct bs_run run;

	for (u32 done = span; done < write->count && !unconfirmed; done += run.count) {
		bs_layer_lookup_known(write->layer, write->block + done, write->count - done, &run);
		unconfirmed = bs_hashes_guard(journal, run.unit, run.count);
	}
	return unconfirmed;
}

static void hashed_write_free(struct hashed_write *copy)
{
	while (copy->count--)
		kfree(copy->blocks[copy->count]);
	kfree(copy);
}

static struct hashed_write *hashed_write_alloc(u32 count)
{
	struct hashed_write *copy = kmalloc(sizeof(*copy), BS_GFP_TRY);

	if (!copy)
		return NULL;
	for (copy->count = 0; copy->count < count; copy->count++) {
		copy->blocks[copy->count] = kmalloc(BSF_UNIT, BS_GFP_TRY);
		if (!copy->blocks[copy->count]) {
			hashed_write_free(copy);
			return NULL;
		}
	}
	return copy;
}

/* The blocks are listed before they are published, and so before an overwrite can find them. */
static void hashed_write_end(struct bio *bio)
{
	struct hashed_write *copy = container_of(bio, struct hashed_write, bio);
	struct bs_io *io = bio->bi_private;

	if (bio->bi_status)
		WRITE_ONCE(io->status, bio->bi_status);
	else
		bs_hashes_add(journal_of(io), copy->unit, copy->hashes, copy->count);
	atomic_dec(&journal_of(io)->hashes.writing);
	bio_uninit(bio);
	hashed_write_free(copy);
	bs_io_put(io);
}

bool bs_hashed_send(struct bs_io *io, struct bs_cursor *cursor)
{
	struct bs_range *range = &io->range;
	struct hashed_write *copy;

	if (range->count > COPIED_BLOCKS || !bs_hashes_are_wanted(journal_of(io)) ||
	    !bs_range_is_pristine(range))
		return false;
	copy = hashed_write_alloc(range->count);
	if (!copy)
		return false;
	copy->unit = range->unit;
	bio_init(&copy->bio, NULL, copy->vecs, COPIED_BLOCKS, REQ_OP_WRITE);
	copy->bio.bi_iter.bi_sector = bs_unit_sector(copy->unit, 0);
	for (u32 i = 0; i < copy->count; i++) {
		void *block = copy->blocks[i];

		bs_cursor_copy(cursor, block, BSF_UNIT, false);
		copy->hashes[i] = bsf_unit_hash(&bs_io_device(io)->sb, copy->unit + i, block);
		__bio_add_page(&copy->bio, virt_to_page(block), BSF_UNIT, offset_in_page(block));
	}
	bs_range_set_hashed(range);
	atomic_inc(&journal_of(io)->hashes.begun);
	atomic_inc(&journal_of(io)->hashes.writing);
	bs_io_send_bio(io, &copy->bio, cursor->bio, hashed_write_end);
	return true;
}
