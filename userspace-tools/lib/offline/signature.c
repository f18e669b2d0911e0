// SPDX-License-Identifier: GPL-2.0
/* The signatures on a device, and whose they are. */
#include <blkid/blkid.h>
#include <fcntl.h>

#include "format/foreign.h"
#include "format/margins.h"
#include "offline/offline.h"

/* More than libblkid has places to look. */
#define MAX_SIGNATURES 256

/* This finds damaged ones too, and those with only a copy, but not one that wipefs has erased. */
static int holds_store(struct off_device *device)
{
	struct bsf_image image = { .salvage = true };
	char unit[BSF_UNIT];
	int err = bsf_open(&image, &device->dev);
	bool found = !err || image.from_copy;

	err = found ? 0 : bsf_read(&image, 0, unit);
	bsf_close(&image);
	if (err || image.wiped)
		return err;
	return found || !memcmp(unit, BSF_SIGNATURE, strlen(BSF_SIGNATURE)) ||
	       bsf_super_has_mark(unit);
}

/* libblkid's buffers are not aligned, so direct I/O is off until end_probe(). */
static blkid_probe start_probe(struct off_device *device)
{
	blkid_probe probe = blkid_new_probe();

	if (!probe || off_device_set_direct(device, false) ||
	    blkid_probe_set_device(probe, device->fd, 0, 0)) {
		blkid_free_probe(probe);
		return NULL;
	}
	/* The module writes past the page cache. */
	if (device->is_block)
		posix_fadvise(device->fd, 0, 0, POSIX_FADV_DONTNEED);
	blkid_probe_enable_superblocks(probe, true);
	blkid_probe_set_superblocks_flags(probe, BLKID_SUBLKS_TYPE | BLKID_SUBLKS_MAGIC |
					  BLKID_SUBLKS_USAGE | BLKID_SUBLKS_LABEL |
					  BLKID_SUBLKS_BADCSUM);
	blkid_probe_enable_partitions(probe, true);
	blkid_probe_set_partitions_flags(probe, BLKID_PARTS_MAGIC | BLKID_PARTS_FORCE_GPT);
	return probe;
}

static int end_probe(struct off_device *device, blkid_probe probe, int result)
{
	blkid_free_probe(probe);
	return result < 0 ? -EIO : off_device_set_direct(device, true);
}

int off_signature_find(struct off_device *device, char *name, size_t size)
{
	int result = holds_store(device);
	struct off_signature newer;
	blkid_probe probe;
	const char *type;

	snprintf(name, size, "%s", result > 0 ? "a blobstore" : "");
	if (result > 0 && !off_signature_foreign(device, &newer) && newer.certain)
		snprintf(name, size, "a signature of type %s, over a blobstore", newer.type);
	if (result)
		return result < 0 ? result : 0;
	probe = start_probe(device);
	if (!probe)
		return -EIO;
	result = blkid_do_probe(probe);
	if (!result && !blkid_probe_lookup_value(probe, "TYPE", &type, NULL))
		snprintf(name, size, "a signature of type %s", type);
	else if (!result && !blkid_probe_lookup_value(probe, "PTTYPE", &type, NULL))
		snprintf(name, size, "a partition table of type %s", type);
	return end_probe(device, probe, result);
}

int off_signatures_wipe(struct off_device *device)
{
	blkid_probe probe = start_probe(device);
	int result;

	if (!probe)
		return -EIO;
	do
		result = blkid_do_probe(probe) ?: blkid_do_wipe(probe, false);
	while (!result);
	return end_probe(device, probe, result) ?: device->flush(device);
}

static bool is_our_mark(blkid_probe probe, const char *type)
{
	const char *label;

	return !strcmp(type, BSF_MARK_TYPE) &&
	       !blkid_probe_lookup_value(probe, "LABEL", &label, NULL) &&
	       !strcmp(label, BSF_MARK_LABEL);
}

/* False after the last. A type's first signature is hidden, so that it cannot mask a second. */
static bool next_signature(blkid_probe probe, struct off_signature *signature)
{
	const char *type = "unknown", *usage = "", *offset;
	size_t length;
	bool table;

	if (blkid_do_probe(probe))
		return false;
	table = blkid_probe_lookup_value(probe, "TYPE", &type, NULL);
	if (table)
		blkid_probe_lookup_value(probe, "PTTYPE", &type, NULL);
	blkid_probe_lookup_value(probe, "USAGE", &usage, NULL);
	*signature = (struct off_signature){ .offset = OFF_NOWHERE };
	signature->member = !strcmp(usage, "raid");
	signature->ours = is_our_mark(probe, type);
	snprintf(signature->type, sizeof(signature->type), "%s", type);
	if (blkid_probe_lookup_value(probe, table ? "PTMAGIC_OFFSET" : "SBMAGIC_OFFSET", &offset,
				     NULL) ||
	    blkid_probe_lookup_value(probe, table ? "PTMAGIC" : "SBMAGIC", NULL, &length))
		return true;
	signature->offset = strtoull(offset, NULL, 10);
	if (!blkid_probe_hide_range(probe, signature->offset, length))
		blkid_probe_step_back(probe);
	return true;
}

/* A place that cannot be read ends the list. Returns how many there are, or an errno. */
static int list_signatures(struct off_device *device, struct off_signature *list)
{
	blkid_probe probe = start_probe(device);
	int count = 0;

	if (!probe)
		return -EIO;
	for (int i = 0; i < MAX_SIGNATURES && next_signature(probe, &list[count]); i++)
		count += !list[count].ours;
	return end_probe(device, probe, 0) ?: count;
}

/* In use or not. Block maps, leaves and directories have a magic number, and no CRC. */
static bool is_our_page(struct off_device *device, u64 unit)
{
	void *page = bsf_alloc_units(1);
	bool ours = page && !device->dev.read(&device->dev, unit, 1, page) &&
		    (bsf_page_sealed(page) || !memcmp(page, BSF_BITMAP_MAGIC, 8) ||
		     !memcmp(page, BSF_SUMS_MAGIC, 8) || !memcmp(page, BSF_LEAF_MAGIC, 8) ||
		     !memcmp(page, BSF_BANKS_MAGIC, 8));

	bsf_free(page);
	return ours;
}

enum author { STORE_OR_GUEST, ANYBODY, STRANGER };

/*
 * Who can have written these bytes. A guest chooses what its clusters hold, and
 * has a hand in the journal, the checksums, the maps and the masks.
 */
static enum author author_of(struct off_device *device, const struct bsf_image *image,
			     const struct off_signature *signature)
{
	const struct bsf_super *sb = &image->sb;
	const void *used = image->used[BSF_MASK_CLUSTERS];
	u64 unit = signature->offset / BSF_UNIT, cluster = signature->offset / sb->cluster_size;

	if (signature->offset == OFF_NOWHERE)
		return ANYBODY;
	if (!unit)
		return image->from_copy ? STRANGER : STORE_OR_GUEST;
	if (unit < bsf_page_unit(sb, 0)) {
		for (u32 mask = 0; mask < BSF_MASKS; mask++)
			if (sb->mask[mask].count &&
			    unit - bsf_mask_unit(sb, mask, 0) < bsf_mask_units(sb, mask))
				return image->masks_stale ? ANYBODY : STORE_OR_GUEST;
		return STRANGER;
	}
	if (cluster < sb->first_cluster)
		return is_our_page(device, unit) ? STORE_OR_GUEST : STRANGER;
	if (cluster < sb->nr_clusters && used && bsf_bit(used, cluster))
		return STORE_OR_GUEST;
	if (sb->margins_clean && used && bsf_units_in_margin(sb, unit, 1))
		return STRANGER;
	if (cluster < sb->nr_clusters)
		return ANYBODY;
	/*
	 * No blob has been past the last cluster. A mirror keeps its label there, and
	 * then the store is the mirror's. Anything else may be left from an earlier use.
	 */
	return signature->member ? STRANGER : ANYBODY;
}

/* Once the superblock is gone too, a new owner is the likelier author of a doubtful one. */
static void pick_foreign(struct off_device *device, const struct off_signature *list, int count,
			 struct off_signature *found)
{
	struct off_store store;

	/* What a failed load leaves unknown counts as free space. */
	off_store_load(&store, &device->dev);
	for (int i = 0; i < count && store.image.sb.nr_clusters && !found->certain; i++) {
		enum author author = author_of(device, &store.image, &list[i]);

		if (author == STORE_OR_GUEST)
			continue;
		*found = list[i];
		found->certain = author == STRANGER || store.image.from_copy;
	}
	off_store_close(&store);
}

/* What the module would refuse, with or without libblkid. 1 if there is a store at all. */
static int find_label(struct off_device *device, struct off_signature *found)
{
	struct bsf_image image = { .salvage = true, .super_only = true };
	const struct bsf_label *label = NULL;
	bool opened = !bsf_open(&image, &device->dev);
	int err = opened ? bsf_label_find(&image, &label) : 0;

	bsf_close(&image);
	if (label) {
		*found = (struct off_signature){ .offset = label->magic.offset, .certain = true };
		snprintf(found->type, sizeof(found->type), "%s", label->type);
	}
	return err ?: opened;
}

int off_signature_foreign(struct off_device *device, struct off_signature *found)
{
	struct off_signature *list;
	int result;

	*found = (struct off_signature){};
	result = find_label(device, found);
	if (result <= 0 || found->certain)
		return result < 0 ? result : 0;
	list = bsf_alloc(MAX_SIGNATURES * sizeof(*list));
	if (!list)
		return -ENOMEM;
	result = list_signatures(device, list);
	if (result > 0)
		pick_foreign(device, list, result, found);
	bsf_free(list);
	return result < 0 ? result : 0;
}
