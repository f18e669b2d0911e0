// SPDX-License-Identifier: GPL-2.0
#include <pthread.h>

#include "base.h"

#define TRACE_LINES	48

struct cleanup {
	struct cleanup *next;
	void (*undo)(void *object);
	void *object;
	pid_t owner;
};

static char trace_lines[TRACE_LINES][200];
static _Atomic unsigned long traced;
static struct cleanup *cleanups;
static _Thread_local u64 random_state;

void trace(const char *format, ...)
{
	char *line = trace_lines[traced++ % TRACE_LINES];
	va_list args;

	va_start(args, format);
	vsnprintf(line, sizeof(*trace_lines), format, args);
	va_end(args);
	if (opt.verbose)
		puts(line);
}

void cleanup_push(void (*undo)(void *), void *object)
{
	struct cleanup *cleanup = allocate(sizeof(*cleanup));

	*cleanup = (struct cleanup){ cleanups, undo, object, getpid() };
	cleanups = cleanup;
}

void cleanup_run(void *object)
{
	struct cleanup **link = &cleanups, *cleanup;

	while ((*link)->object != object)
		link = &(*link)->next;
	cleanup = *link;
	*link = cleanup->next;
	if (cleanup->owner == getpid())
		cleanup->undo(object);
	free(cleanup);
}

void cleanup_run_all(void)
{
	while (cleanups)
		cleanup_run(cleanups->object);
}

void die(const char *format, ...)
{
	/* Recursive, since a clean-up may fail too; other threads stop here for good. */
	static pthread_mutex_t dying = PTHREAD_RECURSIVE_MUTEX_INITIALIZER_NP;
	unsigned long end = traced;
	va_list args;

	pthread_mutex_lock(&dying);
	for (unsigned long i = end > TRACE_LINES ? end - TRACE_LINES : 0; i < end; i++)
		printf("  %s\n", trace_lines[i % TRACE_LINES]);
	traced = 0;
	printf("blobrig: seed %llu: ", opt.seed);
	va_start(args, format);
	vprintf(format, args);
	va_end(args);
	putchar('\n');
	fflush(stdout);
	cleanup_run_all();
	_exit(1);
}

long must_succeed(long result, const char *call)
{
	if (result == -1)
		die("%s: %m", call);
	return result;
}

void *allocate(size_t size)
{
	void *memory = size < BLOCK ? calloc(1, size + 1) : bsf_alloc_units(bsf_ceil(size, BLOCK));

	if (!memory)
		die("out of memory");
	return memory;
}

void random_seed(u64 seed)
{
	random_state = seed;
}

u32 random_below(u32 bound)
{
	random_state = xxh64(&random_state, sizeof(random_state), 0);
	return (random_state >> 32) * bound >> 32;
}

/* The words of a sector are the odd multiples of this one. */
static u64 first_word(u32 stamp)
{
	return stamp | (u64)(stamp * 0x9e3779b1U) << 32;
}

void stamp_fill(void *sector, u32 stamp)
{
	u64 *words = sector, first = first_word(stamp);

	for (u32 i = 0; i < SECTOR / sizeof(*words); i++)
		words[i] = first * (2 * i + 1);
}

u32 stamp_of(const void *sector)
{
	const u64 *words = sector;
	u64 first = first_word(words[0]), wrong = 0;

	for (u32 i = 0; i < SECTOR / sizeof(*words); i++)
		wrong |= words[i] ^ first * (2 * i + 1);
	return wrong ? STAMP_GARBAGE : (u32)first;
}

void poison(void *memory, size_t size)
{
	memset(memory, 0xdb, size);
}
