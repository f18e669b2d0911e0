// SPDX-License-Identifier: GPL-2.0
/*
 * Keeping the unchecked data of an archive out of an export, which would give
 * it a sound hash. The module does not say whether a parent has been hashed, nor
 * which parent a verify job is for. But providing a parent again starts such a
 * job if any of it is left to hash, so it is checked once those jobs are done.
 */
#include <unistd.h>

#include "blobctl/report.h"
#include "transfer/transfer.h"

#define POLL_US 100000

/* The oldest ancestor of @blob, or the blob itself. */
static int get_root(const struct bsc_msg *blob, const char *name, struct bsc_reply *root)
{
	struct bsc_msg parent;
	int status;

	put_same_blob(request(BLOBSTORE_CMD_BLOB_GET), BLOBSTORE_A_BLOB, blob);
	status = submit_one(name, root);
	while (!status && bsc_nest(root->msg[0], BLOBSTORE_A_PARENT, &parent)) {
		struct blob_ref ref = { .kind = REF_ID, .id = bsc_u64(&parent, BLOBSTORE_A_ID) };

		snprintf(ref.store, sizeof(ref.store), "%s", bsc_str(blob, BLOBSTORE_A_STORE));
		put_ref(request(BLOBSTORE_CMD_BLOB_GET), BLOBSTORE_A_BLOB, &ref);
		bsc_reply_free(root);
		status = submit_one(name, root);
	}
	return status;
}

/* Sends a dump of the objects in the store of @blob. */
static int dump_beside(enum blobstore_cmd cmd, const struct bsc_msg *blob, struct bsc_reply *reply)
{
	put_same_store(request_dump(cmd), blob);
	return submit(object_name(blob).text, reply);
}

static bool is_verify(const struct bsc_msg *job)
{
	return bsc_u32(job, BLOBSTORE_A_JOB_KIND) == BLOBSTORE_JOB_VERIFY;
}

/* The number of the first verify job that is running, or else one past every job. */
static int first_pending(const struct bsc_msg *root, u32 *first)
{
	struct bsc_reply jobs;
	int status = dump_beside(BLOBSTORE_CMD_JOB_GET, root, &jobs);

	*first = 0;
	for (size_t i = 0; i < jobs.count; i++) {
		*first = bsc_u32(jobs.msg[i], BLOBSTORE_A_JOB);
		if (is_verify(jobs.msg[i]) && job_is_running(jobs.msg[i]))
			break;
		++*first;
	}
	bsc_reply_free(&jobs);
	return status;
}

/* False if its path no longer leads to it, for one. */
static bool provide_again(const struct bsc_msg *root)
{
	const char *id = bsc_str(root, BLOBSTORE_A_EXTERNAL_ID);
	struct bsc_reply externals;
	bool provided = false;

	dump_beside(BLOBSTORE_CMD_EXTERNAL_GET, root, &externals);
	for (size_t i = 0; i < externals.count; i++) {
		const struct bsc_msg *external = externals.msg[i];

		if (!strcmp(bsc_str(external, BLOBSTORE_A_EXTERNAL_ID) ?: "", id) &&
		    bsc_bool(external, BLOBSTORE_A_PRESENT))
			provided = !bsc_send(request_provide_again(external), NULL);
	}
	bsc_reply_free(&externals);
	return provided;
}

static int fail_unverified(const struct bsc_msg *job, const char *name)
{
	u32 number = bsc_u32(job, BLOBSTORE_A_JOB);

	if (bsc_u32(job, BLOBSTORE_A_STATE) == BLOBSTORE_JOB_CANCELLED)
		return fail(STATUS_FAILURE,
			    "%s: verify job %u was cancelled, so its archive is unchecked; %s",
			    name, number, "export again, with the archive still at its path");
	return fail(errno_status(bsc_u32(job, BLOBSTORE_A_ERROR)), "%s: verify job %u failed: %s",
		    name, number, job_failure(job) ?: "no cause was given");
}

/* The earliest verify job from number @first on that is not done, or NULL. */
static const struct bsc_msg *find_unfinished(const struct bsc_reply *jobs, u32 first)
{
	for (size_t i = 0; i < jobs->count; i++)
		if (is_verify(jobs->msg[i]) && bsc_u32(jobs->msg[i], BLOBSTORE_A_JOB) >= first &&
		    bsc_u32(jobs->msg[i], BLOBSTORE_A_STATE) != BLOBSTORE_JOB_DONE)
			return jobs->msg[i];
	return NULL;
}

static int await_jobs(const struct bsc_msg *root, const char *name, u32 first)
{
	struct progress progress;

	progress_start(&progress, "verify");
	for (;;) {
		struct bsc_reply jobs;
		int status = dump_beside(BLOBSTORE_CMD_JOB_GET, root, &jobs);
		const struct bsc_msg *job = find_unfinished(&jobs, first);

		if (!job || !job_is_running(job)) {
			progress_end(&progress);
			status = job ? fail_unverified(job, name) : status;
			bsc_reply_free(&jobs);
			return status;
		}
		progress_update(&progress, bsc_u64(job, BLOBSTORE_A_DONE),
				bsc_u64(job, BLOBSTORE_A_TOTAL));
		bsc_reply_free(&jobs);
		usleep(POLL_US);
	}
}

int await_verified(const struct bsc_msg *blob, const char *name)
{
	struct bsc_reply root;
	int status = get_root(blob, name, &root);
	u32 first;

	/* Where no job can be started, every one that the module remembers must be done. */
	if (!status && bsc_str(root.msg[0], BLOBSTORE_A_EXTERNAL_ID))
		status = first_pending(root.msg[0], &first) ?:
			 await_jobs(root.msg[0], name, provide_again(root.msg[0]) ? first : 0);
	bsc_reply_free(&root);
	return status;
}
