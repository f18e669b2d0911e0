// SPDX-License-Identifier: GPL-2.0
/* Requests and their replies. */
#include "client.h"

void call_start(struct call *call, enum blobstore_cmd cmd, int flags)
{
	*call = (struct call){};
	sim_socket_open(&call->socket);
	call_again(call, cmd, flags);
}

static void forget_replies(struct call *call)
{
	while (call->count)
		sim_free(call->replies[--call->count]);
	call->error[0] = 0;
	call->cause = 0;
}

void call_again(struct call *call, enum blobstore_cmd cmd, int flags)
{
	forget_replies(call);
	call->request = sim_request_new(&call->socket, cmd, flags);
}

void call_end(struct call *call)
{
	forget_replies(call);
	sim_free(call->replies);
	sim_socket_close(&call->socket);
}

static int conclusion(struct call *call, const struct nlmsghdr *message)
{
	const struct nlmsgerr *ack = nlmsg_data(message);
	int skip = message->nlmsg_type == NLMSG_DONE ? sizeof(int) : sizeof(*ack);
	const struct nlattr *text, *cookie;

	if (message->nlmsg_type == NLMSG_ERROR && !(message->nlmsg_flags & NLM_F_CAPPED))
		skip += nlmsg_len(&ack->msg);
	text = nla_find(nlmsg_attrdata(message, skip), nlmsg_attrlen(message, skip),
			NLMSGERR_ATTR_MSG);
	if (text)
		strscpy(call->error, nla_data(text));
	cookie = nla_find(nlmsg_attrdata(message, skip), nlmsg_attrlen(message, skip),
			  NLMSGERR_ATTR_COOKIE);
	if (cookie)
		call->cause = nla_get_u32(cookie);
	return *(int *)nlmsg_data(message);
}

static void keep(struct call *call, const struct nlmsghdr *message)
{
	call->replies = sim_realloc(call->replies, (call->count + 2) * sizeof(*call->replies));
	call->replies[call->count++] = memcpy(sim_zalloc(message->nlmsg_len), message,
					      message->nlmsg_len);
	call->replies[call->count] = NULL;
}

struct nlmsghdr **call_replies(const struct call *call)
{
	static struct nlmsghdr *none;

	return call->count ? call->replies : &none;
}

int call_send(struct call *call)
{
	int result = 1;

	sim_send(call->request);
	while (result > 0) {
		struct sk_buff *skb = sim_receive(&call->socket);

		for (u32 at = 0; at < skb->len;) {
			const struct nlmsghdr *message = (void *)skb->data + at;

			if (message->nlmsg_type < NLMSG_MIN_TYPE)
				result = conclusion(call, message);
			else
				keep(call, message);
			at += NLMSG_ALIGN(message->nlmsg_len);
		}
		nlmsg_free(skb);
	}
	sim_assert(!call->socket.received, "a message follows the acknowledgment");
	return result;
}

int call_abort(struct call *call)
{
	struct sock *sock = call->socket.sock;

	sim_send(call->request);
	sim_sleep(sim_some_time());
	sock_hold(sock);
	sim_socket_close(&call->socket);
	for (u64 pause = NSEC_PER_USEC; sock->users > 1; pause += pause / 2)
		sim_sleep(pause);
	sock_put(sock);
	sim_socket_open(&call->socket);
	return -EINTR;
}

int call_expect(struct call *call)
{
	u8 cmd = ((struct genlmsghdr *)nlmsg_data(nlmsg_hdr(call->request)))->cmd;
	int err = call_send(call);

	sim_assert(!err || is_excused(err), "command %u fails with error %d: %s", cmd, -err,
		   call->error);
	return err;
}

void put_ref(struct call *call, enum blobstore_attr type, const char *name)
{
	struct nlattr *nest = nla_nest_start(call->request, type);

	put_text(call, STORE, STORE_NAME);
	put_text(call, NAME, name);
	end_nest(call, nest);
}

const struct nlattr *attr_of(const struct nlmsghdr *message, enum blobstore_attr type)
{
	return nla_find(nlmsg_attrdata(message, GENL_HDRLEN), nlmsg_attrlen(message, GENL_HDRLEN),
			type);
}

u64 number_of(const struct nlmsghdr *message, enum blobstore_attr type)
{
	const struct nlattr *attr = attr_of(message, type);
	u64 number = 0;

	if (attr)
		memcpy(&number, nla_data(attr), min(nla_len(attr), 8));
	return number;
}

const char *text_of(const struct nlmsghdr *message, enum blobstore_attr type)
{
	const struct nlattr *attr = attr_of(message, type);

	return attr ? nla_data(attr) : "";
}
