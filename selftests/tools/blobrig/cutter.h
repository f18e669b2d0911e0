/* SPDX-License-Identifier: GPL-2.0 */
/* Builds crash images on the recorded disk, copying only what the last one changed. */
#ifndef RIG_CUTTER_H
#define RIG_CUTTER_H

#include "devices.h"

struct cutter {
	struct ramdisk *disk;
	u8 *durable;		/* the disk after the entries that have been replayed */
	u8 *stale;		/* for each block: the disk may differ from that */
	u64 torn;
};

void cutter_init(struct cutter *cutter, u64 size);
bool is_barrier(const struct entry *entry);
size_t first_unflushed(const struct log *log, size_t at);
/* Notes that the entry has changed the disk. */
void touch(struct cutter *cutter, const struct entry *entry);
void put_whole(struct cutter *cutter, u8 *image, const struct entry *entry);
/* Makes the disk hold just what is durable. */
void restore(struct cutter *cutter);
void put_cut(struct cutter *cutter, const struct log *log, size_t at);
/* Adds what the barrier at @at makes durable. */
void pass_barrier(struct cutter *cutter, const struct log *log, size_t at);

#endif
