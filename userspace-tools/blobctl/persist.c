// SPDX-License-Identifier: GPL-2.0
/* Recording which stores come up at boot. persist_boot.c acts on the records. */
#include <errno.h>
#include <fcntl.h>
#include <stdlib.h>
#include <string.h>
#include <strings.h>
#include <sys/stat.h>
#include <unistd.h>

#include "persist.h"

void list_records(glob_t *paths)
{
	*paths = (glob_t){};
	glob(RECORD_DIR "/*-*-*-*-*[0-9a-f]", 0, NULL, paths);
}

const char *record_text(struct json_object *record, const char *key)
{
	struct json_object *value = json_object_object_get(record, key);

	return json_object_is_type(value, json_type_string) ? json_object_get_string(value) : NULL;
}

static bool is_text_array(struct json_object *array)
{
	if (!json_object_is_type(array, json_type_array))
		return false;
	for (size_t i = 0; i < json_object_array_length(array); i++)
		if (!json_object_is_type(json_object_array_get_idx(array, i), json_type_string))
			return false;
	return true;
}

struct json_object *read_record(const char *path)
{
	struct json_object *record = json_object_from_file(path);

	if (json_object_is_type(record, json_type_object) && record_text(record, "store") &&
	    record_text(record, "device") &&
	    is_text_array(json_object_object_get(record, "options")))
		return record;
	json_object_put(record);
	fail(STATUS_FAILURE, "%s: unreadable record; replace it with 'blobctl attach --persist'",
	     path);
	return NULL;
}

/* The directories may be new too. */
static int sync_records(void)
{
	static const char *const directories[] = { RECORD_DIR, RECORD_DIR "/..", "/etc" };

	for (size_t i = 0; i < ARRAY_SIZE(directories); i++) {
		int fd = open(directories[i], O_RDONLY | O_DIRECTORY | O_CLOEXEC);
		int err = fd < 0 || fsync(fd) ? errno : 0;

		if (fd >= 0)
			close(fd);
		if (err)
			return fail_errno(err, "%s", directories[i]);
	}
	return STATUS_OK;
}

/* A crash leaves the old record or the new, and perhaps a file that list_records() ignores. */
static int write_record(const char *uuid, struct json_object *record)
{
	const int style = JSON_C_TO_STRING_PRETTY | JSON_C_TO_STRING_SPACED |
			  JSON_C_TO_STRING_NOSLASHESCAPE;
	char path[PATH_MAX], draft[] = RECORD_DIR "/.new-XXXXXX";
	int fd, err = 0;

	mkdir("/etc/blobstore", 0755);
	mkdir(RECORD_DIR, 0755);
	fd = mkostemp(draft, O_CLOEXEC);
	if (fd < 0)
		return fail_errno(errno, "%s", RECORD_DIR);
	snprintf(path, sizeof(path), RECORD_DIR "/%s", uuid);
	if (dprintf(fd, "%s\n", json_object_to_json_string_ext(record, style)) < 0 ||
	    fchmod(fd, 0644) || fsync(fd) || rename(draft, path)) {
		err = errno;
		unlink(draft);
	}
	close(fd);
	return err ? fail_errno(err, "%s", path) : sync_records();
}

static bool find_stable_link(dev_t device, char place[PATH_MAX])
{
	bool found = false;
	glob_t links = {};
	struct stat st;

	glob("/dev/disk/{by-id,by-partuuid}/*", GLOB_BRACE, NULL, &links);
	for (size_t i = 0; i < links.gl_pathc && !found; i++) {
		found = !stat(links.gl_pathv[i], &st) && st.st_rdev == device;
		if (found)
			snprintf(place, PATH_MAX, "%s", links.gl_pathv[i]);
	}
	globfree(&links);
	return found;
}

/*
 * Where to look at boot. A UUID alone would also match a copy of the store, in
 * an LVM snapshot or a guest's disk, so the search is as narrow as it can be.
 */
static int choose_place(const struct blobstore_record *store, const char *typed,
			char place[PATH_MAX])
{
	/* Disks of these kinds are named in the order in which they are found. */
	static const char *const kinds[] = { "/dev/vd", "/dev/xvd", "/dev/sd", "/dev/nvme" };
	const char *path = blobstore_text(store, BLOBSTORE_A_PATH) ?: "";

	if (typed && starts_with(typed, "/dev/disk/by-")) {
		snprintf(place, PATH_MAX, "%s", typed);
		return STATUS_OK;
	}
	if (find_stable_link(blobstore_number(store, BLOBSTORE_A_DEVICE_NUMBER), place))
		return STATUS_OK;
	if (!realpath(path, place))
		return fail_errno(errno, "%s", path);
	if (starts_with(place, "/dev/blob"))
		return fail(STATUS_FAILURE, "%s: has no stable name; install blobctl's udev rules",
			    path);
	for (size_t i = 0; i < ARRAY_SIZE(kinds); i++)
		if (starts_with(place, kinds[i]))
			snprintf(place, PATH_MAX, "%s*", kinds[i]);
	return STATUS_OK;
}

/* Takes over @options. */
static int persist(const struct blobstore_record *store, const char *typed,
		   struct json_object *options)
{
	const char *name = blobstore_text(store, BLOBSTORE_A_STORE) ?: "";
	struct json_object *record = new_object();
	char place[PATH_MAX];
	int status;

	add_text(record, "store", name);
	json_object_object_add(record, "options", options);
	if (blobstore_number(store, BLOBSTORE_A_SHARED_UUID))
		status = fail(STATUS_EXISTS,
			      "%s: is a copy, and would take its original's place at boot; attach it with --new-uuid",
			      name);
	else if (blobstore_uuid(store))
		status = choose_place(store, typed, place);
	else
		status = fail(STATUS_FAILURE, "%s: has no UUID to be recognised by at boot", name);
	if (!status) {
		json_object_object_add(record, "device", must(json_object_new_string(place)));
		status = write_record(uuid_text(blobstore_uuid(store)).text, record);
	}
	json_object_put(record);
	return status;
}

static struct json_object *kept_options(const struct args *args)
{
	static const char *const kept[] = { "name", "type", "read-only", "no-external" };
	struct json_object *options = new_array();
	char word[PATH_MAX];

	for (const struct opt *opt = args->command->options; opt->name; opt++) {
		for (size_t i = 0; i < ARRAY_SIZE(kept); i++) {
			if (strcmp(opt->name, kept[i]) || !opt_flag(args, opt->name))
				continue;
			snprintf(word, sizeof(word), "--%s%s%s", opt->name, opt->value ? "=" : "",
				 opt->value ? opt_value(args, opt->name) : "");
			json_object_array_add(options, must(json_object_new_string(word)));
		}
	}
	return options;
}

int detach_by_name(const char *store)
{
	char *name = must(escape(store, strlen(store))), *argv[] = { "detach", "--", name };
	int status = dispatch(ARRAY_SIZE(argv), argv);

	free(name);
	return status;
}

int after_attach(const struct blobstore_record *store, const struct args *args)
{
	bool no_external = opt_flag(args, "no-external");
	int status;

	if (mark_seen(blobstore_number(store, BLOBSTORE_A_DEVICE_NUMBER), no_external))
		note("%s: %s; late external parents will not be looked for", SEEN_DIR,
		     strerror(errno));
	order_shutdown(blobstore_text(store, BLOBSTORE_A_STORE));
	if (!opt_flag(args, "persist"))
		return STATUS_OK;
	status = persist(store, args->argv[0], kept_options(args));
	if (status)
		detach_by_name(blobstore_text(store, BLOBSTORE_A_STORE));
	else if (opt_flag(args, "external") && (no_external || opt_flag(args, "read-only")))
		note("--external is not kept for the next boot; use 'blobctl external provide'");
	return status;
}

static int run_persist_add(const struct args *args)
{
	const char *name = opt_value(args, "name");
	struct json_object *options;
	struct blobstore_record *store;
	int status;

	if (name && blobstore_check_name(name))
		return fail(STATUS_USAGE, "--name '%s': %s", name, blobstore_check_name(name));
	status = checked(blobstore_get_store(library(), args->argv[0], &store));
	if (status)
		return status;
	options = kept_options(args);
	/* A store that is not trusted now must not choose its own paths at boot. */
	if (!opt_flag(args, "no-external") &&
	    device_seen(blobstore_number(store, BLOBSTORE_A_DEVICE_NUMBER)) == SEEN_NO_EXTERNAL)
		json_object_array_add(options, must(json_object_new_string("--no-external")));
	status = persist(store, NULL, options);
	blobstore_record_free(store);
	return status;
}

COMMAND(run_persist_add, .name = "persist add", .group = GROUP_STORES, .usage = "STORE",
	.min_args = 1, .max_args = 1, .summary = "Have an attached store come up at boot",
	.details = "Like 'attach --persist', for a store that is attached already. Of the\n"
		   "options that it was attached with, only --no-external is kept unasked.",
	.options = (const struct opt[]){
		{ "name", "STORE", "attach it under this name" },
		{ "read-only", NULL, "attach it read-only" },
		{ "no-external", NULL, "follow no recorded path to an external parent" },
		{} },
	.example = "blobctl persist add tank");

/* A row for each record. An attached store is shown by the name that it has now. */
static struct json_object *record_rows(int *status)
{
	struct json_object *rows = new_array(), *record, *row;
	struct blobstore_list *stores;
	glob_t paths;

	/* Without the module or the privilege, the records are all that is known. */
	blobstore_list_stores(library(), NULL, &stores);
	list_records(&paths);
	for (size_t i = 0; i < paths.gl_pathc; i++) {
		const char *uuid = basename(paths.gl_pathv[i]);
		const struct blobstore_record *store = find_by_uuid(stores, uuid);

		record = read_record(paths.gl_pathv[i]);
		if (!record) {
			*status = STATUS_FAILURE;
			continue;
		}
		row = new_object();
		add_text(row, "name", store ? blobstore_text(store, BLOBSTORE_A_STORE) :
					      record_text(record, "store"));
		add_text(row, "uuid", uuid);
		add_text(row, "device", record_text(record, "device"));
		add_bool(row, "attached", store);
		json_object_array_add(rows, row);
		json_object_put(record);
	}
	globfree(&paths);
	blobstore_list_free(stores);
	return rows;
}

const struct blobstore_record *find_by_uuid(const struct blobstore_list *stores, const char *uuid)
{
	for (size_t i = 0; i < blobstore_list_count(stores); i++) {
		const struct blobstore_record *store = blobstore_list_at(stores, i);
		const unsigned char *own = blobstore_uuid(store);

		if (own && !strcasecmp(uuid_text(own).text, uuid) &&
		    !blobstore_number(store, BLOBSTORE_A_SHARED_UUID))
			return store;
	}
	return NULL;
}

static int run_persist_list(const struct args *args)
{
	int status = STATUS_OK;

	return print_table(args, record_rows(&status)) ?: status;
}

COMMAND(run_persist_list, .name = "persist list", .group = GROUP_STORES,
	.summary = "Show the stores that come up at boot",
	.columns = (const struct column[]){
		{ "name", COLUMN_TEXT, true },
		{ "uuid", COLUMN_TEXT, true },
		{ "attached", COLUMN_BOOL, true },
		{ "device", COLUMN_TEXT, true },
		{} },
	.example = "blobctl persist list");

/* How many rows have @wanted for their @key. @path is then that of the last. */
static int find_records(struct json_object *rows, const char *key, const char *wanted,
			int (*compare)(const char *, const char *), char path[PATH_MAX])
{
	int matches = 0;

	for (size_t i = 0; i < json_object_array_length(rows); i++) {
		struct json_object *row = json_object_array_get_idx(rows, i);

		if (compare(record_text(row, key), wanted))
			continue;
		snprintf(path, PATH_MAX, RECORD_DIR "/%s", record_text(row, "uuid"));
		matches++;
	}
	return matches;
}

static int run_persist_remove(const struct args *args)
{
	const char *wanted = args->argv[0];
	int status = STATUS_OK, matches;
	struct json_object *rows = record_rows(&status);
	char path[PATH_MAX];

	matches = find_records(rows, "name", wanted, strcmp, path) ?:
		  find_records(rows, "uuid", wanted, strcasecmp, path);
	json_object_put(rows);
	if (!matches)
		return fail(STATUS_NOT_FOUND, "%s: not persisted; see 'blobctl persist list'",
			    wanted);
	if (matches > 1)
		return fail(STATUS_USAGE, "%s: several records have this name; give the UUID",
			    wanted);
	return unlink(path) ? fail_errno(errno, "%s", path) : sync_records();
}

COMMAND(run_persist_remove, .name = "persist remove", .group = GROUP_STORES,
	.usage = "STORE|UUID", .min_args = 1, .max_args = 1,
	.summary = "Stop a store from coming up at boot",
	.details = "If it is attached, it stays so.",
	.example = "blobctl persist remove tank");
