// SPDX-License-Identifier: GPL-2.0
/* xattr set, get, remove and list. */
#include <stdlib.h>
#include <string.h>

#include "blobctl.h"

static int parse_value(const struct args *args, const char *text, struct blobstore_xattr *xattr)
{
	char *bytes = must(strdup(text));
	const char *why;

	xattr->value = bytes;
	xattr->length = strlen(text);
	why = opt_flag(args, "hex") ? parse_hex(text, bytes, &xattr->length) : NULL;
	if (why)
		return fail(STATUS_USAGE, "%s: xattr %.64s: %s", args->argv[0], xattr->key, why);
	return STATUS_OK;
}

/* The arguments after the blob are keys, each with a value if @values. */
static int change_xattrs(const struct args *args, bool values)
{
	size_t step = 1 + values, count = (args->argc - 1) / step;
	struct blobstore_xattr *xattrs = must(calloc(count, sizeof(*xattrs)));
	int status = STATUS_OK;

	for (size_t i = 0; i < count && !status; i++) {
		char *key = must(strdup(args->argv[1 + i * step]));

		blobstore_unescape(key);
		xattrs[i].key = key;
		if (values)
			status = parse_value(args, args->argv[2 + i * step], &xattrs[i]);
	}
	if (!status)
		status = checked(blobstore_set_xattrs(library(), args->argv[0], xattrs, count,
						      NULL));
	for (size_t i = 0; i < count; i++) {
		free((char *)xattrs[i].key);
		free((void *)xattrs[i].value);
	}
	free(xattrs);
	return status;
}

static int run_xattr_set(const struct args *args)
{
	if (args->argc % 2 == 0)
		return fail_usage(args, "xattr %s: needs a value", args->argv[args->argc - 1]);
	return change_xattrs(args, true);
}

COMMAND(run_xattr_set, .name = "xattr set", .group = GROUP_BLOBS,
	.usage = "BLOB KEY VALUE [KEY VALUE]...", .min_args = 3, .max_args = ANY_NUMBER,
	.summary = "Label a blob with keys and values, all or none",
	.options = (const struct opt[]){
		{ "hex", NULL, "each VALUE is hexadecimal, two digits a byte" },
		{}
	},
	.example = "blobctl xattr set pool/vm1 owner web-team role 'front end'");

static int run_xattr_remove(const struct args *args)
{
	return change_xattrs(args, false);
}

COMMAND(run_xattr_remove, .name = "xattr remove", .group = GROUP_BLOBS, .usage = "BLOB KEY...",
	.min_args = 2, .max_args = ANY_NUMBER, .summary = "Remove xattrs, all or none",
	.example = "blobctl xattr remove pool/vm1 role");

static bool has_key(const struct blobstore_record *xattr, const char *key)
{
	return !strcmp(blobstore_text(xattr, BLOBSTORE_A_KEY) ?: "", key);
}

static struct json_object *xattr_json(const struct blobstore_record *xattr)
{
	struct json_object *out = new_object();
	size_t length;
	const unsigned char *value = blobstore_bytes(xattr, BLOBSTORE_A_VALUE, &length);
	char *hex = must(calloc(2 * length + 1, 1));

	for (size_t i = 0; i < length; i++)
		sprintf(hex + 2 * i, "%02x", value[i]);
	add_text(out, "key", blobstore_text(xattr, BLOBSTORE_A_KEY));
	json_object_object_add(out, "value", json_bytes(value ?: (void *)"", length));
	add_number(out, "length", length);
	add_text(out, "hex", hex);
	free(hex);
	return out;
}

/* Lines and tabs are kept; whatever else is not plain text is escaped. */
static void print_value(const char *value, size_t length)
{
	for (size_t start = 0, end = 0; end <= length; end++) {
		char *text;

		if (end < length && value[end] != '\n' && value[end] != '\t')
			continue;
		text = escape(value + start, end - start);
		printf("%s%c", text, end < length ? value[end] : '\n');
		free(text);
		start = end + 1;
	}
}

static void print_xattr(const struct args *args, const struct blobstore_record *xattr)
{
	size_t length;
	const char *value = blobstore_bytes(xattr, BLOBSTORE_A_VALUE, &length) ?: "";

	if (opt_flag(args, "json"))
		print_json(xattr_json(xattr));
	else if (opt_flag(args, "raw"))
		fwrite(value, 1, length, stdout);
	else
		print_value(value, length);
}

static int run_xattr_get(const struct args *args)
{
	const struct blobstore_record *found = NULL;
	struct blobstore_list *xattrs;
	int status = checked(blobstore_list_xattrs(library(), args->argv[0], &xattrs));
	char *key;

	if (status)
		return status;
	key = must(strdup(args->argv[1]));
	blobstore_unescape(key);
	for (size_t i = 0; i < blobstore_list_count(xattrs) && !found; i++)
		if (has_key(blobstore_list_at(xattrs, i), key))
			found = blobstore_list_at(xattrs, i);
	if (found)
		print_xattr(args, found);
	else
		status = fail(STATUS_NOT_FOUND, "%s: no xattr %s", args->argv[0], key);
	free(key);
	blobstore_list_free(xattrs);
	return status;
}

COMMAND(run_xattr_get, .name = "xattr get", .group = GROUP_BLOBS, .usage = "BLOB KEY",
	.min_args = 2, .max_args = 2, .flags = CMD_JSON, .summary = "Print the value of an xattr",
	.options = (const struct opt[]){
		{ "raw", NULL, "the exact bytes, unescaped and with no newline" },
		{}
	},
	.example = "blobctl xattr get pool/vm1 owner");

static int run_xattr_list(const struct args *args)
{
	struct json_object *rows;
	struct blobstore_list *xattrs;
	int status = checked(blobstore_list_xattrs(library(), args->argv[0], &xattrs));

	if (status)
		return status;
	rows = new_array();
	/* So that an imported snapshot lists what its original does. */
	for (size_t i = 0; i < blobstore_list_count(xattrs); i++)
		if (!has_key(blobstore_list_at(xattrs, i), BLOBSTORE_IDENTITY_KEY))
			json_object_array_add(rows, xattr_json(blobstore_list_at(xattrs, i)));
	blobstore_list_free(xattrs);
	return print_table(args, rows);
}

COMMAND(run_xattr_list, .name = "xattr list", .group = GROUP_BLOBS, .usage = "BLOB",
	.min_args = 1, .max_args = 1, .summary = "List the xattrs of a blob",
	.columns = (const struct column[]){
		{ "key", COLUMN_TEXT, true },
		{ "value", COLUMN_TEXT, true },
		{ "length", COLUMN_NUMBER, false },
		{ "hex", COLUMN_TEXT, false },
		{}
	},
	.example = "blobctl xattr list pool/vm1");
