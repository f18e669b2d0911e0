// SPDX-License-Identifier: GPL-2.0
#include <linux/kernel.h>

#include "device/report.h"

int bs_fail(struct bs_report *report, int err, const char *fmt, ...)
{
	va_list args;

	if (!report)
		return err;
	va_start(args, fmt);
	vsnprintf(report->error, sizeof(report->error), fmt, args);
	va_end(args);
	return err;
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
