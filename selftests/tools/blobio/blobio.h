/* SPDX-License-Identifier: GPL-2.0 */
#ifndef BLOBIO_H
#define BLOBIO_H

#include <libaio.h>
#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

#define PIECE (1U << 20)

struct target {
	const char *path;
	int fd;
	unsigned int sector;
};

/* Every word of a pattern depends on its tag and its offset. Tag 0 is zeros. */
void fill_pattern(void *buffer, uint64_t offset, size_t length, uint64_t tag);
/* Fails unless the two are equal, and says what was found. */
void compare(const struct target *target, const void *found, const void *expected,
	     uint64_t offset, size_t length);

/* These end the process on an error. */
void open_target(struct target *target, const char *path, bool writable);
void *new_buffer(size_t length);
void read_at(const struct target *target, void *buffer, uint64_t offset, size_t length);
void write_at(const struct target *target, const void *buffer, uint64_t offset, size_t length);
/* Each of the @count must have moved @size bytes. */
void await_requests(const struct target *target, io_context_t context, struct io_event *events,
		    int count, size_t size, const char *what);
/* BLKDISCARD or BLKZEROOUT. */
void range_ioctl(const struct target *target, unsigned long request, uint64_t offset,
		 uint64_t length);

/* load.c */
void write_sectors(const struct target *target, uint64_t offset, uint64_t length, uint64_t tag);
void hammer(const struct target *target, uint64_t offset, uint64_t length, uint64_t tag);
void collide(const struct target *target, uint64_t offset, uint64_t length, uint64_t tag);
void alternate(const struct target *first, const struct target *second);

/* nowait.c */
void write_nowait(const struct target *target, uint64_t offset, uint64_t length, uint64_t tag);
void expect_nowait(const struct target *target, uint64_t offset, uint64_t length, uint64_t tag);

#endif
