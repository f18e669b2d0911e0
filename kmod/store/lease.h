/* SPDX-License-Identifier: GPL-2.0 */
/* Holding the lease of a multihost store. None of these is called under the commit lock. */
#ifndef BS_LEASE_H
#define BS_LEASE_H

#include "journal/journal.h"

struct bs_lease {
	struct bs_device *dev;
	struct bs_journal *journal;

	/* Under its lock. */
	struct bsf_lease state;	/* the token is 0 unless it is held */
	u64 renewed;		/* ktime_get_boottime_ns() when the last good beat began */
	void *unit;
	struct mutex lock;	/* held across a beat; outside the commit lock */
	struct delayed_work work;
};

/* Whatever becomes of this, bs_lease_release() and bs_lease_destroy() can follow it. */
int bs_lease_init(struct bs_lease *lease, struct bs_journal *journal);
void bs_lease_destroy(struct bs_lease *lease);
/* Goes on with the lease that the sender took. A store that is only read needs none. */
int bs_lease_adopt(struct bs_lease *lease, u64 token, struct bs_report *report);
/* Writes a first lease, for a store that is about to become a multihost one. */
int bs_lease_create(struct bs_lease *lease, struct bs_report *report);
/* Beats now, if the lease is held. -ESTALE if it is lost; the store is fenced then. */
int bs_lease_renew(struct bs_lease *lease);
/* Lets the next host have the store at once. Does nothing unless the lease is held. */
void bs_lease_release(struct bs_lease *lease);

#endif
