// SPDX-License-Identifier: GPL-2.0
/* The attached stores, by name and by serial. */
#include "store/internal.h"

/* Inside a command locks. Covers the table and every store's name. */
static DEFINE_MUTEX(registry_lock);
static DEFINE_XARRAY_ALLOC1(stores);

static struct bs_store *by_name(const char *name)
{
	struct bs_store *store;
	unsigned long serial;

	xa_for_each(&stores, serial, store)
		if (!strcmp(store->catalog.name, name))
			return store;
	return NULL;
}

int bs_store_register(struct bs_store *store, const char *name, struct bs_report *report)
{
	struct bs_store *other;
	int err = 0;

	bs_edit_begin(&store->catalog);
	mutex_lock(&registry_lock);
	other = by_name(name);
	if (other && other != store)
		err = bs_fail(report, -EEXIST,
			      store->serial ? BLOBSTORE_CAUSE_STORE_EXISTS :
			      BLOBSTORE_CAUSE_STORE_NAME_TAKEN, "a store named %s already exists",
			      name);
	else if (!store->serial)
		err = xa_alloc(&stores, &store->serial, store, xa_limit_31b, GFP_KERNEL);
	if (!err)
		strscpy(store->catalog.name, name, sizeof(store->catalog.name));
	mutex_unlock(&registry_lock);
	bs_edit_end(&store->catalog);
	return err;
}

void bs_store_unregister(struct bs_store *store)
{
	mutex_lock(&registry_lock);
	/* A failed xa_alloc() may have set the serial. */
	xa_cmpxchg(&stores, store->serial, store, NULL, 0);
	mutex_unlock(&registry_lock);
}

static void free_store(struct kref *ref)
{
	kvfree(container_of(ref, struct bs_store, ref));
}

void bs_store_put(struct bs_store *store)
{
	kref_put(&store->ref, free_store);
}

/* A store that is still attaching is passed over, not waited for. */
static struct bs_store *get_if_attached(struct bs_store *store)
{
	lockdep_assert_held(&registry_lock);
	if (!store || !READ_ONCE(store->attached))
		return NULL;
	kref_get(&store->ref);
	return store;
}

struct bs_store *bs_store_find(const char *name)
{
	struct bs_store *store;

	mutex_lock(&registry_lock);
	store = get_if_attached(by_name(name));
	mutex_unlock(&registry_lock);
	return store;
}

struct bs_store *bs_store_next(u32 *serial)
{
	struct bs_store *store;
	unsigned long at;

	mutex_lock(&registry_lock);
	xa_for_each_start(&stores, at, store, *serial) {
		if (get_if_attached(store)) {
			*serial = at;
			break;
		}
	}
	mutex_unlock(&registry_lock);
	return store;
}
