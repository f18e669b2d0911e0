// SPDX-License-Identifier: GPL-2.0
/* From a request's attributes to stores, blobs and lists. The policies have checked the types. */
#include <linux/uuid.h>

#include "netlink/parent_format.h"
#include "netlink/request.h"

const struct nla_policy bs_ref_policy[BS_ATTRS] = {
	[BLOBSTORE_A_STORE] = BS_STRING,
	[BLOBSTORE_A_NAME] = BS_STRING,
	[BLOBSTORE_A_ID] = BS_U64,
	[BLOBSTORE_A_UUID] = NLA_POLICY_EXACT_LEN(UUID_SIZE),
	[BLOBSTORE_A_DEVICE_NUMBER] = BS_U32,
};

const struct nla_policy bs_store_policy[BS_ATTRS] = {
	[BLOBSTORE_A_STORE] = BS_STRING,
};

static u64 attrs_in(const struct nlattr *nest)
{
	const struct nlattr *attr;
	u64 present = 0;
	int left;

	nla_for_each_nested(attr, nest, left)
		present |= BIT_ULL(nla_type(attr));
	return present;
}

int bs_check_path(struct bs_request *req, const struct nlattr *path)
{
	const char *text = bs_attr_string(path);

	if (text && text[0] != '/')
		return bs_fail(&req->report, -EINVAL, "'%.200s': the path must be absolute", text);
	return 0;
}

static int lock_pool(struct bs_request *req, const char *name)
{
	struct bs_pool *pool;

	if (req->pool && strcmp(req->pool->name, name))
		return bs_fail(&req->report, -EXDEV,
			       "%.128s and %s are different stores; export and import copy between them",
			       name, req->pool->name);
	pool = req->pool ?: bs_pool_find(name, &req->report);
	if (IS_ERR(pool))
		return PTR_ERR(pool);
	req->pool = pool;
	return 0;
}

int bs_request_pool(struct bs_request *req)
{
	return lock_pool(req, bs_attr_string(req->attrs[BLOBSTORE_A_STORE]));
}

bool bs_request_next_pool(struct bs_request *req)
{
	u32 serial = req->serial;

	if (req->pool) {
		serial = req->pool->serial + 1;
		bs_pool_release(req->pool);
	}
	req->pool = bs_pool_next(&serial);
	return req->pool;
}

int bs_dump_pools(struct bs_request *req, int (*dump)(struct bs_request *req))
{
	int err = 0;

	if (req->attrs[BLOBSTORE_A_STORE])
		return bs_request_pool(req) ?: dump(req);
	while (!err && bs_request_next_pool(req)) {
		if (req->serial != req->pool->serial)
			req->cursor = 0;
		req->serial = req->pool->serial;
		err = dump(req);
	}
	return err;
}

/* @key is a UUID or a DEVICE_NUMBER. */
static struct bs_blob *search_pool(struct bs_pool *pool, const struct nlattr *key)
{
	struct bs_blob *blob;
	unsigned long page;
	u8 uuid[UUID_SIZE];

	xa_for_each(&pool->blobs, page, blob) {
		if (nla_type(key) == BLOBSTORE_A_DEVICE_NUMBER) {
			if (blob->disk && blob->devt == new_decode_dev(nla_get_u32(key)))
				return blob;
		} else if (bs_blob_is_listed(blob) && bsf_xattrs_uuid(blob->root.xattrs, uuid) &&
			   !nla_memcmp(key, uuid, sizeof(uuid))) {
			return blob;
		}
	}
	return NULL;
}

/* A copy of a store can be attached beside it, so a UUID may fit several blobs. */
static int lock_pool_of(struct bs_request *req, const struct nlattr *key)
{
	char name[BLOBSTORE_NAME_MAX + 1] = "";

	req->serial = 0;
	while (bs_request_next_pool(req)) {
		if (!search_pool(req->pool, key))
			continue;
		if (nla_type(key) == BLOBSTORE_A_DEVICE_NUMBER)
			return 0;
		if (name[0])
			return bs_fail(&req->report, -ENOTUNIQ,
				       "%pUb: both %s and %s have a blob with this UUID; write STORE/NAME",
				       nla_data(key), name, req->pool->name);
		strscpy(name, req->pool->name, sizeof(name));
	}
	return name[0] ? lock_pool(req, name) : 0;
}

static int find_by_key(struct bs_request *req, const struct nlattr *key, struct bs_blob **blob)
{
	const char *in = req->pool ? " in " : "", *store = req->pool ? req->pool->name : "";
	int err = req->pool ? 0 : lock_pool_of(req, key);
	dev_t devt;

	if (err)
		return err;
	*blob = req->pool ? search_pool(req->pool, key) : NULL;
	if (*blob)
		return 0;
	if (nla_type(key) == BLOBSTORE_A_UUID)
		return bs_fail(&req->report, -ENOENT, "%pUb: no such blob%s%s", nla_data(key), in,
			       store);
	devt = new_decode_dev(nla_get_u32(key));
	return bs_fail(&req->report, -ENOENT, "device %u:%u: not a blob%s%s", MAJOR(devt),
		       MINOR(devt), in, store);
}

static int find_in_store(struct bs_request *req, const struct nlattr *ref, struct bs_blob **blob)
{
	const char *name = bs_attr_string(nla_find_nested(ref, BLOBSTORE_A_NAME));
	int err = lock_pool(req, bs_attr_string(nla_find_nested(ref, BLOBSTORE_A_STORE)));
	u64 id;

	if (err)
		return err;
	if (name) {
		*blob = bs_blob_by_name(req->pool, name);
		return *blob ? 0 : bs_fail(&req->report, -ENOENT, "%s/%.200s: no such blob",
					   req->pool->name, name);
	}
	id = nla_get_u64(nla_find_nested(ref, BLOBSTORE_A_ID));
	*blob = bs_blob_by_id(req->pool, id);
	return *blob ? 0 : bs_fail(&req->report, -ENOENT, "%s/%#llx: no such blob",
				   req->pool->name, id);
}

struct bs_blob *bs_request_blob(struct bs_request *req, const struct nlattr *ref)
{
	struct bs_blob *blob = NULL;
	int err;

	switch (attrs_in(ref)) {
	case BS_ATTR(STORE) | BS_ATTR(NAME):
	case BS_ATTR(STORE) | BS_ATTR(ID):
		err = find_in_store(req, ref, &blob);
		break;
	case BS_ATTR(UUID):
	case BS_ATTR(DEVICE_NUMBER):
		err = find_by_key(req, nla_data(ref), &blob);
		break;
	default:
		err = bs_fail(&req->report, -EINVAL,
			      "a blob is picked by store and name, store and id, UUID, or device");
	}
	return err ? ERR_PTR(err) : blob;
}

int bs_request_origin(struct bs_request *req, struct bs_origin *origin)
{
	const struct nlattr *parent = req->attrs[BLOBSTORE_A_PARENT];

	origin->path = bs_attr_string(req->attrs[BLOBSTORE_A_PATH]);
	origin->id = bs_attr_string(req->attrs[BLOBSTORE_A_EXTERNAL_ID]);
	origin->format = bs_attr_format(req->attrs[BLOBSTORE_A_FORMAT]);
	if (origin->format && !origin->path)
		return bs_fail(&req->report, -EINVAL, "only an external parent has a format");
	if (origin->id && !origin->path)
		return bs_fail(&req->report, -EINVAL, "an external parent's id needs its path");
	if (parent && origin->path)
		return bs_fail(&req->report, -EINVAL,
			       "a parent is either a snapshot or external, not both");
	origin->snapshot = parent ? bs_request_blob(req, parent) : NULL;
	return PTR_ERR_OR_ZERO(origin->snapshot);
}

/* The first ITEM after @attr, or if that is NULL the first of all. */
static const struct nlattr *next_item(struct bs_request *req, const struct nlattr *attr)
{
	const void *end = (const void *)req->header + req->header->nlmsg_len;
	const void *from = attr ? (const void *)attr + NLA_ALIGN(attr->nla_len) :
				  nlmsg_attrdata(req->header, GENL_HDRLEN);

	return nla_find(from, end - from, BLOBSTORE_A_ITEM);
}

static int count_items(struct bs_request *req, u64 needs, unsigned int *count)
{
	const struct nlattr *item = NULL;

	for (*count = 0; (item = next_item(req, item)); ++*count) {
		u64 lacking = needs & ~attrs_in(item);

		if (lacking)
			return bs_fail(&req->report, -EINVAL, "item %u lacks attribute %u",
				       *count + 1, (unsigned int)__ffs64(lacking));
		if (*count == BLOBSTORE_ITEMS_MAX)
			return bs_fail(&req->report, -EINVAL, "one command takes at most %u items",
				       BLOBSTORE_ITEMS_MAX);
	}
	return 0;
}

void *bs_request_items(struct bs_request *req, u64 needs, size_t size, unsigned int *count,
		       int (*parse)(struct bs_request *req, const struct nlattr *item,
				    void *array, unsigned int index))
{
	int err = count_items(req, needs, count);
	const struct nlattr *item = NULL;
	void *array;

	if (err)
		return ERR_PTR(err);
	array = kcalloc(*count, size, GFP_KERNEL);
	if (!array)
		return ERR_PTR(-ENOMEM);
	for (unsigned int index = 0; !err && index < *count; index++) {
		item = next_item(req, item);
		err = parse(req, item, array, index);
	}
	if (err)
		kfree(array);
	return err ? ERR_PTR(err) : array;
}
