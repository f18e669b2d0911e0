// SPDX-License-Identifier: GPL-2.0
/*
 * Promises 1, 3 and 4 as one rule: a write can be seen once it has started, until another that
 * started after its end has succeeded. After a crash, that other one must have been durable.
 */
#include "content.h"

#define WORDS (SECTOR_SIZE / sizeof(u64))

static u64 last_write;

/* The first word differs from the rest, so that a shifted sector shows. */
__attribute__((no_sanitize("address", "undefined"))) void stamp_fill(void *sector, u64 stamp)
{
	u64 *words = sector;

	for (u32 i = 0; i < WORDS; i++)
		words[i] = stamp;
	words[0] = -stamp;
}

u64 stamp_read(const void *sector)
{
	const u64 *words = sector;

	if (words[0] != -words[1] || memcmp(words + 1, words + 2, (WORDS - 2) * sizeof(u64)))
		return NO_STAMP;
	return words[1];
}

struct content *content_new(const u64 *base, u64 bytes)
{
	struct content *content = arena_zalloc(sizeof(*content));
	u64 *stamps = arena_zalloc(nr_indexes * sizeof(u64)), end = bytes / SECTOR_SIZE;

	for (const struct window *w = windows; base && w < windows + nr_windows; w++)
		if (w->sector < end)
			memcpy(stamps + w->index, base + w->index,
			       min(w->count, end - w->sector) * sizeof(u64));
	content->base = stamps;
	return content;
}

struct content *content_freeze(const struct content *origin)
{
	struct content *content = arena_alloc(sizeof(*content));

	*content = (struct content){ .origin = origin, .from = tick(), .to = NEVER };
	return content;
}

static void append(struct history *history, struct write *write)
{
	if (history->count % 4 == 0 && hweight32(history->count) <= 1) {
		struct write **writes = arena_alloc(max(2 * history->count, 4U) * sizeof(*writes));

		if (history->count)
			memcpy(writes, history->writes, history->count * sizeof(*writes));
		history->writes = writes;
	}
	history->writes[history->count++] = write;
}

struct write *content_write(struct content *content, u64 sector, u64 count, bool zeros)
{
	struct write *write = arena_alloc(sizeof(*write));

	*write = (struct write){ zeros ? 0 : ++last_write, tick(), NEVER, NEVER, NEVER };
	if (!content->sectors)
		content->sectors = arena_zalloc(nr_indexes * sizeof(*content->sectors));
	for (const struct window *w = windows; w < windows + nr_windows; w++) {
		u64 end = min(sector + count, w->sector + w->count);

		for (u64 at = max(sector, w->sector); at < end; at++)
			append(&content->sectors[w->index + at - w->sector], write);
	}
	return write;
}

void content_write_ended(struct content *content, struct write *write, bool ok, bool fua)
{
	write->end = tick();
	if (!ok)
		return;
	write->succeeded = write->end;
	if (fua) {
		write->durable = write->end;
	} else {
		write->next = content->unflushed;
		content->unflushed = write;
	}
}

void content_flushed(struct content *content, u64 start)
{
	struct write **link = &content->unflushed;
	u64 now = tick();

	while (*link && (*link)->end > start)
		link = &(*link)->next;
	for (struct write *write = *link; write; write = write->next)
		write->durable = now;
	*link = NULL;
}

/* The writes to that sector that started before @to. */
static struct history history_until(const struct content *content, u32 index, u64 to)
{
	struct history history = content->sectors ? content->sectors[index] : (struct history){};

	for (u32 low = 0; low < history.count;) {
		u32 middle = (low + history.count) / 2;

		if (history.writes[middle]->start < to)
			low = middle + 1;
		else
			history.count = middle;
	}
	return history;
}

bool content_allows(const struct content *content, u32 index, u64 stamp, u64 from, u64 to,
		    bool crashed)
{
	struct history history = history_until(content, index, to);
	u64 covered = 0;	/* what ended before this tick has been overwritten */

	while (history.count--) {
		const struct write *write = history.writes[history.count];

		if (write->end > covered && stamp_of(write->id, index) == stamp)
			return true;
		if ((crashed ? write->durable : write->succeeded) < from)
			covered = max(covered, write->start);
	}
	if (covered)
		return false;
	if (content->base)
		return content->base[index] == stamp;
	if (content->beneath && content->beneath[index] == stamp &&
	    !content_owns(content->origin, index, content->from))
		return true;
	return content_allows(content->origin, index, stamp, content->from, content->to, false);
}

bool content_owns(const struct content *content, u32 index, u64 since)
{
	struct history history = history_until(content, index, NEVER);
	u64 given_up = content->shared, written = 0;

	while (history.count--) {
		const struct write *write = history.writes[history.count];

		if (!write->id)
			given_up = max(given_up, write->end);
		else if (write->succeeded < since)
			written = max(written, write->start);
	}
	return written > given_up;
}

void content_trace(const struct content *content, u32 index, u64 to)
{
	struct history history = history_until(content, index, to);

	if (content->base) {
		sim_trace("at first it held %#llx", content->base[index]);
	} else {
		content_trace(content->origin, index, content->to);
		sim_trace("it was frozen from %llu to %lld", content->from, content->to);
	}
	for (u32 i = history.count - min(history.count, 8U); i < history.count; i++) {
		const struct write *write = history.writes[i];

		sim_trace("%#llx was written from %llu to %lld%s, and durable at %lld",
			  stamp_of(write->id, index), write->start, write->end,
			  write->succeeded == NEVER ? " without success" : "", write->durable);
	}
}
