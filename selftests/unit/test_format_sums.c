// SPDX-License-Identifier: GPL-2.0
/* The checksum table's directory: loading it, losing it and repairing it. */
#include "format_test.h"

/* A sample whose THICK blob has checksums. */
static struct sample *make(struct bsf_directory *sums)
{
	struct sample *s = sample_make(SAMPLE_NATIVE);

	*sums = (struct bsf_directory){ 1, 1, { { s->sb.nr_clusters - 1, 1 } } };
	bsf_directory_mark(sums, s->used[BSF_MASK_CLUSTERS]);
	for (u32 i = 0; i < BSF_DIRECTORY_COPIES; i++) {
		u32 page = off_take_page(&s->w);

		s->sb.sums_page[i] = page;
		bsf_sums_encode(&s->sb, sums, page, 1, sample_page(s, page));
	}
	s->sb.incompat |= BSF_INCOMPAT_CHECKSUM;
	off_put_super(&s->w);
	s->blob[BLOB_THICK].root.flags |= BSF_BLOB_CHECKSUM;
	sample_put(s, BLOB_THICK);
	return s;
}

static void units_follow_the_runs(void **state)
{
	struct bsf_directory sums = { 3, 2, { { 100, 2 }, { 50, 1 } } };
	struct bsf_super sb = { .cluster_blocks = 4 };

	assert_int_equal(bsf_sums_unit(&sb, &sums, 511), 400);
	assert_int_equal(bsf_sums_unit(&sb, &sums, 8 * 512 - 1), 407);
	assert_int_equal(bsf_sums_unit(&sb, &sums, 8 * 512), 200);
}

static void one_copy_is_enough(void **state)
{
	for (u32 i = 0; i < BSF_DIRECTORY_COPIES; i++) {
		struct off_store store;
		struct bsf_directory sums;
		struct sample *s = make(&sums);

		assert_all_intact(s);
		((u8 *)sample_page(s, s->sb.sums_page[i]))[24] ^= 1;
		load(&store, &s->mem);
		assert_true(log_says(&store.log, OFF_FAULT, "checksum directory has a bad"));
		assert_memory_equal(store.image.sums, &sums, sizeof(sums));
		off_store_close(&store);
		run_repair(&s->mem);
		assert_all_intact(s);
		sample_free(s);
	}
}

static void assert_table_lost(struct sample *s, u32 cluster, const char *why)
{
	struct off_store store;

	load(&store, &s->mem);
	assert_true(log_says(&store.log, OFF_FAULT, why));
	assert_null(store.image.sums);
	assert_non_null(blob_of(&store, s, BLOB_THICK)->damage);
	assert_intact(&store, s, BLOB_LEAF);
	off_store_close(&store);

	run_repair(&s->mem);
	load_clean(&store, &s->mem);
	assert_false(bsf_has_sums(&store.image.sb));
	assert_false(blob_of(&store, s, BLOB_THICK)->root.flags & BSF_BLOB_CHECKSUM);
	assert_int_equal(off_map_of(blob_of(&store, s, BLOB_THICK))->nr_map_pages, 1);
	assert_false(bsf_bit(store.image.used[BSF_MASK_CLUSTERS], cluster));
	off_store_close(&store);
	sample_free(s);
}

static void forged_runs_are_refused(void **state)
{
	static const struct {
		struct bsf_run run;
		const char *why;
	} cases[] = {
		{ { 0, 1 }, "cannot have" }, { { 47, 2 }, "cannot have" },
		{ { 47, U32_MAX }, "cannot have" }, { { 47, 0 }, "cannot have" },
		{ { 46, 2 }, "does not match" },
	};

	for (u32 i = 0; i < ARRAY_SIZE(cases); i++) {
		struct bsf_directory sums;
		struct sample *s = make(&sums);
		u32 cluster = sums.run[0].start;

		sums.run[0] = cases[i].run;
		for (u32 copy = 0; copy < BSF_DIRECTORY_COPIES; copy++)
			bsf_sums_encode(&s->sb, &sums, s->sb.sums_page[copy], 1,
					sample_page(s, s->sb.sums_page[copy]));
		assert_table_lost(s, cluster, cases[i].why);
	}
}

static void a_root_is_not_taken_for_the_directory(void **state)
{
	struct bsf_directory sums;
	struct sample *s = make(&sums);

	s->sb.sums_page[1] = s->blob[BLOB_LEAF].root.id - BSF_ID_BASE;
	off_put_super(&s->w);
	assert_table_lost(s, sums.run[0].start, "is not its own");
}

static void a_copied_cluster_keeps_its_sums(void **state)
{
	struct off_store store;
	struct bsf_directory sums;
	struct sample *s = make(&sums);
	u32 shared = s->blob[BLOB_THICK].map.map_pages[0].map_page.cluster[0];
	u64 unit = (u64)shared * s->sb.cluster_blocks + 1;
	u64 *table = memdev_unit(&s->mem, bsf_sums_unit(&s->sb, &sums, unit));

	table[unit % BSF_UNIT_SUMS] = 42;
	s->blob[BLOB_LEAF].map.map_pages[0].map_page.cluster[3] = shared;
	sample_put(s, BLOB_LEAF);
	run_repair(&s->mem);
	load_clean(&store, &s->mem);
	unit = off_map_of(blob_of(&store, s, BLOB_THICK))->map_pages[0].map_page.cluster[0];
	assert_int_not_equal(unit, shared);
	unit = unit * s->sb.cluster_blocks + 1;
	table = memdev_unit(&s->mem, bsf_sums_unit(&s->sb, &sums, unit));
	assert_int_equal(table[unit % BSF_UNIT_SUMS], 42);
	off_store_close(&store);
	sample_free(s);
}

int main(void)
{
	const struct CMUnitTest tests[] = {
		cmocka_unit_test(units_follow_the_runs),
		cmocka_unit_test(one_copy_is_enough),
		cmocka_unit_test(forged_runs_are_refused),
		cmocka_unit_test(a_root_is_not_taken_for_the_directory),
		cmocka_unit_test(a_copied_cluster_keeps_its_sums),
	};

	return cmocka_run_group_tests(tests, NULL, NULL);
}
