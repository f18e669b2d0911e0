// SPDX-License-Identifier: GPL-2.0
/* Failing requests of the store's disk, and of an external parent. */
#include "rig.h"

#define HEALTHY_OPS	16
#define MAX_SPARED	12
#define EXTRA_TRIALS	25

struct trial {
	struct rig *rig;
	struct flaky *flaky;
	struct history history;
	u64 errors, read_only;
};

/* Returns false if the operation failed; it is then the history's last step. */
static bool step(struct trial *trial)
{
	struct rig *rig = trial->rig;
	struct op op;
	int err;

	/* A store that has turned read-only detaches without vouching for unflushed writes. */
	do {
		op_plan_any(&rig->model, rig->done, &op);
	} while (op.kind == OP_DETACH && trial->flaky->failures);
	/* A job that failed behind later steps would undo one that the model counts as done. */
	if (op.manner == JOB_BEHIND_IO)
		op.manner = JOB_AWAITED;
	err = rig_try(rig, &op);
	if (err) {
		trace("failed: %s: %s", strerror(-err), conn.error);
		if (!trial->flaky->failures)
			die("%s failed on a healthy disk", op_name(op.kind));
		op_apply(&rig->model, &op);
		trial->errors++;
	}
	history_add(&trial->history, &rig->model, op_is_io(op.kind));
	return !err;
}

/* After an error, a flush that still succeeds vouches for all that succeeded before. */
static void try_flushes(struct trial *trial, const char *store, u32 done)
{
	struct history *history = &trial->history;

	for (int i = 0; i < MAX_BLOBS; i++) {
		const struct blob *blob = &history->steps[done].blobs[i];
		int fd = blob_named(blob) ? blob_open(store, blob->name) : -ENOENT;
		bool flushed = fd >= 0 && !io_flush(fd);

		if (fd >= 0)
			close(fd);
		for (u32 step = done; flushed && step < history->count; step++) {
			struct blob *later = &history->steps[step].blobs[i];

			for (u32 sector = 0; later->used && sector < blob_sectors(later); sector++)
				later->durable[sector] = max_t(u32, later->durable[sector], done);
		}
	}
}

static void inspect_and_detach(struct trial *trial, const struct bsc_msg *store, u32 done)
{
	const char *name = bsc_str(store, BLOBSTORE_A_STORE);
	int err;

	if (bsc_u32(store, BLOBSTORE_A_STATE) != BLOBSTORE_STORE_READ_WRITE) {
		if (!bsc_str(store, BLOBSTORE_A_REASON))
			die("the store takes no writes, and does not say why");
		trace("the store takes no writes: %s", bsc_str(store, BLOBSTORE_A_REASON));
		trial->read_only++;
	}
	try_flushes(trial, name, done);
	err = store_detach(name, opt.spdk);
	begin_store(BLOBSTORE_CMD_STORE_GET, name);
	if (bsc_send(&conn, NULL) != -ENOENT)
		die("the store cannot be detached: %s", strerror(-err));
}

static void take_down(struct trial *trial, u32 done)
{
	struct bsc_reply stores;

	rig_close_all(trial->rig);
	bsc_close(&conn);
	bsc_begin_dump(&conn, BLOBSTORE_CMD_STORE_GET);
	expect(bsc_send(&conn, &stores));
	for (size_t i = 0; i < stores.count; i++) {
		if (!strcmp(bsc_str(stores.msg[i], BLOBSTORE_A_PATH), trial->rig->device))
			inspect_and_detach(trial, stores.msg[i], done);
	}
	bsc_reply_free(&stores);
}

static void run_trial(struct trial *trial, u32 failing)
{
	struct flaky *flaky = trial->flaky;
	struct rig *rig = trial->rig;
	char store[NAME_SIZE];
	bool healthy = true;
	u32 done;

	history_add(&trial->history, &rig->model, false);
	for (u32 i = random_below(2 * HEALTHY_OPS); i; i--)
		step(trial);
	flaky_arm(flaky, failing, random_below(MAX_SPARED), failing & (failing - 1) || one_in(3));
	for (u32 after = 0; healthy && after < HEALTHY_OPS / 2; after += flaky->failures != 0)
		healthy = step(trial);
	done = rig->model.step - !healthy;
	take_down(trial, done);
	flaky_arm(flaky, 0, 0, false);
	flaky_cut_power(flaky);
	crash_verify(rig, &trial->history, done, store);
	rig_finish(rig, store);
	history_free(&trial->history);
}

void cmd_bad_disk(void)
{
	static const u32 kinds[] = {
		FAIL_READ, FAIL_WRITE, FAIL_FLUSH, FAIL_WRITE, FAIL_READ | FAIL_WRITE | FAIL_FLUSH,
	};
	struct ramdisk *blank = ramdisk_new(rig_device_size(), 0);
	struct trial trial = { .flaky = flaky_new(blank->size, opt.sector_size), .rig = rig_new() };
	char store[NAME_SIZE];
	u32 i;

	rig_format(trial.rig, blank);
	strcpy(store, trial.rig->model.store);
	trial.rig->image = trial.flaky->device;
	/* Which request a fault meets depends on timing, so a short run may need more of them. */
	for (i = 0; i < opt.count || !trial.errors || !trial.read_only; i++) {
		if (i == opt.count + EXTRA_TRIALS)
			die("too few faults had an effect");
		trace("trial %u", i);
		memcpy(trial.flaky->bytes, blank->bytes, blank->size);
		memcpy(trial.flaky->medium, blank->bytes, blank->size);
		model_free(&trial.rig->model);
		model_init(&trial.rig->model, store);
		memset(trial.rig->done, 0, sizeof(trial.rig->done));
		rig_start(trial.rig, trial.flaky->device);
		run_trial(&trial, kinds[i % ARRAY_SIZE(kinds)]);
	}
	printf("%u faults: %llu ended in an error, %llu in a read-only store\n", i, trial.errors,
	       trial.read_only);
}

/* Whether a request for this range has to read the external parent. */
static bool needs_parent(const struct model *model, const struct op *op)
{
	u32 first = op->first / BLOCK_SECTORS, last = (op->first + op->count - 1) / BLOCK_SECTORS;

	for (u32 block = first; block <= last; block++) {
		const struct blob *blob = &model->blobs[op->blob[0]];
		bool partial = block * BLOCK_SECTORS < op->first ||
			       (block + 1) * BLOCK_SECTORS > op->first + op->count;

		if (model_resolve(model, blob, block, NONE) != BSF_WRITTEN)
			continue;
		while (blob->state[block] == BSF_INHERIT && blob->parent != NONE)
			blob = &model->blobs[blob->parent];
		if (blob->state[block] == BSF_INHERIT && (partial || op->kind == OP_READ))
			return true;
	}
	return false;
}

/* Only what needs the parent fails; once the parent is back, the same request succeeds. */
static bool io_without_parent(struct rig *rig, struct flaky *parent)
{
	struct op op;
	bool needed;
	int err;

	if (!op_plan(&rig->model, random_below(OP_PUNCH + 1), &op))
		return false;
	needed = needs_parent(&rig->model, &op);
	flaky_arm(parent, FAIL_READ, 0, true);
	err = rig_try(rig, &op);
	flaky_arm(parent, 0, 0, false);
	if (needed != !!err)
		die("%s %s the failing parent, and gave: %s", op_name(op.kind),
		    needed ? "needs" : "does not need", strerror(-err));
	if (err)
		rig_do(rig, &op);
	return needed;
}

/* A copy that cannot read the parent fails, says why, and leaves the blob as it was. */
static void job_without_parent(struct rig *rig, struct flaky *parent, enum op_kind kind)
{
	struct op op = { .kind = kind, .nr_blobs = 1, .source = NONE, .settle = true };
	struct op whole = { .kind = OP_READ, .count = blob_sectors(&rig->model.blobs[0]) };

	if (needs_parent(&rig->model, &whole)) {
		flaky_arm(parent, FAIL_READ, 0, true);
		if (!rig_try(rig, &op))
			die("%s succeeded without its parent", op_name(kind));
		flaky_arm(parent, 0, 0, false);
		audit_facts(rig);
		audit_content(rig, 0);
	}
	rig_do(rig, &op);
}

static u32 try_one_clone(struct rig *rig, struct flaky *parent)
{
	u32 failed = 0;
	struct op op;

	do {
		op_plan(&rig->model, OP_CLONE_EXTERNAL, &op);
	} while (op.source != 1);
	rig_do(rig, &op);
	for (u32 i = 0; i < opt.ops; i++) {
		failed += io_without_parent(rig, parent);
		if (i == opt.ops / 2 && op_plan(&rig->model, OP_SNAPSHOT, &op))
			rig_do(rig, &op);
	}
	audit_all(rig);
	job_without_parent(rig, parent, one_in(2) ? OP_INFLATE : OP_FLATTEN);
	audit_all(rig);
	while (op_plan(&rig->model, OP_DELETE, &op))
		rig_do(rig, &op);
	return failed;
}

void cmd_bad_parent(void)
{
	struct flaky *parent = flaky_new((u64)external_sectors(1) * SECTOR, opt.sector_size);
	struct rig *rig = rig_on_ramdisk(rig_device_size());
	u32 failed = 0;

	memcpy(parent->bytes, rig->externals[1]->bytes, parent->size);
	rig->external_paths[1] = parent->device;
	for (u32 i = 0; i < opt.count; i++)
		failed += try_one_clone(rig, parent);
	rig_finish(rig, rig->model.store);
	if (parent->writes || !failed)
		die("the parent had %u writes, and %u requests needed it", parent->writes, failed);
	printf("%llu requests beside a failing parent, %u of which needed it\n",
	       opt.count * opt.ops, failed);
}
