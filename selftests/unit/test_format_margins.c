// SPDX-License-Identifier: GPL-2.0
/* Where the margins lie, and how format and repair treat them. */
#include "format/margins.h"
#include "format_test.h"

#define KIB	1024ULL
#define MIB	(1024 * KIB)
#define GIB	(1024 * MIB)

static void plan_version(struct bsf_super *sb, u64 size, u64 cluster_size, u32 version)
{
	struct off_options options = {
		.name = "store", .cluster_size = cluster_size, .version = version,
	};
	struct off_device device = { .dev.size = size, .sector_size = 512 };
	char why[BSF_WHY];

	assert_int_equal(off_plan(sb, &device, &options, why), 0);
}

static void plan(struct bsf_super *sb, u64 size, u64 cluster_size)
{
	plan_version(sb, size, cluster_size, 2);
}

static void assert_covered(const struct bsf_super *sb, u64 offset)
{
	if (!bsf_units_in_margin(sb, offset / BSF_UNIT, 1))
		fail_msg("byte %llu of %llu is in no margin", offset, sb->size);
}

/* The guest's tests trace the installed tools. These places include newer versions' too. */
static void known_signatures_are_covered(void **state)
{
	struct bsf_super sb = { .policy = BSF_POLICY_NATIVE };

	for (sb.size = 5 * MIB; sb.size < 1ULL << 50; sb.size = sb.size * 3 + 512) {
		for (u64 luks = 16 * KIB; luks <= 4 * MIB; luks *= 2)
			assert_covered(&sb, luks);
		/* ZFS's second and third labels */
		assert_covered(&sb, 512 * KIB - 1);
		assert_covered(&sb, sb.size - sb.size % (256 * KIB) - 512 * KIB);
		/* Promise RAID, bcachefs and GPT */
		assert_covered(&sb, sb.size - 3087 * 512);
		assert_covered(&sb, sb.size - MIB);
		assert_covered(&sb, sb.size - 1);
		/* mdadm's search for DDF */
		if (sb.size >= 4 * GIB)
			assert_covered(&sb, sb.size - 32 * MIB);
	}
}

static void the_tail_never_moves_back(void **state)
{
	u64 before = 0;

	for (u64 size = 0; size < 5 * GIB; size += 100 * KIB + 512) {
		struct bsf_span tail = bsf_margin(size, BSF_TAIL_MARGIN);

		assert_true(tail.first >= before);
		assert_true(tail.end - tail.first <= BSF_LONG_TAIL_UNITS + 1);
		before = tail.first;
	}
}

static void runs_list_each_cluster_once(void **state)
{
	struct bsf_run runs[BSF_MARGINS];
	struct bsf_super sb;

	for (u64 size = 4 * MIB; size < 8 * GIB; size = size * 4 + 512) {
		for (u64 cluster = 4 * KIB; cluster <= size / 16 && cluster <= 64 * MIB;
		     cluster *= 4) {
			u32 listed = 0, touched = 0, end = 0;

			plan(&sb, size, cluster);
			for (u32 i = 0, count = bsf_margin_runs(&sb, runs); i < count; i++) {
				assert_true(runs[i].start >= end);
				end = runs[i].start + runs[i].count;
				assert_true(bsf_cluster_in_margin(&sb, runs[i].start));
				assert_true(bsf_cluster_in_margin(&sb, end - 1));
				listed += runs[i].count;
			}
			for (u32 at = sb.first_cluster; at < sb.nr_clusters; at++)
				touched += bsf_cluster_in_margin(&sb, at);
			assert_int_equal(listed, touched);
			assert_true(listed <= BSF_MARGIN_CLUSTERS);
		}
	}
}

static void the_cost_is_as_documented(void **state)
{
	struct bsf_super sb;

	plan(&sb, 16 * MIB, MIB);
	assert_int_equal(bsf_margin_clusters(&sb, NULL), 4);
	plan(&sb, GIB, MIB);
	assert_int_equal(bsf_margin_clusters(&sb, NULL), 2);
	plan(&sb, 1024 * GIB, MIB);
	assert_int_equal(bsf_margin_clusters(&sb, NULL), 32);
	/* Format 2 keeps them until it is handed over. */
	sb.policy = BSF_POLICY_SPDK;
	assert_int_equal(bsf_margin_clusters(&sb, NULL), 32);
	plan_version(&sb, 1024 * GIB, MIB, 1);
	assert_int_equal(bsf_margin_clusters(&sb, NULL), 32);
	sb.policy = BSF_POLICY_SPDK;
	assert_int_equal(bsf_margin_clusters(&sb, NULL), 0);
}

/* Repairs two owners of a cluster, with only the margins and @spared free. Returns the copy. */
static u32 repair_with(struct sample *s, u32 spared)
{
	struct off_store store;
	u32 shared = s->blob[BLOB_THICK].map.map_pages[0].map_page.cluster[0], copy;

	for (u32 at = 0; at < s->sb.nr_clusters; at++)
		if (at != spared && !bsf_cluster_in_margin(&s->sb, at))
			bsf_bit_set(s->used[BSF_MASK_CLUSTERS], at);
	damage_find("cluster-shared")->apply(s);
	off_put_masks(&s->w);
	run_repair(&s->mem);
	load_clean(&store, &s->mem);
	copy = off_map_of(blob_of(&store, s, BLOB_THICK))->map_pages[0].map_page.cluster[0];
	assert_int_not_equal(copy, shared);
	off_store_close(&store);
	return copy;
}

static void repair_takes_a_margin_last(void **state)
{
	struct sample *s = sample_make(SAMPLE_NATIVE);
	u32 past_margin = 4 * MIB / s->sb.cluster_size + 1, copy;

	assert_int_equal(repair_with(s, past_margin), past_margin);
	sample_free(s);

	s = sample_make(SAMPLE_NATIVE);
	copy = repair_with(s, 0);
	assert_true(copy && bsf_cluster_in_margin(&s->sb, copy));
	sample_free(s);
}

int main(void)
{
	const struct CMUnitTest tests[] = {
		cmocka_unit_test(known_signatures_are_covered),
		cmocka_unit_test(the_tail_never_moves_back),
		cmocka_unit_test(runs_list_each_cluster_once),
		cmocka_unit_test(the_cost_is_as_documented),
		cmocka_unit_test(repair_takes_a_margin_last),
	};

	return cmocka_run_group_tests(tests, NULL, NULL);
}
