/* SPDX-License-Identifier: GPL-2.0 */
/* Paths, files, credentials and I/O vectors. Every file is a simulated disk under another name. */
#ifndef SIM_FILE_H
#define SIM_FILE_H

#define S_IFBLK		0060000
#define S_IFREG		0100000
#define S_ISBLK(mode)	((mode) == S_IFBLK)
#define S_ISREG(mode)	((mode) == S_IFREG)

enum { O_RDONLY = 0, O_WRONLY = 1, O_LARGEFILE = 0, O_NONBLOCK = 0, O_NOATIME = 0, O_PATH = 0 };
enum { MNT_NODEV = 1, SB_I_NODEV = 1 };
enum { LOOKUP_FOLLOW = 1, MAY_READ = 4, ITER_DEST = 0, CAP_SYS_ADMIN = 21 };

struct inode {
	unsigned int i_mode;
	dev_t i_rdev;
	struct block_device *bdev;
	int denials;
};

struct address_space {
	struct inode *host;
};

struct super_block {
	struct block_device *s_bdev;
	unsigned int s_iflags;
};

struct vfsmount {
	struct super_block *mnt_sb;
	unsigned int mnt_flags;
};

struct dentry {
	const char *name;
	struct super_block *d_sb;
	struct inode inode;
	struct address_space mapping;
	int users;
};

struct path {
	struct vfsmount *mnt;
	struct dentry *dentry;
};

struct file {
	struct path f_path;
	struct address_space *f_mapping;
	struct {
		unsigned int ra_pages;
	} f_ra;
	struct block_device *bdev;
	bool claims;
	int users;
};

struct fs_struct {
	struct path root;
};

struct cred {
	int users;
};

extern struct fs_struct sim_fs;
extern struct cred sim_cred;

/* @mode is S_IFBLK or S_IFREG. */
void sim_file_add(const char *name, unsigned int mode, struct block_device *bdev);
/* Fails the run if a path, a file or a credential is still held. */
void sim_check_files(void);

int kern_path(const char *name, unsigned int flags, struct path *path);
struct file *dentry_open(const struct path *path, int flags, const struct cred *cred);
struct file *bdev_file_open_by_dev(dev_t devt, blk_mode_t mode, void *holder, const void *ops);
struct file *file_open_root(const struct path *root, const char *name, int flags, int mode);
void bdev_fput(struct file *file);
void fput(struct file *file);
ssize_t kernel_read(struct file *file, void *to, size_t size, loff_t *offset);
ssize_t kernel_write(struct file *file, const void *from, size_t size, loff_t *offset);

#define path_get(path)			((void)(path)->dentry->users++)
#define path_put(path)			((void)WARN_ON(--(path)->dentry->users < 0))
#define path_permission(path, mask)	0
#define get_fs_root(fs, to)		(*(to) = (fs)->root, path_get(to))
#define d_inode(dentry)			(&(dentry)->inode)
#define d_backing_inode			d_inode
#define d_is_reg(dentry)		S_ISREG(d_inode(dentry)->i_mode)
#define file_inode(file)		((file)->f_mapping->host)
#define file_bdev(file)			((file)->bdev)
#define get_file(file)			((file)->users++, (file))
#define __fput_sync			fput
#define flush_delayed_fput()		might_sleep()
#define i_size_read(inode)		bdev_nr_bytes((inode)->bdev)
#define deny_write_access(file)		(file_inode(file)->denials++, 0)
#define allow_write_access(file)	((void)file_inode(file)->denials--)
#define vfs_fsync(file, data_only)	blkdev_issue_flush((file)->bdev)
#define invalidate_mapping_pages(mapping, first, last) might_sleep()

#define current_cred()			((const struct cred *)&sim_cred)
#define get_current_cred()		(sim_cred.users++, current_cred())
#define put_cred(cred)			((void)(cred), (void)sim_cred.users--)
#define override_creds(cred)		(cred)
#define revert_creds(cred)		((void)(cred))

struct kvec {
	void *iov_base;
	size_t iov_len;
};

/* One of the two arrays is set. */
struct iov_iter {
	const struct kvec *kvec;
	const struct bio_vec *bvec;
	size_t skip, count;
};

#define iov_iter_kvec(iter, way, vecs, n, bytes) \
	((void)(n), *(iter) = (struct iov_iter){ .kvec = (vecs), .count = (bytes) })
#define iov_iter_bvec(iter, way, vecs, n, bytes) \
	((void)(n), *(iter) = (struct iov_iter){ .bvec = (vecs), .count = (bytes) })
#define iov_iter_count(iter)		((iter)->count)
#define iov_iter_truncate(iter, bytes)	((iter)->count = min_t(u64, (iter)->count, bytes))
#define iov_iter_reexpand(iter, bytes)	((iter)->count = (bytes))

void iov_iter_advance(struct iov_iter *iter, size_t bytes);
size_t iov_iter_zero(size_t bytes, struct iov_iter *iter);
size_t copy_to_iter(const void *from, size_t bytes, struct iov_iter *iter);
ssize_t vfs_iter_read(struct file *file, struct iov_iter *to, loff_t *offset, int flags);

#endif
