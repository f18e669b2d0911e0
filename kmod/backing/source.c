// SPDX-License-Identifier: GPL-2.0
/* The device or file behind an external parent: opening, reading and fingerprinting it. */
#include <linux/fs.h>
#include <linux/namei.h>
#include <linux/sched/mm.h>
#include <linux/sizes.h>

#include "backing/archive.h"

#define BOUNCE_MAX	SZ_256K

/* Fingerprints are on disk, so these cannot change. */
#define SAMPLED_END	SZ_128K
#define SAMPLES		64

/* Claims every parent: stores can share one, but nothing can mount or format it. */
static char holder;

static int fail_open(const char *path, int err, struct bs_report *report)
{
	const char *why;

	switch (err) {
	case -ENOENT:
	case -ENOTDIR:
		return bs_fail(report, -ENOENT, "%s: no such file or device", path);
	case -ETXTBSY:
		return bs_fail(report, -EBUSY, "%s: it is open for writing", path);
	case -EBUSY:
		why = "it is mounted, or claimed by something else";
		break;
	case -EACCES:
	case -EPERM:
		why = "permission denied";
		break;
	default:
		return bs_fail(report, err, "%s: cannot be opened (%pe)", path, ERR_PTR(err));
	}
	return bs_fail(report, err, "%s: %s", path, why);
}

static int open_device(struct bs_external *external, const char *path, struct bs_report *report)
{
	struct bs_pool *pool = external->pool;
	struct block_device *bdev;
	dev_t devt;
	int err = lookup_bdev(path, &devt);

	if (!err && devt == pool->dev.bdev->bd_dev)
		return bs_fail(report, -EBUSY, "%s: it holds the store %s itself", path,
			       pool->name);
	err = err ?: bs_bdev_open(&external->dev, devt, false, &holder);
	if (err)
		return fail_open(path, err, report);
	bdev = external->dev.bdev;
	if (pool->devices->is_own(pool, bdev))
		return bs_fail(report, -ELOOP, "%s: it is a blob of %s; snapshot it and clone that",
			       path, pool->name);
	external->source_size = bdev_nr_bytes(bdev);
	external->block_size = bdev_logical_block_size(bdev);
	if (external->block_size > BSF_UNIT)
		return bs_fail(report, -EOPNOTSUPP, "%s: its sectors are larger than %u bytes",
			       path, BSF_UNIT);
	/* Reads pass the page cache by. */
	err = sync_blockdev(bdev);
	return err ? fail_open(path, err, report) : 0;
}

static int open_file(struct bs_external *external, const struct path *found, const char *path,
		     struct bs_report *report)
{
	struct block_device *beneath = found->dentry->d_sb->s_bdev;
	struct bs_pool *pool = external->pool;
	int err = path_permission(found, MAY_READ);
	struct file *file;

	if (beneath && pool->devices->is_own(pool, beneath))
		return bs_fail(report, -ELOOP, "%s: it lies on a blob of %s itself", path,
			       pool->name);
	file = err ? ERR_PTR(err) :
		     dentry_open(found, O_RDONLY | O_NOATIME | O_LARGEFILE, current_cred());
	if (IS_ERR(file))
		return fail_open(path, PTR_ERR(file), report);
	err = deny_write_access(file);
	if (err) {
		fput(file);
		return fail_open(path, err, report);
	}
	external->file = file;
	external->source_size = i_size_read(file->f_mapping->host);
	external->block_size = SECTOR_SIZE;
	/* An image that was just written must outlive a crash, as its clone will. */
	err = vfs_fsync(file, 0);
	return err && err != -EINVAL && err != -EROFS ? fail_open(path, err, report) : 0;
}

void bs_source_close(struct bs_external *external)
{
	if (external->dev.bdev)
		bs_bdev_close(&external->dev);
	if (external->file) {
		allow_write_access(external->file);
		fput(external->file);
	}
	external->file = NULL;
	bs_archive_free(external->archive);
	external->archive = NULL;
	kfree(external->path);
	external->path = NULL;
}

void bs_source_swap(struct bs_external *a, struct bs_external *b)
{
	swap(a->size, b->size);
	swap(a->block_size, b->block_size);
	swap(a->source_size, b->source_size);
	swap(a->archive, b->archive);
	swap(a->dev, b->dev);
	swap(a->file, b->file);
	swap(a->fingerprint, b->fingerprint);
	swap(a->path, b->path);
}

bool bs_source_same_object(const struct bs_external *a, const struct bs_external *b)
{
	if (a->file && b->file)
		return file_inode(a->file) == file_inode(b->file);
	return a->dev.bdev && a->dev.bdev == b->dev.bdev;
}

bool bs_source_same(const struct bs_external *a, const struct bs_external *b)
{
	return bs_source_same_object(a, b) && !a->archive == !b->archive && a->size == b->size &&
	       a->block_size == b->block_size && a->fingerprint == b->fingerprint;
}

bool bs_source_is_gone(const struct bs_external *external)
{
	struct block_device *bdev = external->dev.bdev;

	return bdev && (!disk_live(bdev->bd_disk) || bdev_nr_bytes(bdev) < external->source_size);
}

static int read_file(struct bs_external *external, loff_t offset, struct iov_iter *to)
{
	while (iov_iter_count(to)) {
		ssize_t got = vfs_iter_read(external->file, to, &offset, 0);

		if (got <= 0)
			return got ?: -EIO;
	}
	return 0;
}

static int read_through(struct bs_external *external, u64 offset, struct iov_iter *to,
			void *bounce, size_t room)
{
	u32 sector = bdev_logical_block_size(external->dev.bdev);

	while (iov_iter_count(to)) {
		size_t skip = offset & (sector - 1);
		size_t bytes = min(iov_iter_count(to), room - skip);
		struct bs_batch batch;
		int err;

		bs_batch_start_on(&batch, &external->pool->dev, external->dev.bdev, REQ_OP_READ);
		bs_batch_add_bytes(&batch, offset - skip, round_up(skip + bytes, sector), bounce);
		err = bs_batch_wait(&batch);
		if (err)
			return err;
		if (copy_to_iter(bounce + skip, bytes, to) != bytes)
			return -EFAULT;
		offset += bytes;
	}
	return 0;
}

static int read_device(struct bs_external *external, u64 offset, struct iov_iter *to)
{
	size_t span = offset % BSF_UNIT + iov_iter_count(to);
	/* A power of two is aligned to its size. */
	size_t room = roundup_pow_of_two(clamp_t(size_t, span, BSF_UNIT, BOUNCE_MAX));
	void *bounce = kmalloc(room, GFP_NOIO | __GFP_NORETRY | __GFP_NOWARN);
	int err;

	if (bounce) {
		err = read_through(external, offset, to, bounce, room);
		kfree(bounce);
		return err;
	}
	mutex_lock(&external->reserve_lock);
	err = read_through(external, offset, to, external->reserve, BSF_UNIT);
	mutex_unlock(&external->reserve_lock);
	return err;
}

int bs_source_read(struct bs_external *external, u64 offset, struct iov_iter *to)
{
	size_t wanted = iov_iter_count(to), beyond;
	unsigned int noio = memalloc_noio_save();
	int err = 0;

	iov_iter_truncate(to, external->source_size - min(offset, external->source_size));
	beyond = wanted - iov_iter_count(to);
	if (iov_iter_count(to))
		err = external->file ? read_file(external, offset, to) :
				       read_device(external, offset, to);
	memalloc_noio_restore(noio);
	if (err)
		return err;
	iov_iter_reexpand(to, beyond);
	return iov_iter_zero(beyond, to) == beyond ? 0 : -EFAULT;
}

static int read_archive(struct bs_external *external, u64 offset, struct iov_iter *to)
{
	while (iov_iter_count(to)) {
		size_t left = iov_iter_count(to);
		u64 length, position = bs_archive_map(external->archive, offset, &length);
		int err;

		length = min_t(u64, length, left);
		iov_iter_truncate(to, length);
		/* Past its end, the source reads as zeros. */
		err = bs_source_read(external, position ?: external->source_size, to);
		if (err)
			return err;
		iov_iter_reexpand(to, left - length);
		offset += length;
	}
	return 0;
}

int bs_external_read(struct bs_external *external, u64 offset, struct iov_iter *to)
{
	/* Pairs with the release in external.c. */
	if (!smp_load_acquire(&external->present))
		return -EIO;
	return external->archive ? read_archive(external, offset, to) :
				   bs_source_read(external, offset, to);
}

static int sample(struct bs_external *external, struct xxh64_state *state, void *buf, u64 offset,
		  size_t length)
{
	struct kvec vec = { buf, length };
	struct iov_iter to;

	iov_iter_kvec(&to, ITER_DEST, &vec, 1, length);
	return bs_source_read(external, offset, &to) ?: xxh64_update(state, buf, length);
}

/*
 * Both ends, where partition tables and superblocks are, and a block from each
 * of SAMPLES equal parts. Its place in the part varies, so that no regular
 * layout puts every sample in a gap.
 */
int bs_source_fingerprint(struct bs_external *external, struct bs_report *report)
{
	u64 size = external->size, part = DIV_ROUND_UP_ULL(size, SAMPLES * BSF_UNIT);
	void *buf = kvmalloc(SAMPLED_END, GFP_KERNEL);
	struct xxh64_state state;
	int err;

	if (!buf)
		return -ENOMEM;
	xxh64_reset(&state, size);
	err = sample(external, &state, buf, 0, SAMPLED_END) ?:
	      sample(external, &state, buf, size - min_t(u64, size, SAMPLED_END), SAMPLED_END);
	for (u32 i = 0; !err && i < SAMPLES; i++) {
		u64 block = i * part + mul_u64_u32_shr(part, i * 0x9e3779b9U, 32);

		err = sample(external, &state, buf, block * BSF_UNIT, BSF_UNIT);
	}
	external->fingerprint = xxh64_digest(&state);
	kvfree(buf);
	if (err)
		bs_fail(report, err, "%s: cannot be read (%pe)", external->path, ERR_PTR(err));
	return err;
}

int bs_source_open(struct bs_external *external, const char *path, struct bs_report *report)
{
	struct path found;
	int err;

	if (path[0] != '/' || strlen(path) > BLOBSTORE_PLACE_MAX)
		return bs_fail(report, -EINVAL,
			       "%.64s: the path must be absolute, and at most %u bytes long", path,
			       BLOBSTORE_PLACE_MAX);
	external->path = kstrdup(path, GFP_KERNEL);
	if (!external->path)
		return -ENOMEM;
	/* The type comes first: opening a FIFO blocks, and opening a character device may act. */
	err = kern_path(path, LOOKUP_FOLLOW, &found);
	if (err)
		return fail_open(path, err, report);
	if (S_ISBLK(d_inode(found.dentry)->i_mode))
		err = open_device(external, path, report);
	else if (d_is_reg(found.dentry))
		err = open_file(external, &found, path, report);
	else
		err = bs_fail(report, -ENOTBLK, "%s: neither a block device nor a regular file",
			      path);
	path_put(&found);
	if (err)
		return err;
	external->size = external->source_size;
	return external->size ? 0 : bs_fail(report, -ENODATA, "%s: it is empty", path);
}
