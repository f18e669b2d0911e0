// SPDX-License-Identifier: GPL-2.0
/* Lays out a new store, and writes it. */
#include <uuid/uuid.h>

#include "blobstore.h"
#include "format/margins.h"
#include "offline/offline.h"

#define MIN_DEVICE_SIZE		(1U << 20)
#define DEFAULT_CLUSTER_SIZE	(1U << 20)
#define DEFAULT_VERSION		2
#define DEFAULT_GROWTH		64
#define AMPLE_PAGES		32768U	/* three for each of 10,000 blobs */
#define MAX_PAGES		(1U << 31)

static __printf(3, 4) int refuse(char *why, int err, const char *text, ...)
{
	va_list args;

	va_start(args, text);
	vsnprintf(why, BSF_WHY, text, args);
	va_end(args);
	return err;
}

static const char *check_options(const struct off_options *o, const struct off_device *device)
{
	if (!is_power_of_2(o->page_size) || o->page_size < BSF_UNIT ||
	    o->page_size > BSF_MAX_PAGE_SIZE)
		return "a metadata page size is a power of two from 4 KiB to 64 KiB";
	if (!is_power_of_2(o->cluster_size) || o->cluster_size < BSF_UNIT ||
	    o->cluster_size > BSF_MAX_WRITABLE_CLUSTER)
		return "a cluster size is a power of two from 4 KiB to 64 MiB";
	if (o->cluster_size < o->page_size)
		return "a cluster cannot be smaller than a metadata page";
	if (device->sector_size > BSF_UNIT)
		return "the device's sectors are larger than 4096 bytes";
	if (o->block_size < device->sector_size)
		return "the block size cannot be smaller than the device's sectors";
	if (o->version > 2)
		return "the format version is 1 or 2";
	if (o->version == 2 && o->policy == BSF_POLICY_SPDK)
		return "a store for SPDK has SPDK's format, not format 2";
	if (o->version == 2 && max_t(u64, device->dev.size, o->max_size) >= BSF_MAX_BLOCK_BYTES)
		return "a store of format 2 is smaller than 4 PiB";
	if (o->pages == 1 || o->pages > MAX_PAGES)
		return "a store has from 2 to 2^31 metadata pages";
	if (strlen(o->type) > BLOBSTORE_TYPE_MAX)
		return "a type has at most 16 bytes";
	if (device->dev.size / o->cluster_size > U32_MAX || o->max_size / o->cluster_size > U32_MAX)
		return "a store has at most 2^32 - 1 clusters; choose a larger cluster size";
	if (o->max_size && o->max_size < device->dev.size)
		return "the maximum size is smaller than the device";
	return bsf_name_check(o->name, o->policy);
}

/* SPDK scans every page after a crash, and its stores keep block maps elsewhere. */
static u32 default_pages(const struct bsf_super *sb)
{
	u64 all = sb->size / sb->page_size, least = min_t(u64, AMPLE_PAGES, all / 32);
	u64 wanted = sb->policy == BSF_POLICY_NATIVE ? all / 128 :
						       min_t(u64, sb->nr_clusters, all / 32);

	return min_t(u64, max_t(u64, max_t(u64, wanted, least), 2), MAX_PAGES);
}

static void lay_out(struct bsf_super *sb, u32 pages, u64 max_clusters)
{
	u32 length = bsf_mask_pages(sb, pages);
	u32 in_use = bsf_mask_pages(sb, sb->nr_clusters);
	u32 room = max_t(u32, length, bsf_mask_pages(sb, max_clusters));

	sb->mask[BSF_MASK_PAGES] = (struct bsf_run){ 1, length };
	sb->mask[BSF_MASK_CLUSTERS] = (struct bsf_run){ 1 + length, in_use };
	sb->mask[BSF_MASK_IDS] = (struct bsf_run){ 1 + length + room, length };
	sb->md_start = 1 + 2 * length + room;
	sb->md_len = pages;
}

static void plan_metadata(struct bsf_super *sb, const struct off_options *o)
{
	u64 max_clusters = o->max_size ? o->max_size / sb->cluster_size :
			   min_t(u64, (sb->nr_clusters + 1ULL) * DEFAULT_GROWTH, U32_MAX);
	u32 per_cluster = sb->cluster_size / sb->page_size, end;

	lay_out(sb, o->pages ?: default_pages(sb), max_clusters);
	if (o->pages || sb->policy != BSF_POLICY_NATIVE)
		return;
	/* The rest of the last reserved cluster may as well hold pages. */
	end = bsf_ceil(sb->md_start + sb->md_len, per_cluster) * per_cluster;
	lay_out(sb, end - sb->md_start, max_clusters);
	sb->md_len = end - sb->md_start;
}

static int plan_journal_area(struct bsf_super *sb)
{
	void *used = bsf_bits_alloc(sb->nr_clusters);
	u32 need;
	int err;

	if (!used)
		return -ENOMEM;
	bsf_mark_reserved(sb, used);
	err = bsf_journal_area_place(sb, used, &need);
	bsf_free(used);
	return err;
}

static void plan_identity(struct bsf_super *sb, const struct off_options *o)
{
	bool lvstore;

	memcpy(sb->type, o->type, strlen(o->type));
	lvstore = !memcmp(sb->type, BSF_LVOL_TYPE, sizeof(sb->type));
	uuid_generate_random(sb->uuid);
	sb->salt = sb->by_block ? off_random() : 0;
	sb->super_blob = lvstore ? BSF_ID_BASE : BSF_NO_BLOB;
	sb->label = lvstore || o->policy == BSF_POLICY_NATIVE ? BSF_ID_BASE : BSF_NO_BLOB;
}

int off_plan(struct bsf_super *sb, const struct off_device *device,
	     const struct off_options *options, char *why)
{
	struct off_options o = *options;
	const char *wrong;
	int err;

	o.type = o.type ?: BSF_LVOL_TYPE;
	o.cluster_size = o.cluster_size ?: DEFAULT_CLUSTER_SIZE;
	o.page_size = o.page_size ?: BSF_UNIT;
	o.version = o.version ?: o.policy == BSF_POLICY_NATIVE ? DEFAULT_VERSION : 1;
	o.block_size = o.block_size ?: device->sector_size;
	wrong = check_options(&o, device);
	if (wrong)
		return refuse(why, -EINVAL, "%s", wrong);
	if (device->dev.size < MIN_DEVICE_SIZE)
		return refuse(why, -ENOSPC, "the device is too small: it has less than 1 MiB");

	*sb = (struct bsf_super){
		.spdk_version = BSF_SPDK_VERSION,
		.clean = o.policy == BSF_POLICY_SPDK,
		.cluster_size = o.cluster_size,
		.size = device->dev.size,
		.block_size = o.block_size,
		.page_size = o.page_size,
		.policy = o.policy,
		.by_block = o.version == 2,
		.nr_clusters = device->dev.size / o.cluster_size,
	};
	plan_identity(sb, &o);
	plan_metadata(sb, &o);
	/* A store for SPDK gets no journal area, but must be able to lend one. */
	err = bsf_super_derive(sb) ? -ENOSPC : plan_journal_area(sb);
	if (err == -ENOMEM)
		return refuse(why, err, "not enough memory");
	if (err || !bsf_data_clusters(sb))
		return refuse(why, -ENOSPC,
			      "the device is too small: metadata, journal and margins leave no data cluster; choose smaller clusters or fewer metadata pages");

	if (o.policy == BSF_POLICY_NATIVE) {
		sb->extended = true;
		sb->state = BSF_STATE_UNCLEARED;
		sb->journal_seq = 1;
		/* A last, partial unit is left for the first attach to erase. */
		sb->margins_clean = !(sb->size % BSF_UNIT);
		sb->low_space = bsf_data_clusters(sb) / 10;
	} else {
		sb->nr_journal_area = 0;
		sb->journal_units = 0;
		sb->spare_pages = 0;
	}
	return bsf_super_derive(sb) ? refuse(why, -EINVAL, "the layout is invalid") : 0;
}

/* An older store's guests may have left signatures that libblkid does not know, and mdadm does. */
static int clear_margins(struct off_device *device, const struct bsf_super *sb)
{
	int err = 0;

	for (u32 i = 0; !err && i < BSF_MARGINS; i++) {
		struct bsf_span margin = bsf_margin(sb->size, i);
		u64 end = min_t(u64, margin.end, sb->size / BSF_UNIT);

		err = device->zero(device, margin.first, end - margin.first);
	}
	return err;
}

/*
 * An older store ends with its superblock and every place where its copy could
 * be, so a crash leaves that store or none. SPDK needs zeros in all free space.
 */
static int clear_device(struct off_device *device, const struct bsf_super *sb)
{
	u64 units = device->dev.size / BSF_UNIT;
	int err = 0;

	for (u64 unit = 1ULL << (63 - __builtin_clzll(units - 1)); !err && unit; unit /= 2)
		err = device->zero(device, unit, 1);
	err = err ?: device->zero(device, 0, 1) ?: device->flush(device);
	if (err)
		return err;
	if (!sb->extended)
		return device->zero(device, 0, units);
	return device->zero(device, 0, bsf_page_unit(sb, 0)) ?: clear_margins(device, sb);
}

static int write_store(struct off_device *device, struct bsf_super *sb, const char *name,
		       void **used)
{
	struct off_map no_map = {};
	struct bsf_root label;
	struct off_writer w;

	off_writer_init(&w, device, sb, used);
	bsf_mark_reserved(sb, used[BSF_MASK_CLUSTERS]);
	if (sb->label != BSF_NO_BLOB) {
		bsf_root_init(&label, sb, sb->label - BSF_ID_BASE);
		w.err = w.err ?: off_root_name(&label, name, sb->uuid);
		off_put_root(&w, &label, &no_map);
		bsf_xattrs_free(label.xattrs);
	}
	off_put_masks(&w);
	bsf_super_encode(sb);
	bsf_page_seal(sb->raw);
	off_put_super(&w);
	return off_writer_end(&w);
}

int off_format(struct off_device *device, struct bsf_super *sb, const char *name)
{
	void *used[BSF_MASKS];
	int err = 0;

	for (u32 mask = 0; mask < BSF_MASKS; mask++) {
		used[mask] = bsf_bits_alloc(bsf_mask_bits(sb, mask));
		if (!used[mask])
			err = -ENOMEM;
	}
	err = err ?: clear_device(device, sb) ?: write_store(device, sb, name, used);
	for (u32 mask = 0; mask < BSF_MASKS; mask++)
		bsf_free(used[mask]);
	return err;
}
