// SPDX-License-Identifier: GPL-2.0
/* The blobmap builder and reader. */
#include <endian.h>
#include <errno.h>
#include <fcntl.h>
#include <setjmp.h>
#include <stdarg.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <unistd.h>
#include <xxhash.h>
#include <cmocka.h>

#include "blobmap/blobmap.h"

/* Around the builder's buffer, with empty values first, last and side by side. */
static const size_t sizes[] = { 0, 1, 65535, 0, 0, 65536, 200000, 7, 0 };

#define COUNT (sizeof(sizes) / sizeof(*sizes))

static int build(uint64_t first_key, const size_t *size, size_t count)
{
	static uint8_t value[200000];
	struct blobmap_builder *builder;
	int fd = memfd_create("map", 0);

	assert_int_equal(blobmap_builder_new(&builder, fd, first_key, count), 0);
	for (size_t i = 0; i < count; i++)
		assert_int_equal(blobmap_builder_declare(builder, size[i]), 0);
	for (size_t i = 0; i < count; i++)
		assert_int_equal(blobmap_builder_write(builder, memset(value, i + 1, size[i]),
						       size[i]), 0);
	assert_int_equal(blobmap_builder_finish(builder), 0);
	blobmap_builder_free(builder);
	return fd;
}

static void values_come_back_up_to_the_last_key(void **state)
{
	uint64_t first = UINT64_MAX - (COUNT - 1);
	int fd = build(first, sizes, COUNT);
	struct blobmap map;
	const void *value;
	size_t size;

	assert_int_equal(blobmap_open(&map, fd), 0);
	assert_int_equal(blobmap_verify(&map), 0);
	for (size_t i = 0; i < COUNT; i++) {
		assert_int_equal(blobmap_get(&map, first + i, &value, &size), 0);
		assert_int_equal(size, sizes[i]);
		for (size_t at = 0; at < size; at++)
			assert_int_equal(((const uint8_t *)value)[at], i + 1);
	}
	assert_int_equal(blobmap_get(&map, first - 1, &value, &size), -ENOENT);
	assert_int_equal(blobmap_get(&map, 0, &value, &size), -ENOENT);
	blobmap_close(&map);
	close(fd);
}

static void the_builder_refuses_misuse(void **state)
{
	struct blobmap_builder *builder;
	int fd = open("/dev/full", O_WRONLY);

	assert_int_equal(blobmap_builder_new(&builder, fd, 0, 0), -EINVAL);
	assert_int_equal(blobmap_builder_new(&builder, fd, UINT64_MAX, 2), -ERANGE);
	assert_int_equal(blobmap_builder_new(&builder, fd, 0, 2), 0);
	assert_int_equal(blobmap_builder_declare(builder, 1), 0);
	assert_int_equal(blobmap_builder_write(builder, "a", 1), -EINVAL);
	assert_int_equal(blobmap_builder_declare(builder, UINT64_MAX), -EFBIG);
	assert_int_equal(blobmap_builder_declare(builder, 1), 0);
	assert_int_equal(blobmap_builder_declare(builder, 1), -EINVAL);
	assert_int_equal(blobmap_builder_write(builder, "abc", 3), -EINVAL);
	assert_int_equal(blobmap_builder_finish(builder), -EINVAL);
	assert_int_equal(blobmap_builder_write(builder, "ab", 2), 0);
	assert_int_equal(blobmap_builder_finish(builder), -ENOSPC);
	blobmap_builder_free(builder);
	close(fd);
}

/* From an exact allocation, so that the sanitizer sees a read past the end. */
static const char *fault_in(const void *file, size_t size)
{
	void *copy = memcpy(malloc(size), file, size);
	struct blobmap map;

	if (!blobmap_parse(&map, copy, size))
		blobmap_verify(&map);
	free(copy);
	return map.why;
}

static void every_cut_and_every_flipped_bit_is_found(void **state)
{
	int fd = build(5, (const size_t[]){ 3, 0, 9 }, 3);
	uint8_t file[100] = {};
	size_t size = pread(fd, file, sizeof(file), 0);

	assert_null(fault_in(file, size));
	for (size_t cut = 0; cut < sizeof(file); cut++)
		if (cut != size)
			assert_non_null(fault_in(file, cut));
	for (size_t bit = 0; bit < size * 8; bit++) {
		file[bit / 8] ^= 1 << bit % 8;
		assert_non_null(fault_in(file, size));
		file[bit / 8] ^= 1 << bit % 8;
	}
	close(fd);
}

static void forge(uint64_t file[6], uint64_t first_key, uint64_t first_end)
{
	const uint64_t words[] = { 2, first_key, first_end, 8, 0 };

	for (int i = 0; i < 5; i++)
		file[i] = htobe64(words[i]);
	file[5] = htobe64(XXH64(file, 5 * sizeof(*file), 0));
}

static void a_right_hash_does_not_excuse_a_wrong_index(void **state)
{
	struct blobmap map;
	const void *value;
	uint64_t file[6];
	size_t size;

	forge(file, 0, 4);
	assert_null(fault_in(file, sizeof(file)));
	forge(file, UINT64_MAX, 4);
	assert_non_null(strstr(fault_in(file, sizeof(file)), "wrap"));
	forge(file, 0, 9);
	assert_non_null(strstr(fault_in(file, sizeof(file)), "ends before"));
	assert_int_equal(blobmap_parse(&map, file, sizeof(file)), 0);
	assert_int_equal(blobmap_get(&map, 0, &value, &size), -EUCLEAN);
	assert_int_equal(blobmap_get(&map, 1, &value, &size), -EUCLEAN);
}

int main(void)
{
	const struct CMUnitTest tests[] = {
		cmocka_unit_test(values_come_back_up_to_the_last_key),
		cmocka_unit_test(the_builder_refuses_misuse),
		cmocka_unit_test(every_cut_and_every_flipped_bit_is_found),
		cmocka_unit_test(a_right_hash_does_not_excuse_a_wrong_index),
	};

	return cmocka_run_group_tests(tests, NULL, NULL);
}
