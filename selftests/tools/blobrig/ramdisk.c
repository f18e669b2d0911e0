// SPDX-License-Identifier: GPL-2.0
#include <linux/loop.h>
#include <sys/ioctl.h>
#include <sys/mman.h>

#include "devices.h"

static void ramdisk_remove(void *object)
{
	struct ramdisk *disk = object;

	close(disk->device_fd);
	close(disk->file_fd);
	munmap(disk->bytes, disk->size);
	unlink(disk->file);
	free(disk);
}

static void map(struct ramdisk *disk, int protection)
{
	disk->bytes = (u8 *)must(mmap(NULL, disk->size, protection, MAP_SHARED, disk->file_fd, 0));
}

struct ramdisk *ramdisk_new(u64 size, u32 sector_size)
{
	struct loop_config config = {
		.block_size = sector_size,
		.info.lo_flags = LO_FLAGS_AUTOCLEAR,
	};
	struct ramdisk *disk = allocate(sizeof(*disk));
	int control;

	snprintf(disk->file, PATH_SIZE, "%s/blobrig.XXXXXX", getenv("TMPDIR") ?: "/dev/shm");
	disk->file_fd = must(mkstemp(disk->file));
	disk->device_fd = -1;
	disk->size = size;
	cleanup_push(ramdisk_remove, disk);
	must(ftruncate(disk->file_fd, size));
	map(disk, PROT_READ | PROT_WRITE);
	if (!sector_size)
		return disk;
	control = must(open("/dev/loop-control", O_RDWR));
	snprintf(disk->device, PATH_SIZE, "/dev/loop%ld", must(ioctl(control, LOOP_CTL_GET_FREE)));
	close(control);
	disk->device_fd = must(open(disk->device, O_RDWR));
	config.fd = disk->file_fd;
	must(ioctl(disk->device_fd, LOOP_CONFIGURE, &config));
	return disk;
}

void ramdisk_stop_writing(struct ramdisk *disk)
{
	munmap(disk->bytes, disk->size);
	close(disk->file_fd);
	disk->file_fd = must(open(disk->file, O_RDONLY));
	map(disk, PROT_READ);
}
