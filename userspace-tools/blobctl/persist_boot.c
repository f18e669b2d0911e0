// SPDX-License-Identifier: GPL-2.0
/*
 * What systemd runs as devices appear and at shutdown. Starting does not ask
 * which device appeared: it does all that has become possible, so the order of
 * events does not matter.
 */
#include <errno.h>
#include <fcntl.h>
#include <stdlib.h>
#include <string.h>
#include <sys/file.h>
#include <sys/stat.h>
#include <unistd.h>

#include "persist.h"

/* Without the module there is nothing to list, and that is no error. */
static int dump(enum blobstore_cmd cmd, const char *store, struct bsc_reply *reply)
{
	struct bsc *c = request_dump(cmd);
	int err;

	if (store)
		bsc_put_str(c, BLOBSTORE_A_STORE, store);
	*reply = (struct bsc_reply){};
	err = bsc_send(c, reply);
	return err && err != -ENOPKG ? fail_request(c, err, store ?: "stores") : STATUS_OK;
}

static int attach(struct json_object *record, char *device)
{
	struct json_object *options = json_object_object_get(record, "options");
	size_t count = json_object_array_length(options);
	char **argv = must(calloc(count + 2, sizeof(*argv)));
	int status;

	argv[0] = "attach";
	argv[1] = device;
	for (size_t i = 0; i < count; i++)
		argv[2 + i] = (char *)json_object_get_string(json_object_array_get_idx(options, i));
	status = dispatch(count + 2, argv);
	free(argv);
	return status;
}

/* A device is tried once each time that it appears, so a store that was detached stays so. */
static bool is_new(const char *path)
{
	struct stat st;

	return !stat(path, &st) && S_ISBLK(st.st_mode) && device_seen(st.st_rdev) == SEEN_NEVER;
}

/* A new device may be a copy of one that was seen before, so all are looked at. */
static int start_record(const char *path, bool *progress)
{
	struct json_object *record = read_record(path);
	char *device = NULL, *second = NULL;
	int status = STATUS_OK;
	glob_t places;

	if (!record)
		return STATUS_FAILURE;
	list_places(record, &places);
	for (size_t i = 0; i < places.gl_pathc && !device; i++)
		if (is_new(places.gl_pathv[i]) && holds_store(places.gl_pathv[i], basename(path)))
			device = places.gl_pathv[i];
	for (size_t i = 0; i < places.gl_pathc && device && !second; i++)
		if (places.gl_pathv[i] != device && holds_store(places.gl_pathv[i], basename(path)))
			second = places.gl_pathv[i];
	if (second) {
		status = fail(STATUS_FAILURE, "%s: is on both %s and %s; attach one",
			      record_text(record, "store"), device, second);
	} else if (device) {
		status = attach(record, device);
		*progress |= !status;
	}
	globfree(&places);
	json_object_put(record);
	return status;
}

/* Such an archive has the right fingerprint, and would be read until it was hashed again. */
static bool failed_its_hash(const struct bsc_msg *external)
{
	return bsc_u32(external, BLOBSTORE_A_VERDICT) == BLOBSTORE_VERDICT_DAMAGED;
}

/*
 * Only the recorded place is offered, and the module checks its fingerprint.
 * That samples the content: it could not pick a parent from among its near copies.
 */
static int heal_store(const char *store, bool *progress)
{
	struct bsc_reply externals;
	int status = dump(BLOBSTORE_CMD_EXTERNAL_GET, store, &externals);

	for (size_t i = 0; i < externals.count; i++) {
		const struct bsc_msg *external = externals.msg[i];
		const char *path = bsc_str(external, BLOBSTORE_A_PATH);

		if (bsc_bool(external, BLOBSTORE_A_PRESENT) || !path || access(path, F_OK) ||
		    failed_its_hash(external))
			continue;
		request_provide_again(external);
		/* Another disk may have the name for now: that is logged, and is no failure. */
		if (submit(path, NULL))
			continue;
		*progress = true;
		order_shutdown(store);
	}
	bsc_reply_free(&externals);
	return status;
}

static int start_once(bool *progress)
{
	struct bsc_reply stores;
	int status = dump(BLOBSTORE_CMD_STORE_GET, NULL, &stores);
	glob_t paths;

	if (status)
		return status;
	for (size_t i = 0; i < stores.count; i++) {
		const struct bsc_msg *store = stores.msg[i];

		if (device_seen(bsc_u32(store, BLOBSTORE_A_DEVICE_NUMBER)) == SEEN_ATTACHED)
			status = heal_store(bsc_str(store, BLOBSTORE_A_STORE), progress) ?: status;
	}
	list_records(&paths);
	for (size_t i = 0; i < paths.gl_pathc; i++)
		if (!find_by_uuid(&stores, basename(paths.gl_pathv[i])))
			status = start_record(paths.gl_pathv[i], progress) ?: status;
	globfree(&paths);
	bsc_reply_free(&stores);
	return status;
}

static int run_persist_start(const struct args *args)
{
	int lock = open("/run/blobstore.lock", O_WRONLY | O_CREAT | O_CLOEXEC, 0600), status;
	bool progress;

	if (lock < 0)
		return fail_errno(errno, "/run/blobstore.lock");
	flock(lock, LOCK_EX);
	/* A blob that has come up may hold another store, or be its external parent. */
	do {
		progress = false;
		status = start_once(&progress);
	} while (progress);
	close(lock);
	return status;
}

COMMAND(run_persist_start, .name = "persist start", .group = GROUP_STORES,
	.summary = "Attach persisted stores and find late parents",
	.details = "systemd runs this whenever a block device appears. A store that was\n"
		   "detached is left alone until its device appears again.",
	.example = "blobctl persist start");

bool has_open_blob(const char *store)
{
	struct bsc_reply blobs;
	bool open = false;

	dump(BLOBSTORE_CMD_BLOB_GET, store, &blobs);
	for (size_t i = 0; i < blobs.count; i++)
		open |= bsc_bool(blobs.msg[i], BLOBSTORE_A_OPEN);
	bsc_reply_free(&blobs);
	return open;
}

static int stop_once(bool busy_too, bool *progress)
{
	struct bsc_reply stores;
	int status = dump(BLOBSTORE_CMD_STORE_GET, NULL, &stores);

	for (size_t i = 0; i < stores.count; i++) {
		const char *name = bsc_str(stores.msg[i], BLOBSTORE_A_STORE);
		int result;

		if (!busy_too && has_open_blob(name))
			continue;
		result = detach_by_name(name);
		*progress |= !result;
		status = status ?: result;
	}
	bsc_reply_free(&stores);
	return status;
}

static int run_persist_stop(const struct args *args)
{
	bool progress;

	/* A store that stands on another holds a blob open, and so goes first. */
	do {
		progress = false;
		stop_once(false, &progress);
	} while (progress);
	return stop_once(true, &progress);
}

COMMAND(run_persist_stop, .name = "persist stop", .group = GROUP_STORES,
	.summary = "Detach every store, persisted or not",
	.details = "systemd runs this at shutdown, once the filesystems are unmounted.",
	.example = "blobctl persist stop");
