// SPDX-License-Identifier: GPL-2.0
/* A pool's external parents: their identities, and finding them again. */
#include <linux/uuid.h>

#include "backing/archive.h"
#include "volume/internal.h"

static atomic64_t last_serial;

static void external_free(struct bs_external *external)
{
	list_del(&external->node);
	bs_source_close(external);
	mutex_destroy(&external->reserve_lock);
	kfree(external->reserve);
	kfree(external->record.id);
	kfree(external->record.place);
	kfree(external->name);
	kfree(external);
}

static struct bs_external *external_alloc(struct bs_pool *pool)
{
	struct bs_external *external = kzalloc(sizeof(*external), GFP_KERNEL);

	if (!external)
		return NULL;
	INIT_LIST_HEAD(&external->node);
	mutex_init(&external->reserve_lock);
	external->pool = pool;
	external->reserve = kmalloc(BSF_UNIT, GFP_KERNEL);
	if (external->reserve)
		return external;
	external_free(external);
	return NULL;
}

/* What is at @path now, as an entry that has no id or format yet, and is in no list. */
static struct bs_external *probe(struct bs_pool *pool, const char *path, struct bs_report *report)
{
	struct bs_external *found = external_alloc(pool);
	int err = found ? bs_source_open(found, path, report) : -ENOMEM;

	if (err && found)
		external_free(found);
	return err ? ERR_PTR(err) : found;
}

/* Gives the entry its id, and puts it in the pool. */
static int external_add(struct bs_external *external, const void *id, size_t length)
{
	bool is_text = *(const char *)id && strnlen(id, length) + 1 >= length;

	external->record.id = kmemdup_nul(id, length, GFP_KERNEL);
	external->record.id_len = length;
	external->name = is_text ? kmemdup_nul(id, length, GFP_KERNEL) :
				   kzalloc(2 * length + 1, GFP_KERNEL);
	if (!external->record.id || !external->name)
		return -ENOMEM;
	if (!is_text)
		bin2hex(external->name, id, length);
	external->serial = atomic64_inc_return(&last_serial);
	list_add_tail(&external->node, &external->pool->externals);
	return 0;
}

/* Makes @record say where and what @found is. Its old place is the caller's to free. */
static int describe(struct bsf_external *record, const struct bs_external *found)
{
	char *place = kstrdup(found->path, GFP_KERNEL);

	if (!place)
		return -ENOMEM;
	record->place = place;
	record->kind = found->archive ? BSF_EXTERNAL_ARCHIVE : BSF_EXTERNAL_RAW;
	record->size = found->size;
	record->fingerprint = found->fingerprint;
	return 0;
}

/* SPDK records only an id: such a parent is whatever it was first given as. */
static int check_identity(const struct bs_external *external, const struct bs_external *found,
			  struct bs_report *report)
{
	const struct bsf_external *record = &external->record;
	u64 size = external->present ? external->size : record->size;
	u64 fingerprint = external->present ? external->fingerprint : record->fingerprint;

	if (!external->present && !record->place)
		return 0;
	if (found->size != size)
		return bs_fail(report, -EMEDIUMTYPE,
			       "%s: not the external parent %.64s: it has %llu bytes, not %llu",
			       found->path, external->name, found->size, size);
	if (found->fingerprint != fingerprint)
		return bs_fail(report, -EMEDIUMTYPE,
			       "%s: not the external parent %.64s: its content has another fingerprint",
			       found->path, external->name);
	return 0;
}

struct bs_external *bs_external_find(struct bs_pool *pool, const char *id)
{
	struct bs_external *external;

	list_for_each_entry(external, &pool->externals, node)
		if (!strcmp(external->name, id) ||
		    (uuid_is_valid(id) && !strcasecmp(external->name, id)))
			return external;
	return NULL;
}

/* The entry that @found is a second opening of, NULL if it is new, or an error. */
static struct bs_external *find_twin(struct bs_external *found, const char *id,
				     struct bs_report *report)
{
	struct bs_pool *pool = found->pool;
	struct bs_external *twin;

	if (!id) {
		list_for_each_entry(twin, &pool->externals, node)
			if (twin->present && bs_source_same(twin, found))
				return twin;
		return NULL;
	}
	twin = bs_external_find(pool, id);
	if (twin && bs_external_trouble(twin))
		return ERR_PTR(bs_fail(report, -EEXIST,
				       "%s: the external parent %.64s is missing; use 'external provide' first",
				       pool->name, id));
	if (twin && !bs_source_same(twin, found))
		return ERR_PTR(bs_fail(report, -EEXIST,
				       "%s: the id %.64s belongs to another external parent, %s",
				       pool->name, id, twin->path));
	return twin;
}

static int adopt(struct bs_external *found, const char *id)
{
	char text[UUID_STRING_LEN + 1];
	uuid_t uuid;

	/* SPDK knows UUIDs in lower case only. */
	if (!id || (strlen(id) == UUID_STRING_LEN && !uuid_parse(id, &uuid))) {
		if (!id)
			uuid_gen(&uuid);
		snprintf(text, sizeof(text), "%pUb", &uuid);
		id = text;
	}
	found->present = true;
	return describe(&found->record, found) ?: external_add(found, id, strlen(id) + 1);
}

struct bs_external *bs_external_open(struct bs_pool *pool, const struct bs_origin *origin,
				     struct bs_report *report)
{
	const char *path = origin->path, *id = origin->id;
	struct bs_external *found, *twin;

	if (id && (!*id || strlen(id) >= BLOBSTORE_EXTERNAL_ID_MAX))
		return ERR_PTR(bs_fail(report, -EINVAL,
				       "%s: an external parent's id has 1 to %u characters", path,
				       BLOBSTORE_EXTERNAL_ID_MAX - 1));
	found = probe(pool, path, report);
	if (IS_ERR(found))
		return found;
	twin = ERR_PTR(bs_format_choose(found, origin->format, report)) ?:
	       find_twin(found, id, report) ?: ERR_PTR(adopt(found, id));
	if (twin)
		external_free(found);
	if (!IS_ERR(twin))
		bs_archive_verify(twin ?: found);
	return twin ?: found;
}

static struct bs_external *find_record(struct bs_pool *pool, const struct bsf_external *record)
{
	struct bs_external *external;

	list_for_each_entry(external, &pool->externals, node)
		if (external->record.id_len == record->id_len &&
		    !memcmp(external->record.id, record->id, record->id_len))
			return external;
	return NULL;
}

/* Roots are loaded in order of id, and the first that has a place speaks for all. */
struct bs_external *bs_external_load(struct bs_pool *pool, const struct bsf_external *record)
{
	struct bs_external *external = find_record(pool, record);

	if (!external) {
		external = external_alloc(pool);
		if (!external)
			return NULL;
		if (external_add(external, record->id, record->id_len)) {
			external_free(external);
			return NULL;
		}
		strscpy(external->reason, "it has not been provided", sizeof(external->reason));
	}
	if (record->place && !external->record.place) {
		external->record.kind = record->kind;
		external->record.size = record->size;
		external->record.fingerprint = record->fingerprint;
		external->record.place = kstrdup(record->place, GFP_KERNEL);
		if (!external->record.place)
			return NULL;
	}
	return external;
}

void bs_externals_prune(struct bs_pool *pool)
{
	struct bs_external *external, *next;
	bool drained = false;

	list_for_each_entry_safe(external, next, &pool->externals, node) {
		if (external->users)
			continue;
		if (!drained)
			bs_device_drain(&pool->dev);
		drained = true;
		external_free(external);
	}
}

const char *bs_external_trouble(const struct bs_external *external)
{
	if (!external->present)
		return external->reason;
	return bs_source_is_gone(external) ? "its device was removed, or has shrunk" : NULL;
}

void bs_externals_count(struct bs_pool *pool)
{
	struct bs_external *external;
	struct bs_blob *blob;
	unsigned long page;

	if (list_empty(&pool->externals))
		return;
	list_for_each_entry(external, &pool->externals, node)
		external->descendants = 0;
	xa_for_each(&pool->blobs, page, blob) {
		external = bs_blob_is_listed(blob) ? bs_blob_external(blob) : NULL;
		if (external)
			external->descendants++;
		cond_resched();
	}
}

static bool root_names(const struct bs_blob *blob, const struct bs_external *external)
{
	return blob->layer->external == external && !blob->damage;
}

/*
 * There may be more roots than one transaction holds. The first goes first, so
 * after a crash the loader finds either the old record or the new one.
 */
static int restage_roots(struct bs_change *change, struct bs_external *external)
{
	struct bs_pool *pool = external->pool;
	struct bs_reservation largest = bs_reservation(&pool->journal);
	struct bs_blob *blob;
	unsigned long page;
	int err;

	xa_for_each(&pool->blobs, page, blob) {
		if (!root_names(blob, external))
			continue;
		change->room = bs_reservation(&pool->journal);
		bs_change_plan_as(change, blob, &blob->root, blob->layer, blob->layer);
		bs_reservation_widen(&largest, &change->room);
	}
	change->room = largest;
	err = bs_change_reserve(change);
	if (err)
		return err;
	xa_for_each(&pool->blobs, page, blob)
		if (root_names(blob, external) && !bs_reservation_take(&largest))
			bs_change_stage(change, blob);
	return 0;
}

static int record_source(struct bs_external *external)
{
	struct bsf_external other = external->record;
	struct bs_change change;
	int err;

	if (other.place && !strcmp(other.place, external->path) && other.size == external->size &&
	    other.fingerprint == external->fingerprint)
		return 0;
	if (!bs_device_is_writable(&external->pool->dev))
		return -EROFS;
	err = describe(&other, external);
	if (err)
		return err;
	bs_change_begin(&change, external->pool, BS_NEED_NORMAL, NULL);
	swap(external->record, other);
	err = restage_roots(&change, external);
	if (err)
		swap(external->record, other);
	kfree(other.place);
	return bs_change_end(&change, err);
}

/* A store that is read-only or full must still get its parents. */
static void remember(struct bs_external *external, struct bs_report *report)
{
	int err = record_source(external);

	if (err && external->pool->dev.writable)
		bs_note(report,
			"%s: the store could not record this place (%pe); provide it again after the next attach",
			external->path, ERR_PTR(err));
}

/* Closed blobs stay so until their devices are next synced. */
static int seal_descendants(struct bs_external *external, struct bs_report *report)
{
	struct bs_blob *blob;
	unsigned long page;

	xa_for_each(&external->pool->blobs, page, blob) {
		int err = bs_blob_external(blob) == external ? bs_blob_seal(blob, report) : 0;

		if (err)
			return err;
	}
	return 0;
}

/*
 * Reads fail while one source gives way to another. So a parent that still works
 * is replaced only while none of its descendants is open.
 */
static int take_source(struct bs_external *external, struct bs_external *found,
		       struct bs_report *report)
{
	if (external->present && bs_source_same(external, found)) {
		swap(external->path, found->path);
		return 0;
	}
	if (external->present) {
		int err = bs_source_is_gone(external) ? 0 : seal_descendants(external, report);

		if (err)
			return err;
		WRITE_ONCE(external->present, false);
		bs_device_drain(&external->pool->dev);
	}
	bs_source_swap(external, found);
	/* Publishes the source to I/O. */
	smp_store_release(&external->present, true);
	return 0;
}

static int connect(struct bs_external *external, const char *path, enum bs_parent_format format,
		   bool force, struct bs_report *report)
{
	struct bs_external *found = probe(external->pool, path, report);
	int err;

	if (IS_ERR(found))
		return PTR_ERR(found);
	err = bs_format_recall(external, found, format, force, report) ?:
	      (force ? bs_rules_check(external->pool, check_replacement, external, found, report) :
	       check_identity(external, found, report)) ?:
	      take_source(external, found, report);
	external_free(found);
	return err;
}

static void announce(struct bs_external *external, enum blobstore_event kind)
{
	bs_pool_event(external->pool, (struct bs_event){ .kind = kind, .external = external });
}

static void announce_descendants(struct bs_external *external)
{
	struct bs_blob *blob;
	unsigned long page;

	xa_for_each(&external->pool->blobs, page, blob)
		if (bs_blob_is_listed(blob) && bs_blob_external(blob) == external)
			bs_blob_event(blob, BLOBSTORE_EVENT_BLOB_CHANGED);
}

void bs_external_condemn(struct bs_external *external, const char *reason)
{
	struct bs_pool *pool = external->pool;

	strscpy(external->reason, reason, sizeof(external->reason));
	WRITE_ONCE(external->present, false);
	bs_device_drain(&pool->dev);
	pool->devices->sync_all(pool);
	bs_externals_count(pool);
	announce(external, BLOBSTORE_EVENT_EXTERNAL_MISSING);
	announce_descendants(external);
}

int bs_external_provide(struct bs_external *external, const char *path,
			enum bs_parent_format format, bool force, struct bs_report *report)
{
	bool was_missing = bs_external_trouble(external), degraded = !external->present;
	int err = connect(external, path, format, force, report), device_err;
	struct bs_pool *pool = external->pool;

	if (!err)
		remember(external, report);
	device_err = pool->devices->sync_all(pool);
	if (err)
		return err;
	bs_externals_count(pool);
	if (was_missing)
		announce(external, BLOBSTORE_EVENT_EXTERNAL_FOUND);
	if (degraded)
		announce_descendants(external);
	bs_archive_verify(external);
	if (device_err)
		return bs_fail(report, device_err,
			       "%s: not every blob could be given its device (%pe)",
			       pool->name, ERR_PTR(device_err));
	return 0;
}

static int follow_record(struct bs_external *external)
{
	struct bs_report *why = kzalloc(sizeof(*why), GFP_KERNEL);
	int err;

	if (!why)
		return -ENOMEM;
	err = connect(external, external->record.place, BS_PARENT_UNNAMED, false, why);
	if (err)
		strscpy(external->reason, why->error, sizeof(external->reason));
	kfree(why);
	return err == -ENOMEM ? err : 0;
}

int bs_externals_attach(struct bs_pool *pool, const struct bs_attach_args *args,
			struct bs_report *report)
{
	struct bs_external *external;
	int err = 0;

	for (unsigned int i = 0; !err && i < args->nr_hints; i++) {
		const struct bs_external_hint *hint = &args->hints[i];

		external = bs_external_find(pool, hint->id);
		if (external)
			err = connect(external, hint->path, hint->format, false, report);
		else
			bs_note(report,
				"%s: no external parent has the id %.200s, so %s is not used",
				pool->name, hint->id, hint->path);
	}
	list_for_each_entry(external, &pool->externals, node)
		if (!err && !external->present && external->record.place && !args->no_external)
			err = follow_record(external);
	return err;
}

void bs_externals_announce(struct bs_pool *pool, struct bs_report *report)
{
	struct bs_external *external;

	bs_externals_count(pool);
	list_for_each_entry(external, &pool->externals, node) {
		if (external->present) {
			remember(external, report);
			bs_archive_verify(external);
			continue;
		}
		bs_note(report, "%s: the external parent %.64s is missing: %s", pool->name,
			external->name, external->reason);
		announce(external, BLOBSTORE_EVENT_EXTERNAL_MISSING);
	}
}
