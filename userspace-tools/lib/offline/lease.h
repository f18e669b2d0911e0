/* SPDX-License-Identifier: GPL-2.0 */
/* Taking the lease of a multihost store. Functions return 0 or a negative errno. */
#ifndef OFFLINE_LEASE_H
#define OFFLINE_LEASE_H

#include <pthread.h>

#include "offline/offline.h"

/* Starts out zeroed. */
struct off_lease {
	struct off_device *device;
	struct bsf_super sb;
	struct bsf_lease ours;		/* the token is 0 unless it is held */
	struct bsf_lease found;		/* as last read */
	/* Optional: is told before the wait for a holder that has fallen silent. */
	void (*waiting)(const struct off_lease *lease, const void *context);
	const void *context;

	bool beating;
	pthread_t thread;
	pthread_mutex_t lock;	/* covers the rest, and the two leases while it is beating */
	pthread_cond_t stop;
	bool stopping;
	int lost;
	int (*write)(struct off_device *device, u64 unit, u32 count, const void *buf);
	int (*zero)(struct off_device *device, u64 unit, u64 count);
};

/*
 * Takes it, unless the device holds no multihost store. -EBUSY means that the
 * host in lease->found is alive and has it. It lasts BSF_LEASE_MIN_TIMEOUT seconds.
 */
int off_lease_take(struct off_lease *lease, struct off_device *device);
/* Renews it until the release. Should it be lost, the device's writes fail with -EBUSY. */
int off_lease_keep(struct off_lease *lease);
/* Does nothing unless it is still ours. */
void off_lease_release(struct off_lease *lease);

#endif
