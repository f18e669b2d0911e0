// SPDX-License-Identifier: GPL-2.0
/* The module's objects in Prometheus's text format. Alerts depend on these names and labels. */
#include <ctype.h>
#include <inttypes.h>
#include <stdlib.h>
#include <string.h>
#include <time.h>

#include "metrics.h"
#include "replication.h"
#include "report.h"
#include "trouble.h"

#define NSEC_PER_SEC	1000000000
#define USEC_PER_SEC	1000000
#define STATE_HELP	"1 for the present state, 0 for the others."

struct gauge {
	const char *name;
	const char *help;
	unsigned int attr;	/* an object that lacks it has no sample */
	const char *field;	/* or else this, of a store's JSON */
};

static const struct gauge store_gauges[] = {
	{ "store_size_bytes", "Size of the store.", BLOBSTORE_A_SIZE },
	{ "store_max_size_bytes", "Size up to which it can grow.", BLOBSTORE_A_MAX_SIZE },
	{ "store_used_bytes", "Data space that is allocated.", .field = "used" },
	{ "store_free_bytes", "Data space that is free.", .field = "free" },
	{ "store_reserved_bytes", "Free space that is kept for volumes.", BLOBSTORE_A_RESERVED },
	{ "store_overhead_bytes", "Space of the store's own records.", BLOBSTORE_A_OVERHEAD },
	{ "store_deleted_bytes", "Space that deleted blobs still take.", BLOBSTORE_A_DELETED_USED },
	{ "store_low_space_bytes", "The low-space mark, or 0.", BLOBSTORE_A_LOW_SPACE },
	{ "store_low_data", "1 while free space is below the mark.", BLOBSTORE_A_LOW_DATA },
	{ "store_low_metadata", "1 while free metadata is that low.", BLOBSTORE_A_LOW_METADATA },
	{ "store_metadata_pages", "Metadata pages in all.", BLOBSTORE_A_METADATA_PAGES },
	{ "store_free_metadata_pages", "Metadata pages that are free.",
	  BLOBSTORE_A_FREE_METADATA_PAGES },
	{ "store_blobs", "Blobs in the store.", BLOBSTORE_A_BLOBS },
	{}
};

static const struct gauge blob_gauges[] = {
	{ "blob_size_bytes", "Size of the blob.", BLOBSTORE_A_SIZE },
	{ "blob_used_bytes", "Space that the blob takes.", BLOBSTORE_A_USED },
	{ "blob_clusters", "Clusters that the blob owns.", BLOBSTORE_A_CLUSTERS },
	{ "blob_written_bytes", "Data that the blob holds itself.", BLOBSTORE_A_WRITTEN },
	{ "blob_reclaimable_bytes", "Space that deleting the blob would free.",
	  BLOBSTORE_A_RECLAIMABLE },
	{}
};

static const struct gauge volume_gauges[] = {
	{ "volume_used_bytes", "Space of a blob and its snapshots.", BLOBSTORE_A_VOLUME_USED },
	{ "volume_quota_bytes", "The most that the volume may take.", BLOBSTORE_A_QUOTA },
	{ "volume_reservation_bytes", "The volume's reservation.", BLOBSTORE_A_RESERVATION },
	{}
};

typedef void labels_fn(FILE *out, const struct blobstore_record *object);

static void print_label(FILE *out, const char *before, const char *value)
{
	char *plain = escape(value ?: "", strlen(value ?: ""));

	fprintf(out, "%s=\"", before);
	for (const char *c = plain; *c; c++)
		fprintf(out, "%s%c", *c == '"' || *c == '\\' ? "\\" : "", *c);
	fputc('"', out);
	free(plain);
}

static void store_labels(FILE *out, const struct blobstore_record *object)
{
	print_label(out, "{store", blobstore_text(object, BLOBSTORE_A_STORE));
}

/* Two blobs that were read from a disk may have one name, so the id is a label too. */
static void blob_labels(FILE *out, const struct blobstore_record *blob)
{
	store_labels(out, blob);
	print_label(out, ",blob", blobstore_text(blob, BLOBSTORE_A_NAME));
	print_label(out, ",id", id_text(blobstore_number(blob, BLOBSTORE_A_ID)).text);
}

/* NULL for a snapshot that has outlived its volume, or never had one. */
static const char *volume_of(const struct blobstore_record *blob)
{
	return blobstore_text(blob, blobstore_has(blob, BLOBSTORE_A_VOLUME_USED) ?
				    BLOBSTORE_A_NAME : BLOBSTORE_A_VOLUME);
}

static void volume_labels(FILE *out, const struct blobstore_record *blob)
{
	store_labels(out, blob);
	print_label(out, ",volume", volume_of(blob));
}

static void external_labels(FILE *out, const struct blobstore_record *external)
{
	store_labels(out, external);
	print_label(out, ",id", blobstore_text(external, BLOBSTORE_A_EXTERNAL_ID));
	print_label(out, ",path", blobstore_text(external, BLOBSTORE_A_PATH));
}

/* Prometheus has a label "job" of its own. */
static void job_labels(FILE *out, const struct blobstore_record *job)
{
	store_labels(out, job);
	fprintf(out, ",number=\"%" PRIu64 "\"", blobstore_number(job, BLOBSTORE_A_JOB));
	print_label(out, ",kind",
		    enum_name(job_kinds, blobstore_number(job, BLOBSTORE_A_JOB_KIND)));
	print_label(out, ",blob", blobstore_text(job, BLOBSTORE_A_NAME));
}

/* The samples that follow one heading. */
struct family {
	FILE *out;
	const char *name;
	labels_fn *labels;
};

static struct family start_family(FILE *out, const char *name, const char *type, const char *help,
				  labels_fn *labels)
{
	fprintf(out, "# HELP blobstore_%s %s\n# TYPE blobstore_%s %s\n", name, help, name, type);
	return (struct family){ out, name, labels };
}

static void start_sample(const struct family *family, const struct blobstore_record *object,
			 const char *state)
{
	fprintf(family->out, "blobstore_%s", family->name);
	family->labels(family->out, object);
	if (state)
		print_label(family->out, ",state", state);
	fputs("} ", family->out);
}

static void print_sample(const struct family *family, const struct blobstore_record *object,
			 const char *state, uint64_t value)
{
	start_sample(family, object, state);
	fprintf(family->out, "%" PRIu64 "\n", value);
}

static uint64_t store_field(const struct blobstore_record *store, const char *field)
{
	struct json_object *fields = store_json(store);
	uint64_t value = json_object_get_uint64(json_object_object_get(fields, field));

	json_object_put(fields);
	return value;
}

static void print_gauges(FILE *out, const struct gauge *gauge, const struct blobstore_list *objects,
			 labels_fn *labels)
{
	for (; gauge->name; gauge++) {
		struct family family = start_family(out, gauge->name, "gauge", gauge->help, labels);
		const struct blobstore_record *object;

		for (size_t i = 0; (object = blobstore_list_at(objects, i)); i++) {
			if (gauge->field)
				print_sample(&family, object, NULL,
					     store_field(object, gauge->field));
			else if (blobstore_has(object, gauge->attr))
				print_sample(&family, object, NULL,
					     blobstore_number(object, gauge->attr));
		}
	}
}

static void print_state(const struct family *family, const struct blobstore_record *object,
			const char *const *states, uint32_t present)
{
	for (uint32_t state = 0; states[state]; state++)
		print_sample(family, object, states[state], state == present);
}

static void print_states(FILE *out, const char *name, const char *const *states,
			 const struct blobstore_list *objects, labels_fn *labels)
{
	struct family family = start_family(out, name, "gauge", STATE_HELP, labels);
	const struct blobstore_record *object;

	for (size_t i = 0; (object = blobstore_list_at(objects, i)); i++)
		print_state(&family, object, states, blobstore_number(object, BLOBSTORE_A_STATE));
}

bool next_counter(const struct blobstore_record *store, const struct blobstore_record **counter)
{
	do {
		*counter = blobstore_nest(store, BLOBSTORE_A_COUNTER, *counter);
	} while (*counter && !blobstore_text(*counter, BLOBSTORE_A_NAME));
	return *counter;
}

static uint64_t counter_value(const struct blobstore_record *store, const char *name)
{
	const struct blobstore_record *counter = NULL;

	while (next_counter(store, &counter))
		if (!strcmp(blobstore_text(counter, BLOBSTORE_A_NAME), name))
			break;
	return blobstore_number(counter, BLOBSTORE_A_DONE);
}

/* If @microseconds is not NULL, it is that part of the name, and seconds are printed. */
static void print_counter(FILE *out, const char *counter, const char *microseconds,
			  const struct blobstore_list *stores)
{
	const struct blobstore_record *store;
	struct family family;
	char name[128];

	snprintf(name, sizeof(name), "%.*s%s_total",
		 microseconds ? (int)(microseconds - counter) : 100, counter,
		 microseconds ? "_seconds" : "");
	for (char *c = name; *c; c++)
		if (!isalnum((unsigned char)*c))
			*c = '_';
	family = start_family(out, name, "counter",
			      "Counted by the module since the store was attached.", store_labels);
	for (size_t i = 0; (store = blobstore_list_at(stores, i)); i++) {
		uint64_t value = counter_value(store, counter);

		start_sample(&family, store, NULL);
		if (microseconds)
			fprintf(out, "%" PRIu64 ".%06" PRIu64 "\n", value / USEC_PER_SEC,
				value % USEC_PER_SEC);
		else
			fprintf(out, "%" PRIu64 "\n", value);
	}
}

static void print_counters(FILE *out, const struct blobstore_list *stores, bool old_names)
{
	const struct blobstore_record *counter = NULL;

	/* Every store has the same counters. */
	while (next_counter(blobstore_list_at(stores, 0), &counter)) {
		const char *name = blobstore_text(counter, BLOBSTORE_A_NAME);
		const char *microseconds = strstr(name, "_microseconds");

		print_counter(out, name, microseconds, stores);
		if (microseconds && old_names)
			print_counter(out, name, NULL, stores);
	}
}

static int compare_volumes(const struct blobstore_record *a, const struct blobstore_record *b)
{
	return strcmp(blobstore_text(a, BLOBSTORE_A_STORE) ?: "",
		      blobstore_text(b, BLOBSTORE_A_STORE) ?: "") ?:
	       strcmp(volume_of(a), volume_of(b));
}

static int compare_members(const void *a, const void *b)
{
	return compare_volumes(*(const struct blobstore_record *const *)a,
			       *(const struct blobstore_record *const *)b);
}

struct history {
	const struct blobstore_record *member;
	uint64_t snapshots;
	uint64_t newest;	/* 0 if none has a date */
};

/* One for each volume, to free; ended by {}. Snapshots that were imported make a volume too. */
static struct history *gather_histories(const struct blobstore_list *blobs)
{
	size_t room = blobstore_list_count(blobs) + 1, count = 0;
	const struct blobstore_record **members = must(calloc(room, sizeof(*members))), *blob;
	struct history *histories = must(calloc(room, sizeof(*histories))), *history = histories;

	for (size_t i = 0; (blob = blobstore_list_at(blobs, i)); i++)
		if (volume_of(blob))
			members[count++] = blob;
	qsort(members, count, sizeof(*members), compare_members);
	for (size_t i = 0; i < count; i++) {
		uint64_t created = blobstore_number(members[i], BLOBSTORE_A_CREATED);

		if (i && compare_volumes(members[i - 1], members[i]))
			history++;
		history->member = members[i];
		if (blobstore_has(members[i], BLOBSTORE_A_VOLUME_USED))
			continue;
		history->snapshots++;
		if (created > history->newest)
			history->newest = created;
	}
	free(members);
	return histories;
}

static void print_histories(FILE *out, const struct blobstore_list *blobs)
{
	struct history *histories = gather_histories(blobs), *history;
	struct family family;

	family = start_family(out, "volume_snapshots", "gauge", "Snapshots of the volume.",
			      volume_labels);
	for (history = histories; history->member; history++)
		print_sample(&family, history->member, NULL, history->snapshots);
	family = start_family(out, "volume_newest_snapshot_timestamp_seconds", "gauge",
			      "When the newest of them was taken.", volume_labels);
	for (history = histories; history->member; history++)
		if (history->newest)
			print_sample(&family, history->member, NULL,
				     history->newest / NSEC_PER_SEC);
	free(histories);
}

static void print_replication(const struct family *family, const struct log_entry *entry,
			      uint64_t value)
{
	fprintf(family->out, "blobstore_%s", family->name);
	print_label(family->out, "{store", entry->store);
	print_label(family->out, ",volume", entry->volume);
	print_label(family->out, ",volume_uuid", entry->volume_uuid);
	print_label(family->out, ",target", entry->target);
	fprintf(family->out, "} %" PRIu64 "\n", value);
}

static void print_replications(FILE *out, const struct blobstore_list *stores,
			       const struct blobstore_list *blobs)
{
	struct log_entry *entries = read_replication_log(stores, blobs), *entry;
	uint64_t now = time(NULL);
	struct family family;

	family = start_family(out, "replication_last_success_age_seconds", "gauge",
			      "Since the target was last up to date, or since the first attempt.",
			      NULL);
	for (entry = entries; entry->file; entry++) {
		uint64_t since = entry->last_success ?: entry->first_attempt;

		print_replication(&family, entry, now > since ? now - since : 0);
	}
	family = start_family(out, "replication_last_success_timestamp_seconds", "gauge",
			      "When the target was last up to date, or 0.", NULL);
	for (entry = entries; entry->file; entry++)
		print_replication(&family, entry, entry->last_success);
	family = start_family(out, "replication_failing", "gauge", "1 if the last run failed.",
			      NULL);
	for (entry = entries; entry->file; entry++)
		print_replication(&family, entry, entry->failing);
	free_replication_log(entries);
}

static void print_externals(FILE *out, const struct blobstore_list *externals)
{
	static const char *const states[] = {
		[EXTERNAL_PRESENT] = "present", [EXTERNAL_STALLED] = "stalled",
		[EXTERNAL_MISSING] = "missing", NULL
	};
	struct family family = start_family(out, "external_state", "gauge", STATE_HELP,
					    external_labels);
	const struct blobstore_record *external;

	for (size_t i = 0; (external = blobstore_list_at(externals, i)); i++)
		print_state(&family, external, states, external_health(external));
}

static void print_jobs(FILE *out, const struct blobstore_list *stores,
		       const struct blobstore_list *jobs)
{
	static const char *const states[JOB_HEALTHS] = {
		[JOB_RUNNING] = "running", [JOB_FAILING] = "failing", [JOB_FAILED] = "failed",
	};
	const struct blobstore_record *store, *job;
	struct family family;

	family = start_family(out, "store_jobs", "gauge", "Jobs in each state.", store_labels);
	for (size_t i = 0; (store = blobstore_list_at(stores, i)); i++) {
		uint64_t counts[JOB_HEALTHS] = {};

		for (size_t j = 0; (job = blobstore_list_at(jobs, j)); j++)
			if (same_store(job, store))
				counts[job_health(jobs, j)]++;
		for (enum job_health health = 0; states[health]; health++)
			print_sample(&family, store, states[health], counts[health]);
	}
	family = start_family(out, "job_trouble", "gauge", "1 for each failing or failed job.",
			      job_labels);
	for (size_t i = 0; (job = blobstore_list_at(jobs, i)); i++) {
		enum job_health health = job_health(jobs, i);

		if (health == JOB_FAILING || health == JOB_FAILED)
			print_sample(&family, job, states[health], 1);
	}
}

static void print_time(FILE *out)
{
	start_family(out, "metrics_timestamp_seconds", "gauge", "When these were gathered.", NULL);
	fprintf(out, "blobstore_metrics_timestamp_seconds %jd\n", (intmax_t)time(NULL));
}

int print_metrics(FILE *out, const char *store, bool old_names)
{
	struct blobstore_list *stores = NULL, *blobs = NULL, *externals = NULL, *jobs = NULL;
	int status = checked(blobstore_list_stores(library(), store, &stores) ?:
			     blobstore_list_blobs(library(), store, &blobs) ?:
			     blobstore_list_externals(library(), store, &externals) ?:
			     blobstore_list_jobs(library(), store, &jobs));

	if (!status) {
		blobstore_list_sort(stores);
		print_gauges(out, store_gauges, stores, store_labels);
		print_states(out, "store_state", store_states, stores, store_labels);
		print_counters(out, stores, old_names);
		print_gauges(out, blob_gauges, blobs, blob_labels);
		print_states(out, "blob_state", blob_states, blobs, blob_labels);
		print_gauges(out, volume_gauges, blobs, volume_labels);
		print_histories(out, blobs);
		print_replications(out, stores, blobs);
		print_externals(out, externals);
		print_jobs(out, stores, jobs);
		print_time(out);
	}
	blobstore_list_free(stores);
	blobstore_list_free(blobs);
	blobstore_list_free(externals);
	blobstore_list_free(jobs);
	return status;
}
