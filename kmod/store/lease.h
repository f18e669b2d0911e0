/* SPDX-License-Identifier: GPL-2.0 */
/* Holding the lease of a multihost store. None of these is called under the commit lock. */
#ifndef BS_LEASE_H
#define BS_LEASE_H

#include "store/store.h"

void bs_lease_init(struct bs_store *store);
/* Goes on with the lease that the sender took. A store that is only read needs none. */
int bs_lease_adopt(struct bs_store *store, u64 token, struct bs_report *report);
/* Writes a first lease, for a store that is about to become a multihost one. */
int bs_lease_create(struct bs_store *store, struct bs_report *report);
/* Beats now, if the lease is held. -ESTALE if it is lost; the store is fenced then. */
int bs_lease_renew(struct bs_store *store);
/* Lets the next host have the store at once. Does nothing unless the lease is held. */
void bs_lease_release(struct bs_store *store);

#endif
