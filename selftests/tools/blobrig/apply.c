// SPDX-License-Identifier: GPL-2.0
/* What each operation does to the model. */
#include "model.h"

static void make_durable(const struct model *model, struct blob *blob, u32 first, u32 end)
{
	for (u32 sector = first; sector < end; sector++)
		blob->durable[sector] = model->step;
}

static void flush(const struct model *model, struct blob *blob)
{
	make_durable(model, blob, 0, blob_sectors(blob));
	memset(blob->unflushed, 0, blob_blocks(blob));
}

static void apply_write(struct model *model, struct blob *blob, const struct op *op)
{
	for (u32 sector = op->first; sector < op->first + op->count; sector++) {
		blob->stamp[sector] = model->next_stamp++;
		blob->state[sector / BLOCK_SECTORS] = BSF_WRITTEN;
		blob->unflushed[sector / BLOCK_SECTORS] = true;
	}
	if (op->kind == OP_WRITE_FUA)
		make_durable(model, blob, op->first, op->first + op->count);
}

static bool has_vague_ancestor(const struct model *model, const struct blob *blob)
{
	for (int i = blob->parent; i != NONE; i = model->blobs[i].parent) {
		if (model->blobs[i].vague)
			return true;
	}
	return false;
}

static enum bsf_state zeroed(const struct model *model, const struct blob *blob, u32 block,
			     const struct op *op)
{
	bool hole = blob->state[block] == BSF_INHERIT || blob->state[block] == BSF_HOLE;
	bool spare = hole && op->kind == OP_DISCARD;

	if (!model_inherits(model, blob, block))
		return opt.spdk || spare ? BSF_HOLE : BSF_ZERO;
	/* The module need not record a discard of what the ancestors hold no data for. */
	if (spare && (model_resolve(model, blob, block, NONE) != BSF_WRITTEN ||
		      has_vague_ancestor(model, blob)))
		return BSF_HOLE;
	return BSF_ZERO;
}

static void apply_zero(struct model *model, struct blob *blob, const struct op *op)
{
	u32 end = op->first + op->count;

	memset(blob->stamp + op->first, 0, op->count * sizeof(*blob->stamp));
	for (u32 block = op->first / BLOCK_SECTORS; block * BLOCK_SECTORS < end; block++) {
		if (block * BLOCK_SECTORS >= op->first && (block + 1) * BLOCK_SECTORS <= end)
			blob->state[block] = zeroed(model, blob, block, op);
		else if (model_resolve(model, blob, block, NONE) == BSF_WRITTEN)
			blob->state[block] = BSF_WRITTEN;
		else
			blob->vague |= has_vague_ancestor(model, blob);
		blob->unflushed[block] = true;
		if (op->kind == OP_ZERO || (opt.spdk && model_inherits(model, blob, block)))
			blob->kept[block / cluster_blocks()] = true;
	}
}

/*
 * Gives the blob a parent, whose content shows wherever the blob has none. Naming
 * the parent that it has may commit nothing, and so does not flush its writes.
 */
static void rebase(struct model *model, struct blob *blob, int parent, int external)
{
	if (parent != blob->parent || external != blob->external)
		flush(model, blob);
	blob->parent = parent;
	blob->external = external;
	blob->limit = blob->clusters;
	for (u32 sector = 0; sector < blob_sectors(blob); sector++) {
		u32 inherited;

		if (blob->state[sector / BLOCK_SECTORS] != BSF_INHERIT)
			continue;
		inherited = model_inherited(model, blob, sector);
		if (blob->stamp[sector] != inherited)
			make_durable(model, blob, sector, sector + 1);
		blob->stamp[sector] = inherited;
	}
}

/* Forgets all that the blob holds from this cluster on. */
static void cut(struct blob *blob, u32 cluster)
{
	u32 gone = blob->clusters - cluster;

	memset(blob->stamp + cluster * cluster_sectors(), 0, gone * cluster_sectors() * 4);
	memset(blob->state + cluster * cluster_blocks(), BSF_INHERIT, gone * cluster_blocks());
	memset(blob->kept + cluster, 0, gone);
}

static void restart_from(struct model *model, struct blob *blob, int snapshot)
{
	cut(blob, 0);
	blob->clusters = model->blobs[snapshot].clusters;
	blob->thin = true;
	blob->vague = false;
	rebase(model, blob, snapshot, NONE);
	flush(model, blob);
}

static void apply_create(struct model *model, const struct op *op)
{
	struct blob *blob = model_add(model, op->made[0], op->name[0], op->clusters);

	blob->sector_size = op->sector_size;
	blob->checksum = op->checksum;
	if (op->kind == OP_CREATE)
		blob->thin = !op->flag;
	if (op->kind == OP_CLONE)
		rebase(model, blob, op->source, NONE);
	if (op->kind == OP_CLONE_EXTERNAL)
		rebase(model, blob, NONE, op->source);
	if (op->kind == OP_PUBLISH) {
		apply_write(model, blob, op);
		blob->read_only = op->flag;
	}
	flush(model, blob);
}

static void take_snapshot(struct model *model, struct blob *blob, int index, const char *name)
{
	struct blob *snapshot = model_add(model, index, name, blob->clusters);

	snapshot->read_only = true;
	snapshot->sector_size = blob->sector_size;
	snapshot->checksum = blob->checksum;
	snapshot->thin = blob->thin;
	snapshot->parent = blob->parent;
	snapshot->external = blob->external;
	snapshot->limit = blob->limit;
	snapshot->vague = blob->vague;
	memcpy(snapshot->stamp, blob->stamp, blob_sectors(blob) * sizeof(*blob->stamp));
	memcpy(snapshot->state, blob->state, blob_blocks(blob));
	memcpy(snapshot->kept, blob->kept, blob->clusters);
	/* It gives up the space that was never written, though a crash may leave some. */
	if (!blob->thin && !opt.spdk && opt.version != 1) {
		snapshot->thin = true;
		memset(snapshot->kept, true, blob->clusters);
	}
	flush(model, snapshot);
	restart_from(model, blob, index);
}

static void apply_resize(struct model *model, struct blob *blob, u32 clusters)
{
	if (clusters < blob->clusters) {
		cut(blob, clusters);
		blob->limit = min_t(u32, blob->limit, clusters);
	}
	make_durable(model, blob, blob_sectors(blob), clusters * cluster_sectors());
	blob->clusters = clusters;
}

/* With nothing left beneath, a copy need not record zeros. */
static void drop_all_parents(struct model *model, struct blob *blob)
{
	static const u32 zeros[BLOCK_SECTORS];

	for (u32 block = 0; block < blob_blocks(blob); block++) {
		enum bsf_state state = model_resolve(model, blob, block, NONE);

		if (blob->state[block] != BSF_INHERIT || state == BSF_HOLE)
			continue;
		blob->state[block] = state == BSF_ZERO ? BSF_HOLE : state;
		blob->vague |= state == BSF_WRITTEN &&
			       !memcmp(blob->stamp + block * BLOCK_SECTORS, zeros, sizeof(zeros));
	}
	while (blob->parent != NONE)
		model_absorb(model, blob);
	blob->external = NONE;
}

static void apply_job(struct model *model, struct blob *blob, const struct op *op)
{
	int external, parent = model_parent(model, blob, &external);

	if (op->kind == OP_DECOUPLE && parent != NONE) {
		parent = model_parent(model, &model->blobs[parent], &external);
	} else {
		parent = NONE;
		external = NONE;
	}
	if (parent == NONE && external == NONE)
		drop_all_parents(model, blob);
	while (blob->parent != parent)
		model_absorb(model, blob);
	if (op->kind == OP_FLATTEN && !blob->thin)
		memset(blob->kept, true, blob->clusters);
	if (op->kind != OP_DECOUPLE)
		blob->thin = op->kind == OP_FLATTEN;
	if (op->manner == JOB_BEHIND_IO)
		model->copying = op->blob[0];
}

static void apply_detach(struct model *model)
{
	model->attached = false;
	for (struct blob *blob = model->blobs; blob < model->blobs + MAX_BLOBS; blob++) {
		if (!blob->used)
			continue;
		flush(model, blob);
		blob->vague |= opt.spdk;
	}
}

static void apply_to_store(struct model *model, const struct op *op)
{
	switch (op->kind) {
	case OP_STORE_SET:
		strcpy(model->store, op->name[0]);
		model->low_space = op->clusters;
		if (!opt.spdk) {
			model->type = model->step;
			model->super_blob = op->source;
		}
		break;
	case OP_STORE_GROW:
		model->grown = true;
		break;
	case OP_DETACH:
		apply_detach(model);
		break;
	case OP_ATTACH:
		model->attached = true;
		break;
	default:
		apply_create(model, op);
	}
}

static void apply_setting(struct model *model, struct blob *blob, const struct op *op)
{
	if (op->kind == OP_RENAME)
		strcpy(blob->name, op->name[0]);
	if (op->kind == OP_HIDDEN)
		blob->hidden = op->flag;
	if (op->kind == OP_PARTITIONS)
		blob->partitions = op->flag;
	if (op->kind == OP_XATTR)
		memcpy(blob->xattr, op->xattr, sizeof(blob->xattr));
	if (op->kind == OP_READ_ONLY) {
		blob->read_only = op->flag;
		flush(model, blob);
	}
}

static void apply_to_blob(struct model *model, const struct op *op, u32 which)
{
	struct blob *blob = &model->blobs[op->blob[which]];

	switch (op->kind) {
	case OP_READ:
		break;
	case OP_WRITE ... OP_WRITE_FUA:
		apply_write(model, blob, op);
		break;
	case OP_DISCARD ... OP_ZERO:
		apply_zero(model, blob, op);
		break;
	case OP_FLUSH:
		flush(model, blob);
		break;
	case OP_SNAPSHOT ... OP_SNAPSHOT_PAIR:
		take_snapshot(model, blob, op->made[which], op->name[which]);
		break;
	case OP_DELETE ... OP_DELETE_PAIR:
		blob->deleted = true;
		if (model->super_blob == op->blob[which])
			model->super_blob = NONE;
		break;
	case OP_GROW ... OP_SHRINK:
		apply_resize(model, blob, op->clusters);
		break;
	case OP_ROLLBACK:
		restart_from(model, blob, op->source);
		break;
	case OP_SET_PARENT:
		rebase(model, blob, op->source, NONE);
		break;
	case OP_SET_EXTERNAL:
		rebase(model, blob, NONE, op->source);
		break;
	case OP_INFLATE ... OP_FLATTEN:
		apply_job(model, blob, op);
		break;
	default:
		apply_setting(model, blob, op);
	}
}

void op_apply(struct model *model, const struct op *op)
{
	model->step++;
	if (op->settle)
		model->copying = NONE;
	if (!op->nr_blobs)
		apply_to_store(model, op);
	for (u32 which = 0; which < op->nr_blobs; which++)
		apply_to_blob(model, op, which);
	model_collect(model);
}
