/* SPDX-License-Identifier: GPL-2.0 */
/* What a command has to tell its sender. */
#ifndef BS_REPORT_H
#define BS_REPORT_H

#include <linux/compiler.h>

#include "blobstore.h"

#define BS_REPORT_TEXT	512
#define BS_REPORT_NOTES	4

struct bs_sender;

/* Starts out zeroed. Where nobody listens, a NULL report will do. */
struct bs_report {
	struct bs_sender *sender;	/* of the command, or NULL in a job */
	char error[BS_REPORT_TEXT];
	enum blobstore_cause cause;
	char notes[BS_REPORT_NOTES][BS_REPORT_TEXT];
	unsigned int nr_notes;
};

/*
 * Says what went wrong with which object, and returns @err. Any program may be the
 * sender, so the text names no command or flag: a program adds those from @cause.
 */
__printf(4, 5) int bs_fail(struct bs_report *report, int err, enum blobstore_cause cause,
			   const char *fmt, ...);
/* For an error from opening a path, or from loading the store on it. */
enum blobstore_cause bs_open_cause(int err);
/* Notes past the last that fits are dropped. */
__printf(2, 3) void bs_note(struct bs_report *report, const char *fmt, ...);

#endif
