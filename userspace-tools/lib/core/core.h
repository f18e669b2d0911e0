/* SPDX-License-Identifier: GPL-2.0 */
/*
 * What every part of the library shares: the handle, options and results.
 *
 * Here and in the folders that build on this one, a function that returns an int
 * returns an enum blobstore_status, and has recorded any error in the handle.
 */
#ifndef BSL_CORE_H
#define BSL_CORE_H

#include "client/client.h"
#include "format/env.h"
#include "libblobstore.h"

/* handle.c */

struct blobstore_error {
	enum blobstore_status status;
	enum blobstore_cause cause;
	int number;
	char *message;		/* NULL if there was no memory for it */
};

struct blobstore {
	struct bsc connection;	/* holds the one request that is being built */
	struct blobstore_error error;
	blobstore_note_fn note;
	void *note_context;
	blobstore_progress_fn progress;
	void *progress_context;
	double udev_gave_up;	/* when a link last failed to come, or 0 */
};

/* An errno may have either sign. It chooses the status; EINVAL means the caller's mistake. */
__printf(4, 5) int bsl_fail(struct blobstore *bs, int err, enum blobstore_cause cause,
			    const char *format, ...);
/* For a call to the system: appends ": " and the errno's text. */
__printf(3, 4) int bsl_fail_errno(struct blobstore *bs, int err, const char *format, ...);
/* For work that failed, where even EINVAL is not the caller's mistake. */
__printf(4, 5) int bsl_fail_work(struct blobstore *bs, int err, enum blobstore_cause cause,
				 const char *format, ...);
int bsl_no_memory(struct blobstore *bs, const char *object);
__printf(3, 4) void bsl_note(struct blobstore *bs, enum blobstore_cause cause,
			     const char *format, ...);
/* Tells of the last error in a note, since another is about to take its place. */
void bsl_note_error(struct blobstore *bs);
/* True if the program wants to stop. */
bool bsl_progress(struct blobstore *bs, const char *label, u64 done, u64 total);
void bsl_progress_end(struct blobstore *bs);
double bsl_seconds(void);

/* options.c */

#define BSL_KEYS(...) ((const enum blobstore_option_key[]){ __VA_ARGS__, BLOBSTORE_OPT_END })

/* Fails unless each option is among @keys, which may be NULL. */
int bsl_accept(struct blobstore *bs, const struct blobstore_option *options,
	       const enum blobstore_option_key *keys);
/* NULL, or 0, for an option that is not given. */
const struct blobstore_option *bsl_option(const struct blobstore_option *options,
					  enum blobstore_option_key key);
u64 bsl_number(const struct blobstore_option *options, enum blobstore_option_key key);
const char *bsl_text(const struct blobstore_option *options, enum blobstore_option_key key);
/* Adds to a request the options that are attributes as they stand. They have been accepted. */
void bsl_put_options(struct bsc *c, const struct blobstore_option *options);

/* record.c */

/* These end a public function: they hand back or drop @reply, free it, and return the status. */
int bsl_give_record(struct blobstore *bs, int status, struct bsc_reply *reply,
		    struct blobstore_record **result);
int bsl_give_list(struct blobstore *bs, int status, struct bsc_reply *reply,
		  struct blobstore_list **result);
/* NULL if there is no memory. */
struct blobstore_record *bsl_record_copy(const struct bsc_msg *msg);
/* @msg points into @record. */
void bsl_record_parse(struct bsc_msg *msg, const struct blobstore_record *record);
/* A record of the library's own is drafted with bsc_put(), starting from a zeroed @draft. */
int bsl_give_draft(struct blobstore *bs, struct bsc *draft, struct blobstore_record **result);
/* Takes over @record, and makes the list if it is NULL. False if there is no memory. */
bool bsl_list_add(struct blobstore_list **list, struct blobstore_record *record);
void bsl_list_move_first(struct blobstore_list *list, size_t index);

#endif
