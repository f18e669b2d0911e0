// SPDX-License-Identifier: GPL-2.0
/*
 * Each bio gets a task, and so overtakes others. Its data moves at one instant between its
 * submission and its end. A flush covers only the writes that had ended when it was submitted.
 */
#include <stdio.h>

#include "disk.h"

#define LONGEST_STALL (20 * NSEC_PER_SEC)

struct transfer {
	struct disk *disk;
	struct bio *bio;
	u64 submitted;
};

static void take_time(struct disk *disk)
{
	if (sim_one_in(disk->stalls)) {
		disk->stalled_until = sim_now + sim_below(LONGEST_STALL);
		sim_trace("%s stalls", disk->gendisk->disk_name);
		counts.stalls++;
	}
	if (disk->stalled_until > sim_now)
		sim_sleep(disk->stalled_until - sim_now);
	if (!sim_one_in(4))
		sim_sleep(sim_some_time());
}

static bool fails(struct disk *disk, struct bio *bio)
{
	if (!disk->dead && !sim_one_in(disk->fails))
		return false;
	sim_trace("%s refuses request %#x at %llu+%u", disk->gendisk->disk_name, bio->bi_opf,
		  bio->bi_iter.bi_sector, bio_sectors(bio));
	disk->dead = disk->dies;
	if (disk->dead)
		life_end();
	disk->errors++;
	counts.disk_errors++;
	bio->bi_status = BLK_STS_IOERR;
	return true;
}

/* After one that fails, no later flush saves what the cache held. */
static void flush(struct disk *disk, struct bio *bio, u64 submitted)
{
	struct record *record = disk->record;
	u64 now = tick();

	if (fails(disk, bio) || !record) {
		if (record)
			record->flushed = record->count;
		return;
	}
	for (u32 i = record->flushed; i < record->count; i++) {
		struct change *change = &record->changes[i];

		if (change->completed < submitted)
			change->durable = min(change->durable, now);
		if (change->durable != NEVER && i == record->flushed)
			record->flushed++;
	}
}

static void read_data(struct disk *disk, struct bio *bio)
{
	struct bvec_iter iter;
	struct bio_vec vec;

	bio_for_each_bvec(vec, bio, iter) {
		if (bio->bi_status)
			memset(bvec_virt(&vec), 0xee, vec.bv_len);
		else
			image_read(&disk->image, iter.bi_sector, vec.bv_len / SECTOR_SIZE,
				   bvec_virt(&vec));
	}
}

static const u8 *copy_data(struct bio *bio)
{
	u8 *data = arena_alloc(bio->bi_iter.bi_size), *at = data;
	struct bvec_iter iter;
	struct bio_vec vec;

	bio_for_each_bvec(vec, bio, iter) {
		memcpy_from_bvec(at, &vec);
		at += vec.bv_len;
	}
	return data;
}

/* Returns its place in the record. One that fails stops part of the way. */
static u32 write_data(struct disk *disk, struct bio *bio)
{
	struct record *record = disk->record;
	struct change change = {
		.sector = bio->bi_iter.bi_sector, .count = bio_sectors(bio),
		.repeated = bio_op(bio) != REQ_OP_WRITE,
		.landed = tick(), .completed = NEVER, .durable = NEVER,
	};

	sim_assert(record, "%s is written to", disk->gendisk->disk_name);
	if (change.repeated)
		change.data = bio_op(bio) == REQ_OP_DISCARD ? garbage_sector() : zero_sector;
	else
		change.data = copy_data(bio);
	if (bio->bi_status)
		change.count = round_down(sim_below(change.count + 1),
					  setting.sector_size / SECTOR_SIZE);
	if (setting.trace)
		printf("%8llu disk: request %#x at %llu+%llu\n", last_tick, bio->bi_opf,
		       change.sector, change.count);
	image_write(&disk->image, change.sector, change.count, change.data, change.repeated);
	if (record->count == record->room) {
		record->room = 2 * record->room + 16;
		record->changes = sim_realloc(record->changes, record->room * sizeof(change));
	}
	record->changes[record->count] = change;
	record_watch_hashes(record, &change);
	return record->count++;
}

static void move_data(struct disk *disk, struct bio *bio)
{
	struct change *change;
	u32 index;

	take_time(disk);
	fails(disk, bio);
	if (bio_op(bio) == REQ_OP_READ) {
		read_data(disk, bio);
		take_time(disk);
		return;
	}
	index = write_data(disk, bio);
	take_time(disk);
	change = &disk->record->changes[index];
	change->completed = tick();
	if (bio->bi_opf & REQ_FUA && !bio->bi_status)
		change->durable = change->completed;
}

static void serve(void *argument)
{
	struct transfer transfer = *(struct transfer *)argument;
	struct bio *bio = transfer.bio;

	sim_free(argument);
	if (bio->bi_opf & REQ_NOWAIT && sim_one_in(4))
		bio->bi_status = BLK_STS_AGAIN;
	if (!bio->bi_status && bio->bi_opf & REQ_PREFLUSH) {
		/* If one failed, the other would vouch for writes that had been lost. */
		sim_assert(!transfer.disk->flushing || !transfer.disk->record,
			   "two flushes of the store overlap");
		transfer.disk->flushing = true;
		take_time(transfer.disk);
		flush(transfer.disk, bio, transfer.submitted);
		transfer.disk->flushing = false;
	}
	if (!bio->bi_status && bio_sectors(bio))
		move_data(transfer.disk, bio);
	current->in_interrupt = true;
	bio_endio(bio);
}

/* A disk takes only whole sectors in each piece of memory. */
static void check_vectors(struct bio *bio, u32 sector_size)
{
	struct bvec_iter iter;
	struct bio_vec vec;

	if (bio_op(bio) != REQ_OP_READ && bio_op(bio) != REQ_OP_WRITE)
		return;
	bio_for_each_bvec(vec, bio, iter)
		sim_assert(vec.bv_len % sector_size == 0, "%s cannot take a vector of %u bytes",
			   bio->bi_bdev->bd_disk->disk_name, vec.bv_len);
}

static void submit(struct bio *bio)
{
	struct gendisk *gendisk = bio->bi_bdev->bd_disk;
	struct transfer *transfer = sim_zalloc(sizeof(*transfer));
	u32 sectors = bdev_logical_block_size(bio->bi_bdev) / SECTOR_SIZE;

	sim_assert(bio_end_sector(bio) <= get_capacity(gendisk) &&
		   (bio_sectors(bio) || bio->bi_opf & REQ_PREFLUSH) &&
		   bio->bi_iter.bi_sector % sectors == 0 &&
		   bio->bi_iter.bi_size % (sectors * SECTOR_SIZE) == 0,
		   "%s cannot take %u bytes at sector %llu", gendisk->disk_name,
		   bio->bi_iter.bi_size, bio->bi_iter.bi_sector);
	check_vectors(bio, sectors * SECTOR_SIZE);
	*transfer = (struct transfer){ gendisk->private_data, bio, tick() };
	sim_spawn("disk", serve, transfer);
}

void disk_create(struct disk *disk, const char *path, unsigned int mode, u64 bytes)
{
	static const struct block_device_operations operations = { .submit_bio = submit };
	static int minor;
	u32 sector = mode == S_IFBLK ? setting.sector_size : SECTOR_SIZE;
	struct queue_limits limits = {
		.features = BLK_FEAT_WRITE_CACHE | BLK_FEAT_FUA | BLK_FEAT_NOWAIT,
		.logical_block_size = sector, .physical_block_size = sector, .io_min = sector,
		.dma_alignment = SECTOR_SIZE - 1, .max_write_zeroes_sectors = UINT_MAX,
		.max_hw_sectors = 2560, .max_segments = 128, .max_segment_size = SZ_64K,
		.max_hw_discard_sectors = sim_one_in(4) ? 0 : UINT_MAX,
	};
	struct gendisk *gendisk = blk_mq_alloc_disk(NULL, &limits, NULL);

	*disk = (struct disk){ .gendisk = gendisk, .image = image_new(zero_sector) };
	gendisk->major = 8;
	gendisk->first_minor = minor++;
	gendisk->fops = &operations;
	gendisk->private_data = disk;
	strscpy(gendisk->disk_name, path);
	set_capacity(gendisk, bytes / SECTOR_SIZE);
	device_add_disk(NULL, gendisk, NULL);
	sim_file_add(path, mode, gendisk->part0);
}

void disk_destroy(struct disk *disk)
{
	del_gendisk(disk->gendisk);
	put_disk(disk->gendisk);
}

void disk_load(struct disk *disk, const struct image *image, struct record *record)
{
	*record = (struct record){ .start = *image };
	record_rewind(record);
	*disk = (struct disk){ disk->gendisk, image_copy(&record->start), record };
}
