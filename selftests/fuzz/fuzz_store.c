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

static bool is_usable(const struct bsf_blob *blob)
{
	return !blob->damage && !blob->dropped && !(blob->parent && blob->parent->damage);
}

static u64 *take_digests(struct off_store *store)
{
	u64 *digests = bsf_alloc(store->image.nr_blobs * sizeof(*digests));

	for (u32 i = 0; i < store->image.nr_blobs; i++)
		if (is_usable(store->image.blobs[i]))
			digests[i] = loaded_digest(store, store->image.blobs[i]);
	return digests;
}

static void expect_repaired(struct off_store *before, const u64 *digests, struct memdev *mem)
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

		if (is_usable(old))
			expect(new && loaded_digest(&after, new) == digests[i]);
	}
	off_store_close(&after);
}

/* A store that is not refused comes through, and sound. */
static void upgrade(struct memdev *mem)
{
	struct off_upgrade result = {};
	struct off_store after;
	u32 writes = mem->writes;

	if (off_upgrade(&mem->device, &result)) {
		expect(result.why[0] && mem->writes == writes);
		return;
	}
	expect(!off_store_load(&after, &mem->device.dev));
	verify_promises(&after);
	expect(after.image.sb.by_block && !after.log.count[OFF_FAULT]);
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
		u64 *digests = take_digests(&store);
		int err = off_repair(&mem.device, &log);

		expect(!err || err == -ENOSPC || err == -EOPNOTSUPP);
		if (!err)
			expect_repaired(&store, digests, &mem);
		bsf_free(digests);
	}
	off_log_free(&log);
	off_store_close(&store);
	upgrade(&mem);
	memdev_free(&mem);
	return 0;
}
