/* SPDX-License-Identifier: GPL-2.0 */
/* A sparse file, behind types that the C library's headers and the shim's both allow. */
#ifndef SIM_LIFECYCLE_IMAGE_H
#define SIM_LIFECYCLE_IMAGE_H

#include <stdint.h>

/* Each exits if it fails. The file must not exist. */
void image_create(const char *path, uint64_t bytes);
void image_get(uint64_t offset, uint64_t bytes, void *to);
/* Zeros if @from is NULL. */
void image_put(uint64_t offset, uint64_t bytes, const void *from);

#endif
