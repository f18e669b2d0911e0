// SPDX-License-Identifier: GPL-2.0
/* Choosing random operations that the model's state allows. */
#include "model.h"

/* What an operation asks of the blobs that it acts on. */
#define ANY		0x00
#define VISIBLE		0x01
#define WRITABLE	0x02
#define READ_ONLY	0x04
#define HAS_PARENT	0x08
#define REBASABLE	0x10
/* And of the store. */
#define QUIET		0x20	/* a job that is still running could refuse it */
#define ALONE		0x40
#define NATIVE		0x80

struct op_type {
	const char *name;
	u32 weight;
	u32 acts_on, makes;	/* blobs */
	u32 needs;
	bool (*plan)(const struct model *model, const struct blob *blob, struct op *op);
};

static bool suits(const struct model *model, const struct blob *blob, u32 needs)
{
	if (!blob_named(blob) || (needs & VISIBLE && blob->hidden))
		return false;
	if (needs & (blob->read_only ? WRITABLE : READ_ONLY))
		return false;
	if (needs & HAS_PARENT && blob->parent == NONE && blob->external == NONE)
		return false;
	return !(needs & REBASABLE) ||
	       (blob->thin && !blob->vague && !memchr(blob->state, BSF_HOLE, blob_blocks(blob)) &&
		(blob->parent == NONE || !model->blobs[blob->parent].deleted));
}

static int pick(const struct model *model, u32 needs, int except)
{
	int chosen = NONE, seen = 0;

	for (int i = 0; i < MAX_BLOBS; i++) {
		if (i != except && suits(model, &model->blobs[i], needs) && one_in(++seen))
			chosen = i;
	}
	return chosen;
}

/* Ranges crowd around a few places, so that they overlap and straddle map pages. */
static u32 pick_start(u32 sectors)
{
	static const u32 bitmap = BSF_BITMAP_BLOCKS * BLOCK_SECTORS;
	u32 places[] = { 0, sectors / 2, sectors, bitmap,
			 BSF_MAP_PAGE_CLUSTERS * cluster_sectors() };
	u32 place = places[random_below(ARRAY_SIZE(places))];

	if (place > sectors || one_in(3))
		return random_below(sectors);
	return (place + 2 * sectors - cluster_sectors() + random_below(2 * cluster_sectors())) %
	       sectors;
}

static void pick_range(struct op *op, u32 sectors, u32 sector_size)
{
	u32 smallest = sector_size / SECTOR;
	u32 units[] = { smallest, smallest, BLOCK_SECTORS, BLOCK_SECTORS, cluster_sectors() };
	u32 unit = units[random_below(ARRAY_SIZE(units))];
	u32 longest = unit == cluster_sectors() ? 2 : one_in(8) ? 3 * cluster_sectors() / unit : 10;

	op->first = pick_start(sectors) / unit * unit;
	op->count = min_t(u32, (1 + random_below(longest)) * unit, sectors - op->first);
	if (op->kind >= OP_DISCARD && op->kind <= OP_ZERO && one_in(16))
		op->count = sectors - op->first;
}

static bool plan_io(const struct model *model, const struct blob *blob, struct op *op)
{
	if (model->copying != NONE && suits(model, &model->blobs[model->copying],
					    VISIBLE | WRITABLE)) {
		op->blob[0] = model->copying;
		blob = &model->blobs[model->copying];
	}
	pick_range(op, blob_sectors(blob), blob->sector_size);
	return true;
}

static bool plan_create(const struct model *model, const struct blob *blob, struct op *op)
{
	op->clusters = one_in(2) ? max_clusters() : 1 + random_below(max_clusters());
	op->flag = one_in(4);
	op->checksum = opt.checksum;
	pick_range(op, op->clusters * cluster_sectors(), op->sector_size);
	return true;
}

static bool plan_clone(const struct model *model, const struct blob *blob, struct op *op)
{
	op->source = pick(model, READ_ONLY, NONE);
	if (op->source == NONE)
		return false;
	op->clusters = model->blobs[op->source].clusters;
	op->checksum = model->blobs[op->source].checksum;
	return true;
}

static bool plan_external(const struct model *model, const struct blob *blob, struct op *op)
{
	op->source = random_below(EXTERNALS);
	op->clusters = bsf_ceil(external_sectors(op->source), cluster_sectors());
	op->checksum = opt.checksum;
	return true;
}

static bool plan_grow(const struct model *model, const struct blob *blob, struct op *op)
{
	op->clusters = blob->clusters + 1 + random_below(max_clusters() - blob->clusters);
	return op->clusters <= max_clusters();
}

static bool plan_shrink(const struct model *model, const struct blob *blob, struct op *op)
{
	op->clusters = random_below(blob->clusters);
	return op->clusters;
}

static bool plan_rebase(const struct model *model, const struct blob *blob, struct op *op)
{
	op->source = pick(model, READ_ONLY, NONE);
	return op->source != NONE;
}

static bool plan_job(const struct model *model, const struct blob *blob, struct op *op)
{
	op->manner = random_below(JOB_MANNERS);
	return true;
}

static bool plan_read_only(const struct model *model, const struct blob *blob, struct op *op)
{
	op->flag = !blob->read_only;
	return !model_clones(model, op->blob[0]);
}

static bool plan_hidden(const struct model *model, const struct blob *blob, struct op *op)
{
	op->flag = !blob->hidden;
	return blob->hidden || one_in(3);
}

static bool plan_partitions(const struct model *model, const struct blob *blob, struct op *op)
{
	op->flag = !blob->partitions;
	return true;
}

static bool plan_xattr(const struct model *model, const struct blob *blob, struct op *op)
{
	for (int i = 0; i < XATTRS; i++) {
		op->xattr[i] = blob->xattr[i];
		if (!i || one_in(2))
			op->xattr[i] = blob->xattr[i] && one_in(3) ? 0 : 1 + random_below(1 << 30);
	}
	return true;
}

static bool plan_store_set(const struct model *model, const struct blob *blob, struct op *op)
{
	snprintf(op->name[0], NAME_SIZE, "rig%d-%u", getpid(), model->step + 1);
	op->clusters = random_below(8);
	op->source = one_in(3) ? NONE : pick(model, ANY, NONE);
	return true;
}

static bool plan_store_grow(const struct model *model, const struct blob *blob, struct op *op)
{
	return !model->grown;
}

static bool plan_attach(const struct model *model, const struct blob *blob, struct op *op)
{
	op->flag = one_in(3);
	return true;
}

static const struct op_type types[OP_KINDS] = {
	[OP_READ] = { "read", 60, 1, 0, VISIBLE, plan_io },
	[OP_WRITE] = { "write", 240, 1, 0, VISIBLE | WRITABLE, plan_io },
	[OP_WRITE_FUA] = { "write-fua", 40, 1, 0, VISIBLE | WRITABLE, plan_io },
	[OP_DISCARD] = { "discard", 40, 1, 0, VISIBLE | WRITABLE, plan_io },
	[OP_PUNCH] = { "punch", 20, 1, 0, VISIBLE | WRITABLE, plan_io },
	[OP_ZERO] = { "zero", 20, 1, 0, VISIBLE | WRITABLE, plan_io },
	[OP_FLUSH] = { "flush", 40, 1, 0, VISIBLE | WRITABLE },
	[OP_CREATE] = { "create", 4, 0, 1, ANY, plan_create },
	[OP_PUBLISH] = { "publish", 1, 0, 1, ANY, plan_create },
	[OP_CLONE] = { "clone", 10, 0, 1, ANY, plan_clone },
	[OP_CLONE_EXTERNAL] = { "clone-external", 3, 0, 1, ANY, plan_external },
	[OP_SNAPSHOT] = { "snapshot", 16, 1, 1, WRITABLE },
	[OP_SNAPSHOT_PAIR] = { "snapshot-pair", 4, 2, 2, WRITABLE },
	[OP_DELETE] = { "delete", 12, 1, 0, ANY },
	[OP_DELETE_PAIR] = { "delete-pair", 3, 2, 0, ANY },
	[OP_GROW] = { "grow", 8, 1, 0, WRITABLE, plan_grow },
	[OP_SHRINK] = { "shrink", 4, 1, 0, WRITABLE, plan_shrink },
	[OP_RENAME] = { "rename", 2, 1, 0, ANY },
	[OP_ROLLBACK] = { "rollback", 4, 1, 0, WRITABLE | QUIET, plan_rebase },
	[OP_SET_PARENT] = { "set-parent", 3, 1, 0, WRITABLE | REBASABLE | QUIET, plan_rebase },
	[OP_SET_EXTERNAL] = { "set-external", 2, 1, 0, WRITABLE | REBASABLE | QUIET,
			      plan_external },
	[OP_INFLATE] = { "inflate", 2, 1, 0, QUIET, plan_job },
	[OP_DECOUPLE] = { "decouple", 4, 1, 0, HAS_PARENT | QUIET, plan_job },
	[OP_FLATTEN] = { "flatten", 2, 1, 0, QUIET, plan_job },
	[OP_READ_ONLY] = { "read-only", 2, 1, 0, QUIET, plan_read_only },
	[OP_HIDDEN] = { "hidden", 3, 1, 0, NATIVE, plan_hidden },
	[OP_PARTITIONS] = { "partitions", 1, 1, 0, NATIVE, plan_partitions },
	[OP_XATTR] = { "xattr", 4, 1, 0, ANY, plan_xattr },
	[OP_STORE_SET] = { "store-set", 1, 0, 0, ALONE, plan_store_set },
	[OP_STORE_GROW] = { "store-grow", 1, 0, 0, ALONE, plan_store_grow },
	[OP_DETACH] = { "detach", 3, 0, 0, ALONE },
	[OP_ATTACH] = { "attach", 3, 0, 0, ALONE, plan_attach },
};

const char *op_name(enum op_kind kind)
{
	return types[kind].name;
}

bool op_applies(const struct model *model, enum op_kind kind)
{
	return !(types[kind].needs & ((model->shared ? ALONE : 0) | (opt.spdk ? NATIVE : 0)));
}

static bool reserve(const struct model *model, u32 count, struct op *op)
{
	u32 found = 0;

	for (int i = 0; i < opt.blobs && found < count; i++) {
		if (!model->blobs[i].used)
			op->made[found++] = i;
	}
	return found == count;
}

bool op_plan(const struct model *model, enum op_kind kind, struct op *op)
{
	const struct op_type *type = &types[kind];

	*op = (struct op){
		.kind = kind, .nr_blobs = type->acts_on, .source = NONE,
		.sector_size = opt.sector_size,
	};
	if (!op_applies(model, kind) || (kind == OP_ATTACH ? model->attached : !model->attached) ||
	    !reserve(model, type->makes, op))
		return false;
	for (u32 i = 0; i < type->acts_on; i++) {
		op->blob[i] = pick(model, type->needs, i ? op->blob[0] : NONE);
		if (op->blob[i] == NONE)
			return false;
	}
	for (u32 i = 0; i < ARRAY_SIZE(op->name); i++)
		snprintf(op->name[i], NAME_SIZE, "%s%c%u", model->prefix, 'a' + i, model->step + 1);
	/* Merges race with whatever follows. Copies race only with I/O and reattaching. */
	op->settle = type->needs & QUIET ||
		     (model->copying != NONE && !op_is_io(kind) && kind < OP_DETACH);
	/* An SPDK store refuses to grow a clone until a larger parent has been merged. */
	op->settle |= opt.spdk && kind == OP_GROW;
	return (!type->plan || type->plan(model, &model->blobs[op->blob[0]], op)) &&
	       (!opt.spdk || spdk_allows(model, op));
}

void op_plan_any(const struct model *model, const u64 *done, struct op *op)
{
	enum op_kind chosen;

	do {
		u32 total = 0;

		chosen = OP_ATTACH;
		for (enum op_kind kind = 0; model->attached && kind < OP_ATTACH; kind++) {
			u32 weight = types[kind].weight + (done[kind] ? 0 : 24);

			total += weight;
			if (random_below(total) < weight)
				chosen = kind;
		}
	} while (!op_plan(model, chosen, op));
}

void op_trace(const struct model *model, const struct op *op)
{
	static const char *const manners[] = { "", " behind I/O", " cancelled first" };
	const struct op_type *type = &types[op->kind];
	char line[180];
	FILE *out = fmemopen(line, sizeof(line), "w");

	for (u32 i = 0; i < op->nr_blobs; i++)
		fprintf(out, " %s", model->blobs[op->blob[i]].name);
	for (u32 i = 0; i < type->makes + (op->kind == OP_RENAME); i++)
		fprintf(out, " -> %s", op->name[i]);
	if (type->plan == plan_external)
		fprintf(out, " of external %d", op->source);
	else if (op->source != NONE)
		fprintf(out, " of %s", model->blobs[op->source].name);
	if (op->count && op->kind != OP_CREATE)
		fprintf(out, " sectors %u..%u", op->first, op->first + op->count - 1);
	if (op->kind == OP_WRITE || op->kind == OP_WRITE_FUA || op->kind == OP_PUBLISH)
		fprintf(out, " stamps %#x..", model->next_stamp);
	if (op->clusters)
		fprintf(out, " clusters %u", op->clusters);
	fprintf(out, "%s%s%c", op->flag ? " +flag" : "", manners[op->manner], 0);
	fclose(out);
	trace("%u: %s%s", model->step + 1, type->name, line);
}
