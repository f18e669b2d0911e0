// SPDX-License-Identifier: GPL-2.0
/* monitor: the module's events, one a line. */
#include <errno.h>
#include <stdlib.h>
#include <string.h>
#include <time.h>

#include "report.h"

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
static const struct subject space = { store_json, { "free", "low_space" } };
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
};

struct monitor {
	const struct args *args;
	uint64_t left;
};

static struct short_text now_text(void)
{
	struct short_text out;
	time_t now = time(NULL);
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

	if (opt_flag(monitor->args, "json")) {
		add_text(fields, "event", form->name);
		add_text(fields, "time", now_text().text);
		add_text(fields, "store", event ? blobstore_text(event, BLOBSTORE_A_STORE) : NULL);
		print_json_line(fields);
	} else {
		printf("%s %s ", now_text().text, form->name);
		print_escaped(stdout, event ? object_name(event).text : "-");
		print_brief(form, fields);
		putchar('\n');
		json_object_put(fields);
	}
	monitor->left--;
	return fflush(stdout) ? fail_errno(errno, "standard output") : STATUS_OK;
}

static int see_event(struct monitor *monitor, const struct blobstore_record *event)
{
	const char *store = monitor->args->argv[0];
	uint32_t kind = blobstore_number(event, BLOBSTORE_A_EVENT);

	if (kind >= ARRAY_SIZE(forms) || !forms[kind].name ||
	    (store && strcmp(store, blobstore_text(event, BLOBSTORE_A_STORE) ?: "")))
		return STATUS_OK;
	return print_event(monitor, &forms[kind], event);
}

static int run_monitor(const struct args *args)
{
	static const struct event_form lost = { "events-lost", &stores };
	struct monitor monitor = { .args = args, .left = UINT64_MAX };
	struct blobstore_events *events = NULL;
	int status = opt_number(args, "count", &monitor.left) ?:
		     checked(blobstore_events_open(library(), NULL, &events));

	while (!status && monitor.left) {
		struct blobstore_record *event;

		status = blobstore_events_read(events, UNLOAD_CHECK_MS, &event);
		if (status && last_cause() == BLOBSTORE_CAUSE_EVENTS_LOST)
			status = print_event(&monitor, &lost, NULL);
		else if (event)
			status = see_event(&monitor, event);
		else
			status = checked(status);
		blobstore_record_free(event);
	}
	blobstore_events_close(events);
	return status;
}

COMMAND(run_monitor, .name = "monitor", .group = GROUP_LOOKING, .usage = "[STORE]", .max_args = 1,
	.flags = CMD_JSON, .summary = "Print events as they happen, one a line",
	.details = "A line is the time, the event, its object and KEY=VALUE pairs. The events:\n"
		   "  store-attached store-detached store-changed low-space low-metadata\n"
		   "  blob-added blob-removed blob-changed external-missing external-found\n"
		   "  job-started job-ended checksum-mismatch\n"
		   "After events-lost, which means that the reader fell behind, look again.",
	.options = (const struct opt[]){
		{ "count", "N", "end after this many events" },
		{}
	},
	.example = "blobctl monitor --json");
