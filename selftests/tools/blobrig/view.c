// SPDX-License-Identifier: GPL-2.0
/* Describing a store and a model in the same words, so that they can be compared. */
#include "rig.h"

#define STORE_FACTS	"state %u, type '%s', low space %llu, super blob '%s', grown %d"

struct facts {
	u64 size;
	u32 sector_size, state;
	bool thin, read_only, hidden, partitions, checksum;
	const char *parent;
	u64 xattrs;
};

static struct view_blob *view_add(struct view *view, const char *name, const struct facts *facts)
{
	struct view_blob *blob = &view->blobs[view->count];

	if (view->count++ == ARRAY_SIZE(view->blobs))
		die("the store has more blobs than the model can");
	snprintf(blob->name, sizeof(blob->name), "%s", name);
	snprintf(blob->facts, sizeof(blob->facts),
		 "state %u, %llu bytes, sector %u, %s%s%s%s%s, parent '%s', xattrs %llx",
		 facts->state, facts->size, facts->sector_size, facts->thin ? "thin" : "thick",
		 facts->read_only ? ", read-only" : "", facts->hidden ? ", hidden" : "",
		 facts->partitions ? ", partitions" : "", facts->checksum ? ", checksum" : "",
		 facts->parent ?: "", facts->xattrs);
	blob->hidden = facts->hidden;
	blob->sectors = facts->size / SECTOR;
	return blob;
}

static int by_name(const void *a, const void *b)
{
	return strcmp(((const struct view_blob *)a)->name, ((const struct view_blob *)b)->name);
}

static u64 xattr_digest(const char *key, const void *value, size_t length)
{
	return xxh64(value, length, xxh64(key, strlen(key), 0));
}

static void add_modelled(struct view *view, const struct model *model, const struct blob *blob)
{
	struct facts facts = {
		.size = blob->clusters * opt.cluster_size, .sector_size = blob->sector_size,
		.state = blob->hidden ? BLOBSTORE_BLOB_HIDDEN : BLOBSTORE_BLOB_ONLINE,
		.thin = blob->thin, .read_only = blob->read_only, .hidden = blob->hidden,
		.partitions = blob->partitions, .checksum = blob->checksum,
	};
	int external, parent = model_parent(model, blob, &external);
	u8 value[BLOBSTORE_XATTR_MAX];

	if (parent != NONE)
		facts.parent = model->blobs[parent].name;
	else if (external != NONE)
		facts.parent = external_id(external);
	for (int i = 0; i < XATTRS; i++) {
		if (blob->xattr[i])
			facts.xattrs += xattr_digest((char []){ 'k', '0' + i, '\0' }, value,
						     xattr_value(blob->xattr[i], value));
	}
	view_add(view, blob->name, &facts);
}

/* A store that is handed back to SPDK loses its low-space mark. */
static u64 lasting_mark(u64 bytes)
{
	return opt.spdk ? 0 : bytes;
}

void view_of_model(struct view *view, const struct model *model)
{
	char type[NAME_SIZE] = "";

	*view = (struct view){};
	strcpy(view->store, model->store);
	if (model->type)
		snprintf(type, sizeof(type), "type%u", model->type);
	snprintf(view->facts, sizeof(view->facts), STORE_FACTS, BLOBSTORE_STORE_READ_WRITE, type,
		 lasting_mark(model->low_space * opt.cluster_size),
		 model->super_blob == NONE ? "" : model->blobs[model->super_blob].name,
		 model->grown);
	for (int i = 0; i < MAX_BLOBS; i++) {
		if (blob_named(&model->blobs[i]))
			add_modelled(view, model, &model->blobs[i]);
	}
	qsort(view->blobs, view->count, sizeof(*view->blobs), by_name);
}

static u64 ask_xattrs(const char *store, const char *name)
{
	struct bsc_reply xattrs;
	u64 digest = 0;

	begin_blob_dump(BLOBSTORE_CMD_XATTR_GET, store, name);
	expect(bsc_send(&conn, &xattrs));
	for (size_t i = 0; i < xattrs.count; i++) {
		const char *key = bsc_str(xattrs.msg[i], BLOBSTORE_A_KEY);
		size_t length = 0;
		const void *value = bsc_bytes(xattrs.msg[i], BLOBSTORE_A_VALUE, &length);

		/* The module marks a snapshot that was made writable, for the sake of archives. */
		if (strcmp(key, "blobstore.identity"))
			digest += xattr_digest(key, value, length);
	}
	bsc_reply_free(&xattrs);
	return digest;
}

static void add_reported(struct view *view, const struct bsc_msg *msg)
{
	const char *name = bsc_str(msg, BLOBSTORE_A_NAME);
	struct facts facts = {
		.size = bsc_u64(msg, BLOBSTORE_A_SIZE),
		.sector_size = bsc_u32(msg, BLOBSTORE_A_BLOCK_SIZE),
		.state = bsc_u32(msg, BLOBSTORE_A_STATE),
		.thin = bsc_bool(msg, BLOBSTORE_A_THIN),
		.read_only = bsc_bool(msg, BLOBSTORE_A_READ_ONLY),
		.hidden = bsc_bool(msg, BLOBSTORE_A_HIDDEN),
		.partitions = bsc_bool(msg, BLOBSTORE_A_PARTITIONS),
		.checksum = bsc_bool(msg, BLOBSTORE_A_CHECKSUM),
		.parent = bsc_str(msg, BLOBSTORE_A_EXTERNAL_ID),
		.xattrs = ask_xattrs(view->store, name),
	};
	struct view_blob *blob;
	struct bsc_msg parent;

	if (bsc_nest(msg, BLOBSTORE_A_PARENT, &parent))
		facts.parent = bsc_str(&parent, BLOBSTORE_A_NAME);
	if (bsc_has(msg, BLOBSTORE_A_REASON))
		trace("%s: %s", name, bsc_str(msg, BLOBSTORE_A_REASON));
	blob = view_add(view, name, &facts);
	blob->clusters = bsc_u64(msg, BLOBSTORE_A_CLUSTERS);
	blob->written = bsc_u64(msg, BLOBSTORE_A_WRITTEN);
}

static void describe_store(struct view *view, const struct rig *rig, const struct bsc_msg *store,
			   const struct bsc_reply *blobs)
{
	const char *type = bsc_str(store, BLOBSTORE_A_TYPE) ?: "", *super_blob = "";
	u64 super_id = bsc_u64(store, BLOBSTORE_A_SUPER_BLOB);

	if (!opt.spdk && bsc_has(store, BLOBSTORE_A_SUPER_BLOB))
		super_blob = "an unlisted one";
	for (size_t i = 0; i < blobs->count; i++) {
		if (bsc_u64(blobs->msg[i], BLOBSTORE_A_ID) == super_id)
			super_blob = bsc_str(blobs->msg[i], BLOBSTORE_A_NAME);
	}
	snprintf(view->facts, sizeof(view->facts), STORE_FACTS, bsc_u32(store, BLOBSTORE_A_STATE),
		 strncmp(type, "type", 4) ? "" : type,
		 lasting_mark(bsc_u64(store, BLOBSTORE_A_LOW_SPACE)),
		 super_blob, bsc_u64(store, BLOBSTORE_A_SIZE) > rig->first_size);
}

void view_of_store(struct view *view, const struct rig *rig, const char *store)
{
	const char *prefix = rig->model.prefix;
	struct bsc_reply blobs, reply;

	*view = (struct view){};
	snprintf(view->store, sizeof(view->store), "%s", store);
	bsc_begin_dump(&conn, BLOBSTORE_CMD_BLOB_GET);
	bsc_put_str(&conn, BLOBSTORE_A_STORE, store);
	expect(bsc_send(&conn, &blobs));
	for (size_t i = 0; i < blobs.count; i++) {
		if (!strncmp(bsc_str(blobs.msg[i], BLOBSTORE_A_NAME), prefix, strlen(prefix)))
			add_reported(view, blobs.msg[i]);
	}
	qsort(view->blobs, view->count, sizeof(*view->blobs), by_name);
	begin_store(BLOBSTORE_CMD_STORE_GET, store);
	expect(bsc_send(&conn, &reply));
	describe_store(view, rig, reply.msg[0], &blobs);
	bsc_reply_free(&reply);
	bsc_reply_free(&blobs);
}

void view_read(struct view *view)
{
	for (struct view_blob *blob = view->blobs; blob < view->blobs + view->count; blob++) {
		int fd;

		if (blob->hidden)
			expect(blob_set(view->store, blob->name, BLOBSTORE_A_HIDDEN, false));
		fd = blob_open(view->store, blob->name);
		expect_success(fd, blob->name);
		blob->stamps = allocate(blob->sectors * sizeof(*blob->stamps));
		expect_success(io_read(fd, 0, blob->sectors, blob->stamps), blob->name);
		close(fd);
		if (blob->hidden)
			expect(blob_set(view->store, blob->name, BLOBSTORE_A_HIDDEN, true));
	}
}

void view_free(struct view *view)
{
	for (u32 i = 0; i < view->count; i++)
		free(view->blobs[i].stamps);
}

const struct view_blob *view_find(const struct view *view, const char *name)
{
	for (u32 i = 0; i < view->count; i++) {
		if (!strcmp(view->blobs[i].name, name))
			return &view->blobs[i];
	}
	return NULL;
}

const char *view_differs(const struct view *found, const struct view *expected)
{
	static char text[600];

	if (strcmp(found->store, expected->store) || strcmp(found->facts, expected->facts)) {
		snprintf(text, sizeof(text), "the store is %s (%s), not %s (%s)", found->store,
			 found->facts, expected->store, expected->facts);
		return text;
	}
	for (u32 i = 0; i < found->count || i < expected->count; i++) {
		const struct view_blob *is = &found->blobs[i], *should = &expected->blobs[i];

		if (!strcmp(is->name, should->name) && !strcmp(is->facts, should->facts))
			continue;
		snprintf(text, sizeof(text), "blob %u is '%s' (%s), not '%s' (%s)", i, is->name,
			 is->facts, should->name, should->facts);
		return text;
	}
	return NULL;
}
