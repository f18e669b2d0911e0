// SPDX-License-Identifier: GPL-2.0
/* Commands on external parents. */
#include "backing/backing.h"
#include "netlink/parent_format.h"
#include "netlink/request.h"

static int dump_pool(struct bs_request *req)
{
	struct bs_external *external;

	bs_externals_count(req->pool);
	list_for_each_entry(external, &req->pool->externals, node) {
		int err;

		if (external->serial < req->cursor || !external->users)
			continue;
		req->cursor = external->serial;
		err = bs_reply(req, bs_put_external, external);
		if (err)
			return err;
	}
	return 0;
}

static int dump(struct bs_request *req)
{
	return bs_dump_pools(req, dump_pool);
}

const struct bs_command bs_cmd_external_get = {
	.policy = bs_store_policy,
	.dump = { dump },
};

static int provide(struct bs_request *req)
{
	const char *id = bs_attr_string(req->attrs[BLOBSTORE_A_EXTERNAL_ID]);
	struct bs_external *external;
	int err = bs_request_pool(req);

	if (err)
		return err;
	external = bs_external_find(req->pool, id);
	if (!external)
		return bs_fail(&req->report, -ENOENT, "%s: no external parent has the id %.200s",
			       req->pool->name, id);
	bs_externals_count(req->pool);
	return bs_external_provide(external, bs_attr_string(req->attrs[BLOBSTORE_A_PATH]),
				   bs_attr_format(req->attrs[BLOBSTORE_A_FORMAT]),
				   req->attrs[BLOBSTORE_A_FORCE], &req->report) ?:
	       bs_reply(req, bs_put_external, external);
}

const struct bs_command bs_cmd_external_provide = {
	.policy = (const struct nla_policy[BS_ATTRS]) {
		[BLOBSTORE_A_STORE] = BS_STRING,
		[BLOBSTORE_A_EXTERNAL_ID] = BS_STRING,
		[BLOBSTORE_A_PATH] = BS_STRING,
		[BLOBSTORE_A_FORMAT] = BS_FORMAT,
		[BLOBSTORE_A_FORCE] = BS_FLAG,
	},
	.doit = { provide, BS_ATTR(STORE) | BS_ATTR(EXTERNAL_ID) | BS_ATTR(PATH) },
};
