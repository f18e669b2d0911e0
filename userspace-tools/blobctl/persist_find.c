// SPDX-License-Identifier: GPL-2.0
/* Which device a record means. A copy of a store has its UUID, so the place counts too. */
#include <fcntl.h>
#include <strings.h>
#include <sys/stat.h>
#include <unistd.h>

#include "offline/offline.h"
#include "persist.h"

/* Only an SPDK store, or one that was given a new UUID, has to be loaded for it. */
static bool read_label_uuid(struct bsf_device *device, u8 uuid[16])
{
	struct off_store store = {};
	struct bsf_blob *label;
	bool found = false;

	if (!off_store_load(&store, device)) {
		label = bsf_blob_find(&store.image, store.image.sb.label);
		found = label && bsf_xattrs_uuid(label->root.xattrs, uuid);
	}
	off_store_close(&store);
	return found;
}

static bool read_store_uuid(const char *path, u8 uuid[16])
{
	/* It is for attach to refuse a store, since that says why. */
	struct bsf_image image = { .salvage = true };
	struct off_device device;
	bool found;

	if (off_device_open(&device, path, O_RDONLY))
		return false;
	found = !bsf_open(&image, &device.dev);
	if (found && image.sb.policy == BSF_POLICY_NATIVE &&
	    !(image.sb.compat & BSF_COMPAT_NEW_UUID))
		memcpy(uuid, image.sb.uuid, sizeof(image.sb.uuid));
	else if (found)
		found = read_label_uuid(&device.dev, uuid);
	bsf_close(&image);
	off_device_close(&device);
	return found;
}

bool holds_store(const char *path, const char *uuid)
{
	unsigned char found[16];
	struct stat st;

	return !stat(path, &st) && S_ISBLK(st.st_mode) && read_store_uuid(path, found) &&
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
	if (!result || stat(path, &st) || !S_ISBLK(st.st_mode) || !read_store_uuid(path, uuid))
		return false;
	snprintf(file, sizeof(file), RECORD_DIR "/%s", uuid_text(uuid).text);
	record = access(file, F_OK) ? NULL : read_record(file);
	result = record && is_copy(record, basename(file), st.st_rdev, name);
	json_object_put(record);
	return result;
}
