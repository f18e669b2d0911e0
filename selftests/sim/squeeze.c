// SPDX-License-Identifier: GPL-2.0
/*
 * The limits at their edges, with one request at a time so that the counts are exact. Neighbours
 * take all the data and metadata that they can get. Then each blob is written until it is refused.
 */
#include <stdio.h>

#include "ledger.h"
#include "quota.h"

#define MOST_WRITES	400
#define MOST_NEIGHBOURS	16
/* Is prime, and larger than a map page. */
#define SCATTER		8209

static int write_blocks(struct gendisk *disk, u64 block, u32 count)
{
	static u8 data[16 * BLOCK] __aligned(BLOCK);
	int err = device_io(disk, REQ_OP_WRITE, block * BLOCK_SECTORS, count * BLOCK_SECTORS, data);

	sim_assert(!err || err == -ENOSPC, "a write fails with error %d", -err);
	life_progress();
	return err;
}

/* Returns its device, or 0. */
static dev_t create_neighbour(u64 size, bool thin)
{
	struct call call;
	dev_t devt = 0;
	char name[32];

	snprintf(name, sizeof(name), "neighbour%llu", tick());
	call_start(&call, BLOBSTORE_CMD_BLOB_CREATE, 0);
	put_text(&call, STORE, STORE_NAME);
	put_text(&call, NEW_NAME, name);
	put_u64(&call, SIZE, size);
	put_bool(&call, THIN, thin);
	if (!call_expect(&call))
		devt = new_decode_dev(get_number(call.replies[0], DEVICE_NUMBER));
	call_end(&call);
	return devt;
}

/* Scattered blocks take metadata, and long runs take data. */
static void crowd_in(void)
{
	u64 size = setting.profile->disk_size, blocks = SZ_1G / BLOCK;
	dev_t devt = create_neighbour(SZ_1G, true);
	struct gendisk *disk = devt ? device_open(devt) : NULL;
	u32 scattered = sim_below(2) * MOST_WRITES;

	for (u64 i = 1; disk && i < scattered; i++)
		if (write_blocks(disk, i * SCATTER % blocks, 1))
			break;
	for (; size >= setting.profile->cluster_size; size /= 2)
		create_neighbour(size, false);
	for (u64 block = 0, count = 16; disk && count; block += 16)
		if (write_blocks(disk, block, count))
			count /= 4;
	for (u32 i = 0; i < MOST_NEIGHBOURS; i++)
		if (!create_neighbour(SZ_1M, true))
			break;
	if (disk)
		sim_disk_close(disk);
}

/* Its blocks go to the snapshot, so as much of the reservation must be found again. */
static void try_snapshot(const struct nlmsghdr *blob)
{
	u64 quota = get_number(blob, QUOTA), reservation = get_number(blob, RESERVATION);
	struct ledger ledger;
	struct nlattr *item;
	struct usage usage;
	struct call call;
	bool fits;
	char name[32];
	int err;

	ledger_open(&ledger);
	usage_of(get_text(blob, NAME), &usage);
	fits = min(usage.used, reservation) <=
	       get_number(ledger.store, FREE) - get_number(ledger.store, RESERVED) &&
	       (!quota || !reservation || usage.volume_used + reservation <= quota);
	ledger_close(&ledger);
	snprintf(name, sizeof(name), "snapshot%llu", tick());
	call_start(&call, BLOBSTORE_CMD_BLOB_SNAPSHOT, 0);
	item = start_item(&call);
	put_ref(&call, BLOBSTORE_A_BLOB, get_text(blob, NAME));
	put_text(&call, NEW_NAME, name);
	end_nest(&call, item);
	err = call_expect(&call);
	sim_trace("a snapshot of %s returns %d %s", get_text(blob, NAME), err, call.error);
	sim_assert(fits ? !err || setting.profile->tight : err,
		   "wrong limit: a snapshot of %s that %s returns %d %s", get_text(blob, NAME),
		   fits ? "has room" : "breaks its reservation", err, call.error);
	sim_assert(!err || setting.profile->tight || call.cause == BLOBSTORE_CAUSE_RESERVATION,
		   "wrong limit: a snapshot is refused for cause %u", call.cause);
	call_end(&call);
}

/* Unless the store is @quiet, what a quota counts may change by itself. */
static void fill_up(const struct nlmsghdr *blob, bool quiet)
{
	struct gendisk *disk = device_open(new_decode_dev(get_number(blob, DEVICE_NUMBER)));
	u64 quota = get_number(blob, QUOTA), reservation = get_number(blob, RESERVATION);
	u64 blocks = get_capacity(disk) / BLOCK_SECTORS, step = sim_one_in(3) ? 1 : SCATTER;
	const char *name = get_text(blob, NAME);
	struct usage first, last;
	int err = 0;

	usage_of(name, &first);
	for (u64 i = 0; i < min_t(u64, blocks, MOST_WRITES) && !err; i++)
		err = write_blocks(disk, i * step % blocks, 1);
	sim_disk_close(disk);
	usage_of(name, &last);
	sim_trace("%s is filled from %llu bytes to %llu, and its volume to %llu: error %d", name,
		  first.used, last.used, last.volume_used, -err);
	sim_assert(!quota || !quiet || last.volume_used <= max(first.volume_used, quota) ||
		   last.used <= reservation,
		   "wrong limit: the volume of %s has grown to %llu bytes, past its %llu", name,
		   last.volume_used, quota);
	if (!err)
		return;
	if (quota && (!quiet || last.volume_used >= quota) && last.used >= reservation) {
		counts.over_quota++;
		return;
	}
	sim_assert(setting.profile->tight && last.used >= reservation,
		   "wrong limit: %s is refused space at %llu bytes of the %llu reserved, and %llu of its quota of %llu",
		   name, last.used, reservation, last.volume_used, quota);
	counts.reservations_used += first.used < reservation;
}

/* All that is left must be accepted, unless metadata needs some, and a block more must not. */
static void try_reserving(const struct nlmsghdr *blob)
{
	struct ledger ledger;
	struct call call;
	u64 most, bytes, pages;
	bool excused;
	int err;

	ledger_open(&ledger);
	most = get_number(ledger.store, FREE) - get_number(ledger.store, RESERVED) +
	       max(get_number(blob, RESERVATION), plain_used(blob));
	pages = get_number(ledger.store, METADATA_PAGES);
	ledger_close(&ledger);
	bytes = sim_one_in(2) ? sim_below(most + 1) : most + sim_below(2);
	call_start(&call, BLOBSTORE_CMD_BLOB_SET, 0);
	put_ref(&call, BLOBSTORE_A_BLOB, get_text(blob, NAME));
	put_u64(&call, QUOTA, 0);
	put_u64(&call, RESERVATION, bytes);
	err = call_expect(&call);
	sim_trace("reserving %llu bytes for %s returns %d %s", bytes, get_text(blob, NAME), err,
		  call.error);
	ledger_open(&ledger);
	excused = strstr(call.error, "metadata") ||
		  get_number(ledger.store, METADATA_PAGES) > pages;
	sim_assert(bytes > most ? err : !err || excused,
		   "wrong limit: reserving %llu of %llu bytes returns %d %s", bytes, most, err,
		   call.error);
	ledger_close(&ledger);
	call_end(&call);
}

static void reserve_some(void)
{
	struct ledger ledger;

	ledger_open(&ledger);
	for_each_entry(&ledger)
		if (has_attr(entry, VOLUME_USED) && !get_number(entry, READ_ONLY) && sim_one_in(3))
			try_reserving(entry);
	ledger_close(&ledger);
}

/* At once, since a job goes on to free the rest of what the blob had. */
static void check_reservation_is_free(const struct nlmsghdr *blob)
{
	u64 reservation = get_number(blob, RESERVATION), reserved;
	struct usage usage;
	struct call call;

	call_start(&call, BLOBSTORE_CMD_STORE_GET, 0);
	put_text(&call, STORE, STORE_NAME);
	sim_assert(!call_send(&call), "the accounts cannot be read: %s", call.error);
	reserved = get_number(call.replies[0], RESERVED);
	call_end(&call);
	sim_assert(!usage_of(get_text(blob, NAME), &usage) || usage.used + reserved >= reservation,
		   "wrong limit: after a rollback, %llu bytes are kept for a reservation of %llu",
		   reserved, reservation);
}

static bool try_rollback(const struct ledger *ledger, const struct nlmsghdr *blob)
{
	const char *parent = NULL;
	struct call call;
	u32 seen = 0;
	int err;

	for_each_entry(ledger)
		if (get_number(entry, READ_ONLY) && !get_number(entry, DELETED) &&
		    get_number(entry, CHECKSUM) == get_number(blob, CHECKSUM) && sim_one_in(++seen))
			parent = get_text(entry, NAME);
	if (!parent)
		return false;
	call_start(&call, BLOBSTORE_CMD_BLOB_ROLLBACK, 0);
	put_ref(&call, BLOBSTORE_A_BLOB, get_text(blob, NAME));
	put_ref(&call, BLOBSTORE_A_PARENT, parent);
	err = call_expect(&call);
	sim_trace("a rollback of %s returns %d %s", get_text(blob, NAME), err, call.error);
	call_end(&call);
	if (!err)
		check_reservation_is_free(blob);
	return !err;
}

static bool try_discard(const struct nlmsghdr *blob)
{
	struct gendisk *disk = device_open(new_decode_dev(get_number(blob, DEVICE_NUMBER)));
	int err = device_io(disk, REQ_OP_DISCARD, 0, get_capacity(disk), NULL);

	sim_assert(!err || err == -ENOSPC, "a discard fails with error %d", -err);
	sim_trace("a discard of all of %s returns %d", get_text(blob, NAME), err);
	sim_disk_close(disk);
	return !err;
}

/* What it gives up is owed to it again at once, while that space is still on its way back. */
static void fill_again(const struct ledger *ledger, const struct nlmsghdr *blob)
{
	if (sim_one_in(2) ? !try_rollback(ledger, blob) : !try_discard(blob))
		return;
	if (setting.profile->tight && sim_one_in(2))
		crowd_in();
	fill_up(blob, false);
	ledger_settle();
}

static void set_quota(const struct nlmsghdr *blob, u64 quota)
{
	struct call call;

	call_start(&call, BLOBSTORE_CMD_BLOB_SET, 0);
	put_ref(&call, BLOBSTORE_A_BLOB, get_text(blob, NAME));
	put_u64(&call, QUOTA, quota);
	call_expect(&call);
	call_end(&call);
}

/* With its quota and its reservation both used up, a write that is mostly an overwrite fits. */
static void refill_hole(const struct nlmsghdr *blob)
{
	struct gendisk *disk = device_open(new_decode_dev(get_number(blob, DEVICE_NUMBER)));
	const char *name = get_text(blob, NAME);
	struct usage usage;

	if (get_capacity(disk) >= 2 * BLOCK_SECTORS && !write_blocks(disk, 0, 2) &&
	    usage_of(name, &usage) && usage.used == get_number(blob, RESERVATION)) {
		set_quota(blob, usage.volume_used);
		device_io(disk, REQ_OP_DISCARD, 0, BLOCK_SECTORS, NULL);
		device_io(disk, REQ_OP_FLUSH | REQ_PREFLUSH, 0, 0, NULL);
		sim_assert(!write_blocks(disk, 0, 2),
			   "wrong limit: %s is refused the block that it has discarded", name);
		set_quota(blob, get_number(blob, QUOTA));
	}
	sim_disk_close(disk);
}

static bool is_limited(const struct nlmsghdr *blob)
{
	return (has_attr(blob, QUOTA) || has_attr(blob, RESERVATION)) &&
	       !get_number(blob, READ_ONLY);
}

void squeeze(void)
{
	struct ledger ledger;

	store_settle();
	stop_compressing();
	if (setting.profile->tight)
		reserve_some();
	ledger_open(&ledger);
	for_each_entry(&ledger)
		if (is_limited(entry) && sim_one_in(2))
			try_snapshot(entry);
	if (setting.profile->tight)
		crowd_in();
	ledger_settle();
	for_each_entry(&ledger) {
		if (!is_limited(entry))
			continue;
		if (sim_one_in(4))
			try_snapshot(entry);
		fill_up(entry, true);
		if (has_attr(entry, RESERVATION))
			refill_hole(entry);
		if (has_attr(entry, RESERVATION) && sim_one_in(2))
			fill_again(&ledger, entry);
	}
	ledger_close(&ledger);
	ledger_settle();
}
