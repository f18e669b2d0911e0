// SPDX-License-Identifier: GPL-2.0
/* A blob's requests, one at a time, and the count of the blocks that it and its snapshots hold. */
#include "lifecycle.h"

struct tally tally;

static u8 buffer[SZ_1M] __aligned(PAGE_SIZE);
static u32 last_serial;

static void request_ended(struct bio *bio)
{
	complete(bio->bi_private);
}

static void issue(struct volume *volume, enum req_op op, u64 block, u32 count, void *data)
{
	DECLARE_COMPLETION_ONSTACK(done);
	struct request *list = NULL;
	struct bio_vec vec;
	struct bio bio;

	bio_init(&bio, volume->disk->part0, &vec, 1, op);
	bio.bi_iter = (struct bvec_iter){ block * BLOCK_SECTORS, data ? 0 : count * BLOCK };
	if (data)
		__bio_add_page(&bio, virt_to_page(data), count * BLOCK, 0);
	bio.bi_end_io = request_ended;
	bio.bi_private = &done;
	sim_request_add(&list, volume->disk, &bio);
	sim_dispatch(list);
	wait_for_completion(&done);
	if (bio.bi_status == BLK_STS_NOSPC)
		give_up("the store is full after %llu snapshots, with %llu MiB to keep",
			tally.snapshots, tally.kept / MIB_BLOCKS);
	sim_assert(!bio.bi_status, "request %u at block %llu of %s fails with error %d", op, block,
		   volume->name, -blk_status_to_errno(bio.bi_status));
}

/* Splits it as the block layer would. */
static void transfer(struct volume *volume, enum req_op op, u64 block, u64 count, void *data)
{
	const struct queue_limits *limits = &volume->disk->queue->limits;
	u32 most = data ? limits->max_hw_sectors : limits->max_hw_discard_sectors;

	for (u64 step; count; block += step, count -= step) {
		step = min(count, most / BLOCK_SECTORS);
		issue(volume, op, block, step, data);
		data = data ? data + step * BLOCK : NULL;
	}
}

static struct label *label_at(u64 index)
{
	return (struct label *)(buffer + index * BLOCK);
}

static void replace(struct volume *volume, u64 block, u32 serial)
{
	u32 old;

	if (!volume->serials)
		return;
	old = volume->serials[block];
	if (old > volume->frozen)
		tally.kept--;
	else if (old > volume->inherited)
		volume->last_held[volume->snapshots - 1]++;
	volume->serials[block] = serial;
	tally.kept += !!serial;
}

void volume_write(struct volume *volume, u64 block, u64 count)
{
	for (u64 step; count; block += step, count -= step) {
		step = min(count, MIB_BLOCKS);
		if (last_serial > U32_MAX - step)
			give_up("a run can write at most 16 TiB");
		for (u64 i = 0; i < step; i++) {
			replace(volume, block + i, ++last_serial);
			*label_at(i) = (struct label){ LABEL_MAGIC, last_serial };
		}
		transfer(volume, REQ_OP_WRITE, block, step, buffer);
		tally.written += step;
	}
	if (++volume->unflushed == options.flush_every)
		volume_flush(volume);
}

void volume_discard(struct volume *volume, u64 block, u64 count)
{
	for (u64 i = 0; i < count; i++)
		replace(volume, block + i, 0);
	transfer(volume, REQ_OP_DISCARD, block, count, NULL);
}

void volume_flush(struct volume *volume)
{
	issue(volume, REQ_OP_FLUSH, 0, 0, NULL);
	volume->unflushed = 0;
}

u64 volume_read(struct volume *volume)
{
	u64 held = 0;

	for (u64 block = 0; volume->serials && block < volume->blocks; block += MIB_BLOCKS) {
		for (u32 i = 0; i < MIB_BLOCKS; i++)
			*label_at(i) = (struct label){ U64_MAX, U64_MAX };
		transfer(volume, REQ_OP_READ, block, MIB_BLOCKS, buffer);
		for (u32 i = 0; i < MIB_BLOCKS; i++) {
			u32 serial = volume->serials[block + i];

			sim_assert(label_at(i)->serial == serial &&
				   label_at(i)->magic == (serial ? LABEL_MAGIC : 0),
				   "wrong data: block %llu of %s holds write %llu, not %u",
				   block + i, volume->name, label_at(i)->serial, serial);
			held += !!serial;
		}
	}
	return held;
}

/* It lasts until the next call. */
static const char *snapshot_name(const struct volume *volume, u32 number)
{
	static char name[32];

	snprintf(name, sizeof(name), "%s.%u", volume->name, number);
	return name;
}

void volume_snapshot(struct volume *volume)
{
	blob_snapshot(volume->name, snapshot_name(volume, volume->snapshots));
	volume->last_held = sim_realloc(volume->last_held, (volume->snapshots + 1) * sizeof(u64));
	volume->last_held[volume->snapshots++] = 0;
	volume->frozen = last_serial;
	tally.snapshots++;
	if (volume->snapshots - volume->oldest <= options.keep)
		return;
	blob_delete(snapshot_name(volume, volume->oldest));
	tally.kept -= volume->last_held[volume->oldest++];
	tally.deleted++;
}

void volume_create(struct volume *volume, u64 blocks, const struct volume *origin)
{
	static u32 created;

	*volume = (struct volume){ .blocks = blocks };
	snprintf(volume->name, sizeof(volume->name), "v%u", created++);
	volume->disk = blob_create(volume->name, blocks * BLOCK,
				   origin ? snapshot_name(origin, origin->snapshots - 1) : NULL);
	if (options.image)
		return;
	volume->serials = sim_zalloc(blocks * sizeof(u32));
	if (!origin)
		return;
	memcpy(volume->serials, origin->serials, blocks * sizeof(u32));
	volume->inherited = origin->frozen;
	volume->frozen = origin->frozen;
}

void volume_close(struct volume *volume)
{
	sim_disk_close(volume->disk);
	sim_free(volume->serials);
	sim_free(volume->last_held);
}
