// SPDX-License-Identifier: GPL-2.0
/*
 * Turning what the lower layers notice into events. They may be in an interrupt, so a
 * worker raises the event. It needs only the query lock, and so waits for no command.
 */
#include "store/internal.h"

void bs_notice_news(struct bs_device *dev, enum bs_news news)
{
	struct bs_store *store = container_of(dev, struct bs_store, dev);

	set_bit(news, &store->notices.news);
	queue_work(system_unbound_wq, &store->notices.work);
	if (news == BS_NEWS_STATE)
		bs_space_abort_waits(&store->space);
}

/* If the queue is full the event is lost, as it is for a listener that falls behind. */
void bs_notice_mismatch(struct bs_pipeline *pipeline, u64 blob_id, u64 offset)
{
	struct bs_notices *notices = &container_of(pipeline, struct bs_store, pipeline)->notices;
	struct bs_mismatch mismatch = { blob_id, offset };

	kfifo_in_spinlocked(&notices->mismatches, &mismatch, 1, &notices->lock);
	queue_work(system_unbound_wq, &notices->work);
}

static void raise_news(struct bs_store *store)
{
	bs_watch_space(store);
	if (test_and_clear_bit(BS_NEWS_STATE, &store->notices.news))
		bs_query_event(&store->catalog,
			       (struct bs_event){ .kind = BLOBSTORE_EVENT_STORE_CHANGED });
}

static void raise_mismatches(struct bs_store *store)
{
	struct bs_event event = { .kind = BLOBSTORE_EVENT_CHECKSUM_MISMATCH };
	struct bs_notices *notices = &store->notices;
	struct bs_mismatch mismatch;

	while (kfifo_out_spinlocked(&notices->mismatches, &mismatch, 1, &notices->lock)) {
		event.blob = bs_blob_by_id(&store->catalog, mismatch.blob_id);
		event.offset = mismatch.offset;
		if (!event.blob)
			continue;
		pr_err_ratelimited("blobstore: %s/%s fails its checksum at byte %llu\n",
				   store->catalog.name, bs_blob_name(event.blob), event.offset);
		bs_query_event(&store->catalog, event);
	}
}

static void notices_work(struct work_struct *work)
{
	struct bs_store *store = container_of(work, struct bs_store, notices.work);

	/* Attach queues this again when it has ended. */
	if (!READ_ONCE(store->attached) || !bs_query_begin(&store->catalog))
		return;
	raise_news(store);
	raise_mismatches(store);
	bs_query_end(&store->catalog);
}

void bs_notices_init(struct bs_store *store)
{
	INIT_KFIFO(store->notices.mismatches);
	spin_lock_init(&store->notices.lock);
	INIT_WORK(&store->notices.work, notices_work);
}
