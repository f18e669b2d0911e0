/* SPDX-License-Identifier: GPL-2.0 */
/*
 * What the commands of blobctl share.
 *
 * A function that returns an int returns an exit status, and has already
 * printed the error if that is not STATUS_OK. A batch runs many commands in
 * one process, so a command frees what it takes and never calls exit().
 */
#ifndef BLOBCTL_H
#define BLOBCTL_H

#include <json-c/json.h>
#include <limits.h>
#include <stdbool.h>
#include <stdint.h>
#include <stdio.h>

#include "client/client.h"

/* The tables of options and fields leave out trailing members that are zero. */
#pragma GCC diagnostic ignored "-Wmissing-field-initializers"

#ifndef ARRAY_SIZE
#define ARRAY_SIZE(array) (sizeof(array) / sizeof((array)[0]))
#endif
#ifndef __printf
#define __printf(string, first) __attribute__((format(printf, string, first)))
#endif

/* error.c */

enum status {
	STATUS_OK,
	STATUS_FAILURE,
	STATUS_USAGE,
	STATUS_NOT_FOUND,
	STATUS_EXISTS,
	STATUS_IN_USE,
	STATUS_NO_SPACE,
	STATUS_DAMAGED,
};

/*
 * Each prints one line on standard error, "OBJECT: cause; way out", escaped
 * as a whole: pass names as they are. An errno may have either sign.
 */
__printf(2, 3) int fail(enum status status, const char *format, ...);
/* Appends ": " and the errno's text, and returns its status. */
__printf(2, 3) int fail_errno(int err, const char *format, ...);
__printf(1, 2) void note(const char *format, ...);
enum status errno_status(int err);
/* Until it is called with NULL, messages name this line of this file. */
void set_error_place(const char *file, unsigned long line);
/* Returns @allocated. Running out of memory is the one error that ends the process. */
void *must(void *allocated);

/* command.c, options.c */

struct opt {
	const char *name;	/* without the dashes */
	const char *value;	/* its value's name in the help, or NULL for a flag */
	const char *help;
	char letter;		/* the short form, or 0 */
};

struct given_opt {
	const char *name;
	const char *value;
};

struct args {
	const struct command *command;
	int argc;		/* the arguments, without the command's name or any option */
	char **argv;		/* ended by NULL */
	int nr_given;
	struct given_opt *given;
};

/* The sections of the help, in order. */
enum group {
	GROUP_STORES,
	GROUP_BLOBS,
	GROUP_LINEAGE,
	GROUP_LOOKING,
	GROUP_JOBS,
	GROUP_ARCHIVES,
	GROUP_OFFLINE,
	GROUP_OTHER,
	GROUP_HIDDEN,
};

#define CMD_JSON	0x1	/* takes --json */
#define CMD_BYTES	0x2	/* takes --bytes */
#define ANY_NUMBER	INT_MAX

struct command {
	const char *name;	/* one word or two: "map pack" */
	enum group group;
	const char *usage;	/* the arguments, "BLOB SIZE"; completion reads these words */
	const char *summary;	/* a line of up to 56 characters, with no full stop */
	const char *details;	/* optional lines for --help */
	const char *example;	/* lines that start with "blobctl" */
	const struct opt *options;	/* ended by {}, or NULL */
	const struct column *columns;	/* it prints a table: takes --json, -o, -b and -n */
	unsigned int flags;
	int min_args, max_args;
	int (*run)(const struct args *args);
	struct command *next;
};

/* COMMAND(run_path, .name = "path", ...); makes a function a command. */
#define COMMAND(function, ...)								\
	static struct command function##_command;					\
	static __attribute__((constructor)) void function##_register(void)		\
	{										\
		register_command(&function##_command);					\
	}										\
	static struct command function##_command = { .run = function, __VA_ARGS__ }

void register_command(struct command *command);
/* Runs a command line, which does not include the program's name. */
int dispatch(int argc, char **argv);

bool opt_flag(const struct args *args, const char *name);
/* The last value given, or NULL. */
const char *opt_value(const struct args *args, const char *name);
/* Steps through an option that repeats. Start *@cursor at 0. */
const char *opt_next(const struct args *args, const char *name, int *cursor);
/* These leave *@value alone if the option is absent. */
int opt_size(const struct args *args, const char *name, uint64_t *value);
int opt_number(const struct args *args, const char *name, uint64_t *value);
/* 512 or 4096, from --block-size. */
int opt_block_size(const struct args *args, uint32_t *value);
/* Fails with STATUS_USAGE, and points at the command's help. */
__printf(2, 3) int fail_usage(const struct args *args, const char *format, ...);

/* parse.c: each returns NULL, or what is wrong with the text. */

const char *parse_size(const char *text, uint64_t *bytes);
/* Decimal, or hexadecimal after 0x. */
const char *parse_number(const char *text, uint64_t *number);
const char *parse_bool(const char *text, bool *value);
/* "10%" of @whole. */
const char *parse_share(const char *text, uint64_t whole, uint64_t *part);
/* @bytes needs room for half the text. */
const char *parse_hex(const char *text, char *bytes, size_t *length);
/* For a name that is about to be given to a store or a blob. */
const char *check_name(const char *name);

/* text.c */

struct short_text {
	char text[40];
};

/* These last to the end of the statement: printf("%s", human_size(n).text). */
struct short_text human_size(uint64_t bytes);
struct short_text uuid_text(const unsigned char *uuid);
struct short_text id_text(uint64_t id);

/* A copy to free, with \xNN for each byte that a terminal would not show as plain text. */
char *escape(const void *bytes, size_t length);
/* The same, by another measure of what is plain. */
char *escape_unless(const void *bytes, size_t length, bool (*is_plain)(uint32_t code));
void print_escaped(FILE *out, const char *text);
/* Turns \xNN back into bytes, in place. */
void unescape(char *text);
/* The length of the UTF-8 character at @bytes, or 0 if there is none. */
size_t utf8_decode(const char *bytes, size_t length, uint32_t *code);
bool is_plain_char(uint32_t code);
bool starts_with(const char *text, const char *prefix);

/* output.c: a report is built as JSON, and a table is a view of that. */

enum column_kind { COLUMN_TEXT, COLUMN_NUMBER, COLUMN_SIZE, COLUMN_BOOL, COLUMN_PERCENT };

struct column {
	const char *key;	/* the JSON field, and in capitals the heading */
	enum column_kind kind;
	bool standard;		/* shown unless -o says otherwise */
};

/* Any bytes may go in; what comes out is valid JSON and plain text. NULL gives null. */
struct json_object *json_bytes(const void *bytes, size_t length);
struct json_object *json_text(const char *text);
struct json_object *new_object(void);
struct json_object *new_array(void);
void add_text(struct json_object *object, const char *key, const char *text);
void add_number(struct json_object *object, const char *key, uint64_t number);
void add_bool(struct json_object *object, const char *key, bool value);

/* The printing functions release the JSON that they are given. */
void print_json(struct json_object *value);
void print_json_line(struct json_object *value);
/* An object as JSON or as "key: value" lines. @columns, ended by {}, marks the sizes. */
void print_object(const struct args *args, struct json_object *object,
		  const struct column *columns);
/* An array of objects, as JSON or under the command's columns. */
int print_table(const struct args *args, struct json_object *rows);
/* The same as a tree: row i hangs from row @parents[i], which is earlier, or -1. */
int print_tree(const struct args *args, struct json_object *rows, const long *parents);

/* progress.c: draws on standard error if that is a terminal. */

struct progress {
	const char *label;
	bool terminal, drawn;
	bool counted;		/* @first is set */
	uint64_t first;
	double started, updated;
};

void progress_start(struct progress *progress, const char *label);
/* In bytes, with a @total of 0 if it is unknown. Cheap enough to call for every block. */
void progress_update(struct progress *progress, uint64_t done, uint64_t total);
/* Wipes the bar. Call it before printing anything else. */
void progress_end(struct progress *progress);
double monotonic_seconds(void);

/* ref.c: the ways to name a blob. */

enum ref_kind { REF_NAME, REF_ID, REF_UUID, REF_DEVICE };

struct blob_ref {
	enum ref_kind kind;
	char store[PATH_MAX];	/* empty for a UUID or a device */
	char name[PATH_MAX];
	uint64_t id;
	unsigned char uuid[16];
	uint32_t device;
};

/*
 * With a @store, which may be NULL, a bare name is one in that store. A name that
 * the store has wins over an id or a UUID; asking leaves a begun request as it is.
 */
int parse_ref(const char *text, const char *store, struct blob_ref *ref);
/* STORE/NAME for a blob that is yet to be; with a @store, NAME alone, and no other store. */
int parse_new_name(const char *text, const char *store, struct blob_ref *ref);
void put_ref(struct bsc *c, enum blobstore_attr type, const struct blob_ref *ref);
/* Parses and puts. */
int put_blob(struct bsc *c, enum blobstore_attr type, const char *text, const char *store);
/* A ref to the blob of an earlier reply. */
void put_same_blob(struct bsc *c, enum blobstore_attr type, const struct bsc_msg *blob);
/* A name as it was shown, with \xNN for some of its bytes. */
void put_unescaped(struct bsc *c, enum blobstore_attr type, const char *text);
/* STORE, from a name as the user typed it. */
void put_store(struct bsc *c, const char *name);
/* STORE, from an earlier reply. */
void put_same_store(struct bsc *c, const struct bsc_msg *msg);
/* PATH, made absolute. Links are kept, since they may be the stable name. */
int put_path(struct bsc *c, const char *path);
/* The PATH of an external parent, and its FORMAT if --format was given. */
int put_parent(const struct args *args, struct bsc *c, const char *path);

/* request.c: the process has one connection, and builds one request at a time. */

struct bsc *request(enum blobstore_cmd cmd);
struct bsc *request_dump(enum blobstore_cmd cmd);
/* The request that offers the external parent of an earlier reply at the path that it has. */
struct bsc *request_provide_again(const struct bsc_msg *external);
/*
 * Sends it, and shows the kernel's notes or its error, which it says of
 * @object. @reply may be NULL. A failure leaves it empty, so freeing is safe.
 */
int submit(const char *object, struct bsc_reply *reply);
/* The same on a connection of the caller's. */
int submit_on(struct bsc *c, const char *object, struct bsc_reply *reply);
/* As submit(), where reply->msg[0] must exist. */
int submit_one(const char *object, struct bsc_reply *reply);
/* The two halves of that. The first returns an errno, and outlasts udev's use of a device. */
int send_patiently(struct bsc *c, struct bsc_reply *reply);
int conclude_one(struct bsc *c, int err, const char *object, const struct bsc_reply *reply);
/* Sends a dump whose one argument is a STORE, or nothing for NULL. */
int dump_store(enum blobstore_cmd cmd, const char *store, struct bsc_reply *reply);
/* Reports the failure of a call made directly on @c. */
int fail_request(const struct bsc *c, int err, const char *object);
int get_store(const char *name, struct bsc_reply *reply);
int get_blob(const char *text, const char *store, struct bsc_reply *reply);
/* Parses a ref, and asks for its store if the text does not give it. */
int resolve_ref(const char *text, struct blob_ref *ref);
/* For an argument that is STORE|BLOB. */
int get_store_or_blob(const char *text, struct bsc_reply *reply);

static inline bool is_blob(const struct bsc_msg *msg)
{
	return bsc_has(msg, BLOBSTORE_A_ID);
}

static inline bool job_is_running(const struct bsc_msg *job)
{
	return bsc_u32(job, BLOBSTORE_A_STATE) == BLOBSTORE_JOB_RUNNING;
}

/* Closes the connection, which deletes its temporary blobs. Done after a failed command. */
void disconnect(void);

/* udev.c: these return at once unless udev is running. */

/* Waits until the blob's links lead to its device, or are gone if it has none. */
void await_links(const struct bsc_msg *blob);
/* Waits until a name that was deleted or renamed no longer leads to the blob's device. */
void await_unlinked(const struct bsc_msg *blob);
/* One of the above for each blob of a reply. */
void await_each(const struct bsc_reply *blobs, void (*await)(const struct bsc_msg *blob));
/* The blobs of a store, or none if there are no links to wait for. */
int get_linked_blobs(const char *store, struct bsc_reply *blobs);
/* await_links() for each blob of a store. */
int await_store_links(const char *store);
/* udev opens a device while it handles an event. True if it is worth trying again. */
bool await_udev_close(unsigned int attempt);

/* shutdown.c */

/* Has systemd detach the store before it unmounts a filesystem that the store needs. */
void order_shutdown(const char *store);

/* report.c */

struct json_object *store_json(const struct bsc_msg *store);
struct json_object *blob_json(const struct bsc_msg *blob);
struct json_object *external_json(const struct bsc_msg *external);
struct json_object *job_json(const struct bsc_msg *job);
/* An array of one of the above for each message. */
struct json_object *reply_json(const struct bsc_reply *reply,
			       struct json_object *(*convert)(const struct bsc_msg *msg));
/* "STORE/NAME", or "STORE" if the message names no blob. */
struct object_name {
	char text[2 * BLOBSTORE_NAME_MAX + 2];
} object_name(const struct bsc_msg *msg);
/* Ends a command that made a blob: waits for its links, and prints its device or its JSON. */
void report_new_blob(const struct args *args, const struct bsc_msg *blob);

#endif
