// SPDX-License-Identifier: GPL-2.0
/* external list and external provide. */
#include "blobctl/report.h"

static int run_external_list(const struct args *args)
{
	return print_dump(args, BLOBSTORE_CMD_EXTERNAL_GET, external_json);
}

COMMAND(run_external_list, .name = "external list", .group = GROUP_LINEAGE, .usage = "[STORE]",
	.max_args = 1, .columns = external_columns,
	.summary = "List the external parents, present and missing",
	.example = "blobctl external list pool");

static int run_external_provide(const struct args *args)
{
	struct bsc *c = request(BLOBSTORE_CMD_EXTERNAL_PROVIDE);
	const char *store = args->argv[0], *path = args->argv[2];
	struct bsc_reply reply;
	int status;

	put_store(c, store);
	put_unescaped(c, BLOBSTORE_A_EXTERNAL_ID, args->argv[1]);
	if (opt_flag(args, "force"))
		bsc_put_flag(c, BLOBSTORE_A_FORCE);
	status = put_parent(args, c, path) ?: submit_one(store, &reply);
	if (status)
		return status;
	order_shutdown(bsc_str(reply.msg[0], BLOBSTORE_A_STORE));
	bsc_reply_free(&reply);
	return await_store_links(store);
}

COMMAND(run_external_provide, .name = "external provide", .group = GROUP_LINEAGE,
	.usage = "STORE ID DEVICE|FILE", .min_args = 3, .max_args = 3,
	.summary = "Supply a missing parent, and bring its clones up",
	.details = "It must have the size and the fingerprint that the store recorded.",
	.options = (const struct opt[]){
		{ "format", "raw|archive", "what it is; by default what the store recorded" },
		{ "force", NULL, "accept other contents; the clones will read them" },
		{}
	},
	.example = "blobctl external provide pool old-disk /dev/sdc --format raw");
