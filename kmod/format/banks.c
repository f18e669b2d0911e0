// SPDX-License-Identifier: GPL-2.0
/* Banks: where the metadata pages that a store has gained lie, and their masks. */
#include "format/internal.h"

#define MASK_BYTES	(BSF_BANK_PAGES / 8)

static_assert(2 * MASK_BYTES == BSF_UNIT, "a bank's two masks fill its first unit");

u32 bsf_run_banks(const struct bsf_super *sb, struct bsf_run run)
{
	return bsf_ceil((u64)run.count * sb->cluster_blocks, BSF_BANK_PAGES);
}

u64 bsf_bank_unit(const struct bsf_super *sb, u32 bank, u32 *units)
{
	const struct bsf_run *run = sb->banks.run;
	u64 skip;

	for (; bank >= bsf_run_banks(sb, *run); run++)
		bank -= bsf_run_banks(sb, *run);
	skip = (u64)bank * BSF_BANK_PAGES;
	*units = min_t(u64, (u64)run->count * sb->cluster_blocks - skip, BSF_BANK_PAGES);
	return (u64)run->start * sb->cluster_blocks + skip;
}

bool bsf_banks_can_add(const struct bsf_super *sb, struct bsf_run run)
{
	u64 banks = bsf_ceil((u64)sb->md_len + sb->spare_pages, BSF_BANK_PAGES) + sb->nr_banks;

	return sb->banks.nr_runs < BSF_DIRECTORY_RUNS &&
	       banks + bsf_run_banks(sb, run) < BSF_NO_PAGE / BSF_BANK_PAGES;
}

/* The pages that exist keep their places, so a look-up may run meanwhile. */
void bsf_banks_add(struct bsf_super *sb, struct bsf_run run)
{
	sb->banks.run[sb->banks.nr_runs++] = run;
	sb->banks.clusters += run.count;
	sb->nr_banks += bsf_run_banks(sb, run);
}

bool bsf_page_exists(const struct bsf_super *sb, u32 page)
{
	u32 units;

	if (page < sb->md_len)
		return true;
	if (page >= bsf_total_pages(sb) || !sb->nr_banks || page < bsf_bank_page(sb, 0))
		return false;
	bsf_bank_unit(sb, (page - bsf_bank_page(sb, 0)) / BSF_BANK_PAGES, &units);
	return page % BSF_BANK_PAGES && page % BSF_BANK_PAGES < units;
}

u32 bsf_nr_pages(const struct bsf_super *sb)
{
	return sb->md_len + sb->banks.clusters * sb->cluster_blocks - sb->nr_banks;
}

void bsf_banks_encode(const struct bsf_super *sb, u32 page, u64 seq, void *unit)
{
	bsf_directory_encode(sb, &sb->banks, BSF_BANKS_MAGIC, page, seq, unit);
}

/* Leaves out the bits of the numbers that are no pages. */
static void copy_mask(u8 *to, const u8 *from, u32 units)
{
	memset(to, 0, MASK_BYTES);
	memcpy(to, from, bsf_ceil(units, 8));
	if (units % 8)
		to[units / 8] &= (1 << units % 8) - 1;
	bsf_bit_clear(to, 0);
}

void bsf_bank_mask_encode(const struct bsf_super *sb, u32 bank, void *const *masks, void *unit)
{
	u32 offset = bsf_bank_page(sb, bank) / 8, units;

	bsf_bank_unit(sb, bank, &units);
	copy_mask(unit, (const u8 *)masks[BSF_MASK_PAGES] + offset, units);
	copy_mask((u8 *)unit + MASK_BYTES, (const u8 *)masks[BSF_MASK_IDS] + offset, units);
	bsf_bit_set(unit, 0);
}

/*
 * It has no room for a header, and one bad unit must not hide a root. Zeros lack
 * the bit of the unit itself, and in other data there are ids of pages that are free.
 */
static bool mask_plausible(const u8 *unit)
{
	for (u32 i = 0; i < MASK_BYTES; i++)
		if (unit[MASK_BYTES + i] & ~unit[i])
			return false;
	return bsf_bit(unit, 0) && !bsf_bit(unit + MASK_BYTES, 0);
}

/* A mask that is bad or cannot be read leaves the roots and the leaves to a scan. */
int bsf_bank_masks_read(struct bsf_loader *loader)
{
	struct bsf_image *image = loader->image;

	for (u32 bank = 0; bank < image->sb.nr_banks; bank++) {
		u32 offset = bsf_bank_page(&image->sb, bank) / 8, units;
		const void *unit;
		int err = bsf_view(image, bsf_bank_unit(&image->sb, bank, &units), &unit);

		if (err ? bsf_media_error(err) : !mask_plausible(unit)) {
			loader->disk_sound[BSF_MASK_PAGES] = false;
			image->masks_stale = true;
			continue;
		}
		if (err)
			return err;
		copy_mask((u8 *)loader->disk[BSF_MASK_PAGES] + offset, unit, units);
		copy_mask((u8 *)loader->disk[BSF_MASK_IDS] + offset, (const u8 *)unit + MASK_BYTES,
			  units);
	}
	return 0;
}

/* Keeps the first sound copy. */
static int read_copy(struct bsf_loader *loader, u32 page, struct bsf_directory *banks)
{
	struct bsf_image *image = loader->image;
	struct bsf_super *sb = &image->sb;
	const void *unit;
	const char *why;
	int err = bsf_view(image, bsf_page_unit(sb, page), &unit);

	if (err && !bsf_media_error(err))
		return err;
	why = err ? "cannot be read" :
		    bsf_directory_decode(image, unit, BSF_BANKS_MAGIC, page, banks);
	if (why) {
		bsf_report(loader, false, BSF_NO_BLOB, "page %u of the banks' directory %s", page,
			   why);
		image->banks_stale = true;
		return 0;
	}
	image->banks_lost = false;
	for (u32 i = sb->nr_banks ? banks->nr_runs : 0; i < banks->nr_runs; i++) {
		if (!bsf_banks_can_add(sb, banks->run[i]))
			return bsf_fail(image, -EUCLEAN, "the store has too many metadata pages");
		bsf_banks_add(sb, banks->run[i]);
	}
	return 0;
}

int bsf_banks_load(struct bsf_loader *loader)
{
	struct bsf_image *image = loader->image;
	struct bsf_directory *banks;
	int err = 0;

	if (!image->sb.banks_page[0])
		return 0;
	banks = bsf_alloc(sizeof(*banks));
	if (!banks)
		return -ENOMEM;
	image->banks_lost = true;
	for (u32 i = 0; !err && i < BSF_DIRECTORY_COPIES; i++)
		err = read_copy(loader, image->sb.banks_page[i], banks);
	bsf_free(banks);
	if (!err && image->banks_lost) {
		if (!image->salvage)
			return bsf_fail(image, -EUCLEAN,
					"both copies of the banks' directory are damaged");
		loader->incomplete = true;
	}
	bsf_directory_mark(&image->sb.banks, image->used[BSF_MASK_CLUSTERS]);
	return err;
}
