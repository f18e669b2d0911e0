// SPDX-License-Identifier: GPL-2.0
/* The checksum table: where it lies, and the directory that says so. */
#include "format/internal.h"

u64 bsf_sums_unit(const struct bsf_super *sb, const struct bsf_sums *sums, u64 unit)
{
	u64 index = unit / BSF_UNIT_SUMS;

	for (u32 i = 0;; i++) {
		u64 units = (u64)sums->run[i].count * sb->cluster_blocks;

		if (index < units || i == BSF_SUMS_RUNS - 1)
			return (u64)sums->run[i].start * sb->cluster_blocks + index;
		index -= units;
	}
}

u64 bsf_sums_hash(const struct bsf_super *sb, const struct bsf_disk_sums *disk)
{
	return xxh64(disk, offsetof(struct bsf_disk_sums, hash), sb->seed);
}

void bsf_sums_encode(const struct bsf_super *sb, const struct bsf_sums *sums, u32 page, u64 seq,
		     void *unit)
{
	struct bsf_disk_sums *disk = unit;

	memset(unit, 0, BSF_UNIT);
	memcpy(disk->magic, BSF_SUMS_MAGIC, sizeof(disk->magic));
	disk->page = cpu_to_le32(page);
	disk->nr_runs = cpu_to_le32(sums->nr_runs);
	disk->seq = cpu_to_le64(seq);
	for (u32 i = 0; i < sums->nr_runs; i++) {
		disk->run[i].start = cpu_to_le32(sums->run[i].start);
		disk->run[i].count = cpu_to_le32(sums->run[i].count);
	}
	disk->hash = cpu_to_le64(bsf_sums_hash(sb, disk));
}

void bsf_sums_mark(const struct bsf_sums *sums, void *used)
{
	for (u32 i = 0; i < sums->nr_runs; i++)
		for (u32 at = 0; at < sums->run[i].count; at++)
			bsf_bit_set(used, sums->run[i].start + at);
}

static bool run_fits(const struct bsf_loader *loader, const struct bsf_sums *sums,
		     struct bsf_run run)
{
	const struct bsf_image *image = loader->image;
	u32 end = run.start + run.count;

	if (end <= run.start || end > image->sb.nr_clusters ||
	    bsf_bit_next(image->used[BSF_MASK_CLUSTERS], run.start, end, true) != end)
		return false;
	for (u32 i = 0; i < sums->nr_runs; i++)
		if (sums->run[i].start < end && run.start < sums->run[i].start + sums->run[i].count)
			return false;
	return true;
}

static const char *decode(const struct bsf_loader *loader, const struct bsf_disk_sums *disk,
			  u32 page, struct bsf_sums *sums)
{
	const struct bsf_super *sb = &loader->image->sb;

	if (memcmp(disk->magic, BSF_SUMS_MAGIC, sizeof(disk->magic)) ||
	    le64_to_cpu(disk->hash) != bsf_sums_hash(sb, disk))
		return "has a bad checksum";
	if (le32_to_cpu(disk->page) != page)
		return "belongs in another place";
	if (le32_to_cpu(disk->nr_runs) > BSF_SUMS_RUNS)
		return "has too many runs";
	memset(sums, 0, sizeof(*sums));
	for (u32 i = 0; i < le32_to_cpu(disk->nr_runs); i++) {
		struct bsf_run run = {
			le32_to_cpu(disk->run[i].start), le32_to_cpu(disk->run[i].count)
		};

		if (!run_fits(loader, sums, run))
			return "names clusters that it cannot have";
		sums->run[sums->nr_runs++] = run;
		sums->clusters += run.count;
	}
	return sums->clusters == bsf_sums_clusters(sb) ? NULL : "does not match the store's size";
}

/* Keeps the first sound copy. */
static int read_copy(struct bsf_loader *loader, u32 page)
{
	struct bsf_image *image = loader->image;
	const char *why = "is not its own";
	struct bsf_sums *sums = bsf_alloc(sizeof(*sums));
	const void *unit;
	int err = 0;

	if (!sums)
		return -ENOMEM;
	if (page && page < image->sb.md_len && !bsf_bit(image->used[BSF_MASK_PAGES], page)) {
		bsf_bit_set(image->used[BSF_MASK_PAGES], page);
		err = bsf_view(image, bsf_page_unit(&image->sb, page), &unit);
		why = err ? "cannot be read" : decode(loader, unit, page, sums);
	} else {
		image->sums_misplaced = true;
	}
	if (why) {
		bsf_report(loader, false, BSF_NO_BLOB, "page %u of the checksum directory %s", page,
			   why);
		image->sums_stale = true;
	}
	if (why || image->sums)
		bsf_free(sums);
	else
		image->sums = sums;
	return bsf_media_error(err) ? 0 : err;
}

int bsf_sums_load(struct bsf_loader *loader)
{
	struct bsf_image *image = loader->image;
	int err = 0;

	for (u32 i = 0; !err && i < BSF_SUMS_COPIES && bsf_has_sums(&image->sb); i++)
		err = read_copy(loader, image->sb.sums_page[i]);
	/* Writing the directory would destroy the page's owner. */
	if (image->sums_misplaced) {
		bsf_free(image->sums);
		image->sums = NULL;
	}
	if (image->sums)
		bsf_sums_mark(image->sums, image->used[BSF_MASK_CLUSTERS]);
	else
		loader->incomplete |= image->sums_stale;
	return err;
}

int bsf_sums_require(struct bsf_loader *loader)
{
	struct bsf_image *image = loader->image;
	int err = 0;

	for (u32 i = 0; !err && !image->sums && i < image->nr_blobs; i++)
		if (image->blobs[i]->root.flags & BSF_BLOB_CHECKSUM)
			err = bsf_damage(loader, image->blobs[i], "its checksums cannot be found");
	return err;
}
