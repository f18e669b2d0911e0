// SPDX-License-Identifier: GPL-2.0
/*
 * A snapshot's identity. UUIDs name one blob on a host, so a copy gets a UUID of
 * its own and keeps the original's in an xattr. The value names the blob that it
 * is about as well, so it means nothing on a blob that it was copied to.
 */
#include <uuid/uuid.h>

#include "transfer/transfer.h"

#define UUID_CHARS	(UUID_STR_LEN - 1)
#define VALUE_CHARS	(2 * UUID_CHARS + 1)	/* "IDENTITY OWNER" */

static void parse_identity(const struct bsc_msg *xattr, const u8 *owner, u8 identity[16])
{
	size_t length = 0;
	const char *text = bsc_bytes(xattr, BLOBSTORE_A_VALUE, &length);
	uuid_t first, second;

	if (length == VALUE_CHARS && !uuid_parse_range(text, text + UUID_CHARS, first) &&
	    !uuid_parse_range(text + UUID_STR_LEN, text + length, second) &&
	    !uuid_compare(second, owner))
		uuid_copy(identity, first);
}

/* A blob that was deleted meanwhile has no xattrs. */
int get_identity(struct blobstore *bs, const struct bsc_msg *blob, u8 identity[16])
{
	struct bsc *c = bsl_request_dump(bs, BLOBSTORE_CMD_XATTR_GET);
	const u8 *uuid = bsc_uuid(blob);
	struct bsc_reply xattrs;
	int err;

	uuid_clear(identity);
	if (!uuid)
		return BLOBSTORE_OK;
	bsl_put_same_blob(c, BLOBSTORE_A_BLOB, blob);
	err = bsc_send(c, &xattrs);
	if (err == -ENOENT)
		return BLOBSTORE_OK;
	if (err)
		return bsl_fail_request(bs, c, err, bsl_name(blob).text);
	uuid_copy(identity, uuid);
	for (size_t i = 0; i < xattrs.count; i++)
		if (!strcmp(bsc_str(xattrs.msg[i], BLOBSTORE_A_KEY) ?: "", BLOBSTORE_IDENTITY_KEY))
			parse_identity(xattrs.msg[i], uuid, identity);
	bsc_reply_free(&xattrs);
	return BLOBSTORE_OK;
}

void put_identity(struct bsc *c, const struct bsc_msg *blob, const u8 identity[16])
{
	char text[VALUE_CHARS + 1];
	size_t nest;

	if (!bsc_uuid(blob))
		return;
	uuid_unparse(identity, text);
	text[UUID_CHARS] = ' ';
	uuid_unparse(bsc_uuid(blob), text + UUID_STR_LEN);
	nest = bsc_nest_begin(c, BLOBSTORE_A_ITEM);
	bsc_put_str(c, BLOBSTORE_A_KEY, BLOBSTORE_IDENTITY_KEY);
	bsc_put(c, BLOBSTORE_A_VALUE, text, VALUE_CHARS);
	bsc_nest_end(c, nest);
}

static bool can_be_base(const struct bsc_msg *blob)
{
	u32 state = bsc_u32(blob, BLOBSTORE_A_STATE);

	return bsc_bool(blob, BLOBSTORE_A_READ_ONLY) && bsc_uuid(blob) &&
	       (state == BLOBSTORE_BLOB_ONLINE || state == BLOBSTORE_BLOB_HIDDEN);
}

static int fail_no_base(struct blobstore *bs, const char *store,
			const struct bsa_manifest *manifest, const char *archive,
			const struct bsc_reply *blobs)
{
	const char *name = manifest->base_name;
	char identity[UUID_STR_LEN];

	uuid_unparse_lower(manifest->base, identity);
	for (size_t i = 0; i < blobs->count; i++)
		if (!strcmp(bsc_str(blobs->msg[i], BLOBSTORE_A_NAME) ?: "", name))
			return bsl_fail(bs, ENOENT, BLOBSTORE_CAUSE_NO_BASE,
					"%s: %s/%s is %s; import its base, identity %s, first",
					archive, store, name, can_be_base(blobs->msg[i]) ?
					"not the snapshot that it was made against" :
					"not a usable snapshot", identity);
	return bsl_fail(bs, ENOENT, BLOBSTORE_CAUSE_NO_BASE,
			"%s: its base '%s', identity %s, is not in %s; import that first", archive,
			name, identity, store);
}

int find_base(struct blobstore *bs, const char *store, const struct bsa_manifest *manifest,
	      const char *archive, struct bsc_reply *base)
{
	const struct bsc_msg *found = NULL;
	struct bsc_reply blobs;
	uuid_t identity;
	int status = bsl_dump_store(bs, BLOBSTORE_CMD_BLOB_GET, store, &blobs);

	for (size_t i = 0; i < blobs.count && !status && !found; i++) {
		if (!can_be_base(blobs.msg[i]))
			continue;
		status = get_identity(bs, blobs.msg[i], identity);
		if (!status && !uuid_is_null(identity) && !uuid_compare(identity, manifest->base))
			found = blobs.msg[i];
	}
	if (found) {
		bsl_put_same_blob(bsl_request(bs, BLOBSTORE_CMD_BLOB_GET), BLOBSTORE_A_BLOB, found);
		status = bsl_submit_one(bs, bsl_name(found).text, base);
	} else if (!status) {
		status = fail_no_base(bs, store, manifest, archive, &blobs);
	}
	bsc_reply_free(&blobs);
	return status;
}
