// SPDX-License-Identifier: GPL-2.0
/* Holds, which keep a snapshot as it is. Each is an internal xattr with no value. */
#include "volume/internal.h"

#define PREFIX_LENGTH	(sizeof(BSF_XATTR_HOLD) - 1)

const char *bs_xattr_hold(const struct bsf_xattr *xattr)
{
	if (!xattr->internal || strncmp(xattr->name, BSF_XATTR_HOLD, PREFIX_LENGTH) ||
	    bsf_name_check(xattr->name + PREFIX_LENGTH, BSF_POLICY_NATIVE))
		return NULL;
	return xattr->name + PREFIX_LENGTH;
}

const char *bs_blob_hold(const struct bs_blob *blob)
{
	const struct bsf_xattr *xattr = blob->root.xattrs;

	while (xattr && !bs_xattr_hold(xattr))
		xattr = xattr->next;
	return xattr ? bs_xattr_hold(xattr) : NULL;
}

int bs_blob_check_unheld(struct bs_blob *blob, struct bs_report *report)
{
	const char *tag = bs_blob_hold(blob);

	if (!tag)
		return 0;
	return bs_fail(report, -EBUSY, BLOBSTORE_CAUSE_HELD, "%s/%s is held by '%s'",
		       blob->catalog->name, bs_blob_name(blob), tag);
}

static int check_new_hold(struct bs_blob *blob, const char *tag, struct bs_report *report)
{
	const char *why = bsf_name_check(tag, BSF_POLICY_NATIVE);
	unsigned int count = 0;

	if (why)
		return bs_fail(report, -EINVAL, BLOBSTORE_CAUSE_BAD_NAME,
			       "cannot name a hold '%.140s': %s", tag, why);
	if (!blob->root.read_only || !bs_blob_is_listed(blob))
		return bs_fail(report, -EPERM, BLOBSTORE_CAUSE_NOT_SNAPSHOT,
			       "%s/%s is not a snapshot, so it cannot be held", blob->catalog->name,
			       bs_blob_name(blob));
	for (const struct bsf_xattr *xattr = blob->root.xattrs; xattr; xattr = xattr->next) {
		const char *held = bs_xattr_hold(xattr);

		if (held && !strcmp(held, tag))
			return bs_fail(report, -EEXIST, BLOBSTORE_CAUSE_HOLD_EXISTS,
				       "%s/%s is already held by '%s'", blob->catalog->name,
				       bs_blob_name(blob), tag);
		count += !!held;
	}
	if (count >= BLOBSTORE_HOLDS_MAX)
		return bs_fail(report, -EMLINK, BLOBSTORE_CAUSE_LIMIT,
			       "%s/%s has %d holds, the most that it can", blob->catalog->name,
			       bs_blob_name(blob), BLOBSTORE_HOLDS_MAX);
	return 0;
}

/* Adds the hold's xattr to the list or takes it out, whichever it can. */
static int toggle(struct bsf_xattr **list, const char *key)
{
	struct bsf_xattr **link = bsf_xattr_link(list, true, key), *old = *link;

	*link = old ? old->next : bsf_xattr_new(true, key, strlen(key), NULL, 0);
	bsf_free(old);
	return old || *link ? 0 : -ENOMEM;
}

int bs_blob_set_hold(struct bs_blob *blob, const char *tag, bool held, struct bs_report *report)
{
	char key[PREFIX_LENGTH + BLOBSTORE_NAME_MAX + 2];
	struct bsf_root root = blob->root;
	int err = bs_blob_check_changeable(blob, report);

	snprintf(key, sizeof(key), BSF_XATTR_HOLD "%s", tag);
	if (!err && held)
		err = bs_check_has_limits(blob->catalog, "holds", report) ?:
		      check_new_hold(blob, tag, report);
	if (!err && !held && !bsf_xattr_find(root.xattrs, true, key))
		err = bs_fail(report, -ENOENT, BLOBSTORE_CAUSE_NO_HOLD,
			      "%s/%s has no hold '%.140s'", blob->catalog->name, bs_blob_name(blob),
			      tag);
	err = err ?: bs_xattrs_edit(blob, NULL, NULL, 0, &root.xattrs, report);
	if (err)
		return err;
	err = toggle(&root.xattrs, key);
	if (err)
		bsf_xattrs_free(root.xattrs);
	else
		err = bs_blob_update(blob, &root, report);
	return bs_blob_announce(blob, BLOBSTORE_EVENT_BLOB_CHANGED, err, report);
}
