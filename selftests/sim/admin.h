/* SPDX-License-Identifier: GPL-2.0 */
/* A command on its way. commands.c says what each kind asks for, and admin.c sees it through. */
#ifndef SIM_ADMIN_H
#define SIM_ADMIN_H

#include "store.h"

/* What a command asks of a blob. */
enum {
	WRITABLE = 0x1,
	READ_ONLY = 0x2,
	VISIBLE = 0x4,
	CLOSED = 0x8,
	LIKE_FIRST = 0x10,	/* it has checksums if the plan's first blob has */
	HEAD = 0x20,		/* a volume's own blob */
	SNAPSHOT = 0x40,	/* any other */
	HELD = 0x80,
};

struct plan {
	struct call call;
	struct command *command;
	struct blob *blobs[MAX_BLOBS];
	struct version *versions[MAX_BLOBS];	/* NULL for one that does not change */
	u32 count;
	u32 needs;		/* of the blob that is being picked */
	int refusals[2];	/* errors that the model cannot foresee */
	enum blobstore_cause must_fail;	/* or 0 */
	bool needs_socket;	/* so its sender is never killed */
	bool frees;		/* so it must work on a full store */
	bool upsets_limits;	/* of its blobs: it sets them, or takes space as no guest does */
	bool alone;		/* no other command may start */
	bool sent;
};

struct kind {
	const char *name;
	u32 weight;
	/* True if it succeeded. It may also give up before it has sent anything. */
	bool (*run)(struct plan *plan);
};

extern const struct kind kinds[];

/* A blob that no other command has, or NULL. */
struct blob *plan_claim(struct plan *plan, u32 needs);
/* All those of the volume that the plan lacks. False if another command has one. */
bool plan_claim_snapshots(struct plan *plan, const struct blob *head, u32 needs);
/* The version that the blob will have: so far, a copy of the present one. */
struct version *plan_change(struct plan *plan, struct blob *blob);
/* That of a new blob; NULL if there are enough. */
struct version *plan_create(struct plan *plan);
void plan_rename(struct version *version, u32 index);
struct call *plan_call(struct plan *plan, enum blobstore_cmd cmd, int flags);
/* The same, and names the blob. */
struct call *plan_call_on(struct plan *plan, enum blobstore_cmd cmd, const struct blob *blob);
/* Stops other commands, guests and faults until the plan ends. False if the store has failed. */
bool plan_quieten(struct plan *plan);
/* Waits until no other command runs, and suspends the host. */
bool plan_suspend(struct plan *plan);
/* Sends it, and checks that it did all or nothing. True if it returned success. */
bool plan_send(struct plan *plan);

/* delete.c */

bool delete_blobs(struct plan *plan);
bool delete_volumes(struct plan *plan);
bool ask_dry_run(struct plan *plan);
bool audit(struct plan *plan);
bool hold(struct plan *plan);
bool release(struct plan *plan);

#endif
