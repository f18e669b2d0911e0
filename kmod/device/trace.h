/* SPDX-License-Identifier: GPL-2.0 */
/* The module's tracepoints. A store goes by its device, and a blob by its id. */
#undef TRACE_SYSTEM
#define TRACE_SYSTEM blobstore

#if !defined(BS_TRACE_H) || defined(TRACE_HEADER_MULTI_READ)
#define BS_TRACE_H

#include <linux/tracepoint.h>

#include "device/device.h"

DECLARE_EVENT_CLASS(blobstore_journal,
		    TP_PROTO(struct bs_device *dev, u64 seq, u32 units, u64 ns),
		    TP_ARGS(dev, seq, units, ns),
		    TP_STRUCT__entry(__field(dev_t, dev) __field(u64, seq) __field(u32, units)
				     __field(u64, ns)),
		    TP_fast_assign(__entry->dev = dev->bdev->bd_dev;
				   __entry->seq = seq;
				   __entry->units = units;
				   __entry->ns = ns;),
		    TP_printk("%d,%d seq %llu: %u units in %llu ns", MAJOR(__entry->dev),
			      MINOR(__entry->dev), __entry->seq, __entry->units, __entry->ns));

DEFINE_EVENT(blobstore_journal, blobstore_commit,
	     TP_PROTO(struct bs_device *dev, u64 seq, u32 units, u64 ns),
	     TP_ARGS(dev, seq, units, ns));

DEFINE_EVENT(blobstore_journal, blobstore_checkpoint,
	     TP_PROTO(struct bs_device *dev, u64 seq, u32 units, u64 ns),
	     TP_ARGS(dev, seq, units, ns));

DECLARE_EVENT_CLASS(blobstore_range,
		    TP_PROTO(struct bs_device *dev, u64 blob, u64 offset, u64 bytes),
		    TP_ARGS(dev, blob, offset, bytes),
		    TP_STRUCT__entry(__field(dev_t, dev) __field(u64, blob) __field(u64, offset)
				     __field(u64, bytes)),
		    TP_fast_assign(__entry->dev = dev->bdev->bd_dev;
				   __entry->blob = blob;
				   __entry->offset = offset;
				   __entry->bytes = bytes;),
		    TP_printk("%d,%d blob %#llx: %llu + %llu", MAJOR(__entry->dev),
			      MINOR(__entry->dev), __entry->blob, __entry->offset, __entry->bytes));

/* A write that changes the map. */
DEFINE_EVENT(blobstore_range, blobstore_first_write,
	     TP_PROTO(struct bs_device *dev, u64 blob, u64 offset, u64 bytes),
	     TP_ARGS(dev, blob, offset, bytes));

/* A request that could not be served by the task that issued it. */
DEFINE_EVENT(blobstore_range, blobstore_worker,
	     TP_PROTO(struct bs_device *dev, u64 blob, u64 offset, u64 bytes),
	     TP_ARGS(dev, blob, offset, bytes));

/* Data that a job copied from an ancestor. */
DEFINE_EVENT(blobstore_range, blobstore_copy,
	     TP_PROTO(struct bs_device *dev, u64 blob, u64 offset, u64 bytes),
	     TP_ARGS(dev, blob, offset, bytes));

#endif

#undef TRACE_INCLUDE_PATH
#define TRACE_INCLUDE_PATH device
#undef TRACE_INCLUDE_FILE
#define TRACE_INCLUDE_FILE trace
#include <trace/define_trace.h>
