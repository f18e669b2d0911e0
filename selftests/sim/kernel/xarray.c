// SPDX-License-Identifier: GPL-2.0
/* An extensible array as a sorted one. It can lack memory only where a tree would need a node. */
#include "kernel.h"

#define NODE_SLOTS 64

struct sim_entry {
	unsigned long index;
	void *value;
	xa_mark_t marks;
};

/* The place of the first entry at or after @index. */
static unsigned int seek(const struct xarray *xa, unsigned long index)
{
	unsigned int low = 0, high = xa->count;

	while (low < high) {
		unsigned int middle = (low + high) / 2;

		if (xa->entries[middle].index < index)
			low = middle + 1;
		else
			high = middle;
	}
	return low;
}

static struct sim_entry *entry_at(const struct xarray *xa, unsigned long index)
{
	unsigned int at = seek(xa, index);

	return at < xa->count && xa->entries[at].index == index ? &xa->entries[at] : NULL;
}

static void *raw_load(const struct xarray *xa, unsigned long index)
{
	struct sim_entry *entry = entry_at(xa, index);

	return entry ? entry->value : NULL;
}

static void *visible(void *value)
{
	return value == SIM_RESERVED ? NULL : value;
}

void *xa_load(const struct xarray *xa, unsigned long index)
{
	sim_preempt();
	return visible(raw_load(xa, index));
}

void *xa_find(const struct xarray *xa, unsigned long *index, unsigned long last, xa_mark_t mark)
{
	sim_preempt();
	for (unsigned int at = seek(xa, *index); at < xa->count; at++) {
		struct sim_entry *entry = &xa->entries[at];

		if (entry->index > last)
			break;
		if (visible(entry->value) && (entry->marks & mark) == mark) {
			*index = entry->index;
			return entry->value;
		}
	}
	return NULL;
}

void *xa_find_after(const struct xarray *xa, unsigned long *index, unsigned long last,
		    xa_mark_t mark)
{
	unsigned long next = *index + 1;
	void *value = next ? xa_find(xa, &next, last, mark) : NULL;

	if (value)
		*index = next;
	return value;
}

unsigned int xa_extract(const struct xarray *xa, void **to, unsigned long first, unsigned long last,
			unsigned int count, xa_mark_t mark)
{
	unsigned int found = 0;
	unsigned long index;
	void *value;

	SIM_XA_WALK(xa, index, value, first, last, mark) {
		if (found == count)
			break;
		to[found++] = value;
	}
	return found;
}

void xa_set_mark(struct xarray *xa, unsigned long index, xa_mark_t mark)
{
	struct sim_entry *entry = entry_at(xa, index);

	if (entry)
		entry->marks |= mark;
}

void xa_destroy(struct xarray *xa)
{
	kfree(xa->entries);
	xa->entries = NULL;
	xa->count = 0;
}

/* False for want of memory. The lock may be dropped meanwhile, as the kernel drops it. */
static bool get_node(struct xarray *xa, unsigned long index, gfp_t gfp)
{
	unsigned int at = seek(xa, round_down(index, NODE_SLOTS));
	bool irq = xa->flags & XA_FLAGS_LOCK_IRQ, failed;

	if (!index || (at < xa->count && xa->entries[at].index / NODE_SLOTS == index / NODE_SLOTS))
		return true;
	if (!gfpflags_allow_blocking(gfp))
		return !sim_no_memory(gfp, SIM_HERE);
	xa_unlock(xa);
	current->irqs_off -= irq;
	failed = sim_no_memory(gfp, SIM_HERE);
	current->irqs_off += irq;
	xa_lock(xa);
	return !failed;
}

static void grow(struct xarray *xa)
{
	size_t bytes = xa->count * sizeof(*xa->entries);
	struct sim_entry *old = xa->entries;

	xa->entries = sim_kmemdup(old, bytes, 2 * bytes + sizeof(*old), __GFP_NOFAIL, SIM_HERE);
	kfree(old);
}

static void put(struct xarray *xa, unsigned long index, void *value)
{
	struct sim_entry *entry = entry_at(xa, index);
	unsigned int at = seek(xa, index);

	lockdep_assert_held(&xa->xa_lock);
	if (entry && value) {
		entry->value = value;
	} else if (entry) {
		memmove(entry, entry + 1, (--xa->count - at) * sizeof(*entry));
		if (!xa->count)
			xa_destroy(xa);
	} else if (value) {
		if (!xa->count || is_power_of_2(xa->count))
			grow(xa);
		entry = &xa->entries[at];
		memmove(entry + 1, entry, (xa->count++ - at) * sizeof(*entry));
		*entry = (struct sim_entry){ index, value };
	}
}

void *__xa_store(struct xarray *xa, unsigned long index, void *entry, gfp_t gfp)
{
	void *old;

	if (entry && !get_node(xa, index, gfp))
		return ERR_PTR(-ENOMEM);
	old = raw_load(xa, index);
	put(xa, index, entry);
	return visible(old);
}

void *__xa_cmpxchg(struct xarray *xa, unsigned long index, void *old, void *entry, gfp_t gfp)
{
	void *found;

	if (entry && !get_node(xa, index, gfp))
		return ERR_PTR(-ENOMEM);
	found = raw_load(xa, index);
	if (found == old)
		put(xa, index, entry);
	return visible(found);
}

int __xa_insert(struct xarray *xa, unsigned long index, void *entry, gfp_t gfp)
{
	if (!get_node(xa, index, gfp))
		return -ENOMEM;
	if (raw_load(xa, index))
		return -EBUSY;
	put(xa, index, entry ?: SIM_RESERVED);
	return 0;
}

int __xa_alloc(struct xarray *xa, u32 *id, void *entry, struct xa_limit limit, gfp_t gfp)
{
	for (u64 at = max(limit.min, !!(xa->flags & XA_FLAGS_ALLOC1)); at <= limit.max; at++) {
		int err = __xa_insert(xa, at, entry, gfp);

		*id = at;
		if (err != -EBUSY)
			return err;
	}
	return -EBUSY;
}

void *xa_store(struct xarray *xa, unsigned long index, void *entry, gfp_t gfp)
{
	void *old;

	xa_lock(xa);
	old = __xa_store(xa, index, entry, gfp);
	xa_unlock(xa);
	return old;
}

void *xa_store_irq(struct xarray *xa, unsigned long index, void *entry, gfp_t gfp)
{
	void *old;

	xa_lock_irq(xa);
	old = __xa_store(xa, index, entry, gfp);
	xa_unlock_irq(xa);
	return old;
}

int xa_insert(struct xarray *xa, unsigned long index, void *entry, gfp_t gfp)
{
	int err;

	xa_lock(xa);
	err = __xa_insert(xa, index, entry, gfp);
	xa_unlock(xa);
	return err;
}

int xa_insert_irq(struct xarray *xa, unsigned long index, void *entry, gfp_t gfp)
{
	int err;

	xa_lock_irq(xa);
	err = __xa_insert(xa, index, entry, gfp);
	xa_unlock_irq(xa);
	return err;
}

void *xa_cmpxchg(struct xarray *xa, unsigned long index, void *old, void *entry, gfp_t gfp)
{
	void *found;

	xa_lock(xa);
	found = __xa_cmpxchg(xa, index, old, entry, gfp);
	xa_unlock(xa);
	return found;
}

int xa_alloc(struct xarray *xa, u32 *id, void *entry, struct xa_limit limit, gfp_t gfp)
{
	int err;

	xa_lock(xa);
	err = __xa_alloc(xa, id, entry, limit, gfp);
	xa_unlock(xa);
	return err;
}

int ida_alloc_max(struct ida *ida, unsigned int max, gfp_t gfp)
{
	u32 id;
	int err = xa_alloc(&ida->xa, &id, ida, XA_LIMIT(0, max), gfp);

	return err == -EBUSY ? -ENOSPC : err ?: (int)id;
}
