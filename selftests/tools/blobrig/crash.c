// SPDX-License-Identifier: GPL-2.0
/* Promises 1 to 4, as a test of what a crash has left. */
#include "rig.h"

void history_add(struct history *history, const struct model *model, bool io)
{
	u32 step = history->count++;

	history->steps = reallocarray(history->steps, history->count, sizeof(*model));
	history->io = realloc(history->io, history->count);
	if (!history->steps || !history->io || step != model->step)
		die("cannot record step %u", model->step);
	model_copy(&history->steps[step], model);
	history->io[step] = io;
}

void history_free(struct history *history)
{
	for (u32 step = 0; step < history->count; step++)
		model_free(&history->steps[step]);
	free(history->steps);
	free(history->io);
	*history = (struct history){};
}

static bool held(const struct history *history, int index, u32 sector, u32 stamp, u32 from, u32 to)
{
	for (u32 step = to + 1; step-- > from;) {
		if (history->steps[step].blobs[index].stamp[sector] == stamp)
			return true;
	}
	return false;
}

/*
 * Whether the store is the model of @step, where each sector holds its durable
 * content or one that it was given since, up to step @newest. If not, says why.
 */
static bool fits(const struct view *found, const struct history *history, u32 step, u32 newest,
		 char *why, size_t size)
{
	const struct model *model = &history->steps[step];
	const char *difference;
	struct view expected;

	view_of_model(&expected, model);
	difference = view_differs(found, &expected);
	if (difference) {
		snprintf(why, size, "%s", difference);
		return false;
	}
	for (int i = 0; i < MAX_BLOBS; i++) {
		const struct blob *blob = &model->blobs[i];
		const u32 *stamps = blob_named(blob) ? view_find(found, blob->name)->stamps : NULL;

		for (u32 sector = 0; stamps && sector < blob_sectors(blob); sector++) {
			u32 from = blob->durable[sector];

			if (held(history, i, sector, stamps[sector], from, newest))
				continue;
			snprintf(why, size, "sector %u of %s holds %#x; step %u made %#x durable",
				 sector, blob->name, stamps[sector], from,
				 history->steps[from].blobs[i].stamp[sector]);
			return false;
		}
	}
	return true;
}

void crash_verify(struct rig *rig, const struct history *history, u32 done, char *store)
{
	bool next = done + 1 < history->count, io = next && history->io[done + 1];
	char before[700], after[700] = "it is no command";
	struct view view;

	bsc_begin(&conn, BLOBSTORE_CMD_STORE_ATTACH);
	bsc_put_str(&conn, BLOBSTORE_A_PATH, rig->device);
	expect_success(send_for(BLOBSTORE_A_STORE, store, NAME_SIZE), "attach after the crash");
	expect(store_wait(store, ""));
	view_of_store(&view, rig, store);
	view_read(&view);
	if (!fits(&view, history, done, done + io, before, sizeof(before)) &&
	    !(next && !io && fits(&view, history, done + 1, done + 1, after, sizeof(after))))
		die("a crash in step %u broke a promise\n  without that step: %s\n  with it: %s",
		    done + 1, before, after);
	view_free(&view);
}
