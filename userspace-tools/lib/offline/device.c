// SPDX-License-Identifier: GPL-2.0
/* A block device or an image file. The module bypasses a device's page cache, so this does too. */
#include <fcntl.h>
#include <linux/blkzoned.h>
#include <linux/fs.h>
#include <sys/ioctl.h>
#include <sys/stat.h>
#include <unistd.h>

#include "offline/offline.h"

#define ZERO_UNITS 256U

static int transfer(struct off_device *device, bool write, u64 unit, u32 count, void *buf)
{
	size_t left = (size_t)count * BSF_UNIT;
	off_t offset = unit * BSF_UNIT;
	char *at = buf;

	while (left) {
		ssize_t done = write ? pwrite(device->fd, at, left, offset) :
				       pread(device->fd, at, left, offset);

		if (done < 0 && errno == EINTR)
			continue;
		if (done <= 0)
			return done ? -errno : -EIO;
		at += done;
		offset += done;
		left -= done;
	}
	return 0;
}

static int device_read(struct bsf_device *dev, u64 unit, u32 count, void *buf)
{
	return transfer(container_of(dev, struct off_device, dev), false, unit, count, buf);
}

static int device_write(struct off_device *device, u64 unit, u32 count, const void *buf)
{
	return transfer(device, true, unit, count, (void *)buf);
}

/* Punching a hole promises zeros on a block device too, where a discard does not. */
static int device_zero(struct off_device *device, u64 unit, u64 count)
{
	void *zeros;
	int err = 0;

	if (!count || !fallocate(device->fd, FALLOC_FL_PUNCH_HOLE | FALLOC_FL_KEEP_SIZE,
				 unit * BSF_UNIT, count * BSF_UNIT))
		return 0;
	zeros = bsf_alloc_units(min_t(u64, count, ZERO_UNITS));
	if (!zeros)
		return -ENOMEM;
	for (u64 done = 0; !err && done < count; done += ZERO_UNITS)
		err = device_write(device, unit + done, min_t(u64, count - done, ZERO_UNITS),
				   zeros);
	bsf_free(zeros);
	return err;
}

static int device_flush(struct off_device *device)
{
	return fdatasync(device->fd) ? -errno : 0;
}

int off_device_set_direct(struct off_device *device, bool direct)
{
	return fcntl(device->fd, F_SETFL, direct && device->is_block ? O_DIRECT : 0) ? -errno : 0;
}

static int measure(struct off_device *device)
{
	struct stat status;
	u32 zone_sectors;
	int sector_size;

	if (fstat(device->fd, &status))
		return -errno;
	device->is_block = S_ISBLK(status.st_mode);
	device->dev.size = status.st_size;
	if (!device->is_block)
		return S_ISREG(status.st_mode) ? 0 : S_ISDIR(status.st_mode) ? -EISDIR : -ENOTBLK;
	if (ioctl(device->fd, BLKGETSIZE64, &device->dev.size) ||
	    ioctl(device->fd, BLKSSZGET, &sector_size))
		return -errno;
	device->sector_size = sector_size;
	device->zoned = !ioctl(device->fd, BLKGETZONESZ, &zone_sectors) && zone_sectors;
	return 0;
}

int off_device_open(struct off_device *device, const char *path, int flags)
{
	int err;

	*device = (struct off_device){
		.dev.read = device_read,
		.sector_size = 512,
		.write = device_write,
		.zero = device_zero,
		.flush = device_flush,
		/* Opening a FIFO by mistake must not block. */
		.fd = open(path, flags | O_CLOEXEC | O_NONBLOCK | O_NOCTTY),
	};
	if (device->fd < 0)
		return -errno;
	err = measure(device) ?: off_device_set_direct(device, true);
	if (err)
		off_device_close(device);
	return err;
}

void off_device_close(struct off_device *device)
{
	close(device->fd);
	device->fd = -1;
}
