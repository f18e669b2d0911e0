// SPDX-License-Identifier: GPL-2.0
/* monitor: the trouble that stands, and then the module's events, one a line. */
#include <errno.h>
#include <stdlib.h>
#include <string.h>
#include <time.h>

#include "report.h"
#include "trouble.h"

#define UNLOAD_CHECK_MS 2000

struct subject {
	struct json_object *(*json)(const struct blobstore_record *record);
	const char *brief[7];	/* the fields that a line of text shows */
};

struct event_form {
	const char *name;
	const struct subject *subject;
};

static struct json_object *mismatch_json(const struct blobstore_record *event)
{
	struct json_object *out = new_object();

	add_text(out, "name", blobstore_text(event, BLOBSTORE_A_NAME));
	add_text(out, "id", id_text(blobstore_number(event, BLOBSTORE_A_ID)).text);
	add_number(out, "offset", blobstore_number(event, BLOBSTORE_A_OFFSET));
	return out;
}

static const struct subject stores = { store_json, { "state", "device", "size", "reason" } };
static const struct subject space = { store_json, { "free", "low_space", "available" } };
static const struct subject pages = { store_json, { "free_metadata_pages", "metadata_pages" } };
static const struct subject externals = { external_json, { "id", "path", "blobs", "reason" } };
static const struct subject jobs = { job_json, { "job", "kind", "state", "reason" } };
static const struct subject mismatches = { mismatch_json, { "offset" } };
static const struct subject blobs = {
	blob_json, { "state", "device", "size", "parent", "external", "reason" }
};

static const struct event_form forms[] = {
	[BLOBSTORE_EVENT_STORE_ATTACHED] = { "store-attached", &stores },
	[BLOBSTORE_EVENT_STORE_DETACHED] = { "store-detached", &stores },
	[BLOBSTORE_EVENT_STORE_CHANGED] = { "store-changed", &stores },
	[BLOBSTORE_EVENT_LOW_DATA] = { "low-space", &space },
	[BLOBSTORE_EVENT_LOW_METADATA] = { "low-metadata", &pages },
	[BLOBSTORE_EVENT_BLOB_ADDED] = { "blob-added", &blobs },
	[BLOBSTORE_EVENT_BLOB_REMOVED] = { "blob-removed", &blobs },
	[BLOBSTORE_EVENT_BLOB_CHANGED] = { "blob-changed", &blobs },
	[BLOBSTORE_EVENT_EXTERNAL_MISSING] = { "external-missing", &externals },
	[BLOBSTORE_EVENT_EXTERNAL_FOUND] = { "external-found", &externals },
	[BLOBSTORE_EVENT_JOB_STARTED] = { "job-started", &jobs },
	[BLOBSTORE_EVENT_JOB_ENDED] = { "job-ended", &jobs },
	[BLOBSTORE_EVENT_CHECKSUM_MISMATCH] = { "checksum-mismatch", &mismatches },
	[BLOBSTORE_EVENT_ENOUGH_DATA] = { "enough-space", &space },
	[BLOBSTORE_EVENT_ENOUGH_METADATA] = { "enough-metadata", &pages },
	[BLOBSTORE_EVENT_EXTERNAL_STALLED] = { "external-stalled", &externals },
	[BLOBSTORE_EVENT_EXTERNAL_ANSWERS] = { "external-answers", &externals },
	[BLOBSTORE_EVENT_JOB_FAILING] = { "job-failing", &jobs },
	[BLOBSTORE_EVENT_JOB_RECOVERED] = { "job-recovered", &jobs },
};

struct monitor {
	const struct args *args;
	uint64_t left;
	bool standing;		/* what is being printed was found by a query */
};

static struct short_text time_text(time_t now)
{
	struct short_text out;
	struct tm parts;

	strftime(out.text, sizeof(out.text), "%FT%TZ", gmtime_r(&now, &parts));
	return out;
}

static void print_brief(const struct event_form *form, struct json_object *fields)
{
	for (const char *const *key = form->subject->brief; *key; key++) {
		struct json_object *value = json_object_object_get(fields, *key);
		const char *text = json_object_get_string(value);

		if (!text)
			continue;
		printf(" %s=", *key);
		if (strchr(text, ' '))
			fputs(json_object_to_json_string(value), stdout);
		else
			print_escaped(stdout, text);
	}
}

/* @event is NULL for the line that says that some were lost. */
static int print_event(struct monitor *monitor, const struct event_form *form,
		       const struct blobstore_record *event)
{
	struct json_object *fields = event ? form->subject->json(event) : new_object();
	time_t now = time(NULL);

	if (opt_flag(monitor->args, "json")) {
		add_text(fields, "event", form->name);
		add_text(fields, "time", time_text(now).text);
		add_number(fields, "timestamp", now);
		add_text(fields, "store", event ? blobstore_text(event, BLOBSTORE_A_STORE) : NULL);
		add_bool(fields, "standing", monitor->standing);
		print_json_line(fields);
	} else {
		printf("%s %s ", time_text(now).text, form->name);
		print_escaped(stdout, event ? object_name(event).text : "-");
		print_brief(form, fields);
		puts(monitor->standing ? " standing=true" : "");
		json_object_put(fields);
	}
	monitor->left--;
	return fflush(stdout) ? fail_errno(errno, "standard output") : STATUS_OK;
}

static int see(struct monitor *monitor, uint32_t kind, const struct blobstore_record *subject)
{
	const char *store = monitor->args->argv[0];

	if (!monitor->left || kind >= ARRAY_SIZE(forms) || !forms[kind].name ||
	    (store && strcmp(store, blobstore_text(subject, BLOBSTORE_A_STORE) ?: "")))
		return STATUS_OK;
	return print_event(monitor, &forms[kind], subject);
}

static int see_store(struct monitor *monitor, const struct blobstore_list *list, size_t index)
{
	const struct blobstore_record *store = blobstore_list_at(list, index);
	int status = STATUS_OK;

	if (blobstore_number(store, BLOBSTORE_A_STATE) != BLOBSTORE_STORE_READ_WRITE)
		status = see(monitor, BLOBSTORE_EVENT_STORE_CHANGED, store);
	if (!status && blobstore_number(store, BLOBSTORE_A_LOW_DATA))
		status = see(monitor, BLOBSTORE_EVENT_LOW_DATA, store);
	if (!status && blobstore_number(store, BLOBSTORE_A_LOW_METADATA))
		status = see(monitor, BLOBSTORE_EVENT_LOW_METADATA, store);
	return status;
}

static int see_external(struct monitor *monitor, const struct blobstore_list *list, size_t index)
{
	static const enum blobstore_event events[] = {
		[EXTERNAL_STALLED] = BLOBSTORE_EVENT_EXTERNAL_STALLED,
		[EXTERNAL_MISSING] = BLOBSTORE_EVENT_EXTERNAL_MISSING,
	};
	const struct blobstore_record *external = blobstore_list_at(list, index);

	return see(monitor, events[external_health(external)], external);
}

static int see_job(struct monitor *monitor, const struct blobstore_list *list, size_t index)
{
	static const enum blobstore_event events[JOB_HEALTHS] = {
		[JOB_FAILING] = BLOBSTORE_EVENT_JOB_FAILING,
		[JOB_FAILED] = BLOBSTORE_EVENT_JOB_ENDED,
	};

	return see(monitor, events[job_health(list, index)], blobstore_list_at(list, index));
}

static int see_standing(struct monitor *monitor)
{
	static const struct {
		int (*list)(struct blobstore *bs, const char *store, struct blobstore_list **list);
		int (*see)(struct monitor *monitor, const struct blobstore_list *list, size_t at);
	} kinds[] = {
		{ blobstore_list_stores, see_store },
		{ blobstore_list_externals, see_external },
		{ blobstore_list_jobs, see_job },
	};
	int status = STATUS_OK;

	if (opt_flag(monitor->args, "only-new"))
		return STATUS_OK;
	monitor->standing = true;
	for (size_t kind = 0; !status && kind < ARRAY_SIZE(kinds); kind++) {
		struct blobstore_list *list = NULL;

		/* Of all stores, since the one that was named need not be attached yet. */
		status = checked(kinds[kind].list(library(), NULL, &list));
		for (size_t i = 0; !status && i < blobstore_list_count(list); i++)
			status = kinds[kind].see(monitor, list, i);
		blobstore_list_free(list);
	}
	monitor->standing = false;
	return status;
}

/*
 * It subscribes before it asks, so a change in between is printed twice, and never missed.
 * After a loss it asks again, once the queue is empty: what is in there is older.
 */
static int follow(struct monitor *monitor)
{
	static const struct event_form lost = { "events-lost", &stores };
	struct blobstore_events *events = NULL;
	int status = checked(blobstore_events_open(library(), NULL, &events)) ?:
		     see_standing(monitor);
	bool must_ask = false;

	while (!status && monitor->left) {
		struct blobstore_record *event;

		status = blobstore_events_read(events, must_ask ? 0 : UNLOAD_CHECK_MS, &event);
		if (status && last_cause() == BLOBSTORE_CAUSE_EVENTS_LOST) {
			status = print_event(monitor, &lost, NULL);
			must_ask = true;
		} else if (event) {
			status = see(monitor, blobstore_number(event, BLOBSTORE_A_EVENT), event);
		} else if (status) {
			status = checked(status);
		} else if (must_ask) {
			status = see_standing(monitor);
			must_ask = false;
		}
		blobstore_record_free(event);
	}
	blobstore_events_close(events);
	return status;
}

static int run_monitor(const struct args *args)
{
	struct monitor monitor = { .args = args, .left = UINT64_MAX };
	int status = opt_number(args, "count", &monitor.left);

	if (status)
		return status;
	if (opt_flag(args, "once") && opt_flag(args, "only-new"))
		return fail_usage(args, "monitor: takes --once or --only-new, not both");
	if (!opt_flag(args, "once")) {
		if (args->argc && blobstore_get_store(library(), args->argv[0], NULL) &&
		    last_cause() == BLOBSTORE_CAUSE_NO_STORE)
			note("%s: no store of that name is attached; waiting for one",
			     args->argv[0]);
		return follow(&monitor);
	}
	/* Silence must not pass for good news of a store that is not there. */
	if (args->argc)
		status = checked(blobstore_get_store(library(), args->argv[0], NULL));
	return status ?: see_standing(&monitor);
}

COMMAND(run_monitor, .name = "monitor", .group = GROUP_LOOKING, .usage = "[STORE]", .max_args = 1,
	.flags = CMD_JSON, .summary = "Print what is wrong now, then events as they happen",
	.details = "A line is the time, the event, its object and KEY=VALUE pairs. The events:\n"
		   "  store-attached store-detached store-changed\n"
		   "  low-space enough-space low-metadata enough-metadata\n"
		   "  blob-added blob-removed blob-changed checksum-mismatch\n"
		   "  external-missing external-found external-stalled external-answers\n"
		   "  job-started job-ended job-failing job-recovered\n"
		   "Trouble that began earlier comes first, with standing=true. It is printed\n"
		   "again after events-lost, which means that the reader fell behind.",
	.options = (const struct opt[]){
		{ "count", "N", "end after this many lines" },
		{ "once", NULL, "print only the trouble that stands, and end" },
		{ "only-new", NULL, "leave out the trouble that stands" },
		{}
	},
	.example = "blobctl monitor --json\nblobctl monitor pool --once");
