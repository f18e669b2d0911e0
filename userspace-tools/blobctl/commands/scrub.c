// SPDX-License-Identifier: GPL-2.0
/* scrub: a job for each checksummed blob, and the damage that the module reports meanwhile. */
#include <stdlib.h>
#include <string.h>
#include <uuid/uuid.h>

#include "blobctl/job.h"

#define CHECKSUM_BLOCK 4096

struct damage {
	struct object_name blob;
	uint64_t offset;
};

struct scrub {
	struct job_watch watch;
	const char *store;
	struct damage *blocks;
	size_t count;
};

static int keep_mismatch(const struct bsc_msg *event, void *context)
{
	struct scrub *scrub = context;

	if (bsc_u32(event, BLOBSTORE_A_EVENT) != BLOBSTORE_EVENT_CHECKSUM_MISMATCH ||
	    strcmp(bsc_str(event, BLOBSTORE_A_STORE) ?: "", scrub->store))
		return 0;
	scrub->blocks = must(reallocarray(scrub->blocks, scrub->count + 1, sizeof(struct damage)));
	scrub->blocks[scrub->count++] = (struct damage){
		object_name(event), bsc_u64(event, BLOBSTORE_A_OFFSET)
	};
	return 0;
}

static int compare_damage(const void *left, const void *right)
{
	const struct damage *a = left, *b = right;

	return strcmp(a->blob.text, b->blob.text) ?:
	       (a->offset > b->offset) - (a->offset < b->offset);
}

static struct json_object *damaged_ranges(struct scrub *scrub)
{
	struct json_object *rows = new_array();

	if (scrub->count)
		qsort(scrub->blocks, scrub->count, sizeof(struct damage), compare_damage);
	for (size_t i = 0; i < scrub->count;) {
		const struct damage *first = &scrub->blocks[i];
		struct json_object *row = new_object();
		uint64_t end = first->offset;

		for (; i < scrub->count && scrub->blocks[i].offset <= end &&
		     !strcmp(scrub->blocks[i].blob.text, first->blob.text); i++)
			end = scrub->blocks[i].offset + CHECKSUM_BLOCK;
		add_text(row, "blob", first->blob.text);
		add_number(row, "offset", first->offset);
		add_number(row, "length", end - first->offset);
		json_object_array_add(rows, row);
	}
	return rows;
}

/* @stop is the UUID of an ancestor that has a job of its own, or NULL. */
static int scrub_blob(const struct args *args, struct scrub *scrub, const struct bsc_msg *blob,
		      const unsigned char *stop)
{
	struct bsc_reply reply;
	struct bsc *c;
	int status = request_job(args, BLOBSTORE_JOB_SCRUB, &c);

	if (status)
		return status;
	put_same_blob(c, BLOBSTORE_A_BLOB, blob);
	if (stop)
		bsc_put(c, BLOBSTORE_A_UUID, stop, sizeof(uuid_t));
	status = submit_one(object_name(blob).text, &reply) ?:
		 finish_job(args, &scrub->watch, reply.msg[0]);
	bsc_reply_free(&reply);
	return status;
}

static const unsigned char *parent_uuid(const struct bsc_reply *blobs, const struct bsc_msg *blob)
{
	struct bsc_msg parent;

	if (!bsc_nest(blob, BLOBSTORE_A_PARENT, &parent))
		return NULL;
	for (size_t i = 0; i < blobs->count; i++)
		if (bsc_u64(blobs->msg[i], BLOBSTORE_A_ID) == bsc_u64(&parent, BLOBSTORE_A_ID) &&
		    bsc_bool(blobs->msg[i], BLOBSTORE_A_CHECKSUM))
			return bsc_uuid(blobs->msg[i]);
	return NULL;
}

static int scrub_store(const struct args *args, struct scrub *scrub)
{
	struct bsc_reply blobs;
	int status = dump_store(BLOBSTORE_CMD_BLOB_GET, args->argv[0], &blobs);
	bool any = false;

	for (size_t i = 0; i < blobs.count; i++) {
		if (!bsc_bool(blobs.msg[i], BLOBSTORE_A_CHECKSUM))
			continue;
		any = true;
		/* One that cannot be scrubbed does not spare the others. */
		status = scrub_blob(args, scrub, blobs.msg[i], parent_uuid(&blobs, blobs.msg[i])) ?:
			 status;
	}
	if (!status && !any)
		note("%s: no blob has checksums, so nothing was verified", args->argv[0]);
	bsc_reply_free(&blobs);
	return status;
}

static int run_scrub(const struct args *args)
{
	struct scrub scrub = { .watch = { .on_event = keep_mismatch, .finding_damage = true } };
	const char *object = args->argv[0];
	struct bsc_reply target = {};
	uint64_t rate;
	int status;

	scrub.watch.context = &scrub;
	status = opt_size(args, "rate", &rate) ?: get_store_or_blob(object, &target) ?:
		 job_watch_open(&scrub.watch, object);
	if (!status) {
		scrub.store = bsc_str(target.msg[0], BLOBSTORE_A_STORE) ?: "";
		status = is_blob(target.msg[0]) ? scrub_blob(args, &scrub, target.msg[0], NULL) :
						  scrub_store(args, &scrub);
	}
	if ((!status || scrub.count) && !opt_flag(args, "background"))
		status = print_table(args, damaged_ranges(&scrub)) ?: status;
	if (scrub.count || scrub.watch.found_damage)
		status = fail(STATUS_DAMAGED,
			      "%s: data does not match its checksums; overwrite the ranges or restore them",
			      object);
	free(scrub.blocks);
	job_watch_close(&scrub.watch);
	bsc_reply_free(&target);
	return status;
}

COMMAND(run_scrub, .name = "scrub", .group = GROUP_JOBS, .usage = "STORE|BLOB", .min_args = 1,
	.max_args = 1, .options = job_options,
	.summary = "Verify checksummed data, and list what is damaged",
	.details = "Exits with 7 if anything is.",
	.columns = (const struct column[]){
		{ "blob", COLUMN_TEXT, true },
		{ "offset", COLUMN_NUMBER, true },
		{ "length", COLUMN_NUMBER, true },
		{}
	},
	.example = "blobctl scrub pool --rate 100M");
