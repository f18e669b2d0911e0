// SPDX-License-Identifier: GPL-2.0
/* The files, devices and pipes at the far end of a transfer. */
#include <fcntl.h>
#include <libgen.h>
#include <sys/stat.h>
#include <unistd.h>

#include "blobctl/guard.h"
#include "transfer/transfer.h"

static bool stdin_reserved;

void reserve_standard_input(bool reserved)
{
	stdin_reserved = reserved;
}

static bool is_standard(const char *path)
{
	return !strcmp(path, "-");
}

/* Only a hint: fewer switches between the two ends. */
static void widen_pipe(int fd)
{
	fcntl(fd, F_SETPIPE_SZ, BATCH_BYTES);
}

int input_open(struct input *input, const char *path)
{
	struct stat st;

	if (is_standard(path) && stdin_reserved)
		return fail(STATUS_USAGE, "standard input: it holds the batch; name a file");
	*input = (struct input){ .name = is_standard(path) ? "standard input" : path };
	input->fd = is_standard(path) ? dup(STDIN_FILENO) : open(path, O_RDONLY | O_CLOEXEC);
	if (input->fd < 0)
		return fail_errno(errno, "%s", input->name);
	if (fstat(input->fd, &st) || S_ISDIR(st.st_mode) || isatty(input->fd)) {
		input_close(input);
		return fail(STATUS_USAGE, "%s: not a file, a device or a pipe", input->name);
	}
	input->device = S_ISBLK(st.st_mode);
	/* Files in /proc are regular, and claim to be empty. */
	if ((input->device || (S_ISREG(st.st_mode) && st.st_size)) &&
	    !lseek(input->fd, 0, SEEK_CUR)) {
		input->size = lseek(input->fd, 0, SEEK_END);
		input->seekable = !lseek(input->fd, 0, SEEK_SET);
	}
	posix_fadvise(input->fd, 0, 0, POSIX_FADV_SEQUENTIAL);
	widen_pipe(input->fd);
	return STATUS_OK;
}

void input_close(struct input *input)
{
	close(input->fd);
}

ssize_t input_read(struct input *input, void *buf, size_t length)
{
	size_t done = 0;

	while (done < length) {
		ssize_t got = read(input->fd, buf + done, length - done);

		if (got < 0 && errno == EINTR)
			continue;
		if (got < 0)
			return -errno;
		if (!got)
			break;
		done += got;
	}
	return done;
}

static int open_directory_of(const char *path, int flags, mode_t mode)
{
	char copy[PATH_MAX];

	snprintf(copy, sizeof(copy), "%s", path);
	return open(dirname(copy), flags | O_CLOEXEC, mode);
}

/* The draft has no name where the filesystem allows, so that a kill leaves nothing. */
static int open_draft(struct output *output, const struct stat *old)
{
	output->path = realpath(output->name, NULL) ?: must(strdup(output->name));
	output->sparse = true;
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

static int open_in_place(struct output *output, const char *path, int flags)
{
	struct stat st;

	fflush(stdout);
	output->fd = is_standard(path) ? dup(STDOUT_FILENO) : open(path, flags | O_CLOEXEC);
	if (output->fd < 0 || fstat(output->fd, &st))
		return -errno;
	output->sparse = S_ISREG(st.st_mode) && !st.st_size && !lseek(output->fd, 0, SEEK_CUR) &&
			 !(fcntl(output->fd, F_GETFL) & O_APPEND);
	widen_pipe(output->fd);
	return 0;
}

/* A file that the shell has opened is past saving. */
static int guard_output(const char *path)
{
	char self[32];
	struct stat st;

	if (!is_standard(path))
		return !stat(path, &st) && (S_ISBLK(st.st_mode) || S_ISREG(st.st_mode)) ?
		       guard_overwrite(path) : STATUS_OK;
	snprintf(self, sizeof(self), "/proc/self/fd/%d", STDOUT_FILENO);
	return !fstat(STDOUT_FILENO, &st) && S_ISBLK(st.st_mode) ? guard_overwrite(self) :
								   STATUS_OK;
}

int output_open(struct output *output, const char *path, mode_t mode)
{
	int err, status = guard_output(path);
	struct stat st;

	if (status)
		return status;
	*output = (struct output){ .name = is_standard(path) ? "standard output" : path };
	output->mode = mode;
	if (is_standard(path))
		err = open_in_place(output, path, 0);
	else if (stat(path, &st))
		err = open_draft(output, NULL);
	else if (S_ISREG(st.st_mode))
		err = open_draft(output, &st);
	else
		err = open_in_place(output, path, O_WRONLY | (S_ISBLK(st.st_mode) ? O_EXCL : 0));
	if (err)
		return output_close(output, fail_errno(err, "%s", output->name));
	if (isatty(output->fd))
		return output_close(output, fail(STATUS_USAGE, "%s: is a terminal; redirect it",
						 output->name));
	return STATUS_OK;
}

/* Pipes and some filesystems' directories have nothing to sync. */
static int sync_fd(int fd)
{
	return fsync(fd) && errno != EINVAL && errno != EROFS ? -errno : 0;
}

static int publish_draft(struct output *output)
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

int output_close(struct output *output, int status)
{
	if (!status) {
		int err = sync_fd(output->fd) ?: (output->draft ? publish_draft(output) : 0);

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

int open_spool(FILE **spool)
{
	const char *directory = getenv("TMPDIR") ?: "/var/tmp";
	int fd = open(directory, O_TMPFILE | O_RDWR | O_CLOEXEC, 0600);

	*spool = fd < 0 ? tmpfile() : fdopen(fd, "w+");
	if (!*spool)
		return fail_errno(errno, "%s: cannot make a temporary file", directory);
	return STATUS_OK;
}
