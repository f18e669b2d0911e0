/* SPDX-License-Identifier: GPL-2.0 */
/* Opening block devices, and being opened. Include compat.h instead. */
#ifndef BS_COMPAT_BDEV_H
#define BS_COMPAT_BDEV_H

#include <linux/blkdev.h>
#include <linux/file.h>

/* An open block device, claimed for its holder. */
struct bs_bdev {
	struct block_device *bdev;
#if defined(BS_HAVE_BDEV_FILE)		/* from 6.9 */
	struct file *file;
#elif defined(BS_HAVE_BDEV_HANDLE)	/* 6.7 and 6.8 */
	struct bdev_handle *handle;
#elif defined(BS_HAVE_BLK_MODE)		/* 6.5 and 6.6 */
	void *holder;
#else
	fmode_t mode;
#endif
};

#ifndef BS_HAVE_BDEV_FILE
BS_ABSENT(bdev_file_open_by_dev);
#endif

#ifdef BS_HAVE_BLK_MODE
#define bs_open_mode(write) (BLK_OPEN_READ | ((write) ? BLK_OPEN_WRITE : 0))
#else
BS_ABSENT(blk_mode_t);
#define bs_open_mode(write) (FMODE_READ | FMODE_EXCL | ((write) ? FMODE_WRITE : 0))
#endif

static inline int bs_bdev_open(struct bs_bdev *dev, dev_t devt, bool write, void *holder)
{
#if defined(BS_HAVE_BDEV_FILE)
	struct file *file = bdev_file_open_by_dev(devt, bs_open_mode(write), holder, NULL);

	if (IS_ERR(file))
		return PTR_ERR(file);
	dev->file = file;
	dev->bdev = file_bdev(file);
#elif defined(BS_HAVE_BDEV_HANDLE)
	struct bdev_handle *handle = bdev_open_by_dev(devt, bs_open_mode(write), holder, NULL);

	if (IS_ERR(handle))
		return PTR_ERR(handle);
	dev->handle = handle;
	dev->bdev = handle->bdev;
#elif defined(BS_HAVE_BLK_MODE)
	struct block_device *bdev = blkdev_get_by_dev(devt, bs_open_mode(write), holder, NULL);

	if (IS_ERR(bdev))
		return PTR_ERR(bdev);
	dev->holder = holder;
	dev->bdev = bdev;
#else
	struct block_device *bdev = blkdev_get_by_dev(devt, bs_open_mode(write), holder);

	if (IS_ERR(bdev))
		return PTR_ERR(bdev);
	dev->mode = bs_open_mode(write);
	dev->bdev = bdev;
#endif
	return 0;
}

static inline void bs_bdev_close(struct bs_bdev *dev)
{
#if defined(BS_HAVE_BDEV_FILE)
	/* In a worker, the last fput() would leave the device open for a while. */
	get_file(dev->file);
	bdev_fput(dev->file);
	__fput_sync(dev->file);
#elif defined(BS_HAVE_BDEV_HANDLE)
	bdev_release(dev->handle);
#elif defined(BS_HAVE_BLK_MODE)
	blkdev_put(dev->bdev, dev->holder);
#else
	blkdev_put(dev->bdev, dev->mode);
#endif
	dev->bdev = NULL;
}

#ifndef BS_HAVE_BDEV_FREEZE
BS_ABSENT(bdev_freeze);
#define bdev_freeze freeze_bdev
#define bdev_thaw thaw_bdev
#endif

/* True if its holder is a filesystem that bdev_freeze() reaches. */
static inline bool bs_bdev_can_freeze(struct block_device *bdev)
{
#ifdef BS_HAVE_BLK_MODE
	return READ_ONCE(bdev->bd_holder_ops);
#else
	return READ_ONCE(bdev->bd_super);
#endif
}

#ifndef BS_HAVE_BDEV_ROT
BS_ABSENT(bdev_rot);
#define bdev_rot(bdev) (!bdev_nonrot(bdev))
#endif

#if !defined(BLK_FEAT_SYNCHRONOUS) && !defined(QUEUE_FLAG_SYNCHRONOUS)
#define bdev_synchronous(bdev) (!!(bdev)->bd_disk->fops->rw_page)
#endif

/* Of ->open() and ->release(). Older kernels call them only for a partition's first opener. */
#ifdef BS_HAVE_BLK_MODE
#define BS_SEES_PARTITION_OPENS	true
#define BS_OPEN_PARAMETERS	struct gendisk *gendisk, blk_mode_t mode
#define BS_OPENED_DISK		gendisk
#define BS_RELEASE_PARAMETERS	struct gendisk *gendisk
#else
#define BS_SEES_PARTITION_OPENS	false
#define BS_OPEN_PARAMETERS	struct block_device *bdev, fmode_t mode
#define BS_OPENED_DISK		(bdev->bd_disk)
#define BS_RELEASE_PARAMETERS	struct gendisk *gendisk, fmode_t mode
#endif

#endif
