/* SPDX-License-Identifier: GPL-2.0 */
/* A store as a whole: wiring its layers together, recovering it, growing it and closing it. */
#ifndef BS_STORE_H
#define BS_STORE_H

#include "volume/volume.h"

/* store.c */

/* Sets up the layers and opens the device. Close the store whatever the result. */
int bs_store_open(struct bs_pool *pool, const char *path, bool writable, struct bs_report *report);
/* Call whenever the layout has been set. */
void bs_store_select_rules(struct bs_pool *pool);
/* Reads the superblock and the journal into @image. @lease is the sender's token, or 0. */
int bs_store_read(struct bs_pool *pool, u64 lease, struct bsf_image *image,
		  struct bs_report *report);
/* Takes the allocation bitmaps of a loaded image and, if writable, finishes recovery. */
int bs_store_start(struct bs_pool *pool, struct bsf_image *image, struct bs_report *report);
/* Refuses if a map page would then cost the journal over @slack patches more. */
int bs_store_grow(struct bs_pool *pool, u32 slack, struct bs_report *report);
/* Commits and leaves the journal empty. Nothing may be changed afterwards. */
int bs_store_stop(struct bs_pool *pool);
/* Releases the lease, stops what commits in the background, and waits for that. */
void bs_store_quiesce(struct bs_pool *pool);
void bs_store_close(struct bs_pool *pool);

#endif
