// SPDX-License-Identifier: GPL-2.0
/* Commands that make, show, change and delete blobs. */
#include "netlink/request.h"

static int blob_create_handler(struct bs_request *req)
{
	struct nlattr **attrs = req->attrs;
	bool temporary = attrs[BLOBSTORE_A_TEMPORARY];
	u64 size;
	struct bs_create_args args = {
		.name = bs_attr_string(attrs[BLOBSTORE_A_NEW_NAME]),
		.temporary = temporary ? bs_client_own_blobs(req->client) : 0,
		.size = bs_optional_u64(attrs[BLOBSTORE_A_SIZE], &size),
		.thin = !attrs[BLOBSTORE_A_THIN] || bs_attr_bool(attrs[BLOBSTORE_A_THIN]),
		.checksum = bs_attr_bool(attrs[BLOBSTORE_A_CHECKSUM]),
	};
	struct bs_blob *blob;
	int err;

	if (temporary == !!args.name)
		return bs_fail(&req->report, -EINVAL, BLOBSTORE_CAUSE_BAD_REQUEST,
			       "a new blob is either named or temporary");
	if (!args.size && !attrs[BLOBSTORE_A_PARENT] && !attrs[BLOBSTORE_A_PATH])
		return bs_fail(&req->report, -EINVAL, BLOBSTORE_CAUSE_BAD_REQUEST,
			       "a new blob needs a size or a parent");
	if (attrs[BLOBSTORE_A_BLOCK_SIZE])
		args.block_size = nla_get_u32(attrs[BLOBSTORE_A_BLOCK_SIZE]);
	err = bs_request_store(req) ?: bs_request_origin(req, &args.origin);
	if (err)
		return err;
	blob = bs_blob_create(req->catalog, &args, &req->report);
	return PTR_ERR_OR_ZERO(blob) ?: bs_reply(req, bs_put_blob, blob);
}

const struct bs_command bs_cmd_blob_create = {
	.policy = (const struct nla_policy[BS_ATTRS]) {
		[BLOBSTORE_A_STORE] = BS_STRING,
		[BLOBSTORE_A_NEW_NAME] = BS_STRING,
		[BLOBSTORE_A_SIZE] = BS_U64,
		[BLOBSTORE_A_THIN] = BS_BOOL,
		[BLOBSTORE_A_CHECKSUM] = BS_BOOL,
		[BLOBSTORE_A_BLOCK_SIZE] = BS_U32,
		[BLOBSTORE_A_TEMPORARY] = BS_FLAG,
		[BLOBSTORE_A_PARENT] = BS_REF,
		[BLOBSTORE_A_PATH] = BS_STRING,
		[BLOBSTORE_A_FORMAT] = BS_FORMAT,
		[BLOBSTORE_A_EXTERNAL_ID] = BS_STRING,
	},
	.doit = { blob_create_handler, BS_LIST(BS_ATTR(STORE)) },
};

static int blob_publish_handler(struct bs_request *req)
{
	struct bs_blob *blob = bs_request_blob(req, req->attrs[BLOBSTORE_A_BLOB]);
	struct bs_xattr_change *xattrs;
	unsigned int count;
	int err;

	if (IS_ERR(blob))
		return PTR_ERR(blob);
	xattrs = bs_request_xattrs(req, BS_LIST(BS_ATTR(KEY), BS_ATTR(VALUE)), &count);
	if (IS_ERR(xattrs))
		return PTR_ERR(xattrs);
	err = bs_blob_publish(blob, bs_attr_string(req->attrs[BLOBSTORE_A_NEW_NAME]),
			      bs_attr_bool(req->attrs[BLOBSTORE_A_READ_ONLY]), xattrs, count,
			      &req->report);
	kfree(xattrs);
	return err ?: bs_reply(req, bs_put_blob, blob);
}

const struct bs_command bs_cmd_blob_publish = {
	.policy = (const struct nla_policy[BS_ATTRS]) {
		[BLOBSTORE_A_BLOB] = BS_REF,
		[BLOBSTORE_A_NEW_NAME] = BS_STRING,
		[BLOBSTORE_A_READ_ONLY] = BS_BOOL,
		[BLOBSTORE_A_ITEM] = NLA_POLICY_NESTED(bs_xattr_policy),
	},
	.doit = { blob_publish_handler, BS_LIST(BS_ATTR(BLOB), BS_ATTR(NEW_NAME)) },
};

static int parse_victim(struct bs_request *req, const struct nlattr *item, void *array,
			unsigned int index)
{
	struct bs_blob **blobs = array;

	blobs[index] = bs_request_blob(req, nla_find_nested(item, BLOBSTORE_A_BLOB));
	return PTR_ERR_OR_ZERO(blobs[index]);
}

static int blob_delete_handler(struct bs_request *req)
{
	struct bs_blob **blobs;
	unsigned int count;
	int err;

	blobs = bs_request_items(req, BS_LIST(BS_ATTR(BLOB)), sizeof(*blobs), &count, parse_victim);
	if (IS_ERR(blobs))
		return PTR_ERR(blobs);
	err = bs_blobs_delete(blobs, count, &req->report);
	kfree(blobs);
	return err;
}

static const struct nla_policy victim_policy[BS_ATTRS] = {
	[BLOBSTORE_A_BLOB] = BS_REF,
};

const struct bs_command bs_cmd_blob_delete = {
	.policy = (const struct nla_policy[BS_ATTRS]) {
		[BLOBSTORE_A_ITEM] = NLA_POLICY_NESTED(victim_policy),
	},
	.doit = { blob_delete_handler, BS_LIST(BS_ATTR(ITEM)) },
};

static int blob_get_handler(struct bs_request *req)
{
	struct bs_blob *blob = bs_request_blob(req, req->attrs[BLOBSTORE_A_BLOB]);

	return PTR_ERR_OR_ZERO(blob) ?: bs_reply(req, bs_put_blob, blob);
}

/*
 * A blob never changes its page, so one that exists throughout is sent exactly
 * once. The dump is never marked interrupted: on a busy store none would finish.
 */
static int dump_store(struct bs_request *req)
{
	struct bs_blob *blob;
	unsigned long page;

	xa_for_each_start(&req->catalog->blobs, page, blob, req->cursor) {
		int err = bs_blob_is_listed(blob) ? bs_reply(req, bs_put_blob, blob) : 0;

		req->cursor = page;
		if (err)
			return err;
		cond_resched();
	}
	return 0;
}

static int blob_dump_handler(struct bs_request *req)
{
	return bs_dump_stores(req, dump_store);
}

const struct bs_command bs_cmd_blob_get = {
	.policy = (const struct nla_policy[BS_ATTRS]) {
		[BLOBSTORE_A_BLOB] = BS_REF,
		[BLOBSTORE_A_STORE] = BS_STRING,
	},
	.doit = { blob_get_handler, BS_LIST(BS_ATTR(BLOB)), .refuses = BS_LIST(BS_ATTR(STORE)) },
	.dump = { blob_dump_handler, .refuses = BS_LIST(BS_ATTR(BLOB)) },
	.query = true,
};

static int blob_set_handler(struct bs_request *req)
{
	struct nlattr **attrs = req->attrs;
	struct bs_blob *blob = bs_request_blob(req, attrs[BLOBSTORE_A_BLOB]);
	bool read_only, hidden, partitions;
	const struct bs_blob_settings to = {
		.name = bs_attr_string(attrs[BLOBSTORE_A_NEW_NAME]),
		.read_only = bs_optional_bool(attrs[BLOBSTORE_A_READ_ONLY], &read_only),
		.hidden = bs_optional_bool(attrs[BLOBSTORE_A_HIDDEN], &hidden),
		.partitions = bs_optional_bool(attrs[BLOBSTORE_A_PARTITIONS], &partitions),
	};

	return PTR_ERR_OR_ZERO(blob) ?: bs_blob_set(blob, &to, &req->report) ?:
	       bs_reply(req, bs_put_blob, blob);
}

const struct bs_command bs_cmd_blob_set = {
	.policy = (const struct nla_policy[BS_ATTRS]) {
		[BLOBSTORE_A_BLOB] = BS_REF,
		[BLOBSTORE_A_NEW_NAME] = BS_STRING,
		[BLOBSTORE_A_READ_ONLY] = BS_BOOL,
		[BLOBSTORE_A_HIDDEN] = BS_BOOL,
		[BLOBSTORE_A_PARTITIONS] = BS_BOOL,
	},
	.doit = { blob_set_handler, BS_LIST(BS_ATTR(BLOB)) },
};

static int blob_resize_handler(struct bs_request *req)
{
	struct bs_blob *blob = bs_request_blob(req, req->attrs[BLOBSTORE_A_BLOB]);

	return PTR_ERR_OR_ZERO(blob) ?:
	       bs_blob_resize(blob, nla_get_u64(req->attrs[BLOBSTORE_A_SIZE]),
			      req->attrs[BLOBSTORE_A_SHRINK], &req->report) ?:
	       bs_reply(req, bs_put_blob, blob);
}

const struct bs_command bs_cmd_blob_resize = {
	.policy = (const struct nla_policy[BS_ATTRS]) {
		[BLOBSTORE_A_BLOB] = BS_REF,
		[BLOBSTORE_A_SIZE] = BS_U64,
		[BLOBSTORE_A_SHRINK] = BS_FLAG,
	},
	.doit = { blob_resize_handler, BS_LIST(BS_ATTR(BLOB), BS_ATTR(SIZE)) },
};
