// SPDX-License-Identifier: GPL-2.0
/*
 * patch-metadata DEVICE OLD NEW
 *
 * Replaces text in the metadata pages of a detached store and mends their
 * CRCs, as if another program had written a name that blobctl would refuse.
 */
#include <endian.h>
#include <err.h>
#include <fcntl.h>
#include <string.h>
#include <unistd.h>

#include "format/format.h"

#define SEARCHED (4 << 20)

int main(int argc, char **argv)
{
	u32 page[BSF_UNIT / 4];
	int fd, patched = 0;

	if (argc != 4 || strlen(argv[2]) != strlen(argv[3]))
		errx(2, "usage: patch-metadata DEVICE OLD NEW, with OLD and NEW of one length");
	fd = open(argv[1], O_RDWR | O_SYNC);
	if (fd < 0)
		err(1, "%s", argv[1]);
	for (off_t at = 0; at < SEARCHED && pread(fd, page, BSF_UNIT, at) == BSF_UNIT;
	     at += BSF_UNIT) {
		char *text = memmem(page, BSF_UNIT, argv[2], strlen(argv[2]));

		if (!text)
			continue;
		memcpy(text, argv[3], strlen(argv[3]));
		page[BSF_UNIT / 4 - 1] = htole32(~bsf_crc32c(~0U, page, BSF_UNIT - 4));
		if (pwrite(fd, page, BSF_UNIT, at) != BSF_UNIT)
			err(1, "%s", argv[1]);
		patched++;
	}
	if (!patched)
		errx(1, "%s: no page holds '%s'", argv[1], argv[2]);
	return 0;
}
