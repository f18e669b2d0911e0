/* SPDX-License-Identifier: GPL-2.0 */
/*
 * Margins: the places where libblkid, mdadm, LVM and the kernel's partition
 * scanners look for signatures. What a guest wrote there would decide what the
 * host takes the disk for, so a native store keeps blobs out of them. They follow
 * from the store's size, and nothing on disk records them.
 */
#ifndef BS_FORMAT_MARGINS_H
#define BS_FORMAT_MARGINS_H

#include "format/format.h"

#define BSF_MARGINS		5
#define BSF_TAIL_MARGIN		(BSF_MARGINS - 1)
#define BSF_HEAD_MARGIN_UNITS	129U
#define BSF_LONG_TAIL_UNITS	8192U
/* The most clusters that they touch: the tail may start within one. */
#define BSF_MARGIN_CLUSTERS	(BSF_HEAD_MARGIN_UNITS + BSF_LONG_TAIL_UNITS + BSF_MARGINS)

/* Units from @first to before @end. */
struct bsf_span {
	u64 first, end;
};

/*
 * Margin @index of a device of @size bytes. They come in rising order, do not
 * overlap, and may be empty. The tail includes a last, partial unit. It never
 * starts earlier on a larger device: so growing brings no data into a margin, and
 * a store's margins cover those of a device that is larger than the store.
 */
struct bsf_span bsf_margin(u64 size, u32 index);

/* The rest find no margin in an SPDK store, where any free cluster may be used. */

bool bsf_units_in_margin(const struct bsf_super *sb, u64 first, u64 count);
/* Lists the clusters after the metadata that a margin touches. Returns the number of runs. */
u32 bsf_margin_runs(const struct bsf_super *sb, struct bsf_run runs[BSF_MARGINS]);
/* Counts those outside the journal area; with a cluster mask in @used, only those clear in it. */
u32 bsf_margin_clusters(const struct bsf_super *sb, const void *used);
/* What is left for blobs and the checksum table. */
u32 bsf_data_clusters(const struct bsf_super *sb);

static inline bool bsf_cluster_in_margin(const struct bsf_super *sb, u32 cluster)
{
	return bsf_units_in_margin(sb, (u64)cluster * sb->cluster_blocks, sb->cluster_blocks);
}

#endif
