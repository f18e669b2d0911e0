// SPDX-License-Identifier: GPL-2.0
/* dump: a store's metadata, as JSON or as lines. */
#include <stdlib.h>
#include <string.h>

#include "blobctl.h"

/* The objects and arrays that are open. The first holds the whole dump. */
struct nesting {
	struct json_object **open;
	size_t depth;
};

static struct json_object *item_json(enum blobstore_dump_item item, uint64_t number,
				     const void *bytes)
{
	switch (item) {
	case BLOBSTORE_DUMP_OBJECT:
		return new_object();
	case BLOBSTORE_DUMP_ARRAY:
		return new_array();
	case BLOBSTORE_DUMP_BOOL:
		return must(json_object_new_boolean(number));
	case BLOBSTORE_DUMP_NUMBER:
		return must(json_object_new_uint64(number));
	default:
		return json_bytes(bytes, number);
	}
}

static void add_item(void *context, enum blobstore_dump_item item, const char *key,
		     uint64_t number, const void *bytes)
{
	struct nesting *nesting = context;
	struct json_object *value;

	if (item == BLOBSTORE_DUMP_END) {
		nesting->depth--;
		return;
	}
	value = item_json(item, number, bytes);
	if (key)
		json_object_object_add(nesting->open[nesting->depth - 1], key, value);
	else if (nesting->depth)
		json_object_array_add(nesting->open[nesting->depth - 1], value);
	if (item != BLOBSTORE_DUMP_OBJECT && item != BLOBSTORE_DUMP_ARRAY)
		return;
	nesting->open = must(reallocarray(nesting->open, nesting->depth + 1, sizeof(value)));
	nesting->open[nesting->depth++] = value;
}

static void print_value(struct json_object *value)
{
	char *text;

	if (!json_object_is_type(value, json_type_string)) {
		fputs(value ? json_object_get_string(value) : "-", stdout);
		return;
	}
	text = escape(json_object_get_string(value), json_object_get_string_len(value));
	fputs(text, stdout);
	free(text);
}

static void print_rows(const char *indent, const char *key, struct json_object *rows)
{
	for (size_t i = 0; i < json_object_array_length(rows); i++) {
		struct json_object_iter field;

		printf("%s%s:", indent, key);
		json_object_object_foreachC(json_object_array_get_idx(rows, i), field) {
			printf(" %s=", field.key);
			print_value(field.val);
		}
		putchar('\n');
	}
}

/* A line for each field, and for each element of a list. */
static void print_fields(const char *indent, struct json_object *object)
{
	struct json_object_iter field;

	json_object_object_foreachC(object, field) {
		if (!json_object_is_type(field.val, json_type_array)) {
			printf("%s%s: ", indent, field.key);
			print_value(field.val);
			putchar('\n');
		} else if (strcmp(field.key, "blobs")) {
			print_rows(indent, field.key, field.val);
		}
	}
}

static void print_store(const struct args *args, struct json_object *store)
{
	struct json_object *blobs = json_object_object_get(store, "blobs");

	if (opt_flag(args, "json")) {
		print_json(store);
		return;
	}
	print_fields("", store);
	for (size_t i = 0; i < json_object_array_length(blobs); i++) {
		puts("\nblob:");
		print_fields("  ", json_object_array_get_idx(blobs, i));
	}
	json_object_put(store);
}

static int run_dump(const struct args *args)
{
	struct nesting nesting = {};
	int status = checked(blobstore_dump(library(), args->argv[0], NULL, add_item, &nesting));

	if (!status)
		print_store(args, nesting.open[0]);
	free(nesting.open);
	return status;
}

COMMAND(run_dump, .name = "dump", .group = GROUP_OFFLINE, .usage = "DEVICE|IMAGE",
	.min_args = 1, .max_args = 1, .flags = CMD_JSON,
	.summary = "Print a store's metadata, and where it lies",
	.details = "Shows the store as replaying its journal would leave it, and writes nothing.\n"
		   "An offset is a byte on the device. An attached store may change meanwhile.",
	.example = "blobctl dump /dev/nvme0n1 --json");
