// SPDX-License-Identifier: GPL-2.0
/* Random operations on a store with no free cluster: only those that need one may fail. */
#include "rig.h"

/* A thick blob, which the model knows nothing of, takes every free cluster. */
static void fill_store(const char *store)
{
	u64 free;

	expect(store_wait(store, ""));
	free = store_u64(store, BLOBSTORE_A_FREE_CLUSTERS);
	if (!free)
		return;
	begin_blob(BLOBSTORE_CMD_BLOB_GET, store, "filler");
	free = free * opt.cluster_size + ask_u64(BLOBSTORE_A_SIZE);
	begin_blob(BLOBSTORE_CMD_BLOB_RESIZE, store, "filler");
	bsc_put_u64(&conn, BLOBSTORE_A_SIZE, free);
	expect(bsc_send(&conn, NULL));
}

static void empty_store(const char *store)
{
	begin_blob(BLOBSTORE_CMD_BLOB_RESIZE, store, "filler");
	bsc_put_u64(&conn, BLOBSTORE_A_SIZE, opt.cluster_size);
	bsc_put_flag(&conn, BLOBSTORE_A_SHRINK);
	expect(bsc_send(&conn, NULL));
	expect(store_wait(store, ""));
}

/* Whether it leaves data where the blob has no space yet. */
static bool needs_space(const struct model *model, const struct op *op)
{
	const struct blob *blob = &model->blobs[op->blob[0]];
	struct model after;
	bool needs = false;

	if (!op_is_io(op->kind))
		return op->kind >= OP_INFLATE && op->kind <= OP_FLATTEN;
	model_copy(&after, model);
	op_apply(&after, op);
	for (u32 block = 0; block < blob_blocks(blob); block += grain_blocks())
		needs |= !memchr(blob->state + block, BSF_WRITTEN, grain_blocks()) &&
			 memchr(after.blobs[op->blob[0]].state + block, BSF_WRITTEN,
				grain_blocks());
	model_free(&after);
	return needs && blob->thin;
}

/* Returns whether it was refused, and then succeeded once there was room. */
static bool step_when_full(struct rig *rig, const struct op *op)
{
	const struct blob *blob = &rig->model.blobs[op->blob[0]];
	bool may_fail = needs_space(&rig->model, op) || (op->kind == OP_CREATE && op->flag) ||
			op->kind == OP_PUBLISH || (op->kind == OP_GROW && !blob->thin);
	int err;

	if (rig->model.attached)
		fill_store(rig->model.store);
	err = rig_try(rig, op);
	if (err != -ENOSPC || !may_fail) {
		expect_success(err, "with the store full");
		return false;
	}
	bsc_close(&conn);
	empty_store(rig->model.store);
	rig_do(rig, op);
	return true;
}

void cmd_full(void)
{
	struct rig *rig = rig_on_ramdisk(rig_device_size());
	u32 refused = 0;
	struct op op;

	strcpy(rig->model.prefix, "m");
	begin_create(rig->model.store, "filler", opt.cluster_size);
	bsc_put_bool(&conn, BLOBSTORE_A_THIN, false);
	/* The first checksummed blob needs space for the table. */
	bsc_put_bool(&conn, BLOBSTORE_A_CHECKSUM, opt.checksum);
	expect(bsc_send(&conn, NULL));
	while (rig->model.step < opt.ops || rig_missing(rig) || !rig->model.attached) {
		op_plan_any(&rig->model, rig->done, &op);
		op.manner = JOB_AWAITED;
		/* On a full store, a discard may leave a part of a block as it is. */
		if (op.kind == OP_DISCARD && (op.first | op.count) % BLOCK_SECTORS)
			continue;
		refused += step_when_full(rig, &op);
		if (rig->model.attached && one_in(AUDIT_EVERY))
			audit_all(rig);
	}
	expect(blob_delete(rig->model.store, "filler"));
	audit_all(rig);
	rig_finish(rig, rig->model.store);
	if (!refused)
		die("the store was never too full");
	printf("%u operations on a full store, %u refused\n", rig->model.step, refused);
}
