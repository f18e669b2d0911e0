// SPDX-License-Identifier: GPL-2.0
/*
 * Threads that collide on one blob of an attached store, while it is
 * snapshotted, merged and copied. In its first half each sector has one writer,
 * but shares its block or its cluster with others. In its second half writes
 * and discards overlap freely. Another blob reuses the clusters that they free.
 */
#include <signal.h>

#include "rig.h"

#define WRITERS		4
#define HALF_CLUSTERS	4
#define SNAPSHOTS	3
#define SECTOR_BITS	15
#define VERSIONS	(1U << 16)

struct snapshot {
	char name[NAME_SIZE];
	u32 *stamps;
};

static const char *store;
static u32 half, unit;			/* sectors */
static int shared_fd, other_fd;
static _Atomic u32 *started, *completed;	/* versions, for each unit of the first half */
static _Atomic u64 requests;
static _Atomic bool stopping;
static struct snapshot snapshots[SNAPSHOTS];
static enum blobstore_job_kind last_copy;

/* Every fourth version of a unit is a discard. Version 0 is all of the blob at the start. */
static u32 stamp_at(u32 sector, u32 version)
{
	return version % 4 == 3 ? 0 : 1 + (version % VERSIONS << SECTOR_BITS | sector);
}

static u32 owner(u32 sector)
{
	return (sector < half / 2 ? sector / unit : sector / BLOCK_SECTORS) % WRITERS;
}

static void check_unit(const char *name, u32 sector, const u32 *found, u32 oldest, u32 newest)
{
	for (u32 i = 0; i < unit; i++) {
		u32 version = oldest;

		while (found[i] != stamp_at(sector + i, version)) {
			if (version++ == newest)
				die("sector %u of %s holds %#x, which is no version from %u to %u",
				    sector + i, name, found[i], oldest, newest);
		}
	}
}

static void check_second_half(const char *name, const u32 *found)
{
	for (u32 i = 0; i < half; i++) {
		if (found[i] && found[i] != stamp_at(half + i, 0))
			die("sector %u of %s holds %#x, never written there", half + i, name,
			    found[i]);
	}
}

static void use_own_unit(u32 writer)
{
	u32 sector, version, found[BLOCK_SECTORS];

	do {
		sector = random_below(half / unit) * unit;
	} while (owner(sector) != writer);
	version = completed[sector / unit];
	expect(io_read(shared_fd, sector, unit, found));
	check_unit("the blob", sector, found, version, version);
	started[sector / unit] = ++version;
	if (stamp_at(sector, version))
		expect(io_write(shared_fd, sector, unit, stamp_at(sector, version), one_in(32)));
	else
		expect(io_discard(shared_fd, sector, unit));
	completed[sector / unit] = version;
}

static void use_second_half(u32 *found)
{
	u32 step = one_in(2) ? cluster_sectors() : unit;
	u32 first = half + random_below(half / step) * step;
	u32 count = (1 + random_below((2 * half - first) / step)) * step;

	if (one_in(2))
		expect(io_write(shared_fd, first, count, stamp_at(first, 0), false));
	else if (one_in(4))
		expect(io_zero(shared_fd, first, count, one_in(2)));
	else
		expect(io_discard(shared_fd, first, count));
	if (one_in(4)) {
		expect(io_read(shared_fd, half, half, found));
		check_second_half("the blob", found);
	}
}

static void *writer(void *number)
{
	u32 *found = allocate(half * sizeof(*found));

	random_seed(opt.seed + (uintptr_t)number);
	for (; !stopping; requests++) {
		if (one_in(3))
			use_second_half(found);
		else
			use_own_unit((uintptr_t)number);
	}
	free(found);
	return NULL;
}

static void *bystander(void *unused)
{
	u32 *found = allocate(half * sizeof(*found)), *expected = allocate(half * sizeof(*found));

	for (u32 stamp = 1U << 31; !stopping; stamp = (stamp + half) % (1U << 30) | 1U << 31) {
		for (u32 i = 0; i < half; i++)
			expected[i] = stamp + i;
		expect(io_write(other_fd, 0, half, stamp, false));
		expect(io_flush(other_fd));
		expect(io_read(other_fd, 0, half, found));
		io_compare("the other blob", 0, half, found, expected);
		expect(io_discard(other_fd, 0, half));
		requests += 4;
	}
	free(found);
	free(expected);
	return NULL;
}

static u32 *read_whole(const char *name)
{
	u32 *stamps = allocate(2 * half * sizeof(*stamps));
	int fd = blob_open(store, name);

	expect_success(fd, name);
	expect(io_read(fd, 0, 2 * half, stamps));
	close(fd);
	return stamps;
}

/* It holds every write that completed before it was asked for. */
static void take_snapshot(struct snapshot *snapshot, u32 round)
{
	u32 *oldest = allocate(half * sizeof(*oldest)), *newest = allocate(half * sizeof(*newest));

	snprintf(snapshot->name, NAME_SIZE, "race%u", round);
	trace("snapshot %s", snapshot->name);
	for (u32 i = 0; i < half / unit; i++)
		oldest[i] = completed[i];
	bsc_begin(&conn, BLOBSTORE_CMD_BLOB_SNAPSHOT);
	put_item(store, "race", snapshot->name);
	expect(bsc_send(&conn, NULL));
	for (u32 i = 0; i < half / unit; i++)
		newest[i] = started[i];
	snapshot->stamps = read_whole(snapshot->name);
	for (u32 i = 0; i < half / unit; i++)
		check_unit(snapshot->name, i * unit, snapshot->stamps + i * unit, oldest[i],
			   newest[i]);
	check_second_half(snapshot->name, snapshot->stamps + half);
	free(oldest);
	free(newest);
}

/* And it has not changed since. */
static void drop_snapshot(struct snapshot *snapshot)
{
	u32 *found;
	int err;

	if (!snapshot->stamps)
		return;
	trace("delete %s", snapshot->name);
	found = read_whole(snapshot->name);
	io_compare(snapshot->name, 0, 2 * half, found, snapshot->stamps);
	err = blob_delete(store, snapshot->name);
	if (err == -EBUSY && last_copy == BLOBSTORE_JOB_DECOUPLE) {
		/* A decouple holds on to the parent that it leaves. */
		expect(store_wait(store, "race"));
		err = blob_delete(store, snapshot->name);
	}
	expect(err);
	free(found);
	free(snapshot->stamps);
	snapshot->stamps = NULL;
}

/* The next snapshot may find it still running. */
static void start_copy(void)
{
	enum blobstore_job_kind kind = BLOBSTORE_JOB_INFLATE + random_below(3);
	u32 job;

	expect(store_wait(store, "race"));
	trace("job of kind %d", kind);
	last_copy = kind;
	if (job_start(store, "race", kind, 8ULL * half * SECTOR << random_below(4), &job))
		trace("refused: %s", conn.error);
	else if (one_in(2))
		expect(job_wait(job));
}

static int create(const char *name, u32 sectors)
{
	int fd;

	begin_create(store, name, (u64)sectors * SECTOR);
	bsc_put_bool(&conn, BLOBSTORE_A_CHECKSUM, opt.checksum);
	expect(bsc_send(&conn, NULL));
	fd = blob_open(store, name);
	expect_success(fd, name);
	return fd;
}

static void set_up(void)
{
	store = opt.operand;
	opt.cluster_size = store_u64(store, BLOBSTORE_A_CLUSTER_SIZE);
	half = HALF_CLUSTERS * cluster_sectors();
	unit = store_u64(store, BLOBSTORE_A_BLOCK_SIZE) / SECTOR;
	if (2 * half > 1U << SECTOR_BITS || cluster_blocks() < WRITERS / 2)
		die("the store's clusters must be from 8 KiB to 2 MiB");
	started = allocate(half * sizeof(*started));
	completed = allocate(half * sizeof(*completed));
	shared_fd = create("race", 2 * half);
	other_fd = create("race-other", half);
	expect(io_write(shared_fd, 0, 2 * half, stamp_at(0, 0), false));
}

static void tear_down(u64 free_before)
{
	u32 *found = read_whole("race");

	for (u32 i = 0; i < half / unit; i++)
		check_unit("the blob", i * unit, found + i * unit, completed[i], completed[i]);
	free(found);
	close(shared_fd);
	close(other_fd);
	for (u32 i = 0; i < SNAPSHOTS; i++)
		drop_snapshot(&snapshots[i]);
	expect(blob_delete(store, "race"));
	expect(blob_delete(store, "race-other"));
	expect(store_wait(store, "race"));
	if (store_u64(store, BLOBSTORE_A_FREE_CLUSTERS) != free_before)
		die("deleting the blobs did not return every cluster");
}

static void stop(int number)
{
	stopping = true;
}

void cmd_race(void)
{
	u64 free_before = store_u64(opt.operand, BLOBSTORE_A_FREE_CLUSTERS);
	pthread_t threads[WRITERS + 1];
	u32 round;

	signal(SIGTERM, stop);
	set_up();
	for (uintptr_t i = 0; i <= WRITERS; i++)
		expect(-pthread_create(&threads[i], NULL, i < WRITERS ? writer : bystander,
				       (void *)i));
	for (round = 0; round < opt.count && !stopping; round++) {
		struct snapshot *snapshot = &snapshots[random_below(SNAPSHOTS)];
		u64 enough = requests + random_below(2 * opt.ops);

		drop_snapshot(snapshot);
		take_snapshot(snapshot, round);
		if (one_in(3))
			start_copy();
		while (requests < enough && !stopping)
			usleep(5000);
	}
	stopping = true;
	for (u32 i = 0; i <= WRITERS; i++)
		pthread_join(threads[i], NULL);
	tear_down(free_before);
	printf("%llu requests under %u snapshots\n", (u64)requests, round);
}
