// SPDX-License-Identifier: GPL-2.0
/* stats: the module's counters, as a table or in Prometheus's text format. */
#include <ctype.h>
#include <inttypes.h>
#include <stdlib.h>
#include <string.h>

#include "report.h"

struct gauge {
	const char *name;
	const char *help;
	const char *field;	/* of the object's JSON */
};

static const struct gauge store_gauges[] = {
	{ "store_size_bytes", "Size of the store.", "size" },
	{ "store_used_bytes", "Data space that is allocated.", "used" },
	{ "store_free_bytes", "Data space that is free.", "free" },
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
static void print_sample(const char *name, const struct blobstore_record *object, const char *state,
			 uint64_t value)
{
	printf("blobstore_%s", name);
	print_label("{store", blobstore_text(object, BLOBSTORE_A_STORE));
	if (is_blob(object)) {
		print_label(",blob", blobstore_text(object, BLOBSTORE_A_NAME));
		print_label(",id", id_text(blobstore_number(object, BLOBSTORE_A_ID)).text);
	}
	if (state)
		print_label(",state", state);
	printf("} %" PRIu64 "\n", value);
}

static void print_family(const char *name, const char *type, const char *help)
{
	printf("# HELP blobstore_%s %s\n# TYPE blobstore_%s %s\n", name, help, name, type);
}

static void print_gauges(const struct gauge *gauge, const struct blobstore_list *objects,
			 struct json_object *rows)
{
	for (; gauge->name; gauge++) {
		print_family(gauge->name, "gauge", gauge->help);
		for (size_t i = 0; i < blobstore_list_count(objects); i++) {
			struct json_object *row = json_object_array_get_idx(rows, i);

			print_sample(gauge->name, blobstore_list_at(objects, i), NULL,
				     json_object_get_uint64(json_object_object_get(row,
										   gauge->field)));
		}
	}
	json_object_put(rows);
}

static void print_states(const char *name, const char *const *states,
			 const struct blobstore_list *objects)
{
	print_family(name, "gauge", "1 for the present state, 0 for the others.");
	for (size_t i = 0; i < blobstore_list_count(objects); i++) {
		const struct blobstore_record *object = blobstore_list_at(objects, i);

		for (uint32_t state = 0; states[state]; state++)
			print_sample(name, object, states[state],
				     blobstore_number(object, BLOBSTORE_A_STATE) == state);
	}
}

/* Moves *@counter, which starts as NULL, to the store's next one. */
static bool next_counter(const struct blobstore_record *store,
			 const struct blobstore_record **counter)
{
	do {
		*counter = blobstore_nest(store, BLOBSTORE_A_COUNTER, *counter);
	} while (*counter && !blobstore_text(*counter, BLOBSTORE_A_NAME));
	return *counter;
}

static void print_counter(const char *counter_name, const struct blobstore_list *stores)
{
	char name[128];

	snprintf(name, sizeof(name), "%.100s_total", counter_name);
	for (char *c = name; *c; c++)
		if (!isalnum((unsigned char)*c))
			*c = '_';
	print_family(name, "counter", "Counted by the module since the store was attached.");
	for (size_t i = 0; i < blobstore_list_count(stores); i++) {
		const struct blobstore_record *store = blobstore_list_at(stores, i);
		const struct blobstore_record *counter = NULL;

		while (next_counter(store, &counter))
			if (!strcmp(blobstore_text(counter, BLOBSTORE_A_NAME), counter_name))
				print_sample(name, store, NULL,
					     blobstore_number(counter, BLOBSTORE_A_DONE));
	}
}

static int print_metrics(const struct args *args, const struct blobstore_list *stores)
{
	const struct blobstore_record *counter = NULL;
	struct blobstore_list *blobs;
	int status = checked(blobstore_list_blobs(library(), args->argv[0], &blobs));

	if (status)
		return status;
	print_gauges(store_gauges, stores, list_json(stores, store_json));
	print_states("store_state", store_states, stores);
	/* Every store has the same counters. */
	while (next_counter(blobstore_list_at(stores, 0), &counter))
		print_counter(blobstore_text(counter, BLOBSTORE_A_NAME), stores);
	print_gauges(blob_gauges, blobs, list_json(blobs, blob_json));
	print_states("blob_state", blob_states, blobs);
	blobstore_list_free(blobs);
	return STATUS_OK;
}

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
	bool metrics = opt_flag(args, "prometheus");
	struct blobstore_list *stores;
	int status;

	if (metrics && opt_flag(args, "json"))
		return fail_usage(args, "stats: takes --prometheus or --json, not both");
	status = checked(blobstore_list_stores(library(), args->argv[0], &stores));
	if (status)
		return status;
	blobstore_list_sort(stores);
	status = metrics ? print_metrics(args, stores) : print_table(args, counter_rows(stores));
	blobstore_list_free(stores);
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
