// SPDX-License-Identifier: GPL-2.0
/* Requests to a blob's disk, in the shapes that the block layer gives them. */
#include "model.h"

#define MOST_VECS 3

struct flight {
	u32 pending;
	int err;
	wait_queue_head_t landed;
};

struct piece {
	struct bio bio;
	struct bio_vec vecs[MOST_VECS];
};

struct gendisk *device_open(dev_t devt)
{
	struct gendisk *disk = sim_disk_open(devt, BLK_OPEN_READ | BLK_OPEN_WRITE);

	sim_assert(!IS_ERR(disk), "device %u:%u cannot be opened: %pe", MAJOR(devt), MINOR(devt),
		   disk);
	return disk;
}

static void piece_ended(struct bio *bio)
{
	struct flight *flight = bio->bi_private;

	flight->err = flight->err ?: blk_status_to_errno(bio->bi_status);
	sim_free(bio);
	if (!--flight->pending)
		sim_wake_all(&flight->landed);
}

/* Some of @count sectors, and mostly all. */
static u64 some_of(struct gendisk *disk, u64 count)
{
	u32 unit = queue_logical_block_size(disk->queue) / SECTOR_SIZE;

	if (count % BLOCK_SECTORS == 0 && setting.sector_size == BLOCK && !sim_one_in(4))
		unit = BLOCK_SECTORS;
	return count && sim_one_in(4) ? (1 + sim_below(count / unit)) * unit : count;
}

static struct bio *new_bio(struct gendisk *disk, const struct bio *like, u64 sector, u64 count,
			   void *data)
{
	struct piece *piece = sim_realloc(NULL, sizeof(*piece));
	struct bio *bio = &piece->bio;

	*bio = *like;
	bio->bi_io_vec = piece->vecs;
	bio->bi_iter = (struct bvec_iter){ sector, data ? 0 : count * SECTOR_SIZE };
	((struct flight *)bio->bi_private)->pending++;
	while (data && count) {
		u64 part = bio->bi_vcnt == MOST_VECS - 1 ? count : some_of(disk, count);

		__bio_add_page(bio, virt_to_page(data), part * SECTOR_SIZE, offset_in_page(data));
		data += part * SECTOR_SIZE;
		count -= part;
	}
	return bio;
}

static u64 request_sectors(const struct queue_limits *limits, u64 count, bool has_data)
{
	if (!has_data)
		return min(count, limits->max_hw_discard_sectors);
	return min(count, limits->max_hw_sectors);
}

static int send_requests(struct gendisk *disk, blk_opf_t opf, u64 sector, u64 count, void *data)
{
	static struct cgroup_subsys_state cgroups[2];
	struct request *list = NULL;
	struct flight flight = {};
	struct bio like;

	sim_assert(sector + count <= get_capacity(disk), "%s is too small", disk->disk_name);
	bio_init(&like, disk->part0, NULL, MOST_VECS, opf);
	like.bi_end_io = piece_ended;
	like.bi_private = &flight;
	if (sim_one_in(8))
		like.css = &cgroups[sim_below(ARRAY_SIZE(cgroups))];
	if (sim_one_in(16))
		like.bi_ioprio = IOPRIO_PRIO_VALUE(IOPRIO_CLASS_IDLE, 0);
	do {
		u64 whole = request_sectors(&disk->queue->limits, count, data);
		u64 first = data ? some_of(disk, whole) : whole;
		struct bio *bio = new_bio(disk, &like, sector, first, data);

		if (first < whole)
			bio->bi_next = new_bio(disk, &like, sector + first, whole - first,
					       data + first * SECTOR_SIZE);
		sim_request_add(&list, disk, bio);
		sector += whole;
		count -= whole;
		data = data ? data + whole * SECTOR_SIZE : NULL;
	} while (count);
	sim_dispatch(list);
	sim_wait(&flight.landed, !flight.pending);
	return flight.err;
}

/* A disk with large sectors minds where the data lies in memory. */
int device_io(struct gendisk *disk, blk_opf_t opf, u64 sector, u64 count, void *data)
{
	size_t bytes = count * SECTOR_SIZE;
	u8 *memory, *placed;
	int err;

	if (!data || setting.sector_size == SECTOR_SIZE)
		return send_requests(disk, opf, sector, count, data);
	memory = sim_realloc(NULL, bytes + 2 * BLOCK);
	placed = (u8 *)round_up((unsigned long)memory, BLOCK);
	if (setting.blob_sector == SECTOR_SIZE && sim_one_in(8))
		placed += sim_below(BLOCK_SECTORS) * SECTOR_SIZE;
	memcpy(placed, data, bytes);
	err = send_requests(disk, opf, sector, count, placed);
	memcpy(data, placed, bytes);
	sim_free(memory);
	return err;
}

int device_read_stamps(dev_t devt, u64 bytes, u64 *stamps)
{
	u8 *data = sim_realloc(NULL, setting.profile->window_size);
	struct gendisk *disk = device_open(devt);
	u64 end = bytes / SECTOR_SIZE;
	int err = 0;

	memset(stamps, 0, nr_indexes * sizeof(*stamps));
	for (const struct window *w = windows; w < windows + nr_windows && w->sector < end; w++) {
		u32 count = min(w->count, end - w->sector);

		/* Or else a sector that is left out would pass for what was read before. */
		for (u32 i = 0; i < count; i++)
			data[i * SECTOR_SIZE + SECTOR_SIZE - 1] = 0xff;
		err = device_io(disk, REQ_OP_READ, w->sector, count, data);
		sim_assert(!err || (err == -EIO && is_excused(err)),
			   "reading sector %llu of %s fails with error %d", w->sector,
			   disk->disk_name, -err);
		if (err)
			break;
		for (u32 i = 0; i < count; i++)
			stamps[w->index + i] = stamp_read(data + i * SECTOR_SIZE);
		counts.sectors_checked += count;
		life_progress();
	}
	sim_disk_close(disk);
	sim_free(data);
	return err;
}

int find_wrong(const struct version *version, const u64 *stamps, u64 from, u64 to, bool crashed)
{
	const struct content *content = version->content;
	u64 end = version->size / SECTOR_SIZE;

	for (const struct window *w = windows; w < windows + nr_windows && w->sector < end; w++) {
		u32 last = w->index + min(w->count, end - w->sector);

		if (content->base && !content->sectors &&
		    !memcmp(stamps + w->index, content->base + w->index,
			    (last - w->index) * sizeof(*stamps)))
			continue;
		for (u32 index = w->index; index < last; index++)
			if (!content_allows(content, index, stamps[index], from, to, crashed))
				return index;
	}
	return -1;
}

void fail_sector(const struct version *version, u32 index, u64 stamp, u64 to, const char *when)
{
	const struct window *window = &windows[index / windows->count];

	content_trace(version->content, index, to);
	sim_fail("wrong data %s: sector %llu of %s holds %#llx%s", when,
		 window->sector + index - window->index, version->name, stamp,
		 stamp == NO_STAMP ? ", which is garbage" : "");
}

int verify_blob(const struct version *version, dev_t devt)
{
	u64 *stamps = arena_alloc(nr_indexes * sizeof(*stamps)), from = tick();
	int err = device_read_stamps(devt, version->size, stamps), wrong;

	if (err)
		return err;
	wrong = find_wrong(version, stamps, from, tick(), false);
	if (wrong >= 0)
		fail_sector(version, wrong, stamps[wrong], NEVER, "in a read");
	version->content->base = version->content->base ?: stamps;
	return 0;
}
