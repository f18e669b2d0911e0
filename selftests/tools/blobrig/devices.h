/* SPDX-License-Identifier: GPL-2.0 */
/* The block devices that the rigs make for themselves. cleanup_run() removes one. */
#ifndef RIG_DEVICES_H
#define RIG_DEVICES_H

#include <pthread.h>
#include <stdatomic.h>

#include "base.h"

#define PATH_SIZE	256

/* ramdisk.c: a temporary file, mapped, and a loop device over it. */
struct ramdisk {
	char file[PATH_SIZE];
	char device[PATH_SIZE];
	int file_fd, device_fd;
	u8 *bytes;
	u64 size;
};

/* With a @sector_size of 0 there is no device. */
struct ramdisk *ramdisk_new(u64 size, u32 sector_size);
/* The module takes no file for a parent that is open for writing. */
void ramdisk_stop_writing(struct ramdisk *disk);

/* recorder.c: dm-log-writes over a RAM disk. */
#define ENTRY_FLUSH	0x1
#define ENTRY_FUA	0x2
#define ENTRY_DISCARD	0x4
#define ENTRY_MARK	0x8

/*
 * Marks and FUA writes are logged as they complete. Other writes and discards
 * are held back, and logged just before the flush that makes them durable.
 */
struct entry {
	u32 flags;
	u32 mark;
	u64 offset, length;
	u8 *data;
};

struct log {
	struct entry *entries;
	size_t count;
};

struct recorder {
	char name[32];
	char device[PATH_SIZE];
	struct ramdisk *disk, *log;
	int control_fd, device_fd;
	u64 entries_read, bytes_read;
};

struct recorder *recorder_new(struct ramdisk *disk);
void recorder_mark(struct recorder *recorder, u32 mark);
/* Flushes the device, as a disk may do by itself at any time. */
void recorder_flush(struct recorder *recorder);
/* Takes what was logged since the last call. Nothing may be writing. */
void recorder_collect(struct recorder *recorder, struct log *log);
void log_free(struct log *log);

/* flaky.c: an NBD device, served by a thread, that has a volatile cache and fails on cue. */
#define FAIL_READ	0x1
#define FAIL_WRITE	0x2
#define FAIL_FLUSH	0x4

struct flaky {
	char device[PATH_SIZE];
	int device_fd, socket;
	pthread_t server, driver;
	u64 size;

	pthread_mutex_t lock;	/* covers the rest */
	u8 *bytes;		/* what reads see */
	u8 *medium;		/* what survives a power cut */
	u8 *cached;		/* for each sector: the next flush copies it to the medium */
	u32 failing;		/* FAIL_* */
	u32 spared;		/* such requests succeed this many more times */
	bool lasting;		/* after the first, they all fail */
	atomic_uint failures, writes;
};

struct flaky *flaky_new(u64 size, u32 sector_size);
void flaky_arm(struct flaky *flaky, u32 failing, u32 spared, bool lasting);
/* Loses a random part of what was never flushed. */
void flaky_cut_power(struct flaky *flaky);

#endif
