/* SPDX-License-Identifier: GPL-2.0 */
/* Making sure that nobody is using a disk, here or on another host, before it is written. */
#ifndef BLOBCTL_GUARD_H
#define BLOBCTL_GUARD_H

#include "blobctl.h"
#include "offline/lease.h"

/* Refuses a second path to the disk of an attached store. @to_write lets it look harder. */
int refuse_attached(const char *path, bool to_write);
/* The same for a parent, which must not change. A claimed device is left to the module. */
int refuse_attached_parent(const char *path);
/* Takes the lease, if the device holds a multihost store. */
int take_lease(struct off_lease *lease, struct off_device *device, const char *path);
/* Both, for a disk that is about to be overwritten. Its lease is left to run out. */
int guard_overwrite(const char *path);

#endif
