// SPDX-License-Identifier: GPL-2.0
/*
 * Two stores on one disk would each hand out the other's clusters, so a second
 * path to an attached disk is refused. A copy may be attached beside its original.
 * It has the same UUIDs, which stay the original's, unless it is given new ones.
 */
#include <linux/uuid.h>

#include "store/internal.h"
#include "store/path.h"

/* Inside a command lock. A store is listed before its store is read, so two attaches meet here. */
static DEFINE_MUTEX(twins_lock);
static LIST_HEAD(identities);
static u64 last_order;

/* With a reference: the first store that looks like @sb, after *order and before @end. */
static struct bs_store *next_alike(const struct bsf_super *sb, u64 *order, u64 end)
{
	struct bs_store *store, *found = NULL;

	mutex_lock(&twins_lock);
	list_for_each_entry(store, &identities, identity.node) {
		if (store->identity.order <= *order || store->identity.order >= end ||
		    !bs_supers_alike(store->identity.sb, sb))
			continue;
		*order = store->identity.order;
		kref_get(&store->ref);
		found = store;
		break;
	}
	mutex_unlock(&twins_lock);
	return found;
}

struct rival {
	struct bs_rival ops;
	struct bs_store *store;
	bool interrupted;
};

/*
 * The lock also waits for an attach or a detach; a store waits only for those
 * listed before it. A failed store does no more I/O, and a second path is the way
 * to get at its disk again.
 */
static bool lock_if_attached(struct rival *rival)
{
	struct bs_store *store = rival->store;
	struct bs_sleep *sleep = &store->dev.sleep;

	/* Just after a sleep, the disk may be somebody else's. */
	if (wait_event_killable(sleep->woken, !READ_ONCE(sleep->held)) ||
	    mutex_lock_killable_nested(&store->catalog.lock, SINGLE_DEPTH_NESTING)) {
		rival->interrupted = true;
		return false;
	}
	if (!store->catalog.detached && bs_device_poll(&store->dev) != BLOBSTORE_STORE_FAILED)
		return true;
	mutex_unlock(&store->catalog.lock);
	return false;
}

static int rival_io(struct bs_rival *ops, enum req_op op, u64 unit, void *buf)
{
	struct rival *rival = container_of(ops, struct rival, ops);
	struct bs_device *dev = &rival->store->dev;
	int err = -EROFS;

	if (!lock_if_attached(rival))
		return -ENODEV;
	if (op == REQ_OP_READ)
		err = bs_device_io(dev, REQ_OP_READ | REQ_META, unit, 1, buf);
	else if (bs_device_is_writable(dev))
		err = bs_device_io(dev, REQ_OP_WRITE | REQ_META | REQ_FUA, unit, 1, buf);
	/* A loop device over the store's own reads through this cache. */
	invalidate_bdev(dev->bdev);
	mutex_unlock(&rival->store->catalog.lock);
	return err;
}

static int check_against(struct bs_store *other, struct bs_path *path, bool may_write,
			 struct bs_report *report)
{
	struct rival rival = { { &other->dev.sb, rival_io }, other };
	int same;

	if (!lock_if_attached(&rival))
		return rival.interrupted ? -EINTR : 0;
	mutex_unlock(&other->catalog.lock);
	if (mutex_lock_killable(&other->identity.stamp_lock))
		return -EINTR;
	same = bs_path_leads_to(path, &rival.ops, may_write);
	mutex_unlock(&other->identity.stamp_lock);
	if (!same || rival.interrupted || !lock_if_attached(&rival))
		return rival.interrupted ? -EINTR : 0;
	if (same > 0 && !strcmp(path->name, other->dev.path))
		same = bs_fail(report, -EBUSY, BLOBSTORE_CAUSE_DEVICE_ATTACHED,
			       "%s is busy: store %s is attached there", path->name,
			       other->catalog.name);
	else if (same > 0)
		same = bs_fail(report, -EBUSY, BLOBSTORE_CAUSE_DEVICE_ATTACHED,
			       "%s is the same disk as %s, where store %s is attached; use that store, or detach it first",
			       path->name, other->dev.path, other->catalog.name);
	else
		same = bs_fail(report, -EIO, BLOBSTORE_CAUSE_IO_ERROR,
			       "%s cannot be told from the disk of store %s: reading or writing it failed with error %d",
			       path->name, other->catalog.name, -same);
	mutex_unlock(&other->catalog.lock);
	return same;
}

static int check_alike(struct bs_path *path, u64 end, bool may_write, struct bs_report *report)
{
	struct bs_store *other;
	u64 order = 0;
	int err = 0;

	while (!err && (other = next_alike(&path->image.sb, &order, end))) {
		err = check_against(other, path, may_write, report);
		bs_store_put(other);
	}
	return err;
}

static int fail_open(const char *name, int err, struct bs_report *report)
{
	return bs_fail(report, err, bs_open_cause(err), "cannot open %s: error %d", name, -err);
}

int bs_twins_check_path(const char *name, bool may_write, struct bs_report *report)
{
	struct bs_path *path = bs_path_open(report->sender, name);
	int err;

	if (IS_ERR(path))
		return fail_open(name, PTR_ERR(path), report);
	if (!path)
		return 0;
	err = check_alike(path, U64_MAX, may_write, report);
	bs_path_close(path);
	return err;
}

static int list_identity(struct bs_store *store, struct bs_report *report)
{
	struct bs_path *path = bs_path_open(report->sender, store->dev.path);
	struct bs_identity *identity = &store->identity;
	int err = -ENOMEM;

	if (IS_ERR(path))
		return fail_open(store->dev.path, PTR_ERR(path), report);
	/* Reading the store says what is wrong with it. */
	if (!path)
		return 0;
	identity->sb = kmemdup(&path->image.sb, sizeof(*identity->sb), GFP_KERNEL);
	if (identity->sb) {
		mutex_init(&identity->stamp_lock);
		mutex_lock(&twins_lock);
		identity->order = ++last_order;
		list_add_tail(&identity->node, &identities);
		mutex_unlock(&twins_lock);
		err = check_alike(path, identity->order, store->dev.writable, report);
	}
	bs_path_close(path);
	return err;
}

int bs_twins_read_store(struct bs_store *store, u64 lease, struct bsf_image *image,
			struct bs_report *report)
{
	int err = list_identity(store, report);

	if (!err)
		err = bs_store_read(store, lease, image, report);
	if (!err && !store->identity.sb)
		return bs_fail(report, -EIO, BLOBSTORE_CAUSE_IO_ERROR,
			       "%s did not read the same twice; try again", store->dev.path);
	return err;
}

void bs_twins_leave(struct bs_store *store)
{
	if (!store->identity.sb)
		return;
	mutex_lock(&twins_lock);
	list_del(&store->identity.node);
	mutex_unlock(&twins_lock);
	kfree(store->identity.sb);
}

void bs_twins_claim_uuid(struct bs_store *store, bool known_copy, struct bs_report *report)
{
	struct bs_identity *identity = &store->identity;
	struct bs_store *other;
	u8 uuid[UUID_SIZE];

	/* An SPDK store has been borrowed since, and has a seed now. */
	mutex_lock(&twins_lock);
	*identity->sb = store->dev.sb;
	mutex_unlock(&twins_lock);

	if (!bs_store_uuid(store, uuid))
		return;
	mutex_lock(&twins_lock);
	memcpy(identity->uuid, uuid, UUID_SIZE);
	identity->shared = known_copy;
	list_for_each_entry(other, &identities, identity.node)
		if (other->identity.has_uuid && !memcmp(other->identity.uuid, uuid, UUID_SIZE))
			identity->shared = true;
	identity->has_uuid = !identity->shared;
	mutex_unlock(&twins_lock);
	if (identity->shared)
		bs_note(report,
			"%s: this is a copy, and its UUIDs clash with the original's; it gets no /dev/disk/by-id links and cannot be persisted until it is attached with new UUIDs",
			store->catalog.name);
}
