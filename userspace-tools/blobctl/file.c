// SPDX-License-Identifier: GPL-2.0
/* Opening the files, devices and pipes that a command line names. */
#include <errno.h>
#include <fcntl.h>
#include <libgen.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <unistd.h>

#include "file.h"

static bool stdin_reserved;

void reserve_standard_input(bool reserved)
{
	stdin_reserved = reserved;
}

static bool is_standard(const char *path)
{
	return !strcmp(path, "-");
}

static bool is_standard_output(const char *path)
{
	struct stat named, out;

	return is_standard(path) ||
	       (!stat(path, &named) && !fstat(STDOUT_FILENO, &out) && !S_ISCHR(out.st_mode) &&
		named.st_dev == out.st_dev && named.st_ino == out.st_ino);
}

int input_open(struct input_file *input, const char *path)
{
	struct stat st;

	if (is_standard(path) && stdin_reserved)
		return fail(STATUS_USAGE, "standard input: it holds the batch; name a file");
	*input = (struct input_file){ .name = is_standard(path) ? "standard input" : path };
	input->fd = is_standard(path) ? dup(STDIN_FILENO) : open(path, O_RDONLY | O_CLOEXEC);
	if (input->fd < 0)
		return fail_errno(errno, "%s", input->name);
	if (fstat(input->fd, &st) || S_ISDIR(st.st_mode) || isatty(input->fd)) {
		close(input->fd);
		return fail(STATUS_USAGE, "%s: not a file, a device or a pipe", input->name);
	}
	return STATUS_OK;
}

static int open_directory_of(const char *path, int flags, mode_t mode)
{
	char copy[PATH_MAX];

	snprintf(copy, sizeof(copy), "%s", path);
	return open(dirname(copy), flags | O_CLOEXEC, mode);
}

/* The draft has no name where the filesystem allows, so that a kill leaves nothing. */
static int open_draft(struct output_file *output, const struct stat *old)
{
	output->path = realpath(output->name, NULL) ?: must(strdup(output->name));
	if (asprintf(&output->draft, "%s.%08x.part", output->path, arc4random()) < 0)
		must(NULL);
	output->fd = open_directory_of(output->path, O_TMPFILE | O_WRONLY, output->mode);
	if (output->fd < 0)
		output->fd = open(output->draft, O_WRONLY | O_CREAT | O_EXCL | O_CLOEXEC,
				  output->mode);
	if (output->fd < 0 || (old && fchmod(output->fd, old->st_mode & 0777)))
		return -errno;
	return 0;
}

static int open_in_place(struct output_file *output, const char *path, int flags)
{
	fflush(stdout);
	output->fd = is_standard(path) ? dup(STDOUT_FILENO) : open(path, flags | O_CLOEXEC);
	return output->fd < 0 ? -errno : 0;
}

/*
 * The library guards a device that it is given, but never sees a file that is replaced.
 * For a device that cannot be claimed, the guard may be able to say who has it.
 */
int output_open(const struct args *args, struct output_file *output, const char *path, mode_t mode)
{
	int err, status = STATUS_OK;
	struct stat st;

	if (opt_flag(args, "json") && is_standard_output(path))
		return fail_usage(args, "--json and the data cannot share standard output");
	*output = (struct output_file){
		.name = is_standard(path) ? "standard output" : path, .fd = -1, .mode = mode,
	};
	if (is_standard(path)) {
		err = open_in_place(output, path, 0);
	} else if (stat(path, &st)) {
		err = open_draft(output, NULL);
	} else if (S_ISREG(st.st_mode)) {
		status = checked(blobstore_guard_overwrite(library(), path));
		err = status ? 0 : open_draft(output, &st);
	} else {
		err = open_in_place(output, path, O_WRONLY | (S_ISBLK(st.st_mode) ? O_EXCL : 0));
		if (err == -EBUSY)
			status = checked(blobstore_guard_overwrite(library(), path));
	}
	if (!status && err)
		status = fail_errno(err, "%s", output->name);
	if (!status && isatty(output->fd))
		status = fail(STATUS_USAGE, "%s: is a terminal; redirect it", output->name);
	return status ? output_close(output, status) : STATUS_OK;
}

/* Some filesystems' directories have nothing to sync. */
static int sync_fd(int fd)
{
	return fsync(fd) && errno != EINVAL && errno != EROFS ? -errno : 0;
}

static int publish_draft(struct output_file *output)
{
	char self[32];
	int directory, err;

	snprintf(self, sizeof(self), "/proc/self/fd/%d", output->fd);
	if (access(output->draft, F_OK) &&
	    linkat(AT_FDCWD, self, AT_FDCWD, output->draft, AT_SYMLINK_FOLLOW))
		return -errno;
	if (rename(output->draft, output->path))
		return -errno;
	directory = open_directory_of(output->path, O_RDONLY | O_DIRECTORY, 0);
	if (directory < 0)
		return errno == EACCES ? 0 : -errno;
	err = sync_fd(directory);
	close(directory);
	return err;
}

int output_close(struct output_file *output, int status)
{
	if (!status && output->draft) {
		int err = publish_draft(output);

		if (err)
			status = fail_errno(err, "%s", output->name);
	}
	if (output->fd >= 0) {
		if (status && output->draft)
			unlink(output->draft);
		close(output->fd);
	}
	free(output->draft);
	free(output->path);
	return status;
}
