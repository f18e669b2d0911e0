// SPDX-License-Identifier: GPL-2.0
/* Commands on external parents. */
#include "netlink/request.h"

static int reply_external(struct bs_request *req, struct bs_external *external)
{
	struct bs_event subject = { .catalog = req->catalog, .external = external };

	return bs_reply(req, bs_put_external, &subject);
}

static int dump_store(struct bs_request *req)
{
	struct bs_external *external;

	bs_externals_count(req->catalog);
	list_for_each_entry(external, &req->catalog->externals, node) {
		int err;

		if (external->serial < req->cursor || !external->users)
			continue;
		req->cursor = external->serial;
		err = reply_external(req, external);
		if (err)
			return err;
	}
	return 0;
}

static int external_dump_handler(struct bs_request *req)
{
	return bs_dump_stores(req, dump_store);
}

const struct bs_command bs_cmd_external_get = {
	.policy = bs_store_policy,
	.dump = { external_dump_handler },
};

static int external_provide_handler(struct bs_request *req)
{
	const char *id = bs_attr_string(req->attrs[BLOBSTORE_A_EXTERNAL_ID]);
	struct bs_external *external;
	int err = bs_request_store(req);

	if (err)
		return err;
	external = bs_external_find(req->catalog, id);
	if (!external)
		return bs_fail(&req->report, -ENOENT, BLOBSTORE_CAUSE_NO_EXTERNAL,
			       "%s: no external parent has the id %.200s", req->catalog->name, id);
	err = bs_external_provide(req->catalog, external,
				  bs_attr_string(req->attrs[BLOBSTORE_A_PATH]),
				  bs_attr_format(req->attrs[BLOBSTORE_A_FORMAT]),
				  req->attrs[BLOBSTORE_A_FORCE], &req->report);
	if (err)
		return err;
	bs_edit_begin(req->catalog);
	bs_externals_count(req->catalog);
	err = reply_external(req, external);
	bs_edit_end(req->catalog);
	return err;
}

const struct bs_command bs_cmd_external_provide = {
	.policy = (const struct nla_policy[BS_ATTRS]) {
		[BLOBSTORE_A_STORE] = BS_STRING,
		[BLOBSTORE_A_EXTERNAL_ID] = BS_STRING,
		[BLOBSTORE_A_PATH] = BS_STRING,
		[BLOBSTORE_A_FORMAT] = BS_FORMAT,
		[BLOBSTORE_A_FORCE] = BS_FLAG,
	},
	.doit = {
		external_provide_handler,
		BS_LIST(BS_ATTR(STORE), BS_ATTR(EXTERNAL_ID), BS_ATTR(PATH)),
	},
};
