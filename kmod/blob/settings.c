// SPDX-License-Identifier: GPL-2.0
/* The settings of a blob and of a pool. */
#include <linux/uuid.h>

#include "blob/internal.h"
#include "blob/spdk.h"

static void set_flag(struct bsf_root *root, u32 flag, const bool *on)
{
	if (on)
		root->flags = *on ? root->flags | flag : root->flags & ~flag;
}

/* What the cache holds is written first, and no write is in flight when the root commits. */
static int make_read_only(struct bs_blob *blob, struct bsf_root *root, struct bs_report *report)
{
	const struct bs_device_ops *devices = blob->pool->devices;
	int err = devices->freeze(blob);

	if (err) {
		if (root->xattrs != blob->root.xattrs)
			bsf_xattrs_free(root->xattrs);
		return bs_fail(report, err, "cannot write back %s/%s: error %d",
			       blob->pool->name, bs_blob_name(blob), -err);
	}
	devices->thaw(blob);
	bs_gate_close(&blob->gate);
	bs_gate_drain(&blob->gate);
	err = bs_blob_update(blob, root, report);
	bs_gate_open(&blob->gate);
	return err;
}

static int check_settings(struct bs_blob *blob, const struct bs_blob_settings *to,
			  const struct bsf_root *root, struct bs_report *report)
{
	u32 changed = root->flags ^ blob->root.flags;

	if (blob->temporary)
		return bs_fail(report, -EPERM,
			       "a temporary blob has no settings; publish it first");
	if (!root->read_only && (blob->layer->nr_children || blob->has_damaged_child))
		return bs_fail(report, -EBUSY, "%s/%s has clones, so it must stay read-only",
			       blob->pool->name, bs_blob_name(blob));
	if (to->name && strcmp(to->name, bs_blob_name(blob))) {
		int err = bs_name_check_new(blob->pool, to->name, report);

		if (err)
			return err;
	}
	return changed & (BSF_BLOB_HIDDEN | BSF_BLOB_PARTITIONS) ? bs_blob_seal(blob, report) : 0;
}

/* A snapshot that becomes writable is no longer the base of any incremental archive. */
static int edit_xattrs(struct bs_blob *blob, const char *name, struct bsf_root *root,
		       struct bs_report *report)
{
	char text[2 * UUID_STRING_LEN + 2];
	struct bs_xattr_change change = { BLOBSTORE_IDENTITY_KEY, text, sizeof(text) - 1 };
	u8 own[UUID_SIZE];
	uuid_t identity;

	if (root->read_only || !blob->root.read_only || !bsf_xattrs_uuid(root->xattrs, own))
		return name ? bs_xattrs_edit(blob, name, NULL, 0, &root->xattrs, report) : 0;
	uuid_gen(&identity);
	snprintf(text, sizeof(text), "%pUb %pUb", &identity, own);
	return bs_xattrs_edit(blob, name, &change, 1, &root->xattrs, report);
}

int bs_blob_set(struct bs_blob *blob, const struct bs_blob_settings *to, struct bs_report *report)
{
	struct bsf_root root = blob->root;
	int err;

	set_flag(&root, BSF_BLOB_HIDDEN, to->hidden);
	set_flag(&root, BSF_BLOB_PARTITIONS, to->partitions);
	if (to->read_only)
		root.read_only = *to->read_only;
	err = bs_blob_check_changeable(blob, report) ?:
	      bs_spdk_check_features(blob->pool, bs_blob_name(blob), root.flags, root.block_size,
				     report) ?:
	      check_settings(blob, to, &root, report);
	err = err ?: edit_xattrs(blob, to->name, &root, report);
	if (!err && root.read_only && !blob->root.read_only)
		err = make_read_only(blob, &root, report);
	else if (!err)
		err = bs_blob_update(blob, &root, report);
	return bs_blob_announce(blob, BLOBSTORE_EVENT_BLOB_CHANGED, err, report);
}

int bs_blob_publish(struct bs_blob *blob, const char *name, bool read_only,
		    const struct bs_xattr_change *xattrs, unsigned int count,
		    struct bs_report *report)
{
	struct bsf_root root = blob->root;
	int err;

	if (!blob->temporary)
		return bs_fail(report, -EPERM, "%s/%s is not temporary", blob->pool->name,
			       bs_blob_name(blob));
	root.flags &= ~BSF_BLOB_DELETED;
	root.read_only = read_only;
	err = bs_blob_check_changeable(blob, report) ?:
	      bs_name_check_new(blob->pool, name, report) ?: bs_blob_seal(blob, report) ?:
	      bs_xattrs_edit(blob, name, xattrs, count, &root.xattrs, report) ?:
	      bs_blob_update(blob, &root, report);
	if (bs_blob_is_listed(blob))
		blob->temporary = 0;
	return bs_blob_announce(blob, BLOBSTORE_EVENT_BLOB_ADDED, err, report);
}

bool bs_pool_uuid(struct bs_pool *pool, u8 uuid[16])
{
	if (pool->label && bsf_xattrs_uuid(pool->label->root.xattrs, uuid))
		return true;
	memcpy(uuid, pool->store.sb.uuid, 16);
	return !bs_store_is_spdk(&pool->store);
}

static int check_pool_settings(struct bs_pool *pool, const struct bs_pool_settings *to,
			       struct bs_report *report)
{
	struct bs_store *store = &pool->store;
	const char *why = to->name ? bsf_name_check(to->name, store->sb.policy) : NULL;

	if (why)
		return bs_fail(report, -EINVAL, "cannot name a store '%.140s': %s", to->name, why);
	if (to->type && strlen(to->type) > BLOBSTORE_TYPE_MAX)
		return bs_fail(report, -EINVAL, "a store's type has at most %d bytes",
			       BLOBSTORE_TYPE_MAX);
	if (to->super_blob && *to->super_blob != BSF_NO_BLOB &&
	    !bs_blob_by_id(pool, *to->super_blob))
		return bs_fail(report, -ENOENT, "store %s has no blob %#llx", pool->name,
			       *to->super_blob);
	if (to->name && pool->label)
		return bs_blob_check_changeable(pool->label, report);
	return bs_store_check_writable(store, report);
}

static void stage_super(struct bs_pool *pool, const struct bs_pool_settings *to)
{
	struct bs_store *store = &pool->store;

	if (to->type)
		memcpy_and_pad(store->sb.type, BLOBSTORE_TYPE_MAX, to->type, strlen(to->type), 0);
	if (to->super_blob)
		store->sb.super_blob = *to->super_blob;
	if (to->low_space) {
		u64 bytes = min_t(u64, *to->low_space, S64_MAX);

		store->sb.low_space = min_t(u64, U32_MAX, bsf_ceil(bytes, store->sb.cluster_size));
		bs_space_set_marks(store);
	}
	bs_convert(pool, to);
	bs_txn_put_super(store);
}

/* A store with no label keeps its new name only while it is attached. */
static int commit_pool_settings(struct bs_pool *pool, const struct bs_pool_settings *to,
				struct bs_report *report)
{
	struct bs_blob *label = to->name ? pool->label : NULL;
	struct bsf_root root = {};
	struct bs_change change;
	int err;

	if (label) {
		root = label->root;
		err = bs_xattrs_edit(label, to->name, NULL, 0, &root.xattrs, report);
		if (err)
			return err;
	}
	bs_change_begin(&change, pool, BS_NEED_NORMAL, report);
	change.targets++;
	if (label)
		bs_change_plan_as(&change, label, &root, label->layer, label->layer);
	err = bs_change_reserve(&change) ?: to->name ? bs_pool_register(pool, to->name, report) : 0;
	if (!err && label) {
		swap(root.xattrs, label->root.xattrs);
		bs_change_stage(&change, label);
	}
	if (!err)
		stage_super(pool, to);
	bsf_xattrs_free(root.xattrs);
	return bs_change_end(&change, err);
}

static int announce(struct bs_pool *pool, int err)
{
	if (!err)
		bs_pool_event(pool, (struct bs_event){ .kind = BLOBSTORE_EVENT_STORE_CHANGED });
	return err;
}

int bs_pool_set(struct bs_pool *pool, const struct bs_pool_settings *to, struct bs_report *report)
{
	int err = check_pool_settings(pool, to, report) ?: bs_convert_prepare(pool, to, report) ?:
		  commit_pool_settings(pool, to, report);

	if (!err && to->compat)
		bs_convert_finish(pool, report);
	if (to->name)
		pool->devices->sync_all(pool);
	return announce(pool, err);
}

int bs_pool_grow(struct bs_pool *pool, struct bs_report *report)
{
	return announce(pool, bs_store_check_writable(&pool->store, report) ?:
			      bs_store_grow(&pool->store, report));
}
