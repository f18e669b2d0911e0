/* SPDX-License-Identifier: GPL-2.0 */
/* What only the files of this folder share. */
#ifndef BS_STORE_INTERNAL_H
#define BS_STORE_INTERNAL_H

#include "store/store.h"

/* store.c */

/* Sets up the layers and opens the device. Close the store whatever the result. */
int bs_store_open(struct bs_store *store, const char *path, bool writable,
		  struct bs_report *report);
/* Call whenever the layout has been set. */
void bs_store_select_rules(struct bs_store *store);
/* Reads the superblock and the journal into @image. @lease is the sender's token, or 0. */
int bs_store_read(struct bs_store *store, u64 lease, struct bsf_image *image,
		  struct bs_report *report);
/* Takes the allocation bitmaps of a loaded image and, if writable, finishes recovery. */
int bs_store_start(struct bs_store *store, struct bsf_image *image, struct bs_report *report);
/* Refuses if a map page would then cost the journal over @slack patches more. */
int bs_store_extend(struct bs_store *store, u32 slack, struct bs_report *report);
/* Commits and leaves the journal empty. Nothing may be changed afterwards. */
int bs_store_stop(struct bs_store *store);
/* Releases the lease, stops what commits in the background, and waits for that. */
void bs_store_quiesce(struct bs_store *store);
void bs_store_close(struct bs_store *store);

/* registry.c, under the command lock for the first */

/* Gives the store a name, and on the first call a place among the stores. */
int bs_store_register(struct bs_store *store, const char *name, struct bs_report *report);
void bs_store_unregister(struct bs_store *store);

/* events.c */

void bs_notices_init(struct bs_store *store);
/* Any context. */
void bs_notice_news(struct bs_device *dev, enum bs_news news);
void bs_notice_mismatch(struct bs_pipeline *pipeline, u64 blob_id, u64 offset);

/* watch.c */

void bs_watch_init(struct bs_store *store);
/* Once attach has succeeded. The second needs no first, and is called without the query lock. */
void bs_watch_start(struct bs_store *store);
void bs_watch_stop(struct bs_store *store);
/* Under the query lock: looks at the low-space marks now. */
void bs_watch_space(struct bs_store *store);

/* lease.c. None of these is called under the commit lock. */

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

/* power.c */

/* From just before a store gets its devices until it is taken down. The second needs no first. */
void bs_power_watch(struct bs_store *store);
void bs_power_unwatch(struct bs_store *store);
/* twins.c, renew.c */

/* Steps of attach, in order. The first is bs_twins_check_path() and then bs_store_read(). */
int bs_twins_read_store(struct bs_store *store, u64 lease, struct bsf_image *image,
			struct bs_report *report);
/* Whether a loaded store can be given new UUIDs, and the name if that is not NULL. */
int bs_twins_check_renewal(struct bs_store *store, const char *name, struct bs_report *report);
/* Gives it and its blobs new UUIDs, if it is asked to or a crash has cut that short. */
int bs_twins_renew(struct bs_store *store, const struct bs_attach_args *args,
		   struct bs_report *report);
/* Decides whether its UUIDs are its own, before it has devices. */
void bs_twins_claim_uuid(struct bs_store *store, bool known_copy, struct bs_report *report);
/* Once it writes no more. It need not have got through any step. */
void bs_twins_leave(struct bs_store *store);

#endif
