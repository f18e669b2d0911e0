// SPDX-License-Identifier: GPL-2.0
/* An exclusive open stops at one device. These checks reach its other paths, and other hosts. */
#include <fcntl.h>
#include <sys/stat.h>

#include "guard.h"

int refuse_attached(const char *path, bool to_write)
{
	/* The process's own connection may hold a request that is being built. */
	struct bsc c = {};
	int status, err;

	bsc_begin(&c, BLOBSTORE_CMD_PATH_CHECK);
	bsc_put_bool(&c, BLOBSTORE_A_READ_ONLY, !to_write);
	status = put_path(&c, path);
	err = status ? 0 : bsc_send(&c, NULL);
	/* Without the module nothing is attached. An older one, or a plain user, cannot tell. */
	if (err && err != -ENOPKG && err != -EOPNOTSUPP && err != -EPERM &&
	    err != -EPROTONOSUPPORT && err != -EAFNOSUPPORT)
		status = fail_request(&c, err, path);
	bsc_close(&c);
	return status;
}

int refuse_attached_parent(const char *path)
{
	struct off_device device;
	struct stat st;

	/* Opening a character device may act. */
	if (stat(path, &st) || (!S_ISBLK(st.st_mode) && !S_ISREG(st.st_mode)) ||
	    off_device_open(&device, path, O_RDONLY | O_EXCL))
		return STATUS_OK;
	off_device_close(&device);
	return refuse_attached(path, false);
}

static const char *holder_of(const struct off_lease *lease)
{
	return lease->found.host[0] ? lease->found.host : "(unknown)";
}

static void tell_of_wait(const struct off_lease *lease, const void *path)
{
	note("%s: host %s has not let go of the store; it has %u seconds to show that it is alive",
	     (const char *)path, holder_of(lease), lease->found.timeout);
}

int take_lease(struct off_lease *lease, struct off_device *device, const char *path)
{
	int err;

	*lease = (struct off_lease){ .waiting = tell_of_wait, .context = path };
	err = off_lease_take(lease, device);
	if (err == -EBUSY)
		return fail(STATUS_IN_USE, "%s: the store is in use on host %s; detach it there",
			    path, holder_of(lease));
	return err ? fail_errno(err, "%s: cannot take the store's lease", path) : STATUS_OK;
}

int guard_overwrite(const char *path)
{
	struct off_device device;
	struct off_lease lease;
	int status;

	/* If we may not write to it, no store on it comes to harm. */
	if (off_device_open(&device, path, O_RDWR))
		return STATUS_OK;
	status = refuse_attached(path, true);
	if (!status)
		status = take_lease(&lease, &device, path);
	off_device_close(&device);
	return status;
}
