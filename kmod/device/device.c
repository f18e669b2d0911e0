// SPDX-License-Identifier: GPL-2.0
/* Opening the device, and its state: read-write, read-only or failed. */
#include <linux/sched/mm.h>

#include "device/device.h"

static bool device_is_gone(struct bs_device *dev)
{
	struct gendisk *disk = dev->bdev->bd_disk;

	return !disk_live(disk) || test_bit(GD_DEAD, &disk->state);
}

static void worsen_state(struct bs_device *dev, enum blobstore_store_state state,
			 const char *reason)
{
	unsigned long flags;

	spin_lock_irqsave(&dev->state_lock, flags);
	if (state > dev->state) {
		strscpy(dev->reason, reason, BSF_WHY);
		WRITE_ONCE(dev->state, state);
		pr_err("blobstore: the store on %pg takes no more writes: %s\n", dev->bdev,
		       dev->reason);
		dev->notify(dev, BS_NEWS_STATE);
	}
	spin_unlock_irqrestore(&dev->state_lock, flags);
}

/* What is left of a device that has shrunk can still be read. */
enum blobstore_store_state bs_device_poll(struct bs_device *dev)
{
	/* Before the device's size, or a grow between the two would look like a shrink. */
	u64 needed = (u64)smp_load_acquire(&dev->sb.nr_clusters) * dev->sb.cluster_size;

	if (device_is_gone(dev))
		worsen_state(dev, BLOBSTORE_STORE_FAILED, "its device is gone");
	else if (bdev_nr_bytes(dev->bdev) < needed)
		worsen_state(dev, BLOBSTORE_STORE_READ_ONLY,
			     "its device has shrunk, and must get its size back");
	return READ_ONCE(dev->state);
}

void bs_device_fail(struct bs_device *dev, int err, const char *what)
{
	char reason[BSF_WHY];

	bs_device_poll(dev);
	snprintf(reason, sizeof(reason), "%s failed with error %d", what, -err);
	worsen_state(dev, BLOBSTORE_STORE_READ_ONLY, reason);
}

void bs_device_fence(struct bs_device *dev, const char *reason, ...)
{
	char text[BSF_WHY];
	va_list args;

	va_start(args, reason);
	vsnprintf(text, sizeof(text), reason, args);
	va_end(args);
	worsen_state(dev, BLOBSTORE_STORE_FAILED, text);
}

void bs_device_reason(struct bs_device *dev, char reason[BSF_WHY])
{
	spin_lock_irq(&dev->state_lock);
	memcpy(reason, dev->reason, BSF_WHY);
	spin_unlock_irq(&dev->state_lock);
}

int bs_device_check_writable(struct bs_device *dev, struct bs_report *report)
{
	enum blobstore_store_state state = bs_device_poll(dev);
	char reason[BSF_WHY];

	if (state == BLOBSTORE_STORE_READ_WRITE)
		return 0;
	bs_device_reason(dev, reason);
	if (state == BLOBSTORE_STORE_FAILED)
		return bs_fail(report, -EIO, BLOBSTORE_CAUSE_STORE_FAILED,
			       "the store on %s has failed: %s; detach it", dev->path, reason);
	return bs_fail(report, -EROFS, BLOBSTORE_CAUSE_STORE_READ_ONLY,
		       "the store on %s is read-only: %s; detach and attach it again", dev->path,
		       reason);
}

void bs_device_drain(struct bs_device *dev)
{
	unsigned int old;

	mutex_lock(&dev->drain_lock);
	old = dev->epoch;
	bs_barrier_open(&dev->epochs[!old]);
	WRITE_ONCE(dev->epoch, !old);
	bs_barrier_close(&dev->epochs[old]);
	bs_barrier_drain(&dev->epochs[old]);
	mutex_unlock(&dev->drain_lock);
}

static int read_for_loader(struct bsf_device *reader, u64 unit, u32 count, void *buf)
{
	return bs_device_io(container_of(reader, struct bs_device, reader), REQ_OP_READ | REQ_META,
			    unit, count, buf);
}

int bs_device_init(struct bs_device *dev, const char *path, bool writable,
		   void (*notify)(struct bs_device *dev, enum bs_news news))
{
	static struct lock_class_key wake_key;

	mutex_init(&dev->drain_lock);
	spin_lock_init(&dev->state_lock);
	init_waitqueue_head(&dev->sleep.woken);
	lockdep_init_map(&dev->sleep.wake_map, "blobstore wake", &wake_key, 0);
	dev->notify = notify;
	dev->writable = writable;
	if (!writable) {
		dev->state = BLOBSTORE_STORE_READ_ONLY;
		strscpy(dev->reason, "it was attached read-only", BSF_WHY);
	}

	dev->path = kstrdup(path, GFP_KERNEL);
	dev->counters = alloc_percpu(struct bs_counters);
	dev->relay_wq = alloc_workqueue("blobstore-relay",
					WQ_UNBOUND | WQ_MEM_RECLAIM | WQ_HIGHPRI, 0);
	if (!dev->path || !dev->counters || !dev->relay_wq)
		return -ENOMEM;
	if (bioset_init(&dev->bios, BIO_POOL_SIZE, 0, BIOSET_NEED_BVECS) ||
	    bioset_init(&dev->data_bios, BIO_POOL_SIZE, offsetof(struct bs_data_bio, bio),
			BIOSET_NEED_BVECS))
		return -ENOMEM;
	if (bs_barrier_init(&dev->epochs[0]) || bs_barrier_init(&dev->epochs[1]))
		return -ENOMEM;
	bs_barrier_close(&dev->epochs[1]);
	return 0;
}

int bs_device_open(struct bs_device *dev, struct bs_report *report)
{
	const char *path = dev->path;
	dev_t devt;
	int err = bs_sender_lookup_device(report->sender, path, &devt);

	if (err == -ENOTBLK)
		return bs_fail(report, err, BLOBSTORE_CAUSE_BAD_DEVICE,
			       "%s is not a block device; put a loop device over a file", path);
	if (err == -ENOENT)
		return bs_fail(report, err, BLOBSTORE_CAUSE_NO_PATH, "%s does not exist", path);
	if (!err)
		err = bs_bdev_open(&dev->handle, devt, dev->writable, dev);
	if (err == -EBUSY)
		return bs_fail(report, err, BLOBSTORE_CAUSE_DEVICE_IN_USE,
			       "%s is in use: attached, mounted or otherwise claimed", path);
	if (err)
		return bs_fail(report, err, bs_open_cause(err), "cannot open %s: error %d", path,
			       -err);
	dev->bdev = dev->handle.bdev;
	dev->reader.read = read_for_loader;
	if (dev->writable && bdev_read_only(dev->bdev))
		return bs_fail(report, -EROFS, BLOBSTORE_CAUSE_ONLY_READABLE,
			       "%s is write-protected", path);
	if (bdev_is_zoned(dev->bdev))
		return bs_fail(report, -EOPNOTSUPP, BLOBSTORE_CAUSE_BAD_DEVICE,
			       "%s is a zoned device", path);
	if (bdev_logical_block_size(dev->bdev) > BSF_UNIT)
		return bs_fail(report, -EOPNOTSUPP, BLOBSTORE_CAUSE_BAD_DEVICE,
			       "%s has sectors of more than 4096 bytes", path);
	/* An image may have just been copied here, and our bios bypass the cache. */
	err = sync_blockdev(dev->bdev);
	return err ? bs_fail(report, err, BLOBSTORE_CAUSE_IO_ERROR,
			     "cannot write back the cache of %s", path) : 0;
}

int bs_device_set_super(struct bs_device *dev, const struct bsf_super *sb, struct bs_report *report)
{
	dev->sb = *sb;
	bs_device_set_policy(dev, sb->policy);
	dev->owns_blocks = bs_layout(dev)->owns_blocks;
	dev->cluster_blocks = sb->cluster_blocks;
	dev->cluster_shift = is_power_of_2(sb->cluster_blocks) ? ilog2(sb->cluster_blocks) : -1;
	if (!dev->writable)
		return 0;
	if (!bsf_writable(sb))
		return bs_fail(report, -EROFS, BLOBSTORE_CAUSE_ONLY_READABLE,
			       "the store on %s has a feature that this version can only read",
			       dev->path);
	if (sb->cluster_size > BSF_MAX_WRITABLE_CLUSTER)
		return bs_fail(report, -EROFS, BLOBSTORE_CAUSE_ONLY_READABLE,
			       "the store on %s has clusters of more than 64 MiB", dev->path);
	return 0;
}

void bs_device_destroy(struct bs_device *dev)
{
	if (dev->bdev) {
		/* Our writes went past the device's page cache, which is stale now. */
		invalidate_bdev(dev->bdev);
		bs_bdev_close(&dev->handle);
	}
	bioset_exit(&dev->data_bios);
	bioset_exit(&dev->bios);
	if (dev->relay_wq)
		destroy_workqueue(dev->relay_wq);
	bs_barrier_destroy(&dev->epochs[0]);
	bs_barrier_destroy(&dev->epochs[1]);
	free_percpu(dev->counters);
	kfree(dev->path);
}

gfp_t bs_patient_gfp(unsigned int attempt, bool can_block)
{
	gfp_t gfp = can_block ? BS_GFP_TRY | GFP_NOIO | __GFP_NORETRY : BS_GFP_TRY;

	if (attempt > 1)
		memalloc_retry_wait(GFP_NOIO);
	return attempt ? gfp | __GFP_HIGH : gfp;
}
