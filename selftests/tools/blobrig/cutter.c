// SPDX-License-Identifier: GPL-2.0
/* What a disk may hold after a power cut at some entry of a log. */
#include "cutter.h"

void cutter_init(struct cutter *cutter, u64 size)
{
	*cutter = (struct cutter){
		.disk = ramdisk_new(size, opt.sector_size),
		.durable = allocate(size),
		.stale = allocate(size / BLOCK),
	};
}

bool is_barrier(const struct entry *entry)
{
	return entry->flags & (ENTRY_FLUSH | ENTRY_FUA);
}

void touch(struct cutter *cutter, const struct entry *entry)
{
	u64 first = entry->offset / BLOCK;

	if (entry->length)
		memset(cutter->stale + first, true,
		       bsf_ceil(entry->offset + entry->length, BLOCK) - first);
}

/* A discard promises nothing about later reads, so it leaves garbage. */
static void put(u8 *image, const struct entry *entry, u64 skip, u64 length)
{
	if (entry->data)
		memcpy(image + entry->offset + skip, entry->data + skip, length);
	else
		poison(image + entry->offset + skip, length);
}

void put_whole(struct cutter *cutter, u8 *image, const struct entry *entry)
{
	touch(cutter, entry);
	put(image, entry, 0, entry->length);
}

static void put_torn(struct cutter *cutter, const struct entry *entry)
{
	u64 front = random_below(entry->length / opt.sector_size) * opt.sector_size;
	bool scattered = one_in(2);

	touch(cutter, entry);
	cutter->torn++;
	for (u64 at = 0; at < entry->length; at += opt.sector_size) {
		if (scattered ? one_in(2) : at < front)
			put(cutter->disk->bytes, entry, at, opt.sector_size);
	}
}

void restore(struct cutter *cutter)
{
	u8 *end = cutter->stale + cutter->disk->size / BLOCK;

	for (u8 *at = cutter->stale; (at = memchr(at, true, end - at)); *at = false) {
		u64 offset = (u64)(at - cutter->stale) * BLOCK;

		memcpy(cutter->disk->bytes + offset, cutter->durable + offset, BLOCK);
	}
}

/* The writes that the flush at @at makes durable are the entries just before it. */
size_t first_unflushed(const struct log *log, size_t at)
{
	if (!(log->entries[at].flags & ENTRY_FLUSH))
		return at;
	while (at && !(log->entries[at - 1].flags & (ENTRY_FLUSH | ENTRY_FUA | ENTRY_MARK)))
		at--;
	return at;
}

/*
 * Adds what a cut during entry @at may leave. Before a flush, that is any part
 * of the unflushed writes. The log does not say which of them came before a FUA
 * write, so there all are lost; the flush that follows tries them with it.
 */
void put_cut(struct cutter *cutter, const struct log *log, size_t at)
{
	u32 keep = random_below(5);

	if (log->entries[at].flags & ENTRY_FUA)
		put_torn(cutter, &log->entries[at]);
	for (size_t i = first_unflushed(log, at); i < at; i++) {
		if (random_below(4) >= keep)
			continue;
		if (one_in(4))
			put_torn(cutter, &log->entries[i]);
		else
			put_whole(cutter, cutter->disk->bytes, &log->entries[i]);
	}
}

void pass_barrier(struct cutter *cutter, const struct log *log, size_t at)
{
	for (size_t i = first_unflushed(log, at); i <= at; i++)
		put_whole(cutter, cutter->durable, &log->entries[i]);
}
