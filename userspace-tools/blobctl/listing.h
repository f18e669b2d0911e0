/* SPDX-License-Identifier: GPL-2.0 */
/* The rows of 'list', in their order. */
#ifndef BLOBCTL_LISTING_H
#define BLOBCTL_LISTING_H

#include "blobctl.h"

struct listing {
	struct blobstore_list *blobs;		/* siblings keep this order, snapshots apart */
	struct blobstore_list *externals;	/* for a tree that is not JSON */
	bool one_volume;	/* @blobs are not all of their store's */
	bool tree;
	bool json;		/* a tree is then blobs alone, each after its parent */
	bool xattrs;		/* rows have those, and the identity */
};

/* In a tree, row i hangs from row (*@parents)[i], as print_tree() takes it. Free both. */
struct json_object *listing_rows(const struct listing *listing, long **parents);

#endif
