// SPDX-License-Identifier: GPL-2.0
#include "control.h"

#define POLL_US	2000

struct bsc conn;

void begin_store(enum blobstore_cmd cmd, const char *store)
{
	bsc_begin(&conn, cmd);
	bsc_put_str(&conn, BLOBSTORE_A_STORE, store);
}

void begin_blob(enum blobstore_cmd cmd, const char *store, const char *name)
{
	bsc_begin(&conn, cmd);
	bsc_put_ref(&conn, BLOBSTORE_A_BLOB, store, name);
}

void begin_blob_dump(enum blobstore_cmd cmd, const char *store, const char *name)
{
	bsc_begin_dump(&conn, cmd);
	bsc_put_ref(&conn, BLOBSTORE_A_BLOB, store, name);
}

void begin_create(const char *store, const char *name, u64 size)
{
	begin_store(BLOBSTORE_CMD_BLOB_CREATE, store);
	if (name)
		bsc_put_str(&conn, BLOBSTORE_A_NEW_NAME, name);
	else
		bsc_put_flag(&conn, BLOBSTORE_A_TEMPORARY);
	if (size)
		bsc_put_u64(&conn, BLOBSTORE_A_SIZE, size);
}

void put_item(const char *store, const char *name, const char *new_name)
{
	size_t item = bsc_nest_begin(&conn, BLOBSTORE_A_ITEM);

	bsc_put_ref(&conn, BLOBSTORE_A_BLOB, store, name);
	if (new_name)
		bsc_put_str(&conn, BLOBSTORE_A_NEW_NAME, new_name);
	bsc_nest_end(&conn, item);
}

void expect_success(int err, const char *what)
{
	if (err < 0)
		die("%s: %s%s%s", what, strerror(-err), *conn.error ? ": " : "", conn.error);
}

int send_for(enum blobstore_attr type, char *text, size_t size)
{
	struct bsc_reply reply;
	int err = bsc_send(&conn, &reply);

	if (err)
		return err;
	if (reply.count && bsc_str(reply.msg[0], type))
		snprintf(text, size, "%s", bsc_str(reply.msg[0], type));
	else
		err = -ENODATA;
	bsc_reply_free(&reply);
	return err;
}

u64 ask_u64(enum blobstore_attr type)
{
	struct bsc_reply reply;
	u64 value;

	expect(bsc_send(&conn, &reply));
	if (!reply.count || !bsc_has(reply.msg[0], type))
		die("the reply lacks attribute %d", type);
	value = bsc_u64(reply.msg[0], type) ?: bsc_u32(reply.msg[0], type);
	bsc_reply_free(&reply);
	return value;
}

u64 store_u64(const char *store, enum blobstore_attr type)
{
	begin_store(BLOBSTORE_CMD_STORE_GET, store);
	return ask_u64(type);
}

static int keep_job(const struct bsc_msg *msg, void *job)
{
	*(u32 *)job = bsc_u32(msg, BLOBSTORE_A_JOB);
	return 0;
}

int store_detach(const char *store, bool force)
{
	u32 job;
	int err;

	do {
		job = 0;
		begin_store(BLOBSTORE_CMD_STORE_DETACH, store);
		if (force)
			bsc_put_flag(&conn, BLOBSTORE_A_FORCE);
		err = bsc_stream(&conn, keep_job, &job);
		if (!err && job)
			err = job_wait(job);
	} while (!err && job);
	return err;
}

static int stop_if_running(const struct bsc_msg *job, void *prefix)
{
	const char *name = bsc_str(job, BLOBSTORE_A_NAME);

	if (bsc_u32(job, BLOBSTORE_A_STATE) != BLOBSTORE_JOB_RUNNING)
		return 0;
	if (bsc_u32(job, BLOBSTORE_A_JOB_KIND) == BLOBSTORE_JOB_DELETE || !name ||
	    !strncmp(name, prefix, strlen(prefix)))
		return -EINPROGRESS;
	return 0;
}

int store_wait(const char *store, const char *prefix)
{
	int err;

	for (;; usleep(POLL_US)) {
		bsc_begin_dump(&conn, BLOBSTORE_CMD_JOB_GET);
		bsc_put_str(&conn, BLOBSTORE_A_STORE, store);
		err = bsc_stream(&conn, stop_if_running, (void *)prefix);
		if (err != -EINPROGRESS && err != -EINTR)
			break;
	}
	begin_store(BLOBSTORE_CMD_STORE_SYNC, store);
	return err ?: bsc_send(&conn, NULL);
}

void store_abandon(void *device)
{
	struct bsc_reply stores;

	bsc_close(&conn);
	bsc_begin_dump(&conn, BLOBSTORE_CMD_STORE_GET);
	if (bsc_send(&conn, &stores))
		return;
	for (size_t i = 0; i < stores.count; i++) {
		if (!strcmp(bsc_str(stores.msg[i], BLOBSTORE_A_PATH) ?: "", device))
			store_detach(bsc_str(stores.msg[i], BLOBSTORE_A_STORE), true);
	}
	bsc_reply_free(&stores);
}

int blob_delete(const char *store, const char *name)
{
	bsc_begin(&conn, BLOBSTORE_CMD_BLOB_DELETE);
	put_item(store, name, NULL);
	return bsc_send(&conn, NULL);
}

int blob_set(const char *store, const char *name, enum blobstore_attr type, bool value)
{
	begin_blob(BLOBSTORE_CMD_BLOB_SET, store, name);
	bsc_put_bool(&conn, type, value);
	return bsc_send(&conn, NULL);
}

int blob_open(const char *store, const char *name)
{
	char path[64];
	int err, fd;

	begin_blob(BLOBSTORE_CMD_BLOB_GET, store, name);
	err = send_for(BLOBSTORE_A_PATH, path, sizeof(path));
	if (err)
		return err;
	fd = open(path, O_RDWR | O_DIRECT | O_CLOEXEC);
	if (fd < 0 && (errno == EROFS || errno == EACCES))
		fd = open(path, O_RDONLY | O_DIRECT | O_CLOEXEC);
	return fd < 0 ? -errno : fd;
}

int job_start(const char *store, const char *name, enum blobstore_job_kind kind, u64 rate,
	      u32 *job)
{
	begin_blob(BLOBSTORE_CMD_JOB_START, store, name);
	bsc_put_u32(&conn, BLOBSTORE_A_JOB_KIND, kind);
	bsc_put_u64(&conn, BLOBSTORE_A_RATE, rate);
	return bsc_stream(&conn, keep_job, job);
}

static int job_outcome(const struct bsc_msg *job, void *context)
{
	switch (bsc_u32(job, BLOBSTORE_A_STATE)) {
	case BLOBSTORE_JOB_RUNNING:
		return -EINPROGRESS;
	case BLOBSTORE_JOB_DONE:
		return 0;
	case BLOBSTORE_JOB_CANCELLED:
		return -ECANCELED;
	}
	if (!bsc_u32(job, BLOBSTORE_A_ERROR) || !bsc_str(job, BLOBSTORE_A_REASON))
		die("a job failed, and does not say why");
	trace("job failed: %s", bsc_str(job, BLOBSTORE_A_REASON));
	return -(int)bsc_u32(job, BLOBSTORE_A_ERROR);
}

int job_wait(u32 job)
{
	int err;

	bsc_begin(&conn, BLOBSTORE_CMD_JOB_GET);
	bsc_put_u32(&conn, BLOBSTORE_A_JOB, job);
	while ((err = bsc_stream(&conn, job_outcome, NULL)) == -EINPROGRESS)
		usleep(POLL_US);
	return err;
}
