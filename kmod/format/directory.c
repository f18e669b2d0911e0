// SPDX-License-Identifier: GPL-2.0
/* A directory: the page that lists the clusters of the checksum table, or of the banks. */
#include "format/internal.h"

u64 bsf_directory_hash(const struct bsf_super *sb, const struct bsf_disk_directory *disk)
{
	return xxh64(disk, offsetof(struct bsf_disk_directory, hash), sb->seed);
}

void bsf_directory_encode(const struct bsf_super *sb, const struct bsf_directory *directory,
			  const char *magic, u32 page, u64 seq, void *unit)
{
	struct bsf_disk_directory *disk = memset(unit, 0, BSF_UNIT);

	memcpy(disk->magic, magic, sizeof(disk->magic));
	disk->page = cpu_to_le32(page);
	disk->nr_runs = cpu_to_le32(directory->nr_runs);
	disk->seq = cpu_to_le64(seq);
	for (u32 i = 0; i < directory->nr_runs; i++) {
		disk->run[i].start = cpu_to_le32(directory->run[i].start);
		disk->run[i].count = cpu_to_le32(directory->run[i].count);
	}
	disk->hash = cpu_to_le64(bsf_directory_hash(sb, disk));
}

void bsf_directory_mark(const struct bsf_directory *directory, void *used)
{
	for (u32 i = 0; i < directory->nr_runs; i++)
		for (u32 at = 0; at < directory->run[i].count; at++)
			bsf_bit_set(used, directory->run[i].start + at);
}

static bool run_fits(const struct bsf_image *image, const struct bsf_directory *directory,
		     struct bsf_run run)
{
	u32 end = run.start + run.count;

	if (end <= run.start || end > image->sb.nr_clusters ||
	    bsf_bit_next(image->used[BSF_MASK_CLUSTERS], run.start, end, true) != end)
		return false;
	for (u32 i = 0; i < directory->nr_runs; i++) {
		const struct bsf_run *other = &directory->run[i];

		if (other->start < end && run.start < other->start + other->count)
			return false;
	}
	return true;
}

const char *bsf_directory_decode(const struct bsf_image *image, const void *unit,
				 const char *magic, u32 page, struct bsf_directory *directory)
{
	const struct bsf_disk_directory *disk = unit;

	if (memcmp(disk->magic, magic, sizeof(disk->magic)) ||
	    le64_to_cpu(disk->hash) != bsf_directory_hash(&image->sb, disk))
		return "has a bad checksum";
	if (le32_to_cpu(disk->page) != page)
		return "belongs in another place";
	if (le32_to_cpu(disk->nr_runs) > BSF_DIRECTORY_RUNS)
		return "has too many runs";
	memset(directory, 0, sizeof(*directory));
	for (u32 i = 0; i < le32_to_cpu(disk->nr_runs); i++) {
		struct bsf_run run = { le32_to_cpu(disk->run[i].start),
				       le32_to_cpu(disk->run[i].count) };

		if (!run_fits(image, directory, run))
			return "names clusters that it cannot have";
		directory->run[directory->nr_runs++] = run;
		directory->clusters += run.count;
	}
	return NULL;
}
