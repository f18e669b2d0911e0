// SPDX-License-Identifier: GPL-2.0
/* Requests that the module must refuse: malformed ones, and those of the wrong sender. */
#include <grp.h>
#include <libmnl/libmnl.h>
#include <linux/capability.h>
#include <linux/genetlink.h>
#include <sched.h>
#include <sys/syscall.h>
#include <sys/wait.h>

#include "rig.h"

#define NOBODY		65534
#define HEADERS		(NLMSG_HDRLEN + GENL_HDRLEN)
#define CMD(name)	BLOBSTORE_CMD_##name

/*
 * A well-formed request. Its attributes are letters: Store, Blob, Parent, New
 * name, siZe, Low space, paTh, External id, Job, job Kind, and items: a Deletion,
 * a snapshot (G) or an Xattr.
 */
struct sample {
	enum blobstore_cmd cmd;
	const char *attributes;
	bool dump;
};

static const struct sample samples[] = {
	{ CMD(STORE_GET), "", true }, { CMD(BLOB_GET), "S", true }, { CMD(BLOB_DIFF), "BP", true },
	{ CMD(XATTR_GET), "B", true }, { CMD(EXTERNAL_GET), "S", true },
	{ CMD(JOB_GET), "S", true }, { CMD(STORE_ATTACH), "T", false },
	{ CMD(STORE_GET), "S", false }, { CMD(STORE_SET), "SL", false },
	{ CMD(STORE_GROW), "S", false }, { CMD(STORE_SYNC), "S", false },
	{ CMD(BLOB_CREATE), "SNZ", false }, { CMD(BLOB_CREATE), "SNP", false },
	{ CMD(BLOB_PUBLISH), "BNX", false }, { CMD(BLOB_GET), "B", false },
	{ CMD(BLOB_RESIZE), "BZ", false }, { CMD(BLOB_SNAPSHOT), "G", false },
	{ CMD(BLOB_ROLLBACK), "BP", false }, { CMD(BLOB_SET_PARENT), "BP", false },
	{ CMD(XATTR_SET), "BXX", false }, { CMD(EXTERNAL_PROVIDE), "SET", false },
	{ CMD(JOB_START), "BK", false }, { CMD(JOB_GET), "J", false },
	{ CMD(JOB_CANCEL), "J", false }, { CMD(BLOB_SET), "BN", false },
	{ CMD(PATH_CHECK), "T", false }, { CMD(JOB_RETRY), "J", false },
	{ CMD(BLOB_DELETE), "D", false }, { CMD(STORE_DETACH), "S", false },
};

static struct rig *rig;
static char blob_name[NAME_SIZE], snapshot_name[NAME_SIZE];

static void put_xattr(void)
{
	size_t item = bsc_nest_begin(&conn, BLOBSTORE_A_ITEM);

	bsc_put_str(&conn, BLOBSTORE_A_KEY, one_in(2) ? "key" : "other");
	bsc_put(&conn, BLOBSTORE_A_VALUE, "value", 5);
	bsc_nest_end(&conn, item);
}

static void put_attribute(char letter)
{
	const char *store = rig->model.store;

	if (letter == 'S')
		bsc_put_str(&conn, BLOBSTORE_A_STORE, store);
	else if (letter == 'B')
		bsc_put_ref(&conn, BLOBSTORE_A_BLOB, store, blob_name);
	else if (letter == 'P')
		bsc_put_ref(&conn, BLOBSTORE_A_PARENT, store, snapshot_name);
	else if (letter == 'N')
		bsc_put_str(&conn, BLOBSTORE_A_NEW_NAME, "new");
	else if (letter == 'Z' || letter == 'L')
		bsc_put_u64(&conn, letter == 'Z' ? BLOBSTORE_A_SIZE : BLOBSTORE_A_LOW_SPACE,
			    opt.blob_size);
	else if (letter == 'T')
		bsc_put_str(&conn, BLOBSTORE_A_PATH, rig->externals[0]->file);
	else if (letter == 'E')
		bsc_put_str(&conn, BLOBSTORE_A_EXTERNAL_ID, external_id(0));
	else if (letter == 'J' || letter == 'K')
		bsc_put_u32(&conn, letter == 'J' ? BLOBSTORE_A_JOB : BLOBSTORE_A_JOB_KIND, 1);
	else if (letter == 'X')
		put_xattr();
	else
		put_item(store, blob_name, letter == 'G' ? "taken" : NULL);
}

static void build(const struct sample *sample)
{
	if (sample->dump)
		bsc_begin_dump(&conn, sample->cmd);
	else
		bsc_begin(&conn, sample->cmd);
	for (const char *letter = sample->attributes; *letter; letter++)
		put_attribute(*letter);
}

/* A written blob, its snapshot, and a clone of an external parent. */
static void populate(void)
{
	static const enum op_kind script[] = {
		OP_CREATE, OP_WRITE, OP_SNAPSHOT, OP_WRITE, OP_CLONE_EXTERNAL,
	};
	struct op op;

	for (size_t i = 0; i < ARRAY_SIZE(script); i++) {
		rig_reach(rig, script[i], &op);
		rig_do(rig, &op);
	}
	strcpy(blob_name, rig->model.blobs[0].name);
	strcpy(snapshot_name, rig->model.blobs[1].name);
	rig_close_all(rig);
}

static void set_up(void)
{
	rig = rig_on_ramdisk(rig_device_size());
	populate();
}

static void refused(const struct sample *sample, const char *what, u64 *count)
{
	int err = bsc_send(&conn, NULL);

	if (err != -EINVAL && err != -ERANGE && err != -E2BIG)
		die("command %d with %s gave: %s", sample->cmd, what, strerror(-err));
	++*count;
}

static struct nlattr *first_attribute(void)
{
	return (struct nlattr *)(conn.request + HEADERS);
}

static void send_malformed(const struct sample *sample, u64 *count)
{
	static char long_text[8192];

	build(sample);
	bsc_put_u32(&conn, BLOBSTORE_A_MAX + 1, 0);
	refused(sample, "an unknown attribute", count);
	build(sample);
	bsc_put_u32(&conn, BLOBSTORE_A_EVENT, 0);
	refused(sample, "another command's attribute", count);
	build(sample);
	bsc_put(&conn, BLOBSTORE_A_STORE, "abcd", 4);
	refused(sample, "an unterminated string", count);
	build(sample);
	memset(long_text, 'a', sizeof(long_text) - 1);
	bsc_put_str(&conn, BLOBSTORE_A_NEW_NAME, long_text);
	/* A command that takes a name may find something else wrong first. */
	if (!bsc_send(&conn, NULL))
		die("command %d took an overlong name", sample->cmd);
	build(sample);
	bsc_put(&conn, BLOBSTORE_A_SIZE, "abc", 3);
	refused(sample, "a short number", count);
	if (!*sample->attributes)
		return;
	build(sample);
	first_attribute()->nla_len = 0xfff0;
	refused(sample, "an attribute that runs past the end", count);
	build(sample);
	first_attribute()->nla_type ^= NLA_F_NESTED;
	refused(sample, "the wrong nesting flag", count);
	if (sample->dump && *sample->attributes == 'S')
		return;
	build(&(struct sample){ sample->cmd, "", sample->dump });
	refused(sample, "no attributes", count);
	if (*sample->attributes != 'B' && *sample->attributes != 'D' && *sample->attributes != 'G')
		return;
	build(&(struct sample){ sample->cmd, sample->attributes + 1, sample->dump });
	bsc_nest_end(&conn, bsc_nest_begin(&conn, *sample->attributes == 'B' ? BLOBSTORE_A_BLOB :
					   BLOBSTORE_A_ITEM));
	refused(sample, "an empty nest", count);
}

static void send_too_many(u64 *count)
{
	for (const struct sample *sample = samples; sample < samples + ARRAY_SIZE(samples);
	     sample++) {
		const char *item = strpbrk(sample->attributes, "DGX");

		if (!item)
			continue;
		build(sample);
		for (u32 i = 0; i < BLOBSTORE_ITEMS_MAX; i++)
			put_attribute(*item);
		refused(sample, "too many items", count);
	}
}

/* Changes attributes alone: the header still names our family, and no path is added. */
static void mutate(void)
{
	static const u64 extremes[] = { 0, 1, 511, U32_MAX, 1ULL << 32, 1ULL << 63, U64_MAX };
	static const u8 sizes[] = { 0, 1, 4, 8, 8 };
	u64 value = extremes[random_below(ARRAY_SIZE(extremes))];
	u32 at = HEADERS + random_below(conn.length - HEADERS);
	enum blobstore_attr type = 1 + random_below(BLOBSTORE_A_MAX);

	if (conn.length > HEADERS && one_in(2))
		conn.request[at] = one_in(2) ? conn.request[at] ^ 1 << random_below(8) : value;
	else if (conn.length > HEADERS && one_in(4))
		conn.length = NLMSG_ALIGN(at);
	else if (type != BLOBSTORE_A_PATH)
		bsc_put(&conn, type, &value, sizes[random_below(ARRAY_SIZE(sizes))]);
}

static void start_over(void)
{
	bsc_close(&conn);
	cleanup_run(rig->fds);
	offline_check(rig->disk->file);
	rig_format(rig, rig->disk);
	rig_start(rig, rig->disk->device);
	populate();
}

static const struct sample *pathless_sample(void)
{
	const struct sample *sample;

	do {
		sample = &samples[random_below(ARRAY_SIZE(samples))];
	} while (strchr(sample->attributes, 'T'));
	return sample;
}

/* Whatever the module makes of these, it must answer, and leave a store that checks clean. */
static u64 send_mutants(void)
{
	u64 accepted = 0;

	for (u32 i = 1; i <= opt.count; i++) {
		const struct sample *sample = pathless_sample();
		bool fatal = sample->cmd == CMD(STORE_DETACH) || sample->cmd == CMD(BLOB_DELETE) ||
			     sample->cmd == CMD(BLOB_SET);
		bool done;

		build(sample);
		for (u32 changes = 1 + random_below(3); changes; changes--)
			mutate();
		trace("mutant %u, of command %d", i, sample->cmd);
		done = !bsc_send(&conn, NULL);
		accepted += done;
		if ((done && fatal) || i % 500 == 0)
			start_over();
	}
	return accepted;
}

void cmd_malformed(void)
{
	u64 count = 0, accepted;

	set_up();
	for (size_t i = 0; i < ARRAY_SIZE(samples); i++)
		send_malformed(&samples[i], &count);
	send_too_many(&count);
	for (u32 cmd = CMD(EVENT); cmd <= 255; cmd++) {
		if (cmd > CMD(EVENT) && cmd < __BLOBSTORE_CMD_MAX)
			continue;
		count++;
		bsc_begin(&conn, cmd);
		if (bsc_send(&conn, NULL) != -EOPNOTSUPP)
			die("command %u, which does not exist, was not refused", cmd);
	}
	audit_all(rig);
	accepted = send_mutants();
	start_over();
	rig_finish(rig, rig->model.store);
	printf("%llu malformed requests refused; %llu mutations, %llu still valid\n", count,
	       opt.count, accepted);
}

static void become_nobody(void)
{
	must(setgroups(0, NULL));
	must(setresgid(NOBODY, NOBODY, NOBODY));
	must(setresuid(NOBODY, NOBODY, NOBODY));
}

static void drop_sys_admin(void)
{
	struct __user_cap_header_struct header = { .version = _LINUX_CAPABILITY_VERSION_3 };
	struct __user_cap_data_struct caps[_LINUX_CAPABILITY_U32S_3];

	must(syscall(SYS_capget, &header, caps));
	caps[0].effective &= ~CAP_TO_MASK(CAP_SYS_ADMIN);
	must(syscall(SYS_capset, &header, caps));
}

static void enter_user_namespace(void)
{
	must(unshare(CLONE_NEWUSER));
}

static void enter_network_namespace(void)
{
	must(unshare(CLONE_NEWUSER | CLONE_NEWNET));
}

static void keep_socket(void)
{
	expect(bsc_connect(&conn));
	become_nobody();
}

static const struct sender {
	const char *name;
	void (*become)(void);
	int refusal;
} senders[] = {
	{ "an ordinary user", become_nobody, -EPERM },
	{ "root with all but CAP_SYS_ADMIN", drop_sys_admin, -EPERM },
	{ "root in a user namespace", enter_user_namespace, -EPERM },
	{ "root in user and network namespaces", enter_network_namespace, -ENOPKG },
	{ "a user with root's socket", keep_socket, -EPERM },
};

static int saw_something(const struct bsc_msg *msg, void *context)
{
	return -EPROTO;
}

static _Noreturn void try_everything(const struct sender *sender)
{
	int err;

	bsc_close(&conn);
	sender->become();
	for (size_t i = 0; i < ARRAY_SIZE(samples); i++) {
		build(&samples[i]);
		err = bsc_stream(&conn, saw_something, NULL);
		if (err != sender->refusal)
			die("command %d of %s gave: %s", samples[i].cmd, sender->name,
			    strerror(-err));
	}
	if (bsc_subscribe(&conn) != sender->refusal)
		die("%s may listen to events", sender->name);
	_exit(0);
}

void cmd_unprivileged(void)
{
	int status, err;

	set_up();
	for (size_t i = 0; i < ARRAY_SIZE(senders); i++) {
		if (!must(fork()))
			try_everything(&senders[i]);
		must(wait(&status));
		if (status)
			die("%s was not kept out", senders[i].name);
	}
	audit_all(rig);
	rig_close_all(rig);
	/* It was the sender that was refused, not the request. */
	for (size_t i = 0; i < ARRAY_SIZE(samples); i++) {
		build(&samples[i]);
		err = bsc_send(&conn, NULL);
		if (err == -EPERM && (!*conn.error || strstr(conn.error, "CAP_")))
			die("command %d is refused to root too: %s", samples[i].cmd, conn.error);
	}
	printf("%zu requests and the events refused to each of %zu senders\n",
	       ARRAY_SIZE(samples), ARRAY_SIZE(senders));
}
