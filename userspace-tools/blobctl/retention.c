// SPDX-License-Identifier: GPL-2.0
/*
 * The keep rules. Each looks at all of a volume's snapshots, whatever the others keep,
 * and counts only periods that have a snapshot. So time alone never expires anything:
 * a host that was off for a year, or whose clock jumps ahead, keeps its history.
 */
#include <time.h>

#include "retention.h"

#define SECONDS_PER_DAY	86400
/* Days are counted from a Monday, and 1 January 1970 was a Thursday. */
#define EPOCH_WEEKDAY	3

const char *const keep_reason_names[NR_KEEP_REASONS] = {
	[KEEP_LAST] = "last",
	[KEEP_HOURLY] = "hourly",
	[KEEP_DAILY] = "daily",
	[KEEP_WEEKLY] = "weekly",
	[KEEP_MONTHLY] = "monthly",
	[KEEP_YEARLY] = "yearly",
	[KEEP_UNDATED] = "undated",
	[KEEP_FUTURE] = "future",
	[KEEP_HELD] = "held",
	[KEEP_OPEN] = "open",
	[KEEP_BUSY] = "busy",
	[KEEP_CHANGED] = "changed",
	[KEEP_FAILED] = "failed",
};

const char *const rule_names[NR_RULES] = {
	[KEEP_LAST] = "keep-last",
	[KEEP_HOURLY] = "keep-hourly",
	[KEEP_DAILY] = "keep-daily",
	[KEEP_WEEKLY] = "keep-weekly",
	[KEEP_MONTHLY] = "keep-monthly",
	[KEEP_YEARLY] = "keep-yearly",
};

bool rules_keep_something(const struct keep_rules *rules)
{
	for (int rule = 0; rule < NR_RULES; rule++)
		if (rules->count[rule])
			return true;
	return false;
}

int64_t period_of(enum keep_reason rule, uint64_t nanoseconds)
{
	time_t seconds = nanoseconds / NS_PER_SECOND;
	struct tm local;
	int64_t day;

	localtime_r(&seconds, &local);
	day = (seconds + local.tm_gmtoff + EPOCH_WEEKDAY * SECONDS_PER_DAY) / SECONDS_PER_DAY;
	switch (rule) {
	case KEEP_HOURLY:
		/* When it began, so that the hour which comes twice in autumn counts twice. */
		return seconds - 60 * local.tm_min - local.tm_sec;
	case KEEP_DAILY:
		return day;
	case KEEP_WEEKLY:
		return day / 7;
	case KEEP_MONTHLY:
		return 12 * local.tm_year + local.tm_mon;
	default:
		return local.tm_year;
	}
}

static void apply_rule(enum keep_reason rule, uint64_t wanted, struct candidate *snapshots,
		       size_t count)
{
	int64_t previous = INT64_MAX;

	for (size_t i = count; i-- && wanted;) {
		int64_t period;

		if (snapshots[i].reasons & (1U << KEEP_UNDATED | 1U << KEEP_FUTURE))
			continue;
		period = rule == KEEP_LAST ? (int64_t)i : period_of(rule, snapshots[i].created);
		/* Where clocks go back across midnight, a day is met again. */
		if (period >= previous)
			continue;
		snapshots[i].reasons |= 1U << rule;
		previous = period;
		wanted--;
	}
}

void apply_rules(const struct keep_rules *rules, uint64_t now, struct candidate *snapshots,
		 size_t count)
{
	/* One from a wrong clock must not take the place of the newest real one. */
	for (size_t i = 0; i < count; i++) {
		if (!snapshots[i].created)
			snapshots[i].reasons |= 1U << KEEP_UNDATED;
		else if (snapshots[i].created > now)
			snapshots[i].reasons |= 1U << KEEP_FUTURE;
	}
	for (int rule = 0; rule < NR_RULES; rule++)
		apply_rule(rule, rules->count[rule], snapshots, count);
}
