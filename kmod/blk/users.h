/* SPDX-License-Identifier: GPL-2.0 */
/* Bringing a disk's users to rest: its filesystems for a snapshot, and its queue for a sleep. */
#ifndef BS_USERS_H
#define BS_USERS_H

#include "volume/volume.h"

/* freeze.c. See struct bs_device_ops. The handle keeps the disk, even if it is deleted. */

struct bs_freeze *bs_freeze_new(struct gendisk *gendisk);
int bs_disk_freeze(struct bs_freeze *freeze);
void bs_disk_thaw(struct bs_freeze *freeze);
/* True if it or a partition is claimed by what no freeze reaches, such as swap, dm or md. */
bool bs_disk_has_other_holder(struct gendisk *gendisk);

/* pause.c */

/* Under that file's lock. */
struct bs_pause {
	struct list_head node;
	struct gendisk *gendisk;
	struct bs_catalog *catalog;	/* only compared */
	struct work_struct grace;
	bool paused;
	bool takes_image;	/* hibernation has opened it */
};

/* From before the disk is added until after it is deleted. */
void bs_pause_register(struct bs_pause *pause, struct gendisk *gendisk, struct bs_catalog *catalog);
void bs_pause_unregister(struct bs_pause *pause);
void bs_pause_opened(struct bs_pause *pause);
/* As in struct bs_device_ops. */
void bs_disks_pause(struct bs_catalog *catalog);
bool bs_disks_drained(struct bs_catalog *catalog);
void bs_disks_unpause(struct bs_catalog *catalog, bool swap_only);

#endif
