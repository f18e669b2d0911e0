/* SPDX-License-Identifier: GPL-2.0 */
/* A store and its model, driven side by side. */
#ifndef RIG_RIG_H
#define RIG_RIG_H

#include "control.h"
#include "devices.h"
#include "model.h"

#define AUDIT_EVERY	40	/* operations */

struct rig {
	struct model model;
	struct ramdisk *disk;		/* set by rig_on_ramdisk() */
	char *device;
	const char *image;		/* the same bytes, for offline tools */
	struct ramdisk *externals[EXTERNALS];
	const char *external_paths[EXTERNALS];
	struct recorder *recorder;	/* or NULL */
	bool thorough;			/* verify within operations too */
	u64 first_size;			/* before the store grew */
	int fds[MAX_BLOBS];		/* 0 while closed */
	u64 done[OP_KINDS];
};

/* rig.c */
/* Enough for every blob to be full at once, and for the store to grow. */
u64 rig_device_size(void);
/* Makes the external parents. */
struct rig *rig_new(void);
/* Makes an empty store in the first seven eighths of the disk, and a model of it. */
void rig_format(struct rig *rig, struct ramdisk *disk);
/* Attaches what rig_format() made, or a copy of it, from this device. */
void rig_start(struct rig *rig, char *device);
/* All three, on a new disk. */
struct rig *rig_on_ramdisk(u64 size);
/* A descriptor that the rig keeps, or a negative errno. */
int rig_fd(struct rig *rig, int index);
void rig_close(struct rig *rig, int index);
void rig_close_all(struct rig *rig);
/* Runs the operation, and applies it to the model if it succeeded. */
int rig_try(struct rig *rig, const struct op *op);
void rig_do(struct rig *rig, const struct op *op);
/* Plans an operation of this kind, running others until the model allows one. */
void rig_reach(struct rig *rig, enum op_kind kind, struct op *op);
/* The name of a kind of operation that has not run yet, or NULL. */
const char *rig_missing(const struct rig *rig);
/* Deletes every blob, expects all space back, detaches, and checks the store. */
void rig_finish(struct rig *rig, const char *store);

/* spdk.c: runs --spdk-check, if it was given, on the detached store. */
void spdk_check(const struct rig *rig);

/* run.c */
int op_run(struct rig *rig, const struct op *op);
size_t xattr_value(u32 token, u8 *value);

/* view.c: what the module says of a store, or what a model does. */
struct view_blob {
	char name[NAME_SIZE];
	char facts[200];	/* all that a command can change */
	bool hidden;
	u32 sectors;
	u64 clusters, written;
	u32 *stamps;		/* set by view_read() */
};

struct view {
	char store[NAME_SIZE];
	char facts[200];
	u32 count;
	struct view_blob blobs[MAX_BLOBS + 2];	/* by name */
};

void view_of_model(struct view *view, const struct model *model);
void view_of_store(struct view *view, const struct rig *rig, const char *store);
void view_read(struct view *view);
void view_free(struct view *view);
const struct view_blob *view_find(const struct view *view, const char *name);
/* NULL if their facts agree, or else the first that do not, in a static buffer. */
const char *view_differs(const struct view *found, const struct view *expected);

/* audit.c: each dies if the module and the model disagree. */
void audit_facts(struct rig *rig);
void audit_content(struct rig *rig, int index);
void audit_degraded(struct rig *rig);
/* Waits for jobs; then also checks diff, written and every cluster's owner. */
void audit_all(struct rig *rig);

/* crash.c: the model after each step, and what it allows a crash to leave. */
struct history {
	u32 count;
	struct model *steps;	/* by step number */
	bool *io;
};

void history_add(struct history *history, const struct model *model, bool io);
void history_free(struct history *history);
/*
 * Attaches the rig's device, and dies unless the store is as promised for a
 * crash after step @done, during the next one if there is one. Leaves it
 * attached, and its name in @store.
 */
void crash_verify(struct rig *rig, const struct history *history, u32 done, char *store);

/* The commands */
void cmd_model(void);
void cmd_full(void);
void cmd_parallel(void);
void cmd_race(void);
void cmd_power_cut(void);
void cmd_margins(void);
void cmd_bad_disk(void);
void cmd_bad_parent(void);
void cmd_no_memory(void);
void cmd_malformed(void);
void cmd_unprivileged(void);
void cmd_reload(void);
void cmd_hog(void);

#endif
