/* SPDX-License-Identifier: GPL-2.0 */
#ifndef BS_BACKING_INTERNAL_H
#define BS_BACKING_INTERNAL_H

#include "backing/backing.h"

/* Its items may wait for a stalled source for ever, and each holds the module. */
extern struct workqueue_struct *bs_source_wq;

/* source.c */

/* As bs_source_read(), but the bytes of the device or file itself. */
int bs_source_read_raw(struct bs_source *source, u64 offset, struct iov_iter *to);
int bs_source_read_bytes(struct bs_source *source, u64 offset, void *buf, size_t length);
/* Of a source that is read as a raw image. */
int bs_source_fingerprint(struct bs_source *source, struct bs_report *report);

/* format.c */

/* Completes a source that was just opened. */
int bs_format_recall(struct bs_source *source, const struct bs_recall *recall,
		     struct bs_report *report);

/* archive.c */

/*
 * For a source that was just opened. If it is an archive, sets source->archive and
 * makes the size and fingerprint those of its snapshot. One that is damaged is an
 * error, and is never taken for a raw image.
 */
int bs_archive_open(struct bs_source *source, struct bs_report *report);

#endif
