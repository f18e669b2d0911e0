// SPDX-License-Identifier: GPL-2.0
/* Whole stores with right checksums: the load keeps its promises, and a repair is complete. */
#include "fuzz.h"

static void load_as_the_module(struct memdev *mem)
{
	struct off_store store;

	off_store_init(&store);
	if (bsf_open(&store.image, &mem->device.dev) || bsf_load(&store.image, &store.sink))
		expect(store.image.why[0]);
	else
		verify_promises(&store);
	off_store_close(&store);
	expect(!mem->writes);
}

static void expect_repaired(struct off_store *before, struct memdev *mem)
{
	bool unsupported = false;
	struct off_store after;

	expect(!off_store_load(&after, &mem->device.dev));
	verify_promises(&after);
	for (u32 i = 0; i < after.image.nr_blobs; i++)
		unsupported |= after.image.blobs[i]->unsupported;
	expect(unsupported || !after.log.count[OFF_FAULT]);

	for (u32 i = 0; i < before->image.nr_blobs; i++) {
		struct bsf_blob *old = before->image.blobs[i];
		struct bsf_blob *new = bsf_blob_find(&after.image, old->root.id);

		if (old->damage || old->dropped || (old->parent && old->parent->damage))
			continue;
		expect(new && blob_digest(&new->root, off_map_of(new)) ==
			      blob_digest(&old->root, off_map_of(old)));
	}
	off_store_close(&after);
}

int LLVMFuzzerTestOneInput(const u8 *data, size_t size)
{
	struct off_log log = {};
	struct off_store store;
	struct memdev mem;

	mutate_store(&mem, data, size);
	load_as_the_module(&mem);
	if (!off_store_load(&store, &mem.device.dev) && store.log.nr_findings) {
		int err = off_repair(&mem.device, &log);

		expect(!err || err == -ENOSPC || err == -EOPNOTSUPP);
		if (!err)
			expect_repaired(&store, &mem);
	}
	off_log_free(&log);
	off_store_close(&store);
	memdev_free(&mem);
	return 0;
}
