// SPDX-License-Identifier: GPL-2.0
/* Hashing an archive that is an external parent, while its clones already run. */
#include "jobs/internal.h"

static struct bs_archive *archive_of(const struct bs_external *external)
{
	return external && external->source ? external->source->archive : NULL;
}

static bool needs_hashing(const struct bs_external *external)
{
	return archive_of(external) && bs_external_is_present(external) &&
	       bs_archive_verdict(archive_of(external)) == BLOBSTORE_VERDICT_UNCHECKED;
}

static int check_not_damaged(const struct bs_external *external, struct bs_report *report)
{
	struct bs_archive *archive = archive_of(external);

	if (!archive || bs_archive_verdict(archive) != BLOBSTORE_VERDICT_DAMAGED)
		return 0;
	return bs_fail(report, -EUCLEAN, BLOBSTORE_CAUSE_ARCHIVE_DAMAGED,
		       "%s: the archive is damaged: its hash does not match; provide a sound copy",
		       external->source->path);
}

/*
 * Returns 0 if there is nothing to hash, and else as a step does. A read that
 * fails leaves the hash as it was, so another job can go on from there.
 */
static int hash_some(struct bs_job *job, struct bs_external *external, struct bs_report *report)
{
	struct bs_archive *archive = archive_of(external);
	u64 total, hashed;
	size_t length;
	int err;

	if (!needs_hashing(external))
		return check_not_damaged(external, report);
	hashed = bs_archive_hashed(archive, &total);
	length = min_t(u64, total - hashed, BS_JOB_BLOCKS * BSF_UNIT);
	err = bs_job_fetch(job, external, true, hashed >> BSF_UNIT_SHIFT,
			   DIV_ROUND_UP(length, BSF_UNIT), job->catalog->jobs->buffer);
	if (err)
		return bs_fail(report, err, BLOBSTORE_CAUSE_IO_ERROR,
			       "%s: cannot be read (%pe), so its hash is unchecked",
			       external->source->path, ERR_PTR(err));
	bs_archive_hash(archive, job->catalog->jobs->buffer, length);
	job->moved += length;
	if (bs_archive_verdict(archive) == BLOBSTORE_VERDICT_DAMAGED)
		bs_external_condemn(job->catalog, external,
				    "the archive is damaged: its hash does not match");
	return check_not_damaged(external, report) ?: BS_STEP_AGAIN;
}

/* Its parent may be gone by now, or have been hashed by a job that was waiting for it. */
static int verify_step(struct bs_job *job, struct bs_report *report)
{
	struct bs_external *external = bs_job_external(job);

	if (archive_of(external))
		job->done = bs_archive_hashed(archive_of(external), &job->total);
	return hash_some(job, external, report) ?: BS_STEP_DONE;
}

struct bs_job *bs_verify_job(struct bs_catalog *catalog, const struct bs_external *external)
{
	struct bs_job *job;

	lockdep_assert_held(&catalog->query_lock);
	list_for_each_entry(job, &catalog->jobs->running, node)
		if (job->kind == BLOBSTORE_JOB_VERIFY && job->parent == external->serial)
			return job;
	return NULL;
}

void bs_verify_start(struct bs_catalog *catalog, struct bs_external *external)
{
	struct bs_job *job;

	bs_edit_begin(catalog);
	if (needs_hashing(external) && !bs_verify_job(catalog, external)) {
		job = bs_job_new(catalog, BLOBSTORE_JOB_VERIFY, verify_step);
		job->parent = external->serial;
		job->done = bs_archive_hashed(archive_of(external), &job->total);
		bs_job_queue(job, NULL);
	}
	bs_edit_end(catalog);
}

int bs_verify_await(struct bs_job *job, struct bs_report *report)
{
	return hash_some(job, bs_blob_external(job->blob), report);
}
