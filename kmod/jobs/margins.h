/* SPDX-License-Identifier: GPL-2.0 */
/* Emptying a pool's margins. The caller holds the pool's lock. Trouble is told in notes. */
#ifndef BS_BLOB_MARGINS_H
#define BS_BLOB_MARGINS_H

#include "volume/volume.h"

/* Call whenever they have been placed: at a writable attach, a grow and a conversion. */
void bs_pool_guard_margins(struct bs_pool *pool, struct bs_report *report);
/* Whether something is left there to move or erase. */
bool bs_pool_margins_pending(struct bs_pool *pool);
/* Goes on with that, if space has been freed. It costs nothing otherwise. */
void bs_pool_tend_margins(struct bs_pool *pool);
/* The same before a detach, with all that has been freed so far. */
void bs_pool_finish_margins(struct bs_pool *pool);

#endif
