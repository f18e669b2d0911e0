// SPDX-License-Identifier: GPL-2.0
/* Loading and unloading the module, and its parameters. */
#include <linux/module.h>

#include "blk/blk.h"
#include "frames/frames.h"
#include "io/io.h"
#include "netlink/netlink.h"
#include "store/store.h"

module_param_named(queue_depth, bs_queue_depth, uint, 0644);
MODULE_PARM_DESC(queue_depth, "Requests in each hardware queue of a new device (default 96)");
module_param_named(max_queues, bs_max_queues, uint, 0644);
MODULE_PARM_DESC(max_queues, "Most hardware queues of a new device (default 16)");
module_param_named(inline_submit, bs_inline_submit, bool, 0644);
MODULE_PARM_DESC(inline_submit, "Submit from the issuing task, not a worker (default on)");
module_param_named(commit_interval_ms, bs_commit_interval_ms, uint, 0644);
MODULE_PARM_DESC(commit_interval_ms, "How long maps may wait for a flush (default 5000)");
module_param_named(hashed_commits, bs_hashed_commits, bool, 0644);
MODULE_PARM_DESC(hashed_commits, "Commit small first writes with one flush, not two (default on)");
module_param_named(map_cache_pages, bs_map_cache_pages, uint, 0644);
MODULE_PARM_DESC(map_cache_pages,
		 "4 KiB leaves of maps kept for each store of format 2 (default 65536)");
module_param_named(checksum_cache_pages, bs_sum_cache_pages, uint, 0644);
MODULE_PARM_DESC(checksum_cache_pages,
		 "Unchanged 4 KiB pages of checksums kept for each store (default 8192)");
module_param_named(frame_cache_pages, bs_frame_cache_pages, uint, 0644);
MODULE_PARM_DESC(frame_cache_pages,
		 "4 KiB pages of decompressed data kept for each store or archive (default 65536)");
module_param_named(read_gap_kb, bs_read_gap_kb, uint, 0644);
MODULE_PARM_DESC(read_gap_kb, "Widest gap that a read spans to save a request (default 64)");

static int __init blobstore_init(void)
{
	int err = bs_map_module_init();

	if (err)
		return err;
	bs_submit_announce();
	err = bs_sources_init();
	if (err)
		goto maps;
	err = bs_disks_init();
	if (err)
		goto sources;
	err = bs_power_init();
	if (err)
		goto disks;
	err = bs_control_init();
	if (!err)
		return 0;
	bs_power_exit();
disks:
	bs_disks_exit();
sources:
	bs_sources_exit();
maps:
	bs_map_module_exit();
	return err;
}

static void __exit blobstore_exit(void)
{
	bs_control_exit();
	bs_power_exit();
	bs_disks_exit();
	bs_sources_exit();
	bs_map_module_exit();
}

module_init(blobstore_init);
module_exit(blobstore_exit);

MODULE_DESCRIPTION("Thin, snapshotted and cloned block devices in a store of blobs");
MODULE_LICENSE("GPL");
