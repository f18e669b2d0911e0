// SPDX-License-Identifier: GPL-2.0
/*
 * blobio DEVICE|FILE STEP...
 *
 * Direct I/O for shell tests, with many steps to one process. A step is one of:
 *
 *   write OFFSET LENGTH TAG     write a pattern; tag 0 is zeros
 *   expect OFFSET LENGTH TAG    fail unless it is there
 *   discard OFFSET LENGTH       BLKDISCARD
 *   zero OFFSET LENGTH          write-zeroes that keeps the space
 *   punch OFFSET LENGTH         write-zeroes that may free it
 *   flush
 *   on DEVICE                   the steps that follow go there
 *
 * and those of load.c and nowait.c. Tags are below 2^24.
 */
#include <err.h>
#include <errno.h>
#include <fcntl.h>
#include <inttypes.h>
#include <linux/fs.h>
#include <stdlib.h>
#include <string.h>
#include <sys/ioctl.h>
#include <unistd.h>

#include "blobctl/blobctl.h"
#include "blobio.h"

#define TAG_SHIFT 40

void fill_pattern(void *buffer, uint64_t offset, size_t length, uint64_t tag)
{
	uint64_t *words = buffer;

	for (size_t i = 0; i < length / 8; i++)
		words[i] = tag ? (tag << TAG_SHIFT) ^ (offset + 8 * i) : 0;
}

void compare(const struct target *target, const void *found, const void *expected,
	     uint64_t offset, size_t length)
{
	const uint64_t *a = found, *b = expected;

	for (size_t i = 0; i < length / 8; i++)
		if (a[i] != b[i])
			errx(1, "%s: at %#" PRIx64 ": found %#" PRIx64 ", expected %#" PRIx64,
			     target->path, offset + 8 * i, a[i], b[i]);
}

void open_target(struct target *target, const char *path, bool writable)
{
	int flags = writable ? O_RDWR : O_RDONLY;

	*target = (struct target){ .path = path, .fd = open(path, flags), .sector = 512 };
	if (target->fd < 0)
		err(1, "%s", path);
	if (!ioctl(target->fd, BLKSSZGET, &target->sector) && fcntl(target->fd, F_SETFL, O_DIRECT))
		err(1, "%s: O_DIRECT", path);
}

void *new_buffer(size_t length)
{
	void *buffer;

	if (posix_memalign(&buffer, 4096, length))
		errx(1, "out of memory");
	return buffer;
}

static void check_transfer(const struct target *target, const char *what, uint64_t offset,
			   ssize_t done, size_t length)
{
	if (done < 0)
		err(1, "%s: %s at %#" PRIx64, target->path, what, offset);
	if (done != (ssize_t)length)
		errx(1, "%s: short %s at %#" PRIx64, target->path, what, offset);
}

void read_at(const struct target *target, void *buffer, uint64_t offset, size_t length)
{
	check_transfer(target, "read", offset, pread(target->fd, buffer, length, offset), length);
}

void write_at(const struct target *target, const void *buffer, uint64_t offset, size_t length)
{
	check_transfer(target, "write", offset, pwrite(target->fd, buffer, length, offset), length);
}

void await_requests(const struct target *target, io_context_t context, struct io_event *events,
		    int count, size_t size, const char *what)
{
	if (io_getevents(context, count, count, events, NULL) != count)
		errx(1, "%s: io_getevents failed", target->path);
	for (int i = 0; i < count; i++)
		if (events[i].res != size)
			errx(1, "%s: %s: %s", target->path, what, strerror(-events[i].res));
}

void range_ioctl(const struct target *target, unsigned long request, uint64_t offset,
		 uint64_t length)
{
	uint64_t range[] = { offset, length };

	if (ioctl(target->fd, request, range))
		err(1, "%s: %s at %#" PRIx64, target->path,
		    request == BLKDISCARD ? "discard" : "zero", offset);
}

static void transfer(const struct target *target, uint64_t offset, uint64_t length, uint64_t tag,
		     bool writing)
{
	static char *pattern, *found;

	if (!pattern) {
		pattern = new_buffer(PIECE);
		found = new_buffer(PIECE);
	}
	for (size_t size; length; offset += size, length -= size) {
		size = length < PIECE ? length : PIECE;
		fill_pattern(pattern, offset, size, tag);
		if (writing) {
			write_at(target, pattern, offset, size);
		} else {
			read_at(target, found, offset, size);
			compare(target, found, pattern, offset, size);
		}
	}
}

static void write_range(const struct target *target, uint64_t offset, uint64_t length, uint64_t tag)
{
	transfer(target, offset, length, tag, true);
}

static void expect(const struct target *target, uint64_t offset, uint64_t length, uint64_t tag)
{
	transfer(target, offset, length, tag, false);
}

static void discard(const struct target *target, uint64_t offset, uint64_t length, uint64_t tag)
{
	range_ioctl(target, BLKDISCARD, offset, length);
}

static void zero(const struct target *target, uint64_t offset, uint64_t length, uint64_t tag)
{
	range_ioctl(target, BLKZEROOUT, offset, length);
}

static void punch(const struct target *target, uint64_t offset, uint64_t length, uint64_t tag)
{
	if (fallocate(target->fd, FALLOC_FL_PUNCH_HOLE | FALLOC_FL_KEEP_SIZE, offset, length))
		err(1, "%s: fallocate at %#" PRIx64, target->path, offset);
}

static void flush(const struct target *target, uint64_t offset, uint64_t length, uint64_t tag)
{
	if (fsync(target->fd))
		err(1, "%s: fsync", target->path);
}

static const struct step {
	const char *name;
	int numbers;
	void (*run)(const struct target *target, uint64_t offset, uint64_t length, uint64_t tag);
} steps[] = {
	{ "expect", 3, expect }, { "write", 3, write_range }, { "discard", 2, discard },
	{ "zero", 2, zero }, { "punch", 2, punch }, { "flush", 0, flush },
	{ "sectors", 3, write_sectors }, { "hammer", 3, hammer }, { "collide", 3, collide },
	{ "write-nowait", 3, write_nowait }, { "expect-nowait", 3, expect_nowait },
};

/* Returns the words that follow the step. */
static char **run_step(const char *path, char **words)
{
	const struct step *step = steps;
	uint64_t numbers[3] = {};
	struct target target;

	while (strcmp(step->name, *words))
		if (++step == steps + ARRAY_SIZE(steps))
			errx(2, "%s: no such step", *words);
	for (int i = 0; i < step->numbers; i++)
		if (!*++words || parse_size(*words, &numbers[i]))
			errx(2, "%s: takes %d numbers", step->name, step->numbers);
	open_target(&target, path, step->run != expect);
	step->run(&target, numbers[0], numbers[1], numbers[2]);
	close(target.fd);
	return words + 1;
}

int main(int argc, char **argv)
{
	const char *path = argv[1];
	struct target first, second;

	if (argc < 3)
		errx(2, "usage: blobio DEVICE STEP...");
	for (argv += 2; *argv;) {
		if (!strcmp(*argv, "on") && argv[1]) {
			path = argv[1];
			argv += 2;
		} else if (!strcmp(*argv, "alternate") && argv[1]) {
			open_target(&first, path, true);
			open_target(&second, argv[1], true);
			alternate(&first, &second);
			argv += 2;
		} else {
			argv = run_step(path, argv);
		}
	}
	return 0;
}
