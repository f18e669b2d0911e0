// SPDX-License-Identifier: GPL-2.0
/* set and rename, of a store or of a blob. */
#include <string.h>

#include "blobctl/command.h"
#include "blobctl/report.h"

#define NO_SUPER_BLOB UINT64_MAX

struct setting {
	const char *key;
	bool of_blob;
	enum blobstore_attr attr;
	/* Adds it to @c, which is not the process's request: a setter may send one. */
	int (*put)(struct bsc *c, const struct setting *setting, const char *value,
		   const struct bsc_msg *object);
};

static int bad_value(const struct setting *setting, const char *value, const char *why)
{
	return fail(STATUS_USAGE, "%s=%s: %s", setting->key, value, why);
}

static int put_switch(struct bsc *c, const struct setting *setting, const char *value,
		      const struct bsc_msg *blob)
{
	bool on;
	const char *why = parse_bool(value, &on);

	if (why)
		return bad_value(setting, value, why);
	bsc_put_bool(c, setting->attr, on);
	return STATUS_OK;
}

static int put_compat(struct bsc *c, const struct setting *setting, const char *value,
		      const struct bsc_msg *store)
{
	for (uint32_t i = 0; compat_names[i]; i++) {
		if (!strcmp(value, compat_names[i])) {
			bsc_put_u32(c, setting->attr, i);
			return STATUS_OK;
		}
	}
	return bad_value(setting, value, "it is native or spdk");
}

static int put_type(struct bsc *c, const struct setting *setting, const char *value,
		    const struct bsc_msg *store)
{
	if (strlen(value) > BLOBSTORE_TYPE_MAX)
		return bad_value(setting, value, "a type has at most 16 bytes");
	bsc_put_str(c, setting->attr, value);
	return STATUS_OK;
}

static int put_low_space(struct bsc *c, const struct setting *setting, const char *value,
			 const struct bsc_msg *store)
{
	uint64_t capacity = bsc_u64(store, BLOBSTORE_A_DATA_CLUSTERS) *
			    bsc_u32(store, BLOBSTORE_A_CLUSTER_SIZE);
	const char *why = NULL;
	uint64_t bytes = 0;

	if (strchr(value, '%'))
		why = parse_share(value, capacity, &bytes);
	else if (strcmp(value, "off") && strcmp(value, "none"))
		why = parse_size(value, &bytes);
	if (why)
		return bad_value(setting, value, why);
	bsc_put_u64(c, setting->attr, bytes);
	return STATUS_OK;
}

static int put_super_blob(struct bsc *c, const struct setting *setting, const char *value,
			  const struct bsc_msg *store)
{
	const char *name = bsc_str(store, BLOBSTORE_A_STORE) ?: "";
	struct bsc_reply blob;
	int status;

	if (!*value || !strcmp(value, "none")) {
		bsc_put_u64(c, setting->attr, NO_SUPER_BLOB);
		return STATUS_OK;
	}
	status = get_blob(value, name, &blob);
	if (status)
		return status;
	if (strcmp(bsc_str(blob.msg[0], BLOBSTORE_A_STORE) ?: "", name))
		status = bad_value(setting, value, "that blob is in another store");
	bsc_put_u64(c, setting->attr, bsc_u64(blob.msg[0], BLOBSTORE_A_ID));
	bsc_reply_free(&blob);
	return status;
}

static const struct setting settings[] = {
	{ "compat", false, BLOBSTORE_A_COMPAT, put_compat },
	{ "low-space", false, BLOBSTORE_A_LOW_SPACE, put_low_space },
	{ "multihost", false, BLOBSTORE_A_MULTIHOST, put_switch },
	{ "super-blob", false, BLOBSTORE_A_SUPER_BLOB, put_super_blob },
	{ "type", false, BLOBSTORE_A_TYPE, put_type },
	{ "read-only", true, BLOBSTORE_A_READ_ONLY, put_switch },
	{ "hidden", true, BLOBSTORE_A_HIDDEN, put_switch },
	{ "partitions", true, BLOBSTORE_A_PARTITIONS, put_switch },
};

void each_setting(bool of_blob, void (*see)(const char *key, void *context), void *context)
{
	for (size_t i = 0; i < ARRAY_SIZE(settings); i++)
		if (settings[i].of_blob == of_blob)
			see(settings[i].key, context);
}

static int put_setting(const struct args *args, struct bsc *c, const char *pair,
		       const struct bsc_msg *object)
{
	const char *equals = strchr(pair, '=');
	char key[32];
	struct suggestion guess = { .typed = key };

	if (!equals)
		return fail_usage(args, "%s: not of the form KEY=VALUE", pair);
	snprintf(key, sizeof(key), "%.*s", (int)(equals - pair), pair);
	/* As the key is spelled in JSON. */
	for (char *underscore; (underscore = strchr(key, '_'));)
		*underscore = '-';
	for (const struct setting *s = settings; s < settings + ARRAY_SIZE(settings); s++) {
		suggest(&guess, s->key);
		if (strcmp(key, s->key))
			continue;
		if (s->of_blob != is_blob(object))
			return fail_usage(args, "%s: %s is a setting of a %s", args->argv[0], key,
					  s->of_blob ? "blob" : "store");
		return s->put(c, s, equals + 1, object);
	}
	if (guess.best)
		return fail(STATUS_USAGE, "%s: no such setting; did you mean %s?", key, guess.best);
	return fail_usage(args, "%s: no such setting", key);
}

/* Begins in @c the request that changes the object. */
static void begin_change(struct bsc *c, const struct bsc_msg *object)
{
	bsc_begin(c, is_blob(object) ? BLOBSTORE_CMD_BLOB_SET : BLOBSTORE_CMD_STORE_SET);
	if (is_blob(object))
		put_same_blob(c, BLOBSTORE_A_BLOB, object);
	else
		put_same_store(c, object);
}

static int run_set(const struct args *args)
{
	struct bsc_reply object, changed = {};
	struct bsc change = {};
	int status = get_store_or_blob(args->argv[0], &object);

	if (status)
		return status;
	begin_change(&change, object.msg[0]);
	for (int i = 1; i < args->argc && !status; i++)
		status = put_setting(args, &change, args->argv[i], object.msg[0]);
	status = status ?: submit_on(&change, args->argv[0], &changed);
	if (!status && is_blob(object.msg[0]))
		await_each(&changed, await_links);
	bsc_close(&change);
	bsc_reply_free(&changed);
	bsc_reply_free(&object);
	return status;
}

COMMAND(run_set, .name = "set", .group = GROUP_BLOBS, .usage = "STORE|BLOB KEY=VALUE...",
	.min_args = 2, .max_args = ANY_NUMBER, .summary = "Change settings, all or none",
	.details = "Of a store:\n"
		   "  compat=native|spdk     convert it in place\n"
		   "  low-space=SIZE|N%|off  raise an event when less is free\n"
		   "  multihost=on|off       keep other hosts that reach the disk from writing\n"
		   "  super-blob=BLOB|none   the blob that applications look at first\n"
		   "  type=TEXT              what 'attach --type' compares\n"
		   "Of a blob, each on or off:\n"
		   "  read-only              it is a snapshot, and can be cloned\n"
		   "  hidden                 it has no device\n"
		   "  partitions             the host scans it for partitions",
	.example = "blobctl set pool low-space=10%\nblobctl set pool/golden hidden=on");

static int rename_blob(const char *text, const struct bsc_msg *blob, const char *new_name)
{
	struct bsc *c = request(BLOBSTORE_CMD_BLOB_SET);
	struct bsc_reply renamed;
	struct blob_ref new;
	int status = parse_new_name(new_name, bsc_str(blob, BLOBSTORE_A_STORE), &new);

	if (status)
		return status;
	put_same_blob(c, BLOBSTORE_A_BLOB, blob);
	bsc_put_str(c, BLOBSTORE_A_NEW_NAME, new.name);
	status = submit(text, &renamed);
	await_each(&renamed, await_links);
	if (!status && strcmp(new.name, bsc_str(blob, BLOBSTORE_A_NAME) ?: ""))
		await_unlinked(blob);
	bsc_reply_free(&renamed);
	return status;
}

static int rename_store(const char *store, const char *new_name)
{
	struct bsc_reply blobs;
	struct bsc *c;
	int status;

	if (check_name(new_name))
		return fail(STATUS_USAGE, "%s: %s", new_name, check_name(new_name));
	status = get_linked_blobs(store, &blobs);
	c = request(BLOBSTORE_CMD_STORE_SET);
	put_store(c, store);
	bsc_put_str(c, BLOBSTORE_A_NEW_NAME, new_name);
	status = status ?: submit(store, NULL) ?: await_store_links(new_name);
	if (!status && strcmp(store, new_name))
		await_each(&blobs, await_unlinked);
	bsc_reply_free(&blobs);
	return status;
}

static int run_rename(const struct args *args)
{
	struct bsc_reply object;
	int status = get_store_or_blob(args->argv[0], &object);

	if (status)
		return status;
	if (is_blob(object.msg[0]))
		status = rename_blob(args->argv[0], object.msg[0], args->argv[1]);
	else
		status = rename_store(args->argv[0], args->argv[1]);
	bsc_reply_free(&object);
	return status;
}

COMMAND(run_rename, .name = "rename", .group = GROUP_BLOBS, .usage = "STORE|BLOB NEW",
	.min_args = 2, .max_args = 2, .summary = "Rename a store or a blob",
	.details = "Online. Devices and UUIDs stay as they are.",
	.example = "blobctl rename pool/vm1 web");
