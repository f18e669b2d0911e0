// SPDX-License-Identifier: GPL-2.0
/* The model's blobs and their lineage. */
#include "model.h"

static size_t arrays_size(void)
{
	return opt.blob_size / SECTOR * 2 * sizeof(u32) + opt.blob_size / BLOCK * 2 +
	       max_clusters();
}

static void arrays_allocate(struct blob *blob)
{
	blob->stamp = allocate(arrays_size());
	blob->durable = blob->stamp + opt.blob_size / SECTOR;
	blob->state = (u8 *)(blob->durable + opt.blob_size / SECTOR);
	blob->unflushed = blob->state + opt.blob_size / BLOCK;
	blob->kept = blob->unflushed + opt.blob_size / BLOCK;
}

static void blob_free(struct blob *blob)
{
	free(blob->stamp);
	memset(blob, 0, sizeof(*blob));
}

void model_init(struct model *model, const char *store)
{
	*model = (struct model){ .copying = NONE, .super_blob = NONE, .next_stamp = 1 };
	snprintf(model->store, sizeof(model->store), "%s", store);
}

void model_copy(struct model *to, const struct model *from)
{
	*to = *from;
	for (int i = 0; i < MAX_BLOBS; i++) {
		if (!from->blobs[i].used)
			continue;
		arrays_allocate(&to->blobs[i]);
		memcpy(to->blobs[i].stamp, from->blobs[i].stamp, arrays_size());
	}
}

void model_free(struct model *model)
{
	for (int i = 0; i < MAX_BLOBS; i++)
		blob_free(&model->blobs[i]);
}

struct blob *model_add(struct model *model, int index, const char *name, u32 clusters)
{
	struct blob *blob = &model->blobs[index];

	*blob = (struct blob){
		.used = true, .clusters = clusters, .sector_size = opt.sector_size, .thin = true,
		.parent = NONE, .external = NONE, .limit = U32_MAX,
	};
	snprintf(blob->name, sizeof(blob->name), "%s", name);
	arrays_allocate(blob);
	return blob;
}

u32 model_clones(const struct model *model, int index)
{
	u32 clones = 0;

	for (int i = 0; i < MAX_BLOBS; i++)
		clones += model->blobs[i].used && model->blobs[i].parent == index;
	return clones;
}

void model_absorb(struct model *model, struct blob *blob)
{
	const struct blob *parent = &model->blobs[blob->parent];
	u32 reach = min_t(u32, blob->limit, min_t(u32, blob->clusters, parent->clusters));

	for (u32 block = 0; block < reach * cluster_blocks(); block++) {
		if (blob->state[block] == BSF_INHERIT)
			blob->state[block] = parent->state[block];
	}
	for (u32 cluster = 0; cluster < reach; cluster++)
		blob->kept[cluster] |= parent->kept[cluster] || !parent->thin;
	blob->limit = min_t(u32, blob->limit, min_t(u32, parent->clusters, parent->limit));
	blob->vague |= parent->vague;
	blob->parent = parent->parent;
	blob->external = parent->external;
}

static bool collect_one(struct model *model, int index)
{
	if (!model->blobs[index].deleted || model_clones(model, index) > 1)
		return false;
	for (int i = 0; i < MAX_BLOBS; i++) {
		if (model->blobs[i].used && model->blobs[i].parent == index)
			model_absorb(model, &model->blobs[i]);
	}
	blob_free(&model->blobs[index]);
	return true;
}

void model_collect(struct model *model)
{
	bool progress;

	do {
		progress = false;
		for (int i = 0; i < MAX_BLOBS; i++)
			progress |= collect_one(model, i);
	} while (progress);
}

int model_parent(const struct model *model, const struct blob *blob, int *external)
{
	while (blob->parent != NONE && model->blobs[blob->parent].deleted)
		blob = &model->blobs[blob->parent];
	*external = blob->external;
	return blob->parent;
}

enum bsf_state model_resolve(const struct model *model, const struct blob *blob, u32 block,
			     int ancestor)
{
	for (; block < blob_blocks(blob); blob = &model->blobs[blob->parent]) {
		if (blob->state[block] != BSF_INHERIT)
			return blob->state[block];
		if (block / cluster_blocks() >= blob->limit)
			break;
		if (blob->external != NONE &&
		    block * BLOCK_SECTORS < external_sectors(blob->external))
			return BSF_WRITTEN;
		if (blob->parent == NONE)
			break;
		if (blob->parent == ancestor)
			return BSF_INHERIT;
	}
	return BSF_HOLE;
}

bool model_inherits(const struct model *model, const struct blob *blob, u32 block)
{
	if (block / cluster_blocks() >= blob->limit)
		return false;
	if (blob->parent == NONE)
		return blob->external != NONE;
	return block < blob_blocks(&model->blobs[blob->parent]);
}

u32 model_inherited(const struct model *model, const struct blob *blob, u32 sector)
{
	if (blob->external != NONE)
		return external_stamp(blob->external, sector);
	return model->blobs[blob->parent].stamp[sector];
}

/* Neither ends with a cluster, unless SPDK needs it. The first, a file, ends within a block. */
u32 external_sectors(int external)
{
	u32 sectors = (max_clusters() - 1 - external) * cluster_sectors();

	if (opt.spdk)
		return sectors;
	return external ? sectors + BLOCK_SECTORS : sectors + 3;
}

u32 external_stamp(int external, u32 sector)
{
	return sector < external_sectors(external) ? 0xe0000000 + (external << 24) + sector : 0;
}

const char *external_id(int external)
{
	return external ? "11111111-1111-4111-8111-111111111111" :
			  "00000000-0000-4000-8000-000000000000";
}
