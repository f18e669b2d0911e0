// SPDX-License-Identifier: GPL-2.0
/* Promise 8: every byte of a store is free, or is traced to a blob or to its own records. */
#include "ledger.h"

#define REMEMBERED 64

/* All that the store's own records may depend on, and their size. */
struct overhead {
	u64 size, pages, checksums;
	u64 bytes;
};

static struct overhead seen[REMEMBERED];
static u32 nr_seen;

/* A cut can undo banks, and the next ones may hold as many pages in more space. */
void ledger_note_cut(void)
{
	nr_seen = min(nr_seen, 1U);
}

/* If the overhead were just what the rest leaves, the sum could not fail. */
void ledger_check_overhead(const struct ledger *ledger)
{
	const struct nlmsghdr *store = ledger->store;
	struct overhead now = {
		.size = get_number(store, SIZE), .pages = get_number(store, METADATA_PAGES),
		.bytes = get_number(store, OVERHEAD),
	};

	/* Each attach borrows a journal from such a store, as large as its free space allows. */
	if (setting.profile->spdk)
		return;
	for_each_entry(ledger)
		now.checksums |= get_number(entry, CHECKSUM);
	for (const struct overhead *old = seen; old < seen + nr_seen; old++) {
		if (memcmp(old, &now, offsetof(struct overhead, bytes)))
			continue;
		sim_assert(old->bytes == now.bytes,
			   "lost space: the overhead has gone from %llu bytes to %llu", old->bytes,
			   now.bytes);
		return;
	}
	if (nr_seen < REMEMBERED)
		seen[nr_seen++] = now;
}

static void check_volume(const struct ledger *ledger, const struct nlmsghdr *head)
{
	uuid_t volume = volume_of(head);
	u64 used = 0;

	for_each_entry(ledger) {
		uuid_t own = volume_of(entry);

		used += uuid_equal(&own, &volume) ? get_number(entry, USED) : 0;
	}
	sim_assert(used == get_number(head, VOLUME_USED),
		   "wrong accounts: the volume of %s uses %llu bytes, and its members %llu",
		   get_text(head, NAME), get_number(head, VOLUME_USED), used);
}

static void check_sums(const struct ledger *ledger)
{
	const struct nlmsghdr *store = ledger->store;
	u64 used[2] = {};

	for_each_entry(ledger) {
		used[!!get_number(entry, DELETED)] += get_number(entry, USED);
		counts.framed[!get_number(entry, READ_ONLY)] +=
			get_number(entry, COMPRESSED) / BLOCK;
		if (has_attr(entry, VOLUME_USED))
			check_volume(ledger, entry);
	}
	sim_assert(used[1] == get_number(store, DELETED_USED),
		   "wrong accounts: deleted blobs use %llu bytes, and those that are listed %llu",
		   get_number(store, DELETED_USED), used[1]);
	sim_assert(get_number(store, FREE) + get_number(store, OVERHEAD) + used[0] + used[1] ==
		   get_number(store, SIZE),
		   "lost space: of %llu bytes, %llu are free, %llu overhead, %llu used, %llu deleted",
		   get_number(store, SIZE), get_number(store, FREE), get_number(store, OVERHEAD),
		   used[0], used[1]);
}

static void check_reserved(const struct ledger *ledger)
{
	u64 reserved = get_number(ledger->store, RESERVED), owed = 0;

	for_each_entry(ledger) {
		u64 wanted = get_number(entry, READ_ONLY) ? 0 : get_number(entry, RESERVATION);

		owed += wanted - min(wanted, plain_used(entry));
	}
	sim_assert(reserved == owed && reserved <= get_number(ledger->store, FREE),
		   "wrong limit: %llu bytes are owed to reservations, %llu are kept and %llu free",
		   owed, reserved, get_number(ledger->store, FREE));
}

void ledger_open(struct ledger *ledger)
{
	call_start(&ledger->summary, BLOBSTORE_CMD_STORE_GET, 0);
	put_text(&ledger->summary, STORE, STORE_NAME);
	call_start(&ledger->list, BLOBSTORE_CMD_BLOB_GET, NLM_F_DUMP);
	put_text(&ledger->list, STORE, STORE_NAME);
	put_bool(&ledger->list, DELETED, true);
	sim_assert(!call_send(&ledger->summary) && !call_send(&ledger->list),
		   "the accounts cannot be read: %s%s", ledger->summary.error, ledger->list.error);
	ledger->store = ledger->summary.replies[0];
	check_sums(ledger);
	check_reserved(ledger);
	check_volume_names(&ledger->list);
	counts.audits++;
}

void ledger_close(struct ledger *ledger)
{
	call_end(&ledger->summary);
	call_end(&ledger->list);
}

u32 running_jobs(void)
{
	struct call call;
	u32 kinds = 0;

	call_start(&call, BLOBSTORE_CMD_JOB_GET, NLM_F_DUMP);
	call_expect(&call);
	for (u32 i = 0; i < call.count; i++)
		if (get_number(call.replies[i], STATE) == BLOBSTORE_JOB_RUNNING)
			kinds |= BIT(get_number(call.replies[i], JOB_KIND));
	call_end(&call);
	return kinds;
}

void stop_compressing(void)
{
	struct ledger ledger = {};
	struct call call;

	if (!setting.profile->compresses)
		return;
	call_start(&ledger.list, BLOBSTORE_CMD_BLOB_GET, NLM_F_DUMP);
	call_expect(&ledger.list);
	for_each_entry(&ledger) {
		if (!get_number(entry, COMPRESSION))
			continue;
		call_start(&call, BLOBSTORE_CMD_BLOB_SET, 0);
		put_ref(&call, BLOBSTORE_A_BLOB, get_text(entry, NAME));
		put_u32(&call, COMPRESSION, BLOBSTORE_COMPRESSION_OFF);
		sim_assert(!call_send(&call), "compression cannot be turned off: %s", call.error);
		call_end(&call);
	}
	call_end(&ledger.list);
}

u64 ledger_settle(void)
{
	struct ledger ledger;
	u64 unowned;

	store_settle();
	ledger_open(&ledger);
	ledger_check_overhead(&ledger);
	unowned = get_number(ledger.store, FREE) + get_number(ledger.store, OVERHEAD);
	ledger_close(&ledger);
	return unowned;
}
