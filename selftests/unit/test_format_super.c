// SPDX-License-Identifier: GPL-2.0
/* The superblock, its copy, the journal area, the masks and the layout of a new store. */
#include "format_test.h"

static void crc_matches_the_standard(void **state)
{
	assert_int_equal(~bsf_crc32c(~0U, "123456789", 9), 0xe3069283);
}

static void an_update_changes_one_sector(void **state)
{
	struct sample *s = sample_make(SAMPLE_SPDK);
	struct bsf_super *sb = &s->sb, decoded;
	u8 before[BSF_UNIT];
	u32 need;

	memcpy(before, sb->raw, BSF_UNIT);
	assert_int_equal(bsf_journal_area_place(sb, s->used[BSF_MASK_CLUSTERS], &need), 0);
	for (u64 seed = 0, round = 0; round < 100; round++) {
		sb->extended = round % 3;
		sb->journal_nonce = fixture_random(&seed);
		sb->super_blob = fixture_random(&seed);
		bsf_super_encode(sb);
		assert_memory_equal(sb->raw + 512, before + 512, BSF_UNIT - 512);
		assert_null(bsf_super_decode(&decoded, sb->raw, sb->size));
		assert_int_equal(decoded.super_blob, sb->super_blob);
		assert_int_equal(decoded.journal_nonce, sb->extended ? sb->journal_nonce : 0);
		assert_int_equal(decoded.clean, !sb->extended);
		assert_int_equal(get_unaligned_le32(sb->raw + 8) > BSF_SPDK_VERSION, sb->extended);
	}
	sample_free(s);
}

static void every_byte_is_checked(void **state)
{
	struct sample *s = sample_make(SAMPLE_NATIVE);
	struct bsf_super decoded;

	for (u32 i = 0; i < BSF_UNIT; i++) {
		s->sb.raw[i] ^= 1;
		assert_non_null(bsf_super_decode(&decoded, s->sb.raw, s->sb.size));
		s->sb.raw[i] ^= 1;
	}
	sample_free(s);
}

static void features_follow_their_class(void **state)
{
	struct sample *s = sample_make(SAMPLE_NATIVE);
	struct off_log log = {};

	s->sb.compat = 0x100;
	off_put_super(&s->w);
	assert_all_intact(s);
	assert_true(bsf_writable(&s->sb));

	s->sb.ro_compat = 0x100;
	off_put_super(&s->w);
	assert_all_intact(s);
	assert_false(bsf_writable(&s->sb));
	s->mem.writes = 0;
	assert_int_equal(off_repair(&s->mem.device, &log), -EOPNOTSUPP);
	assert_int_equal(s->mem.writes, 0);

	s->sb.incompat = 0x100;
	off_put_super(&s->w);
	assert_refused(&s->mem, -EOPNOTSUPP, "feature");
	sample_free(s);
}

#define FIELD(name) offsetof(struct bsf_disk_super, name)

static void absurd_geometry_is_refused(void **state)
{
	static const struct {
		size_t offset;
		u32 value;
		const char *says;
	} cases[] = {
		{ FIELD(version), 4, "newer" },
		{ FIELD(version), 0, "invalid version" },
		{ FIELD(cluster_size), 0, "cluster size" },
		{ FIELD(cluster_size), 5000, "cluster size" },
		{ FIELD(cluster_size), 1U << 31, "do not fit" },
		{ FIELD(page_size), 12288, "page size" },
		{ FIELD(block_size), 8192, "block size" },
		{ FIELD(md_len), U32_MAX, "do not fit" },
		{ FIELD(md_len), 0, "do not fit" },
		{ FIELD(md_start), 3, "overlaps" },
		{ FIELD(page_mask.start), 0, "overlaps" },
		{ FIELD(id_mask.start), 1, "overlaps" },
		{ FIELD(cluster_mask.count), 0, "too short" },
		{ FIELD(size) + 4, 1, "larger than its device" },
		{ FIELD(ext.journal_area[0].start), 0, "outside the data clusters" },
		{ FIELD(ext.journal_area[0].count), U32_MAX, "outside the data clusters" },
		{ FIELD(ext.journal_area[0].count), 1, "too small" },
		{ FIELD(ext.journal_units), 3, "journal's size" },
		{ FIELD(ext.spare_pages), U32_MAX, "too many" },
		{ FIELD(ext.state), 0x80, "unknown" },
	};
	struct sample *s = sample_make(SAMPLE_NATIVE);

	for (size_t i = 0; i < ARRAY_SIZE(cases); i++) {
		struct bsf_super sb = s->sb;
		struct bsf_disk_super *disk = (void *)sb.raw;
		const char *why;

		put_unaligned_le32(cases[i].value, sb.raw + cases[i].offset);
		disk->ext.hash = cpu_to_le64(bsf_super_hash(disk));
		bsf_page_seal(disk);
		why = bsf_super_decode(&sb, disk, s->sb.size);
		if (!why || !strstr(why, cases[i].says))
			fail_msg("case %zu: %s", i, why ?: "accepted");
	}
	sample_free(s);
}

static void the_copy_stands_in(void **state)
{
	struct sample *s = sample_make(SAMPLE_NATIVE);
	struct off_store store;

	sample_leave_journal(s);
	s->mem.bad_unit = 0;
	assert_int_equal(load_strictly(&store, &s->mem), 0);
	assert_true(store.image.super_stale && store.image.from_copy);
	assert_intact(&store, s, BLOB_LEAF);
	off_store_close(&store);

	/* Something else has been formatted over the start of the device. */
	s->mem.bad_unit = U64_MAX;
	for (u32 unit = 0; unit < s->sb.md_start; unit++)
		memset(memdev_unit(&s->mem, unit), 0x77, BSF_UNIT);
	assert_refused(&s->mem, -EUCLEAN, "no blobstore signature");
	sample_free(s);
}

/* The old store's roots and its superblock's copy lie in the new one's metadata pages. */
static void an_older_store_never_returns(void **state)
{
	struct off_options options = { .name = "new", .cluster_size = 128 << 10, .pages = 300 };
	struct sample *s = sample_make(SAMPLE_NATIVE);
	struct off_store store;
	struct bsf_super sb;
	char why[BSF_WHY];

	assert_int_equal(off_plan(&sb, &s->mem.device, &options, why), 0);
	assert_int_equal(off_format(&s->mem.device, &sb, "new"), 0);
	assert_int_equal(sb.md_start, s->sb.md_start);
	memset(memdev_unit(&s->mem, 0), 0, BSF_UNIT);
	for (int lost = 0; lost < 2; lost++) {
		load(&store, &s->mem);
		assert_memory_equal(store.image.sb.uuid, sb.uuid, 16);
		assert_int_equal(store.image.scanned, lost);
		assert_int_equal(store.image.nr_blobs, 1);
		off_store_close(&store);
		memset(memdev_unit(&s->mem, bsf_mask_unit(&sb, BSF_MASK_PAGES, 0)), 0xff, BSF_UNIT);
		memset(memdev_unit(&s->mem, bsf_mask_unit(&sb, BSF_MASK_IDS, 0)), 0xff, BSF_UNIT);
	}
	sample_free(s);
}

static int plan(struct bsf_super *sb, u64 size, struct off_options options)
{
	struct off_device device = { .dev.size = size, .sector_size = 512 };
	char why[BSF_WHY];

	options.name = "store";
	return off_plan(sb, &device, &options, why);
}

static void layouts_meet_their_promises(void **state)
{
	struct off_options options = {};
	struct bsf_super sb;

	for (u64 size = 24 << 20; size <= 17ULL << 40; size = size * 7 + 512) {
		for (u64 cluster = 64 << 10; cluster <= size / 16 && cluster <= 64 << 20;
		     cluster *= 16) {
			options.cluster_size = cluster;
			assert_int_equal(plan(&sb, size, options), 0);
			assert_true(sb.max_clusters >= min_t(u64, 64 * size / cluster, U32_MAX));
			assert_true(sb.md_len >= min_t(u64, 32768, size / 32 / BSF_UNIT));
			assert_true(is_power_of_2(bsf_journal_area_unit(&sb, 0)));
			assert_in_range(sb.journal_units, 255, BSF_MAX_JOURNAL_UNITS);

			bsf_super_grow(&sb, U64_MAX);
			assert_int_equal(sb.nr_clusters, sb.max_clusters);
			assert_null(bsf_super_derive(&sb));
		}
	}
	assert_int_equal(plan(&sb, 16ULL << 40, (struct off_options){ .cluster_size = 4096 }),
			 -EINVAL);
	assert_int_equal(plan(&sb, 2 << 20, (struct off_options){}), -ENOSPC);
	assert_int_equal(plan(&sb, 8 << 20, (struct off_options){ .cluster_size = 64 << 20 }),
			 -ENOSPC);
}

static void the_journal_area_fits_scattered_space(void **state)
{
	struct off_options options = { .policy = BSF_POLICY_SPDK, .cluster_size = 64 << 10 };
	struct bsf_super sb;
	u8 used[128];
	u32 need;
	u64 index;

	assert_int_equal(plan(&sb, 64 << 20, options), 0);
	memset(used, 0x7f, sizeof(used));
	bsf_mark_reserved(&sb, used);
	assert_int_equal(bsf_journal_area_place(&sb, used, &need), 0);
	assert_true(sb.nr_journal_area > 1 && sb.spare_pages && sb.journal_units >= 64);
	for (u32 i = 0; i <= sb.journal_units + sb.spare_pages; i++) {
		assert_false(bsf_bit(used, bsf_journal_area_unit(&sb, i) / sb.cluster_blocks));
		assert_true(bsf_journal_area_index(&sb, bsf_journal_area_unit(&sb, i), &index));
		assert_int_equal(index, i);
	}

	memset(used, 0xff, sizeof(used));
	for (u32 i = 1; i < need; i++)
		bsf_bit_clear(used, 100 + 2 * i);
	assert_int_equal(bsf_journal_area_place(&sb, used, &need), -ENOSPC);
	bsf_bit_clear(used, 999);
	assert_int_equal(bsf_journal_area_place(&sb, used, &need), 0);
}

static void masks_span_units(void **state)
{
	struct bsf_super sb = { .md_len = 65499, .mask[BSF_MASK_PAGES].count = 3 };
	u8 *bits = bsf_bits_alloc(sb.md_len + 64), disk[3 * BSF_UNIT];

	for (u64 seed = 0, i = 0; i < sb.md_len / 8 + 8; i++)
		bits[i] = fixture_random(&seed) | 0x89;
	assert_int_equal(bsf_mask_units(&sb, BSF_MASK_PAGES), 3);
	for (u32 index = 0; index < 3; index++)
		bsf_mask_encode(&sb, BSF_MASK_PAGES, bits, index, disk + index * BSF_UNIT);
	assert_int_equal(get_unaligned_le32(disk + 1), sb.md_len);
	for (u32 bit = 0; bit < (sizeof(disk) - 5) * 8; bit++)
		assert_int_equal(bsf_bit(disk + 5, bit), bit < sb.md_len && bsf_bit(bits, bit));
	bsf_free(bits);
}

int main(void)
{
	const struct CMUnitTest tests[] = {
		cmocka_unit_test(crc_matches_the_standard),
		cmocka_unit_test(an_update_changes_one_sector),
		cmocka_unit_test(every_byte_is_checked),
		cmocka_unit_test(features_follow_their_class),
		cmocka_unit_test(absurd_geometry_is_refused),
		cmocka_unit_test(the_copy_stands_in),
		cmocka_unit_test(an_older_store_never_returns),
		cmocka_unit_test(layouts_meet_their_promises),
		cmocka_unit_test(the_journal_area_fits_scattered_space),
		cmocka_unit_test(masks_span_units),
	};

	return cmocka_run_group_tests(tests, NULL, NULL);
}
