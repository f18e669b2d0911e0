// SPDX-License-Identifier: GPL-2.0
#include <linux/errno.h>
#include <linux/kernel.h>

#include "device/report.h"

int bs_fail(struct bs_report *report, int err, enum blobstore_cause cause, const char *fmt, ...)
{
	va_list args;

	if (!report)
		return err;
	report->cause = cause;
	va_start(args, fmt);
	vsnprintf(report->error, sizeof(report->error), fmt, args);
	va_end(args);
	return err;
}

enum blobstore_cause bs_open_cause(int err)
{
	switch (err) {
	case -ENOENT:
	case -ENOTDIR:
	case -ENXIO:
		return BLOBSTORE_CAUSE_NO_PATH;
	case -EACCES:
	case -EPERM:
		return BLOBSTORE_CAUSE_NOT_PRIVILEGED;
	case -EBUSY:
		return BLOBSTORE_CAUSE_DEVICE_IN_USE;
	case -EEXIST:
		return BLOBSTORE_CAUSE_OTHER_OWNER;
	case -EUCLEAN:
		return BLOBSTORE_CAUSE_BAD_STORE;
	case -EOPNOTSUPP:
		return BLOBSTORE_CAUSE_UNSUPPORTED;
	case -ENOMEM:
		return BLOBSTORE_CAUSE_NO_MEMORY;
	default:
		return BLOBSTORE_CAUSE_IO_ERROR;
	}
}

void bs_note(struct bs_report *report, const char *fmt, ...)
{
	va_list args;

	if (!report || report->nr_notes == BS_REPORT_NOTES)
		return;
	va_start(args, fmt);
	vsnprintf(report->notes[report->nr_notes++], BS_REPORT_TEXT, fmt, args);
	va_end(args);
}
