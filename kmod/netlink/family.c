// SPDX-License-Identifier: GPL-2.0
/* The family: what every request passes through on its way to a handler and back. */
#include <linux/module.h>

#include "netlink/netlink.h"
#include "netlink/request.h"

/* Holds any one message: at worst two long names from a disk and an external id. */
#define DUMP_BUFFER	SKB_WITH_OVERHEAD(16384)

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
	[BLOBSTORE_CMD_BLOB_HOLD]	= &bs_cmd_blob_hold,
	[BLOBSTORE_CMD_BLOB_RELEASE]	= &bs_cmd_blob_release,
	[BLOBSTORE_CMD_BLOB_RESUME]	= &bs_cmd_blob_resume,
	[BLOBSTORE_CMD_SCRUB_RESET]	= &bs_cmd_scrub_reset,
	[BLOBSTORE_CMD_JOB_RETRY]	= &bs_cmd_job_retry,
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

/* Older kernels give the start of a dump no @extack. */
static void put_cause(struct netlink_ext_ack *extack, u32 cause)
{
	if (!extack)
		return;
	memcpy(extack->cookie, &cause, sizeof(cause));
	extack->cookie_len = sizeof(cause);
}

static struct bs_request *request_new(struct sk_buff *skb, const struct nlmsghdr *header,
				      struct nlattr **attrs, struct netlink_ext_ack *extack)
{
	struct bs_request *req;

	if (!netlink_capable(skb, CAP_SYS_ADMIN)) {
		NL_SET_ERR_MSG(extack, "managing stores needs CAP_SYS_ADMIN");
		put_cause(extack, BLOBSTORE_CAUSE_NOT_PRIVILEGED);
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
	const u16 *type;

	for (type = handler->needs; type && *type; type++)
		if (!req->attrs[*type])
			return bs_fail(&req->report, -EINVAL, BLOBSTORE_CAUSE_BAD_REQUEST,
				       "the request lacks attribute %u", *type);
	for (type = handler->refuses; type && *type; type++)
		if (req->attrs[*type])
			return bs_fail(&req->report, -EINVAL, BLOBSTORE_CAUSE_BAD_REQUEST,
				       "the request does not take attribute %u", *type);
	return bs_check_path(req, req->attrs[BLOBSTORE_A_PATH]);
}

static int run_handler(struct bs_request *req, const struct bs_handler *handler)
{
	int err = check_attrs(req, handler);

	if (!err)
		err = handler->run(req);
	bs_request_release_store(req);
	bs_source_put(req->source);
	return err;
}

int bs_request_run(struct bs_request *req)
{
	int err = run_handler(req, &command_of(req)->doit);

	if (!err)
		err = bs_reply_flush(req);
	nlmsg_free(req->out);
	return err;
}

static void put_error(struct netlink_ext_ack *extack, const struct bs_report *report)
{
	if (!report->error[0])
		return;
	extack->_msg = report->error;
	put_cause(extack, report->cause);
}

void bs_request_end(struct bs_request *req, struct sk_buff *in, int err)
{
	struct netlink_ext_ack extack = {};

	if (err)
		put_error(&extack, &req->report);
	if ((err || req->header->nlmsg_flags & NLM_F_ACK) && !bs_client_is_gone(req->client))
		netlink_ack(in, (struct nlmsghdr *)req->header, err, &extack);
	kfree(req);
}

/* -EINTR tells the core that the acknowledgment is ours to send. */
static int family_doit(struct sk_buff *skb, struct genl_info *info)
{
	struct bs_request *req = request_new(skb, info->nlhdr, info->attrs, info->extack);
	int err;

	if (IS_ERR(req))
		return PTR_ERR(req);
	req->changes = !command_of(req)->query;
	if (!req->changes && !bs_client_is_busy(skb)) {
		bs_request_end(req, skb, bs_request_run(req));
		return -EINTR;
	}
	err = bs_client_queue(req, skb);
	if (err)
		kfree(req);
	return err ?: -EINTR;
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
	bs_client_await(cb->skb);
	req->dump = cb;
	*request_of(cb) = req;
	cb->min_dump_alloc = DUMP_BUFFER;
	return 0;
}

static int family_dump(struct sk_buff *skb, struct netlink_callback *cb)
{
	struct bs_request *req = *request_of(cb);
	int err;

	req->out = skb;
	req->since = jiffies;
	err = run_handler(req, &command_of(req)->dump);
	req->resumed = true;
	if (err == -EMSGSIZE && skb->len)
		return skb->len;
	/* The core copies the text before it calls dump_done(). */
	if (err)
		put_error(cb->extack, &req->report);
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
		op->doit = family_doit;
	if (command->dump.run) {
		op->start = dump_start;
		op->dumpit = family_dump;
		op->done = dump_done;
	}
}

int __init bs_control_init(void)
{
	int err = bs_clients_init();

	if (err)
		return err;
	for (unsigned int cmd = 0; cmd < ARRAY_SIZE(commands); cmd++)
		if (commands[cmd])
			add_op(cmd, commands[cmd]);
	err = genl_register_family(&bs_family);
	if (err)
		bs_clients_exit();
	return err;
}

void bs_control_exit(void)
{
	genl_unregister_family(&bs_family);
	bs_clients_exit();
}
