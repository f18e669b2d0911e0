// SPDX-License-Identifier: GPL-2.0
/* The attached pools, by name and by serial. */
#include "volume/internal.h"

/* Inside a pool's lock. Covers the table and every pool's name. */
static DEFINE_MUTEX(registry_lock);
static DEFINE_XARRAY_ALLOC1(pools);

static struct bs_pool *by_name(const char *name)
{
	struct bs_pool *pool;
	unsigned long serial;

	xa_for_each(&pools, serial, pool)
		if (!strcmp(pool->name, name))
			return pool;
	return NULL;
}

int bs_pool_register(struct bs_pool *pool, const char *name, struct bs_report *report)
{
	struct bs_pool *other;
	int err = 0;

	mutex_lock(&registry_lock);
	other = by_name(name);
	if (other && other != pool)
		err = bs_fail(report, -EEXIST, "a store named %s already exists%s", name,
			      pool->serial ? "" : "; give this one another name with --name");
	else if (!pool->serial)
		err = xa_alloc(&pools, &pool->serial, pool, xa_limit_31b, GFP_KERNEL);
	if (!err)
		strscpy(pool->name, name, sizeof(pool->name));
	mutex_unlock(&registry_lock);
	return err;
}

void bs_pool_unregister(struct bs_pool *pool)
{
	mutex_lock(&registry_lock);
	/* A failed xa_alloc() may have set the serial. */
	xa_cmpxchg(&pools, pool->serial, pool, NULL, GFP_KERNEL);
	mutex_unlock(&registry_lock);
}

static void free_pool(struct kref *ref)
{
	kvfree(container_of(ref, struct bs_pool, ref));
}

void bs_pool_put(struct bs_pool *pool)
{
	kref_put(&pool->ref, free_pool);
}

void bs_pool_release(struct bs_pool *pool)
{
	mutex_unlock(&pool->lock);
	bs_pool_put(pool);
}

/* Drops the registry's lock. A pool that is still attaching is passed over, not waited for. */
static struct bs_pool *take(struct bs_pool *pool)
{
	if (pool && READ_ONCE(pool->attached))
		kref_get(&pool->ref);
	else
		pool = NULL;
	mutex_unlock(&registry_lock);
	if (!pool)
		return NULL;
	/* A job may hold it while it waits for an external parent that has stalled. */
	if (mutex_lock_killable(&pool->lock)) {
		bs_pool_put(pool);
		return NULL;
	}
	if (!pool->detached)
		return pool;
	bs_pool_release(pool);
	return NULL;
}

struct bs_pool *bs_pool_find(const char *name, struct bs_report *report)
{
	mutex_lock(&registry_lock);
	return take(by_name(name)) ?:
	       ERR_PTR(bs_fail(report, -ENOENT, "no store named %s is attached", name));
}

struct bs_pool *bs_pool_next(u32 *serial)
{
	struct bs_pool *pool;

	for (unsigned long at = *serial;; at++) {
		mutex_lock(&registry_lock);
		pool = xa_find(&pools, &at, ULONG_MAX, XA_PRESENT);
		if (!pool) {
			mutex_unlock(&registry_lock);
			return NULL;
		}
		if (take(pool)) {
			*serial = at;
			return pool;
		}
	}
}

void bs_pool_event(struct bs_pool *pool, struct bs_event event)
{
	lockdep_assert_held(&pool->lock);
	event.pool = pool;
	pool->event(&event);
}

void bs_blob_event(struct bs_blob *blob, enum blobstore_event kind)
{
	bs_pool_event(blob->pool, (struct bs_event){ .kind = kind, .blob = blob });
}
