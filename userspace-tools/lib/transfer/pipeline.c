// SPDX-License-Identifier: GPL-2.0
/* Two stages joined by a ring of batches, so that reading overlaps writing. */
#include <pthread.h>

#include "transfer/transfer.h"

#define RING 4

struct ring {
	struct pipeline *pipeline;
	struct batch batch[RING];	/* the filler's, but for [drained, filled) */
	pthread_mutex_t lock;
	pthread_cond_t changed;
	u64 filled, drained;		/* under lock */
	bool ended;			/* under lock: a stage has stopped */
};

bool batch_is_full(const struct batch *batch)
{
	return batch->used == BATCH_BYTES || batch->nr_spans == BATCH_PAGES;
}

struct span *batch_add(struct batch *batch, u64 offset, u64 length, bool zero)
{
	struct span *span = &batch->span[batch->nr_spans++];

	*span = (struct span){ .offset = offset, .length = length };
	if (!zero) {
		span->length = min_t(u64, length, BATCH_BYTES - batch->used);
		span->data = batch->buffer + batch->used;
		batch->used += span->length;
	}
	return span;
}

static bool page_is_zero(const u8 *page)
{
	static const u8 zeros[BSA_PAGE];

	return !memcmp(page, zeros, BSA_PAGE);
}

bool next_data_run(const struct span *span, struct span *run)
{
	u64 start = run->length ? run->offset + run->length - span->offset : 0;
	u64 end;

	if (!span->data)
		return false;
	while (start < span->length && page_is_zero(span->data + start))
		start += BSA_PAGE;
	for (end = start; end < span->length && !page_is_zero(span->data + end);)
		end += BSA_PAGE;
	*run = (struct span){ span->offset + start, end - start, span->data + start };
	return end > start;
}

/* Counts a batch as done, or with no @counter ends the run. */
static void advance(struct ring *ring, u64 *counter)
{
	pthread_mutex_lock(&ring->lock);
	if (counter)
		++*counter;
	else
		ring->ended = true;
	pthread_mutex_unlock(&ring->lock);
	pthread_cond_signal(&ring->changed);
}

static struct batch *next_full(struct ring *ring)
{
	struct batch *batch = NULL;

	pthread_mutex_lock(&ring->lock);
	while (ring->drained == ring->filled && !ring->ended)
		pthread_cond_wait(&ring->changed, &ring->lock);
	if (ring->drained != ring->filled)
		batch = &ring->batch[ring->drained % RING];
	pthread_mutex_unlock(&ring->lock);
	return batch;
}

static struct batch *next_empty(struct ring *ring)
{
	struct batch *batch = NULL;

	pthread_mutex_lock(&ring->lock);
	while (ring->filled - ring->drained == RING && !ring->ended)
		pthread_cond_wait(&ring->changed, &ring->lock);
	if (!ring->ended)
		batch = &ring->batch[ring->filled % RING];
	pthread_mutex_unlock(&ring->lock);
	return batch;
}

static void *drain_all(void *context)
{
	struct ring *ring = context;
	struct pipeline *pipeline = ring->pipeline;
	struct batch *batch;

	while ((batch = next_full(ring))) {
		pipeline->drain_error = pipeline->drain(pipeline, batch);
		if (pipeline->drain_error)
			break;
		advance(ring, &ring->drained);
	}
	advance(ring, NULL);
	return NULL;
}

static void fill_all(struct ring *ring)
{
	struct pipeline *pipeline = ring->pipeline;
	struct batch *batch;
	u64 done = 0;

	while ((batch = next_empty(ring))) {
		batch->used = 0;
		batch->nr_spans = 0;
		pipeline->fill_error = pipeline->fill(pipeline, batch);
		if (pipeline->fill_error || (!batch->used && !batch->nr_spans))
			break;
		done += batch->used;
		advance(ring, &ring->filled);
		if (bsl_progress(pipeline->bs, pipeline->label, done, pipeline->total)) {
			pipeline->fill_error = -ECANCELED;
			break;
		}
	}
	bsl_progress_end(pipeline->bs);
	advance(ring, NULL);
}

bool pipeline_run(struct pipeline *pipeline)
{
	u8 *buffers = aligned_alloc(BATCH_BYTES, RING * BATCH_BYTES);
	struct ring ring = {
		.pipeline = pipeline,
		.lock = PTHREAD_MUTEX_INITIALIZER,
		.changed = PTHREAD_COND_INITIALIZER,
	};
	pthread_t drainer;
	int err;

	if (!buffers) {
		pipeline->fill_error = -ENOMEM;
		return false;
	}
	for (int i = 0; i < RING; i++)
		ring.batch[i].buffer = buffers + i * BATCH_BYTES;
	err = pthread_create(&drainer, NULL, drain_all, &ring);
	if (err) {
		pipeline->drain_error = -err;
	} else {
		fill_all(&ring);
		pthread_join(drainer, NULL);
	}
	free(buffers);
	return !pipeline->fill_error && !pipeline->drain_error;
}
