// SPDX-License-Identifier: GPL-2.0
/* Freezing the filesystems on a disk. The kernel does that for one partition at a time. */
#include "blk/users.h"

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

int bs_disk_freeze(struct gendisk *gendisk, struct xarray *frozen)
{
	struct block_device *part;
	int err = 0;

	for (unsigned long index = 0; !err && (part = next_open(gendisk, &index)); index++) {
		err = freeze_part(part, index, frozen);
		put_device(&part->bd_device);
	}
	if (err)
		bs_disk_thaw(frozen);
	return err;
}

void bs_disk_thaw(struct xarray *frozen)
{
	unsigned long index;
	struct device *dev;

	xa_for_each(frozen, index, dev) {
		bdev_thaw(dev_to_bdev(dev));
		put_device(dev);
	}
	xa_destroy(frozen);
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
