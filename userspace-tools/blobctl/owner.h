/* SPDX-License-Identifier: GPL-2.0 */
/* Keeping off a former store's device, once something else has labelled it. */
#ifndef BLOBCTL_OWNER_H
#define BLOBCTL_OWNER_H

#include "blobctl.h"
#include "offline/offline.h"

/* Fails, and names the signature, if there is one. Unless @writing it only says so. */
int check_owner(struct off_device *device, const char *path, bool writing);
/* The same before an attach. Whatever keeps it from looking is left for the module to report. */
int check_owner_at(const char *path);

#endif
