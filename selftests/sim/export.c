// SPDX-License-Identifier: GPL-2.0
/* Showing an image to another program, as PROGRAM STORE ID=PARENT... */
#define _GNU_SOURCE
#include <spawn.h>
#include <stdio.h>
#include <sys/wait.h>
#include <unistd.h>

#include "store.h"

#define PATH_BYTES 128

/* An unnamed sparse file, which the program inherits. Appends its path to @path. */
static FILE *export(const struct image *image, const struct disk *disk, char *path)
{
	u64 sectors = get_capacity(disk->gendisk);
	FILE *file = tmpfile();
	u8 block[BLOCK];

	sim_assert(file, "no temporary file: error %d", errno);
	for (u64 at = 0; at < sectors; at += BLOCK_SECTORS) {
		image_read(image, at, BLOCK_SECTORS, block);
		sim_assert(!memchr_inv(block, 0, BLOCK) ||
			   pwrite(fileno(file), block, BLOCK, at * SECTOR_SIZE) == BLOCK,
			   "an image cannot be written: error %d", errno);
	}
	sim_assert(!ftruncate(fileno(file), sectors * SECTOR_SIZE), "an image cannot be sized");
	sprintf(path + strlen(path), "/dev/fd/%d", fileno(file));
	return file;
}

void check_with_program(const struct image *image)
{
	char paths[1 + EXTERNALS][PATH_BYTES] = {};
	char *argv[2 + EXTERNALS + 1] = { (char *)setting.spdk_checker, paths[0] };
	FILE *files[1 + EXTERNALS];
	posix_spawn_file_actions_t quiet;
	int status = -1;
	pid_t child;

	files[0] = export(image, &store_disk, paths[0]);
	for (int i = 0; i < EXTERNALS; i++) {
		argv[2 + i] = paths[1 + i];
		sprintf(paths[1 + i], "%s=", externals[i].id);
		files[1 + i] = export(&externals[i].disk.image, &externals[i].disk, paths[1 + i]);
	}
	posix_spawn_file_actions_init(&quiet);
	posix_spawn_file_actions_addopen(&quiet, STDOUT_FILENO, "/dev/null", O_WRONLY, 0);
	if (!posix_spawnp(&child, argv[0], &quiet, NULL, argv, environ))
		waitpid(child, &status, 0);
	posix_spawn_file_actions_destroy(&quiet);
	sim_assert(!status, "%s refuses a settled store, or cannot be run", argv[0]);
	for (u32 i = 0; i < ARRAY_SIZE(files); i++)
		fclose(files[i]);
}
