// SPDX-License-Identifier: GPL-2.0
/* A store's settings and its size. */
#include "spdk/spdk.h"
#include "store/internal.h"

bool bs_store_uuid(struct bs_store *store, u8 uuid[16])
{
	if (store->catalog.label && bsf_xattrs_uuid(store->catalog.label->root.xattrs, uuid))
		return true;
	memcpy(uuid, store->dev.sb.uuid, 16);
	return bs_layout(&store->dev)->has_identity;
}

/* A plain SPDK store has nowhere to keep a lease, and SPDK would not look at one. */
static bool would_lack_lease(struct bs_device *dev, const struct bs_store_settings *to)
{
	const struct bs_layout *layout = to->compat ? bs_layout_find(*to->compat) : bs_layout(dev);
	bool multihost = to->multihost ? *to->multihost : bsf_is_multihost(&dev->sb);

	return multihost && !layout->has_lease;
}

static int check_store_settings(struct bs_store *store, const struct bs_store_settings *to,
				struct bs_report *report)
{
	struct bs_device *dev = &store->dev;
	struct bs_blob *super = to->super_blob ? bs_blob_by_id(&store->catalog, *to->super_blob) :
						 NULL;
	const char *why = to->name ? bsf_name_check(to->name, bs_layout(dev)->policy) : NULL;

	if (why)
		return bs_fail(report, -EINVAL, BLOBSTORE_CAUSE_BAD_NAME,
			       "cannot name a store '%.140s': %s", to->name, why);
	if (to->type && strlen(to->type) > BLOBSTORE_TYPE_MAX)
		return bs_fail(report, -EINVAL, BLOBSTORE_CAUSE_BAD_VALUE,
			       "a store's type has at most %d bytes", BLOBSTORE_TYPE_MAX);
	if (to->super_blob && *to->super_blob != BSF_NO_BLOB && (!super || super->temporary))
		return bs_fail(report, -ENOENT, BLOBSTORE_CAUSE_NO_BLOB,
			       "store %s has no blob %#llx", store->catalog.name, *to->super_blob);
	if (would_lack_lease(dev, to))
		return bs_fail(report, -EOPNOTSUPP, BLOBSTORE_CAUSE_SPDK_MISFIT,
			       "store %s cannot be both multihost and for SPDK: SPDK takes no lease",
			       store->catalog.name);
	if (to->name && store->catalog.label)
		return bs_blob_check_changeable(store->catalog.label, report);
	return bs_device_check_writable(dev, report);
}

static void stage_super(struct bs_store *store, const struct bs_store_settings *to)
{
	if (to->type)
		memcpy_and_pad(store->dev.sb.type, BLOBSTORE_TYPE_MAX, to->type, strlen(to->type),
			       0);
	if (to->super_blob)
		store->dev.sb.super_blob = *to->super_blob;
	if (to->low_space) {
		u64 bytes = min_t(u64, *to->low_space, S64_MAX);

		store->dev.sb.low_space = min_t(u64, U32_MAX,
						bsf_ceil(bytes, store->dev.sb.cluster_size));
		bs_space_set_marks(&store->space);
	}
	if (to->multihost && *to->multihost)
		store->dev.sb.ro_compat |= BSF_RO_COMPAT_MULTIHOST;
	else if (to->multihost)
		store->dev.sb.ro_compat &= ~BSF_RO_COMPAT_MULTIHOST;
	bs_convert(&store->catalog, to);
	bs_store_select_rules(store);
	bs_txn_put_super(&store->journal);
}

/* A store with no label keeps its new name only while it is attached. */
static int commit_store_settings(struct bs_store *store, const struct bs_store_settings *to,
				 struct bs_report *report)
{
	struct bs_blob *label = to->name ? store->catalog.label : NULL;
	struct bsf_root root = {};
	struct bs_change change;
	int err;

	if (label) {
		root = label->root;
		err = bs_xattrs_edit(label, to->name, NULL, 0, &root.xattrs, report);
		if (err)
			return err;
	}
	bs_change_begin(&change, &store->catalog, BS_NEED_NORMAL, report);
	bs_reservation_add(&change.room, BS_ITEM_SUPERBLOCK, 1);
	if (label)
		bs_change_plan_as(&change, label, &root, label->layer, label->layer);
	err = bs_change_reserve(&change) ?:
		      to->name		 ? bs_store_register(store, to->name, report) :
					   0;
	if (!err && label) {
		bs_edit_begin(&store->catalog);
		swap(root.xattrs, label->root.xattrs);
		bs_edit_end(&store->catalog);
		bs_change_stage(&change, label);
	}
	if (!err)
		stage_super(store, to);
	bsf_xattrs_free(root.xattrs);
	return bs_change_end(&change, err);
}

static int announce_store(struct bs_store *store, int err)
{
	if (!err)
		bs_catalog_event(&store->catalog,
				 (struct bs_event){ .kind = BLOBSTORE_EVENT_STORE_CHANGED });
	return err;
}

/* The lease is held for as long as the superblock may ask for one. */
static int commit_with_lease(struct bs_store *store, const struct bs_store_settings *to,
			     struct bs_report *report)
{
	int err = 0;

	if (!to->multihost || *to->multihost == bsf_is_multihost(&store->dev.sb))
		return commit_store_settings(store, to, report);
	if (*to->multihost)
		err = bs_lease_create(&store->lease, report);
	if (!err)
		err = commit_store_settings(store, to, report);
	/* Another host cannot rely on replaying a journal that is in use. */
	if (!err)
		bs_journal_write_back(&store->journal);
	if (!bsf_is_multihost(&store->dev.sb))
		bs_lease_release(&store->lease);
	return err;
}

int bs_store_set(struct bs_store *store, const struct bs_store_settings *to,
		 struct bs_report *report)
{
	int err;

	err = check_store_settings(store, to, report);
	if (!err)
		err = bs_convert_prepare(&store->catalog, to, report);
	if (!err)
		err = commit_with_lease(store, to, report);
	if (!err && to->compat)
		bs_convert_finish(&store->catalog, report);
	if (to->name)
		store->catalog.devices->sync_all(&store->catalog);
	return announce_store(store, err);
}

int bs_store_grow(struct bs_store *store, struct bs_report *report)
{
	int err = bs_device_check_writable(&store->dev, report) ?:
		  bs_store_extend(store, bs_catalog_journal_slack(&store->catalog) / 2, report);

	bs_catalog_set_limits(&store->catalog);
	if (err)
		return err;
	bs_jobs_guard_margins(&store->catalog, report);
	bs_jobs_watch_margins(&store->catalog);
	err = bs_margins_erase_beyond(&store->space);
	if (err)
		bs_note(report, "cannot erase old signatures at the end of %s: error %d",
			store->dev.path, -err);
	return announce_store(store, 0);
}
