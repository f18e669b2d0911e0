/* SPDX-License-Identifier: GPL-2.0 */
/* The accounts of a store in which nothing is written, and the experiments that rest on them. */
#ifndef SIM_LEDGER_H
#define SIM_LEDGER_H

#include "store.h"

/* ledger.c */

struct ledger {
	struct call summary;
	struct call list;		/* with the deleted blobs */
	const struct nlmsghdr *store;
};

/* Declares "entry", which is a blob's message. */
#define for_each_entry(ledger) \
	for (struct nlmsghdr **at = call_replies(&(ledger)->list), *entry; (entry = *at); at++)

/* Reads the accounts, and fails the run unless they add up. No job may run, and no fault come. */
void ledger_open(struct ledger *ledger);
void ledger_close(struct ledger *ledger);
/* Not after a change of layout, which may leave data in a margin, nor before recovery. */
void ledger_check_overhead(const struct ledger *ledger);
/* Before a store is attached that a cut has left. */
void ledger_note_cut(void);
/* Waits for the jobs and checks the accounts. Returns the bytes that no blob has. */
u64 ledger_settle(void);
/*
 * Turns compression off in every blob, while no job compresses. Otherwise a snapshot starts a
 * job, and a merge makes frames anew and so frees more than a dry run has promised.
 */
void stop_compressing(void);
/* A bit for each kind of job that is running. */
u32 running_jobs(void);

/* dry_run.c */

struct doomed {
	const char *names[MAX_BLOBS];
	u32 count;
	bool recursive;
};

void put_doomed(struct call *call, const struct doomed *doomed);
/* Returns its errno. */
int dry_run(const struct doomed *doomed, u64 *bytes, u32 *count);
/* Just after an attach: what the merges that it resumes will free is no part of a dry run. */
void check_dry_run_beside_merges(void);
/* Deletes some blobs, which the model does not follow, and holds that against dry runs. */
void rehearse_deletes(void);

/* crowd.c */

/* In an empty store: deletes a volume of many snapshots, and cuts that. It ends empty again. */
void delete_crowd(struct record *record);

#endif
