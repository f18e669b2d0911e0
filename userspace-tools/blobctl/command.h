/* SPDX-License-Identifier: GPL-2.0 */
/* What dispatch, option parsing, help and completion share. Commands do not need it. */
#ifndef BLOBCTL_COMMAND_H
#define BLOBCTL_COMMAND_H

#include "blobctl.h"

#define MAX_OPTIONS 32

/* Sorted by group, then by name. */
extern struct command *commands;

/* Matches the leading words, and says how many it used. */
const struct command *find_command(int argc, char *const *argv, int *words);
/* What follows "@word " in a two-word command's name, or NULL. */
const char *subcommand_of(const struct command *command, const char *word);

/* A command's own options and the common ones that apply to it. Returns how many. */
size_t list_options(const struct command *command, const struct opt *options[MAX_OPTIONS]);
/* @argv[0] is skipped. Call free_args() whatever the outcome. */
int parse_args(const struct command *command, int argc, char **argv, struct args *args);
void free_args(struct args *args);

/* Keeps, of the words that it is offered, the one that @typed most likely meant. */
struct suggestion {
	const char *typed;
	const char *best;	/* NULL while none is close */
	size_t distance;
};

void suggest(struct suggestion *suggestion, const char *word);

/* The keys that 'set' takes for a blob, or for a store. */
void each_setting(bool of_blob, void (*see)(const char *key, void *context), void *context);

extern const char *const group_titles[];

/* With a @word, only the commands that start with it. */
void print_overview(FILE *out, const char *word);
void print_help(const struct command *command);
/* The same two as JSON. */
struct json_object *overview_json(const char *word);
struct json_object *command_json(const struct command *command);
void print_version(bool json);

#endif
