// SPDX-License-Identifier: GPL-2.0
/* What a power cut leaves of the writes that a disk has recorded. Only a sector is atomic. */
#include "disk.h"

#define MOST_TEARS 64

enum manner { LOSE_ALL, KEEP_ALL, KEEP_LAST, KEEP_HALF, KEEP_MOST, TEAR_ALL, MANNERS };

u64 record_pick(const struct record *record, u64 from, u64 to)
{
	u64 when = NEVER;

	if (record->count && !sim_one_in(8)) {
		const struct change *change = &record->changes[sim_below(record->count)];

		when = sim_one_in(3) ? change->landed : change->durable;
	}
	return when >= from && when <= to ? when : from + sim_below(to - from + 1);
}

static void apply(struct image *image, const struct change *change, u64 skip, u64 count)
{
	image_write(image, change->sector + skip, count,
		    change->repeated ? change->data : change->data + skip * SECTOR_SIZE,
		    change->repeated);
}

static void tear(struct image *image, const struct change *change)
{
	u64 unit = setting.sector_size / SECTOR_SIZE;
	u64 longest = change->count / unit / MOST_TEARS + (sim_one_in(2) ? 1 : 16);

	for (u64 at = 0, count; at < change->count; at += count) {
		count = min((1 + sim_below(longest)) * unit, change->count - at);
		if (sim_one_in(2))
			apply(image, change, at, count);
	}
	counts.torn_writes++;
}

void record_rewind(struct record *record)
{
	record->settled = image_copy(&record->start);
	record->nr_settled = 0;
}

void record_advance(struct record *record, u64 when)
{
	for (; record->nr_settled < record->count; record->nr_settled++) {
		const struct change *change = &record->changes[record->nr_settled];

		if (change->durable >= when)
			break;
		apply(&record->settled, change, 0, change->count);
	}
}

static bool survives(enum manner manner, bool last)
{
	switch (manner) {
	case LOSE_ALL:
		return false;
	case KEEP_LAST:
		return last;
	case KEEP_HALF:
		return sim_one_in(2);
	case KEEP_MOST:
		return !sim_one_in(8);
	default:
		return true;
	}
}

struct image record_cut(const struct record *record, u64 when)
{
	const struct change *end = record->changes + record->count;
	struct image image = image_copy(&record->settled);
	enum manner manner = sim_below(MANNERS);

	for (const struct change *change = record->changes + record->nr_settled;
	     change < end && change->landed < when; change++) {
		bool cached = change->durable >= when;

		if (cached && !survives(manner, change + 1 == end || change[1].landed >= when))
			continue;
		if (cached && manner != KEEP_ALL && (manner == TEAR_ALL || sim_one_in(4)))
			tear(&image, change);
		else
			apply(&image, change, 0, change->count);
	}
	return image;
}

void record_free(struct record *record)
{
	sim_free(record->changes);
}
