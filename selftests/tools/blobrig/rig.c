// SPDX-License-Identifier: GPL-2.0
/* Setting a rig up, stepping it, and taking it down. */
#include "rig.h"

#define METADATA_ROOM	(8 * MIB)	/* with the margins */

u64 rig_device_size(void)
{
	u64 eighth = ((opt.blobs + 2) * opt.blob_size + METADATA_ROOM) / 7;

	return 8 * (bsf_ceil(eighth, opt.cluster_size) + 1) * opt.cluster_size;
}

static void rig_remove(void *object)
{
	struct rig *rig = object;

	model_free(&rig->model);
	for (int i = 0; i < EXTERNALS; i++)
		cleanup_run(rig->externals[i]);
	free(rig);
}

struct rig *rig_new(void)
{
	struct rig *rig = allocate(sizeof(*rig));

	for (int i = 0; i < EXTERNALS; i++) {
		struct ramdisk *disk = ramdisk_new((u64)external_sectors(i) * SECTOR,
						   i ? SECTOR : 0);

		for (u32 sector = 0; sector < external_sectors(i); sector++)
			stamp_fill(disk->bytes + (u64)sector * SECTOR, external_stamp(i, sector));
		ramdisk_stop_writing(disk);
		rig->externals[i] = disk;
		rig->external_paths[i] = i ? disk->device : disk->file;
	}
	cleanup_push(rig_remove, rig);
	return rig;
}

void rig_format(struct rig *rig, struct ramdisk *disk)
{
	static u32 serial;
	char store[NAME_SIZE];

	snprintf(store, sizeof(store), "rig%d.%u", getpid(), serial++);
	model_free(&rig->model);
	model_init(&rig->model, store);
	rig->image = disk->file;
	/* What the disk held before must never show. SPDK's format clears it. */
	poison(disk->bytes, min_t(u64, disk->size, 32 * MIB));
	offline_format(disk->file, disk->size / 8 * 7, store);
}

static void rig_stop(void *fds)
{
	struct rig *rig = container_of(fds, struct rig, fds);

	rig_close_all(rig);
	store_abandon(rig->device);
}

void rig_start(struct rig *rig, char *device)
{
	rig->device = device;
	cleanup_push(rig_stop, rig->fds);
	expect(op_run(rig, &(struct op){ .kind = OP_ATTACH }));
	rig->model.attached = true;
	rig->model.low_space = store_u64(rig->model.store, BLOBSTORE_A_LOW_SPACE) /
			       opt.cluster_size;
	rig->first_size = store_u64(rig->model.store, BLOBSTORE_A_SIZE);
}

struct rig *rig_on_ramdisk(u64 size)
{
	struct ramdisk *disk = ramdisk_new(size, opt.sector_size);
	struct rig *rig = rig_new();

	rig->disk = disk;
	rig_format(rig, disk);
	rig_start(rig, disk->device);
	return rig;
}

int rig_fd(struct rig *rig, int index)
{
	int fd = rig->fds[index] ?: blob_open(rig->model.store, rig->model.blobs[index].name);

	if (fd > 0)
		rig->fds[index] = fd;
	return fd;
}

static int stop_if_open(const struct bsc_msg *blob, void *context)
{
	return bsc_bool(blob, BLOBSTORE_A_OPEN) ? -EINPROGRESS : 0;
}

/* An asynchronous write lets go of its file a moment after it has completed. */
void rig_close(struct rig *rig, int index)
{
	if (!rig->fds[index])
		return;
	close(rig->fds[index]);
	rig->fds[index] = 0;
	begin_blob(BLOBSTORE_CMD_BLOB_GET, rig->model.store, rig->model.blobs[index].name);
	for (u32 ms = 0; ms < 10000 && bsc_stream(&conn, stop_if_open, NULL) == -EINPROGRESS; ms++)
		usleep(1000);
}

void rig_close_all(struct rig *rig)
{
	for (int i = 0; i < MAX_BLOBS; i++)
		rig_close(rig, i);
}

int rig_try(struct rig *rig, const struct op *op)
{
	int err;

	op_trace(&rig->model, op);
	err = op_run(rig, op);
	if (err)
		return err;
	op_apply(&rig->model, op);
	rig->done[op->kind]++;
	return 0;
}

void rig_do(struct rig *rig, const struct op *op)
{
	expect_success(rig_try(rig, op), op_name(op->kind));
}

/* An operation that brings one of @kind nearer: it makes room for blobs, or makes blobs. */
static enum op_kind stepping_stone(const struct model *model, enum op_kind kind)
{
	static const enum op_kind makers[] = { OP_CREATE, OP_CREATE, OP_SNAPSHOT, OP_WRITE };
	u32 used = 0;

	if (!model->attached)
		return OP_ATTACH;
	if (kind == OP_ATTACH)
		return OP_DETACH;
	for (int i = 0; i < MAX_BLOBS; i++)
		used += model->blobs[i].used;
	return used + 2 > opt.blobs ? OP_DELETE : makers[random_below(ARRAY_SIZE(makers))];
}

void rig_reach(struct rig *rig, enum op_kind kind, struct op *op)
{
	while (!op_plan(&rig->model, kind, op)) {
		if (op_plan(&rig->model, stepping_stone(&rig->model, kind), op))
			rig_do(rig, op);
	}
}

const char *rig_missing(const struct rig *rig)
{
	for (enum op_kind kind = 0; kind < OP_KINDS; kind++) {
		if (!rig->done[kind] && op_applies(&rig->model, kind))
			return op_name(kind);
	}
	return NULL;
}

static void expect_empty(const char *store)
{
	u64 data = store_u64(store, BLOBSTORE_A_DATA_CLUSTERS);
	u64 free = store_u64(store, BLOBSTORE_A_FREE_CLUSTERS);
	u64 pages = store_u64(store, BLOBSTORE_A_METADATA_PAGES) -
		    store_u64(store, BLOBSTORE_A_FREE_METADATA_PAGES);

	/* One page holds the store's name. */
	if (free != data || pages != 1)
		die("with no blob left, %llu clusters and %llu pages are used", data - free, pages);
}

/* An SPDK store keeps some snapshots until their clones have gone. Returns how many it kept. */
static u32 delete_all(struct rig *rig, const char *store)
{
	struct view view;
	u32 kept = 0;

	view_of_store(&view, rig, store);
	for (u32 i = 0, start = random_below(view.count); i < view.count; i++) {
		const char *name = view.blobs[(start + i) % view.count].name;
		int err;

		trace("at the end: delete %s", name);
		err = blob_delete(store, name);
		if (err == -EOPNOTSUPP && opt.spdk && kept + 1 < view.count)
			kept++;
		else
			expect_success(err, name);
	}
	return kept;
}

void rig_finish(struct rig *rig, const char *store)
{
	rig_close_all(rig);
	while (delete_all(rig, store))
		trace("and again");
	expect(store_wait(store, ""));
	expect_empty(store);
	expect(store_detach(store, false));
	offline_check(rig->image);
	cleanup_run(rig->fds);
}
