// SPDX-License-Identifier: GPL-2.0
/* The module's objects as JSON. Scripts depend on these fields: only add to them. */
#include <stdlib.h>
#include <string.h>

#include "report.h"

const struct column store_columns[] = {
	{ "name", COLUMN_TEXT, true },
	{ "uuid", COLUMN_TEXT, false },
	{ "device", COLUMN_TEXT, true },
	{ "compat", COLUMN_TEXT, true },
	{ "format_version", COLUMN_NUMBER, false },
	{ "state", COLUMN_TEXT, true },
	{ "reason", COLUMN_TEXT, false },
	{ "type", COLUMN_TEXT, false },
	{ "blobs", COLUMN_NUMBER, true },
	{ "size", COLUMN_SIZE, true },
	{ "used", COLUMN_SIZE, false },
	{ "free", COLUMN_SIZE, true },
	{ "usage", COLUMN_PERCENT, true },
	{ "metadata_usage", COLUMN_PERCENT, true },
	{ "max_size", COLUMN_SIZE, false },
	{ "low_space", COLUMN_SIZE, false },
	{ "cluster_size", COLUMN_SIZE, false },
	{ "block_size", COLUMN_NUMBER, false },
	{ "data_clusters", COLUMN_NUMBER, false },
	{ "free_clusters", COLUMN_NUMBER, false },
	{ "metadata_pages", COLUMN_NUMBER, false },
	{ "free_metadata_pages", COLUMN_NUMBER, false },
	{ "super_blob", COLUMN_TEXT, false },
	{ "multihost", COLUMN_BOOL, false },
	{ "shared_uuid", COLUMN_BOOL, false },
	{ "inline_submit", COLUMN_BOOL, false },
	{}
};

const struct column blob_columns[] = {
	{ "store", COLUMN_TEXT, true },
	{ "name", COLUMN_TEXT, true },
	{ "id", COLUMN_TEXT, false },
	{ "uuid", COLUMN_TEXT, false },
	{ "device", COLUMN_TEXT, true },
	{ "kind", COLUMN_TEXT, true },
	{ "state", COLUMN_TEXT, true },
	{ "reason", COLUMN_TEXT, false },
	{ "size", COLUMN_SIZE, true },
	{ "block_size", COLUMN_NUMBER, false },
	{ "thin", COLUMN_BOOL, false },
	{ "read_only", COLUMN_BOOL, false },
	{ "checksum", COLUMN_BOOL, false },
	{ "hidden", COLUMN_BOOL, false },
	{ "partitions", COLUMN_BOOL, false },
	{ "open", COLUMN_BOOL, false },
	{ "clusters", COLUMN_NUMBER, false },
	{ "written", COLUMN_SIZE, true },
	{ "reclaimable", COLUMN_SIZE, true },
	{ "parent", COLUMN_TEXT, true },
	{ "external", COLUMN_TEXT, false },
	{}
};

const struct column external_columns[] = {
	{ "store", COLUMN_TEXT, true },
	{ "id", COLUMN_TEXT, true },
	{ "state", COLUMN_TEXT, true },
	{ "present", COLUMN_BOOL, false },
	{ "stalled", COLUMN_BOOL, false },
	{ "format", COLUMN_TEXT, false },
	{ "size", COLUMN_SIZE, true },
	{ "blobs", COLUMN_NUMBER, true },
	{ "path", COLUMN_TEXT, true },
	{ "reason", COLUMN_TEXT, true },
	{}
};

const struct column job_columns[] = {
	{ "job", COLUMN_NUMBER, true },
	{ "kind", COLUMN_TEXT, true },
	{ "store", COLUMN_TEXT, true },
	{ "blob", COLUMN_TEXT, true },
	{ "state", COLUMN_TEXT, true },
	{ "done", COLUMN_SIZE, true },
	{ "total", COLUMN_SIZE, true },
	{ "rate", COLUMN_SIZE, true },
	{ "progress", COLUMN_PERCENT, true },
	{ "reason", COLUMN_TEXT, true },
	{}
};

/* In the order of their enums. */
const char *const compat_names[] = { "native", "spdk", NULL };
const char *const store_states[] = { "read-write", "read-only", "failed", NULL };
const char *const blob_states[] = { "online", "hidden", "degraded", "damaged", NULL };
static const char *const parent_formats[] = { "raw", "archive", NULL };
static const char *const job_states[] = { "running", "done", "failed", "cancelled", NULL };
static const char *const job_kinds[] = {
	"none", "inflate", "decouple", "flatten", "delete", "settle", "scrub", "verify", NULL
};

const char *enum_name(const char *const *names, uint32_t value)
{
	while (*names && value--)
		names++;
	return *names ?: "unknown";
}

/* 100 only when it is all. */
static uint64_t percent(uint64_t part, uint64_t whole)
{
	return whole ? (__uint128_t)part * 100 / whole : 0;
}

/* A field that is an attribute as it comes, and null where that is absent. */
struct field {
	const char *key;
	unsigned int attr;
	enum { AS_TEXT, AS_NUMBER, AS_BOOL, AS_ID, AS_UUID, AS_ENUM } form;
	const char *const *names;
};

static void add_field(struct json_object *out, const struct blobstore_record *record,
		      const struct field *field)
{
	const unsigned char *uuid = field->form == AS_UUID ? blobstore_uuid(record) : NULL;
	unsigned int attr = field->attr;
	const char *key = field->key;

	if (!blobstore_has(record, attr))
		add_text(out, key, NULL);
	else if (field->form == AS_TEXT)
		add_text(out, key, blobstore_text(record, attr));
	else if (field->form == AS_NUMBER)
		add_number(out, key, blobstore_number(record, attr));
	else if (field->form == AS_BOOL)
		add_bool(out, key, blobstore_number(record, attr));
	else if (field->form == AS_ID)
		add_text(out, key, id_text(blobstore_number(record, attr)).text);
	else if (field->form == AS_UUID)
		add_text(out, key, uuid ? uuid_text(uuid).text : NULL);
	else
		add_text(out, key, enum_name(field->names, blobstore_number(record, attr)));
}

static struct json_object *fields_json(const struct blobstore_record *record,
				       const struct field *field)
{
	struct json_object *out = new_object();

	for (; field->key; field++)
		add_field(out, record, field);
	return out;
}

struct json_object *store_json(const struct blobstore_record *store)
{
	static const struct field fields[] = {
		{ "name", BLOBSTORE_A_STORE, AS_TEXT },
		{ "uuid", BLOBSTORE_A_UUID, AS_UUID },
		{ "device", BLOBSTORE_A_PATH, AS_TEXT },
		{ "compat", BLOBSTORE_A_COMPAT, AS_ENUM, compat_names },
		{ "format_version", BLOBSTORE_A_FORMAT_VERSION, AS_NUMBER },
		{ "state", BLOBSTORE_A_STATE, AS_ENUM, store_states },
		{ "reason", BLOBSTORE_A_REASON, AS_TEXT },
		{ "type", BLOBSTORE_A_TYPE, AS_TEXT },
		{ "blobs", BLOBSTORE_A_BLOBS, AS_NUMBER },
		{ "super_blob", BLOBSTORE_A_SUPER_BLOB, AS_ID },
		{ "cluster_size", BLOBSTORE_A_CLUSTER_SIZE, AS_NUMBER },
		{ "block_size", BLOBSTORE_A_BLOCK_SIZE, AS_NUMBER },
		{ "data_clusters", BLOBSTORE_A_DATA_CLUSTERS, AS_NUMBER },
		{ "free_clusters", BLOBSTORE_A_FREE_CLUSTERS, AS_NUMBER },
		{ "metadata_pages", BLOBSTORE_A_METADATA_PAGES, AS_NUMBER },
		{ "free_metadata_pages", BLOBSTORE_A_FREE_METADATA_PAGES, AS_NUMBER },
		{ "size", BLOBSTORE_A_SIZE, AS_NUMBER },
		{ "max_size", BLOBSTORE_A_MAX_SIZE, AS_NUMBER },
		{ "low_space", BLOBSTORE_A_LOW_SPACE, AS_NUMBER },
		{ "multihost", BLOBSTORE_A_MULTIHOST, AS_BOOL },
		{ "shared_uuid", BLOBSTORE_A_SHARED_UUID, AS_BOOL },
		{ "inline_submit", BLOBSTORE_A_INLINE_SUBMIT, AS_BOOL },
		{}
	};
	struct json_object *out = fields_json(store, fields);
	uint64_t cluster_size = blobstore_number(store, BLOBSTORE_A_CLUSTER_SIZE);
	uint64_t capacity = blobstore_number(store, BLOBSTORE_A_DATA_CLUSTERS) * cluster_size;
	/* Older modules count clusters only. */
	uint64_t free = blobstore_number(store, BLOBSTORE_A_FREE) ?:
			blobstore_number(store, BLOBSTORE_A_FREE_CLUSTERS) * cluster_size;
	uint64_t pages = blobstore_number(store, BLOBSTORE_A_METADATA_PAGES);
	uint64_t free_pages = blobstore_number(store, BLOBSTORE_A_FREE_METADATA_PAGES);

	add_number(out, "used", capacity - free);
	add_number(out, "free", free);
	add_number(out, "usage", percent(capacity - free, capacity));
	add_number(out, "metadata_usage", percent(pages - free_pages, pages));
	return out;
}

struct json_object *geometry_json(const struct blobstore_record *store)
{
	static const struct field fields[] = {
		{ "name", BLOBSTORE_A_STORE, AS_TEXT },
		{ "uuid", BLOBSTORE_A_UUID, AS_UUID },
		{ "device", BLOBSTORE_A_PATH, AS_TEXT },
		{ "compat", BLOBSTORE_A_COMPAT, AS_ENUM, compat_names },
		{ "format_version", BLOBSTORE_A_FORMAT_VERSION, AS_NUMBER },
		{ "type", BLOBSTORE_A_TYPE, AS_TEXT },
		{ "size", BLOBSTORE_A_SIZE, AS_NUMBER },
		{ "max_size", BLOBSTORE_A_MAX_SIZE, AS_NUMBER },
		{ "cluster_size", BLOBSTORE_A_CLUSTER_SIZE, AS_NUMBER },
		{ "block_size", BLOBSTORE_A_BLOCK_SIZE, AS_NUMBER },
		{ "data_clusters", BLOBSTORE_A_DATA_CLUSTERS, AS_NUMBER },
		{ "metadata_pages", BLOBSTORE_A_METADATA_PAGES, AS_NUMBER },
		{ "metadata_page_size", BLOBSTORE_F_METADATA_PAGE_SIZE, AS_NUMBER },
		{}
	};

	return fields_json(store, fields);
}

static const char *blob_kind(const struct blobstore_record *blob)
{
	if (blobstore_number(blob, BLOBSTORE_A_READ_ONLY))
		return "snapshot";
	if (blobstore_has(blob, BLOBSTORE_A_PARENT))
		return "clone";
	if (blobstore_has(blob, BLOBSTORE_A_EXTERNAL_ID))
		return "external";
	return blobstore_number(blob, BLOBSTORE_A_THIN) ? "thin" : "thick";
}

struct json_object *blob_json(const struct blobstore_record *blob)
{
	static const struct field fields[] = {
		{ "name", BLOBSTORE_A_NAME, AS_TEXT },
		{ "store", BLOBSTORE_A_STORE, AS_TEXT },
		{ "id", BLOBSTORE_A_ID, AS_ID },
		{ "uuid", BLOBSTORE_A_UUID, AS_UUID },
		{ "device", BLOBSTORE_A_PATH, AS_TEXT },
		{ "state", BLOBSTORE_A_STATE, AS_ENUM, blob_states },
		{ "reason", BLOBSTORE_A_REASON, AS_TEXT },
		{ "size", BLOBSTORE_A_SIZE, AS_NUMBER },
		{ "block_size", BLOBSTORE_A_BLOCK_SIZE, AS_NUMBER },
		{ "thin", BLOBSTORE_A_THIN, AS_BOOL },
		{ "read_only", BLOBSTORE_A_READ_ONLY, AS_BOOL },
		{ "checksum", BLOBSTORE_A_CHECKSUM, AS_BOOL },
		{ "hidden", BLOBSTORE_A_HIDDEN, AS_BOOL },
		{ "partitions", BLOBSTORE_A_PARTITIONS, AS_BOOL },
		{ "open", BLOBSTORE_A_OPEN, AS_BOOL },
		{ "clusters", BLOBSTORE_A_CLUSTERS, AS_NUMBER },
		{ "written", BLOBSTORE_A_WRITTEN, AS_NUMBER },
		{ "reclaimable", BLOBSTORE_A_RECLAIMABLE, AS_NUMBER },
		{ "external", BLOBSTORE_A_EXTERNAL_ID, AS_TEXT },
		{}
	};
	struct json_object *out = fields_json(blob, fields);
	const struct blobstore_record *parent = blobstore_nest(blob, BLOBSTORE_A_PARENT, NULL);

	add_text(out, "parent", blobstore_text(parent, BLOBSTORE_A_NAME));
	add_text(out, "kind", blob_kind(blob));
	return out;
}

struct json_object *external_json(const struct blobstore_record *external)
{
	static const struct field fields[] = {
		{ "store", BLOBSTORE_A_STORE, AS_TEXT },
		{ "id", BLOBSTORE_A_EXTERNAL_ID, AS_TEXT },
		{ "path", BLOBSTORE_A_PATH, AS_TEXT },
		{ "size", BLOBSTORE_A_SIZE, AS_NUMBER },
		{ "blobs", BLOBSTORE_A_BLOBS, AS_NUMBER },
		{ "present", BLOBSTORE_A_PRESENT, AS_BOOL },
		{ "format", BLOBSTORE_A_FORMAT, AS_ENUM, parent_formats },
		{ "reason", BLOBSTORE_A_REASON, AS_TEXT },
		{}
	};
	struct json_object *out = fields_json(external, fields);

	add_text(out, "state",
		 blobstore_number(external, BLOBSTORE_A_PRESENT) ? "present" : "missing");
	add_bool(out, "stalled", blobstore_number(external, BLOBSTORE_A_STALLED));
	return out;
}

/* Why the job failed or is held up, or NULL. */
static const char *job_failure(const struct blobstore_record *job)
{
	uint32_t err = blobstore_number(job, BLOBSTORE_A_ERROR);

	return blobstore_text(job, BLOBSTORE_A_REASON) ?: err ? strerror(err) : NULL;
}

struct json_object *job_json(const struct blobstore_record *job)
{
	static const struct field fields[] = {
		{ "job", BLOBSTORE_A_JOB, AS_NUMBER },
		{ "kind", BLOBSTORE_A_JOB_KIND, AS_ENUM, job_kinds },
		{ "store", BLOBSTORE_A_STORE, AS_TEXT },
		{ "blob", BLOBSTORE_A_NAME, AS_TEXT },
		{ "state", BLOBSTORE_A_STATE, AS_ENUM, job_states },
		{ "done", BLOBSTORE_A_DONE, AS_NUMBER },
		{ "total", BLOBSTORE_A_TOTAL, AS_NUMBER },
		{ "rate", BLOBSTORE_A_RATE, AS_NUMBER },
		{}
	};
	struct json_object *out = fields_json(job, fields);

	add_number(out, "progress",
		   blobstore_number(job, BLOBSTORE_A_STATE) == BLOBSTORE_JOB_DONE ? 100 :
		   percent(blobstore_number(job, BLOBSTORE_A_DONE),
			   blobstore_number(job, BLOBSTORE_A_TOTAL)));
	add_text(out, "reason", job_failure(job));
	return out;
}

struct object_name object_name(const struct blobstore_record *record)
{
	const char *name = blobstore_text(record, BLOBSTORE_A_NAME);
	struct object_name out;

	snprintf(out.text, sizeof(out.text), "%s%s%s",
		 blobstore_text(record, BLOBSTORE_A_STORE) ?: "", name ? "/" : "", name ?: "");
	return out;
}

struct json_object *list_json(const struct blobstore_list *list,
			      struct json_object *(*convert)(const struct blobstore_record *record))
{
	struct json_object *rows = new_array();

	for (size_t i = 0; i < blobstore_list_count(list); i++)
		json_object_array_add(rows, convert(blobstore_list_at(list, i)));
	return rows;
}

int print_list(const struct args *args, int status, struct blobstore_list *list,
	       struct json_object *(*convert)(const struct blobstore_record *record))
{
	blobstore_list_sort(list);
	status = status ?: print_table(args, list_json(list, convert));
	blobstore_list_free(list);
	return status;
}

void print_device(const struct args *args, const struct blobstore_record *blob)
{
	if (opt_flag(args, "json"))
		print_json(blob_json(blob));
	else if (blobstore_text(blob, BLOBSTORE_A_PATH))
		puts(blobstore_text(blob, BLOBSTORE_A_PATH));
}
