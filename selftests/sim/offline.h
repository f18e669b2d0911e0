/* SPDX-License-Identifier: GPL-2.0 */
/* The offline tools, behind types that their headers and the shim's both allow. */
#ifndef SIM_OFFLINE_H
#define SIM_OFFLINE_H

#include <stdbool.h>
#include <stdint.h>

struct medium {
	uint64_t size;
	uint32_t sector_size;
	void *context;
	/* In 4 KiB blocks. @from is NULL for zeros. */
	void (*read)(void *context, uint64_t block, uint64_t count, void *to);
	void (*write)(void *context, uint64_t block, uint64_t count, const void *from);
};

/* The caller provides it. */
void offline_draw_uuid(unsigned char *uuid);
/* Each returns NULL, or what is wrong. A number that is 0 takes its default. */
const char *offline_format(const struct medium *medium, const char *name, bool spdk,
			   uint32_t cluster_size, uint32_t pages, uint32_t version);
const char *offline_check(const struct medium *medium);
bool offline_is_plain(const struct medium *medium);
/* What SPDK needs beyond that check: clean masks, zeros in free clusters, and no mark. */
const char *offline_check_plain(const struct medium *medium);

#endif
