// SPDX-License-Identifier: GPL-2.0
/*
 * Records the first writable attach of a store that has data in its margins, and
 * cuts the power at every flush and FUA write. The next attach must finish the
 * move, and every blob must read as it did.
 */
#include <sys/stat.h>

#include "cutter.h"
#include "format/margins.h"
#include "rig.h"

#define STORE		"margins"
/* As in selftests/images/margins. */
#define GUEST_MARK	"GGGG"
#define READ_BYTES	(256U << 10)

static u64 blob_digest(const char *name)
{
	int fd = blob_open(STORE, name);
	u8 *buffer = allocate(READ_BYTES);
	u64 digest = xxh64(name, strlen(name), 0);
	long length;

	expect_success(fd < 0 ? fd : 0, name);
	while ((length = must(read(fd, buffer, READ_BYTES))))
		digest = xxh64(buffer, length, digest);
	free(buffer);
	close(fd);
	return digest;
}

/* Attaches the store, and returns a digest of all its blobs once it is detached again. */
static u64 visit(char *device, bool read_only)
{
	struct bsc_reply blobs;
	u64 digest = 0;

	bsc_begin(&conn, BLOBSTORE_CMD_STORE_ATTACH);
	bsc_put_str(&conn, BLOBSTORE_A_PATH, device);
	bsc_put_str(&conn, BLOBSTORE_A_STORE, STORE);
	bsc_put_bool(&conn, BLOBSTORE_A_READ_ONLY, read_only);
	expect_success(bsc_send(&conn, NULL), "attach");
	bsc_begin_dump(&conn, BLOBSTORE_CMD_BLOB_GET);
	bsc_put_str(&conn, BLOBSTORE_A_STORE, STORE);
	expect(bsc_send(&conn, &blobs));
	if (!blobs.count)
		die("the store has no blobs");
	for (size_t i = 0; i < blobs.count; i++)
		digest += blob_digest(bsc_str(blobs.msg[i], BLOBSTORE_A_NAME));
	bsc_reply_free(&blobs);
	expect(store_detach(STORE, false));
	return digest;
}

static bool margins_hold_guest_data(const struct ramdisk *disk)
{
	for (u32 i = 0; i < BSF_MARGINS; i++) {
		struct bsf_span margin = bsf_margin(disk->size, i);

		if (memmem(disk->bytes + margin.first * BLOCK, (margin.end - margin.first) * BLOCK,
			   GUEST_MARK, strlen(GUEST_MARK)))
			return true;
	}
	return false;
}

/* Leaves in @log what the attach wrote. */
static void recover(struct cutter *cutter, struct recorder *recorder, u64 digest, struct log *log)
{
	offline_check(cutter->disk->file);
	if (visit(recorder->device, false) != digest)
		die("a blob has changed");
	offline_check(cutter->disk->file);
	if (margins_hold_guest_data(cutter->disk))
		die("a guest's data is still in a margin");
	recorder_collect(recorder, log);
	for (size_t i = 0; i < log->count; i++)
		touch(cutter, &log->entries[i]);
}

static u32 run_round(struct cutter *cutter, struct recorder *recorder, int image)
{
	struct ramdisk *disk = cutter->disk;
	struct log log, recovery;
	u32 cuts = 0;
	u64 digest;

	if (must(pread(image, cutter->durable, disk->size, 0)) != (long)disk->size)
		die("cannot read the whole image");
	memcpy(disk->bytes, cutter->durable, disk->size);
	if (!margins_hold_guest_data(disk))
		die("the image has nothing in its margins");
	digest = visit(recorder->device, true);
	recover(cutter, recorder, digest, &log);
	for (size_t at = 0; at < log.count; at++) {
		if (!is_barrier(&log.entries[at]))
			continue;
		trace("cut at entry %zu of %zu", at, log.count);
		restore(cutter);
		put_cut(cutter, &log, at);
		recover(cutter, recorder, digest, &recovery);
		log_free(&recovery);
		pass_barrier(cutter, &log, at);
		cuts++;
	}
	log_free(&log);
	return cuts;
}

void cmd_margins(void)
{
	int image = must(open(opt.operand, O_RDONLY));
	struct recorder *recorder;
	struct cutter cutter;
	struct stat status;
	u32 cuts = 0;

	must(fstat(image, &status));
	if (!status.st_size || status.st_size % BLOCK)
		die("%s is not made of whole blocks", opt.operand);
	cutter_init(&cutter, status.st_size);
	recorder = recorder_new(cutter.disk);
	cleanup_push(store_abandon, recorder->device);
	for (u64 round = 0; round < opt.count; round++)
		cuts += run_round(&cutter, recorder, image);
	printf("%u cuts, %llu torn writes\n", cuts, cutter.torn);
}
