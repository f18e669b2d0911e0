/* SPDX-License-Identifier: GPL-2.0 */
/* A store as a whole: its layers wired together, from attach to detach. */
#ifndef BS_STORE_H
#define BS_STORE_H

#include <linux/kfifo.h>
#include <linux/kref.h>

#include "jobs/jobs.h"

/* Belongs to lease.c. */
struct bs_lease {
	struct bs_device *dev;
	struct bs_journal *journal;

	/* Under its lock. */
	struct bsf_lease state;	/* the token is 0 unless it is held */
	u64 renewed;		/* ktime_get_boottime_ns() when the last good beat began */
	void *unit;
	struct mutex lock;	/* held across a beat; outside the commit lock */
	struct delayed_work work;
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
	struct mutex stamp_lock;	/* held while a path is compared; outside the store's */
	u8 uuid[16];
	bool has_uuid;		/* and nobody had it before */
	bool shared;		/* it is a copy that has the UUIDs of its original; never changes */
};

struct bs_mismatch {
	u64 blob_id;
	u64 offset;
};

/* What lower layers have reported from any context, until its event is raised; see events.c. */
struct bs_notices {
	struct work_struct work;
	unsigned long news;		/* a bit for each enum bs_news */
	spinlock_t lock;		/* for the queue */
	DECLARE_KFIFO(mismatches, struct bs_mismatch, 256);
};

/* Belongs to watch.c, and is under the query lock. */
struct bs_watch {
	struct delayed_work work;
	struct {
		bool announced;		/* as low, by the last event */
		struct bs_warning warning;
	} marks[BS_NEWS_LOW_METADATA + 1];
};

struct bs_store {
	/* The layers, from the bottom. */
	struct bs_device dev;
	struct bs_journal journal;
	struct bs_space space;
	struct bs_maps maps;
	struct bs_sums sums;
	struct bs_pipeline pipeline;
	struct bs_catalog catalog;
	struct bs_jobs jobs;

	struct bs_lease lease;
	struct bs_power power;
	struct bs_identity identity;
	struct bs_notices notices;
	struct bs_watch watch;
	struct lock_class_key flush_key;	/* for its disks' flush queues */

	struct kref ref;
	u32 serial;			/* its index among the stores */
	bool attached;			/* false until attach has succeeded; unlocked */
};

static inline struct bs_store *bs_store_of(struct bs_catalog *catalog)
{
	return container_of(catalog, struct bs_store, catalog);
}

/* registry.c. No lock is held. A store is returned with a reference, and may be detached. */

struct bs_store *bs_store_find(const char *name);
/* The store with the least serial from *serial on, which is updated; or NULL. */
struct bs_store *bs_store_next(u32 *serial);
void bs_store_put(struct bs_store *store);

/* attach.c */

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

/* No lock is held. The store is returned with a reference and its command lock. */
struct bs_store *bs_store_attach(const struct bs_attach_args *args, struct bs_report *report);
/* Sets *job if the store must settle first, and to NULL if it is gone. */
int bs_store_detach(struct bs_store *store, bool force, struct bs_job **job,
		    struct bs_report *report);

/* settings.c, under the command lock. The last needs only the query lock. */

int bs_store_set(struct bs_store *store, const struct bs_store_settings *to,
		 struct bs_report *report);
int bs_store_grow(struct bs_store *store, struct bs_report *report);
bool bs_store_uuid(struct bs_store *store, u8 uuid[16]);

/* twins.c */

/* No lock is held. -EBUSY if @path leads to the disk of an attached store. */
int bs_twins_check_path(const char *path, bool may_write, struct bs_report *report);

/* power.c */

/* True if the caller is the task that hibernates the host, and the image has been taken. */
bool bs_power_saves_image(void);

int bs_power_init(void);
void bs_power_exit(void);

#endif
