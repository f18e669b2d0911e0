// SPDX-License-Identifier: GPL-2.0
/* Making, resizing, labelling and deleting blobs. */
#include "control/control.h"

/* Sends the creation that has been begun. */
static int submit_create(struct blobstore *bs, const struct blob_ref *new,
			 const struct blobstore_option *options, struct bsc_reply *reply)
{
	struct bsc *c = &bs->connection;
	char object[2 * PATH_MAX];
	int status;

	bsc_put_str(c, BLOBSTORE_A_STORE, new->store);
	bsc_put_str(c, BLOBSTORE_A_NEW_NAME, new->name);
	bsl_put_options(c, options);
	snprintf(object, sizeof(object), "%s/%s", new->store, new->name);
	status = bsl_submit_one(bs, object, reply);
	bsl_await_links(bs, reply);
	return status;
}

int blobstore_create(struct blobstore *bs, const char *blob, uint64_t size,
		     const struct blobstore_option *options, struct blobstore_record **result)
{
	struct bsc_reply reply = {};
	struct blob_ref new;
	int status = bsl_accept(bs, options, BSL_KEYS(BLOBSTORE_OPT_THIN, BLOBSTORE_OPT_CHECKSUM,
						      BLOBSTORE_OPT_BLOCK_SIZE)) ?:
		     bsl_parse_new_name(bs, blob, NULL, &new);

	if (!status) {
		bsc_put_u64(bsl_request(bs, BLOBSTORE_CMD_BLOB_CREATE), BLOBSTORE_A_SIZE, size);
		status = submit_create(bs, &new, options, &reply);
	}
	return bsl_give_record(bs, status, &reply, result);
}

int blobstore_clone(struct blobstore *bs, const char *snapshot, const char *blob,
		    const struct blobstore_option *options, struct blobstore_record **result)
{
	struct bsc_reply reply = {};
	struct blob_ref parent, new;
	int status = bsl_accept(bs, options, BSL_KEYS(BLOBSTORE_OPT_SIZE, BLOBSTORE_OPT_CHECKSUM,
						      BLOBSTORE_OPT_BLOCK_SIZE)) ?:
		     bsl_resolve_ref(bs, snapshot, &parent) ?:
		     bsl_parse_new_name(bs, blob, parent.store, &new);

	if (!status) {
		bsl_put_ref(bsl_request(bs, BLOBSTORE_CMD_BLOB_CREATE), BLOBSTORE_A_PARENT,
			    &parent);
		status = submit_create(bs, &new, options, &reply);
	}
	return bsl_give_record(bs, status, &reply, result);
}

int blobstore_clone_external(struct blobstore *bs, const char *path, const char *blob,
			     const struct blobstore_option *options,
			     struct blobstore_record **result)
{
	const char *id = bsl_text(options, BLOBSTORE_OPT_EXTERNAL_ID);
	struct bsc_reply reply = {};
	struct blob_ref new;
	int status = bsl_accept(bs, options,
				BSL_KEYS(BLOBSTORE_OPT_SIZE, BLOBSTORE_OPT_CHECKSUM,
					 BLOBSTORE_OPT_BLOCK_SIZE, BLOBSTORE_OPT_EXTERNAL_ID,
					 BLOBSTORE_OPT_PARENT_FORMAT)) ?:
		     bsl_parse_new_name(bs, blob, NULL, &new);

	if (!status) {
		bsl_request(bs, BLOBSTORE_CMD_BLOB_CREATE);
		status = bsl_put_parent(bs, id, path, options) ?:
			 submit_create(bs, &new, options, &reply);
	}
	return bsl_give_record(bs, status, &reply, result);
}

int blobstore_resize(struct blobstore *bs, const char *blob, uint64_t size,
		     const struct blobstore_option *options, struct blobstore_record **result)
{
	struct bsc *c = bsl_request(bs, BLOBSTORE_CMD_BLOB_RESIZE);
	int status = bsl_accept(bs, options, BSL_KEYS(BLOBSTORE_OPT_SHRINK));
	struct bsc_reply reply = {};

	if (!status) {
		bsc_put_u64(c, BLOBSTORE_A_SIZE, size);
		bsl_put_options(c, options);
		status = bsl_put_blob(bs, BLOBSTORE_A_BLOB, blob, NULL) ?:
			 bsl_submit_one(bs, blob, &reply);
	}
	return bsl_give_record(bs, status, &reply, result);
}

int blobstore_list_xattrs(struct blobstore *bs, const char *blob, struct blobstore_list **result)
{
	struct bsc_reply reply = {};
	int status;

	bsl_request_dump(bs, BLOBSTORE_CMD_XATTR_GET);
	status = bsl_put_blob(bs, BLOBSTORE_A_BLOB, blob, NULL) ?: bsl_submit(bs, blob, &reply);
	return bsl_give_list(bs, status, &reply, result);
}

static int put_xattr(struct blobstore *bs, const char *blob, const struct blobstore_xattr *xattr)
{
	struct bsc *c = &bs->connection;
	size_t nest;

	if (!*xattr->key)
		return bsl_fail(bs, EINVAL, BLOBSTORE_CAUSE_BAD_VALUE, "%s: a key cannot be empty",
				blob);
	if (!strcmp(xattr->key, BLOBSTORE_IDENTITY_KEY))
		return bsl_fail(bs, EINVAL, BLOBSTORE_CAUSE_RESERVED_KEY,
				"%s: the key %s is reserved for import", blob, xattr->key);
	if (xattr->value && (xattr->length > BLOBSTORE_XATTR_MAX ||
			     strlen(xattr->key) + xattr->length > BLOBSTORE_XATTR_MAX))
		return bsl_fail(bs, EINVAL, BLOBSTORE_CAUSE_LIMIT,
				"%s: xattr %.64s: a key and its value have at most %d bytes together",
				blob, xattr->key, BLOBSTORE_XATTR_MAX);
	nest = bsc_nest_begin(c, BLOBSTORE_A_ITEM);
	bsc_put_str(c, BLOBSTORE_A_KEY, xattr->key);
	if (xattr->value)
		bsc_put(c, BLOBSTORE_A_VALUE, xattr->value, xattr->length);
	bsc_nest_end(c, nest);
	return BLOBSTORE_OK;
}

int blobstore_set_xattrs(struct blobstore *bs, const char *blob,
			 const struct blobstore_xattr *xattrs, size_t count,
			 const struct blobstore_option *options)
{
	int status;

	if (count > BLOBSTORE_ITEMS_MAX)
		return bsl_fail(bs, EINVAL, BLOBSTORE_CAUSE_LIMIT,
				"%s: at most %d xattrs change at once", blob, BLOBSTORE_ITEMS_MAX);
	bsl_request(bs, BLOBSTORE_CMD_XATTR_SET);
	status = bsl_accept(bs, options, NULL) ?: bsl_put_blob(bs, BLOBSTORE_A_BLOB, blob, NULL);
	for (size_t i = 0; i < count && !status; i++)
		status = put_xattr(bs, blob, &xattrs[i]);
	return status ?: bsl_submit(bs, blob, NULL);
}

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
static int delete_some(struct blobstore *bs, struct victim *victims, size_t count)
{
	struct bsc *c = bsl_request(bs, BLOBSTORE_CMD_BLOB_DELETE);
	int status = BLOBSTORE_OK, items = 0;

	for (size_t i = 0; i < count && items < BLOBSTORE_ITEMS_MAX && !status; i++) {
		size_t nest;

		if (victims[i].sent || strcmp(store_of(&victims[i]), store_of(victims)))
			continue;
		/* As it was named: an id may be another blob's by now. */
		nest = bsc_nest_begin(c, BLOBSTORE_A_ITEM);
		status = bsl_put_blob(bs, BLOBSTORE_A_BLOB, victims[i].text, NULL);
		bsc_nest_end(c, nest);
		victims[i].sent = true;
		items++;
	}
	return status ?: bsl_submit(bs, items == 1 ? victims->text : store_of(victims), NULL);
}

/* Where it takes several requests, a later one should not be refused after an earlier. */
static int check_closed(struct blobstore *bs, const struct victim *victims, size_t count)
{
	bool several = count > BLOBSTORE_ITEMS_MAX;

	for (size_t i = 0; i < count; i++)
		several |= !!strcmp(store_of(&victims[i]), store_of(victims));
	for (size_t i = 0; i < count && several; i++)
		if (bsc_bool(victims[i].blob.msg[0], BLOBSTORE_A_OPEN))
			return bsl_fail(bs, EBUSY, BLOBSTORE_CAUSE_BLOB_OPEN,
					"%s: it is open; close or unmount it first",
					victims[i].text);
	return BLOBSTORE_OK;
}

int blobstore_delete(struct blobstore *bs, const char *const *blobs, size_t count,
		     const struct blobstore_option *options)
{
	int status = bsl_accept(bs, options, NULL);
	struct victim *victims;

	if (status || !count)
		return status;
	victims = calloc(count, sizeof(*victims));
	if (!victims)
		return bsl_no_memory(bs, blobs[0]);
	for (size_t i = 0; i < count && !status; i++) {
		victims[i].text = blobs[i];
		status = bsl_get_blob(bs, blobs[i], NULL, &victims[i].blob);
	}
	status = status ?: check_closed(bs, victims, count);
	for (size_t i = 0; i < count && !status; i++)
		if (!victims[i].sent)
			status = delete_some(bs, victims + i, count - i);
	for (size_t i = 0; i < count; i++) {
		if (!status)
			bsl_await_unlinked(bs, &victims[i].blob);
		bsc_reply_free(&victims[i].blob);
	}
	free(victims);
	return status;
}
