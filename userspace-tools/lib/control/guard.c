// SPDX-License-Identifier: GPL-2.0
/*
 * Keeping off a disk that somebody else uses. An exclusive open stops at one device;
 * these checks reach its other paths, other hosts, and the labels of other programs.
 */
#include <fcntl.h>
#include <sys/stat.h>
#include <unistd.h>

#include "control/control.h"
#include "format/foreign.h"

int bsl_open_device(struct blobstore *bs, struct off_device *device, const char *path, int flags)
{
	int err = off_device_open(device, path, flags);

	if (err == -EBUSY)
		return bsl_fail(bs, err, BLOBSTORE_CAUSE_DEVICE_IN_USE,
				"%s: the device is in use; detach or unmount it first", path);
	if (err == -ENOTBLK)
		return bsl_fail(bs, err, BLOBSTORE_CAUSE_BAD_DEVICE,
				"%s: neither a block device nor a regular file", path);
	if (err)
		return bsl_fail_errno(bs, err, "%s", path);
	if (device->zoned && (flags & O_ACCMODE) != O_RDONLY) {
		off_device_close(device);
		return bsl_fail(bs, EOPNOTSUPP, BLOBSTORE_CAUSE_BAD_DEVICE,
				"%s: a zoned device, which cannot be overwritten in place; use another disk, or put dm-zoned over it",
				path);
	}
	return BLOBSTORE_OK;
}

int bsl_refuse_attached(struct blobstore *bs, const char *path, bool to_write)
{
	/* The handle's own connection may hold a request that is being built. */
	struct bsc c = {};
	int status, err;

	bsc_begin(&c, BLOBSTORE_CMD_PATH_CHECK);
	bsc_put_bool(&c, BLOBSTORE_A_READ_ONLY, !to_write);
	status = bsl_put_path(bs, &c, path);
	err = status ? 0 : bsc_send(&c, NULL);
	/* Without the module nothing is attached. An older one, or a plain user, cannot tell. */
	if (err && err != -ENOPKG && err != -EOPNOTSUPP && err != -EPERM &&
	    err != -EPROTONOSUPPORT && err != -EAFNOSUPPORT)
		status = bsl_fail_request(bs, &c, err, path);
	bsc_close(&c);
	return status;
}

int bsl_refuse_attached_parent(struct blobstore *bs, const char *path)
{
	struct off_device device;
	struct stat st;

	/* Opening a character device may act. */
	if (stat(path, &st) || (!S_ISBLK(st.st_mode) && !S_ISREG(st.st_mode)) ||
	    off_device_open(&device, path, O_RDONLY | O_EXCL))
		return BLOBSTORE_OK;
	off_device_close(&device);
	return bsl_refuse_attached(bs, path, false);
}

struct lease_wait {
	struct blobstore *bs;
	const char *path;
};

static const char *holder_of(const struct off_lease *lease)
{
	return lease->found.host[0] ? lease->found.host : "(unknown)";
}

static void tell_of_wait(const struct off_lease *lease, const void *context)
{
	const struct lease_wait *wait = context;

	bsl_note(wait->bs, BLOBSTORE_CAUSE_LEASE_HELD,
		 "%s: host %s has not let go of the store; it has %u seconds to show that it is alive",
		 wait->path, holder_of(lease), lease->found.timeout);
}

int bsl_take_lease(struct blobstore *bs, struct off_lease *lease, struct off_device *device,
		   const char *path)
{
	struct lease_wait wait = { bs, path };
	int err;

	*lease = (struct off_lease){ .waiting = tell_of_wait, .context = &wait };
	err = off_lease_take(lease, device);
	lease->waiting = NULL;
	lease->context = NULL;
	if (err == -EBUSY)
		return bsl_fail(bs, err, BLOBSTORE_CAUSE_LEASE_HELD,
				"%s: the store is in use on host %s; detach it there", path,
				holder_of(lease));
	if (err)
		return bsl_fail_errno(bs, err, "%s: cannot take the store's lease", path);
	return BLOBSTORE_OK;
}

/* The lease is left to run out, since the disk is about to be overwritten. */
int blobstore_guard_overwrite(struct blobstore *bs, const char *path)
{
	struct off_device device;
	struct off_lease lease;
	struct stat st;
	int err, status;

	if (stat(path, &st) || (!S_ISBLK(st.st_mode) && !S_ISREG(st.st_mode)))
		return BLOBSTORE_OK;
	err = off_device_open(&device, path, O_RDWR);
	if (err == -EMFILE || err == -ENFILE || err == -ENOMEM)
		return bsl_fail_errno(bs, err, "%s: cannot tell whether it is in use", path);
	/* If we may not write to it, no store on it comes to harm. */
	if (err)
		return BLOBSTORE_OK;
	status = bsl_refuse_attached(bs, path, true) ?: bsl_take_lease(bs, &lease, &device, path);
	off_device_close(&device);
	return status;
}

int bsl_guard_output(struct blobstore *bs, int fd)
{
	char self[32], path[PATH_MAX] = "";
	struct stat opened, named;

	if (fstat(fd, &opened) || !S_ISBLK(opened.st_mode))
		return BLOBSTORE_OK;
	/* A message should have the device's own name, if that still leads to it. */
	snprintf(self, sizeof(self), "/proc/self/fd/%d", fd);
	if (readlink(self, path, sizeof(path) - 1) > 0 && !stat(path, &named) &&
	    S_ISBLK(named.st_mode) && named.st_rdev == opened.st_rdev)
		return blobstore_guard_overwrite(bs, path);
	return blobstore_guard_overwrite(bs, self);
}

static int report_owner(struct blobstore *bs, const struct off_signature *found, const char *path,
			bool writing)
{
	int status;

	if (!found->type[0])
		return BLOBSTORE_OK;
	if (!found->certain) {
		bsl_note(bs, BLOBSTORE_CAUSE_UNKNOWN,
			 "%s: its free space has a signature of type %s, which a guest may have left",
			 path, found->type);
		return BLOBSTORE_OK;
	}
	if (found->offset == OFF_NOWHERE)
		status = bsl_fail(bs, EEXIST, BLOBSTORE_CAUSE_OTHER_OWNER,
				  "%s: holds a signature of type %s; only if nothing uses that, erase it with the program that made it",
				  path, found->type);
	else
		status = bsl_fail(bs, EEXIST, BLOBSTORE_CAUSE_OTHER_OWNER, "%s: " BSF_LABEL_REFUSAL,
				  path, found->type, found->offset, found->offset);
	if (writing)
		return status;
	bsl_note_error(bs);
	return BLOBSTORE_OK;
}

int bsl_check_owner(struct blobstore *bs, struct off_device *device, const char *path,
		    bool writing)
{
	struct off_signature found;
	int err = off_signature_foreign(device, &found);

	if (err && writing)
		return bsl_fail_errno(bs, err, "%s: cannot look for signatures", path);
	return report_owner(bs, &found, path, writing);
}

/*
 * A direct read of a stalled disk cannot be interrupted, and a wait for the module can.
 * So the module reads it first. Whatever is wrong, the request that follows will say.
 */
static void await_disk(const char *path)
{
	char *absolute = realpath(path, NULL);
	struct bsc c = {};

	if (!absolute)
		return;
	bsc_begin(&c, BLOBSTORE_CMD_PATH_CHECK);
	bsc_put_bool(&c, BLOBSTORE_A_READ_ONLY, true);
	bsc_put_str(&c, BLOBSTORE_A_PATH, absolute);
	bsc_send(&c, NULL);
	bsc_close(&c);
	free(absolute);
}

int bsl_check_owner_at(struct blobstore *bs, const char *path)
{
	struct off_signature found = {};
	struct off_device device;

	await_disk(path);
	/* A store that is attached changes as it is read. */
	if (off_device_open(&device, path, O_RDONLY | O_EXCL))
		return BLOBSTORE_OK;
	if (device.is_block)
		off_signature_foreign(&device, &found);
	off_device_close(&device);
	return report_owner(bs, &found, path, true);
}
