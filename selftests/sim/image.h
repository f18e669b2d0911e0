/* SPDX-License-Identifier: GPL-2.0 */
/* Sparse, copy-on-write contents of a disk, and the arena that they live in. */
#ifndef SIM_IMAGE_H
#define SIM_IMAGE_H

#include "sim.h"

/* Nothing is freed but by going back to a mark. */
void *arena_alloc(size_t size);
void *arena_zalloc(size_t size);
size_t arena_mark(void);
void arena_release(size_t mark);

extern const u8 *const zero_sector;
/* What an unused or discarded part of a disk may hold. */
const u8 *garbage_sector(void);

struct image {
	const void *root;
	u64 owner;	/* of the nodes that it may change in place */
};

/* Every sector starts out as @fill. */
struct image image_new(const u8 *fill);
/* Costs nothing. @from must not change while the copy is in use. */
struct image image_copy(const struct image *from);
/* Keeps pointers into @data, which is one sector if @repeated. */
void image_write(struct image *image, u64 sector, u64 count, const u8 *data, bool repeated);
void image_read(const struct image *image, u64 sector, u64 count, u8 *to);

#endif
