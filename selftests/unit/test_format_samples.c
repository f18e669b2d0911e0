// SPDX-License-Identifier: GPL-2.0
/* Stores that SPDK made, against SPDK's own reports on them. They lie beside the checkout. */
#include <json-c/json.h>
#include <limits.h>
#include <stdlib.h>
#include <unistd.h>
#include <uuid/uuid.h>

#include "format_test.h"

struct spdk_sample {
	struct memdev mem, external;
	struct off_store store;
};

static char *sample_path(char path[PATH_MAX], const char *name, const char *suffix)
{
	snprintf(path, PATH_MAX, "%s/spdk/%s%s", getenv("BLOBSTORE_SHARED") ?: "../shared", name,
		 suffix);
	return path;
}

static FILE *run(const char *mode, const char *format, const char *argument)
{
	char command[PATH_MAX + 64];
	FILE *pipe;

	snprintf(command, sizeof(command), format, argument);
	pipe = popen(command, mode);
	assert_non_null(pipe);
	return pipe;
}

static void unpack(struct memdev *mem, const char *name)
{
	char path[PATH_MAX];
	FILE *in = run("r", "zstd -dc '%s'", sample_path(path, name, ".img.zst"));
	static const u8 zeros[BSF_UNIT];
	u8 unit[BSF_UNIT];
	u64 count;

	memdev_init(mem, 1 << 30);
	for (count = 0; fread(unit, BSF_UNIT, 1, in); count++)
		if (memcmp(unit, zeros, BSF_UNIT))
			memcpy(memdev_unit(mem, count), unit, BSF_UNIT);
	assert_int_equal(pclose(in), 0);
	mem->device.dev.size = count * BSF_UNIT;
}

static u32 cluster_at(const struct bsf_blob *blob, u64 index)
{
	const struct off_map *map = off_map_of(blob);

	for (u32 i = 0; i < map->nr_map_pages; i++)
		if (map->map_pages[i].at.map_page == index / BSF_MAP_PAGE_CLUSTERS)
			return map->map_pages[i].map_page.cluster[index % BSF_MAP_PAGE_CLUSTERS];
	return 0;
}

static const void *block_at(struct spdk_sample *s, const struct bsf_blob *blob, u64 block)
{
	u64 blocks = s->store.image.sb.cluster_blocks, index = block / blocks;

	for (; blob && index < blob->root.clusters; blob = blob->parent) {
		u32 cluster = cluster_at(blob, index);

		if (cluster)
			return memdev_peek(&s->mem, cluster * blocks + block % blocks);
		if (blob->root.external)
			return memdev_peek(&s->external, block);
	}
	return NULL;
}

/* Its output is compared with the digest, or with as much of it as is given. */
static FILE *start_hash(struct json_object *digest)
{
	return run("w", "sha256sum | grep -q ^%s", json_object_get_string(digest));
}

static void assert_content(struct spdk_sample *s, const struct bsf_blob *blob,
			   struct json_object *volume)
{
	FILE *hash = start_hash(json_object_object_get(volume, "sha256"));
	static const u8 zeros[BSF_UNIT];

	for (u64 block = 0; block < blob->root.clusters * s->store.image.sb.cluster_blocks; block++)
		fwrite(block_at(s, blob, block) ?: zeros, BSF_UNIT, 1, hash);
	assert_int_equal(pclose(hash), 0);
}

static void assert_xattrs(const struct bsf_blob *blob, struct json_object *digests)
{
	int count = 0;

	for (struct bsf_xattr *xattr = blob->root.xattrs; xattr; xattr = xattr->next, count++) {
		struct json_object *digest = json_object_object_get(digests, xattr->name);
		FILE *hash;

		assert_non_null(digest);
		hash = start_hash(digest);
		fwrite(bsf_xattr_value(xattr), 1, xattr->value_len, hash);
		assert_int_equal(pclose(hash), 0);
	}
	assert_int_equal(count, json_object_object_length(digests));
}

static void assert_text(struct json_object *object, const char *key, const char *text)
{
	const char *expected = json_object_get_string(json_object_object_get(object, key));

	assert_string_equal(text ?: "(null)", expected ?: "(null)");
}

static void assert_number(struct json_object *object, const char *key, u64 number)
{
	assert_non_null(json_object_object_get(object, key));
	assert_int_equal(number, json_object_get_uint64(json_object_object_get(object, key)));
}

/* These two last until the next call. */
static const char *name_of(const struct bsf_blob *blob)
{
	static char id[24];

	if (!blob)
		return NULL;
	snprintf(id, sizeof(id), "%#llx", blob->root.id);
	return bsf_xattrs_name(blob->root.xattrs) ?: id;
}

static const char *uuid_of(const struct bsf_blob *blob)
{
	static char text[UUID_STR_LEN];
	uuid_t uuid;

	if (!blob || !bsf_xattrs_uuid(blob->root.xattrs, uuid))
		return NULL;
	uuid_unparse_lower(uuid, text);
	return text;
}

static void assert_volume(struct spdk_sample *s, const struct bsf_blob *blob,
			  struct json_object *volume)
{
	u64 clusters = 0;

	for (u64 index = 0; index < blob->root.clusters; index++)
		clusters += !!cluster_at(blob, index);
	assert_text(volume, "uuid", uuid_of(blob));
	assert_number(volume, "size", blob->root.clusters * s->store.image.sb.cluster_size);
	assert_number(volume, "thin", blob->root.thin);
	assert_number(volume, "read_only", blob->root.read_only);
	assert_text(volume, "parent", name_of(blob->parent));
	assert_text(volume, "external",
		    blob->root.external ? (char *)blob->root.external->id : NULL);
	assert_number(volume, "clusters", clusters);
	if (json_object_object_get(volume, "xattrs"))
		assert_xattrs(blob, json_object_object_get(volume, "xattrs"));
	assert_content(s, blob, volume);
}

static struct json_object *find_volume(struct json_object *volumes, const char *name)
{
	for (size_t i = 0; i < json_object_array_length(volumes); i++) {
		struct json_object *volume = json_object_array_get_idx(volumes, i);

		if (!strcmp(json_object_get_string(json_object_object_get(volume, "name")), name))
			return volume;
	}
	fail_msg("SPDK does not list %s", name);
	return NULL;
}

static void assert_store(struct spdk_sample *s, struct json_object *report)
{
	struct json_object *volumes = json_object_object_get(report, "volumes");
	struct bsf_image *image = &s->store.image;
	struct bsf_blob *label = bsf_blob_find(image, image->sb.label);
	u32 used = bsf_bits_count(image->used[BSF_MASK_CLUSTERS], image->sb.nr_clusters), count = 0;

	assert_text(report, "name", name_of(label));
	assert_text(report, "uuid", uuid_of(label));
	assert_number(report, "cluster_size", image->sb.cluster_size);
	assert_number(report, "block_size", image->sb.block_size);
	assert_number(report, "data_clusters", image->sb.nr_clusters - image->sb.first_cluster);
	assert_number(report, "free_clusters", image->sb.nr_clusters - used);
	if (!label)
		assert_text(report, "super_blob",
			    name_of(bsf_blob_find(image, image->sb.super_blob)));
	for (u32 i = 0; i < image->nr_blobs; i++) {
		if (image->blobs[i] == label || image->blobs[i]->dropped)
			continue;
		assert_volume(s, image->blobs[i], find_volume(volumes, name_of(image->blobs[i])));
		count++;
	}
	assert_int_equal(count, json_object_array_length(volumes));
}

static void sample_matches_its_report(void **state)
{
	struct json_object *report;
	struct spdk_sample s;
	char path[PATH_MAX];

	if (access(sample_path(path, "", ""), R_OK))
		skip();
	report = json_object_from_file(sample_path(path, *state, ".json"));
	assert_non_null(report);
	unpack(&s.mem, *state);
	unpack(&s.external, "esnap.parent");
	load_clean(&s.store, &s.mem);
	assert_store(&s, report);
	off_store_close(&s.store);
	memdev_free(&s.mem);
	memdev_free(&s.external);
	json_object_put(report);
}

static struct CMUnitTest sample_test(char *name)
{
	return (struct CMUnitTest){ name, sample_matches_its_report, NULL, NULL, name };
}

int main(void)
{
	const struct CMUnitTest tests[] = {
		sample_test("basic"),
		sample_test("tree"),
		sample_test("esnap"),
		sample_test("crashed"),
		sample_test("wide"),
		sample_test("raw"),
		sample_test("crash-snapshot"),
		sample_test("crash-delete"),
	};

	return cmocka_run_group_tests(tests, NULL, NULL);
}
