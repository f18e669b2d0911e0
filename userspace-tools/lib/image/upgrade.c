// SPDX-License-Identifier: GPL-2.0
/* Having a store that is not attached converted to the newest format. */
#include <fcntl.h>

#include "image/image.h"

struct upgrade {
	struct off_upgrade off;
	struct blobstore *bs;
	const char *path;
};

/* It cannot be cancelled, but may be killed. */
static void show_progress(struct off_upgrade *off, u64 done, u64 total)
{
	struct upgrade *upgrade = container_of(off, struct upgrade, off);

	bsl_progress(upgrade->bs, upgrade->path, done, total);
}

static int run_upgrade(struct upgrade *upgrade, struct off_device *device)
{
	static const struct {
		int err;
		enum blobstore_cause cause;
	} refusals[] = {
		[OFF_REFUSED_DAMAGED] = { EUCLEAN, BLOBSTORE_CAUSE_NEEDS_REPAIR },
		[OFF_REFUSED_KIND] = { EOPNOTSUPP, BLOBSTORE_CAUSE_UNSUPPORTED },
		[OFF_REFUSED_MARGINS] = { EOPNOTSUPP, BLOBSTORE_CAUSE_UNSUPPORTED },
		[OFF_REFUSED_PAGES] = { ENOSPC, BLOBSTORE_CAUSE_NO_METADATA_SPACE },
		[OFF_REFUSED_JOURNAL] = { ENOSPC, BLOBSTORE_CAUSE_JOURNAL_TOO_SMALL },
	};
	const struct off_upgrade *off = &upgrade->off;
	int err = off_upgrade(device, &upgrade->off);
	struct blobstore *bs = upgrade->bs;

	bsl_progress_end(bs);
	if (!err)
		return BLOBSTORE_OK;
	if (off->refusal)
		return bsl_fail(bs, refusals[off->refusal].err, refusals[off->refusal].cause,
				"%s: %s", upgrade->path, off->why);
	if (off->why[0])
		return bsl_fail_load(bs, err, upgrade->path, off->why);
	return bsl_fail_errno(bs, err, "%s: the upgrade stopped, and can be run again",
			      upgrade->path);
}

int blobstore_upgrade(struct blobstore *bs, const char *path,
		      const struct blobstore_option *options, struct blobstore_record **result)
{
	struct upgrade upgrade = { .off.progress = show_progress, .bs = bs, .path = path };
	struct off_lease lease = {};
	struct off_device device;
	struct bsc draft = {};
	int status = bsl_accept(bs, options, NULL) ?:
		     bsl_open_device(bs, &device, path, O_RDWR | O_EXCL);

	if (result)
		*result = NULL;
	if (status)
		return status;
	status = bsl_guard_writing(bs, &lease, &device, path) ?:
		 bsl_check_owner(bs, &device, path, true) ?: run_upgrade(&upgrade, &device);
	off_lease_release(&lease);
	off_device_close(&device);
	if (status)
		return status;
	bsc_put_str(&draft, BLOBSTORE_A_PATH, path);
	bsc_put_u32(&draft, BLOBSTORE_A_FORMAT_VERSION, 2);
	bsc_put_bool(&draft, BLOBSTORE_F_UPGRADED, upgrade.off.converted);
	bsc_put_u64(&draft, BLOBSTORE_F_FREED, upgrade.off.freed);
	return bsl_give_draft(bs, &draft, result);
}
