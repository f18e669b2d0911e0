// SPDX-License-Identifier: GPL-2.0
/* xattr set, get, remove and list. */
#include <stdlib.h>
#include <string.h>

#include "blobctl/blobctl.h"

static int put_value(const struct args *args, struct bsc *c, const char *key, const char *value)
{
	size_t length = strlen(value);
	char *bytes = must(strdup(value));
	const char *why = opt_flag(args, "hex") ? parse_hex(value, bytes, &length) : NULL;

	if (!why && strlen(key) + length > BLOBSTORE_XATTR_MAX)
		why = "a key and its value have at most 4063 bytes together";
	bsc_put(c, BLOBSTORE_A_VALUE, bytes, length);
	free(bytes);
	return why ? fail(STATUS_USAGE, "%s: xattr %.64s: %s", args->argv[0], key, why) : STATUS_OK;
}

/* The arguments after the blob are keys, each with a value if @values. */
static int change_xattrs(const struct args *args, bool values)
{
	struct bsc *c = request(BLOBSTORE_CMD_XATTR_SET);
	int status = put_blob(c, BLOBSTORE_A_BLOB, args->argv[0], NULL), step = 1 + values;

	if (!status && (args->argc - 1) / step > BLOBSTORE_ITEMS_MAX)
		return fail(STATUS_USAGE, "%s: at most %d xattrs change at once", args->argv[0],
			    BLOBSTORE_ITEMS_MAX);
	for (int i = 1; i < args->argc && !status; i += step) {
		size_t nest = bsc_nest_begin(c, BLOBSTORE_A_ITEM);

		put_unescaped(c, BLOBSTORE_A_KEY, args->argv[i]);
		if (!*args->argv[i])
			status = fail(STATUS_USAGE, "%s: a key cannot be empty", args->argv[0]);
		else if (!strcmp(args->argv[i], BLOBSTORE_IDENTITY_KEY))
			status = fail(STATUS_USAGE, "%s: the key %s is reserved for import",
				      args->argv[0], BLOBSTORE_IDENTITY_KEY);
		else if (values)
			status = put_value(args, c, args->argv[i], args->argv[i + 1]);
		bsc_nest_end(c, nest);
	}
	return status ?: submit(args->argv[0], NULL);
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

static int get_xattrs(const char *blob, struct bsc_reply *xattrs)
{
	return put_blob(request_dump(BLOBSTORE_CMD_XATTR_GET), BLOBSTORE_A_BLOB, blob, NULL) ?:
	       submit(blob, xattrs);
}

static struct json_object *xattr_json(const struct bsc_msg *xattr)
{
	struct json_object *out = new_object();
	size_t length;
	const unsigned char *value = bsc_bytes(xattr, BLOBSTORE_A_VALUE, &length);
	char *hex = must(calloc(2 * length + 1, 1));

	for (size_t i = 0; i < length; i++)
		sprintf(hex + 2 * i, "%02x", value[i]);
	add_text(out, "key", bsc_str(xattr, BLOBSTORE_A_KEY));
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

static void print_xattr(const struct args *args, const struct bsc_msg *xattr)
{
	size_t length;
	const char *value = bsc_bytes(xattr, BLOBSTORE_A_VALUE, &length) ?: "";

	if (opt_flag(args, "json"))
		print_json(xattr_json(xattr));
	else if (opt_flag(args, "raw"))
		fwrite(value, 1, length, stdout);
	else
		print_value(value, length);
}

static int run_xattr_get(const struct args *args)
{
	const struct bsc_msg *found = NULL;
	struct bsc_reply xattrs;
	int status = get_xattrs(args->argv[0], &xattrs);
	char *key;

	if (status)
		return status;
	key = must(strdup(args->argv[1]));
	unescape(key);
	for (size_t i = 0; i < xattrs.count && !found; i++)
		if (!strcmp(bsc_str(xattrs.msg[i], BLOBSTORE_A_KEY) ?: "", key))
			found = xattrs.msg[i];
	if (found)
		print_xattr(args, found);
	else
		status = fail(STATUS_NOT_FOUND, "%s: no xattr %s", args->argv[0], key);
	free(key);
	bsc_reply_free(&xattrs);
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
	struct bsc_reply xattrs;
	int status = get_xattrs(args->argv[0], &xattrs);

	if (status)
		return status;
	rows = new_array();
	/* So that an imported snapshot lists what its original does. */
	for (size_t i = 0; i < xattrs.count; i++)
		if (strcmp(bsc_str(xattrs.msg[i], BLOBSTORE_A_KEY) ?: "", BLOBSTORE_IDENTITY_KEY))
			json_object_array_add(rows, xattr_json(xattrs.msg[i]));
	bsc_reply_free(&xattrs);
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
