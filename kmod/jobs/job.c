// SPDX-License-Identifier: GPL-2.0
/* Running a store's jobs: turns, rates, and the record of those that ended. */
#include "jobs/internal.h"

#define ENDED_JOBS_KEPT	128
#define FAILED_JOBS_KEPT	64	/* among those, however old */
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

struct bs_job *bs_job_new(struct bs_catalog *catalog, enum blobstore_job_kind kind,
			  int (*step)(struct bs_job *job, struct bs_report *report))
{
	struct bs_job *job = kzalloc(sizeof(*job), GFP_KERNEL | __GFP_NOFAIL);

	job->catalog = catalog;
	job->kind = kind;
	job->step = step;
	job->blob_id = BSF_NO_BLOB;
	return job;
}

static void job_event(struct bs_job *job, enum blobstore_event kind)
{
	bs_query_event(job->catalog, (struct bs_event){ .kind = kind, .job = job });
}

/* The same, for the holder of the command lock. */
static void announce_job(struct bs_job *job, enum blobstore_event kind)
{
	bs_catalog_event(job->catalog, (struct bs_event){ .kind = kind, .job = job });
}

void bs_job_assign(struct bs_job *job, struct bs_blob *blob)
{
	lockdep_assert_held(&job->catalog->query_lock);
	if (job->blob)
		job->blob->job = NULL;
	job->blob = blob;
	if (blob) {
		blob->job = job;
		blob->job_id = job->id;
		job->blob_id = blob->root.id;
		strscpy(job->blob_name, bs_blob_name(blob), sizeof(job->blob_name));
	}
}

/* Under the query lock. */
static void job_add(struct bs_job *job)
{
	struct bs_catalog *catalog = job->catalog;

	list_add_tail(&job->node, &catalog->jobs->running);
	job_event(job, BLOBSTORE_EVENT_JOB_STARTED);
	mod_delayed_work(system_unbound_wq, &catalog->jobs->work, 0);
}

void bs_job_queue(struct bs_job *job, struct bs_blob *blob)
{
	bs_edit_begin(job->catalog);
	job->id = atomic_inc_return(&last_id);
	bs_job_assign(job, blob);
	job_add(job);
	bs_edit_end(job->catalog);
}

/* The blob may have been published or deleted since, and its id reused. */
static int abandon_step(struct bs_job *job, struct bs_report *report)
{
	struct bs_blob *blob = bs_blob_by_id(job->catalog, job->blob_id);

	if (!blob || blob->temporary != job->cursor)
		return BS_STEP_DONE;
	if (blob->clearing) {
		job->due = ktime_get_ns() + NSEC_PER_SEC / 10;
		return BS_STEP_AGAIN;
	}
	bs_blob_abandon(blob);
	return BS_STEP_DONE;
}

/* They are jobs from this moment on, so that whoever waits for an idle store waits for them. */
void bs_jobs_abandon(struct bs_catalog *catalog, u32 client)
{
	struct bs_blob *blob;
	unsigned long page;

	xa_for_each(&catalog->blobs, page, blob) {
		struct bs_job *job;

		if (blob->temporary != client)
			continue;
		job = bs_job_new(catalog, BLOBSTORE_JOB_DELETE, abandon_step);
		job->id = atomic_inc_return(&last_id);
		job->cursor = client;
		job->blob_id = blob->root.id;
		strscpy(job->blob_name, bs_blob_name(blob), sizeof(job->blob_name));
		job_add(job);
	}
}

int bs_job_fetch(struct bs_job *job, struct bs_external *external, bool raw, u64 block, u32 count,
		 void *buf)
{
	/* A read of a source that has been replaced may never end. */
	if (!job->fetch || job->fetches_raw != raw ||
	    (bs_fetch_is_busy(job->fetch) && !bs_fetch_awaits(job->fetch, external))) {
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
		.buffer = job->catalog->jobs->buffer,
		.sums = bs_job_sums(job->catalog),
		.read_parent = job_read_parent,
	};
	err = bs_copy_inherited(&job->copier, &layer->owner->io, stop, block, end, flags);
	job->moved += job->copier.moved;
	return err;
}

struct bs_external *bs_job_external(struct bs_job *job)
{
	struct bs_external *external;

	list_for_each_entry(external, &job->catalog->externals, node)
		if (external->serial == READ_ONCE(job->parent))
			return external;
	return NULL;
}

/* No later job has tried the same again, or has deleted the blob. */
static bool failure_stands(struct bs_jobs *jobs, struct bs_job *job)
{
	struct bs_job *other;
	bool later = false;

	if (job->state != BLOBSTORE_JOB_FAILED)
		return false;
	list_for_each_entry(other, &jobs->ended, node) {
		if (later && other->blob_id == job->blob_id &&
		    (other->kind == job->kind || other->kind == BLOBSTORE_JOB_DELETE))
			return false;
		later |= other == job;
	}
	return true;
}

/* A night's merges must not push out a failure that nobody has seen yet. */
static struct bs_job *job_to_forget(struct bs_jobs *jobs)
{
	unsigned int spared = 0;
	struct bs_job *job;

	list_for_each_entry(job, &jobs->ended, node) {
		if (!failure_stands(jobs, job))
			return job;
		if (++spared > FAILED_JOBS_KEPT)
			break;
	}
	return list_first_entry(&jobs->ended, struct bs_job, node);
}

void bs_job_end(struct bs_job *job, enum blobstore_job_state state)
{
	struct bs_catalog *catalog = job->catalog;

	bs_fetch_drop(job->fetch);
	job->fetch = NULL;
	kfree(job->scrub);
	job->scrub = NULL;
	bs_edit_begin(catalog);
	bs_job_assign(job, NULL);
	job->state = state;
	if (state != BLOBSTORE_JOB_FAILED)
		job->error = 0;
	if (state == BLOBSTORE_JOB_DONE)
		job->done = job->total;
	list_move_tail(&job->node, &catalog->jobs->ended);
	job_event(job, BLOBSTORE_EVENT_JOB_ENDED);
	if (++catalog->jobs->nr_ended > ENDED_JOBS_KEPT) {
		job = job_to_forget(catalog->jobs);
		list_del(&job->node);
		kfree(job);
		catalog->jobs->nr_ended--;
	}
	bs_edit_end(catalog);
}

static void show_error(struct bs_job *job, int err, struct bs_report *report)
{
	if (!report->error[0] && !bs_device_check_writable(job->catalog->dev, report))
		bs_fail(report, err, BLOBSTORE_CAUSE_IO_ERROR,
			"reading or writing failed with error %d; the kernel's log names the device",
			-err);
	bs_edit_begin(job->catalog);
	job->error = err;
	strscpy(job->reason, report->error, sizeof(job->reason));
	bs_edit_end(job->catalog);
}

static const char *job_purpose(const struct bs_job *job)
{
	static const char *const purposes[] = {
		[BLOBSTORE_JOB_INFLATE] = "inflate",
		[BLOBSTORE_JOB_DECOUPLE] = "decouple",
		[BLOBSTORE_JOB_FLATTEN] = "flatten",
		[BLOBSTORE_JOB_DELETE] = "free",
		[BLOBSTORE_JOB_SETTLE] = "settle",
		[BLOBSTORE_JOB_SCRUB] = "scrub",
		[BLOBSTORE_JOB_VERIFY] = "verify a parent of",
		[BLOBSTORE_JOB_COMPRESS] = "compress",
	};

	return purposes[job->kind];
}

static void fail_job(struct bs_job *job, int err, struct bs_report *report)
{
	if (job->blob && job->blob->root.job)
		bs_fill_abandon(job->blob, NULL);
	show_error(job, err, report);
	pr_warn_ratelimited("blobstore: job %u has failed to %s %s%s%s: %s\n", job->id,
			    job_purpose(job), job->catalog->name, *job->blob_name ? "/" : "",
			    job->blob_name, job->reason);
	bs_job_end(job, BLOBSTORE_JOB_FAILED);
}

/* A retry wipes the error, so it can be announced more than once. It is logged once. */
static void announce_failing(struct bs_job *job, int err, struct bs_report *report)
{
	bool was_shown = job->error;

	show_error(job, err, report);
	if (!job->failing)
		pr_warn_ratelimited("blobstore: job %u cannot merge a deleted snapshot of store %s (%pe); it will keep trying\n",
				    job->id, job->catalog->name, ERR_PTR(err));
	job->failing = true;
	if (!was_shown)
		announce_job(job, BLOBSTORE_EVENT_JOB_FAILING);
}

static void retry_later(struct bs_job *job, int err, struct bs_report *report)
{
	u32 shift = 0;

	if (++job->failures > QUIET_RETRIES) {
		announce_failing(job, err, report);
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
	bs_edit_begin(job->catalog);
	job->error = 0;
	bs_edit_end(job->catalog);
}

static void step_succeeded(struct bs_job *job)
{
	forget_failures(job);
	if (!job->failing)
		return;
	job->failing = false;
	pr_info_ratelimited("blobstore: job %u of store %s makes progress again\n", job->id,
			    job->catalog->name);
	announce_job(job, BLOBSTORE_EVENT_JOB_RECOVERED);
}

static void retry_now(struct bs_job *job)
{
	forget_failures(job);
	mod_delayed_work(system_unbound_wq, &job->catalog->jobs->work, 0);
}

/* A merge may recover and end just before it is asked to, so that is no error. */
int bs_job_retry(struct bs_job *job, struct bs_report *report)
{
	if (job->state == BLOBSTORE_JOB_FAILED || job->state == BLOBSTORE_JOB_CANCELLED)
		return bs_fail(report, -EALREADY, BLOBSTORE_CAUSE_JOB_ENDED,
			       "job %u has ended, and cannot be retried; %s", job->id,
			       job->kind == BLOBSTORE_JOB_DELETE ?
			       "what is left to free is freed after the next attach" :
			       "repeat the command that started it");
	if (job->state == BLOBSTORE_JOB_DONE)
		bs_note(report, "job %u is done, so there is nothing to retry", job->id);
	else if (job->failures)
		retry_now(job);
	else
		bs_note(report, "job %u is running, and has no failure to retry", job->id);
	return 0;
}

void bs_jobs_retry(struct bs_catalog *catalog)
{
	struct bs_job *job;

	bs_edit_begin(catalog);
	list_for_each_entry(job, &catalog->jobs->running, node)
		if (job->error)
			retry_now(job);
	bs_edit_end(catalog);
}

static u64 guest_requests(struct bs_device *dev)
{
	return bs_counter_read(dev, BS_READS) + bs_counter_read(dev, BS_WRITES);
}

/* A late wake-up is made up for, as far as a tenth of a second. */
static void pace_job(struct bs_job *job, u64 start)
{
	u64 slack = job->due ? min_t(u64, start, NSEC_PER_SEC / 10) : 0;

	job->due = max(job->due, start - slack) + div64_u64(job->moved * NSEC_PER_SEC, job->rate);
}

static bool changes_store(const struct bs_job *job)
{
	return job->kind != BLOBSTORE_JOB_VERIFY && job->kind != BLOBSTORE_JOB_SCRUB &&
	       job->step != abandon_step;
}

/* Starts the job that its root names. */
static void job_resume(struct bs_blob *blob)
{
	bs_fill_resume(blob);
	bs_compress_resume(blob);
}

static void finish_job(struct bs_job *job)
{
	struct bs_blob *blob = job->blob;

	/* One may hand its blob on to another, which whoever waits for an idle store must see. */
	bs_edit_begin(job->catalog);
	if (blob && blob->root.job == BLOBSTORE_JOB_COMPRESS) {
		bs_job_assign(job, NULL);
		job_resume(blob);
	}
	bs_edit_end(job->catalog);
	bs_job_end(job, BLOBSTORE_JOB_DONE);
}

static void run_step(struct bs_job *job, struct bs_report *report)
{
	struct bs_catalog *catalog = job->catalog;
	u64 requests = guest_requests(catalog->dev), start = ktime_get_ns(), now;
	int result = 0;

	job->moved = 0;
	job->patience = jiffies + PATIENCE;
	if (changes_store(job))
		result = bs_device_check_writable(catalog->dev, report);
	if (!result)
		result = job->step(job, report);
	now = ktime_get_ns();
	if (job->rate)
		pace_job(job, start);
	else if (guest_requests(catalog->dev) != catalog->jobs->guest_requests)
		catalog->jobs->yield_until = now +
					     min_t(u64, (now - start) * YIELD_FACTOR, YIELD_MAX_NS);
	catalog->jobs->guest_requests = requests;

	/* Whoever sees that a flatten has ended may remove its parent at once. */
	bs_externals_prune(catalog);
	if (result == BS_STEP_DONE || result == BS_STEP_AGAIN || result == -EINPROGRESS)
		step_succeeded(job);
	else if (job->kind == BLOBSTORE_JOB_DELETE && bs_device_is_writable(catalog->dev))
		retry_later(job, result, report);
	else
		fail_job(job, result, report);
	if (result == BS_STEP_DONE)
		finish_job(job);
}

/*
 * Guests gain nothing from a pause in freeing the space that they are about to need, nor
 * from deleted snapshots that pile up.
 */
static bool yields_to_guests(struct bs_job *job)
{
	if (job->rate || job->step == abandon_step || bs_merge_has_backlog(job))
		return false;
	return job->kind != BLOBSTORE_JOB_DELETE || !bs_space_is_short(job->catalog->space);
}

/* Nanoseconds until the job may take a step. */
static u64 time_to_turn(struct bs_job *job, u64 now)
{
	u64 due = job->due;

	if (bs_merge_must_wait(job))
		return NSEC_PER_SEC;
	/* The longer a parent takes, the less often it is looked at. */
	if (job->fetch && bs_fetch_awaits(job->fetch, bs_job_external(job)))
		return jiffies_to_nsecs(clamp_t(long, jiffies - job->patience, 8, 2 * HZ) / 8);
	if (yields_to_guests(job))
		due = max(due, job->catalog->jobs->yield_until);
	return due > now ? due - now : 0;
}

/* The first job whose time has come, which goes to the back; or else NULL, and *wait. */
static struct bs_job *next_turn(struct bs_catalog *catalog, u64 *wait)
{
	struct bs_job *job, *found = NULL;
	u64 now = ktime_get_ns();

	*wait = U64_MAX;
	bs_edit_begin(catalog);
	list_for_each_entry(job, &catalog->jobs->running, node) {
		*wait = min(*wait, time_to_turn(job, now));
		if (!*wait) {
			found = job;
			list_move_tail(&job->node, &catalog->jobs->running);
			break;
		}
	}
	bs_edit_end(catalog);
	return found;
}

void bs_jobs_watch_margins(struct bs_catalog *catalog)
{
	if (!catalog->detached && bs_jobs_margins_pending(catalog))
		queue_delayed_work(system_unbound_wq, &catalog->jobs->work, HZ);
}

static void job_work(struct work_struct *work)
{
	struct bs_catalog *catalog = container_of(to_delayed_work(work), struct bs_jobs, work)
					     ->catalog;
	struct bs_report *report = kzalloc(sizeof(*report), GFP_KERNEL);
	u64 wait = NSEC_PER_SEC / 10;
	struct bs_job *job = NULL;

	bs_catalog_relock(catalog, NULL);
	if (!catalog->jobs->buffer && !list_empty(&catalog->jobs->running))
		catalog->jobs->buffer = bsf_alloc_units(BS_JOB_BLOCKS + 1);
	if (report && catalog->jobs->buffer && !catalog->detached &&
	    !READ_ONCE(catalog->dev->sleep.resting))
		job = next_turn(catalog, &wait);
	if (job)
		run_step(job, report);
	if (!catalog->detached && !READ_ONCE(catalog->dev->sleep.resting))
		bs_jobs_tend_margins(catalog);
	if (list_empty(&catalog->jobs->running)) {
		bsf_free(catalog->jobs->buffer);
		catalog->jobs->buffer = NULL;
		bs_compressor_free(catalog->jobs);
		bs_jobs_watch_margins(catalog);
	} else if (!catalog->detached) {
		queue_delayed_work(system_unbound_wq, &catalog->jobs->work,
				   job ? 0 : nsecs_to_jiffies(min_t(u64, wait, NSEC_PER_SEC)) + 1);
	}
	bs_catalog_unlock(catalog);
	kfree(report);
}

int bs_job_cancel(struct bs_job *job, struct bs_report *report)
{
	int err = 0;

	if (job->state != BLOBSTORE_JOB_RUNNING)
		return bs_fail(report, -EALREADY, BLOBSTORE_CAUSE_JOB_ENDED,
			       "job %u has already ended", job->id);
	if (job->kind == BLOBSTORE_JOB_DELETE)
		return bs_fail(report, -EPERM, BLOBSTORE_CAUSE_JOB_REQUIRED,
			       "job %u frees a deleted blob, and cannot be cancelled", job->id);
	if (job->scrub)
		bs_scrub_cancel(job);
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

struct bs_job *bs_job_next(struct bs_catalog *catalog, u32 id)
{
	return least_from(&catalog->jobs->running, id, least_from(&catalog->jobs->ended, id, NULL));
}

void bs_jobs_resume(struct bs_catalog *catalog)
{
	struct bs_blob *blob;
	unsigned long page;

	if (!catalog->dev->writable)
		return;
	xa_for_each(&catalog->blobs, page, blob) {
		if (bs_blob_is_dead(blob))
			bs_layer_reap(blob->layer);
		else
			job_resume(blob);
		bs_scrub_resume(blob);
	}
	bs_jobs_watch_margins(catalog);
}

static void job_restart(struct bs_job *job)
{
	job->cursor = 0;
}

static void job_drop(struct bs_job *job)
{
	bs_job_end(job, BLOBSTORE_JOB_CANCELLED);
}

static const struct bs_job_ops job_ops = {
	.reap = bs_reap_start,
	.resume = job_resume,
	.verify		= bs_verify_start,
	.check_delete = bs_fill_check_delete,
	.assign = bs_job_assign,
	.restart = job_restart,
	.cancel = job_drop,
};

void bs_jobs_init(struct bs_jobs *jobs, struct bs_catalog *catalog)
{
	jobs->catalog = catalog;
	catalog->jobs = jobs;
	catalog->job_ops = &job_ops;
	INIT_LIST_HEAD(&catalog->jobs->running);
	INIT_LIST_HEAD(&catalog->jobs->ended);
	INIT_DELAYED_WORK(&catalog->jobs->work, job_work);
}

void bs_jobs_destroy(struct bs_catalog *catalog)
{
	struct bs_job *job, *next;

	cancel_delayed_work_sync(&catalog->jobs->work);
	mutex_lock(&catalog->query_lock);
	list_splice_init(&catalog->jobs->ended, &catalog->jobs->running);
	list_for_each_entry_safe(job, next, &catalog->jobs->running, node) {
		bs_job_assign(job, NULL);
		list_del(&job->node);
		bs_fetch_drop(job->fetch);
		kfree(job->scrub);
		kfree(job);
	}
	mutex_unlock(&catalog->query_lock);
	bsf_free(catalog->jobs->buffer);
	bs_compressor_free(catalog->jobs);
}
