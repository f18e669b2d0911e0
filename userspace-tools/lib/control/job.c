// SPDX-License-Identifier: GPL-2.0
/* Starting background jobs, and following them to their end. */
#include "control/control.h"

#define POLL_MS	250

struct follower {
	struct blobstore *bs;
	struct job_watch *watch;
	struct bsl_name name;
	u32 job;
	bool ended;
	int status;
};

int bsl_watch_jobs(struct blobstore *bs, struct job_watch *watch, const char *object)
{
	int err = bsc_subscribe(&watch->events);

	return err ? bsl_fail_request(bs, &watch->events, err, object) : BLOBSTORE_OK;
}

const char *bsl_job_failure(const struct bsc_msg *job)
{
	const char *reason = bsc_str(job, BLOBSTORE_A_REASON);
	u32 err = bsc_u32(job, BLOBSTORE_A_ERROR);

	if (reason)
		return reason;
	return err ? strerror(err) : "no cause was given";
}

const char *bsl_job_kind_name(u32 kind)
{
	static const char names[][9] = {
		"job", "inflate", "decouple", "flatten", "delete", "settle", "scrub", "verify",
		"compress",
	};

	return names[kind < ARRAY_SIZE(names) ? kind : 0];
}

static int job_outcome(struct follower *follower, const struct bsc_msg *job)
{
	u32 state = bsc_u32(job, BLOBSTORE_A_STATE), kind = bsc_u32(job, BLOBSTORE_A_JOB_KIND);
	struct job_watch *watch = follower->watch;
	int status;

	if (state == BLOBSTORE_JOB_DONE || watch->cancelling)
		return BLOBSTORE_OK;
	if (state == BLOBSTORE_JOB_CANCELLED)
		return bsl_fail(follower->bs, ECANCELED, BLOBSTORE_CAUSE_CANCELLED,
				"%s: %s was cancelled", follower->name.text,
				bsl_job_kind_name(kind));
	status = bsl_fail_work(follower->bs, bsc_u32(job, BLOBSTORE_A_ERROR) ?: EIO,
			       kind == BLOBSTORE_JOB_SETTLE ? BLOBSTORE_CAUSE_CANNOT_SETTLE :
							      BLOBSTORE_CAUSE_JOB_FAILED,
			       "%s: %s failed: %s", follower->name.text, bsl_job_kind_name(kind),
			       bsl_job_failure(job));
	if (status != BLOBSTORE_DAMAGED || !watch->finding_damage)
		return status;
	watch->found_damage = true;
	return BLOBSTORE_OK;
}

int bsl_stop_waiting(struct blobstore *bs, const char *object)
{
	return bsl_fail(bs, EINTR, BLOBSTORE_CAUSE_CANCELLED,
			"%s: the wait was cancelled, and the work goes on", object);
}

static int see_job(const struct bsc_msg *job, void *context)
{
	struct follower *follower = context;

	if (follower->ended || bsc_u32(job, BLOBSTORE_A_JOB) != follower->job)
		return 0;
	if (!bsl_job_is_running(job)) {
		follower->ended = true;
		if (!follower->watch->part_of)
			follower->name = bsl_name(job);
		follower->status = job_outcome(follower, job);
	} else if (!follower->watch->part_of &&
		   bsl_progress(follower->bs, follower->name.text, bsc_u64(job, BLOBSTORE_A_DONE),
				bsc_u64(job, BLOBSTORE_A_TOTAL))) {
		follower->ended = true;
		follower->status = bsl_stop_waiting(follower->bs, follower->name.text);
	}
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
	double deadline = bsl_seconds() + ms / 1000.0;

	for (;;) {
		int left = follower->ended ? 0 : (deadline - bsl_seconds()) * 1000;
		int err = bsc_next_event(&follower->watch->events, left > 0 ? left : 0, see_event,
					 follower);

		if (err == -ENOBUFS && follower->watch->on_event)
			bsl_note(follower->bs, BLOBSTORE_CAUSE_EVENTS_LOST,
				 "events were lost, so the report may be incomplete");
		if (err == -ETIMEDOUT)
			return 0;
		if (err && err != -ENOBUFS && err != -EINTR)
			return err;
	}
}

int bsl_follow_job(struct blobstore *bs, struct job_watch *watch, const struct bsc_msg *job)
{
	struct follower follower = {
		.bs = bs, .watch = watch, .name = bsl_name(job),
		.job = bsc_u32(job, BLOBSTORE_A_JOB),
	};
	struct bsc *c = bsl_request(bs, BLOBSTORE_CMD_JOB_GET);
	int err = 0;

	if (watch->part_of)
		snprintf(follower.name.text, sizeof(follower.name.text), "%s", watch->part_of);
	bsc_put_u32(c, BLOBSTORE_A_JOB, follower.job);
	see_job(job, &follower);
	while (!err && !follower.ended) {
		err = hear_events(&follower, POLL_MS);
		if (!err && !follower.ended)
			err = bsc_stream(c, see_job, &follower);
	}
	/* A job that the module has forgotten has left its event behind. */
	hear_events(&follower, 0);
	if (!watch->part_of)
		bsl_progress_end(bs);
	return follower.ended ? follower.status : bsl_fail_request(bs, c, err, follower.name.text);
}

int blobstore_run_job(struct blobstore *bs, enum blobstore_job_kind kind, const char *blob,
		      const struct blobstore_option *options, struct blobstore_record **result)
{
	struct bsc *c = bsl_request(bs, BLOBSTORE_CMD_JOB_START);
	struct job_watch watch = {};
	struct bsc_reply reply = {};
	int status = bsl_accept(bs, options,
				BSL_KEYS(BLOBSTORE_OPT_RATE, BLOBSTORE_OPT_BACKGROUND,
					 BLOBSTORE_OPT_COMPRESSION));

	if (!status) {
		bsc_put_u32(c, BLOBSTORE_A_JOB_KIND, kind);
		bsl_put_options(c, options);
		status = bsl_put_blob(bs, BLOBSTORE_A_BLOB, blob, NULL) ?:
			 bsl_watch_jobs(bs, &watch, blob) ?: bsl_submit_one(bs, blob, &reply);
	}
	if (!status && !bsl_number(options, BLOBSTORE_OPT_BACKGROUND))
		status = bsl_follow_job(bs, &watch, reply.msg[0]);
	bsc_close(&watch.events);
	return bsl_give_record(bs, status, &reply, result);
}

int blobstore_cancel_job(struct blobstore *bs, uint32_t job)
{
	struct job_watch watch = { .cancelling = true };
	struct bsc_reply reply = {};
	char object[32];
	int status;

	snprintf(object, sizeof(object), "job %u", job);
	status = bsl_watch_jobs(bs, &watch, object) ?: bsl_get_job(bs, job, &reply);
	if (!status) {
		bsc_put_u32(bsl_request(bs, BLOBSTORE_CMD_JOB_CANCEL), BLOBSTORE_A_JOB, job);
		status = bsl_submit(bs, object, NULL) ?: bsl_follow_job(bs, &watch, reply.msg[0]);
	}
	bsc_reply_free(&reply);
	bsc_close(&watch.events);
	return status;
}

int blobstore_retry_job(struct blobstore *bs, uint32_t job)
{
	struct bsc *c = bsl_request(bs, BLOBSTORE_CMD_JOB_RETRY);
	char object[32];
	int status;

	snprintf(object, sizeof(object), "job %u", job);
	bsc_put_u32(c, BLOBSTORE_A_JOB, job);
	status = bsl_submit(bs, object, NULL);
	if (status && bs->error.number == EOPNOTSUPP)
		return bsl_fail(bs, EOPNOTSUPP, BLOBSTORE_CAUSE_UNSUPPORTED,
				"%s: the loaded blobstore module is too old to retry a job; load the one that came with this program",
				object);
	return status;
}
