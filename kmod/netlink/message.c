// SPDX-License-Identifier: GPL-2.0
/* Sending replies and events. */
#include "netlink/request.h"

/*
 * A dump lets go of the query lock after so long. A command may be waiting for that lock
 * with guests' writes held back, and a large snapshot takes a while to describe.
 */
#define DUMP_SLICE	(HZ / 20)
#define LARGEST_MESSAGE	32768

struct message {
	bs_put_fn *put;
	void *object;
	struct bs_request *req;	/* NULL for an event */
};

static void *put_header(struct sk_buff *skb, struct bs_request *req)
{
	const struct genlmsghdr *genl;
	void *header;

	if (!req)
		return genlmsg_put(skb, 0, 0, &bs_family, 0, BLOBSTORE_CMD_EVENT);
	genl = nlmsg_data(req->header);
	header = genlmsg_put(skb, req->port, req->header->nlmsg_seq, &bs_family,
			     req->dump ? NLM_F_MULTI : 0, genl->cmd);
	if (header && req->dump)
		genl_dump_check_consistent(req->dump, header);
	return header;
}

static bool put_notes(struct sk_buff *skb, struct bs_report *report)
{
	for (unsigned int i = 0; i < report->nr_notes; i++)
		if (nla_put_string(skb, BLOBSTORE_A_NOTE, report->notes[i]))
			return false;
	report->nr_notes = 0;
	return true;
}

static bool append_message(struct sk_buff *skb, const struct message *message)
{
	void *header = put_header(skb, message->req);

	if (!header)
		return false;
	if (!message->put(skb, message->object) ||
	    (message->req && !put_notes(skb, &message->req->report))) {
		genlmsg_cancel(skb, header);
		return false;
	}
	genlmsg_end(skb, header);
	return true;
}

/* Nearly every message fits a page, which can be had when larger buffers cannot. */
static struct sk_buff *build_message(const struct message *message)
{
	for (size_t size = NLMSG_DEFAULT_SIZE; size <= LARGEST_MESSAGE; size *= 2) {
		struct sk_buff *skb = nlmsg_new(size, GFP_KERNEL);

		if (!skb || append_message(skb, message))
			return skb;
		nlmsg_free(skb);
	}
	return NULL;
}

static int fail_reply(struct bs_request *req, int err)
{
	return bs_fail(&req->report, err, BLOBSTORE_CAUSE_REPLY_LOST,
		       "the command was carried out, but its reply was lost");
}

int bs_reply_flush(struct bs_request *req)
{
	struct sk_buff *skb = req->out;

	req->out = NULL;
	if (bs_client_is_gone(req->client)) {
		nlmsg_free(skb);
		return 0;
	}
	return skb && genlmsg_unicast(&init_net, skb, req->port) ? fail_reply(req, -ENOBUFS) : 0;
}

/* Replies share buffers, since the sender may read none of them until the command has ended. */
int bs_reply(struct bs_request *req, bs_put_fn *put, void *object)
{
	const struct message message = { put, object, req };
	int err;

	if (req->dump && req->out->len && time_after(jiffies, req->since + DUMP_SLICE))
		return -EMSGSIZE;
	if (req->out && append_message(req->out, &message))
		return 0;
	if (req->dump)
		return -EMSGSIZE;
	err = bs_reply_flush(req);
	if (err)
		return err;
	req->out = build_message(&message);
	return req->out ? 0 : fail_reply(req, -ENOMEM);
}

void bs_control_event(const struct bs_event *event)
{
	const struct message message = { bs_put_event, (void *)event };
	struct sk_buff *skb;

	if (!genl_has_listeners(&bs_family, &init_net, 0))
		return;
	skb = build_message(&message);
	if (skb)
		genlmsg_multicast(&bs_family, skb, 0, 0, GFP_KERNEL);
	else
		genl_set_err(&bs_family, &init_net, 0, 0, -ENOBUFS);
}
