// SPDX-License-Identifier: GPL-2.0
/* The magic numbers of disk images, of compressed files and of a device's other owners. */
#include "format/foreign.h"
#include "format/internal.h"

#define MAGIC(offset, bytes)	{ offset, sizeof(bytes) - 1, bytes }

static const struct bsf_container containers[] = {
	{ "qcow", "qcow", NULL, MAGIC(0, "QFI\xfb\0\0\0\1") },
	{ "qcow2", "qcow2", NULL, MAGIC(0, "QFI\xfb") },
	{ "QED", "qed", NULL, MAGIC(0, "QED\0") },
	{ "VMDK", "vmdk", NULL, MAGIC(0, "KDMV") },
	{ "VMDK", "vmdk", NULL, MAGIC(0, "COWD") },
	{ "VMDK", "vmdk", NULL, MAGIC(0, "# Disk DescriptorFile") },
	{ "VDI", "vdi", NULL, MAGIC(64, "\x7f\x10\xda\xbe") },
	{ "VHD", "vpc", NULL, MAGIC(0, "conectix") },
	{ "VHDX", "vhdx", NULL, MAGIC(0, "vhdxfile") },
	{ "Parallels", "parallels", NULL, MAGIC(0, "WithoutFreeSpace") },
	{ "Parallels", "parallels", NULL, MAGIC(0, "WithouFreSpacExt") },
	{ "gzip", NULL, "gzip -dc", MAGIC(0, "\x1f\x8b\x08") },
	{ "xz", NULL, "xz -dc", MAGIC(0, "\3757zXZ\0") },
	{ "zstd", NULL, "zstd -dc", MAGIC(0, "\x28\xb5\x2f\xfd") },
	{ "zstd", NULL, "zstd -dc", MAGIC(0, "\x50\x2a\x4d\x18") },
	{ "bzip2", NULL, "bzip2 -dc", MAGIC(4, "1AY&SY") },
	{ "lz4", NULL, "lz4 -dc", MAGIC(0, "\x04\x22\x4d\x18") },
	{ "zip", NULL, "unzip -p", MAGIC(0, "PK\3\4") },
	{ "7z", NULL, NULL, MAGIC(0, "7z\xbc\xaf\x27\x1c") },
	{ "tar", NULL, NULL, MAGIC(257, "ustar") },
};

/* A fixed VHD is a raw image and then this. */
static const struct bsf_container fixed_vhd = { "VHD", "vpc", NULL, MAGIC(0, "conectix") };

static bool matches(const struct bsf_magic *magic, const void *bytes, size_t length)
{
	return magic->offset + magic->length <= length &&
	       !memcmp(bytes + magic->offset, magic->bytes, magic->length);
}

const struct bsf_container *bsf_container_by_head(const void *head, size_t length)
{
	for (size_t i = 0; i < ARRAY_SIZE(containers); i++)
		if (matches(&containers[i].magic, head, length))
			return &containers[i];
	return NULL;
}

const struct bsf_container *bsf_container_by_footer(const void *footer)
{
	return matches(&fixed_vhd.magic, footer, BSF_CONTAINER_FOOTER) ? &fixed_vhd : NULL;
}

#define MD_MAGIC	"\xfc\x4e\x2b\xa9"
#define BCACHE_MAGIC	"\xc6\x85\x73\xf6\x4e\x1a\x45\xca\x82\x65\xf5\x7f\x48\xba\x6d\x81"

/*
 * Those that fit in the first two units, and so can spare a mask and the copy of
 * the superblock. The weakest come last. blobctl asks libblkid about the rest.
 */
static const struct bsf_label labels[] = {
	{ "linux_raid_member", MAGIC(0, MD_MAGIC) },
	{ "linux_raid_member", MAGIC(4096, MD_MAGIC) },
	{ "LVM2_member", MAGIC(24, "LVM2 001") },
	{ "LVM2_member", MAGIC(512 + 24, "LVM2 001") },
	{ "LVM2_member", MAGIC(1024 + 24, "LVM2 001") },
	{ "LVM2_member", MAGIC(1536 + 24, "LVM2 001") },
	{ "crypto_LUKS", MAGIC(0, "LUKS\xba\xbe") },
	{ "swap", MAGIC(4086, "SWAPSPACE2") },
	{ "swsuspend", MAGIC(4086, "S1SUSPEND") },
	{ "bcache", MAGIC(4096 + 24, BCACHE_MAGIC) },
	{ "ceph_bluestore", MAGIC(0, "bluestore block device") },
	{ "DM_integrity", MAGIC(0, "integrt\0") },
	{ "DM_snapshot_cow", MAGIC(0, "SnAp") },
	{ "DM_verity_hash", MAGIC(0, "verity\0\0") },
	{ "xfs", MAGIC(0, "XFSB") },
	{ "squashfs", MAGIC(0, "hsqs") },
	{ "f2fs", MAGIC(1024, "\x10\x20\xf5\xf2") },
	{ "erofs", MAGIC(1024, "\xe2\xe1\xf5\xe0") },
	{ "ntfs", MAGIC(3, "NTFS    ") },
	{ "exfat", MAGIC(3, "EXFAT   ") },
	{ "vfat", MAGIC(54, "FAT1") },
	{ "vfat", MAGIC(82, "FAT32   ") },
	{ "gpt", MAGIC(512, "EFI PART") },
	{ "gpt", MAGIC(4096, "EFI PART") },
	{ "ext2/3/4", MAGIC(1080, "\x53\xef") },
	{ "dos", MAGIC(510, "\x55\xaa") },
};

static const struct bsf_label *label_in(u8 *bytes, u32 unit)
{
	if (!unit && bsf_super_has_mark(bytes))
		memset(bytes + BSF_MARK_OFFSET, 0, sizeof(struct bsf_disk_mark));
	for (size_t i = 0; i < ARRAY_SIZE(labels); i++) {
		const struct bsf_magic *magic = &labels[i].magic;

		if (magic->offset / BSF_UNIT == unit &&
		    !memcmp(bytes + magic->offset % BSF_UNIT, magic->bytes, magic->length))
			return &labels[i];
	}
	return NULL;
}

/* Guests have a hand in its bits. Any label that lies here would have covered its header. */
static bool is_page_mask(const struct bsf_super *sb, const u8 *bytes, u32 unit)
{
	return unit == bsf_mask_unit(sb, BSF_MASK_PAGES, 0) && bytes[0] == BSF_MASK_PAGES &&
	       get_unaligned_le32(bytes + 1) == sb->md_len;
}

/* A superblock that is sound is ours whatever it resembles. */
int bsf_label_find(struct bsf_image *image, const struct bsf_label **label)
{
	u8 *bytes = bsf_alloc_units(1);
	int err = bytes ? 0 : -ENOMEM;

	*label = NULL;
	for (u32 unit = image->from_copy ? 0 : 1; unit < 2 && !err && !*label; unit++) {
		/* Not as the journal leaves it: a replay is what would erase the label. */
		err = image->dev->read(image->dev, unit, 1, bytes);
		if (!err && !is_page_mask(&image->sb, bytes, unit))
			*label = label_in(bytes, unit);
		else if (bsf_media_error(err))
			err = 0;
	}
	bsf_free(bytes);
	return err;
}
