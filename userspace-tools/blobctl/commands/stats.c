// SPDX-License-Identifier: GPL-2.0
/* stats and metrics: the module's counters as a table, and everything for Prometheus. */
#include <errno.h>
#include <stdlib.h>
#include <sys/stat.h>
#include <unistd.h>

#include "file.h"
#include "metrics.h"

static struct json_object *counter_rows(const struct blobstore_list *stores)
{
	struct json_object *rows = new_array();

	for (size_t i = 0; i < blobstore_list_count(stores); i++) {
		const struct blobstore_record *store = blobstore_list_at(stores, i);
		const struct blobstore_record *counter = NULL;

		while (next_counter(store, &counter)) {
			struct json_object *row = new_object();

			add_text(row, "store", blobstore_text(store, BLOBSTORE_A_STORE));
			add_text(row, "counter", blobstore_text(counter, BLOBSTORE_A_NAME));
			add_number(row, "value", blobstore_number(counter, BLOBSTORE_A_DONE));
			json_object_array_add(rows, row);
		}
	}
	return rows;
}

static int run_stats(const struct args *args)
{
	struct blobstore_list *stores;
	int status;

	if (opt_flag(args, "prometheus") && opt_flag(args, "json"))
		return fail_usage(args, "stats: takes --prometheus or --json, not both");
	if (opt_flag(args, "prometheus"))
		return print_metrics(stdout, args->argv[0], true);
	status = checked(blobstore_list_stores(library(), args->argv[0], &stores));
	if (status)
		return status;
	blobstore_list_sort(stores);
	status = print_table(args, counter_rows(stores));
	blobstore_list_free(stores);
	return status;
}

COMMAND(run_stats, .name = "stats", .group = GROUP_LOOKING, .usage = "[STORE]", .max_args = 1,
	.summary = "Print the counters of each store",
	.options = (const struct opt[]){
		{ "prometheus", NULL, "print what 'metrics' does, and its older names" },
		{}
	},
	.columns = (const struct column[]){
		{ "store", COLUMN_TEXT, true },
		{ "counter", COLUMN_TEXT, true },
		{ "value", COLUMN_NUMBER, true },
		{}
	},
	.example = "blobctl stats pool");

static int write_metrics(const char *store, struct output_file *output)
{
	FILE *out = fdopen(dup(output->fd), "w");
	int status;

	if (!out)
		return fail_errno(errno, "%s", output->name);
	status = print_metrics(out, store, false);
	if (!status && (fflush(out) || ferror(out)))
		status = fail_errno(errno, "%s", output->name);
	if (fclose(out) && !status)
		status = fail_errno(errno, "%s", output->name);
	return status;
}

static int print_metrics_in_json(const char *store)
{
	char *text = NULL;
	size_t length;
	FILE *out = must(open_memstream(&text, &length));
	int status = print_metrics(out, store, false);

	if (fclose(out))
		must(NULL);
	if (!status) {
		struct json_object *report = new_object();

		add_text(report, "metrics", text);
		print_json(report);
	}
	free(text);
	return status;
}

static int run_metrics(const struct args *args)
{
	const char *path = opt_value(args, "file");
	struct output_file output;
	struct stat st;

	if (!path && opt_flag(args, "json"))
		return print_metrics_in_json(args->argv[0]);
	if (!path)
		return print_metrics(stdout, args->argv[0], false);
	if (!stat(path, &st) && !S_ISREG(st.st_mode))
		return fail(STATUS_USAGE, "%s: not a regular file", path);
	return output_open(args, &output, path, 0644) ?:
	       output_close(&output, write_metrics(args->argv[0], &output));
}

COMMAND(run_metrics, .name = "metrics", .group = GROUP_LOOKING, .usage = "[STORE]", .max_args = 1,
	.summary = "Print space, states and counters for Prometheus",
	.details = "blobstore-metrics.timer gives them to node_exporter's textfile collector.\n"
		   "With --json the text is in the field 'metrics'.",
	.options = (const struct opt[]){
		{ "file", "FILE", "replace this file in one step; after an error it is as it was" },
		{}
	},
	.example = "blobctl metrics pool\n"
		   "blobctl metrics --file /var/lib/prometheus/node-exporter/blobstore.prom");
