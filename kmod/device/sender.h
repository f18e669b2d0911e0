/* SPDX-License-Identifier: GPL-2.0 */
/* The program that sent a command. A worker carries the command out in its name. */
#ifndef BS_SENDER_H
#define BS_SENDER_H

#include <linux/file.h>
#include <linux/fs.h>
#include <linux/kref.h>

struct bs_sender {
	struct kref ref;
	struct path root;
	const struct cred *cred;
	pid_t pid;	/* in its own namespace */
	bool gave_up;	/* it was killed while it waited for the answer; unlocked */
};

/* Describes the current task. NULL without memory. */
struct bs_sender *bs_sender_new(void);
struct bs_sender *bs_sender_get(struct bs_sender *sender);
void bs_sender_put(struct bs_sender *sender);
/* Resolves an absolute path as the sender would, and opens nothing. */
int bs_sender_lookup(const struct bs_sender *sender, const char *name, struct path *found);
/* -ENOTBLK unless @found is a block device, or -EACCES if its mount allows no devices. */
int bs_path_device(const struct path *found, dev_t *devt);
int bs_sender_lookup_device(const struct bs_sender *sender, const char *name, dev_t *devt);

/* In a worker, fput() would leave the file open for a while after the command has ended. */
static inline void bs_file_close(struct file *file)
{
	__fput_sync(file);
}

#endif
