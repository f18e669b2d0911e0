// SPDX-License-Identifier: GPL-2.0
/* Fails each allocation of a load in turn. mk/fuzz.mk routes the allocators through here. */
#include "format_test.h"

void *__real_calloc(size_t count, size_t size);
void *__real_aligned_alloc(size_t alignment, size_t size);

/* The allocation that brings it to zero fails. */
static long countdown;

void *__wrap_calloc(size_t count, size_t size)
{
	return --countdown ? __real_calloc(count, size) : NULL;
}

void *__wrap_aligned_alloc(size_t alignment, size_t size)
{
	return --countdown ? __real_aligned_alloc(alignment, size) : NULL;
}

/* A shortage must never pass for damage, nor hide any. The sanitizer finds the leaks. */
static void fail_each_allocation(struct sample *s, const struct damage *damage)
{
	u32 failures = 0;

	for (long nth = 1, left = 0; left <= 0; nth++) {
		struct off_store store;
		int err;

		countdown = nth;
		err = load_strictly(&store, &s->mem);
		left = countdown;
		countdown = 0;
		failures += !!err;
		if (err)
			assert_int_equal(err, -ENOMEM);
		for (int i = 0; !err && i < SAMPLE_BLOBS; i++)
			assert_int_equal(!!blob_of(&store, s, i)->damage, damage->victims >> i & 1);
		off_store_close(&store);
	}
	assert_true(failures > 40);
}

static void a_load_survives_any_shortage(void **state)
{
	static const char *const names[] = { "super-zeroed", "root-flipped", "cluster-shared",
					     "parent-cycle", "masks-zeroed" };

	for (size_t i = 0; i < ARRAY_SIZE(names); i++) {
		struct sample *s = sample_make(SAMPLE_NATIVE);

		if (!i)
			sample_leave_journal(s);
		damage_find(names[i])->apply(s);
		fail_each_allocation(s, damage_find(names[i]));
		sample_free(s);
	}
}

int main(void)
{
	const struct CMUnitTest tests[] = { cmocka_unit_test(a_load_survives_any_shortage) };

	return cmocka_run_group_tests(tests, NULL, NULL);
}
