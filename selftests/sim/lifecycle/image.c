// SPDX-License-Identifier: GPL-2.0
/* The file of --image. */
#define _GNU_SOURCE
#include <err.h>
#include <fcntl.h>
#include <unistd.h>

#include "image.h"

static const char *name;
static int file;

void image_create(const char *path, uint64_t bytes)
{
	name = path;
	file = open(path, O_RDWR | O_CREAT | O_EXCL, 0666);
	if (file < 0 || ftruncate(file, bytes))
		err(2, "%s cannot be created", name);
}

void image_get(uint64_t offset, uint64_t bytes, void *to)
{
	if (pread(file, to, bytes, offset) != bytes)
		err(2, "%s cannot be read", name);
}

void image_put(uint64_t offset, uint64_t bytes, const void *from)
{
	if (from ? pwrite(file, from, bytes, offset) != bytes :
		   fallocate(file, FALLOC_FL_PUNCH_HOLE | FALLOC_FL_KEEP_SIZE, offset, bytes))
		err(2, "%s cannot be written", name);
}
