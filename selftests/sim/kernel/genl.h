/* SPDX-License-Identifier: GPL-2.0 */
/* Generic netlink, for one family. Messages have the bytes that they have on the wire. */
#ifndef SIM_GENL_H
#define SIM_GENL_H

#include <linux/genetlink.h>
#include <linux/netlink.h>

struct sock {
	int users;
	bool closed;
};

#define sock_hold(sock)		((sock)->users++)
#define sock_put(sock)		kfree(--(sock)->users ? NULL : (sock))
#define sock_flag(sock, flag)	READ_ONCE((sock)->flag)
#define SOCK_DEAD		closed

struct net {
	struct sock *genl_sock;
};

extern struct net init_net;

struct netlink_skb_parms {
	u32 portid;
	struct sock *sk;
};

struct sk_buff {
	struct sk_buff *next;
	struct sock *sk;
	struct netlink_skb_parms cb;
	unsigned int len, size, users;
	u8 *data;
};

#define NETLINK_CB(skb)			((skb)->cb)
#define SKB_WITH_OVERHEAD(bytes)	((bytes) - 320)
#define NLMSG_DEFAULT_SIZE		(SKB_WITH_OVERHEAD(PAGE_SIZE) - NLMSG_HDRLEN)
#define net_eq(a, b)			((a) == (b))
#define sock_net(sock)			(&init_net)
#define genl_info_net(info)		(&init_net)
#define netlink_capable(skb, right)	true
#define skb_get(skb)			((skb)->users++, (skb))
#define skb_tailroom(skb)		((int)((skb)->size - (skb)->len))
#define kfree_skb			nlmsg_free
#define consume_skb			nlmsg_free
#define skb_copy			skb_clone

struct sk_buff *nlmsg_new(size_t payload, gfp_t gfp);
struct sk_buff *skb_clone(const struct sk_buff *skb, gfp_t gfp);
void nlmsg_free(struct sk_buff *skb);
struct nlmsghdr *nlmsg_put(struct sk_buff *skb, u32 port, u32 seq, int type, int payload,
			   int flags);
void nlmsg_end(struct sk_buff *skb, struct nlmsghdr *header);

#define genlmsg_new(payload, gfp)	nlmsg_new((payload) + GENL_HDRLEN, gfp)
#define nlmsg_hdr(skb)			((struct nlmsghdr *)(skb)->data)
#define nlmsg_data(header)		((void *)(header) + NLMSG_HDRLEN)
#define nlmsg_len(header)		((int)(header)->nlmsg_len - NLMSG_HDRLEN)
#define nlmsg_attrdata(header, skip)	((struct nlattr *)(nlmsg_data(header) + NLMSG_ALIGN(skip)))
#define nlmsg_attrlen(header, skip)	(nlmsg_len(header) - (int)NLMSG_ALIGN(skip))
#define SIM_HEADER_OF(user)		((struct nlmsghdr *)((void *)(user) - GENL_HDRLEN) - 1)
#define genlmsg_end(skb, user)		nlmsg_end(skb, SIM_HEADER_OF(user))
#define genlmsg_cancel(skb, user)	((skb)->len = (u8 *)SIM_HEADER_OF(user) - (skb)->data)

#define nla_data(attr)		((void *)(attr) + NLA_HDRLEN)
#define nla_len(attr)		((int)(attr)->nla_len - NLA_HDRLEN)
#define nla_type(attr)		((attr)->nla_type & NLA_TYPE_MASK)
#define nla_total_size(payload)	NLA_ALIGN(NLA_HDRLEN + (payload))
#define nla_get_u8(attr)	SIM_UNALIGNED(u8, nla_data(attr))
#define nla_get_u32(attr)	SIM_UNALIGNED(u32, nla_data(attr))
#define nla_get_u64(attr)	SIM_UNALIGNED(u64, nla_data(attr))
#define nla_memcmp(attr, data, size)	(nla_len(attr) - (int)(size) ?: \
					 memcmp(nla_data(attr), data, size))
#define nla_find_nested(nest, type)	nla_find(nla_data(nest), nla_len(nest), type)
#define nla_for_each_attr(at, first, length, left) \
	for (at = (first), left = (length); left >= NLA_HDRLEN; \
	     left -= NLA_ALIGN(at->nla_len), at = (void *)at + NLA_ALIGN(at->nla_len))
#define nla_for_each_nested(at, nest, left) \
	nla_for_each_attr(at, nla_data(nest), nla_len(nest), left)
#define nlmsg_for_each_attr(at, header, skip, left) \
	nla_for_each_attr(at, nlmsg_attrdata(header, skip), nlmsg_attrlen(header, skip), left)

struct nlattr *nla_find(const struct nlattr *first, int length, int type);
int nla_append(struct sk_buff *skb, int length, const void *data);
int nla_put(struct sk_buff *skb, int type, int length, const void *data);
struct nlattr *nla_nest_start_noflag(struct sk_buff *skb, int type);
int nla_nest_end(struct sk_buff *skb, struct nlattr *nest);

#define nla_put_flag(skb, type)			nla_put(skb, type, 0, "")
#define nla_put_u8(skb, type, value)		nla_put(skb, type, 1, &(u8){ value })
#define nla_put_u32(skb, type, value)		nla_put(skb, type, 4, &(u32){ value })
#define nla_put_u64_64bit(skb, type, value, pad) nla_put(skb, type, 8, &(u64){ value })
#define nla_put_string(skb, type, text)		nla_put(skb, type, strlen(text) + 1, text)
#define nla_nest_start(skb, type)		nla_nest_start_noflag(skb, (type) | NLA_F_NESTED)
#define nla_nest_cancel(skb, nest)		((skb)->len = (u8 *)(nest) - (skb)->data)

enum { NLA_UNSPEC, NLA_U8, NLA_U32, NLA_U64, NLA_FLAG, NLA_NUL_STRING, NLA_BINARY, NLA_NESTED };

/* Only whether an attribute is allowed is checked: the driver sends none that is malformed. */
struct nla_policy {
	u8 type;
	u16 len;
};

#define NLA_POLICY_EXACT_LEN(length)		{ NLA_BINARY, length }
#define NLA_POLICY_MAX(type, high)		{ type }
#define NLA_POLICY_RANGE(type, low, high)	{ type }
#define NLA_POLICY_NESTED(policy)		{ NLA_NESTED, ARRAY_SIZE(policy) }

struct netlink_ext_ack {
	const char *_msg;
	u8 cookie[20];
	u8 cookie_len;
};

#define NL_SET_ERR_MSG(extack, text)	((extack)->_msg = (text))

struct genl_info {
	u32 snd_seq, snd_portid;
	const struct nlmsghdr *nlhdr;
	struct genlmsghdr *genlhdr;
	struct nlattr **attrs;
	struct netlink_ext_ack *extack;
};

struct netlink_callback {
	struct sk_buff *skb;
	const struct nlmsghdr *nlh;
	struct netlink_ext_ack *extack;
	struct genl_info info;
	u32 min_dump_alloc;
	unsigned int seq, prev_seq;
	u8 ctx[48] __aligned(8);
};

#define genl_info_dump(cb)	(&(cb)->info)

struct genl_ops {
	int (*doit)(struct sk_buff *skb, struct genl_info *info);
	int (*start)(struct netlink_callback *cb);
	int (*dumpit)(struct sk_buff *skb, struct netlink_callback *cb);
	int (*done)(struct netlink_callback *cb);
	const struct nla_policy *policy;
	unsigned int maxattr;
	u8 cmd, flags;
};

struct genl_multicast_group {
	char name[GENL_NAMSIZ];
	u8 flags;
};

struct genl_family {
	char name[GENL_NAMSIZ];
	unsigned int id, version, n_ops, n_mcgrps;
	bool parallel_ops;
	struct module *module;
	const struct genl_ops *ops;
	const struct genl_multicast_group *mcgrps;
};

struct netlink_notify {
	struct net *net;
	u32 portid;
	int protocol;
};

enum { GENL_MCAST_CAP_SYS_ADMIN = 2, NETLINK_URELEASE = 1, MSG_DONTWAIT = 0x40 };

int genl_register_family(struct genl_family *family);
int genl_unregister_family(const struct genl_family *family);
int netlink_register_notifier(struct notifier_block *block);
int netlink_unregister_notifier(struct notifier_block *block);
void *genlmsg_put(struct sk_buff *skb, u32 port, u32 seq, const struct genl_family *family,
		  int flags, u8 cmd);
void genl_dump_check_consistent(struct netlink_callback *cb, void *user);
int genlmsg_unicast(struct net *net, struct sk_buff *skb, u32 port);
int genlmsg_multicast(const struct genl_family *family, struct sk_buff *skb, u32 port,
		      unsigned int group, gfp_t gfp);
void netlink_ack(struct sk_buff *request, const struct nlmsghdr *header, int err,
		 const struct netlink_ext_ack *extack);

#define netlink_unicast(sock, skb, port, nowait)	genlmsg_unicast(&init_net, skb, port)
#define nlmsg_unicast(sock, skb, port)			genlmsg_unicast(&init_net, skb, port)
#define genl_has_listeners(family, net, group)		(!!sim_listener)
#define genl_set_err(family, net, port, group, err)	((void)(err))

/* A client's end. */
struct sim_socket {
	struct list_head node;
	u32 port;
	struct sock *sock;
	struct sk_buff *received, **end;
	wait_queue_head_t wait;
};

/* Is shown each event, unless it is NULL. */
extern void (*sim_listener)(const struct nlmsghdr *event);

void sim_socket_open(struct sim_socket *socket);
void sim_socket_close(struct sim_socket *socket);
/* A request with its headers, to which attributes can be added. */
struct sk_buff *sim_request_new(struct sim_socket *socket, u8 cmd, int flags);
/* Runs the handler in this task, and frees the request. A dump is run to its end. */
void sim_send(struct sk_buff *request);
/* Waits for the next buffer of messages. */
struct sk_buff *sim_receive(struct sim_socket *socket);

#endif
