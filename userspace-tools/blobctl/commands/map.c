// SPDX-License-Identifier: GPL-2.0
/* map pack, get, info and verify: any blobmap file, with no module. */
#include <fcntl.h>
#include <inttypes.h>
#include <setjmp.h>
#include <signal.h>
#include <unistd.h>

#include "blobmap/blobmap.h"
#include "transfer/transfer.h"

/* Sizes precede values in the file, so an input of unknown size is spooled first. */
struct pack {
	char **paths;
	int count;
	struct pack_value {
		u64 size;
		bool spooled;
	} *values;
	FILE *spool;
	struct blobmap_builder *builder;
	struct output output;
	u8 *buffer;	/* BATCH_BYTES */
};

static int spool_input(struct pack *pack, struct input *input, struct pack_value *value)
{
	int status = pack->spool ? STATUS_OK : open_spool(&pack->spool);
	ssize_t got = BATCH_BYTES;

	value->spooled = true;
	while (!status && got == BATCH_BYTES) {
		int err;

		got = input_read(input, pack->buffer, BATCH_BYTES);
		if (got < 0)
			return fail_errno(got, "%s", input->name);
		err = blobmap_write_all(fileno(pack->spool), pack->buffer, got);
		if (err)
			return fail_errno(err, "%s: cannot copy it to $TMPDIR", input->name);
		value->size += got;
	}
	return status;
}

static int declare_value(struct pack *pack, int index)
{
	struct pack_value *value = &pack->values[index];
	struct input input;
	int status = input_open(&input, pack->paths[index]);
	int err;

	if (status)
		return status;
	if (input.seekable && strcmp(pack->paths[index], "-"))
		value->size = input.size;
	else
		status = spool_input(pack, &input, value);
	input_close(&input);
	err = status ? 0 : blobmap_builder_declare(pack->builder, value->size);
	return err ? fail_errno(err, "%s", pack->output.name) : status;
}

static int copy_value(struct pack *pack, struct input *input, u64 left)
{
	while (left) {
		size_t length = min_t(u64, left, BATCH_BYTES);
		ssize_t got = input_read(input, pack->buffer, length);
		int err;

		if (got < 0)
			return fail_errno(got, "%s", input->name);
		if (got < length)
			return fail(STATUS_FAILURE, "%s: shrank while it was read", input->name);
		err = blobmap_builder_write(pack->builder, pack->buffer, length);
		if (err)
			return fail_errno(err, "%s", pack->output.name);
		left -= length;
	}
	return STATUS_OK;
}

static int write_value(struct pack *pack, int index)
{
	const struct pack_value *value = &pack->values[index];
	struct input input = { .name = pack->paths[index] };
	int status;

	if (value->spooled) {
		input.fd = fileno(pack->spool);
		return copy_value(pack, &input, value->size);
	}
	status = input_open(&input, input.name);
	if (status)
		return status;
	if (input.size == value->size)
		status = copy_value(pack, &input, value->size);
	else
		status = fail(STATUS_FAILURE, "%s: changed size while it was read", input.name);
	input_close(&input);
	return status;
}

static int pack_all(struct pack *pack, uint64_t first_key)
{
	int err = blobmap_builder_new(&pack->builder, pack->output.fd, first_key, pack->count);
	int status = STATUS_OK;

	if (err == -ERANGE)
		return fail(STATUS_USAGE, "--first-key %" PRIu64 ": %d keys would pass 2^64 - 1",
			    first_key, pack->count);
	if (err)
		return fail_errno(err, "%s", pack->output.name);
	for (int i = 0; i < pack->count && !status; i++)
		status = declare_value(pack, i);
	if (pack->spool)
		lseek(fileno(pack->spool), 0, SEEK_SET);
	for (int i = 0; i < pack->count && !status; i++)
		status = write_value(pack, i);
	err = status ? 0 : blobmap_builder_finish(pack->builder);
	return err ? fail_errno(err, "%s", pack->output.name) : status;
}

static int run_pack(const struct args *args)
{
	struct pack pack = { .paths = args->argv + 1, .count = args->argc - 1 };
	uint64_t first_key = 0;
	int status = opt_number(args, "first-key", &first_key);

	status = status ?: output_open(&pack.output, args->argv[0], 0666);
	if (status)
		return status;
	pack.values = must(calloc(pack.count, sizeof(*pack.values)));
	pack.buffer = must(malloc(BATCH_BYTES));
	status = output_close(&pack.output, pack_all(&pack, first_key));
	blobmap_builder_free(pack.builder);
	if (pack.spool)
		fclose(pack.spool);
	free(pack.buffer);
	free(pack.values);
	return status;
}

COMMAND(run_pack, .name = "map pack", .group = GROUP_ARCHIVES, .usage = "FILE INPUT...",
	.min_args = 2, .max_args = ANY_NUMBER,
	.summary = "Make a blobmap with one value for each input",
	.details = "An INPUT may be a file, a device, a pipe, or - for standard input.",
	.example = "blobctl map pack pages.blobmap --first-key 100 a.html b.html",
	.options = (const struct opt[]){
		{ "first-key", "N", "the key of the first input; 0 unless given" },
		{}
	});

typedef int (*map_action)(const struct args *args, struct blobmap *map);

static sigjmp_buf mapping_lost;

static void on_bus_error(int signal)
{
	siglongjmp(mapping_lost, 1);
}

static int fail_map(const char *path, const struct blobmap *map, int err)
{
	if (err == -EUCLEAN)
		return fail(STATUS_DAMAGED, "%s: %s", path, map->why);
	if (err == -ESPIPE)
		return fail(STATUS_FAILURE, "%s: a blobmap is read in place, so it must be a file",
			    path);
	return fail_errno(err, "%s", path);
}

static int open_and_act(const struct args *args, int fd, struct blobmap *map, map_action action)
{
	int err = blobmap_open(map, fd);

	if (err)
		map->file = NULL;
	else if (!opt_flag(args, "no-verify"))
		err = blobmap_verify(map);
	return err ? fail_map(args->argv[0], map, err) : action(args, map);
}

/* A mapped file that shrinks, or has a bad sector, raises SIGBUS. */
static int guard(const struct args *args, int fd, struct blobmap *map, map_action action)
{
	if (sigsetjmp(mapping_lost, 1))
		return fail(STATUS_DAMAGED, "%s: truncated while it was read, or unreadable",
			    args->argv[0]);
	return open_and_act(args, fd, map, action);
}

static int with_map(const struct args *args, map_action action)
{
	struct sigaction ours = { .sa_handler = on_bus_error }, theirs;
	int fd = open(args->argv[0], O_RDONLY | O_CLOEXEC | O_NONBLOCK);
	struct blobmap map = {};
	int status;

	if (fd < 0)
		return fail_errno(errno, "%s", args->argv[0]);
	sigaction(SIGBUS, &ours, &theirs);
	status = guard(args, fd, &map, action);
	sigaction(SIGBUS, &theirs, NULL);
	if (map.file)
		blobmap_close(&map);
	close(fd);
	return status;
}

static uint64_t last_key(const struct blobmap *map)
{
	return map->first_key + (map->count - 1);
}

static int print_value(const struct args *args, struct blobmap *map)
{
	const char *path = args->argv[0];
	const void *value;
	const char *wrong;
	uint64_t key;
	size_t size;
	int err;

	wrong = parse_number(args->argv[1], &key);
	if (wrong)
		return fail_usage(args, "key '%s': %s", args->argv[1], wrong);
	err = blobmap_get(map, key, &value, &size);
	if (err == -ENOENT)
		return fail(STATUS_NOT_FOUND,
			    "%s: no key %" PRIu64 "; its keys are %" PRIu64 " to %" PRIu64,
			    path, key, map->first_key, last_key(map));
	if (err)
		return fail_map(path, map, err);
	fflush(stdout);
	err = blobmap_write_all(STDOUT_FILENO, value, size);
	if (err == -EFAULT)
		raise(SIGBUS);
	return err ? fail_errno(err, "standard output") : STATUS_OK;
}

static int run_get(const struct args *args)
{
	return with_map(args, print_value);
}

static const struct opt read_options[] = {
	{ "no-verify", NULL, "do not read the whole file to check its hash" },
	{}
};

COMMAND(run_get, .name = "map get", .group = GROUP_ARCHIVES, .usage = "FILE KEY",
	.min_args = 2, .max_args = 2, .options = read_options,
	.summary = "Print one value of a blobmap",
	.example = "blobctl map get pages.blobmap 101");

static void describe_archive(struct json_object *info, const struct bsa_manifest *manifest)
{
	add_text(info, "archive", manifest->incremental ? "incremental" : "full");
	add_text(info, "identity", uuid_text(manifest->identity).text);
	add_text(info, "base", manifest->incremental ? uuid_text(manifest->base).text : NULL);
	add_text(info, "base_name", manifest->incremental ? manifest->base_name : NULL);
	add_number(info, "snapshot_size", manifest->size);
	add_number(info, "snapshot_data", manifest->data_bytes);
}

static int print_info(const struct args *args, struct blobmap *map)
{
	static const struct column sizes[] = {
		{ "data_size", COLUMN_SIZE }, { "file_size", COLUMN_SIZE },
		{ "snapshot_size", COLUMN_SIZE }, { "snapshot_data", COLUMN_SIZE }, {}
	};
	struct json_object *info = new_object();
	struct bsa_memory memory;
	struct bsa_reader reader;
	char hash[17];

	snprintf(hash, sizeof(hash), "%016" PRIx64, map->hash);
	add_number(info, "count", map->count);
	add_number(info, "first_key", map->first_key);
	add_number(info, "last_key", last_key(map));
	add_number(info, "data_size", map->data_size);
	add_number(info, "file_size", map->file_size);
	add_text(info, "hash", hash);
	if (!bsa_open(&reader, bsa_memory_source(&memory, map->file, map->file_size)))
		describe_archive(info, &reader.manifest);
	bsa_close(&reader);
	print_object(args, info, sizes);
	return STATUS_OK;
}

static int run_info(const struct args *args)
{
	return with_map(args, print_info);
}

COMMAND(run_info, .name = "map info", .group = GROUP_ARCHIVES, .usage = "FILE",
	.min_args = 1, .max_args = 1, .flags = CMD_JSON | CMD_BYTES, .options = read_options,
	.summary = "Describe a blobmap, and the snapshot in an archive",
	.example = "blobctl map info monday.blobmap --no-verify");

static int check_layout(const struct args *args, struct blobmap *map)
{
	struct bsa_extent extent;
	struct bsa_memory memory;
	struct bsa_reader reader;
	int err = bsa_open(&reader, bsa_memory_source(&memory, map->file, map->file_size));

	if (!err)
		while ((err = bsa_next(&reader, &extent)) > 0)
			;
	bsa_close(&reader);
	if (err == -EUCLEAN && reader.recognized)
		return fail(STATUS_DAMAGED, "%s: %s", args->argv[0], reader.why);
	return err == -ENOMEM ? fail_errno(err, "%s", args->argv[0]) : STATUS_OK;
}

static int run_verify(const struct args *args)
{
	return with_map(args, check_layout);
}

COMMAND(run_verify, .name = "map verify", .group = GROUP_ARCHIVES, .usage = "FILE",
	.min_args = 1, .max_args = 1,
	.summary = "Check a blobmap's lengths, index and hash",
	.details = "If it is an archive, its manifest and extents are checked too.\n"
		   "Prints nothing if the file is sound, and exits 7 if it is not.",
	.example = "blobctl map verify monday.blobmap");
