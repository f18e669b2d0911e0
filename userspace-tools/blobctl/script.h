/* SPDX-License-Identifier: GPL-2.0 */
/* Reading a batch file, however an editor saved it. */
#ifndef BLOBCTL_SCRIPT_H
#define BLOBCTL_SCRIPT_H

#include "blobctl.h"

#define SCRIPT_LINE_MAX (2 << 20)

/* Zero it, and set @file. Nothing is read ahead, so a pipe may be written a line at a time. */
struct script {
	FILE *file;
	unsigned long line;	/* the number of the last line read */
	bool ended;
	int argc;		/* its words; 0 for a blank line or a comment */
	char **argv;

	enum { SCRIPT_UNREAD, SCRIPT_UTF8, SCRIPT_UTF16LE, SCRIPT_UTF16BE } encoding;
	int pushed_back[2];
	int nr_pushed_back;
	bool after_return;
	char *text;
	size_t length;
};

/* Reads a line. Returns NULL, or what is wrong with it. */
const char *script_next(struct script *script);
void script_free(struct script *script);

#endif
