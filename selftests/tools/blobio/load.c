// SPDX-License-Identifier: GPL-2.0
/*
 * The steps of blobio that race with something.
 *
 *   sectors OFFSET LENGTH TAG   write each sector on its own, many at once
 *   collide OFFSET LENGTH TAG   threads write, discard and zero the same places; each
 *                               sector must always hold this tag or zeros
 *   hammer OFFSET LENGTH TAG    random I/O, checked against a copy in memory
 *   alternate DEVICE            write a rising count to this device and then to that
 *
 * The last two print a line when they have begun, and end on SIGTERM.
 */
#include <err.h>
#include <libaio.h>
#include <linux/fs.h>
#include <pthread.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "blobio.h"

#define DEPTH		64
#define THREADS		4
#define COLLISIONS	150
#define LONGEST		(160U << 10)

static volatile sig_atomic_t stopped;

static void stop(int signal)
{
	stopped = 1;
}

static void announce(void)
{
	signal(SIGTERM, stop);
	puts("begun");
	fflush(stdout);
}

void write_sectors(const struct target *target, uint64_t offset, uint64_t length, uint64_t tag)
{
	size_t sector = target->sector, batch = DEPTH * sector;
	struct iocb requests[DEPTH], *list[DEPTH];
	struct io_event events[DEPTH];
	char *buffer = new_buffer(batch);
	io_context_t context = NULL;

	if (length % batch || io_setup(DEPTH, &context))
		errx(2, "sectors: needs AIO, and a multiple of %zu bytes", batch);
	for (; length; offset += batch, length -= batch) {
		fill_pattern(buffer, offset, batch, tag);
		/* Neighbours are submitted apart and singly, so that few are merged. */
		for (int i = 0; i < DEPTH; i++) {
			size_t at = i * 27 % DEPTH * sector;

			list[i] = &requests[i];
			io_prep_pwrite(list[i], target->fd, buffer + at, sector, offset + at);
			if (io_submit(context, 1, &list[i]) != 1)
				errx(1, "%s: io_submit failed", target->path);
		}
		await_requests(target, context, events, DEPTH, sector, "write");
	}
	io_destroy(context);
	free(buffer);
}

struct load {
	const struct target *target;
	uint64_t offset, length, tag;
	unsigned int seed;
	/* The place of the next request. */
	uint64_t at;
	size_t size;
};

/* Half of the requests are a few sectors long, and the others span clusters. */
static void choose_place(struct load *load)
{
	size_t sector = load->target->sector;
	size_t longest = rand_r(&load->seed) % 2 ? LONGEST / sector : 12;
	uint64_t start = rand_r(&load->seed) % (load->length / sector) * sector;

	load->at = load->offset + start;
	load->size = (1 + rand_r(&load->seed) % longest) * sector;
	if (load->size > load->length - start)
		load->size = load->length - start;
}

static void expect_tag_or_zeros(const struct load *load, char *found, char *pattern)
{
	read_at(load->target, found, load->at, load->size);
	fill_pattern(pattern, load->at, load->size, load->tag);
	/* Word by word: a read may overlap a write. */
	for (size_t i = 0; i < load->size / 8; i++)
		if (!((uint64_t *)found)[i])
			((uint64_t *)pattern)[i] = 0;
	compare(load->target, found, pattern, load->at, load->size);
}

static void *collide_thread(void *context)
{
	char *pattern = new_buffer(LONGEST), *found = new_buffer(LONGEST);
	struct load *load = context;

	for (int i = 0; i < COLLISIONS; i++) {
		int choice = rand_r(&load->seed) % 10;

		choose_place(load);
		if (choice < 3) {
			fill_pattern(pattern, load->at, load->size, load->tag);
			write_at(load->target, pattern, load->at, load->size);
		} else if (choice < 7) {
			range_ioctl(load->target, choice < 6 ? BLKDISCARD : BLKZEROOUT, load->at,
				    load->size);
		} else if (choice < 9) {
			expect_tag_or_zeros(load, found, pattern);
		} else if (fsync(load->target->fd)) {
			err(1, "%s: flush", load->target->path);
		}
	}
	free(pattern);
	free(found);
	return NULL;
}

void collide(const struct target *target, uint64_t offset, uint64_t length, uint64_t tag)
{
	struct load loads[THREADS];
	pthread_t threads[THREADS];

	for (int i = 0; i < THREADS; i++) {
		loads[i] = (struct load){ target, offset, length, tag, .seed = tag * THREADS + i };
		if (pthread_create(&threads[i], NULL, collide_thread, &loads[i]))
			errx(1, "cannot start a thread");
	}
	for (int i = 0; i < THREADS; i++)
		pthread_join(threads[i], NULL);
}

static void hammer_once(struct load *load, char *copy, char *found)
{
	int choice = rand_r(&load->seed) % 32;
	char *part;

	choose_place(load);
	part = copy + (load->at - load->offset);
	if (choice < 12) {
		load->tag = load->tag % 0xffffff + 1;
		fill_pattern(part, load->at, load->size, load->tag);
		write_at(load->target, part, load->at, load->size);
	} else if (choice < 14) {
		memset(part, 0, load->size);
		range_ioctl(load->target, choice % 2 ? BLKDISCARD : BLKZEROOUT, load->at,
			    load->size);
	} else if (choice < 31) {
		read_at(load->target, found, load->at, load->size);
		compare(load->target, found, part, load->at, load->size);
	} else if (fsync(load->target->fd)) {
		err(1, "%s: flush", load->target->path);
	}
}

void hammer(const struct target *target, uint64_t offset, uint64_t length, uint64_t tag)
{
	struct load load = { target, offset, length, tag, .seed = tag };
	char *copy = new_buffer(length), *found = new_buffer(length);

	read_at(target, copy, offset, length);
	announce();
	/* The pause leaves time for what it races with, and some blocks unwritten. */
	while (!stopped) {
		hammer_once(&load, copy, found);
		usleep(4000);
	}
	read_at(target, found, offset, length);
	compare(target, found, copy, offset, length);
	free(copy);
	free(found);
}

void alternate(const struct target *first, const struct target *second)
{
	uint64_t *count = memset(new_buffer(4096), 0, 4096);

	while (!stopped) {
		++*count;
		write_at(first, count, 0, 4096);
		write_at(second, count, 0, 4096);
		if (*count == 1)
			announce();
	}
	free(count);
}
