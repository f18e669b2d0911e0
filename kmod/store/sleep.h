/* SPDX-License-Identifier: GPL-2.0 */
/* A store's part in suspend, hibernation and shutdown. store/power.c tells the whole story. */
#ifndef BS_SLEEP_H
#define BS_SLEEP_H

#include "store/store.h"

/* Takes the commit lock, once the store is not held. */
void bs_store_lock_awake(struct bs_store *store);
/* Makes every completed write durable, and empties the journal. */
void bs_store_write_back(struct bs_store *store);
/*
 * Holds a store that has no request and no job under way. Waits for nothing:
 * false means that its own work has yet to end.
 */
bool bs_store_try_hold(struct bs_store *store);
/* Lets transactions through for the sake of swap. The store stays asleep. */
void bs_store_unhold(struct bs_store *store);
/* Fences a held store if it was changed meanwhile. -EIO if that cannot be told yet. */
int bs_store_recognize(struct bs_store *store);
/* Ends the sleep, wherever it had got to. */
void bs_store_wake(struct bs_store *store);

#endif
