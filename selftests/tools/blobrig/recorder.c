// SPDX-License-Identifier: GPL-2.0
/* Sets up dm-log-writes, and reads its log. */
#include <linux/dm-ioctl.h>
#include <sys/ioctl.h>
#include <sys/sysmacros.h>

#include "devices.h"

#define LOG_SIZE	(512 * MIB)
#define LOG_RESTART	(32 * MIB)
#define END_MARK	U32_MAX

/* The log's first sector; then each entry takes a sector, and its data follows. */
struct log_header {
	__le64 magic, version, entries;
};

struct log_record {
	__le64 sector, sectors, flags, mark_length;
	char mark[];
};

struct dm_request {
	struct dm_ioctl header;
	union {
		struct {
			struct dm_target_spec spec;
			char table[2 * PATH_SIZE];
		};
		struct {
			u64 sector;
			char message[32];
		};
	};
};

static int dm(struct recorder *recorder, unsigned long command, struct dm_request *request)
{
	request->header.version[0] = DM_VERSION_MAJOR;
	request->header.data_size = sizeof(*request);
	request->header.data_start = sizeof(request->header);
	strcpy(request->header.name, recorder->name);
	return ioctl(recorder->control_fd, command, request);
}

/* A new table starts a new log. */
static void restart(struct recorder *recorder)
{
	struct dm_request load = {
		.header.target_count = 1,
		.spec = { .length = recorder->disk->size / SECTOR, .target_type = "log-writes" },
	};
	struct dm_request resume = { .header.flags = DM_SKIP_LOCKFS_FLAG };

	snprintf(load.table, sizeof(load.table), "%s %s", recorder->disk->device,
		 recorder->log->device);
	must(dm(recorder, DM_TABLE_LOAD, &load));
	must(dm(recorder, DM_DEV_SUSPEND, &resume));
	memset(recorder->log->bytes, 0, sizeof(struct log_header));
	recorder->entries_read = 0;
	recorder->bytes_read = opt.sector_size;
}

static void recorder_remove(void *object)
{
	struct dm_request request = { .header.flags = DM_DEFERRED_REMOVE };
	struct recorder *recorder = object;

	close(recorder->device_fd);
	must(dm(recorder, DM_DEV_REMOVE, &request));
	close(recorder->control_fd);
	cleanup_run(recorder->log);
	free(recorder);
}

struct recorder *recorder_new(struct ramdisk *disk)
{
	struct recorder *recorder = allocate(sizeof(*recorder));
	struct dm_request request = {};

	snprintf(recorder->name, sizeof(recorder->name), "blobrig%d", getpid());
	recorder->disk = disk;
	recorder->log = ramdisk_new(LOG_SIZE, opt.sector_size);
	recorder->control_fd = must(open("/dev/mapper/control", O_RDWR));
	recorder->device_fd = -1;
	must(dm(recorder, DM_DEV_CREATE, &request));
	cleanup_push(recorder_remove, recorder);
	restart(recorder);
	snprintf(recorder->device, PATH_SIZE, "/dev/dm-%u", minor(request.header.dev));
	recorder->device_fd = must(open(recorder->device, O_RDWR | O_DIRECT));
	return recorder;
}

void recorder_mark(struct recorder *recorder, u32 mark)
{
	struct dm_request request = {};

	snprintf(request.message, sizeof(request.message), "mark %u", mark);
	must(dm(recorder, DM_TARGET_MSG, &request));
}

void recorder_flush(struct recorder *recorder)
{
	must(fdatasync(recorder->device_fd));
}

static void read_entry(struct recorder *recorder, struct entry *entry)
{
	const u8 *at = recorder->log->bytes + recorder->bytes_read;
	const struct log_record *record = (const void *)at;

	*entry = (struct entry){
		.flags = le64_to_cpu(record->flags) & 0xf,
		.offset = le64_to_cpu(record->sector) * opt.sector_size,
		.length = le64_to_cpu(record->sectors) * opt.sector_size,
	};
	recorder->entries_read++;
	recorder->bytes_read += opt.sector_size;
	if (entry->flags & ENTRY_FLUSH)
		entry->flags = ENTRY_FLUSH;
	if (entry->flags & ENTRY_MARK)
		entry->mark = strtoul(record->mark, NULL, 10);
	if (entry->flags & ENTRY_DISCARD || !entry->length)
		return;
	if (entry->flags & ENTRY_FLUSH)
		die("the log has a flush with data, which device-mapper should have split");
	entry->data = memcpy(allocate(entry->length), at + opt.sector_size, entry->length);
	recorder->bytes_read += entry->length;
}

/* The loop device keeps order, so the entries that the header counts are all there. */
static void await_entry(struct recorder *recorder)
{
	struct log_header *header = (void *)recorder->log->bytes;

	for (u32 ms = 0; le64_to_cpu(__atomic_load_n(&header->entries, __ATOMIC_ACQUIRE)) <=
			 recorder->entries_read; ms++) {
		if (ms == 120000)
			die("dm-log-writes has stopped logging: is its log full?");
		usleep(1000);
	}
}

void recorder_collect(struct recorder *recorder, struct log *log)
{
	struct entry entry;

	recorder_flush(recorder);
	recorder_mark(recorder, END_MARK);
	*log = (struct log){};
	do {
		await_entry(recorder);
		read_entry(recorder, &entry);
		log->entries = reallocarray(log->entries, log->count + 1, sizeof(entry));
		if (!log->entries)
			die("out of memory");
		log->entries[log->count++] = entry;
	} while (entry.mark != END_MARK);
	log->count--;
	if (recorder->bytes_read > LOG_RESTART)
		restart(recorder);
}

void log_free(struct log *log)
{
	for (size_t i = 0; i < log->count; i++)
		free(log->entries[i].data);
	free(log->entries);
}
