// SPDX-License-Identifier: GPL-2.0
/* import. */
#include <libgen.h>
#include <string.h>
#include <unistd.h>

#include "file.h"
#include "report.h"

static int fail_import(const struct args *args, int status)
{
	switch (last_cause()) {
	case BLOBSTORE_CAUSE_NOT_ARCHIVE:
		return fail(status, "%s; for a raw disk image, add --raw", last_message());
	case BLOBSTORE_CAUSE_IS_COMPRESSED:
		return fail(status, "%s | blobctl import --raw - %s", last_message(),
			    args->argv[1]);
	case BLOBSTORE_CAUSE_IS_OTHER_IMAGE:
		return fail(status, "%s; or try without --raw", last_message());
	case BLOBSTORE_CAUSE_HAS_BACKING:
		return fail(status, "%s; if you trust the image to read that, add --backing",
			    last_message());
	default:
		return checked(status);
	}
}

/* nbd://, nbds://, nbd+unix:// and the like. */
static bool is_nbd_uri(const char *text)
{
	return starts_with(text, "nbd") &&
	       starts_with(text + strspn(text, "abcdefghijklmnopqrstuvwxyz+"), "://");
}

static int run_import(const struct args *args)
{
	const char *from = args->argv[0], *uri = is_nbd_uri(from) ? from : NULL;
	struct input_file input = { .fd = -1 };
	struct blobstore_option compression;
	struct blobstore_record *blob;
	char directory[PATH_MAX];
	uint32_t block_size = 0;
	int status;

	if (opt_flag(args, "force") && !opt_flag(args, "raw"))
		return fail_usage(args, "--force applies only to --raw");
	if (opt_flag(args, "backing") && opt_flag(args, "raw"))
		return fail_usage(args, "--raw takes no --backing: a raw image has none");
	snprintf(directory, sizeof(directory), "%s", uri ? "" : from);
	if (opt_value(args, "algorithm") && !opt_flag(args, "compress"))
		return fail_usage(args, "--algorithm applies only to --compress");
	status = opt_block_size(args, &block_size) ?: opt_algorithm(args, &compression);
	if (opt_flag(args, "compress") && !opt_value(args, "algorithm"))
		compression = (struct blobstore_option){ BLOBSTORE_OPT_COMPRESSION,
							 BLOBSTORE_COMPRESSION_ZSTD };
	if (!status && !uri)
		status = input_open(&input, from);
	if (status)
		return status;
	status = blobstore_import(library(), input.fd, args->argv[1], (struct blobstore_option[]){
		BLOBSTORE_TEXT(BLOBSTORE_OPT_FILE_NAME, input.name),
		BLOBSTORE_TEXT(BLOBSTORE_OPT_URI, uri),
		BLOBSTORE_TEXT(BLOBSTORE_OPT_FORMAT, opt_value(args, "format")),
		BLOBSTORE_TEXT(BLOBSTORE_OPT_BACKING,
			       opt_flag(args, "backing") ? dirname(directory) : NULL),
		BLOBSTORE_NUMBER(BLOBSTORE_OPT_BLOCK_SIZE, block_size),
		OPT_SWITCH(BLOBSTORE_OPT_RAW, args, "raw"),
		OPT_SWITCH(BLOBSTORE_OPT_FORCE, args, "force"),
		OPT_SWITCH(BLOBSTORE_OPT_CHECKSUM, args, "checksum"),
		compression,
		{}
	}, &blob);
	if (!uri)
		close(input.fd);
	if (status)
		return fail_import(args, status);
	print_device(args, blob);
	blobstore_record_free(blob);
	return STATUS_OK;
}

COMMAND(run_import, .name = "import", .group = GROUP_ARCHIVES, .usage = "FILE|NBD-URI|- BLOB",
	.min_args = 2, .max_args = 2, .flags = CMD_JSON,
	.summary = "Make a blob from a disk image or an archive",
	.details = "A raw, qcow2, VMDK, VHD, VHDX or VDI image arrives as a writable blob.\n"
		   "It may be in gzip, xz, zstd, tar or OVA, on a device or on an NBD server.\n"
		   "Give --format raw for a disk that a guest has written to.\n"
		   "An archive arrives as a snapshot; an incremental one needs its base.\n"
		   "An import that fails or is killed leaves nothing.",
	.example = "blobctl import debian.qcow2 pool/debian\n"
		   "blobctl import --format raw /dev/vg/vm pool/vm\n"
		   "blobctl import monday.blobmap pool/monday",
	.options = (const struct opt[]){
		{ "format", "FORMAT", "raw, qcow2, vmdk, vhd, vhdx, vdi or archive" },
		{ "backing", NULL, "follow a qcow2 chain, and keep its layers as snapshots" },
		{ "block-size", "SIZE", "512 or 4096; by default as the partition table needs" },
		{ "raw", NULL, "FILE is a bare raw image; refuse it if it looks otherwise" },
		{ "force", NULL, "with --raw, take it even so" },
		{ "checksum", NULL, "keep a checksum of every block" },
		{ "compress", NULL, "store the data compressed, as it arrives" },
		{ "algorithm", "zstd|lz4", "with --compress; zstd is the default" },
		{}
	});
