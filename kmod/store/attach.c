// SPDX-License-Identifier: GPL-2.0
/* Bringing a pool up and taking it down. */
#include <linux/module.h>

#include "backing/backing.h"
#include "jobs/jobs.h"
#include "jobs/margins.h"
#include "spdk/spdk.h"
#include "store/power.h"
#include "store/store.h"
#include "store/twins.h"
#include "volume/internal.h"
#include "volume/sums.h"

#define NAMES_IN_ERROR	6
#define STILL_BORROWED	"SPDK will refuse it until it has been attached for writing and detached"

static void tell_news(struct work_struct *work)
{
	static const enum blobstore_event events[] = {
		[BS_NEWS_LOW_DATA] = BLOBSTORE_EVENT_LOW_DATA,
		[BS_NEWS_LOW_METADATA] = BLOBSTORE_EVENT_LOW_METADATA,
		[BS_NEWS_STATE] = BLOBSTORE_EVENT_STORE_CHANGED,
	};
	struct bs_pool *pool = container_of(work, struct bs_pool, news_work);

	/* Attach tells what has happened before it ends. */
	if (!READ_ONCE(pool->attached) || !bs_query_begin(pool))
		return;
	for (unsigned int news = 0; news < ARRAY_SIZE(events); news++)
		if (test_and_clear_bit(news, &pool->news))
			bs_query_event(pool, (struct bs_event){ .kind = events[news] });
	bs_query_end(pool);
}

static struct bs_pool *pool_alloc(const struct bs_attach_args *args)
{
	struct bs_pool *pool = kvzalloc(sizeof(*pool), GFP_KERNEL);

	if (!pool)
		return NULL;
	kref_init(&pool->ref);
	bs_pool_init_locks(pool);
	xa_init(&pool->blobs);
	INIT_LIST_HEAD(&pool->externals);
	INIT_WORK(&pool->news_work, tell_news);
	bs_jobs_init(pool);
	bs_mismatches_init(pool);
	pool->devices = args->devices;
	pool->event = args->event;
	return pool;
}

static int init_io(struct bs_pool *pool)
{
	int err = bs_maps_start(&pool->maps);

	if (err)
		return err;
	return bs_pipeline_init(&pool->pipeline, &pool->maps, &pool->sums, bs_mismatch_report);
}

/* The lock is held on entry and on return. Only the pool's own memory is left. */
static void take_down(struct bs_pool *pool)
{
	struct bs_external *external;
	struct bs_blob *blob;
	unsigned long page;

	bs_pool_mark_detached(pool);
	mutex_unlock(&pool->lock);
	bs_twins_leave(pool);
	bs_power_unwatch(pool);
	bs_jobs_destroy(pool);
	bs_pipeline_stop(&pool->pipeline);
	cancel_work_sync(&pool->mismatch_work);
	bs_store_quiesce(pool);

	mutex_lock(&pool->lock);
	xa_for_each(&pool->blobs, page, blob)
		bs_blob_free(blob);
	xa_destroy(&pool->blobs);
	list_for_each_entry(external, &pool->externals, node)
		external->users = 0;
	bs_externals_prune(pool);
	mutex_unlock(&pool->lock);

	bs_pipeline_destroy(&pool->pipeline);
	bs_maps_destroy(&pool->maps);
	bs_store_close(pool);
	bs_pool_unregister(pool);
	lockdep_unregister_key(&pool->flush_key);
	mutex_lock(&pool->lock);
	module_put(THIS_MODULE);
}

static int check_type(struct bs_pool *pool, const char *type, struct bs_report *report)
{
	const char *actual = pool->dev.sb.type;

	if (!type || (strlen(type) <= BLOBSTORE_TYPE_MAX &&
		      !strncmp(type, actual, BLOBSTORE_TYPE_MAX)))
		return 0;
	return bs_fail(report, -EMEDIUMTYPE, "the store on %s is of type '%.16s', not '%s'",
		       pool->dev.path, actual, type);
}

static int take_name(struct bs_pool *pool, const char *name, struct bs_report *report)
{
	const char *why = name ? bsf_name_check(name, BSF_POLICY_NATIVE) : NULL;

	if (why)
		return bs_fail(report, -EINVAL, "cannot name a store '%.140s': %s", name, why);
	if (!name && pool->label)
		name = bsf_xattrs_name(pool->label->root.xattrs);
	if (!name || strlen(name) > BLOBSTORE_NAME_MAX || strchr(name, '/'))
		return bs_fail(report, -ENODATA,
			       "the store on %s has no usable name; give it one with --name",
			       pool->dev.path);
	return bs_pool_register(pool, name, report);
}

/* Whatever can refuse the store comes here, before the first change to it. */
static int examine(struct bs_pool *pool, const struct bs_attach_args *args,
		   struct bsf_image *image, struct bs_report *report)
{
	int err;

	err = bs_store_open(pool, args->path, !args->read_only, report) ?:
	      bs_twins_read_store(pool, args->lease, image, report) ?:
	      check_type(pool, args->type, report) ?: init_io(pool) ?:
	      bs_pool_load(pool, image, report);
	if (!err && args->new_uuid)
		err = bs_twins_check_renewal(pool, args->name, report);
	if (err)
		return err;
	return take_name(pool, args->name, report) ?: bs_externals_attach(pool, args, report);
}

static int bring_up(struct bs_pool *pool, const struct bs_attach_args *args,
		    struct bsf_image *image, struct bs_report *report)
{
	int err = examine(pool, args, image, report) ?: bs_store_start(pool, image, report);

	if (!err && pool->dev.writable) {
		bs_pool_set_limits(pool);
		err = bs_pool_mend(pool, image, report) ?: bs_twins_renew(pool, args, report);
		/* Otherwise neither SPDK nor this module would write to the store again. */
		if (err && !image->sb.extended)
			bs_spdk_give_back(&pool->space);
	}
	if (err)
		return err;

	bs_twins_claim_uuid(pool, args->shared_uuid && !args->new_uuid, report);
	bs_power_watch(pool);
	err = pool->devices->sync_all(pool);
	if (!err)
		return 0;
	bs_pool_mark_detached(pool);
	pool->devices->sync_all(pool);
	/* Somebody may have written to the devices that did appear. */
	bs_store_stop(pool);
	return bs_fail(report, err, "cannot make the devices of store %s: error %d%s", pool->name,
		       -err, pool->dev.writable &&
		       bs_layout(&pool->dev)->is_borrowed ? "; " STILL_BORROWED : "");
}

struct bs_pool *bs_pool_attach(const struct bs_attach_args *args, struct bs_report *report)
{
	struct bsf_image *image = kzalloc(sizeof(*image), GFP_KERNEL);
	struct bs_pool *pool = pool_alloc(args);
	int err;

	if (!image || !pool || !try_module_get(THIS_MODULE)) {
		kfree(image);
		kvfree(pool);
		return ERR_PTR(-ENOMEM);
	}
	lockdep_register_key(&pool->flush_key);
	mutex_lock(&pool->lock);
	err = bring_up(pool, args, image, report);
	bsf_close(image);
	kfree(image);
	if (err) {
		take_down(pool);
		bs_pool_unlock(pool);
		bs_pool_put(pool);
		return ERR_PTR(err);
	}
	/* Held until it is detached. */
	kref_get(&pool->ref);
	WRITE_ONCE(pool->attached, true);
	bs_pool_event(pool, (struct bs_event){ .kind = BLOBSTORE_EVENT_STORE_ATTACHED });
	queue_work(system_unbound_wq, &pool->news_work);
	bs_externals_announce(pool, report);
	bs_pool_resume(pool);
	return pool;
}

static int seal_all(struct bs_pool *pool, struct bs_report *report)
{
	char names[BS_REPORT_TEXT / 2];
	unsigned int open = 0, length = 0;
	struct bs_blob *blob;
	unsigned long page;

	xa_for_each(&pool->blobs, page, blob)
		if (bs_blob_seal(blob, NULL) && open++ < NAMES_IN_ERROR)
			length += scnprintf(names + length, sizeof(names) - length, "%s%s",
					    length ? ", " : "", bs_blob_name(blob));
	if (!open)
		return 0;
	pool->devices->sync_all(pool);
	return bs_fail(report, -EBUSY, "store %s is in use; %s open: %s%s", pool->name,
		       open == 1 ? "this blob is" : "these blobs are", names,
		       open > NAMES_IN_ERROR ? " and more" : "");
}

int bs_pool_detach(struct bs_pool *pool, bool force, struct bs_job **job, struct bs_report *report)
{
	bool was_writable = bs_device_poll(&pool->dev) == BLOBSTORE_STORE_READ_WRITE;
	bool settle = was_writable && !force && bs_layout(&pool->dev)->is_borrowed;
	int err = seal_all(pool, report);

	*job = NULL;
	if (err)
		return err;
	err = settle ? bs_pool_settle(pool, job, report) : 0;
	if (err || *job) {
		pool->devices->sync_all(pool);
		return err;
	}
	bs_pool_mark_detached(pool);
	pool->devices->sync_all(pool);
	bs_pool_finish_margins(pool);
	if (was_writable && (bs_store_stop(pool) || !bs_device_is_writable(&pool->dev)))
		err = bs_fail(report, -EIO,
			      "store %s is detached, but its device failed; writes since its last flush may be lost",
			      pool->name);
	else if (settle && bs_spdk_give_back(&pool->space))
		err = bs_fail(report, -EIO,
			      "store %s is detached, but a write failed before it was fit for SPDK; attach and detach it again",
			      pool->name);
	else if (bs_layout(&pool->dev)->is_borrowed && pool->dev.sb.extended)
		bs_note(report, "store %s is not settled: " STILL_BORROWED, pool->name);
	bs_pool_event(pool, (struct bs_event){ .kind = BLOBSTORE_EVENT_STORE_DETACHED });
	take_down(pool);
	bs_pool_put(pool);
	return err;
}
