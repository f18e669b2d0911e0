/* SPDX-License-Identifier: GPL-2.0 */
/*
 * A shrinker to embed in what it shrinks. Since Linux 6.7 the kernel allocates
 * shrinkers, and defines SHRINKER_ALLOCATED. Neither kind of kernel has the
 * other's calls, so a wrong choice here does not compile.
 */
#ifndef BS_SHRINKER_H
#define BS_SHRINKER_H

#include <linux/mm.h>
#include <linux/shrinker.h>

typedef unsigned long bs_shrink_fn(struct shrinker *shrinker, struct shrink_control *control);

#ifdef SHRINKER_ALLOCATED
struct bs_shrinker {
	struct shrinker *shrinker;
};

static inline struct bs_shrinker *bs_shrinker_of(struct shrinker *shrinker)
{
	return shrinker->private_data;
}

static inline int bs_shrinker_start(struct bs_shrinker *own, const char *name, bs_shrink_fn *count,
				    bs_shrink_fn *scan)
{
	own->shrinker = shrinker_alloc(0, "blobstore-%s", name);
	if (!own->shrinker)
		return -ENOMEM;
	own->shrinker->count_objects = count;
	own->shrinker->scan_objects = scan;
	own->shrinker->private_data = own;
	shrinker_register(own->shrinker);
	return 0;
}

/* Waits for the callbacks. It does nothing to one that is zeroed, or has stopped. */
static inline void bs_shrinker_stop(struct bs_shrinker *own)
{
	shrinker_free(own->shrinker);
	own->shrinker = NULL;
}
#else
struct bs_shrinker {
	struct shrinker shrinker;
};

static inline struct bs_shrinker *bs_shrinker_of(struct shrinker *shrinker)
{
	return container_of(shrinker, struct bs_shrinker, shrinker);
}

static inline int bs_shrinker_start(struct bs_shrinker *own, const char *name, bs_shrink_fn *count,
				    bs_shrink_fn *scan)
{
	own->shrinker.count_objects = count;
	own->shrinker.scan_objects = scan;
	own->shrinker.seeks = DEFAULT_SEEKS;
	return register_shrinker(&own->shrinker, "blobstore-%s", name);
}

static inline void bs_shrinker_stop(struct bs_shrinker *own)
{
	unregister_shrinker(&own->shrinker);
}
#endif

#endif
