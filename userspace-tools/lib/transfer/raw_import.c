// SPDX-License-Identifier: GPL-2.0
/* Reading a plain disk image into a store. */
#include <unistd.h>

#include "transfer/transfer.h"

/* A pipe's length is unknown, so its blob grows ahead of it and is cut back at the end. */
#define GROWTH (1ULL << 30)

struct raw_import {
	struct pipeline pipeline;
	struct input *input;
	struct target *target;
	u64 position;
	u64 data_end;	/* of the run of data that the file is in */
	bool ended;
	int status;	/* of a failure that is recorded already */
	u8 *head;	/* the first batch, read ahead to see what the file is */
	ssize_t head_length;
};

/* Moves past a hole. A file that cannot tell where its holes are has none. */
static int seek_data(struct raw_import *import)
{
	struct input *input = import->input;
	off_t start, end;

	if (!input->seekable || import->position < import->data_end)
		return 0;
	start = lseek(input->fd, import->position, SEEK_DATA);
	if (start < 0 && errno == ENXIO) {
		import->position = max_t(u64, import->position, input->size);
		import->ended = true;
		return 0;
	}
	end = start < 0 ? -1 : lseek(input->fd, start, SEEK_HOLE);
	if (end >= 0)
		import->position = start / BSA_PAGE * BSA_PAGE;
	import->data_end = end < 0 ? U64_MAX : bsf_ceil(end, BSA_PAGE) * BSA_PAGE;
	return lseek(input->fd, import->position, SEEK_SET) < 0 ? -errno : 0;
}

static ssize_t read_more(struct raw_import *import, void *buf)
{
	size_t length = BATCH_BYTES;
	ssize_t got = import->head_length;

	if (import->position) {
		int err = seek_data(import);

		if (err || import->ended)
			return err;
		if (import->input->seekable)
			length = min_t(u64, length, import->data_end - import->position);
		got = input_read(import->input, buf, length);
	} else {
		memcpy(buf, import->head, got);
	}
	import->ended = got < (ssize_t)length;
	return got;
}

static int fill(struct pipeline *pipeline, struct batch *batch)
{
	struct raw_import *import = container_of(pipeline, struct raw_import, pipeline);
	ssize_t got = import->ended ? 0 : read_more(import, batch->buffer);

	if (got <= 0)
		return got;
	batch_add(batch, import->position, bsf_ceil(got, BSA_PAGE) * BSA_PAGE, false);
	memset(batch->buffer + got, 0, batch->used - got);
	import->position += got;
	if (import->position > target_size(import->target))
		import->status = target_resize(import->target, import->position + GROWTH);
	return import->status ? -ECANCELED : 0;
}

static int drain(struct pipeline *pipeline, const struct batch *batch)
{
	struct raw_import *import = container_of(pipeline, struct raw_import, pipeline);

	return device_write(&import->target->device, batch, true);
}

static int read_head(struct raw_import *import, bool force)
{
	struct blobstore *bs = import->target->bs;
	struct input *input = import->input;

	import->head_length = input_read(input, import->head, BATCH_BYTES);
	if (import->head_length < 0)
		return bsl_fail_errno(bs, import->head_length, "%s", input->name);
	if (!import->head_length)
		return bsl_fail(bs, ENODATA, BLOBSTORE_CAUSE_BAD_DEVICE, "%s: is empty",
				input->name);
	if (force)
		return BLOBSTORE_OK;
	return check_raw(bs, input, import->head, import->head_length);
}

static int receive(struct raw_import *import)
{
	struct pipeline *pipeline = &import->pipeline;
	struct target *target = import->target;
	struct input *input = import->input;
	int status = target_create(target, NULL, input->seekable ? input->size : GROWTH, 0);

	if (status)
		return status;
	if (!pipeline_run(pipeline)) {
		if (pipeline->fill_error)
			return import->status ?:
			       bsl_fail_errno(target->bs, pipeline->fill_error, "%s", input->name);
		return fail_target(target, pipeline->drain_error);
	}
	return target_finish(target) ?: target_resize(target, import->position) ?:
	       target_publish(target, NULL, import->position);
}

int import_raw(struct input *input, struct target *target, bool force)
{
	struct raw_import import = {
		.pipeline = { .fill = fill, .drain = drain, .bs = target->bs,
			      .label = target->name, .total = input->size },
		.input = input,
		.target = target,
		.head = malloc(BATCH_BYTES),
	};
	int status;

	if (!import.head)
		return bsl_no_memory(target->bs, input->name);
	status = read_head(&import, force) ?: receive(&import);
	free(import.head);
	return status;
}
