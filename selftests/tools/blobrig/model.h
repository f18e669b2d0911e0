/* SPDX-License-Identifier: GPL-2.0 */
/* What a store should hold, in plain arrays. Nothing here talks to the module. */
#ifndef RIG_MODEL_H
#define RIG_MODEL_H

#include "base.h"

#define MAX_BLOBS	24
#define EXTERNALS	2
#define XATTRS		3
#define NAME_SIZE	32
#define NONE		(-1)

/* Zeros with nothing beneath them, which the module may record as ZERO or as INHERIT. */
#define BSF_HOLE	BSF_PARTIAL

struct blob {
	bool used;
	bool deleted;		/* a nameless snapshot that several clones still need */
	char name[NAME_SIZE];
	u32 clusters;		/* size */
	u32 sector_size;
	bool thin, read_only, hidden, partitions, checksum;
	int parent, external;	/* indexes, or NONE */
	u32 limit;		/* no cluster from this one on inherits */
	u32 xattr[XATTRS];	/* each stands for a value, or is 0 */
	/* state[] is not known: settling filled blocks, or a copy may have left zeros out. */
	bool vague;

	/* One allocation. All are zero past the blob's size. */
	u32 *stamp;		/* for each sector: what it reads as */
	u32 *durable;		/* for each sector: no crash may take it back before this step */
	u8 *state;		/* for each block: enum bsf_state */
	u8 *unflushed;		/* for each block */
	u8 *kept;		/* for each cluster: it may be allocated with no block written */
};

struct model {
	u32 step;		/* operations so far */
	char store[NAME_SIZE];
	char prefix[8];		/* starts the name of each of these blobs */
	bool shared;		/* the store has other users: leave it and their blobs alone */
	bool attached;
	bool grown;
	int copying;		/* a blob whose job may not have ended yet, or NONE */
	u32 low_space;		/* clusters */
	u32 type;		/* stands for the store's type, or is 0 */
	int super_blob;
	u32 next_stamp;
	struct blob blobs[MAX_BLOBS];
};

enum op_kind {
	OP_READ, OP_WRITE, OP_WRITE_FUA, OP_DISCARD, OP_PUNCH, OP_ZERO, OP_FLUSH,
	OP_CREATE, OP_PUBLISH, OP_CLONE, OP_CLONE_EXTERNAL, OP_SNAPSHOT, OP_SNAPSHOT_PAIR,
	OP_DELETE, OP_DELETE_PAIR, OP_GROW, OP_SHRINK, OP_RENAME, OP_ROLLBACK, OP_SET_PARENT,
	OP_SET_EXTERNAL, OP_INFLATE, OP_DECOUPLE, OP_FLATTEN, OP_READ_ONLY, OP_HIDDEN,
	OP_PARTITIONS, OP_XATTR, OP_STORE_SET, OP_STORE_GROW, OP_DETACH, OP_ATTACH,
	OP_KINDS
};

enum job_manner { JOB_AWAITED, JOB_BEHIND_IO, JOB_CANCELLED_FIRST, JOB_MANNERS };

struct op {
	enum op_kind kind;
	bool settle;		/* wait for every job first */
	u32 nr_blobs;
	int blob[2];		/* what it acts on */
	int made[2];		/* free indexes, for the blobs that it makes */
	int source;		/* a snapshot, an external parent or the super blob */
	u32 first, count;	/* sectors */
	u32 clusters;
	u32 sector_size;
	bool flag;		/* thick; the new setting; attach with no external parents */
	bool checksum;
	enum job_manner manner;
	u32 xattr[XATTRS];
	char name[2][NAME_SIZE];
};

static inline bool op_is_io(enum op_kind kind)
{
	return kind <= OP_FLUSH;
}

static inline bool blob_named(const struct blob *blob)
{
	return blob->used && !blob->deleted;
}

static inline u32 blob_sectors(const struct blob *blob)
{
	return blob->clusters * cluster_sectors();
}

static inline u32 blob_blocks(const struct blob *blob)
{
	return blob->clusters * cluster_blocks();
}

static inline u32 max_clusters(void)
{
	return opt.blob_size / opt.cluster_size;
}

/* model.c */
void model_init(struct model *model, const char *store);
void model_copy(struct model *to, const struct model *from);
void model_free(struct model *model);
struct blob *model_add(struct model *model, int index, const char *name, u32 clusters);
/* Frees each deleted blob that has no clone, and merges each that has one. */
void model_collect(struct model *model);
/* The blob takes over what it reads from its parent, and its parent's parent. */
void model_absorb(struct model *model, struct blob *blob);
u32 model_clones(const struct model *model, int index);
/* The blob's nearest ancestor with a name, or NONE; then @external may be set. */
int model_parent(const struct model *model, const struct blob *blob, int *external);

/*
 * Where a block's content comes from, looking no further up than the child of
 * @ancestor: INHERIT means from @ancestor itself, and HOLE from nowhere.
 */
enum bsf_state model_resolve(const struct model *model, const struct blob *blob, u32 block,
			     int ancestor);
/* Whether the block lies over a parent. */
bool model_inherits(const struct model *model, const struct blob *blob, u32 block);
/* What a sector would read as if the blob had never written it. */
u32 model_inherited(const struct model *model, const struct blob *blob, u32 sector);

u32 external_sectors(int external);
u32 external_stamp(int external, u32 sector);
const char *external_id(int external);

/* spdk.c: false for a planned operation that an SPDK store must refuse. */
bool spdk_allows(const struct model *model, const struct op *op);

/* plan.c */
const char *op_name(enum op_kind kind);
/* False for one that these options or this model's user never allow. */
bool op_applies(const struct model *model, enum op_kind kind);
/* False if the model's state allows none of this kind now. */
bool op_plan(const struct model *model, enum op_kind kind, struct op *op);
/* @done counts those of each kind so far: kinds that are still missing are preferred. */
void op_plan_any(const struct model *model, const u64 *done, struct op *op);
void op_trace(const struct model *model, const struct op *op);

/* apply.c */
void op_apply(struct model *model, const struct op *op);

#endif
