// SPDX-License-Identifier: GPL-2.0
/* The family: what every request passes through on its way to a handler and back. */
#include <linux/module.h>

#include "netlink/netlink.h"
#include "netlink/request.h"

/* Holds any one message: at worst two long names from a disk and an external id. */
#define DUMP_BUFFER	SKB_WITH_OVERHEAD(16384)

static_assert(BS_ATTRS <= 64, "a handler's attributes are a u64");

static const struct bs_command *const commands[] = {
	[BLOBSTORE_CMD_STORE_ATTACH]	= &bs_cmd_store_attach,
	[BLOBSTORE_CMD_STORE_DETACH]	= &bs_cmd_store_detach,
	[BLOBSTORE_CMD_STORE_GET]	= &bs_cmd_store_get,
	[BLOBSTORE_CMD_STORE_SET]	= &bs_cmd_store_set,
	[BLOBSTORE_CMD_STORE_GROW]	= &bs_cmd_store_grow,
	[BLOBSTORE_CMD_STORE_SYNC]	= &bs_cmd_store_sync,
	[BLOBSTORE_CMD_BLOB_CREATE]	= &bs_cmd_blob_create,
	[BLOBSTORE_CMD_BLOB_PUBLISH]	= &bs_cmd_blob_publish,
	[BLOBSTORE_CMD_BLOB_DELETE]	= &bs_cmd_blob_delete,
	[BLOBSTORE_CMD_BLOB_GET]	= &bs_cmd_blob_get,
	[BLOBSTORE_CMD_BLOB_SET]	= &bs_cmd_blob_set,
	[BLOBSTORE_CMD_BLOB_RESIZE]	= &bs_cmd_blob_resize,
	[BLOBSTORE_CMD_BLOB_SNAPSHOT]	= &bs_cmd_blob_snapshot,
	[BLOBSTORE_CMD_BLOB_ROLLBACK]	= &bs_cmd_blob_rollback,
	[BLOBSTORE_CMD_BLOB_SET_PARENT]	= &bs_cmd_blob_set_parent,
	[BLOBSTORE_CMD_BLOB_DIFF]	= &bs_cmd_blob_diff,
	[BLOBSTORE_CMD_XATTR_SET]	= &bs_cmd_xattr_set,
	[BLOBSTORE_CMD_XATTR_GET]	= &bs_cmd_xattr_get,
	[BLOBSTORE_CMD_EXTERNAL_GET]	= &bs_cmd_external_get,
	[BLOBSTORE_CMD_EXTERNAL_PROVIDE] = &bs_cmd_external_provide,
	[BLOBSTORE_CMD_JOB_START]	= &bs_cmd_job_start,
	[BLOBSTORE_CMD_JOB_GET]		= &bs_cmd_job_get,
	[BLOBSTORE_CMD_JOB_CANCEL]	= &bs_cmd_job_cancel,
	[BLOBSTORE_CMD_PATH_CHECK]	= &bs_cmd_path_check,
};

static struct genl_ops ops[ARRAY_SIZE(commands)] __ro_after_init;

static const struct genl_multicast_group groups[] = {
	{ .name = BLOBSTORE_GENL_EVENTS, .flags = GENL_MCAST_CAP_SYS_ADMIN },
};

struct genl_family bs_family __ro_after_init = {
	.name = BLOBSTORE_GENL_NAME,
	.version = BLOBSTORE_GENL_VERSION,
	.parallel_ops = true,
	.module = THIS_MODULE,
	.ops = ops,
	.mcgrps = groups,
	.n_mcgrps = ARRAY_SIZE(groups),
};

static const struct bs_command *command_of(const struct bs_request *req)
{
	const struct genlmsghdr *genl = nlmsg_data(req->header);

	return commands[genl->cmd];
}

static struct bs_request *request_new(struct sk_buff *skb, const struct nlmsghdr *header,
				      struct nlattr **attrs, struct netlink_ext_ack *extack)
{
	struct bs_request *req;

	if (!netlink_capable(skb, CAP_SYS_ADMIN)) {
		NL_SET_ERR_MSG(extack, "managing stores needs CAP_SYS_ADMIN");
		return ERR_PTR(-EPERM);
	}
	req = kzalloc(sizeof(*req), GFP_KERNEL);
	if (!req)
		return ERR_PTR(-ENOMEM);
	req->header = header;
	req->attrs = attrs;
	req->port = NETLINK_CB(skb).portid;
	return req;
}

static int check_attrs(struct bs_request *req, const struct bs_handler *handler)
{
	for (unsigned int type = 0; type < BS_ATTRS; type++) {
		if (!req->attrs[type] && handler->needs & BIT_ULL(type))
			return bs_fail(&req->report, -EINVAL, "the request lacks attribute %u",
				       type);
		if (req->attrs[type] && handler->refuses & BIT_ULL(type))
			return bs_fail(&req->report, -EINVAL,
				       "the request does not take attribute %u", type);
	}
	return bs_check_path(req, req->attrs[BLOBSTORE_A_PATH]);
}

static int run(struct bs_request *req, const struct bs_handler *handler)
{
	int err = check_attrs(req, handler) ?: handler->run(req);

	if (req->pool)
		bs_pool_release(req->pool);
	req->pool = NULL;
	return err == -ERESTARTSYS ? -EINTR : err;
}

static int doit(struct sk_buff *skb, struct genl_info *info)
{
	struct bs_request *req = request_new(skb, info->nlhdr, info->attrs, info->extack);
	int err;

	if (IS_ERR(req))
		return PTR_ERR(req);
	err = run(req, &command_of(req)->doit) ?: bs_reply_flush(req);
	nlmsg_free(req->out);
	if (err) {
		/*
		 * The core would read the text after it has been freed. So
		 * acknowledge here: -EINTR tells it that this has been done.
		 */
		if (req->report.error[0])
			info->extack->_msg = req->report.error;
		netlink_ack(skb, nlmsg_hdr(skb), err, info->extack);
		info->extack->_msg = NULL;
	}
	kfree(req);
	return err ? -EINTR : 0;
}

static struct bs_request **request_of(struct netlink_callback *cb)
{
	return (struct bs_request **)cb->ctx;
}

static int dump_start(struct netlink_callback *cb)
{
	struct bs_request *req = request_new(cb->skb, cb->nlh, bs_dump_attrs(cb), cb->extack);

	if (IS_ERR(req))
		return PTR_ERR(req);
	req->dump = cb;
	*request_of(cb) = req;
	cb->min_dump_alloc = DUMP_BUFFER;
	return 0;
}

static int dump(struct sk_buff *skb, struct netlink_callback *cb)
{
	struct bs_request *req = *request_of(cb);
	int err;

	req->out = skb;
	err = run(req, &command_of(req)->dump);
	req->resumed = true;
	if (err == -EMSGSIZE && skb->len)
		return skb->len;
	/* The core copies the text before it calls dump_done(). */
	if (err && req->report.error[0])
		cb->extack->_msg = req->report.error;
	return err;
}

static int dump_done(struct netlink_callback *cb)
{
	struct bs_request *req = *request_of(cb);

	bsf_xattrs_free(req->xattrs);
	kfree(req);
	return 0;
}

static void __init add_op(u8 cmd, const struct bs_command *command)
{
	struct genl_ops *op = &ops[bs_family.n_ops++];

	op->cmd = cmd;
	op->policy = command->policy;
	op->maxattr = BLOBSTORE_A_MAX;
	if (command->doit.run)
		op->doit = doit;
	if (command->dump.run) {
		op->start = dump_start;
		op->dumpit = dump;
		op->done = dump_done;
	}
}

int __init bs_control_init(void)
{
	int err = bs_temporary_init();

	if (err)
		return err;
	for (unsigned int cmd = 0; cmd < ARRAY_SIZE(commands); cmd++)
		if (commands[cmd])
			add_op(cmd, commands[cmd]);
	err = genl_register_family(&bs_family);
	if (err)
		bs_temporary_exit();
	return err;
}

void bs_control_exit(void)
{
	genl_unregister_family(&bs_family);
	bs_temporary_exit();
}
