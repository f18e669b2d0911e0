/* SPDX-License-Identifier: GPL-2.0 */
/* Telling a second path to a store's disk from a copy of that disk. */
#ifndef BS_PATH_H
#define BS_PATH_H

#include "device/device.h"

/* A device or an image file that holds a store. */
struct bs_path {
	const char *name;
	struct file *file;
	struct bsf_device reader;
	struct bsf_image image;	/* only its superblock is used */
	void *stamp, *seen;	/* a unit each */
};

/* NULL if there is no store to be found at @name, or an error. @name must outlive it. */
struct bs_path *bs_path_open(const struct bs_sender *sender, const char *name);
void bs_path_close(struct bs_path *path);
/* False if the two cannot be one store, nor a store and its copy. */
bool bs_supers_alike(const struct bsf_super *a, const struct bsf_super *b);

/* An attached store that a path may lead to. Nothing of it is held while the path is used. */
struct bs_rival {
	const struct bsf_super *sb;
	/* Moves one unit. It fails if the store has gone, or cannot be written. */
	int (*io)(struct bs_rival *rival, enum req_op op, u64 unit, void *buf);
};

/*
 * 1 if @path leads to the rival's disk, 0 if not, or an error. Calls for one
 * rival exclude each other. Unless @may_write, it writes nothing through @path.
 */
int bs_path_leads_to(struct bs_path *path, struct bs_rival *rival, bool may_write);

#endif
