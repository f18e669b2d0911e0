// SPDX-License-Identifier: GPL-2.0
/* Allocations that can fail, and a table of them that finds leaks and wrong frees. */
#include <sanitizer/asan_interface.h>
#include <stdlib.h>

#include "kernel.h"

#define BUCKET_BITS	17
/* What is not zeroed must still be the same in each run. */
#define JUNK		0xa5
/* ASan would map each block of this size afresh, so the last few are kept, poisoned. */
#define LARGE		SZ_64K
#define KEPT_BLOCKS	32

struct allocation {
	struct allocation *next;
	const void *memory;
	const char *where;
	u64 serial;
	size_t size;
};

const char sim_zero_page[PAGE_SIZE] __aligned(PAGE_SIZE);
unsigned int sim_memory_fails;
u64 sim_memory_failures;

static struct allocation *buckets[1 << BUCKET_BITS];
static struct allocation kept[KEPT_BLOCKS];
static u64 last_serial;
static LIST_HEAD(shrinkers);
static DEFINE_MUTEX(shrinker_lock);

void *sim_realloc(void *memory, size_t size)
{
	memory = realloc(memory, size ?: 1);
	sim_assert(memory, "the simulator is out of memory");
	return memory;
}

void *sim_zalloc(size_t size)
{
	return memset(sim_realloc(NULL, size), 0, size);
}

void sim_free(const void *memory)
{
	free((void *)memory);
}

static struct allocation **link_of(const void *memory)
{
	struct allocation **link = &buckets[hash_64((uintptr_t)memory, BUCKET_BITS)];

	while (*link && (*link)->memory != memory)
		link = &(*link)->next;
	return link;
}

bool sim_no_memory(gfp_t gfp, const char *where)
{
	if (gfpflags_allow_blocking(gfp))
		sim_might_sleep(where);
	else
		sim_preempt();
	if (gfp & __GFP_NOFAIL || !sim_one_in(sim_memory_fails))
		return false;
	sim_trace("no memory at %s", where);
	sim_memory_failures++;
	return true;
}

static void *get_block(size_t size)
{
	for (unsigned int i = 0; size >= LARGE && i < KEPT_BLOCKS; i++) {
		struct allocation *block = &kept[i];
		void *memory = (void *)block->memory;

		if (block->size == size) {
			*block = (struct allocation){};
			ASAN_UNPOISON_MEMORY_REGION(memory, size);
			return memory;
		}
	}
	return size && size % PAGE_SIZE == 0 ? aligned_alloc(PAGE_SIZE, size) : malloc(size ?: 1);
}

static void put_block(struct allocation block)
{
	struct allocation *oldest = kept;

	if (block.size >= LARGE) {
		for (struct allocation *other = kept; other < kept + KEPT_BLOCKS; other++)
			if (other->serial < oldest->serial)
				oldest = other;
		ASAN_POISON_MEMORY_REGION(block.memory, block.size);
		swap(block, *oldest);
	}
	sim_free(block.memory);
}

void *sim_kmalloc(size_t size, gfp_t gfp, const char *where)
{
	struct allocation *entry;
	void *memory;

	if (size > INT_MAX || sim_no_memory(gfp, where))
		return NULL;
	memory = get_block(size);
	sim_assert(memory, "the simulator is out of memory");
	entry = sim_realloc(NULL, sizeof(*entry));
	*entry = (struct allocation){ NULL, memory, where, ++last_serial, size };
	*link_of(memory) = entry;
	return memset(memory, gfp & __GFP_ZERO ? 0 : JUNK, size);
}

void *sim_kmemdup(const void *from, size_t length, size_t size, gfp_t gfp, const char *where)
{
	void *copy = sim_kmalloc(size, gfp | __GFP_ZERO, where);

	return copy && length ? memcpy(copy, from, length) : copy;
}

void kfree(const void *memory)
{
	struct allocation **link, *entry;

	if (!memory)
		return;
	link = link_of(memory);
	entry = *link;
	sim_assert(entry, "memory is freed that is not allocated");
	*link = entry->next;
	put_block(*entry);
	free(entry);
}

u64 sim_serial_of(const void *memory)
{
	struct allocation *entry = *link_of(memory);

	return entry ? entry->serial : 0;
}

void sim_check_leaks(void)
{
	struct allocation *first = NULL;
	unsigned int count = 0;

	for (unsigned int i = 0; i < ARRAY_SIZE(buckets); i++) {
		for (struct allocation *entry = buckets[i]; entry; entry = entry->next, count++)
			if (!first || entry->serial < first->serial)
				first = entry;
	}
	sim_assert(!first, "leak: %u allocations are left, the first from %s", count, first->where);
}

int mempool_init_kmalloc_pool(mempool_t *pool, int count, size_t size)
{
	*pool = (mempool_t){ .min_nr = count, .size = size };
	pool->elements = kcalloc(count, sizeof(void *), GFP_KERNEL);
	if (!pool->elements)
		return -ENOMEM;
	while (pool->curr_nr < count)
		pool->elements[pool->curr_nr++] = kmalloc(size, GFP_KERNEL | __GFP_NOFAIL);
	return 0;
}

void mempool_exit(mempool_t *pool)
{
	while (pool->curr_nr)
		kfree(pool->elements[--pool->curr_nr]);
	kfree(pool->elements);
	pool->elements = NULL;
}

void *sim_mempool_alloc(mempool_t *pool, gfp_t gfp, const char *where)
{
	for (;;) {
		void *element = sim_kmalloc(pool->size, gfp, where);

		if (!element && pool->curr_nr)
			element = pool->elements[--pool->curr_nr];
		if (element || !gfpflags_allow_blocking(gfp))
			return element;
		wait_event_timeout(pool->wait, pool->curr_nr, 5 * HZ);
	}
}

void mempool_free(void *element, mempool_t *pool)
{
	if (!element || pool->curr_nr == pool->min_nr) {
		kfree(element);
		return;
	}
	pool->elements[pool->curr_nr++] = element;
	wake_up_all(&pool->wait);
}

void shrinker_register(struct shrinker *shrinker)
{
	mutex_lock(&shrinker_lock);
	list_add_tail(&shrinker->node, &shrinkers);
	mutex_unlock(&shrinker_lock);
}

void shrinker_free(struct shrinker *shrinker)
{
	if (shrinker && shrinker->node.next) {
		mutex_lock(&shrinker_lock);
		list_del(&shrinker->node);
		mutex_unlock(&shrinker_lock);
	}
	kfree(shrinker);
}

void sim_reclaim(void)
{
	struct shrinker *shrinker;

	mutex_lock(&shrinker_lock);
	current->flags |= PF_MEMALLOC;
	list_for_each_entry(shrinker, &shrinkers, node) {
		struct shrink_control control = { GFP_KERNEL, 1 + sim_below(128) };

		if (shrinker->count_objects(shrinker, &control))
			shrinker->scan_objects(shrinker, &control);
	}
	current->flags &= ~PF_MEMALLOC;
	mutex_unlock(&shrinker_lock);
}
