// SPDX-License-Identifier: GPL-2.0
/* inflate, decouple, flatten, jobs, cancel, retry and wait. */
#include <inttypes.h>

#include "report.h"

#define JOB_DETAILS								\
	"The blob stays in use meanwhile. The job belongs to the module: it goes on\n"	\
	"if blobctl is interrupted, resumes after a crash, and is stopped by 'cancel'."

const struct opt job_options[] = {
	{ "rate", "SIZE", RATE_HELP },
	{ "background", NULL, BACKGROUND_HELP },
	{}
};

int opt_job(const struct args *args, struct blobstore_option options[3])
{
	options[0] = (struct blobstore_option){ BLOBSTORE_OPT_RATE };
	options[1] = (struct blobstore_option){ BLOBSTORE_OPT_BACKGROUND,
						opt_flag(args, "background") };
	options[2] = (struct blobstore_option){};
	return opt_size(args, "rate", &options[0].number);
}

/* A store remembers only its last jobs, so one that has ended may be gone. */
struct json_object *started_job_json(const struct args *args,
				     const struct blobstore_record *started)
{
	struct blobstore_record *now = NULL;
	struct json_object *job;

	blobstore_get_job(library(), blobstore_number(started, BLOBSTORE_A_JOB), &now);
	job = job_json(now ?: started);
	if (!opt_flag(args, "background"))
		add_text(job, "state", "done");
	blobstore_record_free(now);
	return job;
}

static int run_job(const struct args *args, enum blobstore_job_kind kind)
{
	struct blobstore_option options[3];
	struct blobstore_record *job = NULL;
	int status = opt_job(args, options) ?:
		     checked(blobstore_run_job(library(), kind, args->argv[0], options, &job));

	if (!status && opt_flag(args, "json"))
		print_json(started_job_json(args, job));
	else if (!status && opt_flag(args, "background"))
		printf("%" PRIu64 "\n", blobstore_number(job, BLOBSTORE_A_JOB));
	blobstore_record_free(job);
	return status;
}

#define JOB_COMMAND(function, ...)							\
	COMMAND(function, .group = GROUP_LINEAGE, .usage = "BLOB", .min_args = 1,	\
		.max_args = 1, .flags = CMD_JSON, .options = job_options, __VA_ARGS__)

static int run_inflate(const struct args *args)
{
	return run_job(args, BLOBSTORE_JOB_INFLATE);
}

JOB_COMMAND(run_inflate, .name = "inflate", .details = JOB_DETAILS,
	    .summary = "Make a blob thick, with no parent",
	    .example = "blobctl inflate pool/db");

static int run_decouple(const struct args *args)
{
	return run_job(args, BLOBSTORE_JOB_DECOUPLE);
}

JOB_COMMAND(run_decouple, .name = "decouple", .details = JOB_DETAILS,
	    .summary = "Copy in what the nearest parent holds, and drop it",
	    .example = "blobctl decouple pool/vm1 --background");

static int run_flatten(const struct args *args)
{
	return run_job(args, BLOBSTORE_JOB_FLATTEN);
}

JOB_COMMAND(run_flatten, .name = "flatten",
	    .summary = "Copy in all inherited data, and stay thin",
	    .details = JOB_DETAILS "\n"
		       "It also stores compressed blocks uncompressed. For that, a snapshot first\n"
		       "needs 'set SNAPSHOT compression=off'.",
	    .example = "blobctl flatten pool/vm1 --rate 200M");

static int run_jobs(const struct args *args)
{
	struct json_object *rows;
	struct blobstore_list *jobs;
	int status = checked(blobstore_list_jobs(library(), args->argv[0], &jobs));

	if (status)
		return status;
	rows = new_array();
	for (size_t i = 0; i < blobstore_list_count(jobs); i++)
		if (job_is_running(blobstore_list_at(jobs, i)) || opt_flag(args, "all"))
			json_object_array_add(rows, job_json(blobstore_list_at(jobs, i)));
	blobstore_list_free(jobs);
	return print_table(args, rows);
}

COMMAND(run_jobs, .name = "jobs", .group = GROUP_JOBS, .usage = "[STORE]", .max_args = 1,
	.summary = "List the running jobs", .columns = job_columns,
	.options = (const struct opt[]){
		{ "all", NULL, "also the last jobs to have ended, and how", 'a' },
		{}
	},
	.example = "blobctl jobs pool --all");

static int act_on_job(const struct args *args, int (*act)(struct blobstore *bs, uint32_t job))
{
	uint64_t job;

	if (parse_number(args->argv[0], &job) || job > UINT32_MAX)
		return fail(STATUS_USAGE, "%s: not the number of a job; 'blobctl jobs' lists them",
			    args->argv[0]);
	return checked(act(library(), job));
}

static int run_cancel(const struct args *args)
{
	return act_on_job(args, blobstore_cancel_job);
}

COMMAND(run_cancel, .name = "cancel", .group = GROUP_JOBS, .usage = "JOB", .min_args = 1,
	.max_args = 1, .summary = "Stop a job",
	.details = "The blob keeps its parent, its contents and what was copied so far.",
	.example = "blobctl cancel 7");

static int run_retry(const struct args *args)
{
	return act_on_job(args, blobstore_retry_job);
}

COMMAND(run_retry, .name = "retry", .group = GROUP_JOBS, .usage = "JOB", .min_args = 1,
	.max_args = 1, .summary = "Have a merge that keeps failing try again now",
	.details = "It clears the job's error and returns; 'wait' tells how the new tries end.\n"
		   "A job that is running well, or is done, is left alone. One that is listed as\n"
		   "failed or cancelled has ended: repeat the command that started it.",
	.example = "blobctl retry 7\nblobctl wait pool");

static int run_wait(const struct args *args)
{
	struct blobstore_option options[2] = {
		{ opt_flag(args, "timeout") ? BLOBSTORE_OPT_TIMEOUT : BLOBSTORE_OPT_SKIP },
	};

	return opt_number(args, "timeout", &options[0].number) ?:
	       checked(blobstore_wait(library(), args->argv[0], options));
}

COMMAND(run_wait, .name = "wait", .group = GROUP_JOBS, .usage = "STORE", .min_args = 1,
	.max_args = 1, .summary = "Wait until no job is left and freed space is counted",
	.details = "It fails if a job fails meanwhile, or if only failing merges are left.\n"
		   "Jobs that ended before it began do not count; 'jobs --all' lists those.\n"
		   "Damage that a scrub or a verify finds is reported, but is no failure.\n"
		   "After a timeout it names the jobs that are still running, and exits 1.",
	.options = (const struct opt[]){
		{ "timeout", "SECONDS", "give up after so long; 0 only looks at the jobs" },
		{}
	},
	.example = "blobctl delete pool/old\nblobctl wait pool --timeout 600");
