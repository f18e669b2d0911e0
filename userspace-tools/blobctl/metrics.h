/* SPDX-License-Identifier: GPL-2.0 */
#ifndef BLOBCTL_METRICS_H
#define BLOBCTL_METRICS_H

#include "blobctl.h"

/*
 * Prints those of @store, or of all stores if it is NULL. @old_names adds the names
 * that were released and break Prometheus's conventions. After an error it has printed none.
 */
int print_metrics(FILE *out, const char *store, bool old_names);
/* Moves *@counter, which starts as NULL, to the store's next one. */
bool next_counter(const struct blobstore_record *store, const struct blobstore_record **counter);

#endif
