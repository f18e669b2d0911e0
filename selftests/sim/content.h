/* SPDX-License-Identifier: GPL-2.0 */
/*
 * What a blob's sectors may hold. Data is written only within a few windows, which are the same
 * in every blob; all else is zeros. A sector of a window has an index, and holds a stamp: 0 for
 * zeros, or else the write and the index.
 */
#ifndef SIM_CONTENT_H
#define SIM_CONTENT_H

#include "image.h"

#define NO_STAMP	U64_MAX

struct window {
	u64 sector;
	u32 count, index;
};

extern struct window *windows;
extern u32 nr_windows, nr_indexes;

void windows_place(void);
void stamp_fill(void *sector, u64 stamp);
/* NO_STAMP if the sector is not one that stamp_fill() made. */
u64 stamp_read(const void *sector);

static inline u64 stamp_of(u64 id, u32 index)
{
	return id ? id << 24 | index : 0;
}

/* A write, discard or zeroing. Its times are ticks, and NEVER until they come. */
struct write {
	u64 id;			/* 0 for zeros */
	u64 start, end;
	u64 succeeded;		/* its end, unless it failed */
	u64 durable;
	struct write *next;	/* of those that are not durable yet */
};

struct history {
	struct write **writes;	/* in the order of their starts */
	u32 count;
};

/*
 * Starts as @base. Until a frozen content has been read, that is NULL: then it is whatever a read
 * of @origin between @from and @to could return, or @beneath where the origin had not written.
 */
struct content {
	const u64 *base;
	const struct content *origin;
	const u64 *beneath;
	u64 from, to;
	struct history *sectors;	/* by index; NULL before the first write */
	struct write *unflushed;
	u64 shared;			/* a snapshot may own what was written before this tick */
};

/* Of @bytes, with zeros past them. @base may be NULL for zeros. */
struct content *content_new(const u64 *base, u64 bytes);
struct content *content_freeze(const struct content *origin);
struct write *content_write(struct content *content, u64 sector, u64 count, bool zeros);
void content_write_ended(struct content *content, struct write *write, bool ok, bool fua);
/* A flush that started at that tick has succeeded. */
void content_flushed(struct content *content, u64 start);

/*
 * Whether a read from one tick to another may return @stamp; or with @crashed, whether a power
 * cut just before @from, which equals @to, may leave it.
 */
bool content_allows(const struct content *content, u32 index, u64 stamp, u64 from, u64 to,
		    bool crashed);
/* Whether the sector has had data of the blob's own from that tick on. */
bool content_owns(const struct content *content, u32 index, u64 since);
void content_trace(const struct content *content, u32 index, u64 to);

#endif
