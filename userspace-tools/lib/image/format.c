// SPDX-License-Identifier: GPL-2.0
/* Making a store on a device that nobody else needs. */
#include <fcntl.h>

#include "format/margins.h"
#include "image/image.h"

static int read_options(struct blobstore *bs, const char *path,
			const struct blobstore_option *options, struct off_options *plan)
{
	u64 compat = bsl_number(options, BLOBSTORE_OPT_COMPAT);
	int status = bsl_accept(bs, options,
				BSL_KEYS(BLOBSTORE_OPT_NAME, BLOBSTORE_OPT_TYPE,
					 BLOBSTORE_OPT_COMPAT, BLOBSTORE_OPT_CLUSTER_SIZE,
					 BLOBSTORE_OPT_BLOCK_SIZE, BLOBSTORE_OPT_METADATA_PAGES,
					 BLOBSTORE_OPT_METADATA_PAGE_SIZE, BLOBSTORE_OPT_MAX_SIZE,
					 BLOBSTORE_OPT_FORMAT_VERSION, BLOBSTORE_OPT_FORCE));

	*plan = (struct off_options){
		.name = bsl_text(options, BLOBSTORE_OPT_NAME) ?: "",
		.type = bsl_text(options, BLOBSTORE_OPT_TYPE),
		.policy = compat == BLOBSTORE_COMPAT_SPDK ? BSF_POLICY_SPDK : BSF_POLICY_NATIVE,
		.version = min_t(u64, bsl_number(options, BLOBSTORE_OPT_FORMAT_VERSION), U32_MAX),
		.cluster_size = bsl_number(options, BLOBSTORE_OPT_CLUSTER_SIZE),
		.page_size = bsl_number(options, BLOBSTORE_OPT_METADATA_PAGE_SIZE),
		.pages = bsl_number(options, BLOBSTORE_OPT_METADATA_PAGES),
		.max_size = bsl_number(options, BLOBSTORE_OPT_MAX_SIZE),
		.block_size = bsl_number(options, BLOBSTORE_OPT_BLOCK_SIZE),
	};
	if (status)
		return status;
	if (compat > BLOBSTORE_COMPAT_SPDK)
		return bsl_fail(bs, EINVAL, BLOBSTORE_CAUSE_BAD_VALUE,
				"%s: a store is native, or for SPDK", path);
	if (plan->block_size && plan->block_size != 512 && plan->block_size != 4096)
		return bsl_fail(bs, EINVAL, BLOBSTORE_CAUSE_BAD_VALUE,
				"%s: a block size is 512 or 4096", path);
	return BLOBSTORE_OK;
}

static int wipe_device(struct blobstore *bs, struct off_device *device, const char *path)
{
	int err, status = blobstore_guard_overwrite(bs, path);

	if (status)
		return status;
	err = off_signatures_wipe(device);
	if (err)
		return bsl_fail_errno(bs, err, "%s: cannot erase its signatures", path);
	return BLOBSTORE_OK;
}

static int check_blank(struct blobstore *bs, struct off_device *device, const char *path)
{
	int err, status = bsl_refuse_attached(bs, path, false);
	char found[96];

	if (status)
		return status;
	err = off_signature_find(device, found, sizeof(found));
	if (err)
		return bsl_fail_errno(bs, err, "%s: cannot look for signatures", path);
	if (found[0])
		return bsl_fail(bs, EEXIST, BLOBSTORE_CAUSE_NOT_BLANK, "%s: holds %s", path, found);
	/* A store that has been wiped may still be in use on another host. */
	return blobstore_guard_overwrite(bs, path);
}

static int describe_store(struct blobstore *bs, const struct bsf_super *sb, const char *path,
			  const char *name, struct blobstore_record **result)
{
	char type[sizeof(sb->type) + 1] = "";
	struct bsc draft = {};

	memcpy(type, sb->type, sizeof(sb->type));
	bsc_put_str(&draft, BLOBSTORE_A_STORE, name);
	bsc_put(&draft, BLOBSTORE_A_UUID, sb->uuid, sizeof(sb->uuid));
	bsc_put_str(&draft, BLOBSTORE_A_PATH, path);
	bsc_put_u32(&draft, BLOBSTORE_A_COMPAT, sb->policy == BSF_POLICY_SPDK ?
		    BLOBSTORE_COMPAT_SPDK : BLOBSTORE_COMPAT_NATIVE);
	bsc_put_u32(&draft, BLOBSTORE_A_FORMAT_VERSION, bsf_format_version(sb));
	bsc_put_str(&draft, BLOBSTORE_A_TYPE, type);
	bsc_put_u64(&draft, BLOBSTORE_A_SIZE, sb->size);
	bsc_put_u64(&draft, BLOBSTORE_A_MAX_SIZE, (u64)sb->max_clusters * sb->cluster_size);
	bsc_put_u32(&draft, BLOBSTORE_A_CLUSTER_SIZE, sb->cluster_size);
	bsc_put_u32(&draft, BLOBSTORE_A_BLOCK_SIZE, sb->block_size);
	bsc_put_u64(&draft, BLOBSTORE_A_DATA_CLUSTERS, bsf_data_clusters(sb));
	bsc_put_u64(&draft, BLOBSTORE_A_METADATA_PAGES, sb->md_len);
	bsc_put_u32(&draft, BLOBSTORE_F_METADATA_PAGE_SIZE, sb->page_size);
	return bsl_give_draft(bs, &draft, result);
}

static int format_device(struct blobstore *bs, struct off_device *device, const char *path,
			 const struct off_options *plan, bool force, struct bsf_super *sb)
{
	char why[BSF_WHY];
	int status, err = off_plan(sb, device, plan, why);

	if (err == -EINVAL)
		return bsl_fail(bs, err, BLOBSTORE_CAUSE_BAD_VALUE, "%s: %s", path, why);
	if (err)
		return bsl_fail(bs, err, err == -ENOMEM ? BLOBSTORE_CAUSE_NO_MEMORY :
				BLOBSTORE_CAUSE_BAD_DEVICE, "%s: %s", path, why);
	status = force ? wipe_device(bs, device, path) : check_blank(bs, device, path);
	if (status)
		return status;
	err = off_format(device, sb, plan->name);
	if (err)
		return bsl_fail_errno(bs, err, "%s: cannot write the store", path);
	if (sb->label == BSF_NO_BLOB)
		bsl_note(bs, BLOBSTORE_CAUSE_STORE_UNNAMED,
			 "%s: only an SPDK store of type LVOLSTORE keeps a name", path);
	if (!sb->extended && device->is_block && sb->block_size != device->sector_size)
		bsl_note(bs, BLOBSTORE_CAUSE_SPDK_MISFIT,
			 "%s: SPDK reads this store correctly only on a device with %u-byte sectors",
			 path, sb->block_size);
	return BLOBSTORE_OK;
}

int blobstore_format(struct blobstore *bs, const char *path, const struct blobstore_option *options,
		     struct blobstore_record **result)
{
	struct off_options plan;
	struct off_device device;
	struct bsf_super sb;
	int status = read_options(bs, path, options, &plan) ?:
		     bsl_open_device(bs, &device, path, O_RDWR | O_EXCL);

	if (result)
		*result = NULL;
	if (status)
		return status;
	status = format_device(bs, &device, path, &plan, bsl_number(options, BLOBSTORE_OPT_FORCE),
			       &sb);
	off_device_close(&device);
	return status ?: describe_store(bs, &sb, path, plan.name, result);
}
