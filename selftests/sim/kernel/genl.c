// SPDX-License-Identifier: GPL-2.0
/* Sockets, and taking a request to its handler. */
#include "kernel.h"

#define REQUEST_BYTES	SZ_8K
/* The core's own messages are never lost. */
#define CERTAIN		(GFP_KERNEL | __GFP_NOFAIL)

struct net init_net;
void (*sim_listener)(const struct nlmsghdr *event);

static const struct genl_family *family;
static struct notifier_block *notifier;
static LIST_HEAD(sockets);

int genl_register_family(struct genl_family *new_family)
{
	new_family->id = GENL_START_ALLOC;
	family = new_family;
	return 0;
}

int genl_unregister_family(const struct genl_family *old_family)
{
	family = NULL;
	return 0;
}

int netlink_register_notifier(struct notifier_block *block)
{
	sim_assert(!notifier, "the shim takes one netlink notifier");
	notifier = block;
	return 0;
}

int netlink_unregister_notifier(struct notifier_block *block)
{
	notifier = NULL;
	return 0;
}

void sim_socket_open(struct sim_socket *socket)
{
	static u32 last_port;

	*socket = (struct sim_socket){ .port = ++last_port, .end = &socket->received };
	socket->sock = kzalloc(sizeof(*socket->sock), CERTAIN);
	sock_hold(socket->sock);
	list_add(&socket->node, &sockets);
}

void sim_socket_close(struct sim_socket *socket)
{
	struct netlink_notify closed = { &init_net, socket->port, NETLINK_GENERIC };

	list_del(&socket->node);
	socket->sock->closed = true;
	while (socket->received)
		nlmsg_free(sim_receive(socket));
	if (notifier)
		notifier->notifier_call(notifier, NETLINK_URELEASE, &closed);
	sock_put(socket->sock);
}

struct sk_buff *sim_receive(struct sim_socket *socket)
{
	struct sk_buff *skb;

	sim_wait(&socket->wait, socket->received);
	skb = socket->received;
	socket->received = skb->next;
	if (!skb->next)
		socket->end = &socket->received;
	return skb;
}

int genlmsg_unicast(struct net *net, struct sk_buff *skb, u32 port)
{
	struct sim_socket *socket;

	sim_preempt();
	list_for_each_entry(socket, &sockets, node) {
		if (socket->port == port) {
			*socket->end = skb;
			socket->end = &skb->next;
			sim_wake_all(&socket->wait);
			return 0;
		}
	}
	nlmsg_free(skb);
	return -ECONNREFUSED;
}

int genlmsg_multicast(const struct genl_family *sender, struct sk_buff *skb, u32 port,
		      unsigned int group, gfp_t gfp)
{
	if (sim_listener)
		sim_listener(nlmsg_hdr(skb));
	nlmsg_free(skb);
	return 0;
}

/* NLMSG_ERROR or NLMSG_DONE. */
static void conclude(u32 port, const struct nlmsghdr *request, int type, int err,
		     const struct netlink_ext_ack *extack)
{
	const char *text = extack ? extack->_msg : NULL;
	int length = type == NLMSG_ERROR ? sizeof(struct nlmsgerr) : sizeof(err);
	struct sk_buff *skb = nlmsg_new(length + nla_total_size(strlen(text ?: "") + 1) +
					nla_total_size(sizeof(extack->cookie)), CERTAIN);
	struct nlmsghdr *header = nlmsg_put(skb, port, request->nlmsg_seq, type, length,
					    NLM_F_CAPPED | NLM_F_ACK_TLVS);

	memcpy(nlmsg_data(header), &(struct nlmsgerr){ err, *request }, length);
	if (text)
		nla_put_string(skb, NLMSGERR_ATTR_MSG, text);
	if (extack && extack->cookie_len)
		nla_put(skb, NLMSGERR_ATTR_COOKIE, extack->cookie_len, extack->cookie);
	nlmsg_end(skb, header);
	genlmsg_unicast(&init_net, skb, port);
}

void netlink_ack(struct sk_buff *request, const struct nlmsghdr *header, int err,
		 const struct netlink_ext_ack *extack)
{
	conclude(NETLINK_CB(request).portid, header, NLMSG_ERROR, err, extack);
}

struct sk_buff *sim_request_new(struct sim_socket *socket, u8 cmd, int flags)
{
	struct sk_buff *skb = nlmsg_new(REQUEST_BYTES, CERTAIN);

	NETLINK_CB(skb) = (struct netlink_skb_parms){ socket->port, socket->sock };
	genlmsg_put(skb, socket->port, 1, family, NLM_F_REQUEST | NLM_F_ACK | flags, cmd);
	return skb;
}

static void run_dump(const struct genl_ops *op, struct sk_buff *request, struct genl_info *info)
{
	struct netlink_callback cb = { request, info->nlhdr, info->extack, *info };
	int result = op->start ? op->start(&cb) : 0;

	if (result) {
		netlink_ack(request, info->nlhdr, result, info->extack);
		return;
	}
	do {
		size_t size = max(cb.min_dump_alloc, NLMSG_DEFAULT_SIZE);
		struct sk_buff *skb = nlmsg_new(size, CERTAIN);

		result = op->dumpit(skb, &cb);
		genlmsg_unicast(&init_net, skb, info->snd_portid);
	} while (result > 0);
	conclude(info->snd_portid, info->nlhdr, NLMSG_DONE, result, info->extack);
	if (op->done)
		op->done(&cb);
}

static const struct genl_ops *find_op(u8 cmd)
{
	for (unsigned int i = 0; i < family->n_ops; i++)
		if (family->ops[i].cmd == cmd)
			return &family->ops[i];
	sim_fail("the family has no command %u", cmd);
}

void sim_send(struct sk_buff *request)
{
	struct nlmsghdr *header = nlmsg_hdr(request);
	struct netlink_ext_ack extack = {};
	struct genl_info info = {
		.snd_seq = header->nlmsg_seq, .snd_portid = NETLINK_CB(request).portid,
		.nlhdr = header, .genlhdr = nlmsg_data(header), .extack = &extack,
	};
	const struct genl_ops *op = find_op(info.genlhdr->cmd);
	struct nlattr *attr;
	int left, err;

	nlmsg_end(request, header);
	info.attrs = sim_zalloc((op->maxattr + 1) * sizeof(*info.attrs));
	nlmsg_for_each_attr(attr, header, GENL_HDRLEN, left) {
		sim_assert(nla_type(attr) <= op->maxattr && op->policy[nla_type(attr)].type,
			   "command %u does not take attribute %u", op->cmd, nla_type(attr));
		info.attrs[nla_type(attr)] = attr;
	}
	if (header->nlmsg_flags & NLM_F_DUMP) {
		run_dump(op, request, &info);
	} else {
		/* With -EINTR the handler says that the acknowledgment is its own business. */
		err = op->doit(request, &info);
		if (err != -EINTR)
			netlink_ack(request, header, err, &extack);
	}
	sim_free(info.attrs);
	nlmsg_free(request);
}
