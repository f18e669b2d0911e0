#!/bin/sh
# SPDX-License-Identifier: GPL-2.0
# Usage: probe.sh INCLUDE-DIRECTORY...
# Print the compiler's -D options that say what those kernel headers offer.

# What blk/submit.c has been checked against. compat/plug.h says how to add to it.
KNOWN_PLUG='mq_list|cached_rqs?|nr_ios|rq_count|multiple_queues|has_elevator|nowait|cb_list'
KNOWN_PLUG="$KNOWN_PLUG|cur_ktime|PF_BLOCK_TS"

plug_members() {
	for directory; do
		sed -sn '/^struct blk_plug {/,/^}/p' "$directory"/linux/blk*.h 2>/dev/null
	done | sed 's|/\*.*||; /^\s*\*/d; /^}/d' | grep -oP '\w+(?=\s*(\[.*\]|:\s*\d+|\)\(.*\))?\s*[,;])'
}

plug_task_flags() {
	for directory; do
		sed -En 's/^#define\s+(PF_\w+).*(\<plug|_PLUG).*/\1/p' "$directory/linux/sched.h" 2>/dev/null
	done
}

grep '^[A-Z]' "${0%/*}/probes" | while read -r macro header regex; do
	for directory; do
		grep -qsE -e "$regex" "$directory/$header" && echo "-D$macro" && break
	done
done

# The fast path needs a positive answer: a plug that is not found is not known.
state=$(plug_members "$@" && plug_task_flags "$@")
if [ -n "$state" ] && ! echo "$state" | grep -qvxE "$KNOWN_PLUG"; then
	echo -DBS_HAVE_KNOWN_PLUG
fi
if echo "$state" | grep -qx cur_ktime; then
	echo -DBS_HAVE_PLUG_TIME
fi
