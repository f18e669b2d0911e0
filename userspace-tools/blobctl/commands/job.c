// SPDX-License-Identifier: GPL-2.0
/* inflate, decouple, flatten, jobs, cancel and wait. */
#include <unistd.h>

#include "blobctl/job.h"
#include "blobctl/report.h"

#define FIRST_PAUSE_US		2000
#define LONGEST_PAUSE_US	200000

#define JOB_DETAILS								\
	"The blob stays in use meanwhile. The job belongs to the module: it goes on\n"	\
	"if blobctl is interrupted, resumes after a crash, and is stopped by 'cancel'."

static int run_job(const struct args *args, enum blobstore_job_kind kind)
{
	const char *blob = args->argv[0];
	struct job_watch watch = {};
	struct bsc_reply reply = {};
	struct bsc *c;
	int status;

	status = request_job(args, kind, &c) ?: put_blob(c, BLOBSTORE_A_BLOB, blob, NULL) ?:
		 job_watch_open(&watch, blob) ?: submit_one(blob, &reply) ?:
		 finish_job(args, &watch, reply.msg[0]);
	bsc_reply_free(&reply);
	job_watch_close(&watch);
	return status;
}

#define JOB_COMMAND(function, ...)							\
	COMMAND(function, .group = GROUP_LINEAGE, .usage = "BLOB", .min_args = 1,	\
		.max_args = 1, .options = job_options, .details = JOB_DETAILS, __VA_ARGS__)

static int run_inflate(const struct args *args)
{
	return run_job(args, BLOBSTORE_JOB_INFLATE);
}

JOB_COMMAND(run_inflate, .name = "inflate",
	    .summary = "Make a blob thick, with no parent",
	    .example = "blobctl inflate pool/db");

static int run_decouple(const struct args *args)
{
	return run_job(args, BLOBSTORE_JOB_DECOUPLE);
}

JOB_COMMAND(run_decouple, .name = "decouple",
	    .summary = "Copy in what the nearest parent holds, and drop it",
	    .example = "blobctl decouple pool/vm1 --background");

static int run_flatten(const struct args *args)
{
	return run_job(args, BLOBSTORE_JOB_FLATTEN);
}

JOB_COMMAND(run_flatten, .name = "flatten",
	    .summary = "Copy in all inherited data, and stay thin",
	    .example = "blobctl flatten pool/vm1 --rate 200M");

static int run_jobs(const struct args *args)
{
	struct json_object *rows;
	struct bsc_reply jobs;
	int status = dump_store(BLOBSTORE_CMD_JOB_GET, args->argv[0], &jobs);

	if (status)
		return status;
	rows = new_array();
	for (size_t i = 0; i < jobs.count; i++)
		if (job_is_running(jobs.msg[i]) || opt_flag(args, "all"))
			json_object_array_add(rows, job_json(jobs.msg[i]));
	bsc_reply_free(&jobs);
	return print_table(args, rows);
}

COMMAND(run_jobs, .name = "jobs", .group = GROUP_JOBS, .usage = "[STORE]", .max_args = 1,
	.summary = "List the running jobs", .columns = job_columns,
	.options = (const struct opt[]){
		{ "all", NULL, "also the last jobs to have ended, and how", 'a' },
		{}
	},
	.example = "blobctl jobs pool --all");

static int send_for_job(enum blobstore_cmd cmd, uint32_t job, struct bsc_reply *reply)
{
	char object[32];

	snprintf(object, sizeof(object), "job %u", job);
	bsc_put_u32(request(cmd), BLOBSTORE_A_JOB, job);
	return reply ? submit_one(object, reply) : submit(object, NULL);
}

static int run_cancel(const struct args *args)
{
	struct job_watch watch = { .cancelling = true };
	struct bsc_reply reply = {};
	uint64_t job;
	int status;

	if (parse_number(args->argv[0], &job) || job > UINT32_MAX)
		return fail(STATUS_USAGE, "%s: not the number of a job; 'blobctl jobs' lists them",
			    args->argv[0]);
	status = job_watch_open(&watch, args->argv[0]) ?:
		 send_for_job(BLOBSTORE_CMD_JOB_GET, job, &reply) ?:
		 send_for_job(BLOBSTORE_CMD_JOB_CANCEL, job, NULL) ?:
		 follow_job(&watch, reply.msg[0]);
	bsc_reply_free(&reply);
	job_watch_close(&watch);
	return status;
}

COMMAND(run_cancel, .name = "cancel", .group = GROUP_JOBS, .usage = "JOB", .min_args = 1,
	.max_args = 1, .summary = "Stop a job",
	.details = "The blob keeps its parent, its contents and what was copied so far.",
	.example = "blobctl cancel 7");

/* Says why a job failed if it was running in the @earlier list. */
static void note_failure(const struct bsc_msg *job, const struct bsc_reply *earlier,
			 struct progress *progress)
{
	uint32_t number = bsc_u32(job, BLOBSTORE_A_JOB);

	if (bsc_u32(job, BLOBSTORE_A_STATE) != BLOBSTORE_JOB_FAILED)
		return;
	for (size_t i = 0; i < earlier->count; i++) {
		if (bsc_u32(earlier->msg[i], BLOBSTORE_A_JOB) != number ||
		    !job_is_running(earlier->msg[i]))
			continue;
		progress_end(progress);
		note("%s: job %u failed: %s", object_name(job).text, number,
		     job_failure(job) ?: "no cause was given");
	}
}

/* Shows the running jobs as one, and says whether there are any. */
static bool show_jobs(const struct bsc_reply *jobs, const struct bsc_reply *earlier,
		      struct progress *progress)
{
	uint64_t done = 0, total = 0;
	bool running = false;

	for (size_t i = 0; i < jobs->count; i++) {
		if (!job_is_running(jobs->msg[i]))
			continue;
		running = true;
		done += bsc_u64(jobs->msg[i], BLOBSTORE_A_DONE);
		total += bsc_u64(jobs->msg[i], BLOBSTORE_A_TOTAL);
	}
	progress_update(progress, done, total);
	for (size_t i = 0; i < jobs->count; i++)
		note_failure(jobs->msg[i], earlier, progress);
	return running;
}

static int run_wait(const struct args *args)
{
	const char *store = args->argv[0];
	struct bsc_reply jobs, earlier = {};
	unsigned int pause = FIRST_PAUSE_US;
	struct progress progress;
	bool running = true;
	int status = STATUS_OK;

	progress_start(&progress, store);
	while (running) {
		status = dump_store(BLOBSTORE_CMD_JOB_GET, store, &jobs);
		running = show_jobs(&jobs, &earlier, &progress);
		bsc_reply_free(&earlier);
		earlier = jobs;
		if (running)
			usleep(pause);
		if (pause < LONGEST_PAUSE_US)
			pause += pause / 2;
	}
	progress_end(&progress);
	bsc_reply_free(&earlier);
	if (status)
		return status;
	put_store(request(BLOBSTORE_CMD_STORE_SYNC), store);
	return submit(store, NULL);
}

COMMAND(run_wait, .name = "wait", .group = GROUP_JOBS, .usage = "STORE", .min_args = 1,
	.max_args = 1, .summary = "Wait until no job is left and freed space is counted",
	.example = "blobctl delete pool/old\nblobctl wait pool");
