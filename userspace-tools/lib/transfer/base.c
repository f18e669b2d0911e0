// SPDX-License-Identifier: GPL-2.0
/* Finding the snapshot that an increment applies to, by its identity. */
#include <uuid/uuid.h>

#include "transfer/transfer.h"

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
	int status;

	bsc_put_str(bsl_request_dump(bs, BLOBSTORE_CMD_BLOB_GET), BLOBSTORE_A_STORE, store);
	status = bsl_submit(bs, store, &blobs);
	for (size_t i = 0; i < blobs.count && !status && !found; i++) {
		if (!can_be_base(blobs.msg[i]))
			continue;
		status = bsl_get_identity(bs, blobs.msg[i], identity);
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
