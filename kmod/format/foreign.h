/* SPDX-License-Identifier: GPL-2.0 */
/* Recognizing what other programs have written, by their magic numbers. */
#ifndef BS_FORMAT_FOREIGN_H
#define BS_FORMAT_FOREIGN_H

#include "format/format.h"

struct bsf_magic {
	u32 offset, length;
	const char *bytes;
};

/* A kind of file that is mistaken for a raw image. With neither tool, it holds several files. */
struct bsf_container {
	const char *name;
	const char *qemu_format;	/* of a disk image, as qemu-img calls it */
	const char *unpack;		/* of a compressed file: a command that prints it */
	struct bsf_magic magic;
};

/* From the first bytes of a file; NULL if they show none. */
const struct bsf_container *bsf_container_by_head(const void *head, size_t length);

#define BSF_CONTAINER_FOOTER	512

/* The same from its last BSF_CONTAINER_FOOTER bytes. */
const struct bsf_container *bsf_container_by_footer(const void *footer);

/* The signature of another owner of a device. */
struct bsf_label {
	const char *type;	/* as blkid calls it */
	struct bsf_magic magic;
};

/*
 * Looks at the places that no guest's data can reach, once a superblock has been
 * chosen. Sets *label to NULL if there is none. A unit that is unreadable has none.
 */
int bsf_label_find(struct bsf_image *image, const struct bsf_label **label);

/* Takes the type as a string, and the offset twice as an unsigned long long. */
#define BSF_LABEL_REFUSAL \
	"holds a signature of type %s at %#llx; only if nothing uses that, erase it with 'wipefs --backup --offset %#llx'"

#endif
