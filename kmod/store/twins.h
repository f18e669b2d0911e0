/* SPDX-License-Identifier: GPL-2.0 */
/* Stores that look alike: a second path to an attached disk, or a copy of one. */
#ifndef BS_TWINS_H
#define BS_TWINS_H

#include "volume/volume.h"

/* No lock is held. -EBUSY if @path leads to the disk of an attached store. */
int bs_twins_check_path(const char *path, bool may_write, struct bs_report *report);

/* The rest are steps of attach, in order. The first is that check, and then bs_store_read(). */
int bs_twins_read_store(struct bs_pool *pool, u64 lease, struct bsf_image *image,
			struct bs_report *report);
/* Whether a loaded store can be given new UUIDs, and the name if that is not NULL. */
int bs_twins_check_renewal(struct bs_pool *pool, const char *name, struct bs_report *report);
/* Gives it and its blobs new UUIDs, if it is asked to or a crash has cut that short. */
int bs_twins_renew(struct bs_pool *pool, const struct bs_attach_args *args,
		   struct bs_report *report);
/* Decides whether its UUIDs are its own, before it has devices. */
void bs_twins_claim_uuid(struct bs_pool *pool, bool known_copy, struct bs_report *report);
/* Once it writes no more. It need not have got through any step. */
void bs_twins_leave(struct bs_pool *pool);

#endif
