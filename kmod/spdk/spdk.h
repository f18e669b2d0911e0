/* SPDX-License-Identifier: GPL-2.0 */
/* The spdk policy. The caller holds the command lock, and not the commit lock. */
#ifndef BS_SPDK_H
#define BS_SPDK_H

#include "volume/volume.h"

static inline bool bs_is_spdk(const struct bs_device *dev)
{
	return bs_layout(dev)->compat == BLOBSTORE_COMPAT_SPDK;
}

/* convert.c */

/* They refuse a command whose result SPDK could not represent. */
extern const struct bs_layout_rules bs_spdk_rules;

/*
 * Call before the transaction that applies @to, in any store. Checks the result
 * as a whole if that is an SPDK store, and readies a native one to become that.
 */
int bs_convert_prepare(struct bs_catalog *catalog, const struct bs_store_settings *to,
		       struct bs_report *report);
/* Within that transaction; the caller stages the superblock. */
void bs_convert(struct bs_catalog *catalog, const struct bs_store_settings *to);
/* After it, if it set the policy. */
void bs_convert_finish(struct bs_catalog *catalog, struct bs_report *report);

/* borrow.c. A failed write turns the store read-only. */

/* Gives a plain store a journal area. Call before any store starts for writing. */
int bs_spdk_borrow(struct bs_space *space, struct bsf_image *image, struct bs_report *report);
/*
 * Makes a settled store a plain one, which SPDK has to scan unless it is @clean. Nothing may
 * be changed afterwards.
 */
int bs_spdk_give_back(struct bs_space *space, bool clean);
/* Each zeroes the next free run from *cursor on. Returns its bytes, 0 at the end, or an error. */
s64 bs_clear_free_clusters(struct bs_space *space, u32 *cursor);
s64 bs_clear_free_pages(struct bs_space *space, u32 *cursor);
bool bs_spdk_is_cleared(struct bs_space *space);
int bs_spdk_mark_cleared(struct bs_space *space);

/* flip.c */

/*
 * Turns a store of format 2 that has settled and stopped into one of format 1. Whatever the
 * result, only bs_spdk_give_back() may follow. The report says that the store is detached.
 */
int bs_spdk_flip(struct bs_catalog *catalog, struct bs_report *report);

/* settle.c. The first three do nothing in a layout that owns blocks, where zeros take no space. */

/* Clusters that it takes to put one behind all the zeros that hide a parent's data. */
u64 bs_zeros_unbacked(struct bs_catalog *catalog);
int bs_zeros_back(struct bs_catalog *catalog, struct bs_report *report);
/* Before a layer gets another parent: turns zeros that own no cluster into holes. */
void bs_zeros_forget(struct bs_layer *layer);
/*
 * With every device sealed. Sets *job to NULL if the blobs are now as SPDK needs
 * them, and otherwise to the job that will make them so.
 */
int bs_spdk_settle(struct bs_catalog *catalog, struct bs_job **job, struct bs_report *report);

#endif
