/* SPDX-License-Identifier: GPL-2.0 */
/*
 * A client for the protocol of blobstore.h. It needs only libmnl, and prints
 * nothing. A zeroed struct bsc is ready to use, and connects when it first
 * sends. One thread may use it at a time.
 *
 *	bsc_begin(&c, BLOBSTORE_CMD_STORE_GET);
 *	bsc_put_str(&c, BLOBSTORE_A_STORE, "pool");
 *	if (!bsc_send(&c, &reply))
 *		size = bsc_u64(reply.msg[0], BLOBSTORE_A_SIZE);
 *	bsc_reply_free(&reply);
 */
#ifndef BS_CLIENT_H
#define BS_CLIENT_H

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

#include "blobstore.h"

struct mnl_socket;
struct nlattr;

struct bsc {
	struct mnl_socket *socket;
	uint16_t family;
	uint32_t event_group;
	uint32_t seq;
	char *request;
	size_t length, capacity;
	int build_error;	/* reported by the next send */
	int timeout_ms;		/* for each answer, or 0 for none; then -ETIMEDOUT disconnects */
	char error[1024];	/* the kernel's words for the last failure, or empty */
	enum blobstore_cause cause;	/* and its number for it */
};

/* The attributes of a message or a nest. Of one that repeats, the last. */
struct bsc_msg {
	const struct nlattr *attr[BLOBSTORE_A_MAX + 1];
	const char *payload;
	size_t length;
};

struct bsc_reply {
	struct bsc_msg **msg;
	size_t count;
};

/* Returns 0 to go on, or a negative errno. The message lasts for the call. */
typedef int (*bsc_handler)(const struct bsc_msg *msg, void *context);

/* Functions return 0 or a negative errno: -ENOPKG if the module is not loaded. */
int bsc_connect(struct bsc *c);
/* Leaves @c as if zeroed. The kernel deletes its temporary blobs. */
void bsc_close(struct bsc *c);

void bsc_begin(struct bsc *c, enum blobstore_cmd cmd);
void bsc_begin_dump(struct bsc *c, enum blobstore_cmd cmd);
void bsc_put(struct bsc *c, unsigned int type, const void *data, size_t length);
void bsc_put_str(struct bsc *c, unsigned int type, const char *value);
void bsc_put_u32(struct bsc *c, unsigned int type, uint32_t value);
void bsc_put_u64(struct bsc *c, unsigned int type, uint64_t value);
void bsc_put_bool(struct bsc *c, unsigned int type, bool value);
void bsc_put_flag(struct bsc *c, unsigned int type);
/* Pass what bsc_nest_begin() returns to bsc_nest_end(). */
size_t bsc_nest_begin(struct bsc *c, enum blobstore_attr type);
void bsc_nest_end(struct bsc *c, size_t nest);
/* A ref by STORE and NAME. */
void bsc_put_ref(struct bsc *c, enum blobstore_attr type, const char *store, const char *name);

/*
 * Sends the request, which stays built, and collects the answer into @reply
 * unless that is NULL. An interrupted dump is repeated. A failure leaves
 * @reply empty.
 */
int bsc_send(struct bsc *c, struct bsc_reply *reply);
void bsc_reply_free(struct bsc_reply *reply);
/* The same in bounded memory; an interrupted dump is -EINTR. @handler may not use @c. */
int bsc_stream(struct bsc *c, bsc_handler handler, void *context);

/* Use a connection for events or for requests, not both. */
int bsc_subscribe(struct bsc *c);
/* Unloading the module ends a subscription without a word. */
bool bsc_is_subscribed(const struct bsc *c);
/* Handles the next event. -ETIMEDOUT, or -ENOBUFS if some were lost. A timeout of -1 is none. */
int bsc_next_event(struct bsc *c, int timeout_ms, bsc_handler handler, void *context);

/* An attribute that is absent or malformed reads as NULL, 0 or false. */
void bsc_parse(struct bsc_msg *msg, const void *payload, size_t length);
bool bsc_has(const struct bsc_msg *msg, enum blobstore_attr type);
const void *bsc_bytes(const struct bsc_msg *msg, enum blobstore_attr type, size_t *length);
const char *bsc_str(const struct bsc_msg *msg, enum blobstore_attr type);
uint32_t bsc_u32(const struct bsc_msg *msg, enum blobstore_attr type);
uint64_t bsc_u64(const struct bsc_msg *msg, enum blobstore_attr type);
bool bsc_bool(const struct bsc_msg *msg, enum blobstore_attr type);
const unsigned char *bsc_uuid(const struct bsc_msg *msg);
bool bsc_nest(const struct bsc_msg *msg, enum blobstore_attr type, struct bsc_msg *nest);
/* Copies out range number @index; false past the last. */
bool bsc_range(const struct bsc_msg *msg, size_t index, struct blobstore_range *range);
/* Steps through an attribute that repeats, leaving each alone in @one. Start *@cursor at 0. */
bool bsc_next(const struct bsc_msg *msg, enum blobstore_attr type, size_t *cursor,
	      struct bsc_msg *one);

#endif
