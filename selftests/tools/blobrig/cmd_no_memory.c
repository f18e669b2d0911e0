// SPDX-License-Identifier: GPL-2.0
/* Failing the first allocation of each command, then the second, and so on to its last. */
#include "rig.h"

static int fail_nth;

/* Has the kernel fail this thread's @nth allocation from now, and returns what was left. */
static u32 arm(u32 nth)
{
	char text[16] = "";
	u32 left;

	must(pread(fail_nth, text, sizeof(text) - 1, 0));
	left = strtoul(text, NULL, 10);
	must(pwrite(fail_nth, text, snprintf(text, sizeof(text), "%u", nth), 0));
	return left;
}

static bool is_attached(const char *store)
{
	begin_store(BLOBSTORE_CMD_STORE_GET, store);
	return !bsc_send(&conn, NULL);
}

static bool took_effect(struct rig *rig, const struct op *op)
{
	struct view found, before;

	if (op->kind >= OP_DETACH)
		return is_attached(rig->model.store) != rig->model.attached;
	if (!is_attached(rig->model.store))
		return true;
	expect(store_wait(rig->model.store, ""));
	view_of_store(&found, rig, rig->model.store);
	view_of_model(&before, &rig->model);
	return view_differs(&found, &before);
}

/* A change can be durable and yet leave a blob with no device; its error gives this way out. */
static void restore_devices(const struct model *model)
{
	for (int i = 0; i < MAX_BLOBS && model->attached; i++) {
		const struct blob *blob = &model->blobs[i];

		if (blob_named(blob) && !blob->hidden)
			expect(blob_set(model->store, blob->name, BLOBSTORE_A_HIDDEN, false));
	}
}

/* A command that failed changed nothing or everything, and can then be repeated. */
static void after_failure(struct rig *rig, const struct op *op)
{
	trace("failed: %s", conn.error);
	bsc_close(&conn);
	if (took_effect(rig, op))
		op_apply(&rig->model, op);
	else if (op->kind >= OP_ROLLBACK && op->kind <= OP_FLATTEN)
		rig_do(rig, op);
	restore_devices(&rig->model);
}

static void prepare(struct rig *rig, enum op_kind kind, struct op *op)
{
	/* Growing again only finds nothing to add. */
	if (kind == OP_STORE_GROW && rig->model.grown) {
		*op = (struct op){ .kind = kind, .source = NONE };
		return;
	}
	rig_reach(rig, kind, op);
	op->manner = JOB_AWAITED;
	op->settle = false;
	if (kind == OP_ATTACH)
		op->flag = false;
	else
		expect(store_wait(rig->model.store, ""));
	rig->model.copying = NONE;
}

/* Returns how many allocations were failed. */
static u32 fail_each(struct rig *rig, enum op_kind kind)
{
	struct op op;

	for (u32 nth = 1;; nth += nth < opt.count ? 1 : 1 + random_below(nth / 4)) {
		bool spent;
		int err;

		prepare(rig, kind, &op);
		trace("allocation %u fails", nth);
		arm(nth);
		err = rig_try(rig, &op);
		spent = !arm(0);
		if (err && !spent)
			expect_success(err, op_name(kind));
		if (err)
			after_failure(rig, &op);
		if (rig->model.attached && !err)
			audit_facts(rig);
		if (!spent)
			return nth - 1;
	}
}

void cmd_no_memory(void)
{
	struct rig *rig = rig_on_ramdisk(rig_device_size());
	u32 total = 0;
	struct op op;

	fail_nth = must(open("/proc/thread-self/fail-nth", O_RDWR));
	for (enum op_kind kind = OP_CREATE; kind < OP_KINDS; kind++) {
		u32 allocations = op_applies(&rig->model, kind) ? fail_each(rig, kind) : 0;

		printf("%s %u, ", op_name(kind), allocations);
		total += allocations;
		if (op_plan(&rig->model, OP_ATTACH, &op))
			rig_do(rig, &op);
		audit_all(rig);
	}
	rig_finish(rig, rig->model.store);
	if (!total)
		die("no allocation was failed");
	printf("%u allocations in all\n", total);
}
