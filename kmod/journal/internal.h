/* SPDX-License-Identifier: GPL-2.0 */
#ifndef BS_JOURNAL_INTERNAL_H
#define BS_JOURNAL_INTERNAL_H

#include "journal/journal.h"

/* Calls an operation of every client that has it. */
#define bs_journal_call(journal, op, ...) do {				\
	struct bs_journal_client *__client;				\
									\
	list_for_each_entry(__client, &(journal)->clients, node) {	\
		__auto_type __op = __client->ops[0].op;			\
									\
		if (__op)						\
			__op(__client, ##__VA_ARGS__);			\
	}								\
} while (0)

/* Patches that an empty journal takes in one transaction, beside the headroom. */
u32 bs_journal_capacity(const struct bs_journal *journal);
/* Under the commit lock. True if the running transaction can take that many more. */
bool bs_journal_has_room(const struct bs_journal *journal, u32 targets);

/* Sets up what commits in the background: the workqueue, its items and the shrinker. */
int bs_journal_init_workers(struct bs_journal *journal);

#endif
