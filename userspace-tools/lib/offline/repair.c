// SPDX-License-Identifier: GPL-2.0
/*
 * Mends a store. Every step is one atomic write that makes nothing worse, and
 * no state is kept but the store itself, so an interrupted repair is run again.
 * Space is released only at the end, when no damaged blob can still own it.
 */
#include "format/margins.h"
#include "offline/repair.h"

/* Mending one blob can settle another's marker, which can change a third, and strand leaves. */
#define MAX_ROUNDS 6

void repair_report_loss(struct repair *r, const struct bsf_root *root, u64 first, u64 count)
{
	u64 end = min_t(u64, first + count, root->clusters * r->sb->cluster_blocks);

	if (first < end)
		off_log_add(r->log, OFF_LOST, root->id, "bytes %llu to %llu now read as %s",
			    first * BSF_UNIT, end * BSF_UNIT - 1,
			    root->parent != BSF_NO_BLOB || root->external ? "its parent's" :
									    "zeros");
}

static void report_loss(struct repair *r, const struct bsf_root *root, u64 first, u64 count)
{
	repair_report_loss(r, root, first * r->sb->cluster_blocks, count * r->sb->cluster_blocks);
}

static void own_clusters(struct repair *r, const struct off_map *map)
{
	for (u32 i = 0; i < map->nr_map_pages; i++)
		for (u32 entry = 0; entry < BSF_MAP_PAGE_CLUSTERS; entry++)
			if (map->map_pages[i].map_page.cluster[entry] < r->sb->nr_clusters)
				bsf_bit_set(r->owned, map->map_pages[i].map_page.cluster[entry]);
}

/* The copy verifies for the owner whose data it holds, and for no other. */
static void copy_sum(struct repair *r, u64 from, u64 to)
{
	const struct bsf_directory *sums = r->store.image.sums;
	struct bsf_device *dev = &r->w.device->dev;
	__le64 *table = r->w.unit, sum;

	r->w.err = r->w.err ?: dev->read(dev, bsf_sums_unit(r->sb, sums, from), 1, table);
	sum = table[from % BSF_UNIT_SUMS];
	r->w.err = r->w.err ?: dev->read(dev, bsf_sums_unit(r->sb, sums, to), 1, table);
	table[to % BSF_UNIT_SUMS] = sum;
	r->w.err = r->w.err ?: r->w.device->write(r->w.device, bsf_sums_unit(r->sb, sums, to), 1,
						  table);
}

void repair_copy_blocks(struct repair *r, u64 from, u64 to, u32 count)
{
	struct off_device *device = r->w.device;

	for (u32 i = 0; !r->w.err && i < count; i++)
		r->w.err = device->dev.read(&device->dev, from + i, 1, r->w.unit) ?:
			   device->write(device, to + i, 1, r->w.unit);
	for (u32 i = 0; r->store.image.sums && i < count; i++)
		copy_sum(r, from + i, to + i);
	r->w.err = r->w.err ?: device->flush(device);
}

/* Rather than lose data, format 1 takes one in a margin: the module moves that when it can. */
u32 repair_free_cluster(struct repair *r)
{
	const void *used = r->store.image.used[BSF_MASK_CLUSTERS];
	u32 end = r->sb->nr_clusters, at = bsf_bit_next(used, r->next_cluster, end, false);

	while (at < end && bsf_cluster_in_margin(r->sb, at))
		at = bsf_bit_next(used, at + 1, end, false);
	r->next_cluster = at;
	return at < end || r->sb->by_block ? at : bsf_bit_next(used, 0, end, false);
}

/* Returns the copy, or 0 if the store is full. */
static u32 copy_cluster(struct repair *r, u32 from)
{
	void *used = r->store.image.used[BSF_MASK_CLUSTERS];
	u64 blocks = r->sb->cluster_blocks;
	u32 to = repair_free_cluster(r);

	if (to == r->sb->nr_clusters)
		return 0;
	if (r->sb->margins_clean && bsf_cluster_in_margin(r->sb, to)) {
		r->sb->margins_clean = false;
		off_put_super(&r->w);
	}
	bsf_bit_set(used, to);
	repair_copy_blocks(r, from * blocks, to * blocks, blocks);
	return to;
}

static bool is_data_cluster(const struct bsf_super *sb, u32 cluster)
{
	u64 index;

	return cluster >= sb->first_cluster && cluster < sb->nr_clusters &&
	       !bsf_journal_area_index(sb, (u64)cluster * sb->cluster_blocks, &index);
}

/* The block maps that were read are the first of the list. */
static bool lacks_block_map(const struct bsf_super *sb, const struct off_map_page *map_page,
			    u32 entry)
{
	u32 last = ((entry + 1) * sb->cluster_blocks - 1) / BSF_BITMAP_BLOCKS;

	return bsf_state_get(map_page->map_page.state, entry) == BSF_PARTIAL &&
	       (!map_page->nr_bitmaps ||
		map_page->bitmaps[map_page->nr_bitmaps - 1].at.bitmap < last);
}

/* Returns false if the entry has to be given up. Two owners each keep a copy. */
static bool mend_entry(struct repair *r, const struct bsf_root *root, struct off_map_page *map_page,
		       u32 entry)
{
	u32 *cluster = &map_page->map_page.cluster[entry], shared = *cluster;

	if (lacks_block_map(r->sb, map_page, entry) || (shared && !is_data_cluster(r->sb, shared)))
		return false;
	if (shared && bsf_bit(r->owned, shared)) {
		u64 index = (u64)map_page->at.map_page * BSF_MAP_PAGE_CLUSTERS + entry;

		*cluster = copy_cluster(r, shared);
		if (!*cluster)
			return false;
		off_log_add(r->log, OFF_LOST, root->id,
			    "it has its own copy of cluster %u, at byte %llu; either owner may hold the other's data",
			    shared, index * r->sb->cluster_size);
	}
	bsf_bit_set(r->owned, *cluster);
	return true;
}

/* The extent page stops needing a block map before the list is cut. */
static void mend_map_page(struct repair *r, const struct bsf_blob *blob,
			  struct off_map_page *map_page)
{
	struct off_block_bitmap *last = map_page->nr_bitmaps ?
						&map_page->bitmaps[map_page->nr_bitmaps - 1] :
						NULL;
	u64 base = (u64)map_page->at.map_page * BSF_MAP_PAGE_CLUSTERS;
	struct bsf_map_page before = map_page->map_page;
	bool cut = !last && map_page->at.next != BSF_NO_PAGE;

	for (u32 entry = 0, run = 0; blob->damage && entry <= BSF_MAP_PAGE_CLUSTERS; entry++) {
		if (entry < BSF_MAP_PAGE_CLUSTERS && !mend_entry(r, &blob->root, map_page, entry)) {
			bsf_map_page_set(&map_page->map_page, entry, 0);
			run++;
		} else if (run) {
			report_loss(r, &blob->root, base + entry - run, run);
			run = 0;
		}
	}
	if (cut)
		map_page->at.next = BSF_NO_PAGE;
	if (cut || blob->rewrite || blob->run_list ||
	    memcmp(&before, &map_page->map_page, sizeof(before)))
		off_put_map_page(&r->w, &blob->root, map_page);
	if (last && last->at.next != BSF_NO_PAGE) {
		last->at.next = BSF_NO_PAGE;
		off_put_block_bitmap(&r->w, last);
	}
}

static void drop_repeated_xattrs(struct bsf_xattr *list)
{
	for (; list; list = list->next) {
		struct bsf_xattr **link = &list->next;

		while (*link) {
			struct bsf_xattr *later = *link;

			if (later->internal == list->internal && !strcmp(later->name, list->name)) {
				*link = later->next;
				bsf_free(later);
			} else {
				link = &later->next;
			}
		}
	}
}

/* In a store with names, SPDK refuses a blob without one. */
static void give_name(struct repair *r, struct bsf_root *root)
{
	bool is_label = root->id == r->sb->label;
	char name[32];

	if (r->sb->label == BSF_NO_BLOB || root->flags & BSF_BLOB_DELETED ||
	    bsf_xattr_find(root->xattrs, false, "name"))
		return;
	snprintf(name, sizeof(name), "lost-%#llx", root->id);
	r->w.err = r->w.err ?: off_root_name(root, is_label ? "recovered" : name,
					     is_label && r->sb->extended ? r->sb->uuid : NULL);
	off_log_add(r->log, OFF_LOST, root->id, "%s is now named %s", is_label ? "the store" : "it",
		    is_label ? "recovered" : name);
}

static void mend_root(struct repair *r, struct bsf_blob *blob)
{
	const struct off_map *map = off_map_of(blob);
	struct bsf_root *root = &blob->root;

	if (root->parent != BSF_NO_BLOB && !blob->parent) {
		off_log_add(r->log, OFF_LOST, root->id,
			    "it has no parent now: what it inherited from %#llx reads as zeros",
			    root->parent);
		root->parent = BSF_NO_BLOB;
	}
	if (blob->truncated)
		off_log_add(r->log, OFF_LOST, root->id,
			    "part of its description is gone: check its size, parent, xattrs and data");
	for (u32 i = 0; i < map->nr_lost; i++)
		report_loss(r, root, (u64)map->lost[i].start * BSF_MAP_PAGE_CLUSTERS,
			    (u64)map->lost[i].count * BSF_MAP_PAGE_CLUSTERS);
	if (root->flags & BSF_BLOB_CHECKSUM && !r->store.image.sums) {
		off_log_add(r->log, OFF_LOST, root->id, "it keeps its data, without checksums");
		root->flags &= ~BSF_BLOB_CHECKSUM;
	}
	/* SPDK's label is thick and empty. Damage may have given it a size, and so holes. */
	root->thin |= root->id != r->sb->label || root->clusters;
	drop_repeated_xattrs(root->xattrs);
	bsf_markers_remove(&root->xattrs);
	give_name(r, root);
}

static void erase_root(struct repair *r, const struct bsf_blob *blob)
{
	static const u8 zeros[BSF_UNIT];

	if (blob->nr_chain)
		off_put(&r->w, bsf_page_unit(r->sb, blob->chain[0]), zeros);
}

/* Its children become roots of their own trees in the next round. */
static void remove_rootless(struct repair *r, struct bsf_blob *blob)
{
	off_log_add(r->log, OFF_LOST, blob->root.id, "it is removed, with all its data");
	erase_root(r, blob);
	bsf_bit_clear(r->store.image.used[BSF_MASK_IDS], blob->root.id - BSF_ID_BASE);
}

static void mend_blob(struct repair *r, struct bsf_blob *blob)
{
	struct off_map *map = off_map_of(blob);

	r->changed = true;
	if (blob->dropped) {
		erase_root(r, blob);
		off_log_add(r->log, OFF_MENDED, blob->root.id, "it is removed, being unfinished");
		return;
	}
	if (bsf_found(blob)->rootless && (blob->root.id != r->sb->label || !blob->nr_chain)) {
		remove_rootless(r, blob);
		return;
	}
	if (blob->damage)
		mend_root(r, blob);
	for (u32 i = 0; i < map->nr_map_pages; i++)
		mend_map_page(r, blob, &map->map_pages[i]);
	if (r->sb->by_block)
		repair_leaves(r, blob);
	else
		off_put_root(&r->w, &blob->root, map);
	off_log_add(r->log, OFF_MENDED, blob->root.id, "its metadata is rewritten");
}

static bool needs_mending(const struct bsf_blob *blob)
{
	return !blob->unsupported && (blob->damage || blob->dropped || blob->rewrite);
}

/* A marker is forced only when mending the others has not settled it. */
static void mend_blobs(struct repair *r)
{
	struct bsf_image *image = &r->store.image;

	bsf_free(r->owned);
	r->owned = bsf_bits_alloc(r->sb->nr_clusters);
	if (!r->owned) {
		r->w.err = -ENOMEM;
		return;
	}
	for (u32 i = 0; i < image->nr_blobs; i++)
		if (!image->blobs[i]->damage || image->blobs[i]->unsupported)
			own_clusters(r, off_map_of(image->blobs[i]));
	if (image->sums)
		bsf_directory_mark(image->sums, r->owned);
	r->changed = false;
	if (r->sb->by_block)
		repair_leaves_begin(r);
	for (int marked = 0; marked < 2 && !r->changed; marked++)
		for (u32 i = 0; i < image->nr_blobs && !r->w.err; i++)
			if (needs_mending(image->blobs[i]) &&
			    bsf_found(image->blobs[i])->unsettled == marked)
				mend_blob(r, image->blobs[i]);
	if (r->sb->by_block)
		repair_leaves_end(r);
}

/* A lost table's space is released in the next round. */
static void mend_directory(struct repair *r)
{
	const struct bsf_directory *sums = r->store.image.sums;

	if (!r->store.image.sums_stale || r->w.err)
		return;
	r->changed = true;
	for (u32 i = 0; sums && i < BSF_DIRECTORY_COPIES; i++) {
		bsf_sums_encode(r->sb, sums, r->sb->sums_page[i], r->w.seq, r->w.unit);
		off_put(&r->w, bsf_page_unit(r->sb, r->sb->sums_page[i]), r->w.unit);
	}
	if (!sums) {
		r->sb->incompat &= ~BSF_INCOMPAT_CHECKSUM;
		memset(r->sb->sums_page, 0, sizeof(r->sb->sums_page));
	}
	off_log_add(r->log, sums ? OFF_MENDED : OFF_LOST, BSF_NO_BLOB, "the checksum %s",
		    sums ? "directory is restored" : "table is dropped");
}

static void log_restart(struct repair *r)
{
	struct bsf_image *image = &r->store.image;

	if (image->journal_damage)
		off_log_add(r->log, OFF_LOST, BSF_NO_BLOB,
			    "the journal is dropped from transaction %llu on: later commands and first writes are undone, and space that they reused may hold other data",
			    image->next_seq);
	if (image->super_damage)
		off_log_add(r->log, OFF_MENDED, BSF_NO_BLOB, "the superblock is restored");
}

/* A plain SPDK store is marked unclean until its masks are right again. */
static void begin_round(struct repair *r)
{
	struct bsf_image *image = &r->store.image;

	if (!r->sb->extended) {
		r->sb->clean = false;
		off_put_super(&r->w);
		return;
	}
	log_restart(r);
	off_journal_start(&r->w, image);
}

/* SPDK hands out a free cluster as it is. */
static void clear_released(struct repair *r)
{
	const void *used = r->store.image.used[BSF_MASK_CLUSTERS];
	u64 blocks = r->sb->cluster_blocks;

	for (u32 cluster = 0; !r->w.err && cluster < r->sb->nr_clusters; cluster++)
		if (bsf_bit(r->was_used, cluster) && !bsf_bit(used, cluster))
			r->w.err = r->w.device->zero(r->w.device, cluster * blocks, blocks);
	r->w.err = r->w.err ?: r->w.device->flush(r->w.device);
}

static bool has_marker(const struct bsf_image *image)
{
	for (u32 i = 0; i < image->nr_blobs; i++)
		if (bsf_found(image->blobs[i])->unsettled)
			return true;
	return false;
}

static void end_round(struct repair *r)
{
	struct bsf_image *image = &r->store.image;

	if (!r->changed && !r->sb->extended)
		clear_released(r);
	if (!r->changed && image->masks_stale)
		off_log_add(r->log, OFF_MENDED, BSF_NO_BLOB, "the allocation masks are rebuilt");
	off_put_masks(&r->w);
	if (!r->changed && !bsf_blob_find(image, r->sb->super_blob))
		r->sb->super_blob = BSF_NO_BLOB;
	if (r->sb->extended) {
		off_journal_stop(&r->w);
	} else if (!r->changed) {
		r->sb->clean = !has_marker(image);
		off_put_super(&r->w);
	}
}

static int remember_used(struct repair *r)
{
	r->was_used = bsf_bits_alloc(r->sb->nr_clusters);
	if (!r->was_used)
		return -ENOMEM;
	memcpy(r->was_used, r->store.image.used[BSF_MASK_CLUSTERS],
	       bsf_ceil(r->sb->nr_clusters, 8));
	return 0;
}

static int run_round(struct repair *r, struct off_device *device)
{
	int err = off_store_load(&r->store, &device->dev);

	r->sb = &r->store.image.sb;
	if (!err && !bsf_writable(r->sb))
		err = -EOPNOTSUPP;
	if (!err && !r->was_used)
		err = remember_used(r);
	if (!err) {
		off_writer_init(&r->w, device, r->sb, r->store.image.used);
		r->next_cluster = 0;
		begin_round(r);
		mend_blobs(r);
		mend_directory(r);
		end_round(r);
		err = off_writer_end(&r->w);
	}
	off_store_close(&r->store);
	return err;
}

int off_repair(struct off_device *device, struct off_log *log)
{
	struct repair *r = bsf_alloc(sizeof(*r));
	int err = 0;

	if (!r)
		return -ENOMEM;
	r->log = log;
	r->changed = true;
	for (int round = 0; !err && r->changed && round <= MAX_ROUNDS; round++)
		err = run_round(r, device);
	bsf_free(r->owned);
	bsf_free(r->was_used);
	bsf_free(r);
	return err;
}
