// SPDX-License-Identifier: GPL-2.0
/* The memory-mapped reader. The file is untrusted. */
#include <endian.h>
#include <errno.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/stat.h>
#include <unistd.h>
#include <xxhash.h>

#include "blobmap/blobmap.h"

#define SMALLEST_FILE (BLOBMAP_HEADER + BLOBMAP_END + BLOBMAP_TRAILER)

static uint64_t load(const uint8_t *at)
{
	uint64_t number;

	memcpy(&number, at, sizeof(number));
	return be64toh(number);
}

static uint64_t end_of(const struct blobmap *map, uint64_t index)
{
	return load(map->file + BLOBMAP_HEADER + index * BLOBMAP_END);
}

static int damaged(struct blobmap *map, const char *why)
{
	map->why = why;
	return -EUCLEAN;
}

int blobmap_parse(struct blobmap *map, const void *file, size_t size)
{
	uint64_t room;

	*map = (struct blobmap){ .file = file, .file_size = size };
	if (size < SMALLEST_FILE)
		return damaged(map, "too short to be a blobmap");

	room = size - BLOBMAP_HEADER - BLOBMAP_TRAILER;
	map->count = load(map->file);
	map->first_key = load(map->file + sizeof(uint64_t));
	map->hash = load(map->file + size - BLOBMAP_TRAILER);
	if (!map->count)
		return damaged(map, "not a blobmap: it counts no values");
	if (map->count > room / BLOBMAP_END)
		return damaged(map, "truncated or not a blobmap: the index does not fit the file");
	if (map->count - 1 > UINT64_MAX - map->first_key)
		return damaged(map, "its keys wrap past 2^64 - 1");

	room -= map->count * BLOBMAP_END;
	map->data = map->file + BLOBMAP_HEADER + map->count * BLOBMAP_END;
	map->data_size = end_of(map, map->count - 1);
	if (map->data_size > room)
		return damaged(map, "truncated or not a blobmap: the values do not fit the file");
	if (map->data_size < room)
		return damaged(map, "damaged or not a blobmap: the file is longer than its values");
	return 0;
}

int blobmap_open(struct blobmap *map, int fd)
{
	struct stat st;
	void *file;
	off_t offset, size;
	int err;

	if (fstat(fd, &st))
		return -errno;
	if (S_ISDIR(st.st_mode))
		return -EISDIR;
	offset = lseek(fd, 0, SEEK_CUR);
	size = lseek(fd, 0, SEEK_END);
	if (size < 0 || lseek(fd, offset, SEEK_SET) < 0)
		return -errno;
	if (!size)
		return blobmap_parse(map, NULL, 0);
	if ((uint64_t)size > SIZE_MAX)
		return -EFBIG;

	file = mmap(NULL, size, PROT_READ, MAP_SHARED, fd, 0);
	if (file == MAP_FAILED)
		return -errno;
	err = blobmap_parse(map, file, size);
	if (err)
		munmap(file, size);
	return err;
}

void blobmap_close(struct blobmap *map)
{
	munmap((void *)map->file, map->file_size);
}

int blobmap_verify(struct blobmap *map)
{
	for (uint64_t i = 1; i < map->count; i++)
		if (end_of(map, i) < end_of(map, i - 1))
			return damaged(map, "damaged index: a value ends before it starts");
	if (XXH64(map->file, map->file_size - BLOBMAP_TRAILER, 0) != map->hash)
		return damaged(map, "damaged: the hash does not match the content");
	return 0;
}

int blobmap_get(struct blobmap *map, uint64_t key, const void **value, size_t *size)
{
	uint64_t index = key - map->first_key;
	uint64_t start, end;

	if (index >= map->count)
		return -ENOENT;
	start = index ? end_of(map, index - 1) : 0;
	end = end_of(map, index);
	if (start > end || end > map->data_size)
		return damaged(map, "damaged index: the value lies outside the file");
	*value = map->data + start;
	*size = end - start;
	return 0;
}
