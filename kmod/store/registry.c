// SPDX-License-Identifier: GPL-2.0
/* The attached pools, by name and by serial. */
#include "volume/internal.h"

/* Inside a pool's locks. Covers the table and every pool's name. */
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

	bs_edit_begin(pool);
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
	bs_edit_end(pool);
	return err;
}

void bs_pool_unregister(struct bs_pool *pool)
{
	mutex_lock(&registry_lock);
	/* A failed xa_alloc() may have set the serial. */
	xa_cmpxchg(&pools, pool->serial, pool, NULL, 0);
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

/* A pool that is still attaching is passed over, not waited for. */
static struct bs_pool *get_if_attached(struct bs_pool *pool)
{
	lockdep_assert_held(&registry_lock);
	if (!pool || !READ_ONCE(pool->attached))
		return NULL;
	kref_get(&pool->ref);
	return pool;
}

struct bs_pool *bs_pool_find(const char *name)
{
	struct bs_pool *pool;

	mutex_lock(&registry_lock);
	pool = get_if_attached(by_name(name));
	mutex_unlock(&registry_lock);
	return pool;
}

struct bs_pool *bs_pool_next(u32 *serial)
{
	struct bs_pool *pool;
	unsigned long at;

	mutex_lock(&registry_lock);
	xa_for_each_start(&pools, at, pool, *serial) {
		if (get_if_attached(pool)) {
			*serial = at;
			break;
		}
	}
	mutex_unlock(&registry_lock);
	return pool;
}
