// SPDX-License-Identifier: GPL-2.0
/* Carrying messages to the module and back. */
#include <errno.h>
#include <libmnl/libmnl.h>
#include <linux/genetlink.h>
#include <poll.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <time.h>
#include <unistd.h>

#include "client.h"

#define RECEIVE_SIZE	(96 * 1024)
#define BACKLOG		(16 << 20)
#define LARGE_REQUEST	(64 * 1024)
#define DUMP_ATTEMPTS	200

/* The state of one answer, which may span many datagrams. */
struct answer {
	bsc_handler handler;
	void *context;
	bool ended;
	int error;
};

static void keep_error(struct bsc *c, const struct nlmsghdr *header)
{
	size_t skip = header->nlmsg_type == NLMSG_DONE ? sizeof(int) : sizeof(struct nlmsgerr);
	const struct nlattr *attr;

	/* NETLINK_CAP_ACK keeps the request from being echoed. */
	if (!(header->nlmsg_flags & NLM_F_ACK_TLVS))
		return;
	mnl_attr_for_each(attr, header, skip) {
		if (mnl_attr_get_type(attr) == NLMSGERR_ATTR_MSG &&
		    !mnl_attr_validate(attr, MNL_TYPE_NUL_STRING))
			snprintf(c->error, sizeof(c->error), "%s", mnl_attr_get_str(attr));
		if (mnl_attr_get_type(attr) == NLMSGERR_ATTR_COOKIE &&
		    !mnl_attr_validate(attr, MNL_TYPE_U32))
			c->cause = mnl_attr_get_u32(attr);
	}
}

/* After an error the rest is still read, so that the next request finds the socket empty. */
static void handle(struct bsc *c, const struct nlmsghdr *header, struct answer *answer)
{
	const char *payload = mnl_nlmsg_get_payload(header);
	size_t length = mnl_nlmsg_get_payload_len(header);
	struct bsc_msg msg;

	if (header->nlmsg_flags & NLM_F_DUMP_INTR && !answer->error)
		answer->error = -EINTR;
	if (header->nlmsg_type == NLMSG_ERROR || header->nlmsg_type == NLMSG_DONE) {
		answer->ended = true;
		if (length >= sizeof(int) && *(const int *)payload < 0) {
			answer->error = *(const int *)payload;
			keep_error(c, header);
		}
	} else if (!answer->error && answer->handler && length >= GENL_HDRLEN) {
		bsc_parse(&msg, payload + GENL_HDRLEN, length - GENL_HDRLEN);
		answer->error = answer->handler(&msg, answer->context);
	}
}

/* Handles one datagram. A @seq of 0 accepts any message. */
static int receive(struct bsc *c, uint32_t seq, struct answer *answer)
{
	char buffer[RECEIVE_SIZE] __attribute__((aligned(8)));
	const struct nlmsghdr *header = (const struct nlmsghdr *)buffer;
	int length;

	do {
		length = mnl_socket_recvfrom(c->socket, buffer, sizeof(buffer));
	} while (length < 0 && errno == EINTR);
	if (length < 0)
		return errno == ENOSPC ? -EMSGSIZE : -errno;
	for (; mnl_nlmsg_ok(header, length); header = mnl_nlmsg_next(header, &length))
		if (!seq || header->nlmsg_seq == seq)
			handle(c, header, answer);
	return 0;
}

/* Forcing it takes CAP_NET_ADMIN. Without that the system's limit applies. */
static void size_buffer(struct bsc *c, int forced, int limited, int size)
{
	int fd = mnl_socket_get_fd(c->socket);

	if (setsockopt(fd, SOL_SOCKET, forced, &size, sizeof(size)))
		setsockopt(fd, SOL_SOCKET, limited, &size, sizeof(size));
}

static void disconnect(struct bsc *c)
{
	if (c->socket)
		mnl_socket_close(c->socket);
	c->socket = NULL;
}

static int64_t milliseconds(void)
{
	struct timespec now;

	clock_gettime(CLOCK_MONOTONIC, &now);
	return (int64_t)now.tv_sec * 1000 + now.tv_nsec / 1000000;
}

static int await_answer(struct bsc *c)
{
	struct pollfd wait = { .fd = mnl_socket_get_fd(c->socket), .events = POLLIN };
	int64_t deadline;

	if (!c->timeout_ms)
		return 0;
	deadline = milliseconds() + c->timeout_ms;
	for (int64_t left = c->timeout_ms; left > 0; left = deadline - milliseconds()) {
		int ready = poll(&wait, 1, left);

		if (ready > 0)
			return 0;
		if (ready && errno != EINTR)
			return -errno;
	}
	return -ETIMEDOUT;
}

static int exchange(struct bsc *c, struct nlmsghdr *request, bsc_handler handler, void *context)
{
	struct answer answer = { .handler = handler, .context = context };
	int err = 0, size = request->nlmsg_len;

	if (size > LARGE_REQUEST)
		size_buffer(c, SO_SNDBUFFORCE, SO_SNDBUF, size);
	request->nlmsg_seq = ++c->seq;
	if (mnl_socket_sendto(c->socket, request, size) < 0)
		return -errno;
	while (!err && !answer.ended)
		err = await_answer(c) ?: receive(c, c->seq, &answer);
	/* After an overflow the next answer is dropped too, and an unread dump bars others. */
	if (err)
		disconnect(c);
	return err ?: answer.error;
}

/* The controller's attributes are numbered low enough to be read as ours are. */
static int keep_family(const struct bsc_msg *msg, void *context)
{
	const struct nlattr *id = msg->attr[CTRL_ATTR_FAMILY_ID], *attr;
	const struct nlattr *groups = msg->attr[CTRL_ATTR_MCAST_GROUPS];
	struct bsc *c = context;
	struct bsc_msg group;

	if (!id || !groups)
		return -EPROTO;
	c->family = mnl_attr_get_u16(id);
	mnl_attr_for_each_nested(attr, groups) {
		const char *name;

		bsc_parse(&group, mnl_attr_get_payload(attr), mnl_attr_get_payload_len(attr));
		name = bsc_str(&group, (int)CTRL_ATTR_MCAST_GRP_NAME);
		if (name && !strcmp(name, BLOBSTORE_GENL_EVENTS))
			c->event_group = bsc_u32(&group, (int)CTRL_ATTR_MCAST_GRP_ID);
	}
	return 0;
}

static int find_family(struct bsc *c)
{
	char buffer[128] __attribute__((aligned(8))) = {};
	struct nlmsghdr *request = mnl_nlmsg_put_header(buffer);
	struct genlmsghdr *genl = mnl_nlmsg_put_extra_header(request, sizeof(*genl));
	int err;

	request->nlmsg_type = GENL_ID_CTRL;
	request->nlmsg_flags = NLM_F_REQUEST | NLM_F_ACK;
	genl->cmd = CTRL_CMD_GETFAMILY;
	genl->version = 1;
	mnl_attr_put_strz(request, CTRL_ATTR_FAMILY_NAME, BLOBSTORE_GENL_NAME);
	err = exchange(c, request, keep_family, c);
	return err == -ENOENT ? -ENOPKG : err;
}

int bsc_connect(struct bsc *c)
{
	int on = 1, err;

	if (c->socket)
		return 0;
	c->socket = mnl_socket_open2(NETLINK_GENERIC, SOCK_CLOEXEC);
	if (!c->socket)
		return -errno;
	/* For a burst of events or of replies. */
	size_buffer(c, SO_RCVBUFFORCE, SO_RCVBUF, BACKLOG);
	if (mnl_socket_bind(c->socket, 0, MNL_SOCKET_AUTOPID) ||
	    mnl_socket_setsockopt(c->socket, NETLINK_EXT_ACK, &on, sizeof(on)) ||
	    mnl_socket_setsockopt(c->socket, NETLINK_CAP_ACK, &on, sizeof(on)))
		err = -errno;
	else
		err = find_family(c);
	if (err)
		disconnect(c);
	return err;
}

void bsc_close(struct bsc *c)
{
	disconnect(c);
	free(c->request);
	memset(c, 0, sizeof(*c));
}

static int send_request(struct bsc *c, bsc_handler handler, void *context)
{
	struct nlmsghdr *request = (struct nlmsghdr *)c->request;

	request->nlmsg_type = c->family;
	request->nlmsg_len = c->length;
	return exchange(c, request, handler, context);
}

int bsc_stream(struct bsc *c, bsc_handler handler, void *context)
{
	uint16_t family;
	int err;

	c->error[0] = '\0';
	c->cause = BLOBSTORE_CAUSE_UNKNOWN;
	err = c->build_error ?: bsc_connect(c);
	if (err)
		return err;
	err = send_request(c, handler, context);
	if (err != -ENOENT || c->error[0])
		return err;
	/* That is also the answer for a family that has gone. A reloaded module has a new one. */
	family = c->family;
	err = find_family(c);
	if (err)
		return err;
	return c->family == family ? -ENOENT : send_request(c, handler, context);
}

static int collect(const struct bsc_msg *msg, void *context)
{
	struct bsc_reply *reply = context;
	struct bsc_msg *copy;

	/* The array doubles whenever its length reaches a power of two. */
	if (!(reply->count & (reply->count - 1))) {
		void *larger = realloc(reply->msg, (2 * reply->count + 1) * sizeof(*reply->msg));

		if (!larger)
			return -ENOMEM;
		reply->msg = larger;
	}
	copy = malloc(sizeof(*copy) + msg->length);
	if (!copy)
		return -ENOMEM;
	bsc_parse(copy, memcpy(copy + 1, msg->payload, msg->length), msg->length);
	reply->msg[reply->count++] = copy;
	return 0;
}

void bsc_reply_free(struct bsc_reply *reply)
{
	while (reply->count)
		free(reply->msg[--reply->count]);
	free(reply->msg);
	reply->msg = NULL;
}

int bsc_send(struct bsc *c, struct bsc_reply *reply)
{
	if (!reply)
		return bsc_stream(c, NULL, NULL);
	*reply = (struct bsc_reply){};
	for (int attempt = 1;; attempt++) {
		int err = bsc_stream(c, collect, reply);

		if (err)
			bsc_reply_free(reply);
		if (err != -EINTR || attempt == DUMP_ATTEMPTS ||
		    !(((struct nlmsghdr *)c->request)->nlmsg_flags & NLM_F_DUMP))
			return err;
		usleep(attempt * 250);
	}
}

int bsc_subscribe(struct bsc *c)
{
	int err = bsc_connect(c);

	if (err)
		return err;
	if (mnl_socket_setsockopt(c->socket, NETLINK_ADD_MEMBERSHIP, &c->event_group,
				  sizeof(c->event_group)))
		return -errno;
	return 0;
}

bool bsc_is_subscribed(const struct bsc *c)
{
	size_t words = c->event_group / 32 + 1;
	uint32_t *groups = calloc(words, sizeof(*groups)), bit = c->event_group - 1;
	socklen_t length = words * sizeof(*groups);
	bool member = true;

	if (groups && !getsockopt(mnl_socket_get_fd(c->socket), SOL_NETLINK,
				  NETLINK_LIST_MEMBERSHIPS, groups, &length))
		member = groups[bit / 32] >> bit % 32 & 1;
	free(groups);
	return member;
}

int bsc_next_event(struct bsc *c, int timeout_ms, bsc_handler handler, void *context)
{
	struct pollfd wait = { .fd = mnl_socket_get_fd(c->socket), .events = POLLIN };
	struct answer answer = { .handler = handler, .context = context };
	int ready = poll(&wait, 1, timeout_ms);

	if (ready <= 0)
		return ready ? -errno : -ETIMEDOUT;
	return receive(c, 0, &answer) ?: answer.error;
}
