// SPDX-License-Identifier: GPL-2.0
/* The blobmap and archive readers: whatever they accept must lie within its bounds. */
#include "../unit/archive_seal.h"

static void read_values(const u8 *file, size_t size)
{
	struct blobmap map;
	const void *value;
	size_t length;
	bool sound;

	if (blobmap_parse(&map, file, size)) {
		assert(map.why);
		return;
	}
	sound = !blobmap_verify(&map);
	for (u64 i = 0; i < map.count; i++) {
		if (blobmap_get(&map, map.first_key + i, &value, &length)) {
			assert(!sound);
			continue;
		}
		assert((const u8 *)value >= file && (const u8 *)value + length <= file + size);
	}
	assert(blobmap_get(&map, map.first_key + map.count, &value, &length) == -ENOENT);
}

static int read_extents(struct bsa_reader *reader)
{
	struct bsa_extent extent;
	struct bsa_xattr xattr;
	u32 cursor = 0;
	u64 end = 0;
	int more;

	while (bsa_xattr_next(&reader->manifest, &cursor, &xattr))
		assert(xattr.key_len && !memchr(xattr.key, 0, xattr.key_len));
	while ((more = bsa_next(reader, &extent)) > 0) {
		assert(extent.length && extent.offset >= end);
		end = extent.offset + extent.length;
		assert(end > extent.offset && end <= reader->manifest.size);
		assert(!((extent.offset | extent.length | extent.position) % BSA_PAGE));
		assert(!extent.position || extent.position + extent.length <= reader->file_size);
	}
	return more;
}

static void read_archive(const u8 *file, size_t size)
{
	struct bsa_memory memory;
	struct bsa_reader reader;
	struct blobmap map;
	int err = bsa_open(&reader, bsa_memory_source(&memory, file, size));

	err = err ?: read_extents(&reader);
	if (err)
		assert(reader.why);
	else
		assert(reader.file_size <= size && !blobmap_parse(&map, file, reader.file_size));
	bsa_close(&reader);
}

int LLVMFuzzerTestOneInput(const u8 *data, size_t size)
{
	u8 *file = memcpy(malloc(size), data, size);

	read_values(file, size);
	archive_seal(file, size);
	read_archive(file, size);
	free(file);
	return 0;
}
