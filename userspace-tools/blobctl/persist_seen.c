// SPDX-License-Identifier: GPL-2.0
/* Which devices have held an attached store since they appeared. */
#include <string.h>
#include <sys/stat.h>
#include <sys/sysmacros.h>
#include <unistd.h>

#include "persist.h"

/* Device numbers are reused, so the name includes the disk's sequence number. */
static void seen_path(dev_t device, char path[PATH_MAX])
{
	static const char *const files[] = { "diskseq", "../diskseq" };
	char sequence[32] = "";
	FILE *file = NULL;

	for (size_t i = 0; i < ARRAY_SIZE(files) && !file; i++) {
		snprintf(path, PATH_MAX, "/sys/dev/block/%u:%u/%s", major(device), minor(device),
			 files[i]);
		file = fopen(path, "re");
	}
	if (file) {
		if (fgets(sequence, sizeof(sequence), file))
			sequence[strcspn(sequence, "\n")] = '\0';
		fclose(file);
	}
	snprintf(path, PATH_MAX, SEEN_DIR "/%u:%u-%s", major(device), minor(device), sequence);
}

/* The note is a symbolic link, which is written and read in one call. */
enum seen device_seen(dev_t device)
{
	char path[PATH_MAX], first;

	seen_path(device, path);
	if (readlink(path, &first, 1) != 1)
		return SEEN_NEVER;
	return first == 'a' ? SEEN_ATTACHED : SEEN_NO_EXTERNAL;
}

int mark_seen(dev_t device, bool no_external)
{
	char path[PATH_MAX];

	seen_path(device, path);
	mkdir(SEEN_DIR, 0755);
	unlink(path);
	return symlink(no_external ? "no-external" : "attached", path);
}
