// SPDX-License-Identifier: GPL-2.0
/* The figures of a life, as lines of a name and a number. */
#include "lifecycle.h"

struct moment {
	struct usage usage;
	struct tally tally;
	u64 moved;	/* bytes, without those of the reads that are measured here */
};

static struct moment mark;
static u64 measuring;

static struct moment now(void)
{
	struct moment moment = { store_settle(), tally };

	moment.moved = disk_traffic.bytes_read + disk_traffic.bytes_written - measuring;
	return moment;
}

static double taken(const struct moment *moment)
{
	return moment->usage.data + moment->usage.metadata;
}

/* One that has nothing to divide by is left out. */
static void print(const char *name, double amount, double per)
{
	if (per > 0)
		printf("%-24s %10.3f\n", name, amount / per);
}

/* Returns the MiB of data that they hold. */
static double read_all(struct volume *volumes, u32 count, struct traffic *caused)
{
	struct traffic before = disk_traffic;
	u64 held = 0;

	for (u32 i = 0; i < count; i++)
		held += volume_read(&volumes[i]);
	caused->reads = disk_traffic.reads - before.reads;
	caused->bytes_read = disk_traffic.bytes_read - before.bytes_read;
	measuring += caused->bytes_read;
	return (double)held / MIB_BLOCKS;
}

void figures_mark(void)
{
	mark = now();
}

void figures_progress(struct volume *volumes, u32 count)
{
	struct moment end = now();
	struct traffic read;
	double data = read_all(volumes, count, &read);

	printf("# %u snapshots: space %.3f, %.2f requests per MiB\n", volumes->snapshots,
	       taken(&end) / end.tally.kept / BLOCK, read.reads / data);
	fflush(stdout);
}

void figures_print(struct volume *volumes, u32 count)
{
	struct traffic read;
	struct moment end;
	double data;

	for (u32 i = 0; i < count; i++)
		volume_flush(&volumes[i]);
	end = now();
	data = read_all(volumes, count, &read);

	print("space", taken(&end), end.tally.kept * BLOCK);
	print("space_added", taken(&end) - taken(&mark),
	      ((double)end.tally.kept - mark.tally.kept) * BLOCK);
	print("traffic", end.moved, end.tally.written * BLOCK);
	print("traffic_added", end.moved - mark.moved,
	      (end.tally.written - mark.tally.written) * BLOCK);
	print("requests_per_mib", read.reads, data);
	print("read_bytes_per_byte", read.bytes_read, data * SZ_1M);
	print("copied_mib_per_delete", end.usage.copied, end.tally.deleted * SZ_1M);
	print("written_mib", end.tally.written, MIB_BLOCKS);
	if (!options.image)
		print("kept_mib", end.tally.kept, MIB_BLOCKS);
	print("metadata_mib", end.usage.metadata, SZ_1M);
	print("percent_full", 100.0 * end.usage.data, end.usage.capacity);
}
