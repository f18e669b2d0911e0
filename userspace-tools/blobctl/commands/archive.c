// SPDX-License-Identifier: GPL-2.0
/* export and import. */
#include "transfer/transfer.h"

static int export_to(struct source *source, const char *path, bool raw)
{
	struct output output;
	int status = output_open(&output, path, 0600);

	if (status)
		return status;
	status = raw ? export_raw(source, &output) : export_archive(source, &output);
	return output_close(&output, status);
}

static int run_export(const struct args *args)
{
	const char *since = opt_value(args, "since");
	bool raw = opt_flag(args, "raw");
	struct source source;
	int status;

	if (raw && since)
		return fail_usage(args, "a raw image is always whole, so --raw takes no --since");
	status = source_open(&source, args->argv[0], since);
	status = status ?: export_to(&source, args->argv[1], raw);
	source_close(&source);
	return status;
}

COMMAND(run_export, .name = "export", .group = GROUP_ARCHIVES, .usage = "SNAPSHOT FILE|-",
	.min_args = 2, .max_args = 2,
	.summary = "Write a snapshot to an archive or a raw image",
	.details = "An archive holds the snapshot's size, identity, xattrs and data.\n"
		   "A FILE that exists is replaced once the new one is complete.",
	.example = "blobctl export pool/monday monday.blobmap\n"
		   "blobctl export pool/tuesday - --since monday | ssh b blobctl import - pool/tue",
	.options = (const struct opt[]){
		{ "since", "SNAPSHOT", "only what changed since this ancestor" },
		{ "raw", NULL, "write a plain disk image, with holes" },
		{}
	});

static int import_from(const struct args *args, struct target *target)
{
	struct input input;
	int status = input_open(&input, args->argv[0]);

	if (status)
		return status;
	if (opt_flag(args, "raw"))
		status = import_raw(&input, target, opt_flag(args, "force"));
	else
		status = import_archive(&input, target);
	input_close(&input);
	return status;
}

static int run_import(const struct args *args)
{
	struct target target;
	int status;

	if (opt_flag(args, "force") && !opt_flag(args, "raw"))
		return fail_usage(args, "--force applies only to --raw");
	status = target_open(&target, args->argv[1], opt_flag(args, "checksum"));
	status = status ?: import_from(args, &target);
	if (!status)
		report_new_blob(args, target.blob.msg[0]);
	target_close(&target);
	return status;
}

COMMAND(run_import, .name = "import", .group = GROUP_ARCHIVES, .usage = "FILE|- BLOB",
	.min_args = 2, .max_args = 2, .flags = CMD_JSON,
	.summary = "Make a blob from an archive or a raw image",
	.details = "An archive arrives as a snapshot, and a raw image as a writable blob.\n"
		   "An incremental archive needs its base in the store, under any name.\n"
		   "An import that fails or is killed leaves nothing.",
	.example = "blobctl import monday.blobmap pool/monday\n"
		   "blobctl import --raw debian.img pool/debian",
	.options = (const struct opt[]){
		{ "raw", NULL, "FILE is a plain disk image" },
		{ "force", NULL, "take it as raw even if it looks like something else" },
		{ "checksum", NULL, "keep a checksum of every block" },
		{}
	});
