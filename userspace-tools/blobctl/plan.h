/* SPDX-License-Identifier: GPL-2.0 */
/* What one run of prune or of the schedule does with each snapshot. */
#ifndef BLOBCTL_PLAN_H
#define BLOBCTL_PLAN_H

#include "retention.h"

struct verdict {
	char *store, *name, *volume;
	unsigned char volume_uuid[16];
	struct candidate candidate;
	bool taken;		/* by this run */
};

/* Starts zeroed. The snapshots of a volume stand together, oldest first. */
struct plan {
	struct verdict *verdicts;
	size_t count;
	size_t judged;		/* those before this belong to earlier volumes */
	int status;		/* of the first failure, after which the run went on */
};

static inline void plan_note_status(struct plan *plan, int status)
{
	if (!plan->status)
		plan->status = status;
}

/* The volume's own blob, as against its snapshots. */
static inline bool heads_volume(const struct blobstore_record *blob)
{
	return blobstore_has(blob, BLOBSTORE_A_VOLUME_USED);
}

uint64_t wall_clock(void);

/* The result lasts until the next is added. */
struct verdict *plan_add(struct plan *plan, const struct blobstore_record *snapshot);
/* One that a dry run would have taken of @volume just now. */
void plan_add_imagined(struct plan *plan, const struct blobstore_record *volume, const char *name);
/* Applies the rules to the snapshots that were added since the last call. */
void plan_judge(struct plan *plan, const struct keep_rules *rules);
/*
 * Deletes what has no reason to stay, unless @args has --dry-run, and prints the outcome.
 * Returns the plan's status. @brief leaves what the rules keep out of a table.
 */
int plan_carry_out(struct plan *plan, const struct args *args, bool brief);
void plan_free(struct plan *plan);

#endif
