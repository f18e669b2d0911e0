// SPDX-License-Identifier: GPL-2.0
/* Opening a store: choosing a superblock and bringing it up to date. */
#include "format/foreign.h"
#include "format/internal.h"

/*
 * Formatting the device as something else may spare the copy, but not the masks
 * just behind the superblock. Such a device must not be taken for a store.
 */
static int masks_survive(struct bsf_image *image, const struct bsf_super *sb, u8 *unit)
{
	if (sb->state & BSF_STATE_SCAN)
		return 1;
	for (u32 mask = 0; mask < BSF_MASKS; mask++) {
		int err;

		if (!sb->mask[mask].count)
			continue;
		err = bsf_read(image, bsf_mask_unit(sb, mask, 0), unit);
		if (err && !bsf_media_error(err))
			return err;
		if (!err && unit[0] == mask &&
		    get_unaligned_le32(unit + 1) == bsf_mask_bits(sb, mask))
			return 1;
	}
	return 0;
}

/* Returns 1 if image->sb now holds the copy, and 0 if there is none. */
static int find_copy(struct bsf_image *image, void *unit)
{
	struct bsf_super *sb = &image->sb;

	for (u64 at = 1; at < image->dev->size >> BSF_UNIT_SHIFT; at *= 2) {
		int err = bsf_read(image, at, unit);

		if (err && !bsf_media_error(err))
			return err;
		if (!err && !bsf_super_decode(sb, unit, image->dev->size) && sb->extended &&
		    bsf_journal_area_unit(sb, 0) == at)
			return masks_survive(image, sb, unit);
	}
	return 0;
}

/* A crash between the two writes leaves a sound copy that is one update away. */
static int compare_copy(struct bsf_image *image, struct bsf_super *copy)
{
	int err = bsf_read(image, bsf_journal_area_unit(&image->sb, 0), copy->raw);

	if (err && !bsf_media_error(err))
		return err;
	image->super_stale = err || memcmp(copy->raw, image->sb.raw, BSF_UNIT);
	if (err)
		image->super_damage = "the superblock cannot be read";
	/* While a journal area is being borrowed or given back, it has no copy. */
	else if (image->super_stale && !(image->sb.state & BSF_STATE_SCAN))
		image->super_damage = bsf_super_decode(copy, copy->raw, image->dev->size);
	return 0;
}

static int read_super(struct bsf_image *image, struct bsf_super *scratch)
{
	const char *why = "the superblock cannot be read";
	int err, found;

	if (image->dev->size < BSF_UNIT)
		return bsf_fail(image, -EUCLEAN, "the device is too small to hold a store");
	err = bsf_read(image, 0, scratch->raw);
	if (!err)
		why = bsf_super_decode(&image->sb, scratch->raw, image->dev->size);
	if (!why)
		return image->sb.extended ? compare_copy(image, scratch) : 0;
	if (bsf_too_new(why))
		return bsf_fail(image, -EOPNOTSUPP, "%s", why);
	if (err && !bsf_media_error(err))
		return err;
	image->wiped = !err && bsf_super_was_wiped(scratch->raw);
	if (image->wiped)
		why = "the store's signature was erased, as by wipefs";
	/* Whoever erased it has given the disk up. */
	if (image->wiped && !image->salvage)
		return bsf_fail(image, -EUCLEAN, "%s; a repair restores it", why);

	found = find_copy(image, scratch->raw);
	if (found <= 0)
		return bsf_fail(image, found ?: err ?: -EUCLEAN, "%s", why);
	image->super_stale = true;
	image->super_damage = why;
	image->from_copy = true;
	return 0;
}

/*
 * A small label spares the copy and a mask, or even the superblock, and attaching
 * would write over it. Whoever salvages may look, and must ask before writing.
 */
static int check_owner(struct bsf_image *image)
{
	const struct bsf_label *label = NULL;
	int err = image->salvage ? 0 : bsf_label_find(image, &label);
	unsigned long long offset;

	if (err || !label)
		return err;
	offset = label->magic.offset;
	return bsf_fail(image, -EEXIST, BSF_LABEL_REFUSAL, label->type, offset, offset);
}

static int adopt_patched_super(struct bsf_image *image, struct bsf_super *scratch)
{
	const void *unit = bsf_patched_find(image, 0);
	const char *why;

	if (!unit)
		return 0;
	why = bsf_super_decode(scratch, unit, image->dev->size);
	if (!why && !bsf_same_layout(scratch, &image->sb))
		why = "the superblock has another layout";
	if (why)
		return bsf_fail(image, bsf_too_new(why) ? -EOPNOTSUPP : -EUCLEAN,
				"after the journal's replay, %s", why);
	image->sb = *scratch;
	return 0;
}

int bsf_open(struct bsf_image *image, struct bsf_device *dev)
{
	struct bsf_super *scratch = bsf_alloc(sizeof(*scratch));
	int err;

	image->dev = dev;
	err = scratch ? read_super(image, scratch) : -ENOMEM;
	if (!err)
		err = check_owner(image);
	image->next_seq = image->sb.journal_seq;
	if (!err && image->sb.state & BSF_STATE_OPEN && !image->super_only)
		err = bsf_replay(image) ?: adopt_patched_super(image, scratch) ?:
		      bsf_check_targets(image);
	bsf_free(scratch);
	bsf_cache_drop(image);
	if (err == -ENOMEM)
		return bsf_fail(image, err, "not enough memory to open the store");
	return err && !image->why[0] ? bsf_fail(image, err, "cannot read the superblock") : err;
}
