// SPDX-License-Identifier: GPL-2.0
/* Random operations on a healthy store, by one process or by many. */
#include <sys/wait.h>

#include "rig.h"

static void delete_and_count(struct rig *rig, const struct op *op)
{
	const char *store = rig->model.store;
	u64 promised, before, freed;

	expect(store_wait(store, ""));
	begin_blob(BLOBSTORE_CMD_BLOB_GET, store, rig->model.blobs[op->blob[0]].name);
	promised = ask_u64(BLOBSTORE_A_RECLAIMABLE);
	before = store_u64(store, BLOBSTORE_A_FREE);
	rig_do(rig, op);
	expect(store_wait(store, ""));
	freed = store_u64(store, BLOBSTORE_A_FREE) - before;
	if (freed != promised)
		die("%llu bytes were reclaimable, and deleting freed %lld", promised, freed);
}

static void step(struct rig *rig)
{
	struct model *model = &rig->model;
	struct op op;

	op_plan_any(model, rig->done, &op);
	if (op.kind == OP_DELETE && !model->shared && one_in(2))
		delete_and_count(rig, &op);
	else
		rig_do(rig, &op);
	if (op.kind == OP_DETACH) {
		offline_check(rig->image);
		spdk_check(rig);
	} else if (op.kind == OP_ATTACH || one_in(AUDIT_EVERY)) {
		audit_all(rig);
	} else if (!op_is_io(op.kind)) {
		if (model->copying == NONE)
			audit_facts(rig);
		for (u32 i = 0; i < op.nr_blobs; i++)
			audit_content(rig, op.blob[i]);
	}
}

static void check_externals(const struct rig *rig)
{
	for (int i = 0; i < EXTERNALS; i++) {
		for (u32 sector = 0; sector < external_sectors(i); sector++) {
			if (stamp_of(rig->externals[i]->bytes + (u64)sector * SECTOR) !=
			    external_stamp(i, sector))
				die("sector %u of external parent %d was written", sector, i);
		}
	}
}

/* Chance alone seldom makes a deep one. */
static void build_chain(struct rig *rig)
{
	struct op op;

	op_plan(&rig->model, OP_CREATE, &op);
	op.clusters = max_clusters();
	rig_do(rig, &op);
	for (u32 i = 0; i < opt.blobs / 2 * 4; i++) {
		rig_reach(rig, i % 4 == 3 ? OP_SNAPSHOT : one_in(4) ? OP_DISCARD : OP_WRITE, &op);
		rig_do(rig, &op);
	}
	audit_all(rig);
}

void cmd_model(void)
{
	struct rig *rig = rig_on_ramdisk(rig_device_size());
	u64 commands = 0;

	rig->thorough = true;
	build_chain(rig);
	while (rig->model.step < opt.ops || rig_missing(rig) || !rig->model.attached)
		step(rig);
	audit_all(rig);
	rig_finish(rig, rig->model.store);
	check_externals(rig);
	for (enum op_kind kind = 0; kind < OP_KINDS; kind++)
		commands += op_is_io(kind) ? 0 : rig->done[kind];
	printf("%u operations, %llu of them commands, %llu reattaches\n", rig->model.step, commands,
	       rig->done[OP_ATTACH]);
}

static _Noreturn void work(struct rig *rig, u32 worker)
{
	bsc_close(&conn);
	opt.seed += worker;
	random_seed(opt.seed);
	rig->thorough = true;
	rig->model.shared = true;
	rig->model.next_stamp += worker << 22;
	snprintf(rig->model.prefix, sizeof(rig->model.prefix), "w%hhu-", worker);
	while (rig->model.step < opt.ops)
		step(rig);
	audit_all(rig);
	rig_close_all(rig);
	for (int i = 0; i < MAX_BLOBS; i++) {
		if (blob_named(&rig->model.blobs[i]))
			expect(blob_delete(rig->model.store, rig->model.blobs[i].name));
	}
	_exit(0);
}

void cmd_parallel(void)
{
	struct rig *rig = rig_on_ramdisk(opt.count * rig_device_size());
	u32 failures = 0;
	int status;

	for (u32 worker = 0; worker < opt.count; worker++) {
		if (!must(fork()))
			work(rig, worker);
	}
	while (wait(&status) > 0)
		failures += status != 0;
	if (failures)
		die("%u processes failed", failures);
	rig_finish(rig, rig->model.store);
	check_externals(rig);
	printf("%llu processes, %llu operations each\n", opt.count, opt.ops);
}
