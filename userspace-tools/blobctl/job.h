/* SPDX-License-Identifier: GPL-2.0 */
/* Following a background job to its end. */
#ifndef BLOBCTL_JOB_H
#define BLOBCTL_JOB_H

#include "blobctl.h"

/*
 * Open it before the job starts, so that its end cannot be missed however
 * many other jobs end meanwhile.
 */
struct job_watch {
	struct bsc events;
	bsc_handler on_event;	/* optional: sees every event, with @context */
	void *context;
	bool cancelling;	/* being cancelled is success */
	bool finding_damage;	/* so is an end that reports damaged data */
	bool found_damage;
};

int job_watch_open(struct job_watch *watch, const char *object);
void job_watch_close(struct job_watch *watch);
/* Shows progress until the job of this reply ends, and returns how it did. */
int follow_job(struct job_watch *watch, const struct bsc_msg *job);
/* The request that starts a job, but for its BLOB. It honours --rate. */
int request_job(const struct args *args, enum blobstore_job_kind kind, struct bsc **c);
/* Follows the job, or under --background prints its number. */
int finish_job(const struct args *args, struct job_watch *watch, const struct bsc_msg *job);

extern const struct opt job_options[];

#endif
