// SPDX-License-Identifier: GPL-2.0
/*
 * New UUIDs for a copy of a store, a blob at a time and before any has a device.
 * The superblock says that it is under way, so after a crash the next attach
 * does it all again. The superblock's own UUID seeds every hash, and stays.
 */
#include <linux/uuid.h>

#include "store/internal.h"

/* "IDENTITY OWNER" */
#define IDENTITY_LENGTH	(2 * UUID_STRING_LEN + 1)

int bs_twins_check_renewal(struct bs_store *store, const char *name, struct bs_report *report)
{
	const char *why = name ? bsf_name_check(name, bs_layout(&store->dev)->policy) : NULL;

	if (!store->dev.writable)
		return bs_fail(report, -EINVAL, BLOBSTORE_CAUSE_BAD_REQUEST,
			       "a store that is only read cannot get new UUIDs");
	if (why)
		return bs_fail(report, -EINVAL, BLOBSTORE_CAUSE_BAD_NAME,
			       "cannot name a store '%.140s': %s", name, why);
	if (store->catalog.label ? !!store->catalog.label->damage :
				   bs_layout(&store->dev)->has_identity)
		return bs_fail(report, -EUCLEAN, BLOBSTORE_CAUSE_NEEDS_REPAIR,
			       "the store on %s has lost the record of its name and UUID",
			       store->dev.path);
	return 0;
}

/* A snapshot's content is the same as ever, so increments that were based on it still apply. */
static void keep_identity(struct bs_blob *blob, const char *old, const char *new, char *text)
{
	struct bsf_xattr *xattr = bsf_xattr_find(blob->root.xattrs, false, BLOBSTORE_IDENTITY_KEY);
	const char *identity = old;

	if (xattr && xattr->value_len == IDENTITY_LENGTH &&
	    !strncasecmp(bsf_xattr_value(xattr) + UUID_STRING_LEN + 1, old, UUID_STRING_LEN))
		identity = bsf_xattr_value(xattr);
	snprintf(text, IDENTITY_LENGTH + 1, "%.36s %s", identity, new);
}

static int renew_blob(struct bs_blob *blob, const char *name, bool with_identity,
		      struct bs_report *report)
{
	char old[UUID_STRING_LEN + 1], new[UUID_STRING_LEN + 1], text[IDENTITY_LENGTH + 1];
	struct bs_xattr_change change = { BLOBSTORE_IDENTITY_KEY, text, IDENTITY_LENGTH };
	struct bsf_root root = blob->root;
	uuid_t uuid;
	int err;

	if (!bsf_xattrs_uuid(root.xattrs, uuid.b))
		return 0;
	snprintf(old, sizeof(old), "%pUb", &uuid);
	uuid_gen(&uuid);
	snprintf(new, sizeof(new), "%pUb", &uuid);
	keep_identity(blob, old, new, text);
	err = bs_xattrs_edit(blob, name, &change, with_identity, &root.xattrs, report);
	if (err)
		return err;
	/* It is our own copy of the list, and the two texts are of one length. */
	memcpy((void *)bsf_xattr_value(bsf_xattr_find(root.xattrs, false, "uuid")), new,
	       UUID_STRING_LEN);
	return bs_blob_update(blob, &root, report);
}

static int set_compat(struct bs_store *store, u32 compat, struct bs_report *report)
{
	struct bs_change change;
	int err;

	bs_change_begin(&change, &store->catalog, BS_NEED_NORMAL, report);
	bs_reservation_add(&change.room, BS_ITEM_SUPERBLOCK, 1);
	err = bs_change_reserve(&change);
	if (!err) {
		store->dev.sb.compat = compat;
		bs_txn_put_super(&store->journal);
	}
	return bs_change_end(&change, err);
}

int bs_twins_renew(struct bs_store *store, const struct bs_attach_args *args,
		   struct bs_report *report)
{
	u32 compat = store->dev.sb.compat | BSF_COMPAT_NEW_UUID;
	struct bs_blob *blob;
	bool cramped = false;
	unsigned long page;
	int err;

	if (!args->new_uuid && !(compat & BSF_COMPAT_RENEWING))
		return 0;
	err = set_compat(store, compat | BSF_COMPAT_RENEWING, report);
	if (err)
		return err;
	xa_for_each(&store->catalog.blobs, page, blob) {
		const char *name = blob == store->catalog.label && args->new_uuid ? args->name :
										    NULL;

		if (blob->damage || bs_blob_is_dead(blob))
			continue;
		err = renew_blob(blob, name, blob->root.read_only, report);
		/* On a full store the UUID alone still fits. */
		if (err == -ENOSPC) {
			err = renew_blob(blob, NULL, false, report);
			if (!cramped)
				bs_note(report,
					"%s has no free metadata pages, so some snapshots lost their identity, and its new name may not be kept",
					store->catalog.name);
			cramped = true;
		}
		if (err)
			return err;
	}
	return set_compat(store, compat & ~BSF_COMPAT_RENEWING, report);
}
