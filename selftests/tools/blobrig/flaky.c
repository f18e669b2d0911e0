// SPDX-License-Identifier: GPL-2.0
/* A disk that fails at a chosen request. The kernel's NBD client reaches it by a socket pair. */
#include <linux/nbd.h>
#include <sys/ioctl.h>
#include <sys/socket.h>

#include "devices.h"

#define LARGEST_REQUEST	(32 * MIB)

static bool is_due(struct flaky *flaky, u32 kind)
{
	if (!(flaky->failing & kind))
		return false;
	if (flaky->spared) {
		flaky->spared--;
		return false;
	}
	if (!flaky->lasting)
		flaky->failing = 0;
	flaky->failures++;
	trace("the disk fails a %s", kind == FAIL_READ ? "read" : kind == FAIL_WRITE ? "write" :
	      "flush");
	return true;
}

static void write_back(struct flaky *flaky, u64 sector)
{
	memcpy(flaky->medium + sector * SECTOR, flaky->bytes + sector * SECTOR, SECTOR);
}

/* A flush that fails has lost part of the cache for good, though the next one succeeds. */
static void empty_cache(struct flaky *flaky, bool lossy)
{
	u8 *end = flaky->cached + flaky->size / SECTOR;
	u32 step = opt.sector_size / SECTOR;

	for (u8 *at = flaky->cached; (at = memchr(at, true, end - at)); at += step) {
		bool lost = lossy && one_in(2);

		for (u32 i = 0; i < step && !lost; i++)
			write_back(flaky, at - flaky->cached + i);
		memset(at, false, step);
	}
}

/* A write that fails has still changed some of its sectors. */
static bool serve_write(struct flaky *flaky, u64 offset, u32 length, const u8 *data, bool fua)
{
	bool failed = is_due(flaky, FAIL_WRITE);

	flaky->writes++;
	if (failed)
		length = random_below(length / opt.sector_size + 1) * opt.sector_size;
	memcpy(flaky->bytes + offset, data, length);
	memset(flaky->cached + offset / SECTOR, !fua || failed, length / SECTOR);
	if (fua && !failed)
		memcpy(flaky->medium + offset, data, length);
	return failed;
}

static bool serve(struct flaky *flaky, u32 type, u64 offset, u32 length, u8 *data)
{
	bool failed;

	pthread_mutex_lock(&flaky->lock);
	if ((u16)type == NBD_CMD_READ) {
		failed = is_due(flaky, FAIL_READ);
		memcpy(data, flaky->bytes + offset, length);
	} else if ((u16)type == NBD_CMD_WRITE) {
		failed = serve_write(flaky, offset, length, data, type & NBD_CMD_FLAG_FUA);
	} else {
		failed = is_due(flaky, FAIL_FLUSH);
		empty_cache(flaky, failed);
	}
	pthread_mutex_unlock(&flaky->lock);
	return failed;
}

static void *server(void *object)
{
	struct nbd_reply reply = { .magic = htobe32(NBD_REPLY_MAGIC) };
	u8 *data = malloc(LARGEST_REQUEST);
	struct flaky *flaky = object;
	struct nbd_request request;

	random_seed(opt.seed);
	while (recv(flaky->socket, &request, sizeof(request), MSG_WAITALL) == sizeof(request)) {
		u32 type = be32toh(request.type), length = be32toh(request.len);
		u64 offset = be64toh(request.from);

		if ((u16)type == NBD_CMD_DISC)
			break;
		if (!data || length > LARGEST_REQUEST || offset + length > flaky->size)
			die("a request for %u bytes at %llu does not fit the disk", length, offset);
		if ((u16)type == NBD_CMD_WRITE)
			must(recv(flaky->socket, data, length, MSG_WAITALL));
		reply.error = serve(flaky, type, offset, length, data) ? htobe32(EIO) : 0;
		memcpy(reply.handle, request.handle, sizeof(reply.handle));
		must(send(flaky->socket, &reply, sizeof(reply), MSG_NOSIGNAL));
		if ((u16)type == NBD_CMD_READ && !reply.error)
			must(send(flaky->socket, data, length, MSG_NOSIGNAL));
	}
	close(flaky->socket);
	free(data);
	return NULL;
}

static void *driver(void *object)
{
	struct flaky *flaky = object;

	ioctl(flaky->device_fd, NBD_DO_IT);
	return NULL;
}

static void flaky_remove(void *object)
{
	struct flaky *flaky = object;

	must(ioctl(flaky->device_fd, NBD_DISCONNECT));
	pthread_join(flaky->driver, NULL);
	pthread_join(flaky->server, NULL);
	close(flaky->device_fd);
	free(flaky->bytes);
	free(flaky->medium);
	free(flaky->cached);
	free(flaky);
}

static void open_unused(struct flaky *flaky)
{
	char pid_file[PATH_SIZE];
	u32 index = 0;

	do {
		snprintf(flaky->device, PATH_SIZE, "/dev/nbd%u", index);
		snprintf(pid_file, PATH_SIZE, "/sys/block/nbd%u/pid", index++);
	} while (!access(pid_file, F_OK));
	flaky->device_fd = must(open(flaky->device, O_RDWR));
}

struct flaky *flaky_new(u64 size, u32 sector_size)
{
	struct flaky *flaky = allocate(sizeof(*flaky));
	int sockets[2];

	flaky->size = size;
	flaky->bytes = allocate(size);
	flaky->medium = allocate(size);
	flaky->cached = allocate(size / SECTOR);
	pthread_mutex_init(&flaky->lock, NULL);
	open_unused(flaky);
	must(socketpair(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC, 0, sockets));
	flaky->socket = sockets[1];
	must(ioctl(flaky->device_fd, NBD_SET_SOCK, sockets[0]));
	close(sockets[0]);
	must(ioctl(flaky->device_fd, NBD_SET_BLKSIZE, sector_size));
	must(ioctl(flaky->device_fd, NBD_SET_SIZE, size));
	must(ioctl(flaky->device_fd, NBD_SET_TIMEOUT, 0));
	must(ioctl(flaky->device_fd, NBD_SET_FLAGS,
		   NBD_FLAG_HAS_FLAGS | NBD_FLAG_SEND_FLUSH | NBD_FLAG_SEND_FUA));
	if (pthread_create(&flaky->server, NULL, server, flaky) ||
	    pthread_create(&flaky->driver, NULL, driver, flaky))
		die("cannot start a thread");
	cleanup_push(flaky_remove, flaky);
	while (lseek(flaky->device_fd, 0, SEEK_END) != size)
		usleep(1000);
	return flaky;
}

void flaky_arm(struct flaky *flaky, u32 failing, u32 spared, bool lasting)
{
	pthread_mutex_lock(&flaky->lock);
	flaky->failing = failing;
	flaky->spared = spared;
	flaky->lasting = lasting;
	flaky->failures = 0;
	pthread_mutex_unlock(&flaky->lock);
}

void flaky_cut_power(struct flaky *flaky)
{
	pthread_mutex_lock(&flaky->lock);
	empty_cache(flaky, true);
	memcpy(flaky->bytes, flaky->medium, flaky->size);
	pthread_mutex_unlock(&flaky->lock);
}
