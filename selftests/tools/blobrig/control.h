/* SPDX-License-Identifier: GPL-2.0 */
/* Commands and I/O for the module. An int that is returned is 0 or a negative errno. */
#ifndef RIG_CONTROL_H
#define RIG_CONTROL_H

#include "base.h"
#include "client/client.h"

/* control.c. The process builds one request at a time, on this connection. */
extern struct bsc conn;

void begin_store(enum blobstore_cmd cmd, const char *store);
void begin_blob(enum blobstore_cmd cmd, const char *store, const char *name);
void begin_blob_dump(enum blobstore_cmd cmd, const char *store, const char *name);
void begin_create(const char *store, const char *name, u64 size);
/* An ITEM of a blob and, unless it is NULL, a new name. */
void put_item(const char *store, const char *name, const char *new_name);
/* Dies with the kernel's words if the command failed. */
#define expect(command) expect_success(command, #command)
void expect_success(int err, const char *what);
/* Sends the request, and copies a string out of the reply. */
int send_for(enum blobstore_attr type, char *text, size_t size);
/* Sends the request, which must succeed, and returns a number from the reply. */
u64 ask_u64(enum blobstore_attr type);

u64 store_u64(const char *store, enum blobstore_attr type);
/* @force skips settling an SPDK store. */
int store_detach(const char *store, bool force);
/* Waits for deletions, and for the jobs of blobs whose names start with @prefix. */
int store_wait(const char *store, const char *prefix);
/* A clean-up: detaches the store on this device, if there is one. */
void store_abandon(void *device);
int blob_delete(const char *store, const char *name);
int blob_set(const char *store, const char *name, enum blobstore_attr type, bool value);
/* Returns a descriptor for direct I/O, or a negative errno. */
int blob_open(const char *store, const char *name);
int job_start(const char *store, const char *name, enum blobstore_job_kind kind, u64 rate,
	      u32 *job);
/* -ECANCELED if it was cancelled, or the job's own error. */
int job_wait(u32 job);

/* io.c. Positions and counts are in 512-byte sectors. */
int io_read(int fd, u32 first, u32 count, u32 *stamps);
/* Writes @stamp and those that follow it, one to each sector. */
int io_write(int fd, u32 first, u32 count, u32 stamp, bool fua);
int io_discard(int fd, u32 first, u32 count);
int io_zero(int fd, u32 first, u32 count, bool unmap);
int io_flush(int fd);
/* Dies, naming the first range that differs. */
void io_compare(const char *name, u32 first, u32 count, const u32 *found, const u32 *expected);

/* offline.c. These die unless they succeed. */
void offline_format(const char *path, u64 size, const char *store);
void offline_check(const char *path);
void run_program(const char *const *argv);

#endif
