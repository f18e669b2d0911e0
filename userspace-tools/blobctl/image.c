// SPDX-License-Identifier: GPL-2.0
/* Opening and describing a store without the module. */
#include <fcntl.h>

#include "format/margins.h"
#include "image.h"

int open_offline(struct off_device *device, const char *path, int flags)
{
	int err = off_device_open(device, path, flags);

	if (err == -EBUSY)
		return fail(STATUS_IN_USE, "%s: the device is in use; detach or unmount it first",
			    path);
	if (err == -ENOTBLK)
		return fail(STATUS_FAILURE, "%s: neither a block device nor a regular file", path);
	if (err)
		return fail_errno(err, "%s", path);
	if (device->zoned && (flags & O_ACCMODE) != O_RDONLY) {
		off_device_close(device);
		return fail(STATUS_FAILURE,
			    "%s: a zoned device, which cannot be overwritten in place; use another disk, or put dm-zoned over it",
			    path);
	}
	return STATUS_OK;
}

int load_offline(struct off_store *store, struct off_device *device, const char *path)
{
	int err = off_store_load(store, &device->dev);

	if (err == -EUCLEAN || err == -EOPNOTSUPP || err == -ENOMEM)
		return fail(errno_status(err), "%s: %s", path, store->image.why);
	return err ? fail_errno(err, "%s: %s", path, store->image.why) : STATUS_OK;
}

const char *offline_blob_name(const struct bsf_image *image, u64 id)
{
	struct bsf_blob *blob = bsf_blob_find(image, id);

	return blob ? bsf_xattrs_name(blob->root.xattrs) : NULL;
}

const char *offline_store_name(const struct bsf_image *image)
{
	return offline_blob_name(image, image->sb.label);
}

struct json_object *super_json(const struct bsf_super *sb, const char *path, const char *name,
			       const u8 *uuid)
{
	struct json_object *object = new_object();

	add_text(object, "name", name);
	add_text(object, "uuid", uuid ? uuid_text(uuid).text : NULL);
	add_text(object, "device", path);
	add_text(object, "compat", sb->policy == BSF_POLICY_SPDK ? "spdk" : "native");
	json_object_object_add(object, "type",
			       json_bytes(sb->type, strnlen(sb->type, sizeof(sb->type))));
	add_number(object, "size", sb->size);
	add_number(object, "max_size", (u64)sb->max_clusters * sb->cluster_size);
	add_number(object, "cluster_size", sb->cluster_size);
	add_number(object, "block_size", sb->block_size);
	add_number(object, "data_clusters", bsf_data_clusters(sb));
	add_number(object, "metadata_pages", sb->md_len);
	add_number(object, "metadata_page_size", sb->page_size);
	return object;
}
