// SPDX-License-Identifier: GPL-2.0
/* blobmap-lookup KEYS: builds a blobmap and prints the nanoseconds that a random look-up takes. */
#include <err.h>
#include <errno.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <time.h>

#include "blobmap/blobmap.h"

#define LOOKUPS 4000000

static void check(int result, const char *what)
{
	if (result)
		errx(1, "%s: %s", what, strerror(-result));
}

static void build(int fd, uint64_t keys)
{
	struct blobmap_builder *builder;

	check(blobmap_builder_new(&builder, fd, 0, keys), "start");
	for (uint64_t key = 0; key < keys; key++)
		check(blobmap_builder_declare(builder, sizeof(key)), "declare");
	for (uint64_t key = 0; key < keys; key++)
		check(blobmap_builder_write(builder, &key, sizeof(key)), "write");
	check(blobmap_builder_finish(builder), "finish");
	blobmap_builder_free(builder);
}

static double now(void)
{
	struct timespec time;

	clock_gettime(CLOCK_MONOTONIC, &time);
	return time.tv_sec * 1e9 + time.tv_nsec;
}

int main(int argc, char **argv)
{
	uint64_t keys = argc == 2 ? strtoull(argv[1], NULL, 10) : 0;
	int fd = memfd_create("blobmap", 0);
	uint64_t state = 1;
	struct blobmap map;
	double start;

	if (!keys || keys > UINT32_MAX)
		errx(2, "usage: blobmap-lookup KEYS");
	check(fd < 0 ? -errno : 0, "memfd_create");
	build(fd, keys);
	check(blobmap_open(&map, fd), "open");
	check(blobmap_verify(&map), "verify");

	start = now();
	for (int i = 0; i < LOOKUPS; i++) {
		uint64_t key = (state >> 32) * keys >> 32;
		const void *value;
		size_t size;

		check(blobmap_get(&map, key, &value, &size), "get");
		if (size != sizeof(key) || memcmp(value, &key, sizeof(key)))
			errx(1, "a look-up gave the wrong value");
		state = state * 6364136223846793005ULL + 1442695040888963407ULL;
	}
	printf("%.2f\n", (now() - start) / LOOKUPS);
	return 0;
}
