// SPDX-License-Identifier: GPL-2.0
/*
 * Stopping a store before a filesystem that it needs. systemd cannot see that
 * need, so each such filesystem gets an instance of blobstore-mount@.service.
 */
#include <ctype.h>
#include <errno.h>
#include <fcntl.h>
#include <spawn.h>
#include <stdlib.h>
#include <string.h>
#include <sys/wait.h>
#include <unistd.h>

#include "mounts.h"
#include "persist.h"

/* Longer than systemd gives a service to stop. */
#define WAIT_SECONDS	120
#define POLL_US		200000

/* The instance is the mount point, escaped as in the name of its mount unit. */
static char *unit_name(const char *mount)
{
	char *name = must(malloc(4 * strlen(mount) + 32)), *out = stpcpy(name, "blobstore-mount@");

	for (const char *in = mount + 1; *in; in++) {
		unsigned char byte = *in;

		if (byte == '/')
			*out++ = '-';
		else if (isalnum(byte) || byte == ':' || byte == '_' ||
			 (byte == '.' && in != mount + 1))
			*out++ = byte;
		else
			out += sprintf(out, "\\x%02x", byte);
	}
	strcpy(out, ".service");
	return name;
}

/* It fails where the units are not installed, and then nothing stops any store. */
static void start_unit(char *name)
{
	char *const argv[] = { "systemctl", "start", "--no-block", "--no-ask-password",
			       "--job-mode=fail", name, NULL };
	posix_spawn_file_actions_t actions;
	pid_t child;

	if (posix_spawn_file_actions_init(&actions))
		return;
	if (!posix_spawn_file_actions_addopen(&actions, STDERR_FILENO, "/dev/null", O_WRONLY, 0) &&
	    !posix_spawnp(&child, argv[0], &actions, NULL, argv, environ))
		waitpid(child, NULL, 0);
	posix_spawn_file_actions_destroy(&actions);
}

void order_shutdown(const char *store)
{
	struct json_object *mounts;

	if (!store || access("/run/systemd/system", F_OK))
		return;
	mounts = needed_mounts(store);
	for (size_t i = 0; i < json_object_array_length(mounts); i++) {
		struct json_object *mount = json_object_array_get_idx(mounts, i);
		char *name = unit_name(json_object_get_string(mount));

		start_unit(name);
		free(name);
	}
	json_object_put(mounts);
}

static bool store_needs(const char *store, const char *mount)
{
	struct json_object *mounts = needed_mounts(store);
	bool needed = has_text(mounts, mount);

	json_object_put(mounts);
	return needed;
}

/*
 * Detaches the stores that need @mount, but passes over those in use unless
 * @busy_too. Returns STATUS_IN_USE if it did, and otherwise any other failure.
 */
static int release_once(const char *mount, bool busy_too)
{
	struct blobstore_list *stores;
	int status = checked_if_loaded(blobstore_list_stores(library(), NULL, &stores));

	for (size_t i = 0; i < blobstore_list_count(stores); i++) {
		const struct blobstore_record *store = blobstore_list_at(stores, i);
		const char *name = blobstore_text(store, BLOBSTORE_A_STORE) ?: "";
		int result;

		if (!store_needs(name, mount))
			continue;
		result = !busy_too && has_open_blob(name) ? STATUS_IN_USE : detach_by_name(name);
		/* The unit of another filesystem may have been quicker. */
		if (result && result != STATUS_NOT_FOUND && status != STATUS_IN_USE)
			status = result;
	}
	blobstore_list_free(stores);
	return status;
}

static int run_persist_release(const struct args *args)
{
	uint64_t patience = WAIT_SECONDS;
	double started = monotonic_seconds();
	int status = opt_number(args, "timeout", &patience);
	char *mount;

	if (status)
		return status;
	mount = realpath(args->argv[0], NULL);
	if (!mount)
		return fail_errno(errno, "%s", args->argv[0]);
	for (;;) {
		status = release_once(mount, false);
		if (status != STATUS_IN_USE || monotonic_seconds() - started >= patience)
			break;
		usleep(POLL_US);
	}
	/* This names the blobs that are still open. */
	if (status == STATUS_IN_USE)
		status = release_once(mount, true);
	free(mount);
	return status;
}

COMMAND(run_persist_release, .name = "persist release", .group = GROUP_STORES,
	.usage = "DIRECTORY", .min_args = 1, .max_args = 1,
	.summary = "Detach the stores that keep a filesystem busy",
	.details = "DIRECTORY is its mount point. A store that has its loop file or an external\n"
		   "parent there is detached once its blobs are closed, as are the stores that\n"
		   "stand on it. systemd runs this at shutdown, before it unmounts the filesystem.",
	.options = (const struct opt[]){
		{ "timeout", "SECONDS", "how long to wait for open blobs (default 120)" },
		{}
	},
	.example = "blobctl persist release /srv/images");
