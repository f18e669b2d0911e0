/* SPDX-License-Identifier: GPL-2.0 */
/* The life-cycle program: what a long life of snapshots costs, on a disk that never fails. */
#ifndef SIM_LIFECYCLE_H
#define SIM_LIFECYCLE_H

#include <stdio.h>

#include "../sim.h"

#define DISK_PATH	"/dev/store"
#define MIB_BLOCKS	(SZ_1M / BLOCK)

/* What is 0 has been left to the workload, or to the format. */
struct options {
	u32 version, cluster_size;
	u64 store_size, volume_size;
	u32 volumes, snapshots, keep;
	double change;		/* the percentage of a volume written between snapshots */
	u32 write_size;
	u32 skew;		/* the percentage of writes that go to the first fifth */
	u32 flush_every;
	const char *trace;
	const char *image;	/* the disk's file. With one, no data is kept or verified. */
};

extern struct options options;

/* For a cause that lies outside the module. */
__noreturn __printf(1, 2) void give_up(const char *text, ...);

/* disk.c */

/* A block of a volume starts with this, and the disk keeps nothing else of it. */
struct label {
	u64 magic;
	u64 serial;
};

#define LABEL_MAGIC 0x6c6562616c617461ULL

struct traffic {
	u64 reads, bytes_read, bytes_written;
};

extern struct traffic disk_traffic;

void disk_format(u64 bytes);
/* Fails the run if the offline check finds a fault. */
void disk_check(void);

/* store.c */

struct usage {
	u64 capacity, data, metadata;	/* bytes */
	u64 copied;
};

void store_start(u64 bytes);
void store_stop(void);
/* Commits, and waits for all jobs. */
struct usage store_settle(void);
/* A clone if @parent is not NULL. */
struct gendisk *blob_create(const char *name, u64 bytes, const char *parent);
void blob_snapshot(const char *name, const char *snapshot);
/* Waits for the merge. */
void blob_delete(const char *name);

/* volume.c */

/* Snapshots are numbered from 0, and the oldest goes first. */
struct volume {
	char name[16];
	struct gendisk *disk;
	u64 blocks;
	u32 *serials;		/* of each block's last write, or 0; NULL with an image */
	u32 inherited;		/* the last serial that it has from its origin */
	u32 frozen;		/* the last serial that a snapshot has */
	u32 oldest, snapshots;
	u64 *last_held;		/* for each snapshot, the blocks that no later one has */
	u32 unflushed;
};

/* Of all volumes together. */
struct tally {
	u64 written, kept;	/* blocks; a block that is shared is kept once */
	u64 snapshots, deleted;
};

extern struct tally tally;

/* A clone of the newest snapshot of @origin, which must stay; or with NULL, an empty volume. */
void volume_create(struct volume *volume, u64 blocks, const struct volume *origin);
void volume_close(struct volume *volume);
void volume_write(struct volume *volume, u64 block, u64 count);
void volume_discard(struct volume *volume, u64 block, u64 count);
void volume_flush(struct volume *volume);
/* Then deletes the oldest, if there are more than options.keep. */
void volume_snapshot(struct volume *volume);
/* Reads and verifies all of it, a MiB at a time. Returns how many blocks hold data. */
u64 volume_read(struct volume *volume);

/* figures.c */

/* The figures "since the first snapshot" start here. */
void figures_mark(void);
void figures_progress(struct volume *volumes, u32 count);
void figures_print(struct volume *volumes, u32 count);

/* workloads.c */

struct workload {
	const char *name;
	void (*run)(void);
	struct options defaults;
};

/* The last has no name. */
extern const struct workload workloads[];

#endif
