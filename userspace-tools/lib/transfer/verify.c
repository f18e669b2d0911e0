// SPDX-License-Identifier: GPL-2.0
/* Keeping the unchecked data of an archive out of an export, which would give it a sound hash. */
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

static int fail_unverified(const struct bsc_msg *job, const char *name)
{
	u32 number = bsc_u32(job, BLOBSTORE_A_JOB);

	if (bsc_u32(job, BLOBSTORE_A_STATE) == BLOBSTORE_JOB_CANCELLED)
		return fail(STATUS_FAILURE,
			    "%s: verify job %u was cancelled, so its archive is unchecked; export again",
			    name, number);
	return fail(errno_status(bsc_u32(job, BLOBSTORE_A_ERROR)), "%s: verify job %u failed: %s",
		    name, number, job_failure(job) ?: "no cause was given");
}

static int await_job(u32 number, const char *name)
{
	struct progress progress;
	struct bsc_reply reply;
	int status;

	progress_start(&progress, "verify");
	for (;;) {
		bsc_put_u32(request(BLOBSTORE_CMD_JOB_GET), BLOBSTORE_A_JOB, number);
		status = submit_one(name, &reply);
		if (status || !job_is_running(reply.msg[0]))
			break;
		progress_update(&progress, bsc_u64(reply.msg[0], BLOBSTORE_A_DONE),
				bsc_u64(reply.msg[0], BLOBSTORE_A_TOTAL));
		bsc_reply_free(&reply);
		usleep(POLL_US);
	}
	progress_end(&progress);
	if (!status && bsc_u32(reply.msg[0], BLOBSTORE_A_STATE) != BLOBSTORE_JOB_DONE)
		status = fail_unverified(reply.msg[0], name);
	bsc_reply_free(&reply);
	return status;
}

static int await_sound(const struct bsc_msg *external, const char *name)
{
	struct bsc_reply provided;
	int status;

	if (!bsc_has(external, BLOBSTORE_A_VERDICT) ||
	    bsc_u32(external, BLOBSTORE_A_VERDICT) == BLOBSTORE_VERDICT_SOUND)
		return STATUS_OK;
	if (bsc_u32(external, BLOBSTORE_A_VERDICT) == BLOBSTORE_VERDICT_DAMAGED)
		return fail(STATUS_DAMAGED, "%s: the archive that it reads from is damaged", name);
	if (bsc_has(external, BLOBSTORE_A_JOB))
		return await_job(bsc_u32(external, BLOBSTORE_A_JOB), name);
	request_provide_again(external);
	status = submit_one(name, &provided);
	if (status)
		return fail(status, "%s: its archive is unchecked, and must be provided again",
			    name);
	if (bsc_has(provided.msg[0], BLOBSTORE_A_JOB))
		status = await_job(bsc_u32(provided.msg[0], BLOBSTORE_A_JOB), name);
	bsc_reply_free(&provided);
	return status;
}

int await_verified(const struct bsc_msg *blob, const char *name)
{
	struct bsc_reply root, externals = {};
	int status = get_root(blob, name, &root);
	const char *id = status ? NULL : bsc_str(root.msg[0], BLOBSTORE_A_EXTERNAL_ID);

	if (id) {
		put_same_store(request_dump(BLOBSTORE_CMD_EXTERNAL_GET), blob);
		status = submit(name, &externals);
	}
	for (size_t i = 0; i < externals.count; i++)
		if (!strcmp(bsc_str(externals.msg[i], BLOBSTORE_A_EXTERNAL_ID) ?: "", id))
			status = await_sound(externals.msg[i], name);
	bsc_reply_free(&externals);
	bsc_reply_free(&root);
	return status;
}
