// SPDX-License-Identifier: GPL-2.0
/* blobctl check */
#include "report.h"

/* In the order of their enum. */
static const char *const severities[] = { "note", "fault", "mended", "lost", NULL };

/* @context is the array of findings, or NULL without --json. */
static void show_finding(void *context, const struct blobstore_record *finding)
{
	const char *kind = enum_name(severities, blobstore_number(finding, BLOBSTORE_F_SEVERITY));
	struct short_text id = id_text(blobstore_number(finding, BLOBSTORE_A_ID));
	const char *text = blobstore_text(finding, BLOBSTORE_A_REASON);
	const char *name = blobstore_text(finding, BLOBSTORE_A_NAME);
	struct json_object *object;

	if (!context) {
		printf("%s: ", kind);
		if (is_blob(finding))
			printf("blob %s%s", id.text, name ? " (" : ": ");
		if (name) {
			print_escaped(stdout, name);
			printf("): ");
		}
		puts(text);
		return;
	}
	object = new_object();
	add_text(object, "kind", kind);
	add_text(object, "id", is_blob(finding) ? id.text : NULL);
	add_text(object, "name", name);
	add_text(object, "text", text);
	json_object_array_add(context, object);
}

static void print_summary(const char *path, const struct blobstore_record *summary,
			  struct json_object *findings, int status)
{
	uint64_t faults = blobstore_number(summary, BLOBSTORE_F_FAULTS);
	uint64_t losses = blobstore_number(summary, BLOBSTORE_F_LOSSES);
	bool repaired = blobstore_number(summary, BLOBSTORE_F_REPAIRED);
	struct json_object *object;

	if (!findings) {
		if (faults)
			return;
		print_escaped(stdout, path);
		puts(!repaired ? ": clean" : losses ? ": repaired, with losses" : ": repaired");
		return;
	}
	object = new_object();
	add_text(object, "device", path);
	add_text(object, "name", blobstore_text(summary, BLOBSTORE_A_STORE));
	add_bool(object, "clean", !faults);
	add_bool(object, "repaired", repaired);
	add_number(object, "faults", faults);
	add_number(object, "losses", losses);
	json_object_object_add(object, "findings", json_object_get(findings));
	add_error(object, status);
	print_json(object);
}

static int run_check(const struct args *args)
{
	const struct blobstore_option options[] = {
		OPT_SWITCH(BLOBSTORE_OPT_REPAIR, args, "repair"), {}
	};
	struct json_object *findings = opt_flag(args, "json") ? new_array() : NULL;
	const char *path = args->argv[0];
	struct blobstore_record *summary;
	int status = blobstore_check(library(), path, options, show_finding, findings, &summary);

	status = checked(status);
	if (summary)
		print_summary(path, summary, findings, status);
	blobstore_record_free(summary);
	json_object_put(findings);
	return status;
}

static const struct opt check_options[] = {
	{ "repair", NULL, "mend what can be mended, and list what is given up" },
	{}
};

COMMAND(run_check, .name = "check", .group = GROUP_OFFLINE, .usage = "DEVICE|IMAGE",
	.min_args = 1, .max_args = 1, .flags = CMD_JSON, .options = check_options,
	.summary = "Verify a detached store's metadata",
	.details = "Names each fault, and exits 7 if any remains. A crash alone leaves none.\n"
		   "Nothing is written without --repair. An interrupted repair can be run again.",
	.example = "blobctl check /dev/nvme0n1");
