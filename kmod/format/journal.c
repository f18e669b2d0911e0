// SPDX-License-Identifier: GPL-2.0
/* Journal records: writing them, and replaying them into memory. */
#include "format/internal.h"

/* Units are compared by the word. */
#define WORD		8U
/* Equal bytes cost less than another patch's header, up to this many. */
#define MAX_GAP		8U

static bool word_differs(const u8 *old, const u8 *new, u32 offset)
{
	return get_unaligned_le64(new + offset) != (old ? get_unaligned_le64(old + offset) : 0);
}

/* The bits that differ in the two words at @offset. */
static inline u64 pair_difference(const u8 *old, const u8 *new, u32 offset)
{
	old += offset;
	new += offset;
	return (get_unaligned_le64(old) ^ get_unaligned_le64(new)) |
	       (get_unaligned_le64(old + WORD) ^ get_unaligned_le64(new + WORD));
}

/* Most of a unit is as it was, so this goes by eight words at a time where it can. */
static u32 next_change(const u8 *old, const u8 *new, u32 offset)
{
	for (; old && offset + 8 * WORD <= BSF_UNIT; offset += 8 * WORD) {
		const u8 *a = old + offset, *b = new + offset;

		if (pair_difference(a, b, 0) | pair_difference(a, b, 2 * WORD) |
		    pair_difference(a, b, 4 * WORD) | pair_difference(a, b, 6 * WORD))
			break;
	}
	while (offset < BSF_UNIT && !word_differs(old, new, offset))
		offset += WORD;
	return offset;
}

/* The end of the change at @start, which is to have at most @room bytes. */
static u32 change_end(const u8 *old, const u8 *new, u32 start, u32 room)
{
	u32 limit = min_t(u32, start + room, BSF_UNIT), end = start;

	for (u32 at = start; at < limit && at - end <= MAX_GAP; at += WORD)
		if (word_differs(old, new, at))
			end = at + WORD;
	return end;
}

static void append(struct bsf_disk_record *disk, u64 target, const u8 *new, u32 start, u32 end,
		   bool fresh)
{
	u32 used = le32_to_cpu(disk->length);
	struct bsf_disk_patch *patch = (void *)(disk->body + used);

	patch->target = cpu_to_le64(target);
	patch->offset = cpu_to_le16(start | (fresh ? BSF_PATCH_FRESH : 0));
	patch->length = cpu_to_le16(end - start);
	memcpy(patch->data, new + start, end - start);
	disk->length = cpu_to_le32(used + sizeof(*patch) + end - start);
}

/* Bytes that one more patch can carry. */
static u32 room_in(const struct bsf_disk_record *disk)
{
	u32 used = le32_to_cpu(disk->length) + sizeof(struct bsf_disk_patch);

	return used < BSF_RECORD_BODY ? (BSF_RECORD_BODY - used) / WORD * WORD : 0;
}

bool bsf_journal_put_whole(void *record, u64 target, const void *new, u32 *offset)
{
	u32 end = min_t(u32, *offset + room_in(record), BSF_UNIT);

	if (end > *offset)
		append(record, target, new, *offset, end, !*offset);
	*offset = end;
	return end == BSF_UNIT;
}

bool bsf_journal_put(void *record, u64 target, const void *old, const void *new, u32 *offset)
{
	for (;;) {
		u32 start = next_change(old, new, *offset);
		bool fresh = !old && !*offset;

		if (start == BSF_UNIT && !fresh)
			return true;
		if (!room_in(record))
			return false;

		*offset = change_end(old, new, start, room_in(record));
		append(record, target, new, start, *offset, fresh);
	}
}

bool bsf_journal_put_hashes(void *record, const struct bsf_hashed *blocks, u32 count)
{
	struct bsf_disk_record *disk = record;
	u32 used = le32_to_cpu(disk->length), length = count * sizeof(struct bsf_disk_hashed);
	struct bsf_disk_patch *patch = (void *)(disk->body + used);
	struct bsf_disk_hashed *list = (void *)patch->data;

	if (room_in(disk) < length)
		return false;
	patch->target = cpu_to_le64(BSF_PATCH_HASHES);
	patch->offset = 0;
	patch->length = cpu_to_le16(length);
	for (u32 i = 0; i < count; i++) {
		list[i].unit = cpu_to_le64(blocks[i].unit);
		list[i].hash = cpu_to_le64(blocks[i].hash);
	}
	disk->length = cpu_to_le32(used + sizeof(*patch) + length);
	return true;
}

u64 bsf_record_hash(const struct bsf_super *sb, const struct bsf_disk_record *record)
{
	size_t end = offsetof(struct bsf_disk_record, body) + le32_to_cpu(record->length);

	return xxh64((const u8 *)record + sizeof(record->hash), end - sizeof(record->hash),
		     sb->seed + sb->journal_nonce);
}

void bsf_journal_seal(const struct bsf_super *sb, void *record, u32 position, u64 seq, bool last)
{
	struct bsf_disk_record *disk = record;
	u32 used = le32_to_cpu(disk->length);

	memset(disk->body + used, 0, BSF_RECORD_BODY - used);
	memcpy(disk->magic, BSF_RECORD_MAGIC, sizeof(disk->magic));
	disk->position = cpu_to_le32(position);
	disk->seq = cpu_to_le64(seq);
	disk->flags = cpu_to_le32(last ? BSF_RECORD_LAST : 0);
	disk->hash = cpu_to_le64(bsf_record_hash(sb, disk));
}

void bsf_journal_reuse(void *record)
{
	((struct bsf_disk_record *)record)->length = 0;
}

bool bsf_record_is_current(const struct bsf_super *sb, const void *unit, u32 position)
{
	const struct bsf_disk_record *disk = unit;

	return !memcmp(disk->magic, BSF_RECORD_MAGIC, sizeof(disk->magic)) &&
	       le32_to_cpu(disk->position) == position &&
	       le32_to_cpu(disk->length) <= BSF_RECORD_BODY &&
	       le64_to_cpu(disk->hash) == bsf_record_hash(sb, disk);
}

/* *@record is NULL if the unit holds none that was written since the checkpoint. */
static int read_record(struct bsf_image *image, u32 position,
		       const struct bsf_disk_record **record)
{
	const void *unit;
	int err = bsf_view(image, bsf_journal_area_unit(&image->sb, 1 + position), &unit);

	*record = NULL;
	if (bsf_media_error(err) && image->salvage) {
		image->journal_damage = "part of the journal cannot be read";
		return 0;
	}
	if (err)
		return bsf_fail(image, err, "cannot read unit %u of the journal", position);
	if (bsf_record_is_current(&image->sb, unit, position))
		*record = unit;
	return 0;
}

/*
 * Sets journal_used and next_seq from the whole transactions at the start. A
 * crash tears only the last, since each is durable before the next is written.
 * So a record of a later one proves that a committed transaction was lost.
 *
 * *@unconfirmed is where the last whole one starts, unless a record of the next shows
 * that its commit had ended; then it is journal_used.
 */
static int find_end(struct bsf_image *image, u32 *unconfirmed)
{
	bool broken = false;

	for (u32 position = 0; position < image->sb.journal_units; position++) {
		const struct bsf_disk_record *record;
		int err = read_record(image, position, &record);

		if (err)
			return err;
		if (record && le64_to_cpu(record->seq) >= image->next_seq)
			*unconfirmed = image->journal_used;
		if (record && le64_to_cpu(record->seq) > image->next_seq) {
			image->journal_damage = "a committed transaction in the journal is damaged";
			break;
		}
		if (!record || le64_to_cpu(record->seq) != image->next_seq) {
			broken = true;
		} else if (!broken && le32_to_cpu(record->flags) & BSF_RECORD_LAST) {
			image->journal_used = position + 1;
			image->next_seq++;
		}
	}
	if (image->journal_damage && !image->salvage)
		return bsf_fail(image, -EUCLEAN, "%s", image->journal_damage);
	return 0;
}

static int bad_target(struct bsf_image *image, u64 unit)
{
	return bsf_fail(image, -EUCLEAN, "the journal patches unit %llu, which holds no metadata",
			unit);
}

static int add_target(struct bsf_image *image, u64 unit, void **data)
{
	u32 index = bsf_patched_index(image, unit);
	const struct bsf_super *sb = &image->sb;
	u64 place;

	/* Refused at once, or a patch could change the record that is being read. */
	if (bsf_journal_area_index(sb, unit, &place) &&
	    (place <= sb->journal_units || place > sb->journal_units + sb->spare_pages))
		return bad_target(image, unit);
	if (image->nr_patched == BSF_JOURNAL_MAX_TARGETS)
		return bsf_fail(image, -EUCLEAN, "the journal patches too many units");
	if (!image->patched)
		image->patched = bsf_alloc(BSF_JOURNAL_MAX_TARGETS * sizeof(*image->patched));
	*data = image->patched ? bsf_alloc_units(1) : NULL;
	if (!*data)
		return -ENOMEM;
	memmove(image->patched + index + 1, image->patched + index,
		(image->nr_patched++ - index) * sizeof(*image->patched));
	image->patched[index] = (struct bsf_patched){ unit, *data };
	return 0;
}

static bool lists_hashes(const struct bsf_image *image, const struct bsf_disk_patch *patch)
{
	return image->sb.by_block && le64_to_cpu(patch->target) == BSF_PATCH_HASHES;
}

static int apply_patch(struct bsf_image *image, const struct bsf_disk_patch *patch)
{
	u32 offset = le16_to_cpu(patch->offset) & ~BSF_PATCH_FRESH;
	bool fresh = le16_to_cpu(patch->offset) & BSF_PATCH_FRESH;
	u32 length = le16_to_cpu(patch->length);
	u64 unit = le64_to_cpu(patch->target);
	void *data = bsf_patched_find(image, unit);

	if (lists_hashes(image, patch))
		return 0;
	if (offset + length > BSF_UNIT)
		return bsf_fail(image, -EUCLEAN, "a patch in the journal overruns its unit");
	if (!data && !fresh)
		return bsf_fail(image, -EUCLEAN, "the journal lacks the first patch of unit %llu",
				unit);
	if (!data) {
		int err = add_target(image, unit, &data);

		if (err)
			return err;
	} else if (fresh) {
		memset(data, 0, BSF_UNIT);
	}
	memcpy((u8 *)data + offset, patch->data, length);
	return 0;
}

/* For a record that find_end() has seen. @visit must not use the image's cache. */
static int visit_patches(struct bsf_image *image, u32 position,
			 int (*visit)(struct bsf_image *image, const struct bsf_disk_patch *patch))
{
	const struct bsf_disk_record *record;
	int err = read_record(image, position, &record);
	const u8 *at;
	u32 left;

	if (err)
		return err;
	if (!record)
		return bsf_fail(image, -EUCLEAN, "the journal changed while it was read");
	for (at = record->body, left = le32_to_cpu(record->length); left;) {
		const struct bsf_disk_patch *patch = (const void *)at;

		if (left < sizeof(*patch) || le16_to_cpu(patch->length) > left - sizeof(*patch))
			return bsf_fail(image, -EUCLEAN, "a patch overruns its journal record");
		err = visit(image, patch);
		if (err)
			return err;
		at += sizeof(*patch) + le16_to_cpu(patch->length);
		left -= sizeof(*patch) + le16_to_cpu(patch->length);
	}
	return 0;
}

/* A block that differs settles the matter, even if another cannot be read. */
static int compare_blocks(struct bsf_image *image, const struct bsf_disk_hashed *list, u32 count)
{
	int unreadable = 0;
	u64 bad_unit = 0;

	for (u32 i = 0; i < count; i++) {
		u64 unit = le64_to_cpu(list[i].unit);
		void *block = image->listed + i * BSF_UNIT;
		int err = bsf_read(image, unit, block);

		image->listed_units[i] = unit;
		if (err == -ERANGE)
			return bsf_fail(image, -EUCLEAN,
					"the journal lists unit %llu, past the end", unit);
		if (err && !bsf_media_error(err))
			return err;
		if (err) {
			unreadable = err;
			bad_unit = unit;
		} else if (bsf_unit_hash(&image->sb, unit, block) != le64_to_cpu(list[i].hash)) {
			image->last_undone = true;
			return 0;
		}
	}
	if (!unreadable)
		return 0;
	/* To keep it could show deleted data, and to drop it could lose flushed writes. */
	if (!image->salvage)
		return bsf_fail(image, unreadable,
				"cannot read unit %llu, which the journal's last transaction maps; a repair undoes that transaction",
				bad_unit);
	image->journal_damage = "data that the journal's last transaction maps cannot be read";
	image->last_undone = true;
	return 0;
}

static int verify_hashes(struct bsf_image *image, const struct bsf_disk_patch *patch)
{
	u32 length = le16_to_cpu(patch->length), count = length / sizeof(struct bsf_disk_hashed);
	int err;

	if (!lists_hashes(image, patch) || !length)
		return 0;
	if (length % sizeof(struct bsf_disk_hashed) || count > BSF_HASHED_BLOCKS || image->listed)
		return bsf_fail(image, -EUCLEAN, "the journal's list of hashes has a bad length");
	image->listed = bsf_alloc_units(count);
	image->listed_units = bsf_alloc(count * sizeof(u64));
	if (!image->listed || !image->listed_units)
		return -ENOMEM;
	err = compare_blocks(image, (const void *)patch->data, count);
	if (!err && !image->last_undone)
		image->nr_listed = count;
	return err;
}

/* Done after the replay, since the journal may grow the store or turn checksums on. */
int bsf_check_targets(struct bsf_image *image)
{
	const struct bsf_super *sb = &image->sb;

	for (u32 i = 0; i < image->nr_patched; i++) {
		u64 unit = image->patched[i].unit, index;

		if (unit <= bsf_page_unit(sb, sb->md_len - 1) ||
		    bsf_journal_area_index(sb, unit, &index))
			continue;
		if (!(sb->incompat & BSF_INCOMPAT_CHECKSUM || sb->by_block) ||
		    !bsf_lies_in_data(sb, unit, 1))
			return bad_target(image, unit);
	}
	for (u32 i = 0; i < image->nr_listed; i++)
		if (!bsf_lies_in_data(sb, image->listed_units[i], 1))
			return bad_target(image, image->listed_units[i]);
	return 0;
}

int bsf_replay(struct bsf_image *image)
{
	u32 unconfirmed = 0;
	int err = find_end(image, &unconfirmed);

	if (!err && image->sb.by_block && unconfirmed < image->journal_used)
		err = visit_patches(image, image->journal_used - 1, verify_hashes);
	if (image->last_undone) {
		image->journal_used = unconfirmed;
		image->next_seq--;
	}
	for (u32 position = 0; !err && position < image->journal_used; position++)
		err = visit_patches(image, position, apply_patch);
	return err;
}
