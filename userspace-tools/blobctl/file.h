/* SPDX-License-Identifier: GPL-2.0 */
/* The files that a command line names. "-" is the standard input or output. */
#ifndef BLOBCTL_FILE_H
#define BLOBCTL_FILE_H

#include <sys/types.h>

#include "blobctl.h"

struct input_file {
	const char *name;
	int fd;			/* the caller closes it */
};

/* A regular file appears whole at output_close(), or not at all. */
struct output_file {
	const char *name;
	int fd;
	mode_t mode;
	char *path, *draft;
};

/* While a batch is read from it, it is refused as an input. */
void reserve_standard_input(bool reserved);
int input_open(struct input_file *input, const char *path);
/* @mode is for a file that is new; one that is replaced keeps its own. */
int output_open(const struct args *args, struct output_file *output, const char *path, mode_t mode);
/* Commits if @status is STATUS_OK, and closes. The library has synced what it wrote. */
int output_close(struct output_file *output, int status);

#endif
