// SPDX-License-Identifier: GPL-2.0
/* libblobstore without the module: names, options, records, errors, images and blobmaps. */
#include <fcntl.h>
#include <setjmp.h>
#include <signal.h>
#include <sys/mman.h>
#include <sys/resource.h>
#include <sys/syscall.h>
#include <sys/time.h>
#include <unistd.h>

#include "transfer/transfer.h"

#include <cmocka.h>

static struct blobstore *bs;

static int open_handle(void **state)
{
	bs = blobstore_new();
	return !bs;
}

static int close_handle(void **state)
{
	blobstore_free(bs);
	return 0;
}

#define assert_error(call, status, cause) do {						\
	assert_int_equal(call, status);							\
	assert_int_equal(blobstore_error_cause(blobstore_last_error(bs)), cause);	\
} while (0)

static void test_refs(void **state)
{
	struct blob_ref ref;

	assert_int_equal(bsl_parse_ref(bs, "pool/a\\x20b/c", NULL, &ref), 0);
	assert_string_equal(ref.store, "pool");
	assert_string_equal(ref.name, "a b/c");
	assert_int_equal(bsl_parse_ref(bs, "0x100000002", "pool", &ref), 0);
	assert_true(ref.kind == REF_ID && ref.id == 0x100000002 && !strcmp(ref.store, "pool"));
	assert_int_equal(bsl_parse_ref(bs, "pool/0x10", NULL, &ref), 0);
	assert_int_equal(ref.kind, REF_NAME);
	assert_int_equal(bsl_parse_ref(bs, "6F1C0A52-93d7-4b0e-8a11-5c2e7d40b9f3", "p", &ref), 0);
	assert_true(ref.kind == REF_UUID && ref.uuid[0] == 0x6f && !ref.store[0]);
	assert_error(bsl_parse_ref(bs, "pool/", NULL, &ref), BLOBSTORE_INVALID,
		     BLOBSTORE_CAUSE_BAD_NAME);
	assert_error(bsl_parse_ref(bs, "/dev/null", NULL, &ref), BLOBSTORE_NOT_FOUND,
		     BLOBSTORE_CAUSE_NO_BLOB);
	assert_int_equal(bsl_parse_new_name(bs, "pool/b", "pool", &ref), 0);
	assert_error(bsl_parse_new_name(bs, "other/b", "pool", &ref), BLOBSTORE_INVALID,
		     BLOBSTORE_CAUSE_OTHER_STORE);
	assert_error(bsl_parse_new_name(bs, "-b", "pool", &ref), BLOBSTORE_INVALID,
		     BLOBSTORE_CAUSE_BAD_NAME);
}

static void test_options_are_checked(void **state)
{
	static const struct blobstore_option refused[] = {
		BLOBSTORE_NUMBER(BLOBSTORE_OPT_SHRINK, true),
		BLOBSTORE_NUMBER(9999, 0),
		BLOBSTORE_TEXT(BLOBSTORE_OPT_THIN, "yes"),
		BLOBSTORE_NUMBER(BLOBSTORE_OPT_NAME, 1),
	};

	for (size_t i = 0; i < ARRAY_SIZE(refused); i++) {
		struct blobstore_record *blob = (void *)&blob;

		assert_error(blobstore_create(bs, "a/b", 1, BLOBSTORE_OPTIONS(refused[i]), &blob),
			     BLOBSTORE_INVALID, BLOBSTORE_CAUSE_BAD_OPTION);
		assert_null(blob);
	}
}

/* A request is laid out as a record is. */
static void test_options_become_fields(void **state)
{
	struct blobstore_record *record;
	struct bsc draft = {};

	bsl_put_options(&draft, BLOBSTORE_OPTIONS(BLOBSTORE_NUMBER(BLOBSTORE_OPT_SIZE, 1),
						  BLOBSTORE_NUMBER(BLOBSTORE_OPT_SIZE, 1ULL << 40),
						  BLOBSTORE_NUMBER(BLOBSTORE_OPT_THIN, false),
						  BLOBSTORE_NUMBER(BLOBSTORE_OPT_FORCE, false),
						  BLOBSTORE_TEXT(BLOBSTORE_OPT_TYPE, "t"),
						  BLOBSTORE_TEXT(BLOBSTORE_OPT_NAME, NULL)));
	assert_int_equal(bsl_give_draft(bs, &draft, &record), 0);
	assert_int_equal(blobstore_number(record, BLOBSTORE_A_SIZE), 1ULL << 40);
	assert_true(blobstore_has(record, BLOBSTORE_A_THIN));
	assert_false(blobstore_number(record, BLOBSTORE_A_THIN));
	assert_false(blobstore_has(record, BLOBSTORE_A_FORCE));
	assert_string_equal(blobstore_text(record, BLOBSTORE_A_TYPE), "t");
	assert_null(blobstore_text(record, BLOBSTORE_A_STORE));
	blobstore_record_free(record);
}

static void test_records_keep_nests_and_newer_fields(void **state)
{
	const struct blobstore_record *nest = NULL;
	struct blobstore_record *record;
	struct bsc draft = {};

	bsc_put_ref(&draft, BLOBSTORE_A_BLOB, "pool", "first");
	bsc_put_u32(&draft, BLOBSTORE_A_MAX + 200, 7);
	bsc_put(&draft, BLOBSTORE_A_KEY, "unended", 7);
	bsc_put_ref(&draft, BLOBSTORE_A_BLOB, "pool", "second");
	assert_int_equal(bsl_give_draft(bs, &draft, &record), 0);
	assert_int_equal(blobstore_number(record, BLOBSTORE_A_MAX + 200), 7);
	assert_null(blobstore_text(record, BLOBSTORE_A_KEY));
	for (int i = 0; i < 2; i++) {
		nest = blobstore_nest(record, BLOBSTORE_A_BLOB, nest);
		assert_string_equal(blobstore_text(nest, BLOBSTORE_A_NAME), i ? "second" : "first");
	}
	assert_null(blobstore_nest(record, BLOBSTORE_A_BLOB, nest));
	assert_false(blobstore_has(NULL, BLOBSTORE_A_BLOB));
	blobstore_record_free(record);
}

static void test_each_handle_has_its_error(void **state)
{
	struct blobstore *other = blobstore_new();
	const struct blobstore_error *error;
	unsigned char uuid[16];

	assert_error(blobstore_identify(bs, "/no/such", uuid), BLOBSTORE_NOT_FOUND,
		     BLOBSTORE_CAUSE_NO_PATH);
	assert_int_equal(blobstore_create(other, "nameless", 1, NULL, NULL), BLOBSTORE_INVALID);
	blobstore_free(other);
	error = blobstore_last_error(bs);
	assert_int_equal(blobstore_error_status(error), BLOBSTORE_NOT_FOUND);
	assert_int_equal(blobstore_error_errno(error), ENOENT);
	assert_string_equal(blobstore_error_message(error), "/no/such: No such file or directory");
}

static void count_fault(void *faults, const struct blobstore_record *finding)
{
	if (blobstore_number(finding, BLOBSTORE_F_SEVERITY) == BLOBSTORE_FINDING_FAULT)
		++*(u64 *)faults;
}

static void test_an_image_is_formatted_checked_and_repaired(void **state)
{
	const struct blobstore_option *named =
		BLOBSTORE_OPTIONS(BLOBSTORE_TEXT(BLOBSTORE_OPT_NAME, "tank"));
	const struct blobstore_option *repair =
		BLOBSTORE_OPTIONS(BLOBSTORE_NUMBER(BLOBSTORE_OPT_REPAIR, true));
	struct blobstore_record *store, *summary;
	int fd = memfd_create("image", 0);
	unsigned char uuid[16];
	u64 faults = 0;
	char path[32];

	snprintf(path, sizeof(path), "/proc/self/fd/%d", fd);
	assert_int_equal(ftruncate(fd, 64 << 20), 0);
	assert_error(blobstore_check(bs, path, NULL, NULL, NULL, &summary), BLOBSTORE_DAMAGED,
		     BLOBSTORE_CAUSE_BAD_STORE);
	assert_null(summary);
	assert_int_equal(blobstore_format(bs, path, named, &store), 0);
	assert_int_equal(blobstore_identify(bs, path, uuid), 0);
	assert_memory_equal(uuid, blobstore_uuid(store), sizeof(uuid));
	blobstore_record_free(store);
	assert_error(blobstore_format(bs, path, named, NULL), BLOBSTORE_EXISTS,
		     BLOBSTORE_CAUSE_NOT_BLANK);

	assert_int_equal(pwrite(fd, "damage", 6, 0), 6);
	assert_error(blobstore_check(bs, path, NULL, count_fault, &faults, &summary),
		     BLOBSTORE_DAMAGED, BLOBSTORE_CAUSE_CHECK_FAILED);
	assert_int_equal(faults, 1);
	assert_int_equal(blobstore_number(summary, BLOBSTORE_F_FAULTS), 1);
	assert_string_equal(blobstore_text(summary, BLOBSTORE_A_STORE), "tank");
	blobstore_record_free(summary);
	assert_int_equal(blobstore_check(bs, path, repair, NULL, NULL, NULL), 0);
	assert_int_equal(blobstore_check(bs, path, NULL, NULL, NULL, NULL), 0);
	close(fd);
}

static int write_map(int fd)
{
	struct blobstore_map_writer *writer;
	int status;

	assert_int_equal(blobstore_map_writer_open(bs, fd, 10, 1, NULL, &writer), 0);
	assert_int_equal(blobstore_map_writer_declare(writer, 5), 0);
	assert_int_equal(blobstore_map_writer_finish(writer), BLOBSTORE_INVALID);
	assert_int_equal(blobstore_map_writer_write(writer, "value", 5), 0);
	status = blobstore_map_writer_finish(writer);
	blobstore_map_writer_close(writer);
	return status;
}

static void test_a_blobmap_is_read_back(void **state)
{
	int fd = memfd_create("map", 0);
	struct blobstore_map *map;
	const void *value;
	size_t size;

	assert_int_equal(write_map(fd), 0);
	assert_int_equal(lseek(fd, 3, SEEK_SET), 3);
	assert_int_equal(blobstore_map_open(bs, fd, NULL, &map), 0);
	assert_int_equal(lseek(fd, 0, SEEK_CUR), 3);
	assert_int_equal(blobstore_map_verify(map), 0);
	assert_int_equal(blobstore_map_get(map, 10, &value, &size), 0);
	assert_int_equal(size, 5);
	assert_memory_equal(value, "value", 5);
	assert_error(blobstore_map_get(map, 11, &value, &size), BLOBSTORE_NOT_FOUND,
		     BLOBSTORE_CAUSE_NO_KEY);
	assert_int_equal(pwrite(fd, "V", 1, 24), 1);
	assert_error(blobstore_map_verify(map), BLOBSTORE_DAMAGED, BLOBSTORE_CAUSE_BAD_MAP);
	blobstore_map_close(map);
	close(fd);
}

static void test_a_broken_pipe_is_an_error(void **state)
{
	sigset_t blocked;
	int ends[2];

	signal(SIGPIPE, SIG_DFL);
	assert_int_equal(pipe(ends), 0);
	close(ends[0]);
	assert_int_equal(write_map(ends[1]), BLOBSTORE_FAILED);
	assert_int_equal(blobstore_error_errno(blobstore_last_error(bs)), EPIPE);
	sigprocmask(SIG_BLOCK, NULL, &blocked);
	assert_false(sigismember(&blocked, SIGPIPE));
	close(ends[1]);
}

static void do_nothing(int number)
{
}

static void put_lease(struct off_device *device, struct bsf_super *sb, u64 token)
{
	struct bsf_lease lease = { .token = token, .timeout = BSF_LEASE_MIN_TIMEOUT };

	bsf_lease_encode(sb, &lease, sb->raw);
	assert_int_equal(device->write(device, bsf_lease_unit(sb), 1, sb->raw), 0);
}

/* Its lease is free, so that a taker waits only to settle. */
static void open_multihost(struct off_device *device, struct bsf_super *sb)
{
	int fd = memfd_create("image", 0);
	char path[32], why[BSF_WHY];

	snprintf(path, sizeof(path), "/proc/self/fd/%d", fd);
	assert_int_equal(ftruncate(fd, 64 << 20), 0);
	assert_int_equal(off_device_open(device, path, O_RDWR), 0);
	close(fd);
	assert_int_equal(off_plan(sb, device, &(struct off_options){ .name = "tank" }, why), 0);
	sb->ro_compat |= BSF_RO_COMPAT_MULTIHOST;
	assert_int_equal(off_format(device, sb, "tank"), 0);
	put_lease(device, sb, 0);
}

static void test_a_signal_does_not_hurry_a_lease(void **state)
{
	const struct itimerval often = { { .tv_usec = 50000 }, { .tv_usec = 50000 } };
	struct off_lease lease = {};
	struct off_device device;
	struct bsf_super sb;
	double start;

	open_multihost(&device, &sb);
	signal(SIGALRM, do_nothing);
	setitimer(ITIMER_REAL, &often, NULL);
	start = bsl_seconds();
	assert_int_equal(off_lease_take(&lease, &device), 0);
	setitimer(ITIMER_REAL, &(struct itimerval){}, NULL);
	assert_true(lease.ours.token && bsl_seconds() - start > BSF_LEASE_BEAT);
	off_device_close(&device);
}

static void test_a_lost_lease_stops_every_write(void **state)
{
	struct off_lease lease = {};
	struct off_device device;
	struct bsf_super sb;
	u64 unit = (32 << 20) / BSF_UNIT;

	open_multihost(&device, &sb);
	assert_int_equal(off_lease_take(&lease, &device), 0);
	put_lease(&device, &sb, ~lease.ours.token);
	assert_int_equal(off_lease_keep(&lease), 0);
	for (int tries = 1000; tries && !device.write(&device, unit, 1, sb.raw); tries--)
		usleep(10000);
	assert_int_equal(device.write(&device, unit, 1, sb.raw), -EBUSY);
	assert_int_equal(device.zero(&device, unit, 1), -EBUSY);
	off_lease_release(&lease);
	off_device_close(&device);
}

static void test_a_writer_remembers_a_failed_write(void **state)
{
	int fd = open("/dev/full", O_WRONLY), room = memfd_create("map", 0);
	struct blobstore_map_writer *writer;
	static const char value[1 << 17];

	assert_int_equal(blobstore_map_writer_open(bs, fd, 0, 1, NULL, &writer), 0);
	assert_int_equal(blobstore_map_writer_declare(writer, sizeof(value)), 0);
	assert_int_equal(blobstore_map_writer_write(writer, value, sizeof(value)),
			 BLOBSTORE_NO_SPACE);
	assert_int_equal(dup2(room, fd), fd);
	assert_int_equal(blobstore_map_writer_finish(writer), BLOBSTORE_NO_SPACE);
	blobstore_map_writer_close(writer);

	assert_int_equal(blobstore_map_writer_open(bs, fd, 0, 1, NULL, &writer), 0);
	assert_int_equal(blobstore_map_writer_declare(writer, 0), 0);
	assert_int_equal(blobstore_map_writer_finish(writer), 0);
	assert_int_equal(blobstore_map_writer_finish(writer), BLOBSTORE_INVALID);
	blobstore_map_writer_close(writer);
	close(room);
	close(fd);
}

static int sync_error;

int fsync(int fd)
{
	errno = sync_error;
	return sync_error ? -1 : syscall(SYS_fsync, fd);
}

static void test_a_failed_sync_is_an_error(void **state)
{
	int fd = memfd_create("map", 0), status;

	sync_error = EROFS;
	status = write_map(fd);
	sync_error = 0;
	assert_int_equal(status, BLOBSTORE_FAILED);
	close(fd);
}

static void test_a_spool_is_closed_on_exec(void **state)
{
	FILE *spool;

	setenv("TMPDIR", "/no/such", true);
	assert_int_equal(open_spool(bs, &spool), 0);
	unsetenv("TMPDIR");
	assert_int_equal(fcntl(fileno(spool), F_GETFD), FD_CLOEXEC);
	fclose(spool);
}

static void test_a_guard_that_cannot_look_refuses(void **state)
{
	int fd = memfd_create("image", 0), status;
	struct rlimit limit;
	char path[32];

	snprintf(path, sizeof(path), "/proc/self/fd/%d", fd);
	getrlimit(RLIMIT_NOFILE, &limit);
	setrlimit(RLIMIT_NOFILE, &(struct rlimit){ 0, limit.rlim_max });
	status = blobstore_guard_overwrite(bs, path);
	setrlimit(RLIMIT_NOFILE, &limit);
	assert_int_equal(status, BLOBSTORE_FAILED);
	assert_int_equal(blobstore_error_errno(blobstore_last_error(bs)), EMFILE);
	close(fd);
}

static void test_no_xattrs_is_no_change(void **state)
{
	assert_int_equal(blobstore_set_xattrs(bs, "pool/disk", NULL, 0, NULL), 0);
}

int main(void)
{
	const struct CMUnitTest tests[] = {
		cmocka_unit_test(test_refs),
		cmocka_unit_test(test_options_are_checked),
		cmocka_unit_test(test_options_become_fields),
		cmocka_unit_test(test_records_keep_nests_and_newer_fields),
		cmocka_unit_test(test_each_handle_has_its_error),
		cmocka_unit_test(test_an_image_is_formatted_checked_and_repaired),
		cmocka_unit_test(test_a_blobmap_is_read_back),
		cmocka_unit_test(test_a_broken_pipe_is_an_error),
		cmocka_unit_test(test_a_signal_does_not_hurry_a_lease),
		cmocka_unit_test(test_a_lost_lease_stops_every_write),
		cmocka_unit_test(test_a_writer_remembers_a_failed_write),
		cmocka_unit_test(test_a_failed_sync_is_an_error),
		cmocka_unit_test(test_a_spool_is_closed_on_exec),
		cmocka_unit_test(test_a_guard_that_cannot_look_refuses),
		cmocka_unit_test(test_no_xattrs_is_no_change),
	};

	return cmocka_run_group_tests(tests, open_handle, close_handle);
}
