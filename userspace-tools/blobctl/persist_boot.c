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
static bool failed_its_hash(const struct blobstore_record *external)
{
	return blobstore_number(external, BLOBSTORE_A_VERDICT) == BLOBSTORE_VERDICT_DAMAGED;
}

static int provide_again(const char *store, const struct blobstore_record *external,
			 const char *path)
{
	const struct blobstore_option options[] = {
		{ blobstore_has(external, BLOBSTORE_A_FORMAT) ? BLOBSTORE_OPT_PARENT_FORMAT :
								BLOBSTORE_OPT_SKIP,
		  blobstore_number(external, BLOBSTORE_A_FORMAT) },
		{ BLOBSTORE_OPT_NO_LINKS, true },
		{}
	};

	return checked(blobstore_provide(library(), as_typed(store).text,
					 blobstore_text(external, BLOBSTORE_A_EXTERNAL_ID), path,
					 options, NULL));
}

/*
 * Only the recorded place is offered, and the module checks its fingerprint.
 * That samples the content: it could not pick a parent from among its near copies.
 */
static int heal_store(const char *store, bool *progress)
{
	struct blobstore_list *externals;
	int status = checked_if_loaded(blobstore_list_externals(library(), as_typed(store).text,
								&externals));

	for (size_t i = 0; i < blobstore_list_count(externals); i++) {
		const struct blobstore_record *external = blobstore_list_at(externals, i);
		const char *path = blobstore_text(external, BLOBSTORE_A_PATH);

		if (blobstore_number(external, BLOBSTORE_A_PRESENT) || !path ||
		    access(path, F_OK) || failed_its_hash(external))
			continue;
		/* Another disk may have the name for now: that is logged, and is no failure. */
		if (provide_again(store, external, path))
			continue;
		*progress = true;
		order_shutdown(store);
	}
	blobstore_list_free(externals);
	return status;
}

static int start_once(bool *progress)
{
	struct blobstore_list *stores;
	int status = checked_if_loaded(blobstore_list_stores(library(), NULL, &stores));
	glob_t paths;

	if (status)
		return status;
	for (size_t i = 0; i < blobstore_list_count(stores); i++) {
		const struct blobstore_record *store = blobstore_list_at(stores, i);
		dev_t device = blobstore_number(store, BLOBSTORE_A_DEVICE_NUMBER);
		const char *name = blobstore_text(store, BLOBSTORE_A_STORE);

		if (device_seen(device) == SEEN_ATTACHED)
			status = heal_store(name, progress) ?: status;
	}
	list_records(&paths);
	for (size_t i = 0; i < paths.gl_pathc; i++)
		if (!find_by_uuid(stores, basename(paths.gl_pathv[i])))
			status = start_record(paths.gl_pathv[i], progress) ?: status;
	globfree(&paths);
	blobstore_list_free(stores);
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
	struct blobstore_list *blobs;
	bool open = false;

	checked_if_loaded(blobstore_list_blobs(library(), as_typed(store).text, &blobs));
	for (size_t i = 0; i < blobstore_list_count(blobs); i++)
		open |= blobstore_number(blobstore_list_at(blobs, i), BLOBSTORE_A_OPEN);
	blobstore_list_free(blobs);
	return open;
}

static int stop_once(bool busy_too, bool *progress)
{
	struct blobstore_list *stores;
	int status = checked_if_loaded(blobstore_list_stores(library(), NULL, &stores));

	for (size_t i = 0; i < blobstore_list_count(stores); i++) {
		const char *name = blobstore_text(blobstore_list_at(stores, i), BLOBSTORE_A_STORE);
		int result;

		if (!busy_too && has_open_blob(name))
			continue;
		result = detach_by_name(name);
		*progress |= !result;
		status = status ?: result;
	}
	blobstore_list_free(stores);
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
