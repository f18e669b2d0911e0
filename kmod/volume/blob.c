// SPDX-License-Identifier: GPL-2.0
/* Blobs in memory: their names, their links and the checks that commands share. */
#include <linux/jhash.h>
#include <linux/uuid.h>

#include "volume/internal.h"

struct bs_blob *bs_blob_alloc(struct bs_catalog *catalog)
{
	struct bs_blob *blob = kzalloc(sizeof(*blob), GFP_KERNEL);
	struct bs_layer *layer = bs_layer_alloc(catalog->maps, blob);
	u32 *chain = kzalloc(sizeof(*chain), GFP_KERNEL);

	if (!layer || !blob || !chain || bs_barrier_init(&blob->io.barrier)) {
		if (layer)
			bs_layer_free(layer);
		kfree(blob);
		kfree(chain);
		return NULL;
	}
	blob->io.pipeline = catalog->pipeline;
	blob->io.dev = catalog->dev;
	blob->layer = layer;
	blob->catalog = catalog;
	blob->chain = chain;
	INIT_LIST_HEAD(&blob->unlisted_node);
	blob->root.id = BSF_NO_BLOB;
	blob->root.block_size = catalog->dev->sb.block_size;
	if (bs_subblock_init(&blob->io.subblock, catalog->dev)) {
		bs_blob_free(blob);
		return NULL;
	}
	return blob;
}

void bs_blob_free(struct bs_blob *blob)
{
	if (!blob)
		return;
	bs_edit_begin(blob->catalog);
	if (blob->root.id != BSF_NO_BLOB)
		xa_erase(&blob->catalog->blobs, bs_blob_page(blob));
	if (blob->job)
		blob->catalog->job_ops->assign(blob->job, NULL);
	bs_blob_unlist(blob);
	bs_volume_leave(blob);
	bs_edit_end(blob->catalog);
	bs_layer_free(blob->layer);
	bsf_xattrs_free(blob->root.xattrs);
	bsf_free(blob->chain);
	bsf_free(blob->damage);
	bs_subblock_destroy(&blob->io.subblock);
	bs_barrier_destroy(&blob->io.barrier);
	kfree(blob);
}

const char *bs_blob_name(const struct bs_blob *blob)
{
	const char *name = bsf_xattrs_name(blob->root.xattrs);

	if (!name && bs_blob_is_dead(blob) && blob->root.volume.name[0])
		return blob->root.volume.name;
	return name && !blob->name_is_taken ? name : blob->id_name;
}

static struct hlist_head *name_bucket(struct bs_catalog *catalog, const char *name)
{
	return &catalog->names[jhash(name, strlen(name), 0) % BS_NAME_BUCKETS];
}

struct bs_blob *bs_blob_by_name(struct bs_catalog *catalog, const char *name)
{
	struct bs_blob *blob;

	hlist_for_each_entry(blob, name_bucket(catalog, name), name_node)
		if (!strcmp(bs_blob_name(blob), name))
			return blob;
	return NULL;
}

struct bs_blob *bs_blob_by_id(struct bs_catalog *catalog, u64 id)
{
	struct bs_blob *blob = id >> 32 == 1 ? xa_load(&catalog->blobs, (u32)id) : NULL;

	return blob && (bs_blob_is_listed(blob) || blob->temporary) ? blob : NULL;
}

void bs_blob_unlist(struct bs_blob *blob)
{
	if (hlist_unhashed(&blob->name_node))
		return;
	hlist_del_init(&blob->name_node);
	blob->catalog->nr_listed--;
}

static void blob_update_io(struct bs_blob *blob)
{
	bool checksummed = bs_blob_has_sums(blob);

	WRITE_ONCE(blob->layer->encoding,
		   checksummed ? BS_ENCODING_CHECKSUMMED : BS_ENCODING_PLAIN);
	WRITE_ONCE(blob->io.checksummed, checksummed);
	WRITE_ONCE(blob->io.small_sectors,
		   blob->root.block_size < blob->io.subblock.device_sector);
	WRITE_ONCE(blob->io.read_only, blob->root.read_only);
	WRITE_ONCE(blob->io.id, blob->root.id);
	/* Reads do not wait at the barrier, and follow this at once. */
	smp_store_release(&blob->io.layer, blob->layer);
}

void bs_blob_list(struct bs_blob *blob)
{
	const char *name = bsf_xattrs_name(blob->root.xattrs);
	struct bs_catalog *catalog = blob->catalog;

	blob_update_io(blob);
	bs_volume_follow(blob);
	snprintf(blob->id_name, sizeof(blob->id_name), "%#llx", blob->root.id);
	if (!bs_blob_is_listed(blob))
		return;
	/* Another program's store may hold any name, and hold it twice. */
	blob->name_is_taken = name && (strlen(name) > BLOBSTORE_NAME_MAX ||
				       bs_blob_by_name(catalog, name));
	hlist_add_head(&blob->name_node, name_bucket(catalog, bs_blob_name(blob)));
	catalog->nr_listed++;
}

struct bsf_xattr *bs_name_xattr(const char *name)
{
	return bsf_xattr_new(false, "name", 4, name, strlen(name) + 1);
}

static int add_identity(struct bs_blob *blob, const char *name)
{
	char text[UUID_STRING_LEN + 1];
	struct bsf_xattr *xattr;
	uuid_t uuid;

	uuid_gen(&uuid);
	snprintf(text, sizeof(text), "%pUb", &uuid);
	blob->root.xattrs = bsf_xattr_new(false, "uuid", 4, text, sizeof(text));
	if (!blob->root.xattrs || !name)
		return blob->root.xattrs ? 0 : -ENOMEM;
	xattr = bs_name_xattr(name);
	if (!xattr)
		return -ENOMEM;
	xattr->next = blob->root.xattrs;
	blob->root.xattrs = xattr;
	return 0;
}

int bs_blob_christen(struct bs_blob *blob, const char *name, const struct bs_xattr_list *xattrs,
		     struct bs_report *report)
{
	struct bsf_xattr *list;
	int err = add_identity(blob, name);

	if (err || !xattrs->count)
		return err;
	err = bs_xattrs_edit(blob, NULL, xattrs->changes, xattrs->count, &list, report);
	if (err)
		return err;
	bsf_xattrs_free(blob->root.xattrs);
	blob->root.xattrs = list;
	return 0;
}

int bs_name_check_new(struct bs_catalog *catalog, const char *name, struct bs_report *report)
{
	const char *why = bsf_name_check(name, bs_layout(catalog->dev)->policy);

	if (why)
		return bs_fail(report, -EINVAL, BLOBSTORE_CAUSE_BAD_NAME,
			       "cannot name a blob '%.140s': %s", name, why);
	if (bs_blob_by_name(catalog, name))
		return bs_fail(report, -EEXIST, BLOBSTORE_CAUSE_BLOB_EXISTS, "%s/%s already exists",
			       catalog->name, name);
	return 0;
}

enum blobstore_blob_state bs_blob_state(const struct bs_blob *blob, char reason[BSF_WHY])
{
	size_t size = reason ? BSF_WHY : 0;
	const struct bs_layer *layer;

	for (layer = blob->layer;; layer = layer->parent) {
		const struct bs_blob *owner = layer->owner;

		if (owner->damage) {
			if (owner == blob)
				snprintf(reason, size, "%s", owner->damage);
			else
				snprintf(reason, size, "its ancestor %.48s: %.90s",
					 bs_blob_name(owner), owner->damage);
			return BLOBSTORE_BLOB_DAMAGED;
		}
		if (!layer->parent)
			break;
	}
	if (layer->external && !bs_external_is_present(layer->external)) {
		snprintf(reason, size, "waits for external parent %.40s: %.90s",
			 layer->external->name, layer->external->reason);
		return BLOBSTORE_BLOB_DEGRADED;
	}
	if (reason)
		reason[0] = 0;
	if (bs_blob_is_partial(blob))
		return BLOBSTORE_BLOB_PARTIAL;
	return blob->root.flags & BSF_BLOB_HIDDEN ? BLOBSTORE_BLOB_HIDDEN : BLOBSTORE_BLOB_ONLINE;
}

bool bs_blob_wants_device(const struct bs_blob *blob)
{
	enum blobstore_blob_state state;

	if (blob->catalog->detached || !(bs_blob_is_listed(blob) || blob->temporary))
		return false;
	state = bs_blob_state(blob, NULL);
	return state == BLOBSTORE_BLOB_PARTIAL ? blob->temporary : state == BLOBSTORE_BLOB_ONLINE;
}

struct bs_blob *bs_blob_parent(const struct bs_blob *blob)
{
	struct bs_layer *layer = blob->layer->parent;

	while (layer && layer->owner->root.flags & BSF_BLOB_DELETED)
		layer = layer->parent;
	return layer ? layer->owner : NULL;
}

struct bs_external *bs_blob_external(const struct bs_blob *blob)
{
	struct bs_layer *layer = blob->layer;

	while (layer->parent)
		layer = layer->parent;
	return layer->external;
}

bool bs_limit_matters(struct bs_catalog *catalog, struct bs_layer *parent,
		      struct bs_external *external, u64 limit)
{
	if (limit == BSF_NO_LIMIT)
		return false;
	if (parent)
		return limit < parent->clusters || parent->owner->damage;
	if (!external || !bs_external_is_present(external))
		return external;
	return limit < bsf_ceil(external->source->size, catalog->dev->sb.cluster_size);
}

void bs_layer_link(struct bs_layer *layer, struct bs_layer *parent, struct bs_external *external,
		   u64 limit)
{
	if (layer->external)
		layer->external->users--;
	if (external)
		external->users++;
	if (!bs_limit_matters(layer->owner->catalog, parent, external, limit))
		limit = BSF_NO_LIMIT;
	bs_layer_set_parent(layer, parent, external, limit);
}

void bs_layer_relink(struct bs_catalog *catalog, struct bs_layer *layer, struct bs_layer *parent,
		     struct bs_external *external, u64 limit)
{
	bs_edit_begin(catalog);
	bs_layer_link(layer, parent, external, limit);
	bs_edit_end(catalog);
}

void bs_catalog_refresh_hints(struct bs_catalog *catalog)
{
	struct bs_blob *blob;
	unsigned long page;

	xa_for_each(&catalog->blobs, page, blob) {
		bs_layer_refresh_hints(blob->layer);
		cond_resched();
	}
}

void bs_blobs_swap_layers(struct bs_blob *a, struct bs_blob *b)
{
	swap(a->layer, b->layer);
	a->layer->owner = a;
	b->layer->owner = b;
	blob_update_io(a);
	blob_update_io(b);
	bs_volume_follow(a);
	bs_volume_follow(b);
}

int bs_blob_check_changeable(struct bs_blob *blob, struct bs_report *report)
{
	int err = bs_device_check_writable(blob->catalog->dev, report);

	if (!err && blob->damage)
		return bs_fail(report, -EUCLEAN, BLOBSTORE_CAUSE_BLOB_DAMAGED,
			       "%s/%s is unusable (%s)", blob->catalog->name, bs_blob_name(blob),
			       blob->damage);
	return err;
}

int bs_blob_check_readable(struct bs_blob *blob, struct bs_report *report)
{
	char reason[BSF_WHY];

	switch (bs_blob_state(blob, reason)) {
	case BLOBSTORE_BLOB_DAMAGED:
		return bs_fail(report, -EUCLEAN, BLOBSTORE_CAUSE_BLOB_DAMAGED,
			       "%s/%s is damaged: %s", blob->catalog->name, bs_blob_name(blob),
			       reason);
	case BLOBSTORE_BLOB_DEGRADED:
		return bs_fail(report, -ENXIO, BLOBSTORE_CAUSE_PARENT_MISSING,
			       "%s/%s is degraded: it %s", blob->catalog->name, bs_blob_name(blob),
			       reason);
	default:
		return bs_blob_check_whole(blob, report);
	}
}

int bs_blob_check_parent(struct bs_blob *snapshot, struct bs_report *report)
{
	if (bs_blob_is_partial(snapshot))
		return bs_blob_check_whole(snapshot, report);
	if (!snapshot->root.read_only || !bs_blob_is_listed(snapshot))
		return bs_fail(report, -EPERM, BLOBSTORE_CAUSE_NOT_SNAPSHOT,
			       "%s/%s is not a snapshot", snapshot->catalog->name,
			       bs_blob_name(snapshot));
	return bs_blob_check_depth(snapshot, report) ?: bs_blob_check_readable(snapshot, report);
}

int bs_blob_check_depth(struct bs_blob *blob, struct bs_report *report)
{
	if (bs_layer_depth(blob->layer) < BLOBSTORE_CHAIN_MAX)
		return 0;
	return bs_fail(report, -EMLINK, BLOBSTORE_CAUSE_LIMIT,
		       "%s/%s has %d ancestors, the limit of a chain; delete snapshots or flatten it",
		       blob->catalog->name, bs_blob_name(blob), BLOBSTORE_CHAIN_MAX);
}

int bs_blob_check_writable(struct bs_blob *blob, struct bs_report *report)
{
	if (blob->root.read_only)
		return bs_fail(report, -EROFS, BLOBSTORE_CAUSE_IS_SNAPSHOT,
			       "%s/%s is a read-only snapshot; clone it instead",
			       blob->catalog->name, bs_blob_name(blob));
	return bs_blob_check_whole(blob, report) ?: bs_blob_check_changeable(blob, report);
}

int bs_blob_check_idle(struct bs_blob *blob, struct bs_report *report)
{
	if (!blob->job)
		return bs_blob_check_not_clearing(blob, report);
	return bs_fail(report, -EBUSY, BLOBSTORE_CAUSE_JOB_RUNNING,
		       "%s/%s is in use by job %u; wait for it or cancel it", blob->catalog->name,
		       bs_blob_name(blob), blob->job_id);
}

int bs_blob_seal(struct bs_blob *blob, struct bs_report *report)
{
	if (blob->clearing)
		return bs_blob_check_not_clearing(blob, report);
	if (blob->pins)
		return bs_fail(report, -EBUSY, BLOBSTORE_CAUSE_BLOB_BUSY,
			       "%s/%s is in use: a snapshot waits for a filesystem",
			       blob->catalog->name, bs_blob_name(blob));
	if (!blob->catalog->devices->seal(blob))
		return 0;
	return bs_fail(report, -EBUSY, BLOBSTORE_CAUSE_BLOB_OPEN,
		       "%s/%s is in use: its device is open", blob->catalog->name,
		       bs_blob_name(blob));
}

int bs_blob_announce(struct bs_blob *blob, enum blobstore_event kind, int err,
		     struct bs_report *report)
{
	int device_err = blob->catalog->devices->sync(blob);

	if (err)
		return err;
	if (bs_blob_is_listed(blob))
		bs_blob_event(blob, kind);
	if (device_err)
		return bs_fail(report, device_err, BLOBSTORE_CAUSE_NO_DEVICE,
			       "%s/%s is saved, but its device could not be made (error %d)",
			       blob->catalog->name, bs_blob_name(blob), -device_err);
	return 0;
}

int bs_size_to_clusters(struct bs_catalog *catalog, u64 size, u64 *clusters,
			struct bs_report *report)
{
	u32 cluster_size = catalog->dev->sb.cluster_size;
	u64 most = min(BSF_MAX_BLOB_CLUSTERS, div_u64(BSF_MAX_BLOB_BYTES, cluster_size));

	if (size > most * cluster_size)
		return bs_fail(report, -EFBIG, BLOBSTORE_CAUSE_LIMIT,
			       "a blob of store %s can have at most %llu bytes", catalog->name,
			       most * cluster_size);
	*clusters = bsf_ceil(size, cluster_size);
	return 0;
}
