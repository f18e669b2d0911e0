// SPDX-License-Identifier: GPL-2.0
/* Each queueing of a work item is a job with a task of its own, which may start late. */
#include "kernel.h"

struct workqueue_struct {
	unsigned int width, jobs;
};

/* It outlives the item, which its function may free. */
struct sim_job {
	struct list_head node;
	struct work_struct *work;	/* NULL once it is cancelled */
	work_func_t func;
	struct workqueue_struct *wq;
	struct task_struct *runner;	/* NULL until it starts */
	u64 serial;
};

static struct workqueue_struct shared_queue = { .width = WQ_MAX_ACTIVE };
struct workqueue_struct *system_wq = &shared_queue;
static LIST_HEAD(jobs);
static u64 last_serial;
static wait_queue_head_t job_ended;

static bool is_for(const struct sim_job *job, const struct work_struct *work)
{
	return job->work == work && job->func == work->func;
}

/* An item never runs twice at once, and a narrow queue keeps its order. */
static bool may_start(const struct sim_job *job)
{
	unsigned int ahead = 0;
	struct sim_job *other;

	list_for_each_entry(other, &jobs, node) {
		if (other == job || !job->work)
			break;
		if (is_for(other, job->work))
			return false;
		ahead += other->wq == job->wq;
	}
	return !job->work || ahead < job->wq->width;
}

static void end_job(struct sim_job *job)
{
	list_del(&job->node);
	job->wq->jobs--;
	job->work = NULL;
	sim_wake_all(&job_ended);
}

static void run_job(void *argument)
{
	struct sim_job *job = argument;

	current->flags = PF_WQ_WORKER | PF_KTHREAD;
	if (sim_one_in(4))
		sim_sleep(sim_some_time());
	sim_wait(&job_ended, may_start(job));
	if (job->work) {
		job->work->queued = NULL;
		job->runner = current;
		job->func(job->work);
		end_job(job);
	}
	sim_free(job);
}

static void enqueue(struct workqueue_struct *wq, struct work_struct *work)
{
	struct sim_job *job = sim_zalloc(sizeof(*job));

	sim_assert(work->func, "a work item is queued before it is initialised");
	*job = (struct sim_job){ .work = work, .func = work->func, .wq = wq,
				 .serial = ++last_serial };
	list_add_tail(&job->node, &jobs);
	wq->jobs++;
	work->queued = job;
	sim_spawn(work->name, run_job, job);
}

static void delay_ended(struct sim_timer *timer)
{
	struct delayed_work *delayed = container_of(timer, struct delayed_work, timer);

	delayed->work.timed = false;
	enqueue(delayed->wq, &delayed->work);
}

static bool submit(struct workqueue_struct *wq, struct work_struct *work, unsigned long delay)
{
	if (work->queued || work->timed || work->cancelling)
		return false;
	if (!delay) {
		enqueue(wq, work);
	} else {
		work->timed = true;
		to_delayed_work(work)->wq = wq;
		sim_timer_start(&to_delayed_work(work)->timer, delay * SIM_JIFFY, delay_ended);
	}
	sim_preempt();
	return true;
}

bool queue_work(struct workqueue_struct *wq, struct work_struct *work)
{
	sim_preempt();
	return submit(wq, work, 0);
}

bool queue_delayed_work(struct workqueue_struct *wq, struct delayed_work *work, unsigned long delay)
{
	sim_preempt();
	return submit(wq, &work->work, delay);
}

bool cancel_work(struct work_struct *work)
{
	bool was_pending;

	sim_preempt();
	was_pending = work->queued || work->timed;
	if (work->timed)
		sim_timer_stop(&to_delayed_work(work)->timer);
	if (work->queued)
		end_job(work->queued);
	work->timed = false;
	work->queued = NULL;
	return was_pending;
}

bool mod_delayed_work(struct workqueue_struct *wq, struct delayed_work *work, unsigned long delay)
{
	bool was_pending = cancel_work(&work->work);

	submit(wq, &work->work, delay);
	return was_pending;
}

/* Whether a job up to @serial is left, of that item or of that queue. */
static bool remains(const struct work_struct *work, const struct workqueue_struct *wq, u64 serial)
{
	struct sim_job *job;

	list_for_each_entry(job, &jobs, node)
		if (job->serial <= serial && (job->work == work || job->wq == wq))
			return true;
	return false;
}

bool flush_work(struct work_struct *work)
{
	u64 serial = last_serial;
	bool busy = remains(work, NULL, serial);

	wait_event(job_ended, !remains(work, NULL, serial));
	return busy;
}

bool flush_delayed_work(struct delayed_work *work)
{
	if (sim_timer_stop(&work->timer))
		delay_ended(&work->timer);
	return flush_work(&work->work);
}

bool cancel_work_sync(struct work_struct *work)
{
	bool was_pending;

	work->cancelling++;
	was_pending = cancel_work(work);
	flush_work(work);
	work->cancelling--;
	return was_pending;
}

unsigned int work_busy(struct work_struct *work)
{
	unsigned int busy = 0;
	struct sim_job *job;

	sim_preempt();
	list_for_each_entry(job, &jobs, node)
		if (job->runner && is_for(job, work))
			busy = WORK_BUSY_RUNNING;
	return work->queued || work->timed ? busy | WORK_BUSY_PENDING : busy;
}

struct work_struct *current_work(void)
{
	struct sim_job *job;

	list_for_each_entry(job, &jobs, node)
		if (job->runner == current)
			return job->work;
	return NULL;
}

struct workqueue_struct *sim_alloc_workqueue(unsigned int width, const char *where)
{
	struct workqueue_struct *wq = sim_kmalloc(sizeof(*wq), GFP_KERNEL | __GFP_ZERO, where);

	if (wq)
		wq->width = width ?: WQ_MAX_ACTIVE / 2;
	return wq;
}

void flush_workqueue(struct workqueue_struct *wq)
{
	u64 serial = last_serial;

	wait_event(job_ended, !remains(NULL, wq, serial));
}

void drain_workqueue(struct workqueue_struct *wq)
{
	wait_event(job_ended, !wq->jobs);
}

void destroy_workqueue(struct workqueue_struct *wq)
{
	drain_workqueue(wq);
	kfree(wq);
}
