// SPDX-License-Identifier: GPL-2.0
/* Comparing a running store with its model. */
#include "rig.h"

static const char *const listings[] = { "not listed", "listed as data", "listed as zeros" };

void audit_facts(struct rig *rig)
{
	struct view found, expected;
	const char *difference;

	view_of_store(&found, rig, rig->model.store);
	view_of_model(&expected, &rig->model);
	difference = view_differs(&found, &expected);
	if (difference)
		die("%s", difference);
}

void audit_content(struct rig *rig, int index)
{
	const struct blob *blob = &rig->model.blobs[index];
	struct op op = { .kind = OP_READ, .blob = { index }, .count = blob_sectors(blob) };
	int fd;

	if (!blob_named(blob) || blob->hidden)
		return;
	expect_success(op_run(rig, &op), blob->name);
	fd = rig_fd(rig, index);
	if (lseek(fd, 0, SEEK_END) != (off_t)op.count * SECTOR)
		die("the device of %s has the wrong size", blob->name);
	if (blob->read_only && !io_write(fd, 0, BLOCK_SECTORS, 1, false))
		die("%s is read-only, and took a write", blob->name);
}

static const struct blob *oldest_ancestor(const struct model *model, const struct blob *blob)
{
	while (blob->parent != NONE)
		blob = &model->blobs[blob->parent];
	return blob;
}

void audit_degraded(struct rig *rig)
{
	for (const struct blob *blob = rig->model.blobs; blob < rig->model.blobs + MAX_BLOBS;
	     blob++) {
		bool degraded;

		if (!blob_named(blob))
			continue;
		begin_blob(BLOBSTORE_CMD_BLOB_GET, rig->model.store, blob->name);
		degraded = ask_u64(BLOBSTORE_A_STATE) == BLOBSTORE_BLOB_DEGRADED;
		if (degraded != (oldest_ancestor(&rig->model, blob)->external != NONE))
			die("with no external parents, %s is %sdegraded", blob->name,
			    degraded ? "" : "not ");
	}
}

static void list_range(u8 *listed, const struct blob *blob, const struct blobstore_range *range,
		       u64 *end)
{
	if (range->offset < *end || !range->length || range->offset % BLOCK ||
	    range->offset + range->length > (u64)blob_blocks(blob) * BLOCK)
		die("diff of %s has a bad range: %llu+%llu", blob->name, range->offset,
		    range->length);
	*end = range->offset + range->length;
	memset(listed + range->offset / BLOCK,
	       range->flags & BLOBSTORE_RANGE_ZERO ? BSF_ZERO : BSF_WRITTEN,
	       bsf_ceil(range->length, BLOCK));
}

/* One enum bsf_state for each block, with INHERIT for those that are not listed. */
static u8 *ask_diff(const struct model *model, const struct blob *blob, int since)
{
	u8 *listed = allocate(blob_blocks(blob));
	struct blobstore_range range;
	struct bsc_reply reply;
	u64 end = 0;

	begin_blob_dump(BLOBSTORE_CMD_BLOB_DIFF, model->store, blob->name);
	if (since != NONE)
		bsc_put_ref(&conn, BLOBSTORE_A_PARENT, model->store, model->blobs[since].name);
	expect(bsc_send(&conn, &reply));
	for (size_t i = 0; i < reply.count; i++) {
		for (size_t j = 0; bsc_range(reply.msg[i], j, &range); j++)
			list_range(listed, blob, &range, &end);
	}
	bsc_reply_free(&reply);
	return listed;
}

/* Whether applying the listing to the ancestor's block, or to zeros, gives the blob's. */
static bool reproduces(const struct model *model, const struct blob *blob, int since, u32 block,
		       u8 listed)
{
	for (u32 sector = block * BLOCK_SECTORS; sector < (block + 1) * BLOCK_SECTORS; sector++) {
		u32 base = since == NONE || listed ? 0 : model->blobs[since].stamp[sector];

		if (listed != BSF_WRITTEN && blob->stamp[sector] != base)
			return false;
	}
	return true;
}

static bool is_exact(const struct model *model, const struct blob *blob, int since, u32 block,
		     u8 listed)
{
	enum bsf_state state = model_resolve(model, blob, block, since);

	/* Where a resize left a hole, or a snapshot is too short, zeros need not be listed. */
	if (state == BSF_HOLE)
		return listed == BSF_INHERIT || (since != NONE && listed == BSF_ZERO);
	return listed == (state == BSF_ZERO && since == NONE ? BSF_INHERIT : state);
}

static void audit_diff(const struct model *model, const struct blob *blob, int since)
{
	u8 *listed = ask_diff(model, blob, since);
	bool vague = blob->vague;

	for (int i = blob->parent; i != NONE; i = model->blobs[i].parent)
		vague |= model->blobs[i].vague;
	for (u32 block = 0; block < blob_blocks(blob); block++) {
		if (!reproduces(model, blob, since, block, listed[block]) ||
		    (!vague && !is_exact(model, blob, since, block, listed[block])))
			die("diff of %s since %s: block %u (sector %u) is wrongly %s", blob->name,
			    since == NONE ? "the start" : model->blobs[since].name, block,
			    block * BLOCK_SECTORS, listings[listed[block]]);
	}
	free(listed);
}

static void audit_usage(const struct blob *blob, const struct view_blob *found)
{
	u64 written = 0, least = 0, most = 0;

	for (u32 first = 0; first < blob_blocks(blob); first += grain_blocks()) {
		u32 blocks = 0;

		for (u32 i = 0; i < grain_blocks(); i++)
			blocks += blob->state[first + i] == BSF_WRITTEN;
		written += blocks * BLOCK;
		least += blocks || !blob->thin;
		most += blocks || !blob->thin || blob->kept[first / cluster_blocks()];
	}
	least = bsf_ceil(least * grain_blocks(), cluster_blocks());
	most = bsf_ceil(most * grain_blocks(), cluster_blocks());
	if (found->written != written || found->clusters < least || found->clusters > most)
		die("%s has %llu bytes written in %llu clusters, not %llu in %llu to %llu",
		    blob->name, found->written, found->clusters, written, least, most);
}

static void audit_owners(const struct model *model, const struct view *view)
{
	u64 used = store_u64(model->store, BLOBSTORE_A_DATA_CLUSTERS) * opt.cluster_size -
		   store_u64(model->store, BLOBSTORE_A_FREE), least = 0, most = 0;

	/* A blob's count of clusters is rounded up. */
	for (const struct view_blob *blob = view->blobs; blob < view->blobs + view->count; blob++) {
		u64 bytes = blob->clusters * opt.cluster_size;

		most += bytes;
		if (bytes)
			least += max_t(u64, blob->written,
				       bytes - opt.cluster_size + grain_blocks() * BLOCK);
	}
	for (int i = 0; i < MAX_BLOBS; i++)
		most += model->blobs[i].deleted ? model->blobs[i].clusters * opt.cluster_size : 0;
	if (used < least || used > most)
		die("%llu bytes are used, and the blobs own %llu to %llu", used, least, most);
}

/* Promise 8, which needs no model. */
static void audit_sum(const char *store)
{
	u64 used[2] = {}, deleted = store_u64(store, BLOBSTORE_A_DELETED_USED), rest;
	struct bsc_reply blobs;

	bsc_begin_dump(&conn, BLOBSTORE_CMD_BLOB_GET);
	bsc_put_str(&conn, BLOBSTORE_A_STORE, store);
	bsc_put_bool(&conn, BLOBSTORE_A_DELETED, true);
	expect(bsc_send(&conn, &blobs));
	for (size_t i = 0; i < blobs.count; i++)
		used[bsc_bool(blobs.msg[i], BLOBSTORE_A_DELETED)] +=
			bsc_u64(blobs.msg[i], BLOBSTORE_A_USED);
	bsc_reply_free(&blobs);
	if (used[true] != deleted)
		die("deleted blobs use %llu bytes, and those that are listed %llu", deleted,
		    used[true]);
	rest = store_u64(store, BLOBSTORE_A_SIZE) - store_u64(store, BLOBSTORE_A_FREE) -
	       store_u64(store, BLOBSTORE_A_OVERHEAD);
	if (used[false] + deleted != rest)
		die("%llu bytes are neither free nor overhead, and the blobs use %llu", rest,
		    used[false] + deleted);
}

static void audit_blob(const struct model *model, const struct blob *blob,
		       const struct view_blob *found)
{
	io_compare(blob->name, 0, blob_sectors(blob), found->stamps, blob->stamp);
	if (!blob->vague)
		audit_usage(blob, found);
	audit_diff(model, blob, NONE);
	for (int i = blob->parent; i != NONE; i = model->blobs[i].parent) {
		if (!model->blobs[i].deleted)
			audit_diff(model, blob, i);
	}
}

void audit_all(struct rig *rig)
{
	struct model *model = &rig->model;
	struct view view;

	trace("audit");
	expect(store_wait(model->store, model->prefix));
	model->copying = NONE;
	audit_facts(rig);
	view_of_store(&view, rig, model->store);
	view_read(&view);
	for (const struct blob *blob = model->blobs; blob < model->blobs + MAX_BLOBS; blob++) {
		if (blob_named(blob))
			audit_blob(model, blob, view_find(&view, blob->name));
	}
	if (!*model->prefix) {
		audit_owners(model, &view);
		audit_sum(model->store);
	}
	view_free(&view);
}
