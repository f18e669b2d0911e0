// SPDX-License-Identifier: GPL-2.0
/* Extent pages and block map pages. */
#include "format/internal.h"

u32 bsf_map_page_entries(u64 blob_clusters, u32 map_page)
{
	u64 first = (u64)map_page * BSF_MAP_PAGE_CLUSTERS;

	return first < blob_clusters ? min_t(u64, blob_clusters - first, BSF_MAP_PAGE_CLUSTERS) : 0;
}

void bsf_map_page_set(struct bsf_map_page *map_page, u32 entry, u32 cluster)
{
	u32 shift = entry % 32 * 2;

	map_page->cluster[entry] = cluster;
	map_page->state[entry / 32] &= ~(3ULL << shift);
	map_page->state[entry / 32] |= (u64)(cluster ? BSF_WRITTEN : BSF_INHERIT) << shift;
}

/* The states that SPDK gives 32 clusters: WRITTEN if mapped, or else INHERIT. */
static u64 plain_states(const u32 *cluster)
{
	u64 word = 0;

	for (int i = 31; i >= 0; i--)
		word = word << 2 | (cluster[i] ? BSF_WRITTEN : BSF_INHERIT);
	return word;
}

static bool map_page_is_plain(const struct bsf_map_page *map_page)
{
	for (u32 word = 0; word < ARRAY_SIZE(map_page->state); word++)
		if (map_page->state[word] != plain_states(map_page->cluster + 32 * word))
			return false;
	return true;
}

u64 bsf_states_hash(const struct bsf_super *sb, const struct bsf_disk_page *page,
		    const struct bsf_disk_states *states)
{
	return xxh64(page->body,
		     (const u8 *)states + offsetof(struct bsf_disk_states, hash) - page->body,
		     sb->seed);
}

void bsf_map_page_encode(const struct bsf_super *sb, const struct bsf_place *at, u64 blob_id,
			 u64 blob_clusters, const struct bsf_map_page *map_page, void *unit)
{
	u32 entries = bsf_map_page_entries(blob_clusters, at->map_page), length = 4 + 4 * entries;
	struct bsf_disk_states *states;
	u8 *body;

	bsf_page_start(unit, blob_id, 0);
	body = bsf_descriptor_put(unit, 0, BSF_DESC_EXTENTS, length);
	put_unaligned_le32(at->map_page * BSF_MAP_PAGE_CLUSTERS, body);
	for (u32 i = 0; i < entries; i++)
		put_unaligned_le32(map_page->cluster[i], body + 4 + 4 * i);

	if (at->next != BSF_NO_PAGE || !map_page_is_plain(map_page)) {
		states = bsf_descriptor_put(unit, BSF_DESCRIPTOR_HEADER + length, BSF_DESC_STATES,
					    sizeof(*states));
		states->page = cpu_to_le32(at->page);
		states->next = cpu_to_le32(at->next);
		states->seq = cpu_to_le64(at->seq);
		for (u32 word = 0; word < ARRAY_SIZE(map_page->state); word++)
			states->state[word] = cpu_to_le64(map_page->state[word]);
		states->hash = cpu_to_le64(bsf_states_hash(sb, unit, states));
	}
	bsf_page_seal(unit);
}

static const char *decode_states(const struct bsf_super *sb, const struct bsf_disk_page *page,
				 const struct bsf_descriptor *desc, struct bsf_place *at,
				 struct bsf_map_page *map_page, u32 entries)
{
	const struct bsf_disk_states *states = (const void *)desc->body;

	if (!sb->extended || desc->type != BSF_DESC_STATES || desc->length != sizeof(*states))
		return "has a stray descriptor";
	if (le64_to_cpu(states->hash) != bsf_states_hash(sb, page, states) ||
	    le32_to_cpu(states->page) != at->page)
		return "belongs to another store or place";
	at->next = le32_to_cpu(states->next);
	at->seq = le64_to_cpu(states->seq);
	for (u32 word = 0; word < ARRAY_SIZE(map_page->state); word++)
		map_page->state[word] = le64_to_cpu(states->state[word]);

	for (u32 i = 0; i < BSF_MAP_PAGE_CLUSTERS; i++) {
		enum bsf_state state = bsf_state_get(map_page->state, i);

		if (i >= entries && state != BSF_INHERIT)
			return "has a state beyond its last entry";
		if (state == BSF_WRITTEN && !map_page->cluster[i])
			return "calls a hole written";
	}
	return NULL;
}

const char *bsf_map_page_decode(const struct bsf_super *sb, const void *unit, struct bsf_place *at,
				struct bsf_map_page *map_page, u32 *entries)
{
	const struct bsf_disk_page *page = unit;
	struct bsf_descriptor desc;
	u32 offset = 0;
	int more;

	if (!bsf_page_sealed(page))
		return "has a bad checksum";
	if (page->sequence || le32_to_cpu(page->next) != BSF_NO_PAGE ||
	    bsf_descriptor_next(page, &offset, &desc) <= 0 || desc.type != BSF_DESC_EXTENTS)
		return "is another kind of page";
	if (desc.length < 4 || desc.length % 4 || desc.length > 4 + 4 * BSF_MAP_PAGE_CLUSTERS)
		return "has a bad length";
	if (get_unaligned_le32(desc.body) != at->map_page * BSF_MAP_PAGE_CLUSTERS)
		return "belongs to another part of a blob";

	memset(map_page, 0, sizeof(*map_page));
	*entries = desc.length / 4 - 1;
	for (u32 i = 0; i < *entries; i++)
		map_page->cluster[i] = get_unaligned_le32(desc.body + 4 + 4 * i);
	at->next = BSF_NO_PAGE;
	at->seq = 0;

	more = bsf_descriptor_next(page, &offset, &desc);
	if (more < 0)
		return "has a descriptor that overruns it";
	if (more)
		return decode_states(sb, page, &desc, at, map_page, *entries);
	for (u32 word = 0; word < ARRAY_SIZE(map_page->state); word++)
		map_page->state[word] = plain_states(map_page->cluster + 32 * word);
	return NULL;
}

u64 bsf_block_bitmap_hash(const struct bsf_super *sb, const struct bsf_disk_block_bitmap *disk)
{
	return xxh64(disk, offsetof(struct bsf_disk_block_bitmap, hash), sb->seed);
}

void bsf_block_bitmap_encode(const struct bsf_super *sb, const struct bsf_place *at,
			     const struct bsf_block_bitmap *bitmap, void *unit)
{
	struct bsf_disk_block_bitmap *disk = unit;

	memcpy(disk->magic, BSF_BITMAP_MAGIC, sizeof(disk->magic));
	disk->page = cpu_to_le32(at->page);
	disk->map_page = cpu_to_le32(at->map_page);
	disk->bitmap = cpu_to_le32(at->bitmap);
	disk->next = cpu_to_le32(at->next);
	disk->seq = cpu_to_le64(at->seq);
	for (u32 word = 0; word < ARRAY_SIZE(bitmap->state); word++)
		disk->state[word] = cpu_to_le64(bitmap->state[word]);
	disk->hash = cpu_to_le64(bsf_block_bitmap_hash(sb, disk));
	memset((u8 *)unit + sizeof(*disk), 0, BSF_UNIT - sizeof(*disk));
}

const char *bsf_block_bitmap_decode(const struct bsf_super *sb, const void *unit,
				    struct bsf_place *at, struct bsf_block_bitmap *bitmap)
{
	const struct bsf_disk_block_bitmap *disk = unit;

	if (memcmp(disk->magic, BSF_BITMAP_MAGIC, sizeof(disk->magic)) ||
	    le64_to_cpu(disk->hash) != bsf_block_bitmap_hash(sb, disk))
		return "has a bad checksum";
	at->bitmap = le32_to_cpu(disk->bitmap);
	at->next = le32_to_cpu(disk->next);
	at->seq = le64_to_cpu(disk->seq);
	if (le32_to_cpu(disk->page) != at->page || le32_to_cpu(disk->map_page) != at->map_page ||
	    at->bitmap >= sb->bitmaps_per_map_page)
		return "belongs to another place";
	for (u32 word = 0; word < ARRAY_SIZE(bitmap->state); word++) {
		u64 states = le64_to_cpu(disk->state[word]);

		if (states & (states >> 1) & BSF_STATE_LOW_BITS)
			return "has an invalid state";
		bitmap->state[word] = states;
	}
	return NULL;
}

/* The clusters of a map page that overlap the block bitmaps @first to @end - 1. */
static struct bsf_run bitmap_clusters(const struct bsf_super *sb, u32 first, u32 end)
{
	u32 start = first * BSF_BITMAP_BLOCKS / sb->cluster_blocks;
	u32 stop = bsf_ceil(end * BSF_BITMAP_BLOCKS, sb->cluster_blocks);

	return (struct bsf_run){ start, min_t(u32, stop, BSF_MAP_PAGE_CLUSTERS) - start };
}

bool bsf_block_bitmaps_needed(const struct bsf_super *sb, const struct bsf_map_page *map_page,
			      u32 first, u32 end)
{
	struct bsf_run run;

	if (first >= end)
		return false;
	run = bitmap_clusters(sb, first, end);
	for (u32 i = run.start; i < run.start + run.count; i++)
		if (bsf_state_get(map_page->state, i) == BSF_PARTIAL)
			return true;
	return false;
}

bool bsf_block_bitmap_backed(const struct bsf_super *sb, const struct bsf_map_page *map_page,
			     u32 index, const struct bsf_block_bitmap *bitmap)
{
	struct bsf_run run = bitmap_clusters(sb, index, index + 1);
	u32 base = index * BSF_BITMAP_BLOCKS;

	for (u32 i = run.start; i < run.start + run.count; i++) {
		u32 block = max_t(u32, i * sb->cluster_blocks, base);
		u32 end = min_t(u32, (i + 1) * sb->cluster_blocks, base + BSF_BITMAP_BLOCKS);

		if (map_page->cluster[i] || bsf_state_get(map_page->state, i) != BSF_PARTIAL)
			continue;
		for (; block < end; block++)
			if (bsf_state_get(bitmap->state, block - base) == BSF_WRITTEN)
				return false;
	}
	return true;
}
