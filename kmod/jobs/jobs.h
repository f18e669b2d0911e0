/* SPDX-License-Identifier: GPL-2.0 */
/*
 * Background jobs. A store's jobs take turns at short steps, each of which runs
 * under the command lock. That lock covers everything here.
 */
#ifndef BS_JOB_H
#define BS_JOB_H

#include <linux/uuid.h>

#include "volume/volume.h"

struct bs_compressor;

#define BS_JOB_BLOCKS	BS_COPY_BLOCKS	/* in catalog->jobs->buffer */

/*
 * What a step returns, unless it fails with a negative errno and a report.
 * -EINPROGRESS is no failure: its next turn comes when its fetch has ended.
 */
enum bs_step { BS_STEP_DONE, BS_STEP_AGAIN };

/* Whole zones that are to be compressed. */
struct bs_pack_span {
	u64 block, end;
	bool only_mixed;	/* as in struct bs_pack */
	u64 damaged;		/* the same */
};

struct bs_scrub;

struct bs_job {
	struct list_head node;	/* in the list of running or of ended jobs */
	struct bs_catalog *catalog;
	u32 id;
	enum blobstore_job_kind kind;
	enum blobstore_job_state state;
	struct bs_blob *blob;	/* NULL once it has ended, or if it is the store's */
	u64 blob_id;		/* or BSF_NO_BLOB */
	char blob_name[BLOBSTORE_NAME_MAX + 1];
	u64 done, total;	/* bytes */
	u64 rate;
	int error;		/* negative; a merge that has one goes on trying */
	char reason[BS_REPORT_TEXT];

	int (*step)(struct bs_job *job, struct bs_report *report);
	u64 cursor;		/* the step's own, as is the union */
	union {
		u64 lineage;	/* of a decouple: a hash of the layers that it drops */
		u64 page_limit;		/* of a merge */
		u64 phase;	/* of a settle */
		u64 mended;	/* by a scrub: the last page of the table, plus one */
	};
	struct bs_pack_span span;	/* of a compression, or what a merge is to pack again */
	struct bs_scrub *scrub;	/* freed with the job; NULL in the other kinds */
	struct bs_copier copier;
	struct bs_fetch *fetch;	/* its reads of an external parent, or NULL */
	bool fetches_raw;
	u64 parent;		/* the serial of the last one that it read, or is to verify */
	unsigned long patience;	/* jiffies until which this step may wait for the parent */
	u32 failures;		/* of its last steps */
	bool failing;		/* it was announced so, and no step has worked since */
	u64 moved;		/* a step adds the bytes that count against the rate */
	u64 due;		/* ktime_get_ns() */
};

/* The jobs of one store. */
struct bs_jobs {
	struct bs_catalog *catalog;
	struct delayed_work work;

	/* Under the query lock. Only the holder of the command lock takes a job off them. */
	struct list_head running;	/* in the order of their turns */
	struct list_head ended;
	u32 nr_ended;

	/* Under the command lock. */
	void *buffer;		/* BS_JOB_BLOCKS and their sums, while there are jobs */
	struct bs_compressor *compressor;	/* as long, once one has needed it */
	u64 guest_requests;	/* when the last step began */
	u64 yield_until;	/* ktime_get_ns(); for jobs that have no rate */
};

/* A checksum for each block of the job buffer. */
static inline u64 *bs_job_sums(struct bs_catalog *catalog)
{
	return catalog->jobs->buffer + BS_JOB_BLOCKS * BSF_UNIT;
}

/* What a user can ask for. @stop is a UUID, or NULL. */
struct bs_job *bs_fill_start(struct bs_blob *blob, enum blobstore_job_kind kind, u64 rate,
			     struct bs_report *report);
struct bs_job *bs_scrub_start(struct bs_blob *blob, u64 rate, const u8 *stop,
			      enum blobstore_round round, struct bs_report *report);
/* With BSF_UNCOMPRESSED, as the snapshot says or else with zstd. It starts at the byte @offset. */
struct bs_job *bs_compress_start(struct bs_blob *blob, enum bsf_algorithm algorithm, u64 rate,
				 u64 offset, struct bs_report *report);
/* Forgets how far the scrubs of @blob have got, or with NULL those of the whole store. */
int bs_scrubs_reset(struct bs_catalog *catalog, struct bs_blob *blob, struct bs_report *report);
/* Before a detach: records how far the running scrubs have got. */
void bs_scrubs_save(struct bs_catalog *catalog);
int bs_job_cancel(struct bs_job *job, struct bs_report *report);
/* Ends the pause of a job whose last step failed, and clears its error. */
int bs_job_retry(struct bs_job *job, struct bs_report *report);
/* The running or ended job with the least id from @id on, or NULL. */
struct bs_job *bs_job_next(struct bs_catalog *catalog, u32 id);

/* Under the query lock: has jobs delete the temporary blobs of a client that has gone. */
void bs_jobs_abandon(struct bs_catalog *catalog, u32 client);
/* Has the merges that keep failing try again now. */
void bs_jobs_retry(struct bs_catalog *catalog);
/* The external parent that the job is reading, or NULL. Either lock will do. */
struct bs_external *bs_job_external(struct bs_job *job);

/* verify.c */

/* Under the query lock: the verify job that is running for it, or NULL. */
struct bs_job *bs_verify_job(struct bs_catalog *catalog, const struct bs_external *external);

/* As bs_fetch_read(), for a step. */
int bs_job_fetch(struct bs_job *job, struct bs_external *external, bool raw, u64 block, u32 count,
		 void *buf);

/* As bs_copy_inherited(), for a step. */
int bs_job_copy(struct bs_job *job, struct bs_layer *layer, struct bs_layer *stop, u64 *block,
		u64 end, unsigned int flags);

/* Making a job cannot fail, since its root may have committed. */
struct bs_job *bs_job_new(struct bs_catalog *catalog, enum blobstore_job_kind kind,
			  int (*step)(struct bs_job *job, struct bs_report *report));
void bs_job_queue(struct bs_job *job, struct bs_blob *blob);
/* These two in memory alone. @blob may be NULL. */
void bs_job_assign(struct bs_job *job, struct bs_blob *blob);
void bs_job_end(struct bs_job *job, enum blobstore_job_state state);
/* While the margins are not empty, the jobs' worker looks at them every second. */
void bs_jobs_watch_margins(struct bs_catalog *catalog);
void bs_jobs_init(struct bs_jobs *jobs, struct bs_catalog *catalog);
/* Restarts the jobs that a detach or a crash cut short. */
void bs_jobs_resume(struct bs_catalog *catalog);
/* Without the lock, once the store is detached. */
void bs_jobs_destroy(struct bs_catalog *catalog);

/* margins.c: moving data out of the margins. Trouble is told in notes. */

/* Call whenever they have been placed: at a writable attach, a grow and a conversion. */
void bs_jobs_guard_margins(struct bs_catalog *catalog, struct bs_report *report);
/* Whether something is left there to move or erase. */
bool bs_jobs_margins_pending(struct bs_catalog *catalog);
/* Goes on with that, if space has been freed. It costs nothing otherwise. */
void bs_jobs_tend_margins(struct bs_catalog *catalog);
/* The same before a detach, with all that has been freed so far. */
void bs_jobs_finish_margins(struct bs_catalog *catalog);

#endif
