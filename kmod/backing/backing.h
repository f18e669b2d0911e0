/* SPDX-License-Identifier: GPL-2.0 */
/* External parents. The caller holds the pool's lock, unless a function says otherwise. */
#ifndef BS_EXTERNAL_H
#define BS_EXTERNAL_H

#include <linux/uio.h>

#include "volume/volume.h"

struct bs_archive;

/*
 * One for each id in a pool. While it is present, I/O that holds a pass of the
 * store reads the fields that follow the record without a lock.
 */
struct bs_external {
	struct list_head node;
	struct bs_pool *pool;
	u64 serial;		/* rises along the pool's list */
	char *name;		/* its id as text; hexadecimal if that has a NUL inside */
	char *path;		/* where it is now, or NULL */
	u32 users;		/* layers that lie directly on it */
	u32 descendants;	/* listed blobs, as of bs_externals_count() */
	bool present;		/* I/O reads it with smp_load_acquire(), and fails without */
	char reason[BSF_WHY];	/* why it is not */
	struct bsf_external record;	/* changes under the commit lock too */

	u64 size;		/* bytes; beyond them it reads as zeros */
	u32 block_size;
	u64 source_size;	/* of the device or file; the same, unless it is an archive */
	struct bs_archive *archive;	/* NULL if it is a raw image */
	struct bs_bdev dev;	/* dev.bdev is NULL unless it is a block device */
	struct file *file;	/* NULL unless it is a file */
	u64 fingerprint;	/* as it was when opened */

	struct mutex reserve_lock;	/* held across a read */
	void *reserve;		/* under reserve_lock: a block, for when memory is short */
};

/*
 * The parent at the origin's path, present, for a new user: one that the pool has,
 * or else a new one. The caller counts the users.
 */
struct bs_external *bs_external_open(struct bs_pool *pool, const struct bs_origin *origin,
				     struct bs_report *report);
/* The parent that a root names, added as missing if it is new. NULL without memory. */
struct bs_external *bs_external_load(struct bs_pool *pool, const struct bsf_external *record);
/* Looks for the missing ones, before the blobs get their devices. */
int bs_externals_attach(struct bs_pool *pool, const struct bs_attach_args *args,
			struct bs_report *report);
/* Once attach cannot fail: records where they were found, and reports those missing. */
void bs_externals_announce(struct bs_pool *pool, struct bs_report *report);
/* Drains the store, then closes and frees those that have no user. Not under the commit lock. */
void bs_externals_prune(struct bs_pool *pool);

struct bs_external *bs_external_find(struct bs_pool *pool, const char *id);
int bs_external_provide(struct bs_external *external, const char *path,
			enum bs_parent_format format, bool force, struct bs_report *report);
/* Makes it missing, and so degrades its descendants, until another source is provided. */
void bs_external_condemn(struct bs_external *external, const char *reason);
/* NULL if it can be read, or else why not. */
const char *bs_external_trouble(const struct bs_external *external);
void bs_externals_count(struct bs_pool *pool);

/* external_format.c. Either call completes a source that was just opened, or fails. */

/* As a new parent. */
int bs_format_choose(struct bs_external *found, enum bs_parent_format named,
		     struct bs_report *report);
/* As the source of @external, whose format only @force can change. */
int bs_format_recall(const struct bs_external *external, struct bs_external *found,
		     enum bs_parent_format named, bool force, struct bs_report *report);
/* BS_PARENT_UNNAMED for a parent that only SPDK has seen. */
enum bs_parent_format bs_external_format(const struct bs_external *external);

/* external_source.c: the device or file itself. */

/* Opens @path into an entry that has none, and reads nothing. Close it regardless. */
int bs_source_open(struct bs_external *external, const char *path, struct bs_report *report);
/* Of a source that is read as a raw image. */
int bs_source_fingerprint(struct bs_external *external, struct bs_report *report);
void bs_source_close(struct bs_external *external);
/* No I/O may be using either. */
void bs_source_swap(struct bs_external *a, struct bs_external *b);
/* They are the same device or file. */
bool bs_source_same_object(const struct bs_external *a, const struct bs_external *b);
/* And they show the same content. */
bool bs_source_same(const struct bs_external *a, const struct bs_external *b);
/* The device was removed or has shrunk. */
bool bs_source_is_gone(const struct bs_external *external);
/* As bs_external_read(), but the bytes of the device or file itself. */
int bs_source_read(struct bs_external *external, u64 offset, struct iov_iter *to);

/*
 * Fills @to from any offset, with zeros past the end. Needs a pass or the pool's
 * lock, and sleeps; it is safe in writeback.
 */
int bs_external_read(struct bs_external *external, u64 offset, struct iov_iter *to);

#endif
