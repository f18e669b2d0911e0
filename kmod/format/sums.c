// SPDX-License-Identifier: GPL-2.0
/* The checksum table: where it lies, and the directory that says so. */
#include "format/internal.h"

u64 bsf_sums_unit(const struct bsf_super *sb, const struct bsf_directory *sums, u64 unit)
{
	u64 index = unit / BSF_UNIT_SUMS;

	for (u32 i = 0;; i++) {
		u64 units = (u64)sums->run[i].count * sb->cluster_blocks;

		if (index < units || i == BSF_DIRECTORY_RUNS - 1)
			return (u64)sums->run[i].start * sb->cluster_blocks + index;
		index -= units;
	}
}

void bsf_sums_encode(const struct bsf_super *sb, const struct bsf_directory *sums, u32 page,
		     u64 seq, void *unit)
{
	bsf_directory_encode(sb, sums, BSF_SUMS_MAGIC, page, seq, unit);
}

static const char *decode(const struct bsf_image *image, const void *unit, u32 page,
			  struct bsf_directory *sums)
{
	const char *why = bsf_directory_decode(image, unit, BSF_SUMS_MAGIC, page, sums);

	if (!why && sums->clusters != bsf_sums_clusters(&image->sb))
		return "does not match the store's size";
	return why;
}

/* Keeps the first sound copy. */
static int read_copy(struct bsf_loader *loader, u32 page)
{
	struct bsf_image *image = loader->image;
	const char *why = "is not its own";
	struct bsf_directory *sums = bsf_alloc(sizeof(*sums));
	const void *unit;
	int err = 0;

	if (!sums)
		return -ENOMEM;
	if (page && bsf_page_exists(&image->sb, page) &&
	    !bsf_bit(image->used[BSF_MASK_PAGES], page)) {
		bsf_bit_set(image->used[BSF_MASK_PAGES], page);
		err = bsf_view(image, bsf_page_unit(&image->sb, page), &unit);
		why = err ? "cannot be read" : decode(image, unit, page, sums);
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

	for (u32 i = 0; !err && i < BSF_DIRECTORY_COPIES && bsf_has_sums(&image->sb); i++)
		err = read_copy(loader, image->sb.sums_page[i]);
	/* Writing the directory would destroy the page's owner. */
	if (image->sums_misplaced) {
		bsf_free(image->sums);
		image->sums = NULL;
	}
	if (image->sums)
		bsf_directory_mark(image->sums, image->used[BSF_MASK_CLUSTERS]);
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
