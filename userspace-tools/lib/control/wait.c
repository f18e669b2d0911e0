// SPDX-License-Identifier: GPL-2.0
/* Waiting until a store has no job left. */
#include <limits.h>
#include <math.h>
#include <unistd.h>

#include "control/control.h"

#define FIRST_PAUSE_US		2000
#define LONGEST_PAUSE_US	200000
/* A commit gets this long even if the last job took nearly all the time. */
#define LEAST_SYNC_MS		1000
#define JOBS_NAMED		8

struct waiter {
	struct blobstore *bs;
	const char *store;
	u64 timeout;		/* seconds */
	double deadline;	/* infinite without a timeout */
	struct bsc_reply jobs;	/* at the last look */
	u32 retried;		/* the merge that was given one more chance, or 0 */
	char retried_for[256];	/* its error, which the module has then forgotten */
	int error;		/* of the last job to fail meanwhile, or 0 */
	char failure[2048];
};

static bool has_failed(const struct bsc_msg *job)
{
	return bsc_u32(job, BLOBSTORE_A_STATE) == BLOBSTORE_JOB_FAILED;
}

static bool had_failed(const struct bsc_reply *jobs, u32 number)
{
	for (size_t i = 0; i < jobs->count; i++)
		if (bsc_u32(jobs->msg[i], BLOBSTORE_A_JOB) == number)
			return has_failed(jobs->msg[i]);
	return false;
}

/* For when another error is to be returned in its place. */
static void note_failure(struct waiter *waiter)
{
	if (waiter->error)
		bsl_note(waiter->bs, BLOBSTORE_CAUSE_JOB_FAILED, "%s", waiter->failure);
}

/* To find damage is what a scrub or a verify is for. */
static bool has_found_damage(const struct bsc_msg *job)
{
	u32 kind = bsc_u32(job, BLOBSTORE_A_JOB_KIND);

	return (kind == BLOBSTORE_JOB_SCRUB || kind == BLOBSTORE_JOB_VERIFY) &&
	       bsc_u32(job, BLOBSTORE_A_ERROR) == EUCLEAN;
}

static void see_failure(struct waiter *waiter, const struct bsc_msg *job)
{
	char text[sizeof(waiter->failure)];

	snprintf(text, sizeof(text), "%s: job %u failed: %s", bsl_name(job).text,
		 bsc_u32(job, BLOBSTORE_A_JOB), bsl_job_failure(job));
	if (has_found_damage(job)) {
		bsl_note(waiter->bs, BLOBSTORE_CAUSE_JOB_FAILED, "%s", text);
		return;
	}
	note_failure(waiter);
	waiter->error = bsc_u32(job, BLOBSTORE_A_ERROR) ?: EIO;
	memcpy(waiter->failure, text, sizeof(text));
}

/*
 * Only a failure since the first look counts. An older one stays listed, and would fail
 * every wait for the very space that its job lacked.
 */
static int look_again(struct waiter *waiter)
{
	struct bsc_reply jobs;
	int status = bsl_dump_store(waiter->bs, BLOBSTORE_CMD_JOB_GET, waiter->store, &jobs);

	for (size_t i = 0; i < jobs.count; i++)
		if (has_failed(jobs.msg[i]) &&
		    !had_failed(&waiter->jobs, bsc_u32(jobs.msg[i], BLOBSTORE_A_JOB)))
			see_failure(waiter, jobs.msg[i]);
	bsc_reply_free(&waiter->jobs);
	waiter->jobs = jobs;
	return status;
}

/* Adds up the jobs that are running, and says whether there are any. */
static bool sum_running(const struct bsc_reply *jobs, u64 *done, u64 *total)
{
	bool running = false;

	*done = 0;
	*total = 0;
	for (size_t i = 0; i < jobs->count; i++) {
		if (!bsl_job_is_running(jobs->msg[i]))
			continue;
		running = true;
		*done += bsc_u64(jobs->msg[i], BLOBSTORE_A_DONE);
		*total += bsc_u64(jobs->msg[i], BLOBSTORE_A_TOTAL);
	}
	return running;
}

/* A merge that keeps failing, if all running jobs are such. */
static const struct bsc_msg *only_failing(const struct bsc_reply *jobs)
{
	const struct bsc_msg *failing = NULL;

	for (size_t i = 0; i < jobs->count; i++) {
		if (!bsl_job_is_running(jobs->msg[i]))
			continue;
		if (!bsc_u32(jobs->msg[i], BLOBSTORE_A_ERROR))
			return NULL;
		failing = jobs->msg[i];
	}
	return failing;
}

/* Appends to the handle's error. */
static int name_job(struct waiter *waiter, const struct bsc_msg *job, const char *separator)
{
	const char *blob = bsc_str(job, BLOBSTORE_A_NAME) ?: "";
	const char *reason = bsc_str(job, BLOBSTORE_A_REASON);
	u32 number = bsc_u32(job, BLOBSTORE_A_JOB);

	if (!reason)
		reason = number == waiter->retried ? waiter->retried_for : "";
	return bsl_fail(waiter->bs, ETIMEDOUT, BLOBSTORE_CAUSE_TIMED_OUT, "%s%sjob %u (%s%s%s%s%s)",
			blobstore_error_message(&waiter->bs->error), separator, number,
			bsl_job_kind_name(bsc_u32(job, BLOBSTORE_A_JOB_KIND)), *blob ? " " : "",
			blob, *reason ? ": " : "", reason);
}

static int time_out(struct waiter *waiter)
{
	struct blobstore *bs = waiter->bs;
	int status = bsl_fail(bs, ETIMEDOUT, BLOBSTORE_CAUSE_TIMED_OUT,
			      "%s: still running after %llu s", waiter->store,
			      (unsigned long long)waiter->timeout);
	size_t count = 0;

	for (size_t i = 0; i < waiter->jobs.count; i++)
		if (bsl_job_is_running(waiter->jobs.msg[i]) && ++count <= JOBS_NAMED)
			status = name_job(waiter, waiter->jobs.msg[i], count > 1 ? ", " : ": ");
	if (count <= JOBS_NAMED)
		return status;
	return bsl_fail(bs, ETIMEDOUT, BLOBSTORE_CAUSE_TIMED_OUT, "%s and %zu more",
			blobstore_error_message(&bs->error), count - JOBS_NAMED);
}

/* That also has failing merges try again at once. Unlike a look, it can wait for the disk. */
static int sync_store(struct waiter *waiter)
{
	double left = (waiter->deadline - bsl_seconds()) * 1000;
	struct bsc *c = bsl_request(waiter->bs, BLOBSTORE_CMD_STORE_SYNC);
	int status;

	bsl_put_store(c, waiter->store);
	if (left < INT_MAX)
		c->timeout_ms = left > LEAST_SYNC_MS ? left : LEAST_SYNC_MS;
	status = bsl_submit(waiter->bs, waiter->store, NULL);
	c->timeout_ms = 0;
	if (status && waiter->bs->error.number == ETIMEDOUT && !c->error[0])
		return bsl_fail(waiter->bs, ETIMEDOUT, BLOBSTORE_CAUSE_TIMED_OUT,
				"%s: still waiting for its disk, or for another command, after %llu s",
				waiter->store, (unsigned long long)waiter->timeout);
	return status;
}

/* Its error may be minutes old, so it gets one more chance if there is time. */
static int retry_or_fail(struct waiter *waiter, const struct bsc_msg *job)
{
	if (waiter->retried || bsl_seconds() >= waiter->deadline)
		return bsl_fail_work(waiter->bs, bsc_u32(job, BLOBSTORE_A_ERROR),
				     BLOBSTORE_CAUSE_JOB_FAILED,
				     "%s: job %u cannot free a deleted blob, and will keep trying: %s",
				     waiter->store, bsc_u32(job, BLOBSTORE_A_JOB),
				     bsl_job_failure(job));
	waiter->retried = bsc_u32(job, BLOBSTORE_A_JOB);
	snprintf(waiter->retried_for, sizeof(waiter->retried_for), "retried after: %s",
		 bsl_job_failure(job));
	return sync_store(waiter);
}

static int await_jobs(struct waiter *waiter)
{
	int status = bsl_dump_store(waiter->bs, BLOBSTORE_CMD_JOB_GET, waiter->store,
				    &waiter->jobs);
	unsigned int pause = FIRST_PAUSE_US;
	u64 done, total;

	while (!status && sum_running(&waiter->jobs, &done, &total)) {
		if (only_failing(&waiter->jobs))
			status = retry_or_fail(waiter, only_failing(&waiter->jobs));
		else if (bsl_seconds() >= waiter->deadline)
			status = time_out(waiter);
		else if (bsl_progress(waiter->bs, waiter->store, done, total))
			status = bsl_stop_waiting(waiter->bs, waiter->store);
		else
			usleep(pause);
		if (pause < LONGEST_PAUSE_US)
			pause += pause / 2;
		status = status ?: look_again(waiter);
	}
	bsl_progress_end(waiter->bs);
	bsc_reply_free(&waiter->jobs);
	return status;
}

int blobstore_wait(struct blobstore *bs, const char *store, const struct blobstore_option *options)
{
	const struct blobstore_option *timeout = bsl_option(options, BLOBSTORE_OPT_TIMEOUT);
	struct waiter waiter = {
		.bs = bs, .store = store,
		.timeout = timeout ? timeout->number : 0,
		.deadline = timeout ? bsl_seconds() + timeout->number : INFINITY,
	};
	int status = bsl_accept(bs, options, BSL_KEYS(BLOBSTORE_OPT_TIMEOUT)) ?:
		     await_jobs(&waiter);

	if (!status && (!timeout || timeout->number))
		status = sync_store(&waiter);
	if (status)
		note_failure(&waiter);
	else if (waiter.error)
		status = bsl_fail_work(bs, waiter.error, BLOBSTORE_CAUSE_JOB_FAILED, "%s",
				       waiter.failure);
	return status;
}
