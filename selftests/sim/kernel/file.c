// SPDX-License-Identifier: GPL-2.0
/* A flat table of paths, and reading and writing what they name. */
#include "kernel.h"

static struct dentry root, dentries[8];
static unsigned int nr_dentries;
static struct super_block super;
static struct vfsmount mount = { &super };

struct fs_struct sim_fs = { .root.dentry = &root };
struct cred sim_cred;

void sim_file_add(const char *name, unsigned int mode, struct block_device *bdev)
{
	struct dentry *dentry = &dentries[nr_dentries++];

	*dentry = (struct dentry){
		.name = name, .d_sb = &super, .mapping.host = &dentry->inode,
		.inode = { .i_mode = mode, .i_rdev = bdev->bd_dev, .bdev = bdev },
	};
}

void sim_check_files(void)
{
	sim_assert(!root.users && !sim_cred.users, "leak: a sender's root or credentials");
	for (unsigned int i = 0; i < nr_dentries; i++)
		sim_assert(!dentries[i].users && !dentries[i].inode.denials,
			   "leak: %s is still held", dentries[i].name);
}

int kern_path(const char *name, unsigned int flags, struct path *path)
{
	might_sleep();
	for (unsigned int i = 0; i < nr_dentries; i++) {
		if (!strcmp(dentries[i].name, name)) {
			*path = (struct path){ &mount, &dentries[i] };
			path_get(path);
			return 0;
		}
	}
	return -ENOENT;
}

struct file *dentry_open(const struct path *path, int flags, const struct cred *cred)
{
	struct file *file = kzalloc(sizeof(*file), GFP_KERNEL);

	if (!file)
		return ERR_PTR(-ENOMEM);
	file->users = 1;
	file->f_path = *path;
	file->f_mapping = &path->dentry->mapping;
	file->bdev = file_inode(file)->bdev;
	path_get(path);
	return file;
}

struct file *file_open_root(const struct path *from, const char *name, int flags, int mode)
{
	struct file *file;
	struct path path;
	int err = kern_path(name, LOOKUP_FOLLOW, &path);

	if (err)
		return ERR_PTR(err);
	file = dentry_open(&path, flags, NULL);
	path_put(&path);
	return file;
}

struct file *bdev_file_open_by_dev(dev_t devt, blk_mode_t mode, void *holder, const void *ops)
{
	struct path path = {};
	struct file *file;

	for (unsigned int i = 0; i < nr_dentries; i++)
		if (dentries[i].inode.i_rdev == devt)
			path.dentry = &dentries[i];
	file = path.dentry ? dentry_open(&path, 0, NULL) : ERR_PTR(-ENXIO);
	if (IS_ERR(file) || !holder)
		return file;
	if (file->bdev->holders && file->bdev->bd_holder != holder) {
		fput(file);
		return ERR_PTR(-EBUSY);
	}
	file->claims = true;
	file->bdev->bd_holder = holder;
	file->bdev->holders++;
	return file;
}

void bdev_fput(struct file *file)
{
	if (file->claims && !--file->bdev->holders)
		file->bdev->bd_holder = NULL;
	fput(file);
}

void fput(struct file *file)
{
	if (--file->users)
		return;
	path_put(&file->f_path);
	kfree(file);
}

static int transfer(struct file *file, blk_opf_t opf, void *buf, size_t size, loff_t offset)
{
	struct bio_vec vec;
	struct bio bio;

	bio_init(&bio, file->bdev, &vec, 1, opf);
	bio.bi_iter.bi_sector = offset >> SECTOR_SHIFT;
	__bio_add_page(&bio, virt_to_page(buf), size, offset_in_page(buf));
	return submit_bio_wait(&bio);
}

ssize_t kernel_write(struct file *file, const void *from, size_t size, loff_t *offset)
{
	int err = transfer(file, REQ_OP_WRITE, (void *)from, size, *offset);

	*offset += err ? 0 : size;
	return err ?: (ssize_t)size;
}

ssize_t vfs_iter_read(struct file *file, struct iov_iter *to, loff_t *offset, int flags)
{
	u32 sector = bdev_logical_block_size(file->bdev), skip = *offset % sector;
	ssize_t bytes = min_t(s64, to->count, bdev_nr_bytes(file->bdev) - *offset);
	void *buf;
	int err;

	if (bytes <= 0)
		return 0;
	buf = sim_realloc(NULL, round_up(skip + bytes, sector));
	err = transfer(file, REQ_OP_READ, buf, round_up(skip + bytes, sector), *offset - skip);
	if (!err)
		*offset += copy_to_iter(buf + skip, bytes, to);
	sim_free(buf);
	return err ?: bytes;
}

ssize_t kernel_read(struct file *file, void *to, size_t size, loff_t *offset)
{
	struct kvec vec = { to, size };
	struct iov_iter iter;

	iov_iter_kvec(&iter, ITER_DEST, &vec, 1, size);
	return vfs_iter_read(file, &iter, offset, 0);
}

/* Moves on by up to *bytes within one vector, and returns that part. */
static void *take(struct iov_iter *iter, size_t *bytes)
{
	size_t length = iter->kvec ? iter->kvec->iov_len : iter->bvec->bv_len;
	void *at = (iter->kvec ? iter->kvec->iov_base : bvec_virt(iter->bvec)) + iter->skip;

	*bytes = min(*bytes, length - iter->skip);
	iter->count -= *bytes;
	iter->skip += *bytes;
	if (iter->skip < length)
		return at;
	iter->skip = 0;
	if (iter->kvec)
		iter->kvec++;
	else
		iter->bvec++;
	return at;
}

void iov_iter_advance(struct iov_iter *iter, size_t bytes)
{
	for (size_t step, left = min(bytes, iter->count); (step = left); left -= step)
		take(iter, &step);
}

/* Zeros if @from is NULL. */
size_t copy_to_iter(const void *from, size_t bytes, struct iov_iter *iter)
{
	bytes = min(bytes, iter->count);
	for (size_t step, done = 0; (step = bytes - done); done += step) {
		void *to = take(iter, &step);

		if (from)
			memcpy(to, from + done, step);
		else
			memset(to, 0, step);
	}
	return bytes;
}

size_t iov_iter_zero(size_t bytes, struct iov_iter *iter)
{
	return copy_to_iter(NULL, bytes, iter);
}
