// SPDX-License-Identifier: GPL-2.0
/*
 * Instant restore: a full archive, read in place. Its layout is verified when it
 * is opened, and its data afterwards, by a job. The verdict is kept in memory
 * only: the file may rot while the store is detached, so each opening starts anew.
 */
#include "backing/internal.h"
#include "format/archive.h"

/* Bounds what an untrusted file can pin in memory: 384 MiB. */
#define MAX_EXTENTS	BIT(24)

struct bs_archive {
	/* These belong to the caller of bs_archive_hash(). */
	struct xxh64_state state;
	u64 hashed;
	bool mismatch;

	u64 length;	/* of what the hash covers */
	u64 hash;
	u32 count;
	struct bsa_extent extent[];
};

struct opening {
	struct bsa_source input;
	struct bsa_reader reader;
	struct bs_source *source;
	const struct bs_sender *sender;
};

static int read_layout(struct bsa_source *input, u64 position, void *buf, size_t length)
{
	struct opening *opening = container_of(input, struct opening, input);

	if (READ_ONCE(opening->sender->gave_up))
		return -EINTR;
	cond_resched();
	if (position + length > opening->source->raw_size)
		return -ENODATA;
	return bs_source_read_bytes(opening->source, position, buf, length);
}

/* 1 if the source starts or ends as an archive does, or else 0 or an error. */
static int resembles_archive(struct opening *opening)
{
	u64 size = opening->source->raw_size;
	void *page = opening->reader.page;
	int err;

	if (size < BSA_PAGE)
		return 0;
	err = bs_source_read_bytes(opening->source, 0, page, BSA_PAGE);
	if (err || bsa_is_head(page))
		return err ?: 1;
	err = bs_source_read_bytes(opening->source, size - BSA_PAGE, page, BSA_PAGE);
	return err ?: bsa_is_tail(page);
}

static int check_usable(struct opening *opening, struct bs_report *report)
{
	const struct bsa_manifest *manifest = &opening->reader.manifest;
	struct bs_source *source = opening->source;
	u64 size = opening->reader.file_size;
	const char *why;

	if (size > source->raw_size)
		return bs_fail(report, -EUCLEAN, BLOBSTORE_CAUSE_ARCHIVE_DAMAGED,
			       "%s: the archive is cut off", source->path);
	if (size < source->raw_size && source->file)
		return bs_fail(report, -EUCLEAN, BLOBSTORE_CAUSE_ARCHIVE_DAMAGED,
			       "%s: other bytes follow the archive", source->path);
	if (manifest->incremental)
		why = "an incremental archive cannot be read in place";
	else if (manifest->segments > MAX_EXTENTS / BSA_TABLE_EXTENTS)
		why = "the archive has too many extents to be read in place";
	else if (source->raw_only)
		why = "SPDK cannot read a clone of an archive";
	else
		return 0;
	return bs_fail(report, -EOPNOTSUPP, BLOBSTORE_CAUSE_NEEDS_IMPORT,
		       "%s: %s; import it instead", source->path, why);
}

static int load_extents(struct opening *opening)
{
	struct bsa_reader *reader = &opening->reader;
	struct bs_source *source = opening->source;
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
		bsf_free(archive);
		return more;
	}
	xxh64_reset(&archive->state, 0);
	archive->length = reader->file_size - BSA_TRAILER;
	archive->hash = reader->hash;
	source->archive = archive;
	source->size = reader->manifest.size;
	source->block_size = reader->manifest.block_size;
	source->fingerprint = reader->hash;
	return 0;
}

static int open_archive(struct opening *opening, struct bs_report *report)
{
	struct bsa_reader *reader = &opening->reader;
	const char *path = opening->source->path;
	int err = bsa_open(reader, &opening->input);

	if (err == -EUCLEAN && !reader->recognized) {
		err = resembles_archive(opening);
		if (err > 0)
			return bs_fail(report, -EUCLEAN, BLOBSTORE_CAUSE_ARCHIVE_DAMAGED,
				       "%s: the archive's head is damaged", path);
		reader->why = NULL;
	} else if (!err) {
		err = check_usable(opening, report);
		if (err)
			return err;
		err = load_extents(opening);
	}
	if (err && reader->why)
		return bs_fail(report, err, BLOBSTORE_CAUSE_ARCHIVE_DAMAGED, "%s: %s", path,
			       reader->why);
	return err ? bs_fail(report, err, BLOBSTORE_CAUSE_IO_ERROR, "%s: cannot be read (%pe)",
			     path, ERR_PTR(err)) : 0;
}

int bs_archive_open(struct bs_source *source, struct bs_report *report)
{
	struct opening *opening = bsf_alloc(sizeof(*opening));
	int err;

	if (!opening)
		return -ENOMEM;
	opening->input.read = read_layout;
	opening->source = source;
	opening->sender = report->sender;
	err = open_archive(opening, report);
	bsa_close(&opening->reader);
	bsf_free(opening);
	return err;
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

enum blobstore_verdict bs_archive_verdict(const struct bs_archive *archive)
{
	/* Pairs with bs_archive_hash(). */
	if (smp_load_acquire(&archive->hashed) < archive->length)
		return BLOBSTORE_VERDICT_UNCHECKED;
	return archive->mismatch ? BLOBSTORE_VERDICT_DAMAGED : BLOBSTORE_VERDICT_SOUND;
}

u64 bs_archive_hashed(const struct bs_archive *archive, u64 *total)
{
	*total = archive->length;
	return READ_ONCE(archive->hashed);
}

void bs_archive_hash(struct bs_archive *archive, const void *bytes, size_t length)
{
	u64 hashed = archive->hashed + length;

	xxh64_update(&archive->state, bytes, length);
	if (hashed == archive->length)
		archive->mismatch = xxh64_digest(&archive->state) != archive->hash;
	/* A query must not find it hashed to the end before the verdict is in. */
	smp_store_release(&archive->hashed, hashed);
}
