// SPDX-License-Identifier: GPL-2.0
/* blobctl dump: a store's metadata and where it lies. Every offset is in bytes on the device. */
#include <fcntl.h>

#include "blobctl/image.h"
#include "format/margins.h"

static const char *const state_names[] = { "inherit", "written", "zero", "partial" };

static struct json_object *add_array(struct json_object *object, const char *key)
{
	struct json_object *array = new_array();

	json_object_object_add(object, key, array);
	return array;
}

static struct json_object *add_element(struct json_object *array)
{
	struct json_object *object = new_object();

	json_object_array_add(array, object);
	return object;
}

static void add_id(struct json_object *object, const char *key, u64 id)
{
	add_text(object, key, id == BSF_NO_BLOB ? NULL : id_text(id).text);
}

static void add_region(struct json_object *regions, const char *kind, u64 unit, u64 units)
{
	struct json_object *region = add_element(regions);

	add_text(region, "kind", kind);
	add_number(region, "offset", unit * BSF_UNIT);
	add_number(region, "length", units * BSF_UNIT);
}

/* One region for each contiguous piece. */
static void add_annex_part(struct json_object *regions, const struct bsf_super *sb,
			   const char *kind, u32 first, u32 count)
{
	for (u32 index = first + 1, start = first; index <= first + count; index++) {
		if (index < first + count &&
		    bsf_annex_unit(sb, index) == bsf_annex_unit(sb, index - 1) + 1)
			continue;
		add_region(regions, kind, bsf_annex_unit(sb, start), index - start);
		start = index;
	}
}

static void add_regions(struct json_object *store, const struct bsf_super *sb,
			const struct bsf_sums *sums)
{
	static const char *const masks[] = { "page_mask", "cluster_mask", "id_mask" };
	struct json_object *regions = add_array(store, "regions");

	add_region(regions, "superblock", 0, 1);
	for (u32 mask = 0; mask < BSF_MASKS; mask++)
		if (sb->mask[mask].count)
			add_region(regions, masks[mask], bsf_mask_unit(sb, mask, 0),
				   bsf_mask_units(sb, mask));
	add_region(regions, "metadata", bsf_page_unit(sb, 0),
		   (u64)sb->md_len * sb->page_size / BSF_UNIT);
	if (!sb->extended)
		return;
	add_annex_part(regions, sb, "superblock_copy", 0, 1);
	add_annex_part(regions, sb, "journal", 1, sb->journal_units);
	add_annex_part(regions, sb, "spare_pages", 1 + sb->journal_units, sb->spare_pages);
	for (u32 i = 0; sums && i < BSF_SUMS_COPIES; i++)
		add_region(regions, "checksum_directory", bsf_page_unit(sb, sb->sums_page[i]), 1);
	for (u32 i = 0; sums && i < sums->nr_runs; i++)
		add_region(regions, "checksum_table", (u64)sums->run[i].start * sb->cluster_blocks,
			   (u64)sums->run[i].count * sb->cluster_blocks);
}

static void add_page(struct json_object *pages, const struct bsf_super *sb, const char *kind,
		     u32 page)
{
	struct json_object *object = add_element(pages);

	add_text(object, "kind", kind);
	add_number(object, "page", page);
	add_number(object, "offset", bsf_page_unit(sb, page) * BSF_UNIT);
}

static void add_pages(struct json_object *object, const struct bsf_super *sb,
		      const struct bsf_blob *blob)
{
	struct json_object *pages = add_array(object, "pages");
	const struct off_map *map = off_map_of(blob);

	for (u32 i = 0; i < blob->nr_chain; i++)
		add_page(pages, sb, i ? "chain" : "root", blob->chain[i]);
	for (u32 i = 0; i < map->nr_slots && !blob->run_list; i++) {
		add_page(pages, sb, "extents", map->slots[i].at.page);
		for (u32 chunk = 0; chunk < map->slots[i].nr_chunks; chunk++)
			add_page(pages, sb, "block_map", map->slots[i].chunks[chunk].at.page);
	}
}

/* Consecutive clusters of a blob that are in one state, and adjacent on the device. */
struct extent {
	u64 index, count;
	u32 cluster;
	enum bsf_state state;
};

static void add_extent(struct json_object *extents, const struct bsf_super *sb,
		       const struct extent *extent)
{
	struct json_object *object;

	if (!extent->count)
		return;
	object = add_element(extents);
	add_number(object, "start", extent->index * sb->cluster_size);
	add_number(object, "length", extent->count * sb->cluster_size);
	add_text(object, "state", state_names[extent->state]);
	if (extent->cluster)
		add_number(object, "offset", (u64)extent->cluster * sb->cluster_size);
	else
		add_text(object, "offset", NULL);
}

static bool continues(const struct extent *extent, const struct extent *next)
{
	return extent->count && extent->index + extent->count == next->index &&
	       extent->state == next->state &&
	       next->cluster == (extent->cluster ? extent->cluster + extent->count : 0);
}

static u64 written_blocks(const struct bsf_super *sb, const struct off_slot *slot, u32 entry)
{
	enum bsf_state state = bsf_state_get(slot->slot.state, entry);
	u64 count = state == BSF_WRITTEN ? sb->cluster_blocks : 0;

	for (u32 i = 0; state == BSF_PARTIAL && i < sb->cluster_blocks; i++)
		count += off_block_state(sb, slot, entry * sb->cluster_blocks + i) == BSF_WRITTEN;
	return count;
}

static void add_map(struct json_object *object, const struct bsf_super *sb,
		    const struct off_map *map)
{
	struct json_object *extents = new_array();
	u64 clusters = 0, written = 0;
	struct extent extent = {};

	for (const struct off_slot *slot = map->slots; slot != map->slots + map->nr_slots; slot++) {
		for (u32 entry = 0; entry < BSF_SLOT_CLUSTERS; entry++) {
			struct extent next = {
				.index = (u64)slot->at.slot * BSF_SLOT_CLUSTERS + entry,
				.cluster = slot->slot.cluster[entry],
				.state = bsf_state_get(slot->slot.state, entry),
			};

			if (!next.cluster && next.state == BSF_INHERIT)
				continue;
			clusters += !!next.cluster;
			written += written_blocks(sb, slot, entry);
			if (!continues(&extent, &next)) {
				add_extent(extents, sb, &extent);
				extent = next;
			}
			extent.count++;
		}
	}
	add_extent(extents, sb, &extent);
	add_number(object, "clusters", clusters);
	add_number(object, "written", written * BSF_UNIT);
	json_object_object_add(object, "extents", extents);
}

/* Text loses its final NUL; anything else is shown whole. */
static struct json_object *value_json(const void *value, size_t length)
{
	return json_bytes(value, length && strnlen(value, length) == length - 1 ? length - 1 :
										  length);
}

static void add_xattrs(struct json_object *object, const struct bsf_xattr *xattr)
{
	struct json_object *xattrs = add_array(object, "xattrs");

	for (; xattr; xattr = xattr->next) {
		struct json_object *element = add_element(xattrs);

		add_text(element, "key", xattr->name);
		json_object_object_add(element, "value",
				       value_json(bsf_xattr_value(xattr), xattr->value_len));
		add_bool(element, "internal", xattr->internal);
	}
}

static void add_lineage(struct json_object *object, const struct bsf_super *sb,
			const struct bsf_blob *blob)
{
	const struct bsf_external *external = blob->root.external;

	add_text(object, "parent", blob->parent ? bsf_xattrs_name(blob->parent->root.xattrs) ?:
						  id_text(blob->root.parent).text : NULL);
	add_id(object, "parent_id", blob->root.parent);
	json_object_object_add(object, "external",
			       external ? value_json(external->id, external->id_len) : NULL);
	if (external)
		add_text(object, "external_path", external->place);
	if (blob->root.limit < blob->root.clusters)
		add_number(object, "inherits_below", blob->root.limit * sb->cluster_size);
}

static void add_blob(struct json_object *blobs, const struct bsf_super *sb,
		     const struct bsf_blob *blob)
{
	struct json_object *object = add_element(blobs);
	const struct bsf_root *root = &blob->root;
	u8 uuid[16];

	add_text(object, "name", bsf_xattrs_name(root->xattrs) ?: id_text(root->id).text);
	add_id(object, "id", root->id);
	add_text(object, "uuid", bsf_xattrs_uuid(root->xattrs, uuid) ? uuid_text(uuid).text : NULL);
	add_text(object, "damage", blob->damage);
	add_number(object, "size", root->clusters * sb->cluster_size);
	add_number(object, "block_size", root->block_size);
	add_bool(object, "thin", root->thin);
	add_bool(object, "read_only", root->read_only);
	add_bool(object, "checksum", root->flags & BSF_BLOB_CHECKSUM);
	add_bool(object, "hidden", root->flags & BSF_BLOB_HIDDEN);
	add_bool(object, "deleted", root->flags & BSF_BLOB_DELETED || blob->dropped);
	add_bool(object, "label", root->id == sb->label);
	add_lineage(object, sb, blob);
	add_map(object, sb, off_map_of(blob));
	add_pages(object, sb, blob);
	add_xattrs(object, root->xattrs);
}

static u32 count_free(const struct bsf_image *image, enum bsf_mask mask)
{
	u32 bits = bsf_mask_bits(&image->sb, mask);

	return bits - bsf_bits_count(image->used[mask], bits);
}

static struct json_object *store_dump(const struct bsf_image *image, const char *path)
{
	struct bsf_blob *label = bsf_blob_find(image, image->sb.label);
	const struct bsf_super *sb = &image->sb;
	struct json_object *store, *blobs;
	u8 uuid[16];

	store = super_json(sb, path, offline_store_name(image),
			   label && bsf_xattrs_uuid(label->root.xattrs, uuid) ? uuid : NULL);
	add_number(store, "free_clusters", count_free(image, BSF_MASK_CLUSTERS) -
		   bsf_margin_clusters(sb, image->used[BSF_MASK_CLUSTERS]));
	add_number(store, "free_metadata_pages", count_free(image, BSF_MASK_PAGES));
	add_id(store, "super_blob", sb->super_blob);
	add_bool(store, "clean", sb->extended ? !(sb->state & BSF_STATE_OPEN) : sb->clean);
	add_bool(store, "extended", sb->extended);
	add_number(store, "features_compat", sb->compat);
	add_number(store, "features_ro_compat", sb->ro_compat);
	add_number(store, "features_incompat", sb->incompat);
	add_number(store, "next_transaction", image->next_seq);
	add_number(store, "journal_used", (u64)image->journal_used * BSF_UNIT);
	add_regions(store, sb, image->sums);
	blobs = add_array(store, "blobs");
	for (u32 i = 0; i < image->nr_blobs; i++)
		add_blob(blobs, sb, image->blobs[i]);
	return store;
}

static void print_value(struct json_object *value)
{
	char *text;

	if (!json_object_is_type(value, json_type_string)) {
		fputs(value ? json_object_get_string(value) : "-", stdout);
		return;
	}
	text = escape(json_object_get_string(value), json_object_get_string_len(value));
	fputs(text, stdout);
	free(text);
}

static void print_rows(const char *indent, const char *key, struct json_object *rows)
{
	for (size_t i = 0; i < json_object_array_length(rows); i++) {
		struct json_object_iter field;

		printf("%s%s:", indent, key);
		json_object_object_foreachC(json_object_array_get_idx(rows, i), field) {
			printf(" %s=", field.key);
			print_value(field.val);
		}
		putchar('\n');
	}
}

/* A line for each field, and for each element of a list. */
static void print_fields(const char *indent, struct json_object *object)
{
	struct json_object_iter field;

	json_object_object_foreachC(object, field) {
		if (!json_object_is_type(field.val, json_type_array)) {
			printf("%s%s: ", indent, field.key);
			print_value(field.val);
			putchar('\n');
		} else if (strcmp(field.key, "blobs")) {
			print_rows(indent, field.key, field.val);
		}
	}
}

static void print_store(const struct args *args, struct json_object *store)
{
	struct json_object *blobs = json_object_object_get(store, "blobs");

	if (opt_flag(args, "json")) {
		print_json(store);
		return;
	}
	print_fields("", store);
	for (size_t i = 0; i < json_object_array_length(blobs); i++) {
		puts("\nblob:");
		print_fields("  ", json_object_array_get_idx(blobs, i));
	}
	json_object_put(store);
}

static int run_dump(const struct args *args)
{
	const char *path = args->argv[0];
	struct off_device device;
	struct off_store store;
	int status = open_offline(&device, path, O_RDONLY);

	if (status)
		return status;
	status = load_offline(&store, &device, path);
	if (!status)
		print_store(args, store_dump(&store.image, path));
	if (!status && store.log.count[OFF_FAULT])
		note("%s: the store is damaged; 'blobctl check' names the faults", path);
	off_store_close(&store);
	off_device_close(&device);
	return status;
}

COMMAND(run_dump, .name = "dump", .group = GROUP_OFFLINE, .usage = "DEVICE|IMAGE",
	.min_args = 1, .max_args = 1, .flags = CMD_JSON,
	.summary = "Print a store's metadata, and where it lies",
	.details = "Shows the store as replaying its journal would leave it, and writes nothing.\n"
		   "An offset is a byte on the device. An attached store may change meanwhile.",
	.example = "blobctl dump /dev/nvme0n1 --json");
