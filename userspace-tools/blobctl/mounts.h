/* SPDX-License-Identifier: GPL-2.0 */
/* The filesystems that a store keeps busy. */
#ifndef BLOBCTL_MOUNTS_H
#define BLOBCTL_MOUNTS_H

#include "blobctl.h"

/*
 * An array of the mount points that hold the store's external parents, or a loop
 * file or another store's parent beneath it or them. Empty if it is not attached.
 */
struct json_object *needed_mounts(const char *store);
bool has_text(struct json_object *array, const char *text);

#endif
