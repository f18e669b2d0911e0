/* SPDX-License-Identifier: GPL-2.0 */
/* What the commands that go to the module share. */
#ifndef BSL_CONTROL_H
#define BSL_CONTROL_H

#include "core/core.h"
#include "offline/lease.h"

/* ref.c: from the ways that a program names a blob, a store or a path to attributes. */

enum ref_kind { REF_NAME, REF_ID, REF_UUID, REF_DEVICE };

struct blob_ref {
	enum ref_kind kind;
	char store[PATH_MAX];	/* empty for a UUID or a device */
	char name[PATH_MAX];
	u64 id;
	u8 uuid[16];
	u32 device;
};

/*
 * With a @store, which may be NULL, a bare name is one in that store. A name that
 * the store has wins over an id or a UUID; asking leaves a begun request as it is.
 */
int bsl_parse_ref(struct blobstore *bs, const char *text, const char *store, struct blob_ref *ref);
/* STORE/NAME for a blob that is yet to be; with a @store, NAME alone, and no other store. */
int bsl_parse_new_name(struct blobstore *bs, const char *text, const char *store,
		       struct blob_ref *ref);
void bsl_put_ref(struct bsc *c, enum blobstore_attr type, const struct blob_ref *ref);
/* Parses, and adds to the handle's request. */
int bsl_put_blob(struct blobstore *bs, enum blobstore_attr type, const char *text,
		 const char *store);
/* The blob, or the STORE, of an earlier reply. */
void bsl_put_same_blob(struct bsc *c, enum blobstore_attr type, const struct bsc_msg *blob);
void bsl_put_same_store(struct bsc *c, const struct bsc_msg *msg);
/* STORE, from a name that the program gave. */
void bsl_put_store(struct bsc *c, const char *name);
/* PATH, made absolute. Links are kept, since they may be the stable name. */
int bsl_put_path(struct blobstore *bs, struct bsc *c, const char *path);
/* Adds an external parent to the handle's request. @id may be NULL. Reads PARENT_FORMAT. */
int bsl_put_parent(struct blobstore *bs, const char *id, const char *path,
		   const struct blobstore_option *options);

/* "STORE/NAME", or "STORE" if the message names no blob. */
struct bsl_name {
	char text[2 * BLOBSTORE_NAME_MAX + 2];
} bsl_name(const struct bsc_msg *msg);

/* request.c: a handle builds one request at a time. A failure leaves a reply empty. */

struct bsc *bsl_request(struct blobstore *bs, enum blobstore_cmd cmd);
struct bsc *bsl_request_dump(struct blobstore *bs, enum blobstore_cmd cmd);
/* Sends it, and passes on the module's notes or its error, which it says of @object. */
int bsl_submit(struct blobstore *bs, const char *object, struct bsc_reply *reply);
/* The same, where reply->msg[0] must exist. */
int bsl_submit_one(struct blobstore *bs, const char *object, struct bsc_reply *reply);
/* Records the failure of a call that was made directly on @c. */
int bsl_fail_request(struct blobstore *bs, const struct bsc *c, int err, const char *object);

/* query.c */

int bsl_get_store(struct blobstore *bs, const char *name, struct bsc_reply *reply);
int bsl_get_blob(struct blobstore *bs, const char *text, const char *store,
		 struct bsc_reply *reply);
int bsl_get_store_or_blob(struct blobstore *bs, const char *text, struct bsc_reply *reply);
int bsl_get_job(struct blobstore *bs, u32 job, struct bsc_reply *reply);
/* Sends a dump whose one argument is a STORE, or nothing for NULL. */
int bsl_dump_store(struct blobstore *bs, enum blobstore_cmd cmd, const char *store,
		   struct bsc_reply *reply);
/* The same for the store of an earlier reply. */
int bsl_dump_same_store(struct blobstore *bs, enum blobstore_cmd cmd, const struct bsc_msg *msg,
			struct bsc_reply *reply);
/* Parses a ref, and asks for its store if the text does not give it. */
int bsl_resolve_ref(struct blobstore *bs, const char *text, struct blob_ref *ref);
/* Says why the blob that @text names has no device. */
int bsl_fail_no_device(struct blobstore *bs, const char *text, const struct bsc_msg *blob);

static inline bool bsl_is_blob(const struct bsc_msg *msg)
{
	return bsc_has(msg, BLOBSTORE_A_ID);
}

/* volume.c */

/* The 16 bytes of VOLUME_UUID, or NULL. */
const u8 *bsl_volume_uuid(const struct bsc_msg *blob);

/* It is a volume's own blob, and not one of the snapshots. */
static inline bool bsl_heads_volume(const struct bsc_msg *blob)
{
	return bsc_has(blob, BLOBSTORE_A_VOLUME_USED);
}

/* Frees the messages of @reply that @keep does not want. */
void bsl_filter(struct bsc_reply *reply, bool (*keep)(const struct bsc_msg *msg, void *context),
		void *context);

/* xattr.c */

/* What an archive calls its snapshot's time and volume. No blob is given this xattr. */
#define BSL_ORIGIN_KEY "blobstore.origin"

/* Adds the pairs of XATTR_KEY and XATTR_VALUE to the handle's request, which makes @blob. */
int bsl_put_new_xattrs(struct blobstore *bs, const char *blob,
		       const struct blobstore_option *options);
/* A blob that has no UUID has no identity, and gets zeros. So does one that has gone. */
int bsl_get_identity(struct blobstore *bs, const struct bsc_msg *blob, u8 identity[16]);
/* Adds the ITEM that gives @blob this identity. */
void bsl_put_identity(struct bsc *c, const struct bsc_msg *blob, const u8 identity[16]);

/* udev.c: these return at once unless udev is running. */

/* Waits until each blob's links lead to its device, or are gone if it has none. */
void bsl_await_links(struct blobstore *bs, const struct bsc_reply *blobs);
/* Waits until names that were deleted or renamed no longer lead to the blobs' devices. */
void bsl_await_unlinked(struct blobstore *bs, const struct bsc_reply *blobs);
/* The blobs of a store, or none if there are no links to wait for. */
int bsl_get_linked_blobs(struct blobstore *bs, const char *store, struct bsc_reply *blobs);
/* bsl_await_links() for the store of an earlier reply. */
int bsl_await_store_links(struct blobstore *bs, const struct bsc_msg *msg);
/* udev opens a device while it handles an event. True if it is worth trying again. */
bool bsl_await_udev_close(unsigned int attempt);

/* guard.c: making sure that nobody is using a disk, here or on another host. */

int bsl_open_device(struct blobstore *bs, struct off_device *device, const char *path, int flags);
/* Refuses a second path to the disk of an attached store. @to_write lets it look harder. */
int bsl_refuse_attached(struct blobstore *bs, const char *path, bool to_write);
/* The same for a parent, which must not change. A claimed device is left to the module. */
int bsl_refuse_attached_parent(struct blobstore *bs, const char *path);
/* Takes the lease, if the device holds a multihost store. */
int bsl_take_lease(struct blobstore *bs, struct off_lease *lease, struct off_device *device,
		   const char *path);
/* blobstore_guard_overwrite() for a descriptor, if that is a block device. */
int bsl_guard_output(struct blobstore *bs, int fd);
/* Fails if another program has labelled a store's device. Unless @writing it is only a note. */
int bsl_check_owner(struct blobstore *bs, struct off_device *device, const char *path,
		    bool writing);
/* The same before an attach. Whatever keeps it from looking is left for the module to report. */
int bsl_check_owner_at(struct blobstore *bs, const char *path);

/* job.c */

/*
 * Open it before the job starts, so that its end cannot be missed however
 * many other jobs end meanwhile. Close it with bsc_close(&watch->events).
 */
struct job_watch {
	struct bsc events;
	bsc_handler on_event;	/* optional: sees every event, with @context */
	void *context;
	const char *part_of;	/* optional: whose work the job is, which has its own progress */
	bool cancelling;	/* being cancelled is success */
	bool finding_damage;	/* so is an end that reports damaged data */
	bool found_damage;
};

int bsl_watch_jobs(struct blobstore *bs, struct job_watch *watch, const char *object);
/* Reports progress until the job of this reply ends, and returns how it did. */
int bsl_follow_job(struct blobstore *bs, struct job_watch *watch, const struct bsc_msg *job);
/* Why a job failed. */
const char *bsl_job_failure(const struct bsc_msg *job);
const char *bsl_job_kind_name(u32 kind);
/* The failure of a wait that the program's progress function has ended. */
int bsl_stop_waiting(struct blobstore *bs, const char *object);

static inline bool bsl_job_is_running(const struct bsc_msg *job)
{
	return bsc_u32(job, BLOBSTORE_A_STATE) == BLOBSTORE_JOB_RUNNING;
}

#endif
