// SPDX-License-Identifier: GPL-2.0
/*
 * Converts a store from format 1 to format 2. No root changes, and no data moves.
 *
 * The leaves are written to free pages, with the old extent pages as their anchors.
 * The store that would result is loaded and compared with the old one. Then one
 * transaction changes the superblock and the masks. Last, each first leaf moves into
 * its anchor, which frees a page; a store is as sound without that.
 */
#include "format/margins.h"
#include "offline/offline.h"

/* Moving a leaf changes its two pages and a unit of a mask. */
#define MOVE_UNITS	3U
#define MOST_STAGED	768U

struct upgrade {
	struct off_upgrade *result;
	struct off_device *device;
	struct off_store store;
	struct off_writer w;
	struct off_extents list;
	struct bsf_directory banks;	/* to be added */
	u64 leaves, map_pages, done;
	struct bsf_device preview;	/* the device as the commit will leave it */
};

static __printf(3, 4) int refuse(struct upgrade *u, enum off_refusal refusal, const char *text, ...)
{
	va_list args;

	va_start(args, text);
	vsnprintf(u->result->why, sizeof(u->result->why), text, args);
	va_end(args);
	u->result->refusal = refusal;
	return -EINVAL;
}

/* Each map page is written, compared and settled. */
static void advance(struct upgrade *u)
{
	if (u->result->progress && u->result->converted)
		u->result->progress(u->result, ++u->done, 3 * u->map_pages);
}

static int load(struct upgrade *u)
{
	const struct off_log *log = &u->store.log;
	int err = off_store_load(&u->store, &u->device->dev);

	if (err) {
		memcpy(u->result->why, u->store.image.why, BSF_WHY);
		return err;
	}
	if (log->count[OFF_FAULT])
		return refuse(u, OFF_REFUSED_DAMAGED, "the store is damaged, with %llu fault%s",
			      log->count[OFF_FAULT], log->count[OFF_FAULT] == 1 ? "" : "s");
	if (!bsf_writable(&u->store.image.sb))
		return refuse(u, OFF_REFUSED_KIND, "only a newer version can write this store");
	return 0;
}

static bool is_unfinished(const struct bsf_image *image)
{
	for (u32 i = 0; i < image->nr_blobs; i++)
		if (image->blobs[i]->run_list || image->blobs[i]->rewrite ||
		    image->blobs[i]->dropped)
			return true;
	return image->sb.state & BSF_STATE_SCAN;
}

static int check_kind(struct upgrade *u)
{
	const struct bsf_image *image = &u->store.image;
	struct bsf_super sb = image->sb;
	u32 in_margins;
	const char *why;

	if (sb.policy != BSF_POLICY_NATIVE)
		return refuse(u, OFF_REFUSED_KIND,
			      "the store is kept in SPDK's format; attach it and set compat=native first");
	if (is_unfinished(image))
		return refuse(u, OFF_REFUSED_KIND,
			      "some of the metadata is as SPDK left it; attach and detach the store first");
	sb.by_block = true;
	why = bsf_super_derive(&sb);
	if (why)
		return refuse(u, OFF_REFUSED_KIND, "%s", why);
	in_margins = bsf_margin_clusters(&sb, NULL) -
		     bsf_margin_clusters(&sb, image->used[BSF_MASK_CLUSTERS]);
	if (in_margins)
		return refuse(u, OFF_REFUSED_MARGINS,
			      "data lies in the disk's margins, in %u cluster%s; attach the store with that many free, which moves it, and detach it",
			      in_margins, in_margins == 1 ? "" : "s");
	return 0;
}

/* It finds the map page's extents in u->list. */
typedef int map_page_fn(struct upgrade *u, const struct bsf_blob *blob, u32 index, void *context);

static int visit_map_pages(struct upgrade *u, map_page_fn *fn, void *context)
{
	const struct bsf_image *image = &u->store.image;
	int err = 0;

	for (u32 i = 0; !err && i < image->nr_blobs; i++) {
		const struct bsf_blob *blob = image->blobs[i];
		const struct off_map *map = off_map_of(blob);

		for (u32 j = 0; !err && j < map->nr_map_pages; j++) {
			u->list.count = 0;
			err = off_extents_convert(&u->list, &image->sb, &map->map_pages[j],
						  off_keeps_space(&blob->root)) ?:
			      fn(u, blob, j, context);
		}
	}
	return err;
}

static int count_leaves(struct upgrade *u, const struct bsf_blob *blob, u32 index, void *context)
{
	const struct bsf_map_page *old = &off_map_of(blob)->map_pages[index].map_page;
	const struct bsf_super *sb = &u->store.image.sb;
	u32 end = bsf_map_page_blocks(sb);

	for (u32 first = 0; first < end; first = off_leaf_end(&u->list, first, end))
		u->leaves++;
	for (u32 i = 0; i < BSF_MAP_PAGE_CLUSTERS; i++)
		u->result->freed += old->cluster[i] ? sb->cluster_size : 0;
	for (u32 i = 0; i < u->list.count; i++)
		u->result->freed -= u->list.at[i].unit ? (u64)u->list.at[i].count * BSF_UNIT : 0;
	u->map_pages++;
	return 0;
}

/* The first run of @most clusters that are clear, or else the longest. */
static struct bsf_run longest_run(const struct bsf_super *sb, const void *taken, u32 most)
{
	struct bsf_run best = {};

	for (u32 at = 0; best.count < most && at < sb->nr_clusters;) {
		u32 start = bsf_bit_next(taken, at, sb->nr_clusters, false);

		at = bsf_bit_next(taken, start, min_t(u64, (u64)start + most, sb->nr_clusters),
				  true);
		if (at - start > best.count)
			best = (struct bsf_run){ start, at - start };
	}
	return best;
}

/* Returns how many pages are still lacking. Half of the directory is left for the module. */
static u64 choose_banks(struct upgrade *u, void *taken, u64 lacking)
{
	struct bsf_super sb = u->store.image.sb;
	struct bsf_run margins[BSF_MARGINS];

	memcpy(taken, u->store.image.used[BSF_MASK_CLUSTERS], bsf_ceil(sb.nr_clusters, 8));
	for (u32 i = bsf_margin_runs(&sb, margins); i--;)
		for (u32 at = 0; at < margins[i].count; at++)
			bsf_bit_set(taken, margins[i].start + at);
	while (lacking && sb.banks.nr_runs < BSF_DIRECTORY_RUNS / 2) {
		u64 units = lacking + bsf_ceil(lacking, BSF_BANK_PAGES - 1);
		struct bsf_run run = longest_run(&sb, taken,
						 min_t(u64, bsf_ceil(units, sb.cluster_blocks),
						       sb.nr_clusters));
		u32 before = bsf_nr_pages(&sb);

		if ((u64)run.count * sb.cluster_blocks < 2 || !bsf_banks_can_add(&sb, run))
			break;
		bsf_banks_add(&sb, run);
		for (u32 at = 0; at < run.count; at++)
			bsf_bit_set(taken, run.start + at);
		lacking -= min_t(u64, lacking, bsf_nr_pages(&sb) - before);
	}
	u->banks = sb.banks;
	return lacking;
}

static int find_room(struct upgrade *u)
{
	const struct bsf_super *sb = &u->store.image.sb;
	const void *pages = u->store.image.used[BSF_MASK_PAGES];
	/* The writer never takes page 0. */
	u32 nr_free = sb->md_len - bsf_bits_count(pages, sb->md_len) - !bsf_bit(pages, 0);
	u64 lacking = u->leaves > nr_free ? u->leaves - nr_free : 0;
	u32 units = 1 + bsf_mask_units(sb, BSF_MASK_PAGES);

	if (lacking && nr_free >= BSF_DIRECTORY_COPIES) {
		void *taken = bsf_bits_alloc(sb->nr_clusters);

		if (!taken)
			return -ENOMEM;
		lacking = choose_banks(u, taken, lacking + BSF_DIRECTORY_COPIES);
		bsf_free(taken);
	}
	if (lacking)
		return refuse(u, OFF_REFUSED_PAGES,
			      "the new maps need %llu metadata pages; %u are free, and free clusters cannot make up the rest; delete a blob first",
			      u->leaves, nr_free);
	for (const struct bsf_run *run = u->banks.run; run < u->banks.run + u->banks.nr_runs; run++)
		units += bsf_mask_index(run->start + run->count - 1) -
			 bsf_mask_index(run->start) + 1;
	if (units > off_txn_room(sb))
		return refuse(u, OFF_REFUSED_JOURNAL,
			      "the journal cannot take the %u units that must change at once",
			      units);
	return 0;
}

/* Format 1 uses none of the places that this is given. */
static void write_unused(struct upgrade *u, u64 unit)
{
	u->w.err = u->w.err ?: u->device->write(u->device, unit, 1, u->w.unit);
}

static int add_banks(struct upgrade *u)
{
	struct bsf_image *image = &u->store.image;
	struct bsf_super *sb = &image->sb;
	u32 before = bsf_total_pages(sb);

	if (!u->banks.nr_runs)
		return 0;
	for (u32 i = 0; i < BSF_DIRECTORY_COPIES; i++)
		sb->banks_page[i] = off_take_page(&u->w);
	for (u32 i = 0; i < u->banks.nr_runs; i++)
		bsf_banks_add(sb, u->banks.run[i]);
	bsf_directory_mark(&sb->banks, image->used[BSF_MASK_CLUSTERS]);
	for (u32 mask = 0; mask < BSF_MASKS; mask++) {
		void *bits;

		if (mask == BSF_MASK_CLUSTERS)
			continue;
		bits = bsf_bits_alloc(bsf_total_pages(sb));
		if (!bits)
			return -ENOMEM;
		memcpy(bits, image->used[mask], bsf_ceil(before, 8));
		bsf_free(image->used[mask]);
		image->used[mask] = bits;
	}
	for (u32 i = 0; i < BSF_DIRECTORY_COPIES && !u->w.err; i++) {
		bsf_banks_encode(sb, sb->banks_page[i], u->w.seq, u->w.unit);
		write_unused(u, bsf_page_unit(sb, sb->banks_page[i]));
	}
	return u->w.err;
}

static int write_leaves(struct upgrade *u, const struct bsf_blob *blob, u32 index, void *context)
{
	const struct bsf_place *old = &off_map_of(blob)->map_pages[index].at;
	struct bsf_leaf_place at = { .anchor = old->page, .map_page = old->map_page };
	const struct bsf_super *sb = u->w.sb;

	for (; at.first < bsf_map_page_blocks(sb); at.first = at.end) {
		at.end = off_leaf_end(&u->list, at.first, bsf_map_page_blocks(sb));
		at.page = off_take_page(&u->w);
		if (u->w.err)
			break;
		off_leaf_encode(sb, &at, u->w.seq, &u->list, u->w.unit);
		write_unused(u, bsf_page_unit(sb, at.page));
	}
	advance(u);
	return u->w.err;
}

static void free_block_bitmaps(struct bsf_image *image)
{
	for (u32 i = 0; i < image->nr_blobs; i++) {
		const struct off_map *map = off_map_of(image->blobs[i]);

		for (u32 j = 0; j < map->nr_map_pages; j++)
			for (u32 k = 0; k < map->map_pages[j].nr_bitmaps; k++)
				bsf_bit_clear(image->used[BSF_MASK_PAGES],
					      map->map_pages[j].bitmaps[k].at.page);
	}
}

static void stage_mask(struct off_writer *w, enum bsf_mask mask, u32 first_bit, u32 last_bit)
{
	for (u32 index = bsf_mask_index(first_bit); index <= bsf_mask_index(last_bit); index++) {
		bsf_mask_encode(w->sb, mask, w->used[mask], index, w->unit);
		off_stage(w, bsf_mask_unit(w->sb, mask, index), w->unit);
	}
}

/* The bits of clusters that thin blobs no longer own can wait: format 2 allows them. */
static int stage_switch(struct upgrade *u)
{
	struct off_writer *w = &u->w;
	struct bsf_super *sb = w->sb;

	free_block_bitmaps(&u->store.image);
	for (u32 bank = 0; bank < sb->nr_banks; bank++) {
		u32 units;

		bsf_bank_mask_encode(sb, bank, w->used, w->unit);
		write_unused(u, bsf_bank_unit(sb, bank, &units));
	}
	stage_mask(w, BSF_MASK_PAGES, 0, sb->md_len - 1);
	for (const struct bsf_run *run = sb->banks.run; run < sb->banks.run + sb->banks.nr_runs;
	     run++)
		stage_mask(w, BSF_MASK_CLUSTERS, run->start, run->start + run->count - 1);
	bsf_super_encode(sb);
	off_stage(w, 0, sb->raw);
	return w->err ?: u->device->flush(u->device);
}

static int read_preview(struct bsf_device *dev, u64 unit, u32 count, void *buf)
{
	struct upgrade *u = container_of(dev, struct upgrade, preview);
	int err = u->device->dev.read(&u->device->dev, unit, count, buf);

	for (struct bsf_patched *at = u->w.staged; !err && at < u->w.staged + u->w.nr_staged; at++)
		if (at->unit - unit < count)
			memcpy((u8 *)buf + (at->unit - unit) * BSF_UNIT, at->data, BSF_UNIT);
	return err;
}

struct comparison {
	struct off_store store;
	struct off_extents read, joined;
};

/* Joining undoes the cuts between leaves. */
static int compare(struct upgrade *u, const struct bsf_blob *blob, u32 index, void *context)
{
	struct comparison *c = context;
	const struct bsf_blob *new = bsf_blob_find(&c->store.image, blob->root.id);
	int err;

	if (!new || off_map_of(new)->nr_families != off_map_of(blob)->nr_map_pages)
		return -EIO;
	err = off_family_read(&c->read, &c->store.image, new, &off_map_of(new)->families[index]);
	c->joined.count = 0;
	for (u32 i = 0; !err && i < c->read.count; i++)
		err = off_extents_add(&c->joined, c->read.at[i].start, c->read.at[i].count,
				      c->read.at[i].state, c->read.at[i].unit);
	advance(u);
	if (err || c->joined.count != u->list.count)
		return err ?: -EIO;
	if (u->list.count && memcmp(c->joined.at, u->list.at, u->list.count * sizeof(*u->list.at)))
		return -EIO;
	return 0;
}

static int verify_preview(struct upgrade *u)
{
	struct comparison *c = bsf_alloc(sizeof(*c));
	int err;

	if (!c)
		return -ENOMEM;
	u->preview = (struct bsf_device){ u->device->dev.size, read_preview };
	err = off_store_load(&c->store, &u->preview);
	if (!err && (c->store.log.count[OFF_FAULT] ||
		     c->store.image.nr_blobs != u->store.image.nr_blobs))
		err = -EIO;
	err = err ?: visit_map_pages(u, compare, c);
	if (err && err != -ENOMEM)
		snprintf(u->result->why, BSF_WHY,
			 "the new maps do not read back as written, so the store stays in format 1");
	off_store_close(&c->store);
	bsf_free(c->read.at);
	bsf_free(c->joined.at);
	bsf_free(c);
	return err;
}

/* The journal is empty at the commit, so no checkpoint writes the new superblock before it. */
static int convert(struct upgrade *u)
{
	struct bsf_image *image = &u->store.image;
	struct bsf_super *sb = &image->sb;
	int err = check_kind(u) ?: visit_map_pages(u, count_leaves, NULL) ?: find_room(u);

	if (err)
		return err;
	u->result->converted = true;
	off_writer_init(&u->w, u->device, sb, image->used);
	off_journal_start(&u->w, image);
	sb->by_block = true;
	sb->salt = off_random();
	bsf_super_derive(sb);
	u->w.err = u->w.err ?: add_banks(u) ?: visit_map_pages(u, write_leaves, NULL) ?:
		   stage_switch(u) ?: verify_preview(u);
	off_commit(&u->w);
	return off_writer_end(&u->w);
}

static bool can_move(const struct bsf_blob *blob, const struct off_family *family)
{
	for (u32 i = 0; i < family->nr_leaves; i++)
		if (family->leaves[i].at.page == family->anchor)
			return false;
	return !blob->rewrite;
}

static void stage_move(struct upgrade *u, const struct off_family *family)
{
	struct bsf_leaf_place at = family->leaves->at;
	struct off_writer *w = &u->w;
	u32 old = at.page;

	u->list.count = 0;
	w->err = w->err ?: off_extents_read(&u->list, &u->store.image, family->leaves, at.end);
	if (w->err)
		return;
	at.page = family->anchor;
	off_leaf_encode(w->sb, &at, w->seq, &u->list, w->unit);
	off_stage(w, bsf_page_unit(w->sb, at.page), w->unit);
	off_stage(w, bsf_page_unit(w->sb, old), memset(w->unit, 0, BSF_UNIT));
	bsf_bit_clear(w->used[BSF_MASK_PAGES], old);
	off_stage_page_bit(w, old);
}

/* A store that needs nothing is not written to. */
static int settle(struct upgrade *u)
{
	struct bsf_image *image = &u->store.image;
	u32 most = min_t(u32, off_txn_room(&image->sb), MOST_STAGED);
	struct off_writer *w = &u->w;

	off_writer_init(w, u->device, &image->sb, image->used);
	if (image->sb.state & BSF_STATE_OPEN)
		off_journal_start(w, image);
	for (u32 i = 0; i < image->nr_blobs; i++) {
		const struct off_map *map = off_map_of(image->blobs[i]);

		for (u32 j = 0; j < map->nr_families && !w->err; j++) {
			advance(u);
			if (!can_move(image->blobs[i], &map->families[j]))
				continue;
			if (!w->journaled)
				off_journal_start(w, image);
			stage_move(u, &map->families[j]);
			if (w->nr_staged + MOVE_UNITS > most)
				off_commit(w);
		}
	}
	off_commit(w);
	if (w->journaled) {
		off_put_masks(w);
		off_journal_stop(w);
	}
	return off_writer_end(w);
}

int off_upgrade(struct off_device *device, struct off_upgrade *upgrade)
{
	struct upgrade *u = bsf_alloc(sizeof(*u));
	int err;

	if (!u)
		return -ENOMEM;
	*upgrade = (struct off_upgrade){ .progress = upgrade->progress };
	u->result = upgrade;
	u->device = device;
	err = load(u);
	if (!err && !u->store.image.sb.by_block) {
		err = convert(u);
		off_store_close(&u->store);
		err = err ?: load(u);
	}
	err = err ?: settle(u);
	off_store_close(&u->store);
	bsf_free(u->list.at);
	bsf_free(u);
	return err;
}
