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
const char *const job_kinds[] = {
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
	enum blobstore_attr attr;
	enum { AS_TEXT, AS_U32, AS_U64, AS_BOOL, AS_ID, AS_UUID, AS_ENUM } form;
	const char *const *names;
};

static void add_field(struct json_object *out, const struct bsc_msg *msg, const struct field *field)
{
	enum blobstore_attr attr = field->attr;
	const char *key = field->key;

	if (!bsc_has(msg, attr))
		add_text(out, key, NULL);
	else if (field->form == AS_TEXT)
		add_text(out, key, bsc_str(msg, attr));
	else if (field->form == AS_U32)
		add_number(out, key, bsc_u32(msg, attr));
	else if (field->form == AS_U64)
		add_number(out, key, bsc_u64(msg, attr));
	else if (field->form == AS_BOOL)
		add_bool(out, key, bsc_bool(msg, attr));
	else if (field->form == AS_ID)
		add_text(out, key, id_text(bsc_u64(msg, attr)).text);
	else if (field->form == AS_UUID)
		add_text(out, key, bsc_uuid(msg) ? uuid_text(bsc_uuid(msg)).text : NULL);
	else
		add_text(out, key, enum_name(field->names, bsc_u32(msg, attr)));
}

static struct json_object *fields_json(const struct bsc_msg *msg, const struct field *field)
{
	struct json_object *out = new_object();

	for (; field->key; field++)
		add_field(out, msg, field);
	return out;
}

struct json_object *store_json(const struct bsc_msg *store)
{
	static const struct field fields[] = {
		{ "name", BLOBSTORE_A_STORE, AS_TEXT },
		{ "uuid", BLOBSTORE_A_UUID, AS_UUID },
		{ "device", BLOBSTORE_A_PATH, AS_TEXT },
		{ "compat", BLOBSTORE_A_COMPAT, AS_ENUM, compat_names },
		{ "state", BLOBSTORE_A_STATE, AS_ENUM, store_states },
		{ "reason", BLOBSTORE_A_REASON, AS_TEXT },
		{ "type", BLOBSTORE_A_TYPE, AS_TEXT },
		{ "blobs", BLOBSTORE_A_BLOBS, AS_U32 },
		{ "super_blob", BLOBSTORE_A_SUPER_BLOB, AS_ID },
		{ "cluster_size", BLOBSTORE_A_CLUSTER_SIZE, AS_U32 },
		{ "block_size", BLOBSTORE_A_BLOCK_SIZE, AS_U32 },
		{ "data_clusters", BLOBSTORE_A_DATA_CLUSTERS, AS_U64 },
		{ "free_clusters", BLOBSTORE_A_FREE_CLUSTERS, AS_U64 },
		{ "metadata_pages", BLOBSTORE_A_METADATA_PAGES, AS_U64 },
		{ "free_metadata_pages", BLOBSTORE_A_FREE_METADATA_PAGES, AS_U64 },
		{ "size", BLOBSTORE_A_SIZE, AS_U64 },
		{ "max_size", BLOBSTORE_A_MAX_SIZE, AS_U64 },
		{ "low_space", BLOBSTORE_A_LOW_SPACE, AS_U64 },
		{ "multihost", BLOBSTORE_A_MULTIHOST, AS_BOOL },
		{ "shared_uuid", BLOBSTORE_A_SHARED_UUID, AS_BOOL },
		{ "inline_submit", BLOBSTORE_A_INLINE_SUBMIT, AS_BOOL },
		{}
	};
	struct json_object *out = fields_json(store, fields);
	uint64_t cluster_size = bsc_u32(store, BLOBSTORE_A_CLUSTER_SIZE);
	uint64_t clusters = bsc_u64(store, BLOBSTORE_A_DATA_CLUSTERS);
	uint64_t used = clusters - bsc_u64(store, BLOBSTORE_A_FREE_CLUSTERS);
	uint64_t pages = bsc_u64(store, BLOBSTORE_A_METADATA_PAGES);

	add_number(out, "used", used * cluster_size);
	add_number(out, "free", (clusters - used) * cluster_size);
	add_number(out, "usage", percent(used, clusters));
	add_number(out, "metadata_usage",
		   percent(pages - bsc_u64(store, BLOBSTORE_A_FREE_METADATA_PAGES), pages));
	return out;
}

static const char *blob_kind(const struct bsc_msg *blob)
{
	if (bsc_bool(blob, BLOBSTORE_A_READ_ONLY))
		return "snapshot";
	if (bsc_has(blob, BLOBSTORE_A_PARENT))
		return "clone";
	if (bsc_has(blob, BLOBSTORE_A_EXTERNAL_ID))
		return "external";
	return bsc_bool(blob, BLOBSTORE_A_THIN) ? "thin" : "thick";
}

struct json_object *blob_json(const struct bsc_msg *blob)
{
	static const struct field fields[] = {
		{ "name", BLOBSTORE_A_NAME, AS_TEXT },
		{ "store", BLOBSTORE_A_STORE, AS_TEXT },
		{ "id", BLOBSTORE_A_ID, AS_ID },
		{ "uuid", BLOBSTORE_A_UUID, AS_UUID },
		{ "device", BLOBSTORE_A_PATH, AS_TEXT },
		{ "state", BLOBSTORE_A_STATE, AS_ENUM, blob_states },
		{ "reason", BLOBSTORE_A_REASON, AS_TEXT },
		{ "size", BLOBSTORE_A_SIZE, AS_U64 },
		{ "block_size", BLOBSTORE_A_BLOCK_SIZE, AS_U32 },
		{ "thin", BLOBSTORE_A_THIN, AS_BOOL },
		{ "read_only", BLOBSTORE_A_READ_ONLY, AS_BOOL },
		{ "checksum", BLOBSTORE_A_CHECKSUM, AS_BOOL },
		{ "hidden", BLOBSTORE_A_HIDDEN, AS_BOOL },
		{ "partitions", BLOBSTORE_A_PARTITIONS, AS_BOOL },
		{ "open", BLOBSTORE_A_OPEN, AS_BOOL },
		{ "clusters", BLOBSTORE_A_CLUSTERS, AS_U64 },
		{ "written", BLOBSTORE_A_WRITTEN, AS_U64 },
		{ "reclaimable", BLOBSTORE_A_RECLAIMABLE, AS_U64 },
		{ "external", BLOBSTORE_A_EXTERNAL_ID, AS_TEXT },
		{}
	};
	struct json_object *out = fields_json(blob, fields);
	struct bsc_msg parent;

	bsc_nest(blob, BLOBSTORE_A_PARENT, &parent);
	add_text(out, "parent", bsc_str(&parent, BLOBSTORE_A_NAME));
	add_text(out, "kind", blob_kind(blob));
	return out;
}

struct json_object *external_json(const struct bsc_msg *external)
{
	static const struct field fields[] = {
		{ "store", BLOBSTORE_A_STORE, AS_TEXT },
		{ "id", BLOBSTORE_A_EXTERNAL_ID, AS_TEXT },
		{ "path", BLOBSTORE_A_PATH, AS_TEXT },
		{ "size", BLOBSTORE_A_SIZE, AS_U64 },
		{ "blobs", BLOBSTORE_A_BLOBS, AS_U32 },
		{ "present", BLOBSTORE_A_PRESENT, AS_BOOL },
		{ "format", BLOBSTORE_A_FORMAT, AS_ENUM, parent_formats },
		{ "reason", BLOBSTORE_A_REASON, AS_TEXT },
		{}
	};
	struct json_object *out = fields_json(external, fields);

	add_text(out, "state", bsc_bool(external, BLOBSTORE_A_PRESENT) ? "present" : "missing");
	return out;
}

const char *job_failure(const struct bsc_msg *job)
{
	uint32_t err = bsc_u32(job, BLOBSTORE_A_ERROR);

	return bsc_str(job, BLOBSTORE_A_REASON) ?: err ? strerror(err) : NULL;
}

struct json_object *job_json(const struct bsc_msg *job)
{
	static const struct field fields[] = {
		{ "job", BLOBSTORE_A_JOB, AS_U32 },
		{ "kind", BLOBSTORE_A_JOB_KIND, AS_ENUM, job_kinds },
		{ "store", BLOBSTORE_A_STORE, AS_TEXT },
		{ "blob", BLOBSTORE_A_NAME, AS_TEXT },
		{ "state", BLOBSTORE_A_STATE, AS_ENUM, job_states },
		{ "done", BLOBSTORE_A_DONE, AS_U64 },
		{ "total", BLOBSTORE_A_TOTAL, AS_U64 },
		{ "rate", BLOBSTORE_A_RATE, AS_U64 },
		{}
	};
	struct json_object *out = fields_json(job, fields);

	add_number(out, "progress", bsc_u32(job, BLOBSTORE_A_STATE) == BLOBSTORE_JOB_DONE ? 100 :
		   percent(bsc_u64(job, BLOBSTORE_A_DONE), bsc_u64(job, BLOBSTORE_A_TOTAL)));
	add_text(out, "reason", job_failure(job));
	return out;
}

struct object_name object_name(const struct bsc_msg *msg)
{
	const char *name = bsc_str(msg, BLOBSTORE_A_NAME);
	struct object_name out;

	snprintf(out.text, sizeof(out.text), "%s%s%s", bsc_str(msg, BLOBSTORE_A_STORE) ?: "",
		 name ? "/" : "", name ?: "");
	return out;
}

struct json_object *reply_json(const struct bsc_reply *reply,
			       struct json_object *(*convert)(const struct bsc_msg *msg))
{
	struct json_object *rows = new_array();

	for (size_t i = 0; i < reply->count; i++)
		json_object_array_add(rows, convert(reply->msg[i]));
	return rows;
}

static int compare_names(const void *left, const void *right)
{
	static const enum blobstore_attr keys[] = {
		BLOBSTORE_A_STORE, BLOBSTORE_A_NAME, BLOBSTORE_A_EXTERNAL_ID
	};
	const struct bsc_msg *a = *(struct bsc_msg *const *)left;
	const struct bsc_msg *b = *(struct bsc_msg *const *)right;
	int order = 0;

	for (size_t i = 0; i < ARRAY_SIZE(keys) && !order; i++)
		order = strverscmp(bsc_str(a, keys[i]) ?: "", bsc_str(b, keys[i]) ?: "");
	return order;
}

void sort_by_name(struct bsc_reply *reply)
{
	if (reply->count)
		qsort(reply->msg, reply->count, sizeof(*reply->msg), compare_names);
}

int print_dump(const struct args *args, enum blobstore_cmd cmd,
	       struct json_object *(*convert)(const struct bsc_msg *msg))
{
	struct bsc_reply reply;
	int status = dump_store(cmd, args->argv[0], &reply);

	sort_by_name(&reply);
	status = status ?: print_table(args, reply_json(&reply, convert));
	bsc_reply_free(&reply);
	return status;
}

void print_device(const struct args *args, const struct bsc_msg *blob)
{
	if (opt_flag(args, "json"))
		print_json(blob_json(blob));
	else if (bsc_str(blob, BLOBSTORE_A_PATH))
		puts(bsc_str(blob, BLOBSTORE_A_PATH));
}

int fail_no_device(const char *text, const struct bsc_msg *blob)
{
	uint32_t state = bsc_u32(blob, BLOBSTORE_A_STATE);

	if (state == BLOBSTORE_BLOB_HIDDEN)
		return fail(STATUS_FAILURE,
			    "%s: it is hidden; 'blobctl set %s hidden=off' gives it a device",
			    text, text);
	return fail(state == BLOBSTORE_BLOB_DAMAGED ? STATUS_DAMAGED : STATUS_FAILURE,
		    "%s: it is %s, and has no device: %s", text, enum_name(blob_states, state),
		    bsc_str(blob, BLOBSTORE_A_REASON) ?: "see the kernel's log");
}

void report_new_blob(const struct args *args, const struct bsc_msg *blob)
{
	await_links(blob);
	print_device(args, blob);
}
