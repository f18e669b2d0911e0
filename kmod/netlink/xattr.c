// SPDX-License-Identifier: GPL-2.0
/* Commands on a blob's xattrs. */
#include "netlink/request.h"

const struct nla_policy bs_xattr_policy[BS_ATTRS] = {
	[BLOBSTORE_A_KEY] = BS_STRING,
	[BLOBSTORE_A_VALUE] = BS_BYTES,
};

static int parse_xattr(struct bs_request *req, const struct nlattr *item, void *array,
		       unsigned int index)
{
	const struct nlattr *value = nla_find_nested(item, BLOBSTORE_A_VALUE);
	struct bs_xattr_change *changes = array;

	changes[index].key = bs_attr_string(nla_find_nested(item, BLOBSTORE_A_KEY));
	if (value) {
		changes[index].value = nla_data(value);
		changes[index].length = nla_len(value);
	}
	return 0;
}

int bs_request_xattrs(struct bs_request *req, u16 type, bool may_remove, struct bs_xattr_list *list)
{
	const struct bs_list_spec spec = {
		.type = type,
		.needs = may_remove ? BS_LIST(BS_ATTR(KEY)) : BS_LIST(BS_ATTR(KEY), BS_ATTR(VALUE)),
		.size = sizeof(*list->changes),
		.parse = parse_xattr,
	};

	list->changes = bs_request_list(req, &spec, &list->count);
	return PTR_ERR_OR_ZERO(list->changes);
}

static int xattr_set_handler(struct bs_request *req)
{
	struct bs_blob *blob = bs_request_blob(req, req->attrs[BLOBSTORE_A_BLOB]);
	struct bs_xattr_list list;
	int err = PTR_ERR_OR_ZERO(blob) ?: bs_request_xattrs(req, BS_ATTR(ITEM), true, &list);

	if (err)
		return err;
	err = bs_blob_set_xattrs(blob, list.changes, list.count, &req->report);
	kvfree(list.changes);
	return err;
}

const struct bs_command bs_cmd_xattr_set = {
	.policy = (const struct nla_policy[BS_ATTRS]) {
		[BLOBSTORE_A_BLOB] = BS_REF,
		[BLOBSTORE_A_ITEM] = NLA_POLICY_NESTED(bs_xattr_policy),
	},
	.doit = { xattr_set_handler, BS_LIST(BS_ATTR(BLOB), BS_ATTR(ITEM)) },
};

/* The dump sends copies, so that it shows a transaction whole or not at all. */
static int copy_xattrs(struct bs_request *req)
{
	struct bs_blob *blob = bs_request_blob(req, req->attrs[BLOBSTORE_A_BLOB]);
	struct bsf_xattr **tail = &req->xattrs;

	if (IS_ERR(blob))
		return PTR_ERR(blob);
	for (struct bsf_xattr *xattr = blob->root.xattrs; xattr; xattr = xattr->next) {
		if (!bs_xattr_is_users(xattr))
			continue;
		*tail = bsf_xattr_new(false, xattr->name, xattr->name_len, bsf_xattr_value(xattr),
				      xattr->value_len);
		if (!*tail)
			return -ENOMEM;
		tail = &(*tail)->next;
	}
	return 0;
}

static bool put_xattr(struct sk_buff *skb, void *object)
{
	const struct bsf_xattr *xattr = object;

	return !nla_put_string(skb, BLOBSTORE_A_KEY, xattr->name) &&
	       !nla_put(skb, BLOBSTORE_A_VALUE, xattr->value_len, bsf_xattr_value(xattr));
}

static int xattr_dump_handler(struct bs_request *req)
{
	int err = req->resumed ? 0 : copy_xattrs(req);

	while (!err && req->xattrs) {
		struct bsf_xattr *xattr = req->xattrs;

		err = bs_reply(req, put_xattr, xattr);
		if (!err) {
			req->xattrs = xattr->next;
			bsf_free(xattr);
		}
	}
	return err;
}

const struct bs_command bs_cmd_xattr_get = {
	.policy = (const struct nla_policy[BS_ATTRS]) {
		[BLOBSTORE_A_BLOB] = BS_REF,
	},
	.dump = { xattr_dump_handler, BS_LIST(BS_ATTR(BLOB)) },
};
