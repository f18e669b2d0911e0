// SPDX-License-Identifier: GPL-2.0
/* Keeping off a former store's device, once something else has labelled it. */
#include <fcntl.h>

#include "format/foreign.h"
#include "owner.h"

static int report_owner(const struct off_signature *found, const char *path, bool writing)
{
	enum status refusal = writing ? STATUS_EXISTS : STATUS_OK;

	if (!found->type[0])
		return STATUS_OK;
	if (!found->certain) {
		note("%s: its free space has a signature of type %s, which a guest may have left",
		     path, found->type);
		return STATUS_OK;
	}
	if (found->offset == OFF_NOWHERE)
		return fail(refusal,
			    "%s: holds a signature of type %s; only if nothing uses that, erase it with the program that made it",
			    path, found->type);
	return fail(refusal, "%s: " BSF_LABEL_REFUSAL, path, found->type, found->offset,
		    found->offset);
}

int check_owner(struct off_device *device, const char *path, bool writing)
{
	struct off_signature found;
	int err = off_signature_foreign(device, &found);

	if (err && writing)
		return fail_errno(err, "%s: cannot look for signatures", path);
	return report_owner(&found, path, writing);
}

int check_owner_at(const char *path)
{
	struct off_signature found = {};
	struct off_device device;

	/* A store that is attached changes as it is read. */
	if (off_device_open(&device, path, O_RDONLY | O_EXCL))
		return STATUS_OK;
	if (device.is_block)
		off_signature_foreign(&device, &found);
	off_device_close(&device);
	return report_owner(&found, path, true);
}
