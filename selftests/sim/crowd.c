// SPDX-License-Identifier: GPL-2.0
/* A volume with more snapshots than one transaction deletes goes whole or not at all. */
#include <stdio.h>

#include "ledger.h"

#define HEAD		"crowd"
#define BYSTANDER	"bystander"
#define CROWD_CUTS	6
#define RECORDS_LEFT	8

static void succeed(struct call *call)
{
	sim_assert(!call_send(call), "a command on the crowd fails: %s", call->error);
}

static dev_t create(const char *name, const char *parent)
{
	struct call call;
	dev_t devt;

	call_start(&call, BLOBSTORE_CMD_BLOB_CREATE, 0);
	put_text(&call, STORE, STORE_NAME);
	put_text(&call, NEW_NAME, name);
	put_u64(&call, SIZE, setting.profile->span);
	if (parent)
		put_ref(&call, BLOBSTORE_A_PARENT, parent);
	succeed(&call);
	devt = new_decode_dev(get_number(call.replies[0], DEVICE_NUMBER));
	call_end(&call);
	return devt;
}

/* A clone of one of the snapshots stays behind. */
static void gather(u32 count)
{
	struct gendisk *disk = device_open(create(HEAD, NULL));
	static u8 block[BLOCK] __aligned(BLOCK);
	u32 cloned = sim_below(count);

	for (u32 i = 0; i < count; i++) {
		u64 sector = sim_below(setting.profile->span / BLOCK) * BLOCK_SECTORS;
		struct nlattr *item;
		struct call call;
		char name[16];

		sim_assert(!sim_one_in(8) || !device_io(disk, REQ_OP_WRITE, sector, BLOCK_SECTORS,
							block), "a write to the crowd fails");
		snprintf(name, sizeof(name), "s%u", i);
		call_start(&call, BLOBSTORE_CMD_BLOB_SNAPSHOT, 0);
		item = start_item(&call);
		put_ref(&call, BLOBSTORE_A_BLOB, HEAD);
		put_text(&call, NEW_NAME, name);
		end_nest(&call, item);
		succeed(&call);
		call_end(&call);
		if (i == cloned)
			create(BYSTANDER, name);
		life_progress();
	}
	sim_disk_close(disk);
}

/* Makes commits of one record each, up to @most or a checkpoint, and returns how many. */
static u32 use_journal(const struct record *record, u32 most)
{
	u32 seen = record->count, commits = 0;
	static u32 value;

	while (commits < most) {
		struct nlattr *item;
		struct call call;

		call_start(&call, BLOBSTORE_CMD_XATTR_SET, 0);
		put_ref(&call, BLOBSTORE_A_BLOB, BYSTANDER);
		item = start_item(&call);
		put_text(&call, KEY, "filler");
		value++;
		nla_put(call.request, BLOBSTORE_A_VALUE, sizeof(value), &value);
		end_nest(&call, item);
		succeed(&call);
		call_end(&call);
		life_progress();
		commits++;
		for (; seen < record->count; seen++)
			if (!record->changes[seen].sector)
				return commits;
	}
	return commits;
}

/* The deletion is one transaction for as long as the journal has room. */
static void almost_fill_journal(const struct record *record)
{
	u32 room;

	use_journal(record, U32_MAX);
	room = use_journal(record, U32_MAX);
	use_journal(record, room - min(room, 2 + sim_below(RECORDS_LEFT)));
}

static u32 count_blobs(void)
{
	struct call call;
	u32 count;

	call_start(&call, BLOBSTORE_CMD_BLOB_GET, NLM_F_DUMP);
	succeed(&call);
	count = call.count;
	call_end(&call);
	return count;
}

static void judge_crowd(const struct image *image, u32 members, bool ended)
{
	bool writable = !sim_one_in(4);
	struct record recovery;
	u32 left;

	check_image(image, "after a cut");
	disk_load(&store_disk, image, &recovery);
	ledger_note_cut();
	store_attach(writable ? PLAINLY : FOR_READING);
	left = count_blobs() - 1;
	sim_assert(!left || (left == members && !ended),
		   "wrong blob after a cut: %d are left of a volume of %u", left, members);
	if (writable)
		ledger_settle();
	store_detach(true);
	record_free(&recovery);
	counts.cuts++;
	life_progress();
}

void delete_crowd(struct record *record)
{
	const struct doomed doomed = { { HEAD }, 1, true };
	u32 members = setting.profile->crowd + sim_below(setting.profile->crowd / 8), count;
	u64 unowned, promised, from, to;
	struct image end;
	struct call call;

	gather(members - 1);
	unowned = ledger_settle();
	sim_assert(!dry_run(&doomed, &promised, &count) && count == members,
		   "wrong dry run: it counts %u of %u blobs", count, members);
	almost_fill_journal(record);
	call_start(&call, BLOBSTORE_CMD_BLOB_DELETE, 0);
	put_doomed(&call, &doomed);
	from = tick();
	succeed(&call);
	to = tick();
	call_end(&call);
	sim_assert(ledger_settle() - unowned == promised && count_blobs() == 1,
		   "wrong dry run: a volume of %u does not free %llu bytes", members, promised);
	store_empty();
	store_detach(true);
	end = store_disk.image;

	/* The first transactions decide it, so the cuts close in on them. */
	for (u32 i = 0; i < CROWD_CUTS * setting.cut_factor; i++) {
		u64 when = from + sim_below(((to - from) >> i % CROWD_CUTS) + 2);
		size_t mark = arena_mark();
		struct image image = record_cut(record, i ? when : to);

		sim_trace("the deletion of the crowd is cut before tick %llu", i ? when : to);
		judge_crowd(&image, members, !i || when >= to);
		arena_release(mark);
	}
	record_free(record);
	disk_load(&store_disk, &end, record);
	ledger_note_cut();
	store_attach(PLAINLY);
}
