// SPDX-License-Identifier: GPL-2.0
/* Each kind of damage is named, costs only its blobs, and is repaired across power cuts. */
#include "format_test.h"

static void assert_contained(struct sample *s, const struct damage *damage)
{
	struct off_store store;

	assert_int_equal(load_strictly(&store, &s->mem), 0);
	verify_promises(&store);
	assert_int_equal(store.image.nr_blobs, SAMPLE_BLOBS + 1);
	for (int i = 0; i < SAMPLE_BLOBS; i++)
		if (damage->victims >> i & 1)
			assert_non_null(blob_of(&store, s, i)->damage);
		else
			assert_intact(&store, s, i);
	for (u32 mask = BSF_MASK_PAGES; mask <= BSF_MASK_CLUSTERS; mask++)
		for (u32 bit = 0; bit < bsf_mask_bits(&s->sb, mask); bit++)
			assert_true(bsf_bit(store.image.used[mask], bit) >=
				    bsf_bit(s->used[mask], bit));
	off_store_close(&store);

	load(&store, &s->mem);
	assert_true(log_says(&store.log, OFF_FAULT, damage->says));
	off_store_close(&store);
}

/* A child of a blob that is removed loses its parent, and nothing else. */
static void assert_repaired(struct sample *s, struct memdev *mem, const struct damage *damage)
{
	struct off_store store;

	load_clean(&store, mem);
	assert_false(store.image.masks_stale || store.image.super_stale);
	assert_non_null(bsf_xattrs_name(bsf_blob_find(&store.image, BSF_ID_BASE)->root.xattrs));
	for (int i = 0; i < SAMPLE_BLOBS; i++) {
		if (damage->victims >> i & 1)
			continue;
		if (!bsf_blob_find(&store.image, s->blob[i].root.parent))
			blob_of(&store, s, i)->root.parent = s->blob[i].root.parent;
		assert_intact(&store, s, i);
	}
	off_store_close(&store);
}

/* SPDK's format has no journal, and needs 4 KiB writes to be atomic. */
static void cut_repair_everywhere(struct sample *s, const struct damage *damage)
{
	for (long writes = 1, err = -EIO; err; writes++) {
		struct off_log log = {};
		struct memdev mem;

		memdev_overlay(&mem, &s->mem);
		mem.writes_left = writes;
		err = off_repair(&mem.device, &log);
		off_log_free(&log);
		memdev_crash(&mem, writes, s->sb.extended ? 512 : BSF_UNIT);
		if (err) {
			assert_int_equal(err, -EIO);
			run_repair(&mem);
		}
		assert_repaired(s, &mem, damage);
		memdev_free(&mem);
	}
}

static void damage_is_survived(void **state)
{
	const struct damage *damage = *state;

	for (int kind = SAMPLE_NATIVE; kind <= (damage->native_only ? SAMPLE_NATIVE : SAMPLE_SPDK);
	     kind++) {
		struct sample *s = sample_make(kind);

		damage->apply(s);
		s->mem.writes = 0;
		assert_contained(s, damage);
		assert_int_equal(s->mem.writes, 0);
		cut_repair_everywhere(s, damage);
		sample_free(s);
	}
}

static void an_unreadable_page_costs_its_blob(void **state)
{
	struct damage damage = { .victims = 1 << BLOB_LEAF, .says = "cannot be read" };
	struct sample *s = sample_make(SAMPLE_NATIVE);
	u32 pages[] = { s->blob[BLOB_LEAF].root.id - BSF_ID_BASE,
			s->blob[BLOB_LEAF].map.map_pages[0].at.page };

	for (size_t i = 0; i < ARRAY_SIZE(pages); i++) {
		s->mem.bad_unit = bsf_page_unit(&s->sb, pages[i]);
		assert_contained(s, &damage);
		cut_repair_everywhere(s, &damage);
	}
	sample_free(s);
}

static void a_repair_keeps_the_journal(void **state)
{
	struct sample *s = sample_make(SAMPLE_NATIVE);

	sample_leave_journal(s);
	damage_find("super-zeroed")->apply(s);
	cut_repair_everywhere(s, damage_find("super-zeroed"));
	sample_free(s);
}

static struct sample *repaired(const char *name, const char *lost, struct off_store *store)
{
	struct sample *s = sample_make(SAMPLE_NATIVE);
	struct off_log log = {};

	damage_find(name)->apply(s);
	assert_int_equal(off_repair(&s->mem.device, &log), 0);
	assert_true(log_says(&log, OFF_LOST, lost));
	off_log_free(&log);
	load_clean(store, &s->mem);
	return s;
}

static void a_bad_extent_page_loses_only_its_range(void **state)
{
	struct off_store store;
	struct sample *s = repaired("extents-flipped", "bytes 0 to 67108863 now read as zeros",
				    &store);

	s->blob[BLOB_BASE].map.map_pages[0] = s->blob[BLOB_BASE].map.map_pages[1];
	s->blob[BLOB_BASE].map.nr_map_pages = 1;
	assert_intact(&store, s, BLOB_BASE);
	off_store_close(&store);
	sample_free(s);
}

static void a_bad_block_map_loses_only_its_clusters(void **state)
{
	struct off_store store;
	struct sample *s = repaired("chunk-flipped", "bytes 39321600 to 39452671 now read as its",
				    &store);

	bsf_map_page_set(&s->blob[BLOB_MIDDLE].map.map_pages[0].map_page, 300, 0);
	s->blob[BLOB_MIDDLE].map.map_pages[0].nr_bitmaps = 1;
	assert_intact(&store, s, BLOB_MIDDLE);
	off_store_close(&store);
	sample_free(s);
}

static void a_shared_cluster_is_copied(void **state)
{
	struct off_store store;
	struct sample *s = repaired("cluster-shared", "its own copy", &store);
	u32 clusters[] = {
		off_map_of(blob_of(&store, s, BLOB_LEAF))->map_pages[0].map_page.cluster[9],
		off_map_of(blob_of(&store, s, BLOB_THICK))->map_pages[0].map_page.cluster[0]
	};

	for (size_t i = 0; i < ARRAY_SIZE(clusters); i++) {
		const u8 *last = memdev_unit(&s->mem, (clusters[i] + 1) * s->sb.cluster_blocks - 1);

		assert_int_equal(last[0], 'A' + BLOB_THICK);
	}
	off_store_close(&store);
	sample_free(s);
}

int main(void)
{
	struct CMUnitTest tests[64] = {
		cmocka_unit_test(an_unreadable_page_costs_its_blob),
		cmocka_unit_test(a_repair_keeps_the_journal),
		cmocka_unit_test(a_bad_extent_page_loses_only_its_range),
		cmocka_unit_test(a_bad_block_map_loses_only_its_clusters),
		cmocka_unit_test(a_shared_cluster_is_copied),
	};
	size_t count = 0;

	while (tests[count].name)
		count++;
	for (const struct damage *damage = damages; damage->name; damage++)
		tests[count++] = (struct CMUnitTest){
			.name = damage->name,
			.test_func = damage_is_survived,
			.initial_state = (void *)damage,
		};
	return _cmocka_run_group_tests("damage", tests, count, NULL, NULL);
}
