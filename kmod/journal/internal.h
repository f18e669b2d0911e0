/* SPDX-License-Identifier: GPL-2.0 */
#ifndef BS_JOURNAL_INTERNAL_H
#define BS_JOURNAL_INTERNAL_H

#include "journal/journal.h"

/* Calls an operation of every client that has it. */
#define bs_journal_call(journal, op, ...) do {				\
	struct bs_journal_client *client;				\
									\
	list_for_each_entry(client, &(journal)->clients, node)		\
		if (client->ops->op)					\
			client->ops->op(client, ##__VA_ARGS__);		\
} while (0)

/* Sets up what commits in the background: the workqueue, its items and the shrinker. */
int bs_journal_init_workers(struct bs_journal *journal);

#endif
