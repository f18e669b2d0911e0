/* SPDX-License-Identifier: GPL-2.0 */
/*
 * An archive as an external parent. The caller holds the pool's lock, unless a
 * function says otherwise.
 */
#ifndef BS_ARCHIVE_H
#define BS_ARCHIVE_H

#include "backing/backing.h"

/*
 * For a source that was just opened. If it is an archive, sets
 * external->archive and makes the size and fingerprint those of its snapshot.
 * One that is damaged is an error, and is never taken for a raw image.
 */
int bs_archive_open(struct bs_external *external, struct bs_report *report);
void bs_archive_free(struct bs_archive *archive);

/*
 * Where the snapshot's byte at @offset is in the file, or 0 if it is a zero.
 * *length is how far that goes on. Needs only a pass, and does not sleep.
 */
u64 bs_archive_map(const struct bs_archive *archive, u64 offset, u64 *length);

enum blobstore_verdict bs_archive_verdict(const struct bs_archive *archive);
/* The verify job that is running for it, or NULL. */
struct bs_job *bs_archive_job(const struct bs_external *external);
/* Starts a verify job if @external is an archive that has not been hashed. */
void bs_archive_verify(struct bs_external *external);
/*
 * For a job that copies from its blob's external parent, which it must not do
 * from an archive before the hash has matched. Returns 0 if it may, an error if
 * it never will, and otherwise hashes some more and returns BS_STEP_AGAIN.
 */
int bs_archive_await(struct bs_job *job, struct bs_report *report);

#endif
