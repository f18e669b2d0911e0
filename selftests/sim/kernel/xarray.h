/* SPDX-License-Identifier: GPL-2.0 */
/* Extensible arrays and allocators of ids. */
#ifndef SIM_XARRAY_H
#define SIM_XARRAY_H

typedef unsigned int xa_mark_t;

struct xarray {
	spinlock_t xa_lock;	/* for changes; a look-up is never interrupted */
	unsigned int flags;
	unsigned int count;
	struct sim_entry *entries;	/* sorted by index */
};

struct xa_limit {
	u32 min, max;
};

#define XA_FLAGS_LOCK_IRQ	0x1
#define XA_FLAGS_ALLOC		0x2
#define XA_FLAGS_ALLOC1		0x4
#define XA_MARK_0		0x1
#define XA_MARK_1		0x2
#define XA_PRESENT		0
#define XA_LIMIT(low, high)	((struct xa_limit){ low, high })
#define xa_limit_31b		XA_LIMIT(0, INT_MAX)
#define xa_limit_32b		XA_LIMIT(0, UINT_MAX)

#define SIM_XARRAY(name, flags)		{ SIM_LOCK_INIT(#name), flags }
#define DEFINE_XARRAY(name)		struct xarray name = SIM_XARRAY(name, 0)
#define DEFINE_XARRAY_ALLOC(name)	struct xarray name = SIM_XARRAY(name, XA_FLAGS_ALLOC)
#define DEFINE_XARRAY_ALLOC1(name)	struct xarray name = SIM_XARRAY(name, XA_FLAGS_ALLOC1)
#define xa_init_flags(xa, flags)	(*(xa) = (struct xarray)SIM_XARRAY(xa, flags))
#define xa_init(xa)			xa_init_flags(xa, 0)
#define xa_empty(xa)			(!(xa)->count)

#define xa_mk_value(value)	((void *)((unsigned long)(value) * 2 + 1))
#define xa_to_value(entry)	((unsigned long)(entry) / 2)
#define xa_is_value(entry)	(!!((unsigned long)(entry) % 2))
#define xa_is_err		IS_ERR
#define xa_err			PTR_ERR_OR_ZERO

#define xa_lock(xa)			spin_lock(&(xa)->xa_lock)
#define xa_unlock(xa)			spin_unlock(&(xa)->xa_lock)
#define xa_lock_irq(xa)			spin_lock_irq(&(xa)->xa_lock)
#define xa_unlock_irq(xa)		spin_unlock_irq(&(xa)->xa_lock)
#define xa_lock_irqsave(xa, flags)	spin_lock_irqsave(&(xa)->xa_lock, flags)
#define xa_unlock_irqrestore(xa, flags)	spin_unlock_irqrestore(&(xa)->xa_lock, flags)

void *xa_load(const struct xarray *xa, unsigned long index);
void *xa_find(const struct xarray *xa, unsigned long *index, unsigned long last, xa_mark_t mark);
void *xa_find_after(const struct xarray *xa, unsigned long *index, unsigned long last,
		    xa_mark_t mark);
unsigned int xa_extract(const struct xarray *xa, void **to, unsigned long first, unsigned long last,
			unsigned int count, xa_mark_t mark);
void xa_set_mark(struct xarray *xa, unsigned long index, xa_mark_t mark);
void xa_destroy(struct xarray *xa);
void *__xa_store(struct xarray *xa, unsigned long index, void *entry, gfp_t gfp);
void *__xa_cmpxchg(struct xarray *xa, unsigned long index, void *old, void *entry, gfp_t gfp);
int __xa_insert(struct xarray *xa, unsigned long index, void *entry, gfp_t gfp);
int __xa_alloc(struct xarray *xa, u32 *id, void *entry, struct xa_limit limit, gfp_t gfp);

/* What xa_reserve() stores. It reads as NULL. */
#define SIM_RESERVED		((void *)2)
#define __xa_erase(xa, index)	__xa_store(xa, index, NULL, 0)

void *xa_store(struct xarray *xa, unsigned long index, void *entry, gfp_t gfp);
void *xa_store_irq(struct xarray *xa, unsigned long index, void *entry, gfp_t gfp);
int xa_insert(struct xarray *xa, unsigned long index, void *entry, gfp_t gfp);
int xa_insert_irq(struct xarray *xa, unsigned long index, void *entry, gfp_t gfp);
void *xa_cmpxchg(struct xarray *xa, unsigned long index, void *old, void *entry, gfp_t gfp);
int xa_alloc(struct xarray *xa, u32 *id, void *entry, struct xa_limit limit, gfp_t gfp);

#define xa_erase(xa, index)		xa_store(xa, index, NULL, 0)
#define xa_erase_irq(xa, index)		xa_store_irq(xa, index, NULL, 0)
#define xa_reserve(xa, index, gfp)	xa_err(xa_cmpxchg(xa, index, NULL, SIM_RESERVED, gfp))
#define xa_release(xa, index)		((void)xa_cmpxchg(xa, index, SIM_RESERVED, NULL, 0))

#define SIM_XA_WALK(xa, index, entry, first, last, mark) \
	for (index = (first), entry = xa_find(xa, &(index), last, mark); entry; \
	     entry = xa_find_after(xa, &(index), last, mark))
#define xa_for_each_range(xa, i, entry, first, last) SIM_XA_WALK(xa, i, entry, first, last, 0)
#define xa_for_each_start(xa, i, entry, first)	SIM_XA_WALK(xa, i, entry, first, ULONG_MAX, 0)
#define xa_for_each_marked(xa, i, entry, mark)	SIM_XA_WALK(xa, i, entry, 0, ULONG_MAX, mark)
#define xa_for_each(xa, i, entry)		xa_for_each_start(xa, i, entry, 0)

struct xa_state {
	const struct xarray *xa;
	unsigned long xa_index;
};

#define XA_STATE(name, array, index)	struct xa_state name = { array, index }
#define xas_load(state)			xa_load((state)->xa, (state)->xa_index)
#define xas_retry(state, entry)		false

struct ida {
	struct xarray xa;
};

#define DEFINE_IDA(name)	struct ida name = { SIM_XARRAY(name, XA_FLAGS_ALLOC) }
#define ida_free(ida, id)	((void)WARN_ON(!xa_erase(&(ida)->xa, id)))
int ida_alloc_max(struct ida *ida, unsigned int max, gfp_t gfp);

#endif
