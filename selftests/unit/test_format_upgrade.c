// SPDX-License-Identifier: GPL-2.0
/* An upgrade leaves every block where it was, wherever the power fails. */
#include "format/margins.h"
#include "format_test.h"

static struct sample *roomy_sample(void)
{
	struct off_options options = { .name = "roomy", .cluster_size = 128 << 10, .pages = 60 };

	return sample_make_scattered(&options, 6 << 20);
}

static struct off_upgrade run_upgrade(struct memdev *mem)
{
	struct off_upgrade result = {};

	if (off_upgrade(&mem->device, &result))
		fail_msg("%s", result.why);
	return result;
}

/* Returns the format's version. */
static u32 assert_whole(struct sample *s, struct memdev *mem)
{
	struct off_store store;
	u32 version;

	load_clean(&store, mem);
	version = bsf_format_version(&store.image.sb);
	assert_int_equal(store.image.nr_blobs, SAMPLE_BLOBS + 1);
	for (int i = 0; i < SAMPLE_BLOBS; i++)
		assert_placed(&store, s, i);
	off_store_close(&store);

	assert_int_equal(load_strictly(&store, mem), 0);
	assert_int_equal(store.log.count[OFF_FAULT], 0);
	off_store_close(&store);
	for (u32 cluster = s->sb.first_cluster; cluster < s->sb.nr_clusters; cluster++) {
		u64 unit = (u64)cluster * s->sb.cluster_blocks, index;

		if (mem == &s->mem || !bsf_bit(s->used[BSF_MASK_CLUSTERS], cluster) ||
		    bsf_journal_area_index(&s->sb, unit, &index))
			continue;
		for (u32 i = 0; i < s->sb.cluster_blocks; i++)
			assert_null(mem->units[unit + i]);
	}
	return version;
}

/* Each first leaf is in its anchor, and no free page holds a leaf. */
static void assert_settled(struct memdev *mem)
{
	struct bsf_leaf_place at;
	struct off_store store;
	const struct bsf_super *sb = &store.image.sb;

	load_clean(&store, mem);
	assert_int_equal(store.log.nr_findings, 0);
	assert_true(bsf_super_has_mark(memdev_peek(mem, 0)));
	for (u32 i = 0; i < store.image.nr_leaves; i++) {
		at = store.image.leaves[i].at;
		assert_int_equal(at.page == at.anchor, !at.first);
	}
	for (u32 page = 0; page < bsf_total_pages(sb); page++) {
		const void *unit = bsf_page_exists(sb, page) ?
				   memdev_peek(mem, bsf_page_unit(sb, page)) : NULL;

		if (unit && !bsf_bit(store.image.used[BSF_MASK_PAGES], page))
			assert_false(bsf_leaf_identify(sb, unit, page, &at));
	}
	off_store_close(&store);
}

static void cut_everywhere(struct sample *s)
{
	u32 seen[3] = {};

	for (long writes = 1, err = -EIO; err; writes++) {
		for (u64 seed = 0; seed < 3; seed++) {
			struct off_upgrade result = {};
			struct memdev mem;

			memdev_overlay(&mem, &s->mem);
			mem.writes_left = writes;
			err = off_upgrade(&mem.device, &result);
			assert_true(!err || err == -EIO);
			memdev_crash(&mem, writes * 3 + seed, seed ? 512 : BSF_UNIT);
			seen[assert_whole(s, &mem)]++;
			if (seed == 1) {
				run_upgrade(&mem);
				assert_int_equal(assert_whole(s, &mem), 2);
			}
			if (!err)
				assert_settled(&mem);
			memdev_free(&mem);
		}
	}
	assert_true(seen[1] > 30 && seen[2] > 30);
	sample_free(s);
}

static void it_survives_every_cut(void **state)
{
	cut_everywhere(roomy_sample());
}

static void it_survives_every_cut_with_a_bank(void **state)
{
	cut_everywhere(sample_make(SAMPLE_SCATTERED));
}

static void it_survives_every_cut_with_a_journal_to_replay(void **state)
{
	struct sample *s = roomy_sample();

	sample_leave_journal(s);
	cut_everywhere(s);
}

static void thin_blobs_give_back_what_they_never_wrote(void **state)
{
	struct sample *s = roomy_sample();
	u64 unwritten = sample_unit(s, BLOB_MIDDLE, 205), partial = sample_unit(s, BLOB_MIDDLE, 1);
	struct off_store store;

	/* MIDDLE has five clusters, of which two have one written block, and two have 13. */
	assert_int_equal(run_upgrade(&s->mem).freed, (5 * 32 - 2 * 1 - 2 * 13) * BSF_UNIT);
	load_clean(&store, &s->mem);
	assert_int_equal(store.image.sb.nr_banks, 0);
	assert_false(store.image.masks_stale);
	assert_false(bsf_bit(store.image.used[BSF_MASK_CLUSTERS], unwritten / 32));
	assert_int_equal(bsf_blocks_next(store.image.blocks, partial, partial + 32, false),
			 partial + 1);
	assert_false(bsf_blocks_any(store.image.blocks, partial + 1, 31));
	assert_int_equal(off_map_of(blob_of(&store, s, BLOB_THICK))->families->leaves->owned, 128);
	off_store_close(&store);

	s->mem.writes = 0;
	assert_false(run_upgrade(&s->mem).converted);
	assert_int_equal(s->mem.writes, 0);
	sample_free(s);
}

static void settings_and_checksums_stay(void **state)
{
	struct sample *s = roomy_sample();
	struct bsf_directory sums = { 1, 1, { { 34, 1 } } };
	struct off_store store;

	bsf_directory_mark(&sums, s->used[BSF_MASK_CLUSTERS]);
	for (u32 i = 0; i < BSF_DIRECTORY_COPIES; i++) {
		s->sb.sums_page[i] = off_take_page(&s->w);
		bsf_sums_encode(&s->sb, &sums, s->sb.sums_page[i], 1,
				sample_page(s, s->sb.sums_page[i]));
	}
	s->sb.incompat |= BSF_INCOMPAT_CHECKSUM;
	off_put_super(&s->w);
	s->blob[BLOB_BASE].root.flags = BSF_BLOB_DELETED;
	s->blob[BLOB_THICK].root.flags = BSF_BLOB_CHECKSUM;
	s->blob[BLOB_MIDDLE].root.job = BLOBSTORE_JOB_INFLATE;
	s->blob[BLOB_MIDDLE].root.thin = false;
	for (int i = BLOB_BASE; i <= BLOB_THICK; i++)
		sample_put(s, i);

	assert_int_equal(run_upgrade(&s->mem).freed, 0);
	assert_int_equal(assert_whole(s, &s->mem), 2);
	load_clean(&store, &s->mem);
	assert_memory_equal(store.image.sums, &sums, sizeof(sums));
	off_store_close(&store);
	sample_free(s);
}

static void assert_not_upgraded(struct sample *s, enum off_refusal refusal, const char *why)
{
	struct off_upgrade result = {};

	s->mem.writes = 0;
	assert_int_equal(off_upgrade(&s->mem.device, &result), -EINVAL);
	assert_int_equal(result.refusal, refusal);
	if (!strstr(result.why, why))
		fail_msg("'%s' lacks '%s'", result.why, why);
	assert_int_equal(s->mem.writes, 0);
	sample_free(s);
}

static void a_refusal_writes_nothing(void **state)
{
	struct sample *s = roomy_sample();
	struct off_map_page *map_page;

	damage_find("extents-flipped")->apply(s);
	assert_not_upgraded(s, OFF_REFUSED_DAMAGED, "with 1 fault");
	assert_not_upgraded(sample_make(SAMPLE_SPDK), OFF_REFUSED_KIND, "compat=native");
	assert_not_upgraded(sample_make(SAMPLE_NATIVE), OFF_REFUSED_MARGINS, "in 1 cluster;");

	s = roomy_sample();
	s->sb.ro_compat = 0x100;
	off_put_super(&s->w);
	assert_not_upgraded(s, OFF_REFUSED_KIND, "newer version");

	/* The clusters in the margins stay free, and must not become a bank. */
	s = sample_make(SAMPLE_SCATTERED);
	map_page = s->blob[BLOB_LEAF].map.map_pages;
	for (u32 cluster = 0; cluster < s->sb.nr_clusters; cluster++) {
		if (bsf_bit(s->used[BSF_MASK_CLUSTERS], cluster) ||
		    bsf_cluster_in_margin(&s->sb, cluster))
			continue;
		bsf_bit_set(s->used[BSF_MASK_CLUSTERS], cluster);
		bsf_map_page_set(&map_page->map_page, 100 + cluster, cluster);
	}
	sample_put(s, BLOB_LEAF);
	assert_not_upgraded(s, OFF_REFUSED_PAGES, "free clusters cannot");
}

static int (*real_write)(struct off_device *device, u64 unit, u32 count, const void *buf);

static int lose_leaves(struct off_device *device, u64 unit, u32 count, const void *buf)
{
	const struct bsf_disk_leaf *leaf = buf;

	if (!memcmp(leaf->magic, BSF_LEAF_MAGIC, sizeof(leaf->magic)) && leaf->first)
		return 0;
	return real_write(device, unit, count, buf);
}

static void a_lost_write_keeps_format_1(void **state)
{
	struct sample *s = roomy_sample();
	struct off_upgrade result = {};

	real_write = s->mem.device.write;
	s->mem.device.write = lose_leaves;
	assert_int_equal(off_upgrade(&s->mem.device, &result), -EIO);
	assert_non_null(strstr(result.why, "stays in format 1"));
	assert_int_equal(assert_whole(s, &s->mem), 1);
	sample_free(s);
}

int main(void)
{
	const struct CMUnitTest tests[] = {
		cmocka_unit_test(it_survives_every_cut),
		cmocka_unit_test(it_survives_every_cut_with_a_bank),
		cmocka_unit_test(it_survives_every_cut_with_a_journal_to_replay),
		cmocka_unit_test(thin_blobs_give_back_what_they_never_wrote),
		cmocka_unit_test(settings_and_checksums_stay),
		cmocka_unit_test(a_refusal_writes_nothing),
		cmocka_unit_test(a_lost_write_keeps_format_1),
	};

	return cmocka_run_group_tests(tests, NULL, NULL);
}
