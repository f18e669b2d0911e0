// SPDX-License-Identifier: GPL-2.0
/* scrub: verifying checksummed data. */
#include <inttypes.h>

#include "report.h"

static struct json_object *range_json(const struct blobstore_record *range)
{
	struct json_object *row = new_object();

	add_text(row, "blob", object_name(range).text);
	add_number(row, "offset", blobstore_number(range, BLOBSTORE_A_OFFSET));
	add_number(row, "length", blobstore_number(range, BLOBSTORE_F_LENGTH));
	return row;
}

static int print_jobs(const struct args *args, const struct blobstore_list *jobs)
{
	if (opt_flag(args, "json")) {
		print_json(list_json(jobs, job_json));
		return STATUS_OK;
	}
	for (size_t i = 0; i < blobstore_list_count(jobs); i++)
		printf("%" PRIu64 "\n",
		       blobstore_number(blobstore_list_at(jobs, i), BLOBSTORE_A_JOB));
	return STATUS_OK;
}

static int run_scrub(const struct args *args)
{
	struct blobstore_option options[3];
	int printed = STATUS_OK, status = opt_job(args, options);
	struct blobstore_list *found;

	if (status)
		return status;
	status = blobstore_scrub(library(), args->argv[0], options, &found);
	if (!status || blobstore_list_count(found))
		printed = opt_flag(args, "background") ? print_jobs(args, found) :
			  print_table(args, list_json(found, range_json));
	blobstore_list_free(found);
	return checked(status) ?: printed;
}

COMMAND(run_scrub, .name = "scrub", .group = GROUP_JOBS, .usage = "STORE|BLOB", .min_args = 1,
	.max_args = 1, .options = job_options,
	.summary = "Verify checksummed data, and list what is damaged",
	.details = "Exits with 7 if anything is.",
	.columns = (const struct column[]){
		{ "blob", COLUMN_TEXT, true },
		{ "offset", COLUMN_NUMBER, true },
		{ "length", COLUMN_NUMBER, true },
		{}
	},
	.example = "blobctl scrub pool --rate 100M");
