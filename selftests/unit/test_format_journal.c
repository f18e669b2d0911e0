// SPDX-License-Identifier: GPL-2.0
/* Journal records and their replay. */
#include "format_test.h"

#define TARGETS 40

struct journal {
	struct sample *s;
	u32 position;
	u64 seq;
	bool patched[TARGETS];
	u8 content[TARGETS][BSF_UNIT];	/* of the units from first_target() on */
};

static u64 first_target(const struct journal *j)
{
	return bsf_page_unit(&j->s->sb, j->s->sb.md_len - TARGETS);
}

static u8 *record_at(struct journal *j, u32 position)
{
	return memdev_unit(&j->s->mem, bsf_journal_area_unit(&j->s->sb, 1 + position));
}

static void put(struct journal *j, u64 target, const void *old, const void *new)
{
	for (u32 offset = 0; !bsf_journal_put(record_at(j, j->position), target, old, new, &offset);
	     j->position++)
		bsf_journal_seal(&j->s->sb, record_at(j, j->position), j->position, j->seq, false);
}

static void commit(struct journal *j)
{
	bsf_journal_seal(&j->s->sb, record_at(j, j->position), j->position, j->seq++, true);
	j->position++;
}

/* Sets every @stride'th word of the first @count targets, and commits. */
static void change(struct journal *j, u32 count, u32 stride)
{
	for (u32 i = 0; i < count; i++) {
		u8 new[BSF_UNIT];

		memcpy(new, j->content[i], BSF_UNIT);
		for (u32 at = i % 3 * 8; at < BSF_UNIT; at += 8 * stride)
			put_unaligned_le64(j->seq << 32 | at, new + at);
		put(j, first_target(j) + i, j->patched[i] ? j->content[i] : NULL, new);
		memcpy(j->content[i], new, BSF_UNIT);
		j->patched[i] = true;
	}
	commit(j);
}

static void assert_replays(struct journal *j, u64 next_seq, u8 content[][BSF_UNIT], u32 count)
{
	struct bsf_image image = {};
	u8 unit[BSF_UNIT];

	assert_int_equal(bsf_open(&image, &j->s->mem.device.dev), 0);
	assert_int_equal(image.next_seq, next_seq);
	assert_int_equal(image.nr_patched, count);
	for (u32 i = 0; i < count; i++) {
		assert_int_equal(bsf_read(&image, first_target(j) + i, unit), 0);
		assert_memory_equal(unit, content[i], BSF_UNIT);
	}
	bsf_close(&image);
}

static int setup(void **state)
{
	struct journal *j = bsf_alloc(sizeof(*j));

	j->s = sample_make(SAMPLE_NATIVE);
	j->seq = j->s->sb.journal_seq;
	j->s->sb.state |= BSF_STATE_OPEN;
	off_put_super(&j->s->w);
	/* What a torn checkpoint left at home must not matter. */
	for (u32 i = 0; i < TARGETS; i++)
		memset(memdev_unit(&j->s->mem, first_target(j) + i), 0xee, BSF_UNIT);
	*state = j;
	return 0;
}

static int teardown(void **state)
{
	struct journal *j = *state;

	sample_free(j->s);
	bsf_free(j);
	return 0;
}

static void any_change_replays_within_its_cost(void **state)
{
	static const u32 strides[] = { 1, 2, 3, 4, 100, 512 };
	struct journal *j = *state;

	for (size_t i = 0; i < ARRAY_SIZE(strides); i++) {
		u32 start = j->position;

		change(j, TARGETS, strides[i]);
		assert_in_range(j->position - start, 1,
				strides[i] < 100 ? bsf_journal_cost(TARGETS) : 2);
		assert_replays(j, j->seq, j->content, TARGETS);
	}
}

static void a_first_patch_may_come_again(void **state)
{
	struct journal *j = *state;

	change(j, 1, 1);
	memset(j->content[0], 0, BSF_UNIT);
	put(j, first_target(j), NULL, j->content[0]);
	commit(j);
	assert_replays(j, j->seq, j->content, 1);
}

static void a_torn_transaction_is_absent(void **state)
{
	struct journal *j = *state;
	u8 before[2][BSF_UNIT];
	u32 start;

	change(j, 2, 7);
	memcpy(before, j->content, sizeof(before));
	start = j->position;
	change(j, 4, 1);
	for (u32 position = start; position < j->position; position++) {
		record_at(j, position)[40] ^= 1;
		assert_replays(j, j->seq - 1, before, 2);
		record_at(j, position)[40] ^= 1;
	}
}

static void a_lost_commit_is_damage(void **state)
{
	struct journal *j = *state;
	struct off_log log = {};

	for (int i = 0; i < 3; i++)
		change(j, 1, 100);
	memset(record_at(j, 1), 0, BSF_UNIT);
	assert_refused(&j->s->mem, -EUCLEAN, "committed transaction");
	assert_int_equal(off_repair(&j->s->mem.device, &log), 0);
	assert_true(log_says(&log, OFF_LOST, "from transaction 2 on"));
	off_log_free(&log);
	assert_all_intact(j->s);
}

static void an_unreadable_journal_is_an_error(void **state)
{
	struct journal *j = *state;

	change(j, 1, 100);
	j->s->mem.bad_unit = bsf_journal_area_unit(&j->s->sb, 1);
	assert_refused(&j->s->mem, -EIO, "journal");
	run_repair(&j->s->mem);
	assert_all_intact(j->s);
}

static void old_and_moved_records_are_void(void **state)
{
	struct journal *j = *state;

	change(j, 1, 100);
	memcpy(record_at(j, 1), record_at(j, 0), BSF_UNIT);
	memset(record_at(j, 0), 0, BSF_UNIT);
	assert_replays(j, j->seq - 1, NULL, 0);

	memcpy(record_at(j, 0), record_at(j, 1), BSF_UNIT);
	assert_replays(j, j->seq, j->content, 1);
	j->s->sb.journal_nonce++;
	off_put_super(&j->s->w);
	assert_replays(j, j->seq - 1, NULL, 0);
}

static void only_metadata_may_be_patched(void **state)
{
	struct journal *j = *state;
	struct bsf_super *sb = &j->s->sb;
	u64 targets[] = { U64_MAX, sb->size / BSF_UNIT, bsf_journal_area_unit(sb, 0),
			  bsf_journal_area_unit(sb, sb->journal_units), sb->size / BSF_UNIT - 1 };
	struct bsf_image image = {};

	for (size_t i = 0; i < ARRAY_SIZE(targets); i++) {
		j->position = 0;
		j->seq = sb->journal_seq;
		memset(record_at(j, 0), 0, BSF_UNIT);
		put(j, targets[i], NULL, j->content[0]);
		commit(j);
		assert_refused(&j->s->mem, -EUCLEAN, "holds no metadata");
	}
	sb->incompat = BSF_INCOMPAT_CHECKSUM;
	off_put_super(&j->s->w);
	assert_int_equal(bsf_open(&image, &j->s->mem.device.dev), 0);
	assert_non_null(bsf_patched_find(&image, targets[ARRAY_SIZE(targets) - 1]));
	bsf_close(&image);
}

/* The first record would replace the second by one that patches itself as it is read. */
static void the_journal_cannot_patch_itself(void **state)
{
	struct journal *j = *state;
	u64 second = bsf_journal_area_unit(&j->s->sb, 2);
	u8 forged[BSF_UNIT] = {};
	u32 offset = 0;

	memset(j->content[0], 0xff, 64);
	assert_true(bsf_journal_put(forged, second, j->content[1], j->content[0], &offset));
	bsf_journal_seal(&j->s->sb, forged, 1, j->seq + 1, true);
	put(j, second, NULL, forged);
	commit(j);
	commit(j);
	assert_refused(&j->s->mem, -EUCLEAN, "holds no metadata");
}

static void the_superblock_may_be_patched(void **state)
{
	struct journal *j = *state;
	struct bsf_super sb = j->s->sb;
	struct bsf_image image = {};

	sb.low_space = 17;
	bsf_super_encode(&sb);
	put(j, 0, NULL, sb.raw);
	commit(j);
	assert_int_equal(bsf_open(&image, &j->s->mem.device.dev), 0);
	assert_int_equal(image.sb.low_space, 17);
	bsf_close(&image);

	sb.md_len--;
	bsf_super_encode(&sb);
	put(j, 0, NULL, sb.raw);
	commit(j);
	assert_refused(&j->s->mem, -EUCLEAN, "another layout");
}

static void targets_are_limited(void **state)
{
	struct journal *j = *state;

	for (u32 i = 0; i <= BSF_JOURNAL_MAX_TARGETS; i++)
		put(j, 10000 + i, NULL, j->content[0]);
	commit(j);
	assert_refused(&j->s->mem, -EUCLEAN, "too many units");
}

#define TEST(function) cmocka_unit_test_setup_teardown(function, setup, teardown)

int main(void)
{
	const struct CMUnitTest tests[] = {
		TEST(any_change_replays_within_its_cost),
		TEST(a_first_patch_may_come_again),
		TEST(a_torn_transaction_is_absent),
		TEST(a_lost_commit_is_damage),
		TEST(an_unreadable_journal_is_an_error),
		TEST(old_and_moved_records_are_void),
		TEST(only_metadata_may_be_patched),
		TEST(the_journal_cannot_patch_itself),
		TEST(the_superblock_may_be_patched),
		TEST(targets_are_limited),
	};

	return cmocka_run_group_tests(tests, NULL, NULL);
}
