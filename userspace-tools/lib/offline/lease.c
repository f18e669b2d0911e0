// SPDX-License-Identifier: GPL-2.0
/*
 * Taking a multihost store's lease: wait until it is free or has stood still for
 * its timeout, write our token, and wait again. Of two hosts that wrote at once,
 * the one whose token is still there has it. kmod/store/lease.c is the holder's side.
 */
#include <fcntl.h>
#include <sys/random.h>
#include <time.h>
#include <unistd.h>

#include "offline/lease.h"

#define POLL_MS		250
/* Longer than a beat, so a holder that we took for dead has seen our token by then. */
#define SETTLE_MS	(BSF_LEASE_BEAT * 1000 + 1000)

static u64 milliseconds(void)
{
	struct timespec now;

	clock_gettime(CLOCK_MONOTONIC, &now);
	return now.tv_sec * 1000ULL + now.tv_nsec / 1000000;
}

/* A signal that the program handles must not shorten it. */
static void settle(void)
{
	u64 start = milliseconds();

	while (milliseconds() - start < SETTLE_MS)
		usleep(POLL_MS * 1000);
}

/* *@digest tells one content from another, even if neither is a lease. */
static int read_lease(struct off_lease *lease, bool *is_free, u64 *digest)
{
	struct off_device *device = lease->device;
	u64 at = bsf_lease_unit(&lease->sb);
	void *unit = bsf_alloc_units(1);
	int err;

	if (!unit)
		return -ENOMEM;
	/* An image file is read through the cache, and may lie on a network filesystem. */
	if (!device->is_block)
		posix_fadvise(device->fd, 0, 0, POSIX_FADV_DONTNEED);
	err = device->dev.read(&device->dev, at, 1, unit);
	*is_free = bsf_lease_decode(&lease->sb, unit, &lease->found) && !lease->found.token;
	*digest = xxh64(unit, BSF_UNIT, 0);
	bsf_free(unit);
	return err;
}

static int write_lease(struct off_lease *lease)
{
	void *unit = bsf_alloc_units(1);
	int err;

	if (!unit)
		return -ENOMEM;
	lease->ours.beat++;
	bsf_lease_encode(&lease->sb, &lease->ours, unit);
	err = lease->write(lease->device, bsf_lease_unit(&lease->sb), 1, unit);
	bsf_free(unit);
	return err ? err : lease->device->flush(lease->device);
}

static int check_ours(struct off_lease *lease)
{
	bool is_free;
	u64 digest;
	int err = read_lease(lease, &is_free, &digest);

	if (err)
		return err;
	return lease->found.token == lease->ours.token ? 0 : -EBUSY;
}

static int await_holder(struct off_lease *lease)
{
	u64 first, digest, start, waited = 0;
	bool is_free, told = false;
	int err = read_lease(lease, &is_free, &first);

	start = milliseconds();
	while (!err && !is_free && waited < lease->found.timeout * 1000ULL) {
		if (!told && waited > SETTLE_MS && lease->waiting) {
			lease->waiting(lease, lease->context);
			told = true;
		}
		usleep(POLL_MS * 1000);
		/* Only a read that began after the timeout proves that it has passed. */
		waited = milliseconds() - start;
		err = read_lease(lease, &is_free, &digest);
		if (!err && !is_free && digest != first)
			return -EBUSY;
	}
	return err;
}

/* The journal may be damaged, or changing: the superblock is enough. */
static int read_super(struct off_lease *lease)
{
	struct bsf_image image = { .salvage = true };
	int err = bsf_open(&image, &lease->device->dev);

	lease->sb = image.sb;
	bsf_close(&image);
	if (err == -ENOMEM)
		return err;
	if (err && (!lease->sb.extended || bsf_super_derive(&lease->sb) ||
		    bsf_lease_unit(&lease->sb) >= lease->device->dev.size / BSF_UNIT))
		lease->sb.ro_compat = 0;
	return 0;
}

int off_lease_take(struct off_lease *lease, struct off_device *device)
{
	struct bsf_lease *ours = &lease->ours;
	int err;

	lease->device = device;
	lease->write = device->write;
	lease->zero = device->zero;
	err = read_super(lease);
	if (err || !bsf_is_multihost(&lease->sb))
		return err;
	err = await_holder(lease);
	if (err)
		return err;
	if (getrandom(&ours->token, sizeof(ours->token), 0) != sizeof(ours->token))
		return -errno;
	ours->token |= 1;
	ours->timeout = BSF_LEASE_MIN_TIMEOUT;
	gethostname(ours->host, BSF_LEASE_HOST);
	err = write_lease(lease);
	if (!err) {
		settle();
		err = check_ours(lease);
	}
	if (err)
		ours->token = 0;
	return err;
}

static void *beat(void *context)
{
	struct off_lease *lease = context;
	struct timespec due;

	pthread_mutex_lock(&lease->lock);
	while (!lease->stopping && !lease->lost) {
		lease->lost = check_ours(lease);
		if (!lease->lost)
			lease->lost = write_lease(lease);
		clock_gettime(CLOCK_MONOTONIC, &due);
		due.tv_sec += BSF_LEASE_BEAT;
		pthread_cond_clockwait(&lease->stop, &lease->lock, CLOCK_MONOTONIC, &due);
	}
	pthread_mutex_unlock(&lease->lock);
	return NULL;
}

static int check_held(struct off_lease *lease)
{
	int lost;

	pthread_mutex_lock(&lease->lock);
	lost = lease->lost;
	pthread_mutex_unlock(&lease->lock);
	return lost;
}

static int write_if_held(struct off_device *device, u64 unit, u32 count, const void *buf)
{
	return check_held(device->lease) ?: device->lease->write(device, unit, count, buf);
}

static int zero_if_held(struct off_device *device, u64 unit, u64 count)
{
	return check_held(device->lease) ?: device->lease->zero(device, unit, count);
}

int off_lease_keep(struct off_lease *lease)
{
	int err;

	if (!lease->ours.token)
		return 0;
	pthread_mutex_init(&lease->lock, NULL);
	pthread_cond_init(&lease->stop, NULL);
	err = -pthread_create(&lease->thread, NULL, beat, lease);
	if (err)
		return err;
	lease->beating = true;
	lease->device->lease = lease;
	lease->device->write = write_if_held;
	lease->device->zero = zero_if_held;
	return 0;
}

void off_lease_release(struct off_lease *lease)
{
	bool ours;

	if (lease->beating) {
		pthread_mutex_lock(&lease->lock);
		lease->stopping = true;
		pthread_cond_signal(&lease->stop);
		pthread_mutex_unlock(&lease->lock);
		pthread_join(lease->thread, NULL);
		lease->device->write = lease->write;
		lease->device->zero = lease->zero;
		lease->beating = false;
	}
	ours = lease->ours.token && !check_ours(lease);
	lease->ours.token = 0;
	if (ours)
		write_lease(lease);
}
