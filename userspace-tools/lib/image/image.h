/* SPDX-License-Identifier: GPL-2.0 */
/* Shared by format, check, upgrade and dump, which work without the module. */
#ifndef BSL_IMAGE_H
#define BSL_IMAGE_H

#include "control/control.h"

/* @why is the image's. */
int bsl_fail_load(struct blobstore *bs, int err, const char *path, const char *why);
/* Refuses a store that is in use anywhere, and keeps its lease. Release that in any case. */
int bsl_guard_writing(struct blobstore *bs, struct off_lease *lease, struct off_device *device,
		      const char *path);
/* Close the store whatever the result. */
int bsl_load_store(struct blobstore *bs, struct off_store *store, struct off_device *device,
		   const char *path);
/* NULL for a blob that has no name. The label's name is the store's. */
const char *bsl_name_in(const struct bsf_image *image, u64 id);

#endif
