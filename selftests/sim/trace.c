// SPDX-License-Identifier: GPL-2.0
/* Chance, the trace of a run, and the report of its failure. */
#include <stdio.h>
#include <unistd.h>

#include "sim.h"

#define KEPT_LINES	60
#define LINE_BYTES	320

static char lines[KEPT_LINES][LINE_BYTES];
static u64 nr_lines, digest, state;

void trace_start(u64 seed)
{
	state = xxh64(&seed, sizeof(seed), 0);
}

/* A counter, folded by a wide multiplication. */
u64 sim_random(void)
{
	__uint128_t product;

	state += GOLDEN_RATIO_64;
	product = (__uint128_t)state * (state ^ 0xc2b2ae3d27d4eb4fULL);
	return product ^ product >> 64;
}

u64 trace_digest(void)
{
	return digest ^ state;
}

void sim_trace(const char *text, ...)
{
	char *line = lines[nr_lines++ % KEPT_LINES];
	int length = scnprintf(line, LINE_BYTES, "%8llu %s: ", last_tick, current->name);
	va_list args;

	va_start(args, text);
	length += vscnprintf(line + length, LINE_BYTES - length, text, args);
	va_end(args);
	if (line[length - 1] == '\n')
		line[--length] = 0;
	digest = xxh64(line, length, digest);
	if (setting.trace)
		puts(line);
}

void sim_fail(const char *text, ...)
{
	char why[1024];
	va_list args;

	va_start(args, text);
	vsnprintf(why, sizeof(why), text, args);
	va_end(args);
	fflush(stdout);
	for (u64 i = nr_lines - min(nr_lines, KEPT_LINES); i < nr_lines && !setting.trace; i++)
		fprintf(stderr, "%s\n", lines[i % KEPT_LINES]);
	fprintf(stderr, "tasks:\n");
	sim_show_tasks();
	fprintf(stderr, "FAILED: %s\n", why);
	_exit(1);
}
