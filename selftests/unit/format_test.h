/* SPDX-License-Identifier: GPL-2.0 */
/* The cmocka side of fixture.h. */
#ifndef FORMAT_TEST_H
#define FORMAT_TEST_H

#include <setjmp.h>

#include "fixture.h"
/* It needs the headers above. */
#include <cmocka.h>

static inline void load(struct off_store *store, struct memdev *mem)
{
	if (off_store_load(store, &mem->device.dev))
		fail_msg("%s", store->image.why);
	verify_promises(store);
}

static inline void load_clean(struct off_store *store, struct memdev *mem)
{
	load(store, mem);
	for (u32 i = 0; i < store->log.nr_findings; i++)
		if (store->log.findings[i].severity == OFF_FAULT)
			fail_msg("%s", store->log.findings[i].text);
}

/* As the module does it: without salvage. */
static inline int load_strictly(struct off_store *store, struct memdev *mem)
{
	off_store_init(store);
	return bsf_open(&store->image, &mem->device.dev) ?: bsf_load(&store->image, &store->sink);
}

static inline struct bsf_blob *blob_of(struct off_store *store, struct sample *s, int index)
{
	struct bsf_blob *blob = bsf_blob_find(&store->image, s->blob[index].root.id);

	assert_non_null(blob);
	return blob;
}

static inline void assert_intact(struct off_store *store, struct sample *s, int index)
{
	struct bsf_blob *blob = blob_of(store, s, index);

	if (blob->damage)
		fail_msg("blob %d: %s", index, blob->damage);
	assert_false(blob->dropped);
	assert_int_equal(blob_digest(&blob->root, off_map_of(blob)),
			 blob_digest(&s->blob[index].root, &s->blob[index].map));
}

static inline void assert_all_intact(struct sample *s)
{
	struct off_store store;

	load_clean(&store, &s->mem);
	assert_int_equal(store.image.nr_blobs, SAMPLE_BLOBS + 1);
	for (int i = 0; i < SAMPLE_BLOBS; i++)
		assert_intact(&store, s, i);
	off_store_close(&store);
}

static inline void assert_refused(struct memdev *mem, int err, const char *text)
{
	struct off_store store;

	assert_int_equal(load_strictly(&store, mem), err);
	if (!strstr(store.image.why, text))
		fail_msg("'%s' lacks '%s'", store.image.why, text);
	off_store_close(&store);
}

static inline void run_repair(struct memdev *mem)
{
	struct off_log log = {};

	assert_int_equal(off_repair(&mem->device, &log), 0);
	off_log_free(&log);
}

#endif
