// SPDX-License-Identifier: GPL-2.0
/* The connection to the module, and its failures in the user's terms. */
#include <errno.h>
#include <string.h>
#include <unistd.h>
#include <uuid/uuid.h>

#include "blobctl.h"

static struct bsc connection;

struct bsc *request(enum blobstore_cmd cmd)
{
	bsc_begin(&connection, cmd);
	return &connection;
}

struct bsc *request_dump(enum blobstore_cmd cmd)
{
	bsc_begin_dump(&connection, cmd);
	return &connection;
}

struct bsc *request_provide_again(const struct bsc_msg *external)
{
	struct bsc *c = request(BLOBSTORE_CMD_EXTERNAL_PROVIDE);

	put_same_store(c, external);
	bsc_put_str(c, BLOBSTORE_A_EXTERNAL_ID, bsc_str(external, BLOBSTORE_A_EXTERNAL_ID) ?: "");
	bsc_put_str(c, BLOBSTORE_A_PATH, bsc_str(external, BLOBSTORE_A_PATH) ?: "");
	if (bsc_has(external, BLOBSTORE_A_FORMAT))
		bsc_put_u32(c, BLOBSTORE_A_FORMAT, bsc_u32(external, BLOBSTORE_A_FORMAT));
	return c;
}

void disconnect(void)
{
	bsc_close(&connection);
}

static const char *cause(const struct bsc *c, int err)
{
	if (c->error[0])
		return c->error;
	if (err == -ENOPKG && !access("/sys/module/blobstore", F_OK))
		return "the blobstore module answers only in the host's network namespace";
	if (err == -ENOPKG)
		return "the blobstore module is not loaded; 'blobctl attach' loads it";
	if (err == -EPERM)
		return "needs CAP_SYS_ADMIN; run it as root";
	if (err == -EMSGSIZE)
		return "a value is too long";
	if (err == -EINTR)
		return "it kept changing while it was read; try again";
	return strerror(-err);
}

int fail_request(const struct bsc *c, int err, const char *object)
{
	enum status status = err == -EINVAL || err == -EMSGSIZE ? STATUS_USAGE : errno_status(err);
	const char *text = cause(c, err);
	size_t length = strlen(object);

	if (!strncmp(text, object, length) && (text[length] == ':' || text[length] == ' '))
		return fail(status, "%s", text);
	return fail(status, "%s: %s", object, text);
}

static void show_notes(const struct bsc_reply *reply)
{
	struct bsc_msg one;

	for (size_t i = 0; i < reply->count; i++)
		for (size_t cursor = 0; bsc_next(reply->msg[i], BLOBSTORE_A_NOTE, &cursor, &one);)
			note("%s", bsc_str(&one, BLOBSTORE_A_NOTE) ?: "");
}

int send_patiently(struct bsc *c, struct bsc_reply *reply)
{
	unsigned int attempt = 0;
	int err;

	do {
		err = bsc_send(c, reply);
	} while (err == -EBUSY && await_udev_close(attempt++));
	return err;
}

static int conclude(struct bsc *c, int err, const char *object, const struct bsc_reply *reply)
{
	if (err)
		return fail_request(c, err, object);
	show_notes(reply);
	return STATUS_OK;
}

int conclude_one(struct bsc *c, int err, const char *object, const struct bsc_reply *reply)
{
	int status = conclude(c, err, object, reply);

	if (!status && !reply->count)
		return fail(STATUS_FAILURE, "%s: the module sent no reply", object);
	return status;
}

int submit_on(struct bsc *c, const char *object, struct bsc_reply *reply)
{
	struct bsc_reply unwanted, *answer = reply ?: &unwanted;
	int status = conclude(c, send_patiently(c, answer), object, answer);

	if (!status && !reply)
		bsc_reply_free(answer);
	return status;
}

int submit(const char *object, struct bsc_reply *reply)
{
	return submit_on(&connection, object, reply);
}

int submit_one(const char *object, struct bsc_reply *reply)
{
	return conclude_one(&connection, send_patiently(&connection, reply), object, reply);
}

int get_store(const char *name, struct bsc_reply *reply)
{
	put_store(request(BLOBSTORE_CMD_STORE_GET), name);
	return submit_one(name, reply);
}

int get_blob(const char *text, const char *store, struct bsc_reply *reply)
{
	*reply = (struct bsc_reply){};
	return put_blob(request(BLOBSTORE_CMD_BLOB_GET), BLOBSTORE_A_BLOB, text, store) ?:
	       submit_one(text, reply);
}

int dump_store(enum blobstore_cmd cmd, const char *store, struct bsc_reply *reply)
{
	struct bsc *c = request_dump(cmd);

	if (store)
		put_store(c, store);
	return submit(store ?: "all stores", reply);
}

int resolve_ref(const char *text, struct blob_ref *ref)
{
	struct bsc_reply reply;
	int status = parse_ref(text, NULL, ref);

	if (status || ref->store[0])
		return status;
	put_ref(request(BLOBSTORE_CMD_BLOB_GET), BLOBSTORE_A_BLOB, ref);
	status = submit_one(text, &reply);
	if (status)
		return status;
	ref->kind = REF_ID;
	ref->id = bsc_u64(reply.msg[0], BLOBSTORE_A_ID);
	snprintf(ref->store, sizeof(ref->store), "%s",
		 bsc_str(reply.msg[0], BLOBSTORE_A_STORE) ?: "");
	bsc_reply_free(&reply);
	return STATUS_OK;
}

int get_store_or_blob(const char *text, struct bsc_reply *reply)
{
	uuid_t uuid;

	if (strchr(text, '/'))
		return get_blob(text, NULL, reply);
	if (uuid_parse(text, uuid))
		return get_store(text, reply);
	/* A UUID is a blob's, unless a store has it for a name. */
	put_store(request(BLOBSTORE_CMD_STORE_GET), text);
	if (!bsc_send(&connection, reply) && reply->count)
		return STATUS_OK;
	return get_blob(text, NULL, reply);
}
