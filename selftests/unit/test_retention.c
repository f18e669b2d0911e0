// SPDX-License-Identifier: GPL-2.0
/* The keep rules, against the calendar and its changes of clock. */
#include <setjmp.h>
#include <stdarg.h>
#include <stdlib.h>
#include <string.h>
#include <time.h>

#include "blobctl/retention.h"

/* After blobctl.h: it makes fail() a macro. */
#include <cmocka.h>

#define BERLIN		"CET-1CEST,M3.5.0,M10.5.0/3"
#define KATHMANDU	"<+0545>-5:45"
#define LORD_HOWE	"<+1030>-10:30<+11>-11,M10.1.0,M4.1.0"
#define SANTIAGO	"<-04>4<-03>,M9.1.6/24,M4.1.6/24"
/* Until 2011 its clocks went back from 00:01 to 23:01. */
#define ST_JOHNS	"NST3:30NDT,M3.2.0/0:01,M11.1.0/0:01"

#define NOW		"2030-01-01 00:00 +0000"
#define RULES(...)	(&(struct keep_rules){ { __VA_ARGS__ } })

static void set_zone(const char *zone)
{
	setenv("TZ", zone, 1);
	tzset();
}

/* "2026-03-29 01:30 +0100", or "?" for an unknown time. */
static uint64_t instant(const char *text)
{
	struct tm fields = {};
	long offset;

	if (*text == '?')
		return 0;
	assert_non_null(strptime(text, "%F %R %z", &fields));
	offset = fields.tm_gmtoff;
	return (timegm(&fields) - offset) * NS_PER_SECOND;
}

/* Each line is a time and, after " =", why that snapshot stays. */
static void check_lines(const char *zone, const struct keep_rules *rules, const char *const *lines)
{
	struct candidate snapshots[16] = {};
	size_t count;

	set_zone(zone);
	for (count = 0; lines[count]; count++)
		snapshots[count].created = instant(lines[count]);
	apply_rules(rules, instant(NOW), snapshots, count);
	for (size_t i = 0; i < count; i++) {
		char got[128];
		int length = sprintf(got, "%.*s=", (int)strcspn(lines[i], "="), lines[i]);

		for (int reason = 0; reason < NR_KEEP_REASONS; reason++)
			if (snapshots[i].reasons & 1U << reason)
				length += sprintf(got + length, " %s", keep_reason_names[reason]);
		assert_string_equal(got, lines[i]);
	}
}

#define check(zone, rules, ...)	check_lines(zone, rules, (const char *[]){ __VA_ARGS__, NULL })

static void test_rules_are_a_union(void **state)
{
	check("UTC0", RULES([KEEP_LAST] = 2, [KEEP_DAILY] = 3, [KEEP_MONTHLY] = 2,
			    [KEEP_YEARLY] = UINT64_MAX),
	      "2020-06-01 10:00 +0000 = yearly",
	      "2026-01-31 10:00 +0000 =",
	      "2026-02-01 10:00 +0000 =",
	      "2026-02-02 10:00 +0000 = monthly",
	      "2026-03-01 10:00 +0000 =",
	      "2026-03-01 23:59 +0000 = daily",
	      "2026-03-02 00:00 +0000 = daily",
	      "2026-03-20 08:00 +0000 =",
	      "2026-03-20 09:00 +0000 = last",
	      "2026-03-20 09:00 +0000 = last daily monthly yearly");
}

static void test_weeks_run_from_monday_across_new_year(void **state)
{
	check(BERLIN, RULES([KEEP_WEEKLY] = 9),
	      "2026-12-27 23:59 +0100 = weekly",
	      "2026-12-28 00:00 +0100 =",
	      "2026-12-31 12:00 +0100 =",
	      "2027-01-03 23:59 +0100 = weekly",
	      "2027-01-04 00:00 +0100 = weekly");
}

static void test_periods_are_local(void **state)
{
	check(KATHMANDU, RULES([KEEP_HOURLY] = 9, [KEEP_DAILY] = 9, [KEEP_YEARLY] = 9),
	      "2026-12-31 23:00 +0545 =",
	      "2026-12-31 23:59 +0545 = hourly daily yearly",
	      "2027-01-01 00:00 +0545 = hourly",
	      "2027-01-01 06:00 +0545 = hourly daily yearly");
}

static void test_clocks_change(void **state)
{
	check(BERLIN, RULES([KEEP_HOURLY] = 9, [KEEP_DAILY] = 9),
	      "2026-03-29 00:00 +0100 = hourly",
	      "2026-03-29 23:59 +0200 = hourly daily",
	      "2026-03-30 00:00 +0200 = hourly daily",
	      "2026-10-25 00:00 +0200 = hourly",
	      "2026-10-25 02:00 +0200 =",
	      "2026-10-25 02:30 +0200 = hourly",
	      "2026-10-25 02:15 +0100 = hourly",
	      "2026-10-25 23:59 +0100 = hourly daily");
	check(ST_JOHNS, RULES([KEEP_DAILY] = 3),
	      "2010-11-05 12:00 -0230 = daily",
	      "2010-11-06 12:00 -0230 =",
	      "2010-11-07 00:00 -0230 =",
	      "2010-11-06 23:30 -0330 = daily",
	      "2010-11-07 12:00 -0330 = daily");
}

static void test_doubtful_times_stay_and_do_not_count(void **state)
{
	check("UTC0", RULES([KEEP_LAST] = 1, [KEEP_DAILY] = 2),
	      "? = undated",
	      "2029-12-30 10:00 +0000 =",
	      "2029-12-31 10:00 +0000 = daily",
	      "2030-01-01 00:00 +0000 = last daily",
	      "2030-01-01 00:01 +0000 = future",
	      "2099-01-01 00:00 +0000 = future");
}

static void test_held_snapshot_still_stands_for_its_period(void **state)
{
	struct candidate snapshots[] = {
		{ 1, 1U << KEEP_HELD }, { 2 }, { 3, 1U << KEEP_HELD },
	};

	apply_rules(RULES([KEEP_LAST] = 1), 3, snapshots, ARRAY_SIZE(snapshots));
	assert_int_equal(snapshots[0].reasons, 1U << KEEP_HELD);
	assert_int_equal(snapshots[1].reasons, 0);
	assert_int_equal(snapshots[2].reasons, 1U << KEEP_HELD | 1U << KEEP_LAST);
}

/* A period ends exactly where the C library's name for it changes. */
static void test_periods_match_strftime(void **state)
{
	static const char *const zones[] = { BERLIN, KATHMANDU, LORD_HOWE, SANTIAGO };
	static const char *const formats[] = { "", "%F %H %z", "%F", "%G %V", "%Y %m", "%Y" };
	time_t start = instant("2026-12-01 00:00 +0000") / NS_PER_SECOND;

	for (size_t zone = 0; zone < ARRAY_SIZE(zones); zone++) {
		set_zone(zones[zone]);
		for (int rule = KEEP_HOURLY; rule < NR_RULES; rule++) {
			int64_t previous = INT64_MIN;
			char before[32] = "", name[32];

			for (time_t at = start; at < start + 400 * 86400; at += 1700) {
				int64_t period = period_of(rule, at * NS_PER_SECOND);

				strftime(name, sizeof(name), formats[rule], localtime(&at));
				assert_true(strcmp(name, before) ? period > previous :
								   period == previous);
				strcpy(before, name);
				previous = period;
			}
		}
	}
}

static size_t drop_victims(struct candidate *snapshots, size_t count)
{
	size_t kept = 0;

	for (size_t i = 0; i < count; i++)
		if (snapshots[i].reasons)
			snapshots[kept++] = (struct candidate){ snapshots[i].created };
	return kept;
}

/* Nothing that a later run would want is deleted early, whatever gaps there are. */
static void test_pruning_often_equals_pruning_once(void **state)
{
	const struct keep_rules *rules = RULES(3, 24, 7, 4, 12, 2);
	static struct candidate often[4000], once[4000];
	uint64_t now = instant("2026-01-01 00:00 +0000");
	size_t count = 0;

	set_zone(BERLIN);
	srandom(1);
	for (size_t i = 0; i < ARRAY_SIZE(once); i++) {
		now += (random() % 200 ? random() % 20000 : 40 * 86400) * NS_PER_SECOND + 1;
		once[i].created = now;
		often[count++] = once[i];
		apply_rules(rules, now, often, count);
		count = drop_victims(often, count);
	}
	apply_rules(rules, now, once, ARRAY_SIZE(once));
	assert_int_equal(drop_victims(once, ARRAY_SIZE(once)), count);
	assert_in_range(count, 24 + 11, 52);
	for (size_t i = 0; i < count; i++)
		assert_int_equal(often[i].created, once[i].created);
}

int main(void)
{
	const struct CMUnitTest tests[] = {
		cmocka_unit_test(test_rules_are_a_union),
		cmocka_unit_test(test_weeks_run_from_monday_across_new_year),
		cmocka_unit_test(test_periods_are_local),
		cmocka_unit_test(test_clocks_change),
		cmocka_unit_test(test_doubtful_times_stay_and_do_not_count),
		cmocka_unit_test(test_held_snapshot_still_stands_for_its_period),
		cmocka_unit_test(test_periods_match_strftime),
		cmocka_unit_test(test_pruning_often_equals_pruning_once),
	};

	return cmocka_run_group_tests(tests, NULL, NULL);
}
