/* SPDX-License-Identifier: GPL-2.0 */
/* What counts as trouble, so that monitor and the metrics agree. */
#ifndef BLOBCTL_TROUBLE_H
#define BLOBCTL_TROUBLE_H

#include "blobctl.h"

enum external_health { EXTERNAL_PRESENT, EXTERNAL_STALLED, EXTERNAL_MISSING };

enum job_health {
	JOB_RUNNING,
	JOB_FAILING,	/* it has an error, and keeps trying */
	JOB_FAILED,	/* and no later job has tried the same again, or has deleted the blob */
	JOB_OVER,
	JOB_HEALTHS
};

enum external_health external_health(const struct blobstore_record *external);
enum job_health job_health(const struct blobstore_list *jobs, size_t index);
bool same_store(const struct blobstore_record *a, const struct blobstore_record *b);

#endif
