// SPDX-License-Identifier: GPL-2.0
/* Starting a background job, and following it to its end. */
#include <errno.h>

#include "job.h"
#include "report.h"

#define POLL_MS 250

const struct opt job_options[] = {
	{ "rate", "SIZE", "at most this much a second; by default it yields to guests" },
	{ "background", NULL, "print the job's number and return at once" },
	{}
};

struct follower {
	struct job_watch *watch;
	struct progress progress;
	uint32_t job;
	bool ended;
	int status;
};

int job_watch_open(struct job_watch *watch, const char *object)
{
	int err = bsc_subscribe(&watch->events);

	return err ? fail_request(&watch->events, err, object) : STATUS_OK;
}

void job_watch_close(struct job_watch *watch)
{
	bsc_close(&watch->events);
}

static int outcome(struct job_watch *watch, const struct bsc_msg *job)
{
	const char *kind = enum_name(job_kinds, bsc_u32(job, BLOBSTORE_A_JOB_KIND));
	enum status status = errno_status(bsc_u32(job, BLOBSTORE_A_ERROR));
	uint32_t state = bsc_u32(job, BLOBSTORE_A_STATE);

	if (state == BLOBSTORE_JOB_DONE || watch->cancelling)
		return STATUS_OK;
	if (state == BLOBSTORE_JOB_CANCELLED)
		return fail(STATUS_FAILURE, "%s: %s was cancelled", object_name(job).text, kind);
	if (status == STATUS_DAMAGED && watch->finding_damage) {
		watch->found_damage = true;
		return STATUS_OK;
	}
	return fail(status, "%s: %s failed: %s", object_name(job).text, kind,
		    job_failure(job) ?: "no cause was given");
}

static int see_job(const struct bsc_msg *job, void *context)
{
	struct follower *follower = context;

	if (follower->ended || bsc_u32(job, BLOBSTORE_A_JOB) != follower->job)
		return 0;
	if (job_is_running(job)) {
		progress_update(&follower->progress, bsc_u64(job, BLOBSTORE_A_DONE),
				bsc_u64(job, BLOBSTORE_A_TOTAL));
		return 0;
	}
	progress_end(&follower->progress);
	follower->ended = true;
	follower->status = outcome(follower->watch, job);
	return 0;
}

static int see_event(const struct bsc_msg *event, void *context)
{
	struct follower *follower = context;
	struct job_watch *watch = follower->watch;

	if (bsc_u32(event, BLOBSTORE_A_EVENT) == BLOBSTORE_EVENT_JOB_ENDED)
		see_job(event, follower);
	return watch->on_event ? watch->on_event(event, watch->context) : 0;
}

/* Handles events for up to @ms, or until the job has ended and none is queued. */
static int hear_events(struct follower *follower, int ms)
{
	double deadline = monotonic_seconds() + ms / 1000.0;

	for (;;) {
		int left = follower->ended ? 0 : (deadline - monotonic_seconds()) * 1000;
		int err = bsc_next_event(&follower->watch->events, left > 0 ? left : 0, see_event,
					 follower);

		if (err == -ENOBUFS && follower->watch->on_event)
			note("events were lost, so the report may be incomplete");
		if (err == -ETIMEDOUT)
			return 0;
		if (err && err != -ENOBUFS && err != -EINTR)
			return err;
	}
}

int follow_job(struct job_watch *watch, const struct bsc_msg *job)
{
	struct follower follower = { .watch = watch, .job = bsc_u32(job, BLOBSTORE_A_JOB) };
	struct object_name name = object_name(job);
	struct bsc *c = request(BLOBSTORE_CMD_JOB_GET);
	int err = 0;

	bsc_put_u32(c, BLOBSTORE_A_JOB, follower.job);
	progress_start(&follower.progress, name.text);
	see_job(job, &follower);
	while (!err && !follower.ended)
		err = hear_events(&follower, POLL_MS) ?:
		      follower.ended ? 0 : bsc_stream(c, see_job, &follower);
	/* A job that the module has forgotten has left its event behind. */
	hear_events(&follower, 0);
	progress_end(&follower.progress);
	return follower.ended ? follower.status : fail_request(c, err, name.text);
}

int request_job(const struct args *args, enum blobstore_job_kind kind, struct bsc **c)
{
	uint64_t rate = 0;
	int status = opt_size(args, "rate", &rate);

	*c = request(BLOBSTORE_CMD_JOB_START);
	bsc_put_u32(*c, BLOBSTORE_A_JOB_KIND, kind);
	if (rate)
		bsc_put_u64(*c, BLOBSTORE_A_RATE, rate);
	return status;
}

int finish_job(const struct args *args, struct job_watch *watch, const struct bsc_msg *job)
{
	if (!opt_flag(args, "background"))
		return follow_job(watch, job);
	printf("%u\n", bsc_u32(job, BLOBSTORE_A_JOB));
	return STATUS_OK;
}
