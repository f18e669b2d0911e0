// SPDX-License-Identifier: GPL-2.0
/*
 * Waiting for udev. The kernel makes /dev/blobN before it answers; the links
 * come later. Watching the links themselves, not udev's queue, means that
 * other devices' events cause no delay, and that a udev rule may run blobctl.
 */
#include <glob.h>
#include <string.h>
#include <sys/stat.h>
#include <unistd.h>

#include "blobctl.h"

#define LINK_SECONDS	30
#define POLL_US		5000
#define CLOSE_ATTEMPTS	30
#define CLOSE_POLL_US	100000

static bool udev_runs(void)
{
	return !access("/run/udev/control", F_OK);
}

static bool udev_makes_links(void)
{
	glob_t rules;
	bool found;

	if (!udev_runs())
		return false;
	found = !glob("{/etc,/run,/lib,/usr/lib,/usr/local/lib}/udev/rules.d/*blobstore*.rules",
		      GLOB_BRACE, NULL, &rules);
	globfree(&rules);
	return found;
}

/* A link that dangles still counts as leading to the device that has gone. */
static bool leads_to(const char *link, const char *device)
{
	char target[PATH_MAX];
	ssize_t length = readlink(link, target, sizeof(target) - 1);

	if (length < 0)
		return false;
	target[length] = '\0';
	return !device || !strcmp(basename(target), basename(device));
}

static void await_link(const char *link, const char *device, bool wanted)
{
	/* Once udev has been late, the other links of this command are not waited for. */
	static double gave_up;
	double start = monotonic_seconds();

	if (gave_up && start - gave_up < LINK_SECONDS)
		return;
	while (leads_to(link, device) != wanted) {
		if (monotonic_seconds() - start > LINK_SECONDS) {
			note("%s: udev has not %s it yet", link, wanted ? "made" : "removed");
			gave_up = monotonic_seconds();
			return;
		}
		usleep(POLL_US);
	}
}

/* A name from a disk that we would not have accepted has no link that we can predict. */
static void await_name(const struct bsc_msg *blob, bool wanted)
{
	const char *store = bsc_str(blob, BLOBSTORE_A_STORE) ?: "";
	const char *name = bsc_str(blob, BLOBSTORE_A_NAME) ?: "";
	char link[PATH_MAX];

	if (check_name(store) || check_name(name))
		return;
	snprintf(link, sizeof(link), "/dev/blobstore/%s/%s", store, name);
	await_link(link, bsc_str(blob, BLOBSTORE_A_PATH), wanted);
}

void await_links(const struct bsc_msg *blob)
{
	const char *device = bsc_str(blob, BLOBSTORE_A_PATH);
	char link[PATH_MAX];

	if (!udev_makes_links())
		return;
	await_name(blob, device);
	if (!device || !bsc_uuid(blob) || bsc_bool(blob, BLOBSTORE_A_SHARED_UUID))
		return;
	snprintf(link, sizeof(link), "/dev/disk/by-id/blob-%s", uuid_text(bsc_uuid(blob)).text);
	/* Another program's stores may hold one UUID twice, and only one blob gets the link. */
	await_link(link, NULL, true);
}

void await_unlinked(const struct bsc_msg *blob)
{
	if (bsc_has(blob, BLOBSTORE_A_PATH) && udev_makes_links())
		await_name(blob, false);
}

void await_each(const struct bsc_reply *blobs, void (*await)(const struct bsc_msg *blob))
{
	for (size_t i = 0; i < blobs->count; i++)
		await(blobs->msg[i]);
}

int get_linked_blobs(const char *store, struct bsc_reply *blobs)
{
	*blobs = (struct bsc_reply){};
	return udev_makes_links() ? dump_store(BLOBSTORE_CMD_BLOB_GET, store, blobs) : STATUS_OK;
}

int await_store_links(const char *store)
{
	struct bsc_reply blobs;
	int status = get_linked_blobs(store, &blobs);

	await_each(&blobs, await_links);
	bsc_reply_free(&blobs);
	return status;
}

bool await_udev_close(unsigned int attempt)
{
	if (!udev_runs() || attempt >= CLOSE_ATTEMPTS ||
	    (attempt && access("/run/udev/queue", F_OK)))
		return false;
	usleep(CLOSE_POLL_US);
	return true;
}
