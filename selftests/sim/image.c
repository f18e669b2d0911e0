// SPDX-License-Identifier: GPL-2.0
/* An image is a radix tree. A link leads to a node, or to the sector that fills all beneath it. */
#include <sys/mman.h>

#include "image.h"

#define ARENA_BYTES	(16ULL << 30)
#define FAN_BITS	4
#define FAN		(1 << FAN_BITS)
#define ROOT_BITS	28

/* A link to it has its lowest bit set. */
struct node {
	u64 owner;
	const void *links[FAN];
};

struct range {
	u64 first, end;
	u8 *data;
	size_t stride;
};

const u8 *const zero_sector = (const u8 *)sim_zero_page;
static u8 *arena;
static size_t arena_used;
static u64 last_owner;

void *arena_alloc(size_t size)
{
	size_t at = arena_used;

	if (!arena) {
		arena = mmap(NULL, ARENA_BYTES, PROT_READ | PROT_WRITE,
			     MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE, -1, 0);
		madvise(arena, ARENA_BYTES, MADV_HUGEPAGE);
	}
	arena_used += round_up(size, 8);
	sim_assert(arena != MAP_FAILED && arena_used <= ARENA_BYTES, "the arena is full");
	return arena + at;
}

void *arena_zalloc(size_t size)
{
	return memset(arena_alloc(size), 0, size);
}

size_t arena_mark(void)
{
	return arena_used;
}

void arena_release(size_t mark)
{
	arena_used = mark;
}

const u8 *garbage_sector(void)
{
	static u8 sector[SECTOR_SIZE] __aligned(8);

	if (!sector[0])
		memset(sector, 0x6b, sizeof(sector));
	return sector;
}

struct image image_new(const u8 *fill)
{
	return (struct image){ fill, ++last_owner };
}

struct image image_copy(const struct image *from)
{
	return (struct image){ from->root, ++last_owner };
}

static struct node *node_of(const void *link)
{
	return (uintptr_t)link % 2 ? (struct node *)(link - 1) : NULL;
}

static struct node *own(const void **link, u64 owner)
{
	struct node *old = node_of(*link), *node;

	if (old && old->owner == owner)
		return old;
	node = arena_alloc(sizeof(*node));
	node->owner = owner;
	for (int i = 0; i < FAN; i++)
		node->links[i] = old ? old->links[i] : *link;
	*link = (u8 *)node + 1;
	return node;
}

/* @link covers 2^@bits sectors from @base on, of which @range has some. */
static void store(const void **link, u64 base, u32 bits, const struct range *range, u64 owner)
{
	u64 first = max(base, range->first), end = min(base + BIT(bits), range->end);
	struct node *node;

	if (!bits || (!range->stride && end - first == BIT(bits))) {
		*link = range->data + (base - range->first) * range->stride;
		return;
	}
	node = own(link, owner);
	bits -= FAN_BITS;
	for (u64 at = round_down(first, BIT(bits)); at < end; at += BIT(bits))
		store(&node->links[(at >> bits) % FAN], at, bits, range, owner);
}

static void repeat(u8 *to, const u8 *sector, u64 count)
{
	if (sector == zero_sector || sector == garbage_sector()) {
		memset(to, *sector, count * SECTOR_SIZE);
		return;
	}
	for (; count; count--, to += SECTOR_SIZE)
		memcpy(to, sector, SECTOR_SIZE);
}

/* Sectors that were written together lie together, and are copied at once. */
static void load_leaves(const struct node *node, u64 first, u64 end, u8 *to)
{
	for (u64 at = first, count; at < end; at += count, to += count * SECTOR_SIZE) {
		const void *const *links = &node->links[at % FAN];

		for (count = 1; at + count < end; count++)
			if (links[count] != links[0] + count * SECTOR_SIZE)
				break;
		memcpy(to, links[0], count * SECTOR_SIZE);
	}
}

static void load(const void *link, u64 base, u32 bits, const struct range *range)
{
	u64 first = max(base, range->first), end = min(base + BIT(bits), range->end);
	u8 *to = range->data + (first - range->first) * SECTOR_SIZE;
	const struct node *node = node_of(link);

	bits -= FAN_BITS;
	if (!node)
		repeat(to, link, end - first);
	else if (!bits)
		load_leaves(node, first, end, to);
	else
		for (u64 at = round_down(first, BIT(bits)); at < end; at += BIT(bits))
			load(node->links[(at >> bits) % FAN], at, bits, range);
}

void image_write(struct image *image, u64 sector, u64 count, const u8 *data, bool repeated)
{
	struct range range = { sector, sector + count, (u8 *)data, repeated ? 0 : SECTOR_SIZE };

	sim_assert(range.end <= BIT(ROOT_BITS), "an image cannot be so large");
	if (count)
		store(&image->root, 0, ROOT_BITS, &range, image->owner);
}

void image_read(const struct image *image, u64 sector, u64 count, u8 *to)
{
	load(image->root, 0, ROOT_BITS, &(struct range){ sector, sector + count, to });
}
