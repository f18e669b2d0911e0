/* SPDX-License-Identifier: GPL-2.0 */
/*
 * What the kernel's log has been told of a condition that comes and goes. Its beginning
 * is logged at once, and its end at most once a minute. So one that flaps takes two
 * lines a minute, and the log never calls it over while it holds.
 */
#ifndef BS_WARNING_H
#define BS_WARNING_H

#include <linux/ktime.h>

/* Starts out zeroed. Its owner serialises the calls. */
struct bs_warning {
	bool logged;
	u64 earliest_end;	/* ktime_get_ns() */
};

/* True if the caller is to log that the condition has begun. */
static inline bool bs_warning_begins(struct bs_warning *warning, bool holds)
{
	if (!holds || warning->logged)
		return false;
	warning->logged = true;
	return true;
}

/* True if the caller is to log that it has ended. Keep asking, since the line may be held back. */
static inline bool bs_warning_ends(struct bs_warning *warning, bool holds)
{
	if (holds || !warning->logged || ktime_get_ns() < warning->earliest_end)
		return false;
	warning->logged = false;
	warning->earliest_end = ktime_get_ns() + 60ULL * NSEC_PER_SEC;
	return true;
}

#endif
