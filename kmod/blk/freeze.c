// SPDX-License-Identifier: GPL-2.0
/* Freezing the filesystems on a disk. The kernel does that for one partition at a time. */
#include "blk/users.h"

struct bs_freeze {
	struct gendisk *gendisk;
	struct xarray frozen;	/* the devices of its partitions, each with a reference */
};

/* With a reference: the first open partition from *index on. The whole disk is number 0. */
static struct block_device *next_open(struct gendisk *gendisk, unsigned long *index)
{
	struct block_device *part;

	rcu_read_lock();
	xa_for_each_start(&gendisk->part_tbl, *index, part, *index)
		if (atomic_read(&part->bd_openers) && kobject_get_unless_zero(bdev_kobj(part)))
			break;
	rcu_read_unlock();
	return part;
}

static int freeze_part(struct block_device *part, unsigned long index, struct xarray *frozen)
{
	int err = xa_reserve(frozen, index, GFP_KERNEL);

	if (err)
		return err;
	err = bdev_freeze(part);
	if (err)
		xa_release(frozen, index);
	else
		xa_store(frozen, index, get_device(&part->bd_device), GFP_NOIO);
	/* Before 6.6 a filesystem that its user has frozen cannot be frozen again. */
	return err == -EBUSY ? 0 : err;
}

struct bs_freeze *bs_freeze_new(struct gendisk *gendisk)
{
	struct bs_freeze *freeze = kmalloc(sizeof(*freeze), GFP_KERNEL);

	if (!freeze)
		return ERR_PTR(-ENOMEM);
	get_device(disk_to_dev(gendisk));
	freeze->gendisk = gendisk;
	xa_init(&freeze->frozen);
	return freeze;
}

int bs_disk_freeze(struct bs_freeze *freeze)
{
	struct gendisk *gendisk = freeze->gendisk;
	struct block_device *part;
	int err = 0;

	for (unsigned long index = 0; !err && (part = next_open(gendisk, &index)); index++) {
		err = freeze_part(part, index, &freeze->frozen);
		put_device(&part->bd_device);
	}
	return err;
}

void bs_disk_thaw(struct bs_freeze *freeze)
{
	unsigned long index;
	struct device *dev;

	xa_for_each(&freeze->frozen, index, dev) {
		bdev_thaw(dev_to_bdev(dev));
		put_device(dev);
	}
	xa_destroy(&freeze->frozen);
	put_device(disk_to_dev(freeze->gendisk));
	kfree(freeze);
}

/* A disk with a claimed partition has a holder too, which only stands for that claim. */
bool bs_disk_has_other_holder(struct gendisk *gendisk)
{
	bool whole = false, claimed_part = false, other = false;
	struct block_device *part;

	for (unsigned long index = 0; (part = next_open(gendisk, &index)); index++) {
		bool claimed = READ_ONCE(part->bd_holder);

		if (!index) {
			whole = claimed && !bs_bdev_can_freeze(part);
		} else if (claimed) {
			claimed_part = true;
			other |= !bs_bdev_can_freeze(part);
		}
		put_device(&part->bd_device);
	}
	return claimed_part ? other : whole;
}
