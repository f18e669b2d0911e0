// SPDX-License-Identifier: GPL-2.0
/* From the ways that a user names a blob, a store or a path to attributes. */
#include <errno.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <unistd.h>
#include <uuid/uuid.h>

#include "guard.h"

static int parse_device(const char *path, struct blob_ref *ref)
{
	struct stat st;

	if (stat(path, &st))
		return fail_errno(errno, "%s", path);
	if (!S_ISBLK(st.st_mode))
		return fail(STATUS_NOT_FOUND, "%s: not a blob's device", path);
	ref->kind = REF_DEVICE;
	ref->device = st.st_rdev;
	return STATUS_OK;
}

static int split(const char *text, const char *store, struct blob_ref *ref)
{
	const char *slash = strchr(text, '/');

	if (strlen(text) >= sizeof(ref->name))
		return fail(STATUS_USAGE, "%.32s...: the name is too long", text);
	if (slash ? slash == text || !slash[1] : !store || !*store || !*text)
		return fail(STATUS_USAGE, "'%s': not the name of a blob; write STORE/NAME", text);
	ref->kind = REF_NAME;
	strcpy(ref->name, slash ? slash + 1 : text);
	if (slash) {
		snprintf(ref->store, sizeof(ref->store), "%.*s", (int)(slash - text), text);
		unescape(ref->store);
	} else {
		snprintf(ref->store, sizeof(ref->store), "%s", store);
	}
	return STATUS_OK;
}

static bool is_id(const char *name, uint64_t *id)
{
	/* Every id has its 33rd bit set, which leaves short names like 0x10 to be names. */
	return !strncmp(name, "0x", 2) && !parse_number(name, id) && *id >> 32;
}

/* Makes it a ref of that @kind, unless its store has a blob of that name. */
static int unless_named(struct blob_ref *ref, const char *text, enum ref_kind kind)
{
	struct bsc c = {};
	int status = STATUS_OK, err = -ENOENT;

	bsc_begin(&c, BLOBSTORE_CMD_BLOB_GET);
	put_ref(&c, BLOBSTORE_A_BLOB, ref);
	/* If the module cannot be reached, the command itself will say so. */
	if (!bsc_connect(&c))
		err = bsc_send(&c, NULL);
	if (err == -ENOENT)
		ref->kind = kind;
	else if (err)
		status = fail_request(&c, err, text);
	bsc_close(&c);
	return status;
}

static int parse_uuid(const char *text, const char *store, struct blob_ref *ref)
{
	int status = STATUS_OK;

	ref->kind = REF_UUID;
	if (store && *store)
		status = split(text, store, ref) ?: unless_named(ref, text, REF_UUID);
	if (ref->kind == REF_UUID)
		ref->store[0] = '\0';
	return status;
}

int parse_ref(const char *text, const char *store, struct blob_ref *ref)
{
	int status;

	ref->store[0] = '\0';
	ref->name[0] = '\0';
	if (text[0] == '/' || !strncmp(text, "./", 2) || !strncmp(text, "../", 3))
		return parse_device(text, ref);
	if (!uuid_parse(text, ref->uuid))
		return parse_uuid(text, store, ref);
	status = split(text, store, ref);
	if (status)
		return status;
	if (is_id(ref->name, &ref->id))
		return unless_named(ref, text, REF_ID);
	unescape(ref->name);
	return STATUS_OK;
}

int parse_new_name(const char *text, const char *store, struct blob_ref *ref)
{
	int status = split(text, store, ref);
	const char *why;

	if (status)
		return status;
	if (store && strcmp(store, ref->store))
		return fail(STATUS_USAGE,
			    "%s: must be in the store %s; export and import copy between stores",
			    text, store);
	why = is_id(ref->name, &ref->id) ? "that name would be read as a blob's id" :
					   check_name(ref->name);
	return why ? fail(STATUS_USAGE, "%s: %s", text, why) : STATUS_OK;
}

void put_ref(struct bsc *c, enum blobstore_attr type, const struct blob_ref *ref)
{
	size_t nest = bsc_nest_begin(c, type);

	if (ref->store[0])
		bsc_put_str(c, BLOBSTORE_A_STORE, ref->store);
	if (ref->kind == REF_NAME)
		bsc_put_str(c, BLOBSTORE_A_NAME, ref->name);
	else if (ref->kind == REF_ID)
		bsc_put_u64(c, BLOBSTORE_A_ID, ref->id);
	else if (ref->kind == REF_UUID)
		bsc_put(c, BLOBSTORE_A_UUID, ref->uuid, sizeof(ref->uuid));
	else
		bsc_put_u32(c, BLOBSTORE_A_DEVICE_NUMBER, ref->device);
	bsc_nest_end(c, nest);
}

int put_blob(struct bsc *c, enum blobstore_attr type, const char *text, const char *store)
{
	struct blob_ref ref;
	int status = parse_ref(text, store, &ref);

	if (!status)
		put_ref(c, type, &ref);
	return status;
}

void put_same_store(struct bsc *c, const struct bsc_msg *msg)
{
	bsc_put_str(c, BLOBSTORE_A_STORE, bsc_str(msg, BLOBSTORE_A_STORE) ?: "");
}

void put_same_blob(struct bsc *c, enum blobstore_attr type, const struct bsc_msg *blob)
{
	size_t nest = bsc_nest_begin(c, type);

	put_same_store(c, blob);
	bsc_put_u64(c, BLOBSTORE_A_ID, bsc_u64(blob, BLOBSTORE_A_ID));
	bsc_nest_end(c, nest);
}

void put_unescaped(struct bsc *c, enum blobstore_attr type, const char *text)
{
	char *bytes = must(strdup(text));

	unescape(bytes);
	bsc_put_str(c, type, bytes);
	free(bytes);
}

void put_store(struct bsc *c, const char *name)
{
	put_unescaped(c, BLOBSTORE_A_STORE, name);
}

int put_path(struct bsc *c, const char *path)
{
	char directory[PATH_MAX] = "", absolute[PATH_MAX];
	const char *relative = strncmp(path, "./", 2) ? path : path + 2;

	if (!*path)
		return fail(STATUS_USAGE, "a path cannot be empty");
	if (*path != '/' && !getcwd(directory, sizeof(directory)))
		return fail_errno(errno, "%s: the current directory", path);
	if (snprintf(absolute, sizeof(absolute), "%s%s%s", directory,
		     strlen(directory) > 1 ? "/" : "", relative) >= (int)sizeof(absolute))
		return fail_errno(ENAMETOOLONG, "%.32s...", path);
	bsc_put_str(c, BLOBSTORE_A_PATH, absolute);
	return STATUS_OK;
}

int put_parent(const struct args *args, struct bsc *c, const char *path)
{
	const char *format = opt_value(args, "format");
	int status = refuse_attached_parent(path);

	if (status)
		return status;
	if (!format)
		return put_path(c, path);
	if (!strcmp(format, "raw"))
		bsc_put_u32(c, BLOBSTORE_A_FORMAT, BLOBSTORE_PARENT_RAW);
	else if (!strcmp(format, "archive"))
		bsc_put_u32(c, BLOBSTORE_A_FORMAT, BLOBSTORE_PARENT_ARCHIVE);
	else
		return fail(STATUS_USAGE,
			    "--format '%s': a parent is raw or archive; convert any other image with qemu-img",
			    format);
	return put_path(c, path);
}
