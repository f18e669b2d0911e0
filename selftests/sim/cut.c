// SPDX-License-Identifier: GPL-2.0
/*
 * Judging a power cut. The image must pass the offline check and attach. Each blob must be in the
 * version of the last command that had ended, or of one that was running; that command must have
 * changed all of its blobs or none; and each sector must hold what content.c allows.
 */
#include "ledger.h"
#include "quota.h"

#define CONVERSION_CUTS	4

enum { UNDONE = 1, DONE = 2 };

struct verdict {
	u64 when;
	u64 serial;
	bool changed;		/* the store has been, in order to read it */
	struct sighting sightings[MAX_BLOBS];
	u64 *stamps[MAX_BLOBS];
};

static dev_t unhide(const struct sighting *sighting)
{
	struct call call;
	dev_t devt = 0;

	call_start(&call, BLOBSTORE_CMD_BLOB_SET, 0);
	put_ref(&call, BLOBSTORE_A_BLOB, sighting->name);
	put_bool(&call, HIDDEN, false);
	if (!call_expect(&call))
		devt = new_decode_dev(get_number(call.replies[0], DEVICE_NUMBER));
	call_end(&call);
	return devt;
}

static bool fits(const struct verdict *verdict, const struct version *version, u32 index)
{
	const u64 *stamps = verdict->stamps[index];

	return version_matches(version, &verdict->sightings[index]) &&
	       (!stamps || find_wrong(version, stamps, verdict->when, verdict->when, true) < 0);
}

static void explain(const struct verdict *verdict, const struct version *version, u32 index)
{
	const u64 *stamps = verdict->stamps[index];
	int wrong;

	if (!version_matches(version, &verdict->sightings[index]))
		return;
	wrong = find_wrong(version, stamps, verdict->when, verdict->when, true);
	fail_sector(version, wrong, stamps[wrong], verdict->when, "after a cut");
}

static void judge_blob(struct verdict *verdict, u32 index)
{
	const struct version *version = blobs[index].latest;
	struct command *running = NULL;
	u32 outcomes;

	while (version && version->command->start >= verdict->when)
		version = version->older;
	if (version && version->command->end >= verdict->when)
		running = version->command;
	outcomes = fits(verdict, version, index) ? DONE : 0;
	if (running && fits(verdict, version->older, index))
		outcomes |= UNDONE;
	if (!outcomes) {
		trace_sighting(&verdict->sightings[index]);
		explain(verdict, version, index);
		if (running)
			explain(verdict, version->older, index);
		sim_fail("wrong blob after a cut: %u is not as the command of tick %llu left it",
			 index, version ? version->command->start : 0);
	}
	if (!running)
		return;
	running->outcomes = running->judged == verdict->serial ? running->outcomes & outcomes :
								 outcomes;
	running->judged = verdict->serial;
	sim_assert(running->outcomes,
		   "wrong blob after a cut: the command of tick %llu is half done", running->start);
}

static struct verdict *judge_store(u64 when, bool writable)
{
	struct verdict *verdict = arena_alloc(sizeof(*verdict));

	verdict->when = when;
	verdict->serial = tick();
	verdict->changed = false;
	sight_blobs(verdict->sightings, NULL);
	for (u32 index = 0; index < blobs_end - blobs; index++) {
		struct sighting *sighting = &verdict->sightings[index];

		verdict->stamps[index] = NULL;
		if (sighting->hidden && writable) {
			sighting->devt = unhide(sighting);
			verdict->changed = true;
		}
		if (sighting->exists && (writable || !sighting->hidden)) {
			sim_assert(sighting->devt, "%s has no device", sighting->name);
			verdict->stamps[index] = arena_alloc(nr_indexes * sizeof(u64));
			device_read_stamps(sighting->devt, sighting->size, verdict->stamps[index]);
		}
		judge_blob(verdict, index);
	}
	life_progress();
	return verdict;
}

static enum attach_manner draw_manner(void)
{
	if (sim_one_in(32) && !setting.profile->spdk && !setting.profile->tight)
		return WITH_NEW_UUIDS;
	return sim_one_in(16) ? FOR_READING : sim_one_in(16) ? PARENTS_LATER : PLAINLY;
}

/* Most cuts do not wait for the jobs, so that a detach meets them too. */
static void audit_space(bool writable, bool converted)
{
	struct ledger ledger;

	if (running_jobs() && !(writable && sim_one_in(4)))
		return;
	store_await_jobs();
	ledger_open(&ledger);
	if (writable && !converted)
		ledger_check_overhead(&ledger);
	ledger_close(&ledger);
}

/*
 * Recovery, the jobs that it resumes, a change of layout and the detach may be cut in turn. With
 * @converted the layout is not known, so nothing is done that depends on it.
 */
static void judge_image(const struct image *image, u64 when, bool converted)
{
	enum attach_manner manner = converted ? PLAINLY : draw_manner();
	bool writable = manner != FOR_READING, changed;
	struct record recovery;
	u64 from = tick(), to;
	u32 cuts = sim_one_in(converted ? 2 : 6);

	if (sim_one_in(4) || converted) {
		check_image(image, "after a cut");
		check_if_plain(image);
	}
	disk_load(&store_disk, image, &recovery);
	ledger_note_cut();
	store_attach(manner);
	if (sim_one_in(8))
		store_await_jobs();
	else if (writable && !converted && sim_one_in(4))
		check_dry_run_beside_merges();
	changed = judge_store(when, writable)->changed;
	audit_space(writable, converted);
	if (converted && sim_one_in(8)) {
		store_convert(false);
	} else if (writable && !converted && sim_one_in(32)) {
		store_empty();
		changed = true;
	} else if (writable && !converted && sim_one_in(12)) {
		rehearse_deletes();
		changed = true;
	} else if (writable && setting.profile->limits && !converted && sim_one_in(4)) {
		squeeze();
		changed = true;
	} else if (writable && !converted && !changed &&
		   sim_one_in(setting.profile->converts ? 2 : 32)) {
		converted = store_convert(!setting.profile->spdk);
		cuts = converted ? CONVERSION_CUTS : cuts;
		judge_store(when, true);
	}
	store_detach(!writable || (converted ? sim_one_in(4) : !sim_one_in(8)));
	sim_assert(writable || !recovery.count, "a read-only store is written to");
	if (sim_one_in(8) || converted)
		check_image(&store_disk.image, "after recovery");
	counts.cuts++;
	for (to = tick(); cuts && !changed; cuts--) {
		/* A store changes hands in the last few writes. */
		u64 again = record_pick(&recovery, cuts % 2 ? from : to - (to - from) / 4 - 1, to);
		struct image left = record_cut(&recovery, again);

		sim_trace("recovery is cut before tick %llu", again);
		counts.recovery_cuts++;
		judge_image(&left, when, converted);
	}
	record_free(&recovery);
}

static int compare_ticks(const void *a, const void *b)
{
	return (*(const u64 *)a > *(const u64 *)b) - (*(const u64 *)a < *(const u64 *)b);
}

void cut_many(struct record *record, u64 from, u64 to, u32 count)
{
	u64 *ticks = arena_alloc(count * sizeof(*ticks));

	for (u32 i = 0; i < count; i++)
		ticks[i] = record_pick(record, from, to);
	sort(ticks, count, sizeof(*ticks), compare_ticks, NULL);
	for (u32 i = 0; i < count; i++) {
		struct image image;
		size_t mark;

		record_advance(record, ticks[i]);
		mark = arena_mark();
		sim_trace("the power is cut before tick %llu", ticks[i]);
		image = record_cut(record, ticks[i]);
		judge_image(&image, ticks[i], false);
		arena_release(mark);
	}
	record_rewind(record);
}

static void adopt(struct blob *blob, const struct sighting *sighting, const u64 *stamps)
{
	static struct command long_ago;
	struct version *version;

	*blob = (struct blob){ .devt = sighting->devt };
	if (!sighting->exists)
		return;
	version = arena_alloc(sizeof(*version));
	*version = (struct version){
		.command = &long_ago, .exists = true, .read_only = sighting->read_only,
		.checksums = sighting->checksums, .size = sighting->size, .xattr = sighting->xattr,
		.standing = sighting->standing, .content = content_new(stamps, sighting->size),
	};
	strscpy(version->name, sighting->name);
	blob->latest = version;
	blob->now = version;
}

void cut_and_go_on(struct record *record, u64 when)
{
	struct image image = record_cut(record, when);
	struct verdict *verdict;

	sim_trace("life goes on from a cut before tick %llu", when);
	record_free(record);
	check_image(&image, "after a cut");
	disk_load(&store_disk, &image, record);
	ledger_note_cut();
	if (sim_one_in(4))
		attach_in_trouble();
	store_attach(PLAINLY);
	verdict = judge_store(when, true);
	counts.cuts++;
	for_each_blob()
		adopt(blob, &verdict->sightings[blob - blobs], verdict->stamps[blob - blobs]);
}
