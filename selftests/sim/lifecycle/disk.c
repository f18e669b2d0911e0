// SPDX-License-Identifier: GPL-2.0
/* A disk that counts its requests. It keeps metadata whole, and of data only the labels. */
#include "../offline.h"
#include "image.h"
#include "lifecycle.h"

#define LATENCY_NS	(50 * NSEC_PER_USEC)
#define GROUP_BLOCKS	4096

struct traffic disk_traffic;

/* A block's slot is 0 for zeros, twice a label's serial plus 1, or the address of the content. */
static uintptr_t **groups;
static struct medium medium;

static uintptr_t get_slot(u64 block)
{
	const uintptr_t *group = groups[block / GROUP_BLOCKS];

	return group ? group[block % GROUP_BLOCKS] : 0;
}

static void set_slot(u64 block, uintptr_t slot)
{
	uintptr_t **group = &groups[block / GROUP_BLOCKS], old = get_slot(block);

	if (slot == old)
		return;
	if (!(old & 1))
		sim_free((void *)old);
	*group = *group ?: sim_zalloc(GROUP_BLOCKS * sizeof(slot));
	(*group)[block % GROUP_BLOCKS] = slot;
}

/* Unless @whole, what follows a label is left as it is. */
static void read_block(u64 block, void *to, bool whole)
{
	uintptr_t slot = get_slot(block);

	if (options.image) {
		image_get(block * BLOCK, BLOCK, to);
		return;
	}
	if (slot && !(slot & 1)) {
		memcpy(to, (void *)slot, BLOCK);
		return;
	}
	if (whole || !slot)
		memset(to, 0, BLOCK);
	if (slot)
		*(struct label *)to = (struct label){ LABEL_MAGIC, slot / 2 };
}

static void write_block(u64 block, const void *from)
{
	const struct label *label = from;

	if (options.image && from && label->magic == LABEL_MAGIC)
		return;
	if (options.image)
		image_put(block * BLOCK, BLOCK, from);
	else if (!from)
		set_slot(block, 0);
	else if (label->magic == LABEL_MAGIC)
		set_slot(block, 2 * label->serial + 1);
	else
		set_slot(block, (uintptr_t)memcpy(sim_realloc(NULL, BLOCK), from, BLOCK));
}

static void read_blocks(void *unused, uint64_t block, uint64_t count, void *to)
{
	for (u64 i = 0; i < count; i++)
		read_block(block + i, to + i * BLOCK, true);
}

static void write_blocks(void *unused, uint64_t block, uint64_t count, const void *from)
{
	if (options.image && !from) {
		image_put(block * BLOCK, count * BLOCK, NULL);
		return;
	}
	for (u64 i = 0; i < count; i++)
		write_block(block + i, from ? from + i * BLOCK : NULL);
}

static void move_data(struct bio *bio)
{
	struct bvec_iter iter;
	struct bio_vec vec;

	bio_for_each_bvec(vec, bio, iter) {
		u64 block = iter.bi_sector / BLOCK_SECTORS;

		sim_assert(vec.bv_len % BLOCK == 0, "a bio's vector has part of a block");
		for (u32 at = 0; at < vec.bv_len; at += BLOCK, block++) {
			if (bio_op(bio) == REQ_OP_READ)
				read_block(block, bvec_virt(&vec) + at, bio->bi_opf & REQ_META);
			else
				write_block(block, bvec_virt(&vec) + at);
		}
	}
}

static void serve(void *argument)
{
	struct bio *bio = argument;

	sim_sleep(LATENCY_NS);
	if (bio_op(bio) == REQ_OP_READ) {
		disk_traffic.reads++;
		disk_traffic.bytes_read += bio->bi_iter.bi_size;
		move_data(bio);
	} else if (bio_op(bio) == REQ_OP_WRITE) {
		disk_traffic.bytes_written += bio->bi_iter.bi_size;
		move_data(bio);
	} else {
		write_blocks(NULL, bio->bi_iter.bi_sector / BLOCK_SECTORS,
			     bio->bi_iter.bi_size / BLOCK, NULL);
	}
	current->in_interrupt = true;
	bio_endio(bio);
}

static void submit(struct bio *bio)
{
	sim_assert(bio_end_sector(bio) <= medium.size / SECTOR_SIZE &&
		   bio->bi_iter.bi_sector % BLOCK_SECTORS == 0 && bio->bi_iter.bi_size % BLOCK == 0,
		   "the disk cannot take %u bytes at sector %llu", bio->bi_iter.bi_size,
		   bio->bi_iter.bi_sector);
	sim_spawn("disk", serve, bio);
}

static void add_disk_of(u64 bytes)
{
	static const struct block_device_operations operations = { .submit_bio = submit };
	/* Those of a virtio disk. */
	struct queue_limits limits = {
		.features = BLK_FEAT_WRITE_CACHE | BLK_FEAT_FUA | BLK_FEAT_NOWAIT,
		.logical_block_size = BLOCK, .physical_block_size = BLOCK, .io_min = BLOCK,
		.max_hw_sectors = 2560, .max_segments = 254, .max_segment_size = UINT_MAX,
		.dma_alignment = SECTOR_SIZE - 1, .max_write_zeroes_sectors = UINT_MAX,
	};
	struct gendisk *gendisk = blk_mq_alloc_disk(NULL, &limits, NULL);

	gendisk->major = 8;
	gendisk->fops = &operations;
	strscpy(gendisk->disk_name, DISK_PATH);
	set_capacity(gendisk, bytes / SECTOR_SIZE);
	device_add_disk(NULL, gendisk, NULL);
	sim_file_add(DISK_PATH, S_IFBLK, gendisk->part0);
}

void offline_draw_uuid(unsigned char *uuid)
{
	generate_random_uuid(uuid);
}

void disk_format(u64 bytes)
{
	const char *wrong;

	groups = sim_zalloc(DIV_ROUND_UP(bytes / BLOCK, GROUP_BLOCKS) * sizeof(*groups));
	if (options.image)
		image_create(options.image, bytes);
	medium = (struct medium){ bytes, BLOCK, NULL, read_blocks, write_blocks };
	wrong = offline_format(&medium, STORE_NAME, false, options.cluster_size, 0,
			       options.version);
	if (wrong)
		give_up("the disk cannot be formatted: %s", wrong);
	add_disk_of(bytes);
}

void disk_check(void)
{
	const char *wrong = offline_check(&medium);

	sim_assert(!wrong, "the check finds a fault: %s", wrong);
}
