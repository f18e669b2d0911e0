// SPDX-License-Identifier: GPL-2.0
/* Direct I/O in stamps. Any thread may call these. */
#include <libaio.h>
#include <linux/fs.h>
#include <sys/ioctl.h>

#include "control.h"

#define READ_SECTORS	2048U

static u8 *buffer(u32 sectors)
{
	static _Thread_local u8 *memory;
	static _Thread_local u32 capacity;

	if (sectors > capacity) {
		free(memory);
		capacity = max_t(u32, sectors, BLOCK_SECTORS);
		memory = allocate((size_t)capacity * SECTOR);
	}
	return memory;
}

static int transferred(ssize_t result, u32 sectors)
{
	if (result < 0)
		return -errno;
	return result == (ssize_t)sectors * SECTOR ? 0 : -EIO;
}

int io_read(int fd, u32 first, u32 count, u32 *stamps)
{
	for (u32 done = 0; done < count; done += READ_SECTORS) {
		u32 sectors = min_t(u32, count - done, READ_SECTORS);
		u8 *data = buffer(sectors);
		int err;

		/* A read that leaves a sector alone must not pass for what was there. */
		for (u32 i = 0; i < sectors; i++)
			data[i * SECTOR + 8] ^= 1 + random_below(255);
		err = transferred(pread(fd, data, sectors * SECTOR, (u64)(first + done) * SECTOR),
				  sectors);
		if (err)
			return err;
		for (u32 i = 0; i < sectors; i++)
			stamps[done + i] = stamp_of(data + i * SECTOR);
	}
	return 0;
}

/* Only an asynchronous write has FUA alone: pwritev2() follows it with a flush. */
static int write_fua(int fd, void *data, u32 first, u32 count)
{
	static _Thread_local io_context_t context;
	struct iocb request, *requests = &request;
	struct io_event event;
	int result;

	if (!context)
		expect(io_setup(1, &context));
	io_prep_pwrite(&request, fd, data, count * SECTOR, (u64)first * SECTOR);
	request.aio_rw_flags = RWF_DSYNC;
	result = io_submit(context, 1, &requests);
	if (result < 0)
		return result;
	do {
		result = io_getevents(context, 1, 1, &event, NULL);
	} while (result == -EINTR);
	expect(result);
	return (long)event.res < 0 ? (long)event.res : transferred(event.res, count);
}

int io_write(int fd, u32 first, u32 count, u32 stamp, bool fua)
{
	u8 *data = buffer(count);

	for (u32 i = 0; i < count; i++)
		stamp_fill(data + i * SECTOR, stamp + i);
	if (fua)
		return write_fua(fd, data, first, count);
	return transferred(pwrite(fd, data, count * SECTOR, (u64)first * SECTOR), count);
}

int io_discard(int fd, u32 first, u32 count)
{
	u64 range[] = { (u64)first * SECTOR, (u64)count * SECTOR };

	return ioctl(fd, BLKDISCARD, range) ? -errno : 0;
}

int io_zero(int fd, u32 first, u32 count, bool unmap)
{
	int mode = FALLOC_FL_KEEP_SIZE | (unmap ? FALLOC_FL_PUNCH_HOLE : FALLOC_FL_ZERO_RANGE);

	return fallocate(fd, mode, (u64)first * SECTOR, (u64)count * SECTOR) ? -errno : 0;
}

int io_flush(int fd)
{
	return fdatasync(fd) ? -errno : 0;
}

void io_compare(const char *name, u32 first, u32 count, const u32 *found, const u32 *expected)
{
	u32 start = 0, end;

	while (start < count && found[start] == expected[start])
		start++;
	if (start == count)
		return;
	for (end = start; end < count && found[end] != expected[end];)
		end++;
	die("%s differs in sectors %u..%u, from cluster %u: stamp %#x, not %#x (%s)", name,
	    first + start, first + end - 1, (first + start) / cluster_sectors(), found[start],
	    expected[start], "0 is zeros, 0xffffffff garbage, 0xe....... an external parent's");
}
