// SPDX-License-Identifier: GPL-2.0
/*
 * A plugin for QEMU that counts the instructions of a guest with one CPU, by their address.
 * When the guest runs the marker, the counts go to the file that "out=PATH" names, and start
 * again from zero. profiler.py is the other half.
 */
#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "qemu_plugin.h"

int qemu_plugin_version = 1;

/* A no-op of seven bytes. */
static const char marker[] = "\x0f\x1f\x80PROF";

/* Instructions that QEMU has translated together. */
struct stretch {
	struct stretch *next;
	uint64_t address, length, runs;
};

static struct stretch *stretches;
static char *path;

static void count(unsigned int cpu, void *data)
{
	((struct stretch *)data)->runs++;
}

static void write_counts(unsigned int cpu, void *data)
{
	FILE *file = fopen(path, "w");

	if (!file) {
		perror(path);
		exit(1);
	}
	for (struct stretch *at = stretches; at; at = at->next) {
		if (at->runs)
			fprintf(file, "%" PRIx64 " %" PRIu64 "\n", at->address,
				at->runs * at->length);
		at->runs = 0;
	}
	fclose(file);
}

static void translated(uint64_t id, struct qemu_plugin_tb *tb)
{
	struct qemu_plugin_insn *first = qemu_plugin_tb_get_insn(tb, 0);
	struct stretch *stretch;

	if (qemu_plugin_insn_size(first) == strlen(marker) &&
	    !memcmp(qemu_plugin_insn_data(first), marker, strlen(marker))) {
		qemu_plugin_register_vcpu_tb_exec_cb(tb, write_counts, 0, NULL);
		return;
	}
	stretch = malloc(sizeof(*stretch));
	if (!stretch)
		abort();
	*stretch = (struct stretch){
		.next = stretches,
		.address = qemu_plugin_tb_vaddr(tb),
		.length = qemu_plugin_tb_n_insns(tb),
	};
	stretches = stretch;
	qemu_plugin_register_vcpu_tb_exec_cb(tb, count, 0, stretch);
}

int qemu_plugin_install(uint64_t id, const void *info, int argc, char **argv)
{
	if (argc != 1 || strncmp(argv[0], "out=", 4)) {
		fprintf(stderr, "profiler: the one argument is out=PATH\n");
		return 1;
	}
	path = strdup(argv[0] + 4);
	qemu_plugin_register_vcpu_tb_trans_cb(id, translated);
	return !path;
}
