/* SPDX-License-Identifier: GPL-2.0 */
/*
 * Background jobs. A pool's jobs take turns at short steps, each of which runs
 * under the pool's lock. That lock covers everything here.
 */
#ifndef BS_JOB_H
#define BS_JOB_H

#include <linux/uuid.h>

#include "volume/volume.h"

#define BS_JOB_BLOCKS	256U	/* in pool->job_buffer */

/* What a step returns, unless it fails with a negative errno and a report. */
enum bs_step { BS_STEP_DONE, BS_STEP_AGAIN };

struct bs_job {
	struct list_head node;	/* in the pool's jobs or ended_jobs */
	struct bs_pool *pool;
	u32 id;
	enum blobstore_job_kind kind;
	enum blobstore_job_state state;
	struct bs_blob *blob;	/* NULL once it has ended, or if it is the store's */
	u64 blob_id;		/* or BSF_NO_BLOB */
	char blob_name[BLOBSTORE_NAME_MAX + 1];
	u64 done, total;	/* bytes */
	u64 rate;
	uuid_t stop;		/* an ancestor that a scrub need not enter, or null */
	int error;		/* negative */
	char reason[BS_REPORT_TEXT];

	int (*step)(struct bs_job *job, struct bs_report *report);
	u64 cursor;		/* the step's own, as is the union */
	union {
		u64 lineage;	/* of a decouple: a hash of the layers that it drops */
		u64 phase;	/* of a settle */
		u64 mended;	/* by a scrub: the last page of the table, plus one */
	};
	u64 damaged;		/* blocks that a scrub has found */
	u32 failures;		/* of its last steps */
	u64 moved;		/* a step adds the bytes that count against the rate */
	u64 due;		/* ktime_get_ns() */
};

/* A checksum for each block of the job buffer. */
static inline u64 *bs_job_sums(struct bs_pool *pool)
{
	return pool->job_buffer + BS_JOB_BLOCKS * BSF_UNIT;
}

/* What a user can ask for. @stop is a UUID, or NULL. */
struct bs_job *bs_fill_start(struct bs_blob *blob, enum blobstore_job_kind kind, u64 rate,
			     struct bs_report *report);
struct bs_job *bs_scrub_start(struct bs_blob *blob, u64 rate, const u8 *stop,
			      struct bs_report *report);
int bs_job_cancel(struct bs_job *job, struct bs_report *report);
/* The running or ended job with the least id from @id on, or NULL. */
struct bs_job *bs_job_next(struct bs_pool *pool, u32 id);

/* For the blob layer. Making a job cannot fail, since its root may have committed. */
struct bs_job *bs_job_new(struct bs_pool *pool, enum blobstore_job_kind kind,
			  int (*step)(struct bs_job *job, struct bs_report *report));
void bs_job_queue(struct bs_job *job, struct bs_blob *blob);
/* These two in memory alone. @blob may be NULL. */
void bs_job_assign(struct bs_job *job, struct bs_blob *blob);
void bs_job_end(struct bs_job *job, enum blobstore_job_state state);
/* While the margins are not empty, the jobs' worker looks at them every second. */
void bs_jobs_watch_margins(struct bs_pool *pool);
void bs_jobs_init(struct bs_pool *pool);
/* Without the lock, once the pool is detached. */
void bs_jobs_destroy(struct bs_pool *pool);

#endif
