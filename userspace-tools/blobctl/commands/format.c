// SPDX-License-Identifier: GPL-2.0
/* blobctl format */
#include <fcntl.h>

#include "blobctl/blobctl.h"
#include "blobctl/guard.h"
#include "blobctl/image.h"
#include "format/margins.h"

/* Zero stands for the default in struct off_options, so the user cannot ask for it. */
static int opt_positive(const struct args *args, const char *name, bool is_size, u64 *value)
{
	uint64_t parsed = 0;
	int status = is_size ? opt_size(args, name, &parsed) : opt_number(args, name, &parsed);

	if (!status && opt_value(args, name) && !parsed)
		return fail_usage(args, "--%s cannot be 0", name);
	*value = parsed;
	return status;
}

static int parse_options(const struct args *args, struct off_options *options)
{
	const char *compat = opt_value(args, "compat") ?: "native";

	options->name = opt_value(args, "name");
	options->type = opt_value(args, "type");
	if (!options->name)
		return fail_usage(args, "the store needs a name: give --name STORE");
	if (!strcmp(compat, "spdk"))
		options->policy = BSF_POLICY_SPDK;
	else if (strcmp(compat, "native"))
		return fail_usage(args, "--compat %s: choose native or spdk", compat);
	return opt_positive(args, "cluster-size", true, &options->cluster_size) ?:
	       opt_positive(args, "metadata-page-size", true, &options->page_size) ?:
	       opt_positive(args, "metadata-pages", false, &options->pages) ?:
	       opt_positive(args, "max-size", true, &options->max_size) ?:
	       opt_block_size(args, &options->block_size);
}

static int make_way(const struct args *args, struct off_device *device)
{
	const char *path = args->argv[0];
	bool force = opt_flag(args, "force");
	int err, status = force ? guard_overwrite(path) : refuse_attached(path, false);
	char found[96];

	if (status)
		return status;
	if (force) {
		err = off_signatures_wipe(device);
		return err ? fail_errno(err, "%s: cannot erase its signatures", path) : STATUS_OK;
	}
	err = off_signature_find(device, found, sizeof(found));
	if (err)
		return fail_errno(err, "%s: cannot look for signatures", path);
	if (found[0])
		return fail(STATUS_EXISTS, "%s: holds %s; use --force to destroy it", path, found);
	return STATUS_OK;
}

static void report_format(const struct args *args, const struct off_device *device,
			  const struct bsf_super *sb, const char *name)
{
	u64 clusters = bsf_data_clusters(sb);

	if (sb->label == BSF_NO_BLOB)
		note("%s: only an SPDK store of type LVOLSTORE keeps a name; attach it with --name",
		     args->argv[0]);
	if (!sb->extended && device->is_block && sb->block_size != device->sector_size)
		note("%s: SPDK reads this store correctly only on a device with %u-byte sectors",
		     args->argv[0], sb->block_size);
	if (opt_flag(args, "json"))
		print_json(super_json(sb, args->argv[0], name, sb->uuid));
	else
		printf("%s: %s in %llu clusters of %s, and %u metadata pages; can grow to %s\n",
		       name, human_size(clusters * sb->cluster_size).text, clusters,
		       human_size(sb->cluster_size).text, sb->md_len,
		       human_size((u64)sb->max_clusters * sb->cluster_size).text);
}

static int format_device(const struct args *args, struct off_device *device,
			 const struct off_options *options)
{
	const char *path = args->argv[0];
	struct bsf_super sb;
	char why[BSF_WHY];
	int status, err = off_plan(&sb, device, options, why);

	if (err)
		return fail(err == -EINVAL ? STATUS_USAGE : errno_status(err), "%s: %s", path, why);
	status = make_way(args, device);
	if (status)
		return status;
	err = off_format(device, &sb, options->name);
	if (err)
		return fail_errno(err, "%s: cannot write the store", path);
	report_format(args, device, &sb, options->name);
	return STATUS_OK;
}

static int run_format(const struct args *args)
{
	struct off_options options = {};
	struct off_device device;
	int status = parse_options(args, &options) ?:
		     open_offline(&device, args->argv[0], O_RDWR | O_EXCL);

	if (status)
		return status;
	status = format_device(args, &device, &options);
	off_device_close(&device);
	return status;
}

static const struct opt format_options[] = {
	{ "name", "STORE", "the store's name (required)" },
	{ "cluster-size", "SIZE", "the unit of allocation: 4K to 64M (default 1M)" },
	{ "block-size", "512|4096", "the blobs' sector size (default: the device's)" },
	{ "metadata-pages", "N", "pages for blobs and maps (default: 1/128 of the device)" },
	{ "metadata-page-size", "SIZE", "4K to 64K (default 4K)" },
	{ "max-size", "SIZE", "let it grow at least this far (default: 64 times)" },
	{ "type", "TEXT", "a label of up to 16 bytes (default LVOLSTORE)" },
	{ "compat", "native|spdk", "spdk makes a store that SPDK can load" },
	{ "force", NULL, "destroy whatever the device holds", 'f' },
	{}
};

COMMAND(run_format, .name = "format", .group = GROUP_STORES, .usage = "DEVICE",
	.min_args = 1, .max_args = 1, .flags = CMD_JSON, .options = format_options,
	.summary = "Make a store on a device",
	.details = "Refuses a device that is in use, or that has a signature unless forced.\n"
		   "A first write takes a whole cluster, so scattered writes favour small ones.\n"
		   "--compat spdk zeroes the whole device, which is slow if it cannot unmap.",
	.example = "blobctl format /dev/nvme0n1 --name tank");
