/* SPDX-License-Identifier: GPL-2.0 */
/*
 * The blob layer, as commands see it. A pool is an attached store with its
 * blobs. Unless a function says otherwise, its caller holds the pool's lock,
 * which I/O never takes. A command that returns 0 is durable, has brought the
 * devices up to date and has raised its events; any other fills in the report.
 */
#ifndef BS_BLOB_H
#define BS_BLOB_H

#include <linux/kfifo.h>
#include <linux/kref.h>
#include <linux/semaphore.h>

#include "backing/backing.h"
#include "io/io.h"
#include "store/lease.h"

#define BS_NAME_BUCKETS	4096

struct bs_blob;
struct bs_disk;
struct bs_freeze;
struct bs_job;
struct bs_pool;

struct bs_blob {
	struct bs_blob_io io;	/* follows the layer and the root; see bs_blob_list() */
	struct bs_layer *layer;
	struct bs_pool *pool;
	struct bs_disk *disk;	/* belongs to the disk layer; NULL if there is no device */
	dev_t devt;		/* of that disk */

	/*
	 * Changes under both locks. Size, thinness, parent and limit are the
	 * layer's, and are filled in here only while the root is encoded.
	 */
	struct bsf_root root;
	/* Under the commit lock. */
	u32 *chain;
	u32 nr_chain;
	u32 page_credit;	/* reserved for the chain to grow */
	bool root_dirty;
	bool run_list;		/* its root on disk does not point to its map pages */

	/* Under the pool's lock. */
	char id_name[20];	/* its name if it has none */
	bool name_is_taken;	/* by another blob, so this one goes by its id */
	struct hlist_node name_node;
	char *damage;
	bool needs_repair;	/* damaged, and its map may hold what only this module reads */
	bool has_damaged_child;	/* which is not linked to it, but keeps it from going */
	u32 temporary;		/* the client that it dies with, or 0 */
	u32 pins;		/* commands that have let go of the lock, and will come back to it */
	struct bs_job *job;
};

/* The layer above keeps each blob's device. */
struct bs_device_ops {
	/* Adds, removes or updates the device, as bs_blob_wants_device() says. */
	int (*sync)(struct bs_blob *blob);
	/* The same for every blob, in parallel. */
	int (*sync_all)(struct bs_pool *pool);
	/* Keeps the device from being opened until the next sync; -EBUSY if it is open. */
	int (*seal)(struct bs_blob *blob);
	bool (*is_open)(struct bs_blob *blob);
	/* A handle for the next two, or NULL if the device is not open. */
	struct bs_freeze *(*prepare_freeze)(struct bs_blob *blob, struct bs_report *report);
	/* With no lock: writes back the device and its partitions, and freezes filesystems. */
	int (*freeze)(struct bs_freeze *freeze);
	/* With no lock: undoes that if it was done, and frees the handle. */
	void (*thaw)(struct bs_freeze *freeze);
	/* Drops what the cache has read from the device. */
	void (*invalidate)(struct bs_blob *blob);
	/* True if @bdev is one of the pool's blobs, or a partition of one. */
	bool (*is_own)(const void *pool, struct block_device *bdev);

	/* These go without the pool's lock. The first keeps new requests in their queues. */
	void (*pause)(struct bs_pool *pool);
	bool (*is_drained)(struct bs_pool *pool);
	/* Every device, or only those that a hibernation image may be saved through. */
	void (*unpause)(struct bs_pool *pool, bool swap_only);
};

/*
 * What a layout asks of commands. Each check refuses a result that the layout cannot
 * represent. Any of them may be NULL. None is called under the commit lock.
 */
struct bs_layout_rules {
	/* For a blob that will have these BSF_BLOB_* flags and this sector size. */
	int (*check_features)(struct bs_pool *pool, const char *name, u32 flags, u32 block_size,
			      struct bs_report *report);
	/* For a blob of @clusters that will lie directly on @external, which may be NULL. */
	int (*check_external)(struct bs_pool *pool, const char *name, u64 clusters,
			      const struct bs_external *external, struct bs_report *report);
	/* For @found, which is forced upon the clones of @external. */
	int (*check_replacement)(struct bs_pool *pool, const struct bs_external *external,
				 const struct bs_source *found, struct bs_report *report);
	int (*check_resize)(struct bs_blob *blob, u64 clusters, struct bs_report *report);
	int (*check_decouple)(struct bs_blob *blob, struct bs_report *report);
	int (*check_delete)(struct bs_blob **blobs, unsigned int count, struct bs_report *report);
	void (*before_new_parent)(struct bs_layer *layer);
};

/* The result of a check of the store's rules, or 0 if they have none such. */
#define bs_rules_check(pool, check, ...) ({			\
	__auto_type __check = (pool)->rules[0].check;		\
								\
	__check ? __check(__VA_ARGS__) : 0;			\
})

/* The pool is locked. Of the three pointers, those that the event concerns are set. */
struct bs_event {
	enum blobstore_event kind;
	struct bs_pool *pool;
	struct bs_blob *blob;
	struct bs_external *external;
	struct bs_job *job;
	u64 offset;
};

struct bs_mismatch {
	u64 blob_id;
	u64 offset;
};

/* Belongs to power.c. */
struct bs_power {
	struct list_head node;
	struct work_struct write_back;
	struct delayed_work wake;
	unsigned int attempts;	/* of the wake */
};

/* Belongs to twins.c, and is under its lock. */
struct bs_identity {
	struct list_head node;
	struct bsf_super *sb;	/* as it was at attach, or NULL until it is listed */
	u64 order;
	struct mutex stamp_lock;	/* held while a path is compared; outside the pool's */
	u8 uuid[16];
	bool has_uuid;		/* and nobody had it before */
	bool shared;		/* it is a copy that has the UUIDs of its original; never changes */
};

struct bs_pool {
	struct bs_device dev;
	struct bs_journal journal;
	struct bs_space space;
	struct bs_maps maps;
	struct bs_sums sums;
	struct bs_pipeline pipeline;
	struct bs_lease lease;
	unsigned long news;	/* a bit for each enum bs_news that has yet to raise its event */
	struct work_struct news_work;

	u32 max_chain;		/* pages in a root's chain, so that it fits the journal */
	struct lock_class_key flush_key;	/* for its disks' flush queues */

	/* Checksum mismatches that I/O has seen, until their events are raised. */
	spinlock_t mismatch_lock;
	DECLARE_KFIFO(mismatches, struct bs_mismatch, 256);
	struct work_struct mismatch_work;

	struct bs_power power;
	struct bs_identity identity;

	struct kref ref;
	u32 serial;		/* its index among the pools */
	const struct bs_device_ops *devices;
	void (*event)(const struct bs_event *event);

	/* See lock.c. What follows changes under both, and is read under either. */
	struct mutex lock;
	struct mutex query_lock;
	struct semaphore queue;		/* of commands that wait for the first */
	unsigned int edits;		/* under the first: how deeply it has taken the second */
	unsigned int query_noio;	/* under the second */
	char name[BLOBSTORE_NAME_MAX + 1];	/* changes under the registry's lock too */
	const struct bs_layout_rules *rules;
	bool detached;
	bool attached;		/* false until attach has succeeded */
	struct xarray blobs;	/* by the page of the root; deleted ones and the label too */
	u32 nr_listed;
	struct hlist_head names[BS_NAME_BUCKETS];
	struct bs_blob *label;	/* holds the store's name, or is NULL */
	struct list_head externals;
	struct list_head jobs;		/* running, in turn; the query lock alone may add one */
	struct list_head ended_jobs;
	u32 nr_ended_jobs;
	struct delayed_work job_work;
	void *job_buffer;	/* BS_JOB_BLOCKS and their sums, while there are jobs */
	u64 guest_requests;	/* when the last step began */
	u64 yield_until;	/* ktime_get_ns(); for jobs that have no rate */
};

/* registry.c. No lock is held. A pool is returned with a reference, and may be detached. */

struct bs_pool *bs_pool_find(const char *name);
/* The pool with the least serial from *serial on, which is updated; or NULL. */
struct bs_pool *bs_pool_next(u32 *serial);
void bs_pool_put(struct bs_pool *pool);

/* lock.c */

/* Takes the command lock. -ENOENT if it is detached, or -EINTR if the sender has given up. */
int bs_pool_lock(struct bs_pool *pool, struct bs_report *report);
/* The same in the middle of a command: it returns with the lock whatever the result. */
int bs_pool_relock(struct bs_pool *pool, struct bs_report *report);
void bs_pool_unlock(struct bs_pool *pool);
/* Takes the query lock. False, without it, if the pool is detached. */
bool bs_query_begin(struct bs_pool *pool);
void bs_query_end(struct bs_pool *pool);
/* Under the command lock, around a change that queries could see. These nest. */
void bs_edit_begin(struct bs_pool *pool);
void bs_edit_end(struct bs_pool *pool);
/* Under the query lock. bs_pool_event() is for the holder of the command lock. */
void bs_query_event(struct bs_pool *pool, struct bs_event event);

/* attach.c */

struct bs_external_hint {
	const char *id;
	const char *path;
	enum bs_parent_format format;
};

struct bs_attach_args {
	const char *path;
	const char *name;	/* or NULL */
	const char *type;	/* or NULL */
	bool read_only;
	bool no_external;
	bool new_uuid;
	bool shared_uuid;	/* the sender knows it for a copy */
	u64 lease;		/* the sender's token, or 0 */
	const struct bs_external_hint *hints;
	unsigned int nr_hints;
	const struct bs_device_ops *devices;
	void (*event)(const struct bs_event *event);
};

/* No lock is held. The pool is returned with a reference and its command lock. */
struct bs_pool *bs_pool_attach(const struct bs_attach_args *args, struct bs_report *report);
/* Sets *job if the store must settle first, and to NULL if it is gone. */
int bs_pool_detach(struct bs_pool *pool, bool force, struct bs_job **job,
		   struct bs_report *report);

/* pool_settings.c, settings.c. What is NULL is left as it is. */

struct bs_pool_settings {
	const char *name;
	const char *type;
	const enum blobstore_compat *compat;
	const u64 *low_space;	/* bytes */
	const u64 *super_blob;
	const bool *multihost;
};

int bs_pool_set(struct bs_pool *pool, const struct bs_pool_settings *to, struct bs_report *report);
int bs_pool_grow(struct bs_pool *pool, struct bs_report *report);
bool bs_pool_uuid(struct bs_pool *pool, u8 uuid[16]);

struct bs_blob_settings {
	const char *name;
	const bool *read_only;
	const bool *hidden;
	const bool *partitions;
};

struct bs_xattr_change {
	const char *key;
	const void *value;	/* NULL removes the key */
	size_t length;
};

int bs_blob_set(struct bs_blob *blob, const struct bs_blob_settings *to, struct bs_report *report);
int bs_blob_set_xattrs(struct bs_blob *blob, const struct bs_xattr_change *changes,
		       unsigned int count, struct bs_report *report);
int bs_blob_publish(struct bs_blob *blob, const char *name, bool read_only,
		    const struct bs_xattr_change *xattrs, unsigned int count,
		    struct bs_report *report);
/* False for the name, the UUID and internal ones, among those of blob->root. */
bool bs_xattr_is_users(const struct bsf_xattr *xattr);

/* blob.c */

/* Both find listed blobs; an id finds a temporary one too. NULL if there is none. */
struct bs_blob *bs_blob_by_name(struct bs_pool *pool, const char *name);
struct bs_blob *bs_blob_by_id(struct bs_pool *pool, u64 id);
const char *bs_blob_name(const struct bs_blob *blob);
/* @reason may be NULL. */
enum blobstore_blob_state bs_blob_state(const struct bs_blob *blob, char reason[BSF_WHY]);
bool bs_blob_wants_device(const struct bs_blob *blob);
/* The nearest ancestor that has not been deleted, or NULL. */
struct bs_blob *bs_blob_parent(const struct bs_blob *blob);
/* The external parent at the end of its chain, or NULL. */
struct bs_external *bs_blob_external(const struct bs_blob *blob);

/* Not the label, not deleted and not temporary. */
static inline bool bs_blob_is_listed(const struct bs_blob *blob)
{
	return !(blob->root.flags & BSF_BLOB_DELETED) && blob != blob->pool->label;
}

static inline bool bs_blob_has_sums(const struct bs_blob *blob)
{
	return READ_ONCE(blob->root.flags) & BSF_BLOB_CHECKSUM;
}

static inline u64 bs_blob_size(const struct bs_blob *blob)
{
	return blob->layer->clusters * blob->pool->dev.sb.cluster_size;
}

/* create.c, resize.c, snapshot.c, rebase.c, delete.c */

/* A snapshot in the same pool, or the path of an external parent, or neither. */
struct bs_origin {
	struct bs_blob *snapshot;
	const char *path;
	const char *id;		/* of the external parent; may be NULL */
	enum bs_parent_format format;
	struct bs_source *source;	/* what bs_origin_probe() found at the path */
};

struct bs_create_args {
	const char *name;	/* NULL if temporary */
	u32 temporary;
	const u64 *size;	/* NULL for the parent's */
	u32 block_size;		/* 0 for the default */
	bool thin;
	bool checksum;
	struct bs_origin origin;
};

struct bs_snapshot_pair {
	struct bs_blob *blob;
	const char *name;
	struct bs_blob *snapshot;	/* the result; starts out NULL */
	struct bs_freeze *freeze;	/* for bs_blobs_snapshot() itself */
};

struct bs_blob *bs_blob_create(struct bs_pool *pool, const struct bs_create_args *args,
			       struct bs_report *report);
int bs_blob_resize(struct bs_blob *blob, u64 size, bool shrink, struct bs_report *report);
int bs_blobs_snapshot(struct bs_snapshot_pair *pairs, unsigned int count,
		      struct bs_report *report);
int bs_blob_rollback(struct bs_blob *blob, struct bs_blob *snapshot, struct bs_report *report);
int bs_blob_set_parent(struct bs_blob *blob, const struct bs_origin *origin,
		       struct bs_report *report);
/* The blobs are of one pool, and may be gone afterwards. */
int bs_blobs_delete(struct bs_blob **blobs, unsigned int count, struct bs_report *report);
/* Deletes a temporary blob, open or not. */
void bs_blob_abandon(struct bs_blob *blob);

/* external.c */

/*
 * Opens the origin's path, if it has one. It lets go of the lock meanwhile, so
 * look blobs up afterwards. Put origin->source when the command is over.
 */
int bs_origin_probe(struct bs_pool *pool, struct bs_origin *origin, struct bs_report *report);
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
/* It lets go of the lock while it opens @path. */
int bs_external_provide(struct bs_pool *pool, struct bs_external *external, const char *path,
			enum bs_parent_format format, bool force, struct bs_report *report);
/* Makes it missing, and so degrades its descendants, until another source is provided. */
void bs_external_condemn(struct bs_pool *pool, struct bs_external *external, const char *reason);
/* NULL if it can be read, or else why not. Either lock will do. */
const char *bs_external_trouble(const struct bs_external *external);
/* Under the query lock. */
void bs_externals_count(struct bs_pool *pool);

/* usage.c, diff.c */

/* Clusters owned, and bytes written in them. */
void bs_blob_usage(struct bs_blob *blob, u64 *clusters, u64 *written);
u64 bs_blob_reclaimable(struct bs_blob *blob);
/* 0 if the blob can be compared with @since, which may be NULL. */
int bs_blob_diff_check(struct bs_blob *blob, struct bs_blob *since, struct bs_report *report);
/* The first range at or after @offset, a multiple of 4096; false if there is none. */
bool bs_blob_diff_next(struct bs_blob *blob, struct bs_blob *since, u64 offset,
		       struct blobstore_range *range);

#endif
