// SPDX-License-Identifier: GPL-2.0
/*
 * Scrubbing: verifying the blocks that a blob reads from the store, by their checksums or by
 * their frame's hash. It changes no data, so it runs on a read-only store too.
 *
 * A mark in the blob's root says how far it has got, and roughly where it found damage.
 * A scrub that resumes reads those ranges again, so its report is as whole as if it had
 * never stopped. A crash leaves an older mark, or none, and so only costs time. For the
 * same reason a mark that cannot be stored fails nothing.
 */
#include "jobs/internal.h"

#define RUNS_PER_STEP	1024
#define MARK_INTERVAL	(5 * HZ)

struct bs_scrub {
	struct bs_scrub_mark mark;	/* it stays as it is until the job has caught up with it */
	struct bs_scrub_ranges found;	/* by this job */
	u64 damaged;			/* blocks */
	unsigned long marked;		/* jiffies */
};

static void note_damage(struct bs_scrub *scrub, u64 block)
{
	struct bs_scrub_ranges *found = &scrub->found;

	if (!found->count ||
	    (found->count < BS_SCRUB_RANGES && found->range[found->count - 1].end != block))
		found->range[found->count++].first = block;
	found->range[found->count - 1].end = block + 1;
	scrub->damaged++;
}

static void advance_mark(struct bs_job *job)
{
	struct bs_scrub_mark *mark = &job->scrub->mark;

	if (job->cursor < mark->cursor)
		return;
	mark->cursor = job->cursor;
	mark->damage = job->scrub->found;
}

static void store_mark(struct bs_job *job, bool running)
{
	struct bs_scrub *scrub = job->scrub;

	advance_mark(job);
	scrub->mark.running = running;
	scrub->mark.rate = job->rate;
	scrub->marked = jiffies;
	bs_scrub_mark_store(job->blob, &scrub->mark, NULL);
}

/* Moves the cursor past what was sound before the mark. Returns where the next gap begins. */
static u64 skip_sound(struct bs_job *job, u64 end)
{
	const struct bs_scrub_mark *mark = &job->scrub->mark;

	if (job->cursor >= mark->cursor)
		return end;
	for (u32 i = 0; i < mark->damage.count; i++) {
		if (mark->damage.range[i].end <= job->cursor)
			continue;
		job->cursor = max(job->cursor, mark->damage.range[i].first);
		return min(mark->damage.range[i].end, end);
	}
	job->cursor = mark->cursor;
	return end;
}

/* @where is a unit or a frame, as @place says. */
static bool reads_from(struct bs_blob *blob, u64 block, enum bs_place place, u64 where)
{
	struct bs_extent extent;

	return !bs_resolve(blob->layer, NULL, block, 1, &extent) && extent.place == place &&
	       (place == BS_PLACE_FRAME ? extent.frame : extent.unit) == where;
}

/* A block keeps its offset in every blob that sees it. */
static void tell_all_who_see(struct bs_catalog *catalog, u64 block, enum bs_place place, u64 where)
{
	struct bs_event event = {
		.kind = BLOBSTORE_EVENT_CHECKSUM_MISMATCH,
		.offset = block << BSF_UNIT_SHIFT,
	};
	unsigned long page;

	bs_count(catalog->dev, BS_CHECKSUM_ERRORS, 1);
	xa_for_each(&catalog->blobs, page, event.blob) {
		if (!bs_blob_is_listed(event.blob) || event.offset >= bs_blob_size(event.blob))
			continue;
		if (reads_from(event.blob, block, place, where))
			bs_catalog_event(catalog, event);
		cond_resched();
	}
}

/* job->mended is one more than the last page that it has seen to. */
static void mend_table(struct bs_job *job, const struct bs_extent *extent)
{
	u64 last = (extent->unit + extent->count - 1) / BSF_UNIT_SUMS;

	for (u64 index = extent->unit / BSF_UNIT_SUMS; index <= last; index++) {
		if (job->mended != index + 1)
			bs_sums_mend(job->catalog->sums, index * BSF_UNIT_SUMS,
				     job->catalog->jobs->buffer);
		job->mended = index + 1;
	}
}

/* It holds nothing, since whatever fails is looked at again. An unreadable block is damaged too. */
static int scrub_extent(struct bs_job *job, const struct bs_extent *extent)
{
	struct bs_catalog *catalog = job->catalog;
	u64 *sums = bs_job_sums(job->catalog);
	void *buf = job->catalog->jobs->buffer;
	int err = bs_sums_read(catalog->sums, extent->unit, extent->count, buf, sums, 0);

	for (u32 i = 0; i < extent->count; i++, buf += BSF_UNIT) {
		u64 block = job->cursor + i;

		if ((!err && bsf_block_sum(&catalog->dev->sb, block, buf) == sums[i]) ||
		    !bs_block_verify(&job->blob->io, block, buf))
			continue;
		if (bs_device_poll(catalog->dev) == BLOBSTORE_STORE_FAILED)
			return -EIO;
		note_damage(job->scrub, block);
		tell_all_who_see(job->catalog, block, BS_PLACE_STORE, extent->unit + i);
	}
	job->moved += extent->count << BSF_UNIT_SHIFT;
	return 0;
}

/*
 * A writable blob may free the frame during the read. No job can make another meanwhile, so a
 * block that still reads from it afterwards shows that it stayed. *@sound spares a frame whose
 * blocks are not consecutive a second read.
 */
static int scrub_frame(struct bs_job *job, const struct bs_extent *extent, u64 *sound)
{
	struct bs_catalog *catalog = job->catalog;

	if (extent->frame == *sound)
		return 0;
	job->moved += bs_handle_units(extent->frame) << BSF_UNIT_SHIFT;
	if (!bs_frame_scrub(catalog->pipeline, extent->frame, job->cursor, catalog->jobs->buffer)) {
		*sound = extent->frame;
		return 0;
	}
	if (bs_device_poll(catalog->dev) == BLOBSTORE_STORE_FAILED)
		return -EIO;
	for (u64 block = job->cursor; block < job->cursor + extent->count; block++) {
		if (!reads_from(job->blob, block, BS_PLACE_FRAME, extent->frame))
			continue;
		note_damage(job->scrub, block);
		tell_all_who_see(catalog, block, BS_PLACE_FRAME, extent->frame);
	}
	return 0;
}

/* Not simply the parent: a snapshot that is taken meanwhile has no job of its own. */
static struct bs_layer *find_stop(struct bs_blob *blob, const uuid_t *stop)
{
	struct bs_layer *layer = uuid_is_null(stop) ? NULL : blob->layer->parent;
	uuid_t uuid;

	for (; layer; layer = layer->parent)
		if (bs_blob_is_listed(layer->owner) &&
		    bsf_xattrs_uuid(layer->owner->root.xattrs, uuid.b) && uuid_equal(&uuid, stop))
			break;
	return layer;
}

static int scrub_some(struct bs_job *job, u64 end)
{
	u64 budget = min_not_zero(job->rate / 8, (u64)BS_JOB_BLOCKS * BSF_UNIT);
	struct bs_layer *stop = find_stop(job->blob, &job->scrub->mark.stop);
	struct bs_extent extent;
	u64 sound = 0;
	int err = 0;

	for (u32 i = 0; i < RUNS_PER_STEP && !err && job->moved < budget; i++) {
		u64 until = skip_sound(job, end);

		if (job->cursor >= end)
			break;
		if (bs_resolve(job->blob->layer, stop, job->cursor, until - job->cursor, &extent))
			return -EIO;
		if (extent.place == BS_PLACE_FRAME) {
			err = scrub_frame(job, &extent, &sound);
		} else if (extent.place == BS_PLACE_STORE && bs_blob_has_sums(job->blob)) {
			extent.count = min(extent.count, bsf_ceil(budget - job->moved, BSF_UNIT));
			mend_table(job, &extent);
			err = scrub_extent(job, &extent);
		}
		job->cursor += extent.count;
	}
	return err;
}

static void show_progress(struct bs_job *job, struct bs_blob *blob)
{
	job->total = bs_blob_size(blob);
	job->done = min(max(job->cursor, job->scrub->mark.cursor) << BSF_UNIT_SHIFT, job->total);
}

static int scrub_step(struct bs_job *job, struct bs_report *report)
{
	u64 end = bsf_ceil(bs_blob_size(job->blob), BSF_UNIT);
	struct bs_scrub *scrub = job->scrub;
	int err = scrub_some(job, end);

	show_progress(job, job->blob);
	if (!err && job->cursor < end) {
		if (time_after(jiffies, scrub->marked + MARK_INTERVAL))
			store_mark(job, true);
		return BS_STEP_AGAIN;
	}
	/* One that fails starts over, or else a lasting fault would spare all that precedes it. */
	scrub->mark.ended = true;
	if (!err && scrub->mark.round == BLOBSTORE_ROUND_IN_TURN)
		store_mark(job, false);
	else
		bs_scrub_mark_store(job->blob, NULL, NULL);
	if (err || !scrub->damaged)
		return err ? err : BS_STEP_DONE;
	return bs_fail(report, -EUCLEAN, BLOBSTORE_CAUSE_DATA_DAMAGED,
		       "%llu of its blocks %s damaged", scrub->damaged,
		       scrub->damaged == 1 ? "is" : "are");
}

/* Has it go through the damage before its mark, and on from there. */
static void rewind_job(struct bs_job *job, struct bs_blob *blob)
{
	job->cursor = 0;
	job->scrub->found.count = 0;
	job->scrub->damaged = 0;
	show_progress(job, blob);
}

static void clear_progress(struct bs_scrub_mark *mark)
{
	mark->cursor = 0;
	mark->damage.count = 0;
}

/* The job has yet to be queued. */
static struct bs_job *new_job(struct bs_blob *blob)
{
	struct bs_job *job = bs_job_new(blob->catalog, BLOBSTORE_JOB_SCRUB, scrub_step);

	job->scrub = kzalloc(sizeof(*job->scrub), GFP_KERNEL | __GFP_NOFAIL);
	job->scrub->marked = jiffies;
	bs_scrub_mark_load(blob, &job->scrub->mark);
	return job;
}

/* Whether what was read up to @mark is all that a scrub that stops at @stop would have read. */
static bool mark_serves(struct bs_blob *blob, const struct bs_scrub_mark *mark, const uuid_t *stop,
			enum blobstore_round round)
{
	struct bs_layer *was = find_stop(blob, &mark->stop), *layer = find_stop(blob, stop);

	if (mark->ended && round == BLOBSTORE_ROUND_NONE)
		return false;
	if (uuid_is_null(&mark->stop))
		return true;
	while (layer && layer != was)
		layer = layer->parent;
	return layer;
}

static bool chain_has_frames(const struct bs_layer *layer)
{
	while (layer && !bs_layer_framed_blocks(layer))
		layer = layer->parent;
	return layer;
}

static int check_scrub(struct bs_blob *blob, struct bs_report *report)
{
	int err = 0;

	/* An external parent has no checksums, so it need not be present. */
	if (bs_blob_state(blob, NULL) == BLOBSTORE_BLOB_DAMAGED)
		err = bs_blob_check_readable(blob, report);
	if (!err && !bs_blob_has_sums(blob) && !chain_has_frames(blob->layer))
		err = bs_fail(report, -EOPNOTSUPP, BLOBSTORE_CAUSE_CHECKSUMS,
			      "%s/%s has no checksums to verify", blob->catalog->name,
			      bs_blob_name(blob));
	if (!err && !(blob->job && blob->job->scrub))
		err = bs_blob_check_idle(blob, report);
	if (!err)
		err = bs_blob_check_whole(blob, report);
	if (!err && blob->temporary)
		err = bs_fail(report, -EPERM, BLOBSTORE_CAUSE_TEMPORARY,
			      "a temporary blob cannot have a job");
	return err;
}

struct bs_job *bs_scrub_start(struct bs_blob *blob, u64 rate, const u8 *stop,
			      enum blobstore_round round, struct bs_report *report)
{
	int err = check_scrub(blob, report);
	struct bs_job *job = blob->job;
	struct bs_scrub_mark *mark;
	uuid_t ancestor = {};

	if (err)
		return ERR_PTR(err);
	if (stop)
		import_uuid(&ancestor, stop);
	if (job)
		advance_mark(job);
	else
		job = new_job(blob);
	mark = &job->scrub->mark;
	if (!mark_serves(blob, mark, &ancestor, round)) {
		clear_progress(mark);
		/* Whoever waits for a running job must not get less than was asked for. */
		mark->stop = (uuid_t){};
	}
	if (!blob->job)
		mark->stop = ancestor;
	if (mark->cursor && !mark->ended)
		bs_note(report, "%s/%s: the scrub resumes at byte %llu", blob->catalog->name,
			bs_blob_name(blob), mark->cursor << BSF_UNIT_SHIFT);
	mark->ended &= !!mark->cursor;
	mark->round = round;
	job->rate = rate;
	job->due = 0;
	rewind_job(job, blob);
	if (!blob->job)
		bs_job_queue(job, blob);
	if (!mark->ended)
		store_mark(job, true);
	return job;
}

void bs_scrub_resume(struct bs_blob *blob)
{
	struct bs_scrub_mark mark;
	struct bs_job *job;

	if (!bs_blob_is_listed(blob) || blob->job || !bs_scrub_mark_load(blob, &mark) ||
	    !mark.running || check_scrub(blob, NULL))
		return;
	job = new_job(blob);
	job->rate = mark.rate;
	rewind_job(job, blob);
	bs_job_queue(job, blob);
}

void bs_scrub_cancel(struct bs_job *job)
{
	store_mark(job, false);
}

void bs_scrubs_save(struct bs_catalog *catalog)
{
	struct bs_blob *blob;
	unsigned long page;

	xa_for_each(&catalog->blobs, page, blob)
		if (blob->job && blob->job->scrub)
			store_mark(blob->job, true);
}

static int reset_blob(struct bs_blob *blob, struct bs_report *report)
{
	struct bs_job *job = blob->job;

	if (!job || !job->scrub)
		return bs_scrub_mark_store(blob, NULL, report);
	clear_progress(&job->scrub->mark);
	job->scrub->mark.ended = false;
	rewind_job(job, blob);
	store_mark(job, true);
	return 0;
}

int bs_scrubs_reset(struct bs_catalog *catalog, struct bs_blob *blob, struct bs_report *report)
{
	unsigned long page;
	int err = 0;

	if (blob)
		return reset_blob(blob, report);
	xa_for_each(&catalog->blobs, page, blob)
		if (!err && bs_blob_is_listed(blob))
			err = reset_blob(blob, report);
	return err;
}
