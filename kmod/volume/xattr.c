// SPDX-License-Identifier: GPL-2.0
/* Changing a blob's xattrs. The list is copied, so that a failure leaves the old one. */
#include "volume/internal.h"

static bool is_reserved(const char *key)
{
	return !strcmp(key, "name") || !strcmp(key, "uuid");
}

bool bs_xattr_is_users(const struct bsf_xattr *xattr)
{
	return !xattr->internal && !is_reserved(xattr->name);
}

/* NULL removes. */
static void replace(struct bsf_xattr **link, struct bsf_xattr *xattr)
{
	struct bsf_xattr *old = *link, *next = old ? old->next : NULL;

	if (xattr)
		xattr->next = next;
	*link = xattr ?: next;
	bsf_free(old);
}

static int apply(struct bs_blob *blob, struct bsf_xattr **list,
		 const struct bs_xattr_change *change, struct bs_report *report)
{
	struct bsf_xattr **link = bsf_xattr_link(list, false, change->key), *xattr = NULL;
	size_t length = strlen(change->key);

	if (!length)
		return bs_fail(report, -EINVAL, "an xattr's key cannot be empty");
	if (is_reserved(change->key))
		return bs_fail(report, -EPERM,
			       "the xattr '%s' is reserved: it is part of the blob's identity",
			       change->key);
	if (!change->value && !*link)
		return bs_fail(report, -ENOENT, "%s/%s has no xattr '%.64s'",
			       blob->pool->name, bs_blob_name(blob), change->key);
	if (change->value) {
		if (length + change->length > BLOBSTORE_XATTR_MAX)
			return bs_fail(report, -E2BIG,
				       "the xattr '%.64s' is too long: key and value hold %d bytes together",
				       change->key, BLOBSTORE_XATTR_MAX);
		xattr = bsf_xattr_new(false, change->key, length, change->value, change->length);
		if (!xattr)
			return -ENOMEM;
	}
	replace(link, xattr);
	return 0;
}

static int copy_list(const struct bsf_xattr *from, struct bsf_xattr **link)
{
	for (*link = NULL; from; from = from->next, link = &(*link)->next) {
		*link = bsf_xattr_new(from->internal, from->name, from->name_len,
				      bsf_xattr_value(from), from->value_len);
		if (!*link)
			return -ENOMEM;
	}
	return 0;
}

static int set_name(struct bsf_xattr **list, const char *name)
{
	struct bsf_xattr *xattr = bs_name_xattr(name);

	if (!xattr)
		return -ENOMEM;
	replace(bsf_xattr_link(list, false, "name"), NULL);
	xattr->next = *list;
	*list = xattr;
	return 0;
}

int bs_xattrs_edit(struct bs_blob *blob, const char *name, const struct bs_xattr_change *changes,
		   unsigned int count, struct bsf_xattr **result, struct bs_report *report)
{
	int err = copy_list(blob->root.xattrs, result) ?: name ? set_name(result, name) : 0;

	for (unsigned int i = 0; i < count && !err; i++)
		err = apply(blob, result, &changes[i], report);
	if (err)
		bsf_xattrs_free(*result);
	return err;
}

int bs_blob_set_xattrs(struct bs_blob *blob, const struct bs_xattr_change *changes,
		       unsigned int count, struct bs_report *report)
{
	struct bsf_root root = blob->root;
	int err = bs_blob_check_changeable(blob, report) ?:
		  bs_xattrs_edit(blob, NULL, changes, count, &root.xattrs, report) ?:
		  bs_blob_update(blob, &root, report);

	return bs_blob_announce(blob, BLOBSTORE_EVENT_BLOB_CHANGED, err, report);
}
