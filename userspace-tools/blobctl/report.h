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

/* By store, then by blob, with numbers in names in their order. */
void sort_by_name(struct bsc_reply *reply);
/* The whole of a command that takes [STORE] and prints a dump as a table. */
int print_dump(const struct args *args, enum blobstore_cmd cmd,
	       struct json_object *(*convert)(const struct bsc_msg *msg));
/* Says why the blob that @text names has no device. */
int fail_no_device(const char *text, const struct bsc_msg *blob);
/* The blob's device, or under --json the blob. */
void print_device(const struct args *args, const struct bsc_msg *blob);

#endif
