/* SPDX-License-Identifier: GPL-2.0 */
/* The disk layer: a blk-mq disk for each blob. */
#ifndef BS_DISK_H
#define BS_DISK_H

#include "store/store.h"

extern const struct bs_device_ops bs_disk_ops;
/* The queue's data is the blob's struct bs_blob_io, and a request's a struct bs_io. */
extern const struct blk_mq_ops bs_mq_ops;

extern unsigned int bs_queue_depth;
extern unsigned int bs_max_queues;
extern bool bs_inline_submit;

/* Whether requests are submitted by the task that issued them, and not all by workers. */
bool bs_submits_inline(void);
/* Warns if this kernel does not allow that. */
void bs_submit_announce(void);

/* What the blob's disk says of sizes and alignment. */
void bs_disk_stack_limits(struct bs_blob *blob, struct bs_disk_limits *limits);

int bs_disks_init(void);
void bs_disks_exit(void);
/* "blobN", for a blob that has a disk. The store is locked. */
const char *bs_disk_name(const struct bs_disk *disk);

#endif
