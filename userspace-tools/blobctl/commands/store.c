// SPDX-License-Identifier: GPL-2.0
/* attach, detach and grow. */
#include <spawn.h>
#include <stdlib.h>
#include <string.h>
#include <sys/wait.h>
#include <unistd.h>

#include "persist.h"

static void load_module(void)
{
	char *const argv[] = { "modprobe", "--quiet", "blobstore", NULL };
	pid_t child;

	if (!posix_spawn(&child, "/sbin/modprobe", NULL, NULL, argv, environ) ||
	    !posix_spawnp(&child, argv[0], NULL, NULL, argv, environ))
		waitpid(child, NULL, 0);
}

static int attach_loading(const char *device, const struct blobstore_option *options,
			  struct blobstore_record **store)
{
	int status = blobstore_attach(library(), device, options, store);

	if (!status || last_cause() != BLOBSTORE_CAUSE_NO_MODULE || geteuid())
		return checked(status);
	load_module();
	status = blobstore_attach(library(), device, options, store);
	if (!status || last_cause() != BLOBSTORE_CAUSE_NO_MODULE)
		return checked(status);
	return fail(STATUS_FAILURE,
		    "%s: the blobstore module cannot be loaded; 'modprobe blobstore' says why",
		    device);
}

static int check_attach_usage(const struct args *args)
{
	const char *name = opt_value(args, "name"), *type = opt_value(args, "type"), *pair;
	int cursor = 0;

	if (name && blobstore_check_name(name))
		return fail(STATUS_USAGE, "--name '%s': %s", name, blobstore_check_name(name));
	if (type && strlen(type) > BLOBSTORE_TYPE_MAX)
		return fail(STATUS_USAGE, "--type '%s': a type has at most %d bytes", type,
			    BLOBSTORE_TYPE_MAX);
	if (opt_flag(args, "new-uuid") && opt_flag(args, "read-only"))
		return fail_usage(args, "--new-uuid writes to the store, so not with --read-only");
	if (opt_flag(args, "format") && !opt_flag(args, "external"))
		return fail_usage(args, "attach: --format goes with --external");
	while ((pair = opt_next(args, "external", &cursor))) {
		const char *equals = strchr(pair, '=');

		if (!equals || equals == pair || !equals[1])
			return fail_usage(args, "--external '%s': not of the form ID=DEVICE", pair);
	}
	return STATUS_OK;
}

/* Links are waited for later: udev's events start 'persist start', which must know the store. */
static int attach_store(const struct args *args, struct blobstore_option format,
			struct blobstore_record **store)
{
	const char *device = args->argv[0], *name = opt_value(args, "name"), *pair;
	const struct blobstore_option fixed[] = {
		BLOBSTORE_TEXT(BLOBSTORE_OPT_NAME, name),
		BLOBSTORE_TEXT(BLOBSTORE_OPT_TYPE, opt_value(args, "type")),
		OPT_SWITCH(BLOBSTORE_OPT_NEW_UUID, args, "new-uuid"),
		OPT_SWITCH(BLOBSTORE_OPT_READ_ONLY, args, "read-only"),
		OPT_SWITCH(BLOBSTORE_OPT_NO_EXTERNAL, args, "no-external"),
		{ BLOBSTORE_OPT_SHARED_UUID,
		  !opt_flag(args, "new-uuid") && is_copy_of_persisted(device, name) },
		{ BLOBSTORE_OPT_NO_LINKS, true },
		format,
	};
	size_t room = ARRAY_SIZE(fixed) + 2 * args->nr_given + 1;
	struct blobstore_option *options = must(calloc(room, sizeof(*options)));
	struct blobstore_option *externals = mempcpy(options, fixed, sizeof(fixed)), *at;
	int status, cursor = 0;

	for (at = externals; (pair = opt_next(args, "external", &cursor)); at += 2) {
		const char *equals = strchr(pair, '=');
		char *id = must(strndup(pair, equals - pair));

		blobstore_unescape(id);
		at[0] = (struct blobstore_option){ BLOBSTORE_OPT_EXTERNAL_ID, 0, id };
		at[1] = (struct blobstore_option){ BLOBSTORE_OPT_EXTERNAL_PATH, 0, equals + 1 };
	}
	status = attach_loading(device, options, store);
	for (at = externals; at->key; at += 2)
		free((char *)at->text);
	free(options);
	return status;
}

/* Waits for the links of a store that has just come up, and says which blobs have not. */
static int greet_blobs(const struct blobstore_record *store)
{
	const char *name = blobstore_text(store, BLOBSTORE_A_STORE);
	size_t degraded = 0, damaged = 0;
	struct blobstore_list *blobs = NULL;
	int status = checked(blobstore_await_links(library(), as_typed(name).text) ?:
			     blobstore_list_blobs(library(), as_typed(name).text, &blobs));

	for (size_t i = 0; i < blobstore_list_count(blobs); i++) {
		uint32_t state = blobstore_number(blobstore_list_at(blobs, i), BLOBSTORE_A_STATE);

		degraded += state == BLOBSTORE_BLOB_DEGRADED;
		damaged += state == BLOBSTORE_BLOB_DAMAGED;
	}
	if (blobstore_number(store, BLOBSTORE_A_SHARED_UUID))
		note("%s: to make this copy independent, attach it with --new-uuid", name);
	if (degraded)
		note("%s: %zu %s degraded by a missing parent; see 'blobctl external list'", name,
		     degraded, degraded == 1 ? "blob is" : "blobs are");
	if (damaged)
		note("%s: %zu %s damaged; 'blobctl list -o name,reason' says how", name, damaged,
		     damaged == 1 ? "blob is" : "blobs are");
	blobstore_list_free(blobs);
	return status;
}

static int run_attach(const struct args *args)
{
	struct blobstore_record *store = NULL;
	struct blobstore_option format;
	int status = check_attach_usage(args) ?: opt_parent_format(args, &format) ?:
		     attach_store(args, format, &store) ?: after_attach(store, args) ?:
		     greet_blobs(store);

	if (!status && opt_flag(args, "json"))
		print_json(store_json(store));
	blobstore_record_free(store);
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

static int run_detach(const struct args *args)
{
	const struct blobstore_option options[] = {
		OPT_SWITCH(BLOBSTORE_OPT_FORCE, args, "force"), {}
	};

	return checked(blobstore_detach(library(), args->argv[0], options));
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
	struct blobstore_record *before, *after = NULL;
	const char *store = args->argv[0];
	int status = checked(blobstore_get_store(library(), store, &before) ?:
			     blobstore_grow(library(), store, NULL, &after));

	if (!status && !blobstore_has(after, BLOBSTORE_A_NOTE) &&
	    blobstore_number(after, BLOBSTORE_A_DATA_CLUSTERS) ==
	    blobstore_number(before, BLOBSTORE_A_DATA_CLUSTERS))
		note("%s: its device has gained no whole cluster; enlarge the device first", store);
	if (!status && opt_flag(args, "json"))
		print_json(store_json(after));
	blobstore_record_free(before);
	blobstore_record_free(after);
	return status;
}

COMMAND(run_grow, .name = "grow", .group = GROUP_STORES, .usage = "STORE", .min_args = 1,
	.max_args = 1, .flags = CMD_JSON, .summary = "Use the space that the device has gained",
	.details = "Online, up to the max_size that 'info' shows.",
	.example = "blobctl grow pool");
