// SPDX-License-Identifier: GPL-2.0
/* The commands that a life needs. None may fail, but for lack of space. */
#include "../client.h"
#include "lifecycle.h"

bool is_excused(int err)
{
	return err == -ENOSPC;
}

static void ask(struct call *call)
{
	if (call_expect(call))
		give_up("after %llu snapshots: %s", tally.snapshots, call->error);
}

static void ask_store(struct call *call, enum blobstore_cmd cmd)
{
	call_start(call, cmd, 0);
	put_text(call, STORE, STORE_NAME);
	if (cmd == BLOBSTORE_CMD_STORE_ATTACH)
		put_text(call, PATH, DISK_PATH);
	ask(call);
}

static void tell_store(enum blobstore_cmd cmd)
{
	struct call call;

	ask_store(&call, cmd);
	call_end(&call);
}

static u32 jobs_running;
static wait_queue_head_t job_ended;

static void hear(const struct nlmsghdr *event)
{
	if (get_number(event, EVENT) == BLOBSTORE_EVENT_JOB_STARTED)
		jobs_running++;
	if (get_number(event, EVENT) != BLOBSTORE_EVENT_JOB_ENDED)
		return;
	sim_assert(get_number(event, STATE) == BLOBSTORE_JOB_DONE, "a job fails: %s",
		   get_text(event, REASON));
	jobs_running--;
	sim_wake_all(&job_ended);
}

static void await_jobs(void)
{
	sim_assert(wait_event_timeout(job_ended, !jobs_running, 24 * 3600 * HZ),
		   "hang: a job has not ended in a day");
}

void store_start(u64 bytes)
{
	sim_assert(!sim_module.init(), "the module cannot be loaded");
	sim_listener = hear;
	disk_format(bytes);
	tell_store(BLOBSTORE_CMD_STORE_ATTACH);
}

void store_stop(void)
{
	tell_store(BLOBSTORE_CMD_STORE_DETACH);
	if (!options.image)
		disk_check();
}

static u64 counter_of(const struct nlmsghdr *store, const char *wanted)
{
	const struct nlattr *nest;
	int left;

	nla_for_each_attr(nest, nlmsg_attrdata(store, GENL_HDRLEN),
			  nlmsg_attrlen(store, GENL_HDRLEN), left) {
		const struct nlattr *name, *value;

		if (nla_type(nest) != BLOBSTORE_A_COUNTER)
			continue;
		name = nla_find(nla_data(nest), nla_len(nest), BLOBSTORE_A_NAME);
		value = nla_find(nla_data(nest), nla_len(nest), BLOBSTORE_A_DONE);
		if (!strcmp(nla_data(name), wanted))
			return nla_get_u64(value);
	}
	sim_fail("the store has no counter %s", wanted);
}

struct usage store_settle(void)
{
	const struct nlmsghdr *store;
	struct usage usage;
	struct call call;
	u64 cluster;

	await_jobs();
	tell_store(BLOBSTORE_CMD_STORE_SYNC);
	ask_store(&call, BLOBSTORE_CMD_STORE_GET);
	store = call.replies[0];
	cluster = get_number(store, CLUSTER_SIZE);
	usage.capacity = get_number(store, DATA_CLUSTERS) * cluster;
	usage.data = usage.capacity - get_number(store, FREE);
	usage.metadata = BLOCK * (get_number(store, METADATA_PAGES) -
				  get_number(store, FREE_METADATA_PAGES));
	usage.copied = counter_of(store, "copied_bytes");
	call_end(&call);
	return usage;
}

struct gendisk *blob_create(const char *name, u64 bytes, const char *parent)
{
	struct gendisk *disk;
	struct call call;

	call_start(&call, BLOBSTORE_CMD_BLOB_CREATE, 0);
	put_text(&call, STORE, STORE_NAME);
	put_text(&call, NEW_NAME, name);
	put_u64(&call, SIZE, bytes);
	if (parent)
		put_ref(&call, BLOBSTORE_A_PARENT, parent);
	ask(&call);
	disk = sim_disk_open(new_decode_dev(get_number(call.replies[0], DEVICE_NUMBER)),
			     BLK_OPEN_READ | BLK_OPEN_WRITE);
	sim_assert(!IS_ERR(disk), "%s cannot be opened: %pe", name, disk);
	call_end(&call);
	return disk;
}

static void tell_blob(enum blobstore_cmd cmd, const char *name, const char *new_name)
{
	struct nlattr *item;
	struct call call;

	call_start(&call, cmd, 0);
	item = start_item(&call);
	put_ref(&call, BLOBSTORE_A_BLOB, name);
	if (new_name)
		put_text(&call, NEW_NAME, new_name);
	end_nest(&call, item);
	ask(&call);
	call_end(&call);
}

void blob_snapshot(const char *name, const char *snapshot)
{
	tell_blob(BLOBSTORE_CMD_BLOB_SNAPSHOT, name, snapshot);
}

void blob_delete(const char *name)
{
	tell_blob(BLOBSTORE_CMD_BLOB_DELETE, name, NULL);
	await_jobs();
}
