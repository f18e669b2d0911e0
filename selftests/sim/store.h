/* SPDX-License-Identifier: GPL-2.0 */
/* The store as a whole, and the disks around it. */
#ifndef SIM_STORE_H
#define SIM_STORE_H

#include "disk.h"
#include "model.h"

#define STORE_PATH	"/dev/store"
#define EXTERNALS	2

struct external {
	struct disk disk;
	const char *path, *id;
	u64 size;
	const u64 *stamps;
};

extern struct disk store_disk;
extern struct external externals[EXTERNALS];

/* store.c */

enum attach_manner { PLAINLY, FOR_READING, PARENTS_LATER, WITH_NEW_UUIDS };

/* Makes the disks, and returns a new store's image. */
struct image store_create(void);
void store_destroy(void);
/* Each of these returns 0 or an error that is excused. */
int store_attach(enum attach_manner manner);
/* An SPDK store settles first, unless @force or it cannot. */
int store_detach(bool force);
int store_await_jobs(void);
/* Lets what a closed socket has begun come to an end. False if the store has failed by then. */
bool store_rest(void);
/* Waits until no job runs, and all that is freed can be used. No fault may come. */
void store_settle(void);
/* Retries until it knows. */
bool store_is_writable(void);
/* False if its blobs or its size do not allow that. */
bool store_convert(bool to_spdk);
/* In a store of format 2 that is for SPDK, starts the job of a detach. No blob may be open. */
void store_start_settling(void);
/* Deletes every blob, and checks that all space comes back. */
void store_empty(void);
void check_image(const struct image *image, const char *when);
/* False if SPDK would refuse the image for its version. Otherwise it must be fit for SPDK. */
bool check_if_plain(const struct image *image);

/* export.c */

/* Has the program of --spdk-checker read a settled store. */
void check_with_program(const struct image *image);

/* cut.c */

/* Cuts the power at @count ticks of the record, and holds what is left against the model. */
void cut_many(struct record *record, u64 from, u64 to, u32 count);
/* One cut, after which the store stays attached with the new @record, and the model follows it. */
void cut_and_go_on(struct record *record, u64 when);

#endif
