// SPDX-License-Identifier: GPL-2.0
/* Sending a handle's request, and putting its failure into words. */
#include <unistd.h>

#include "control/control.h"

struct bsc *bsl_request(struct blobstore *bs, enum blobstore_cmd cmd)
{
	bsc_begin(&bs->connection, cmd);
	return &bs->connection;
}

struct bsc *bsl_request_dump(struct blobstore *bs, enum blobstore_cmd cmd)
{
	bsc_begin_dump(&bs->connection, cmd);
	return &bs->connection;
}

/* For a failure that never reached the module's own code. */
static const char *explain(int err, enum blobstore_cause *cause)
{
	switch (-err) {
	case ENOPKG:
		if (access("/sys/module/blobstore", F_OK)) {
			*cause = BLOBSTORE_CAUSE_NO_MODULE;
			return "the blobstore module is not loaded";
		}
		*cause = BLOBSTORE_CAUSE_OTHER_NAMESPACE;
		return "the blobstore module answers only in the host's network namespace";
	case EPERM:
		*cause = BLOBSTORE_CAUSE_NOT_PRIVILEGED;
		return "needs CAP_SYS_ADMIN; run it as root";
	case EMSGSIZE:
		*cause = BLOBSTORE_CAUSE_BAD_VALUE;
		return "a value is too long";
	case EINTR:
		*cause = BLOBSTORE_CAUSE_CHANGED;
		return "it kept changing while it was read; try again";
	case ENOMEM:
		*cause = BLOBSTORE_CAUSE_NO_MEMORY;
		return strerror(ENOMEM);
	default:
		return strerror(-err);
	}
}

int bsl_fail_request(struct blobstore *bs, const struct bsc *c, int err, const char *object)
{
	enum blobstore_cause cause = c->cause;
	const char *text = c->error[0] ? c->error : explain(err, &cause);
	size_t length = strlen(object);

	/* It may begin with the object, or with a blob of that store. */
	if (!strncmp(text, object, length) && text[length] && strchr(": /", text[length]))
		return bsl_fail(bs, err, cause, "%s", text);
	return bsl_fail(bs, err, cause, "%s: %s", object, text);
}

static void pass_notes(struct blobstore *bs, const struct bsc_reply *reply)
{
	struct bsc_msg one;

	for (size_t i = 0; i < reply->count; i++)
		for (size_t cursor = 0; bsc_next(reply->msg[i], BLOBSTORE_A_NOTE, &cursor, &one);)
			bsl_note(bs, BLOBSTORE_CAUSE_UNKNOWN, "%s",
				 bsc_str(&one, BLOBSTORE_A_NOTE) ?: "");
}

int bsl_submit(struct blobstore *bs, const char *object, struct bsc_reply *reply)
{
	struct bsc_reply unwanted, *answer = reply ?: &unwanted;
	unsigned int attempt = 0;
	int err;

	do {
		err = bsc_send(&bs->connection, answer);
	} while (err == -EBUSY && bsl_await_udev_close(attempt++));
	if (err)
		return bsl_fail_request(bs, &bs->connection, err, object);
	pass_notes(bs, answer);
	if (!reply)
		bsc_reply_free(answer);
	return BLOBSTORE_OK;
}

int bsl_submit_one(struct blobstore *bs, const char *object, struct bsc_reply *reply)
{
	int status = bsl_submit(bs, object, reply);

	if (!status && !reply->count)
		return bsl_fail(bs, EPROTO, BLOBSTORE_CAUSE_REPLY_LOST,
				"%s: the module sent no reply", object);
	return status;
}
