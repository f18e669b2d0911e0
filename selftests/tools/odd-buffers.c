// SPDX-License-Identifier: GPL-2.0
/*
 * Direct I/O with the buffers that guests bring.
 *
 *   odd-buffers restless DEVICE   a thread changes the buffer during writes and reads
 *   odd-buffers pieces DEVICE     blocks lie in scattered sectors, or share one page
 *   odd-buffers merged DEVICE     reads the first blocks at once; prints . or X for each
 *   odd-buffers ragged DEVICE     prints 512 KiB, read into scattered pieces of many sizes
 *   odd-buffers shifted DEVICE    prints 256 KiB, read to one sector past a page's start
 */
#include <err.h>
#include <fcntl.h>
#include <libaio.h>
#include <pthread.h>
#include <stdatomic.h>
#include <stdbool.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/uio.h>
#include <unistd.h>

#define SECTOR	512
#define BLOCK	4096
#define BLOCKS	16
#define BYTES	(BLOCKS * BLOCK)
#define ROUNDS	40

static _Alignas(BLOCK) unsigned char buffer[2 * BYTES], calm[BYTES];
static atomic_bool stop;

static void check(ssize_t done, size_t wanted, const char *what)
{
	if (done != (ssize_t)wanted)
		err(1, "%s", what);
}

static void *scribble(void *unused)
{
	for (size_t i = 0; !stop; i++)
		atomic_fetch_add((atomic_uchar *)&buffer[i * BLOCK % BYTES], 1);
	return NULL;
}

/* Each round has a first write, a small overwrite and a large one. */
static void restless(int fd)
{
	pthread_t thread;

	if (pthread_create(&thread, NULL, scribble, NULL))
		errx(1, "cannot start a thread");
	for (off_t at = 0; at < ROUNDS * BYTES; at += BYTES) {
		for (int i = 0; i < 3; i++) {
			size_t length = i == 1 ? 2 * BLOCK : BYTES;

			check(pwrite(fd, buffer, length, at), length, "write");
			check(pread(fd, calm, BYTES, at), BYTES, "read");
		}
		check(pread(fd, buffer, BYTES, at), BYTES, "read into a changing buffer");
	}
	stop = true;
	pthread_join(thread, NULL);
}

static void pieces(int fd)
{
	struct iovec vec[BYTES / SECTOR];

	for (size_t i = 0; i < BYTES / SECTOR; i++) {
		vec[i] = (struct iovec){ buffer + 2 * i * SECTOR, SECTOR };
		memset(vec[i].iov_base, i + 1, SECTOR);
		memset(calm + i * SECTOR, i + 1, SECTOR);
	}
	check(pwritev(fd, vec, BYTES / SECTOR, 0), BYTES, "gathered write");
	memset(buffer, 0, sizeof(buffer));
	check(preadv(fd, vec, BYTES / SECTOR, 0), BYTES, "scattered read");
	for (size_t i = 0; i < BYTES / SECTOR; i++)
		if (memcmp(vec[i].iov_base, calm + i * SECTOR, SECTOR))
			errx(1, "sector %zu is wrong", i);

	for (size_t i = 0; i < BLOCKS; i++)
		vec[i] = (struct iovec){ i ? buffer + BLOCK : buffer, BLOCK };
	check(preadv(fd, vec, BLOCKS, 0), BYTES, "read into one page");
	if (memcmp(buffer, calm, BLOCK))
		errx(1, "the block with a page of its own is wrong");
}

static void merged(int fd)
{
	struct iocb iocbs[BLOCKS], *list[BLOCKS];
	struct io_event events[BLOCKS];
	char results[BLOCKS + 1] = {};
	io_context_t context = 0;

	for (size_t i = 0; i < BLOCKS; i++) {
		list[i] = &iocbs[i];
		io_prep_pread(list[i], fd, buffer + i * BLOCK, BLOCK, i * BLOCK);
	}
	if (io_setup(BLOCKS, &context) || io_submit(context, BLOCKS, list) != BLOCKS ||
	    io_getevents(context, BLOCKS, BLOCKS, events, NULL) != BLOCKS)
		errx(1, "asynchronous I/O failed");
	for (size_t i = 0; i < BLOCKS; i++)
		results[events[i].obj - iocbs] = events[i].res == BLOCK ? '.' : 'X';
	puts(results);
}

static void print_read(int fd, const struct iovec *vec, int count, size_t bytes)
{
	check(preadv(fd, vec, count, 0), bytes, "read");
	check(writev(STDOUT_FILENO, vec, count), bytes, "standard output");
}

static void ragged(int fd)
{
	static _Alignas(BLOCK) unsigned char space[16 * BYTES];
	unsigned char *end = space + sizeof(space);
	struct iovec vec[8 * BYTES / SECTOR];
	int count = 0;

	memset(space, 0xa5, sizeof(space));
	for (size_t left = 8 * BYTES, size; left; left -= size) {
		size = (1 + count * 7 % 19) * SECTOR;
		if (size > left)
			size = left;
		end -= size + SECTOR;
		vec[count++] = (struct iovec){ end, size };
	}
	print_read(fd, vec, count, 8 * BYTES);
	while (count--)
		for (size_t i = 0; i < SECTOR; i++)
			if (((unsigned char *)vec[count].iov_base)[vec[count].iov_len + i] != 0xa5)
				errx(1, "the read went past piece %d", count);
}

static void shifted(int fd)
{
	static _Alignas(BLOCK) unsigned char space[4 * BYTES + SECTOR];

	print_read(fd, &(struct iovec){ space + SECTOR, 4 * BYTES }, 1, 4 * BYTES);
}

int main(int argc, char **argv)
{
	int fd;

	if (argc != 3)
		errx(2, "usage: odd-buffers restless|pieces|merged|ragged|shifted DEVICE");
	fd = open(argv[2], O_RDWR | O_DIRECT);
	if (fd < 0)
		err(1, "%s", argv[2]);
	if (!strcmp(argv[1], "restless"))
		restless(fd);
	else if (!strcmp(argv[1], "pieces"))
		pieces(fd);
	else if (!strcmp(argv[1], "merged"))
		merged(fd);
	else if (!strcmp(argv[1], "ragged"))
		ragged(fd);
	else if (!strcmp(argv[1], "shifted"))
		shifted(fd);
	else
		errx(2, "%s: no such case", argv[1]);
	return 0;
}
