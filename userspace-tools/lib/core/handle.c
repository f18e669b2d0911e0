// SPDX-License-Identifier: GPL-2.0
/* The handle, and what it tells the program: errors, notes and progress. */
#include <time.h>

#include "core/core.h"

struct blobstore *blobstore_new(void)
{
	return calloc(1, sizeof(struct blobstore));
}

void blobstore_free(struct blobstore *bs)
{
	if (!bs)
		return;
	bsc_close(&bs->connection);
	free(bs->error.message);
	free(bs);
}

const char *blobstore_version(void)
{
	return BLOBSTORE_VERSION;
}

void blobstore_on_note(struct blobstore *bs, blobstore_note_fn fn, void *context)
{
	bs->note = fn;
	bs->note_context = context;
}

void blobstore_on_progress(struct blobstore *bs, blobstore_progress_fn fn, void *context)
{
	bs->progress = fn;
	bs->progress_context = context;
}

const struct blobstore_error *blobstore_last_error(const struct blobstore *bs)
{
	return &bs->error;
}

enum blobstore_status blobstore_error_status(const struct blobstore_error *error)
{
	return error->status;
}

enum blobstore_cause blobstore_error_cause(const struct blobstore_error *error)
{
	return error->cause;
}

int blobstore_error_errno(const struct blobstore_error *error)
{
	return error->number;
}

const char *blobstore_error_message(const struct blobstore_error *error)
{
	if (error->message)
		return error->message;
	return error->status ? "out of memory while describing an error" : "no call has failed";
}

static enum blobstore_status errno_status(int err)
{
	switch (abs(err)) {
	case ENOENT:
		return BLOBSTORE_NOT_FOUND;
	case EEXIST:
		return BLOBSTORE_EXISTS;
	case EBUSY:
		return BLOBSTORE_IN_USE;
	case ENOSPC:
	case EDQUOT:
		return BLOBSTORE_NO_SPACE;
	case EUCLEAN:
	case EBADMSG:
	case EILSEQ:
		return BLOBSTORE_DAMAGED;
	default:
		return BLOBSTORE_FAILED;
	}
}

static enum blobstore_cause errno_cause(int err)
{
	switch (abs(err)) {
	case ENOENT:
		return BLOBSTORE_CAUSE_NO_PATH;
	case ENOMEM:
		return BLOBSTORE_CAUSE_NO_MEMORY;
	case EIO:
		return BLOBSTORE_CAUSE_IO_ERROR;
	case EBUSY:
		return BLOBSTORE_CAUSE_DEVICE_IN_USE;
	case EILSEQ:
		return BLOBSTORE_CAUSE_DATA_DAMAGED;
	case ECANCELED:
		return BLOBSTORE_CAUSE_CANCELLED;
	default:
		return BLOBSTORE_CAUSE_SYSTEM;
	}
}

/* The new message may quote the old one. */
static __printf(4, 0) int set_error(struct blobstore *bs, int err, enum blobstore_cause cause,
				    const char *format, va_list values)
{
	char *message;

	if (vasprintf(&message, format, values) < 0)
		message = NULL;
	free(bs->error.message);
	bs->error = (struct blobstore_error){ errno_status(err), cause, abs(err), message };
	return bs->error.status;
}

int bsl_fail(struct blobstore *bs, int err, enum blobstore_cause cause, const char *format, ...)
{
	va_list values;

	va_start(values, format);
	set_error(bs, err, cause, format, values);
	va_end(values);
	if (abs(err) == EINVAL || abs(err) == EMSGSIZE)
		bs->error.status = BLOBSTORE_INVALID;
	return bs->error.status;
}

int bsl_fail_work(struct blobstore *bs, int err, enum blobstore_cause cause,
		  const char *format, ...)
{
	va_list values;

	va_start(values, format);
	set_error(bs, err, cause, format, values);
	va_end(values);
	return bs->error.status;
}

int bsl_fail_errno(struct blobstore *bs, int err, const char *format, ...)
{
	char buffer[128];
	va_list values;

	va_start(values, format);
	set_error(bs, err, errno_cause(err), format, values);
	va_end(values);
	return bsl_fail_work(bs, err, errno_cause(err), "%s: %s",
			     blobstore_error_message(&bs->error),
			     strerror_r(abs(err), buffer, sizeof(buffer)));
}

int bsl_no_memory(struct blobstore *bs, const char *object)
{
	return bsl_fail_errno(bs, ENOMEM, "%s", object);
}

void bsl_note(struct blobstore *bs, enum blobstore_cause cause, const char *format, ...)
{
	va_list values;
	char *text;

	if (!bs->note)
		return;
	va_start(values, format);
	if (vasprintf(&text, format, values) >= 0) {
		bs->note(bs->note_context, cause, text);
		free(text);
	}
	va_end(values);
}

void bsl_note_error(struct blobstore *bs)
{
	bsl_note(bs, bs->error.cause, "%s", blobstore_error_message(&bs->error));
}

bool bsl_progress(struct blobstore *bs, const char *label, u64 done, u64 total)
{
	return bs->progress && bs->progress(bs->progress_context, label, done, total);
}

void bsl_progress_end(struct blobstore *bs)
{
	bsl_progress(bs, NULL, 0, 0);
}

double bsl_seconds(void)
{
	struct timespec now;

	clock_gettime(CLOCK_MONOTONIC, &now);
	return now.tv_sec + now.tv_nsec / 1e9;
}
