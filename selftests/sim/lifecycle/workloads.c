// SPDX-License-Identifier: GPL-2.0
/* The lives: a recorded one, and those that are drawn from the seed. */
#include "lifecycle.h"

#define GIB(n)		((u64)(n) << 30)
#define AGED_FULLNESS	0.85
#define PROGRESS_LINES	8

static struct volume *volumes;
static u32 nr_volumes;

/* Apart from sim_random(), so that a change to the module leaves the writes as they were. */
static u64 draw_below(u64 bound)
{
	static u64 drawn;

	drawn++;
	return (__uint128_t)xxh64(&drawn, sizeof(drawn), setting.seed) * bound >> 64;
}

static struct volume *add_volume(const struct volume *origin)
{
	struct volume *volume;

	volumes = volumes ?: sim_zalloc((options.volumes + 1) * sizeof(*volumes));
	volume = &volumes[nr_volumes++];
	volume_create(volume, options.volume_size / BLOCK, origin);
	return volume;
}

static void add_full_volume(void)
{
	struct volume *volume = add_volume(NULL);

	volume_write(volume, 0, volume->blocks);
}

static void scatter(struct volume *volume)
{
	u64 size = options.write_size / BLOCK, places = volume->blocks / size, hot = places / 5;

	for (u64 left = places * options.change / 100; left; left--) {
		u64 place = draw_below(places);

		if (options.skew)
			place = draw_below(100) < options.skew ? draw_below(hot) :
								 hot + draw_below(places - hot);
		volume_write(volume, place * size, size);
	}
}

/* Those before @first are left out of the read. */
static void finish(u32 first)
{
	figures_print(volumes + first, nr_volumes - first);
	for (u32 i = 0; i < nr_volumes; i++)
		volume_close(&volumes[i]);
	store_stop();
}

static void replay_line(struct volume *volume, const char *line, u64 number)
{
	u64 block, count;
	char kind, rest;

	if (sscanf(line, "%c %llu %llu %c", &kind, &block, &count, &rest) != 3 ||
	    !strchr("WDS", kind))
		give_up("line %llu of the trace is not W, D or S and two numbers", number);
	if (block > volume->blocks || count > volume->blocks - block)
		give_up("line %llu of the trace ends past the volume; raise --size", number);
	if (kind == 'W') {
		volume_write(volume, block, count);
	} else if (kind == 'D') {
		volume_discard(volume, block, count);
	} else {
		volume_snapshot(volume);
		if (volume->snapshots == 1)
			figures_mark();
	}
}

static void replay(void)
{
	FILE *file = strcmp(options.trace, "-") ? fopen(options.trace, "r") : stdin;
	struct volume *volume;
	char line[128];
	u64 number = 0;

	if (!file)
		give_up("%s cannot be opened: %m", options.trace);
	store_start(options.store_size);
	volume = add_volume(NULL);
	while (fgets(line, sizeof(line), file))
		replay_line(volume, line, ++number);
	if (ferror(file))
		give_up("%s cannot be read: %m", options.trace);
	if (!tally.written)
		give_up("the trace has no writes");
	finish(0);
}

static void rotate(bool progress)
{
	u32 interval = DIV_ROUND_UP(options.snapshots, PROGRESS_LINES);

	while (nr_volumes < options.volumes)
		add_full_volume();
	figures_mark();
	for (u32 round = 1; round <= options.snapshots; round++) {
		for (u32 i = 0; i < nr_volumes; i++) {
			volume_snapshot(&volumes[i]);
			scatter(&volumes[i]);
		}
		if (progress && !options.image && round % interval == 0)
			figures_progress(volumes, nr_volumes);
	}
	finish(0);
}

static void nightly(void)
{
	store_start(options.store_size);
	rotate(false);
}

static void ageing(void)
{
	double with_snapshots = 1 + options.keep * options.change / 100;

	store_start(options.store_size);
	if (!options.volume_size) {
		u64 size = store_settle().capacity * AGED_FULLNESS / options.volumes /
			   with_snapshots;

		options.volume_size = roundup(size, SZ_1M);
	}
	rotate(true);
}

static void clones(void)
{
	store_start(options.store_size);
	add_full_volume();
	volume_snapshot(volumes);
	figures_mark();
	while (nr_volumes <= options.volumes)
		scatter(add_volume(volumes));
	finish(1);
}

#define USUAL .store_size = GIB(64), .write_size = BLOCK

const struct workload workloads[] = {
	{ "trace", replay, { USUAL, .volume_size = GIB(2), .volumes = 1, .keep = 8 } },
	{ "random", nightly, { USUAL, .volume_size = GIB(1), .volumes = 1, .snapshots = 12,
			       .keep = 12, .change = 2 } },
	{ "clones", clones, { USUAL, .volume_size = GIB(1), .volumes = 8, .keep = 1,
			      .change = 5 } },
	{ "database", nightly, { .store_size = GIB(64), .volume_size = SZ_256M, .volumes = 1,
				 .snapshots = 16, .keep = 8, .change = 100.0 * 10 / 256,
				 .write_size = SZ_8K, .skew = 80 } },
	{ "ageing", ageing, { .store_size = 768 * SZ_1M, .write_size = BLOCK, .volumes = 8,
			      .snapshots = 4000, .keep = 8, .change = 1 } },
	{ "large", nightly, { .store_size = GIB(1536), .volume_size = GIB(64), .volumes = 16,
			      .snapshots = 2, .keep = 2, .change = 1, .write_size = BLOCK,
			      .skew = 100 } },
	{}
};
