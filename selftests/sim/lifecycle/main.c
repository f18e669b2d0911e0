// SPDX-License-Identifier: GPL-2.0
/* The life-cycle program's options. */
#include <getopt.h>
#include <stdlib.h>
#include <unistd.h>

#include "lifecycle.h"

static const char usage[] =
	"Usage: lifecycle [OPTION]... trace FILE|random|clones|database|ageing|large\n"
	"  --format-version N   the store's format (that of blobctl format)\n"
	"  --cluster-size SIZE  (that of blobctl format)\n"
	"  --store SIZE         of the disk\n"
	"  --size SIZE          of each volume, in whole MiB\n"
	"  --volumes N          or clones\n"
	"  --snapshots N        of each volume\n"
	"  --keep N             the newest snapshots that stay\n"
	"  --change PERCENT     of a volume, written between snapshots\n"
	"  --write-size SIZE    of each of those writes\n"
	"  --skew PERCENT       of them go to the first fifth of the volume\n"
	"  --flush N            after every N writes (never)\n"
	"  --image FILE         write the metadata to a new sparse file, and drop all data\n"
	"  --parameter NAME=N   of the module\n"
	"  --seed N             (0)\n"
	"A SIZE may end in K, M, G or T. The FILE - is the standard input.\n";

struct setting setting;
struct options options;
u64 last_tick;

const char *__asan_default_options(void)
{
	return "detect_leaks=0";
}

void give_up(const char *text, ...)
{
	va_list args;

	fflush(stdout);
	fputs("lifecycle: ", stderr);
	va_start(args, text);
	vfprintf(stderr, text, args);
	va_end(args);
	fputc('\n', stderr);
	_exit(2);
}

static __noreturn void misused(void)
{
	fputs(usage, stderr);
	exit(2);
}

/* A multiple of @unit. */
static u64 parse_whole(u64 unit, u64 least, u64 most)
{
	static const char suffixes[] = "KMGT";
	char *rest;
	u64 value = strtoull(optarg, &rest, 10);
	const char *suffix = *rest ? strchr(suffixes, *rest) : NULL;
	u32 shift = suffix ? 10 * (suffix - suffixes + 1) : 0;

	if (rest == optarg || rest[!!suffix] || value > most >> shift || value << shift < least)
		give_up("'%s' is not a number from %llu to %llu", optarg, least, most);
	if ((value << shift) % unit)
		give_up("'%s' is not a multiple of %llu", optarg, unit);
	return value << shift;
}

static double parse_share(void)
{
	char *rest;
	double value = strtod(optarg, &rest);

	if (*rest || !(value > 0 && value <= 100))
		give_up("'%s' is not a percentage above 0", optarg);
	return value;
}

static void set_parameter(void)
{
	char name[64];
	int length = 0;

	if (sscanf(optarg, "%63[^=]=%n", name, &length) != 1 || !length)
		give_up("'%s' is not NAME=N", optarg);
	optarg += length;
	sim_parameter_set(name, parse_whole(1, 0, U32_MAX));
}

static void parse(int argc, char **argv)
{
	static const struct option known[] = {
		{ "format-version", 1, NULL, 'V' }, { "cluster-size", 1, NULL, 'C' },
		{ "store", 1, NULL, 'S' }, { "size", 1, NULL, 'z' }, { "volumes", 1, NULL, 'v' },
		{ "snapshots", 1, NULL, 'n' }, { "keep", 1, NULL, 'k' }, { "change", 1, NULL, 'c' },
		{ "write-size", 1, NULL, 'w' }, { "skew", 1, NULL, 'h' }, { "flush", 1, NULL, 'f' },
		{ "image", 1, NULL, 'i' }, { "parameter", 1, NULL, 'p' },
		{ "seed", 1, NULL, 's' }, {}
	};
	int option;

	optind = 0;
	while ((option = getopt_long(argc, argv, "", known, NULL)) != -1) {
		if (option == 'V')
			options.version = parse_whole(1, 1, U32_MAX);
		else if (option == 'C')
			options.cluster_size = parse_whole(BLOCK, BLOCK, SZ_1G);
		else if (option == 'S')
			options.store_size = parse_whole(BLOCK, SZ_1M, BIT_ULL(46));
		else if (option == 'z')
			options.volume_size = parse_whole(SZ_1M, SZ_1M, BIT_ULL(44));
		else if (option == 'v')
			options.volumes = parse_whole(1, 1, 10000);
		else if (option == 'n')
			options.snapshots = parse_whole(1, 1, INT_MAX);
		else if (option == 'k')
			options.keep = parse_whole(1, 1, BLOBSTORE_CHAIN_MAX - 1);
		else if (option == 'c')
			options.change = parse_share();
		else if (option == 'w')
			options.write_size = parse_whole(BLOCK, BLOCK, SZ_1M);
		else if (option == 'h')
			options.skew = parse_whole(1, 0, 100);
		else if (option == 'f')
			options.flush_every = parse_whole(1, 1, U32_MAX);
		else if (option == 'i')
			options.image = optarg;
		else if (option == 'p')
			set_parameter();
		else if (option == 's')
			setting.seed = parse_whole(1, 0, S64_MAX);
		else
			misused();
	}
}

static void main_task(void *workload)
{
	((const struct workload *)workload)->run();
	exit(0);
}

int main(int argc, char **argv)
{
	const struct workload *workload = workloads;
	bool is_trace;

	/* Once to find the workload, and again over its defaults. */
	parse(argc, argv);
	while (optind < argc && workload->name && strcmp(workload->name, argv[optind]))
		workload++;
	if (optind == argc || !workload->name)
		misused();
	options = workload->defaults;
	parse(argc, argv);
	is_trace = !strcmp(workload->name, "trace");
	if (argc - optind != 1 + is_trace)
		misused();
	options.trace = argv[optind + 1];

	/* Tasks are all but never preempted. */
	sim_slice = SZ_1M;
	trace_start(setting.seed);
	sim_run(main_task, (void *)workload);
}
