// SPDX-License-Identifier: GPL-2.0
/*
 * Usage: preempted-reads DEVICE COUNT
 *
 * Reads batches of sectors on one CPU, where a real-time thread keeps waking,
 * until it has been preempted COUNT times. The device's start is overwritten first,
 * and every read is compared. Prints the number of reads.
 */
#include <err.h>
#include <errno.h>
#include <fcntl.h>
#include <libaio.h>
#include <pthread.h>
#include <sched.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/resource.h>
#include <unistd.h>

#define SECTOR		512
#define SECTORS		251
/* The smallest batch that io_submit() takes a plug for, so the most changes of plug. */
#define BATCH		3
#define WAKE_US		200

static _Alignas(4096) unsigned char written[SECTORS][SECTOR], found[BATCH][SECTOR];

static void *keep_waking(void *unused)
{
	for (;;)
		usleep(WAKE_US);
	return NULL;
}

static void start_waker(void)
{
	struct sched_param priority = { .sched_priority = 50 };
	pthread_t thread;
	cpu_set_t cpus;

	CPU_ZERO(&cpus);
	CPU_SET(sched_getcpu(), &cpus);
	if (sched_setaffinity(0, sizeof(cpus), &cpus))
		err(1, "cannot keep to one CPU");
	errno = pthread_create(&thread, NULL, keep_waking, NULL) ?:
		pthread_setschedparam(thread, SCHED_FIFO, &priority);
	if (errno)
		err(1, "cannot start a real-time thread");
}

static long preemptions(void)
{
	struct rusage usage;

	if (getrusage(RUSAGE_THREAD, &usage))
		err(1, "getrusage");
	return usage.ru_nivcsw;
}

/* Reads every other sector, so that nothing merges. */
static void read_batch(io_context_t context, int fd, unsigned long first)
{
	struct iocb requests[BATCH], *list[BATCH];
	struct io_event events[BATCH];

	for (int i = 0; i < BATCH; i++) {
		list[i] = &requests[i];
		io_prep_pread(list[i], fd, found[i], SECTOR, (first + i) * 2 % SECTORS * SECTOR);
	}
	if (io_submit(context, BATCH, list) != BATCH ||
	    io_getevents(context, BATCH, BATCH, events, NULL) != BATCH)
		errx(1, "a batch was not taken whole");
	for (int i = 0; i < BATCH; i++) {
		const struct iocb *done = events[i].obj;

		if (events[i].res != SECTOR ||
		    memcmp(done->u.c.buf, written[done->u.c.offset / SECTOR], SECTOR))
			errx(1, "the read at %lld failed or is wrong", done->u.c.offset);
	}
}

int main(int argc, char **argv)
{
	io_context_t context = NULL;
	unsigned long reads = 0;
	long goal;
	int fd;

	if (argc != 3)
		errx(2, "usage: preempted-reads DEVICE COUNT");
	for (int i = 0; i < SECTORS; i++)
		memset(written[i], i + 1, SECTOR);
	fd = open(argv[1], O_RDWR | O_DIRECT);
	if (fd < 0 || write(fd, written, sizeof(written)) != sizeof(written))
		err(1, "%s", argv[1]);
	errno = -io_setup(BATCH, &context);
	if (errno)
		err(1, "io_setup");
	start_waker();
	for (goal = preemptions() + atol(argv[2]); preemptions() < goal;)
		for (int i = 0; i < 16; i++, reads += BATCH)
			read_batch(context, fd, reads);
	printf("%lu\n", reads);
	return 0;
}
