// SPDX-License-Identifier: GPL-2.0
/* Each blob's gendisk: adding it, keeping it in step with the blob, and removing it. */
#include <linux/ctype.h>
#include <linux/module.h>
#include <linux/sched/mm.h>
#include <linux/uuid.h>

#include "blk/blk.h"
#include "blk/users.h"

/* Adding or removing a disk is mostly a wait for grace periods, which these can share. */
#define PARALLEL_DISKS		256

/* blk-mq allocates a queue's requests in powers of two, and so many fit in 64 KiB. */
unsigned int bs_queue_depth = 96;
unsigned int bs_max_queues = 16;

/* Openers may keep it after the blob has gone, so it has its own copy of what sysfs shows. */
struct bs_disk {
	struct gendisk *gendisk;
	struct blk_mq_tag_set tags;	/* its own, since one blob may lie on another */
	struct lock_class_key dispatch_key;
	struct bs_catalog *catalog;		/* only compared */
	int minor;
	struct work_struct add_queues;
	bool partitions;
	bool one_queue;		/* it was added as a snapshot; under the command lock */
	bool linked;		/* as a holder of the store's device */
	bool shared_uuid;
	struct bs_pause pause;

	spinlock_t lock;	/* covers all below */
	unsigned int openers;
	bool sealed;
	char store[BLOBSTORE_NAME_MAX + 1];
	char name[BLOBSTORE_NAME_MAX + 1];
	char uuid[UUID_STRING_LEN + 1];
};

static DEFINE_IDA(minors);
static struct workqueue_struct *disk_wq;
/* LVM scans the shared extended major, but not one whose name it does not know. */
static int major;

static int disk_open(BS_OPEN_PARAMETERS)
{
	struct bs_disk *disk = BS_OPENED_DISK->private_data;
	int err = 0;

	spin_lock(&disk->lock);
	if (disk->sealed)
		err = -EBUSY;
	else
		disk->openers++;
	spin_unlock(&disk->lock);
	if (!err)
		bs_pause_opened(&disk->pause);
	return err;
}

static void disk_release(BS_RELEASE_PARAMETERS)
{
	struct bs_disk *disk = gendisk->private_data;

	spin_lock(&disk->lock);
	disk->openers--;
	spin_unlock(&disk->lock);
}

static void disk_free(struct gendisk *gendisk)
{
	struct bs_disk *disk = gendisk->private_data;

	ida_free(&minors, disk->minor);
	kfree(disk);
}

static const struct block_device_operations disk_fops = {
	.owner = THIS_MODULE,
	.open = disk_open,
	.release = disk_release,
	.free_disk = disk_free,
};

/* A name from another program's store may hold anything; udev and terminals get it escaped. */
static ssize_t show_text(struct device *dev, char *buf, size_t field)
{
	struct bs_disk *disk = dev_to_disk(dev)->private_data;
	int length = 0;

	spin_lock(&disk->lock);
	for (const u8 *at = (const u8 *)disk + field; *at; at++)
		length += sysfs_emit_at(buf, length, isascii(*at) && isgraph(*at) && *at != '\\' ?
					"%c" : "\\x%02x", *at);
	spin_unlock(&disk->lock);
	return length + sysfs_emit_at(buf, length, "\n");
}

static ssize_t store_show(struct device *dev, struct device_attribute *attr, char *buf)
{
	return show_text(dev, buf, offsetof(struct bs_disk, store));
}
static DEVICE_ATTR_RO(store);

static ssize_t name_show(struct device *dev, struct device_attribute *attr, char *buf)
{
	return show_text(dev, buf, offsetof(struct bs_disk, name));
}
static DEVICE_ATTR_RO(name);

static ssize_t uuid_show(struct device *dev, struct device_attribute *attr, char *buf)
{
	return show_text(dev, buf, offsetof(struct bs_disk, uuid));
}
static DEVICE_ATTR_RO(uuid);

static ssize_t shared_uuid_show(struct device *dev, struct device_attribute *attr, char *buf)
{
	struct bs_disk *disk = dev_to_disk(dev)->private_data;

	return sysfs_emit(buf, "%d\n", disk->shared_uuid);
}
static DEVICE_ATTR_RO(shared_uuid);

static struct attribute *disk_attrs[] = {
	&dev_attr_shared_uuid.attr,
	&dev_attr_store.attr,
	&dev_attr_name.attr,
	&dev_attr_uuid.attr,
	NULL
};

static const struct attribute_group disk_group = { .name = "blob", .attrs = disk_attrs };
static const struct attribute_group *disk_groups[] = { &disk_group, NULL };

/* Unseals it too. Returns whether a name changed. */
static bool copy_names(struct bs_disk *disk, struct bs_blob *blob)
{
	const char *name = blob->temporary ? "" : bs_blob_name(blob);
	bool changed = strcmp(disk->name, name) || strcmp(disk->store, blob->catalog->name);
	u8 uuid[16];

	spin_lock(&disk->lock);
	disk->sealed = false;
	strscpy(disk->store, blob->catalog->name, sizeof(disk->store));
	strscpy(disk->name, name, sizeof(disk->name));
	if (changed && bsf_xattrs_uuid(blob->root.xattrs, uuid))
		snprintf(disk->uuid, sizeof(disk->uuid), "%pUb", uuid);
	spin_unlock(&disk->lock);
	return changed;
}

static bool is_read_only(struct bs_blob *blob)
{
	return blob->root.read_only || !blob->catalog->dev->writable;
}

static void free_tags(struct bs_disk *disk)
{
	blk_mq_free_tag_set(&disk->tags);
	lockdep_unregister_key(&disk->dispatch_key);
}

static unsigned int writable_queues(void)
{
	return clamp(READ_ONCE(bs_max_queues), 1U, num_possible_cpus());
}

static void add_queues_work(struct work_struct *work)
{
	struct bs_disk *disk = container_of(work, struct bs_disk, add_queues);
	/* It allocates while the queue is frozen. */
	unsigned int flags = memalloc_noio_save();

	blk_mq_update_nr_hw_queues(&disk->tags, writable_queues());
	memalloc_noio_restore(flags);
}

/* It takes a freeze of the queue, and the command lock must not wait for an opener's requests. */
static void add_queues(struct bs_disk *disk)
{
	disk->one_queue = false;
	/* Either way it ends before the host sleeps, since pause.c walks the tags. */
	if (READ_ONCE(disk->openers))
		queue_work(system_freezable_wq, &disk->add_queues);
	else
		add_queues_work(&disk->add_queues);
}

static struct gendisk *alloc_gendisk(struct bs_disk *disk, struct bs_blob *blob)
{
	struct bs_disk_limits limits;
	struct gendisk *gendisk;
	int err;

	disk->tags.ops = &bs_mq_ops;
	disk->tags.driver_data = &bs_store_of(blob->catalog)->flush_key;
	/* Snapshots are many, and are mostly read through their clones. */
	disk->one_queue = blob->root.read_only;
	disk->tags.nr_hw_queues = disk->one_queue ? 1 : writable_queues();
	INIT_WORK(&disk->add_queues, add_queues_work);
	disk->tags.queue_depth = clamp(READ_ONCE(bs_queue_depth), 4U, 4096U);
	disk->tags.numa_node = NUMA_NO_NODE;
	disk->tags.cmd_size = bs_io_size(&blob->io);
	disk->tags.flags = BLK_MQ_F_BLOCKING | BLK_MQ_F_STACKING | BLK_MQ_F_NO_SCHED_BY_DEFAULT;
	err = blk_mq_alloc_tag_set(&disk->tags);
	if (err)
		return ERR_PTR(err);
	/*
	 * We enter the lower queue inside our SRCU, and it may wait for its own while
	 * frozen. With blk-mq's one class for both, lockdep would take that for a deadlock.
	 */
	lockdep_register_key(&disk->dispatch_key);
	bs_set_dispatch_class(&disk->tags, &disk->dispatch_key);
	bs_disk_stack_limits(blob, &limits);
	gendisk = bs_alloc_disk(&disk->tags, &blob->io, &limits);
	if (IS_ERR(gendisk))
		free_tags(disk);
	return gendisk;
}

static void describe_disk(struct gendisk *gendisk, struct bs_disk *disk, struct bs_blob *blob)
{
	gendisk->major = major;
	gendisk->first_minor = disk->minor;
	gendisk->minors = 1;
	gendisk->fops = &disk_fops;
	gendisk->private_data = disk;
	if (!disk->partitions)
		gendisk->flags |= GENHD_FL_NO_PART;
	/*
	 * The lower queue merges our bios, so trying here as well would only cost. But it
	 * never sees parts of its sectors, which the page cache may send one by one.
	 */
	if (!blob->io.small_sectors)
		blk_queue_flag_set(QUEUE_FLAG_NOMERGES, gendisk->queue);
	bs_decline_throttling(gendisk->queue);
	snprintf(gendisk->disk_name, DISK_NAME_LEN, "blob%d", disk->minor);
	set_capacity(gendisk, bs_blob_size(blob) >> SECTOR_SHIFT);
	set_disk_ro(gendisk, is_read_only(blob));
}

/* Workers add and remove disks for the holder of the command lock, so this is no edit. */
static void set_disk(struct bs_blob *blob, struct bs_disk *disk)
{
	mutex_lock(&blob->catalog->query_lock);
	blob->disk = disk;
	blob->devt = disk ? disk_devt(disk->gendisk) : 0;
	mutex_unlock(&blob->catalog->query_lock);
}

/* Takes over the minor number. */
static int add_blob_disk(struct bs_blob *blob, int minor)
{
	struct bs_disk *disk = kzalloc(sizeof(*disk), GFP_KERNEL);
	struct gendisk *gendisk = disk ? alloc_gendisk(disk, blob) : ERR_PTR(-ENOMEM);
	int err = PTR_ERR_OR_ZERO(gendisk);

	if (err)
		goto free;
	spin_lock_init(&disk->lock);
	disk->gendisk = gendisk;
	disk->catalog = blob->catalog;
	disk->minor = minor;
	disk->partitions = blob->root.flags & BSF_BLOB_PARTITIONS;
	disk->shared_uuid = bs_store_of(blob->catalog)->identity.shared;
	copy_names(disk, blob);
	describe_disk(gendisk, disk, blob);
	bs_pause_register(&disk->pause, gendisk, blob->catalog);
	err = device_add_disk(NULL, gendisk, disk_groups);
	if (err) {
		bs_pause_unregister(&disk->pause);
		put_disk(gendisk);
		free_tags(disk);
		goto free;
	}
	/* In a worker, the scan for partitions would leave the disk open for a while. */
	if (disk->partitions)
		flush_delayed_fput();
	/* The link only lets lsblk draw the tree; the disk works without it. */
	disk->linked = !bd_link_disk_holder(blob->catalog->dev->bdev, gendisk);
	set_disk(blob, disk);
	return 0;
free:
	ida_free(&minors, minor);
	kfree(disk);
	return err;
}

/* Once the disk is deleted no request reaches the blob, whoever has it open. */
static void remove_blob_disk(struct bs_blob *blob)
{
	struct bs_disk *disk = blob->disk;
	struct gendisk *gendisk = disk->gendisk;

	cancel_work_sync(&disk->add_queues);
	if (disk->linked)
		bd_unlink_disk_holder(blob->catalog->dev->bdev, gendisk);
	del_gendisk(gendisk);
	bs_pause_unregister(&disk->pause);
	free_tags(disk);
	set_disk(blob, NULL);
	put_disk(gendisk);
}

static void update_blob_disk(struct bs_blob *blob)
{
	struct gendisk *gendisk = blob->disk->gendisk;
	sector_t sectors = bs_blob_size(blob) >> SECTOR_SHIFT;

	if (get_capacity(gendisk) != sectors)
		set_capacity_and_notify(gendisk, sectors);
	set_disk_ro(gendisk, is_read_only(blob));
	if (blob->disk->one_queue && !blob->root.read_only)
		add_queues(blob->disk);
	if (copy_names(blob->disk, blob))
		disk_uevent(gendisk, KOBJ_CHANGE);
}

static int new_minor(void)
{
	return ida_alloc_max(&minors, MINORMASK, GFP_KERNEL);
}

static int disk_sync(struct bs_blob *blob)
{
	bool wanted = bs_blob_wants_device(blob);
	int minor;

	/* Whether a disk can have partitions is fixed when it is added. */
	if (blob->disk &&
	    (!wanted || blob->disk->partitions != !!(blob->root.flags & BSF_BLOB_PARTITIONS)))
		remove_blob_disk(blob);
	if (blob->disk)
		update_blob_disk(blob);
	if (blob->disk || !wanted)
		return 0;
	minor = new_minor();
	return minor < 0 ? minor : add_blob_disk(blob, minor);
}

/* The command lock is held for the workers, and each touches only its own blob. */
struct disk_task {
	struct work_struct work;
	struct list_head node;
	struct bs_blob *blob;
	int minor;	/* chosen beforehand, so that numbers follow the order of the blobs */
	int err;
};

static void run_task(struct work_struct *work)
{
	struct disk_task *task = container_of(work, struct disk_task, work);

	if (task->blob->disk)
		remove_blob_disk(task->blob);
	else
		task->err = task->minor < 0 ? task->minor : add_blob_disk(task->blob, task->minor);
}

static int disk_sync_all(struct bs_catalog *catalog)
{
	struct disk_task *task, *next;
	struct bs_blob *blob;
	unsigned long page;
	LIST_HEAD(tasks);
	int err = 0;

	xa_for_each(&catalog->blobs, page, blob) {
		bool changes = bs_blob_wants_device(blob) == !blob->disk;

		/*
		 * One at a time, or a worker might leave another's disk open; see
		 * add_blob_disk().
		 */
		if (!blob->disk && blob->root.flags & BSF_BLOB_PARTITIONS)
			changes = false;
		task = changes ? kzalloc(sizeof(*task), GFP_KERNEL) : NULL;
		if (!task) {
			err = disk_sync(blob) ?: err;
			continue;
		}
		task->blob = blob;
		task->minor = blob->disk ? 0 : new_minor();
		list_add_tail(&task->node, &tasks);
		INIT_WORK(&task->work, run_task);
		queue_work(disk_wq, &task->work);
	}
	list_for_each_entry_safe(task, next, &tasks, node) {
		flush_work(&task->work);
		err = task->err ?: err;
		kfree(task);
	}
	return err;
}

static int disk_seal(struct bs_blob *blob)
{
	struct bs_disk *disk = blob->disk;
	bool busy;

	if (!disk)
		return 0;
	spin_lock(&disk->lock);
	busy = disk->openers;
	disk->sealed = !busy;
	spin_unlock(&disk->lock);
	return busy ? -EBUSY : 0;
}

static bool disk_is_open(struct bs_blob *blob)
{
	return blob->disk && READ_ONCE(blob->disk->openers);
}

static struct bs_freeze *disk_prepare_freeze(struct bs_blob *blob, struct bs_report *report)
{
	if (!disk_is_open(blob))
		return NULL;
	if (bs_disk_has_other_holder(blob->disk->gendisk))
		bs_note(report,
			"%s/%s is held by something that cannot be frozen from here, such as btrfs, LVM or md; unless you froze it, what it has not written yet is left out",
			blob->catalog->name, bs_blob_name(blob));
	return bs_freeze_new(blob->disk->gendisk);
}

static void disk_invalidate(struct bs_blob *blob)
{
	struct bs_disk *disk = blob->disk;

	if (!disk)
		return;
	invalidate_bdev(disk->gendisk->part0);
	/* The next sync adds it again, and so reads the partition table afresh. */
	if (disk->partitions && !disk_seal(blob))
		remove_blob_disk(blob);
}

static bool disk_is_own(const void *catalog, struct block_device *bdev)
{
	struct bs_disk *disk = bdev->bd_disk->private_data;

	return bdev->bd_disk->fops == &disk_fops && disk->catalog == catalog;
}

const struct bs_device_ops bs_disk_ops = {
	.sync = disk_sync,
	.sync_all = disk_sync_all,
	.seal = disk_seal,
	.is_open = disk_is_open,
	.prepare_freeze = disk_prepare_freeze,
	.freeze = bs_disk_freeze,
	.thaw = bs_disk_thaw,
	.invalidate = disk_invalidate,
	.is_own = disk_is_own,
	.pause = bs_disks_pause,
	.is_drained = bs_disks_drained,
	.unpause = bs_disks_unpause,
};

const char *bs_disk_name(const struct bs_disk *disk)
{
	return disk->gendisk->disk_name;
}

int bs_disks_init(void)
{
	disk_wq = alloc_workqueue("blobstore-disk", WQ_UNBOUND, PARALLEL_DISKS);
	if (!disk_wq)
		return -ENOMEM;
	major = register_blkdev(0, "blobstore");
	if (major < 0)
		destroy_workqueue(disk_wq);
	return min(major, 0);
}

void bs_disks_exit(void)
{
	unregister_blkdev(major, "blobstore");
	destroy_workqueue(disk_wq);
}
