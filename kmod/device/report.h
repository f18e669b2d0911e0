/* SPDX-License-Identifier: GPL-2.0 */
/* What a command has to tell its sender. */
#ifndef BS_REPORT_H
#define BS_REPORT_H

#include <linux/compiler.h>

#define BS_REPORT_TEXT	512
#define BS_REPORT_NOTES	4

struct bs_sender;

/* Starts out zeroed. Where nobody listens, a NULL report will do. */
struct bs_report {
	struct bs_sender *sender;	/* of the command, or NULL in a job */
	char error[BS_REPORT_TEXT];
	char notes[BS_REPORT_NOTES][BS_REPORT_TEXT];
	unsigned int nr_notes;
};

/* Names the object, the cause and the way out, and returns @err. */
__printf(3, 4) int bs_fail(struct bs_report *report, int err, const char *fmt, ...);
/* Notes past the last that fits are dropped. */
__printf(2, 3) void bs_note(struct bs_report *report, const char *fmt, ...);

#endif
