// SPDX-License-Identifier: GPL-2.0
/*
 * A second path to a disk and a copy of it hold the same bytes, and the kernel
 * knows nothing of what lies behind a loop device, a SAN or a hypervisor. So we
 * write a random stamp through one and look for it through the other. That is
 * tried in both directions, since either may be read-only, or have a cache of
 * its own. A stamp goes where nothing reads it, so a crash may leave it there.
 */
#include <linux/fs.h>
#include <linux/pagemap.h>
#include <linux/random.h>

#include "format/ondisk.h"
#include "store/internal.h"
#include "store/path.h"

/* A device's cache knows nothing of its other paths. A file's is shared with its loop devices. */
static void drop_path_cache(struct file *file)
{
	if (S_ISBLK(file_inode(file)->i_mode))
		invalidate_mapping_pages(file->f_mapping, 0, -1);
}

static int read_path_units(struct bsf_device *dev, u64 unit, u32 count, void *buf)
{
	struct file *file = container_of(dev, struct bs_path, reader)->file;
	size_t bytes = (size_t)count << BSF_UNIT_SHIFT;
	loff_t offset = bs_unit_byte(unit);

	drop_path_cache(file);
	return kernel_read(file, buf, bytes, &offset) == bytes ? 0 : -EIO;
}

static int write_path_unit(struct bs_path *path, u64 unit, const void *buf)
{
	loff_t offset = bs_unit_byte(unit);
	struct file *file;
	int err = -EIO;

	file = dentry_open(&path->file->f_path, O_WRONLY | O_LARGEFILE, current_cred());
	if (IS_ERR(file))
		return PTR_ERR(file);
	if (kernel_write(file, buf, BSF_UNIT, &offset) == BSF_UNIT)
		err = vfs_fsync(file, 1);
	bs_file_close(file);
	return err;
}

/* The type comes first: opening a FIFO blocks, and opening a character device may act. */
static struct file *open_disk(const struct bs_sender *sender, const char *name)
{
	struct file *file = NULL;
	struct path found;
	int err = bs_sender_lookup(sender, name, &found);

	if (err)
		return ERR_PTR(err);
	if (S_ISBLK(d_inode(found.dentry)->i_mode) || d_is_reg(found.dentry))
		file = dentry_open(&found, O_RDONLY | O_LARGEFILE | O_NONBLOCK, current_cred());
	path_put(&found);
	return file;
}

/* Whether the journal is sound does not matter; it may be changing under us. */
static int find_super(struct bs_path *path)
{
	struct bsf_image *image = &path->image;
	int err;

	if (!read_path_units(&path->reader, 0, 1, path->seen) &&
	    !bsf_super_decode(&image->sb, path->seen, U64_MAX) && image->sb.extended)
		return 0;
	image->salvage = true;
	err = bsf_open(image, &path->reader);
	return image->from_copy && err != -ENOMEM ? 0 : err;
}

struct bs_path *bs_path_open(const struct bs_sender *sender, const char *name)
{
	struct file *file = open_disk(sender, name);
	struct bs_path *path;
	int err = -ENOMEM;

	if (IS_ERR_OR_NULL(file))
		return ERR_CAST(file);
	path = kvzalloc(sizeof(*path), GFP_KERNEL);
	if (!path) {
		bs_file_close(file);
		return ERR_PTR(err);
	}
	file->f_ra.ra_pages = 0;
	path->name = name;
	path->file = file;
	path->reader.size = i_size_read(file->f_mapping->host);
	path->reader.read = read_path_units;
	path->stamp = bsf_alloc_units(1);
	path->seen = bsf_alloc_units(1);
	if (path->stamp && path->seen)
		err = find_super(path);
	if (!err)
		return path;
	bs_path_close(path);
	return err == -ENOMEM ? ERR_PTR(err) : NULL;
}

void bs_path_close(struct bs_path *path)
{
	bsf_close(&path->image);
	drop_path_cache(path->file);
	bs_file_close(path->file);
	bsf_free(path->stamp);
	bsf_free(path->seen);
	kvfree(path);
}

/* An SPDK store has a seed only while it is borrowed. */
bool bs_supers_alike(const struct bsf_super *a, const struct bsf_super *b)
{
	if (a->cluster_size != b->cluster_size || a->md_start != b->md_start ||
	    a->md_len != b->md_len)
		return false;
	if (a->extended && b->extended)
		return a->seed == b->seed;
	return a->policy == b->policy;
}

/* It lies past the place of a record's magic, so replay passes over it. */
static void new_stamp(struct bs_path *path)
{
	memset(path->stamp, 0, BSF_UNIT);
	get_random_bytes(path->stamp + offsetof(struct bsf_disk_record, body), 16);
}

static int stamp_through_rival(struct bs_path *path, struct bs_rival *rival)
{
	u64 unit = bsf_stamp_unit(rival->sb);

	if (unit >= bs_byte_unit(path->reader.size))
		return 0;
	new_stamp(path);
	/* If the store cannot write, the other direction may still tell. */
	if (rival->io(rival, REQ_OP_WRITE, unit, path->stamp))
		return 0;
	if (read_path_units(&path->reader, unit, 1, path->seen))
		return -EIO;
	return !memcmp(path->seen, path->stamp, BSF_UNIT);
}

static int stamp_through_path(struct bs_path *path, struct bs_rival *rival, u64 unit)
{
	int err = write_path_unit(path, unit, path->stamp);

	if (err)
		return err;
	return !rival->io(rival, REQ_OP_READ, unit, path->seen) &&
	       !memcmp(path->seen, path->stamp, BSF_UNIT);
}

static int stamp_journal(struct bs_path *path, struct bs_rival *rival)
{
	u64 unit = bsf_stamp_unit(&path->image.sb);
	int err;

	if (unit != bsf_stamp_unit(rival->sb))
		return 0;
	err = read_path_units(&path->reader, unit, 1, path->seen);
	if (err)
		return err;
	/* An older program may have filled the journal to its end, and then crashed. */
	if (bsf_record_is_current(&path->image.sb, path->seen, rival->sb->journal_units - 1))
		return 0;
	new_stamp(path);
	return stamp_through_path(path, rival, unit);
}

/* A plain SPDK store has no journal. It is attached read-only, so its superblock stands still. */
static int stamp_super(struct bs_path *path, struct bs_rival *rival)
{
	int same, err;

	if (!bsf_super_is_current(rival->sb, path->image.sb.raw))
		return 0;
	memcpy(path->stamp, path->image.sb.raw, BSF_UNIT);
	bsf_super_stamp(path->stamp, get_random_u64());
	same = stamp_through_path(path, rival, 0);
	err = write_path_unit(path, 0, path->image.sb.raw);
	return same ?: err;
}

int bs_path_leads_to(struct bs_path *path, struct bs_rival *rival, bool may_write)
{
	int same = rival->sb->extended ? stamp_through_rival(path, rival) : 0;

	if (same || !may_write || path->image.sb.extended != rival->sb->extended)
		return same;
	return rival->sb->extended ? stamp_journal(path, rival) : stamp_super(path, rival);
}
