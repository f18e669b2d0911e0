// SPDX-License-Identifier: GPL-2.0
/* A pool's settings and its size. */
#include "jobs/margins.h"
#include "spdk/spdk.h"
#include "store/store.h"
#include "volume/internal.h"

bool bs_pool_uuid(struct bs_pool *pool, u8 uuid[16])
{
	if (pool->label && bsf_xattrs_uuid(pool->label->root.xattrs, uuid))
		return true;
	memcpy(uuid, pool->dev.sb.uuid, 16);
	return bs_layout(&pool->dev)->has_identity;
}

/* A plain SPDK store has nowhere to keep a lease, and SPDK would not look at one. */
static bool would_lack_lease(struct bs_device *dev, const struct bs_pool_settings *to)
{
	const struct bs_layout *layout = to->compat ? bs_layout_find(*to->compat) : bs_layout(dev);
	bool multihost = to->multihost ? *to->multihost : bsf_is_multihost(&dev->sb);

	return multihost && !layout->has_lease;
}

static int check_pool_settings(struct bs_pool *pool, const struct bs_pool_settings *to,
			       struct bs_report *report)
{
	struct bs_device *dev = &pool->dev;
	struct bs_blob *super = to->super_blob ? bs_blob_by_id(pool, *to->super_blob) : NULL;
	const char *why = to->name ? bsf_name_check(to->name, bs_layout(dev)->policy) : NULL;

	if (why)
		return bs_fail(report, -EINVAL, "cannot name a store '%.140s': %s", to->name, why);
	if (to->type && strlen(to->type) > BLOBSTORE_TYPE_MAX)
		return bs_fail(report, -EINVAL, "a store's type has at most %d bytes",
			       BLOBSTORE_TYPE_MAX);
	if (to->super_blob && *to->super_blob != BSF_NO_BLOB && (!super || super->temporary))
		return bs_fail(report, -ENOENT, "store %s has no blob %#llx", pool->name,
			       *to->super_blob);
	if (would_lack_lease(dev, to))
		return bs_fail(report, -EOPNOTSUPP,
			       "store %s cannot have both multihost=on and compat=spdk: SPDK takes no lease",
			       pool->name);
	if (to->name && pool->label)
		return bs_blob_check_changeable(pool->label, report);
	return bs_device_check_writable(dev, report);
}

static void stage_super(struct bs_pool *pool, const struct bs_pool_settings *to)
{
	if (to->type)
		memcpy_and_pad(pool->dev.sb.type, BLOBSTORE_TYPE_MAX, to->type, strlen(to->type),
			       0);
	if (to->super_blob)
		pool->dev.sb.super_blob = *to->super_blob;
	if (to->low_space) {
		u64 bytes = min_t(u64, *to->low_space, S64_MAX);

		pool->dev.sb.low_space = min_t(u64, U32_MAX,
					       bsf_ceil(bytes, pool->dev.sb.cluster_size));
		bs_space_set_marks(&pool->space);
	}
	if (to->multihost && *to->multihost)
		pool->dev.sb.ro_compat |= BSF_RO_COMPAT_MULTIHOST;
	else if (to->multihost)
		pool->dev.sb.ro_compat &= ~BSF_RO_COMPAT_MULTIHOST;
	bs_convert(pool, to);
	bs_store_select_rules(pool);
	bs_txn_put_super(&pool->journal);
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
	bs_reservation_add(&change.room, BS_ITEM_SUPERBLOCK, 1);
	if (label)
		bs_change_plan_as(&change, label, &root, label->layer, label->layer);
	err = bs_change_reserve(&change) ?: to->name ? bs_pool_register(pool, to->name, report) : 0;
	if (!err && label) {
		bs_edit_begin(pool);
		swap(root.xattrs, label->root.xattrs);
		bs_edit_end(pool);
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

/* The lease is held for as long as the superblock may ask for one. */
static int commit_with_lease(struct bs_pool *pool, const struct bs_pool_settings *to,
			     struct bs_report *report)
{
	int err = 0;

	if (!to->multihost || *to->multihost == bsf_is_multihost(&pool->dev.sb))
		return commit_pool_settings(pool, to, report);
	if (*to->multihost)
		err = bs_lease_create(&pool->lease, report);
	if (!err)
		err = commit_pool_settings(pool, to, report);
	/* Another host cannot rely on replaying a journal that is in use. */
	if (!err)
		bs_journal_write_back(&pool->journal);
	if (!bsf_is_multihost(&pool->dev.sb))
		bs_lease_release(&pool->lease);
	return err;
}

int bs_pool_set(struct bs_pool *pool, const struct bs_pool_settings *to, struct bs_report *report)
{
	int err = check_pool_settings(pool, to, report) ?: bs_convert_prepare(pool, to, report) ?:
		  commit_with_lease(pool, to, report);

	if (!err && to->compat)
		bs_convert_finish(pool, report);
	if (to->name)
		pool->devices->sync_all(pool);
	return announce(pool, err);
}

int bs_pool_grow(struct bs_pool *pool, struct bs_report *report)
{
	int err = bs_device_check_writable(&pool->dev, report) ?:
		  bs_store_grow(pool, bs_pool_journal_slack(pool) / 2, report);

	bs_pool_set_limits(pool);
	if (err)
		return err;
	bs_pool_guard_margins(pool, report);
	err = bs_margins_erase_beyond(&pool->space);
	if (err)
		bs_note(report, "cannot erase old signatures at the end of %s: error %d",
			pool->dev.path, -err);
	return announce(pool, 0);
}
