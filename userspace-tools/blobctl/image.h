/* SPDX-License-Identifier: GPL-2.0 */
/* Shared by format, check and dump, which work without the module. */
#ifndef BLOBCTL_IMAGE_H
#define BLOBCTL_IMAGE_H

#include "blobctl.h"
#include "offline/offline.h"

int open_offline(struct off_device *device, const char *path, int flags);
/* Close the store whatever the result. */
int load_offline(struct off_store *store, struct off_device *device, const char *path);
/* NULL for one that has no name. */
const char *offline_blob_name(const struct bsf_image *image, u64 id);
const char *offline_store_name(const struct bsf_image *image);
/* The geometry. @name and @uuid may be NULL. */
struct json_object *super_json(const struct bsf_super *sb, const char *path, const char *name,
			       const u8 *uuid);

#endif
