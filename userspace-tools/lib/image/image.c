// SPDX-License-Identifier: GPL-2.0
/* Loading and recognising a store without the module. */
#include <fcntl.h>

#include "image/image.h"

int bsl_fail_load(struct blobstore *bs, int err, const char *path, const char *why)
{
	if (err == -EUCLEAN)
		return bsl_fail(bs, err, BLOBSTORE_CAUSE_BAD_STORE, "%s: %s", path, why);
	if (err == -EOPNOTSUPP)
		return bsl_fail(bs, err, BLOBSTORE_CAUSE_UNSUPPORTED, "%s: %s", path, why);
	if (err == -ENOMEM)
		return bsl_fail(bs, err, BLOBSTORE_CAUSE_NO_MEMORY, "%s: %s", path, why);
	return bsl_fail_errno(bs, err, "%s: %s", path, why);
}

int bsl_load_store(struct blobstore *bs, struct off_store *store, struct off_device *device,
		   const char *path)
{
	int err = off_store_load(store, &device->dev);

	return err ? bsl_fail_load(bs, err, path, store->image.why) : BLOBSTORE_OK;
}

int bsl_guard_writing(struct blobstore *bs, struct off_lease *lease, struct off_device *device,
		      const char *path)
{
	int err, status = bsl_refuse_attached(bs, path, true) ?:
			  bsl_take_lease(bs, lease, device, path);

	if (status)
		return status;
	err = off_lease_keep(lease);
	if (err)
		return bsl_fail_errno(bs, err, "%s: cannot keep the store's lease", path);
	return BLOBSTORE_OK;
}

const char *bsl_name_in(const struct bsf_image *image, u64 id)
{
	struct bsf_blob *blob = bsf_blob_find(image, id);

	return blob ? bsf_xattrs_name(blob->root.xattrs) : NULL;
}

static int read_label_uuid(struct blobstore *bs, struct off_device *device, const char *path,
			   u8 uuid[16])
{
	struct off_store store;
	int status = bsl_load_store(bs, &store, device, path);
	struct bsf_blob *label = status ? NULL : bsf_blob_find(&store.image, store.image.sb.label);

	if (!status && !(label && bsf_xattrs_uuid(label->root.xattrs, uuid)))
		status = bsl_fail(bs, ENODATA, BLOBSTORE_CAUSE_UNSUPPORTED,
				  "%s: the store has no UUID", path);
	off_store_close(&store);
	return status;
}

/* Only an SPDK store, or one that was given a new UUID, has to be loaded for it. */
int blobstore_identify(struct blobstore *bs, const char *path, unsigned char uuid[16])
{
	/* It is for an attach to refuse a damaged store, since that says why. */
	struct bsf_image image = { .salvage = true };
	struct off_device device;
	int err, status = bsl_open_device(bs, &device, path, O_RDONLY);

	if (status)
		return status;
	err = bsf_open(&image, &device.dev);
	if (err)
		status = bsl_fail_load(bs, err, path, image.why);
	else if (image.sb.policy == BSF_POLICY_NATIVE && !(image.sb.compat & BSF_COMPAT_NEW_UUID))
		memcpy(uuid, image.sb.uuid, sizeof(image.sb.uuid));
	else
		status = read_label_uuid(bs, &device, path, uuid);
	bsf_close(&image);
	off_device_close(&device);
	return status;
}
