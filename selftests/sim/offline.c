// SPDX-License-Identifier: GPL-2.0
/* Formatting and checking an image, as blobctl does. This file is built as user space is. */
#include <uuid/uuid.h>

#include "offline.h"
#include "offline/offline.h"

#define UNITS_LOOKED_AT	16384

struct device {
	struct off_device off;
	const struct medium *medium;
};

static char why[2 * BSF_WHY];

/* Takes the place of libuuid's, so that the seed decides these too. */
void uuid_generate_random(uuid_t uuid)
{
	offline_draw_uuid(uuid);
}

static int read_units(struct bsf_device *dev, u64 unit, u32 count, void *buf)
{
	const struct medium *medium = container_of(dev, struct device, off.dev)->medium;

	medium->read(medium->context, unit, count, buf);
	return 0;
}

static int put(struct off_device *off, u64 unit, u64 count, const void *buf)
{
	const struct medium *medium = container_of(off, struct device, off)->medium;

	medium->write(medium->context, unit, count, buf);
	return 0;
}

static int write_units(struct off_device *off, u64 unit, u32 count, const void *buf)
{
	return put(off, unit, count, buf);
}

static int zero_units(struct off_device *off, u64 unit, u64 count)
{
	return put(off, unit, count, NULL);
}

static int flush(struct off_device *off)
{
	return 0;
}

static struct device device_of(const struct medium *medium)
{
	return (struct device){
		.off.dev = { .size = medium->size, .read = read_units },
		.off.sector_size = medium->sector_size,
		.off.write = write_units, .off.zero = zero_units, .off.flush = flush, .off.fd = -1,
		.medium = medium,
	};
}

const char *offline_format(const struct medium *medium, const char *name, bool spdk,
			   uint32_t cluster_size, uint32_t pages, uint32_t version)
{
	struct off_options options = {
		.name = name, .policy = spdk ? BSF_POLICY_SPDK : BSF_POLICY_NATIVE,
		.cluster_size = cluster_size, .pages = pages, .version = version,
	};
	struct device device = device_of(medium);
	struct bsf_super super;
	int err;

	if (off_plan(&super, &device.off, &options, why))
		return why;
	err = off_format(&device.off, &super, name);
	return err ? strerror(-err) : NULL;
}

const char *offline_check(const struct medium *medium)
{
	struct device device = device_of(medium);
	struct off_store store;

	why[0] = 0;
	if (off_store_load(&store, &device.off.dev))
		snprintf(why, sizeof(why), "it cannot be loaded: %s", store.image.why);
	for (u32 i = 0; i < store.log.nr_findings && !why[0]; i++) {
		const struct off_finding *finding = &store.log.findings[i];

		if (finding->severity != OFF_NOTICE)
			snprintf(why, sizeof(why), "blob %#llx: %s", finding->blob, finding->text);
	}
	off_store_close(&store);
	return why[0] ? why : NULL;
}

bool offline_is_plain(const struct medium *medium)
{
	static struct bsf_super super;

	medium->read(medium->context, 0, 1, super.raw);
	return !bsf_super_decode(&super, super.raw, medium->size) && !super.extended;
}

/* In a large store it looks at some of the units. */
static void find_stale_data(const struct medium *medium, const struct bsf_image *image)
{
	static const u8 zeros[BSF_UNIT];
	u64 end = (u64)image->sb.nr_clusters * image->sb.cluster_blocks;
	u8 data[BSF_UNIT];

	for (u64 unit = 0; unit < end && !why[0]; unit += end / UNITS_LOOKED_AT | 1) {
		if (bsf_bit(image->used[BSF_MASK_CLUSTERS], unit / image->sb.cluster_blocks))
			continue;
		medium->read(medium->context, unit, 1, data);
		if (memcmp(data, zeros, BSF_UNIT))
			snprintf(why, sizeof(why), "the free unit %llu holds data", unit);
	}
}

const char *offline_check_plain(const struct medium *medium)
{
	struct device device = device_of(medium);
	struct off_store store;

	why[0] = 0;
	if (off_store_load(&store, &device.off.dev))
		snprintf(why, sizeof(why), "it cannot be loaded: %s", store.image.why);
	else if (!store.image.sb.clean || store.image.masks_stale)
		snprintf(why, sizeof(why), "its masks are not clean");
	else if (memmem(store.image.sb.raw, BSF_UNIT, "blobstore_member", 16))
		snprintf(why, sizeof(why), "it has the mark of format 2");
	else
		find_stale_data(medium, &store.image);
	off_store_close(&store);
	return why[0] ? why : NULL;
}
