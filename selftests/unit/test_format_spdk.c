// SPDX-License-Identifier: GPL-2.0
/* The shapes that SPDK's stores take, and the states that its crashes leave. */
#include "format_test.h"

static void mark(struct sample *s, int snapshot, const char *marker, u64 volume)
{
	__le64 id = cpu_to_le64(volume);

	sample_add_xattr(&s->blob[snapshot].root, true, marker, &id, sizeof(id));
	sample_put(s, snapshot);
	bsf_markers_remove(&s->blob[snapshot].root.xattrs);
	s->sb.clean = false;
	off_put_super(&s->w);
}

/* The load must give the sample's blobs, and so must a plain one after a repair. */
static void assert_settles(struct sample *s, int dropped, int rewritten)
{
	struct off_store store;

	for (int repaired = 0; repaired < 2; repaired++) {
		load_clean(&store, &s->mem);
		for (int i = 0; i < SAMPLE_BLOBS; i++) {
			if (i != dropped) {
				assert_intact(&store, s, i);
				assert_int_equal(blob_of(&store, s, i)->rewrite,
						 !repaired && rewritten >> i & 1);
			} else if (repaired) {
				assert_null(bsf_blob_find(&store.image, s->blob[i].root.id));
			} else {
				assert_true(blob_of(&store, s, i)->dropped);
			}
		}
		assert_true(!repaired || (store.image.sb.clean && !store.log.nr_findings));
		off_store_close(&store);
		run_repair(&s->mem);
	}
	sample_free(s);
}

static struct bsf_map_page *map_page_of(struct sample *s, int blob)
{
	return &s->blob[blob].map.map_pages[0].map_page;
}

/* It shares its volume's extent page, and has a sibling with a lower id, which crashes SPDK. */
static void a_snapshot_cut_early_is_dropped(void **state)
{
	struct sample *s = sample_make(SAMPLE_SPDK);
	struct sample_blob *snapshot = &s->blob[BLOB_WIDE];

	snapshot->root.clusters = s->blob[BLOB_LEAF].root.clusters;
	snapshot->root.parent = s->blob[BLOB_LEAF].root.parent;
	snapshot->map.map_pages[0] = s->blob[BLOB_LEAF].map.map_pages[0];
	mark(s, BLOB_WIDE, BSF_XATTR_CREATING, s->blob[BLOB_LEAF].root.id);
	assert_settles(s, BLOB_WIDE, 0);
}

static void a_snapshot_cut_late_is_kept(void **state)
{
	struct sample *s = sample_make(SAMPLE_SPDK);

	s->blob[BLOB_MIDDLE].root.read_only = false;
	mark(s, BLOB_MIDDLE, BSF_XATTR_CREATING, s->blob[BLOB_LEAF].root.id);
	s->blob[BLOB_MIDDLE].root.read_only = true;
	assert_settles(s, -1, 1 << BLOB_MIDDLE);
}

static void a_marker_that_names_nothing_goes(void **state)
{
	struct sample *s = sample_make(SAMPLE_SPDK);

	mark(s, BLOB_MIDDLE, BSF_XATTR_REMOVING, BSF_ID_BASE + 50);
	assert_settles(s, -1, 1 << BLOB_MIDDLE);
}

static void a_deletion_cut_late_is_finished(void **state)
{
	struct sample *s = sample_make(SAMPLE_SPDK);

	bsf_map_page_set(map_page_of(s, BLOB_LEAF), 1, map_page_of(s, BLOB_MIDDLE)->cluster[1]);
	s->blob[BLOB_LEAF].root.parent = s->blob[BLOB_BASE].root.id;
	sample_put(s, BLOB_LEAF);
	mark(s, BLOB_MIDDLE, BSF_XATTR_REMOVING, s->blob[BLOB_LEAF].root.id);
	assert_settles(s, BLOB_MIDDLE, 0);
}

/* With its marker, and as SPDK's own recovery leaves it. */
static void shared_clusters_go_back_to_the_parent(void **state)
{
	for (int marked = 0; marked < 2; marked++) {
		struct sample *s = sample_make(SAMPLE_SPDK);

		bsf_map_page_set(map_page_of(s, BLOB_LEAF), 300,
				 map_page_of(s, BLOB_MIDDLE)->cluster[300]);
		sample_put(s, BLOB_LEAF);
		bsf_map_page_set(map_page_of(s, BLOB_LEAF), 300, 0);
		if (marked)
			mark(s, BLOB_MIDDLE, BSF_XATTR_REMOVING, s->blob[BLOB_LEAF].root.id);
		assert_settles(s, -1, 1 << BLOB_LEAF | marked << BLOB_MIDDLE);
	}
}

static void resize_page_only(struct sample *s, int blob, u64 clusters)
{
	struct bsf_root root = s->blob[blob].root;

	root.clusters = clusters;
	off_put_map_page(&s->w, &root, &s->blob[blob].map.map_pages[0]);
}

static void a_cut_resize_is_whole_or_absent(void **state)
{
	struct sample *s = sample_make(SAMPLE_SPDK);

	/* The new entry names a cluster that has another owner by now. */
	bsf_map_page_set(map_page_of(s, BLOB_OUTSIDE), 2, map_page_of(s, BLOB_BASE)->cluster[0]);
	resize_page_only(s, BLOB_OUTSIDE, 3);
	bsf_map_page_set(map_page_of(s, BLOB_OUTSIDE), 2, 0);

	resize_page_only(s, BLOB_BASE, 3);

	resize_page_only(s, BLOB_THICK, 3);
	bsf_map_page_set(map_page_of(s, BLOB_THICK), 3, 0);
	s->blob[BLOB_THICK].root.clusters = 3;
	assert_settles(s, -1, 1 << BLOB_OUTSIDE | 1 << BLOB_BASE | 1 << BLOB_THICK);
}

/*
 * A thick blob ends where its entries do, which here is before the map page that has a
 * block map.
 */
static void a_block_map_past_the_end_is_damage(void **state)
{
	struct sample *s = sample_make(SAMPLE_NATIVE);
	struct bsf_root *root = &s->blob[BLOB_MIDDLE].root;
	struct off_store store;

	s->sb.policy = BSF_POLICY_SPDK;
	off_put_super(&s->w);
	root->thin = false;
	root->parent = BSF_NO_BLOB;
	root->limit = BSF_NO_LIMIT;
	/* So that the root is written without settings, as in a borrowed store. */
	s->sb.spare_pages = 1;
	sample_put(s, BLOB_MIDDLE);
	memset(map_page_of(s, BLOB_MIDDLE), 0, sizeof(struct bsf_map_page));
	resize_page_only(s, BLOB_MIDDLE, 0);

	assert_int_equal(off_store_load(&store, &s->mem.device.dev), 0);
	assert_true(log_says(&store.log, OFF_FAULT, "past the blob's end"));
	off_store_close(&store);
	sample_free(s);
}

static void run_lists_become_map_pages(void **state)
{
	struct sample *s = sample_make(SAMPLE_SPDK);
	u32 first = map_page_of(s, BLOB_BASE)->cluster[0];
	struct bsf_run runs[] = { { first, 1 }, { first + 1, 2 }, { 0, 1096 }, { first + 3, 1 } };

	sample_put_runs(s, BLOB_BASE, runs, ARRAY_SIZE(runs));
	assert_all_intact(s);
	sample_free(s);
}

static void old_versions_are_scanned(void **state)
{
	struct sample *s = sample_make(SAMPLE_SPDK);
	struct bsf_disk_super *disk = memdev_unit(&s->mem, 0);
	struct off_store store;

	disk->version = cpu_to_le32(2);
	memset(&disk->id_mask, 0, sizeof(*disk) - offsetof(struct bsf_disk_super, id_mask));
	bsf_page_seal(disk);
	for (int i = 0; i < SAMPLE_BLOBS; i++)
		s->blob[i].root.block_size = 4096;
	assert_all_intact(s);
	load(&store, &s->mem);
	assert_true(store.image.scanned);
	assert_int_equal(store.image.sb.size, s->sb.size);
	off_store_close(&store);
	sample_free(s);
}

static void large_pages_and_odd_clusters_load(void **state)
{
	struct off_options options = { .name = "odd", .policy = BSF_POLICY_SPDK, .pages = 30,
				       .page_size = 16 << 10, .cluster_size = 64 << 10 };
	struct sample *s = sample_make_with(&options, 8 << 20);

	for (u32 page = 0; page < s->sb.md_len; page++)
		memset(memdev_unit(&s->mem, bsf_page_unit(&s->sb, page) + 1), 0xaa, BSF_UNIT);
	assert_all_intact(s);
	s->sb.cluster_size = 80 << 10;
	s->sb.clean = false;
	off_put_super(&s->w);
	assert_all_intact(s);
	sample_free(s);
}

static void leaked_bits_and_long_masks_are_accepted(void **state)
{
	struct sample *s = sample_make(SAMPLE_SPDK);
	u8 *header = memdev_unit(&s->mem, bsf_mask_unit(&s->sb, BSF_MASK_CLUSTERS, 0));
	struct off_store store;

	for (u32 mask = 0; mask < BSF_MASKS; mask++)
		bsf_bit_set(s->used[mask], 40);
	off_put_masks(&s->w);
	put_unaligned_le32(s->sb.nr_clusters + 100, header + 1);
	assert_all_intact(s);
	assert_int_equal(load_strictly(&store, &s->mem), 0);
	assert_true(store.image.masks_stale);
	for (u32 mask = 0; mask < BSF_MASKS; mask++)
		assert_false(bsf_bit(store.image.used[mask], 40));
	off_store_close(&store);
	sample_free(s);
}

static void a_stale_parent_beside_an_external_one_is_ignored(void **state)
{
	struct sample *s = sample_make(SAMPLE_SPDK);
	struct bsf_root *root = &s->blob[BLOB_OUTSIDE].root;
	__le64 deleted = cpu_to_le64(BSF_ID_BASE + 50);

	sample_add_xattr(root, true, BSF_XATTR_PARENT, &deleted, sizeof(deleted));
	sample_put(s, BLOB_OUTSIDE);
	bsf_free(bsf_xattr_take(&root->xattrs, BSF_XATTR_PARENT));
	assert_all_intact(s);
	sample_free(s);
}

static void an_unknown_flag_is_preserved(void **state)
{
	for (u32 word = 0; word < 3; word++) {
		struct sample *s = sample_make(SAMPLE_SPDK);
		struct bsf_disk_page *root = sample_root(s, BLOB_THICK), before;
		struct off_store store;

		((u8 *)sample_descriptor(root, BSF_DESC_FLAGS))[8 * word + 5] = 1;
		bsf_page_seal(root);
		before = *root;
		s->sb.clean = false;
		off_put_super(&s->w);
		memset(memdev_unit(&s->mem, bsf_mask_unit(&s->sb, BSF_MASK_CLUSTERS, 0)), 0,
		       BSF_UNIT);
		run_repair(&s->mem);

		load(&store, &s->mem);
		assert_non_null(strstr(blob_of(&store, s, BLOB_THICK)->damage, "unknown flag"));
		assert_string_equal(bsf_xattrs_name(blob_of(&store, s, BLOB_THICK)->root.xattrs),
				    "thick");
		assert_memory_equal(store.image.used[BSF_MASK_CLUSTERS], s->used[BSF_MASK_CLUSTERS],
				    s->sb.nr_clusters / 8);
		assert_memory_equal(root, &before, BSF_UNIT);
		off_store_close(&store);
		sample_free(s);
	}
}

int main(void)
{
	const struct CMUnitTest tests[] = {
		cmocka_unit_test(a_snapshot_cut_early_is_dropped),
		cmocka_unit_test(a_snapshot_cut_late_is_kept),
		cmocka_unit_test(a_marker_that_names_nothing_goes),
		cmocka_unit_test(a_deletion_cut_late_is_finished),
		cmocka_unit_test(shared_clusters_go_back_to_the_parent),
		cmocka_unit_test(a_cut_resize_is_whole_or_absent),
		cmocka_unit_test(a_block_map_past_the_end_is_damage),
		cmocka_unit_test(run_lists_become_map_pages),
		cmocka_unit_test(old_versions_are_scanned),
		cmocka_unit_test(large_pages_and_odd_clusters_load),
		cmocka_unit_test(leaked_bits_and_long_masks_are_accepted),
		cmocka_unit_test(a_stale_parent_beside_an_external_one_is_ignored),
		cmocka_unit_test(an_unknown_flag_is_preserved),
	};

	return cmocka_run_group_tests(tests, NULL, NULL);
}
