// SPDX-License-Identifier: GPL-2.0
/*
 * Instant restore: a full archive, read in place. Its layout is verified when it
 * is opened, and its data afterwards, by a job. The verdict is kept in memory
 * only: the file may rot while the store is detached, so each opening starts anew.
 */
#include <linux/sched/signal.h>

#include "backing/archive.h"
#include "format/archive.h"
#include "jobs/jobs.h"
#include "volume/internal.h"

/* Bounds what an untrusted file can pin in memory: 384 MiB. */
#define MAX_EXTENTS	BIT(24)
#define STEP_BYTES	(BS_JOB_BLOCKS * BSF_UNIT)

struct bs_archive {
	/* Under the pool's lock. */
	struct xxh64_state state;
	u64 hashed;
	bool mismatch;

	u64 length;	/* of what the hash covers */
	u64 hash;
	u32 count;
	struct bsa_extent extent[];
};

struct opening {
	struct bsa_source source;
	struct bsa_reader reader;
	struct bs_external *external;
};

static int read_bytes(struct bs_external *external, u64 position, void *buf, size_t length)
{
	struct kvec vec = { buf, length };
	struct iov_iter to;

	if (bs_source_is_gone(external))
		return -ENODEV;
	iov_iter_kvec(&to, ITER_DEST, &vec, 1, length);
	return bs_source_read(external, position, &to);
}

static int read_layout(struct bsa_source *source, u64 position, void *buf, size_t length)
{
	struct bs_external *external = container_of(source, struct opening, source)->external;

	if (fatal_signal_pending(current))
		return -EINTR;
	cond_resched();
	if (position + length > external->source_size)
		return -ENODATA;
	return read_bytes(external, position, buf, length);
}

/* 1 if the source starts or ends as an archive does, or else 0 or an error. */
static int resembles_archive(struct opening *opening)
{
	u64 size = opening->external->source_size;
	void *page = opening->reader.page;
	int err;

	if (size < BSA_PAGE)
		return 0;
	err = read_bytes(opening->external, 0, page, BSA_PAGE) ?: bsa_is_head(page);
	if (err)
		return err;
	return read_bytes(opening->external, size - BSA_PAGE, page, BSA_PAGE) ?: bsa_is_tail(page);
}

static int check_usable(struct opening *opening, struct bs_report *report)
{
	const struct bsa_manifest *manifest = &opening->reader.manifest;
	struct bs_external *external = opening->external;
	u64 size = opening->reader.file_size;
	const char *why;

	if (size > external->source_size)
		return bs_fail(report, -EUCLEAN, "%s: the archive is cut off", external->path);
	if (size < external->source_size && external->file)
		return bs_fail(report, -EUCLEAN, "%s: other bytes follow the archive",
			       external->path);
	if (manifest->incremental)
		why = "an incremental archive cannot be read in place";
	else if (manifest->segments > MAX_EXTENTS / BSA_TABLE_EXTENTS)
		why = "the archive has too many extents to be read in place";
	else if (!bs_layout(&external->pool->dev)->reads_archives)
		why = "SPDK cannot read a clone of an archive";
	else
		return 0;
	return bs_fail(report, -EOPNOTSUPP, "%s: %s; use 'blobctl import'", external->path, why);
}

static int load_extents(struct opening *opening)
{
	struct bsa_reader *reader = &opening->reader;
	struct bs_external *external = opening->external;
	struct bs_archive *archive;
	struct bsa_extent extent;
	int more;

	archive = bsf_alloc(struct_size(archive, extent,
					reader->manifest.segments * BSA_TABLE_EXTENTS));
	if (!archive)
		return -ENOMEM;
	while ((more = bsa_next(reader, &extent)) > 0)
		if (extent.position)
			archive->extent[archive->count++] = extent;
	if (more) {
		bs_archive_free(archive);
		return more;
	}
	xxh64_reset(&archive->state, 0);
	archive->length = reader->file_size - BSA_TRAILER;
	archive->hash = reader->hash;
	external->archive = archive;
	external->size = reader->manifest.size;
	external->block_size = reader->manifest.block_size;
	external->fingerprint = reader->hash;
	return 0;
}

static int open_archive(struct opening *opening, struct bs_report *report)
{
	struct bsa_reader *reader = &opening->reader;
	const char *path = opening->external->path;
	int err = bsa_open(reader, &opening->source);

	if (err == -EUCLEAN && !reader->recognized) {
		err = resembles_archive(opening);
		if (err > 0)
			return bs_fail(report, -EUCLEAN, "%s: the archive's head is damaged", path);
		reader->why = NULL;
	} else if (!err) {
		err = check_usable(opening, report);
		if (err)
			return err;
		err = load_extents(opening);
	}
	if (err && reader->why)
		return bs_fail(report, err, "%s: %s", path, reader->why);
	return err ? bs_fail(report, err, "%s: cannot be read (%pe)", path, ERR_PTR(err)) : 0;
}

int bs_archive_open(struct bs_external *external, struct bs_report *report)
{
	struct opening *opening = bsf_alloc(sizeof(*opening));
	int err;

	if (!opening)
		return -ENOMEM;
	opening->source.read = read_layout;
	opening->external = external;
	err = open_archive(opening, report);
	bsa_close(&opening->reader);
	bsf_free(opening);
	return err;
}

void bs_archive_free(struct bs_archive *archive)
{
	bsf_free(archive);
}

u64 bs_archive_map(const struct bs_archive *archive, u64 offset, u64 *length)
{
	const struct bsa_extent *extent;
	u32 low = 0, high = archive->count;

	/* The first extent that ends after the offset. */
	while (low < high) {
		u32 middle = low + (high - low) / 2;

		extent = &archive->extent[middle];
		if (extent->offset + extent->length <= offset)
			low = middle + 1;
		else
			high = middle;
	}
	extent = &archive->extent[low];
	if (low == archive->count || offset < extent->offset) {
		*length = (low == archive->count ? U64_MAX : extent->offset) - offset;
		return 0;
	}
	*length = extent->offset + extent->length - offset;
	return extent->position + (offset - extent->offset);
}

static u64 left_to_hash(const struct bs_external *external)
{
	const struct bs_archive *archive = external->archive;

	return archive && external->present ? archive->length - archive->hashed : 0;
}

static int fail_mismatch(struct bs_external *external, struct bs_report *report)
{
	return bs_fail(report, -EUCLEAN,
		       "%s: the archive is damaged: its hash does not match; use 'external provide' with a sound copy",
		       external->path);
}

/* A read that fails leaves the state as it was, so another job can go on from there. */
static int hash_some(struct bs_job *job, struct bs_external *external, struct bs_report *report)
{
	struct bs_archive *archive = external->archive;
	size_t length = min_t(u64, left_to_hash(external), STEP_BYTES);
	int err = read_bytes(external, archive->hashed, job->pool->job_buffer, length);

	if (err)
		return bs_fail(report, err, "%s: cannot be read (%pe), so its hash is unchecked",
			       external->path, ERR_PTR(err));
	xxh64_update(&archive->state, job->pool->job_buffer, length);
	archive->hashed += length;
	job->moved += length;
	if (left_to_hash(external) || xxh64_digest(&archive->state) == archive->hash)
		return 0;
	archive->mismatch = true;
	bs_external_condemn(external, "the archive is damaged: its hash does not match");
	return fail_mismatch(external, report);
}

/*
 * The job keeps the serial of its external, which may be gone by its next turn,
 * or have been hashed by a job that was waiting for it.
 */
static int verify_step(struct bs_job *job, struct bs_report *report)
{
	struct bs_external *external;

	list_for_each_entry(external, &job->pool->externals, node) {
		if (external->serial != job->cursor || !external->archive)
			continue;
		if (external->archive->mismatch)
			return fail_mismatch(external, report);
		if (!left_to_hash(external))
			break;
		job->total = external->archive->length;
		job->done = external->archive->hashed;
		return hash_some(job, external, report) ?: BS_STEP_AGAIN;
	}
	return BS_STEP_DONE;
}

enum blobstore_verdict bs_archive_verdict(const struct bs_archive *archive)
{
	if (archive->hashed < archive->length)
		return BLOBSTORE_VERDICT_UNCHECKED;
	return archive->mismatch ? BLOBSTORE_VERDICT_DAMAGED : BLOBSTORE_VERDICT_SOUND;
}

struct bs_job *bs_archive_job(const struct bs_external *external)
{
	struct bs_job *job;

	list_for_each_entry(job, &external->pool->jobs, node)
		if (job->kind == BLOBSTORE_JOB_VERIFY && job->cursor == external->serial)
			return job;
	return NULL;
}

void bs_archive_verify(struct bs_external *external)
{
	struct bs_job *job;

	if (!left_to_hash(external) || bs_archive_job(external))
		return;
	job = bs_job_new(external->pool, BLOBSTORE_JOB_VERIFY, verify_step);
	job->cursor = external->serial;
	job->total = external->archive->length;
	bs_job_queue(job, NULL);
}

int bs_archive_await(struct bs_job *job, struct bs_report *report)
{
	struct bs_external *external = bs_blob_external(job->blob);

	if (!external || !external->archive)
		return 0;
	if (external->archive->mismatch)
		return fail_mismatch(external, report);
	if (!left_to_hash(external))
		return 0;
	return hash_some(job, external, report) ?: BS_STEP_AGAIN;
}
