// SPDX-License-Identifier: GPL-2.0
/* attach, detach and grow. */
#include <errno.h>
#include <fcntl.h>
#include <spawn.h>
#include <stdlib.h>
#include <string.h>
#include <sys/wait.h>
#include <unistd.h>

#include "blobctl/guard.h"
#include "blobctl/image.h"
#include "blobctl/job.h"
#include "blobctl/owner.h"
#include "blobctl/persist.h"

static int load_module(struct bsc *c, const char *device)
{
	char *const argv[] = { "modprobe", "--quiet", "blobstore", NULL };
	pid_t child;

	if (bsc_connect(c) != -ENOPKG || geteuid() || !access("/sys/module/blobstore", F_OK))
		return STATUS_OK;
	if (!posix_spawn(&child, "/sbin/modprobe", NULL, NULL, argv, environ) ||
	    !posix_spawnp(&child, argv[0], NULL, NULL, argv, environ))
		waitpid(child, NULL, 0);
	if (bsc_connect(c) != -ENOPKG)
		return STATUS_OK;
	return fail(STATUS_FAILURE,
		    "%s: the blobstore module cannot be loaded; 'modprobe blobstore' says why",
		    device);
}

static int put_external(const struct args *args, struct bsc *c, const char *pair)
{
	const char *equals = strchr(pair, '=');
	size_t nest;
	char *id;
	int status;

	if (!equals || equals == pair || !equals[1])
		return fail_usage(args, "--external '%s': not of the form ID=DEVICE", pair);
	id = must(strndup(pair, equals - pair));
	nest = bsc_nest_begin(c, BLOBSTORE_A_ITEM);
	put_unescaped(c, BLOBSTORE_A_EXTERNAL_ID, id);
	status = put_parent(args, c, equals + 1);
	bsc_nest_end(c, nest);
	free(id);
	return status;
}

static int put_attach(const struct args *args, struct bsc *c)
{
	const char *name = opt_value(args, "name"), *type = opt_value(args, "type"), *pair;
	int status = put_path(c, args->argv[0]), cursor = 0;

	if (name && check_name(name))
		return fail(STATUS_USAGE, "--name '%s': %s", name, check_name(name));
	if (type && strlen(type) > BLOBSTORE_TYPE_MAX)
		return fail(STATUS_USAGE, "--type '%s': a type has at most %d bytes", type,
			    BLOBSTORE_TYPE_MAX);
	if (opt_flag(args, "new-uuid") && opt_flag(args, "read-only"))
		return fail_usage(args, "--new-uuid writes to the store, so not with --read-only");
	if (opt_flag(args, "new-uuid"))
		bsc_put_flag(c, BLOBSTORE_A_NEW_UUID);
	else if (is_copy_of_persisted(args->argv[0], name))
		bsc_put_bool(c, BLOBSTORE_A_SHARED_UUID, true);
	if (opt_flag(args, "format") && !opt_flag(args, "external"))
		return fail_usage(args, "attach: --format goes with --external");
	if (name)
		bsc_put_str(c, BLOBSTORE_A_STORE, name);
	if (type)
		bsc_put_str(c, BLOBSTORE_A_TYPE, type);
	if (opt_flag(args, "read-only"))
		bsc_put_bool(c, BLOBSTORE_A_READ_ONLY, true);
	if (opt_flag(args, "no-external"))
		bsc_put_flag(c, BLOBSTORE_A_NO_EXTERNAL);
	while (!status && (pair = opt_next(args, "external", &cursor)))
		status = put_external(args, c, pair);
	return status;
}

/* Waits for the links of a store that has just come up, and says which blobs have not. */
static int greet_blobs(const struct bsc_msg *store)
{
	struct object_name name = object_name(store);
	size_t degraded = 0, damaged = 0;
	struct bsc_reply blobs;
	int status;

	put_same_store(request_dump(BLOBSTORE_CMD_BLOB_GET), store);
	status = submit(name.text, &blobs);
	await_each(&blobs, await_links);
	for (size_t i = 0; i < blobs.count; i++) {
		degraded += bsc_u32(blobs.msg[i], BLOBSTORE_A_STATE) == BLOBSTORE_BLOB_DEGRADED;
		damaged += bsc_u32(blobs.msg[i], BLOBSTORE_A_STATE) == BLOBSTORE_BLOB_DAMAGED;
	}
	if (degraded)
		note("%s: %zu %s degraded by a missing parent; see 'blobctl external list'",
		     name.text, degraded, degraded == 1 ? "blob is" : "blobs are");
	if (damaged)
		note("%s: %zu %s damaged; 'blobctl list -o name,reason' says how", name.text,
		     damaged, damaged == 1 ? "blob is" : "blobs are");
	bsc_reply_free(&blobs);
	return status;
}

/* The module goes on with a lease that is taken here, since taking one means waiting. */
static int attach_with_lease(struct bsc *c, const char *path, struct bsc_reply *reply)
{
	struct off_lease lease = {};
	struct off_device device;
	int status = open_offline(&device, path, O_RDWR);

	if (status)
		return status;
	status = take_lease(&lease, &device, path);
	if (!status) {
		bsc_put_u64(c, BLOBSTORE_A_LEASE, lease.ours.token);
		status = submit_one(path, reply);
	}
	if (status)
		off_lease_release(&lease);
	off_device_close(&device);
	return status;
}

static int send_attach(struct bsc *c, const char *path, struct bsc_reply *reply)
{
	int err = send_patiently(c, reply);

	if (err == -ENOLCK)
		return attach_with_lease(c, path, reply);
	return conclude_one(c, err, path, reply);
}

static int run_attach(const struct args *args)
{
	struct bsc *c = request(BLOBSTORE_CMD_STORE_ATTACH);
	const char *device = args->argv[0];
	struct bsc_reply reply = {};
	int status;

	status = put_attach(args, c) ?: check_owner_at(device) ?:
		 load_module(c, device) ?: send_attach(c, device, &reply) ?:
		 after_attach(reply.msg[0], args) ?: greet_blobs(reply.msg[0]);
	if (!status && opt_flag(args, "json"))
		print_json(store_json(reply.msg[0]));
	bsc_reply_free(&reply);
	return status;
}

COMMAND(run_attach, .name = "attach", .group = GROUP_STORES, .usage = "DEVICE", .min_args = 1,
	.max_args = 1, .flags = CMD_JSON, .summary = "Bring a store and its blobs up",
	.details = "Loads the module if need be, and replays the journal after a crash. External\n"
		   "parents are looked for where they were last seen. A second path to an attached\n"
		   "disk is refused, and so is a multihost store that another host is using.",
	.options = (const struct opt[]){
		{ "name", "NAME", "for a store that has no name, or whose name is taken" },
		{ "new-uuid", NULL, "make a copy independent: new UUIDs, and --name is kept" },
		{ "read-only", NULL, "write nothing to the device, even after a crash" },
		{ "external", "ID=DEVICE", "where an external parent is now; may be repeated" },
		{ "format", "raw|archive", "what those are; by default as recorded, or raw" },
		{ "no-external", NULL, "follow no path that the store has recorded" },
		{ "type", "TEXT", "refuse a store of any other type" },
		{ "persist", NULL, "and at every boot; undo with 'persist remove'" },
		{}
	},
	.example = "blobctl attach /dev/nvme1n1");

/* *@gone is false if the store had to settle first, which it has now done. */
static int try_detach(const struct args *args, struct job_watch *watch, bool *gone)
{
	struct bsc *c = request(BLOBSTORE_CMD_STORE_DETACH);
	struct bsc_reply reply;
	int status;

	put_store(c, args->argv[0]);
	if (opt_flag(args, "force"))
		bsc_put_flag(c, BLOBSTORE_A_FORCE);
	status = submit(args->argv[0], &reply);
	*gone = !reply.count || !bsc_has(reply.msg[0], BLOBSTORE_A_JOB);
	if (!*gone)
		status = follow_job(watch, reply.msg[0]);
	bsc_reply_free(&reply);
	return status;
}

static int run_detach(const struct args *args)
{
	struct job_watch watch = {};
	struct bsc_reply blobs = {};
	bool gone = false;
	int status;

	status = job_watch_open(&watch, args->argv[0]) ?: get_linked_blobs(args->argv[0], &blobs);
	while (!status && !gone)
		status = try_detach(args, &watch, &gone);
	if (!status)
		await_each(&blobs, await_unlinked);
	bsc_reply_free(&blobs);
	job_watch_close(&watch);
	return status;
}

COMMAND(run_detach, .name = "detach", .group = GROUP_STORES, .usage = "STORE", .min_args = 1,
	.max_args = 1, .summary = "Take a store down cleanly",
	.details = "Refused while any of its blobs is open. An SPDK store is settled first, so\n"
		   "that SPDK can open it again.",
	.options = (const struct opt[]){
		{ "force", NULL, "do not settle; only this module can then open the store" },
		{}
	},
	.example = "blobctl detach pool");

static int run_grow(const struct args *args)
{
	const char *store = args->argv[0];
	struct bsc_reply before, after = {};
	int status = get_store(store, &before);

	if (status)
		return status;
	put_store(request(BLOBSTORE_CMD_STORE_GROW), store);
	status = submit_one(store, &after);
	if (!status && !bsc_has(after.msg[0], BLOBSTORE_A_NOTE) &&
	    bsc_u64(after.msg[0], BLOBSTORE_A_DATA_CLUSTERS) ==
	    bsc_u64(before.msg[0], BLOBSTORE_A_DATA_CLUSTERS))
		note("%s: its device has gained no whole cluster; enlarge the device first", store);
	if (!status && opt_flag(args, "json"))
		print_json(store_json(after.msg[0]));
	bsc_reply_free(&before);
	bsc_reply_free(&after);
	return status;
}

COMMAND(run_grow, .name = "grow", .group = GROUP_STORES, .usage = "STORE", .min_args = 1,
	.max_args = 1, .flags = CMD_JSON, .summary = "Use the space that the device has gained",
	.details = "Online, up to the max_size that 'info' shows.",
	.example = "blobctl grow pool");
