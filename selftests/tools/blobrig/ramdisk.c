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

struct ramdisk *ramdisk_new(u64 size, u32 sector_size)
{
	struct loop_config config = {
		.block_size = sector_size,
		.info.lo_flags = LO_FLAGS_AUTOCLEAR,
	};
	int control = must(open("/dev/loop-control", O_RDWR));
	struct ramdisk *disk = allocate(sizeof(*disk));

	snprintf(disk->file, PATH_SIZE, "%s/blobrig.XXXXXX", getenv("TMPDIR") ?: "/dev/shm");
	disk->file_fd = must(mkstemp(disk->file));
	disk->size = size;
	must(ftruncate(disk->file_fd, size));
	disk->bytes = (u8 *)must(mmap(NULL, size, PROT_READ | PROT_WRITE, MAP_SHARED,
				      disk->file_fd, 0));
	snprintf(disk->device, PATH_SIZE, "/dev/loop%ld", must(ioctl(control, LOOP_CTL_GET_FREE)));
	close(control);
	disk->device_fd = must(open(disk->device, O_RDWR));
	cleanup_push(ramdisk_remove, disk);
	config.fd = disk->file_fd;
	must(ioctl(disk->device_fd, LOOP_CONFIGURE, &config));
	return disk;
}

void ramdisk_expose(struct ramdisk *disk, u64 size)
{
	struct loop_info64 info = { .lo_flags = LO_FLAGS_AUTOCLEAR, .lo_sizelimit = size };

	must(ioctl(disk->device_fd, LOOP_SET_STATUS64, &info));
}
