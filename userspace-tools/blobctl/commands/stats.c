// SPDX-License-Identifier: GPL-2.0
/* stats: the module's counters, as a table or in Prometheus's text format. */
#include <ctype.h>
#include <inttypes.h>
#include <stdlib.h>
#include <string.h>

#include "blobctl/report.h"

struct gauge {
	const char *name;
	const char *help;
	const char *field;	/* of the object's JSON */
};

static const struct gauge store_gauges[] = {
	{ "store_size_bytes", "Size of the store.", "size" },
	{ "store_used_bytes", "Space in allocated data clusters.", "used" },
	{ "store_free_bytes", "Space in free data clusters.", "free" },
	{ "store_low_space_bytes", "The low-space mark, or 0.", "low_space" },
	{ "store_metadata_pages", "Metadata pages in all.", "metadata_pages" },
	{ "store_free_metadata_pages", "Metadata pages that are free.", "free_metadata_pages" },
	{ "store_blobs", "Blobs in the store.", "blobs" },
	{}
};

static const struct gauge blob_gauges[] = {
	{ "blob_size_bytes", "Size of the blob.", "size" },
	{ "blob_clusters", "Clusters that the blob owns.", "clusters" },
	{ "blob_written_bytes", "Data in the clusters that the blob owns.", "written" },
	{ "blob_reclaimable_bytes", "Space that deleting the blob would free.", "reclaimable" },
	{}
};

static void print_label(const char *before, const char *value)
{
	char *plain = escape(value ?: "", strlen(value ?: ""));

	printf("%s=\"", before);
	for (const char *c = plain; *c; c++)
		printf("%s%c", *c == '"' || *c == '\\' ? "\\" : "", *c);
	putchar('"');
	free(plain);
}

/* Two blobs that were read from a disk may have one name, so the id is a label too. */
static void print_sample(const char *name, const struct bsc_msg *object, const char *state,
			 uint64_t value)
{
	printf("blobstore_%s", name);
	print_label("{store", bsc_str(object, BLOBSTORE_A_STORE));
	if (is_blob(object)) {
		print_label(",blob", bsc_str(object, BLOBSTORE_A_NAME));
		print_label(",id", id_text(bsc_u64(object, BLOBSTORE_A_ID)).text);
	}
	if (state)
		print_label(",state", state);
	printf("} %" PRIu64 "\n", value);
}

static void print_family(const char *name, const char *type, const char *help)
{
	printf("# HELP blobstore_%s %s\n# TYPE blobstore_%s %s\n", name, help, name, type);
}

static void print_gauges(const struct gauge *gauge, const struct bsc_reply *objects,
			 struct json_object *rows)
{
	for (; gauge->name; gauge++) {
		print_family(gauge->name, "gauge", gauge->help);
		for (size_t i = 0; i < objects->count; i++) {
			struct json_object *row = json_object_array_get_idx(rows, i);

			print_sample(gauge->name, objects->msg[i], NULL,
				     json_object_get_uint64(json_object_object_get(row,
										   gauge->field)));
		}
	}
	json_object_put(rows);
}

static void print_states(const char *name, const char *const *states,
			 const struct bsc_reply *objects)
{
	print_family(name, "gauge", "1 for the present state, 0 for the others.");
	for (size_t i = 0; i < objects->count; i++)
		for (uint32_t state = 0; states[state]; state++)
			print_sample(name, objects->msg[i], states[state],
				     bsc_u32(objects->msg[i], BLOBSTORE_A_STATE) == state);
}

static bool next_counter(const struct bsc_msg *store, size_t *cursor, struct bsc_msg *counter)
{
	struct bsc_msg one;

	while (bsc_next(store, BLOBSTORE_A_COUNTER, cursor, &one))
		if (bsc_nest(&one, BLOBSTORE_A_COUNTER, counter) &&
		    bsc_str(counter, BLOBSTORE_A_NAME))
			return true;
	return false;
}

static void print_counter(const char *counter_name, const struct bsc_reply *stores)
{
	struct bsc_msg counter;
	char name[128];

	snprintf(name, sizeof(name), "%.100s_total", counter_name);
	for (char *c = name; *c; c++)
		if (!isalnum((unsigned char)*c))
			*c = '_';
	print_family(name, "counter", "Counted by the module since the store was attached.");
	for (size_t i = 0; i < stores->count; i++)
		for (size_t cursor = 0; next_counter(stores->msg[i], &cursor, &counter);)
			if (!strcmp(bsc_str(&counter, BLOBSTORE_A_NAME), counter_name))
				print_sample(name, stores->msg[i], NULL,
					     bsc_u64(&counter, BLOBSTORE_A_DONE));
}

static int print_metrics(const struct args *args, const struct bsc_reply *stores)
{
	struct bsc_reply blobs;
	struct bsc_msg counter;
	int status = dump_store(BLOBSTORE_CMD_BLOB_GET, args->argv[0], &blobs);

	if (status)
		return status;
	print_gauges(store_gauges, stores, reply_json(stores, store_json));
	print_states("store_state", store_states, stores);
	/* Every store has the same counters. */
	for (size_t cursor = 0; stores->count && next_counter(stores->msg[0], &cursor, &counter);)
		print_counter(bsc_str(&counter, BLOBSTORE_A_NAME), stores);
	print_gauges(blob_gauges, &blobs, reply_json(&blobs, blob_json));
	print_states("blob_state", blob_states, &blobs);
	bsc_reply_free(&blobs);
	return STATUS_OK;
}

static struct json_object *counter_rows(const struct bsc_reply *stores)
{
	struct json_object *rows = new_array();
	struct bsc_msg counter;

	for (size_t i = 0; i < stores->count; i++) {
		for (size_t cursor = 0; next_counter(stores->msg[i], &cursor, &counter);) {
			struct json_object *row = new_object();

			add_text(row, "store", bsc_str(stores->msg[i], BLOBSTORE_A_STORE));
			add_text(row, "counter", bsc_str(&counter, BLOBSTORE_A_NAME));
			add_number(row, "value", bsc_u64(&counter, BLOBSTORE_A_DONE));
			json_object_array_add(rows, row);
		}
	}
	return rows;
}

static int run_stats(const struct args *args)
{
	bool metrics = opt_flag(args, "prometheus");
	struct bsc_reply stores;
	int status;

	if (metrics && opt_flag(args, "json"))
		return fail_usage(args, "stats: takes --prometheus or --json, not both");
	status = args->argc ? get_store(args->argv[0], &stores) :
			      dump_store(BLOBSTORE_CMD_STORE_GET, NULL, &stores);
	if (status)
		return status;
	sort_by_name(&stores);
	status = metrics ? print_metrics(args, &stores) : print_table(args, counter_rows(&stores));
	bsc_reply_free(&stores);
	return status;
}

COMMAND(run_stats, .name = "stats", .group = GROUP_LOOKING, .usage = "[STORE]", .max_args = 1,
	.summary = "Print the counters of each store",
	.options = (const struct opt[]){
		{ "prometheus", NULL, "with space and states, for a text-file collector" },
		{}
	},
	.columns = (const struct column[]){
		{ "store", COLUMN_TEXT, true },
		{ "counter", COLUMN_TEXT, true },
		{ "value", COLUMN_NUMBER, true },
		{}
	},
	.example = "blobctl stats pool\nblobctl stats --prometheus");
