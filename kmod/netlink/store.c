// SPDX-License-Identifier: GPL-2.0
/* Commands on stores. */
#include "blk/blk.h"
#include "netlink/request.h"

static int reply_store(struct bs_request *req)
{
	return bs_reply(req, bs_put_store, req->catalog);
}

static int parse_hint(struct bs_request *req, const struct nlattr *item, void *array,
		      unsigned int index)
{
	const struct nlattr *path = nla_find_nested(item, BLOBSTORE_A_PATH);
	struct bs_external_hint *hints = array;

	hints[index].id = bs_attr_string(nla_find_nested(item, BLOBSTORE_A_EXTERNAL_ID));
	hints[index].path = bs_attr_string(path);
	hints[index].format = bs_attr_format(nla_find_nested(item, BLOBSTORE_A_FORMAT));
	return bs_check_path(req, path);
}

static int store_attach_handler(struct bs_request *req)
{
	const struct bs_list_spec hints = {
		BS_ATTR(ITEM), BS_LIST(BS_ATTR(EXTERNAL_ID), BS_ATTR(PATH)),
		sizeof(struct bs_external_hint), parse_hint,
	};
	struct bs_attach_args args = {
		.path = bs_attr_string(req->attrs[BLOBSTORE_A_PATH]),
		.name = bs_attr_string(req->attrs[BLOBSTORE_A_STORE]),
		.type = bs_attr_string(req->attrs[BLOBSTORE_A_TYPE]),
		.read_only = bs_attr_bool(req->attrs[BLOBSTORE_A_READ_ONLY]),
		.no_external = req->attrs[BLOBSTORE_A_NO_EXTERNAL],
		.new_uuid = req->attrs[BLOBSTORE_A_NEW_UUID],
		.shared_uuid = bs_attr_bool(req->attrs[BLOBSTORE_A_SHARED_UUID]),
		.devices = &bs_disk_ops,
		.event = bs_control_event,
	};
	struct bs_store *store;

	bs_optional_u64(req->attrs[BLOBSTORE_A_LEASE], &args.lease);
	args.hints = bs_request_list(req, &hints, &args.nr_hints);
	if (IS_ERR(args.hints))
		return PTR_ERR(args.hints);
	store = bs_store_attach(&args, &req->report);
	kvfree(args.hints);
	if (IS_ERR(store))
		return PTR_ERR(store);
	req->catalog = &store->catalog;
	return reply_store(req);
}

static const struct nla_policy hint_policy[BS_ATTRS] = {
	[BLOBSTORE_A_EXTERNAL_ID] = BS_STRING,
	[BLOBSTORE_A_PATH] = BS_STRING,
	[BLOBSTORE_A_FORMAT] = BS_FORMAT,
};

const struct bs_command bs_cmd_store_attach = {
	.policy = (const struct nla_policy[BS_ATTRS]) {
		[BLOBSTORE_A_PATH] = BS_STRING,
		[BLOBSTORE_A_STORE] = BS_STRING,
		[BLOBSTORE_A_READ_ONLY] = BS_BOOL,
		[BLOBSTORE_A_TYPE] = BS_STRING,
		[BLOBSTORE_A_NO_EXTERNAL] = BS_FLAG,
		[BLOBSTORE_A_NEW_UUID] = BS_FLAG,
		[BLOBSTORE_A_SHARED_UUID] = BS_BOOL,
		[BLOBSTORE_A_LEASE] = BS_U64,
		[BLOBSTORE_A_ITEM] = NLA_POLICY_NESTED(hint_policy),
	},
	.doit = { store_attach_handler, BS_LIST(BS_ATTR(PATH)) },
};

static int check_path(struct bs_request *req)
{
	return bs_twins_check_path(bs_attr_string(req->attrs[BLOBSTORE_A_PATH]),
				   !bs_attr_bool(req->attrs[BLOBSTORE_A_READ_ONLY]), &req->report);
}

const struct bs_command bs_cmd_path_check = {
	.policy = (const struct nla_policy[BS_ATTRS]) {
		[BLOBSTORE_A_PATH] = BS_STRING,
		[BLOBSTORE_A_READ_ONLY] = BS_BOOL,
	},
	.doit = { check_path, BS_LIST(BS_ATTR(PATH)) },
};

static bool put_nothing(struct sk_buff *skb, void *object)
{
	return true;
}

static int store_detach_handler(struct bs_request *req)
{
	struct bs_job *job = NULL;
	int err = bs_request_store(req) ?:
			  bs_store_detach(bs_store_of(req->catalog), req->attrs[BLOBSTORE_A_FORCE],
					  &job, &req->report);

	if (err || job)
		return err ?: bs_reply(req, bs_put_job, job);
	return req->report.nr_notes ? bs_reply(req, put_nothing, NULL) : 0;
}

const struct bs_command bs_cmd_store_detach = {
	.policy = (const struct nla_policy[BS_ATTRS]) {
		[BLOBSTORE_A_STORE] = BS_STRING,
		[BLOBSTORE_A_FORCE] = BS_FLAG,
	},
	.doit = { store_detach_handler, BS_LIST(BS_ATTR(STORE)) },
};

static int store_get_handler(struct bs_request *req)
{
	return bs_request_store(req) ?: reply_store(req);
}

static int store_dump_handler(struct bs_request *req)
{
	return bs_dump_stores(req, reply_store);
}

const struct bs_command bs_cmd_store_get = {
	.policy = bs_store_policy,
	.doit = { store_get_handler, BS_LIST(BS_ATTR(STORE)) },
	.dump = { store_dump_handler, .refuses = BS_LIST(BS_ATTR(STORE)) },
	.query = true,
};

static int store_set_handler(struct bs_request *req)
{
	struct nlattr **attrs = req->attrs;
	enum blobstore_compat compat;
	u64 low_space, super_blob;
	bool multihost;
	int err;
	struct bs_store_settings to = {
		.name = bs_attr_string(attrs[BLOBSTORE_A_NEW_NAME]),
		.type = bs_attr_string(attrs[BLOBSTORE_A_TYPE]),
		.low_space = bs_optional_u64(attrs[BLOBSTORE_A_LOW_SPACE], &low_space),
		.super_blob = bs_optional_u64(attrs[BLOBSTORE_A_SUPER_BLOB], &super_blob),
		.multihost = bs_optional_bool(attrs[BLOBSTORE_A_MULTIHOST], &multihost),
	};

	if (attrs[BLOBSTORE_A_COMPAT]) {
		compat = nla_get_u32(attrs[BLOBSTORE_A_COMPAT]);
		to.compat = &compat;
	}
	err = bs_request_store(req);
	if (!err)
		err = bs_store_set(bs_store_of(req->catalog), &to, &req->report);
	return err ?: reply_store(req);
}

const struct bs_command bs_cmd_store_set = {
	.policy = (const struct nla_policy[BS_ATTRS]) {
		[BLOBSTORE_A_STORE] = BS_STRING,
		[BLOBSTORE_A_NEW_NAME] = BS_STRING,
		[BLOBSTORE_A_COMPAT] = NLA_POLICY_MAX(NLA_U32, BLOBSTORE_COMPAT_SPDK),
		[BLOBSTORE_A_LOW_SPACE] = BS_U64,
		[BLOBSTORE_A_TYPE] = BS_STRING,
		[BLOBSTORE_A_SUPER_BLOB] = BS_U64,
		[BLOBSTORE_A_MULTIHOST] = BS_BOOL,
	},
	.doit = { store_set_handler, BS_LIST(BS_ATTR(STORE)) },
};

static int store_grow_handler(struct bs_request *req)
{
	return bs_request_store(req)					      ?:
		       bs_store_grow(bs_store_of(req->catalog), &req->report) ?:
										reply_store(req);
}

const struct bs_command bs_cmd_store_grow = {
	.policy = bs_store_policy,
	.doit = { store_grow_handler, BS_LIST(BS_ATTR(STORE)) },
};

static int store_sync_handler(struct bs_request *req)
{
	int err = bs_request_store(req);

	if (err)
		return err;
	bs_jobs_retry(req->catalog);
	err = bs_space_sync(req->catalog->space);
	return err ? bs_device_check_writable(req->catalog->dev, &req->report) ?: err : 0;
}

const struct bs_command bs_cmd_store_sync = {
	.policy = bs_store_policy,
	.doit = { store_sync_handler, BS_LIST(BS_ATTR(STORE)) },
};
