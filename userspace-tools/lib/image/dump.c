// SPDX-License-Identifier: GPL-2.0
/* A walk over a store's metadata and where it lies. An offset is a byte on the device. */
#include <fcntl.h>
#include <uuid/uuid.h>

#include "format/margins.h"
#include "image/image.h"

static const char *const state_names[] = { "inherit", "written", "zero", "partial" };

struct dump {
	blobstore_dump_fn fn;
	void *context;
};

static void begin_object(const struct dump *out)
{
	out->fn(out->context, BLOBSTORE_DUMP_OBJECT, NULL, 0, NULL);
}

static void begin_array(const struct dump *out, const char *key)
{
	out->fn(out->context, BLOBSTORE_DUMP_ARRAY, key, 0, NULL);
}

static void end_group(const struct dump *out)
{
	out->fn(out->context, BLOBSTORE_DUMP_END, NULL, 0, NULL);
}

static void add_number(const struct dump *out, const char *key, u64 number)
{
	out->fn(out->context, BLOBSTORE_DUMP_NUMBER, key, number, NULL);
}

static void add_bool(const struct dump *out, const char *key, bool value)
{
	out->fn(out->context, BLOBSTORE_DUMP_BOOL, key, value, NULL);
}

static void add_bytes(const struct dump *out, const char *key, const void *bytes, size_t length)
{
	out->fn(out->context, bytes ? BLOBSTORE_DUMP_BYTES : BLOBSTORE_DUMP_NULL, key, length,
		bytes);
}

static void add_text(const struct dump *out, const char *key, const char *text)
{
	add_bytes(out, key, text, text ? strlen(text) : 0);
}

static void add_id(const struct dump *out, const char *key, u64 id)
{
	char text[24];

	snprintf(text, sizeof(text), "0x%llx", id);
	add_text(out, key, id == BSF_NO_BLOB ? NULL : text);
}

/* A blob that has no name is shown by its id. */
static void add_name(const struct dump *out, const char *key, const struct bsf_blob *blob)
{
	const char *name = blob ? bsf_xattrs_name(blob->root.xattrs) : NULL;

	if (blob && !name)
		add_id(out, key, blob->root.id);
	else
		add_text(out, key, name);
}

static void add_uuid(const struct dump *out, const struct bsf_blob *blob)
{
	char text[UUID_STR_LEN];
	uuid_t uuid;
	bool found = blob && bsf_xattrs_uuid(blob->root.xattrs, uuid);

	if (found)
		uuid_unparse_lower(uuid, text);
	add_text(out, "uuid", found ? text : NULL);
}

static void add_region(const struct dump *out, const char *kind, u64 unit, u64 units)
{
	begin_object(out);
	add_text(out, "kind", kind);
	add_number(out, "offset", unit * BSF_UNIT);
	add_number(out, "length", units * BSF_UNIT);
	end_group(out);
}

/* One region for each contiguous piece. */
static void add_journal_area_part(const struct dump *out, const struct bsf_super *sb,
				  const char *kind, u32 first, u32 count)
{
	for (u32 index = first + 1, start = first; index <= first + count; index++) {
		if (index < first + count &&
		    bsf_journal_area_unit(sb, index) == bsf_journal_area_unit(sb, index - 1) + 1)
			continue;
		add_region(out, kind, bsf_journal_area_unit(sb, start), index - start);
		start = index;
	}
}

static void add_regions(const struct dump *out, const struct bsf_super *sb,
			const struct bsf_directory *sums)
{
	static const char *const masks[] = { "page_mask", "cluster_mask", "id_mask" };

	add_region(out, "superblock", 0, 1);
	for (u32 mask = 0; mask < BSF_MASKS; mask++)
		if (sb->mask[mask].count)
			add_region(out, masks[mask], bsf_mask_unit(sb, mask, 0),
				   bsf_mask_units(sb, mask));
	add_region(out, "metadata", bsf_page_unit(sb, 0),
		   (u64)sb->md_len * sb->page_size / BSF_UNIT);
	if (!sb->extended)
		return;
	add_journal_area_part(out, sb, "superblock_copy", 0, 1);
	add_journal_area_part(out, sb, "journal", 1, sb->journal_units);
	add_journal_area_part(out, sb, "spare_pages", 1 + sb->journal_units, sb->spare_pages);
	for (u32 i = 0; sums && i < BSF_DIRECTORY_COPIES; i++)
		add_region(out, "checksum_directory", bsf_page_unit(sb, sb->sums_page[i]), 1);
	for (u32 i = 0; sums && i < sums->nr_runs; i++)
		add_region(out, "checksum_table", (u64)sums->run[i].start * sb->cluster_blocks,
			   (u64)sums->run[i].count * sb->cluster_blocks);
}

static void add_page(const struct dump *out, const struct bsf_super *sb, const char *kind,
		     u32 page)
{
	begin_object(out);
	add_text(out, "kind", kind);
	add_number(out, "page", page);
	add_number(out, "offset", bsf_page_unit(sb, page) * BSF_UNIT);
	end_group(out);
}

static void add_pages(const struct dump *out, const struct bsf_super *sb,
		      const struct bsf_blob *blob)
{
	const struct off_map *map = off_map_of(blob);

	begin_array(out, "pages");
	for (u32 i = 0; i < blob->nr_chain; i++)
		add_page(out, sb, i ? "chain" : "root", blob->chain[i]);
	for (u32 i = 0; i < map->nr_map_pages && !blob->run_list; i++) {
		add_page(out, sb, "extents", map->map_pages[i].at.page);
		for (u32 bitmap = 0; bitmap < map->map_pages[i].nr_bitmaps; bitmap++)
			add_page(out, sb, "block_map", map->map_pages[i].bitmaps[bitmap].at.page);
	}
	end_group(out);
}

/* Consecutive clusters of a blob that are in one state, and adjacent on the device. */
struct extent {
	u64 index, count;
	u32 cluster;
	enum bsf_state state;
};

static void add_extent(const struct dump *out, const struct bsf_super *sb,
		       const struct extent *extent)
{
	if (!extent->count)
		return;
	begin_object(out);
	add_number(out, "start", extent->index * sb->cluster_size);
	add_number(out, "length", extent->count * sb->cluster_size);
	add_text(out, "state", state_names[extent->state]);
	if (extent->cluster)
		add_number(out, "offset", (u64)extent->cluster * sb->cluster_size);
	else
		add_text(out, "offset", NULL);
	end_group(out);
}

static bool continues(const struct extent *extent, const struct extent *next)
{
	return extent->count && extent->index + extent->count == next->index &&
	       extent->state == next->state &&
	       next->cluster == (extent->cluster ? extent->cluster + extent->count : 0);
}

static u64 written_blocks(const struct bsf_super *sb, const struct off_map_page *map_page,
			  u32 entry)
{
	enum bsf_state state = bsf_state_get(map_page->map_page.state, entry);
	u64 count = state == BSF_WRITTEN ? sb->cluster_blocks : 0;

	for (u32 i = 0; state == BSF_PARTIAL && i < sb->cluster_blocks; i++)
		count += off_block_state(sb, map_page, entry * sb->cluster_blocks + i) ==
			 BSF_WRITTEN;
	return count;
}

static void add_totals(const struct dump *out, const struct bsf_super *sb,
		       const struct off_map *map)
{
	u64 clusters = 0, written = 0;

	for (u32 i = 0; i < map->nr_map_pages; i++) {
		for (u32 entry = 0; entry < BSF_MAP_PAGE_CLUSTERS; entry++) {
			clusters += !!map->map_pages[i].map_page.cluster[entry];
			written += written_blocks(sb, &map->map_pages[i], entry);
		}
	}
	add_number(out, "clusters", clusters);
	add_number(out, "written", written * BSF_UNIT);
}

static void add_extents(const struct dump *out, const struct bsf_super *sb,
			const struct off_map *map)
{
	struct extent extent = {};

	begin_array(out, "extents");
	for (u32 i = 0; i < map->nr_map_pages; i++) {
		const struct off_map_page *map_page = &map->map_pages[i];

		for (u32 entry = 0; entry < BSF_MAP_PAGE_CLUSTERS; entry++) {
			struct extent next = {
				.index = (u64)map_page->at.map_page * BSF_MAP_PAGE_CLUSTERS + entry,
				.cluster = map_page->map_page.cluster[entry],
				.state = bsf_state_get(map_page->map_page.state, entry),
			};

			if (!next.cluster && next.state == BSF_INHERIT)
				continue;
			if (!continues(&extent, &next)) {
				add_extent(out, sb, &extent);
				extent = next;
			}
			extent.count++;
		}
	}
	add_extent(out, sb, &extent);
	end_group(out);
}

/* Text loses its final NUL; anything else is shown whole. */
static void add_value(const struct dump *out, const char *key, const void *value, size_t length)
{
	add_bytes(out, key, value, length - (length && strnlen(value, length) == length - 1));
}

static void add_xattrs(const struct dump *out, const struct bsf_xattr *xattr)
{
	begin_array(out, "xattrs");
	for (; xattr; xattr = xattr->next) {
		begin_object(out);
		add_text(out, "key", xattr->name);
		add_value(out, "value", bsf_xattr_value(xattr), xattr->value_len);
		add_bool(out, "internal", xattr->internal);
		end_group(out);
	}
	end_group(out);
}

static void add_lineage(const struct dump *out, const struct bsf_super *sb,
			const struct bsf_blob *blob)
{
	const struct bsf_external *external = blob->root.external;

	add_name(out, "parent", blob->parent);
	add_id(out, "parent_id", blob->root.parent);
	if (external) {
		add_value(out, "external", external->id, external->id_len);
		add_text(out, "external_path", external->place);
	} else {
		add_text(out, "external", NULL);
	}
	if (blob->root.limit < blob->root.clusters)
		add_number(out, "inherits_below", blob->root.limit * sb->cluster_size);
}

static void add_blob(const struct dump *out, const struct bsf_super *sb,
		     const struct bsf_blob *blob)
{
	const struct bsf_root *root = &blob->root;

	begin_object(out);
	add_name(out, "name", blob);
	add_id(out, "id", root->id);
	add_uuid(out, blob);
	add_text(out, "damage", blob->damage);
	add_number(out, "size", root->clusters * sb->cluster_size);
	add_number(out, "block_size", root->block_size);
	add_bool(out, "thin", root->thin);
	add_bool(out, "read_only", root->read_only);
	add_bool(out, "checksum", root->flags & BSF_BLOB_CHECKSUM);
	add_bool(out, "hidden", root->flags & BSF_BLOB_HIDDEN);
	add_bool(out, "deleted", root->flags & BSF_BLOB_DELETED || blob->dropped);
	add_bool(out, "label", root->id == sb->label);
	add_lineage(out, sb, blob);
	add_totals(out, sb, off_map_of(blob));
	add_extents(out, sb, off_map_of(blob));
	add_pages(out, sb, blob);
	add_xattrs(out, root->xattrs);
	end_group(out);
}

static u32 count_free(const struct bsf_image *image, enum bsf_mask mask)
{
	u32 bits = bsf_mask_bits(&image->sb, mask);

	return bits - bsf_bits_count(image->used[mask], bits);
}

static void add_geometry(const struct dump *out, const struct bsf_super *sb)
{
	add_text(out, "compat", sb->policy == BSF_POLICY_SPDK ? "spdk" : "native");
	add_number(out, "format_version", bsf_format_version(sb));
	add_bytes(out, "type", sb->type, strnlen(sb->type, sizeof(sb->type)));
	add_number(out, "size", sb->size);
	add_number(out, "max_size", (u64)sb->max_clusters * sb->cluster_size);
	add_number(out, "cluster_size", sb->cluster_size);
	add_number(out, "block_size", sb->block_size);
	add_number(out, "data_clusters", bsf_data_clusters(sb));
	add_number(out, "metadata_pages", bsf_nr_pages(sb));
	add_number(out, "metadata_page_size", sb->page_size);
}

static void add_store(const struct dump *out, const struct bsf_image *image, const char *path)
{
	const struct bsf_super *sb = &image->sb;

	begin_object(out);
	add_text(out, "name", bsl_name_in(image, sb->label));
	add_uuid(out, bsf_blob_find(image, sb->label));
	add_text(out, "device", path);
	add_geometry(out, sb);
	add_number(out, "free_clusters", count_free(image, BSF_MASK_CLUSTERS) -
		   bsf_margin_clusters(sb, image->used[BSF_MASK_CLUSTERS]));
	add_number(out, "free_metadata_pages", count_free(image, BSF_MASK_PAGES));
	add_id(out, "super_blob", sb->super_blob);
	add_bool(out, "clean", sb->extended ? !(sb->state & BSF_STATE_OPEN) : sb->clean);
	add_bool(out, "extended", sb->extended);
	add_number(out, "features_compat", sb->compat);
	add_number(out, "features_ro_compat", sb->ro_compat);
	add_number(out, "features_incompat", sb->incompat);
	add_number(out, "next_transaction", image->next_seq);
	add_number(out, "journal_used", (u64)image->journal_used * BSF_UNIT);
	begin_array(out, "regions");
	add_regions(out, sb, image->sums);
	end_group(out);
	begin_array(out, "blobs");
	for (u32 i = 0; i < image->nr_blobs; i++)
		add_blob(out, sb, image->blobs[i]);
	end_group(out);
	end_group(out);
}

int blobstore_dump(struct blobstore *bs, const char *path, const struct blobstore_option *options,
		   blobstore_dump_fn fn, void *context)
{
	struct off_device device;
	struct off_store store;
	int status = bsl_accept(bs, options, NULL) ?: bsl_open_device(bs, &device, path, O_RDONLY);

	if (status)
		return status;
	status = bsl_load_store(bs, &store, &device, path);
	if (!status)
		add_store(&(struct dump){ fn, context }, &store.image, path);
	if (!status && store.log.count[OFF_FAULT])
		bsl_note(bs, BLOBSTORE_CAUSE_NEEDS_REPAIR, "%s: the store is damaged", path);
	off_store_close(&store);
	off_device_close(&device);
	return status;
}
