// SPDX-License-Identifier: GPL-2.0
#include <string.h>

#include "trouble.h"

enum external_health external_health(const struct blobstore_record *external)
{
	if (!blobstore_number(external, BLOBSTORE_A_PRESENT))
		return EXTERNAL_MISSING;
	if (blobstore_number(external, BLOBSTORE_A_STALLED))
		return EXTERNAL_STALLED;
	return EXTERNAL_PRESENT;
}

bool same_store(const struct blobstore_record *a, const struct blobstore_record *b)
{
	return !strcmp(blobstore_text(a, BLOBSTORE_A_STORE) ?: "",
		       blobstore_text(b, BLOBSTORE_A_STORE) ?: "");
}

static bool supersedes(const struct blobstore_record *other, const struct blobstore_record *job)
{
	uint32_t kind = blobstore_number(other, BLOBSTORE_A_JOB_KIND);

	return blobstore_number(other, BLOBSTORE_A_JOB) > blobstore_number(job, BLOBSTORE_A_JOB) &&
	       blobstore_number(other, BLOBSTORE_A_ID) == blobstore_number(job, BLOBSTORE_A_ID) &&
	       (kind == BLOBSTORE_JOB_DELETE ||
		kind == blobstore_number(job, BLOBSTORE_A_JOB_KIND)) && same_store(other, job);
}

enum job_health job_health(const struct blobstore_list *jobs, size_t index)
{
	const struct blobstore_record *job = blobstore_list_at(jobs, index);

	if (job_is_running(job))
		return blobstore_number(job, BLOBSTORE_A_ERROR) ? JOB_FAILING : JOB_RUNNING;
	if (blobstore_number(job, BLOBSTORE_A_STATE) != BLOBSTORE_JOB_FAILED)
		return JOB_OVER;
	for (size_t i = 0; i < blobstore_list_count(jobs); i++)
		if (supersedes(blobstore_list_at(jobs, i), job))
			return JOB_OVER;
	return JOB_FAILED;
}
