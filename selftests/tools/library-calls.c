// SPDX-License-Identifier: GPL-2.0
/*
 * library-calls CASE [ARGUMENT]
 *
 * Uses libblobstore as a long-lived program does, in ways that blobctl does not.
 * The store "home" has the blob "disk", and its snapshot "snap" holds data.
 */
#include <err.h>
#include <errno.h>
#include <linux/capability.h>
#include <poll.h>
#include <pthread.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/socket.h>
#include <sys/syscall.h>
#include <unistd.h>

#include "libblobstore.h"

#define THREADS	4
#define ROUNDS	5

#define expect(condition) do {								\
	if (!(condition))								\
		errx(1, "line %d: %s; the last error: %s", __LINE__, #condition,	\
		     blobstore_error_message(blobstore_last_error(bs)));		\
} while (0)

static bool failed_with(struct blobstore *bs, int status, enum blobstore_cause cause)
{
	return status && blobstore_error_cause(blobstore_last_error(bs)) == cause;
}

static bool is_readable(struct blobstore_events *events)
{
	struct pollfd wait = { .fd = blobstore_events_fd(events), .events = POLLIN };

	return poll(&wait, 1, 0) == 1;
}

/* Waits for that event of that blob. A NULL @name stands for any. */
static void await_event(struct blobstore *bs, struct blobstore_events *events,
			enum blobstore_event kind, const char *name)
{
	struct pollfd wait = { .fd = blobstore_events_fd(events), .events = POLLIN };
	struct blobstore_record *event;
	bool found = false;

	while (!found) {
		expect(poll(&wait, 1, -1) == 1);
		expect(!blobstore_events_read(events, 0, &event) && event);
		found = blobstore_number(event, BLOBSTORE_A_EVENT) == kind &&
			(!name || !strcmp(blobstore_text(event, BLOBSTORE_A_NAME), name));
		blobstore_record_free(event);
	}
}

static void poll_events(struct blobstore *bs, const char *unused)
{
	struct blobstore_events *events;
	struct blobstore_record *event;

	expect(!blobstore_wait(bs, "home", NULL));
	expect(!blobstore_events_open(bs, NULL, &events));
	expect(!is_readable(events));
	expect(!blobstore_events_read(events, 0, &event) && !event);
	expect(!blobstore_create(bs, "home/new", 1 << 20, NULL, NULL));
	await_event(bs, events, BLOBSTORE_EVENT_BLOB_ADDED, "new");
	blobstore_events_close(events);
}

#define expect_cause(call, cause) expect(failed_with(bs, call, BLOBSTORE_CAUSE_##cause))

/* Several of these share an errno, and a status. */
static void tell_causes_apart(struct blobstore *bs, const char *unused)
{
	const struct blobstore_option *thick =
		BLOBSTORE_OPTIONS(BLOBSTORE_NUMBER(BLOBSTORE_OPT_THIN, false));
	const struct blobstore_xattr absent = { .key = "absent" };
	struct blobstore_record *blob;

	expect_cause(blobstore_get_store(bs, "nowhere", NULL), NO_STORE);
	expect_cause(blobstore_list_blobs(bs, "nowhere", NULL), NO_STORE);
	/* Unescaped twice, that would be "home". */
	expect_cause(blobstore_import(bs, -1, "\\x5cx68ome/new", NULL, NULL), NO_STORE);
	expect_cause(blobstore_get_blob(bs, "home/nothing", NULL), NO_BLOB);
	expect_cause(blobstore_get_job(bs, 1 << 30, NULL), NO_JOB);
	expect_cause(blobstore_set_xattrs(bs, "home/disk", &absent, 1, NULL), NO_XATTR);
	expect_cause(blobstore_attach(bs, "/dev/nothing", NULL, NULL), NO_PATH);
	expect_cause(blobstore_create(bs, "home/disk", 1, NULL, NULL), BLOB_EXISTS);
	expect_cause(blobstore_rename(bs, "home", "away", NULL, NULL), STORE_EXISTS);
	expect_cause(blobstore_create(bs, "home/big", 1 << 30, thick, NULL), NO_DATA_SPACE);
	expect_cause(blobstore_clone(bs, "home/disk", "copy", NULL, NULL), NOT_SNAPSHOT);
	expect_cause(blobstore_resize(bs, "home/disk", 1, NULL, NULL), WOULD_SHRINK);
	expect_cause(blobstore_resize(bs, "home/snap", 1 << 30, NULL, NULL), IS_SNAPSHOT);
	expect(!blobstore_get_device(bs, "home/disk", &blob));
	expect(fopen(blobstore_text(blob, BLOBSTORE_A_PATH), "r"));
	blobstore_record_free(blob);
	expect_cause(blobstore_rollback(bs, "home/disk", "snap", NULL, NULL), BLOB_OPEN);
	expect_cause(blobstore_detach(bs, "home", NULL), STORE_IN_USE);
}

static bool cancel_at_once(void *calls, const char *label, uint64_t done, uint64_t total)
{
	*(int *)calls += !!label;
	return true;
}

static void cancel_import(struct blobstore *bs, const char *unused)
{
	int fd = memfd_create("archive", 0), calls = 0;
	struct blobstore_events *events;
	struct blobstore_record *blob;

	expect(!blobstore_export(bs, "home/snap", fd, NULL));
	expect(!lseek(fd, 0, SEEK_SET));
	expect(!blobstore_events_open(bs, NULL, &events));
	blobstore_on_progress(bs, cancel_at_once, &calls);
	expect(failed_with(bs, blobstore_import(bs, fd, "home/copy", NULL, &blob),
			   BLOBSTORE_CAUSE_CANCELLED));
	expect(calls == 1 && !blob);
	/* The handle is still open, and yet the half-written blob is freed. */
	await_event(bs, events, BLOBSTORE_EVENT_JOB_ENDED, NULL);
	blobstore_events_close(events);

	blobstore_on_progress(bs, NULL, NULL);
	expect(!lseek(fd, 0, SEEK_SET));
	expect(!blobstore_import(bs, fd, "home/copy", NULL, &blob));
	expect(blobstore_number(blob, BLOBSTORE_A_READ_ONLY));
	blobstore_record_free(blob);
}

static void break_pipe(struct blobstore *bs, const char *unused)
{
	int ends[2];

	expect(!pipe(ends) && !close(ends[0]));
	expect(blobstore_export(bs, "home/snap", ends[1], NULL) == BLOBSTORE_FAILED);
	expect(blobstore_error_errno(blobstore_last_error(bs)) == EPIPE);
}

static void *clone_and_delete(void *number)
{
	struct blobstore *bs = blobstore_new();
	char name[32];

	snprintf(name, sizeof(name), "home/thread-%ld", (long)number);
	for (int i = 0; i < ROUNDS; i++) {
		expect(!blobstore_clone(bs, "home/snap", name, NULL, NULL));
		expect(blobstore_clone(bs, "home/snap", name, NULL, NULL) == BLOBSTORE_EXISTS);
		expect(strstr(blobstore_error_message(blobstore_last_error(bs)), name));
		expect(!blobstore_delete(bs, (const char *[]){ name }, 1, NULL));
	}
	blobstore_free(bs);
	return NULL;
}

static void use_threads(struct blobstore *bs, const char *unused)
{
	pthread_t threads[THREADS];

	for (long i = 0; i < THREADS; i++)
		expect(!pthread_create(&threads[i], NULL, clone_and_delete, (void *)i));
	for (int i = 0; i < THREADS; i++)
		expect(!pthread_join(threads[i], NULL));
}

static void shrink_queue(struct blobstore *bs, int fd)
{
	expect(!setsockopt(fd, SOL_SOCKET, SO_RCVBUF, &(int){ 0 }, sizeof(int)));
}

static void overflow_answer(struct blobstore *bs, const char *unused)
{
	/* The handle's socket will get the lowest free descriptor. */
	int fd = dup(STDERR_FILENO);

	expect(!close(fd));
	expect(!blobstore_get_store(bs, "home", NULL));
	shrink_queue(bs, fd);
	expect(blobstore_get_store(bs, "home", NULL) == BLOBSTORE_FAILED);
	expect(blobstore_error_errno(blobstore_last_error(bs)) == ENOBUFS);
	alarm(60);
	expect(!blobstore_get_store(bs, "home", NULL));
}

/* It is larger than a socket's default buffer. Only the module can say that there is no blob. */
static void send_large_request(struct blobstore *bs, const char *unused)
{
	struct __user_cap_header_struct header = { .version = _LINUX_CAPABILITY_VERSION_3 };
	struct __user_cap_data_struct caps[2] = { { 1 << CAP_SYS_ADMIN, 1 << CAP_SYS_ADMIN, 0 } };
	struct blobstore_xattr xattrs[80];
	static const char value[4000];
	const size_t count = sizeof(xattrs) / sizeof(*xattrs);

	for (size_t i = 0; i < count; i++)
		xattrs[i] = (struct blobstore_xattr){ "key", value, sizeof(value) };
	expect(!syscall(SYS_capset, &header, caps));
	expect_cause(blobstore_set_xattrs(bs, "home/nothing", xattrs, count, NULL), NO_BLOB);
}

static void fall_behind(struct blobstore *bs, const char *unused)
{
	struct blobstore_events *events;
	struct blobstore_record *event;
	char name[32];
	int status;

	expect(!blobstore_events_open(bs, NULL, &events));
	shrink_queue(bs, blobstore_events_fd(events));
	for (int i = 0; i < 8; i++) {
		snprintf(name, sizeof(name), "home/early-%d", i);
		expect(!blobstore_create(bs, name, 1 << 20, NULL, NULL));
	}
	while (!(status = blobstore_events_read(events, 0, &event))) {
		expect(event);
		blobstore_record_free(event);
	}
	expect(failed_with(bs, status, BLOBSTORE_CAUSE_EVENTS_LOST) && !event);
	expect(!is_readable(events));
	expect(!blobstore_create(bs, "home/late", 1 << 20, NULL, NULL));
	alarm(60);
	await_event(bs, events, BLOBSTORE_EVENT_BLOB_ADDED, "late");
	blobstore_events_close(events);
}

/* @load is the shell command that loads the module. */
static void outlast_reload(struct blobstore *bs, const char *load)
{
	struct blobstore_events *events;
	struct blobstore_record *event;

	expect(!blobstore_list_stores(bs, NULL, NULL));
	expect(!blobstore_events_open(bs, NULL, &events));
	expect(!system("rmmod blobstore"));
	expect(failed_with(bs, blobstore_list_stores(bs, NULL, NULL), BLOBSTORE_CAUSE_NO_MODULE));
	expect(!system(load));
	expect(!blobstore_list_stores(bs, NULL, NULL));
	expect(failed_with(bs, blobstore_events_read(events, 0, &event),
			   BLOBSTORE_CAUSE_NO_MODULE));
	blobstore_events_close(events);
}

static const struct {
	const char *name;
	void (*run)(struct blobstore *bs, const char *argument);
} cases[] = {
	{ "events", poll_events },
	{ "causes", tell_causes_apart },
	{ "cancel", cancel_import },
	{ "pipe", break_pipe },
	{ "threads", use_threads },
	{ "overflow", overflow_answer },
	{ "large", send_large_request },
	{ "behind", fall_behind },
	{ "reload", outlast_reload },
};

int main(int argc, char **argv)
{
	for (size_t i = 0; argc > 1 && i < sizeof(cases) / sizeof(*cases); i++) {
		struct blobstore *bs;

		if (strcmp(argv[1], cases[i].name))
			continue;
		bs = blobstore_new();
		cases[i].run(bs, argv[2]);
		blobstore_free(bs);
		return 0;
	}
	errx(2, "usage: library-calls CASE [ARGUMENT]");
}
