// SPDX-License-Identifier: GPL-2.0
/*
 * A superblock that decodes can be encoded, grown and given a journal area, on any size
 * of device.
 */
#include "fuzz.h"

#define MOST_BITS (1U << 16)

static void expect_sound(struct bsf_super *sb, u64 device_size)
{
	u64 units = sb->size / BSF_UNIT;
	struct bsf_super again;

	expect(sb->size <= device_size && sb->nr_clusters <= sb->max_clusters);
	expect(bsf_page_unit(sb, sb->md_len - 1) < (u64)sb->first_cluster * sb->cluster_blocks);
	expect(bsf_page_unit(sb, sb->md_len + sb->spare_pages - 1) < units);
	for (u32 mask = 0; mask < BSF_MASKS; mask++)
		expect(!sb->mask[mask].count ||
		       bsf_mask_unit(sb, mask, bsf_mask_units(sb, mask)) <= bsf_page_unit(sb, 0));
	bsf_super_encode(sb);
	expect(!bsf_super_decode(&again, sb->raw, device_size));
	expect(bsf_same_layout(&again, sb) && again.size == sb->size);
}

static void borrow(struct bsf_super *sb, u64 seed, u64 device_size)
{
	u8 *used = bsf_bits_alloc(sb->nr_clusters);
	u32 need;
	int err;

	for (u32 run = 0; run < 64; run++) {
		u32 start = fixture_random(&seed) % sb->nr_clusters / 8;

		memset(used + start, fixture_random(&seed),
		       fixture_random(&seed) % (sb->nr_clusters / 8 - start + 1));
	}
	bsf_mark_reserved(sb, used);
	err = bsf_journal_area_place(sb, used, &need);
	expect(!err || err == -ENOSPC);
	for (const struct bsf_run *run = sb->journal_area;
	     run < sb->journal_area + sb->nr_journal_area; run++)
		expect(bsf_bit_next(used, run->start, run->start + run->count, true) ==
		       run->start + run->count);
	sb->extended = !err;
	if (!err)
		expect_sound(sb, device_size);
	bsf_free(used);
}

/* The input is XORed into a sound superblock; its first byte chooses which, and the device. */
int LLVMFuzzerTestOneInput(const u8 *data, size_t size)
{
	static struct sample *samples[4];
	struct bsf_super sb;
	u64 device_size;

	if (!size)
		return 0;
	samples[data[0] & 3] = samples[data[0] & 3] ?: sample_make(data[0] & 3);
	sb = samples[data[0] & 3]->sb;
	device_size = 1ULL << data[0] / 4;
	for (size_t i = 1; i < size && i < 500; i++)
		sb.raw[7 + i] ^= data[i];
	((struct bsf_disk_super *)sb.raw)->ext.hash = cpu_to_le64(bsf_super_hash((void *)sb.raw));
	bsf_page_seal(sb.raw);
	if (bsf_super_decode(&sb, sb.raw, device_size))
		return 0;

	expect_sound(&sb, device_size);
	if (!sb.extended && sb.nr_clusters <= MOST_BITS)
		borrow(&sb, xxh64(data, size, 0), device_size);
	bsf_super_grow(&sb, device_size);
	expect_sound(&sb, device_size);
	return 0;
}
