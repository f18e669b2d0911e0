// SPDX-License-Identifier: GPL-2.0
/* The stream of the module's events. */
#include <libmnl/libmnl.h>
#include <poll.h>

#include "control/control.h"

struct blobstore_events {
	struct blobstore *bs;
	struct bsc connection;
	bool behind;	/* events were lost, and the program has yet to be told */
};

int blobstore_events_open(struct blobstore *bs, const struct blobstore_option *options,
			  struct blobstore_events **result)
{
	int err, status = bsl_accept(bs, options, NULL);
	struct blobstore_events *events;

	*result = NULL;
	if (status)
		return status;
	events = calloc(1, sizeof(*events));
	if (!events)
		return bsl_no_memory(bs, "events");
	events->bs = bs;
	err = bsc_subscribe(&events->connection);
	if (err) {
		status = bsl_fail_request(bs, &events->connection, err, "events");
		blobstore_events_close(events);
		return status;
	}
	*result = events;
	return BLOBSTORE_OK;
}

int blobstore_events_fd(const struct blobstore_events *events)
{
	return mnl_socket_get_fd(events->connection.socket);
}

/* The module sends each event in a datagram of its own. */
static int keep_event(const struct bsc_msg *event, void *context)
{
	struct blobstore_record **kept = context;

	blobstore_record_free(*kept);
	*kept = bsl_record_copy(event);
	return *kept ? 0 : -ENOMEM;
}

/*
 * After an overflow the kernel drops events until the queue is empty. A program that was told
 * sooner would list its objects, and then miss more. So the news replaces the last event.
 */
static int next_event(struct blobstore_events *events, int timeout_ms,
		      struct blobstore_record **event)
{
	struct pollfd queue = { .fd = blobstore_events_fd(events), .events = POLLIN };
	int err = bsc_next_event(&events->connection, timeout_ms, keep_event, event);

	if (err == -ENOBUFS && !events->behind) {
		events->behind = true;
		err = bsc_next_event(&events->connection, 0, keep_event, event);
	}
	if (!events->behind || poll(&queue, 1, 0) > 0)
		return err;
	events->behind = false;
	blobstore_record_free(*event);
	*event = NULL;
	return -ENOBUFS;
}

int blobstore_events_read(struct blobstore_events *events, int timeout_ms,
			  struct blobstore_record **result)
{
	struct blobstore_record *event = NULL;
	int err = next_event(events, timeout_ms, &event);

	if (result)
		*result = event;
	else
		blobstore_record_free(event);
	if (err == -ENOBUFS)
		return bsl_fail(events->bs, err, BLOBSTORE_CAUSE_EVENTS_LOST,
				"events: some were lost, since they were not read in time");
	if (err == -ETIMEDOUT || err == -EINTR)
		err = bsc_is_subscribed(&events->connection) ? 0 : -ENOPKG;
	if (err == -ENOPKG)
		return bsl_fail(events->bs, err, BLOBSTORE_CAUSE_NO_MODULE,
				"events: the blobstore module is not loaded any more");
	return err ? bsl_fail_errno(events->bs, err, "events") : BLOBSTORE_OK;
}

void blobstore_events_close(struct blobstore_events *events)
{
	if (!events)
		return;
	bsc_close(&events->connection);
	free(events);
}
