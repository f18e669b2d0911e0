// SPDX-License-Identifier: GPL-2.0
/* blobctl format */
#include <inttypes.h>
#include <string.h>

#include "report.h"

struct geometry {
	uint64_t cluster_size, page_size, pages, max_size, version;
	uint32_t block_size;
};

/* To the library, zero stands for the default, so the user cannot ask for it. */
static int opt_positive(const struct args *args, const char *name, bool is_size, uint64_t *value)
{
	int status = is_size ? opt_size(args, name, value) : opt_number(args, name, value);

	if (!status && opt_value(args, name) && !*value)
		return fail_usage(args, "--%s cannot be 0", name);
	return status;
}

static int parse_geometry(const struct args *args, struct geometry *geometry)
{
	return opt_positive(args, "cluster-size", true, &geometry->cluster_size) ?:
	       opt_positive(args, "metadata-page-size", true, &geometry->page_size) ?:
	       opt_positive(args, "metadata-pages", false, &geometry->pages) ?:
	       opt_positive(args, "max-size", true, &geometry->max_size) ?:
	       opt_positive(args, "format-version", false, &geometry->version) ?:
	       opt_block_size(args, &geometry->block_size);
}

static void report_format(const struct args *args, const struct blobstore_record *store)
{
	uint64_t cluster_size = blobstore_number(store, BLOBSTORE_A_CLUSTER_SIZE);
	uint64_t clusters = blobstore_number(store, BLOBSTORE_A_DATA_CLUSTERS);

	if (opt_flag(args, "json")) {
		print_json(geometry_json(store));
		return;
	}
	printf("%s: %s in %" PRIu64 " clusters of %s, ", blobstore_text(store, BLOBSTORE_A_STORE),
	       human_size(clusters * cluster_size).text, clusters, human_size(cluster_size).text);
	printf("and %" PRIu64 " metadata pages; can grow to %s\n",
	       blobstore_number(store, BLOBSTORE_A_METADATA_PAGES),
	       human_size(blobstore_number(store, BLOBSTORE_A_MAX_SIZE)).text);
}

static int run_format(const struct args *args)
{
	const char *compat = opt_value(args, "compat") ?: "native";
	bool spdk = !strcmp(compat, "spdk");
	struct blobstore_record *store;
	struct geometry geometry = {};
	int status;

	if (!opt_flag(args, "name"))
		return fail_usage(args, "the store needs a name: give --name STORE");
	if (!spdk && strcmp(compat, "native"))
		return fail_usage(args, "--compat %s: choose native or spdk", compat);
	status = parse_geometry(args, &geometry);
	if (status)
		return status;
	status = blobstore_format(library(), args->argv[0], (struct blobstore_option[]){
		BLOBSTORE_TEXT(BLOBSTORE_OPT_NAME, opt_value(args, "name")),
		BLOBSTORE_TEXT(BLOBSTORE_OPT_TYPE, opt_value(args, "type")),
		{ BLOBSTORE_OPT_COMPAT, spdk ? BLOBSTORE_COMPAT_SPDK : BLOBSTORE_COMPAT_NATIVE },
		{ BLOBSTORE_OPT_CLUSTER_SIZE, geometry.cluster_size },
		{ BLOBSTORE_OPT_METADATA_PAGE_SIZE, geometry.page_size },
		{ BLOBSTORE_OPT_METADATA_PAGES, geometry.pages },
		{ BLOBSTORE_OPT_MAX_SIZE, geometry.max_size },
		{ BLOBSTORE_OPT_BLOCK_SIZE, geometry.block_size },
		{ BLOBSTORE_OPT_FORMAT_VERSION, geometry.version },
		OPT_SWITCH(BLOBSTORE_OPT_FORCE, args, "force"),
		{}
	}, &store);
	if (!status)
		report_format(args, store);
	blobstore_record_free(store);
	return checked(status);
}

static const struct opt format_options[] = {
	{ "name", "STORE", "the store's name (required)" },
	{ "cluster-size", "SIZE", "what sizes are rounded to: 4K to 64M (default 1M)" },
	{ "block-size", "512|4096", "the sector size of new blobs (default: the device's)" },
	{ "metadata-pages", "N", "how many to start with (default: 1/128 of the device)" },
	{ "metadata-page-size", "SIZE", "4K to 64K (default 4K)" },
	{ "max-size", "SIZE", "let it grow at least this far (default: 64 times)" },
	{ "type", "TEXT", "a label of up to 16 bytes (default LVOLSTORE)" },
	{ "compat", "native|spdk", "spdk makes a store that SPDK can load" },
	{ "format-version", "1|2", "allocate by the cluster (1) or the 4K block (2, default)" },
	{ "force", NULL, "destroy whatever the device holds", 'f' },
	{}
};

COMMAND(run_format, .name = "format", .group = GROUP_STORES, .usage = "DEVICE",
	.min_args = 1, .max_args = 1, .flags = CMD_JSON, .options = format_options,
	.summary = "Make a store on a device",
	.details = "Refuses a device that is in use, or that has a signature unless forced.\n"
		   "The store has format 2, in which blobs take space by the 4K block. In format 1\n"
		   "or for SPDK they take whole clusters, so scattered writes favour small ones.\n"
		   "--compat spdk zeroes the whole device, which is slow if it cannot unmap.",
	.example = "blobctl format /dev/nvme0n1 --name tank");
