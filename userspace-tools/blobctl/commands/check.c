// SPDX-License-Identifier: GPL-2.0
/* blobctl check */
#include <fcntl.h>

#include "blobctl/guard.h"
#include "blobctl/image.h"
#include "blobctl/owner.h"

static const char *const severity_names[] = {
	[OFF_NOTICE] = "note",
	[OFF_FAULT] = "fault",
	[OFF_MENDED] = "mended",
	[OFF_LOST] = "lost",
};

struct check {
	const char *path;
	struct off_device device;
	struct off_lease lease;
	struct off_store store;		/* as it was found */
	struct json_object *findings;	/* NULL without --json */
	u64 faults, losses;
	bool repaired;
};

static void show_finding(struct check *check, const struct off_finding *finding)
{
	const char *name = offline_blob_name(&check->store.image, finding->blob);
	bool of_blob = finding->blob != BSF_NO_BLOB;
	struct json_object *object;

	if (!check->findings) {
		printf("%s: ", severity_names[finding->severity]);
		if (of_blob)
			printf("blob %s%s", id_text(finding->blob).text, name ? " (" : ": ");
		if (name) {
			print_escaped(stdout, name);
			printf("): ");
		}
		puts(finding->text);
		return;
	}
	object = new_object();
	add_text(object, "kind", severity_names[finding->severity]);
	add_text(object, "id", of_blob ? id_text(finding->blob).text : NULL);
	add_text(object, "name", name);
	add_text(object, "text", finding->text);
	json_object_array_add(check->findings, object);
}

static void show_log(struct check *check, const struct off_log *log)
{
	u64 total = 0;

	for (u32 i = 0; i < log->nr_findings; i++)
		show_finding(check, &log->findings[i]);
	for (size_t i = 0; i < ARRAY_SIZE(log->count); i++)
		total += log->count[i];
	if (total > log->nr_findings)
		note("%s: %llu more findings are not shown", check->path, total - log->nr_findings);
}

static void log_descendants(struct off_store *store)
{
	for (u32 i = 0; i < store->image.nr_blobs; i++) {
		struct bsf_blob *blob = store->image.blobs[i], *ancestor = blob;

		while (ancestor && !ancestor->damage)
			ancestor = ancestor->parent;
		if (ancestor && ancestor != blob)
			off_log_add(&store->log, OFF_NOTICE, blob->root.id,
				    "it is unusable while its ancestor %#llx is damaged",
				    ancestor->root.id);
	}
}

/* The verdict comes from a fresh load, not from what the repair believes it did. */
static int mend_store(struct check *check)
{
	struct off_log log = {};
	struct off_store after;
	int status, err = off_repair(&check->device, &log);

	show_log(check, &log);
	check->losses = log.count[OFF_LOST];
	off_log_free(&log);
	if (err == -EOPNOTSUPP)
		return fail(STATUS_FAILURE, "%s: only a newer blobctl can write this store",
			    check->path);
	if (err == -ENOSPC)
		return fail(STATUS_NO_SPACE,
			    "%s: no metadata page is free for the repair; delete a blob first",
			    check->path);
	if (err)
		return fail_errno(err, "%s: the repair stopped, and can be run again", check->path);

	check->repaired = true;
	status = load_offline(&after, &check->device, check->path);
	check->faults = after.log.count[OFF_FAULT];
	off_store_close(&after);
	return status;
}

static void summarize(struct check *check)
{
	const struct bsf_image *image = &check->store.image;
	struct json_object *object;

	if (!check->findings) {
		if (check->faults)
			return;
		print_escaped(stdout, check->path);
		puts(!check->repaired ? ": clean" : check->losses ? ": repaired, with losses" :
								    ": repaired");
		return;
	}
	object = new_object();
	add_text(object, "device", check->path);
	add_text(object, "name", offline_store_name(image));
	add_bool(object, "clean", !check->faults);
	add_bool(object, "repaired", check->repaired);
	add_number(object, "faults", check->faults);
	add_number(object, "losses", check->losses);
	json_object_object_add(object, "findings", json_object_get(check->findings));
	print_json(object);
}

static int check_store(struct check *check, bool may_repair)
{
	struct off_log *log = &check->store.log;
	int status = STATUS_OK;

	log_descendants(&check->store);
	show_log(check, log);
	check->faults = log->count[OFF_FAULT];
	/* What SPDK left unfinished is no fault, but SPDK may not recover from it. */
	if (may_repair && (check->faults || (!check->store.image.sb.extended && log->nr_findings)))
		status = mend_store(check);
	summarize(check);
	if (status || !check->faults)
		return status;
	return fail(STATUS_DAMAGED, "%s: damaged, with %llu fault%s%s", check->path, check->faults,
		    check->faults == 1 ? "" : "s",
		    may_repair ? " that cannot be mended" : "; copy the device, then use --repair");
}

/* A store that is in use looks damaged, and a repair would make it so. */
static int guard_store(struct check *check, bool may_repair)
{
	int err, status = refuse_attached(check->path, may_repair);

	if (status || !may_repair)
		return status;
	status = take_lease(&check->lease, &check->device, check->path);
	if (status)
		return status;
	err = off_lease_keep(&check->lease);
	return err ? fail_errno(err, "%s: cannot keep the store's lease", check->path) : STATUS_OK;
}

static int run_check(const struct args *args)
{
	struct check check = { .path = args->argv[0] };
	bool may_repair = opt_flag(args, "repair");
	int status = open_offline(&check.device, check.path,
				  (may_repair ? O_RDWR : O_RDONLY) | O_EXCL);

	if (status)
		return status;
	check.findings = opt_flag(args, "json") ? new_array() : NULL;
	status = guard_store(&check, may_repair) ?:
		 load_offline(&check.store, &check.device, check.path) ?:
		 check_owner(&check.device, check.path, may_repair) ?:
		 check_store(&check, may_repair);
	json_object_put(check.findings);
	off_store_close(&check.store);
	off_lease_release(&check.lease);
	off_device_close(&check.device);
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
