/* SPDX-License-Identifier: GPL-2.0 */
/* Quotas and reservations: who may be refused space, and who must be. */
#ifndef SIM_QUOTA_H
#define SIM_QUOTA_H

#include "model.h"

/* quota.c */

/* A blob's counts of space at one moment. */
struct usage {
	u64 used, volume_used;
};

/* One request of a guest that may take space, and what went on when it started. */
struct watch {
	struct blob *blob;	/* NULL if there is nothing to check */
	u64 bytes;
	u64 quota, reservation;
	bool zeros, sampled;
	struct usage before;
	struct activity start;
	u64 jobs_started, memory_failures;
	bool merging, filling;
};

void watch_begin(struct watch *watch, const struct version *version, u64 sector, u64 count,
		 bool zeros);
/* Fails the run if the limits do not allow the request to end with @err. */
void watch_end(struct watch *watch, int err);
/* False if it cannot be read. */
bool usage_of(const char *name, struct usage *usage);

/* squeeze.c */

/* Fills a store that a cut has left, and then writes each blob up to its limits. */
void squeeze(void);

#endif
