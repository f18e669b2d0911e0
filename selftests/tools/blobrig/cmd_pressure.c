// SPDX-License-Identifier: GPL-2.0
/* Loading and unloading the module under I/O, and using more memory than there is. */
#include <sys/mman.h>
#include <sys/syscall.h>

#include "rig.h"

#define OPENERS	2

/* Opens the blob, writes its own block and closes it, again and again. */
struct opener {
	pthread_t thread;
	u32 first;	/* sector */
	u32 stamp;	/* of the last write */
	u64 refused;
};

static char blob_path[PATH_SIZE];
static _Atomic bool detached;
static _Atomic u32 writes;

static void *open_and_write(void *object)
{
	struct opener *opener = object;

	random_seed(opt.seed + opener->stamp);
	for (; !detached; usleep(random_below(10000))) {
		int fd = open(blob_path, O_RDWR | O_DIRECT);

		if (fd < 0) {
			if (errno != ENOENT && errno != ENXIO && errno != ENODEV && errno != EBUSY)
				die("%s: %m", blob_path);
			opener->refused++;
			continue;
		}
		/* An open that won the race keeps the store attached. */
		opener->stamp += BLOCK_SECTORS;
		expect(io_discard(fd, opener->first, BLOCK_SECTORS));
		expect(io_write(fd, opener->first, BLOCK_SECTORS, opener->stamp, false));
		close(fd);
		writes++;
	}
	return NULL;
}

static void check_last_writes(const char *store, const struct opener *openers)
{
	u32 found[BLOCK_SECTORS], expected[BLOCK_SECTORS];
	int fd = blob_open(store, "blob");

	expect(fd);
	for (const struct opener *opener = openers; opener < openers + OPENERS; opener++) {
		for (u32 i = 0; i < BLOCK_SECTORS; i++)
			expected[i] = opener->stamp ? opener->stamp + i : 0;
		expect(io_read(fd, opener->first, BLOCK_SECTORS, found));
		io_compare("the blob", opener->first, BLOCK_SECTORS, found, expected);
	}
	close(fd);
}

static int unload(void)
{
	return syscall(SYS_delete_module, "blobstore", O_NONBLOCK) ? -errno : 0;
}

/* Returns how often the blob was open at the attempt. */
static u32 detach_under_openers(const char *store, struct opener *openers)
{
	u32 busy = 0, seen = writes;
	int err;

	begin_blob(BLOBSTORE_CMD_BLOB_GET, store, "blob");
	expect(send_for(BLOBSTORE_A_PATH, blob_path, sizeof(blob_path)));
	detached = false;
	for (u32 i = 0; i < OPENERS; i++)
		expect(-pthread_create(&openers[i].thread, NULL, open_and_write, &openers[i]));
	while (writes == seen)
		usleep(1000);
	if (unload() != -EWOULDBLOCK)
		die("unloading was not refused while a store was attached");
	for (; (err = store_detach(store, false)) == -EBUSY; busy++)
		usleep(random_below(2000));
	expect_success(err, "detach");
	detached = true;
	for (u32 i = 0; i < OPENERS; i++)
		pthread_join(openers[i].thread, NULL);
	return busy;
}

/* The last reference to a disk, and with it to the module, may be dropped a moment late. */
static void reload(const void *module, size_t size)
{
	int err, attempts = 0;

	bsc_close(&conn);
	while ((err = unload()) == -EWOULDBLOCK && attempts++ < 6000)
		usleep(10000);
	expect_success(err, "unload");
	must(syscall(SYS_init_module, module, size, ""));
}

void cmd_reload(void)
{
	struct opener openers[OPENERS] = { {}, { .first = cluster_sectors() } };
	int fd = must(open(opt.operand, O_RDONLY));
	size_t size = must(lseek(fd, 0, SEEK_END));
	void *module = (void *)must(mmap(NULL, size, PROT_READ, MAP_PRIVATE, fd, 0));
	struct rig *rig = rig_on_ramdisk(rig_device_size());
	const char *store = rig->model.store;
	u64 busy = 0;

	begin_create(store, "blob", opt.blob_size);
	expect(bsc_send(&conn, NULL));
	for (u32 cycle = 0; cycle < opt.count; cycle++) {
		trace("cycle %u", cycle);
		busy += detach_under_openers(store, openers);
		reload(module, size);
		expect(op_run(rig, &(struct op){ .kind = OP_ATTACH }));
		check_last_writes(store, openers);
	}
	rig_finish(rig, store);
	printf("%llu cycles; %llu detaches lost to an open, and %llu opens to a detach\n",
	       opt.count, busy, openers[0].refused + openers[1].refused);
}

/* Each pass checks and then changes one sector of every page, so every page swaps both ways. */
void cmd_hog(void)
{
	u8 *memory = (u8 *)must(mmap(NULL, opt.blob_size, PROT_READ | PROT_WRITE,
				     MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE, -1, 0));
	u32 pages = opt.blob_size / BLOCK;

	for (u32 pass = 0; pass <= opt.count; pass++) {
		for (u32 page = 0; page < pages; page++) {
			u8 *sector = memory + (u64)page * BLOCK + page % BLOCK_SECTORS * SECTOR;
			u32 stamp = 1 + pass * pages + page;

			if (pass && stamp_of(sector) != stamp - pages)
				die("page %u came back from swap changed", page);
			if (pass < opt.count)
				stamp_fill(sector, stamp);
		}
	}
	printf("%llu MiB verified %llu times\n", opt.blob_size / MIB, opt.count);
}
