// SPDX-License-Identifier: GPL-2.0
/* create, clone, resize and delete. */
#include <inttypes.h>
#include <stdlib.h>
#include <string.h>

#include "blobctl/blobctl.h"

static int parse_size_argument(const char *text, uint64_t *size)
{
	const char *why = parse_size(text, size);

	return why ? fail(STATUS_USAGE, "%s: %s", text, why) : STATUS_OK;
}

static void note_rounding(const struct bsc_msg *blob, uint64_t asked)
{
	uint64_t size = bsc_u64(blob, BLOBSTORE_A_SIZE);

	if (size != asked)
		note("%s: size rounded up to %s (%" PRIu64 " bytes), a whole number of clusters",
		     object_name(blob).text, human_size(size).text, size);
}

/* Sends the creation begun in @c. A NULL @size means the parent's. */
static int create(const struct args *args, struct bsc *c, const struct blob_ref *new,
		  const uint64_t *size)
{
	char object[2 * PATH_MAX];
	uint32_t block_size = 0;
	struct bsc_reply reply;
	int status = opt_block_size(args, &block_size);

	if (status)
		return status;
	bsc_put_str(c, BLOBSTORE_A_STORE, new->store);
	bsc_put_str(c, BLOBSTORE_A_NEW_NAME, new->name);
	if (size)
		bsc_put_u64(c, BLOBSTORE_A_SIZE, *size);
	if (block_size)
		bsc_put_u32(c, BLOBSTORE_A_BLOCK_SIZE, block_size);
	if (opt_flag(args, "checksum"))
		bsc_put_bool(c, BLOBSTORE_A_CHECKSUM, true);
	snprintf(object, sizeof(object), "%s/%s", new->store, new->name);
	status = submit_one(object, &reply);
	if (status)
		return status;
	if (size)
		note_rounding(reply.msg[0], *size);
	report_new_blob(args, reply.msg[0]);
	bsc_reply_free(&reply);
	return STATUS_OK;
}

static int run_create(const struct args *args)
{
	struct bsc *c = request(BLOBSTORE_CMD_BLOB_CREATE);
	struct blob_ref new;
	uint64_t size;

	bsc_put_bool(c, BLOBSTORE_A_THIN, !opt_flag(args, "thick"));
	return parse_new_name(args->argv[0], NULL, &new) ?:
	       parse_size_argument(args->argv[1], &size) ?: create(args, c, &new, &size);
}

COMMAND(run_create, .name = "create", .group = GROUP_BLOBS, .usage = "STORE/NAME SIZE",
	.min_args = 2, .max_args = 2, .flags = CMD_JSON,
	.summary = "Make a blob, and print its device",
	.details = "It reads as zeros, and takes space as it is written.",
	.options = (const struct opt[]){
		{ "thick", NULL, "reserve all of its space now" },
		{ "checksum", NULL, "keep a checksum of each block, and verify reads" },
		{ "block-size", "512|4096", "its sector size; by default the store's" },
		{}
	},
	.example = "blobctl create pool/vm1 40G");

static int run_clone(const struct args *args)
{
	const char *external = opt_value(args, "external"), *id = opt_value(args, "id");
	const uint64_t *given_size = NULL;
	struct blob_ref parent, new;
	uint64_t size;
	struct bsc *c;
	int status;

	if (args->argc != (external ? 1 : 2) || (id && !external))
		return fail_usage(args,
				  "clone: needs SNAPSHOT NEW, or --external DEVICE STORE/NAME [--id UUID]");
	if (!external && opt_flag(args, "format"))
		return fail_usage(args, "clone: --format goes with --external");
	if (opt_flag(args, "size"))
		given_size = &size;
	status = opt_size(args, "size", &size);
	if (status)
		return status;
	if (external) {
		c = request(BLOBSTORE_CMD_BLOB_CREATE);
		if (id)
			bsc_put_str(c, BLOBSTORE_A_EXTERNAL_ID, id);
		status = put_parent(args, c, external) ?:
			 parse_new_name(args->argv[0], NULL, &new) ?:
			 create(args, c, &new, given_size);
		if (!status)
			order_shutdown(new.store);
		return status;
	}
	status = resolve_ref(args->argv[0], &parent) ?:
		 parse_new_name(args->argv[1], parent.store, &new);
	if (status)
		return status;
	c = request(BLOBSTORE_CMD_BLOB_CREATE);
	put_ref(c, BLOBSTORE_A_PARENT, &parent);
	return create(args, c, &new, given_size);
}

COMMAND(run_clone, .name = "clone", .group = GROUP_LINEAGE, .usage = "[SNAPSHOT] NEW",
	.min_args = 1, .max_args = 2, .flags = CMD_JSON,
	.summary = "Make a writable copy at once, and print its device",
	.details = "The parent is a snapshot, or with --external a device, a raw image or an\n"
		   "archive; NEW is then STORE/NAME. It is never written, and must not change.\n"
		   "Always give its --format: a guest can write any header to its raw disk.",
	.options = (const struct opt[]){
		{ "external", "DEVICE|FILE", "the parent, outside the store" },
		{ "format", "raw|archive", "what that parent is; guessed if it is new" },
		{ "id", "UUID", "the id by which the store knows that parent" },
		{ "size", "SIZE", "its size; by default the parent's" },
		{ "checksum", NULL, "keep a checksum of each block, and verify reads" },
		{ "block-size", "512|4096", "its sector size" },
		{}
	},
	.example = "blobctl clone pool/golden vm1\n"
		   "blobctl clone --external /srv/debian.raw --format raw pool/vm2");

static int add_current_size(const char *blob, uint64_t *size)
{
	struct bsc_reply reply;
	int status = get_blob(blob, NULL, &reply);

	if (!status && __builtin_add_overflow(*size, bsc_u64(reply.msg[0], BLOBSTORE_A_SIZE), size))
		status = fail(STATUS_USAGE, "%s: too large; a size is less than 16 EiB", blob);
	bsc_reply_free(&reply);
	return status;
}

static int run_resize(const struct args *args)
{
	const char *blob = args->argv[0];
	bool relative = args->argv[1][0] == '+';
	struct bsc_reply reply;
	uint64_t size;
	struct bsc *c;
	int status = parse_size_argument(args->argv[1] + relative, &size);

	if (!status && relative)
		status = add_current_size(blob, &size);
	if (status)
		return status;
	c = request(BLOBSTORE_CMD_BLOB_RESIZE);
	bsc_put_u64(c, BLOBSTORE_A_SIZE, size);
	if (opt_flag(args, "shrink"))
		bsc_put_flag(c, BLOBSTORE_A_SHRINK);
	status = put_blob(c, BLOBSTORE_A_BLOB, blob, NULL) ?: submit_one(blob, &reply);
	if (status)
		return status;
	note_rounding(reply.msg[0], size);
	if (opt_flag(args, "json"))
		print_json(blob_json(reply.msg[0]));
	bsc_reply_free(&reply);
	return STATUS_OK;
}

COMMAND(run_resize, .name = "resize", .group = GROUP_BLOBS, .usage = "BLOB [+]SIZE",
	.min_args = 2, .max_args = 2, .flags = CMD_JSON, .summary = "Change the size of a blob",
	.details = "Growing is online. Shrinking is refused while the blob is open; what was cut\n"
		   "off reads as zeros if it is grown again.",
	.options = (const struct opt[]){
		{ "shrink", NULL, "allow a smaller size, and lose the data past it" },
		{}
	},
	.example = "blobctl resize pool/vm1 +10G");

struct victim {
	const char *text;
	struct bsc_reply blob;
	bool sent;
};

static const char *store_of(const struct victim *victim)
{
	return bsc_str(victim->blob.msg[0], BLOBSTORE_A_STORE) ?: "";
}

/* Deletes the first victim, with as many others of its store as one request holds. */
static int delete_some(struct victim *victims, int count)
{
	struct bsc *c = request(BLOBSTORE_CMD_BLOB_DELETE);
	int status = STATUS_OK, items = 0;

	for (int i = 0; i < count && items < BLOBSTORE_ITEMS_MAX && !status; i++) {
		size_t nest;

		if (victims[i].sent || strcmp(store_of(&victims[i]), store_of(victims)))
			continue;
		/* As it was named: an id may be another blob's by now. */
		nest = bsc_nest_begin(c, BLOBSTORE_A_ITEM);
		status = put_blob(c, BLOBSTORE_A_BLOB, victims[i].text, NULL);
		bsc_nest_end(c, nest);
		victims[i].sent = true;
		items++;
	}
	return status ?: submit(items == 1 ? victims->text : store_of(victims), NULL);
}

/* Where it takes several requests, a later one should not be refused after an earlier. */
static int check_closed(const struct victim *victims, int count)
{
	bool several = count > BLOBSTORE_ITEMS_MAX;

	for (int i = 0; i < count; i++)
		several |= !!strcmp(store_of(&victims[i]), store_of(victims));
	for (int i = 0; i < count && several; i++)
		if (bsc_bool(victims[i].blob.msg[0], BLOBSTORE_A_OPEN))
			return fail(STATUS_IN_USE, "%s: it is open; close or unmount it first",
				    victims[i].text);
	return STATUS_OK;
}

static int run_delete(const struct args *args)
{
	struct victim *victims = must(calloc(args->argc, sizeof(*victims)));
	int status = STATUS_OK;

	for (int i = 0; i < args->argc && !status; i++) {
		victims[i].text = args->argv[i];
		status = get_blob(args->argv[i], NULL, &victims[i].blob);
	}
	status = status ?: check_closed(victims, args->argc);
	for (int i = 0; i < args->argc && !status; i++)
		if (!victims[i].sent)
			status = delete_some(victims + i, args->argc - i);
	for (int i = 0; i < args->argc; i++) {
		if (!status)
			await_each(&victims[i].blob, await_unlinked);
		bsc_reply_free(&victims[i].blob);
	}
	free(victims);
	return status;
}

COMMAND(run_delete, .name = "delete", .group = GROUP_BLOBS, .usage = "BLOB...", .min_args = 1,
	.max_args = ANY_NUMBER, .summary = "Delete blobs or snapshots",
	.details = "Refused while one is open. Up to 256 of one store are one transaction.\n"
		   "A snapshot's clones keep their contents. A job frees the space: see 'wait'.",
	.example = "blobctl delete pool/vm1 pool/monday");
