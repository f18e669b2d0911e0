// SPDX-License-Identifier: GPL-2.0
/* blobctl upgrade */
#include <string.h>
#include <unistd.h>

#include "report.h"

static void report_upgrade(const struct args *args, const struct blobstore_record *result)
{
	unsigned int version = blobstore_number(result, BLOBSTORE_A_FORMAT_VERSION);
	bool upgraded = blobstore_number(result, BLOBSTORE_F_UPGRADED);
	uint64_t freed = blobstore_number(result, BLOBSTORE_F_FREED);
	struct json_object *object;

	if (!opt_flag(args, "json")) {
		print_escaped(stdout, args->argv[0]);
		if (upgraded)
			printf(": upgraded to format %u, which frees %s\n", version,
			       human_size(freed).text);
		else
			printf(": already in format %u\n", version);
		return;
	}
	object = new_object();
	add_text(object, "device", args->argv[0]);
	add_number(object, "format_version", version);
	add_bool(object, "upgraded", upgraded);
	add_number(object, "freed", freed);
	print_json(object);
}

static int refuse_store_name(const char *name)
{
	struct blobstore_record *store;
	int status;

	if (strchr(name, '/') || !access(name, F_OK) ||
	    blobstore_get_store(library(), name, &store))
		return STATUS_OK;
	status = fail(STATUS_NOT_FOUND, "%s: not a device; detach %s and run 'blobctl upgrade %s'",
		      name, name, blobstore_text(store, BLOBSTORE_A_PATH) ?: "DEVICE");
	blobstore_record_free(store);
	return status;
}

static int run_upgrade(const struct args *args)
{
	struct blobstore_record *result;
	int status = refuse_store_name(args->argv[0]);

	if (status)
		return status;
	status = blobstore_upgrade(library(), args->argv[0], NULL, &result);
	if (!status)
		report_upgrade(args, result);
	blobstore_record_free(result);
	return checked(status);
}

COMMAND(run_upgrade, .name = "upgrade", .group = GROUP_OFFLINE, .usage = "DEVICE|IMAGE",
	.min_args = 1, .max_args = 1, .flags = CMD_JSON,
	.summary = "Convert a detached store to format 2",
	.details = "Moves no data, and frees the parts of clusters that thin blobs never wrote.\n"
		   "If it is interrupted, the store is whole and in either format.\n"
		   "There is no way back: versions that know only format 1 refuse the result.",
	.example = "blobctl upgrade /dev/nvme0n1");
