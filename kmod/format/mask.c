// SPDX-License-Identifier: GPL-2.0
/* The three allocation masks, and the bitmaps that hold them in memory. */
#include "format/internal.h"

static const char *const mask_names[BSF_MASKS] = { "page", "cluster", "blob id" };

void *bsf_bits_alloc(u32 count)
{
	return bsf_alloc(((size_t)count / 64 + 1) * 8);
}

u32 bsf_bit_next(const void *bits, u32 from, u32 end, bool value)
{
	u64 other = value ? 0 : U64_MAX;

	while (from < end) {
		if (from % 64 == 0 && end - from >= 64 &&
		    get_unaligned_le64((const u8 *)bits + from / 8) == other)
			from += 64;
		else if (bsf_bit(bits, from) != value)
			from++;
		else
			return from;
	}
	return end;
}

u32 bsf_bits_count(const void *bits, u32 count)
{
	u32 set = 0, bit;

	for (bit = 0; count - bit >= 64; bit += 64)
		set += hweight64(get_unaligned_le64((const u8 *)bits + bit / 8));
	for (; bit < count; bit++)
		set += bsf_bit(bits, bit);
	return set;
}

u32 bsf_mask_bits(const struct bsf_super *sb, enum bsf_mask mask)
{
	return mask == BSF_MASK_CLUSTERS ? sb->nr_clusters : sb->md_len;
}

u32 bsf_mask_units(const struct bsf_super *sb, enum bsf_mask mask)
{
	return sb->mask[mask].count ? bsf_mask_index(bsf_mask_bits(sb, mask) - 1) + 1 : 0;
}

u64 bsf_mask_unit(const struct bsf_super *sb, enum bsf_mask mask, u32 index)
{
	return (u64)sb->mask[mask].start * (sb->page_size / BSF_UNIT) + index;
}

/* The bytes of a bitmap that one unit of its mask holds. */
struct mask_span {
	u32 in_unit;
	u32 in_bitmap;
	u32 length;
	u8 last_byte;	/* the bits of the last one that count */
};

static struct mask_span mask_span(u32 bits, u32 index)
{
	struct mask_span span = { .last_byte = 0xff };
	u32 bytes = bsf_ceil(bits, 8);

	span.in_unit = index ? 0 : BSF_MASK_HEADER;
	span.in_bitmap = index ? index * BSF_UNIT - BSF_MASK_HEADER : 0;
	if (span.in_bitmap < bytes)
		span.length = min_t(u32, bytes - span.in_bitmap, BSF_UNIT - span.in_unit);
	if (span.in_bitmap + span.length == bytes && bits % 8)
		span.last_byte = (1 << bits % 8) - 1;
	return span;
}

static void copy_span(u8 *to, const u8 *from, const struct mask_span *span)
{
	if (!span->length)
		return;
	memcpy(to, from, span->length);
	to[span->length - 1] &= span->last_byte;
}

void bsf_mask_encode(const struct bsf_super *sb, enum bsf_mask mask, const void *bits,
		     u32 index, void *unit)
{
	struct mask_span span = mask_span(bsf_mask_bits(sb, mask), index);
	u8 *out = unit;

	memset(out, 0, BSF_UNIT);
	if (!index) {
		out[0] = mask;
		put_unaligned_le32(bsf_mask_bits(sb, mask), out + 1);
	}
	copy_span(out + span.in_unit, (const u8 *)bits + span.in_bitmap, &span);
}

/* SPDK grows an unloaded store's cluster mask first, so that one may be longer. */
static bool header_sound(const struct bsf_super *sb, enum bsf_mask mask, const u8 *header)
{
	u32 bits = get_unaligned_le32(header + 1);

	return header[0] == mask && (bits == bsf_mask_bits(sb, mask) ||
				     (mask == BSF_MASK_CLUSTERS && bits > sb->nr_clusters));
}

int bsf_mask_read(struct bsf_loader *loader, enum bsf_mask mask)
{
	struct bsf_image *image = loader->image;
	const struct bsf_super *sb = &image->sb;
	u32 bits = bsf_mask_bits(sb, mask);
	u8 *bitmap = bsf_bits_alloc(bsf_bitmap_bits(sb, mask));

	if (!bitmap)
		return -ENOMEM;
	loader->disk[mask] = bitmap;
	for (u32 index = 0; index < bsf_mask_units(sb, mask); index++) {
		struct mask_span span = mask_span(bits, index);
		const void *unit;
		int err = bsf_view(image, bsf_mask_unit(sb, mask, index), &unit);

		if (bsf_media_error(err) && image->salvage) {
			loader->disk_sound[mask] = false;
			image->masks_stale = true;
			continue;
		}
		if (err)
			return bsf_fail(image, err, "cannot read the %s mask", mask_names[mask]);
		if (!index) {
			loader->disk_sound[mask] = header_sound(sb, mask, unit);
			if (get_unaligned_le32((const u8 *)unit + 1) != bits ||
			    !loader->disk_sound[mask])
				image->masks_stale = true;
		}
		copy_span(bitmap + span.in_bitmap, (const u8 *)unit + span.in_unit, &span);
	}
	return 0;
}

static void report_mask(struct bsf_loader *loader, enum bsf_mask mask, u32 missing, u32 leaked)
{
	const struct bsf_super *sb = &loader->image->sb;
	const char *name = mask_names[mask];

	if (!loader->disk_sound[mask])
		bsf_report(loader, false, BSF_NO_BLOB,
			   "the %s mask is unreadable or has a bad header", name);
	if (missing)
		bsf_report(loader, false, BSF_NO_BLOB,
			   "the %s mask lacks bits that are in use (%u)", name, missing);
	/* Format 2 clears a cluster's bit only some time after its last block was freed. */
	if (leaked && !loader->incomplete && !(sb->by_block && mask == BSF_MASK_CLUSTERS))
		bsf_report(loader, bsf_in_spdk_form(sb), BSF_NO_BLOB,
			   "the %s mask has bits that nothing uses (%u)", name, leaked);
}

/*
 * Compares what the blobs own with the mask on disk. A bit that nothing owns
 * stays set unless the store is SPDK's, which leaks them: the owner may be a
 * blob that could not be read.
 */
void bsf_mask_reconcile(struct bsf_loader *loader, enum bsf_mask mask)
{
	struct bsf_image *image = loader->image;
	const struct bsf_super *sb = &image->sb;
	bool leaks = bsf_in_spdk_form(sb) || (sb->by_block && mask == BSF_MASK_CLUSTERS);
	bool exact = !loader->incomplete && (leaks || image->salvage);
	bool keep = mask != BSF_MASK_IDS && !exact;
	u32 bits = sb->nr_banks ? bsf_bitmap_bits(sb, mask) : bsf_mask_bits(sb, mask);
	u32 missing = 0, leaked = 0;
	u8 *used = image->used[mask], *disk = loader->disk[mask];

	if (!sb->mask[mask].count)
		return;
	for (u64 bit = 0; bit < bits; bit += 64) {
		u64 owned = get_unaligned_le64(used + bit / 8);
		u64 marked = get_unaligned_le64(disk + bit / 8);
		u64 valid = bits - bit < 64 ? (1ULL << (bits - bit)) - 1 : U64_MAX;

		if (owned == marked)
			continue;
		missing += hweight64(owned & ~marked & valid);
		leaked += hweight64(marked & ~owned);
		if (keep)
			put_unaligned_le64(owned | marked, used + bit / 8);
	}
	if (missing || (leaked && !keep))
		image->masks_stale = true;
	if (sb->extended ? !(sb->state & BSF_STATE_SCAN) : sb->clean)
		report_mask(loader, mask, missing, leaked);
}
