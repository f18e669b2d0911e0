// SPDX-License-Identifier: GPL-2.0
/* A store's life: claiming its device, recovering, failing and closing. */
#include <linux/namei.h>

#include "io/sums.h"
#include "store/lease.h"

void bs_store_tell(struct bs_store *store, enum bs_news news)
{
	set_bit(news, &store->news);
	queue_work(system_unbound_wq, &store->news_work);
}

static bool device_is_gone(struct bs_store *store)
{
	struct gendisk *disk = store->dev.bdev->bd_disk;

	return !disk_live(disk) || test_bit(GD_DEAD, &disk->state);
}

static void worsen(struct bs_store *store, enum blobstore_store_state state, const char *reason)
{
	unsigned long flags;

	spin_lock_irqsave(&store->state_lock, flags);
	if (state > store->state) {
		strscpy(store->reason, reason, BSF_WHY);
		WRITE_ONCE(store->state, state);
		pr_err("blobstore: the store on %pg takes no more writes: %s\n", store->dev.bdev,
		       store->reason);
		bs_store_tell(store, BS_NEWS_STATE);
		wake_up_all(&store->space.released);
	}
	spin_unlock_irqrestore(&store->state_lock, flags);
}

/* What is left of a device that has shrunk can still be read. */
enum blobstore_store_state bs_store_poll(struct bs_store *store)
{
	if (device_is_gone(store))
		worsen(store, BLOBSTORE_STORE_FAILED, "its device is gone");
	else if (bdev_nr_bytes(store->dev.bdev) <
		 (u64)READ_ONCE(store->sb.nr_clusters) * store->sb.cluster_size)
		worsen(store, BLOBSTORE_STORE_READ_ONLY,
		       "its device has shrunk, and must get its size back");
	return READ_ONCE(store->state);
}

void bs_store_fail(struct bs_store *store, int err, const char *what)
{
	char reason[BSF_WHY];

	bs_store_poll(store);
	snprintf(reason, sizeof(reason), "%s failed with error %d", what, -err);
	worsen(store, BLOBSTORE_STORE_READ_ONLY, reason);
}

void bs_store_fence(struct bs_store *store, const char *reason, ...)
{
	char text[BSF_WHY];
	va_list args;

	va_start(args, reason);
	vsnprintf(text, sizeof(text), reason, args);
	va_end(args);
	worsen(store, BLOBSTORE_STORE_FAILED, text);
}

static int verify_unit(struct bs_store *store, u64 unit)
{
	int err = bs_store_io(store, REQ_OP_READ | REQ_META, unit, 1, store->scratch);

	if (err)
		return -EIO;
	return bsf_super_is_current(&store->sb, store->scratch) ? 0 : -ESTALE;
}

int bs_store_verify(struct bs_store *store)
{
	int err = verify_unit(store, 0);

	lockdep_assert_held(&store->commit_lock);
	/* It may have been attached from the copy, or have failed while it wrote the first. */
	if (err && !bs_store_is_writable(store) && store->sb.extended)
		return verify_unit(store, bsf_annex_unit(&store->sb, 0));
	return err;
}

void bs_store_reason(struct bs_store *store, char reason[BSF_WHY])
{
	spin_lock_irq(&store->state_lock);
	memcpy(reason, store->reason, BSF_WHY);
	spin_unlock_irq(&store->state_lock);
}

int bs_store_check_writable(struct bs_store *store, struct bs_report *report)
{
	enum blobstore_store_state state = bs_store_poll(store);
	char reason[BSF_WHY];

	if (state == BLOBSTORE_STORE_READ_WRITE)
		return 0;
	bs_store_reason(store, reason);
	if (state == BLOBSTORE_STORE_FAILED)
		return bs_fail(report, -EIO, "the store on %s has failed: %s; detach it",
			       store->path, reason);
	return bs_fail(report, -EROFS,
		       "the store on %s is read-only: %s; detach and attach it again", store->path,
		       reason);
}

void bs_store_drain(struct bs_store *store)
{
	unsigned int old;

	mutex_lock(&store->drain_lock);
	old = store->epoch;
	bs_gate_open(&store->epochs[!old]);
	WRITE_ONCE(store->epoch, !old);
	bs_gate_close(&store->epochs[old]);
	bs_gate_drain(&store->epochs[old]);
	mutex_unlock(&store->drain_lock);
}

static int read_units(struct bsf_device *dev, u64 unit, u32 count, void *buf)
{
	return bs_store_io(container_of(dev, struct bs_store, reader), REQ_OP_READ | REQ_META, unit,
			   count, buf);
}

/* Whatever becomes of this, bs_store_close() can follow it. */
static int init(struct bs_store *store, const char *path)
{
	mutex_init(&store->drain_lock);
	mutex_init(&store->commit_lock);
	spin_lock_init(&store->state_lock);
	spin_lock_init(&store->space.lock);
	INIT_WORK(&store->space.release_work, bs_release_work);
	init_waitqueue_head(&store->space.released);
	store->space.first_freed = U32_MAX;
	init_waitqueue_head(&store->sleep.woken);
	bs_flush_init(store);
	bs_lease_init(store);
	bs_sums_init(store);
	if (bs_journal_init(store))
		return -ENOMEM;

	store->path = kstrdup(path, GFP_KERNEL);
	store->scratch = bsf_alloc_units(1);
	store->lease.unit = bsf_alloc_units(1);
	store->counters = alloc_percpu(struct bs_counters);
	store->wq = alloc_workqueue("blobstore-commit", WQ_UNBOUND | WQ_MEM_RECLAIM | WQ_HIGHPRI,
				    0);
	if (!store->path || !store->scratch || !store->lease.unit || !store->counters ||
	    !store->wq || bs_gate_init(&store->epochs[0]) || bs_gate_init(&store->epochs[1]) ||
	    bs_batches_init(store) || bs_memory_init(store))
		return -ENOMEM;
	bs_gate_close(&store->epochs[1]);
	return 0;
}

static int claim(struct bs_store *store, struct bs_report *report)
{
	const char *path = store->path;
	dev_t devt;
	int err = lookup_bdev(path, &devt);

	if (err == -ENOTBLK)
		return bs_fail(report, err,
			       "%s is not a block device; put a loop device over a file", path);
	if (err == -ENOENT)
		return bs_fail(report, err, "%s does not exist", path);
	err = err ?: bs_bdev_open(&store->dev, devt, store->writable, store);
	if (err == -EBUSY)
		return bs_fail(report, err, "%s is in use: attached, mounted or otherwise claimed",
			       path);
	if (err)
		return bs_fail(report, err, "cannot open %s: error %d", path, -err);
	if (store->writable && bdev_read_only(store->dev.bdev))
		return bs_fail(report, -EROFS, "%s is write-protected; attach it with --read-only",
			       path);
	if (bdev_is_zoned(store->dev.bdev))
		return bs_fail(report, -EOPNOTSUPP, "%s is a zoned device", path);
	if (bdev_logical_block_size(store->dev.bdev) > BSF_UNIT)
		return bs_fail(report, -EOPNOTSUPP, "%s has sectors of more than 4096 bytes", path);
	/* An image may have just been copied here, and our bios bypass the cache. */
	err = sync_blockdev(store->dev.bdev);
	return err ? bs_fail(report, err, "cannot write back the cache of %s", path) : 0;
}

static int check_usable(struct bs_store *store, const struct bsf_super *sb,
			struct bs_report *report)
{
	if (!store->writable)
		return 0;
	if (!bsf_writable(sb))
		return bs_fail(report, -EROFS,
			       "the store on %s has a feature that this version can only read; attach it with --read-only",
			       store->path);
	if (sb->cluster_size > BSF_MAX_WRITABLE_CLUSTER)
		return bs_fail(report, -EROFS,
			       "the store on %s has clusters of more than 64 MiB; attach it with --read-only",
			       store->path);
	return 0;
}

int bs_store_open(struct bs_store *store, const char *path, bool writable,
		  struct bs_report *report)
{
	store->writable = writable;
	if (!writable) {
		store->state = BLOBSTORE_STORE_READ_ONLY;
		strscpy(store->reason, "it was attached with --read-only", BSF_WHY);
	}
	return init(store, path) ?: claim(store, report);
}

int bs_store_read(struct bs_store *store, u64 lease, struct bsf_image *image,
		  struct bs_report *report)
{
	int err;

	store->reader.size = bdev_nr_bytes(store->dev.bdev);
	store->reader.read = read_units;
	err = bsf_open(image, &store->reader);
	/* Before any other error: a journal that another host is writing may look damaged. */
	if (store->writable && !lease && bsf_is_multihost(&image->sb))
		return bs_fail(report, -ENOLCK,
			       "the store on %s has multihost=on, and this program has not taken its lease; use a newer one",
			       store->path);
	if (err)
		return bs_fail(report, err, "%s: %s", store->path,
			       err == -ENOMEM ? "out of memory" : image->why);
	store->sb = image->sb;
	store->cluster_blocks = store->sb.cluster_blocks;
	store->cluster_shift = is_power_of_2(store->cluster_blocks) ? ilog2(store->cluster_blocks) :
								      -1;
	err = check_usable(store, &store->sb, report);
	if (err || !bsf_is_multihost(&store->sb))
		return err;
	return bs_lease_adopt(store, lease, report);
}

/*
 * Takes the replayed units home and empties the journal. Until the superblock
 * is written, another crash replays the same records over whatever this left.
 */
static int recover(struct bs_store *store, struct bsf_image *image)
{
	struct bs_batch batch;
	int err;

	/* The records that were replayed may so far be in the device's cache alone. */
	err = image->nr_patched ? bs_store_flush_device(store) : 0;
	if (err)
		return err;
	bs_batch_start(&batch, store, store->dev.bdev, REQ_OP_WRITE | REQ_META | REQ_SYNC);
	for (u32 i = 0; i < image->nr_patched; i++)
		if (image->patched[i].unit)
			bs_batch_add(&batch, image->patched[i].unit << BSF_UNIT_SHIFT, BSF_UNIT,
				     image->patched[i].data);
	err = bs_batch_wait(&batch);

	for (enum bsf_mask mask = 0; mask < BSF_MASKS && image->masks_stale && !err; mask++)
		err = bs_space_write_mask(store, &store->sb, mask, store->space.used[mask], 0);
	store->sb.state |= BSF_STATE_OPEN;
	return err ?: bs_journal_reset(store);
}

int bs_store_start(struct bs_store *store, struct bsf_image *image, struct bs_report *report)
{
	int err;

	err = store->writable ? bs_store_borrow(store, image, report) : 0;
	if (err)
		return err;
	store->journal.seq = image->next_seq;
	store->journal.durable = image->next_seq - 1;
	err = bs_sums_start(store, image) ?: bs_space_init(store, image);
	if (err || !store->writable)
		return err;

	bs_txn_begin(store);
	err = recover(store, image);
	if (err)
		bs_store_fail(store, err, "recovery");
	bs_txn_end(store);
	if (err)
		return bs_fail(report, err, "cannot write to %s: error %d; try --read-only",
			       store->path, -err);
	return 0;
}

int bs_store_stop(struct bs_store *store)
{
	int err;

	if (!bs_store_is_writable(store))
		return 0;
	err = bs_store_sync(store);
	if (err)
		return err;
	bs_txn_begin(store);
	store->sb.state &= ~BSF_STATE_OPEN;
	err = bs_journal_checkpoint(store);
	bs_txn_end(store);
	return err;
}

void bs_store_quiesce(struct bs_store *store)
{
	bs_memory_stop(store);
	bs_lease_release(store);
	cancel_delayed_work_sync(&store->commit_work);
	if (store->wq)
		drain_workqueue(store->wq);
}

void bs_store_close(struct bs_store *store)
{
	bs_store_quiesce(store);
	if (store->wq)
		destroy_workqueue(store->wq);
	cancel_work_sync(&store->news_work);
	if (store->dev.bdev) {
		/* What the cache holds of the device, our writes have made stale. */
		invalidate_bdev(store->dev.bdev);
		bs_bdev_close(&store->dev);
	}
	bs_space_destroy(store);
	bs_journal_destroy(store);
	bs_sums_destroy(store);
	bs_batches_destroy(store);
	bs_gate_destroy(&store->epochs[0]);
	bs_gate_destroy(&store->epochs[1]);
	free_percpu(store->counters);
	bsf_free(store->lease.unit);
	bsf_free(store->scratch);
	kfree(store->path);
}
