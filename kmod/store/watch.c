// SPDX-License-Identifier: GPL-2.0
/*
 * Conditions that last: low space, and parents that are stalled or missing. Their
 * beginnings and ends go to the kernel's log and are raised as events.
 *
 * A stall is the absence of news, so a worker looks once a second, which costs I/O
 * nothing. It needs only the query lock, and so works whatever is stuck.
 */
#include "store/internal.h"

static void raise_store_event(struct bs_store *store, enum blobstore_event kind)
{
	bs_query_event(&store->catalog, (struct bs_event){ .kind = kind });
}

/* Returns whether the mark has been crossed since the last look; it may be over already. */
static bool announce_mark(struct bs_store *store, enum bs_news which, bool *low)
{
	static const struct {
		enum blobstore_event low, enough;
	} events[] = {
		[BS_NEWS_LOW_DATA] = { BLOBSTORE_EVENT_LOW_DATA, BLOBSTORE_EVENT_ENOUGH_DATA },
		[BS_NEWS_LOW_METADATA] = { BLOBSTORE_EVENT_LOW_METADATA,
					   BLOBSTORE_EVENT_ENOUGH_METADATA },
	};
	bool crossed = test_and_clear_bit(which, &store->notices.news);
	bool *announced = &store->watch.marks[which].announced;

	*low = bs_space_is_low(&store->space, which == BS_NEWS_LOW_METADATA);
	if (crossed) {
		raise_store_event(store, events[which].low);
		*announced = true;
	}
	if (*announced && !*low) {
		raise_store_event(store, events[which].enough);
		*announced = false;
	}
	return crossed;
}

/* What the mark is compared with: free space that no reservation claims. */
static u64 available_mib(struct bs_store *store)
{
	u64 blocks = bs_space_free_blocks(&store->space), kept = bs_space_promised(&store->space);

	return (blocks - min(blocks, kept)) >> (20 - BSF_UNIT_SHIFT);
}

static void watch_data(struct bs_store *store)
{
	struct bs_warning *warning = &store->watch.marks[BS_NEWS_LOW_DATA].warning;
	const struct bsf_super *sb = &store->dev.sb;
	bool low, crossed = announce_mark(store, BS_NEWS_LOW_DATA, &low);

	if (bs_warning_begins(warning, crossed))
		pr_warn("blobstore: store %s is low on space: %llu MiB are available, and its mark is %llu MiB\n",
			store->catalog.name, available_mib(store),
			(u64)sb->low_space * sb->cluster_size >> 20);
	if (bs_warning_ends(warning, low))
		pr_info("blobstore: store %s is no longer low on space: %llu MiB are available\n",
			store->catalog.name, available_mib(store));
}

static void watch_metadata(struct bs_store *store)
{
	struct bs_warning *warning = &store->watch.marks[BS_NEWS_LOW_METADATA].warning;
	bool low, crossed = announce_mark(store, BS_NEWS_LOW_METADATA, &low);

	if (bs_warning_begins(warning, crossed))
		pr_warn("blobstore: store %s is low on metadata: %llu pages are free\n",
			store->catalog.name, bs_space_free_pages(&store->space));
	if (bs_warning_ends(warning, low))
		pr_info("blobstore: store %s is no longer low on metadata: %llu pages are free\n",
			store->catalog.name, bs_space_free_pages(&store->space));
}

void bs_watch_space(struct bs_store *store)
{
	watch_data(store);
	watch_metadata(store);
}

static void raise_parent_event(struct bs_catalog *catalog, struct bs_external *external,
			       enum blobstore_event kind)
{
	bs_externals_count(catalog);
	bs_query_event(catalog, (struct bs_event){ .kind = kind, .external = external });
}

static const char *parent_name(const struct bs_external *external)
{
	return external->source ? external->source->path : external->record.place ?: external->name;
}

/* A command announces the parents that it loses or finds. These are the others. */
static void announce_loss(struct bs_catalog *catalog, struct bs_external *external, bool missing)
{
	u64 serial = bs_external_is_present(external) ? external->source->serial : 0;
	bool announced = external->watch.gone == serial;

	if (!serial || missing == announced)
		return;
	external->watch.gone = missing ? serial : 0;
	raise_parent_event(catalog, external, missing ? BLOBSTORE_EVENT_EXTERNAL_MISSING :
							BLOBSTORE_EVENT_EXTERNAL_FOUND);
}

/* Whoever has learnt of a stall from a query must hear of its end too. */
static void announce_stall(struct bs_catalog *catalog, struct bs_external *external, bool stalled)
{
	struct bs_external_watch *watch = &external->watch;

	if (stalled && !watch->stalled) {
		raise_parent_event(catalog, external, BLOBSTORE_EVENT_EXTERNAL_STALLED);
	} else if (!stalled && (watch->stalled || READ_ONCE(watch->stall_shown))) {
		WRITE_ONCE(watch->stall_shown, false);
		raise_parent_event(catalog, external, BLOBSTORE_EVENT_EXTERNAL_ANSWERS);
	}
	watch->stalled = stalled;
}

static void watch_parent(struct bs_catalog *catalog, struct bs_external *external)
{
	struct bs_external_watch *watch = &external->watch;
	const char *trouble = bs_external_trouble(external), *name = parent_name(external);
	unsigned int seconds = trouble ? 0 : bs_source_stalled(external->source);

	announce_loss(catalog, external, trouble);
	if (bs_warning_begins(&watch->loss, trouble))
		pr_warn_ratelimited("blobstore: store %s misses its external parent %.200s: %s\n",
				    catalog->name, name, trouble);
	if (bs_warning_ends(&watch->loss, trouble))
		pr_info_ratelimited("blobstore: store %s has its external parent %.200s again\n",
				    catalog->name, name);
	/* A parent that goes while it is stalled does not answer until it is back. */
	if (trouble)
		return;
	announce_stall(catalog, external, seconds);
	if (bs_warning_begins(&watch->stall, seconds))
		pr_warn_ratelimited("blobstore: store %s has had no answer from its external parent %.200s for %u s\n",
				    catalog->name, name, seconds);
	if (bs_warning_ends(&watch->stall, seconds))
		pr_info_ratelimited("blobstore: store %s gets answers from its external parent %.200s again\n",
				    catalog->name, name);
}

static void watch_work(struct work_struct *work)
{
	struct bs_store *store = container_of(to_delayed_work(work), struct bs_store, watch.work);
	struct bs_external *external;

	if (!bs_query_begin(&store->catalog))
		return;
	bs_watch_space(store);
	list_for_each_entry(external, &store->catalog.externals, node)
		if (external->users)
			watch_parent(&store->catalog, external);
	bs_query_end(&store->catalog);
	queue_delayed_work(system_unbound_wq, &store->watch.work, HZ);
}

void bs_watch_init(struct bs_store *store)
{
	INIT_DELAYED_WORK(&store->watch.work, watch_work);
}

void bs_watch_start(struct bs_store *store)
{
	queue_delayed_work(system_unbound_wq, &store->watch.work, 0);
}

void bs_watch_stop(struct bs_store *store)
{
	cancel_delayed_work_sync(&store->watch.work);
}
