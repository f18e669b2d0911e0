// SPDX-License-Identifier: GPL-2.0
/* The members of a volume, and holds on its snapshots. */
#include <uuid/uuid.h>

#include "control/control.h"

const u8 *bsl_volume_uuid(const struct bsc_msg *blob)
{
	size_t length;
	const u8 *uuid = bsc_bytes(blob, BLOBSTORE_A_VOLUME_UUID, &length);

	return length == sizeof(uuid_t) ? uuid : NULL;
}

void bsl_filter(struct bsc_reply *reply, bool (*keep)(const struct bsc_msg *msg, void *context),
		void *context)
{
	size_t kept = 0;

	for (size_t i = 0; i < reply->count; i++) {
		if (keep(reply->msg[i], context))
			reply->msg[kept++] = reply->msg[i];
		else
			free(reply->msg[i]);
	}
	reply->count = kept;
}

static bool is_member(const struct bsc_msg *blob, void *volume)
{
	return bsl_volume_uuid(blob) && !uuid_compare(bsl_volume_uuid(blob), volume);
}

static int dump_blobs(struct blobstore *bs, const char *store,
		      const struct blobstore_option *options, struct bsc_reply *blobs)
{
	struct bsc *c = bsl_request_dump(bs, BLOBSTORE_CMD_BLOB_GET);

	bsc_put_str(c, BLOBSTORE_A_STORE, store);
	bsl_put_options(c, options);
	return bsl_submit(bs, store, blobs);
}

/* No blob has the name. Unless imported snapshots recall it, that error stands. */
static int find_imported(struct blobstore *bs, const char *text,
			 const struct blobstore_option *options, struct bsc_reply *members)
{
	struct blob_ref ref;
	uuid_t volume = {};
	int status = bsl_parse_ref(bs, text, NULL, &ref);

	if (status || ref.kind != REF_NAME)
		return status ?: BLOBSTORE_NOT_FOUND;
	status = dump_blobs(bs, ref.store, options, members);
	if (status)
		return status;
	for (size_t i = 0; i < members->count; i++) {
		const struct bsc_msg *blob = members->msg[i];

		if (!bsl_volume_uuid(blob) ||
		    strcmp(bsc_str(blob, BLOBSTORE_A_VOLUME) ?: "", ref.name))
			continue;
		if (!uuid_is_null(volume) && !is_member(blob, volume))
			return bsl_fail(bs, ENOTUNIQ, BLOBSTORE_CAUSE_AMBIGUOUS_UUID,
					"%s: snapshots of several volumes recall that name; name one of them, such as %s",
					text, bsl_name(blob).text);
		uuid_copy(volume, bsl_volume_uuid(blob));
	}
	bsl_filter(members, is_member, volume);
	return members->count ? BLOBSTORE_OK : BLOBSTORE_NOT_FOUND;
}

static int get_members(struct blobstore *bs, const char *text,
		       const struct blobstore_option *options, struct bsc_reply *members)
{
	struct bsc_reply blob;
	int status = bsl_get_blob(bs, text, NULL, &blob);

	if (status == BLOBSTORE_NOT_FOUND && bs->error.cause == BLOBSTORE_CAUSE_NO_BLOB)
		return find_imported(bs, text, options, members);
	if (status || !bsl_volume_uuid(blob.msg[0])) {
		*members = blob;
		return status;
	}
	status = dump_blobs(bs, bsc_str(blob.msg[0], BLOBSTORE_A_STORE) ?: "", options, members);
	bsl_filter(members, is_member, (void *)bsl_volume_uuid(blob.msg[0]));
	bsc_reply_free(&blob);
	return status;
}

int blobstore_list_volume(struct blobstore *bs, const char *blob,
			  const struct blobstore_option *options, struct blobstore_list **result)
{
	struct bsc_reply members = {};
	int status = bsl_accept(bs, options, BSL_KEYS(BLOBSTORE_OPT_DELETED)) ?:
		     get_members(bs, blob, options, &members);

	status = bsl_give_list(bs, status, &members, result);
	if (status || !result)
		return status;
	blobstore_list_sort_by_date(*result);
	/* It is the oldest, unless the clock was set back or a snapshot has no date. */
	for (size_t i = 0; i < blobstore_list_count(*result); i++)
		if (blobstore_has(blobstore_list_at(*result, i), BLOBSTORE_A_VOLUME_USED))
			bsl_list_move_first(*result, i);
	return BLOBSTORE_OK;
}

static int change_hold(struct blobstore *bs, enum blobstore_cmd cmd, const char *snapshot,
		       const char *tag, const struct blobstore_option *options,
		       struct blobstore_record **result)
{
	const char *why = blobstore_check_name(tag);
	int status = bsl_accept(bs, options, NULL);
	struct bsc_reply reply = {};

	if (!status && why)
		status = bsl_fail(bs, EINVAL, BLOBSTORE_CAUSE_BAD_NAME, "%s: the tag '%.130s': %s",
				  snapshot, tag, why);
	if (!status) {
		bsc_put_str(bsl_request(bs, cmd), BLOBSTORE_A_HOLD, tag);
		status = bsl_put_blob(bs, BLOBSTORE_A_BLOB, snapshot, NULL) ?:
			 bsl_submit_one(bs, snapshot, &reply);
	}
	return bsl_give_record(bs, status, &reply, result);
}

int blobstore_hold(struct blobstore *bs, const char *snapshot, const char *tag,
		   const struct blobstore_option *options, struct blobstore_record **result)
{
	return change_hold(bs, BLOBSTORE_CMD_BLOB_HOLD, snapshot, tag, options, result);
}

int blobstore_release(struct blobstore *bs, const char *snapshot, const char *tag,
		      const struct blobstore_option *options, struct blobstore_record **result)
{
	return change_hold(bs, BLOBSTORE_CMD_BLOB_RELEASE, snapshot, tag, options, result);
}
