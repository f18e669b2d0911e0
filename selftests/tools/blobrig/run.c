// SPDX-License-Identifier: GPL-2.0
/* Asking the module for each operation. The model is still as it was before it. */
#include "rig.h"

static int run_read(int fd, const struct blob *blob, const struct op *op)
{
	u32 *found = allocate(op->count * sizeof(*found));
	int err = io_read(fd, op->first, op->count, found);

	if (!err)
		io_compare(blob->name, op->first, op->count, found, blob->stamp + op->first);
	free(found);
	return err;
}

/* dm-log-writes would log a FUA write ahead of an older, unflushed one to the same place. */
static void keep_log_order(struct rig *rig, const struct blob *blob, const struct op *op)
{
	u32 first = op->first / BLOCK_SECTORS, end = bsf_ceil(op->first + op->count, BLOCK_SECTORS);

	if (rig->recorder &&
	    (rig->model.copying != NONE || memchr(blob->unflushed + first, true, end - first)))
		recorder_flush(rig->recorder);
}

static int run_io(struct rig *rig, const struct blob *blob, const struct op *op)
{
	int fd = rig_fd(rig, op->blob[0]);

	if (fd < 0)
		return fd;
	switch (op->kind) {
	case OP_READ:
		return run_read(fd, blob, op);
	case OP_WRITE_FUA:
		keep_log_order(rig, blob, op);
		return io_write(fd, op->first, op->count, rig->model.next_stamp, true);
	case OP_WRITE:
		return io_write(fd, op->first, op->count, rig->model.next_stamp, false);
	case OP_DISCARD:
		return io_discard(fd, op->first, op->count);
	case OP_FLUSH:
		return io_flush(fd);
	default:
		return io_zero(fd, op->first, op->count, op->kind == OP_PUNCH);
	}
}

static void put_source(const struct rig *rig, const struct op *op)
{
	if (op->kind == OP_CLONE_EXTERNAL || op->kind == OP_SET_EXTERNAL) {
		bsc_put_str(&conn, BLOBSTORE_A_PATH, rig->external_paths[op->source]);
		bsc_put_str(&conn, BLOBSTORE_A_EXTERNAL_ID, external_id(op->source));
	} else {
		bsc_put_ref(&conn, BLOBSTORE_A_PARENT, rig->model.store,
			    rig->model.blobs[op->source].name);
	}
}

static void build_create(const struct rig *rig, const struct op *op)
{
	begin_create(rig->model.store, op->kind == OP_PUBLISH ? NULL : op->name[0],
		     op->source == NONE ? op->clusters * opt.cluster_size : 0);
	if (op->source != NONE)
		put_source(rig, op);
	if (op->kind == OP_CREATE)
		bsc_put_bool(&conn, BLOBSTORE_A_THIN, !op->flag);
	if (op->checksum && op->kind != OP_CLONE)
		bsc_put_bool(&conn, BLOBSTORE_A_CHECKSUM, true);
}

static int fill_and_publish(struct rig *rig, const struct op *op, const struct bsc_msg *blob)
{
	int fd = open(bsc_str(blob, BLOBSTORE_A_PATH) ?: "", O_RDWR | O_DIRECT), err;
	size_t ref;

	if (fd < 0)
		return -errno;
	err = io_write(fd, op->first, op->count, rig->model.next_stamp, false);
	close(fd);
	bsc_begin(&conn, BLOBSTORE_CMD_BLOB_PUBLISH);
	ref = bsc_nest_begin(&conn, BLOBSTORE_A_BLOB);
	bsc_put_str(&conn, BLOBSTORE_A_STORE, rig->model.store);
	bsc_put_u64(&conn, BLOBSTORE_A_ID, bsc_u64(blob, BLOBSTORE_A_ID));
	bsc_nest_end(&conn, ref);
	bsc_put_str(&conn, BLOBSTORE_A_NEW_NAME, op->name[0]);
	bsc_put_bool(&conn, BLOBSTORE_A_READ_ONLY, op->flag);
	return err ?: bsc_send(&conn, NULL);
}

static int run_create(struct rig *rig, const struct op *op)
{
	struct bsc_reply reply;
	int err;

	build_create(rig, op);
	err = bsc_send(&conn, &reply);
	if (!err && op->kind == OP_PUBLISH)
		err = fill_and_publish(rig, op, reply.msg[0]);
	bsc_reply_free(&reply);
	return err;
}

/* Returns -ECANCELED, unless the job was too quick for that. */
static int start_and_cancel(struct rig *rig, const struct op *op, enum blobstore_job_kind kind)
{
	u32 job;
	int err = job_start(rig->model.store, rig->model.blobs[op->blob[0]].name, kind,
			    opt.blob_size, &job);

	if (err)
		return err;
	usleep(random_below(30000));
	bsc_begin(&conn, BLOBSTORE_CMD_JOB_CANCEL);
	bsc_put_u32(&conn, BLOBSTORE_A_JOB, job);
	bsc_send(&conn, NULL);
	err = job_wait(job);
	if (err == -ECANCELED && rig->thorough) {
		audit_facts(rig);
		audit_content(rig, op->blob[0]);
	}
	return err;
}

static int run_job(struct rig *rig, const struct blob *blob, const struct op *op)
{
	enum blobstore_job_kind kind = op->kind == OP_INFLATE ? BLOBSTORE_JOB_INFLATE :
		op->kind == OP_DECOUPLE ? BLOBSTORE_JOB_DECOUPLE : BLOBSTORE_JOB_FLATTEN;
	bool behind = op->manner == JOB_BEHIND_IO;
	u32 job;
	int err;

	if (op->manner == JOB_CANCELLED_FIRST) {
		err = start_and_cancel(rig, op, kind);
		if (err != -ECANCELED)
			return err;
	}
	err = job_start(rig->model.store, blob->name, kind, behind ? 4 * opt.blob_size : 0, &job);
	return err || behind ? err : job_wait(job);
}

/* Values are up to 3,000 bytes, so that roots grow and shrink across pages. */
size_t xattr_value(u32 token, u8 *value)
{
	size_t length = token % 4 ? token % 61 + 1 : token % 3000 + 1;

	for (size_t i = 0; i < length; i++)
		value[i] = (token >> (i % 4 * 8)) + i / 4;
	return length;
}

static void put_xattrs(const struct blob *blob, const struct op *op)
{
	u8 value[BLOBSTORE_XATTR_MAX];

	for (int i = 0; i < XATTRS; i++) {
		size_t item;

		if (op->xattr[i] == blob->xattr[i])
			continue;
		item = bsc_nest_begin(&conn, BLOBSTORE_A_ITEM);
		bsc_put_str(&conn, BLOBSTORE_A_KEY, (char []){ 'k', '0' + i, '\0' });
		if (op->xattr[i])
			bsc_put(&conn, BLOBSTORE_A_VALUE, value, xattr_value(op->xattr[i], value));
		bsc_nest_end(&conn, item);
	}
}

static int run_on_several(struct rig *rig, const struct op *op)
{
	bool delete = op->kind >= OP_DELETE;

	for (u32 i = 0; delete && i < op->nr_blobs; i++)
		rig_close(rig, op->blob[i]);
	bsc_begin(&conn, delete ? BLOBSTORE_CMD_BLOB_DELETE : BLOBSTORE_CMD_BLOB_SNAPSHOT);
	for (u32 i = 0; i < op->nr_blobs; i++)
		put_item(rig->model.store, rig->model.blobs[op->blob[i]].name,
			 delete ? NULL : op->name[i]);
	return bsc_send(&conn, NULL);
}

static int run_on_blob(struct rig *rig, const struct blob *blob, const struct op *op)
{
	const char *store = rig->model.store;

	if (op->kind == OP_SHRINK || op->kind == OP_ROLLBACK || op->kind == OP_SET_EXTERNAL ||
	    (op->kind >= OP_READ_ONLY && op->kind <= OP_PARTITIONS))
		rig_close(rig, op->blob[0]);
	switch (op->kind) {
	case OP_GROW ... OP_SHRINK:
		begin_blob(BLOBSTORE_CMD_BLOB_RESIZE, store, blob->name);
		bsc_put_u64(&conn, BLOBSTORE_A_SIZE, op->clusters * opt.cluster_size);
		if (op->kind == OP_SHRINK)
			bsc_put_flag(&conn, BLOBSTORE_A_SHRINK);
		break;
	case OP_RENAME:
		begin_blob(BLOBSTORE_CMD_BLOB_SET, store, blob->name);
		bsc_put_str(&conn, BLOBSTORE_A_NEW_NAME, op->name[0]);
		break;
	case OP_ROLLBACK ... OP_SET_EXTERNAL:
		begin_blob(op->kind == OP_ROLLBACK ? BLOBSTORE_CMD_BLOB_ROLLBACK :
			   BLOBSTORE_CMD_BLOB_SET_PARENT, store, blob->name);
		put_source(rig, op);
		break;
	case OP_XATTR:
		begin_blob(BLOBSTORE_CMD_XATTR_SET, store, blob->name);
		put_xattrs(blob, op);
		break;
	default:
		return blob_set(store, blob->name, op->kind == OP_HIDDEN ? BLOBSTORE_A_HIDDEN :
				op->kind == OP_READ_ONLY ? BLOBSTORE_A_READ_ONLY :
				BLOBSTORE_A_PARTITIONS, op->flag);
	}
	return bsc_send(&conn, NULL);
}

static int keep_id(const struct bsc_msg *blob, void *id)
{
	*(u64 *)id = bsc_u64(blob, BLOBSTORE_A_ID);
	return 0;
}

static int run_store_set(const struct model *model, const struct op *op)
{
	u64 super_blob = BSF_NO_BLOB;
	char type[BLOBSTORE_TYPE_MAX];
	int err = 0;

	if (op->source != NONE) {
		begin_blob(BLOBSTORE_CMD_BLOB_GET, model->store, model->blobs[op->source].name);
		err = bsc_stream(&conn, keep_id, &super_blob);
	}
	begin_store(BLOBSTORE_CMD_STORE_SET, model->store);
	bsc_put_str(&conn, BLOBSTORE_A_NEW_NAME, op->name[0]);
	bsc_put_u64(&conn, BLOBSTORE_A_LOW_SPACE, op->clusters * opt.cluster_size);
	if (!opt.spdk) {
		snprintf(type, sizeof(type), "type%u", model->step + 1);
		bsc_put_str(&conn, BLOBSTORE_A_TYPE, type);
		bsc_put_u64(&conn, BLOBSTORE_A_SUPER_BLOB, super_blob);
	}
	return err ?: bsc_send(&conn, NULL);
}

static int provide_externals(struct rig *rig)
{
	bool provided[EXTERNALS] = {};
	int err = 0;

	if (rig->thorough)
		audit_degraded(rig);
	for (int i = 0; i < MAX_BLOBS && !err; i++) {
		int external = rig->model.blobs[i].external;

		if (!rig->model.blobs[i].used || external == NONE || provided[external])
			continue;
		provided[external] = true;
		begin_store(BLOBSTORE_CMD_EXTERNAL_PROVIDE, rig->model.store);
		bsc_put_str(&conn, BLOBSTORE_A_EXTERNAL_ID, external_id(external));
		bsc_put_str(&conn, BLOBSTORE_A_PATH, rig->external_paths[external]);
		err = bsc_send(&conn, NULL);
	}
	return err;
}

static int run_attach(struct rig *rig, const struct op *op)
{
	/* A copy that has yet to resume still needs a parent that the model has dropped. */
	bool bare = op->flag && rig->model.copying == NONE;
	int err;

	bsc_begin(&conn, BLOBSTORE_CMD_STORE_ATTACH);
	bsc_put_str(&conn, BLOBSTORE_A_PATH, rig->device);
	if (bare)
		bsc_put_flag(&conn, BLOBSTORE_A_NO_EXTERNAL);
	err = bsc_send(&conn, NULL);
	return err || !bare ? err : provide_externals(rig);
}

static int run_on_store(struct rig *rig, const struct op *op)
{
	switch (op->kind) {
	case OP_STORE_SET:
		return run_store_set(&rig->model, op);
	case OP_STORE_GROW:
		begin_store(BLOBSTORE_CMD_STORE_GROW, rig->model.store);
		return bsc_send(&conn, NULL);
	case OP_DETACH:
		rig_close_all(rig);
		return store_detach(rig->model.store, false);
	case OP_ATTACH:
		return run_attach(rig, op);
	default:
		return run_create(rig, op);
	}
}

int op_run(struct rig *rig, const struct op *op)
{
	const struct blob *blob = &rig->model.blobs[op->blob[0]];
	int err = op->settle ? store_wait(rig->model.store, rig->model.prefix) : 0;

	if (err)
		return err;
	switch (op->kind) {
	case OP_READ ... OP_FLUSH:
		return run_io(rig, blob, op);
	case OP_SNAPSHOT ... OP_DELETE_PAIR:
		return run_on_several(rig, op);
	case OP_INFLATE ... OP_FLATTEN:
		return run_job(rig, blob, op);
	default:
		return op->nr_blobs ? run_on_blob(rig, blob, op) : run_on_store(rig, op);
	}
}
