// SPDX-License-Identifier: GPL-2.0
/* Running a pool's jobs: turns, rates, and the record of those that ended. */
#include "backing/backing.h"
#include "jobs/jobs.h"
#include "jobs/margins.h"
#include "volume/internal.h"

#define ENDED_JOBS_KEPT	128
/* While guests are busy, a job without a rate rests this many times as long as it worked. */
#define YIELD_FACTOR	9
#define YIELD_MAX_NS	NSEC_PER_SEC
/* No command restarts a merge, so it outlasts this many failed steps in a row, a second apart. */
#define MERGE_RETRIES	5

static atomic_t last_id;

struct bs_job *bs_job_new(struct bs_pool *pool, enum blobstore_job_kind kind,
			  int (*step)(struct bs_job *job, struct bs_report *report))
{
	struct bs_job *job = kzalloc(sizeof(*job), GFP_KERNEL | __GFP_NOFAIL);

	job->pool = pool;
	job->kind = kind;
	job->step = step;
	job->blob_id = BSF_NO_BLOB;
	return job;
}

static void job_event(struct bs_job *job, enum blobstore_event kind)
{
	bs_pool_event(job->pool, (struct bs_event){ .kind = kind, .job = job });
}

void bs_job_assign(struct bs_job *job, struct bs_blob *blob)
{
	if (job->blob)
		job->blob->job = NULL;
	job->blob = blob;
	if (blob) {
		blob->job = job;
		job->blob_id = blob->root.id;
		strscpy(job->blob_name, bs_blob_name(blob), sizeof(job->blob_name));
	}
}

void bs_job_queue(struct bs_job *job, struct bs_blob *blob)
{
	struct bs_pool *pool = job->pool;

	job->id = atomic_inc_return(&last_id);
	bs_job_assign(job, blob);
	list_add_tail(&job->node, &pool->jobs);
	job_event(job, BLOBSTORE_EVENT_JOB_STARTED);
	mod_delayed_work(system_unbound_wq, &pool->job_work, 0);
}

void bs_job_end(struct bs_job *job, enum blobstore_job_state state)
{
	struct bs_pool *pool = job->pool;

	bs_job_assign(job, NULL);
	job->state = state;
	if (state == BLOBSTORE_JOB_DONE)
		job->done = job->total;
	list_move_tail(&job->node, &pool->ended_jobs);
	job_event(job, BLOBSTORE_EVENT_JOB_ENDED);
	if (++pool->nr_ended_jobs > ENDED_JOBS_KEPT) {
		job = list_first_entry(&pool->ended_jobs, struct bs_job, node);
		list_del(&job->node);
		kfree(job);
		pool->nr_ended_jobs--;
	}
}

static void fail_job(struct bs_job *job, int err, struct bs_report *report)
{
	job->error = err;
	if (report->error[0] || bs_device_check_writable(&job->pool->dev, report))
		strscpy(job->reason, report->error, sizeof(job->reason));
	else
		snprintf(job->reason, sizeof(job->reason),
			 "reading or writing failed with error %d", -err);
	if (job->blob && job->blob->root.job)
		bs_fill_abandon(job->blob, NULL);
	bs_job_end(job, BLOBSTORE_JOB_FAILED);
}

static u64 guest_requests(struct bs_device *dev)
{
	return bs_counter_read(dev, BS_READS) + bs_counter_read(dev, BS_WRITES);
}

/* A late wake-up is made up for, as far as a tenth of a second. */
static void pace(struct bs_job *job, u64 start)
{
	u64 slack = job->due ? min_t(u64, start, NSEC_PER_SEC / 10) : 0;

	job->due = max(job->due, start - slack) + div64_u64(job->moved * NSEC_PER_SEC, job->rate);
}

static bool may_retry(struct bs_job *job)
{
	return job->kind == BLOBSTORE_JOB_DELETE && job->failures <= MERGE_RETRIES &&
	       bs_device_is_writable(&job->pool->dev);
}

static void run_step(struct bs_job *job, struct bs_report *report)
{
	struct bs_pool *pool = job->pool;
	u64 requests = guest_requests(&pool->dev), start = ktime_get_ns(), now;
	int result;

	job->moved = 0;
	list_move_tail(&job->node, &pool->jobs);
	result = bs_device_check_writable(&pool->dev, report);
	if (!result || job->kind == BLOBSTORE_JOB_VERIFY || job->kind == BLOBSTORE_JOB_SCRUB)
		result = job->step(job, report);
	now = ktime_get_ns();

	if (job->rate)
		pace(job, start);
	else if (guest_requests(&pool->dev) != pool->guest_requests)
		pool->yield_until = now + min_t(u64, (now - start) * YIELD_FACTOR, YIELD_MAX_NS);
	pool->guest_requests = requests;

	job->failures = result < 0 ? job->failures + 1 : 0;
	if (result < 0 && may_retry(job))
		job->due = now + NSEC_PER_SEC;
	else if (result < 0)
		fail_job(job, result, report);
	else if (result == BS_STEP_DONE)
		bs_job_end(job, BLOBSTORE_JOB_DONE);
	bs_externals_prune(pool);
}

/* The first job whose time has come; or else NULL, and *wait in nanoseconds. */
static struct bs_job *next_turn(struct bs_pool *pool, u64 *wait)
{
	u64 now = ktime_get_ns();
	struct bs_job *job;

	*wait = U64_MAX;
	list_for_each_entry(job, &pool->jobs, node) {
		u64 due = job->rate ? job->due : max(job->due, pool->yield_until);

		if (due <= now)
			return job;
		*wait = min(*wait, due - now);
	}
	return NULL;
}

void bs_jobs_watch_margins(struct bs_pool *pool)
{
	if (!pool->detached && bs_pool_margins_pending(pool))
		queue_delayed_work(system_unbound_wq, &pool->job_work, HZ);
}

static void job_work(struct work_struct *work)
{
	struct bs_pool *pool = container_of(to_delayed_work(work), struct bs_pool, job_work);
	struct bs_report *report = kzalloc(sizeof(*report), GFP_KERNEL);
	u64 wait = NSEC_PER_SEC / 10;
	struct bs_job *job = NULL;

	mutex_lock(&pool->lock);
	if (!pool->job_buffer && !list_empty(&pool->jobs))
		pool->job_buffer = bsf_alloc_units(BS_JOB_BLOCKS + 1);
	if (report && pool->job_buffer && !pool->detached && !READ_ONCE(pool->dev.sleep.resting))
		job = next_turn(pool, &wait);
	if (job)
		run_step(job, report);
	if (!pool->detached && !READ_ONCE(pool->dev.sleep.resting))
		bs_pool_tend_margins(pool);
	if (list_empty(&pool->jobs)) {
		bsf_free(pool->job_buffer);
		pool->job_buffer = NULL;
		bs_jobs_watch_margins(pool);
	} else if (!pool->detached) {
		queue_delayed_work(system_unbound_wq, &pool->job_work,
				   job ? 0 : nsecs_to_jiffies(min_t(u64, wait, NSEC_PER_SEC)) + 1);
	}
	mutex_unlock(&pool->lock);
	kfree(report);
}

int bs_job_cancel(struct bs_job *job, struct bs_report *report)
{
	int err = 0;

	if (job->state != BLOBSTORE_JOB_RUNNING)
		return bs_fail(report, -EALREADY, "job %u has already ended", job->id);
	if (job->kind == BLOBSTORE_JOB_DELETE)
		return bs_fail(report, -EPERM,
			       "job %u frees a deleted blob, and cannot be cancelled", job->id);
	if (job->blob && job->blob->root.job == job->kind)
		err = bs_fill_abandon(job->blob, report);
	if (!err)
		bs_job_end(job, BLOBSTORE_JOB_CANCELLED);
	return err;
}

static struct bs_job *least_from(struct list_head *jobs, u32 id, struct bs_job *least)
{
	struct bs_job *job;

	list_for_each_entry(job, jobs, node)
		if (job->id >= id && (!least || job->id < least->id))
			least = job;
	return least;
}

struct bs_job *bs_job_next(struct bs_pool *pool, u32 id)
{
	return least_from(&pool->jobs, id, least_from(&pool->ended_jobs, id, NULL));
}

void bs_jobs_init(struct bs_pool *pool)
{
	INIT_LIST_HEAD(&pool->jobs);
	INIT_LIST_HEAD(&pool->ended_jobs);
	INIT_DELAYED_WORK(&pool->job_work, job_work);
}

void bs_jobs_destroy(struct bs_pool *pool)
{
	struct bs_job *job, *next;

	cancel_delayed_work_sync(&pool->job_work);
	list_splice_init(&pool->ended_jobs, &pool->jobs);
	list_for_each_entry_safe(job, next, &pool->jobs, node) {
		bs_job_assign(job, NULL);
		list_del(&job->node);
		kfree(job);
	}
	bsf_free(pool->job_buffer);
}
