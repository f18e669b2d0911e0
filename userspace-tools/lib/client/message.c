// SPDX-License-Identifier: GPL-2.0
/* Building requests and reading replies. */
#include <errno.h>
#include <libmnl/libmnl.h>
#include <linux/genetlink.h>
#include <stdlib.h>
#include <string.h>

#include "client.h"

/* Appends zeroed room, or records why it cannot. */
static void *extend(struct bsc *c, size_t length)
{
	size_t start = c->length, end = start + MNL_ALIGN(length);

	if (c->build_error)
		return NULL;
	if (end > c->capacity) {
		char *larger = realloc(c->request, 2 * end);

		if (!larger) {
			c->build_error = -ENOMEM;
			return NULL;
		}
		c->request = larger;
		c->capacity = 2 * end;
	}
	c->length = end;
	return memset(c->request + start, 0, end - start);
}

static void begin(struct bsc *c, enum blobstore_cmd cmd, uint16_t flags)
{
	struct genlmsghdr *genl;
	struct nlmsghdr *header;

	c->length = 0;
	c->build_error = 0;
	header = extend(c, MNL_NLMSG_HDRLEN + GENL_HDRLEN);
	if (!header)
		return;
	header->nlmsg_flags = NLM_F_REQUEST | flags;
	genl = mnl_nlmsg_get_payload(header);
	genl->cmd = cmd;
	genl->version = BLOBSTORE_GENL_VERSION;
}

void bsc_begin(struct bsc *c, enum blobstore_cmd cmd)
{
	begin(c, cmd, NLM_F_ACK);
}

void bsc_begin_dump(struct bsc *c, enum blobstore_cmd cmd)
{
	begin(c, cmd, NLM_F_DUMP);
}

/* Sets the length of the attribute at @start, which has only 16 bits for it. */
static void close_attr(struct bsc *c, size_t start, size_t length)
{
	if (!c->build_error && length > UINT16_MAX)
		c->build_error = -EMSGSIZE;
	if (!c->build_error)
		((struct nlattr *)(c->request + start))->nla_len = length;
}

static size_t put(struct bsc *c, uint16_t type, const void *data, size_t length)
{
	size_t start = c->length;
	struct nlattr *attr = extend(c, MNL_ATTR_HDRLEN + length);

	if (attr) {
		attr->nla_type = type;
		memcpy(mnl_attr_get_payload(attr), data, length);
	}
	close_attr(c, start, MNL_ATTR_HDRLEN + length);
	return start;
}

void bsc_put(struct bsc *c, unsigned int type, const void *data, size_t length)
{
	put(c, type, data, length);
}

void bsc_put_str(struct bsc *c, unsigned int type, const char *value)
{
	put(c, type, value, strlen(value) + 1);
}

void bsc_put_u32(struct bsc *c, unsigned int type, uint32_t value)
{
	put(c, type, &value, sizeof(value));
}

void bsc_put_u64(struct bsc *c, unsigned int type, uint64_t value)
{
	put(c, type, &value, sizeof(value));
}

void bsc_put_bool(struct bsc *c, unsigned int type, bool value)
{
	put(c, type, value ? "\1" : "", 1);
}

void bsc_put_flag(struct bsc *c, unsigned int type)
{
	put(c, type, "", 0);
}

size_t bsc_nest_begin(struct bsc *c, enum blobstore_attr type)
{
	return put(c, type | NLA_F_NESTED, "", 0);
}

void bsc_nest_end(struct bsc *c, size_t nest)
{
	close_attr(c, nest, c->length - nest);
}

void bsc_put_ref(struct bsc *c, enum blobstore_attr type, const char *store, const char *name)
{
	size_t nest = bsc_nest_begin(c, type);

	bsc_put_str(c, BLOBSTORE_A_STORE, store);
	bsc_put_str(c, BLOBSTORE_A_NAME, name);
	bsc_nest_end(c, nest);
}

static const struct nlattr *next_attr(const struct bsc_msg *msg, size_t *cursor)
{
	const struct nlattr *attr;

	if (*cursor >= msg->length)
		return NULL;
	attr = (const struct nlattr *)(msg->payload + *cursor);
	if (!mnl_attr_ok(attr, msg->length - *cursor))
		return NULL;
	*cursor += MNL_ALIGN(attr->nla_len);
	return attr;
}

void bsc_parse(struct bsc_msg *msg, const void *payload, size_t length)
{
	const struct nlattr *attr;
	size_t cursor = 0;

	*msg = (struct bsc_msg){ .payload = payload, .length = length };
	while ((attr = next_attr(msg, &cursor)))
		if (mnl_attr_get_type(attr) <= BLOBSTORE_A_MAX)
			msg->attr[mnl_attr_get_type(attr)] = attr;
}

bool bsc_next(const struct bsc_msg *msg, enum blobstore_attr type, size_t *cursor,
	      struct bsc_msg *one)
{
	const struct nlattr *attr;

	while ((attr = next_attr(msg, cursor))) {
		if (mnl_attr_get_type(attr) == type) {
			bsc_parse(one, attr, attr->nla_len);
			return true;
		}
	}
	return false;
}

bool bsc_has(const struct bsc_msg *msg, enum blobstore_attr type)
{
	return msg->attr[type];
}

const void *bsc_bytes(const struct bsc_msg *msg, enum blobstore_attr type, size_t *length)
{
	const struct nlattr *attr = msg->attr[type];

	*length = attr ? mnl_attr_get_payload_len(attr) : 0;
	return attr ? mnl_attr_get_payload(attr) : NULL;
}

static const void *sized(const struct bsc_msg *msg, enum blobstore_attr type, size_t size)
{
	size_t length;
	const void *data = bsc_bytes(msg, type, &length);

	return length == size ? data : NULL;
}

const char *bsc_str(const struct bsc_msg *msg, enum blobstore_attr type)
{
	size_t length;
	const char *text = bsc_bytes(msg, type, &length);

	return length && !text[length - 1] ? text : NULL;
}

uint32_t bsc_u32(const struct bsc_msg *msg, enum blobstore_attr type)
{
	return sized(msg, type, sizeof(uint32_t)) ? mnl_attr_get_u32(msg->attr[type]) : 0;
}

uint64_t bsc_u64(const struct bsc_msg *msg, enum blobstore_attr type)
{
	return sized(msg, type, sizeof(uint64_t)) ? mnl_attr_get_u64(msg->attr[type]) : 0;
}

bool bsc_bool(const struct bsc_msg *msg, enum blobstore_attr type)
{
	return sized(msg, type, 1) && mnl_attr_get_u8(msg->attr[type]);
}

const unsigned char *bsc_uuid(const struct bsc_msg *msg)
{
	return sized(msg, BLOBSTORE_A_UUID, 16);
}

bool bsc_nest(const struct bsc_msg *msg, enum blobstore_attr type, struct bsc_msg *nest)
{
	size_t length;
	const void *payload = bsc_bytes(msg, type, &length);

	bsc_parse(nest, payload, length);
	return payload;
}

bool bsc_range(const struct bsc_msg *msg, size_t index, struct blobstore_range *range)
{
	size_t length;
	const char *ranges = bsc_bytes(msg, BLOBSTORE_A_RANGES, &length);

	if (index >= length / sizeof(*range))
		return false;
	memcpy(range, ranges + index * sizeof(*range), sizeof(*range));
	return true;
}
