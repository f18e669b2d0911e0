// SPDX-License-Identifier: GPL-2.0
/* snapshot, rollback, set-parent and diff. */
#include <inttypes.h>
#include <string.h>

#include "blobctl/blobctl.h"

/* Puts one pair. A bare BLOB is in @store unless it is the @first, and any other must be. */
static int put_snapshot(struct bsc *c, char *const *pair, const char *store, bool first)
{
	struct blob_ref blob, new;
	int status = parse_ref(pair[0], first ? NULL : store, &blob);
	size_t nest;

	if (status)
		return status;
	if (blob.store[0] && strcmp(blob.store, store))
		return fail(STATUS_USAGE, "%s: not in %s; snapshots taken together share a store",
			    pair[0], store);
	status = parse_new_name(pair[1], store, &new);
	if (status)
		return status;
	nest = bsc_nest_begin(c, BLOBSTORE_A_ITEM);
	put_ref(c, BLOBSTORE_A_BLOB, &blob);
	bsc_put_str(c, BLOBSTORE_A_NEW_NAME, new.name);
	bsc_nest_end(c, nest);
	return STATUS_OK;
}

static int run_snapshot(const struct args *args)
{
	struct bsc_reply snapshots;
	struct blob_ref first;
	struct bsc *c;
	int status;

	if (args->argc % 2)
		return fail_usage(args, "%s: needs a name for its snapshot",
				  args->argv[args->argc - 1]);
	if (args->argc / 2 > BLOBSTORE_ITEMS_MAX)
		return fail(STATUS_USAGE, "snapshot: at most %d blobs at one instant",
			    BLOBSTORE_ITEMS_MAX);
	status = resolve_ref(args->argv[0], &first);
	c = request(BLOBSTORE_CMD_BLOB_SNAPSHOT);
	for (int i = 0; i < args->argc && !status; i += 2)
		status = put_snapshot(c, args->argv + i, first.store, i == 0);
	status = status ?: submit(args->argc == 2 ? args->argv[0] : first.store, &snapshots);
	if (status)
		return status;
	await_each(&snapshots, await_links);
	if (opt_flag(args, "json"))
		print_json(reply_json(&snapshots, blob_json));
	bsc_reply_free(&snapshots);
	return STATUS_OK;
}

COMMAND(run_snapshot, .name = "snapshot", .group = GROUP_LINEAGE,
	.usage = "BLOB NEW [BLOB NEW]...", .min_args = 2, .max_args = ANY_NUMBER,
	.flags = CMD_JSON, .summary = "Keep a blob's present contents, read-only",
	.details = "Online, and copies nothing. Several pairs are taken at one instant, all or\n"
		   "none. A filesystem mounted on the blob is frozen for it. A thick blob\n"
		   "becomes thin.",
	.example = "blobctl snapshot pool/vm1 monday\n"
		   "blobctl snapshot pool/data data-1 pool/log log-1");

/* Begins a request on @blob with a PARENT, which may be NULL or a bare name in its store. */
static int put_lineage(struct bsc *(*begin)(enum blobstore_cmd), enum blobstore_cmd cmd,
		       const char *blob, const char *parent, struct bsc **c)
{
	struct blob_ref ref;
	int status = resolve_ref(blob, &ref);

	if (status)
		return status;
	*c = begin(cmd);
	put_ref(*c, BLOBSTORE_A_BLOB, &ref);
	return parent ? put_blob(*c, BLOBSTORE_A_PARENT, parent, ref.store) : STATUS_OK;
}

/* A degraded blob gains a device with its new parent, and any may get its device anew. */
static int submit_rebase(const char *blob)
{
	struct bsc_reply reply;
	int status = submit_one(blob, &reply);

	if (!status && bsc_has(reply.msg[0], BLOBSTORE_A_EXTERNAL_ID))
		order_shutdown(bsc_str(reply.msg[0], BLOBSTORE_A_STORE));
	await_each(&reply, await_links);
	bsc_reply_free(&reply);
	return status;
}

static int run_rollback(const struct args *args)
{
	struct bsc *c;

	return put_lineage(request, BLOBSTORE_CMD_BLOB_ROLLBACK, args->argv[0], args->argv[1],
			   &c) ?: submit_rebase(args->argv[0]);
}

COMMAND(run_rollback, .name = "rollback", .group = GROUP_LINEAGE, .usage = "BLOB SNAPSHOT",
	.min_args = 2, .max_args = 2, .summary = "Give a blob the contents of a snapshot",
	.details = "What was written since its last snapshot is lost. It keeps its name, UUID and\n"
		   "device, and every snapshot stays. Refused while the blob is open.",
	.example = "blobctl rollback pool/vm1 monday");

static int run_set_parent(const struct args *args)
{
	const char *external = opt_value(args, "external"), *id = opt_value(args, "id");
	struct bsc *c;
	int status;

	if (args->argc != (external ? 1 : 2) || (id && !external))
		return fail_usage(args,
				  "set-parent: needs BLOB SNAPSHOT, or BLOB --external DEVICE [--id UUID]");
	if (!external && opt_flag(args, "format"))
		return fail_usage(args, "set-parent: --format goes with --external");
	status = put_lineage(request, BLOBSTORE_CMD_BLOB_SET_PARENT, args->argv[0], args->argv[1],
			     &c);
	if (!status && id)
		bsc_put_str(c, BLOBSTORE_A_EXTERNAL_ID, id);
	if (!status && external)
		status = put_parent(args, c, external);
	return status ?: submit_rebase(args->argv[0]);
}

COMMAND(run_set_parent, .name = "set-parent", .group = GROUP_LINEAGE, .usage = "BLOB [SNAPSHOT]",
	.min_args = 1, .max_args = 2, .summary = "Give a blob another parent, without copying",
	.details = "What the blob has not written now reads from the new parent. Nothing checks\n"
		   "that the two parents hold the same data.",
	.options = (const struct opt[]){
		{ "external", "DEVICE|FILE", "the parent, outside the store" },
		{ "format", "raw|archive", "what that parent is; guessed if it is new" },
		{ "id", "UUID", "the id by which the store knows that parent" },
		{}
	},
	.example = "blobctl set-parent pool/vm1 golden\n"
		   "blobctl set-parent pool/vm1 --external /dev/nbd0 --format raw");

/* A diff may have millions of ranges, so they are printed as they come, not as a table. */
static void print_range(const struct args *args, const struct blobstore_range *range, bool first)
{
	uint64_t offset = range->offset, length = range->length;
	bool zero = range->flags & BLOBSTORE_RANGE_ZERO;

	if (opt_flag(args, "json")) {
		printf("%s\n  { \"offset\": %" PRIu64 ", \"length\": %" PRIu64 ", \"zero\": %s }",
		       first ? "[" : ",", offset, length, zero ? "true" : "false");
		return;
	}
	if (first && !opt_flag(args, "noheadings"))
		printf("%15s %15s ZERO\n", "OFFSET", "LENGTH");
	printf("%15" PRIu64 " %15" PRIu64 " %s\n", offset, length, zero ? "yes" : "no");
}

static void print_ranges(const struct args *args, const struct bsc_reply *reply)
{
	struct blobstore_range run = {}, next;
	size_t printed = 0;

	for (size_t i = 0; i < reply->count; i++) {
		for (size_t j = 0; bsc_range(reply->msg[i], j, &next); j++) {
			if (run.offset + run.length == next.offset && run.flags == next.flags) {
				run.length += next.length;
				continue;
			}
			if (run.length)
				print_range(args, &run, !printed++);
			run = next;
		}
	}
	if (run.length)
		print_range(args, &run, !printed++);
	if (opt_flag(args, "json"))
		puts(printed ? "\n]" : "[]");
}

static int run_diff(const struct args *args)
{
	struct bsc_reply reply;
	struct bsc *c;
	int status = put_lineage(request_dump, BLOBSTORE_CMD_BLOB_DIFF, args->argv[0],
				 opt_value(args, "since"), &c) ?: submit(args->argv[0], &reply);

	if (status)
		return status;
	print_ranges(args, &reply);
	bsc_reply_free(&reply);
	return STATUS_OK;
}

COMMAND(run_diff, .name = "diff", .group = GROUP_LOOKING, .usage = "BLOB", .min_args = 1,
	.max_args = 1, .flags = CMD_JSON,
	.summary = "List the ranges that hold data, or that changed",
	.details = "In bytes, exact to the 4 KiB block. It reads no data.",
	.options = (const struct opt[]){
		{ "since", "SNAPSHOT", "what was written or zeroed since this ancestor" },
		{ "noheadings", NULL, "print no headings", 'n' },
		{}
	},
	.example = "blobctl diff pool/tuesday --since monday --json");
