// SPDX-License-Identifier: GPL-2.0
/* Which device a record means. A copy of a store has its UUID, so the place counts too. */
#include <string.h>
#include <strings.h>
#include <sys/stat.h>
#include <unistd.h>

#include "persist.h"

bool holds_store(const char *path, const char *uuid)
{
	unsigned char found[16];
	struct stat st;

	return !stat(path, &st) && S_ISBLK(st.st_mode) &&
	       !blobstore_identify(library(), path, found) &&
	       !strcasecmp(uuid_text(found).text, uuid);
}

void list_places(struct json_object *record, glob_t *places)
{
	*places = (glob_t){};
	glob(record_text(record, "device"), GLOB_NOESCAPE, NULL, places);
}

/*
 * A store that has moved to another disk is no copy. One that is given another
 * name is, unless it is in the recorded place, and alone there.
 */
static bool is_copy(struct json_object *record, const char *uuid, dev_t device, const char *name)
{
	bool in_place = false, has_twin = false;
	struct stat st;
	glob_t places;

	list_places(record, &places);
	for (size_t i = 0; i < places.gl_pathc; i++) {
		if (!stat(places.gl_pathv[i], &st) && st.st_rdev == device)
			in_place = true;
		else if (!has_twin)
			has_twin = holds_store(places.gl_pathv[i], uuid);
	}
	globfree(&places);
	if (name && strcmp(name, record_text(record, "store")))
		return has_twin || !in_place;
	return has_twin && !in_place;
}

bool is_copy_of_persisted(const char *path, const char *name)
{
	struct json_object *record;
	char file[PATH_MAX];
	unsigned char uuid[16];
	struct stat st;
	glob_t records;
	bool result;

	list_records(&records);
	result = records.gl_pathc;
	globfree(&records);
	if (!result || stat(path, &st) || !S_ISBLK(st.st_mode) ||
	    blobstore_identify(library(), path, uuid))
		return false;
	snprintf(file, sizeof(file), RECORD_DIR "/%s", uuid_text(uuid).text);
	record = access(file, F_OK) ? NULL : read_record(file);
	result = record && is_copy(record, basename(file), st.st_rdev, name);
	json_object_put(record);
	return result;
}
