// SPDX-License-Identifier: GPL-2.0
/* A guest: it opens a blob, sends a few requests one after another, and checks each answer. */
#include "quota.h"

struct io {
	struct gendisk *disk;
	const struct version *version;
	const struct window *window;
	u64 sector, count;
	blk_opf_t opf;
};

static u32 index_of(const struct io *io, u64 at)
{
	return io->window->index + io->sector - io->window->sector + at;
}

static u64 sectors_of(const struct version *version)
{
	return version->size / SECTOR_SIZE;
}

static int send(const struct io *io, const char *what, void *data)
{
	struct watch watch = {};
	int err;

	if (op_is_write(io->opf))
		watch_begin(&watch, io->version, io->sector, io->count, !data);
	sim_trace("%s %s %llu+%llu%s", what, io->version->name, io->sector, io->count,
		  io->opf & REQ_FUA ? " with FUA" : "");
	err = device_io(io->disk, io->opf, io->sector, io->count, data);
	if (err)
		sim_trace("%s %s %llu+%llu: error %d", what, io->version->name, io->sector,
			  io->count, -err);
	watch_end(&watch, err);
	counts.no_space += err == -ENOSPC;
	sim_assert(!err || (err == -EIO && is_excused(err)) ||
		   (err == -ENOSPC && op_is_write(io->opf) && is_excused(err)),
		   "a %s of %s fails with error %d", what, io->version->name, -err);
	return err;
}

static u8 *new_buffer(const struct io *io)
{
	return memset(sim_realloc(NULL, io->count * SECTOR_SIZE), 0x11, io->count * SECTOR_SIZE);
}

static void read_window(struct io *io)
{
	u8 *data = new_buffer(io);
	u64 from = tick(), to;
	int err = send(io, "read", data);

	to = tick();
	for (u64 at = 0; at < io->count && !err; at++) {
		u64 stamp = stamp_read(data + at * SECTOR_SIZE);

		if (!content_allows(io->version->content, index_of(io, at), stamp, from, to, false))
			fail_sector(io->version, index_of(io, at), stamp, to, "in a read");
	}
	counts.sectors_checked += io->count;
	sim_free(data);
}

/* What follows a window shares its cluster, and was never written. */
static void read_gap(struct io *io)
{
	u64 end = sectors_of(io->version);
	u8 *data;

	if (io->window + 1 < windows + nr_windows)
		end = min(end, io->window[1].sector);
	io->sector = io->window->sector + io->window->count;
	if (io->sector >= end)
		return;
	io->count = min(end - io->sector, (1 + sim_below(16)) * BLOCK_SECTORS);
	data = new_buffer(io);
	sim_assert(send(io, "read", data) || !memchr_inv(data, 0, io->count * SECTOR_SIZE),
		   "wrong data in a read: %s is not zeros after sector %llu", io->version->name,
		   io->sector);
	sim_free(data);
}

/* The block layer lets it through, and not every driver beneath could take it. */
static void read_nothing(struct io *io)
{
	io->count = 0;
	send(io, "read", NULL);
}

static void fill_buffer(const struct io *io, u8 *data, const struct write *write)
{
	for (u64 at = 0; at < io->count; at++)
		stamp_fill(data + at * SECTOR_SIZE, stamp_of(write->id, index_of(io, at)));
}

/* A change to a buffer in flight. The model takes it for a second write beside the first. */
struct scribble {
	const struct io *io;	/* NULL once the request has ended */
	u8 *data;
	struct write *write;
};

static void scribble_task(void *argument)
{
	struct scribble *scribble = argument;

	sim_sleep(sim_some_time());
	if (scribble->io)
		fill_buffer(scribble->io, scribble->data, scribble->write);
}

static void write_window(struct io *io)
{
	struct content *content = io->version->content;
	struct write *write = content_write(content, io->sector, io->count, false);
	struct scribble *scribble = NULL;
	u8 *data = new_buffer(io);
	bool needs_space = false;
	int err;

	io->opf |= REQ_OP_WRITE | (sim_one_in(8) ? REQ_FUA : 0);
	fill_buffer(io, data, write);
	if (setting.profile->syncs && sim_one_in(8)) {
		scribble = arena_alloc(sizeof(*scribble));
		*scribble = (struct scribble){
			io, data, content_write(content, io->sector, io->count, false),
		};
		sim_spawn("scribbler", scribble_task, scribble);
	}
	err = send(io, "write", data);
	content_write_ended(content, write, !err, io->opf & REQ_FUA);
	if (scribble) {
		scribble->io = NULL;
		content_write_ended(content, scribble->write, false, false);
	}
	for (u64 at = 0; at < io->count && err == -ENOSPC; at++)
		needs_space |= !content_owns(content, index_of(io, at), write->start);
	sim_assert(err != -ENOSPC || needs_space, "an overwrite of %s finds no space",
		   io->version->name);
	sim_free(data);
}

/* Widens the range to whole multiples of @unit. */
static void widen(struct io *io, u64 unit, u64 more)
{
	u64 end = min(roundup(io->sector + io->count, unit) + more * unit, sectors_of(io->version));

	io->sector = rounddown(io->sector, unit);
	io->count = end - io->sector;
}

static void zero(struct io *io)
{
	static const blk_opf_t kinds[] = { REQ_OP_DISCARD, REQ_OP_DISCARD, REQ_OP_WRITE_ZEROES,
					   REQ_OP_WRITE_ZEROES | REQ_NOUNMAP };
	const struct profile *profile = setting.profile;
	struct content *content = io->version->content;
	struct write *write;
	u64 owned = 0;
	int err;

	io->opf = kinds[sim_below(ARRAY_SIZE(kinds))];
	/* An SPDK store needs a cluster for zeros over a parent. */
	if (sim_one_in(4))
		widen(io, profile->cluster_size / SECTOR_SIZE,
		      sim_below(profile->spdk || !sim_one_in(8) ? 3 : 600));
	/* On a full store, a discard may leave part of a block as it was. */
	else if ((profile->tight || profile->limits) && io->opf == REQ_OP_DISCARD)
		widen(io, BLOCK_SECTORS, 0);
	/* So it may the block in which the blob ends. */
	if ((profile->tight || profile->limits) && io->count % BLOCK_SECTORS &&
	    io->opf == REQ_OP_DISCARD)
		io->opf = REQ_OP_WRITE_ZEROES;
	write = content_write(content, io->sector, io->count, true);
	err = send(io, io->opf == REQ_OP_DISCARD ? "discard" : "zeroing", NULL);
	content_write_ended(content, write, !err, false);
	for (u64 at = 0; at < io->window->count && err == -ENOSPC; at++) {
		u64 sector = io->window->sector + at;

		if (sector >= io->sector && sector < io->sector + io->count)
			owned += content_owns(content, io->window->index + at, write->start);
	}
	sim_assert(owned < io->count, "zeroing what %s has written finds no space",
		   io->version->name);
}

int guest_flush(struct gendisk *disk, const struct version *version)
{
	struct io io = { disk, version, .opf = REQ_OP_FLUSH | REQ_PREFLUSH };
	u64 start = tick();
	int err = send(&io, "flush", NULL);

	if (!err)
		content_flushed(version->content, start);
	return err;
}

static void pick_range(struct io *io, const struct window *window)
{
	u32 count = min(window->count, sectors_of(io->version) - window->sector);
	u32 unit = sim_one_in(3) || count < BLOCK_SECTORS ? setting.blob_sector / SECTOR_SIZE :
							    BLOCK_SECTORS;
	u32 first = sim_one_in(8) ? 0 : sim_below(count / unit), left = count / unit - first;

	io->window = window;
	io->sector = window->sector + first * unit;
	io->count = unit * (sim_one_in(6) ? left : 1 + sim_below(min(left, 5U)));
	io->opf = REQ_SYNC | REQ_IDLE | (sim_one_in(8) ? REQ_NOWAIT : 0);
}

/*
 * As a database would: a small write and a flush. The next step may come back to those blocks,
 * and so may other guests, whose requests then race with this one's.
 */
static void write_and_sync(struct io *io)
{
	static struct io last;
	u32 steps = 1 + sim_below(4);

	if (last.version == io->version && last.window == io->window && sim_one_in(2)) {
		io->sector = last.sector;
		io->count = last.count;
	} else if (!sim_one_in(16)) {
		io->count = min(io->count, (1 + sim_below(3)) * BLOCK_SECTORS);
		widen(io, BLOCK_SECTORS, 0);
	}
	last = *io;
	for (u32 i = 0; i < steps; i++) {
		struct io step = *io;

		if (i && sim_one_in(3))
			zero(&step);
		else
			write_window(&step);
		if (!sim_one_in(4))
			guest_flush(io->disk, io->version);
		if (sim_one_in(2))
			break;
	}
}

void guest_request(struct gendisk *disk, const struct version *version)
{
	struct io io = { disk, version };
	u32 within = 0, dice = sim_below(version->read_only ? 25 : 100);

	while (within < nr_windows && windows[within].sector < sectors_of(version))
		within++;
	pick_range(&io, &windows[sim_below(within)]);
	if (setting.profile->syncs && !version->read_only && !sim_one_in(6)) {
		write_and_sync(&io);
	} else if (dice < 21) {
		read_window(&io);
	} else if (dice < 22) {
		read_nothing(&io);
	} else if (dice < 25) {
		read_gap(&io);
	} else if (dice < 35) {
		guest_flush(disk, version);
	} else if (dice < 47) {
		zero(&io);
	} else if (dice < 99) {
		write_window(&io);
	} else {
		for (u32 i = 0; i < within; i++) {
			pick_range(&io, &windows[i]);
			write_window(&io);
		}
	}
	life_step();
}

static bool can_open(const struct blob *blob, const void *writable)
{
	return blob->devt && !blob->reserved && !(writable && blob->now->read_only);
}

static void check_sysfs(struct gendisk *disk)
{
	char page[PAGE_SIZE];

	sim_disk_show(disk, "store", page);
	sim_assert(!strcmp(page, STORE_NAME "\n"), "%s is of store %s", disk->disk_name, page);
}

void guest_task(void *unused)
{
	while (!life_is_over()) {
		struct gendisk *disk;
		struct blob *blob;

		life_wait_out_quiet();
		blob = pick_blob(can_open, sim_one_in(4) ? NULL : "writable");
		if (!blob || sim_one_in(16)) {
			sim_sleep(sim_below(sim_one_in(32) ? 8 * NSEC_PER_SEC : 5 * NSEC_PER_MSEC));
			continue;
		}
		blob->users++;
		disk = device_open(blob->devt);
		check_sysfs(disk);
		do {
			guest_request(disk, blob->now);
		} while (!sim_one_in(8) && !blob->reserved && !life_is_quiet() && !life_is_over());
		sim_disk_close(disk);
		blob->users--;
	}
}
