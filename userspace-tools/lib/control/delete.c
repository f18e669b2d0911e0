// SPDX-License-Identifier: GPL-2.0
/* Deleting blobs, and asking what that would free. A request covers one store. */
#include <uuid/uuid.h>

#include "control/control.h"

struct victim {
	const char *text;
	struct bsc_reply blob;
	struct bsc_reply snapshots;	/* of the first in each store: what RECURSIVE adds there */
	bool surveyed;
	bool sent;
};

struct deletion {
	struct blobstore *bs;
	const struct blobstore_option *options;
	struct victim *victims, *end;
};

static const char *store_of(const struct victim *victim)
{
	return bsc_str(victim->blob.msg[0], BLOBSTORE_A_STORE) ?: "";
}

static bool share_store(const struct victim *a, const struct victim *b)
{
	return !strcmp(store_of(a), store_of(b));
}

/* Call end_deletion() whatever the result. */
static int begin_deletion(struct deletion *deletion, const char *const *blobs, size_t count)
{
	struct blobstore *bs = deletion->bs;
	int status = bsl_accept(bs, deletion->options, BSL_KEYS(BLOBSTORE_OPT_RECURSIVE));

	if (status || !count)
		return status;
	deletion->victims = calloc(count, sizeof(*deletion->victims));
	if (!deletion->victims)
		return bsl_no_memory(bs, blobs[0]);
	deletion->end = deletion->victims + count;
	for (size_t i = 0; i < count && !status; i++) {
		deletion->victims[i].text = blobs[i];
		status = bsl_get_blob(bs, blobs[i], NULL, &deletion->victims[i].blob);
	}
	return status;
}

static void end_deletion(struct deletion *deletion)
{
	for (struct victim *victim = deletion->victims; victim < deletion->end; victim++) {
		bsc_reply_free(&victim->blob);
		bsc_reply_free(&victim->snapshots);
	}
	free(deletion->victims);
}

/* Sends @first with the others of its store, as many as one request holds. */
static int send_some(struct deletion *deletion, struct victim *first, struct bsc_reply *dry_run)
{
	struct blobstore *bs = deletion->bs;
	struct bsc *c = bsl_request(bs, BLOBSTORE_CMD_BLOB_DELETE);
	int status = BLOBSTORE_OK, items = 0;

	bsl_put_options(c, deletion->options);
	for (struct victim *victim = first; victim < deletion->end; victim++) {
		size_t nest;

		if (victim->sent || !share_store(victim, first))
			continue;
		if (!dry_run && items == BLOBSTORE_ITEMS_MAX)
			break;
		/* What two sets free is not the sum of what each does. */
		if (items++ == BLOBSTORE_DRY_RUN_MAX)
			return bsl_fail(bs, EINVAL, BLOBSTORE_CAUSE_LIMIT,
					"%s: a dry run takes at most %d blobs of a store",
					store_of(first), BLOBSTORE_DRY_RUN_MAX);
		/* As it was named: an id may be another blob's by now. */
		nest = bsc_nest_begin(c, BLOBSTORE_A_ITEM);
		status = bsl_put_blob(bs, BLOBSTORE_A_BLOB, victim->text, NULL);
		if (status)
			return status;
		bsc_nest_end(c, nest);
		victim->sent = true;
	}
	if (!dry_run)
		return bsl_submit(bs, items == 1 ? first->text : store_of(first), NULL);
	bsc_put_flag(c, BLOBSTORE_A_DRY_RUN);
	return bsl_submit_one(bs, items == 1 ? first->text : store_of(first), dry_run);
}

/* The volumes of one store that go whole, sorted. */
struct volumes {
	uuid_t *uuid;
	size_t count;
};

static int compare_uuids(const void *left, const void *right)
{
	return memcmp(left, right, sizeof(uuid_t));
}

static bool goes_along(const struct bsc_msg *blob, void *context)
{
	const struct volumes *volumes = context;
	const u8 *uuid = bsl_volume_uuid(blob);

	return uuid && !bsl_heads_volume(blob) &&
	       bsearch(uuid, volumes->uuid, volumes->count, sizeof(uuid_t), compare_uuids);
}

/* Finds the snapshots that go with the volumes in the store of @first. They need no request. */
static int survey_store(struct deletion *deletion, struct victim *first)
{
	struct volumes volumes = { .uuid = calloc(deletion->end - first, sizeof(uuid_t)) };
	int status;

	if (!volumes.uuid)
		return bsl_no_memory(deletion->bs, first->text);
	for (struct victim *victim = first; victim < deletion->end; victim++) {
		const struct bsc_msg *blob = victim->blob.msg[0];

		if (share_store(victim, first) && bsl_heads_volume(blob) && bsl_volume_uuid(blob))
			uuid_copy(volumes.uuid[volumes.count++], bsl_volume_uuid(blob));
	}
	qsort(volumes.uuid, volumes.count, sizeof(uuid_t), compare_uuids);
	for (struct victim *victim = first; victim < deletion->end; victim++) {
		if (!share_store(victim, first))
			continue;
		victim->surveyed = true;
		victim->sent = goes_along(victim->blob.msg[0], &volumes);
	}
	status = bsl_dump_same_store(deletion->bs, BLOBSTORE_CMD_BLOB_GET, first->blob.msg[0],
				     &first->snapshots);
	bsl_filter(&first->snapshots, goes_along, &volumes);
	free(volumes.uuid);
	return status;
}

static int check_unused(struct blobstore *bs, const struct bsc_reply *blobs)
{
	for (size_t i = 0; i < blobs->count; i++) {
		const struct bsc_msg *blob = blobs->msg[i];

		if (bsc_bool(blob, BLOBSTORE_A_OPEN))
			return bsl_fail(bs, EBUSY, BLOBSTORE_CAUSE_BLOB_OPEN,
					"%s: it is open; close or unmount it first",
					bsl_name(blob).text);
		if (bsc_str(blob, BLOBSTORE_A_HOLD))
			return bsl_fail(bs, EBUSY, BLOBSTORE_CAUSE_HELD, "%s: it has the hold '%s'",
					bsl_name(blob).text, bsc_str(blob, BLOBSTORE_A_HOLD));
	}
	return BLOBSTORE_OK;
}

static bool takes_several_requests(const struct deletion *deletion)
{
	for (struct victim *victim = deletion->victims; victim < deletion->end; victim++)
		if (!share_store(victim, deletion->victims))
			return true;
	return deletion->end - deletion->victims > BLOBSTORE_ITEMS_MAX;
}

static int delete_all(struct deletion *deletion)
{
	bool recursive = bsl_number(deletion->options, BLOBSTORE_OPT_RECURSIVE);
	bool several = takes_several_requests(deletion);
	struct blobstore *bs = deletion->bs;
	int status = BLOBSTORE_OK;

	for (struct victim *victim = deletion->victims; victim < deletion->end; victim++) {
		if (!status && recursive && !victim->surveyed)
			status = survey_store(deletion, victim);
		/* A later request should not be refused after an earlier one. */
		if (!status && several)
			status = check_unused(bs, &victim->blob) ?:
				 check_unused(bs, &victim->snapshots);
	}
	for (struct victim *victim = deletion->victims; victim < deletion->end; victim++)
		if (!status && !victim->sent)
			status = send_some(deletion, victim, NULL);
	if (status)
		return status;
	for (struct victim *victim = deletion->victims; victim < deletion->end; victim++) {
		bsl_await_unlinked(bs, &victim->blob);
		bsl_await_unlinked(bs, &victim->snapshots);
	}
	return BLOBSTORE_OK;
}

int blobstore_delete(struct blobstore *bs, const char *const *blobs, size_t count,
		     const struct blobstore_option *options)
{
	struct deletion deletion = { .bs = bs, .options = options };
	int status = begin_deletion(&deletion, blobs, count) ?: delete_all(&deletion);

	end_deletion(&deletion);
	return status;
}

int blobstore_delete_dry_run(struct blobstore *bs, const char *const *blobs, size_t count,
			     const struct blobstore_option *options,
			     struct blobstore_record **result)
{
	struct deletion deletion = { .bs = bs, .options = options };
	int status = begin_deletion(&deletion, blobs, count);
	struct bsc draft = {};
	u64 freed = 0;
	u32 gone = 0;

	for (struct victim *victim = deletion.victims; victim < deletion.end; victim++) {
		struct bsc_reply reply = {};

		if (!status && !victim->sent)
			status = send_some(&deletion, victim, &reply);
		if (reply.count) {
			freed += bsc_u64(reply.msg[0], BLOBSTORE_A_RECLAIMABLE);
			gone += bsc_u32(reply.msg[0], BLOBSTORE_A_BLOBS);
		}
		bsc_reply_free(&reply);
	}
	end_deletion(&deletion);
	if (result)
		*result = NULL;
	if (status)
		return status;
	bsc_put_u64(&draft, BLOBSTORE_F_FREED, freed);
	bsc_put_u32(&draft, BLOBSTORE_A_BLOBS, gone);
	return bsl_give_draft(bs, &draft, result);
}
