// SPDX-License-Identifier: GPL-2.0
/* Checking a store that is not attached, and having it repaired. */
#include <fcntl.h>

#include "image/image.h"

struct check {
	struct blobstore *bs;
	const char *path;
	blobstore_finding_fn fn;
	void *context;
	struct off_device device;
	struct off_lease lease;
	struct off_store store;		/* as it was found */
	u64 faults, losses;
	bool repaired;
};

/* False if there is no memory. */
static bool pass_finding(struct check *check, const struct off_finding *finding)
{
	static const enum blobstore_severity severities[] = {
		[OFF_NOTICE] = BLOBSTORE_FINDING_NOTE,
		[OFF_FAULT] = BLOBSTORE_FINDING_FAULT,
		[OFF_MENDED] = BLOBSTORE_FINDING_MENDED,
		[OFF_LOST] = BLOBSTORE_FINDING_LOST,
	};
	const char *name = bsl_name_in(&check->store.image, finding->blob);
	struct blobstore_record *record;
	struct bsc draft = {};

	bsc_put_u32(&draft, BLOBSTORE_F_SEVERITY, severities[finding->severity]);
	bsc_put_str(&draft, BLOBSTORE_A_REASON, finding->text);
	if (finding->blob != BSF_NO_BLOB)
		bsc_put_u64(&draft, BLOBSTORE_A_ID, finding->blob);
	if (name)
		bsc_put_str(&draft, BLOBSTORE_A_NAME, name);
	if (bsl_give_draft(check->bs, &draft, &record))
		return false;
	check->fn(check->context, record);
	blobstore_record_free(record);
	return true;
}

static void pass_log(struct check *check, const struct off_log *log)
{
	u64 left = 0;

	if (!check->fn)
		return;
	for (size_t i = 0; i < ARRAY_SIZE(log->count); i++)
		left += log->count[i];
	for (u32 i = 0; i < log->nr_findings; i++)
		left -= pass_finding(check, &log->findings[i]);
	if (left)
		bsl_note(check->bs, BLOBSTORE_CAUSE_LIMIT, "%s: %llu more findings are not shown",
			 check->path, left);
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
	struct blobstore *bs = check->bs;
	struct off_log log = {};
	struct off_store after;
	int status, err = off_repair(&check->device, &log);

	pass_log(check, &log);
	check->losses = log.count[OFF_LOST];
	off_log_free(&log);
	if (err == -EOPNOTSUPP)
		return bsl_fail(bs, err, BLOBSTORE_CAUSE_UNSUPPORTED,
				"%s: only a newer version can write this store", check->path);
	if (err == -ENOSPC)
		return bsl_fail(bs, err, BLOBSTORE_CAUSE_NO_METADATA_SPACE,
				"%s: no metadata page is free for the repair; delete a blob first",
				check->path);
	if (err)
		return bsl_fail_errno(bs, err, "%s: the repair stopped, and can be run again",
				      check->path);

	check->repaired = true;
	status = bsl_load_store(bs, &after, &check->device, check->path);
	check->faults = after.log.count[OFF_FAULT];
	off_store_close(&after);
	return status;
}

static int summarize(const struct check *check, struct blobstore_record **result)
{
	const char *name = bsl_name_in(&check->store.image, check->store.image.sb.label);
	struct bsc draft = {};

	if (name)
		bsc_put_str(&draft, BLOBSTORE_A_STORE, name);
	bsc_put_u64(&draft, BLOBSTORE_F_FAULTS, check->faults);
	bsc_put_u64(&draft, BLOBSTORE_F_LOSSES, check->losses);
	bsc_put_bool(&draft, BLOBSTORE_F_REPAIRED, check->repaired);
	return bsl_give_draft(check->bs, &draft, result);
}

static int check_store(struct check *check, bool may_repair, struct blobstore_record **result)
{
	struct off_log *log = &check->store.log;
	int status = BLOBSTORE_OK;

	log_descendants(&check->store);
	pass_log(check, log);
	check->faults = log->count[OFF_FAULT];
	/* What SPDK left unfinished is no fault, but SPDK may not recover from it. */
	if (may_repair && (check->faults || (!check->store.image.sb.extended && log->nr_findings)))
		status = mend_store(check);
	status = summarize(check, result) ?: status;
	if (status || !check->faults)
		return status;
	return bsl_fail(check->bs, EUCLEAN,
			may_repair ? BLOBSTORE_CAUSE_BEYOND_REPAIR : BLOBSTORE_CAUSE_CHECK_FAILED,
			"%s: damaged, with %llu fault%s%s", check->path, check->faults,
			check->faults == 1 ? "" : "s", may_repair ? " that cannot be mended" : "");
}

/* A store that is in use looks damaged, and a repair would make it so. */
static int guard_store(struct check *check, bool may_repair)
{
	if (may_repair)
		return bsl_guard_writing(check->bs, &check->lease, &check->device, check->path);
	return bsl_refuse_attached(check->bs, check->path, false);
}

int blobstore_check(struct blobstore *bs, const char *path, const struct blobstore_option *options,
		    blobstore_finding_fn fn, void *context, struct blobstore_record **result)
{
	struct check check = { .bs = bs, .path = path, .fn = fn, .context = context };
	bool may_repair = bsl_number(options, BLOBSTORE_OPT_REPAIR);
	int flags = (may_repair ? O_RDWR : O_RDONLY) | O_EXCL;
	int status = bsl_accept(bs, options, BSL_KEYS(BLOBSTORE_OPT_REPAIR)) ?:
		     bsl_open_device(bs, &check.device, path, flags);

	if (result)
		*result = NULL;
	if (status)
		return status;
	status = guard_store(&check, may_repair) ?:
		 bsl_load_store(bs, &check.store, &check.device, path) ?:
		 bsl_check_owner(bs, &check.device, path, may_repair) ?:
		 check_store(&check, may_repair, result);
	off_store_close(&check.store);
	off_lease_release(&check.lease);
	off_device_close(&check.device);
	return status;
}
