/* SPDX-License-Identifier: GPL-2.0 */
/* The columns and words in which the module's objects are shown. */
#ifndef BLOBCTL_REPORT_H
#define BLOBCTL_REPORT_H

#include "blobctl.h"

extern const struct column store_columns[], blob_columns[], external_columns[], job_columns[];

/* Each is indexed by its enum in blobstore.h, and ends with NULL. */
extern const char *const compat_names[], *const store_states[], *const blob_states[];
extern const char *const job_kinds[];

/* "unknown" for a value that a newer module added. */
const char *enum_name(const char *const *names, uint32_t value);
/* Why the job failed, or NULL. */
const char *job_failure(const struct bsc_msg *job);

#endif
