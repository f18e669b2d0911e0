/* SPDX-License-Identifier: GPL-2.0 */
#ifndef BS_SPACE_INTERNAL_H
#define BS_SPACE_INTERNAL_H

#include "space/space.h"

extern const struct bs_journal_ops bs_space_journal_ops;

void bs_release_work(struct work_struct *work);

/* Under the allocator's lock. Derives the margins afresh from the store's size and layout. */
void bs_margins_place(struct bs_space *space);
/* At attach, once the allocator knows what is in use. */
void bs_margins_start(struct bs_space *space);
/* Under the allocator's lock, for a busy cluster that has lost its owner. False if in no margin. */
bool bs_margins_fence(struct bs_margins *margins, u32 cluster);

#endif
