// SPDX-License-Identifier: GPL-2.0
/*
 * The steps of blobio that use RWF_NOWAIT.
 *
 *   write-nowait OFFSET LENGTH TAG
 *   expect-nowait OFFSET LENGTH TAG
 *
 * Each makes 64 equal requests of the range, and prints a line once they are all
 * submitted. It fails if io_submit() sleeps or if a request fails, even with EAGAIN;
 * so the requests must be ones that the blob's own queue takes without a split.
 */
#include <err.h>
#include <libaio.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/resource.h>
#include <sys/uio.h>

#include "blobio.h"

#define REQUESTS	64
#define BATCH		16

static long sleeps(void)
{
	struct rusage usage;

	getrusage(RUSAGE_SELF, &usage);
	return usage.ru_nvcsw;
}

/* Half go singly and half in batches, which take another way through blk-mq. */
static void submit(const struct target *target, io_context_t context, struct iocb **list)
{
	long slept;

	/* A page fault in the first call would count as a sleep. */
	io_submit(context, 0, list);
	slept = sleeps();
	for (int at = 0, count; at < REQUESTS; at += count) {
		count = at < REQUESTS / 2 ? 1 : BATCH;
		if (io_submit(context, count, list + at) != count)
			errx(1, "%s: io_submit failed", target->path);
	}
	slept = sleeps() - slept;
	if (slept)
		errx(1, "%s: io_submit slept %ld times", target->path, slept);
	puts("submitted");
	fflush(stdout);
}

static void transfer(const struct target *target, char *buffer, uint64_t offset, size_t length,
		     bool writing)
{
	struct iocb requests[REQUESTS], *list[REQUESTS];
	struct io_event events[REQUESTS];
	size_t size = length / REQUESTS;
	io_context_t context = NULL;

	if (length % (REQUESTS * target->sector) || io_setup(REQUESTS, &context))
		errx(2, "needs AIO, and a multiple of %u sectors", REQUESTS);
	if (mlock(buffer, length) || mlock(submit, 4096))
		err(1, "mlock");
	for (int i = 0; i < REQUESTS; i++) {
		/* Neighbours are submitted apart, so that few are merged. */
		size_t at = i * 27 % REQUESTS * size;

		list[i] = &requests[i];
		(writing ? io_prep_pwrite : io_prep_pread)(list[i], target->fd, buffer + at, size,
							   offset + at);
		list[i]->aio_rw_flags = RWF_NOWAIT;
	}
	submit(target, context, list);
	await_requests(target, context, events, REQUESTS, size, writing ? "write" : "read");
	io_destroy(context);
}

void write_nowait(const struct target *target, uint64_t offset, uint64_t length, uint64_t tag)
{
	char *pattern = new_buffer(length);

	fill_pattern(pattern, offset, length, tag);
	transfer(target, pattern, offset, length, true);
	free(pattern);
}

void expect_nowait(const struct target *target, uint64_t offset, uint64_t length, uint64_t tag)
{
	char *pattern = new_buffer(length), *found = new_buffer(length);

	fill_pattern(pattern, offset, length, tag);
	memset(found, 0xff, length);
	transfer(target, found, offset, length, false);
	compare(target, found, pattern, offset, length);
	free(found);
	free(pattern);
}
