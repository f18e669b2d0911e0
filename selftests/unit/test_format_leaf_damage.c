// SPDX-License-Identifier: GPL-2.0
/* Damage to a store of format 2 is named, costs only its blobs, and is repaired across cuts. */
#include "format/margins.h"
#include "format_test.h"

/* Whatever a victim may have owned stays taken. */
static void assert_nothing_freed(struct off_store *store, struct sample *s)
{
	for (u32 page = 0; page < bsf_total_pages(&s->sb); page++)
		assert_true(bsf_bit(store->image.used[BSF_MASK_PAGES], page) >=
			    bsf_bit(s->used[BSF_MASK_PAGES], page));
	for (int i = 0; i < SAMPLE_BLOBS; i++) {
		const struct bsf_root *root = &s->blob[i].root;
		u64 *places = places_in_clusters(&s->sb, root, &s->blob[i].map);

		for (u64 block = 0; block < root->clusters * s->sb.cluster_blocks; block++) {
			u64 unit = places[block] / 4, cluster = unit / s->sb.cluster_blocks;

			if (!unit)
				continue;
			assert_true(bsf_bit(store->image.used[BSF_MASK_CLUSTERS], cluster));
			assert_true(bsf_blocks_any(store->image.blocks, unit, 1) ||
				    !bsf_blocks_any(store->image.blocks,
						    cluster * s->sb.cluster_blocks,
						    s->sb.cluster_blocks));
		}
		free(places);
	}
}

static void assert_contained(struct sample *s, const struct damage *damage)
{
	struct off_store store;

	assert_int_equal(load_strictly(&store, &s->mem), 0);
	verify_promises(&store);
	assert_int_equal(store.image.nr_blobs, SAMPLE_BLOBS + 2);
	for (int i = 0; i < SAMPLE_BLOBS; i++)
		if (damage->victims >> i & 1)
			assert_non_null(blob_of(&store, s, i)->damage);
		else
			assert_placed(&store, s, i);
	assert_nothing_freed(&store, s);
	off_store_close(&store);

	load(&store, &s->mem);
	assert_true(log_says(&store.log, OFF_FAULT, damage->says));
	off_store_close(&store);
}

/* A child of a blob that is removed loses its parent, and nothing else. */
static void assert_repaired(struct sample *s, struct memdev *mem, u32 victims)
{
	struct off_store store;
	const struct bsf_super *sb = &store.image.sb;
	struct bsf_leaf_place at;

	load_clean(&store, mem);
	assert_false(store.image.masks_stale || store.image.super_stale);
	assert_non_null(bsf_blob_find(&store.image, s->banked));
	for (int i = 0; i < SAMPLE_BLOBS; i++) {
		if (victims >> i & 1)
			continue;
		if (!bsf_blob_find(&store.image, s->blob[i].root.parent))
			blob_of(&store, s, i)->root.parent = s->blob[i].root.parent;
		assert_placed(&store, s, i);
		assert_false(blob_of(&store, s, i)->rewrite);
	}
	for (u32 page = 0; page < bsf_total_pages(sb); page++) {
		const void *unit = bsf_page_exists(sb, page) ?
				   memdev_peek(mem, bsf_page_unit(sb, page)) : NULL;

		if (unit && !bsf_bit(store.image.used[BSF_MASK_PAGES], page))
			assert_false(bsf_leaf_identify(sb, unit, page, &at));
	}
	for (u32 cluster = 0; cluster < sb->nr_clusters; cluster++)
		if (bsf_cluster_in_margin(sb, cluster))
			assert_false(bsf_blocks_any(store.image.blocks,
						    (u64)cluster * sb->cluster_blocks,
						    sb->cluster_blocks));
	off_store_close(&store);
}

static void cut_repair_everywhere(struct sample *s, u32 victims)
{
	for (long writes = 1, err = -EIO; err; writes++) {
		struct off_log log = {};
		struct memdev mem;

		memdev_overlay(&mem, &s->mem);
		mem.writes_left = writes;
		err = off_repair(&mem.device, &log);
		off_log_free(&log);
		memdev_crash(&mem, writes, 512);
		if (err) {
			assert_int_equal(err, -EIO);
			run_repair(&mem);
		}
		assert_repaired(s, &mem, victims);
		memdev_free(&mem);
	}
}

static void damage_is_survived(void **state)
{
	const struct damage *damage = *state;
	struct sample *s = sample_make(SAMPLE_LEAVES);

	damage->apply(s);
	s->mem.writes = 0;
	assert_contained(s, damage);
	assert_int_equal(s->mem.writes, 0);
	cut_repair_everywhere(s, damage->victims);
	sample_free(s);
}

static void an_unreadable_leaf_costs_its_blob(void **state)
{
	struct damage damage = { .victims = 1 << BLOB_MIDDLE, .says = "cannot be read" };
	struct sample *s = sample_make(SAMPLE_LEAVES);
	struct sample_leaf leaf;

	sample_get_leaf(s, BLOB_MIDDLE, 1, &leaf);
	s->mem.bad_unit = bsf_page_unit(&s->sb, leaf.at.page);
	assert_contained(s, &damage);
	cut_repair_everywhere(s, damage.victims);
	sample_free(s);
}

static void untidy_leaves_are_no_damage(void **state)
{
	struct sample *s = sample_make(SAMPLE_LEAVES);
	struct off_store store;

	sample_leave_untidy(s);
	load_clean(&store, &s->mem);
	assert_true(log_says(&store.log, OFF_NOTICE, "untidy"));
	for (int i = 0; i < SAMPLE_BLOBS; i++) {
		assert_placed(&store, s, i);
		assert_int_equal(blob_of(&store, s, i)->rewrite,
				 i == BLOB_MIDDLE || i == BLOB_WIDE);
	}
	off_store_close(&store);
	cut_repair_everywhere(s, 0);
	sample_free(s);
}

static void repair_losing(struct sample *s, const char *lost, struct off_store *store)
{
	struct off_log log = {};

	assert_int_equal(off_repair(&s->mem.device, &log), 0);
	assert_true(log_says(&log, OFF_LOST, lost));
	off_log_free(&log);
	load_clean(store, &s->mem);
}

static void a_lost_leaf_costs_exactly_its_range(void **state)
{
	for (u32 index = 0; index < 3; index++) {
		struct sample *s = sample_make(SAMPLE_LEAVES);
		struct sample_leaf leaf;
		struct off_store store;
		char lost[80];

		sample_get_leaf(s, BLOB_MIDDLE, index * 3, &leaf);
		memset(sample_page(s, leaf.at.page), 0, BSF_UNIT);
		snprintf(lost, sizeof(lost), "bytes %u to %u now read as its parent's",
			 leaf.at.first * BSF_UNIT, leaf.at.end * BSF_UNIT - 1);
		repair_losing(s, lost, &store);
		assert_placed_except(&store, s, BLOB_MIDDLE, leaf.at.first, leaf.at.end);
		off_store_close(&store);
		sample_free(s);
	}
}

static void each_owner_keeps_the_data(void **state)
{
	struct sample *s = sample_make(SAMPLE_LEAVES);
	u64 shared = sample_unit(s, BLOB_MIDDLE, 100), *places;
	struct off_store store;

	for (u32 i = 0; i < 16; i++)
		*(u8 *)memdev_unit(&s->mem, shared + i) = i;
	leaf_damage_find("blocks-interleaved")->apply(s);
	repair_losing(s, "its own copy", &store);
	assert_placed(&store, s, BLOB_MIDDLE);
	assert_true(off_map_of(blob_of(&store, s, BLOB_LEAF))->families->nr_leaves > 1);
	places = places_of(&store, blob_of(&store, s, BLOB_LEAF));
	for (u32 i = 0; i < 16; i++)
		assert_int_equal(*(u8 *)memdev_unit(&s->mem, places[1000 + i] / 4), i);
	for (u32 i = 2; i < BSF_LEAF_EXTENTS; i++)
		assert_int_equal(places[2000 + 2 * i], BSF_ZERO);
	free(places);
	off_store_close(&store);
	sample_free(s);
}

static void leaves_stay_with_the_map_page_that_they_name(void **state)
{
	struct sample *s = sample_make(SAMPLE_LEAVES);
	struct sample_blob *leaf = &s->blob[BLOB_LEAF];
	struct off_store store;

	leaf->map.map_pages[0].at.page = s->blob[BLOB_BASE].map.map_pages[1].at.page;
	off_put_root(&s->w, &leaf->root, &leaf->map);
	repair_losing(s, "bytes 0 to 67108863", &store);
	assert_placed(&store, s, BLOB_BASE);
	off_store_close(&store);
	sample_free(s);
}

static void without_their_directory_the_banks_are_lost(void **state)
{
	struct sample *s = sample_make(SAMPLE_LEAVES);
	struct off_store store;

	for (u32 i = 0; i < BSF_DIRECTORY_COPIES; i++)
		memset(sample_page(s, s->sb.banks_page[i]), 0, BSF_UNIT);
	assert_refused(&s->mem, -EUCLEAN, "both copies of the banks' directory");
	repair_losing(s, "the banks are dropped", &store);
	assert_null(bsf_blob_find(&store.image, s->banked));
	assert_false(bsf_bit(store.image.used[BSF_MASK_CLUSTERS], s->sb.banks.run[0].start));
	assert_placed(&store, s, BLOB_THICK);
	off_store_close(&store);
	sample_free(s);
}

int main(void)
{
	struct CMUnitTest tests[64] = {
		cmocka_unit_test(an_unreadable_leaf_costs_its_blob),
		cmocka_unit_test(untidy_leaves_are_no_damage),
		cmocka_unit_test(a_lost_leaf_costs_exactly_its_range),
		cmocka_unit_test(each_owner_keeps_the_data),
		cmocka_unit_test(leaves_stay_with_the_map_page_that_they_name),
		cmocka_unit_test(without_their_directory_the_banks_are_lost),
	};
	size_t count = 0;

	while (tests[count].name)
		count++;
	for (const struct damage *damage = leaf_damages; damage->name; damage++)
		tests[count++] = (struct CMUnitTest){
			.name = damage->name,
			.test_func = damage_is_survived,
			.initial_state = (void *)damage,
		};
	return _cmocka_run_group_tests("leaf damage", tests, count, NULL, NULL);
}
