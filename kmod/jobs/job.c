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
/*
 * Only a merge gives a deleted snapshot's space back, so it never gives up. It tries
 * again each second at first. Then it shows its error, and tries ever more rarely.
 */
#define QUIET_RETRIES	5
#define RETRY_MAX_SHIFT	8U
/* A step waits so long for an external parent. After that it lets go of the lock. */
#define PATIENCE	(HZ / 20)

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
	bs_query_event(job->pool, (struct bs_event){ .kind = kind, .job = job });
}

void bs_job_assign(struct bs_job *job, struct bs_blob *blob)
{
	lockdep_assert_held(&job->pool->query_lock);
	if (job->blob)
		job->blob->job = NULL;
	job->blob = blob;
	if (blob) {
		blob->job = job;
		job->blob_id = blob->root.id;
		strscpy(job->blob_name, bs_blob_name(blob), sizeof(job->blob_name));
	}
}

/* Under the query lock. */
static void job_add(struct bs_job *job)
{
	struct bs_pool *pool = job->pool;

	job->id = atomic_inc_return(&last_id);
	list_add_tail(&job->node, &pool->jobs);
	job_event(job, BLOBSTORE_EVENT_JOB_STARTED);
	mod_delayed_work(system_unbound_wq, &pool->job_work, 0);
}

void bs_job_queue(struct bs_job *job, struct bs_blob *blob)
{
	bs_edit_begin(job->pool);
	bs_job_assign(job, blob);
	job_add(job);
	bs_edit_end(job->pool);
}

/* The blob may have been published or deleted since, and its id reused. */
static int abandon_step(struct bs_job *job, struct bs_report *report)
{
	struct bs_blob *blob = bs_blob_by_id(job->pool, job->blob_id);

	if (blob && blob->temporary == job->cursor)
		bs_blob_abandon(blob);
	return BS_STEP_DONE;
}

/* They are jobs from this moment on, so that whoever waits for an idle store waits for them. */
void bs_jobs_abandon(struct bs_pool *pool, u32 client)
{
	struct bs_blob *blob;
	unsigned long page;

	xa_for_each(&pool->blobs, page, blob) {
		struct bs_job *job;

		if (blob->temporary != client)
			continue;
		job = bs_job_new(pool, BLOBSTORE_JOB_DELETE, abandon_step);
		job->cursor = client;
		job->blob_id = blob->root.id;
		strscpy(job->blob_name, bs_blob_name(blob), sizeof(job->blob_name));
		job_add(job);
	}
}

int bs_job_fetch(struct bs_job *job, struct bs_external *external, bool raw, u64 block, u32 count,
		 void *buf)
{
	if (!job->fetch || job->fetches_raw != raw) {
		bs_fetch_drop(job->fetch);
		job->fetch = bs_fetch_new(raw);
		job->fetches_raw = raw;
	}
	if (!job->fetch)
		return -ENOMEM;
	WRITE_ONCE(job->parent, external->serial);
	return bs_fetch_read(job->fetch, external, block, count, buf, job->patience);
}

static int job_read_parent(struct bs_copier *copier, struct bs_external *external, u64 block,
			   u32 count, void *buf)
{
	return bs_job_fetch(container_of(copier, struct bs_job, copier), external, false, block,
			    count, buf);
}

int bs_job_copy(struct bs_job *job, struct bs_layer *layer, struct bs_layer *stop, u64 *block,
		u64 end, unsigned int flags)
{
	int err;

	job->copier = (struct bs_copier){
		.buffer = job->pool->job_buffer,
		.sums = bs_job_sums(job->pool),
		.read_parent = job_read_parent,
	};
	err = bs_copy_inherited(&job->copier, &layer->owner->io, stop, block, end, flags);
	job->moved += job->copier.moved;
	return err;
}

struct bs_external *bs_job_external(struct bs_job *job)
{
	struct bs_external *external;

	list_for_each_entry(external, &job->pool->externals, node)
		if (external->serial == READ_ONCE(job->parent))
			return external;
	return NULL;
}

void bs_job_end(struct bs_job *job, enum blobstore_job_state state)
{
	struct bs_pool *pool = job->pool;

	bs_fetch_drop(job->fetch);
	job->fetch = NULL;
	bs_edit_begin(pool);
	bs_job_assign(job, NULL);
	job->state = state;
	if (state != BLOBSTORE_JOB_FAILED)
		job->error = 0;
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
	bs_edit_end(pool);
}

static void show_error(struct bs_job *job, int err, struct bs_report *report)
{
	if (!report->error[0] && !bs_device_check_writable(&job->pool->dev, report))
		bs_fail(report, err, "reading or writing failed with error %d", -err);
	bs_edit_begin(job->pool);
	job->error = err;
	strscpy(job->reason, report->error, sizeof(job->reason));
	bs_edit_end(job->pool);
}

static void fail_job(struct bs_job *job, int err, struct bs_report *report)
{
	if (job->blob && job->blob->root.job)
		bs_fill_abandon(job->blob, NULL);
	show_error(job, err, report);
	bs_job_end(job, BLOBSTORE_JOB_FAILED);
}

static void retry_later(struct bs_job *job, int err, struct bs_report *report)
{
	u32 shift = 0;

	if (++job->failures > QUIET_RETRIES) {
		if (!job->error)
			pr_warn("blobstore: job %u cannot merge a deleted snapshot of store %s (%pe); it will keep trying\n",
				job->id, job->pool->name, ERR_PTR(err));
		show_error(job, err, report);
		shift = min(job->failures - QUIET_RETRIES, RETRY_MAX_SHIFT);
	}
	job->due = ktime_get_ns() + ((u64)NSEC_PER_SEC << shift);
}

static void forget_failures(struct bs_job *job)
{
	if (!job->failures)
		return;
	job->failures = 0;
	job->due = 0;
	bs_edit_begin(job->pool);
	job->error = 0;
	bs_edit_end(job->pool);
}

void bs_jobs_retry(struct bs_pool *pool)
{
	struct bs_job *job;

	bs_edit_begin(pool);
	list_for_each_entry(job, &pool->jobs, node) {
		if (!job->error)
			continue;
		forget_failures(job);
		mod_delayed_work(system_unbound_wq, &pool->job_work, 0);
	}
	bs_edit_end(pool);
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

static bool changes_store(const struct bs_job *job)
{
	return job->kind != BLOBSTORE_JOB_VERIFY && job->kind != BLOBSTORE_JOB_SCRUB &&
	       job->step != abandon_step;
}

static void run_step(struct bs_job *job, struct bs_report *report)
{
	struct bs_pool *pool = job->pool;
	u64 requests = guest_requests(&pool->dev), start = ktime_get_ns(), now;
	int result = 0;

	job->moved = 0;
	job->patience = jiffies + PATIENCE;
	if (changes_store(job))
		result = bs_device_check_writable(&pool->dev, report);
	if (!result)
		result = job->step(job, report);
	now = ktime_get_ns();
	if (job->rate)
		pace(job, start);
	else if (guest_requests(&pool->dev) != pool->guest_requests)
		pool->yield_until = now + min_t(u64, (now - start) * YIELD_FACTOR, YIELD_MAX_NS);
	pool->guest_requests = requests;

	if (result == BS_STEP_DONE)
		bs_job_end(job, BLOBSTORE_JOB_DONE);
	else if (result == BS_STEP_AGAIN || result == -EINPROGRESS)
		forget_failures(job);
	else if (job->kind == BLOBSTORE_JOB_DELETE && bs_device_is_writable(&pool->dev))
		retry_later(job, result, report);
	else
		fail_job(job, result, report);
	bs_externals_prune(pool);
}

/* Guests gain nothing from a pause in freeing the space that they are about to need. */
static bool yields_to_guests(struct bs_job *job)
{
	if (job->rate || job->step == abandon_step)
		return false;
	return job->kind != BLOBSTORE_JOB_DELETE || !bs_space_is_short(&job->pool->space);
}

/* Nanoseconds until the job may take a step. */
static u64 time_to_turn(struct bs_job *job, u64 now)
{
	u64 due = job->due;

	/* The longer a parent takes, the less often it is looked at. */
	if (job->fetch && bs_fetch_is_busy(job->fetch))
		return jiffies_to_nsecs(clamp_t(long, jiffies - job->patience, 8, 2 * HZ) / 8);
	if (yields_to_guests(job))
		due = max(due, job->pool->yield_until);
	return due > now ? due - now : 0;
}

/* The first job whose time has come, which goes to the back; or else NULL, and *wait. */
static struct bs_job *next_turn(struct bs_pool *pool, u64 *wait)
{
	struct bs_job *job, *found = NULL;
	u64 now = ktime_get_ns();

	*wait = U64_MAX;
	bs_edit_begin(pool);
	list_for_each_entry(job, &pool->jobs, node) {
		*wait = min(*wait, time_to_turn(job, now));
		if (!*wait) {
			found = job;
			list_move_tail(&job->node, &pool->jobs);
			break;
		}
	}
	bs_edit_end(pool);
	return found;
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

	bs_pool_relock(pool, NULL);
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
	bs_pool_unlock(pool);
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
	mutex_lock(&pool->query_lock);
	list_splice_init(&pool->ended_jobs, &pool->jobs);
	list_for_each_entry_safe(job, next, &pool->jobs, node) {
		bs_job_assign(job, NULL);
		list_del(&job->node);
		bs_fetch_drop(job->fetch);
		kfree(job);
	}
	mutex_unlock(&pool->query_lock);
	bsf_free(pool->job_buffer);
}
