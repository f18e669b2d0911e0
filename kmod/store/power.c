// SPDX-License-Identifier: GPL-2.0
/*
 * Suspend, hibernation and shutdown.
 *
 * Hibernation takes an image of memory, lets the devices run again to save it,
 * and later goes back to that image. Whatever a store did in between, memory
 * would know nothing of; a merge would have freed clusters that the image maps.
 * So a store goes through these steps, of which suspend leaves out the third:
 *
 * 1. While tasks still run, since a disk may need one: jobs stop, and all that
 *    has been written is committed.
 * 2. Once tasks are frozen, and before any device is: the blobs' queues are
 *    paused and drained, and the store is held. No I/O is started here.
 * 3. While the image is saved, the blobs that may carry swap run again, and
 *    their maps may commit. Nothing is freed, so what the image maps stays whole.
 * 4. When tasks run again, the store is checked against memory, since another
 *    boot or another host may have attached it. The commits of step 3 are undone,
 *    and only then does anything else reach the device.
 *
 * Shutdown is the first step alone, as a disk empties its cache. No wait here is
 * without a limit: a store that does not answer is passed over, or in step 2
 * refuses the sleep.
 */
#include <linux/delay.h>
#include <linux/device.h>
#include <linux/reboot.h>
#include <linux/sched/mm.h>
#include <linux/suspend.h>

#include "store/internal.h"

#define WRITE_BACK_TIMEOUT	(60 * HZ)
#define HOLD_TIMEOUT		(20 * HZ)
#define POLL_MS			10
/* A disk may take a while to come back. */
#define WAKE_ATTEMPTS		60

/* Never taken by the work that is waited for under it. Covers all of these. */
static DEFINE_MUTEX(power_lock);
static LIST_HEAD(watched);
static struct task_struct *sleeper;	/* who began the sleep; also read without the lock */
static bool image_taken;		/* false in the image itself; the same */
static bool thawed;			/* the devices have been stopped only for that image */

static bool has_work_above_journal(struct bs_store *store)
{
	return work_busy(&store->space.release_work) || work_busy(&store->maps.cache.tally_work) ||
	       work_busy(&store->lease.work.work) & WORK_BUSY_RUNNING;
}

/*
 * For a store that has no request and no job under way. It waits for nothing: false means
 * that the store's own work has yet to end. Work that starts after work_busy() has looked
 * sees the flag, since the two share a lock.
 */
static bool stop_own_work(struct bs_store *store)
{
	WRITE_ONCE(store->dev.sleep.asleep, true);
	return !has_work_above_journal(store) && bs_journal_try_hold(&store->journal);
}

/*
 * Fences a held store if it was changed meanwhile. -EIO if that cannot be told yet.
 *
 * After hibernation the journal may go on past the end that memory knows, with
 * the maps of the swap that took the image. A checkpoint voids those records. A
 * crash before it ends replays them, which is sound: nothing has been written since.
 */
static int verify_after_sleep(struct bs_store *store)
{
	unsigned int flags;
	int err;

	if (!READ_ONCE(store->dev.sleep.held) ||
	    bs_device_poll(&store->dev) == BLOBSTORE_STORE_FAILED)
		return 0;
	flags = memalloc_noio_save();
	lock_map_acquire(&store->dev.sleep.wake_map);
	err = bs_lease_renew(&store->lease);
	mutex_lock(&store->journal.commit_lock);
	if (!err)
		err = bs_journal_verify_super(&store->journal);
	if (!err)
		bs_journal_checkpoint(&store->journal);
	mutex_unlock(&store->journal.commit_lock);
	lock_map_release(&store->dev.sleep.wake_map);
	memalloc_noio_restore(flags);
	if (err != -ESTALE)
		return err;
	bs_device_fence(&store->dev, "it was attached or changed while this host slept");
	return 0;
}

/* From whichever step the store had reached. */
static void end_sleep(struct bs_store *store)
{
	WRITE_ONCE(store->dev.sleep.asleep, false);
	lock_map_acquire(&store->dev.sleep.wake_map);
	bs_lease_renew(&store->lease);
	lock_map_release(&store->dev.sleep.wake_map);
	WRITE_ONCE(store->dev.sleep.resting, false);
	bs_journal_unhold(&store->journal);
	bs_journal_commit_soon(&store->journal);
}

static void write_back_work(struct work_struct *work)
{
	bs_journal_write_back(&container_of(work, struct bs_store, power.write_back)->journal);
}

static void wake_work(struct work_struct *work)
{
	struct bs_store *store = container_of(to_delayed_work(work), struct bs_store, power.wake);

	if (verify_after_sleep(store)) {
		if (++store->power.attempts < WAKE_ATTEMPTS) {
			queue_delayed_work(store->journal.wq, &store->power.wake, HZ);
			return;
		}
		bs_device_fence(&store->dev, "its device could not be read after the host woke");
	}
	end_sleep(store);
	store->catalog.devices->unpause(&store->catalog, false);
}

static bool await_store(struct bs_store *store, bool (*done)(struct bs_store *store),
			unsigned long deadline)
{
	while (!done(store)) {
		if (time_after(jiffies, deadline))
			return false;
		msleep(POLL_MS);
	}
	return true;
}

static bool is_written_back(struct bs_store *store)
{
	return !work_busy(&store->power.write_back);
}

/* A step holds the command lock, and the next will see that the store rests. */
static bool is_between_steps(struct bs_store *store)
{
	if (!mutex_trylock(&store->catalog.lock))
		return false;
	mutex_unlock(&store->catalog.lock);
	return true;
}

static bool has_woken(struct bs_store *store)
{
	return !work_busy(&store->power.wake.work);
}

static bool try_hold(struct bs_store *store)
{
	return is_written_back(store) && is_between_steps(store) &&
	       store->catalog.devices->is_drained(&store->catalog) && stop_own_work(store);
}

static void write_back_all(bool jobs_too)
{
	unsigned long deadline = jiffies + WRITE_BACK_TIMEOUT;
	struct bs_store *store;

	list_for_each_entry(store, &watched, power.node) {
		WRITE_ONCE(store->dev.sleep.resting, true);
		queue_work(store->journal.wq, &store->power.write_back);
	}
	list_for_each_entry(store, &watched, power.node) {
		if (!await_store(store, is_written_back, deadline))
			pr_err("blobstore: %pg does not answer; its unflushed writes may be lost\n",
			       store->dev.bdev);
		if (jobs_too)
			await_store(store, is_between_steps, deadline);
	}
}

static int hold_store(struct bs_store *store, unsigned long deadline)
{
	if (!await_store(store, has_woken, deadline))
		return -EBUSY;
	WRITE_ONCE(store->dev.sleep.resting, true);
	store->catalog.devices->pause(&store->catalog);
	return await_store(store, try_hold, deadline) ? 0 : -EBUSY;
}

static void wake_all(void)
{
	struct bs_store *store;

	list_for_each_entry(store, &watched, power.node) {
		if (!has_woken(store))
			continue;
		store->power.attempts = 0;
		queue_delayed_work(store->journal.wq, &store->power.wake, 0);
	}
}

/* A store comes after those that it lies on, and may need them in order to drain. */
static int power_prepare(struct device *dev)
{
	unsigned long deadline = jiffies + HOLD_TIMEOUT;
	struct bs_store *store;
	int err = 0;

	mutex_lock(&power_lock);
	thawed = false;
	list_for_each_entry_reverse(store, &watched, power.node) {
		err = hold_store(store, deadline);
		if (err) {
			pr_err("blobstore: I/O to %pg does not end, so the host cannot sleep\n",
			       store->dev.bdev);
			break;
		}
	}
	/* After an error the core does not call power_complete(). */
	if (err && !sleeper)
		wake_all();
	mutex_unlock(&power_lock);
	return err;
}

static int power_thaw(struct device *dev)
{
	mutex_lock(&power_lock);
	WRITE_ONCE(image_taken, true);
	thawed = true;
	mutex_unlock(&power_lock);
	return 0;
}

static void power_complete(struct device *dev)
{
	struct bs_store *store;

	mutex_lock(&power_lock);
	/*
	 * A hypervisor's save and restore goes without the notifier. Hybrid sleep suspends
	 * after it has saved the image, and needs the swap again before the notifier runs.
	 */
	if (!sleeper || (image_taken && !thawed)) {
		WRITE_ONCE(image_taken, false);
		wake_all();
	} else if (image_taken) {
		list_for_each_entry(store, &watched, power.node) {
			bs_journal_unhold(&store->journal);
			store->catalog.devices->unpause(&store->catalog, true);
		}
	}
	mutex_unlock(&power_lock);
}

static int sleep_notify(struct notifier_block *block, unsigned long event, void *unused)
{
	mutex_lock(&power_lock);
	switch (event) {
	case PM_HIBERNATION_PREPARE:
	case PM_SUSPEND_PREPARE:
	case PM_RESTORE_PREPARE:
		WRITE_ONCE(sleeper, current);
		write_back_all(true);
		break;
	case PM_POST_HIBERNATION:
	case PM_POST_SUSPEND:
	case PM_POST_RESTORE:
		WRITE_ONCE(sleeper, NULL);
		WRITE_ONCE(image_taken, false);
		wake_all();
		break;
	}
	mutex_unlock(&power_lock);
	return NOTIFY_OK;
}

/* Reboot, halt, power-off and kexec. Hibernation ends this way too, and must then write nothing. */
static int shutdown_notify(struct notifier_block *block, unsigned long event, void *unused)
{
	mutex_lock(&power_lock);
	if (!image_taken)
		write_back_all(false);
	mutex_unlock(&power_lock);
	return NOTIFY_OK;
}

bool bs_power_saves_image(void)
{
	return READ_ONCE(image_taken) && READ_ONCE(sleeper) == current;
}

void bs_power_watch(struct bs_store *store)
{
	INIT_WORK(&store->power.write_back, write_back_work);
	INIT_DELAYED_WORK(&store->power.wake, wake_work);
	mutex_lock(&power_lock);
	store->dev.sleep.resting = sleeper;
	list_add_tail(&store->power.node, &watched);
	mutex_unlock(&power_lock);
}

void bs_power_unwatch(struct bs_store *store)
{
	if (!store->power.node.next)
		return;
	mutex_lock(&power_lock);
	list_del(&store->power.node);
	mutex_unlock(&power_lock);
	cancel_delayed_work_sync(&store->power.wake);
	/* Whatever is still waiting for the store finds it failed. */
	if (READ_ONCE(store->dev.sleep.held)) {
		bs_device_fence(&store->dev, "it was detached before it had woken");
		bs_journal_unhold(&store->journal);
	}
	cancel_work_sync(&store->power.write_back);
}

/* Before the devices beneath, such as md's, prepare for the same event. */
static struct notifier_block sleep_notifier = {
	.notifier_call = sleep_notify,
	.priority = INT_MAX,
};

static struct notifier_block shutdown_notifier = {
	.notifier_call = shutdown_notify,
	.priority = INT_MAX,
};

static const struct dev_pm_ops power_ops = {
	.prepare = power_prepare,
	.thaw = power_thaw,
	.complete = power_complete,
};

/* Only a device is told of steps 2 and 3. */
static const struct device_type power_type = { .name = "blobstore", .pm = &power_ops };
static struct device *power_device;

static void free_device(struct device *dev)
{
	kfree(dev);
}

int __init bs_power_init(void)
{
	int err;

	power_device = kzalloc(sizeof(*power_device), GFP_KERNEL);
	if (!power_device)
		return -ENOMEM;
	power_device->init_name = "blobstore";
	power_device->type = &power_type;
	power_device->release = free_device;
	err = device_register(power_device);
	if (err) {
		put_device(power_device);
		return err;
	}
	register_pm_notifier(&sleep_notifier);
	register_reboot_notifier(&shutdown_notifier);
	return 0;
}

void bs_power_exit(void)
{
	unregister_reboot_notifier(&shutdown_notifier);
	unregister_pm_notifier(&sleep_notifier);
	device_unregister(power_device);
}
