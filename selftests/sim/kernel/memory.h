/* SPDX-License-Identifier: GPL-2.0 */
/* Allocators, pages and shrinkers. */
#ifndef SIM_MEMORY_H
#define SIM_MEMORY_H

#define __GFP_DIRECT_RECLAIM	0x001U
#define __GFP_IO		0x002U
#define __GFP_FS		0x004U
#define __GFP_HIGH		0x008U
#define __GFP_MEMALLOC		0x010U
#define __GFP_NOMEMALLOC	0x020U
#define __GFP_NOFAIL		0x040U
#define __GFP_NORETRY		0x080U
#define __GFP_NOWARN		0x100U
#define __GFP_ZERO		0x200U
#define __GFP_RETRY_MAYFAIL	0x400U
#define GFP_NOWAIT		__GFP_NOWARN
#define GFP_ATOMIC		__GFP_HIGH
#define GFP_NOIO		__GFP_DIRECT_RECLAIM
#define GFP_NOFS		(GFP_NOIO | __GFP_IO)
#define GFP_KERNEL		(GFP_NOFS | __GFP_FS)
#define gfpflags_allow_blocking(gfp) (!!((gfp) & __GFP_DIRECT_RECLAIM))

/* The simulator's own memory, which never fails and is not counted. */
void *sim_zalloc(size_t size);
void *sim_realloc(void *memory, size_t size);
void sim_free(const void *memory);

/* One in this many allocations fails; 0 for none. */
extern unsigned int sim_memory_fails;
extern u64 sim_memory_failures;
/* What every allocation starts with. True if this one is to fail. */
bool sim_no_memory(gfp_t gfp, const char *where);
void *sim_kmalloc(size_t size, gfp_t gfp, const char *where);
void *sim_kmemdup(const void *from, size_t length, size_t size, gfp_t gfp, const char *where);
void kfree(const void *memory);
/* The same in every run of a seed, which an address is not. 0 if no allocation starts there. */
u64 sim_serial_of(const void *memory);
void sim_check_leaks(void);

#define kmalloc(size, gfp)		sim_kmalloc(size, gfp, SIM_HERE)
#define kzalloc(size, gfp)		kmalloc(size, (gfp) | __GFP_ZERO)
#define kmalloc_array(n, size, gfp)	kmalloc(array_size(n, size), gfp)
#define kcalloc(n, size, gfp)		kzalloc(array_size(n, size), gfp)
#define kvmalloc			kmalloc
#define kvzalloc			kzalloc
#define kvmalloc_array			kmalloc_array
#define kvcalloc			kcalloc
#define kvfree				kfree
#define kmemdup(from, size, gfp)	sim_kmemdup(from, size, size, gfp, SIM_HERE)
#define kvmemdup			kmemdup
#define kmemdup_nul(from, size, gfp)	((char *)sim_kmemdup(from, size, (size) + 1, gfp, SIM_HERE))
#define kstrdup(text, gfp) \
	({ const char *original = (text); \
	   original ? kmemdup_nul(original, strlen(original), gfp) : NULL; })
#define bitmap_zalloc(bits, gfp)	kcalloc(BITS_TO_LONGS(bits), sizeof(long), gfp)
#define bitmap_free			kfree

#define memalloc_noio_save()		(current->flags & PF_MEMALLOC_NOIO)
#define memalloc_noio_restore(flags)	((void)(flags))
#define memalloc_retry_wait(gfp)	msleep(1)

/* A page's address is its struct page. */
struct page;
extern const char sim_zero_page[];

#define PAGE_SHIFT		12
#define PAGE_SIZE		(1UL << PAGE_SHIFT)
#define offset_in_page(at)	((unsigned long)(at) % PAGE_SIZE)
#define virt_to_page(at)	((struct page *)round_down((unsigned long)(at), PAGE_SIZE))
#define vmalloc_to_page		virt_to_page
#define is_vmalloc_addr(at)	false
#define page_address(page)	((void *)(page))
#define kmap_local_page		page_address
#define kunmap_local(at)	((void)(at))
#define ZERO_PAGE(at)		((struct page *)sim_zero_page)
#define alloc_page(gfp)		kmalloc(PAGE_SIZE, gfp)
#define __free_page		kfree

#define SIM_PER_CPU		SZ_1K
#define alloc_percpu(type)	({ static_assert(sizeof(type) <= SIM_PER_CPU); \
				   kzalloc(SIM_PER_CPU + sizeof(type), GFP_KERNEL); })
#define free_percpu		kfree
#define per_cpu_ptr(at, cpu)	((typeof(at))((char *)(at) + (cpu) * SIM_PER_CPU))
#define raw_cpu_ptr(at)		per_cpu_ptr(at, current->cpu)
#define this_cpu_ptr		raw_cpu_ptr
#define this_cpu_add(x, n)	(*raw_cpu_ptr(&(x)) += (n))
#define this_cpu_inc(x)		this_cpu_add(x, 1)
static_assert(SIM_CPUS == 2);

struct kmem_cache {
	size_t size;
};

#define SLAB_RECLAIM_ACCOUNT	0
#define SLAB_HWCACHE_ALIGN	0
#define kmem_cache_create(name, bytes, align, flags, constructor) \
	kmemdup(&(struct kmem_cache){ bytes }, sizeof(size_t), GFP_KERNEL)
#define KMEM_CACHE(type, flags) \
	kmem_cache_create(#type, sizeof(struct type), 0, flags, NULL)
#define kmem_cache_destroy		kfree
#define kmem_cache_alloc(cache, gfp)	kmalloc((cache)->size, gfp)
#define kmem_cache_zalloc(cache, gfp)	kzalloc((cache)->size, gfp)
#define kmem_cache_free(cache, object)	((void)(cache)->size, kfree(object))

typedef struct mempool {
	int min_nr, curr_nr;
	size_t size;
	void **elements;
	wait_queue_head_t wait;
} mempool_t;

int mempool_init_kmalloc_pool(mempool_t *pool, int count, size_t size);
void mempool_exit(mempool_t *pool);
void *sim_mempool_alloc(mempool_t *pool, gfp_t gfp, const char *where);
void mempool_free(void *element, mempool_t *pool);

#define mempool_init_slab_pool(pool, n, cache)	mempool_init_kmalloc_pool(pool, n, (cache)->size)
#define mempool_alloc(pool, gfp)		sim_mempool_alloc(pool, gfp, SIM_HERE)

struct shrink_control {
	gfp_t gfp_mask;
	unsigned long nr_to_scan;
};

struct shrinker {
	unsigned long (*count_objects)(struct shrinker *shrinker, struct shrink_control *control);
	unsigned long (*scan_objects)(struct shrinker *shrinker, struct shrink_control *control);
	void *private_data;
	int seeks;
	struct list_head node;
};

#define SHRINKER_ALLOCATED	1
#define SHRINK_STOP		(~0UL)
#define DEFAULT_SEEKS		2
#define shrinker_alloc(flags, ...) kzalloc(sizeof(struct shrinker), GFP_KERNEL)

void shrinker_register(struct shrinker *shrinker);
void shrinker_free(struct shrinker *shrinker);
/* Asks each shrinker for some of what it holds. */
void sim_reclaim(void);

#endif
