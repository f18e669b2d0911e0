// SPDX-License-Identifier: GPL-2.0
#include "fixture.h"

static struct off_map_page *first_map_page(struct sample *s, int blob)
{
	return &s->blob[blob].map.map_pages[0];
}

static void flip(void *unit)
{
	((u8 *)unit)[100] ^= 0x10;
}

/* What a failing disk does. */

static void root_flipped(struct sample *s)
{
	flip(sample_root(s, BLOB_MIDDLE));
}

static void root_zeroed(struct sample *s)
{
	memset(sample_root(s, BLOB_THICK), 0, BSF_UNIT);
}

static void root_misplaced(struct sample *s)
{
	memcpy(sample_root(s, BLOB_LEAF), sample_root(s, BLOB_THICK), BSF_UNIT);
}

static void label_flipped(struct sample *s)
{
	flip(sample_page(s, 0));
}

static void label_zeroed(struct sample *s)
{
	memset(sample_page(s, 0), 0, BSF_UNIT);
}

static void chain_flipped(struct sample *s)
{
	flip(sample_page(s, le32_to_cpu(sample_root(s, BLOB_WIDE)->next)));
}

static void extents_flipped(struct sample *s)
{
	flip(sample_page(s, first_map_page(s, BLOB_BASE)->at.page));
}

static void extents_misplaced(struct sample *s)
{
	memcpy(sample_page(s, first_map_page(s, BLOB_LEAF)->at.page),
	       sample_page(s, first_map_page(s, BLOB_MIDDLE)->at.page), BSF_UNIT);
}

static void bitmap_flipped(struct sample *s)
{
	flip(sample_page(s, first_map_page(s, BLOB_MIDDLE)->bitmaps[1].at.page));
}

static void super_zeroed(struct sample *s)
{
	memset(memdev_unit(&s->mem, 0), 0, BSF_UNIT);
}

static void copy_flipped(struct sample *s)
{
	flip(memdev_unit(&s->mem, bsf_journal_area_unit(&s->sb, 0)));
}

static void zero_mask(struct sample *s, enum bsf_mask mask)
{
	memset(memdev_unit(&s->mem, bsf_mask_unit(&s->sb, mask, 0)), 0, BSF_UNIT);
}

static void cluster_mask_zeroed(struct sample *s)
{
	zero_mask(s, BSF_MASK_CLUSTERS);
}

static void id_mask_zeroed(struct sample *s)
{
	zero_mask(s, BSF_MASK_IDS);
}

static void masks_zeroed(struct sample *s)
{
	for (u32 mask = 0; mask < BSF_MASKS; mask++)
		zero_mask(s, mask);
}

static void id_mask_filled(struct sample *s)
{
	memset(s->used[BSF_MASK_IDS], 0xff, s->sb.md_len / 8);
	off_put_masks(&s->w);
}

static void cluster_leaked(struct sample *s)
{
	bsf_bit_set(s->used[BSF_MASK_CLUSTERS], s->sb.nr_clusters - 1);
	off_put_masks(&s->w);
}

/* What only a bug or a forger does: every checksum is right. */

static void set_parent(struct sample *s, int blob, u64 id)
{
	s->blob[blob].root.parent = id;
	sample_put(s, blob);
}

static void parent_cycle(struct sample *s)
{
	set_parent(s, BLOB_BASE, s->blob[BLOB_MIDDLE].root.id);
}

static void own_parent(struct sample *s)
{
	set_parent(s, BLOB_MIDDLE, s->blob[BLOB_MIDDLE].root.id);
}

static void parent_missing(struct sample *s)
{
	set_parent(s, BLOB_LEAF, 42);
}

static void parent_writable(struct sample *s)
{
	set_parent(s, BLOB_LEAF, s->blob[BLOB_THICK].root.id);
}

static void map_cluster(struct sample *s, u32 cluster)
{
	bsf_map_page_set(&first_map_page(s, BLOB_LEAF)->map_page, 9, cluster);
	sample_put(s, BLOB_LEAF);
}

static void cluster_shared(struct sample *s)
{
	map_cluster(s, first_map_page(s, BLOB_THICK)->map_page.cluster[0]);
}

static void cluster_twice(struct sample *s)
{
	map_cluster(s, first_map_page(s, BLOB_LEAF)->map_page.cluster[3]);
}

static void cluster_beyond(struct sample *s)
{
	map_cluster(s, s->sb.nr_clusters);
}

static void cluster_reserved(struct sample *s)
{
	map_cluster(s, s->sb.first_cluster - 1);
}

static void cluster_in_journal_area(struct sample *s)
{
	map_cluster(s, s->sb.journal_area[0].start);
}

static void point_table_at(struct sample *s, u32 page)
{
	first_map_page(s, BLOB_LEAF)->at.page = page;
	off_put_root(&s->w, &s->blob[BLOB_LEAF].root, &s->blob[BLOB_LEAF].map);
}

static void page_shared(struct sample *s)
{
	point_table_at(s, first_map_page(s, BLOB_BASE)->at.page);
}

static void page_is_root(struct sample *s)
{
	point_table_at(s, s->blob[BLOB_THICK].root.id - BSF_ID_BASE);
}

static void page_beyond(struct sample *s)
{
	point_table_at(s, s->sb.md_len);
}

static void set_table_size(struct sample *s, u64 clusters)
{
	put_unaligned_le64(clusters, sample_descriptor(sample_root(s, BLOB_LEAF), BSF_DESC_TABLE));
	bsf_page_seal(sample_root(s, BLOB_LEAF));
}

static void size_absurd(struct sample *s)
{
	set_table_size(s, U64_MAX / 2);
}

static void size_wrong(struct sample *s)
{
	set_table_size(s, 5000);
}

static void entries_wrong(struct sample *s)
{
	s->blob[BLOB_OUTSIDE].root.clusters++;
	off_put_root(&s->w, &s->blob[BLOB_OUTSIDE].root, &s->blob[BLOB_OUTSIDE].map);
}

static void runs_absurd(struct sample *s)
{
	sample_put_runs(s, BLOB_LEAF, (struct bsf_run[]){ { 0, 8 }, { 0, U32_MAX } }, 2);
}

static void chain_cycle(struct sample *s)
{
	struct bsf_disk_page *root = sample_root(s, BLOB_THICK);

	root->next = cpu_to_le32(s->blob[BLOB_THICK].root.id - BSF_ID_BASE);
	bsf_page_seal(root);
}

static void descriptor_overruns(struct sample *s)
{
	u8 *table = sample_descriptor(sample_root(s, BLOB_THICK), BSF_DESC_TABLE);

	put_unaligned_le32(U32_MAX - 3, table - 4);
	bsf_page_seal(sample_root(s, BLOB_THICK));
}

static void xattr_repeats(struct sample *s)
{
	sample_add_xattr(&s->blob[BLOB_THICK].root, false, "name", "again", 6);
	sample_put(s, BLOB_THICK);
}

static void bitmap_cycle(struct sample *s)
{
	struct off_map_page *map_page = first_map_page(s, BLOB_MIDDLE);

	map_page->bitmaps[1].at.next = map_page->bitmaps[0].at.page;
	sample_put(s, BLOB_MIDDLE);
}

static void bitmap_missing(struct sample *s)
{
	first_map_page(s, BLOB_MIDDLE)->bitmaps[0].at.next = BSF_NO_PAGE;
	sample_put(s, BLOB_MIDDLE);
}

static void block_without_cluster(struct sample *s)
{
	first_map_page(s, BLOB_MIDDLE)->map_page.cluster[1] = 0;
	sample_put(s, BLOB_MIDDLE);
}

static void written_hole(struct sample *s)
{
	first_map_page(s, BLOB_LEAF)->map_page.cluster[3] = 0;
	sample_put(s, BLOB_LEAF);
}

#define OF(blob) (1U << BLOB_##blob)

const struct damage damages[] = {
	{ "root-flipped", root_flipped, OF(MIDDLE), "has a bad checksum", false },
	{ "root-zeroed", root_zeroed, OF(THICK), "has been overwritten", false },
	{ "root-misplaced", root_misplaced, OF(LEAF), "has been overwritten", false },
	{ "label-flipped", label_flipped, 0, "metadata page 0, has a bad checksum", false },
	{ "label-zeroed", label_zeroed, 0, "metadata page 0, has been overwritten", false },
	{ "chain-flipped", chain_flipped, OF(WIDE), "has a bad checksum", false },
	{ "extents-flipped", extents_flipped, OF(BASE), "has a bad checksum", false },
	{ "extents-misplaced", extents_misplaced, OF(LEAF), "another store or place", true },
	{ "chunk-flipped", bitmap_flipped, OF(MIDDLE), "has a bad checksum", true },
	{ "super-zeroed", super_zeroed, 0, "first copy of the superblock", true },
	{ "copy-flipped", copy_flipped, 0, "second copy of the superblock", true },
	{ "cluster-mask-zeroed", cluster_mask_zeroed, 0, "cluster mask lacks", false },
	{ "id-mask-zeroed", id_mask_zeroed, 0, "blob id mask lacks", false },
	{ "masks-zeroed", masks_zeroed, 0, "page mask lacks", false },
	{ "id-mask-filled", id_mask_filled, 0, "bits that nothing uses", true },
	{ "cluster-leaked", cluster_leaked, 0, "nothing uses (1)", true },
	{ "parent-cycle", parent_cycle, OF(BASE) | OF(MIDDLE), "its own ancestor", false },
	{ "own-parent", own_parent, OF(MIDDLE), "its own ancestor", false },
	{ "parent-missing", parent_missing, OF(LEAF), "does not exist", false },
	{ "parent-writable", parent_writable, OF(LEAF), "is not read-only", false },
	{ "cluster-shared", cluster_shared, OF(LEAF) | OF(THICK), "has two owners", false },
	{ "cluster-twice", cluster_twice, OF(LEAF), "has two owners", false },
	{ "cluster-beyond", cluster_beyond, OF(LEAF), "is not a data cluster", false },
	{ "cluster-reserved", cluster_reserved, OF(LEAF), "is not a data cluster", false },
	{ "cluster-in-annex", cluster_in_journal_area, OF(LEAF), "has two owners", true },
	{ "page-shared", page_shared, OF(LEAF) | OF(BASE), "has two owners", false },
	{ "page-is-root", page_is_root, OF(LEAF), "has two owners", false },
	{ "page-beyond", page_beyond, OF(LEAF), "does not exist", false },
	{ "size-absurd", size_absurd, OF(LEAF), "larger than a blob can be", false },
	{ "size-wrong", size_wrong, OF(LEAF), "does not match its size", false },
	{ "entries-wrong", entries_wrong, OF(OUTSIDE), "does not match the blob's size", true },
	{ "runs-absurd", runs_absurd, OF(LEAF), "more than 2^32 - 1 clusters", false },
	{ "chain-cycle", chain_cycle, OF(THICK), "belongs to another chain", false },
	{ "descriptor-overruns", descriptor_overruns, OF(THICK), "overruns", false },
	{ "xattr-repeats", xattr_repeats, OF(THICK), "name repeats", false },
	{ "chunk-cycle", bitmap_cycle, OF(MIDDLE), "has two owners", true },
	{ "chunk-missing", bitmap_missing, OF(MIDDLE), "lacks a block map", true },
	{ "block-without-cluster", block_without_cluster, OF(MIDDLE), "of a hole written", true },
	{ "written-hole", written_hole, OF(LEAF), "calls a hole written", true },
	{}
};

const struct damage *damage_find(const char *name)
{
	const struct damage *damage = damages;

	while (damage->name && strcmp(damage->name, name))
		damage++;
	return damage->name ? damage : NULL;
}
