/* SPDX-License-Identifier: GPL-2.0 */
/*
 * libblobstore: managing stores and blobs from a program. See libblobstore(3).
 *
 * The library never prints or exits, and keeps all of its state in handles. One
 * thread at a time may use a handle and the objects that were opened from it.
 *
 * A function that returns an int returns an enum blobstore_status, unless it says
 * otherwise. A record or a list that a function hands back through its last
 * argument is the caller's to free. It is NULL after a failure, and that argument
 * may itself be NULL if the result is not wanted.
 *
 * A blob is named "STORE/NAME", "STORE/0xID", by its UUID or by the path of its
 * device. A second blob in the same call may be a bare name in the store of the
 * first. In the name of a store or a blob, \xNN stands for that byte.
 */
#ifndef LIBBLOBSTORE_H
#define LIBBLOBSTORE_H

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

#include "blobstore.h"

#ifdef __cplusplus
extern "C" {
#endif

/* Handles */

struct blobstore;

/* NULL if there is no memory. The handle connects to the module when it first needs to. */
struct blobstore *blobstore_new(void);
/* Close the event streams and the blobmaps of the handle first. */
void blobstore_free(struct blobstore *bs);
const char *blobstore_version(void);

/* A sentence for the user about a call that goes on. The cause may be UNKNOWN. */
typedef void (*blobstore_note_fn)(void *context, enum blobstore_cause cause, const char *text);
/*
 * How far a long step is, in bytes; @total is 0 if it is unknown. A NULL @label
 * ends the step. Returning true cancels a transfer, or the wait for a job.
 */
typedef bool (*blobstore_progress_fn)(void *context, const char *label, uint64_t done,
				      uint64_t total);

/* Both are called in the caller's thread, and must not use the handle. */
void blobstore_on_note(struct blobstore *bs, blobstore_note_fn fn, void *context);
void blobstore_on_progress(struct blobstore *bs, blobstore_progress_fn fn, void *context);

/* Errors */

enum blobstore_status {
	BLOBSTORE_OK,
	BLOBSTORE_FAILED,
	BLOBSTORE_INVALID,
	BLOBSTORE_NOT_FOUND,
	BLOBSTORE_EXISTS,
	BLOBSTORE_IN_USE,
	BLOBSTORE_NO_SPACE,
	BLOBSTORE_DAMAGED,
};

struct blobstore_error;

/* Describes the call that has just failed. It lasts until the next call on the handle. */
const struct blobstore_error *blobstore_last_error(const struct blobstore *bs);
enum blobstore_status blobstore_error_status(const struct blobstore_error *error);
enum blobstore_cause blobstore_error_cause(const struct blobstore_error *error);
/* A positive errno. */
int blobstore_error_errno(const struct blobstore_error *error);
/* "OBJECT: what went wrong". It may hold any byte that a disk holds: escape it to show it. */
const char *blobstore_error_message(const struct blobstore_error *error);

/* Options */

enum blobstore_option_key {
	BLOBSTORE_OPT_END,
	BLOBSTORE_OPT_SKIP,		/* stands in the place of an option that is not given */
	BLOBSTORE_OPT_NAME,		/* text: of a store */
	BLOBSTORE_OPT_TYPE,		/* text */
	BLOBSTORE_OPT_COMPAT,		/* enum blobstore_compat */
	BLOBSTORE_OPT_FORCE,		/* switch */
	BLOBSTORE_OPT_READ_ONLY,	/* switch */
	BLOBSTORE_OPT_NEW_UUID,		/* switch */
	BLOBSTORE_OPT_SHARED_UUID,	/* switch */
	BLOBSTORE_OPT_NO_EXTERNAL,	/* switch: follow no path that the store has recorded */
	BLOBSTORE_OPT_EXTERNAL_ID,	/* text */
	BLOBSTORE_OPT_EXTERNAL_PATH,	/* text: where the EXTERNAL_ID just before it is */
	BLOBSTORE_OPT_PARENT_FORMAT,	/* enum blobstore_parent_format */
	BLOBSTORE_OPT_NO_LINKS,		/* switch: do not wait for udev's links */
	BLOBSTORE_OPT_LOW_SPACE,	/* bytes; 0 is off */
	BLOBSTORE_OPT_MULTIHOST,	/* switch */
	BLOBSTORE_OPT_SUPER_BLOB,	/* text: a blob, or "" for none */
	BLOBSTORE_OPT_HIDDEN,		/* switch */
	BLOBSTORE_OPT_PARTITIONS,	/* switch */
	BLOBSTORE_OPT_SIZE,		/* bytes */
	BLOBSTORE_OPT_BLOCK_SIZE,	/* 512 or 4096; 0 for the default */
	BLOBSTORE_OPT_THIN,		/* switch; on unless given */
	BLOBSTORE_OPT_CHECKSUM,		/* switch; off leaves a clone as its parent is */
	BLOBSTORE_OPT_SHRINK,		/* switch */
	BLOBSTORE_OPT_RATE,		/* bytes a second; 0 yields to guests */
	BLOBSTORE_OPT_BACKGROUND,	/* switch: do not wait for the job */
	BLOBSTORE_OPT_SINCE,		/* text: an ancestor */
	BLOBSTORE_OPT_RAW,		/* switch: a plain disk image, not an archive */
	BLOBSTORE_OPT_FILE_NAME,	/* text: what messages call the descriptor */
	BLOBSTORE_OPT_CLUSTER_SIZE,	/* bytes; this and the next three are 0 for the default */
	BLOBSTORE_OPT_METADATA_PAGES,
	BLOBSTORE_OPT_METADATA_PAGE_SIZE,
	BLOBSTORE_OPT_MAX_SIZE,
	BLOBSTORE_OPT_REPAIR,		/* switch */
	BLOBSTORE_OPT_FORMAT_VERSION,	/* 1 or 2; 0 for the default */
	BLOBSTORE_OPT_XATTR_KEY,	/* text */
	BLOBSTORE_OPT_XATTR_VALUE,	/* text: of the XATTR_KEY just before it */
	BLOBSTORE_OPT_QUOTA,		/* bytes; 0 for none */
	BLOBSTORE_OPT_RESERVATION,	/* bytes; 0 for none */
	BLOBSTORE_OPT_RECURSIVE,	/* switch: with the snapshots of a volume */
	BLOBSTORE_OPT_DELETED,		/* switch: also the deleted blobs that still take space */
	BLOBSTORE_OPT_EXACT,		/* switch: round a size up to a sector, not a cluster */
	BLOBSTORE_OPT_COMPRESSION,	/* enum blobstore_compression */
	BLOBSTORE_OPT_FORMAT,		/* text: of a disk image, such as "qcow2" */
	BLOBSTORE_OPT_URI,		/* text: an NBD address, in place of a descriptor */
	BLOBSTORE_OPT_BACKING,		/* text: the directory of an image whose chain is trusted */
	BLOBSTORE_OPT_DRY_RUN,		/* switch */
	BLOBSTORE_OPT_COMPRESS_STREAM,	/* switch */
	BLOBSTORE_OPT_TIMEOUT,		/* seconds; 0 for the default, except in a wait */
	BLOBSTORE_OPT_BRANCH,		/* switch: send to a volume that has diverged */
	BLOBSTORE_OPT_FORGET,		/* switch: send nothing, and release the holds */
	BLOBSTORE_OPT_LIVE,		/* switch: add to volumes that have a writable blob */
	BLOBSTORE_OPT_INCREMENT,	/* text: the path of an archive; each one counts */
	BLOBSTORE_OPT_SKIP_BAD,		/* switch: zeros for blocks that cannot be read */
	BLOBSTORE_OPT_RESTART,		/* switch: from the beginning */
	BLOBSTORE_OPT_COMPRESS,		/* switch */
};

/*
 * Options come as an array that ends with BLOBSTORE_OPT_END, or as NULL. Of a key
 * that repeats, the last counts. A text that is NULL is not given. A function
 * refuses a key that it does not take, with BLOBSTORE_CAUSE_BAD_OPTION.
 */
struct blobstore_option {
	enum blobstore_option_key key;
	uint64_t number;
	const char *text;
};

#define BLOBSTORE_NUMBER(key, number)	{ (key), (number), NULL }
#define BLOBSTORE_TEXT(key, text)	{ (key), 0, (text) }
/* BLOBSTORE_OPTIONS(BLOBSTORE_NUMBER(BLOBSTORE_OPT_THIN, false), ...) is such an array, in C. */
#define BLOBSTORE_OPTIONS(...) \
	((const struct blobstore_option[]){ __VA_ARGS__, BLOBSTORE_NUMBER(BLOBSTORE_OPT_END, 0) })

/* Records and lists */

/*
 * A record describes a store, a blob, an external parent, a job or an event as it
 * was at one instant. Its fields are the attributes that blobstore.h lists for that
 * object, BLOBSTORE_A_*. The records that the library makes itself add these.
 */
enum blobstore_field {
	BLOBSTORE_F_LENGTH = 0x1000,
	BLOBSTORE_F_METADATA_PAGE_SIZE,
	BLOBSTORE_F_SEVERITY,		/* enum blobstore_severity */
	BLOBSTORE_F_FAULTS,
	BLOBSTORE_F_LOSSES,
	BLOBSTORE_F_REPAIRED,
	BLOBSTORE_F_COUNT,
	BLOBSTORE_F_FIRST_KEY,
	BLOBSTORE_F_DATA_SIZE,
	BLOBSTORE_F_FILE_SIZE,
	BLOBSTORE_F_HASH,
	BLOBSTORE_F_IDENTITY,		/* 16 bytes */
	BLOBSTORE_F_BASE,		/* 16 bytes */
	BLOBSTORE_F_BASE_NAME,		/* text */
	BLOBSTORE_F_UPGRADED,
	BLOBSTORE_F_FREED,		/* bytes */
	BLOBSTORE_F_SENT,		/* bytes */
	BLOBSTORE_F_COMPRESSED,
};

struct blobstore_record;
struct blobstore_list;

/* A field that is absent reads as false, 0 or NULL, as does every field of a NULL record. */
bool blobstore_has(const struct blobstore_record *record, unsigned int field);
/* A number of any width, an enum or a bool. */
uint64_t blobstore_number(const struct blobstore_record *record, unsigned int field);
/* What these return points into the record. */
const char *blobstore_text(const struct blobstore_record *record, unsigned int field);
const void *blobstore_bytes(const struct blobstore_record *record, unsigned int field,
			    size_t *length);
/* Steps through a text that repeats, such as BLOBSTORE_A_HOLD. Start with a NULL @previous. */
const char *blobstore_next_text(const struct blobstore_record *record, unsigned int field,
				const char *previous);
/* The 16 bytes of BLOBSTORE_A_UUID. */
const unsigned char *blobstore_uuid(const struct blobstore_record *record);
/* The first nested record of that field, or the one that follows @previous. */
const struct blobstore_record *blobstore_nest(const struct blobstore_record *record,
					      unsigned int field,
					      const struct blobstore_record *previous);
void blobstore_record_free(struct blobstore_record *record);

/* A NULL list is empty. A record belongs to its list, and is NULL past the end. */
size_t blobstore_list_count(const struct blobstore_list *list);
const struct blobstore_record *blobstore_list_at(const struct blobstore_list *list, size_t index);
/* By store, and then by name, with the numbers in names in their order. */
void blobstore_list_sort(struct blobstore_list *list);
/* Oldest first. Blobs of unknown age come before all others, and ties go by name. */
void blobstore_list_sort_by_date(struct blobstore_list *list);
void blobstore_list_free(struct blobstore_list *list);

/* Names */

/* NULL if a store or a blob may be given this name, and otherwise why not. */
const char *blobstore_check_name(const char *name);
/* Turns each \xNN back into its byte, in place. */
void blobstore_unescape(char *text);

/* Queries. A list with a NULL @store covers all stores. */

int blobstore_get_store(struct blobstore *bs, const char *store, struct blobstore_record **result);
int blobstore_get_blob(struct blobstore *bs, const char *blob, struct blobstore_record **result);
/* A store or a blob. Only a blob has BLOBSTORE_A_ID. */
int blobstore_get(struct blobstore *bs, const char *object, struct blobstore_record **result);
/* The blob, whose BLOBSTORE_A_PATH is its device. Fails, and says why, if it has none. */
int blobstore_get_device(struct blobstore *bs, const char *blob, struct blobstore_record **result);
int blobstore_get_job(struct blobstore *bs, uint32_t job, struct blobstore_record **result);
int blobstore_list_stores(struct blobstore *bs, const char *store, struct blobstore_list **result);
int blobstore_list_blobs(struct blobstore *bs, const char *store, struct blobstore_list **result);
/* The same. Options: DELETED. */
int blobstore_list_blobs_with(struct blobstore *bs, const char *store,
			      const struct blobstore_option *options,
			      struct blobstore_list **result);
/*
 * The volume that @blob belongs to: its own blob, if that exists, and then its snapshots,
 * oldest first. Only the former has BLOBSTORE_A_VOLUME_USED. Imported snapshots are also
 * found as "STORE/VOLUME", by the name of the blob that they were taken of. Options: DELETED.
 */
int blobstore_list_volume(struct blobstore *bs, const char *blob,
			  const struct blobstore_option *options, struct blobstore_list **result);
int blobstore_list_externals(struct blobstore *bs, const char *store,
			     struct blobstore_list **result);
/* Records of BLOBSTORE_A_PATH, in the order that they apply, for an external parent's record. */
int blobstore_list_increments(struct blobstore *bs, const struct blobstore_record *external,
			      struct blobstore_list **result);
int blobstore_list_jobs(struct blobstore *bs, const char *store, struct blobstore_list **result);
/* Records of BLOBSTORE_A_KEY and BLOBSTORE_A_VALUE. */
int blobstore_list_xattrs(struct blobstore *bs, const char *blob, struct blobstore_list **result);
/* The same for a blob's record. It asks only if the blob has any; one that has gone has none. */
int blobstore_list_xattrs_of(struct blobstore *bs, const struct blobstore_record *blob,
			     struct blobstore_list **result);
/*
 * What a snapshot shares with the copies that export and import make of it, from its record
 * and its xattrs. False if it has no identity, for want of a UUID.
 */
bool blobstore_identity(const struct blobstore_record *blob, const struct blobstore_list *xattrs,
			unsigned char identity[16]);

typedef void (*blobstore_range_fn)(void *context, const struct blobstore_range *range);

/* The ranges that hold data, in rising order. Options: SINCE, for those that changed. */
int blobstore_diff(struct blobstore *bs, const char *blob, const struct blobstore_option *options,
		   blobstore_range_fn fn, void *context);

/* Stores. A command returns once its effect is durable, and udev has made its links. */

/*
 * Takes the lease of a multihost store, but does not load the module. Options: NAME, TYPE,
 * READ_ONLY, NEW_UUID, SHARED_UUID, NO_EXTERNAL, any number of EXTERNAL_ID with
 * EXTERNAL_PATH, PARENT_FORMAT for all of those, and NO_LINKS.
 */
int blobstore_attach(struct blobstore *bs, const char *device,
		     const struct blobstore_option *options, struct blobstore_record **result);
/* Does the waiting that NO_LINKS left out. */
int blobstore_await_links(struct blobstore *bs, const char *store);
/* Settles an SPDK store first. Options: FORCE, not to. */
int blobstore_detach(struct blobstore *bs, const char *store,
		     const struct blobstore_option *options);
int blobstore_grow(struct blobstore *bs, const char *store, const struct blobstore_option *options,
		   struct blobstore_record **result);
/*
 * Supplies a missing external parent. Options: PARENT_FORMAT, FORCE, NO_LINKS, and INCREMENT
 * for each that is neither where it was, nor has moved along with @path.
 */
int blobstore_provide(struct blobstore *bs, const char *store, const char *id, const char *path,
		      const struct blobstore_option *options, struct blobstore_record **result);
/*
 * One transaction. Options of a store: COMPAT, LOW_SPACE, MULTIHOST, SUPER_BLOB, TYPE.
 * Options of a blob: READ_ONLY, HIDDEN, PARTITIONS, QUOTA, RESERVATION, COMPRESSION.
 */
int blobstore_set(struct blobstore *bs, const char *object, const struct blobstore_option *options,
		  struct blobstore_record **result);
int blobstore_rename(struct blobstore *bs, const char *object, const char *name,
		     const struct blobstore_option *options, struct blobstore_record **result);

/*
 * Blobs. The calls that create, clone or snapshot take up to BLOBSTORE_ITEMS_MAX pairs of
 * XATTR_KEY and XATTR_VALUE too, and set them in the transaction that makes the blob.
 */

/* @blob is "STORE/NAME". Options: EXACT, THIN, CHECKSUM, BLOCK_SIZE. */
int blobstore_create(struct blobstore *bs, const char *blob, uint64_t size,
		     const struct blobstore_option *options, struct blobstore_record **result);
/* Options: SIZE, EXACT, CHECKSUM, BLOCK_SIZE. Without SIZE it has exactly the parent's. */
int blobstore_clone(struct blobstore *bs, const char *snapshot, const char *blob,
		    const struct blobstore_option *options, struct blobstore_record **result);
/*
 * The same options, EXTERNAL_ID and PARENT_FORMAT. Always give the format of a new parent.
 * A full archive takes any number of INCREMENT, in any order.
 */
int blobstore_clone_external(struct blobstore *bs, const char *path, const char *blob,
			     const struct blobstore_option *options,
			     struct blobstore_record **result);
/* Options: EXACT, SHRINK. */
int blobstore_resize(struct blobstore *bs, const char *blob, uint64_t size,
		     const struct blobstore_option *options, struct blobstore_record **result);
/* Up to BLOBSTORE_ITEMS_MAX blobs of one store are one transaction. Options: RECURSIVE. */
int blobstore_delete(struct blobstore *bs, const char *const *blobs, size_t count,
		     const struct blobstore_option *options);
/*
 * Deletes nothing. The result is BLOBSTORE_F_FREED, what deleting them all would free, and
 * BLOBSTORE_A_BLOBS, how many would go. It takes up to BLOBSTORE_DRY_RUN_MAX blobs of each
 * store. Options: RECURSIVE.
 */
int blobstore_delete_dry_run(struct blobstore *bs, const char *const *blobs, size_t count,
			     const struct blobstore_option *options,
			     struct blobstore_record **result);
/* Snapshots @blobs[i] as @names[i]. They share a store, and are taken at one instant. */
int blobstore_snapshot(struct blobstore *bs, const char *const *blobs, const char *const *names,
		       size_t count, const struct blobstore_option *options,
		       struct blobstore_list **result);
int blobstore_rollback(struct blobstore *bs, const char *blob, const char *snapshot,
		       const struct blobstore_option *options, struct blobstore_record **result);
/* Rolls @blobs[i] back to @snapshots[i], all or none. They share a store. */
int blobstore_rollback_many(struct blobstore *bs, const char *const *blobs,
			    const char *const *snapshots, size_t count,
			    const struct blobstore_option *options, struct blobstore_list **result);
/* A snapshot cannot be deleted or made writable while it has a hold. @tag is like a name. */
int blobstore_hold(struct blobstore *bs, const char *snapshot, const char *tag,
		   const struct blobstore_option *options, struct blobstore_record **result);
int blobstore_release(struct blobstore *bs, const char *snapshot, const char *tag,
		      const struct blobstore_option *options, struct blobstore_record **result);
int blobstore_set_parent(struct blobstore *bs, const char *blob, const char *snapshot,
			 const struct blobstore_option *options, struct blobstore_record **result);
/* Options: EXTERNAL_ID, PARENT_FORMAT, INCREMENT. */
int blobstore_set_external_parent(struct blobstore *bs, const char *blob, const char *path,
				  const struct blobstore_option *options,
				  struct blobstore_record **result);

struct blobstore_xattr {
	const char *key;
	const void *value;	/* NULL removes the key */
	size_t length;
};

/* One transaction. */
int blobstore_set_xattrs(struct blobstore *bs, const char *blob,
			 const struct blobstore_xattr *xattrs, size_t count,
			 const struct blobstore_option *options);

/* Jobs. They belong to the module, and go on if the program ends. */

/*
 * Starts an inflate, a decouple, a flatten, a scrub or a compression, and waits for it. The
 * result is the job as it started. Options: RATE, BACKGROUND, and for the last COMPRESSION.
 */
int blobstore_run_job(struct blobstore *bs, enum blobstore_job_kind kind, const char *blob,
		      const struct blobstore_option *options, struct blobstore_record **result);
/* Returns once the job has ended. */
int blobstore_cancel_job(struct blobstore *bs, uint32_t job);
/*
 * Has a merge that keeps failing try again now, and clears its error. It does not wait for
 * the outcome. A job that is running well, or is done, gets only a note. One that has ended
 * otherwise fails with BLOBSTORE_CAUSE_JOB_ENDED.
 */
int blobstore_retry_job(struct blobstore *bs, uint32_t job);
/*
 * Waits until the store has no job left, and its freed space can be allocated. It fails with
 * BLOBSTORE_CAUSE_JOB_FAILED if a job fails meanwhile, or if only merges are left that keep
 * failing; the module goes on trying those. Damage that a scrub or a verify finds is a note.
 * Options: TIMEOUT, after which the cause is BLOBSTORE_CAUSE_TIMED_OUT. With 0 it only looks
 * at the jobs, and commits nothing.
 */
int blobstore_wait(struct blobstore *bs, const char *store, const struct blobstore_option *options);
/*
 * Verifies a blob, or each checksummed blob of a store. The result has the damaged
 * ranges, each of BLOBSTORE_A_STORE, _NAME, _OFFSET and BLOBSTORE_F_LENGTH, or under
 * BACKGROUND the jobs. What was found before a failure is handed back too.
 * It goes on from where the last one stopped. Options: RATE, BACKGROUND, RESTART.
 */
int blobstore_scrub(struct blobstore *bs, const char *object,
		    const struct blobstore_option *options, struct blobstore_list **result);

/* Events */

struct blobstore_events;

int blobstore_events_open(struct blobstore *bs, const struct blobstore_option *options,
			  struct blobstore_events **result);
/* Returns a descriptor that polls as readable while there is something to read. */
int blobstore_events_fd(const struct blobstore_events *events);
/*
 * Waits up to @timeout_ms, or with -1 without end. The result is NULL if nothing came
 * or a signal did. After BLOBSTORE_CAUSE_EVENTS_LOST the stream goes on; list the
 * objects again. Unloading the module wakes nobody, but the next read fails.
 */
int blobstore_events_read(struct blobstore_events *events, int timeout_ms,
			  struct blobstore_record **result);
void blobstore_events_close(struct blobstore_events *events);

/* Transfers. @fd is a file, a device, a pipe or a socket that blocks. It is left open. */

/*
 * Writes from the descriptor's offset, and syncs it. Options: SINCE, RAW, FILE_NAME, SKIP_BAD,
 * COMPRESS, and FORMAT, which is "archive", "raw" or "qcow2".
 * After BLOBSTORE_CAUSE_SKIPPED_BLOCKS, unlike any other failure, the output is complete.
 */
int blobstore_export(struct blobstore *bs, const char *snapshot, int fd,
		     const struct blobstore_option *options);
/* The same. With that cause, @skipped has the ranges, as the result of a scrub does. */
int blobstore_export_with(struct blobstore *bs, const char *snapshot, int fd,
			  const struct blobstore_option *options, struct blobstore_list **skipped);
/*
 * Writes the raw image that a full archive and its increments, in any order, lead to. It needs
 * no module. @names, for messages, may be NULL. With increments, @fd must be able to seek.
 * After a failure, what was written must not be used. Options: FILE_NAME.
 */
int blobstore_extract(struct blobstore *bs, const int *archives, const char *const *names,
		      size_t count, int fd, const struct blobstore_option *options);
/*
 * Makes a snapshot from an archive, with the time and the volume of its original, or a
 * writable blob from a disk image. A failure leaves nothing. Options: FORMAT, URI, BACKING,
 * BLOCK_SIZE, CHECKSUM, COMPRESSION, FILE_NAME; or RAW, with FORCE to take any content as raw.
 */
int blobstore_import(struct blobstore *bs, int fd, const char *blob,
		     const struct blobstore_option *options, struct blobstore_record **result);

/*
 * Replication. The sender and the receiver each read @in and write @out, which lead to the
 * other: pipes or a stream socket. They are left open, and raise no SIGPIPE.
 */

/*
 * Sends the snapshots that the receiver's store @target lacks. @objects are stores, volumes
 * and snapshots, all of one store; a snapshot stands for its volume up to there. A volume
 * that fails does not stop the others: the last failure is returned, and the rest are notes.
 *
 * The result is handed back even then. For each snapshot that arrived it has BLOBSTORE_A_STORE,
 * _NAME, _NEW_NAME, _VOLUME, _TOTAL for its data and _OFFSET where it was resumed, and
 * BLOBSTORE_F_IDENTITY, [_BASE_NAME] and _SENT. Then for each volume that has a snapshot it has
 * _STORE, _VOLUME and _VOLUME_UUID, with _ERROR and _REASON unless it is up to date.
 * Options: RATE, COMPRESS_STREAM, TIMEOUT, DRY_RUN, BRANCH, FORGET, FILE_NAME.
 */
int blobstore_replicate(struct blobstore *bs, const char *const *objects, size_t count,
			const char *target, int in, int out, const struct blobstore_option *options,
			struct blobstore_list **result);
/*
 * Serves one sender, which it does not trust. Only a broken stream fails it; the sender is told
 * of all else. Options: NAME, the one store that may be asked for, and with that LIVE.
 */
int blobstore_receive(struct blobstore *bs, int in, int out,
		      const struct blobstore_option *options);
/*
 * Gives a volume of copied snapshots a writable blob, as a clone of @blob, or of the newest if
 * that is "STORE/VOLUME". @name may be NULL for the volume's. It takes no options yet.
 */
int blobstore_promote(struct blobstore *bs, const char *blob, const char *name,
		      const struct blobstore_option *options, struct blobstore_record **result);

/* Stores that are not attached. These work on devices and image files, without the module. */

/*
 * The result has a store's name, UUID and geometry. Options: NAME, which is required, TYPE,
 * COMPAT, CLUSTER_SIZE, BLOCK_SIZE, METADATA_PAGES, METADATA_PAGE_SIZE, MAX_SIZE,
 * FORMAT_VERSION, FORCE.
 */
int blobstore_format(struct blobstore *bs, const char *path, const struct blobstore_option *options,
		     struct blobstore_record **result);
/* Reads the UUID of the store at @path. */
int blobstore_identify(struct blobstore *bs, const char *path, unsigned char uuid[16]);
/*
 * Fails if @path is the disk of a store that is attached here or on another host. Call it
 * before replacing a file. The functions here that write to a device do so themselves.
 */
int blobstore_guard_overwrite(struct blobstore *bs, const char *path);

enum blobstore_severity {
	BLOBSTORE_FINDING_NOTE,
	BLOBSTORE_FINDING_FAULT,
	BLOBSTORE_FINDING_MENDED,
	BLOBSTORE_FINDING_LOST,
};

/* A finding is BLOBSTORE_F_SEVERITY, BLOBSTORE_A_REASON and, if it is of a blob, _ID and _NAME. */
typedef void (*blobstore_finding_fn)(void *context, const struct blobstore_record *finding);

/*
 * Fails with BLOBSTORE_DAMAGED if faults remain. The result is BLOBSTORE_A_STORE and
 * BLOBSTORE_F_FAULTS, _LOSSES and _REPAIRED. It is handed back whenever the store
 * could be checked, even with a failure. @fn may be NULL. Options: REPAIR.
 */
int blobstore_check(struct blobstore *bs, const char *path, const struct blobstore_option *options,
		    blobstore_finding_fn fn, void *context, struct blobstore_record **result);

/*
 * Converts a store to format 2, whole or not at all, and moves no data. The result is
 * BLOBSTORE_A_PATH and _FORMAT_VERSION, BLOBSTORE_F_FREED, and BLOBSTORE_F_UPGRADED, which is
 * false if the store had that format already. It takes no options yet.
 */
int blobstore_upgrade(struct blobstore *bs, const char *path,
		      const struct blobstore_option *options, struct blobstore_record **result);

enum blobstore_dump_item {
	BLOBSTORE_DUMP_OBJECT,	/* its members follow, up to an END */
	BLOBSTORE_DUMP_ARRAY,	/* the same; they have no keys */
	BLOBSTORE_DUMP_END,
	BLOBSTORE_DUMP_NULL,
	BLOBSTORE_DUMP_BOOL,
	BLOBSTORE_DUMP_NUMBER,
	BLOBSTORE_DUMP_BYTES,	/* @number of them, at @bytes */
};

typedef void (*blobstore_dump_fn)(void *context, enum blobstore_dump_item item, const char *key,
				  uint64_t number, const void *bytes);

/* Walks all of a store's metadata as one object. */
int blobstore_dump(struct blobstore *bs, const char *path, const struct blobstore_option *options,
		   blobstore_dump_fn fn, void *context);

/* Blobmaps: files of read-only values under consecutive keys. An archive is one. */

struct blobstore_map;
struct blobstore_map_writer;

/*
 * Maps the file, in constant time. Look-ups are then safe, but only a verify shows that the
 * values are right. A file that shrinks while it is mapped raises SIGBUS. Options: FILE_NAME.
 */
int blobstore_map_open(struct blobstore *bs, int fd, const struct blobstore_option *options,
		       struct blobstore_map **result);
/* Reads the whole file, and checks its index and its hash. */
int blobstore_map_verify(struct blobstore_map *map);
/* Checks the manifest, the extents and any frames of an archive. Any other blobmap passes. */
int blobstore_map_verify_archive(struct blobstore_map *map);
/* Constant time. *@value points into the file. */
int blobstore_map_get(struct blobstore_map *map, uint64_t key, const void **value, size_t *size);
/*
 * BLOBSTORE_F_COUNT, _FIRST_KEY, _DATA_SIZE, _FILE_SIZE and _HASH. An archive adds _IDENTITY and
 * _COMPRESSED, its snapshot's BLOBSTORE_A_SIZE and _WRITTEN, its _CREATED, _VOLUME and
 * _VOLUME_UUID where they are known, and for an increment BLOBSTORE_F_BASE and _BASE_NAME.
 */
int blobstore_map_describe(struct blobstore_map *map, struct blobstore_record **result);
void blobstore_map_close(struct blobstore_map *map);

/*
 * Writes front to back in fixed memory. Declare the size of each of the @count values,
 * then write their bytes in pieces of any length, then finish. Once the descriptor has failed,
 * every further call does. Options: FILE_NAME.
 */
int blobstore_map_writer_open(struct blobstore *bs, int fd, uint64_t first_key, uint64_t count,
			      const struct blobstore_option *options,
			      struct blobstore_map_writer **result);
int blobstore_map_writer_declare(struct blobstore_map_writer *writer, uint64_t size);
int blobstore_map_writer_write(struct blobstore_map_writer *writer, const void *bytes, size_t size);
int blobstore_map_writer_finish(struct blobstore_map_writer *writer);
void blobstore_map_writer_close(struct blobstore_map_writer *writer);

#ifdef __cplusplus
}
#endif

#endif
