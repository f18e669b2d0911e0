// SPDX-License-Identifier: GPL-2.0
/* Building netlink messages, and finding their attributes. */
#include "kernel.h"

struct sk_buff *nlmsg_new(size_t payload, gfp_t gfp)
{
	size_t size = NLMSG_SPACE(payload);
	struct sk_buff *skb = kmalloc(sizeof(*skb) + size, gfp);

	if (skb)
		*skb = (struct sk_buff){ .size = size, .users = 1, .data = (u8 *)(skb + 1) };
	return skb;
}

struct sk_buff *skb_clone(const struct sk_buff *skb, gfp_t gfp)
{
	struct sk_buff *copy = nlmsg_new(skb->len, gfp);

	if (copy) {
		copy->cb = skb->cb;
		nla_append(copy, skb->len, skb->data);
	}
	return copy;
}

void nlmsg_free(struct sk_buff *skb)
{
	if (skb && !--skb->users)
		kfree(skb);
}

static void *reserve(struct sk_buff *skb, int length)
{
	void *at = skb->data + skb->len;

	if (skb_tailroom(skb) < NLA_ALIGN(length))
		return NULL;
	skb->len += NLA_ALIGN(length);
	return memset(at, 0, NLA_ALIGN(length));
}

struct nlmsghdr *nlmsg_put(struct sk_buff *skb, u32 port, u32 seq, int type, int payload,
			   int flags)
{
	struct nlmsghdr *header = reserve(skb, NLMSG_LENGTH(payload));

	if (header)
		*header = (struct nlmsghdr){ NLMSG_LENGTH(payload), type, flags, seq, port };
	return header;
}

void nlmsg_end(struct sk_buff *skb, struct nlmsghdr *header)
{
	header->nlmsg_len = skb->data + skb->len - (u8 *)header;
}

void *genlmsg_put(struct sk_buff *skb, u32 port, u32 seq, const struct genl_family *family,
		  int flags, u8 cmd)
{
	struct nlmsghdr *header = nlmsg_put(skb, port, seq, family->id, GENL_HDRLEN, flags);

	if (!header)
		return NULL;
	*(struct genlmsghdr *)nlmsg_data(header) = (struct genlmsghdr){ cmd, family->version };
	return nlmsg_attrdata(header, GENL_HDRLEN);
}

void genl_dump_check_consistent(struct netlink_callback *cb, void *user)
{
	if (cb->prev_seq && cb->prev_seq != cb->seq)
		SIM_HEADER_OF(user)->nlmsg_flags |= NLM_F_DUMP_INTR;
	cb->prev_seq = cb->seq;
}

struct nlattr *nla_find(const struct nlattr *first, int length, int type)
{
	const struct nlattr *attr;
	int left;

	nla_for_each_attr(attr, first, length, left)
		if (nla_type(attr) == type)
			return (struct nlattr *)attr;
	return NULL;
}

int nla_append(struct sk_buff *skb, int length, const void *data)
{
	void *at = reserve(skb, length);

	if (!at)
		return -EMSGSIZE;
	memcpy(at, data, length);
	return 0;
}

int nla_put(struct sk_buff *skb, int type, int length, const void *data)
{
	struct nlattr *attr = reserve(skb, NLA_HDRLEN + length);

	if (!attr)
		return -EMSGSIZE;
	*attr = (struct nlattr){ NLA_HDRLEN + length, type };
	memcpy(nla_data(attr), data, length);
	return 0;
}

struct nlattr *nla_nest_start_noflag(struct sk_buff *skb, int type)
{
	struct nlattr *nest = (struct nlattr *)(skb->data + skb->len);

	return nla_put_flag(skb, type) ? NULL : nest;
}

int nla_nest_end(struct sk_buff *skb, struct nlattr *nest)
{
	nest->nla_len = skb->data + skb->len - (u8 *)nest;
	return skb->len;
}
