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

/* As bs_txn_commit(), if nothing but capture() has staged. The commit may be a hashed one. */
int bs_txn_commit_captured(struct bs_journal *journal);
/* With nothing staged. Confirms the last commit if that was a hashed one. */
int bs_txn_confirm(struct bs_journal *journal);
void bs_journal_confirm_later(struct bs_journal *journal);

/* A flush is being served, so more may come. */
void bs_hashes_note_flush(struct bs_journal *journal);
/*
 * Under the commit lock, once all is staged. Returns how many blocks the record must list,
 * which are the last that are sealed; or 0 if the commit must have a preflush.
 */
u32 bs_hashes_seal(struct bs_journal *journal, bool allowed);
/* Under the commit lock. The first @count sealed blocks are confirmed. */
void bs_hashes_retire(struct bs_journal *journal, u32 count);

/* Sets up what commits in the background: the workqueue, its items and the shrinker. */
int bs_journal_init_workers(struct bs_journal *journal);

/* flush.c */
void bs_journal_serve_flushes(struct work_struct *work);

#endif
